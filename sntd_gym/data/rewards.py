"""Rewards, in whatever form an env gives them, become finite floats."""

import math
from typing import Any

import numpy as np

from sntd_gym._support import checks

PLAIN_NUMBERS = float, int  # A finite reward of these types needs no call of `as_reward`.
REWARD_ROUNDING = 1e-6  # Relative. Rewards often have single precision.


def as_reward(reward: Any, step: int) -> float:
    """Accept any number, one-element array or one-element tensor that is finite."""
    if not math.isfinite(value := checks.number_or_nan(reward)):
        raise ValueError(
            f"The env's reward at step {step} is {checks.show(reward)}, but a reward must be one finite number. "
            "Fix the env, or convert its reward with gymnasium.wrappers.TransformReward."
        )
    return value


def as_rewards(rewards: Any, lanes: int, steps_before: int) -> np.ndarray:
    """The same check for one step of a vector env. The result is a copy."""
    array = checks.as_numpy(rewards)
    if lanes == 1 and not np.ndim(array):
        array = rewards = [array]
    if type(array) is np.ndarray and array.shape in ((lanes,), (lanes, 1)) and array.dtype.kind in "fiub":
        values = array.ravel().astype(np.float64)
        if math.isfinite(np.add.reduce(values)):
            return values
    return np.array([as_reward(rewards[i], steps_before + i + 1) for i in range(lanes)])
