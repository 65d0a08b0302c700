"""The features of one run: the user's, or the default ones for the observation space."""

import contextlib
import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.features import encoding, observations
from sntd_gym.features.maps import FeatureMap, FunctionFeatures, OneHot, TableFeatures, check_space, compute, fourier
from sntd_gym.td.recursion import Matrix, dense

MOST_STATES = 2**20
_MOST_LINEAR = 32
_COSINES = 48
_CLIP = 10.0

_MOST_INFERRED_STATES = 2**16  # Single integers are taken for states, of which the number is not known.

_EXACT_INTEGERS = 2**53  # In a float64.


@stored("smooth-basis", "centre scale linear frequencies phases", critic="critic_units")
@dataclass
class SmoothBasis:
    """A constant, linear terms and random cosines of standardized coordinates.

    Attributes:
        critic_units: The centre and the scale of an agent's own values, if those are one more feature.
    """

    centre: np.ndarray
    scale: np.ndarray
    linear: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray
    critic_units: list[float] | None = None

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray) -> "SmoothBasis":
        rng = np.random.default_rng(0)
        dims = len(centre)
        linear = np.eye(dims) if dims <= _MOST_LINEAR else rng.normal(0, _MOST_LINEAR**-0.5, (dims, _MOST_LINEAR))
        frequencies = rng.standard_normal((dims, _COSINES)) * np.geomspace(0.5, 2, _COSINES)
        root = math.sqrt(dims)
        return cls(centre, scale, linear / root, frequencies / root, rng.uniform(0, 2 * np.pi, _COSINES))

    @classmethod
    def fitted(cls, x: np.ndarray, critic_values: np.ndarray | None = None) -> "SmoothBasis":
        """Standardize by the data, so that the units and the origin of observations do not matter."""
        scale = x.std(axis=0)
        basis = cls.around(x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, scale, 1.0))
        if critic_values is not None and np.ptp(critic_values):
            basis.critic_units = [float(critic_values.mean()), float(critic_values.std())]
        return basis

    @property
    def has_critic(self) -> bool:
        return self.critic_units is not None

    def __call__(self, x: np.ndarray, critic_values: Any = None) -> np.ndarray:
        z = np.clip((x - self.centre) / self.scale, -_CLIP, _CLIP)
        first_cosine = 1 + self.linear.shape[1]
        out = np.empty((len(x), first_cosine + _COSINES + self.has_critic))
        out[:, 0] = 1
        out[:, 1:first_cosine] = z @ self.linear
        out[:, first_cosine : first_cosine + _COSINES] = fourier(z, self.frequencies, self.phases)
        if self.critic_units is not None:
            centre, scale = self.critic_units
            out[:, -1] = np.clip((critic_values - centre) / scale, -_CLIP, _CLIP)
        return out


class SmoothFeatures(FeatureMap):
    """`SmoothBasis`, scaled by the space's bounds. A pilot rescales it to the states that the policy visits."""

    precision = 3e-3

    def __init__(self, space: spaces.Space) -> None:
        self.space = check_space(space)
        self._basis = SmoothBasis.around(*encoding.box(space))
        self.n_features = 1 + self._basis.linear.shape[1] + _COSINES

    def __call__(self, batch: Any) -> np.ndarray:
        return self._basis(encoding.vectors(self.space, batch))


def as_feature_map(features: Any, space: spaces.Space) -> FeatureMap:
    if features is None:
        return OneHot(space) if encoding.count_states(space) <= MOST_STATES else SmoothFeatures(space)
    if isinstance(features, FeatureMap):
        own = getattr(features, "space", None)
        if isinstance(own, spaces.Space) and observations.shapes(own) != observations.shapes(space):
            raise ValueError(
                f"features were made for {checks.show(own)}, but the env's observations are {checks.show(space)}. "
                "Make them from env.observation_space."
            )
        return features
    if isinstance(features, str):
        raise TypeError(f"features={features!r} names no features here. For a critic, pass CriticFeatures(model).")
    if isinstance(features, type) and issubclass(features, FeatureMap):
        raise TypeError(
            f"features is the class {features.__name__}. Pass an instance, made from the observation space."
        )
    return FunctionFeatures(features) if callable(features) else TableFeatures(space, features)


def space_of(batch: Any, count: int, features: Any = None) -> spaces.Space:
    """The space of one of the `count` observations in a batch. The user's features may know it better."""
    if isinstance(features, FeatureMap) and isinstance(space := getattr(features, "space", None), spaces.Space):
        return space
    if isinstance(batch, Mapping | tuple) or callable(features) or not _are_states(batch, count):
        return _boxes(batch, count)
    return spaces.Discrete(_MOST_INFERRED_STATES if features is None else len(features))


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

    def failures(self, batch: Any) -> dict[int, Exception]:
        """The error of each observation that has no row, by its index. Halving the batch finds a few quickly."""
        try:
            self.rows(batch)
            return {}
        except Exception as error:  # Whatever the user's features raise.
            if observations.count(batch) == 1:
                return {0: error}
        half = observations.count(batch) // 2
        later = self.failures(observations.take(batch, slice(half, None)))
        return self.failures(observations.take(batch, slice(half))) | {half + k: error for k, error in later.items()}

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
