"""Rows of simultaneous steps become one block of transitions."""

from typing import Any

import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream.bank import End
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
    """A step leaves from the observation that the one before it reached, unless a reset came between."""

    def __init__(self, current: Any, lanes: int) -> None:
        self._lanes, self._parts, self._size = np.arange(lanes), [current], lanes
        self._at = self._lanes
        self.rows: list[tuple[np.ndarray, ...]] = []
        self._ends: list[tuple[int, End, bool, float]] = []
        self.tails: list[Tail] = []
        self.tail_steps = 0

    def begin(self, current: Any, which: list[int]) -> None:
        self._parts.append(observations.take(current, which))
        self._at = self._at.copy()
        self._at[which] = self._size + self._lanes[: len(which)]
        self._size += len(which)

    def step(self, reached: Any, rewards: np.ndarray, counted: np.ndarray, firsts: np.ndarray) -> None:
        self._parts.append(reached)
        origin, self._at = self._at, self._size + self._lanes
        self._size += len(origin)
        self.rows.append((origin, self._at, rewards, counted, firsts))

    def end(self, end: End, goes_on: bool = False, followed: float = 0.0) -> None:
        """Of an episode in the last row. `goes_on` is whether its game does."""
        self._ends.append(((len(self.rows) - 1) * len(self._lanes) + end.lane, end, goes_on, followed))

    def steps(self) -> Steps:
        nothing = [(self._lanes[:0], self._lanes[:0], np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))]
        origin, arrival, rewards, counted, firsts = map(np.concatenate, zip(*(self.rows or nothing), strict=True))
        terminated, truncated, reports, followed = reported(len(origin), self._ends)
        lane = np.tile(self._lanes, len(self.rows))
        columns = origin, arrival, rewards, terminated, truncated, lane, reports, followed, firsts
        kept = (column[counted] for column in columns)
        return Steps(observations.concatenate(self._parts), *kept, self.tails, self.tail_steps)  # type: ignore[call-arg, arg-type]
