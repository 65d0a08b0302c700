"""One contrast's series becomes its interval, with the checks that need only the series."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sntd_gym.inference import interval
from sntd_gym.inference.interval import ConfidenceSet, Problem
from sntd_gym.inference.moments import Moments
from sntd_gym.inference.normalizer import Bridges

FEWEST_EPISODES = 20
_FEWEST_STEPS = 50
_MOST_GROUPS = 32
MOST_SKEW = 0.25
_FEWEST_INDEPENDENT_STRETCHES = 4
_FALSE_ALARM = 5e-4


class Terms(NamedTuple):
    """New terms of a series, `(n, q)`: one a step, each with its lane, or else one an episode."""

    values: np.ndarray
    lane: np.ndarray | None


def about(steps: float) -> str:
    """A step count for a remedy, rounded up to two digits."""
    unit = 10 ** max(0, int(math.log10(max(steps, 1))) - 1)
    return f"about {math.ceil(steps / unit) * unit:,} steps"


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
            1, int(min(max(expected, FEWEST_EPISODES) / (5 * q), max(seen, FEWEST_EPISODES) / 2, _MOST_GROUPS))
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

    def report(
        self, level: float, target: str, band_from: float | None, resolution: float, steps: int
    ) -> ConfidenceSet:
        mean, count = self.bridges.mean, self.bridges.count
        needed = (FEWEST_EPISODES if self.by_episode else _FEWEST_STEPS) * len(mean)
        if self.bridges.counts.max() < 2:
            if count >= 2 and all(map(self.moments.constant, range(len(mean)))):
                return interval.unavailable(mean, level, target, interval.no_variation())
            return interval.unavailable(mean, level, target, self._too_few(needed, steps))
        skew = max(map(self.moments.skew_of_mean, range(len(mean))))
        allowed_skew = skew if self.refined and len(mean) == 1 else 0.0
        evidence = self.bridges.evidence(unbiased=self.refined, skew=allowed_skew, band_from=band_from)
        found = interval.confidence_set(mean, evidence, level, target, resolution=resolution)
        if found.status != interval.OK:
            return found
        if count < needed:
            return interval.flagged(found, self._too_few(needed, steps))
        if not self.by_episode and self._drifts(np.diag(evidence.matrix)):
            reason = (
                "The series has not settled, or the lanes disagree. With a Design, use a larger stepsize or burn_in. "
                f"Otherwise the env mixes slowly: run {about(10 * steps)}, with fewer n_envs."
            )
            return interval.flagged(found, Problem(interval.DRIFTING, reason))
        if skew > MOST_SKEW:
            reason = (
                f"About {max(1, round(1 / skew))} unusual outcomes make nearly all the variation, too few to tell "
                f"how often they occur. Run {about(steps * skew * 15)}."
            )
            return interval.flagged(found, Problem(interval.RARE_EVENTS, reason))
        return found

    def _too_few(self, needed: int, steps: int) -> Problem:
        count = self.bridges.count
        if not self.by_episode:
            return Problem(interval.TOO_FEW_STEPS, f"Only {count} steps count. Run {about(steps + 10 * needed)}.")
        remedy = about(1.5 * steps * needed / max(count, 1))
        reason = f"Only {count} of the {needed} episodes needed have ended. Run {remedy}"
        return Problem(interval.TOO_FEW_EPISODES, reason + ("." if count else " or more, or add a TimeLimit."))

    def _drifts(self, normalizer: np.ndarray) -> bool:
        bridges, lanes = self.bridges, len(self.bridges.counts)
        n = bridges.count / lanes
        # Six times the normalizer estimates the long-run variance.
        if (n * self.moments.variance < _FEWEST_INDEPENDENT_STRETCHES * 6 * normalizer).any():
            return True
        if lanes < 3:
            return False
        alarm = _FALSE_ALARM / len(normalizer)
        # Settled, independent lanes have trends that differ and means that agree.
        limit = -special.stdtrit(lanes - 1, alarm / 2) / math.sqrt(lanes)
        common_trend = np.abs(bridges.moments.mean(axis=0)) > limit * bridges.moments.std(axis=0, ddof=1)
        spread = n * bridges.means.var(axis=0, ddof=1) / (6 * normalizer)
        return bool(common_trend.any() or (special.fdtrc(lanes - 1, 2.5 * lanes, spread) < alarm).any())
