"""Per-step terms become per-episode sums, without favouring short episodes."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.jit import kernel
from sntd_gym._support.state import stored

_MAX_WAITING = 2**18  # Bounds the memory that one stuck episode can hold up.


@kernel
def _number(lane: np.ndarray, ends: np.ndarray, running: np.ndarray, ages: np.ndarray, started: int) -> tuple:
    episode, age = np.empty(len(lane), np.int64), np.empty(len(lane), np.int64)
    for t in range(len(lane)):
        g = lane[t]
        if ages[g] == 0:
            running[g] = started
            started += 1
        episode[t], age[t] = running[g], ages[g]
        ages[g] = 0 if ends[t] else ages[g] + 1
    return episode, age, started


@kernel
def _add(totals: np.ndarray, row: np.ndarray, terms: np.ndarray) -> None:
    for t in range(len(row)):
        if row[t] >= 0:
            for j in range(terms.shape[1]):
                totals[row[t], j] += terms[t, j]


@stored("episode-clock", "running ages started")
@dataclass
class EpisodeClock:
    """Numbers the episodes of all lanes in the order in which they start."""

    running: np.ndarray
    ages: np.ndarray
    started: int = 0

    @classmethod
    def start(cls, lanes: int) -> "EpisodeClock":
        return cls(np.zeros(lanes, np.int64), np.zeros(lanes, np.int64))

    def tick(self, lane: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each step's episode number, and the number of steps before it in that episode."""
        episode, age, self.started = _number(lane, ends, self.running, self.ages, self.started)
        return episode, age


@stored("episode-sums", "totals finished released abandoned")
@dataclass
class EpisodeSums:
    """Releases sums in starting order, up to the first episode that is still running.

    Taking episodes as they finish would drop one long episode in every lane, a bias that grows with the lanes.
    """

    totals: np.ndarray
    finished: np.ndarray
    released: int = 0
    abandoned: bool = False

    @classmethod
    def start(cls, columns: int) -> "EpisodeSums":
        return cls(np.zeros((0, columns)), np.zeros(0, bool))

    def add(self, episode: np.ndarray, ends: np.ndarray, terms: np.ndarray) -> np.ndarray:
        row = episode - self.released
        extra = max(0, int(row.max()) + 1 - len(self.finished))
        totals = np.concatenate([self.totals, np.zeros((extra, terms.shape[1]))])
        finished = np.concatenate([self.finished, np.zeros(extra, bool)])
        _add(totals, row, np.ascontiguousarray(terms))
        finished[row[ends & (row >= 0)]] = True
        ready = len(finished) if finished.all() else int(finished.argmin())
        self.totals, self.finished, self.released = totals[ready:], finished[ready:], self.released + ready
        if len(self.finished) > _MAX_WAITING:
            self.abandoned = True
            self.discard()
        return totals[:ready]

    def discard(self) -> None:
        """Forget the episodes that are running or waiting."""
        self.released += len(self.finished)
        self.totals, self.finished = self.totals[:0], self.finished[:0]
