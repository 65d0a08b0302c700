"""`evaluate_trajectory`: the log of one run, as columns, goes the way of a watched env's steps."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.result import Result, warn_about
from sntd_gym.data.columns import Column
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Transitions
from sntd_gym.data.variety import Variety
from sntd_gym.estimators.contrasts import FixedContrast
from sntd_gym.estimators.question import Question, ask
from sntd_gym.evaluation.watchers import Watcher, unasked_rows
from sntd_gym.features import observations as batches
from sntd_gym.features.featurizer import MOST_STATES, space_of


class _Log:
    """Hands the logged steps to a watcher block by block, as a recorder does."""

    def __init__(self, steps: Transitions) -> None:
        self._steps = steps
        self._taken = 0
        self.rows = 0

    def advance(self, rows: int) -> bool:
        """Put so many more steps into the block that is under way. Returns whether more follow them."""
        self.rows = min(rows, self._steps.size - self._taken)
        return self._taken + self.rows < self._steps.size

    def peek(self) -> Transitions:
        first = self._taken
        block = self._steps.take(np.arange(first, first + self.rows))
        if block.observations is not None:
            block.observations = batches.take(block.observations, slice(first, first + self.rows + 1))
            block.origin = block.origin - first
            block.arrival = block.arrival - first
        return block

    def begin_next(self) -> None:
        self._taken += self.rows
        self.rows = 0


def _numbers(name: str, given: Any, n: int | None = None) -> np.ndarray:
    """A column of finite numbers, with `n` rows if that is given."""
    values = checks.floats(name, checks.as_numpy(given))
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must have one number for each step, got shape {values.shape}. Pass one column.")
    if n is not None and len(values) != n:
        raise ValueError(f"{name} has {len(values):,} rows, but rewards has {n:,}. Give each a row for every step.")
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise ValueError(
            f"{name} is {values[row]} in row {row:,}, counting from 0. Correct it, or split the log there."
        )
    return values


def _flags(name: str, given: Any, n: int) -> np.ndarray:
    if given is None:
        return np.zeros(n, bool)
    values = _numbers(name, given, n)
    if not np.isin(values, (0, 1)).all():
        odd = values[~np.isin(values, (0, 1))][0]
        raise ValueError(f"{name} must be true or false at each step, got {odd:g}. Pass a column of flags.")
    return values > 0


def _info_columns(info: Any, question: Question, n: int) -> dict[str, np.ndarray]:
    """`info` is a mapping of keys to columns, a DataFrame, or a list of each step's dict."""
    info = {} if info is None else info
    if isinstance(info, list | tuple) and all(isinstance(step, Mapping) for step in info):
        keys = dict.fromkeys(key for step in info for key in step)
        info = {key: [step.get(key, _absent(question.columns, key)) for step in info] for key in keys}
    if not hasattr(info, "keys"):
        raise TypeError(f"info must map keys to columns, or be a list of dicts, got {checks.show(info)}.")
    found = {}
    for column in question.columns:
        if column.key in info:
            read = _flags if column.is_flag else _numbers
            found[column.name] = read(f"info[{column.key!r}]", info[column.key], n).astype(float)
        elif column in question.asked_columns and not question.default_contrasts:
            raise ValueError(f"info has no {column.key!r}, but only {checks.show(list(info))}. Correct the key.")
    return found


def _absent(columns: list[Column], key: str) -> float:
    """What stands for a key that some steps lack. That is in order only for a flag, or for an episode's last value."""
    is_optional = all(column.is_flag or column.reduce == "last" for column in columns if column.key == key)
    return 0.0 if is_optional else np.nan


def _observed(given: Any, n: int) -> Any:
    """A checked batch of n observations, or of one more."""
    if isinstance(given, list) and given and isinstance(given[0], Mapping):
        given = {key: [observation[key] for observation in given] for key in given[0]}
    if isinstance(given, Mapping):
        batch = {key: _observed(part, n) for key, part in given.items()}
        if len(set(map(len, batch.values()))) > 1:
            raise ValueError("The parts of observations differ in length. Give each a row for every step.")
        return batch
    array = np.asarray(checks.as_numpy(given))
    if array.dtype.kind not in "iu":
        array = checks.finite("observations", array)
    if not array.ndim or len(array) not in (n, n + 1):
        raise ValueError(
            f"observations has shape {array.shape}, but rewards has {n:,} rows. Pass the observation from which each "
            "step left, and if you have it the one that the last step reached."
        )
    return array


def _finite_space(batch: np.ndarray, question: Question) -> spaces.Space | None:
    """The space of whole numbers that holds these observations and the contrasts' states, unless it is too large."""
    if batch.ndim > 2 or (batch % 1).any():
        return None
    low = batch.min(axis=0)
    high = batch.max(axis=0)
    for contrast in question.contrasts.values():
        for _, state in contrast.states() if isinstance(contrast, FixedContrast) else ():
            with contextlib.suppress(ValueError, TypeError):  # The contrast's own check will say what is wrong.
                numbers = np.asarray(state, float).reshape(np.shape(low))
                low = np.minimum(low, np.floor(numbers))
                high = np.maximum(high, np.ceil(numbers))
    counts = np.asarray(high, float) - low + 1
    if not np.prod(counts) <= MOST_STATES:
        return None
    if batch.ndim == 1:
        return spaces.Discrete(int(counts), start=int(low))
    return spaces.MultiDiscrete(counts.astype(np.int64), start=low.astype(np.int64))


