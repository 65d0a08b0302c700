"""The raw episodes of a run."""

from dataclasses import dataclass

import numpy as np

from sntd_gym.evaluation.batch import Batch
from sntd_gym.inference.moments import Moments
from sntd_gym.td.episodes import EpisodeClock, EpisodeSums

# The first columns of each episode's sums. The checks are each estimator's own, on the start value.
DISCOUNTED, LENGTH, UNDISCOUNTED, CHECK, SECOND_CHECK, _LANE = range(6)
FACTS = 6


@dataclass
class EpisodeLog:
    """`latest` is each lane's last return, and `pairs` describes successive ones: each, and their difference.

    `oldest_dropped` is the greatest age at which an episode was given up.
    """

    clock: EpisodeClock
    sums: EpisodeSums
    summary: Moments
    latest: np.ndarray
    pairs: Moments
    steps: int = 0
    ended: int = 0
    truncated: int = 0
    restarted: bool = False
    oldest_dropped: int = 0

    @classmethod
    def start(cls, lanes: int, further_columns: int) -> "EpisodeLog":
        sums = EpisodeSums.start(FACTS + further_columns)
        return cls(EpisodeClock.start(lanes), sums, Moments.empty(FACTS), np.full(lanes, np.nan), Moments.empty(3))

    def count(self, batch: Batch) -> None:
        self.steps += len(batch.ends)
        self.ended += int(batch.ends.sum())
        self.truncated += int((batch.ends & ~batch.terminated).sum())

    def add(
        self, batch: Batch, episode: np.ndarray, discounted: np.ndarray, checks: np.ndarray, further: list[np.ndarray]
    ) -> np.ndarray:
        """Sum per-step columns by episode, and return the sums of the episodes that are now complete."""
        facts = [discounted, np.ones(len(episode)), batch.rewards, checks, batch.lane * batch.ends]
        totals = self.sums.add(episode, batch.ends, np.column_stack(facts + further))
        self.summary.add(totals[:, :FACTS])
        lanes = np.append(np.arange(len(self.latest)), totals[:, _LANE]).astype(np.int64)
        order = np.argsort(lanes, kind="stable")
        lanes, returns = lanes[order], np.append(self.latest, totals[:, DISCOUNTED])[order]
        changes, same_lane = np.diff(returns), np.diff(lanes) == 0
        self.pairs.add(np.column_stack([returns[:-1], returns[1:], changes])[same_lane & ~np.isnan(changes)])
        self.latest = returns[np.append(~same_lane, True)]
        return totals

    @property
    def oldest_unfinished(self) -> int:
        return max(self.oldest_dropped, int(self.clock.ages.max()))

    def drop_running(self) -> None:
        self.oldest_dropped = self.oldest_unfinished
        self.sums.discard()
        self.clock.ages[:] = 0

    @property
    def has_dependent_episodes(self) -> bool:
        """Whether successive returns in a lane are clearly correlated. A few rare outcomes could feign that."""
        pairs = self.pairs
        if pairs.count < 30 or any(pairs.constant(i) or pairs.skew_of_mean(i) > 0.1 for i in (0, 1)):
            return False
        earlier, later, difference = pairs.variance
        correlation = (earlier + later - difference) / (2 * (earlier * later) ** 0.5)
        return bool(correlation > max(0.15, 4.5 / pairs.count**0.5))
