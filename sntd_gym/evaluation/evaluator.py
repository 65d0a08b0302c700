"""`Evaluator`, and the checks of the arrays that it is given."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks, files
from sntd_gym._support.state import VERSION
from sntd_gym.accumulation.accumulator import result_without_steps
from sntd_gym.accumulation.result import Result, warn_about
from sntd_gym.data.columns import Column, InfoReader, missing
from sntd_gym.data.source import Source, check_groups
from sntd_gym.data.variety import Variety
from sntd_gym.estimators.question import ask
from sntd_gym.evaluation.watchers import Watcher
from sntd_gym.features import observations
from sntd_gym.features.featurizer import space_of
from sntd_gym.rollouts.recorders import VectorRecorder
from sntd_gym.storage import old_pickles, pickling


class _Step(NamedTuple):
    """The checked arguments of one step. `starting_next` marks the envs whose next step follows a reset."""

    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    valid: np.ndarray | None
    info: dict[str, np.ndarray]
    observations: Any
    reached: Any
    ended: np.ndarray
    starting_next: np.ndarray


class Evaluator:
    """Intervals from steps that your own loop takes, in any number of envs at once, with constant memory.

    Start it just after a reset of all envs. It counts the first k episodes of each env, where k is the number that all
    have finished, so that no moment of stopping favours short episodes. Its pickle opens in later releases too.

    Args:
        n_envs: The envs that are stepped together, up to 262,144.
        gamma: The discount. Without it, there are only contrasts of whole episodes.
        contrasts: As in `evaluate_value`. Default: "episode_return", "start" if there is a `gamma`, and
            "success_rate" if `info` has "is_success".
        features: As in `evaluate_value`. Default: from the first observations.
        confidence_level: The chance that an interval covers its target.
        groups: A label for each env. The k-th episodes of envs with one label count as one piece of evidence, as those
            of the agents of one game must.

    Raises:
        TypeError: For an argument of the wrong kind.
        ValueError: For a bad value.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> evaluator = sn.Evaluator(n_envs=64)
        >>> rng = np.random.default_rng(0)
        >>> for _ in range(100):
        ...     evaluator.add(np.ones(64), rng.random(64) < 0.2, np.zeros(64, bool))
        >>> evaluator.result()["episode_return"].contains(5)
        True
    """

    def __init__(
        self,
        n_envs: int = 1,
        *,
        gamma: float | None = None,
        contrasts: Mapping[str, Any] | None = None,
        features: Any = None,
        confidence_level: float = 0.95,
        groups: Any = None,
    ) -> None:
        self.n_envs = checks.integer("n_envs", n_envs, 1, checks.MAX_WATCHED_ENVS)
        self._question = ask(
            gamma=gamma,
            contrasts=contrasts,
            features=features,
            confidence_level=confidence_level,
            groups=check_groups(groups, self.n_envs),
        )
        self._reader = InfoReader(self._question.columns)
        self._required: list[Column] = [] if contrasts is None else self._question.asked_columns
        self._watcher: Watcher | None = None  # It is made at the first step, which shows the observations.
        self._starting = np.ones(self.n_envs, bool)  # The envs whose next step does not leave from what they reached.

    def add(
        self,
        rewards: Any,
        terminated: Any,
        truncated: Any,
        *,
        info: Any = None,
        observations: Any = None,
        next_observations: Any = None,
        valid: Any = None,
    ) -> None:
        """Record one step of every env. Each argument is an array or a tensor with a row for each, and is copied.

        It also takes a block of steps, as `jax.lax.scan` returns it. Every argument, and each array in `info`, then has
        one more axis in front, so that `rewards` is shaped `(steps, envs)`.

        Args:
            rewards: As a vector env's `step` returns them.
            terminated: True where the task ended an episode.
            truncated: True where a time limit did.
            info: A mapping of keys to such arrays, as Gymnasium's and Isaac Lab's, or a list of dicts, as SB3's.
            observations: Those from which the step left. A value function needs them, and they tell a solved
                task from a replay of one episode.
            next_observations: Those that it reached: where an episode has ended, its last, and not the reset's.
            valid: False for an env that spent this step on a reset, as Gymnasium's do after each episode by default.

        Raises:
            ValueError: For a wrong shape, a NaN or a missing key. Nothing of this call is then recorded.
        """
        given = rewards, terminated, truncated, info, observations, next_observations, valid
        shape: Any = getattr(rewards, "shape", ())
        is_block = len(shape) == 2 and shape[1] == self.n_envs and shape != (1, 1)
        watcher = self._watcher
        starting = self._starting
        checked = []
        for step in _steps_of_block(given) if is_block else [given]:
            watcher = watcher or self._watcher_on(self._space_of(step[4]))
            checked.append(self._checked(watcher.source.observation_space, starting, *step))
            starting = checked[-1].starting_next
        if watcher is None:  # The block has no step.
            return
        if watcher.failure is not None:
            raise RuntimeError("This Evaluator has failed, and takes no more steps. Make another.") from watcher.failure
        for step in checked:
            self._record(watcher, step)

    def _checked(self, space: spaces.Space | None, starting: Any, *given: Any) -> _Step:
        rewards, terminated, truncated, info, observations, next_observations, valid = given
        n = self.n_envs
        valid = None if valid is None else _checked_flags("valid", valid, n)
        rewards = _checked_rewards(rewards, n, valid)
        terminated = _checked_flags("terminated", terminated, n)
        truncated = _checked_flags("truncated", truncated, n)
        ended = terminated | truncated if valid is None else (terminated | truncated) & valid
        found = {} if info is None and not self._required else self._read(info, ended, valid)
        reached = None
        if space is not None:
            counts = np.ones(n, bool) if valid is None else valid
            observations = self._observed("observations", space, observations, counts & starting)
            reached = self._observed("next_observations", space, next_observations, counts & ~terminated)
        starting_next = ended if valid is None else ended | ~valid
        return _Step(rewards, terminated, truncated, valid, found, observations, reached, ended, starting_next)

    def _record(self, watcher: Watcher, step: _Step) -> None:
        recorder: Any = watcher.recorder
        if step.reached is not None:
            if self._watcher is None:
                recorder.restart(step.observations)
            else:
                recorder.reset(step.observations, np.flatnonzero(self._starting))
        variety = watcher.variety
        if step.observations is not None and (variety.room or not variety.is_seen):
            begun = self._starting if step.valid is None else self._starting & step.valid
            variety.note_starts(step.observations, begun.nonzero()[0])
            variety.note_batch("given", step.observations, step.ended.nonzero()[0])
        marks = {"valid": step.valid, "terminated": step.terminated, "truncated": step.truncated}
        recorder.step(step.reached, step.rewards, step.info, **marks)
        if recorder.rows >= watcher.rows_wanted:
            watcher.flush()
        self._watcher = watcher  # Should the first step fail, the Evaluator is as new.
        self._starting = step.starting_next

    def _read(self, info: Any, ended: np.ndarray, valid: np.ndarray | None) -> dict[str, np.ndarray]:
        if not (info is None or isinstance(info, Mapping | list | tuple)):
            raise TypeError(f"info must map keys to arrays, or be a list of dicts, got {checks.show(info)}.")
        found = self._reader.read_batch(info, ended, valid)
        for column in self._required:
            is_due = ended.any() if column.reduce == "last" else valid is None or valid.any()
            if is_due and np.isnan(found.get(column.name, np.nan)).all():
                raise missing(column, info[ended.argmax()] if isinstance(info, list | tuple) else info)
        return found

    def _observed(self, name: str, space: spaces.Space, given: Any, needed: np.ndarray) -> Any:
        if given is None:
            raise ValueError(f"{name} is missing, and the value function needs it. Pass it at every step.")
        return _checked_batch(name, space, given, needed)

    def _space_of(self, observations: Any) -> spaces.Space | None:
        """The space of these observations, or None if we will do without them."""
        question = self._question
        if observations is None and question.needs_observations:
            raise ValueError(
                "observations is missing, and these contrasts or features need a value function. Pass "
                "observations and next_observations at every step."
            )
        if observations is None or not question.needs_values:
            return None
        return space_of(observations, self.n_envs, question.features)

    def _watcher_on(self, space: spaces.Space | None) -> Watcher:
        source = Source(self.n_envs, space, has_users_envs=self.n_envs > 1, may_drift=True)
        recorder = VectorRecorder(self.n_envs)
        recorder.conflicts = self._reader.conflicts
        return Watcher(self._question, source, recorder, Variety())

    def __getstate__(self) -> dict[str, Any]:
        """A state that names none of our inner classes, so that later releases can read it."""
        progress = None
        if self._watcher is not None:
            progress = {**pickling.progress_of(self._watcher), "starting": self._starting}
        return {"version": VERSION, "options": pickling.options_of(self._question, self.n_envs), "progress": progress}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = old_pickles.migrate(state)
        files.check_version("This pickled Evaluator", state["version"], VERSION)
        Evaluator.__init__(self, **state["options"])
        if (progress := state["progress"]) is not None:
            self._watcher = self._watcher_on(progress["space"])
            pickling.restore(self._watcher, progress)
            self._starting = progress["starting"]

    def result(self) -> Result:
        """The intervals from the steps so far. They are too narrow if you stop because you like what they show.

        Returns:
            A `Result`, whose `episodes.count` is the number that it counted. An interval whose status is not "ok"
            comes with an `EvaluationWarning`.
        """
        if self._watcher is None:
            return warn_about(result_without_steps(self._question, Source(self.n_envs)))
        return self._watcher.result()


def _steps_of_block(given: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """The arguments of `Evaluator.add` for each step of a block."""
    names = "rewards", "terminated", "truncated", "info", "observations", "next_observations", "valid"
    n_steps = len(given[0])
    return list(zip(*(_split(name, value, n_steps) for name, value in zip(names, given, strict=True)), strict=True))


def _split(name: str, value: Any, n_steps: int) -> Sequence[Any]:
    """Each step's part of an array, or of a mapping or a tuple of arrays."""
    if value is None:
        return [None] * n_steps
    if isinstance(value, Mapping):
        # An info may hold anything else besides, which is missed only if a contrast needs it.
        keys = [key for key in value if name != "info" or getattr(value[key], "shape", ())[:1] == (n_steps,)]
        parts = {key: _split(f"{name}[{key!r}]", value[key], n_steps) for key in keys}
        return [{key: part[step] for key, part in parts.items()} for step in range(n_steps)]
    if isinstance(value, tuple) and name != "info":
        return list(zip(*(_split(name, part, n_steps) for part in value), strict=True))
    array = checks.as_numpy(value)
    if not hasattr(array, "__len__") or len(array) != n_steps:
        raise ValueError(
            f"{name} must have a row for each of the {n_steps} steps of rewards, got {checks.show(value)}."
        )
    return array


