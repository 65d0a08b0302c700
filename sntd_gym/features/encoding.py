"""Observations become state numbers, or vectors of bounded length."""

import functools
import math
import zlib
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym.features import observations
from sntd_gym.features.observations import ARRAY_SPACES, leaves

_LEAF_WIDTH = 256
_TOTAL_WIDTH = 512
_LARGEST_CATEGORY = 32
_HASH_BITS = 8


def encodable(space: spaces.Space) -> bool:
    """Parts that are not numbers, such as MiniGrid's mission, are told apart by a hash."""
    return any(isinstance(leaf, ARRAY_SPACES) for leaf, _ in leaves(space))


def _hashes(batch: np.ndarray) -> np.ndarray:
    return np.array([zlib.crc32(repr(item).encode()) for item in batch], np.int64)


def ranges(leaf: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first value and the number of values of each coordinate of a finite space."""
    if isinstance(leaf, spaces.MultiBinary):
        return np.zeros(math.prod(leaf.shape), np.int64), np.full(math.prod(leaf.shape), 2)
    counts = leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec
    return np.ravel(leaf.start).astype(np.int64), np.ravel(counts).astype(np.int64)


def count_states(space: spaces.Space) -> float:
    """The number of members of the space: infinite if it has a part that is not discrete."""
    parts = [leaf for leaf, _ in leaves(space)]
    if any(isinstance(leaf, spaces.Box) or not isinstance(leaf, ARRAY_SPACES) for leaf in parts):
        return math.inf
    return math.prod(int(count) for leaf in parts for count in ranges(leaf)[1])


def _digits(leaf: Any, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, counts = ranges(leaf)
    values = batch.reshape(len(batch), -1)
    digits = values - starts
    good = (digits >= 0) & (digits < counts)
    if digits.dtype.kind == "f":
        good &= digits == np.floor(digits)
    if not good.all():
        odd = batch[int(good.all(axis=1).argmin())]
        raise ValueError(f"The observation {checks.show(odd)} is outside {leaf}. Correct it, or the space.")
    return digits.astype(np.int64, copy=False), counts


def state_numbers(space: spaces.Space, batch: Any) -> np.ndarray:
    """Number the members of a finite space from zero, in row-major order."""
    number: Any = 0
    for leaf, part in leaves(space, batch):
        digits, counts = _digits(leaf, part)
        for column, count in zip(digits.T, counts, strict=True):
            number = number * count + column
    return number


@functools.lru_cache(maxsize=16)
def _sketch(width: int, buckets: int) -> Any:
    """A count sketch: each coordinate goes to one bucket with a random sign, which keeps distances."""
    rng = np.random.default_rng(width)
    entries = rng.choice([-1.0, 1.0], width), (rng.permutation(width) % buckets, np.arange(width))
    return sparse.csr_array(entries, shape=(buckets, width))


def _narrow(x: np.ndarray, width: int) -> np.ndarray:
    if x.shape[1] <= width:
        return x.astype(np.float64, copy=False)
    sketch = _sketch(x.shape[1], width)
    return np.vstack([(sketch @ x[i : i + 64].T.astype(np.float64, order="C")).T for i in range(0, len(x), 64)])


def _coordinates(leaf: Any, batch: np.ndarray) -> np.ndarray:
    if isinstance(leaf, spaces.Box | spaces.MultiBinary):
        return batch.reshape(len(batch), -1)
    if not isinstance(leaf, ARRAY_SPACES):
        return (_hashes(batch)[:, None] >> np.arange(_HASH_BITS)) & 1
    digits, counts = _digits(leaf, batch)
    columns = [
        column[:, None] == np.arange(count) if count <= _LARGEST_CATEGORY else column[:, None] / count
        for column, count in zip(digits.T, counts, strict=True)
    ]
    return np.hstack(columns)


def vectors(space: spaces.Space, batch: Any) -> np.ndarray:
    """One row of at most 512 floats for each observation, in which every part of it counts."""
    parts = [_narrow(_coordinates(leaf, part), _LEAF_WIDTH) for leaf, part in leaves(space, batch)]
    x = _narrow(parts[0] if len(parts) == 1 else np.hstack(parts), _TOTAL_WIDTH)
    if not np.isfinite(x).all():
        odd = x[int(np.isfinite(x).all(axis=1).argmin())]
        raise ValueError(f"An observation is not finite: {checks.show(odd)}. Fix the env, or pass features=.")
    return x


def box(space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half-range of each column of `vectors`; 0 and 1 where the space gives no usable bounds."""
    lows = []
    highs = []
    for leaf, _ in leaves(space):
        if isinstance(leaf, spaces.Box):
            low, high = (np.ravel(bound).astype(np.float64) for bound in (leaf.low, leaf.high))
            open_ended = (np.abs(low) > 1e30) | (np.abs(high) > 1e30) | (low == high)
            low = np.where(open_ended, -1, low)
            high = np.where(open_ended, 1, high)
        else:
            member = np.zeros(leaf.shape or (), np.int64) + getattr(leaf, "start", 0)
            high = np.ones(_coordinates(leaf, member[None]).shape[1])
            low = 0 * high
        low, high = _narrow_bounds(low, high, _LEAF_WIDTH)
        lows.append(low)
        highs.append(high)
    low, high = _narrow_bounds(np.concatenate(lows), np.concatenate(highs), _TOTAL_WIDTH)
    return (low + high) / 2, (high - low) / 2


def _narrow_bounds(low: np.ndarray, high: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    if len(low) <= width:
        return low, high
    sketch = _sketch(len(low), width)
    centre = sketch @ (low + high) / 2
    half = np.sqrt(abs(sketch) @ (high - low) ** 2) / 2
    return centre - half, centre + half


def checksums(space: spaces.Space, batch: Any) -> np.ndarray:
    """A number for each observation, which differs between nearly any two."""
    total = np.zeros(observations.count(batch))
    for leaf, part in leaves(space, batch):
        if isinstance(leaf, ARRAY_SPACES):
            flat = part.reshape(len(part), -1)
            flat = flat[:, :: -(-flat.shape[1] // _LEAF_WIDTH)]
            with np.errstate(invalid="ignore", over="ignore"):
                total += np.nan_to_num(flat @ np.cos(np.arange(flat.shape[1])), posinf=0, neginf=0)
        else:
            total += _hashes(part)
    return total
