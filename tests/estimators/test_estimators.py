"""Each estimator's result, against the formulas of docs/method.md in plain loops."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import LAKE_POLICY, Chain, evaluate, idle, idle_batch, quietly

import sntd_gym as sn

GAMMA = 0.8
ONE_HOT, DENSE = np.eye(3), np.array([[1.0, 0.0], [1.0, 1.0], [1.0, -2.0]])
TABLES = pytest.mark.parametrize("table", [ONE_HOT, DENSE], ids=["sparse", "dense"])


class Wander(Chain):
    """Three states in any order. A step pays its state and some noise, and may terminate."""

    def __init__(self, hazard=0.2):
        super().__init__(gym.spaces.Discrete(3))
        self.hazard = hazard

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(2))
        return self.state, {}

    def step(self, action):
        reward, self.state = self.state + self.np_random.normal(), int(self.np_random.integers(3))
        return self.state, reward, bool(self.np_random.random() < self.hazard), False, {}


class Played:
    """A wrapper's result for one contrast, beside the steps that it took."""

    def __init__(self, env, contrast, table, n=1500, gamma=GAMMA, **options):
        features = sn.OneHot(env.observation_space) if table is ONE_HOT else table
        env = sn.PolicyEvaluationWrapper(env, idle, features, gamma=gamma, contrasts={"x": contrast}, **options)
        env.reset(seed=0)
        updates = env.collect(n)
        self.now, self.rewards, self.after, self.discounts = updates
        self.n, self.ends = n, updates.ends
        self.episode = np.cumsum(self.ends) - self.ends
        self.age = np.arange(n) - np.searchsorted(self.episode, self.episode)
        self.discounted, self.carry = gamma**self.age * self.rewards, gamma**self.age * self.discounts * self.ends
        self.result = quietly(env.result)
        self.estimate, self.evidence = self.result["x"].estimate, self.result.to_dict()["intervals"]["x"]["evidence"]

    def solved(self, n=None):
        """The mean A of the first n steps, and their TD solution."""
        now, change = self.now[:n], (self.now - self.discounts[:, None] * self.after)[:n]
        return now.T @ change / len(now), np.linalg.solve(now.T @ change, now.T @ self.rewards[:n])

    def inverse(self, damping):
        """Of A. That of dense features is damped."""
        a, gram = self.solved()[0], self.now.T @ self.now / self.n
        left = a.T @ np.linalg.inv(gram)
        return np.linalg.solve(left @ a + damping**2 * gram, left) if len(a) == 2 else np.linalg.inv(a)

    def errors(self, theta):
        return self.rewards + self.discounts * (self.after * theta).sum(axis=1) - (self.now * theta).sum(axis=1)

    def iterates(self, theta, gain):
        """The extrapolated parameters before each step, and after it."""
        levels, path = np.array([theta, theta]), [theta]
        for now, reward, after, discount in zip(self.now, self.rewards, self.after, self.discounts, strict=True):
            for node, own in zip((1, 2), levels, strict=True):
                own += node * self.result.design.stepsize * (reward + (discount * after - now) @ own) * (gain @ now)
            path.append(2 * levels[0] - levels[1])
        return np.array(path[:-1]), np.array(path[1:])

    def corrected(self, row):
        """The iterates from the pilot's solution on, and each step's boundary correction for this row."""
        shares = np.maximum(self.now.mean(axis=0), 20 * self.result.design.stepsize)
        before, after = self.iterates(self.solved()[1], self.inverse(0.05) if len(row) == 2 else np.diag(1 / shares))
        return before, after, self.now @ (row @ self.inverse(0.1 * (1 - GAMMA))) * self.errors(before)

    def by_episode(self, shares):
        return np.bincount(self.episode, shares)[: self.ends.sum()]

    @property
    def mean_length(self):
        return self.n / (self.episode[-1] + 1)


def limited(env, limit=4):
    return gym.wrappers.TimeLimit(env, limit)


