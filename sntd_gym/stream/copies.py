"""Independent copies of an env instance, with its wrappers and settings."""

import contextlib
import copy
import random
import types
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym.stream.randomness import derive


def layers(env: Any) -> Iterator[Any]:
    """The env and everything that it wraps, outermost first."""
    yield env
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        env = env.env
        yield env


def refers_to(function: Any, env: Any) -> bool:
    """Whether a function holds the env, or one that the env wraps, in its closure, defaults or globals."""
    if not isinstance(function, types.FunctionType):
        return False
    held = [*(function.__defaults__ or ()), *map(function.__globals__.get, function.__code__.co_names)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not yet assigned.
            held.append(cell.cell_contents)
    return bool({*map(id, held)} & {*map(id, layers(env))})


def duplicate(env: gym.Env, seed: int) -> gym.Env:
    """Copy the env's present state. Raises if the copy would not be faithful and independent."""
    originals = list(layers(env))
    if env.render_mode == "human" or any(isinstance(layer, gym.wrappers.RecordVideo) for layer in originals):
        raise TypeError("it draws to a window or a video")
    for layer in originals:
        for value in vars(layer).values():
            if refers_to(value, env):
                raise TypeError(f"a function in {type(layer).__name__} refers to the original")
    # An EzPickle env copies itself by running its constructor again, which would lose later settings.
    rebuilt = [layer for layer in originals if isinstance(layer, gym.utils.EzPickle)]
    memo: dict[int, Any] = {id(layer): object.__new__(type(layer)) for layer in rebuilt}
    for layer in rebuilt:
        vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    twin = copy.deepcopy(env, memo)
    # Generators that reset(seed=...) does not reach would otherwise repeat in every lane.
    for i, value in enumerate(list(memo.values())):
        _reseed(value, seed, i)
    return twin


def decouple(env: gym.Env, first: gym.Env, seed: int) -> None:
    """Reseed the env's private generators, in case its constructor seeded them like the first lane's."""
    for depth, (layer, other) in enumerate(zip(layers(env), layers(first), strict=False)):
        for i, (name, value) in enumerate(vars(layer).items()):
            if value is not vars(other).get(name):
                _reseed(value, seed, depth, i)


def _reseed(value: Any, *keys: int) -> None:
    if isinstance(value, np.random.Generator):
        value.bit_generator.state = type(value.bit_generator)(derive(*keys)).state
    elif isinstance(value, np.random.RandomState | random.Random):
        value.seed(derive(*keys) % 2**32)
