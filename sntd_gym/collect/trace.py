"""Steps, as they are taken, become one block of transitions."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym.collect.monitors import End
from sntd_gym.collect.source import Steps
from sntd_gym.data.block import GOES_ON, LENGTH, RETURN, SUCCESS, Tail
from sntd_gym.features import observations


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


class Trace(ABC):
    """The steps of one block.

    Attributes:
        size: Their number so far, with those that do not count and without those past a time limit.
    """

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self.size = self.tail_steps = 0
        self.tails: list[Tail] = []
        self._ends: list[tuple[int, End, bool, float]] = []

    def end(self, end: End, goes_on: bool = False, followed: float = 0.0) -> None:
        """Of an episode, at its lane's last step. `goes_on` is whether its game does."""
        self._ends.append((self.size - self._lanes + end.lane, end, goes_on, followed))

    @abstractmethod
    def steps(self) -> tuple[Steps, np.ndarray]:
        """The steps, and the `origin` of those that began an episode."""


class StepList(Trace):
    """Of one env. `present` is any observation, which gives an empty block its shape."""

    def __init__(self, space: spaces.Space, present: Any) -> None:
        super().__init__(1)
        self._space, self._seen = space, [present]
        self._rewards: list[float] = []
        self._lasts = [0]  # The observations from which no step leaves.
        self._starts: list[int] = []

    def add_steps(self, origin: Any, reached: list[Any], rewards: list[float], is_start: bool) -> Any:
        """Successive steps of one episode. Returns the last observation."""
        if not rewards:
            return origin
        if is_start:
            self._starts.append(len(self._seen))
        self._seen += [origin, *reached[: len(rewards)]]
        if self._seen[-1] is None:  # A terminal observation may be anything.
            self._seen[-1] = origin
        self._lasts.append(len(self._seen) - 1)
        self._rewards += rewards
        self.size += len(rewards)
        return self._seen[-1]

    def steps(self) -> tuple[Steps, np.ndarray]:
        origin, rewards = np.delete(np.arange(len(self._seen)), self._lasts), np.array(self._rewards, np.float64)
        terminated, truncated, reports, followed = reported(self.size, self._ends)
        moves = origin, origin + 1, rewards, terminated, truncated, np.zeros(self.size, np.int64)
        seen = observations.stack(self._space, self._seen)
        steps = Steps(seen, *moves, reports, followed, tails=self.tails, tail_steps=self.tail_steps)
        return steps, np.array(self._starts, np.int64)


class StepRows(Trace):
    """Of several lanes. A step leaves from the observation that the one before it reached, or from a reset's."""

    def __init__(self, current: Any, lanes: int) -> None:
        super().__init__(lanes)
        self._current = current
        self._rows: list[tuple[Any, np.ndarray, np.ndarray, np.ndarray]] = []
        self._starts: list[Any] = []
        self._started: list[int] = []  # The step that leaves from each of those observations.

    def add_row(self, reached: Any, rewards: np.ndarray, counted: np.ndarray, starts: np.ndarray) -> None:
        """A step of each lane, with the marks of those that count and of those that begin an episode."""
        self._rows.append((reached, rewards, counted, starts))
        self.size += self._lanes

    def begin(self, current: Any, which: list[int]) -> None:
        self._starts.append(observations.take(current, which))
        self._started += [self.size + lane for lane in which]

    def steps(self) -> tuple[Steps, np.ndarray]:
        reached, *columns = zip(*self._rows, strict=True) if self._rows else ((), [[]], *[[np.zeros(0, bool)]] * 2)
        rewards, counted, firsts = map(np.concatenate, columns)
        n, seen = len(rewards), observations.concatenate([self._current, *reached, *self._starts])
        origin, kept = np.arange(n + self._lanes), np.flatnonzero(counted)
        origin[self._started] = len(origin) + np.arange(len(self._started))
        terminated, truncated, reports, followed = (each.take(kept, axis=0) for each in reported(n, self._ends))
        moves = origin[kept], kept + self._lanes, rewards[kept], terminated, truncated, kept % self._lanes
        steps = Steps(seen, *moves, reports, followed, tails=self.tails, tail_steps=self.tail_steps)
        return steps, steps.origin[firsts[kept]]
