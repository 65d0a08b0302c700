"""Short trainings with the callback, and what they say."""

import contextlib
import warnings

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
