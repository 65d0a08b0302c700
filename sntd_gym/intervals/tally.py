"""One contrast's series becomes its interval."""

import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Bounded, Evidence, has_spread
from sntd_gym.intervals.interval import ConfidenceSet, Problem, Target
from sntd_gym.intervals.moments import Moments
from sntd_gym.td.normalizer import Bridges

FEWEST_EPISODES = 20  # For each row of a region. With fewer, the normalizer's limit law is a poor guide.
_FEWEST_FOR_ALLOWANCE = 5  # Episodes. The allowance for an unseen failure is calibrated from here on.
MOST_SKEW = 0.25  # Squared. The Edgeworth term mends the coverage up to about here: four rare outcomes.
_MOST_GROUPS = 32  # More normalizers would narrow a region by under 1%.
_TERMS_A_GROUP = 5  # The fewest terms per group and row. With fewer, a normalizer loses over a sixth of its freedom.
_BINS = 1024  # Rounding to them then widens an interval only beyond some 100,000 episodes.


def fewest_episodes(q: int) -> int:
    """The episodes that each of a contrast's q rows needs."""
    return _FEWEST_FOR_ALLOWANCE if q == 1 else FEWEST_EPISODES


class Terms(NamedTuple):
    """New terms of a series, `(n, q)`: one a step, each with its env, or else one an episode from the `first` on."""

    values: np.ndarray
    sub_env: np.ndarray | None
    first: int = 0


class Range(NamedTuple):
    """What is known of the terms before any is seen. `binary` terms are one of the two bounds."""

    low: float
    high: float
    binary: bool = False


@stored("histogram", "low high binary weights")
@dataclass
class Histogram:
    """Each term is split between two neighbouring points so as to keep its mean, which can only widen the interval."""

    low: float
    high: float
    binary: bool
    weights: np.ndarray

    def add(self, values: np.ndarray, shares: np.ndarray | float = 1.0) -> None:
        if self.binary and np.isscalar(shares):  # Quicker, for a long tally.
            wins = np.count_nonzero(values > self.low)
            self.weights[[0, _BINS]] += np.multiply(shares, [len(values) - wins, wins])
            return
        position = np.clip((values - self.low) / (self.high - self.low), 0, 1) * _BINS
        below = np.minimum(position.astype(np.int64), _BINS - 1)
        self.weights += np.bincount(below, shares * (below + 1 - position), _BINS + 1)
        self.weights += np.bincount(below + 1, shares * (position - below), _BINS + 1)

    def evidence(self, one_look: bool) -> Bounded:
        used = np.flatnonzero(self.weights)
        points = tuple((used / _BINS).tolist())
        weights = tuple(self.weights[used].tolist())
        return Bounded(self.low, self.high, points, weights, self.binary and one_look)


