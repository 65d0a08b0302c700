"""Feature maps. Each turns a batch of observations into one row of features each."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym.features import encoding, observations


class FeatureMap(ABC):
    """The base class of features. Subclass it to compute your own a batch at a time.

    Attributes:
        n_features: The length of a row. A subclass must set it.
        precision: The relative size below which differences between features are rounding error.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> class Angle(sn.FeatureMap):
        ...     n_features = 2
        ...
        ...     def __call__(self, batch):
        ...         return np.column_stack([np.ones(len(batch)), batch[:, 2]])
        >>> Angle()(np.zeros((5, 4))).shape
        (5, 2)
    """

    n_features: int
    precision = 1e-8

    @abstractmethod
    def __call__(self, batch: Any) -> Any:
        """Compute the features of a batch of observations.

        Args:
            batch: An array with a row for each of n observations, or a dict or tuple of such arrays.

        Returns:
            An array or a SciPy CSR array of shape `(n, n_features)`.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_features} features)"

    def _identity_parts(self) -> list[Any]:
        """What tells this map from others of its class, in a saved run."""
        return [self.n_features]


def check_space(space: Any) -> spaces.Space:
    if not isinstance(space, spaces.Space):
        raise TypeError(f"space must be a Gymnasium space, such as env.observation_space, got {checks.show(space)}.")
    if not encoding.encodable(space):
        raise TypeError(
            f"There are no built-in features for {checks.show(space)}. "
            "Pass features=, a function from one observation to a vector."
        )
    return space


def _dense_count(count: int, name: str = "the number of dense features") -> int:
    return checks.integer(name, count, 1, checks.MAX_DENSE_FEATURES)


def _indicator_rows(columns: np.ndarray, d: int, value: float) -> Any:
    n, width = columns.shape
    rows = np.arange(0, n * width + 1, width, dtype=np.int32)
    return sparse.csr_array((np.full(n * width, value), columns.astype(np.int32).ravel(), rows), shape=(n, d))


class OneHot(FeatureMap):
    """Sparse features with one indicator for each state. With them, TD can represent the true values.

    Args:
        space: A finite observation space, or a number of states that are counted from zero.

    Raises:
        ValueError: If the space is not finite, or has more than 2**22 members.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> sn.OneHot(3)(np.array([2])).toarray()
        array([[0., 0., 1.]])
    """

    def __init__(self, space: spaces.Space | int) -> None:
        if isinstance(space, int | np.integer):
            space = spaces.Discrete(checks.integer("the number of states", space, 1, checks.MAX_FEATURES))
        self.space = check_space(space)
        count = encoding.count_states(self.space)
        if count > checks.MAX_FEATURES:
            raise ValueError(
                f"One-hot features need a finite space of at most {checks.MAX_FEATURES:,} states, got "
                f"{checks.show(space)}. Leave features out, or use TileCoding or RandomFourier."
            )
        self.n_features = int(count)

    def __call__(self, batch: Any) -> Any:
        return _indicator_rows(encoding.state_numbers(self.space, batch)[:, None], self.n_features, 1.0)


class TableFeatures(FeatureMap):
    """Row s of `table` holds the features of the s-th member of a finite space."""

    def __init__(self, space: spaces.Space, table: Any) -> None:
        self.space = check_space(space)
        self.table = checks.finite("features", table).copy()
        count = encoding.count_states(space)
        if self.table.ndim != 2 or len(self.table) != count:
            raise ValueError(
                f"A features table needs a finite space and one row for each state, but its shape is "
                f"{self.table.shape} and {checks.show(space)} has {count} states. Fix its shape, or pass a function."
            )
        self.n_features = _dense_count(self.table.shape[1])

    def __call__(self, batch: Any) -> np.ndarray:
        return self.table[encoding.state_numbers(self.space, batch)]

    def _identity_parts(self) -> list[Any]:
        return [self.table]


class TileCoding(FeatureMap):
    """Sparse features from several grids over a Box, each offset from the others.

    Args:
        space: The observation space.
        n_tilings: The number of grids.
        n_tiles: The cells of a grid along each side.
        low: The lower corner, in place of the space's.
        high: The upper corner, likewise.

    Raises:
        ValueError: If a bound is infinite, or there would be more than 2**22 features.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> space = gym.spaces.Box(-1, 1, (2,))
        >>> sn.TileCoding(space, n_tilings=4, n_tiles=4).n_features
        100
    """

    def __init__(
        self, space: spaces.Box, *, n_tilings: int = 8, n_tiles: int = 8, low: Any = None, high: Any = None
    ) -> None:
        if not isinstance(space, spaces.Box):
            raise TypeError(f"TileCoding needs a Box space, got {checks.show(space)}. Use OneHot or RandomFourier.")
        self.space = space
        tilings = checks.integer("n_tilings", n_tilings, 1, 256)
        self._tiles = checks.integer("n_tiles", n_tiles)
        self._low, self._high = (
            np.broadcast_to(checks.floats(name, own if given is None else given), space.shape).ravel()
            for name, own, given in (("low", space.low, low), ("high", space.high, high))
        )
        if not ((self._low < self._high) & (self._low > -1e30) & (self._high < 1e30)).all():
            raise ValueError(
                f"TileCoding needs finite bounds with low < high, got {checks.show(self._low)} and "
                f"{checks.show(self._high)}. Pass low= and high=."
            )
        dims = len(self._low)
        cells = (self._tiles + 1) ** min(dims, 64)
        self.n_features = checks.integer("n_tilings * (n_tiles + 1)**dims", tilings * cells, 1, checks.MAX_FEATURES)
        # Odd multiples keep the grids from lining up along the diagonal.
        self._offsets = np.outer(np.arange(tilings), 2 * np.arange(dims) + 1) % tilings / tilings
        self._strides = (self._tiles + 1) ** np.arange(dims)
        self._firsts = cells * np.arange(tilings)

    def __call__(self, batch: Any) -> Any:
        x = checks.finite("observations", batch).reshape(-1, 1, len(self._low))
        position = np.clip((x - self._low) / (self._high - self._low), 0, 1) * self._tiles
        cells = (position + self._offsets).astype(np.int64) @ self._strides + self._firsts
        return _indicator_rows(cells, self.n_features, len(self._firsts) ** -0.5)

    def _identity_parts(self) -> list[Any]:
        return [self._tiles, len(self._firsts), self._low, self._high]


