"""The arguments of `Evaluator.add`, checked and copied. Each has one row for each env."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.features import observations


def _column(name: str, value: Any, lanes: int) -> np.ndarray:
    try:
        array = value if type(value) is np.ndarray else np.asarray(checks.as_numpy(value))
    except ValueError:  # It is ragged.
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be an array or a tensor of numbers, got {checks.show(value)}.")
    if array.shape == (lanes,):
        return array
    if array.shape == (lanes, 1) or (lanes == 1 and not array.shape):
        return array.reshape(lanes)
    raise ValueError(f"{name} must have shape ({lanes},), one for each of n_envs={lanes}, got {array.shape}.")


def flags(name: str, value: Any, lanes: int) -> np.ndarray:
    array = _column(name, value, lanes)
    if array.dtype.kind != "b" and (odd := (array != 0) & (array != 1)).any():
        raise ValueError(f"{name} must be true or false, got {array[odd][0]} for env {odd.argmax()}. Pass booleans.")
    return array.astype(bool)


def rewards(value: Any, lanes: int, valid: np.ndarray | None) -> np.ndarray:
    array = _column("rewards", value, lanes).astype(np.float64)
    if not math.isfinite(np.add.reduce(array)):
        odd = ~np.isfinite(array) if valid is None else ~np.isfinite(array) & valid
        if odd.any():
            raise ValueError(f"rewards must be finite, got {array[odd][0]} for env {odd.argmax()}. Fix the env.")
    return array


def batch_of(name: str, space: spaces.Space, value: Any, needed: np.ndarray) -> Any:
    """Only the rows that are `needed` must make sense."""
    try:
        if isinstance(space, spaces.Dict):
            return {key: batch_of(f"{name}[{key!r}]", part, value[key], needed) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(batch_of(f"{name}[{i}]", part, value[i], needed) for i, part in enumerate(space))
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"{name} must have the parts of {checks.show(space)}, got {checks.show(value)}.") from None
    if not isinstance(space, observations.ARRAY_SPACES):
        return observations.stack(space, value, name)
    array = np.array(checks.as_numpy(value))
    shape = (len(needed), *(space.shape or ()))
    if (len(needed) == 1 and array.shape == shape[1:]) or (space.shape == (1,) and array.size == len(needed)):
        array = array.reshape(shape)
    if array.dtype.kind not in "fiub" or array.shape != shape:
        raise ValueError(f"{name} must be numbers of shape {shape}, a row an env, got {array.dtype} of {array.shape}.")
    good = np.isfinite(array)
    if isinstance(space, spaces.Discrete):
        good = (array >= space.start) & (array < space.start + space.n) & (array % 1 == 0)
    if not good.all() and (odd := needed & ~good.reshape(len(needed), -1).all(axis=1)).any():
        wanted = f"in {space}. Pass features=OneHot(space)" if isinstance(space, spaces.Discrete) else "finite"
        raise ValueError(f"{name} of env {odd.argmax()} is {checks.show(array[odd][0])}, but must be {wanted}.")
    return array
