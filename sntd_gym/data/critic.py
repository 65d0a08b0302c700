"""An agent's own critic, as the estimators see it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

NO_CRITIC = (
    "CriticBias needs an SB3 model with a critic. Pass one to PolicyEvaluationWrapper or evaluate_value, or use "
    "SNInferenceCallback."
)


class CriticReadings(NamedTuple):
    """What a critic says of some observations, under the policy that is being played.

    Attributes:
        values: Its output, which serves as a feature.
        predictions: The value that this stands for, in the env's units of reward.
        bonuses: The entropy bonus that it counts at each, in those units. It is 0 for most agents.
    """

    values: np.ndarray
    predictions: np.ndarray
    bonuses: np.ndarray


# Of a batch of observations and a number that seeds any draw. It gives None if there is no critic, or if that fails.
ReadCritic = Callable[[Any, int], CriticReadings | None]


class CriticTarget(NamedTuple):
    """How what a critic is trained to predict stands to an evaluation.

    Attributes:
        mismatch: Why the evaluation measures something else, with the remedy. It is empty if the two are alike.
        has_bonus: Whether the critic counts an entropy bonus.
        largest_reward: Training clips rewards to this size, in the env's units.
    """

    mismatch: str
    has_bonus: bool = False
    largest_reward: float = math.inf
