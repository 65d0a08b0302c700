"""What envs return becomes `Transitions`. Every loop, ours or the user's, records its steps with one of these two.

An end without the monitor's report is a lost life, as on Atari, unless the next reset restarts the monitor. Until that
reset, it is taken to be what the last such end was.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.data.columns import LOST_LIFE, MONITOR_LENGTH, InfoReader
from sntd_gym.data.transitions import FULL_RESET, Transitions
from sntd_gym.features import encoding, observations

# What the steps of a row are taken to be where nothing else is said.
_USUAL = {
    "valid": True,
    "terminated": False,
    "truncated": False,
    "starts": False,
    "resets": np.int8(0),
    "followed": 0.0,
}

PLAIN_NUMBERS = float, int  # A finite reward of these types needs no call of `as_reward`.


class Outcome(NamedTuple):
    """What one env's step gave besides its reward. `info` has the numbers that an `InfoReader` found."""

    sub_env: int
    terminated: bool
    truncated: bool
    info: dict[str, float]

    @classmethod
    def of(cls, sub_env: int, terminated: Any, truncated: Any, info: dict[str, float]) -> "Outcome":
        """Termination wins when both flags are set."""
        return cls(sub_env, bool(terminated), bool(truncated) and not terminated, info)

    @property
    def has_ended(self) -> bool:
        return self.terminated or self.truncated


