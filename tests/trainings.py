"""Short trainings with the callback, and what they say."""

import contextlib
import warnings

import gymnasium as gym
import numpy as np
from models import tiny
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import sntd_gym as sn

CART = "CartPole-v1"


def watch(env=CART, **options):
    budget = {} if "n_eval_episodes" in options else {"n_eval_steps": 400}
    return sn.SNInferenceCallback(env, **{"eval_freq": 32, "verbose": 0, **budget, **options})


def small_ppo(env=CART, **options):
    return tiny(PPO, env, n_steps=32, batch_size=32, n_epochs=1, **options)


def train(env, callback, steps=64, **options):
    return small_ppo(env, **options).learn(steps, callback=callback)


class At(BaseCallback):
    """Calls a function at one timestep."""

    def __init__(self, timestep, function):
        super().__init__()
        self.timestep = timestep
        self.function = function

    def _on_step(self):
        if self.num_timesteps == self.timestep:
            self.function()
        return True


@contextlib.contextmanager
def heard():
    """Yields a list that, after the block, holds our warnings, apart from the offer of more envs."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    ours = [str(each.message) for each in caught if each.category is sn.EvaluationWarning]
    said += [message for message in ours if not message.startswith("This runs on one env")]


def timesteps(history):
    return [result.timesteps for result in history]


class Glitch(gym.Wrapper):
    """CartPole, with one step changed by a function of what it returned."""

    def __init__(self, at, change):
        super().__init__(gym.make(CART))
        self._left = at
        self._change = change

    def step(self, action):
        step = self.env.step(action)
        self._left -= 1
        return step if self._left else self._change(*step)


class Backtest(gym.Env):
    """One fixed series of prices, which the action buys or leaves."""

    observation_space = gym.spaces.Box(-1, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.day = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.day += 1
        move = np.sin(self.day / 7)
        return np.float32([move]), move * int(action), self.day == 100, False, {}
