"""How often training will call a callback, and what share of its time goes to evaluations."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

_LARGE_SHARE = 1 / 4
_SECONDS_WORTH_SAVING = 3.0  # The process of background=True takes about so long to start.


def calls_in_training(model: Any, total_timesteps: float | None) -> float:
    """SB3 finishes the rollout in which it reaches `total_timesteps`."""
    frequency = getattr(model, "train_freq", None)
    if isinstance(model, OnPolicyAlgorithm):
        rollout = model.n_steps
    elif isinstance(frequency, TrainFreq) and frequency.unit == TrainFrequencyUnit.STEP:
        rollout = frequency.frequency
    else:
        return math.inf  # Its rollouts have no fixed length.
    if total_timesteps is None or math.isinf(total_timesteps):
        return math.inf
    return rollout * math.ceil((total_timesteps - model.num_timesteps) / (rollout * model.n_envs))


class TimeSpent:
    """The seconds that a callback has seen go to training and to its evaluations, over all calls of `learn`."""

    def __init__(self) -> None:
        self._training = 0.0
        self._evaluating = 0.0
        self._training_since = time.perf_counter()

    def begin_training(self) -> None:
        self._training_since = time.perf_counter()

    def end_training(self) -> None:
        self._training += time.perf_counter() - self._training_since

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """What Numba takes to compile is left out, as it does that only once."""
        self.end_training()
        began = time.perf_counter()
        compiling: list[float] = []
        with event.install_timer("numba:compiler_lock", compiling.append):
            yield
        self._evaluating += time.perf_counter() - began - sum(compiling)
        self.begin_training()

    @property
    def share_of_evaluating(self) -> float:
        return self._evaluating / (self._evaluating + self._training)

    @property
    def is_evaluating_slow(self) -> bool:
        return self._evaluating > _SECONDS_WORTH_SAVING and self.share_of_evaluating > _LARGE_SHARE
