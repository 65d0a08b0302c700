"""MuJoCo lanes that share a model play as envs that were made one by one."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import by_episodes, evaluate

import sntd_gym as sn


def heavy_hopper():
    env, scale = gym.make("Hopper-v5", max_episode_steps=60), np.full(11, 2.0)
    env.unwrapped.model.opt.gravity[2] = -12
    return gym.wrappers.TransformObservation(env, lambda x: x * scale, None)


def hop(x):
    return -0.3 * x[2:5] + 0.05


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_copies_give_the_result_of_envs_that_were_made(n_jobs):
    made = []

    def make(wrap):
        made.append(wrap(heavy_hopper()))
        return made[-1]

    copied = evaluate(lambda: make(lambda env: env), hop, n_envs=6, n_jobs=n_jobs)
    assert len(made) == 2
    # A wrapper that records must be made for each lane.
    whole = evaluate(lambda: make(gym.wrappers.RecordEpisodeStatistics), hop, n_envs=6)
    assert len(made) >= 8 and copied.design.n_envs == 6
    assert copied.episodes.returns == pytest.approx(whole.episodes.returns, rel=1e-12)
    assert copied["start"].estimate == pytest.approx(whole["start"].estimate, rel=1e-12)


def test_a_function_that_makes_another_model_each_time():
    masses = iter(np.linspace(1, 2, 10))

    def make():
        env = heavy_hopper()
        env.unwrapped.model.body_mass[1] *= next(masses)
        return env

    with pytest.warns(sn.EvaluationWarning, match="model differs"):
        result = sn.evaluate_value(make, hop, gamma=0.9, n_episodes=6, n_envs=3, seed=0)
    assert result.episodes.returns.tolist() == by_episodes(heavy_hopper, 6, hop, n_envs=1).episodes.returns.tolist()