@stored("tally", "bridges moments by_episode refined histogram shares weighted")
@dataclass
class Tally:
    """The summary of a series.

    Attributes:
        bridges: The paper's normalizers, for every TD contrast. A plain mean of independent episodes needs none.
        refined: False for the paper's plain algorithm, whose interval gets no finite-sample allowance.
        histogram: For terms with known bounds.
        shares: If the terms do not weigh the same, their weights, which repeat. The largest is 1.
        weighted: The sums of those weights, of their squares, and of the terms times their weights.
    """

    bridges: Bridges | None
    moments: Moments
    by_episode: bool
    refined: bool
    histogram: Histogram | None = None
    shares: np.ndarray | None = None
    weighted: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def for_steps(cls, q: int, n_envs: int, refined: bool) -> "Tally":
        return cls(Bridges.empty(n_envs, q), Moments.empty(q), False, refined)

    @classmethod
    def for_episodes(cls, known: Range | None = None, shares: np.ndarray | None = None) -> "Tally":
        return cls(None, Moments.empty(1), True, True, known and Histogram(*known, np.zeros(_BINS + 1)), shares)

    @classmethod
    def for_td_episodes(cls, q: int, seen: int, expected: float, shares: np.ndarray | None) -> "Tally":
        """Episodes are independent, so they are dealt to as many normalizers as they can fill."""
        fewest = fewest_episodes(q)
        groups = min(max(expected, fewest) / (_TERMS_A_GROUP * q), max(seen, fewest) / 2)
        bridges = Bridges.empty(int(np.clip(groups, 1, _MOST_GROUPS)), q)
        return cls(bridges, Moments.empty(q), True, True, shares=shares if q == 1 else None)

    def add(self, terms: Terms) -> None:
        if self.bridges is not None:
            dealt = (self.moments.count + np.arange(len(terms.values))) % len(self.bridges.counts)
            self.bridges.add(terms.values, dealt if terms.sub_env is None else terms.sub_env)
        shares: np.ndarray | float = 1.0
        if self.shares is not None:
            shares = own = self.shares[(self.count + np.arange(len(terms.values))) % len(self.shares)]
            self.weighted += own.sum(), own @ own, own @ terms.values[:, 0]
        if self.histogram is not None:
            self.histogram.add(terms.values[:, 0], shares)
        self.moments.add(terms.values)

    def including(self, episode: np.ndarray | None) -> "Tally":
        """A copy with one more term, if there is one."""
        if episode is None:
            return self
        extended = copy.deepcopy(self)
        extended.add(Terms(episode[None], None))
        return extended

    @property
    def count(self) -> int:
        return self.moments.count

    @property
    def squared_skew(self) -> float:
        return max(map(self.moments.squared_skew, range(len(self.moments.origin))))

    @property
    def mean(self) -> np.ndarray:
        total_weight, _, weighted_sum = self.weighted
        if not self.count:
            return np.full(len(self.moments.origin), np.nan)
        if total_weight:
            mean = np.array([weighted_sum / total_weight])
        else:
            mean = self.moments.mean if self.bridges is None else self.bridges.mean
        if self.histogram is not None:  # Rounding must not take it out of its bounds.
            return np.clip(mean, self.moments.low, self.moments.high)
        return mean

    @property
    def _unevenness(self) -> float:
        """The factor by which unequal weights raise the variance of the mean."""
        total_weight, squared_weights, _ = self.weighted
        return float(self.count * squared_weights / total_weight**2) if total_weight else 1.0

    def evidence(self, band_from: float | None, shifts: tuple[float, float]) -> Evidence | None:
        """The evidence, or None for want of terms. `shifts` say how far an unseen outcome could move the mean."""
        if self.histogram is not None and self.count:
            return self.histogram.evidence(one_look=band_from is None)
        if not self.count or (self.bridges is not None and self.bridges.counts.max() < 2):
            return None

        down, up = shifts
        if self.bridges is None:
            sample = self.moments.sample()
            variance = sample.variance * self._unevenness
            return replace(sample, variance=variance, shift_down=down, shift_up=up, band_from=band_from)
        if not (self.refined and len(self.moments.origin) == 1):
            return self.bridges.evidence(unbiased=self.refined, band_from=band_from)
        evidence = self.bridges.evidence(unbiased=True, skew=self.squared_skew, band_from=band_from)
        return replace(evidence, matrix=((evidence.matrix[0][0] * self._unevenness,),), extra_down=down, extra_up=up)

    def confidence_set(
        self, evidence: Evidence | None, level: float, target: Target, resolution: float = 0.0, is_solved: bool = False
    ) -> ConfidenceSet:
        """The set around the mean, before any check. Without evidence it has no bounds."""
        mean = self.mean
        if evidence is not None and has_spread(evidence):
            return interval.confidence_set(mean, evidence, level, target, resolution=resolution, is_solved=is_solved)
        if all(map(self.moments.constant, range(len(mean)))):
            return interval.unavailable(mean, level, target, interval.no_variation())
        cause = interval.FEW_EPISODES if self.by_episode else interval.TOO_FEW_STEPS
        return interval.revised(interval.unavailable(mean, level, target, Problem(cause, "")), evidence)
