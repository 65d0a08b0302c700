"""The wrapper never stops counting in silence."""

import itertools
import signal
import warnings

import gymnasium as gym
import numpy as np
import pytest
from endless import wrapped
from helpers import idle, quietly

import sntd_gym as sn


class Glitch(gym.Wrapper):
    """CartPole with a cost, and with one step changed."""

    def __init__(self, at=None, change=None):
        super().__init__(gym.make("CartPole-v1"))
        self.steps = itertools.count(1)
        self.at = at
        self.change = change

    def step(self, action):
        step = [*self.env.step(action)[:4], {"cost": 1.0}]
        return self.change(*step) if next(self.steps) == self.at else step


def without_observation(observation, *rest):
    return observation * np.nan, *rest


@pytest.mark.parametrize("at", [1000, 9001])
def test_an_observation_without_features_is_counted_and_said(at):
    with pytest.warns(sn.EvaluationWarning, match=f"An observation of step {at:,} had no features"):
        env = wrapped(Glitch(at, without_observation), 14_000, idle)
    result = quietly(env.result)
    assert result.n_steps == 14_000
    assert result["episode_return"] == wrapped(Glitch(), 14_000, idle).result()["episode_return"]
    for name in ("start", "td_start"):
        assert result[name].status == "steps misread"
        assert "Others stood in for 1 of the observations" in result[name].reason


def test_features_that_raise_at_some_observations_are_counted_before_their_block_is_full():
    def features(observation):
        return [1, 1 / int(observation[2] < 0.1)]

    env = wrapped(Glitch(), 1, idle, features=features)
    steps = list(env.stream(499))
    bad = sum(step.next_observation[2] >= 0.1 for step in steps if step.discount)
    reason = quietly(env.result)["td_start"].reason
    assert f"Others stood in for {bad} of the observations" in reason
    assert "ZeroDivisionError" in reason


def test_a_bad_reward_raises_at_its_step_and_the_wrapper_goes_on_with_a_new_episode():
    env = wrapped(Glitch(500, lambda observation, _, *rest: (observation, np.nan, *rest)), 499, idle)
    with pytest.raises(ValueError, match="reward at step 500 is nan"):
        env.step()
    env.collect(500)
    assert env.result().n_steps == 999
    assert set(env.result().episodes.lengths) <= {8, 9, 10, 11}


def test_a_bad_info_raises_at_its_step_and_the_steps_before_are_kept():
    glitch = Glitch(500, lambda *step: (*step[:4], {}))
    env = wrapped(glitch, 499, idle, contrasts={"cost": sn.EpisodeMetric("cost")})
    with pytest.raises(ValueError, match="info has no 'cost'"):
        env.step()
    with pytest.raises(RuntimeError, match="takes no more steps"):
        env.step()
    result = quietly(env.result)
    assert (result.n_steps, result["cost"].status) == (499, "interrupted")


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    """A job in the background would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def step_through_interrupts(env, steps):
    interrupts = 0
    for _ in range(steps):
        try:
            env.step()
        except KeyboardInterrupt:
            interrupts += 1
    return interrupts


def test_ctrl_c_in_the_features_costs_no_step():
    calls = itertools.count()

    def features(observation, at=2000):
        if next(calls) == at:
            signal.raise_signal(signal.SIGINT)
        return [1, observation[2]]

    env = wrapped(Glitch(), 0, idle, features=features)
    assert step_through_interrupts(env, 6001) == 1
    assert quietly(env.result) == quietly(wrapped(Glitch(), 6000, idle, features=features).result)


def test_ctrl_c_in_the_estimators_waits_until_their_block_is_counted(monkeypatch):
    expected = wrapped(Glitch(), 6000, idle).result()
    env = wrapped(Glitch(), 100, idle)
    accumulator = env._watcher.accumulators[1]
    add = accumulator.add
    with monkeypatch.context() as patch:
        patch.setattr(accumulator, "add", lambda steps: signal.raise_signal(signal.SIGINT) or add(steps))
        assert step_through_interrupts(env, 5901) == 1
    vars(accumulator).pop("add", None)
    assert env.result() == expected


def test_ctrl_c_in_the_env_drops_only_that_episode():
    env = wrapped(Glitch(503, lambda *step: signal.raise_signal(signal.SIGINT)), 0, idle)
    assert step_through_interrupts(env, 2001) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = env.result()
    assert result.n_steps == 2000
    assert set(result.episodes.lengths) <= {8, 9, 10, 11}
