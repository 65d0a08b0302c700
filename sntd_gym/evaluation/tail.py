"""The part of a discounted return that lies past a time limit.

The true tail is the estimated value at the cut plus the discounted TD errors that would have followed. The mean
TD error over the later half of the episodes stands in for those, so poor features do not bias the result if the
episodes have settled by then. Two checks test that they have: the difference from an estimate made of the last
quarter's rewards alone, and the trend in the TD errors from the third quarter to the last.
"""

from dataclasses import dataclass

import numpy as np

from sntd_gym.evaluation.batch import Batch

_FEWEST_TERMINATIONS = 10


@dataclass
class Tail:
    """`weights` scale the TD errors in three `windows` of ages: the later half, the last quarter and the third."""

    constant: float
    low: float
    high: float
    windows: np.ndarray
    weights: np.ndarray
    resolved: bool = True

    @classmethod
    def fit(
        cls, pilot: Batch, age: np.ndarray, whole: np.ndarray, gamma: float, restart_every: int, use_values: bool
    ) -> "Tail":
        """`whole` marks the steps of the pilot's finished episodes."""
        cut = whole & pilot.ends & (pilot.discounts > 0)
        limit = restart_every or (int(np.median(age[cut])) + 1 if cut.any() else 0)
        half, last_quarter, end = limit // 2, 3 * limit // 4, restart_every or 2**62
        windows = np.array([[half, end], [last_quarter, end], [half, last_quarter]])
        windows[2] = windows[2 if half < last_quarter else 1]
        last, leak = age >= last_quarter, 1 - pilot.discounts
        last |= not leak[last].any()
        constant = float(pilot.rewards[last].sum() / leak[last].sum()) if leak.any() else 0.0
        low = high = constant
        if use_values:  # No value lies outside these, however the features extrapolate.
            reach = 1 / (1 - gamma) if gamma < 1 else 10.0 * (age.max() + 1)
            low, high = reach * min(0, pilot.rewards.min()), reach * max(0, pilot.rewards.max())
        if restart_every:
            return cls(constant, low, high, windows, gamma**limit / ((1 - gamma) * np.ptp(windows, axis=1)))
        carried = (gamma ** (age[cut] + 1.0)).sum()
        leaks = _inside(age, windows) @ (leak * whole)
        weights = np.divide(carried, leaks, out=np.zeros(3), where=leaks > 0)
        # Where discounting is too weak to end the tail, its length rests on the few terminations seen.
        terminations = int((whole & (age >= half) & (pilot.discounts == 0)).sum())
        rests_on_them = pilot.terminated.any() and leaks[0] - terminations < 1 and carried > 0.01 * pilot.ends.sum()
        return cls(constant, low, high, windows, weights, not rests_on_them or terminations >= _FEWEST_TERMINATIONS)

    def terms(
        self, batch: Batch, age: np.ndarray, carry: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's share of the tail, and of its two checks."""
        now, after = np.clip(np.nan_to_num(values, nan=self.constant), self.low, self.high).T
        half, fourth, third = self.weights[:, None] * _inside(age, self.windows)
        errors = batch.rewards + batch.discounts * after - now
        tail = carry * after + half * errors
        surplus = batch.rewards - (1 - batch.discounts) * self.constant
        return tail, np.column_stack([tail - carry * self.constant - fourth * surplus, (fourth - third) * errors])


def _inside(age: np.ndarray, windows: np.ndarray) -> np.ndarray:
    return (age >= windows[:, :1]) & (age < windows[:, 1:])
