"""Transitions become an `EpisodeTable`.

Its rows are episodes as they are scored. Where a monitor reports on games of several lives, those are whole games.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data import sums as folds
from sntd_gym.data.columns import (
    GAME_GOES_ON,
    IS_SUCCESS,
    LANE,
    LENGTH,
    MONITOR_LENGTH,
    MONITOR_RETURN,
    RETURN,
    Column,
    EpisodeTable,
)
from sntd_gym.data.episode_log import is_overdue
from sntd_gym.data.episodes import MOST_KEPT, EpisodeClock, Rounds, Timeline
from sntd_gym.data.sums import EpisodeSums
from sntd_gym.data.transitions import Transitions
from sntd_gym.stats.moments import Moments

_FOLDS = {"sum": folds.SUM, "mean": folds.SUM, "max": folds.MAX, "min": folds.MIN}
_FEWEST_TO_CORRELATE, _PROPORTIONAL = 20, 0.8  # From so many games, such a correlation is no accident.
_MOST_STRETCH = 2.0  # A limit that is set far above any episode says nothing of what is possible.


def game_ends(steps: Transitions) -> np.ndarray:
    return steps.ends & ~(steps.info[GAME_GOES_ON] > 0) if GAME_GOES_ON in steps.info else steps.ends


@stored("game-log", "clock sums summary kept columns reported monitored has_lives")
@dataclass
class ScoreLog:
    """The arrays have a column for each of `names`.

    Attributes:
        summary: Of the episodes that count, without their lanes.
        kept: The rows of the first `MOST_KEPT` of them.
        columns: Those that come from `info`.
        reported: The names of those for which any step had a value.
        has_lives: Whether any game was made of several episodes.
    """

    clock: EpisodeClock
    sums: EpisodeSums
    summary: Moments
    kept: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    columns: list[Column] = field(default_factory=lambda: [IS_SUCCESS])
    reported: list[str] = field(default_factory=list)
    monitored: bool = False
    has_lives: bool = False

    @classmethod
    def start(cls, lanes: int, rounds: Rounds | None = None, columns: Sequence[Column] = (IS_SUCCESS,)) -> "ScoreLog":
        width = len(columns) + 3
        clock = EpisodeClock.start(lanes, rounds)
        return cls(clock, EpisodeSums.start(width), Moments.empty(width - 1), np.zeros((0, width)), list(columns))

    @property
    def names(self) -> list[str]:
        return [RETURN, LENGTH, *(column.name for column in self.columns), LANE]

    @property
    def table(self) -> EpisodeTable:
        """The episodes that are kept."""
        return EpisodeTable(dict(zip(self.names, self.kept.T, strict=True)))

    def add(self, steps: Transitions, lives: Timeline, their_clock: EpisodeClock) -> EpisodeTable:
        """Returns the episodes that have come to count. `lives` is how the agent's episodes cut these steps."""
        self.has_lives |= bool(GAME_GOES_ON in steps.info and (steps.info[GAME_GOES_ON] > 0).any())
        if self.has_lives:
            timeline = self.clock.tick(steps.lane, game_ends(steps), steps.resets)
        else:
            timeline = lives
            self.clock = their_clock.copy()
        ends = timeline.ends
        ended = timeline.episode[timeline.ends]
        self.sums.make_room(timeline)
        self.sums.fold(timeline, self.names.index(RETURN), steps.rewards)
        self.sums.put(ended, self.names.index(LENGTH), timeline.age[ends] + 1)
        self.sums.put(ended, self.names.index(LANE), steps.lane[ends])
        for column in self.columns:
            self._reduce(column, steps, timeline)
        if MONITOR_LENGTH in steps.info:
            self._take_monitors_scores(steps, timeline)
        rows = self.sums.rows(timeline.complete)
        return self.record(EpisodeTable(dict(zip(self.names, rows.T, strict=True)), timeline.complete.start))

    def _reduce(self, column: Column, steps: Transitions, timeline: Timeline) -> None:
        index = self.names.index(column.name)
        ends = timeline.ends
        ended = timeline.episode[timeline.ends]
        which = ends if column.reduce == "last" else slice(None)
        given = steps.info.get(column.name)
        values = np.zeros(steps.size if column.reduce != "last" else len(ends))
        if given is not None and (is_given := ~np.isnan(given[which])).any():
            values[is_given] = given[which][is_given]
            self.reported = list(dict.fromkeys([*self.reported, column.name]))
        if column.reduce == "last":
            self.sums.put(ended, index, values)
        else:
            self.sums.fold(timeline, index, values, _FOLDS[column.reduce])
        if column.reduce == "mean":
            totals = self.sums.totals[ended % len(self.sums.totals), index]
            self.sums.put(ended, index, totals / (timeline.age[ends] + 1))

    def _take_monitors_scores(self, steps: Transitions, timeline: Timeline) -> None:
        scored = timeline.ends[steps.info[MONITOR_LENGTH][timeline.ends] > 0]
        self.monitored |= bool(len(scored))
        for name, source in ((RETURN, MONITOR_RETURN), (LENGTH, MONITOR_LENGTH)):
            self.sums.put(timeline.episode[scored], self.names.index(name), steps.info[source][scored])

    def completed(self, episodes: EpisodeTable) -> EpisodeTable:
        """A table from elsewhere, with zeros in the columns that it lacks."""
        self.reported = [column.name for column in self.columns if column.name in episodes.columns]
        return EpisodeTable(dict.fromkeys(self.names, np.zeros(len(episodes))) | episodes.columns)

    def record(self, episodes: EpisodeTable) -> EpisodeTable:
        """Count finished episodes, and return them."""
        if len(episodes):
            self.summary.add(np.stack([episodes[name] for name in self.names[:-1]]).T)
            if (room := MOST_KEPT - len(self.kept)) > 0:
                self.kept = np.vstack([self.kept, np.column_stack([episodes[name][:room] for name in self.names])])
        return episodes

    def is_constant(self, name: str) -> bool:
        return self.summary.constant(self.names.index(name))

    def overdue(self, name: str) -> np.ndarray | None:
        """What a running episode that is already unusually long has so far, of what builds up with its length."""
        if self.monitored or not is_overdue(self.clock, self.summary):  # A monitor may add up other rewards than ours.
            return None
        if name == LENGTH:
            return np.array([float(self.clock.oldest_age)])
        sums = [RETURN, *(column.name for column in self.columns if column.reduce == "sum")]
        oldest = self.sums.rows(range(self.clock.counted, self.clock.counted + 1))
        return oldest[0, [self.names.index(name)]] if name in sums else None

    def stretch(self, name: str, time_limit: int | None, gamma: float, zero: float = 0.0) -> float:
        """The share of a column's mean that a game would add by lasting to the limit, if it builds up with length."""
        values = self.table[name] - zero
        lengths = self.table[LENGTH]
        if not time_limit or len(values) < _FEWEST_TO_CORRELATE or not (np.ptp(values) and np.ptp(lengths)):
            return 0.0
        if np.corrcoef(values, lengths)[0, 1] * np.sign(values.mean()) < _PROPORTIONAL:
            return 0.0
        longest, typical = (steps if gamma == 1 else 1 - gamma**steps for steps in (time_limit, lengths.mean()))
        return float(np.clip(longest / typical - 1, 0, _MOST_STRETCH))

    def drop_running(self) -> None:
        self.clock.drop_running()
