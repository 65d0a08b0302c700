"""The default design: right values, truthful targets, and invariance."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import LAKE_POLICY, LAKE_VALUES, NOISY_LAKE_POLICY, Autoregression, Chain, drift, evaluate, lake, near
from hypothesis import given, settings
from hypothesis import strategies as st

import sntd_gym as sn


def test_frozen_lake_on_the_real_env():
    contrasts = {
        "start": sn.StartValue(),
        "return": sn.EpisodeReturn(),
        "nine": sn.StateValue(9),
        "gain": sn.ValueDifference(14, 0),
        "vector": np.eye(16)[13],
        "joint": np.eye(16)[[4, 14]],
    }
    result = sn.evaluate_value("FrozenLake-v1", LAKE_POLICY, gamma=0.99, n_steps=50_000, contrasts=contrasts, seed=0)
    truths = {"start": 0.5420, "return": 0.74016, "nine": 0.6431, "gain": 0.8628 - 0.5420, "vector": 0.7417}
    assert all(near(result[name], truth) and result[name].half_width < 0.04 for name, truth in truths.items())
    assert result["joint"].test([LAKE_VALUES[4], LAKE_VALUES[14]]).p_value > 1e-4
    assert not result["joint"].contains([0.5, 0.95])
    assert {found.target for found in result.values()} == {"value"}
    assert result.n_steps == 50_000 and result.design.features == "OneHot" and 0 < result.design.pilot_steps < 25_000


def test_a_time_limit_that_ends_the_return():
    contrasts = {"start": sn.StartValue(), "nine": sn.StateValue(9)}
    result = evaluate(lake(), LAKE_POLICY, gamma=0.99, n_steps=10**6, truncation="terminal", contrasts=contrasts)
    assert near(result["start"], 0.52026) and not near(result["start"], 0.5420)
    assert (result["start"].target, result["nine"].target) == ("value", "projected")


@pytest.mark.parametrize("design", [None, sn.Design(0.3, burn_in=1000)])
@pytest.mark.parametrize(
    ("make", "values"),
    [(Chain, [2.71, 1.9, 1]), (lambda: gym.wrappers.TimeLimit(Chain(), 3), [2.71]), (drift, [9, 10])],
)
def test_deterministic_tasks_keep_their_estimate(make, values, design):
    contrasts = {"start": sn.StartValue()} | {str(s): sn.StateValue(s) for s in range(len(values))}
    result = evaluate(make, contrasts=contrasts, design=design)
    assert [found.estimate for found in result.values()] == pytest.approx([values[0], *values], abs=1e-6)
    assert all(found.status == "no variation" and np.isnan(found.low) for found in result.values())


def test_a_constant_reward_has_its_exact_value_on_a_continuous_task():
    found = evaluate("MountainCar-v0", lambda x: 1, gamma=0.99, n_steps=5000)["start"]
    assert (found.estimate, found.status) == (pytest.approx(-100, abs=1e-8), "ok")  # Its starts differ.


def test_keep_is_the_papers_convention():
    found = evaluate(Chain, features=lambda s: [1.0], terminal="keep")["start"]
    assert (found.estimate, found.target) == (pytest.approx(10), "projected")
    assert evaluate(Chain)["episode_return"].estimate == 3


def test_undiscounted_gridworld_of_sutton_and_barto():
    moves = np.zeros((16, 4, 16))
    for s, (a, (down, right)) in (
        (s, move) for s in range(16) for move in enumerate([(0, 1), (0, -1), (1, 0), (-1, 0)])
    ):
        moves[s, a, 4 * np.clip(s // 4 + down, 0, 3) + np.clip(s % 4 + right, 0, 3)] = 1
    grid = sn.FiniteMDP.from_arrays(moves, -np.ones((16, 4)), start=3, terminal_states=[0, 15])
    uniform, published = np.full((16, 4), 0.25), [0, -14, -20, -22, -14, -18, -20, -20]
    assert sn.exact_targets(grid, uniform, gamma=1).value == pytest.approx(published + published[::-1])
    result = evaluate(
        grid, uniform, gamma=1, n_steps=50_000, contrasts={"start": sn.StartValue(), "1": sn.StateValue(1)}
    )
    assert near(result["start"], -22) and near(result["1"], -14)


@pytest.mark.parametrize("features", [lambda s: [1.0], lambda s: [s, 2 * s, 0.0, 1.0]])
def test_the_start_value_does_not_depend_on_the_features(features):
    found = evaluate(lake(), LAKE_POLICY, gamma=0.99, n_steps=50_000, features=features)["start"]
    assert near(found, 0.5420) and found.target == "value"


def test_a_continuous_task_that_never_ends():
    result = evaluate(Autoregression, n_steps=30_000)
    assert list(result) == ["start", "average_reward"]
    assert near(result["start"], 2 / 0.28) and result["start"].target == "value"
    result = evaluate(Autoregression, n_steps=30_000, contrasts={"mean": sn.MeanValue(), "one": sn.StateValue([1.0])})
    assert near(result["mean"], 0) and near(result["one"], 1 / 0.28)
    assert (result["mean"].target, result["one"].target) == ("value", "projected")


def test_an_episode_that_never_ends_stops_at_the_budget():
    name = next(name for name in gym.registry if name.startswith("CliffWalking-"))
    result = evaluate(name, lambda s: 3)
    assert result["start"].estimate == pytest.approx(-10) and result.n_steps == 2000


@pytest.mark.parametrize(("scale", "shift", "pay"), [(1e6, 0, 1), (1e-6, 1e3, 1), (1, 0, 1e-9), (1, 0, 1e9)])
def test_units_do_not_matter(scale, shift, pay):
    def run(scale, shift, pay):
        contrasts = {"start": sn.StartValue(), "one": sn.StateValue([scale + shift])}
        result = evaluate(
            gym.wrappers.TimeLimit(Autoregression(scale, shift, pay), 40), contrasts=contrasts, n_steps=10_000
        )
        return [bound / pay for found in result.values() for bound in (found.low, found.high)]

    assert run(scale, shift, pay) == pytest.approx(run(1, 0, 1), rel=1e-3)


def test_a_vector_stays_in_the_users_coordinates():
    mdp, policy = sn.garnet(20), np.full((20, 4), 0.25)
    table = np.random.default_rng(0).normal(size=(20, 3)) * [1e-4, 1, 1e5]
    theta = sn.exact_targets(mdp, policy, table, gamma=0.9).projected
    result = evaluate(mdp, policy, features=table, n_steps=50_000, contrasts={str(i): np.eye(3)[i] for i in range(3)})
    assert all(result[str(i)].at_level(0.9999).contains(theta[i]) for i in range(3))
    assert {found.target for found in result.values()} == {"projected"}


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(1e-3, 1e3), st.floats(-50, 50))
def test_an_affine_change_of_reward(seed, scale, shift):
    a, policy = sn.garnet(10), np.full((10, 4), 0.25)
    b = sn.FiniteMDP(a.probabilities, a.next_states, scale * a.rewards + shift, False, a.start)
    plain, changed = (evaluate(mdp, policy, seed=seed, n_steps=8000)["start"] for mdp in (a, b))
    assert changed.estimate == pytest.approx(scale * plain.estimate + 10 * shift, rel=1e-7, abs=1e-7)
    assert changed.half_width == pytest.approx(scale * plain.half_width, rel=1e-4)


def test_tile_features_on_a_real_task():
    env = gym.wrappers.TimeLimit(Autoregression(), 40)
    tiles = sn.TileCoding(env.observation_space, n_tilings=4, n_tiles=8, low=-6, high=6)
    result = evaluate(
        env, features=tiles, n_steps=30_000, contrasts={"start": sn.StartValue(), "one": sn.StateValue([1.0])}
    )
    assert near(result["start"], 2 / 0.28) and result["one"].estimate == pytest.approx(1 / 0.28, abs=1)


def test_the_seed_decides_the_result_and_global_state_is_untouched():
    import random

    def draws():
        return np.random.get_state()[1].tolist(), np.random.get_state()[2:], random.getstate()  # noqa: NPY002

    def policy(observation):
        return (np.random.randint(4) + random.randrange(4) + env.action_space.sample()) % 4  # noqa: NPY002

    env, before = gym.make("FrozenLake-v1"), draws()
    first, again, other = (evaluate(env, policy, seed=seed, n_steps=8000) for seed in (1, 1, 2))
    assert first == again and first["start"] != other["start"] and draws() == before


def test_the_warm_start_removes_the_transient():
    mdp, policy = sn.garnet(10), np.full((10, 4), 0.25)
    stepsize = sn.HorizonIndexed(1, 1 / 3)
    cold, warm = (
        evaluate(mdp, policy, n_steps=100_000, design=sn.Design(stepsize, warm_start=n))["start"] for n in (0, 40_000)
    )
    assert near(warm, sn.exact_targets(mdp, policy, gamma=0.9).start_value) and warm.target == "projected"
    assert cold.half_width > 3 * warm.half_width


def test_the_path_is_bounded_and_ends_with_the_result():
    result = evaluate(lake(), NOISY_LAKE_POLICY, n_steps=3_000_000, band=True)
    steps = [look.n_steps for look in result.path]
    assert steps == sorted(set(steps)) and 20 < len(steps) <= 102 and result.path[-1] == result
    assert result.design.pilot_steps <= 25_000


@given(st.integers(0, 999), st.integers(2, 5))
@settings(max_examples=8)
@pytest.mark.filterwarnings("ignore:.*still drifting")
def test_runs_merge_like_lanes(seed, count):
    mdp, policy, design = sn.garnet(5), np.full((5, 4), 0.25), sn.Design(0.2, burn_in=500)
    runs = [evaluate(mdp, policy, design=design, n_steps=5000, seed=10 * seed + i) for i in range(count)]
    merged, parts = sn.merge_results(runs)["start"], [run["start"] for run in runs]
    variance = np.mean([part.half_width**2 for part in parts]) / sn.critical_value(0.95) / count
    assert merged.estimate == pytest.approx(np.mean([part.estimate for part in parts]))
    assert merged.half_width == pytest.approx((sn.critical_value(0.95, lanes=count) * variance) ** 0.5)


def test_merging_refuses_what_would_mislead():
    run = evaluate(lake(), LAKE_POLICY)
    for other, message in (
        ({}, "independent"),
        ({"seed": 1, "gamma": 0.5}, "gamma"),
        ({"seed": 1, "band": True}, "band"),
    ):
        with pytest.raises(ValueError, match=message):
            sn.merge_results([run, evaluate(lake(), LAKE_POLICY, **other)])


def test_a_vector_contrast_on_a_feature_function():
    result = evaluate(Chain, features=lambda state: np.eye(4)[state], contrasts={"one": np.eye(4)[1]})
    assert result["one"].estimate == pytest.approx(1.9, abs=1e-3)
