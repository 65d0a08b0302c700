"""Where the episodes of a vector env ended, if the env reset them within the same step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym.collect.vector import FINAL_KEYS
from sntd_gym.features import observations

_FEWEST_SUSPICIOUS = 3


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
        lanes = [lane for lane, final in finals.items() if final is not None]
        self._were_missing |= len(lanes) < len(finals)
        if not lanes:
            return current
        for lane in lanes:
            if truncated[lane] and not self._is_cleared:
                self._compare(observations.one_of(before, lane), finals[lane], observations.one_of(current, lane))

        def replaced(array: np.ndarray, values: np.ndarray) -> np.ndarray:
            array = array.astype(np.result_type(array, values))
            array[lanes] = values
            return array

        return observations.each(replaced, current, observations.stack(self._space, [finals[lane] for lane in lanes]))

    def _reported(self, infos: Any, lanes: list[int]) -> dict[int, Any]:
        if isinstance(infos, list | tuple):
            return {lane: observations.as_numpy(_final_in(infos[lane])) for lane in lanes}
        finals = observations.as_numpy(_final_in(infos))
        if isinstance(finals, dict):  # Batched key by key.
            finals = observations.copy_of_batch(self._space, finals)
            return {lane: observations.one_of(finals, lane) for lane in lanes}
        return {lane: None if finals is None else finals[lane] for lane in lanes}

    def _compare(self, previous: Any, final: Any, fresh: Any) -> None:
        self._is_cleared = isinstance(self._space, spaces.Discrete) or not self._are_alike(final, fresh)
        self._suspicious += not self._are_alike(previous, final)

    def _are_alike(self, *both: Any) -> bool:
        parts = (observations.leaves(self._space, self._newest(each)) for each in both)
        return all(np.array_equal(a, b) for (_, a), (_, b) in zip(*parts, strict=True))


def _final_in(info: Mapping[str, Any] | None) -> Any:
    return next((info[key] for key in FINAL_KEYS if info and key in info), None)
