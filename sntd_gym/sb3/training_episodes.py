"""What training shows of the task: whether its episodes end, and how long they take."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class TrainingEpisodes:
    """Counts the episodes that end in training.

    Args:
        counts_truncations: False if training has a time limit that the evaluation lacks, whose ends then say nothing.
    """

    def __init__(self, n_envs: int, counts_truncations: bool) -> None:
        self.n_envs = n_envs
        self._counts_truncations = counts_truncations
        self._steps = 0
        self._began_at = np.zeros(n_envs, np.int64)
        self._total_length = 0
        self.count = 0

    @property
    def mean_length(self) -> float:
        return self._total_length / self.count

    def note_step(self, training_locals: Mapping[str, Any]) -> bool:
        """Take the `locals` of a step of SB3's. Returns whether an episode that counts has ended in it."""
        self._steps += 1
        dones = training_locals.get("dones")
        if dones is None or not np.count_nonzero(dones):
            return False
        count_before = self.count
        for sub_env in np.flatnonzero(dones).tolist():
            if self._counts_truncations or not training_locals["infos"][sub_env].get("TimeLimit.truncated"):
                self.count += 1
                self._total_length += self._steps - int(self._began_at[sub_env])
            self._began_at[sub_env] = self._steps
        return self.count > count_before