class EnvRecorder:
    """Records one env. Without a `space` it keeps no observations. `is_mid_episode` asks the env's monitor.

    Attributes:
        is_running: Whether an episode has begun and not ended.
        has_lives: Whether the last end without a report was a lost life.
    """

    def __init__(self, space: spaces.Space | None, reader: InfoReader, is_mid_episode: Callable[[], bool]) -> None:
        self._space = space
        self._may_have_tensors = space is not None and encoding.encodable(space)
        self._reader = reader
        self._is_mid_episode = is_mid_episode
        self._unsettled: dict[str, float] | None = None  # The info of an end that may have been a lost life.
        self._steps_taken = 0  # Before this block.
        self._episode_began = 0
        self.is_running = False
        self.has_lives = True
        self._begin_block([])

    def _begin_block(self, seen: list[Any]) -> None:
        self._seen = seen
        self._rewards: list[float] = []
        # The next three are by the index of their step.
        self._outcomes: dict[int, Outcome] = {}
        self._followed: dict[int, float] = {}
        self._early_resets: list[int] = []
        self._starts: list[int] = []  # The indices of the observations that resets gave.

    @property
    def rows(self) -> int:
        """The steps of the block that is under way."""
        return len(self._rewards)

    @property
    def age(self) -> int:
        """The steps since the last reset."""
        return self._steps_taken + self.rows - self._episode_began

    @property
    def current(self) -> Any:
        return self._seen[-1]

    @property
    def may_have_lost_life(self) -> bool:
        return self._unsettled is not None

    def _copy(self, observation: Any) -> Any:
        if self._may_have_tensors:
            observation = observations.as_numpy(observation)
        return observations.snapshot(observation)

    def reset(self, observation: Any) -> None:
        if self.is_running and self.age:
            self._early_resets.append(self.rows)
        if self._unsettled is not None:
            self._unsettled[LOST_LIFE] = self.has_lives = self._is_mid_episode()
            self._unsettled = None
        if self._space is not None:
            self._seen.append(self._copy(observation))
            self._starts.append(len(self._seen) - 1)
        self._episode_began = self._steps_taken + self.rows
        self.is_running = True

    def step(self, observation: Any, reward: Any, terminated: Any, truncated: Any, info: Any) -> int:
        """Returns `rows`. Every call in here is paid for at every step."""
        rewards = self._rewards
        if not (isinstance(reward, PLAIN_NUMBERS) and math.isfinite(reward)):
            reward = as_reward(reward, self._steps_taken + len(rewards) + 1)
        if terminated or truncated or self._reader.every_step:
            self._note(Outcome.of(0, terminated, truncated, self._reader.read(info, terminated or truncated)))
        if self._space is not None:
            if type(observation) is np.ndarray:
                observation = observation.copy()
            elif type(observation) is not int:  # A terminal observation may even be None.
                observation = self.current if observation is None else self._copy(observation)
            self._seen.append(observation)
        rewards.append(reward)  # Last, so that Ctrl-C leaves no step half recorded.
        return len(rewards)

    def _note(self, outcome: Outcome) -> None:
        self._outcomes[self.rows] = outcome
        self.is_running = not outcome.has_ended
        if outcome.terminated and self._reader.report_key is not None and MONITOR_LENGTH not in outcome.info:
            outcome.info[LOST_LIFE] = self.has_lives
            self._unsettled = outcome.info

    def end(self, terminated: bool, info: dict[str, float]) -> None:
        """End the episode at the last step, though the env has not. Unless it is `terminated`, it is truncated."""
        self._outcomes[self.rows - 1] = Outcome(0, terminated, not terminated, info)
        self.is_running = False

    def mark_followed(self, weight: float) -> None:
        """The episode that has just ended goes on past its time limit. See `Transitions.followed`."""
        self._followed[self.rows - 1] = weight

    def peek(self, with_observations: bool = True) -> Transitions:
        """The block that is under way."""
        n = self.rows
        followed = np.zeros(n)
        followed[list(self._followed)] = list(self._followed.values())
        steps = Transitions(
            rewards=np.array(self._rewards, np.float64),
            terminated=np.zeros(n, bool),
            truncated=np.zeros(n, bool),
            sub_env=np.zeros(n, np.int64),
            followed=followed,
        )
        for index, outcome in self._outcomes.items():
            if index == n:  # Its step was never recorded.
                break
            steps.terminated[index] = outcome.terminated
            steps.truncated[index] = outcome.truncated
            for name, value in outcome.info.items():
                if name not in steps.info:
                    steps.info[name] = np.full(n, np.nan)
                steps.info[name][index] = value
        if self._early_resets:
            steps.resets = FULL_RESET * np.isin(np.arange(n), self._early_resets)
        if self._space is not None and with_observations:
            steps.observations = observations.stack(self._space, self._seen)
            is_reached = np.ones(len(self._seen), bool)
            is_reached[[0, *self._starts]] = False
            steps.arrival = np.flatnonzero(is_reached)[:n]
            steps.origin = steps.arrival - 1
            steps.starts = np.isin(steps.origin, self._starts)
        return steps

    def take(self, with_observations: bool = True) -> Transitions:
        """Return that block, and begin the next."""
        try:
            return self.peek(with_observations)
        finally:
            self.begin_next()

    def begin_next(self) -> None:
        ends_with_start = len(self._seen) - 1 in self._starts[-1:]
        ends_with_early_reset = self.rows in self._early_resets
        self._steps_taken += self.rows
        self._begin_block(self._seen[-1:])
        if ends_with_start:
            self._starts.append(0)
        if ends_with_early_reset:
            self._early_resets.append(0)


