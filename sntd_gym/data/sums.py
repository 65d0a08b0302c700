"""Numbers of each step become numbers of each episode, which wait here until the episode counts."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.jit import kernel
from sntd_gym._support.state import stored
from sntd_gym.data.episodes import LEFT_OUT, Timeline

SUM, MAX, MIN = range(3)


@kernel
def _fold(totals: np.ndarray, column: int, episode: np.ndarray, age: np.ndarray, values: np.ndarray, how: int) -> None:
    mask = len(totals) - 1
    for t in range(len(episode)):
        if episode[t] == LEFT_OUT:
            continue
        row = episode[t] & mask
        if age[t] == 0:
            totals[row, column] = values[t]
        elif how == SUM:
            totals[row, column] += values[t]
        elif (values[t] > totals[row, column]) == (how == MAX):
            totals[row, column] = values[t]


@kernel
def _put(totals: np.ndarray, column: int, episodes: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(episodes)):
        if episodes[i] != LEFT_OUT:
            totals[episodes[i] & (len(totals) - 1), column] = values[i]


@stored("episode-sums", "totals")
@dataclass
class EpisodeSums:
    """A ring of rows, as many as a power of two. An episode has the row of its number, modulo that."""

    totals: np.ndarray

    @classmethod
    def start(cls, columns: int) -> "EpisodeSums":
        return cls(np.zeros((1, columns)))

    @classmethod
    def holding(cls, rows: np.ndarray, first: int, room: int = 0) -> "EpisodeSums":
        """With these rows for the episodes from number `first` on, and room for so many in all."""
        size = 1 << (max(room, len(rows), 1) - 1).bit_length()
        totals = np.zeros((size, rows.shape[1]))
        totals[(first + np.arange(len(rows))) % size] = rows
        return cls(totals)

    def rows(self, numbers: range) -> np.ndarray:
        return self.totals.take(np.arange(numbers.start, numbers.stop) & (len(self.totals) - 1), axis=0)

    def make_room(self, timeline: Timeline) -> None:
        """Call it first, for each block."""
        first = timeline.complete.start
        room = max(int(timeline.episode.max()) + 1 - first, timeline.most_waiting)
        if room > len(self.totals):
            self.totals = self.holding(self.rows(range(first, first + len(self.totals))), first, room).totals

    def fold(self, timeline: Timeline, column: int, values: np.ndarray, how: int = SUM) -> None:
        """Combine a value for each step with those of its episode so far."""
        _fold(self.totals, column, timeline.episode, timeline.age, np.ascontiguousarray(values, np.float64), how)

    def put(self, episodes: np.ndarray, column: int, values: np.ndarray) -> None:
        _put(self.totals, column, episodes, values.astype(np.float64))

    def add(self, timeline: Timeline, terms: np.ndarray) -> np.ndarray:
        """Add a row of terms for each step. Returns the sums of the episodes that have come to count."""
        self.make_room(timeline)
        for column, values in enumerate(terms.T):
            self.fold(timeline, column, values)
        return self.rows(timeline.complete)
