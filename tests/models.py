"""Real SB3 models, as small as they can be."""

import inspect
import io
import pickle

import cloudpickle
import torch
from stable_baselines3 import DDPG, DQN, SAC, TD3


def tiny(algorithm, env, policy="MlpPolicy", **options):
    if algorithm in (DQN, SAC, TD3, DDPG):
        options = {"buffer_size": 1000, **options}
    return algorithm(policy, env, **{"gamma": 0.9, "seed": 0, "policy_kwargs": {"net_arch": [8]}, **options})


def have_same_weights(first, second):
    return all(map(torch.equal, first.policy.parameters(), second.policy.parameters()))


class _Pickler(pickle.Pickler):
    """Plain pickle, except for SB3's schedules, which are local functions in its release 2.6."""

    def reducer_override(self, value):
        if inspect.isfunction(value) and value.__module__ == "stable_baselines3.common.utils":
            return pickle.loads, (cloudpickle.dumps(value),)
        return NotImplemented


def through_pickle(value):
    written = io.BytesIO()
    _Pickler(written).dump(value)
    return pickle.loads(written.getvalue())
