"""One contrast's series becomes its interval."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.inference import interval
from sntd_gym.inference.interval import ConfidenceSet, Problem, Target
from sntd_gym.inference.moments import Moments
from sntd_gym.inference.normalizer import Bridges

FEWEST_EPISODES = 20  # A row. With fewer, the normalizer's limit law is a poor guide.
MOST_SKEW = 0.25  # Squared. The Edgeworth term mends the coverage up to about here: four rare outcomes.
_MOST_GROUPS = 32  # More normalizers would narrow the interval by under 1%.
_TERMS_A_GROUP = 5  # A row. A shorter normalizer has lost over a sixth of its degrees of freedom.


class Terms(NamedTuple):
    """New terms of a series, `(n, q)`: one a step, each with its lane, or else one an episode."""

    values: np.ndarray
    lane: np.ndarray | None


@stored("tally", "bridges moments by_episode refined")
@dataclass
class Tally:
    """`refined` is False for the paper's plain algorithm, whose interval gets no finite-sample allowance."""

    bridges: Bridges
    moments: Moments
    by_episode: bool
    refined: bool

    @classmethod
    def for_steps(cls, q: int, lanes: int, refined: bool) -> "Tally":
        return cls(Bridges.empty(lanes, q), Moments.empty(q), False, refined)

    @classmethod
    def for_episodes(cls, q: int, seen: int, expected: float) -> "Tally":
        """Episodes are independent, so they are dealt to as many normalizers as they can fill."""
        groups = max(
            1,
            int(
                min(max(expected, FEWEST_EPISODES) / (_TERMS_A_GROUP * q), max(seen, FEWEST_EPISODES) / 2, _MOST_GROUPS)
            ),
        )
        return cls(Bridges.empty(groups, q), Moments.empty(q), True, True)

    def add(self, terms: Terms) -> None:
        lane = terms.lane
        if lane is None:
            lane = (self.moments.count + np.arange(len(terms.values))) % len(self.bridges.counts)
        self.bridges.add(terms.values, lane)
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
        return max(map(self.moments.squared_skew, range(len(self.bridges.origin))))

    def report(self, level: float, target: Target, band_from: float | None, resolution: float) -> ConfidenceSet:
        """The set that the series gives, before any check. It may lack bounds for want of terms."""
        mean = self.bridges.mean
        if self.bridges.counts.max() < 2:
            constant = all(map(self.moments.constant, range(len(mean))))
            too_few = Problem(interval.TOO_FEW_EPISODES if self.by_episode else interval.TOO_FEW_STEPS, "")
            return interval.unavailable(mean, level, target, interval.no_variation() if constant else too_few)
        skew = self.squared_skew if self.refined and len(mean) == 1 else 0.0
        evidence = self.bridges.evidence(unbiased=self.refined, skew=skew, band_from=band_from)
        return interval.confidence_set(mean, evidence, level, target, resolution=resolution)
