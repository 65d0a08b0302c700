"""Gymnasium's MuJoCo envs compile a model when they are made, and never change it. So lanes can share one."""

import pickle
from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec

from sntd_gym.stream.copies import check_copyable
from sntd_gym.stream.known import layers

# They record nothing, so it cannot matter to the user whether a lane was made or copied.
_PLAIN = (
    *(wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker),
    *(wrappers.TransformObservation, wrappers.TransformAction, wrappers.TransformReward),
)


def _model(env: gym.Env) -> Any:
    base = env.unwrapped
    return vars(base).get("model") if type(base).__module__.startswith("gymnasium.envs.mujoco.") else None


def is_same_model(first: gym.Env, second: gym.Env) -> bool:
    """A snapshot does not look inside it."""
    return pickle.dumps(_model(first)) == pickle.dumps(_model(second))


def shared_parts(env: gym.Env) -> list[Any]:
    """Of a known env: what its copies may share, if that makes a copy several times quicker than a new env."""
    *around, _ = every = list(layers(env))
    if _model(env) is None or env.render_mode is not None or not all(isinstance(each, _PLAIN) for each in around):
        return []
    try:
        check_copyable(env)
    except TypeError:
        return []
    parts = [part for layer in every for part in vars(layer).values()]
    return [_model(env), *(part for part in parts if callable(part) or isinstance(part, gym.Space | EnvSpec))]
