"""Trained agents for the studies: six that the RL Zoo published, or else small ones that are trained on the spot."""

import functools
import importlib.util
import sys
from pathlib import Path

import gymnasium as gym

# Each agent's folder in DLR-RM/rl-trained-agents, and today's id of its env.
PUBLISHED = {
    "ppo-Acrobot": ("ppo/Acrobot-v1_1", "Acrobot-v1"),
    "sac-Pendulum": ("sac/Pendulum-v1_1", "Pendulum-v1"),
    "dqn-MountainCar": ("dqn/MountainCar-v0_1", "MountainCar-v0"),
    "ppo-LunarLander": ("ppo/LunarLander-v2_1", "LunarLander-v3"),
    "sac-Hopper": ("sac/Hopper-v3_1", "Hopper-v4"),
    "ppo-HalfCheetah": ("ppo/HalfCheetah-v3_1", "HalfCheetah-v4"),
}


def add_argument(parser):
    parser.add_argument(
        "--agents",
        help="a clone of DLR-RM/rl-trained-agents, or a Python file with a list AGENTS of names and a function "
        "load(name) that returns a model and a function that makes its env (default: train two small agents)",
    )


@functools.cache
def _module(file):
    spec = importlib.util.spec_from_file_location("given_agents", file)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def names(source):
    if not source:
        return ["ppo-CartPole", "ppo-Pendulum"]
    if not Path(source).is_dir():
        return list(_module(source).AGENTS)
    found = [name for name, (folder, _) in PUBLISHED.items() if Path(source, folder).is_dir()]
    return found or sys.exit(f"--agents {source} has none of {[folder for folder, _ in PUBLISHED.values()]}.")


def _published(root, name):
    """Its statistics go into a plain env, so that the studies can set the env's time limit."""
    from sntd_gym.sb3.loading import load_agent

    folder, env_id = PUBLISHED[name]
    agent = load_agent(Path(root, folder), env_id, algo=None, statistics=None, env_kwargs={})
    if agent.make_vec_env is None:
        return agent.model, functools.partial(gym.make, env_id)
    normalize = agent.make_vec_env(1).normalize_obs
    return agent.model, lambda **options: gym.wrappers.TransformObservation(
        gym.make(env_id, **options), normalize, None
    )


@functools.cache
def load(source, name, training_steps=8192):
    """The model, and a function that makes its env and takes `gymnasium.make`'s arguments."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    if source:
        return _published(source, name) if Path(source).is_dir() else _module(source).load(name)
    make_env = functools.partial(gym.make, name.removeprefix("ppo-") + "-v1")
    return PPO("MlpPolicy", make_env(), n_steps=min(training_steps, 1024), seed=0).learn(training_steps), make_env
