"""Each check at its edge, on steps that the test writes."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import BOX, Chain, OneBuffer, as_vector, drift, idle, quietly
from stable_baselines3.common.vec_env import DummyVecEnv

import sntd_gym as sn
from sntd_gym.estimators import corrected
from sntd_gym.estimators.corrected import CorrectedTD

NOISE = np.random.default_rng(0).normal(size=2000)


def interval(contrast, rewards, states=None, ends=None, features=None, gamma=0.0):
    """Of one env that goes through these states. With gamma 0, a value is a mean reward."""
    n = len(rewards)
    states = np.zeros(n + 1, int) if states is None else states
    ends = np.zeros(n, bool) if ends is None else ends
    features = np.eye(states.max() + 1) if features is None else features
    evaluator = sn.Evaluator(gamma=gamma, contrasts={"x": contrast}, features=features)
    for t in range(n):
        evaluator.add(rewards[t], ends[t], False, observations=states[[t]], next_observations=states[[t + 1]])
    return quietly(evaluator.result)["x"]


@pytest.mark.parametrize(
    ("fine", "bad", "expected"),
    [
        (NOISE[:50], NOISE[:49], "too few steps"),
        (NOISE, NOISE + np.linspace(0, 20, 2000), "still drifting"),
        (NOISE + 100 * (np.arange(2000) % 200 == 0), NOISE + 1000 * (np.arange(2000) == 900), "rare events"),
    ],
)
def test_checks_of_a_series(fine, bad, expected):
    assert [interval(sn.StateValue(0), rewards).status for rewards in (fine, bad)] == ["ok", expected]


def visiting(visits):
    """State 1 has so many visits, and state 0 all the others."""
    return np.isin(np.arange(2001), 10 + 50 * np.arange(visits)).astype(int)


@pytest.mark.parametrize(("visits", "expected"), [(20, "ok"), (19, "too few visits"), (0, "state never visited")])
def test_a_state_needs_visits(visits, expected):
    assert interval(sn.StateValue(1), np.sign(NOISE), visiting(visits), features=np.eye(2)).status == expected


@pytest.mark.parametrize(
    ("contrast", "expected"),
    [(sn.StateValue(0), "ok"), (sn.StateValue(2), "state never visited"), ([0.0, 1.0], "rank check failed")],
)
def test_a_contrast_must_lie_within_the_features_that_were_seen(contrast, expected):
    assert interval(contrast, NOISE, visiting(40), features=np.array([[1.0, 0], [2, 0], [1, 1]])).status == expected


def test_the_td_equations_must_have_a_solution():
    """Without a discount, a state that is never left has no value."""
    states, ends = (np.arange(2001) >= 1000).astype(int), np.arange(2000) == 999
    table = np.array([[1.0, 0], [0, 1], [1, 1]])
    assert interval(sn.StateValue(0), NOISE, states, ends, table, gamma=1.0).status == "rank check failed"
    assert interval(sn.StateValue(0), NOISE, states, ends, table, gamma=0.5).status == "ok"


def test_a_bias_counts_against_the_width(monkeypatch):
    """No steps give either bias a chosen size, so the test sets it."""

    def status(unexplored=0.0, error=0.0):
        monkeypatch.setattr(corrected, "unexplored", lambda *_: unexplored)
        monkeypatch.setattr(CorrectedTD, "allowance", lambda *_: (np.array([error]), np.zeros(1)))
        return interval(sn.StateValue(0), NOISE).status

    half = interval(sn.StateValue(0), NOISE).half_width
    assert [status(unexplored=k * half) for k in (0.9, 1.1)] == ["ok", "too few visits"]
    assert [status(error=k * half) for k in (0.4, 0.6)] == ["ok", "too few visits"]


@pytest.mark.parametrize(("age", "expected"), [(50, "ok"), (51, "too few episodes")])
def test_a_stuck_episode(age, expected):
    ends = np.append(np.arange(300) % 10 == 9, np.zeros(age, bool))
    assert interval(sn.EpisodeReturn(), NOISE[: len(ends)], ends=ends).status == expected


@pytest.mark.parametrize(("correlation", "expected"), [(0.05, "ok"), (0.3, "episodes not independent")])
def test_dependent_episodes(correlation, expected):
    returns = NOISE.copy()
    for k in range(1, len(returns)):
        returns[k] += correlation * returns[k - 1]
    assert interval(sn.EpisodeReturn(), returns, ends=np.ones(2000, bool)).status == expected


def test_an_obstacle_outranks_the_series_and_either_policy_can_raise_it():
    def status(first, second):
        envs = tuple(DummyVecEnv([make]) for make in (first, second))
        return quietly(sn.compare_policies, envs, idle, idle, gamma=0.9, n_episodes=4)["start"].status

    def sound():
        return drift(BOX, as_vector)

    def overwriting():
        return drift(BOX, OneBuffer())

    def terminating():
        return gym.wrappers.TimeLimit(Chain(BOX, OneBuffer()), 9)

    assert status(sound, sound) == "no variation"
    assert status(sound, terminating) == "no variation"  # A last observation matters only at a time limit.
    assert status(sound, overwriting) == status(overwriting, sound) == "final observation lost"
