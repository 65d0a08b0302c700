"""Trained agents for the studies: someone else's, or else small ones that are trained on the spot."""

import functools
import importlib.util
import sys

import gymnasium as gym


def add_argument(parser):
    parser.add_argument("--agents", help="a Python file with AGENTS, their names, and load(name) -> model, make_env")


@functools.cache
def _module(file):
    spec = importlib.util.spec_from_file_location("given_agents", file)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def names(file):
    return list(_module(file).AGENTS) if file else ["ppo-CartPole", "ppo-Pendulum"]


@functools.cache
def load(file, name, training_steps=8192):
    """The model, and a function that makes its env and takes `gymnasium.make`'s arguments."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    if file:
        return _module(file).load(name)
    make_env = functools.partial(gym.make, name.removeprefix("ppo-") + "-v1")
    return PPO("MlpPolicy", make_env(), n_steps=min(training_steps, 1024), seed=0).learn(training_steps), make_env
