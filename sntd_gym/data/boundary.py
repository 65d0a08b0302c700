"""What an episode's end means for the update. Every way of evaluating a policy uses these rules."""

import math
from dataclasses import dataclass
from typing import Any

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
        final = terminated | (truncated & (self.truncation == "terminal"))
        return np.where(final & (self.terminal == "zero"), 0.0, self.gamma)


def as_reward(reward: Any, step: int) -> float:
    """Accept any number, one-element array or one-element tensor that is finite."""
    try:
        if isinstance(reward, str | bytes):
            raise TypeError
        value = float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"The env's reward at step {step} is {checks.show(reward)}, but a reward must be one finite number. "
            "Fix the env, or convert its reward with gymnasium.wrappers.TransformReward."
        )
    return value


def as_rewards(rewards: Any, lanes: int, steps_before: int) -> np.ndarray:
    """The same check for one step of a vector env."""
    if type(rewards) is np.ndarray and rewards.shape == (lanes,) and rewards.dtype.kind in "fiub":
        values = rewards.astype(np.float64)
        if math.isfinite(values.sum()):
            return values
    return np.array([as_reward(rewards[i], steps_before + i + 1) for i in range(lanes)])
