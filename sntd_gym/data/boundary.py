"""What an episode's end means for the update. Every way of evaluating a policy uses these rules."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support import checks


@dataclass(frozen=True)
class Boundary:
    gamma: float
    terminal: str = "zero"
    truncation: str = "bootstrap"

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", checks.real("gamma", self.gamma, 0, 1, closed=True))
        checks.choice("terminal", self.terminal, ("zero", "keep"))
        checks.choice("truncation", self.truncation, ("bootstrap", "terminal"))
        if self.gamma == 1 and self.terminal == "keep":
            raise ValueError('gamma=1 with terminal="keep" has no finite value. Use gamma < 1 or terminal="zero".')

    def discounts(self, terminated: np.ndarray, truncated: np.ndarray) -> np.ndarray:
        """The weight of the true next state's value. Termination wins when both flags are set."""
        discounts = np.full(len(terminated), self.gamma)
        if self.terminal == "zero":
            discounts[terminated | truncated if self.truncation == "terminal" else terminated] = 0
        return discounts
