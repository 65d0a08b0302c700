"""The layers of an env, and copies of an instance with its wrappers and settings."""

import copy
import random
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym.stream.known import is_a, layers
from sntd_gym.stream.monitors import RECORDERS
from sntd_gym.stream.randomness import derive
from sntd_gym.stream.snapshot import Snapshot


def drop_checks(env: gym.Env) -> None:
    """Unlink the two wrappers with which `gymnasium.make` checks an env and its caller, and which change nothing."""
    for layer in layers(env):
        while type(getattr(layer, "env", None)) in (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker):
            layer.env = layer.env.env


def time_limit_of_layer(layer: Any) -> int | None:
    limit = vars(layer).get("_max_episode_steps") or vars(layer).get("max_episode_steps")
    return int(limit) if isinstance(limit, int | np.integer) else None


def time_limit_of(env: Any) -> int | None:
    return min(filter(None, map(time_limit_of_layer, layers(env))), default=None)


def state_of(env: gym.Env) -> Snapshot:
    """Without the records that are kept of its episodes."""
    return Snapshot(*(layer for layer in layers(env) if not is_a(layer, RECORDERS)))


def holds(snapshot: Snapshot, env: Any) -> bool:
    """Whether the env, or one that it wraps, is among those that the snapshot met."""
    return any(getattr(each, "unwrapped", each) is getattr(env, "unwrapped", env) for each in snapshot.envs)


def check_copyable(env: gym.Env) -> None:
    """Raises if a copy would not be faithful, or could harm the original."""
    if env.render_mode == "human" or any(is_a(layer, {"RecordVideo"}) for layer in layers(env)):
        raise TypeError("it draws to a window or a video")
    for layer in layers(env):
        functions = [value for value in vars(layer).values() if type(value).__name__ == "function"]
        if holds(Snapshot(*functions), env):
            raise TypeError(f"a function in {type(layer).__name__} refers to the original")
    for part in state_of(env).objects.values():
        if hasattr(type(part), "__del__"):  # The copy's finalizer would release what the original still uses.
            raise TypeError(f"its {type(part).__name__} holds a resource")


def duplicate(env: gym.Env, seed: int, shared: Sequence[Any] = ()) -> gym.Env:
    """Copy the env's present state. A copy is never closed, in case it shares something with the original."""
    # An EzPickle env copies itself by running its constructor again, which would lose later settings.
    rebuilt = [layer for layer in layers(env) if isinstance(layer, gym.utils.EzPickle)]
    memo: dict[int, Any] = {id(layer): object.__new__(type(layer)) for layer in rebuilt}
    memo |= {id(part): part for part in shared}
    for layer in rebuilt:
        vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    twin = copy.deepcopy(env, memo)
    reseed(list(memo.values()), seed)
    return twin


def reseed(values: list[Any], seed: int) -> None:
    """Generators that reset(seed=...) does not reach would otherwise repeat in every lane."""
    generators = [
        each for each in values if isinstance(each, np.random.Generator | np.random.RandomState | random.Random)
    ]
    for index, generator in enumerate(generators):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(derive(seed, index)).state
        else:
            generator.seed(derive(seed, index) % 2**32)