def _column(name: str, value: Any, n_envs: int) -> np.ndarray:
    try:
        array = value if type(value) is np.ndarray else np.asarray(checks.as_numpy(value))
    except ValueError:  # It is ragged.
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be an array or a tensor of numbers, got {checks.show(value)}.")
    if array.shape == (n_envs,):
        return array
    if array.shape == (n_envs, 1) or (n_envs == 1 and not array.shape):
        return array.reshape(n_envs)
    raise ValueError(
        f"{name} must have shape ({n_envs},), one for each of n_envs={n_envs}, got {array.shape}. For a block of "
        f"steps, give every argument the shape (steps, {n_envs})."
    )


def _checked_flags(name: str, value: Any, n_envs: int) -> np.ndarray:
    array = _column(name, value, n_envs)
    if array.dtype.kind != "b" and (odd := (array != 0) & (array != 1)).any():
        raise ValueError(f"{name} must be true or false, got {array[odd][0]} for env {odd.argmax()}. Pass booleans.")
    return array.astype(bool)


def _checked_rewards(value: Any, n_envs: int, valid: np.ndarray | None) -> np.ndarray:
    array = _column("rewards", value, n_envs).astype(np.float64)
    if not math.isfinite(np.add.reduce(array)):
        odd = ~np.isfinite(array) if valid is None else ~np.isfinite(array) & valid
        if odd.any():
            raise ValueError(f"rewards must be finite, got {array[odd][0]} for env {odd.argmax()}. Fix the env.")
    return array


