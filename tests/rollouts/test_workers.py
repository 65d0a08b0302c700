"""Workers get what one process gets."""

import multiprocessing
import os
import subprocess
import sys
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import Chain, Toss, by_episodes, evaluate, idle, idle_batch, quietly
from models import tiny
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import sntd_gym as sn


def workers():
    """joblib keeps its own for later."""
    return [each for each in multiprocessing.active_children() if "Loky" not in each.name]


swing = sn.BatchPolicy(lambda x: -x[:, 1:2])


@pytest.mark.parametrize("env", ["Pendulum-v1", gym.make("Pendulum-v1", g=3), Toss])
def test_the_result_does_not_depend_on_the_processes(env):
    one, three = (
        evaluate(env, idle_batch if env is Toss else swing, gamma=0.98, n_steps=9000, n_envs=7, n_jobs=n)
        for n in (1, 3)
    )
    assert one == three and one.design.n_envs == 7 and not workers()


@pytest.mark.parametrize(
    ("fault", "message"), [(lambda: os._exit(3), "died, with exit code 3"), (lambda: 1 / 0, "division")]
)
def test_a_worker_that_fails_leaves_no_process(fault, message):
    parent = os.getpid()

    class Fragile(Toss):
        def step(self, action):
            return super().step(action) if os.getpid() == parent else fault()

    with pytest.raises((RuntimeError, ZeroDivisionError), match=message):
        evaluate(Fragile, idle_batch, n_envs=4, n_jobs=2)
    assert not workers()


SCRIPT = """
import multiprocessing, gymnasium as gym, numpy as np, sntd_gym as sn

class Mine(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)
    def __init__(self):
        self.scratch = np.zeros(200_000)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}
    def step(self, action):
        self.scratch[0] = self.np_random.normal()
        return 1, self.scratch[0], True, False, {}

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    gym.register("Mine-v0", Mine)
    options = {"gamma": 0.9, "n_steps": 400, "n_envs": 4, "seed": 0}
    for env in ("Mine-v0", Mine()):
        for run, policy in ((sn.evaluate_value, [0, 0]), (sn.evaluate_many, [[0, 0]] * 2)):
            assert run(env, policy, n_jobs=2, **options) == run(env, policy, n_jobs=1, **options)
    print("same")
"""


def test_spawned_workers_know_the_scripts_envs(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True).strip() == "same"


def test_a_logging_model_and_its_statistics_reach_the_workers(tmp_path):
    env = VecNormalize(make_vec_env("Pendulum-v1"))
    model = tiny(PPO, env, n_steps=64, tensorboard_log=str(tmp_path)).learn(64)
    for held_out in (env, "Pendulum-v1"):
        one, two = (quietly(sn.evaluate_many, held_out, [model] * 2, n_steps=1000, n_jobs=n) for n in (1, 2))
        assert one == two and np.isfinite(one[0]["episode_return"].estimate)


def test_forked_workers_do_not_repeat_the_global_generators_noise():
    class Careless(Toss):
        def step(self, action):
            return 3, np.random.normal(), True, False, {}  # noqa: NPY002

    result = by_episodes(Careless, 60, idle_batch, n_jobs=3)
    assert len(set(result.episodes.returns)) == 60 and result.design.n_envs == 20


def test_a_function_of_one_observation_says_that_it_has_no_use_for_workers():
    with pytest.warns(sn.EvaluationWarning, match="n_jobs=2 has no effect.*BatchPolicy"):
        sn.evaluate_value(Toss, idle, gamma=0.9, n_steps=200, n_jobs=2)


class Rebuilt(Chain, gym.utils.EzPickle):
    """As Box2D's envs: it pickles as a call of its constructor, because its simulator does not pickle."""

    def __init__(self):
        Chain.__init__(self)
        gym.utils.EzPickle.__init__(self)
        self.simulator = threading.Lock()


@pytest.mark.filterwarnings("ignore:.*no variation")
def test_an_env_that_cannot_reach_workers_as_it_is_stays_here():
    env = Rebuilt()
    env.reward = 5.0
    with pytest.warns(sn.EvaluationWarning, match="take turns in this process.*pass a function"):
        results = sn.evaluate_many(env, [idle] * 2, gamma=0.9, n_episodes=3, n_jobs=2)
    assert [result["episode_return"].estimate for result in results] == [15, 15]


def test_a_policy_that_holds_the_env_is_not_parted_from_it():
    class Hidden(Chain):
        cue = 0

        def reset(self, *, seed=None, options=None):
            self.cue = 1 - self.cue
            return 0, {}

        def step(self, action):
            return 3, float(action == self.cue), True, False, {}

    env = Hidden()
    results = quietly(sn.evaluate_many, env, [lambda seen: env.cue] * 2, gamma=0.9, n_episodes=6, n_jobs=2)
    assert [result["episode_return"].estimate for result in results] == [1, 1]
