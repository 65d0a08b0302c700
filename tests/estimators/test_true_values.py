"""With features that we chose, an interval that is ok is of the true value."""

import statistics

import gymnasium as gym
import numpy as np
import pytest
from endless import evaluated, wrapped
from gymnasium.wrappers import TimeLimit
from helpers import Autoregression, Chain, assert_calibrated, idle, idle_batch, near, quietly
from scipy import stats
from studies import controllers, endless

import sntd_gym as sn

ROWS = {"start": sn.StartValue(), "td": sn.StartValue(method="rr-td"), "mean": sn.MeanValue()}


class Hidden(Chain):
    """Half of the episodes last 2 steps and half 40, and each step pays 1. The observation is only noise."""

    def __init__(self):
        super().__init__(gym.spaces.Box(-np.inf, np.inf, (1,)), lambda state: self.np_random.normal(size=1))
        self.played = []

    def reset(self, **arguments):
        observation, info = super().reset(**arguments)
        self.length = self.np_random.choice([2, 40])
        return observation, info

    def step(self, action):
        self.state += 1
        if self.state == self.length:
            self.played.append(self.length)
        return self.encode(0), 1.0, self.state == self.length, False, {}


def returns_from_each_state(length, gamma):
    return [sum(gamma**k for k in range(length - age)) for age in range(length)]


@pytest.mark.parametrize("gamma", [0.0, 0.95, 1.0])
def test_the_start_and_the_mean_are_those_of_the_returns_however_poor_the_features(gamma):
    env = Hidden()
    result = quietly(wrapped(env, 12_000, idle, gamma=gamma, contrasts=ROWS).result)
    returns = [returns_from_each_state(length, gamma) for length in env.played]
    assert result["td"].estimate == pytest.approx(np.mean([each[0] for each in returns]), rel=2e-3)
    assert result["mean"].estimate == pytest.approx(np.concatenate(returns).mean(), rel=2e-3)
    assert [(result[name].method, result[name].target) for name in ("td", "mean")] == [("rr-td", "value")] * 2


def test_td_start_is_read_off_the_recursion():
    """Its iterates move within an episode, so it is the mean of the returns only to first order."""
    result = wrapped(Hidden(), 12_000, idle, gamma=0.95).result()
    assert 1e-9 < abs(result["td_start"].estimate - result["start"].estimate) < result["start"].half_width / 20
    assert result.to_dict()["intervals"]["td_start"]["evidence"]["kind"] == "normalized"
    assert result.design.stepsize > 0


def test_with_features_of_the_users_the_value_stays_projected():
    result = quietly(wrapped(Hidden(), 12_000, idle, gamma=0.95, features=lambda _: [1.0], contrasts=ROWS).result)
    of_a_constant = 1 / (1 - 0.95 * (1 - 1 / 21))
    for name in ("td", "mean"):
        assert result[name].target == "projected"
        assert result[name].estimate == pytest.approx(of_a_constant, rel=0.05)


def test_measured_tails_serve_tds_rows_too():
    """The rewards fall with an age that nothing shows, and past the limit they are 0."""

    class Tires(Chain):
        def step(self, action):
            self.state += 1
            return 0, self.np_random.normal(self.state <= 10), False, False, {}

    options = {"gamma": 0.9, "n_steps": 6000, "n_envs": 4, "contrasts": {"td": ROWS["td"], "mean": ROWS["mean"]}}
    runs = [
        evaluated(lambda: TimeLimit(Tires(gym.spaces.Box(0, 1, ())), 10), idle_batch, seed=k, **options)
        for k in range(30)
    ]
    values = returns_from_each_state(10, 0.9)
    assert {(found.status, found.target) for run in runs for found in run.values()} == {("ok", "value")}
    assert_calibrated([run["td"] for run in runs], values[0])
    assert_calibrated([run["mean"] for run in runs], np.mean(values))


def test_td_start_has_the_control_variate_of_start():
    result = evaluated(
        "Pendulum-v1", controllers.SwingUp(), n_envs=20, contrasts={"start": ROWS["start"], "td": ROWS["td"]}
    )
    assert "a control variate" in result.design.methods["td"]
    assert result["td"].estimate == pytest.approx(result["start"].estimate, abs=result["start"].half_width / 10)
    assert result["td"].half_width < 1.5 * result["start"].half_width


