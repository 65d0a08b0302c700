"""An observation space, where all that is known of it is a batch of its members."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.features.maps import FeatureMap

_MOST_STATES = 2**16  # Single integers are taken for states, of which the number is not known.


def space_of(batch: Any, count: int, features: Any = None) -> spaces.Space:
    """Of one of the `count` observations in the batch. The user's features may know better."""
    if isinstance(features, FeatureMap) and isinstance(space := getattr(features, "space", None), spaces.Space):
        return space
    if isinstance(batch, Mapping | tuple) or callable(features) or not _are_states(batch, count):
        return _boxes(batch, count)
    return spaces.Discrete(_MOST_STATES if features is None else len(features))


def _are_states(batch: Any, count: int) -> bool:
    array = np.asarray(checks.as_numpy(batch))
    return array.dtype.kind in "iu" and array.size == count and array.ndim <= 1


def _boxes(batch: Any, count: int) -> spaces.Space:
    if isinstance(batch, Mapping):
        return spaces.Dict({key: _boxes(part, count) for key, part in batch.items()})
    if isinstance(batch, tuple):
        return spaces.Tuple([_boxes(part, count) for part in batch])
    array = np.asarray(checks.as_numpy(batch))
    shape = array.shape[1:] if array.shape[:1] == (count,) else array.shape
    return spaces.Box(-np.inf, np.inf, shape if _are_states(array, count) else shape or (1,), np.float64)
