"""The start value by RR-TD, and the other contrasts that are read off the recursion."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    LAKE_POLICY,
    LAKE_VALUES,
    NOISY_LAKE_POLICY,
    Autoregression,
    Chain,
    assert_calibrated,
    assert_covers,
    evaluate,
    idle_batch,
    lake,
    near,
    quietly,
)
from studies import controllers

import sntd_gym as sn

TD = {"td": sn.StartValue(method="rr-td")}
BOTH = {"start": sn.StartValue(), **TD}
LINEAR = sn.Polynomial(Autoregression.observation_space, 1)
START_OF_AUTOREGRESSION = 2 / (1 - 0.8 * 0.9)


def cut(limit=40):
    return gym.wrappers.TimeLimit(Autoregression(), limit)


def test_it_covers_the_exact_value_of_a_table():
    truth = sn.exact_targets(lake(), NOISY_LAKE_POLICY, gamma=0.9).start_value
    mdp = lake()
    found = [evaluate(mdp, NOISY_LAKE_POLICY, n_steps=5000, contrasts=TD, seed=seed)["td"] for seed in range(300)]
    ok = [each for each in found if each.status == "ok"]
    assert len(ok) >= 290 and {(each.method, each.target) for each in ok} == {("rr-td", "value")}
    assert_covers([each.contains(truth) for each in found])
    assert np.mean([each.half_width for each in ok]) < 1.3 * 1.96 * np.std([each.estimate for each in ok])


def test_it_is_least_squares_td_on_the_same_steps_to_first_order():
    table = np.random.default_rng(0).normal(size=(16, 5))
    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, table, gamma=0.9)
    env.reset(seed=0)
    now, rewards, after, discounts = env.collect(30_000)
    theta = np.linalg.solve(now.T @ (now - discounts[:, None] * after), now.T @ rewards)
    found = quietly(env.result)["td_start"]
    assert abs(found.estimate - table[0] @ theta) < found.half_width / 4
    assert (found.target, found.status) == ("projected", "features too poor")


class WideStart(Autoregression):
    """Nearly all the variation of the return is the start's."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 2 + 10 * self.np_random.normal()
        return self.observe(), {}


@pytest.mark.parametrize(("n_envs", "narrowest", "widest"), [(1, 0.8, 1.3), (4, 0.3, 0.65)])
def test_the_contrasts_own_error_counts_and_extra_resets_shrink_it(n_envs, narrowest, widest):
    options = {"n_steps": 3000, "n_envs": n_envs, "contrasts": TD, "features": LINEAR}
    runs = [evaluate(lambda: gym.wrappers.TimeLimit(WideStart(), 50), idle_batch, seed=k, **options) for k in range(40)]
    assert_calibrated([run["td"] for run in runs], START_OF_AUTOREGRESSION)
    of_the_starts = 1.96 * 10 / (1 - 0.72) / np.sqrt(60)
    assert narrowest < np.median([run["td"].half_width for run in runs]) / of_the_starts < widest
    assert runs[0].design.extra_resets == (0 if n_envs == 1 else 300)


@pytest.mark.parametrize("env", ["Pendulum-v1", gym.make_vec("Pendulum-v1", 4)], ids=["id", "vector env"])
def test_it_leaves_the_other_numbers_as_they_are(env):
    others = {"start": sn.StartValue(), "return": sn.EpisodeReturn()}
    options = {"gamma": 0.99, "n_steps": 12_000, "n_envs": 4}
    alone, beside = (evaluate(env, controllers.SwingUp(), contrasts=each, **options) for each in (others, others | TD))
    assert [beside[name] for name in others] == list(alone.values())
    assert beside["td"].status == "ok" and beside["td"].contains(alone["start"].estimate)


def test_a_task_that_never_ends_has_both_intervals():
    runs = [evaluate(Autoregression, idle_batch, n_steps=6000, n_envs=2, contrasts=BOTH, seed=k) for k in range(30)]
    for name in BOTH:
        assert sum(run[name].status == "ok" for run in runs) >= 27
        assert_calibrated([run[name] for run in runs], START_OF_AUTOREGRESSION)
    mdp, policy = sn.garnet(20), np.full((20, 4), 0.25)
    truth = sn.exact_targets(mdp, policy, gamma=0.9).start_value
    assert all(near(found, truth) for found in evaluate(mdp, policy, n_steps=20_000, contrasts=BOTH).values())


def test_an_agent_that_never_reaches_its_goal_gets_an_interval_as_its_returns_do():
    result = evaluate("MountainCar-v0", idle_batch, gamma=0.99, n_steps=8000, contrasts=BOTH)
    assert result["td"].status == "ok" and result["td"].estimate == pytest.approx(-100)
    assert result["td"].high == pytest.approx(result["start"].high)


