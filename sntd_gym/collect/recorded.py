"""Episodes that someone else has played, as a source."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym.collect.monitors import End
from sntd_gym.collect.source import Schedule, Source, Steps
from sntd_gym.collect.trace import reported


class Recorded(Source):
    """The lane and the reward of each step, without its observation. `ends` maps steps to theirs.

    An end without a score is a lost life.
    """

    observation_space = spaces.Box(0, 0, (1,))
    can_pause = True

    def __init__(self, lanes: Sequence[int], rewards: Sequence[float], ends: dict[int, End], limit: int | None) -> None:
        (used, lane), nowhere = np.unique(lanes, return_inverse=True), np.zeros(len(lanes), np.int64)
        self.n_lanes, self.time_limit, self.has_users_lanes = len(used), limit, len(used) > 1
        terminated, truncated, reports, _ = reported(
            len(lane), [(i, end, end.score is None, 0) for i, end in ends.items()]
        )
        self._steps = Steps(
            self.restart(), nowhere, nowhere, np.array(rewards, float), terminated, truncated, lane, reports
        )

    def start(self, seed: int, *, paired: bool = False, schedule: Schedule | None = None) -> Any:
        self.schedule = schedule or Schedule()
        return self.restart()

    def restart(self) -> Any:
        return np.zeros((self.n_lanes, 1), np.float32)

    def collect(self, rows: int) -> Steps:
        """All of them at once."""
        return self._steps
