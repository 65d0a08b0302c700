"""Running moments of a series' terms, which the diagnostics use."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.jit import kernel
from sntd_gym._support.state import stored
from sntd_gym.intervals.evidence import Sample
from sntd_gym.intervals.outcomes import is_one_number, unseen_shifts


@kernel
def _power_sums(x: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> np.ndarray:
    sums = np.empty((3, len(x)))
    for j in range(len(x)):
        first = second = third = 0.0
        for i in range(x.shape[1]):
            centred = (x[j, i] - origin[j]) / unit[j]
            first += centred
            second += centred * centred
            third += centred * centred * centred
        sums[0, j] = first
        sums[1, j] = second
        sums[2, j] = third
    return sums


@stored("moments", "origin unit sums low high count")
@dataclass
class Moments:
    """Power sums of each column, about the first batch's mean and in units of its size."""

    origin: np.ndarray
    unit: np.ndarray
    sums: np.ndarray
    low: np.ndarray
    high: np.ndarray
    count: int = 0

    @classmethod
    def empty(cls, columns: int) -> "Moments":
        bound = np.full(columns, np.inf)
        return cls(np.zeros(columns), np.ones(columns), np.zeros((3, columns)), bound, -bound)

    def add(self, x: np.ndarray) -> None:
        if not len(x):
            return
        x = np.ascontiguousarray(x.T, np.float64)
        if not self.count:
            size = np.maximum(x.max(axis=1), -x.min(axis=1))
            self.origin = x.mean(axis=1)
            self.unit = np.where(size != 0, size, 1.0)
        self.sums = self.sums + _power_sums(x, self.origin, self.unit)
        if not self.count:  # Against rounding, so that the mean of one batch is NumPy's.
            self.sums[0] = 0
        self.low = np.minimum(self.low, x.min(axis=1))
        self.high = np.maximum(self.high, x.max(axis=1))
        self.count += x.shape[1]

    def padded(self, before: int, after: int) -> "Moments":
        """These moments, with so many columns of zeros before and after them."""

        def pad(array: np.ndarray, value: float = 0) -> np.ndarray:
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, after)], constant_values=value)

        return Moments(pad(self.origin), pad(self.unit, 1), pad(self.sums), pad(self.low), pad(self.high), self.count)

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self.unit * self.sums[0] / max(self.count, 1)

    @property
    def variance(self) -> np.ndarray:
        first, second, _ = self.sums / max(self.count, 1)
        return np.maximum(second - first**2, 0) * self.unit**2

    @property
    def standard_error(self) -> np.ndarray:
        """The standard error of the mean, for independent terms."""
        return np.sqrt(self.variance / max(self.count - 1, 1))

    def skew(self, column: int) -> float:
        """The skewness of the mean."""
        first, second, third = self.sums[:, column] / max(self.count, 1)
        cubed = (second - first**2) ** 3
        return float((third - 3 * first * second + 2 * first**3) / (cubed * self.count) ** 0.5) if cubed > 0 else 0.0

    def squared_skew(self, column: int) -> float:
        """About 1/k where k rare terms make the variance."""
        return self.skew(column) ** 2

    def unseen_shifts(self) -> tuple[float, float]:
        """How far an unseen outcome could move the first column's mean, down and up."""
        return unseen_shifts(self.count, float(self.mean[0]), float(self.low[0]), float(self.high[0]))

    def sample(self) -> Sample:
        """The first column, without an allowance for what it has not shown."""
        variance = 0.0 if self.constant(0) else float(self.standard_error[0] ** 2)
        return Sample(self.count, variance, self.count - 1.0, self.skew(0))

    def constant(self, column: int) -> bool:
        return self.count >= 2 and is_one_number(self.low[column], self.high[column])