def test_the_method_is_the_one_that_was_asked_for():
    contrasts = BOTH | {"state": sn.StateValue(14), "mean": sn.MeanValue(), "return": sn.EpisodeReturn()}
    result = evaluate("FrozenLake-v1", LAKE_POLICY, gamma=0.99, n_steps=40_000, contrasts=contrasts)
    assert [found.method for found in result.values()] == ["episodes", "rr-td", "rr-td", "rr-td", "episodes"]
    kinds = [each["evidence"]["kind"] for each in result.to_dict()["intervals"].values()]
    assert kinds == ["sample", "normalized", "normalized", "normalized", "sample"]
    assert near(result["state"], LAKE_VALUES[14]) and sn.Result.from_dict(result.to_dict()) == result
    assert sn.across_seeds([1.0, 2.0, 4.0])["score"].method == "seeds"
    with pytest.raises(ValueError, match="method must be one of 'returns', 'rr-td', got 'td'"):
        sn.StartValue(method="td")


def test_the_table_says_what_a_projected_value_leaves_out():
    text = repr(evaluate(cut, contrasts=BOTH, features=LINEAR))
    assert 'td: "projected" is the best fit of the features. Their error is not in the interval.' in text
    assert "leaves out" not in repr(evaluate("FrozenLake-v1", LAKE_POLICY, contrasts=BOTH))


def test_runs_merge_and_compare_and_stop():
    runs = [evaluate(cut, contrasts=TD, seed=seed) for seed in range(4)]
    merged = sn.merge_results(runs)["td"]
    assert merged.method == "rr-td" and near(merged, START_OF_AUTOREGRESSION)
    assert merged.half_width == pytest.approx(np.mean([run["td"].half_width for run in runs]) / 2, rel=0.25)
    other = 0.8 * NOISY_LAKE_POLICY + 0.05
    a, b = (sn.exact_targets(lake(), policy, gamma=0.9).start_value for policy in (NOISY_LAKE_POLICY, other))
    compared = sn.compare_policies(lake(), NOISY_LAKE_POLICY, other, gamma=0.9, contrasts=TD, seed=0)
    assert compared["td"].method == "rr-td" and near(compared["td"], a - b)
    stopped = evaluate(cut, n_steps=40_000, contrasts=TD, until=sn.until_half_width(1.5))
    assert stopped.stopped_early and near(stopped["td"], START_OF_AUTOREGRESSION)


@pytest.mark.parametrize("features", [lambda x: [1.0, x[0]], sn.TileCoding(gym.make("Pendulum-v1").observation_space)])
def test_features_do_not_cost_the_start_its_control_variate(features):
    options = {"gamma": 0.99, "n_steps": 20_000, "n_envs": 20}
    plain, given = (
        evaluate("Pendulum-v1", controllers.SwingUp(), features=each, **options) for each in (None, features)
    )
    assert given.design.extra_resets and dict(given) == dict(plain)


@pytest.mark.parametrize("weights", [(0, 0, 0.3, 1), (0, -0.1, 1, 1)])
def test_our_own_settings_do_not_diverge_at_states_that_the_pilot_has_hardly_seen(weights):
    """These controllers now and then drift off and fall. With the pilot's preconditioner alone, 2 to 4 runs blew up."""
    policy = sn.BatchPolicy(lambda batch: (batch @ np.array(weights) > 0).astype(int))
    contrasts = TD | {"upright": sn.StateValue(np.zeros(4, np.float32))}
    runs = [evaluate("CartPole-v1", policy, gamma=0.99, n_steps=10_000, contrasts=contrasts, seed=k) for k in range(20)]
    assert [found.estimate for run in runs for found in run.values()] == pytest.approx([90] * 40, abs=25)


def test_a_mean_value_allows_for_an_episode_that_it_has_not_seen():
    class Flips(Chain):
        """One episode in 40 earns nothing."""

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.state = int(self.np_random.random() < 1 / 40)
            return self.state, {}

        def step(self, action):
            return self.state, (1 - self.state) * self.np_random.normal(1, 0.1), False, False, {}

    env, contrasts = gym.wrappers.TimeLimit(Flips(), 100), {"mean": sn.MeanValue()}
    found = [evaluate(env, contrasts=contrasts, seed=seed)["mean"] for seed in range(40)]
    ok = [each for each in found if each.status == "ok"]
    assert len(ok) >= 15 and all(each.contains(10 * 39 / 40) for each in ok)
    assert not evaluate(env, contrasts=contrasts, seed=found.index(ok[0]), unseen_failure=False)["mean"].contains(9.75)


def test_it_is_refused_where_only_means_of_episodes_can_be_had():
    with pytest.raises(ValueError, match="observations"):
        sn.Evaluator(gamma=0.9, contrasts=TD).add([1.0], [False], [False])
    episodes = [SimpleNamespace(observations=[0, 1, 2], rewards=[1, k], terminations=[0, 1]) for k in range(9)]
    assert sn.evaluate_episodes(episodes, gamma=0.9, contrasts=TD)["td"].estimate == pytest.approx(
        1 + 0.9 * 4, rel=0.01
    )
    with pytest.raises(ValueError, match="'td' is not"):
        sn.evaluate_episodes(episodes, baseline=episodes, gamma=0.9, contrasts=TD)
