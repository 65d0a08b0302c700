"""The raw episodes of a run, whatever is estimated from them."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.block import Batch
from sntd_gym.data.episodes import EpisodeClock, EpisodeSums, Rounds
from sntd_gym.stats.moments import Moments

DISCOUNTED, LENGTH, _LANE = range(3)  # The columns of an EpisodeLog.
# A running episode of this many mean lengths is evidence that the finished ones are too short to be typical.
_OVERDUE = 2
_FEWEST_FOR_MEAN_LENGTH = 20


def is_overdue(clock: EpisodeClock, sums: EpisodeSums, summary: Moments) -> bool:
    """Whether the oldest running episode must count as far as it has come.

    It is the one that ends the series, and the longer an episode, the likelier it is to be that one.
    """
    if clock.rounds is not None or summary.count < _FEWEST_FOR_MEAN_LENGTH or not len(sums.totals):
        return False
    return bool(sums.totals[0, LENGTH] > _OVERDUE * summary.mean[LENGTH])


@stored(
    "episode-log",
    "clock sums summary latest pairs steps ended truncated restarted oldest_dropped largest_reward carried",
)
@dataclass
class EpisodeLog:
    """Episodes as the agent sees them.

    Attributes:
        summary: Of the finished episodes' discounted returns and lengths.
        latest: Each lane's last discounted return.
        pairs: Of successive returns in a lane: the earlier, the later, and their difference.
        restarted: Whether we have cut episodes that would never have ended.
        oldest_dropped: The greatest age at which an episode was given up.
        carried: The sum over episodes of the weight that lay beyond their cut.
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
    largest_reward: float = 0.0
    carried: float = 0.0

    @classmethod
    def start(cls, lanes: int, rounds: Rounds | None = None) -> "EpisodeLog":
        nothing = np.full(lanes, np.nan)
        return cls(EpisodeClock.start(lanes, rounds), EpisodeSums.start(3), Moments.empty(2), nothing, Moments.empty(3))

    def count(self, batch: Batch) -> None:
        self.steps += len(batch.ends)
        self.ended += int(batch.ends.sum())
        self.truncated += int((batch.ends & ~batch.terminated).sum())
        self.largest_reward = max(self.largest_reward, float(np.abs(batch.rewards).max()))

    def add(self, batch: Batch, episode: np.ndarray, discounted: np.ndarray) -> None:
        columns = np.column_stack([discounted, np.ones(len(episode)), batch.lane * batch.ends])
        totals = self.sums.add(episode, batch.ends, columns, self.clock.rounds)
        if not len(totals):
            return
        self.summary.add(totals[:, :_LANE])
        lanes = np.append(np.arange(len(self.latest)), totals[:, _LANE]).astype(np.int64)
        order = np.argsort(lanes, kind="stable")
        lanes, returns = lanes[order], np.append(self.latest, totals[:, DISCOUNTED])[order]
        changes, same_lane = np.diff(returns), np.diff(lanes) == 0
        self.pairs.add(np.column_stack([returns[:-1], returns[1:], changes])[same_lane & ~np.isnan(changes)])
        self.latest = returns[np.append(~same_lane, True)]

    @property
    def is_overdue(self) -> bool:
        return is_overdue(self.clock, self.sums, self.summary)

    @property
    def oldest_unfinished(self) -> int:
        return max(self.oldest_dropped, int(self.clock.ages.max()))

    def drop_running(self) -> None:
        self.oldest_dropped = self.oldest_unfinished
        self.sums.discard()
        self.clock.drop_running()
