"""What it takes to compute an interval at any level, or to pool it with another: one class for each kind of series.

Each has `margins(estimate, risk)`: how far the bounds lie below and above the estimate, if they miss with that chance.
`pooled` gives the evidence of several independent runs together.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, special

from sntd_gym._support import checks
from sntd_gym.intervals.outcomes import Outcomes, are_solved, shifts_of_difference
from sntd_gym.intervals.warm_up import WarmUp
from sntd_gym.td import critical

_ADDED = {"added": True}  # Such a field is stored only where it is not its default, as older files lack it.

# The shares of its wealth that each bettor stakes. Halving them costs a tenth of the width at worst.
_BETS = 0.95 * 0.5 ** np.arange(20)
_BETTORS = 1 / ((np.arange(20) + 1) * (np.arange(20) + 2))  # Their starting wealth, which sums to less than 1.
# For differences of pairs, whose edge is seldom large. The wealth is spread as a Beta(2, 2) prior on a win's chance.
_EVEN_BETS = np.r_[(np.arange(32) + 0.5) / 32, 0.5 ** np.arange(7, 20)]
_EVEN_BETTORS = (1 - _EVEN_BETS**2) * np.minimum(_EVEN_BETS, 1 / 64)
_EVEN_BETTORS /= _EVEN_BETTORS.sum()
_PRIOR_OUTCOMES = 6  # With it, a normal mixture's band is at its narrowest near 50 outcomes.
_TINY = 1e-15  # Of the mean.


# The fields that files and the pickles of release 0.2 have under other names.
STORED_NAMES = {"n_series": "lanes", "shift_down": "fall", "shift_up": "rise", "extra_down": "drop", "extra_up": "lift"}
FIELD_NAMES = {stored: name for name, stored in STORED_NAMES.items()}


def _unpickle(evidence: Any, state: dict[str, Any]) -> None:
    vars(evidence).update({FIELD_NAMES.get(name, name): value for name, value in state.items()})


class NullTest(NamedTuple):
    """A test of one value of the target.

    Attributes:
        statistic: The squared self-normalized statistic (the paper's equation 23).
        p_value: Two-sided. It is below 1 - level exactly where the interval of that level excludes the value.

    Examples:
        >>> import sntd_gym as sn
        >>> found = sn.evaluate_episodes([True] * 17 + [False] * 3)["success_rate"]
        >>> round(found.test(0.5).p_value, 4)
        0.0026
    """

    statistic: float
    p_value: float


@dataclass(frozen=True)
class Normalized:
    """The paper's, for a dependent series.

    Attributes:
        matrix: The mean self-normalizer of `n_series` series with `count` terms in all.
        skew: The squared skewness of the estimate, or zero where no allowance is made for it.
        extra_down, extra_up: How far one more episode, of a kind not yet seen, could move the estimate down and up.
        warm_up: It is there for a long-run mean.
    """

    count: int
    n_series: int
    matrix: tuple[tuple[float, ...], ...]
    skew: float = 0.0
    band_from: float | None = None
    extra_down: float = field(default=0.0, metadata=_ADDED)
    extra_up: float = field(default=0.0, metadata=_ADDED)
    warm_up: WarmUp | None = field(default=None, metadata=_ADDED)

    __setstate__ = _unpickle

    @classmethod
    def pooled(cls, parts: Sequence["Normalized"]) -> "Normalized":
        counts, n_series = np.array([[part.count, part.n_series] for part in parts]).T
        matrices = np.array([part.matrix for part in parts])
        # Third moments add. Taking them all with one sign errs toward a wider interval.
        spreads = counts * matrices[:, 0, 0]
        skew = (np.sqrt([part.skew for part in parts]) @ (spreads / (spreads.sum() or 1)) ** 1.5) ** 2
        count = int(counts.sum())
        warm_ups = [part.warm_up for part in parts if part.warm_up is not None]
        return cls(
            count=count,
            n_series=int(min(n_series.sum(), checks.MAX_ENVS)),
            matrix=tuple(map(tuple, np.average(matrices, axis=0, weights=n_series).tolist())),
            skew=float(skew),
            extra_down=max(part.extra_down * part.count for part in parts) / count,
            extra_up=max(part.extra_up * part.count for part in parts) / count,
            warm_up=WarmUp.pooled(warm_ups) if warm_ups else None,
        )

    def threshold(self, risk: float) -> float:
        """The value that the statistic exceeds with probability `risk`."""
        q = len(self.matrix)
        risk = critical.tail_per_look(risk, q, self.n_series, self.band_from)
        z2 = special.ndtri(risk / 2) ** 2
        # The skewness term of the Edgeworth expansion of a two-sided studentized interval.
        widening = 1 + self.skew * max(0.0, z2 * z2 + 2 * z2 - 3) / 18
        return float(critical.quantile(risk, q, self.n_series) * widening**2)

    def half_width(self, risk: float) -> float:
        """The half-width along the widest coordinate, for this chance of a miss (the paper's equation 26)."""
        return math.sqrt(self.threshold(risk) * max(np.diag(self.matrix).max(), 0) / self.count)

    def margins(self, estimate: float, risk: float) -> tuple[float, float]:
        half_width = self.half_width(risk)
        unseen = unseen_outcomes(critical.tail_per_look(risk, 1, self.n_series, self.band_from))
        return math.hypot(half_width, unseen * self.extra_down), math.hypot(half_width, unseen * self.extra_up)

    @property
    def allowance(self) -> float:
        return self.extra_down + self.extra_up

    def without_allowance(self) -> "Normalized":
        return replace(self, extra_down=0.0, extra_up=0.0)

    def test(self, estimate: Any, null: Any) -> NullTest:
        if self.allowance:
            return inverted_test(self, estimate, null, self.matrix[0][0] / self.count)
        matrix = np.array(self.matrix)
        scale = np.sqrt(np.diag(matrix))
        factor = linalg.cholesky(matrix / np.outer(scale, scale), lower=True)
        whitened = linalg.solve_triangular(factor, (estimate - null) / scale, lower=True)
        statistic = float(self.count * whitened @ whitened)
        if self.skew == 0 and self.band_from is None:
            return NullTest(statistic, critical.tail_probability(statistic, len(matrix), self.n_series))
        return NullTest(statistic, critical.bisect(lambda risk: self.threshold(risk) < statistic, 1e-30, 1.0))

    def widened(self, covariance: np.ndarray) -> "Normalized":
        """Add to the estimate's covariance, which is about 6 * matrix / count."""
        matrix = np.array(self.matrix) + covariance * self.count / 6
        return replace(self, matrix=tuple(map(tuple, matrix.tolist())))

    def thinned(self, repeats: float) -> "Normalized":
        """If each independent outcome was counted this many times."""
        count = max(1, round(self.count / repeats))
        n_series = max(1, round(self.n_series / repeats))
        return replace(
            self, count=count, n_series=n_series, extra_down=self.extra_down * repeats, extra_up=self.extra_up * repeats
        )


@dataclass(frozen=True)
class Sample:
    """Independent episodes or seeds. Their self-normalized mean is Student's t.

    Attributes:
        variance: Of the estimate, with `freedom` degrees of freedom.
        skew: Its skewness.
        shift_down, shift_up: How far one more outcome, of a kind not yet seen, could move the estimate down and up.
        extra_down, extra_up: A further allowance of that kind, which adds to the margins as a second error would.
        least, most: What the mean can be at all.
        at_any_count: Whether the bounds are to hold at all numbers of outcomes at once.
        outcomes: What the shifts were made from: one policy's, or two for a difference. Releases up to 0.3 kept none.
    """

    count: int
    variance: float
    freedom: float
    skew: float = 0.0
    shift_down: float = 0.0
    shift_up: float = 0.0
    band_from: float | None = None
    extra_down: float = field(default=0.0, metadata=_ADDED)
    extra_up: float = field(default=0.0, metadata=_ADDED)
    least: float = field(default=-math.inf, metadata=_ADDED)
    most: float = field(default=math.inf, metadata=_ADDED)
    at_any_count: bool = field(default=False, metadata=_ADDED)
    outcomes: tuple[Outcomes, ...] = field(default=(), metadata=_ADDED)

    __setstate__ = _unpickle

    @classmethod
    def pooled(cls, parts: Sequence["Sample"], estimates: np.ndarray) -> "Sample":
        counts, variances, skews = np.array([[part.count, part.variance, part.skew] for part in parts]).T
        n = int(counts.sum())
        offsets = estimates - counts @ estimates / n
        squares = variances * counts * (counts - 1)
        second = float(squares.sum() + counts @ offsets**2)
        third = skews @ squares**1.5 + 3 * offsets @ squares + counts @ offsets**3

        outcomes = _pooled_outcomes(parts)
        if outcomes:
            is_solved = are_solved(outcomes)
            down, up = shifts_of_difference(*(each.shifts(n, is_solved) for each in outcomes))
        else:
            down, up = _farthest_shifts(parts, offsets)
        return cls(
            count=n,
            variance=second / n / max(n - 1, 1),
            freedom=n - 1.0,
            skew=float(third / (second or 1) ** 1.5),
            shift_down=down,
            shift_up=up,
            least=min(part.least for part in parts),
            most=max(part.most for part in parts),
            outcomes=outcomes,
        )

    def margins(self, estimate: float, risk: float) -> tuple[float, float]:
        risk = critical.tail_per_look(risk, 1, checks.MAX_ENVS, self.band_from)
        if self.at_any_count:  # The boundary of Robbins's (1970) normal mixture, as the risk of one look.
            growth = 1 + self.count / _PRIOR_OUTCOMES
            risk = 2 * special.ndtr(-math.sqrt(growth / (growth - 1) * math.log(growth / risk**2)))
        error = math.sqrt(self.variance)
        t = -special.stdtrit(self.freedom, risk / 2)
        z = special.ndtri(risk / 2)
        # Half of Johnson's (1978) shift, on the long side alone: a small sample's own skewness is a poor guide.
        shift = self.skew * min((2 * z * z + 1) / 12, t)
        unseen = unseen_outcomes(risk)
        down = math.hypot(max(error * (t + max(-shift, 0)), unseen * self.shift_down), unseen * self.extra_down)
        up = math.hypot(max(error * (t + max(shift, 0)), unseen * self.shift_up), unseen * self.extra_up)
        return min(down, max(estimate - self.least, 0.0)), min(up, max(self.most - estimate, 0.0))

    @property
    def allowance(self) -> float:
        return self.shift_down + self.shift_up

    def without_allowance(self) -> "Sample":
        return replace(self, shift_down=0.0, shift_up=0.0, extra_down=0.0, extra_up=0.0)

    def test(self, estimate: float, null: float) -> NullTest:
        return inverted_test(self, estimate, null, self.variance)

    def widened(self, covariance: np.ndarray) -> "Sample":
        return replace(self, variance=self.variance + covariance.item())

    def thinned(self, repeats: float) -> "Sample":
        if not has_spread(self):
            return self
        count = self.count / repeats
        freedom = max(count - 1, 1)
        variance = self.variance * (self.count - 1) / freedom
        weight = (self.count + 1) / (count + 1)  # By which one more outcome counts for more.
        return replace(
            self,
            count=max(1, round(count)),
            variance=variance,
            freedom=freedom,
            skew=self.skew * math.sqrt(repeats),
            shift_down=self.shift_down * weight,
            shift_up=self.shift_up * weight,
        )


def _pooled_outcomes(parts: Sequence[Sample]) -> tuple[Outcomes, ...]:
    """Each policy's outcomes in all parts. There are none unless all parts have them, under the same options."""
    rules = {tuple(each.rule for each in part.outcomes) for part in parts}
    if len(rules) > 1:
        return ()
    by_policy = zip(*(part.outcomes for part in parts), strict=True)
    return tuple(functools.reduce(operator.add, outcomes) for outcomes in by_policy)


def _farthest_shifts(parts: Sequence[Sample], offsets: np.ndarray) -> tuple[float, float]:
    """The shifts of the farthest outcomes that any part allowed for. Their means lie at `offsets` from the whole's."""
    counts, downs, ups = np.array([[part.count, part.shift_down, part.shift_up] for part in parts]).T
    if not (downs + ups).any():
        return 0.0, 0.0
    below = (downs * (counts + 1) - offsets).max()
    above = (ups * (counts + 1) + offsets).max()
    return float(below / (counts.sum() + 1)), float(above / (counts.sum() + 1))


def unseen_outcomes(risk: float) -> float:
    """A sample rules out log(1 / risk) of them. Half as many are what real agents need: see docs/method.md."""
    return -math.log(risk) / 2


@dataclass(frozen=True)
class Bounded:
    """Independent outcomes between `low` and `high`, for which the interval is guaranteed.

    Attributes:
        points, weights: Their histogram, on the scale from 0 to 1.
        binomial: Whether they are successes and failures, and are looked at once.
        of_pairs: Whether they are differences, which get bets of their own.
    """

    low: float
    high: float
    points: tuple[float, ...]
    weights: tuple[float, ...]
    binomial: bool = False
    of_pairs: bool = field(default=False, metadata=_ADDED)

    @classmethod
    def pooled(cls, parts: Sequence["Bounded"]) -> "Bounded":
        points, position = np.unique(np.concatenate([part.points for part in parts]), return_inverse=True)
        weights = np.bincount(position, np.concatenate([part.weights for part in parts]))
        return replace(parts[0], points=tuple(points.tolist()), weights=tuple(weights.tolist()))

    @property
    def count(self) -> int:
        return round(sum(self.weights))

    def margins(self, estimate: float, risk: float) -> tuple[float, float]:
        points = np.array(self.points)
        span = self.high - self.low
        low, high = (self._least_mean(scaled, risk / 2) * span for scaled in (points, 1 - points))
        return max(estimate - (self.low + low), 0.0), max(self.high - high - estimate, 0.0)

    def _least_mean(self, points: np.ndarray, risk: float) -> float:
        weights = np.array(self.weights)
        hits = weights @ points
        if self.binomial:
            return least_plausible_rate(hits, weights.sum() - hits, risk)
        return least_plausible_mean(points, weights, risk, self.of_pairs)

    @property
    def mean(self) -> float:
        return float(self.low + np.average(self.points, weights=self.weights) * (self.high - self.low))

    @property
    def variance(self) -> float:
        """The variance of the mean."""
        deviations = self.low + np.array(self.points) * (self.high - self.low) - self.mean
        return float(np.average(deviations**2, weights=self.weights) / sum(self.weights))

    def test(self, estimate: float, null: float) -> NullTest:
        return inverted_test(self, estimate, null, self.variance)

    def widened(self, covariance: np.ndarray) -> "Bounded":
        return self

    def thinned(self, repeats: float) -> "Bounded":
        return replace(self, weights=tuple(weight / repeats for weight in self.weights))


@dataclass(frozen=True)
class BoundedDifference:
    """The first mean minus the second. Their margins add as standard errors with this `correlation` do.

    That is Newcombe's (1998) way for two proportions. It is no guarantee, though each side's interval is.
    """

    first: Bounded
    second: Bounded
    correlation: float = 0.0

    def _combined(self, a: float, b: float) -> float:
        return math.sqrt(a * a + b * b - 2 * self.correlation * a * b)

    @property
    def count(self) -> int:
        return min(self.first.count, self.second.count)

    def margins(self, estimate: float, risk: float) -> tuple[float, float]:
        (down, up), (their_down, their_up) = (sample.margins(sample.mean, risk) for sample in (self.first, self.second))
        return self._combined(down, their_up), self._combined(up, their_down)

    def test(self, estimate: float, null: float) -> NullTest:
        error = self._combined(self.first.variance**0.5, self.second.variance**0.5)
        return inverted_test(self, estimate, null, error**2)

    def widened(self, covariance: np.ndarray) -> "BoundedDifference":
        return self

    def thinned(self, repeats: float) -> "BoundedDifference":
        return replace(self, first=self.first.thinned(repeats), second=self.second.thinned(repeats))


class _HasMargins(Protocol):
    def margins(self, estimate: float, risk: float) -> tuple[float, float]: ...


def inverted_test(evidence: _HasMargins, estimate: float, null: float, variance: float) -> NullTest:
    """The test that agrees with the bounds."""
    gap = abs(estimate - null)
    if variance:
        statistic = gap**2 / variance
    else:
        statistic = math.inf if gap else 0.0

    def excludes_null(risk: float) -> bool:
        below, above = evidence.margins(estimate, risk)
        return gap > (above if null > estimate else below)

    return NullTest(float(statistic), critical.bisect(excludes_null, 1e-30, 1))


Evidence = Normalized | Sample | Bounded | BoundedDifference
KINDS: dict[str, type[Evidence]] = {
    "normalized": Normalized,
    "sample": Sample,
    "bounded": Bounded,
    "bounded difference": BoundedDifference,
}


def has_spread(evidence: object) -> bool:
    """False where there is no evidence, or only a single outcome, which is kept for pooling."""
    return evidence is not None and not (isinstance(evidence, Sample) and evidence.freedom == 0)


def at_any_count(evidence: Any) -> Evidence:
    """The evidence of independent outcomes, for bounds that hold however often one looks."""
    if isinstance(evidence, BoundedDifference):
        first, second = (replace(side, binomial=False) for side in (evidence.first, evidence.second))
        return replace(evidence, first=first, second=second)
    return replace(evidence, binomial=False) if isinstance(evidence, Bounded) else replace(evidence, at_any_count=True)


def least_plausible_mean(points: np.ndarray, weights: np.ndarray, risk: float, of_pairs: bool = False) -> float:
    """A lower bound on the mean of independent outcomes from 0 up, each of which came as often as its weight.

    It is too high with the chance `risk` at most, at all numbers of outcomes at once. They need no upper bound.
    """
    mean = float(weights @ points / weights.sum())
    bets, bettors = (_EVEN_BETS, _EVEN_BETTORS) if of_pairs else (_BETS, _BETTORS)

    def is_plausible(guess: float) -> bool:
        """Bets that are fair at the true mean rarely ever multiply their stake (Waudby-Smith and Ramdas, 2024)."""
        growth = np.log1p(np.outer(bets, points / guess - 1)) @ weights
        return bool(np.logaddexp.reduce(growth + np.log(bettors)) < -math.log(risk))

    return 0.0 if not mean or is_plausible(_TINY * mean) else critical.bisect(is_plausible, _TINY * mean, mean)


def least_plausible_rate(hits: float, misses: float, risk: float) -> float:
    """Clopper and Pearson's (1934) bound, for one look at independent trials."""
    return float(special.betaincinv(hits, misses + 1, risk)) if hits else 0.0


def plausible_rates(hits: float, misses: float, risk: float) -> tuple[float, float]:
    """Clopper and Pearson's interval, with half the risk on each side."""
    return least_plausible_rate(hits, misses, risk / 2), 1 - least_plausible_rate(misses, hits, risk / 2)