def test_episodes_come_in_starting_order():
    class Dealt(Chain):
        def reset(self, *, seed=None, options=None):
            self.left = next(lengths, 1)
            return super().reset(seed=seed)

        def step(self, action):
            self.left -= 1
            return 0, 2.0, not self.left, False, {}

    lengths = iter([4, 1, 2, 3])
    found = quietly(sn.evaluate_value, Dealt, idle_batch, gamma=0.9, n_episodes=4, n_envs=2).episodes
    assert (found.lengths.tolist(), found.returns.tolist()) == ([4, 1, 2, 3], [8, 2, 4, 6])


@TABLES
def test_a_state_value_by_step_and_by_episode(table):
    run = Played(Wander(hazard=0), sn.StateValue(2), table)
    _, after, correction = run.corrected(table[2])
    assert run.estimate == pytest.approx(np.mean(after @ table[2] + correction), rel=1e-8)

    run = Played(limited(Wander()), sn.StateValue(2), table)
    _, after, correction = run.corrected(table[2])
    terms = run.by_episode((run.age == 0) * (after @ table[2]) + correction / run.mean_length)
    assert run.estimate == pytest.approx(terms.mean(), rel=1e-8)


@TABLES
def test_the_mean_value_reads_every_state(table):
    run = Played(limited(Wander()), sn.MeanValue(), table)
    before, _, correction = run.corrected(run.now.mean(axis=0))
    assert run.estimate == pytest.approx(np.mean((run.now * before).sum(axis=1) + correction), rel=1e-8)


@TABLES
@pytest.mark.parametrize(("method", "terminal"), [("rr-td", "zero"), ("returns", "keep")])
def test_the_start_value_by_td_reads_first_states(table, method, terminal):
    run = Played(limited(Wander()), sn.StartValue(method=method), table, terminal=terminal)
    before, _, correction = run.corrected(run.now[run.age == 0].mean(axis=0))
    terms = run.by_episode((run.age == 0) * (run.now * before).sum(axis=1) + correction / run.mean_length)
    assert run.estimate == pytest.approx(terms.mean(), rel=1e-8)


def test_a_return_takes_a_tables_value_only_at_a_cut():
    run = Played(limited(Wander()), sn.StartValue(), ONE_HOT)
    a, theta = run.solved()
    w = np.linalg.solve(a.T, run.carry @ run.after / run.ends.sum()) / run.mean_length
    terms = run.by_episode(run.discounted + run.carry * (run.after @ theta) + run.now @ w * run.errors(theta))
    assert run.result.design.methods["x"] == "start coordinate, by episode"
    assert run.estimate == pytest.approx(terms.mean(), rel=1e-8)
    assert run.evidence["variance"] == pytest.approx(terms.var(ddof=1) / len(terms), rel=1e-3)


def test_a_constant_stands_in_for_what_follows_a_cut_without_weight():
    run = Played(limited(Wander(hazard=0), 20), sn.StartValue(), DENSE, gamma=0.5)
    late = run.rewards[run.age >= 15].mean() / (1 - 0.5)
    assert run.estimate == pytest.approx(run.by_episode(run.discounted + run.carry * late).mean(), rel=1e-12)


@pytest.mark.parametrize("contrast", [sn.StateValue(2), sn.MeanValue()])
def test_the_papers_series_leave_out_the_burn_in(contrast):
    run = Played(limited(Wander()), contrast, DENSE, design=sn.Design(0.02, burn_in=400))
    before, after = run.iterates(np.zeros(2), np.eye(2))
    series = (run.now * before).sum(axis=1) if contrast == sn.MeanValue() else after @ DENSE[2]
    assert run.estimate == pytest.approx(series[400:].mean(), rel=1e-10)


class Ageing(Chain):
    """It shows its age, and pays a function of it with this much noise."""

    def __init__(self, pay, noise=0.0):
        super().__init__(gym.spaces.Box(0, np.inf, (1,)), lambda age: np.array([age], np.float32))
        self.pay, self.noise = pay, noise

    def step(self, action):
        reward, self.state = self.pay(self.state) + self.noise * self.np_random.random(), self.state + 1
        return self.encode(self.state), reward, False, False, {}