class VectorRecorder:
    """Records several envs, with a row for each time that they step together. It keeps the arrays that it gets.

    `is_mid_episode` asks an env's monitor, and is None if the envs have none.

    Attributes:
        current: The observations from which the next steps leave, or None if none are kept.
        starts: Marks the envs whose next step begins an episode.
        finished: How many episodes each env has finished, without lost lives.
        has_lives: Whether the last end without a report was a lost life.
        lost_final_observation, conflicts: As in `Transitions`. The caller sets them.
    """

    def __init__(self, n_envs: int, is_mid_episode: Callable[[int], bool] | None = None) -> None:
        self._n_envs = n_envs
        self._is_mid_episode = is_mid_episode
        self._nobody = np.zeros(n_envs, bool)
        self.has_lives = True
        self.lost_final_observation = False
        self.conflicts: dict[str, str] = {}
        self.restart(None)

    def restart(self, current: Any) -> None:
        """Forget all that has not been taken, and begin from a reset of all envs."""
        self.current = current
        self.starts = np.ones(self._n_envs, bool)
        self.finished = np.zeros(self._n_envs, np.int64)
        # For each env that may have lost a life, the info of that row, or None once the row has been taken.
        self._unsettled: dict[int, Any] = {}
        self._begin_block()

    def _begin_block(self) -> None:
        self._first = self.current
        self._rows: list[dict[str, Any]] = []
        self._begun: list[tuple[np.ndarray, Any]] = []  # Steps that follow a reset, and the observations they leave.

    @property
    def rows(self) -> int:
        return len(self._rows)

    def may_have_lost_life(self, sub_env: int) -> bool:
        return sub_env in self._unsettled

    def reset(self, current: Any, which: Any) -> None:
        """The envs with these indices were reset. `current` has the observations of all."""
        self.current = current
        if not len(which):
            return
        self.starts = self.starts.copy()
        self.starts[which] = True
        if current is not None:
            self._begun.append((self.rows * self._n_envs + np.asarray(which), observations.take(current, which)))
        if self._unsettled:
            for sub_env in np.intersect1d(which, list(self._unsettled)).tolist():
                self._settle_life(sub_env)

    def step(
        self,
        reached: Any,
        rewards: np.ndarray,
        info: dict[str, np.ndarray] | None = None,
        paused: np.ndarray | None = None,
        **marks: np.ndarray | None,
    ) -> None:
        """One row. `marks` are masks named in `_USUAL`, and the envs in `paused` did not step."""
        self._rows.append({"reached": reached, "rewards": rewards, "info": info or {}, "starts": self.starts, **marks})
        self.current = reached
        self.starts = self._nobody if paused is None else self.starts & paused

    def note_ends(self, ended: np.ndarray) -> None:
        """The envs with these indices ended an episode in the last row, as its marks say."""
        self.finished[ended] += 1
        row = self._rows[-1]
        if self._is_mid_episode is None or row.get("terminated") is None:
            return
        unreported = ended[row["terminated"][ended]]
        if MONITOR_LENGTH in row["info"]:
            unreported = unreported[np.isnan(row["info"][MONITOR_LENGTH][unreported])]
        if len(unreported):
            self._put(row["info"], LOST_LIFE, np.nan, unreported, self.has_lives)
            self.finished[unreported] -= self.has_lives
            self._unsettled |= dict.fromkeys(unreported.tolist(), row["info"])

    def note(self, outcome: Outcome, followed: float = 0.0) -> None:
        """Add one env's outcome to the last row."""
        row = self._rows[-1]
        marks = {"terminated": outcome.terminated, "truncated": outcome.truncated, "followed": followed}
        for name, value in marks.items():
            if value:
                self._put(row, name, _USUAL[name], outcome.sub_env, value)
        for name, number in outcome.info.items():
            self._put(row["info"], name, np.nan, outcome.sub_env, number)
        if outcome.has_ended:
            self.note_ends(np.array([outcome.sub_env]))

    def end(self, which: np.ndarray, info: dict[str, np.ndarray]) -> None:
        """Terminate the episodes of the envs with these indices at the last row, though the envs have not."""
        row = self._rows[-1]
        self._put(row, "terminated", False, which, True)
        for name, values in info.items():
            self._put(row["info"], name, np.nan, which, values[which])
        self.finished[which] += 1

    def _settle_life(self, sub_env: int) -> None:
        assert self._is_mid_episode is not None
        self.has_lives = self._is_mid_episode(sub_env)
        info = self._unsettled.pop(sub_env)
        if info is not None:
            self.finished[sub_env] += int(info[LOST_LIFE][sub_env]) - self.has_lives
            info[LOST_LIFE][sub_env] = self.has_lives

    def _put(self, row: dict[str, Any], name: str, default: Any, which: Any, values: Any) -> None:
        if row.get(name) is None:
            row[name] = np.full(self._n_envs, default)
        row[name][which] = values

    def _column(self, rows: list[dict[str, Any]], name: str, default: Any) -> Any:
        """The values under this name in all the rows, or None if no row has any."""
        given = [row.get(name) for row in rows]
        if all(values is None for values in given):
            return None
        usual = np.full(self._n_envs, default)
        return np.concatenate([usual if values is None else values for values in given])

    def peek(self, with_observations: bool = True) -> Transitions:
        """The valid steps of the block that is under way."""
        rows = self._rows
        with_observations &= self._first is not None
        names = [name for name in _USUAL if with_observations or name != "starts"]
        columns = {name: self._column(rows, name, _USUAL[name]) for name in names}
        valid = columns.pop("valid")
        kept = slice(None) if valid is None or valid.all() else valid
        marks = {name: column[kept] for name, column in columns.items() if column is not None}
        rewards = np.concatenate([np.zeros(0), *(row["rewards"] for row in rows)])[kept]
        steps = Transitions(
            rewards=rewards,
            terminated=marks.get("terminated", np.zeros(len(rewards), bool)),
            truncated=marks.get("truncated", np.zeros(len(rewards), bool)),
            sub_env=np.tile(np.arange(self._n_envs), self.rows)[kept],
            resets=marks.get("resets"),
            followed=marks.get("followed"),
            lost_final_observation=self.lost_final_observation,
            conflicts=dict(self.conflicts),
        )
        infos = [row["info"] for row in rows]
        for name in dict.fromkeys(name for info in infos for name in info):
            steps.info[name] = self._column(infos, name, np.nan)[kept]
        if not with_observations:
            return steps

        # A step leaves from what the same env reached a row before, unless a reset has come between.
        n = self.rows * self._n_envs
        origin = np.arange(n + self._n_envs)
        steps.arrival = origin[self._n_envs :][kept].copy()
        if self._begun:
            after_resets = np.concatenate([indices for indices, _ in self._begun])
            origin[after_resets] = len(origin) + np.arange(len(after_resets))
        steps.origin = origin[:n][kept]
        steps.starts = marks.get("starts", np.zeros(len(rewards), bool))
        reached = [row["reached"] for row in rows]
        steps.observations = observations.concatenate([self._first, *reached, *(first for _, first in self._begun)])
        return steps

    def take(self, with_observations: bool = True) -> Transitions:
        """Return that block, and begin the next."""
        try:
            return self.peek(with_observations)
        finally:
            self.begin_next()

    def begin_next(self) -> None:
        self._unsettled = dict.fromkeys(self._unsettled)
        self._begin_block()

    def state(self) -> dict[str, Any]:
        """The block that is under way. These keys, and those of the rows, are part of an `Evaluator`'s pickle."""
        return {"first": self._first, "rows": self._rows, "begun": self._begun}

    def restore(self, state: dict[str, Any]) -> None:
        self._first = state["first"]
        self._rows = state["rows"]
        self._begun = state["begun"]
        self.current = self._rows[-1]["reached"] if self._rows else self._first


def as_reward(reward: Any, step: int) -> float:
    """Accept any number, one-element array or one-element tensor that is finite."""
    if not math.isfinite(value := checks.number_or_nan(reward)):
        raise ValueError(
            f"The env's reward at step {step} is {checks.show(reward)}, but a reward must be one finite number. "
            "Fix the env, or convert its reward with gymnasium.wrappers.TransformReward."
        )
    return value


def as_rewards(rewards: Any, n_envs: int, steps_before: int) -> np.ndarray:
    """A checked copy of the rewards of one step of a vector env."""
    array = checks.as_numpy(rewards)
    if n_envs == 1 and not np.ndim(array):
        array = rewards = [array]
    if type(array) is np.ndarray and array.shape in ((n_envs,), (n_envs, 1)) and array.dtype.kind in "fiub":
        values = array.ravel().astype(np.float64)
        if math.isfinite(np.add.reduce(values)):
            return values
    return np.array([as_reward(rewards[i], steps_before + i + 1) for i in range(n_envs)])
