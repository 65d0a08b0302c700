"""Rows of simultaneous steps become one block of transitions."""

from typing import Any

import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream.monitors import End
from sntd_gym.stream.source import Steps
from sntd_gym.td.block import GOES_ON, LENGTH, RETURN, SUCCESS, Tail


def reported(n: int, ends: list[tuple[int, End, bool, float]]) -> tuple[np.ndarray, ...]:
    """The `terminated`, `truncated`, `reports` and `followed` of `n` steps, from the ends among them."""
    terminated, truncated, reports, followed = (
        np.zeros(n, bool),
        np.zeros(n, bool),
        np.full((n, 4), np.nan),
        np.zeros(n),
    )
    for index, end, goes_on, followed[index] in ends:
        (terminated if end.terminated else truncated)[index] = True
        if end.score is not None:
            reports[index, RETURN], reports[index, LENGTH] = end.score
        if end.success is not None:
            reports[index, SUCCESS] = end.success
        if goes_on:
            reports[index, GOES_ON] = 1
    return terminated, truncated, reports, followed


class Trace:
    """A step leaves from the observation that the one before it reached, unless a reset came between.

    Attributes:
        size: The number of steps so far, with those that do not count.
    """

    def __init__(self, current: Any, lanes: int) -> None:
        self._lanes, self._current = lanes, current
        self.size = 0
        self._rows: list[tuple[Any, np.ndarray, np.ndarray, np.ndarray]] = []
        self._starts: list[Any] = []
        self._started: list[int] = []  # The step that leaves from each of those observations.
        self._ends: list[tuple[int, End, bool, float]] = []
        self.tails: list[Tail] = []
        self.tail_steps = 0

    def add(self, reached: Any, rewards: np.ndarray, counted: np.ndarray, starts: np.ndarray) -> None:
        """Whole rows of steps, with the marks of those that count and of those that begin an episode."""
        self._rows.append((reached, rewards, counted, starts))
        self.size += len(rewards)

    def begin(self, current: Any, which: list[int]) -> None:
        self._starts.append(observations.take(current, which))
        self._started += [self.size + lane for lane in which]

    def end(self, end: End, goes_on: bool = False, followed: float = 0.0) -> None:
        """Of an episode in the last row. `goes_on` is whether its game does."""
        self._ends.append((self.size - self._lanes + end.lane, end, goes_on, followed))

    def steps(self) -> tuple[Steps, np.ndarray]:
        """The steps, and the `origin` of those that began an episode."""
        reached, *columns = zip(*self._rows, strict=True) if self._rows else ((), [[]], *[[np.zeros(0, bool)]] * 2)
        rewards, counted, firsts = map(np.concatenate, columns)
        n, seen = len(rewards), observations.concatenate([self._current, *reached, *self._starts])
        origin, kept = np.arange(n + self._lanes), np.flatnonzero(counted)
        origin[self._started] = len(origin) + np.arange(len(self._started))
        terminated, truncated, reports, followed = (each.take(kept, axis=0) for each in reported(n, self._ends))
        moves = origin[kept], kept + self._lanes, rewards[kept], terminated, truncated, kept % self._lanes
        steps = Steps(seen, *moves, reports, followed, tails=self.tails, tail_steps=self.tail_steps)
        return steps, steps.origin[firsts[kept]]
