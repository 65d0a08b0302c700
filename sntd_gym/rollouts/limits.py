"""Time limits that are only there for training are lifted, where the user has said that the task never ends."""

import math

import gymnasium as gym

from sntd_gym.rollouts.envs import Envs
from sntd_gym.rollouts.known import LIMITS, is_a, layers, time_limit_of_layer

_SHOW_THE_TIME = {"TimeAwareObservation", "TimeFeatureWrapper"}


def lift_limits(env: gym.Env) -> None:
    """Keep the env's clocks from running out. The next reset sets them right again."""
    for layer in layers(env):
        if is_a(layer, LIMITS):
            layer._elapsed_steps = -math.inf
        elif is_a(layer, {"FiniteMDP"}):
            layer._age = -math.inf


def _obstacle(env: gym.Env) -> str:
    """Why the env cannot go on past its limit, or "" if it can."""
    for layer in layers(env):
        name = type(layer).__name__
        if is_a(layer, _SHOW_THE_TIME):
            return f"{name} puts the time into the observation"
        limit = time_limit_of_layer(layer)
        if limit is not None and not is_a(layer, {*LIMITS, "FiniteMDP"}):
            return f"{name} keeps a limit of {limit:,} steps of its own"
    return ""


def check_limits_can_be_lifted(envs: Envs) -> None:
    obstacles = envs.visit(_obstacle, range(envs.count))
    obstacle = next(filter(None, obstacles), "")
    if None in obstacles and (limit := envs.time_limit()):
        obstacle = f"the limit of {limit:,} steps lies inside a vector env, out of our reach"
    if obstacle:
        raise ValueError(
            f"continuing=True must step past the env's time limit, but {obstacle}. Pass an env whose only limit is "
            "Gymnasium's TimeLimit, or a function that makes one, or leave continuing out."
        )


def unexpected_end(was_cut_off: bool) -> str:
    """The error's message, where an episode has ended though the task should never end."""
    if was_cut_off:
        return (
            "continuing=True, but the env truncated an episode by a time limit that we cannot step past. Take that "
            "limit out of the env, or put it into Gymnasium's TimeLimit."
        )
    return "continuing=True says that the task never ends, but the env terminated an episode. Leave continuing out."
