"""How long an env remembers its past, which decides whether a mean over its steps is a long-run mean."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.warm_up import WarmUp
from sntd_gym.td.normalizer import Bridges


@stored("memory", "bridges moments")
@dataclass
class Memory:
    """Measures for how many steps a series stays alike in each env: its long-run variance over that of one step."""

    bridges: Bridges
    moments: Moments

    @classmethod
    def start(cls, n_envs: int) -> "Memory":
        return cls(Bridges.empty(n_envs, 1), Moments.empty(1))

    def add(self, values: np.ndarray, sub_env: np.ndarray) -> None:
        self.bridges.add(values[:, None], sub_env)
        self.moments.add(values[:, None])

    @property
    def steps_alike(self) -> float:
        if self.moments.count < 2 or self.moments.constant(0):
            return 0.0
        long_run_variance = 6 * self.bridges.evidence().matrix[0][0]
        return float(np.nan_to_num(long_run_variance / self.moments.variance[0]))

    def warm_up(self, log: EpisodeLog) -> WarmUp:
        """Where no episode ends, a reset is one more start. Otherwise the resets are part of the task."""
        n_envs = len(self.bridges.counts)
        starts = 1 if log.ended else max(log.clock.started // n_envs, 1)
        steps_a_run = max(self.moments.count, 1) / n_envs / starts
        return WarmUp(self.steps_alike / steps_a_run, n_envs, starts)