def _space_for(batch: Any, question: Question) -> spaces.Space:
    """The user's features may know the space. A table of them has a row for each state."""
    features = question.features
    if features is not None and not callable(features):
        return spaces.Discrete(len(features))
    if isinstance(own := getattr(features, "space", None), spaces.Space):
        return own
    if not isinstance(batch, np.ndarray):
        return space_of(batch, batches.count(batch))
    return _finite_space(batch, question) or spaces.Box(-np.inf, np.inf, batch.shape[1:], np.float64)


def _with_observations(steps: Transitions, batch: Any, question: Question) -> tuple[Transitions, spaces.Space]:
    """The steps that TD can learn from. The last is left out if the log does not say where it led."""
    count = batches.count(batch)
    space = _space_for(batch, question)
    if isinstance(batch, np.ndarray):
        batches.stack(space, [batch[0]], "first of the observations")  # It raises unless that fits the space.
        batch = batch if isinstance(space, spaces.Box) or (batch % 1).any() else batch.astype(np.int64)

    origin = np.arange(steps.size)
    # After an end, the next row is of the next episode. A value past a time limit then lacks its observation.
    is_unknown = steps.ends | (origin + 1 == count)
    is_unknown[-1] = steps.size == count
    steps = replace(
        steps,
        observations=batch,
        origin=origin,
        arrival=np.where(is_unknown, origin, origin + 1),
        lost_final_observation=bool((is_unknown & steps.truncated & ~steps.terminated).any()),
    )
    if is_unknown[-1] and not steps.ends[-1] and steps.size > 1:
        steps = steps.take(origin[:-1])
    return steps, space


def _evaluated(question: Question, steps: Transitions, space: spaces.Space | None) -> Result:
    log: Any = _Log(steps)
    watcher = Watcher(question, Source(1, space, may_drift=True), log, Variety())
    while log.advance(watcher.rows_wanted):
        watcher.flush()
    with quiet():
        return watcher.result()


def evaluate_trajectory(
    rewards: Any,
    observations: Any = None,
    *,
    terminated: Any = None,
    truncated: Any = None,
    info: Any = None,
    **options: Any,
) -> Result:
    """Intervals from one logged trajectory, given as columns with a row for each step.

    If no episode ends in it, the default row is "average_reward". With `gamma` and `observations` there is also
    "td_start", the value of the first state.

    Args:
        rewards: What each step paid.
        observations: Row t is the one from which step t left. One more may follow, which the last step reached.
            Without that, the values leave the last step out. Whole numbers are finite states.
        terminated: True where the task ended an episode.
        truncated: True where a time limit did.
        info: A mapping of keys to columns, a DataFrame, or a list of each step's dict.
        **options: `gamma`, `contrasts`, `features` and `confidence_level`, as in `Evaluator`.

    Returns:
        A `Result`. An interval whose status is not "ok" comes with an `EvaluationWarning`.

    Raises:
        ValueError: If the columns differ in length, hold a NaN, or lack what a contrast needs.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> rewards = np.random.default_rng(0).normal(3.0, 1.0, size=10_000)
        >>> sn.evaluate_trajectory(rewards)["average_reward"].contains(3.0)
        True
    """
    question = ask(**options)
    rewards = _numbers("rewards", rewards)
    n = len(rewards)
    steps = Transitions(
        rewards=rewards,
        terminated=_flags("terminated", terminated, n),
        truncated=_flags("truncated", truncated, n),
        sub_env=np.zeros(n, np.int64),
        info=_info_columns(info, question, n),
    )
    batch = None if observations is None else _observed(observations, n)
    if batch is None and question.needs_observations:
        raise ValueError("observations is missing, and these contrasts or features need a value function. Pass them.")
    if batch is None or not question.needs_values:
        result = _evaluated(question, steps, None)
        return warn_about(result, unasked_rows(question, result))

    if not steps.ends.any():
        question = question.with_td_start()
    learnable, space = _with_observations(steps, batch, question)
    result = _evaluated(question, learnable, space)
    if learnable.size < n:
        result = _with_last_step(result, question, steps)
    return warn_about(result, unasked_rows(question, result))


def _with_last_step(result: Result, question: Question, steps: Transitions) -> Result:
    """The rows that need no observation count all steps."""
    plain = {name: contrast for name, contrast in question.contrasts.items() if not contrast.needs_values}
    intervals = dict(result.intervals)
    if plain:
        intervals |= _evaluated(replace(question, contrasts=plain, unasked=()), steps, None).intervals
    result = replace(result, intervals=intervals, n_steps=steps.size, path=[])
    return replace(result, path=[result])
