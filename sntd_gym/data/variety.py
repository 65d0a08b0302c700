"""Whether a run's episodes differ, judging by their observations and their seeds."""

import contextlib
import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sntd_gym._support import checks
from sntd_gym.data.transitions import Transitions
from sntd_gym.features import observations

_MOST_STARTS = 2000  # Their checksums take a few milliseconds in all.
_MOST_COMPARED = 32  # Of a block's episodes. If so many are alike, the others hardly differ.


class Draw(NamedTuple):
    """Where a reset stands in an env's random stream: the latest seed, and the resets since."""

    seed: int | None = None
    resets: int = 0

    def after_reset(self, seed: Any) -> "Draw":
        if isinstance(seed, int | np.integer):
            return Draw(int(seed))
        return Draw(self.seed, self.resets + 1)


class Variety:
    """Notes whether episodes differ in their observations, which tells a solved task from replays of one episode.

    Attributes:
        is_seen: Whether two observations from like places of episodes have differed.
        first: The first observation from each such place.
        starts: For each of the first envs, the checksums of its first starts.
        draws: How many of the first episodes began alike: with one start, as many resets after one seed.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.is_seen = False
        self.first: dict[str, Any] = {}
        self.starts: dict[int, list[int]] = {}
        self.draws = Counter[tuple[int, Draw]]()
        self.room = _MOST_STARTS

    def note_start(self, start_checksum: int, sub_env: int = 0, draw: Draw | None = None) -> None:
        if self.room > 0:
            self.room -= 1
            self.starts.setdefault(sub_env, []).append(start_checksum)
            if draw is not None:
                self.draws[start_checksum, draw] += 1

    def note_starts(self, batch: Any, which: np.ndarray) -> None:
        """The envs with these indices, in rising order, begin episodes at their part of the batch."""
        self.note_batch("reset", batch, which)
        if self.room > 0 and len(which) and which[0] < _MOST_COMPARED:
            with contextlib.suppress(TypeError, IndexError, KeyError):  # It is no batch, which shows nothing.
                for sub_env in which[which < _MOST_COMPARED].tolist():
                    self.note_start(checksum(observations.take(batch, sub_env)), sub_env)

    def note(self, place: str, observation: Any) -> None:
        if not self.is_seen:
            try:
                observation = observations.snapshot(observations.as_numpy(observation))
                self.is_seen = not _are_alike(self.first.setdefault(place, observation), observation)
            except (TypeError, ValueError, KeyError):  # They cannot be compared, which shows nothing.
                pass

    def note_batch(self, place: str, batch: Any, which: Any) -> None:
        for index in () if self.is_seen else which[:_MOST_COMPARED]:
            try:
                self.note(place, observations.take(batch, index))
            except (TypeError, IndexError, KeyError):
                return

    def note_steps(self, steps: Transitions) -> None:
        """The observations from which episodes took their last steps, and those that followed the resets."""
        if self.is_seen or steps.observations is None:
            return
        order = np.argsort(steps.sub_env, kind="stable")
        follows_an_end = steps.ends[order][:-1] & (np.diff(steps.sub_env[order]) == 0)
        self.note_batch("before the end", steps.observations, steps.origin[steps.ends])
        self.note_batch("start", steps.observations, steps.origin[order[1:][follows_an_end]])


def checksum(observation: Any) -> int:
    """A hash of the observation's fractions, or 0 if it has none, as whole numbers recur by chance or name a task."""
    if isinstance(observation, Mapping):
        return sum(map(checksum, observation.values()))
    if isinstance(observation, tuple):
        return sum(map(checksum, observation))
    array = checks.as_numpy(observation)
    if type(array) is np.ndarray and array.dtype.kind == "f" and np.count_nonzero(array != np.floor(array)):
        return zlib.crc32(array.tobytes())
    return 0


def _are_alike(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_are_alike(first[key], second[key]) for key in first)
    if isinstance(first, tuple):
        return all(map(_are_alike, first, second))
    return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")
