"""What some episodes have yielded, and how far one of a kind not yet seen could lie from that.

docs/method.md gives the rule. The records here add up, so that merged runs allow for just what one run would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_ROUNDING = 1e-12
_FEWEST_TO_CORRELATE = 20
_PROPORTIONAL = 0.8  # From that many episodes, such a correlation is no accident.
_MOST_STRETCH = 2.0  # A limit that is set far above any episode says nothing of what is possible.


def unseen_shifts(
    count: int, mean: float, low: float, high: float, failure: float | None = None
) -> tuple[float, float]:
    """How far one more outcome could move the mean, down and up.

    A failure is as bad as the worst outcome so far, and by default forfeits the size of the mean.
    """
    failure = mean - abs(mean) if failure is None else failure
    return (mean - min(failure, low)) / (count + 1), max(high - mean, 0.0) / (count + 1)


def shifts_of_difference(first: tuple[float, float], second: tuple[float, float] = (0.0, 0.0)) -> tuple[float, float]:
    """The two shifts of a difference. It goes down if the first does worse than it has shown, or the second better."""
    return math.hypot(first[0], second[1]), math.hypot(first[1], second[0])


@dataclass(frozen=True)
class Growth:
    """How a score goes with the length of its episode, which tells what lasting to the time limit would yield.

    Attributes:
        score, length: Their means over `count` episodes.
        score_squares, length_squares, products: Sums over their deviations from those means.
        gamma: The discount of the outcome that is to be stretched.
    """

    count: int
    score: float
    length: float
    score_squares: float
    length_squares: float
    products: float
    time_limit: int
    gamma: float

    @classmethod
    def of(cls, scores: np.ndarray, lengths: np.ndarray, time_limit: int, gamma: float) -> "Growth":
        both = np.stack([scores, lengths])
        deviations = both - both.mean(axis=1, keepdims=True)
        deviations[np.ptp(both, axis=1) == 0] = 0  # The rounding of a constant's mean is no variation.
        (score_squares, products), (_, length_squares) = (deviations @ deviations.T).tolist()
        score, length = both.mean(axis=1).tolist()
        return cls(len(scores), score, length, score_squares, length_squares, products, time_limit, gamma)

    def __add__(self, other: "Growth") -> "Growth":
        count = self.count + other.count
        score_gap = other.score - self.score
        length_gap = other.length - self.length
        weight = self.count * other.count / count
        return replace(
            self,
            count=count,
            score=self.score + score_gap * other.count / count,
            length=self.length + length_gap * other.count / count,
            score_squares=self.score_squares + other.score_squares + weight * score_gap**2,
            length_squares=self.length_squares + other.length_squares + weight * length_gap**2,
            products=self.products + other.products + weight * score_gap * length_gap,
        )

    def stretch(self, zero: float) -> float:
        """The share that lasting to the limit would add, if the score builds up from `zero` with the length."""
        spread = math.sqrt(self.score_squares * self.length_squares)
        if self.count < _FEWEST_TO_CORRELATE or not spread:
            return 0.0
        if self.products / spread * np.sign(self.score - zero) < _PROPORTIONAL:
            return 0.0
        if self.gamma == 1:
            ratio = self.time_limit / self.length
        else:
            ratio = (1 - self.gamma**self.time_limit) / (1 - self.gamma**self.length)
        return float(np.clip(ratio - 1, 0, _MOST_STRETCH))


@dataclass(frozen=True)
class Outcomes:
    """One policy's outcomes of one contrast, with what the user has said of a failure.

    Attributes:
        failure: What a failed episode would yield, if the user has said so.
        may_fail_upward: Whether a failure may raise the outcome, as it does a cost.
        is_allowed_for: False if the user has turned the allowance off.
        may_differ: Whether the episodes are more than replays of one.
        growth: None where there is no time limit to last until.
    """

    count: int
    mean: float
    low: float
    high: float
    failure: float | None
    may_fail_upward: bool
    is_allowed_for: bool
    may_differ: bool
    growth: Growth | None

    def __add__(self, other: "Outcomes") -> "Outcomes":
        count = self.count + other.count
        return replace(
            self,
            count=count,
            mean=self.mean + (other.mean - self.mean) * other.count / count,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            may_differ=self.may_differ or other.may_differ,
            growth=self.growth + other.growth if self.growth and other.growth else None,
        )

    @property
    def rule(self) -> tuple[float | None, bool, bool]:
        """The options that the allowance rests on. Only outcomes with the same can be added."""
        return self.failure, self.may_fail_upward, self.is_allowed_for

    def shifts(self, count: int, is_solved: bool) -> tuple[float, float]:
        """How far an unseen outcome could move a mean of `count` independent ones, down and up.

        It is a failure or, for an agent that usually falls, an episode that lasts.
        """
        if not self.is_allowed_for:
            return 0.0, 0.0
        mean = self.mean
        zero = self.failure or 0.0
        stretch = 0.0 if self.growth is None else self.growth.stretch(zero)
        possible = [self.low, self.high, mean + stretch * (mean - zero)]
        # An agent that pays the same cost each time may never have reached its goal, and then can only do better.
        if self.may_fail_upward or (is_solved and mean < 0 and self.failure is None):
            possible.append(mean + abs(mean))
        return unseen_shifts(count, mean, min(possible), max(possible), self.failure)


def are_solved(policies: Sequence[Outcomes]) -> bool:
    """Whether episodes that are more than replays all gave the same, for each of these policies."""
    are_constant = all(is_one_number(each.low, each.high) for each in policies)
    return are_constant and any(each.may_differ for each in policies)


def is_one_number(low: float, high: float) -> bool:
    """Whether outcomes between these bounds differ only by rounding."""
    return bool(high - low <= _ROUNDING * max(abs(low), abs(high)))