def test_the_mean_values_of_two_policies_are_compared():
    policies = lean, idle
    options = {"gamma": 0.9, "seed": 0, "contrasts": {"mean": sn.MeanValue()}}
    first, second = (evaluated("CartPole-v1", policy, **options)["mean"] for policy in policies)
    assert near(
        sn.compare_policies("CartPole-v1", *policies, n_steps=20_000, **options)["mean"],
        first.estimate - second.estimate,
    )


@pytest.mark.parametrize("limit", [24, 12])
def test_a_day_that_ends_in_states_that_no_step_leaves_is_not_trusted(limit):
    battery = endless.task("Battery")
    contrasts = ROWS | {"state": sn.StateValue(int(battery.mdp.start.argmax()))}
    for asked in (None, contrasts):
        runs = [wrapped(TimeLimit(battery.mdp, limit), 5000, idle, seed, contrasts=asked) for seed in range(3)]
        results = [quietly(run.result) for run in runs]
        statuses = [found.status for result in results for name, found in result.items() if name != "episode_return"]
        assert "ok" not in statuses
        assert statistics.mode(statuses) == "time limit too short"


def test_where_such_a_day_may_go_on_its_tail_is_measured():
    result = evaluated(lambda: TimeLimit(endless.battery(), 24), idle, n_envs=1, contrasts=ROWS)
    assert near(result["td"], endless.task("Battery").truth.start)
    assert result["td"].target == result["mean"].target == "value"


class Shift(Chain):
    """Each step pays 1 plus noise, so every state is worth 100. The clock that it shows changes nothing."""

    def __init__(self, is_finite):
        if is_finite:
            super().__init__(gym.spaces.Discrete(51))
        else:
            super().__init__(gym.spaces.Box(-np.inf, np.inf, (2,)), lambda age: [age / 50, self.np_random.normal()])

    def step(self, action):
        self.state += 1
        return self.encode(self.state), self.np_random.normal(1), False, False, {}


@pytest.mark.parametrize("is_finite", [True, False])
def test_a_clock_in_the_observation_does_not_mislead_the_tail(is_finite):
    runs = [wrapped(TimeLimit(Shift(is_finite), 50), 3000, idle, seed, contrasts=ROWS) for seed in range(30)]
    for name in ROWS:
        found = [quietly(run.result)[name] for run in runs]
        assert sum(each.status == "ok" for each in found) >= 27
        assert {each.target for each in found} == {"extrapolated"}
        assert_calibrated(found, 100)


def test_td_start_shares_the_doubt_about_the_tail_whatever_its_features():
    class Slows(Shift):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + 2 * 0.9**self.state, *rest

    env = wrapped(TimeLimit(Slows(is_finite=False), 50), 8000, idle, features=lambda observation: [1, observation[0]])
    result = quietly(env.result)
    assert result["start"].status == result["td_start"].status == "time limit too short"


def swing_up(observation):
    angle, speed = np.arctan2(observation[1], observation[0]), observation[2]
    energy = speed**2 / 2 + 15 * (observation[0] - 1)
    torque = -10 * angle - 2 * speed if observation[0] > 0.85 else -0.2 * energy * np.sign(speed)
    return np.array([min(max(torque, -2), 2)])


def lean(observation):
    return int(observation[2] > 0)


def deterministic_states(env_id, policy, seed):
    """The first observations of an episode, and their exact values."""
    env = gym.make(env_id, max_episode_steps=900)
    observations = [env.reset(seed=seed)[0]]
    rewards = []
    is_over = False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(policy(observations[-1]))
        observations.append(observation)
        rewards.append(reward)
        is_over = terminated or truncated
    ages = range(0, min(len(rewards), 60), 5)
    return [observations[age] for age in ages], [np.polyval(rewards[age:][::-1], 0.99) for age in ages]


