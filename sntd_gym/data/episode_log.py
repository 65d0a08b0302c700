"""Episodes as the agent sees them, whatever is estimated from them."""

from dataclasses import dataclass, field

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import MOST_KEPT, EpisodeClock, Rounds, Timeline
from sntd_gym.data.sums import EpisodeSums
from sntd_gym.data.transitions import Transitions
from sntd_gym.stats.moments import Moments

DISCOUNTED, STEPS, _LANE, _CARRY = range(4)  # The columns of an EpisodeLog. STEPS is an episode's length.
# A running episode of this many mean lengths is evidence that the finished ones are too short to be typical.
_OVERDUE = 2
_FEWEST_FOR_MEAN_LENGTH = 20


def is_overdue(clock: EpisodeClock, summary: Moments) -> bool:
    """Whether the oldest running episode must count as far as it has come.

    It is the one that ends the series, and the longer an episode, the likelier it is to be that one.
    """
    if clock.rounds is not None or summary.count < _FEWEST_FOR_MEAN_LENGTH:
        return False
    return bool(clock.oldest_age > _OVERDUE * summary.mean[STEPS])


@stored(
    "episode-log",
    "clock sums summary latest pairs steps ended truncated restarted oldest_dropped largest_reward carried kept",
)
@dataclass
class EpisodeLog:
    """Each episode's discounted return and length.

    Attributes:
        summary: Of those, over the episodes that count.
        latest: Each lane's last discounted return.
        pairs: Of successive returns in a lane: the earlier, the later, and their difference.
        restarted: Whether we have cut episodes that would never have ended.
        oldest_dropped: The greatest age at which an episode was given up.
        carried: The sum over episodes of the weight that lay beyond their cut.
        kept: The discounted return of each of the first episodes, and that weight.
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
    kept: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))

    @classmethod
    def start(cls, lanes: int, rounds: Rounds | None = None) -> "EpisodeLog":
        nothing = np.full(lanes, np.nan)
        return cls(EpisodeClock.start(lanes, rounds), EpisodeSums.start(4), Moments.empty(2), nothing, Moments.empty(3))

    def count(self, steps: Transitions) -> None:
        ended = int(np.count_nonzero(steps.ends))
        self.steps += steps.size
        self.ended += ended
        self.truncated += ended - int(np.count_nonzero(steps.terminated))
        self.largest_reward = float(max(self.largest_reward, steps.rewards.max(), -steps.rewards.min()))

    def add(self, steps: Transitions, timeline: Timeline, discounted: np.ndarray, carry: np.ndarray) -> None:
        """Takes each step's share of its episode's discounted return, and each end's weight beyond it."""
        self.carried += float(carry.sum())
        ends = timeline.ends
        self.sums.make_room(timeline)
        self.sums.fold(timeline, DISCOUNTED, discounted)
        self.sums.put(timeline.episode[ends], STEPS, timeline.age[ends] + 1)
        self.sums.put(timeline.episode[ends], _LANE, steps.lane[ends])
        self.sums.put(timeline.episode[ends], _CARRY, carry)
        if timeline.complete:
            rows = self.sums.rows(timeline.complete)
            self.summary.add(rows[:, :_LANE])
            if (room := MOST_KEPT - len(self.kept)) > 0:
                self.kept = np.vstack([self.kept, rows[:room, [DISCOUNTED, _CARRY]]])
            self._add_pairs(rows[:, DISCOUNTED], rows[:, _LANE])

    def _add_pairs(self, returns: np.ndarray, lanes: np.ndarray) -> None:
        lanes = np.append(np.arange(len(self.latest)), lanes).astype(np.int64)
        order = np.argsort(lanes, kind="stable")
        returns = np.append(self.latest, returns)[order]
        changes = np.diff(returns)
        same_lane = np.diff(lanes[order]) == 0
        self.pairs.add(np.column_stack([returns[:-1], returns[1:], changes])[same_lane & ~np.isnan(changes)])
        self.latest = returns[np.append(~same_lane, True)]

    @property
    def is_overdue(self) -> bool:
        return is_overdue(self.clock, self.summary)

    @property
    def oldest_unfinished(self) -> int:
        return max(self.oldest_dropped, int(self.clock.ages.max()))

    def drop_running(self) -> None:
        self.oldest_dropped = self.oldest_unfinished
        self.clock.drop_running()
