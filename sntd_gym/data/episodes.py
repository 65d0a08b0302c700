"""Per-step terms become per-episode sums, without favouring short episodes."""

import copy
from dataclasses import dataclass

import numpy as np

from sntd_gym._support.jit import kernel
from sntd_gym._support.state import stored

_MAX_WAITING = 2**18  # Bounds the memory that one stuck episode can hold up.
_MOST_ROUNDS_AHEAD = 128  # Bounds the memory that a lane of short episodes can fill. Its surplus is left out.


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
def _number_by_round(
    lane: np.ndarray, age: np.ndarray, running: np.ndarray, played: np.ndarray, most_ahead: int
) -> np.ndarray:
    episode, fewest = np.empty(len(lane), np.int64), played.min()
    for t in range(len(lane)):
        g = lane[t]
        if age[t] == 0:
            if played[g] - fewest >= most_ahead:
                fewest = played.min()
            counts = played[g] - fewest < most_ahead
            running[g] = played[g] * len(played) + g if counts else -1
            played[g] += counts
        episode[t] = running[g]
    return episode


@kernel
def _add(totals: np.ndarray, row: np.ndarray, terms: np.ndarray) -> None:
    for t in range(len(row)):
        if row[t] >= 0:
            for j in range(terms.shape[1]):
                totals[row[t], j] += terms[t, j]


@stored("rounds", "played running total first stop")
@dataclass
class Rounds:
    """For lanes that may be different tasks. Round k is each lane's k-th episode, and counts once all have ended.

    Each lane then weighs the same. Nor are short episodes favoured: whether k rounds fit into the steps does not depend
    on the order of a lane's first k episodes, so their mean is an unbiased estimate.

    Attributes:
        played: The episodes that each lane has begun. The k-th of lane i has the number k * lanes + i.
        total: The budget in episodes, whose last round may be partial. 0 for a budget in steps.
        first, stop: The range of the numbers that came to count in the last block.
    """

    played: np.ndarray
    running: np.ndarray
    total: int
    first: int = 0
    stop: int = 0

    @classmethod
    def start(cls, lanes: int, total: int) -> "Rounds":
        return cls(np.zeros(lanes, np.int64), np.zeros(lanes, np.int64), total)

    @property
    def shares(self) -> np.ndarray | None:
        """The weight of an episode of each lane, if a partial round gives some lanes one more."""
        whole, extra = divmod(self.total, len(self.played))
        return np.where(np.arange(len(self.played)) < extra, whole / (whole + 1), 1.0) if whole and extra else None

    def number(self, lane: np.ndarray, age: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        """Each step's episode number, or -1 where the episode is left out."""
        lanes = len(self.played)
        episode = _number_by_round(lane, age, self.running, self.played, self.total or _MOST_ROUNDS_AHEAD)
        finished = self.played - (is_running & (self.running >= 0))
        unfinished = int((finished * lanes + np.arange(lanes)).min())
        self.first, self.stop = self.stop, max(unfinished - unfinished % lanes, self.total * (unfinished >= self.total))
        return episode


@stored("episode-clock", "running ages started rounds")
@dataclass
class EpisodeClock:
    """Numbers the episodes of all lanes in the order in which they start, or else by `rounds`."""

    running: np.ndarray
    ages: np.ndarray
    started: int = 0
    rounds: Rounds | None = None

    @classmethod
    def start(cls, lanes: int, rounds: Rounds | None = None) -> "EpisodeClock":
        return cls(np.zeros(lanes, np.int64), np.zeros(lanes, np.int64), 0, copy.deepcopy(rounds))

    def tick(self, lane: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each step's episode number, and the number of steps before it in that episode."""
        episode, age, self.started = _number(lane, ends, self.running, self.ages, self.started)
        return episode if self.rounds is None else self.rounds.number(lane, age, self.ages > 0), age

    def drop_running(self) -> None:
        self.ages[:] = 0
        if self.rounds is not None:
            self.rounds.played[:] = self.rounds.stop // len(self.ages)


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

    def add(self, episode: np.ndarray, ends: np.ndarray, terms: np.ndarray, rounds: Rounds | None = None) -> np.ndarray:
        """Returns the sums that are released. With `rounds`, those are the ones that it says."""
        self.released = self.released if rounds is None else rounds.first
        row = episode - self.released
        extra = max(0, int(row.max()) + 1 - len(self.finished))
        totals = np.concatenate([self.totals, np.zeros((extra, terms.shape[1]))])
        finished = np.concatenate([self.finished, np.zeros(extra, bool)])
        _add(totals, row, np.ascontiguousarray(terms))
        finished[row[ends & (row >= 0)]] = True
        ready = len(finished) if finished.all() else int(finished.argmin())
        ready = ready if rounds is None else rounds.stop - rounds.first
        self.totals, self.finished, self.released = totals[ready:], finished[ready:], self.released + ready
        if len(self.finished) > _MAX_WAITING and rounds is None:
            self.abandoned = True
            self.discard()
        return totals[:ready]

    def discard(self) -> None:
        """Forget the episodes that are running or waiting."""
        self.released += len(self.finished)
        self.totals, self.finished = self.totals[:0], self.finished[:0]
