"""Runs past a time limit, which measure the value that a discounted return would still gain there.

`estimators/tails.py` turns them into corrections.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sntd_gym.data.transitions import Tail
from sntd_gym.features import observations


@dataclass
class Hazard:
    """Whether it pays to cut long episodes off ourselves, at the age `cut`.

    Where they soon end anyway, a cut saves few steps and adds much noise, because what follows it is hard to guess. The
    choice rests only on what has happened, so it adds no bias.

    Attributes:
        steps, terminations: Those so far, in the last quarter before the cut and beyond it.
    """

    cut: int
    steps: float = 0.0
    terminations: float = 0.0

    def _late(self, ages: np.ndarray | int) -> float:
        return float(np.maximum(ages - 3 * self.cut // 4, 0).sum())

    def add_episode(self, length: int, terminated: bool) -> None:
        self.steps += (late := self._late(length))
        self.terminations += terminated and late > 0

    def add_tail(self, tail: Tail, chance: float) -> None:
        self.steps += tail.steps / chance
        self.terminations += tail.terminated / chance

    def favours_cutting(self, ages: np.ndarray) -> bool:
        """Whether an episode at the cut would go on for as long again, given the `ages` of those under way."""
        return self.steps + self._late(ages) >= self.terminations * self.cut


class UnderWay(NamedTuple):
    """A tail so far, the steps that it is to take in all, and the chance that its episode had of getting one."""

    tail: Tail
    length: int
    chance: float


class Tails:
    """Chooses the episodes that go on, and keeps the books of their steps.

    Attributes:
        gamma: If given, a share of the episodes that are cut off go on, to measure what follows at this discount.
        cut: The age at which we cut episodes off ourselves.
        every_state, keep_observations: As in `Plan`.
        are_possible: False once the env or the policy has failed past a limit.
        under_way: For each env that is past its limit.
        steps: Those taken since the last `take`.
    """

    def __init__(self, are_possible: bool) -> None:
        self.gamma: float | None = None
        self.cut: int | None = None
        self.every_state = False
        self.keep_observations = False
        self.are_possible = are_possible
        self.under_way: dict[int, UnderWay] = {}
        self.steps = 0
        self._ended: list[Tail] = []

    def share(self, age: int) -> float:
        """The share of the episodes cut at this age that go on.

        It is larger where more weight lies beyond, but takes a third of the steps at most.
        """
        if self.gamma is None:
            return 0.0
        weight = self.gamma**age
        if self.every_state and age:
            weight = self.gamma * (1 - weight) / (1 - self.gamma) / age
        return min(math.sqrt(weight / 2), age * (1 - self.gamma) / 2)

    def start(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._owed = self._rng.random()
        self.hazard = Hazard(self.cut or 0)

    def note_episode(self, age: int, terminated: bool) -> None:
        if self.cut:
            self.hazard.add_episode(age, terminated)

    def draw(self, sub_env: int, age: int, terminated: bool) -> float:
        """If this episode is to go on, returns one over the chance of that. Otherwise 0."""
        chance = self.share(age) if self.are_possible and not terminated else 0.0
        self._owed += chance  # Evenly spaced draws, so that the number of tails is no matter of luck.
        if self._owed < 1:
            return 0.0
        self._owed -= 1
        length = int(self._rng.geometric(1 - (self.gamma or 0)))
        self.under_way[sub_env] = UnderWay(Tail(sub_env), length, chance)
        return 1 / chance

    def note_observation(self, sub_env: int, observation: Any) -> None:
        """The one that a tail's next step leaves. Call it only if `keep_observations`."""
        self.under_way[sub_env].tail.observations.append(observations.snapshot(observation))

    def add_step(self, sub_env: int, reward: float, terminated: bool, truncated: bool) -> bool:
        """Returns whether it was the tail's last. A truncation means that the env could not go on."""
        tail, length, _ = self.under_way[sub_env]
        self.steps += 1
        tail.paid += reward
        tail.steps += 1
        tail.terminated = terminated
        is_last = terminated or truncated or tail.steps == length
        if is_last:
            self.finish(sub_env, failed=truncated)
        return is_last

    def finish(self, sub_env: int, failed: bool) -> None:
        tail, _, chance = self.under_way.pop(sub_env)
        self.hazard.add_tail(tail, chance)
        if failed:
            self.give_up(sub_env)
            self.cut = None
        else:
            self._ended.append(tail)

    def give_up(self, sub_env: int) -> None:
        self.are_possible = False
        self._ended.append(Tail(sub_env, failed=True))

    def take(self, ends_all: bool) -> tuple[list[Tail], int]:
        """The tails that have ended and the steps that tails took, since the last call. The budget's end ends all."""
        if ends_all:
            self._ended += [self.under_way.pop(sub_env).tail for sub_env in list(self.under_way)]
        taken = self._ended, self.steps
        self._ended = []
        self.steps = 0
        return taken
