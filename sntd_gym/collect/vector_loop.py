"""A policy acts on the user's vector env, whose lanes all step together and reset themselves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from sntd_gym.collect.autoreset import VectorRecorder
from sntd_gym.collect.env_source import EnvSource
from sntd_gym.collect.vector import VectorLanes
from sntd_gym.data.columns import Column
from sntd_gym.data.transitions import Transitions


class VectorLoop(EnvSource):
    lanes: VectorLanes
    columns: Sequence[Column]  # To be read from the infos.
    _recorder: VectorRecorder | None = None

    def _reset(self, seed: int | None) -> Any:
        n = self.n_lanes
        games = self.schedule.games
        # The lanes may be different tasks, so they share a budget in episodes evenly.
        self._quotas = None if games == math.inf else (games + np.arange(n)[::-1]) // n
        self._recorder = self._recorder or VectorRecorder(self.lanes, self.observation_space, self.columns)
        self._recorder.restart(self.lanes.reset(seed))
        self.actor.resetting = None
        return self._recorder.current

    def _play(self, wanted: int) -> None:
        lanes = self.lanes
        actor = self.actor
        recorder = self._recorder
        assert recorder is not None
        for _ in range(-(-wanted // self.n_lanes)):
            counted = None if self._quotas is None else recorder.games < self._quotas
            if counted is not None and not counted.any():
                return
            masks = lanes.masks() if actor.needs_masks else None
            actions = actor.act(actor.preprocess(recorder.current), recorder.starts, masks, range(self.n_lanes))
            recorder.step(*lanes.step(actions), counted=counted)
            if recorder.mode is AutoresetMode.DISABLED and recorder.idle is not None:
                recorder.reset(lanes.reset_some(recorder.idle.copy()), recorder.idle)
            actor.resetting = recorder.idle

    def _take(self) -> tuple[Transitions, Any]:
        assert self._recorder is not None
        return self._recorder.take(self.schedule.observations)

    @property
    def loses_final_observation(self) -> bool:
        return self._recorder is not None and self._recorder.finals.are_lost
