"""The features of one run."""

import contextlib
import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym.features import encoding, observations
from sntd_gym.features.default import SmoothBasis, SmoothFeatures, as_feature_map
from sntd_gym.features.maps import OneHot, TableFeatures, compute
from sntd_gym.td.recursion import Matrix, dense

_EXACT_INTEGERS = 2**53  # In a float64.


class Featurizer:
    """The user's features or the default ones, and what a pilot may make of them.

    Args:
        may_rescale: Whether no contrast is stated in the features' own coordinates, so that a pilot may change them.
        may_replace: Whether, besides, any features of the same span give the same values.

    Attributes:
        adaptive: Rows are coordinates, which become features once the pilot has fitted a `SmoothBasis`.
        tabular: The features are one-hot.
    """

    def __init__(self, features: Any, space: spaces.Space, *, may_rescale: bool, may_replace: bool) -> None:
        self.map = as_feature_map(features, space)
        self.space = space
        if may_rescale and may_replace and self._is_full_table():
            self.map = OneHot(space)  # The same values, and state counts for the diagnostics.
        self.adaptive = may_rescale and isinstance(self.map, SmoothFeatures)
        self.tabular = isinstance(self.map, OneHot)

    def _is_full_table(self) -> bool:
        if not isinstance(self.map, TableFeatures):
            return False
        states, d = self.map.table.shape
        return d >= states and bool(np.linalg.matrix_rank(self.map.table) == states)

    def rows(self, batch: Any) -> Matrix:
        return encoding.vectors(self.space, batch) if self.adaptive else compute(self.map, batch)

    def measure(self, or_else: int) -> None:
        """Learn the length of a function's features without an env, from a random observation if it takes one."""
        space = copy.deepcopy(self.space)
        space.seed(0)
        with contextlib.suppress(Exception):  # Whatever the user's function raises.
            self.rows(self.single(space.sample()))
        self.map.n_features = self.map.n_features or or_else

    def places(self, batch: Any) -> np.ndarray:
        """Coordinates in which nearby observations are near."""
        if encoding.count_states(self.space) < _EXACT_INTEGERS:
            return encoding.state_numbers(self.space, batch)[:, None].astype(np.float64)
        return encoding.vectors(self.space, batch) if encoding.encodable(self.space) else dense(self.rows(batch))

    def single(self, observation: Any) -> Any:
        return observations.stack(self.space, [observation])

    def mean_features(self, batch: Any, basis: SmoothBasis | None = None) -> np.ndarray:
        rows = self.rows(batch)
        return np.asarray((rows if basis is None else basis(rows)).mean(axis=0)).ravel()
