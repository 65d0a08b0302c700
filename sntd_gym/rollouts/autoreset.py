"""The resets and steps of a vector env reach a recorder, in any of the conventions for resetting its envs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from sntd_gym._support import checks
from sntd_gym.data.columns import ALL_COLUMNS, MONITOR_LENGTH, Column, InfoReader
from sntd_gym.data.transitions import FULL_RESET, PARTIAL_RESET
from sntd_gym.data.variety import Variety
from sntd_gym.features import observations
from sntd_gym.rollouts.recorders import as_rewards
from sntd_gym.rollouts.vector import FINAL_KEYS, VectorEnvs

_FEWEST_SUSPICIOUS = 3
_NO_RESET_STEP = (
    "The step after an episode's end paid a reward or ended again, so it was no reset, as it is in Gymnasium's mode "
    'NEXT_STEP. Set the env\'s metadata["autoreset_mode"]: AutoresetMode.SAME_STEP if it resets within the last step, '
    "or DISABLED if only a call of reset does."
)


class FinalObservations:
    """An env that resets within the step reports where an episode ended on the side.

    If the env reuses its observation array, the reset has overwritten that report. The sign is that every truncated
    episode seems to jump to the next one's first observation in its last step.

    Attributes:
        newest: Gives the part of an observation that the env wrote last.
    """

    def __init__(self, space: spaces.Space, newest: Callable[[Any], Any]) -> None:
        self._space = space
        self._newest = newest
        self._suspicious = 0
        self._is_cleared = self._were_missing = False

    @property
    def are_lost(self) -> bool:
        return self._were_missing or (not self._is_cleared and self._suspicious >= _FEWEST_SUSPICIOUS)

    def reached(self, before: Any, current: Any, infos: Any, ended: np.ndarray, truncated: np.ndarray) -> Any:
        """The observations to which a step from those `before` has led."""
        finals = self._reported(infos, np.flatnonzero(ended).tolist())
        sub_envs = [sub_env for sub_env, final in finals.items() if final is not None]
        self._were_missing |= len(sub_envs) < len(finals)
        if not sub_envs:
            return current
        for sub_env in sub_envs:
            if truncated[sub_env] and not self._is_cleared:
                self._compare(
                    observations.one_of(before, sub_env), finals[sub_env], observations.one_of(current, sub_env)
                )

        def replaced(array: np.ndarray, values: np.ndarray) -> np.ndarray:
            array = array.astype(np.result_type(array, values))
            array[sub_envs] = values
            return array

        return observations.map_arrays(
            replaced, current, observations.stack(self._space, [finals[sub_env] for sub_env in sub_envs])
        )

    def _reported(self, infos: Any, sub_envs: list[int]) -> dict[int, Any]:
        if isinstance(infos, list | tuple):
            return {sub_env: observations.as_numpy(_final_in(infos[sub_env])) for sub_env in sub_envs}
        finals = observations.as_numpy(_final_in(infos))
        if isinstance(finals, dict):  # Batched key by key.
            finals = observations.copy_of_batch(self._space, finals)
            return {sub_env: observations.one_of(finals, sub_env) for sub_env in sub_envs}
        return {sub_env: None if finals is None else finals[sub_env] for sub_env in sub_envs}

    def _compare(self, previous: Any, final: Any, fresh: Any) -> None:
        self._is_cleared = isinstance(self._space, spaces.Discrete) or not self._are_alike(final, fresh)
        self._suspicious += not self._are_alike(previous, final)

    def _are_alike(self, *both: Any) -> bool:
        parts = (observations.leaves(self._space, self._newest(observation)) for observation in both)
        return all(np.array_equal(a, b) for (_, a), (_, b) in zip(*parts, strict=True))


def _final_in(info: Mapping[str, Any] | None) -> Any:
    return next((info[key] for key in FINAL_KEYS if info and key in info), None)


class Autoreset:
    """Is shown what a vector env's `reset` and `step` return. Observations are kept if there is a `space`.

    Attributes:
        idle: Marks the envs whose episode has ended and which have yet to be reset. None if there are none.
    """

    def __init__(
        self, envs: VectorEnvs, space: spaces.Space | None, columns: Sequence[Column], variety: Variety
    ) -> None:
        self._variety = variety
        self.mode = envs.mode
        self.recorder = envs.recorder()
        self._finals = FinalObservations(space or spaces.Discrete(1), envs.newest)
        self._env = envs
        self._n_envs = envs.count
        self._space = space
        self._reader = InfoReader(columns, envs.report_key)
        self.recorder.conflicts = self._reader.conflicts
        self._has_seen_an_end = False
        self._steps = 0
        self._last_infos: Any = None
        self.restart(None)

    def restart(self, raw: Any) -> None:
        """Forget all that has not been taken, and begin from a reset's observations."""
        self.recorder.restart(None if raw is None else self._observed(raw))
        if raw is not None:
            self._variety.starts.clear()  # Our own loop may have begun with this seed before, to sample the starts.
            self._variety.note_starts(raw, np.arange(self._n_envs))
        self.idle: np.ndarray | None = None
        self._early_resets: np.ndarray | None = None
        self._misreported = np.zeros(self._n_envs, bool)

    def _observed(self, raw: Any) -> Any:
        return None if self._space is None else observations.copy_of_batch(self._space, raw)

    def _running(self, mask: np.ndarray) -> np.ndarray:
        """Marks the envs in the mask that are in the middle of an episode."""
        running = mask & ~self.recorder.starts
        return running if self.idle is None else running & ~self.idle

    def end(self, mask: np.ndarray) -> None:
        """The envs in the mask are about to be reset, which ends the episodes that they are in."""
        running = self._running(mask)
        if running.any():
            self.recorder.end(np.flatnonzero(running), self._reader.read_batch(self._last_infos, running, running))
            self.idle = running if self.idle is None else self.idle | running

    def reset(self, raw: Any, mask: np.ndarray) -> None:
        """The envs in the mask were reset."""
        is_early = self._running(mask)
        if self.idle is not None:
            still_idle = self.idle & ~mask
            self.idle = still_idle if still_idle.any() else None
            if self._env.has_outer_monitor and self.mode is AutoresetMode.NEXT_STEP:
                self._misreported |= still_idle  # The monitor forgets that their next step only resets them.
        if is_early.any():
            if self._early_resets is None or mask.all():
                self._early_resets = np.zeros(self._n_envs, np.int8)
            if mask.all():
                self._early_resets[0] = FULL_RESET
            else:
                self._early_resets[is_early] = PARTIAL_RESET
        self._note_reset(raw, self._observed(raw), mask)

    def _note_reset(self, raw: Any, current: Any, mask: np.ndarray) -> None:
        which = mask.nonzero()[0]
        self.recorder.reset(current, which)
        self._variety.note_starts(raw, which)

    def step(
        self, raw: Any, rewards: Any, terminated: Any, truncated: Any, infos: Any, counted: np.ndarray | None = None
    ) -> None:
        """Record one step of the envs in the mask `counted`, or of all."""
        recorder = self.recorder
        rewards = as_rewards(rewards, self._n_envs, self._steps)
        terminated = self._flags(terminated)
        truncated = self._flags(truncated)
        current = reached = self._observed(raw)
        valid = counted
        if self.idle is not None:
            valid = ~self.idle if counted is None else counted & ~self.idle
        ended = terminated | truncated
        is_in_doubt = self.idle is not None and self.mode is AutoresetMode.NEXT_STEP and not self._env.is_mode_known
        if is_in_doubt and (rewards[self.idle].any() or ended[self.idle].any()):
            recorder.conflicts[ALL_COLUMNS] = _NO_RESET_STEP
        counted_ends = ended if valid is None else ended & valid
        info = self._reader.read_batch(infos, counted_ends, valid)

        if not np.count_nonzero(ended):
            recorder.step(reached, rewards, info, valid=valid, resets=self._early_resets)
            self._follow_resets(raw, current, None)
        else:
            if self._env.has_outer_monitor and MONITOR_LENGTH in info:
                info[MONITOR_LENGTH][self._misreported & ended] = 0  # So it is not believed.
                self._misreported &= ~ended
            if not self._has_seen_an_end:
                self.mode = self._env.mode_shown(infos, ended)
                self._has_seen_an_end = True
            if self.mode is AutoresetMode.SAME_STEP and current is not None:
                reached = self._finals.reached(recorder.current, current, infos, ended, truncated & ~terminated)
                recorder.lost_final_observation = self._finals.are_lost
            marks = {"terminated": terminated, "truncated": truncated, "valid": valid, "resets": self._early_resets}
            recorder.step(reached, rewards, info, **marks)
            recorder.note_ends(counted_ends.nonzero()[0])
            self._follow_resets(raw, current, ended)
        self._early_resets = None
        self._last_infos = infos
        self._steps += self._n_envs

    def _flags(self, flags: Any) -> np.ndarray:
        array = np.array(checks.as_numpy(flags), bool)
        return array if array.shape == (self._n_envs,) else array.reshape(self._n_envs)

    def _follow_resets(self, raw: Any, current: Any, ended: np.ndarray | None) -> None:
        """Record the resets that the env has made in this step. `ended` is None if no episode did."""
        if self.mode is AutoresetMode.NEXT_STEP:
            if self.idle is not None:
                self._note_reset(raw, current, self.idle)
            self.idle = ended
        elif ended is None:
            return
        elif self.mode is AutoresetMode.SAME_STEP:
            self._note_reset(raw, current, ended)
        else:
            self.idle = ended if self.idle is None else self.idle | ended