def fourier(z: np.ndarray, frequencies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    # Single precision is several times quicker, and any fixed function is a valid feature.
    angles = z @ frequencies
    angles += phases
    waves = angles.astype(np.float32)
    np.cos(waves, out=waves)
    waves *= math.sqrt(2 / len(phases))
    return waves


class RandomFourier(FeatureMap):
    """Dense features: a constant, and random cosines of the observation.

    Args:
        space: The observation space.
        n_features: Their number, with the constant.
        lengthscale: The distance over which they change, in units of the space's half-range where it has one.
        seed: Chooses the cosines.

    Raises:
        ValueError: If `n_features` is not from 2 to 4,096.

    Examples:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> space = gym.spaces.Box(-1, 1, (2,))
        >>> sn.RandomFourier(space, 16)(np.zeros((5, 2))).shape
        (5, 16)
    """

    precision = 1e-5

    def __init__(self, space: spaces.Space, n_features: int = 64, *, lengthscale: float = 0.5, seed: int = 0) -> None:
        self.space = check_space(space)
        self.n_features = checks.integer("n_features", n_features, 2, checks.MAX_DENSE_FEATURES)
        self._centre, self._half = encoding.box(space)
        rng = np.random.default_rng(checks.integer("seed", seed, 0))
        dims = len(self._centre)
        spread = 1 / (checks.real("lengthscale", lengthscale, 0) * math.sqrt(dims))
        self._frequencies = rng.normal(0, spread, (dims, self.n_features - 1))
        self._phases = rng.uniform(0, 2 * np.pi, self.n_features - 1)

    def __call__(self, batch: Any) -> np.ndarray:
        z = (encoding.vectors(self.space, batch) - self._centre) / self._half
        return np.hstack([np.ones((len(z), 1)), fourier(z, self._frequencies, self._phases)])

    def _identity_parts(self) -> list[Any]:
        return [self._frequencies]


class Polynomial(FeatureMap):
    """Dense features: all monomials of the observation, in the order 1, x0, x1, x0**2, x0*x1, and so on.

    Args:
        space: The observation space.
        degree: The highest degree.

    Raises:
        ValueError: If there would be more than 4,096 monomials.

    Examples:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> space = gym.spaces.Box(-1, 1, (2,))
        >>> sn.Polynomial(space)(np.array([[2.0, 3.0]]))
        array([[1., 2., 3., 4., 6., 9.]])
    """

    def __init__(self, space: spaces.Space, degree: int = 2) -> None:
        self.space = check_space(space)
        degree = checks.integer("degree", degree, 0, 32)
        dims = len(encoding.box(space)[0])
        self.n_features = _dense_count(math.comb(dims + degree, degree), f"the number of monomials of degree {degree}")
        self._terms = [t for k in range(degree + 1) for t in itertools.combinations_with_replacement(range(dims), k)]

    def __call__(self, batch: Any) -> np.ndarray:
        x = encoding.vectors(self.space, batch)
        return np.stack([x[:, term].prod(axis=1) for term in self._terms], axis=1)


class FunctionFeatures(FeatureMap):
    """A user's function of one observation. Its length is known after the first call."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        checks.takes_one_argument("features", function, "one observation")
        self._function = function
        self.n_features = 0

    def __call__(self, batch: Any) -> np.ndarray:
        rows = []
        for observation in observations.unstack(batch):
            value = self._function(observation)
            row = np.array(checks.floats("what features returns", value), ndmin=1)
            if not self.n_features and row.ndim == 1:
                self.n_features = _dense_count(len(row))
                if getattr(value, "dtype", None) == np.float32:
                    self.precision = 1e-6
            if row.shape != (self.n_features,):
                raise ValueError(
                    f"features must return a flat vector of one length ({self.n_features or 'any'}), got shape "
                    f"{row.shape} for the observation {checks.show(observation)}."
                )
            rows.append(row)
        return np.array(rows)


def compute(feature_map: FeatureMap, batch: Any) -> Any:
    """Call a feature map, and check what it returns: the kernels check nothing."""
    given = feature_map(batch)
    is_sparse = sparse.issparse(given)
    rows: Any = sparse.csr_array(given, dtype=np.float64) if is_sparse else checks.floats("features", given)
    checks.shaped("features", rows, (observations.count(batch), feature_map.n_features), "one row an observation")
    if is_sparse:
        rows.check_format()
    else:
        _dense_count(rows.shape[1])
    if not np.isfinite(rows.data if is_sparse else rows).all():
        odd = int(np.isfinite(rows @ np.ones(rows.shape[1])).argmin())
        raise ValueError(
            f"features must be finite, got {checks.show(rows[[odd]].data if is_sparse else rows[odd])} for the "
            f"observation {checks.show(observations.take(batch, odd))}. Fix the feature function."
        )
    return rows