def test_an_extrapolated_tail_is_the_clipped_value_plus_the_late_td_errors():
    env = limited(Ageing(float, noise=1.0), 8)
    run = Played(env, sn.StartValue(), lambda age: [1.0, min(age[0], 7)], n=1600)
    theta, highest = run.solved()[1], run.rewards.max() / (1 - GAMMA)
    now, after = np.clip([run.now @ theta, run.after @ theta], 0, highest)
    assert (run.after @ theta).max() > highest
    # A steady error in the later half, or in the last quarter, must add up to the whole tail.
    whole_tail = sum(GAMMA**age for age in range(8, 1000))
    half, quarter = (run.age >= 4) * whole_tail / 4, (run.age >= 6) * whole_tail / 2
    by_values = run.by_episode(run.carry * after + half * (run.rewards + GAMMA * after - now))
    terms = run.by_episode(run.discounted) + by_values
    assert run.estimate == pytest.approx(terms.mean(), rel=1e-8)

    # The interval widens by what a tail from the last quarter's rewards differs beyond the noise.
    gaps = by_values - run.by_episode(quarter * run.rewards)
    widening = gaps.mean() ** 2 - gaps.var(ddof=1) / len(gaps)
    assert widening > 0 and run.evidence["variance"] == pytest.approx(terms.var(ddof=1) / len(terms) + widening)


def test_an_endless_task_restarts_once_its_tail_weighs_a_fiftieth_and_the_late_errors_make_up_that_tail():
    result = evaluate(Ageing(lambda age: float(age >= 5)), features=lambda age: [1.0])
    assert result.design.restart_every == next(age for age in range(99) if 0.9**age <= 0.02)
    assert result["start"].estimate == pytest.approx(0.9**5 / (1 - 0.9), rel=1e-4)


def test_the_interval_widens_by_the_gap_to_the_whole_runs_solution_and_the_variance_that_the_pilot_hid():
    assert min(hidden := [variance_hidden_by_the_pilot(state) for state in range(3)]) < 0 < max(hidden)


def variance_hidden_by_the_pilot(state):
    run = Played(Wander(hazard=0), sn.StateValue(state), ONE_HOT, n=30_000)
    pilot, row = run.result.design.pilot_steps, ONE_HOT[state]
    (pilots_a, initial), (a, theta) = run.solved(pilot), run.solved()
    pilots_w, w = (np.linalg.solve(matrix.T, row) for matrix in (pilots_a, a))
    before, after = run.iterates(initial, np.diag(1 / run.now[:pilot].mean(axis=0)))
    series = after @ row + run.now @ pilots_w * run.errors(before)
    normalizer = np.sum(np.cumsum(series - series.mean()) ** 2) / (run.n**2 - 1)
    hidden = (((run.now @ w) ** 2 - (run.now @ pilots_w) ** 2) @ run.errors(initial) ** 2) / run.n**2
    widening = (series.mean() - row @ theta) ** 2 + max(hidden, 0)
    assert run.estimate == pytest.approx(series.mean(), rel=1e-8)
    assert run.evidence["matrix"][0][0] - normalizer == pytest.approx(widening * run.n / 6, rel=1e-3)
    return hidden


def test_td_stands_in_for_returns_only_on_an_endless_task_that_is_known_to_hide_no_state():
    def method(env, policy):
        return quietly(sn.evaluate_value, env, policy, gamma=0.9, n_steps=20_000, seed=0)["start"].method

    endless = sn.FiniteMDP.from_arrays(np.full((2, 1, 2), 0.5), np.array([[0.0], [1.0]]))
    assert method("FrozenLake-v1", LAKE_POLICY) == "episodes"
    assert method(endless, [0, 0]) == "rr-td"
    assert method(lambda: gym.Wrapper(endless), [0, 0]) == "episodes"