def _checked_batch(name: str, space: spaces.Space, value: Any, needed: np.ndarray) -> Any:
    """A copy of one observation for each env. Only the rows that are `needed` must make sense."""
    try:
        if isinstance(space, spaces.Dict):
            return {key: _checked_batch(f"{name}[{key!r}]", part, value[key], needed) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(_checked_batch(f"{name}[{i}]", part, value[i], needed) for i, part in enumerate(space))
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"{name} must have the parts of {checks.show(space)}, got {checks.show(value)}.") from None
    if not isinstance(space, observations.ARRAY_SPACES):
        return observations.stack(space, value, name)
    array = np.array(checks.as_numpy(value))
    shape = (len(needed), *(space.shape or ()))
    if (len(needed) == 1 and array.shape == shape[1:]) or (space.shape == (1,) and array.size == len(needed)):
        array = array.reshape(shape)
    if array.dtype.kind not in "fiub" or array.shape != shape:
        raise ValueError(f"{name} must be numbers of shape {shape}, a row an env, got {array.dtype} of {array.shape}.")
    good = np.isfinite(array)
    if isinstance(space, spaces.Discrete):
        good = (array >= space.start) & (array < space.start + space.n) & (array % 1 == 0)
    if not good.all() and (odd := needed & ~good.reshape(len(needed), -1).all(axis=1)).any():
        wanted = f"in {space}. Pass features=OneHot(space)" if isinstance(space, spaces.Discrete) else "finite"
        raise ValueError(f"{name} of env {odd.argmax()} is {checks.show(array[odd][0])}, but must be {wanted}.")
    return array
