"""Real SB3 models, as small as they can be."""

import pickle

import cloudpickle
import stable_baselines3
import torch
from stable_baselines3 import DDPG, DQN, SAC, TD3


def tiny(algorithm, env, policy="MlpPolicy", **options):
    if algorithm in (DQN, SAC, TD3, DDPG):
        options = {"buffer_size": 1000, **options}
    return algorithm(policy, env, **{"gamma": 0.9, "seed": 0, "policy_kwargs": {"net_arch": [8]}, **options})


def have_same_weights(first, second):
    return all(map(torch.equal, first.policy.parameters(), second.policy.parameters()))


def through_pickle(value):
    """A copy. The models of SB3 2.6 hold lambdas of its own, which only cloudpickle can write."""
    writer = cloudpickle if stable_baselines3.__version__.startswith("2.6.") else pickle
    return pickle.loads(writer.dumps(value))
