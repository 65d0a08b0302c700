"""Whether it pays to cut long episodes off ourselves.

Where they soon end anyway, a cut saves few steps and adds much noise, because what follows it is hard to guess. The
choice rests only on what has happened, so the estimate is unbiased either way.
"""

from dataclasses import dataclass

import numpy as np

from sntd_gym.data.block import Tail


@dataclass
class Hazard:
    """The steps and the terminations so far, in the last quarter before the age `cut` and beyond it."""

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