@pytest.mark.parametrize(("env_id", "policy"), [("Pendulum-v1", swing_up), ("CartPole-v1", lean)])
def test_a_state_of_a_box_is_seldom_ok_and_wrong(env_id, policy):
    states, values = deterministic_states(env_id, policy, seed=4)
    runs = [evaluated(env_id, policy, seed=seed, contrasts=sn.state_values(states)) for seed in range(4)]
    pairs = [pair for run in runs for pair in zip(run.values(), values, strict=True)]
    wrong = sum(found.status == "ok" and not found.contains(value) for found, value in pairs)
    assert wrong <= stats.binom.isf(0.001, len(pairs), 0.05)
    assert any("Start episodes in that state and read StartValue()" in found.reason for found, _ in pairs)


def test_a_value_that_changes_faster_than_the_features_and_the_neighbours_is_not_trusted():
    """Each state is drawn anew, so no TD error tells of the next. The value is the state's own reward, 1 or -1."""

    class Stripes(gym.Env):
        observation_space = gym.spaces.Box(-1, 1, (3,), np.float64)
        action_space = gym.spaces.Discrete(1)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.place = self.np_random.uniform(-1, 1, 3)
            return self.place, {}

        def step(self, action):
            reward = np.sign(np.sin(16 * self.place[0]))
            return self.reset()[0], reward, False, False, {}

    found = evaluated(Stripes, idle, gamma=0.5, contrasts={"x": sn.StateValue([0.1, 0, 0])}, continuing=True)["x"]
    assert not found.contains(1)
    assert found.status == "features too poor"


def test_a_state_that_its_neighbours_bear_out_is_ok_and_one_far_from_them_is_not():
    class StartsFar(Autoregression):
        def reset(self, **arguments):
            super().reset(**arguments)
            self.x = 8.0
            return self.observe(), {}

    contrasts = {"near": sn.StateValue([1.0]), "far": sn.StateValue([8.0])}
    result = evaluated(StartsFar, idle, gamma=0.9, contrasts=contrasts)
    assert near(result["near"], 1 / 0.28)
    assert result["far"].status == "too few visits"
    assert "lies outside the data" in result["far"].reason
    assert near(evaluated(StartsFar, idle, gamma=0.9)["start"], 8 / 0.28)


def test_a_state_that_recurs_keeps_its_interval():
    queue = endless.task("Queue at load 0.7")
    rewards, states = queue.trajectory(20_000, seed=0)
    in_a_box, in_a_table = (
        sn.evaluate_trajectory(rewards, states + shift, gamma=0.99, contrasts={"x": sn.StateValue(2 + shift)})["x"]
        for shift in (0.5, 0)
    )
    assert near(in_a_box, queue.truth.values[2])
    assert in_a_box.half_width == pytest.approx(in_a_table.half_width, rel=0.1)


def test_a_mean_value_that_was_set_up_for_no_end_says_so_when_one_comes():
    class EndsLate(Autoregression):
        steps = 0

        def step(self, action):
            self.steps += 1
            observation, reward, *_ = super().step(action)
            return observation, reward, self.steps % 1500 == 0, False, {}

    options = {"gamma": 0.9, "n_steps": 3600, "n_envs": 1, "contrasts": {"mean": sn.MeanValue()}}
    assert "continuing=False" in evaluated(EndsLate, idle, **options)["mean"].reason


def test_the_agents_of_one_game_are_not_taken_for_dependent_episodes():
    def status(seed):
        rewards = np.random.default_rng(seed).normal(size=(100, 1)).repeat(100, axis=1)
        ends = np.zeros(rewards.shape, bool)
        ends[9::10] = True
        evaluator = sn.Evaluator(100, groups=["game"] * 100)
        evaluator.add(rewards, ends, np.zeros_like(ends))
        return quietly(evaluator.result)["episode_return"].status

    assert {status(seed) for seed in range(40)} == {"ok"}


def test_a_mean_value_allows_for_a_failure_that_idles_until_the_limit():
    class Lands(Chain):
        def step(self, action):
            self.state += 1
            return self.encode(0), self.np_random.normal(1, 0.01) - (self.state == 1), self.state == 20, False, {}

    env = TimeLimit(Lands(gym.spaces.Box(0, 1, (1,)), lambda state: [0.0]), 50)
    found = quietly(wrapped(env, 1000, idle, contrasts={"mean": sn.MeanValue()}).result)["mean"]
    share_of_the_steps = 50 / 1050
    assert found.estimate - found.low == pytest.approx(np.log(20) / 2 * share_of_the_steps * found.estimate, rel=0.01)
