"""Whether a recursion has forgotten the parameters that it started from. This check is our extension.

TD is linear. So a second recursion on the same steps, without rewards, shows what becomes of an error in the start.
"""

from dataclasses import dataclass, replace

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.intervals.interval import DRIFTING, Problem
from sntd_gym.td.design import Design
from sntd_gym.td.normalizer import Bridges
from sntd_gym.td.recursion import Matrix, Recursion

_FORGOTTEN = 1e-6  # Of the error. What is left can show in no interval, so the second recursion stops.
# An error that died out early has widened the interval by more than it has moved the estimate. Its series then lies
# inside its own interval at this risk, and that of an error which lingers does not.
_RISK = 0.2


@stored("start-error", "twin series error initial is_forgotten")
@dataclass
class StartError:
    """Follows an error of about 1 in each starting parameter, on a single env.

    Attributes:
        twin: The recursion without rewards.
        series: A normalizer of each of its contrast rows.
        error: The twin's starting parameters.
        initial: The starting parameters of the recursion that is checked.
    """

    twin: Recursion
    series: Bridges
    error: np.ndarray
    initial: np.ndarray
    is_forgotten: bool = False

    @classmethod
    def start(cls, design: Design, stepsize: float, recursion: Recursion) -> "StartError":
        rows = recursion.contrast
        error = 1 + np.sign(rows.sum(axis=0)) / 2  # An equal error in all would cancel in a difference of states.
        twin = Recursion.start(replace(design, initial=error), stepsize, rows)
        return cls(twin, Bridges.empty(len(rows), 1), error, recursion.theta[0, 0].copy())

    def advance(
        self, features: Matrix, next_features: Matrix, discounts: np.ndarray, starts: np.ndarray, skipped: int
    ) -> None:
        """Take the steps that the recursion took. The first `skipped` of them are left out of its interval."""
        if not self.is_forgotten:
            rewards = np.zeros(len(discounts))
            self._record(self.twin.advance(features, rewards, next_features, discounts, starts=starts)[skipped:])

    def advance_linear(self, matrices: np.ndarray, skipped: int) -> None:
        if not self.is_forgotten:
            self._record(self.twin.advance_linear(matrices, np.zeros(matrices.shape[:2]))[skipped:])

    def _record(self, kept: np.ndarray) -> None:
        twin = self.twin
        self.series.add(kept.reshape(-1, 1), np.tile(np.arange(len(twin.contrast)), len(kept)))
        # All levels must be near zero, as one may only be passing through it.
        left = np.abs(twin.theta[0, twin.stepsizes > 0] @ twin.contrast.T)
        self.is_forgotten = bool((left <= _FORGOTTEN * np.abs(twin.contrast).max(axis=1)).all())

    def _of_idle_features(self) -> np.ndarray:
        """Each row's error in features that no step had. Those of terminal states are right to stay as they began."""
        return self.twin.contrast @ np.where(self.twin.theta[0, 0] == self.error, self.error, 0)

    def problem(self, recursion: Recursion, rows: slice, half_width: float) -> Problem | None:
        """The error in the start was at least as large as the distance that the parameters have moved since."""
        if self.is_forgotten or self.series.counts.min() < 2:
            return None
        distance = np.abs(recursion.theta[0, 0] - self.initial).max()
        idle = self._of_idle_features()
        for row in range(rows.start, rows.stop):
            series = self.series.only(row)
            lingering = abs(series.mean[0] - idle[row]) - series.evidence().half_width(_RISK)
            if lingering * distance > half_width / 2:
                return Problem(
                    DRIFTING,
                    "TD has not yet forgotten the parameters that it started from, so the estimate leans toward them. "
                    "Take more steps with a longer burn_in, use a larger stepsize, or start nearer with initial=.",
                )
        return None
