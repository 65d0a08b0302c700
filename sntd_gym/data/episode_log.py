"""The one log of finished episodes: steps become the rows of an `EpisodeTable`."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data import episodes as folds
from sntd_gym.data.columns import (
    CARRY,
    DISCOUNTED,
    LENGTH,
    LOST_LIFE,
    MONITOR_LENGTH,
    MONITOR_RETURN,
    RETURN,
    STEPS,
    SUB_ENV,
    Column,
    EpisodeTable,
)
from sntd_gym.data.episodes import LEFT_OUT, MOST_KEPT, EpisodeClock, EpisodeSums, Positions, Rounds
from sntd_gym.data.transitions import Transitions
from sntd_gym.intervals.moments import Moments

_FOLDS = {"sum": folds.SUM, "mean": folds.SUM, "max": folds.MAX, "min": folds.MIN}
_SUM_ROUNDING = 1e-3  # Some monitors add up in single precision, and SB3's rounds its returns.
# A running episode of this many mean lengths is evidence that the finished ones are too short to be typical.
_OVERDUE = 2
_FEWEST_FOR_MEAN_LENGTH = 20
_FALSE_RESET_STEPS = 0.01  # The chance at which unpaid first steps are taken for resets. One env needs 100 of them.


def scored_ends(steps: Transitions) -> np.ndarray:
    return steps.ends & ~(steps.info[LOST_LIFE] > 0) if LOST_LIFE in steps.info else steps.ends


@stored(
    "episodes",
    "columns clock sums summary kept latest pairs reported monitored was_report_short do_reports_differ has_lives "
    "steps ended truncated restarted oldest_dropped largest_reward carried unpaid_starts",
)
@dataclass
class EpisodeLog:
    """The sums and the first rows of the episodes that count. Its arrays have a column for each of `names`.

    Attributes:
        columns: Those that come from `info`.
        summary: Of the episodes that count, without the last column.
        kept: The rows of the first `MOST_KEPT` of them.
        latest: Each env's last discounted return.
        pairs: Of successive discounted returns of an env: the earlier, the later, and their difference.
        reported: The names of the `columns` for which any step had a value.
        monitored: Whether any return and length were a monitor's.
        was_report_short: Whether a monitor reported fewer steps than we saw. Our own sums stand for such an episode.
        do_reports_differ: Whether any other report had another return than our own sum.
        has_lives: Whether any episode was made of several lives.
        restarted: Whether we have cut episodes that would never have ended.
        oldest_dropped: The greatest age at which an episode was given up.
        carried: The sum over episodes of the weight that lay beyond their cut.
        unpaid_starts: The number of later episodes, as long as their first steps paid nothing and those of each env's
            first episode paid. Otherwise None.
    """

    columns: list[Column]
    clock: EpisodeClock
    sums: EpisodeSums
    summary: Moments
    kept: np.ndarray
    latest: np.ndarray
    pairs: Moments = field(default_factory=lambda: Moments.empty(3))
    reported: list[str] = field(default_factory=list)
    monitored: bool = False
    was_report_short: bool = False
    do_reports_differ: bool = False
    has_lives: bool = False
    steps: int = 0
    ended: int = 0
    truncated: int = 0
    restarted: bool = False
    oldest_dropped: int = 0
    largest_reward: float = 0.0
    carried: float = 0.0
    unpaid_starts: int | None = None

    @classmethod
    def start(cls, n_envs: int, rounds: Rounds | None, columns: Sequence[Column]) -> "EpisodeLog":
        width = len(_names(columns))
        return cls(
            columns=list(columns),
            clock=EpisodeClock.start(n_envs, rounds),
            sums=EpisodeSums.start(width),
            summary=Moments.empty(width - 1),
            kept=np.zeros((0, width)),
            latest=np.full(n_envs, np.nan),
            unpaid_starts=0,
        )

    @functools.cached_property
    def names(self) -> list[str]:
        return _names(self.columns)

    @property
    def count(self) -> int:
        """The number of episodes that count."""
        return self.summary.count

    @property
    def table(self) -> EpisodeTable:
        """The episodes that are kept."""
        return EpisodeTable(dict(zip(self.names, self.kept.T, strict=True)))

    def mean(self, name: str) -> float:
        return float(self.summary.mean[self.names.index(name)])

    def lowest(self, name: str) -> float:
        return float(self.summary.low[self.names.index(name)])

    def highest(self, name: str) -> float:
        return float(self.summary.high[self.names.index(name)])

    def is_constant(self, name: str) -> bool:
        return self.summary.constant(self.names.index(name))

    @property
    def tail_weight(self) -> float:
        """The mean weight, in a discounted return, of what follows the episode's end. Some must have ended."""
        return self.carried / self.ended

    @property
    def do_scores_vary(self) -> bool:
        names = [RETURN, LENGTH, *(column.name for column in self.columns)]
        return self.count > 1 and not all(map(self.is_constant, names))

    def note_steps(self, steps: Transitions) -> None:
        ended = int(np.count_nonzero(steps.ends))
        self.steps += steps.size
        self.ended += ended
        self.truncated += ended - int(np.count_nonzero(steps.terminated))
        self.largest_reward = float(max(self.largest_reward, steps.rewards.max(), -steps.rewards.min()))

    def add(self, steps: Transitions, positions: Positions, discounted: np.ndarray, carry: np.ndarray) -> EpisodeTable:
        """Returns the episodes that have come to count.

        `discounted` is each step's share of its episode's discounted return, and `carry` the weight beyond each end.
        """
        index = self.names.index
        ends = positions.ends
        ended = positions.episode[ends]
        self.carried += float(carry.sum())
        self._note_first_steps(steps, positions)
        self.sums.make_room(positions)
        self.sums.fold(positions, index(DISCOUNTED), discounted)
        self.sums.fold(positions, index(RETURN), steps.rewards)
        self.sums.put(ended, index(CARRY), carry)
        self.sums.put(ended, index(STEPS), positions.age[ends] + 1)
        self.sums.put(ended, index(LENGTH), positions.age[ends] + 1)
        self.sums.put(ended, index(SUB_ENV), steps.sub_env[ends])
        for column in self.columns:
            self._reduce(column, steps, positions)
        if MONITOR_LENGTH in steps.info:
            self._take_monitors_scores(steps, positions)

        rows = self.sums.rows(positions.complete)
        episodes = EpisodeTable(dict(zip(self.names, rows.T, strict=True)), positions.complete.start)
        if len(episodes):
            self._add_pairs(episodes[DISCOUNTED], episodes[SUB_ENV])
            self.summary.add(rows[:, :-1])
            if (room := MOST_KEPT - len(self.kept)) > 0:
                self.kept = np.vstack([self.kept, rows[:room]])
        return episodes

    def _note_first_steps(self, steps: Transitions, positions: Positions) -> None:
        if self.unpaid_starts is None or self.has_reset_steps:
            return
        firsts = np.flatnonzero((positions.age == 0) & (positions.episode != LEFT_OUT))
        is_later = positions.episode[firsts] >= len(self.latest)
        if np.array_equal(steps.rewards[firsts] == 0, is_later):
            self.unpaid_starts += int(is_later.sum())
        else:
            self.unpaid_starts = None

    @property
    def has_reset_steps(self) -> bool:
        """Whether later episodes begin with a step that was only a reset. By chance, any episodes might have paid."""
        n_envs = len(self.latest)
        unpaid = self.unpaid_starts or 0
        log_of_ways = math.lgamma(n_envs + unpaid + 1) - math.lgamma(n_envs + 1) - math.lgamma(unpaid + 1)
        return -log_of_ways < math.log(_FALSE_RESET_STEPS)

    def _reduce(self, column: Column, steps: Transitions, positions: Positions) -> None:
        index = self.names.index(column.name)
        ends = positions.ends
        ended = positions.episode[positions.ends]
        which = ends if column.reduce == "last" else slice(None)
        given = steps.info.get(column.name)
        values = np.zeros(steps.size if column.reduce != "last" else len(ends))
        if given is not None and (is_given := ~np.isnan(given[which])).any():
            values[is_given] = given[which][is_given]
            self.reported = list(dict.fromkeys([*self.reported, column.name]))
        if column.reduce == "last":
            self.sums.put(ended, index, values)
        else:
            self.sums.fold(positions, index, values, _FOLDS[column.reduce])
        if column.reduce == "mean":
            totals = self.sums.column(ended, index)
            self.sums.put(ended, index, totals / (positions.age[ends] + 1))

    def _take_monitors_scores(self, steps: Transitions, positions: Positions) -> None:
        """A monitor may count more steps than we see, as where frames are skipped. With fewer, it has lost some."""
        ends = positions.ends[positions.episode[positions.ends] != LEFT_OUT]
        if steps.resets is not None:  # A later episode takes the number of one that a reset dropped.
            from_the_end = np.unique(positions.episode[::-1], return_index=True)[1]
            ends = np.intersect1d(ends, steps.size - 1 - from_the_end)
        returns = steps.info[MONITOR_RETURN][ends]
        lengths = steps.info[MONITOR_LENGTH][ends]
        is_short = lengths < positions.age[ends] + 1
        is_believed = (lengths > 0) & ~is_short & ~np.isnan(returns)
        episodes = positions.episode[ends[is_believed]]
        own_sums = self.sums.column(episodes, self.names.index(RETURN))

        self.was_report_short |= bool(is_short.any())
        self.monitored |= bool(is_believed.any())
        self.do_reports_differ |= not np.allclose(returns[is_believed], own_sums, _SUM_ROUNDING, _SUM_ROUNDING)
        self.sums.put(episodes, self.names.index(RETURN), returns[is_believed])
        self.sums.put(episodes, self.names.index(LENGTH), lengths[is_believed])

    def _add_pairs(self, returns: np.ndarray, sub_envs: np.ndarray) -> None:
        sub_envs = np.append(np.arange(len(self.latest)), sub_envs).astype(np.int64)
        order = np.argsort(sub_envs, kind="stable")
        returns = np.append(self.latest, returns)[order]
        changes = np.diff(returns)
        same_env = np.diff(sub_envs[order]) == 0
        self.pairs.add(np.column_stack([returns[:-1], returns[1:], changes])[same_env & ~np.isnan(changes)])
        self.latest = returns[np.append(~same_env, True)]

    def add_table(self, episodes: EpisodeTable) -> EpisodeTable:
        """Take all episodes at once, without their steps. Returns the table with zeros in the columns that it lacks."""
        self.reported = [column.name for column in self.columns if column.name in episodes.columns]
        episodes = EpisodeTable(dict.fromkeys(self.names, np.zeros(len(episodes))) | episodes.columns)
        first = self.names.index(RETURN)  # Summing the zeros before it would take as long as reading a file.
        summary = Moments.empty(len(self.names) - 1 - first)
        summary.add(np.stack([episodes[name] for name in self.names[first:-1]]).T)
        self.summary = summary.padded(first, 0)
        self.kept = np.column_stack([episodes[name][:MOST_KEPT] for name in self.names])
        return episodes

    @property
    def is_overdue(self) -> bool:
        """Whether the oldest running episode must count as far as it has come.

        It is the one that ends the series, and the longer an episode, the likelier it is to be that one.
        """
        if self.clock.rounds is not None or self.count < _FEWEST_FOR_MEAN_LENGTH:
            return False
        return self.clock.oldest_age > _OVERDUE * self.mean(STEPS)

    def overdue(self, name: str) -> np.ndarray | None:
        """What a running episode that is already unusually long has so far, of what builds up with its length."""
        if self.monitored or not self.is_overdue:  # A monitor may add up other rewards than ours.
            return None
        if name == LENGTH:
            return np.array([float(self.clock.oldest_age)])
        sums = [RETURN, *(column.name for column in self.columns if column.reduce == "sum")]
        oldest = self.sums.rows(range(self.clock.counted, self.clock.counted + 1))
        return oldest[0, [self.names.index(name)]] if name in sums else None

    @property
    def oldest_unfinished(self) -> int:
        return max(self.oldest_dropped, int(self.clock.ages.max()))

    def drop_running(self) -> None:
        self.oldest_dropped = self.oldest_unfinished
        self.clock.drop_running()


def _names(columns: Sequence[Column]) -> list[str]:
    return [DISCOUNTED, STEPS, CARRY, RETURN, LENGTH, *(column.name for column in columns), SUB_ENV]
