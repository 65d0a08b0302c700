"""Numbers from `info`, against the same numbers added up by the env itself."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Hazards, by_episodes, evaluate, idle, idle_batch, quietly
from models import tiny
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import sntd_gym as sn

METRICS = {name: sn.EpisodeMetric("cost", reduce=name) for name in ("sum", "mean", "last", "max", "min")}
CONTRASTS = METRICS | {"ever": sn.SuccessRate("success", when="any"), "finally": sn.SuccessRate("success")}


def by_hand(episodes):
    """From each episode's list of infos."""
    costs = [[info["cost"] for info in episode] for episode in episodes]
    ways = {"sum": np.sum, "mean": np.mean, "last": lambda each: each[-1], "max": np.max, "min": np.min}
    return {name: np.mean([way(each) for each in costs]) for name, way in ways.items()} | {
        "ever": np.mean([any(info["success"] for info in episode) for episode in episodes]),
        "finally": np.mean([episode[-1]["success"] for episode in episodes]),
    }


def estimates(result):
    return {name: result[name].estimate for name in CONTRASTS}


def test_in_a_plain_loop():
    env = Hazards()
    result = by_episodes(env, 60, contrasts=CONTRASTS)
    assert estimates(result) == pytest.approx(by_hand(env.episodes))
    exact = stats.binomtest(round(60 * result["ever"].estimate), 60).proportion_ci()
    assert (result["ever"].low, result["ever"].high) == pytest.approx(exact)


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_on_a_vector_env(mode):
    env = gym.vector.SyncVectorEnv([Hazards] * 3, autoreset_mode=mode)
    result = by_episodes(env, 60, idle_batch, contrasts=CONTRASTS)
    assert estimates(result) == pytest.approx(by_hand([each for lane in env.envs for each in lane.episodes[:20]]))


def test_on_our_lanes_and_in_workers():
    made = []
    here = by_episodes(lambda: made.append(Hazards()) or made[-1], 60, idle_batch, contrasts=CONTRASTS, n_envs=4)
    assert here.design.n_envs == 4
    assert estimates(here) == pytest.approx(by_hand([each for lane in made for each in lane.episodes]))
    assert by_episodes(Hazards, 60, idle_batch, contrasts=CONTRASTS, n_envs=4, n_jobs=2) == here


@pytest.mark.parametrize("ours", [False, True])
def test_in_the_callbacks(ours):
    env = DummyVecEnv([Hazards] * 2)
    if ours:
        callback = sn.SNInferenceCallback(env, eval_freq=32, n_eval_episodes=30, contrasts=CONTRASTS, verbose=0)
    else:
        callback = sn.EvalCallback(env, eval_freq=32, n_eval_episodes=30, verbose=0, warn=False)
        callback.value_options = {"contrasts": CONTRASTS}
    quietly(tiny(PPO, Hazards(), n_steps=32, batch_size=32, n_epochs=1).learn, 32, callback=callback)
    expected = by_hand([each for lane in env.envs for each in lane.episodes[:15]])
    assert estimates(callback.history[0]) == pytest.approx(expected)


def test_a_resumed_run_keeps_its_columns(tmp_path):
    calls = iter(range(1200))
    options = {"contrasts": CONTRASTS, "checkpoint": tmp_path / "run.npz"}

    class Failing(Hazards):
        def step(self, action):
            next(calls)
            return super().step(action)

    with pytest.raises(StopIteration):
        evaluate(first := Failing(), **options)
    calls = iter(range(1200))
    result = evaluate(second := Failing(), **options)
    assert estimates(result) == pytest.approx(by_hand(first.episodes + second.episodes), rel=0.02)


def test_a_cost_is_allowed_to_rise_as_far_as_to_fall():
    found = by_episodes(Hazards(spread=0.001), 5, contrasts={"cost": METRICS["mean"]})["cost"]
    assert found.high - found.estimate == pytest.approx(found.estimate - found.low)
    assert found.half_width == pytest.approx(-np.log(0.05) / 2 * found.estimate / 6)


def test_a_wrong_key_is_named_with_those_that_there_are():
    with pytest.raises(ValueError, match=r"no 'costs' .* \['cost', 'success'\]"):
        evaluate(Hazards, contrasts={"x": sn.EpisodeMetric("costs")})
    found = evaluate(Hazards, contrasts={"x": sn.SuccessRate("won")})["x"]
    assert found.status == "no value" and 'info["won"]' in found.reason


def test_bounds_are_kept_or_named():
    with pytest.raises(ValueError, match=r"max of 'cost' was .* outside bounds=\(0, 1\)"):
        sn.evaluate_value(Hazards, idle, contrasts={"x": sn.EpisodeMetric("cost", reduce="max", bounds=(0, 1))})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sn.EpisodeMetric(3), "key must name"),
        (lambda: sn.EpisodeMetric("cost", reduce="median"), "reduce must be one of 'sum'"),
        (lambda: sn.EpisodeMetric("cost", bounds=(1, 0)), "bounds must be"),
        (lambda: sn.SuccessRate(when="first"), "when must be one of 'last', 'any'"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
