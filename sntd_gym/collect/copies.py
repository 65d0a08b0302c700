"""Copies of an env instance, with its wrappers and settings."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym.collect import contents
from sntd_gym.collect.known import foreign_functions, is_known_layer, layers, output_of
from sntd_gym.collect.randomness import derive


def drop_checks(env: gym.Env) -> None:
    """Unlink the wrappers with which `gymnasium.make` checks an env and its caller, if the env is one that we know."""
    for layer in layers(env) if is_known_layer(env.unwrapped) else ():
        while type(getattr(layer, "env", None)) in (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker):
            layer.env = layer.env.env


def time_limit_of_layer(layer: Any) -> int | None:
    limit = vars(layer).get("_max_episode_steps") or vars(layer).get("max_episode_steps")
    return int(limit) if isinstance(limit, int | np.integer) else None


def time_limit_of(env: Any) -> int | None:
    return min(filter(None, map(time_limit_of_layer, layers(env))), default=None)


def check_copyable(env: gym.Env) -> None:
    """Raises if a copy would not be faithful, or could harm the original."""
    if output := output_of(env):
        raise TypeError(output)
    for layer in layers(env):
        # A copy keeps the very same functions, so they must not read the original or its simulator.
        functions = list(filter(contents.is_users_function, foreign_functions(layer)))
        parts = {id(each) for each in [*layers(env), *vars(env.unwrapped).values()] if not isinstance(each, gym.Space)}
        if any(id(each) in parts and not callable(each) for each in contents.held_by(functions)):
            raise TypeError(f"a function in {type(layer).__name__} refers to the original")
    for _, part in contents.contents_of(env):
        if hasattr(type(part), "__del__"):  # The copy's finalizer would release what the original still uses.
            raise TypeError(f"its {type(part).__name__} holds a resource")


def duplicate(env: gym.Env) -> gym.Env:
    """Copy the env's present state. A copy is never closed, in case it shares something with the original."""
    # An EzPickle env copies itself by running its constructor again, which would lose later settings.
    rebuilt = [layer for layer in layers(env) if isinstance(layer, gym.utils.EzPickle)]
    memo: dict[int, Any] = {id(layer): object.__new__(type(layer)) for layer in rebuilt}
    for layer in rebuilt:
        vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    return copy.deepcopy(env, memo)


def copy_if_safe(env: gym.Env) -> gym.Env | None:
    """None if there can be no faithful copy."""
    try:
        check_copyable(env)
        return duplicate(env)
    except Exception:  # Whatever the env's own copy code raises.
        return None


def reseed(generators: list[Any], seed: int) -> None:
    for index, generator in enumerate(generators):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(derive(seed, index)).state
        else:
            getattr(generator, "manual_seed", generator.seed)(derive(seed, index) % 2**32)
