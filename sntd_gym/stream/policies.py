"""Every kind of policy becomes an `Actor`, which acts for all lanes at once."""

import bisect
import contextlib
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.features import encoding, observations
from sntd_gym.stream import adapters
from sntd_gym.stream.randomness import PrivateGlobals, Stream, derive


class Actor(ABC):
    """`markov` is False once the action is known to depend on more than the observation.

    `preprocess` turns a batch of the env's observations into a batch that is the policy's own.
    """

    markov = True
    needs_masks = False

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        self.preprocess: Callable[[Any], Any] = observations.snapshot
        self.seed(0)

    def seed(self, seed: int) -> None:
        self._rng = np.random.default_rng(derive(seed, Stream.ACTIONS))
        self._globals = PrivateGlobals(derive(seed, Stream.GLOBALS))

    def pair(self, lane: int, seed: int) -> None:  # noqa: B027
        """Tie the randomness of the lane's new episode to `seed`, where this kind of policy can."""

    def active(self) -> contextlib.AbstractContextManager:
        """The context for calls to `act`. Leaving it undoes their side effects."""
        return self._globals.active()

    @abstractmethod
    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> Any:
        """A batch of actions. `starts` marks the lanes that have just been reset."""

    def act_one(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        batch = self.preprocess(observations.stack(self.observation_space, [observation]))
        with self.active():
            actions = self.act(batch, np.array([start]), masks)
        return observations.unstack(actions)[0]

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that tells this policy from others, as far as that is possible."""

    def _checked(self, actions: Any) -> Any:
        for space, part in observations.leaves(self.action_space, actions):
            if isinstance(space, spaces.Discrete):
                low, values = int(space.start), part.tolist()
                if part.dtype.kind == "f" or min(values) < low or max(values) >= low + space.n:
                    odd = next((a for a in values if not low <= a < low + space.n), values[0])
                    raise ValueError(f"policy returned {odd!r}, which is not in {space}. Return an integer in it.")
            elif part.dtype.kind == "f" and not np.isfinite(part).all():
                raise ValueError(f"policy returned the non-finite action {checks.show(part)}. Check its weights.")
        return actions


def action_probabilities(policy: Any, states: int, actions: int, first_action: int = 0) -> np.ndarray:
    """Check a table of actions `(S,)` or of probabilities `(S, A)`, and return probabilities."""
    table = checks.finite("policy", policy)
    if table.shape == (states, actions):
        return checks.distributions("policy", table)
    if table.shape != (states,):
        raise ValueError(
            f"policy must have shape ({states},) for actions or ({states}, {actions}) for probabilities, "
            f"got {table.shape}."
        )
    chosen = table[:, None] == first_action + np.arange(actions)
    if not chosen.any(axis=1).all():
        state = int(chosen.any(axis=1).argmin())
        raise ValueError(
            f"policy[{state}] must be an action from {first_action} to {first_action + actions - 1}, "
            f"got {table[state]:g}."
        )
    return chosen.astype(np.float64)


class TableActor(Actor):
    def __init__(self, table: Any, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        states = encoding.count_states(observation_space)
        if not isinstance(action_space, spaces.Discrete) or states > checks.MAX_FEATURES:
            raise TypeError(
                f"policy is a table, which needs finite observations and Discrete actions, but the env has "
                f"{checks.show(observation_space)} and {checks.show(action_space)}. Pass a function."
            )
        self._first_action = int(action_space.start)
        self.probabilities = action_probabilities(table, int(states), int(action_space.n), self._first_action)
        cumulative = self.probabilities.cumsum(axis=1)
        self._cumulative = cumulative / cumulative[:, -1:]
        self._rows: dict[Any, list[float]] = {}

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._paired: dict[int, np.random.Generator] = {}
        self._draws: list[float] = []

    def pair(self, lane: int, seed: int) -> None:
        self._paired[lane] = np.random.default_rng([seed, int(Stream.ACTIONS)])

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        rows = self._cumulative[encoding.state_numbers(self.observation_space, batch)]
        draws = (
            np.array([rng.random() for rng in self._paired.values()]) if self._paired else self._rng.random(len(rows))
        )
        return (rows <= draws[:, None]).sum(axis=1) + self._first_action

    def act_one(self, observation: Any, start: bool, masks: np.ndarray | None) -> int:
        try:
            row = self._rows[observation]
        except (KeyError, TypeError):
            batch = observations.stack(self.observation_space, [observation])
            row = self._cumulative[encoding.state_numbers(self.observation_space, batch)[0]].tolist()
            with contextlib.suppress(TypeError):  # An array cannot be a key.
                self._rows[observation] = row
        if not self._draws:
            self._draws = self._rng.random(256)[::-1].tolist()
        return bisect.bisect_right(row, self._draws.pop()) + self._first_action

    def fingerprint(self) -> str:
        return hashlib.sha256(self.probabilities.tobytes()).hexdigest()


class FunctionActor(Actor):
    def __init__(self, function: Callable, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self._function = function

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> Any:
        actions = [observations.snapshot(self._function(each)) for each in observations.unstack(batch)]
        return self._batch(actions)

    def act_one(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        return observations.unstack(self._batch([self._function(observations.snapshot(observation))]))[0]

    def _batch(self, actions: list[Any]) -> Any:
        if self.action_space.shape == (1,):
            actions = [np.atleast_1d(action) for action in actions]
        return self._checked(observations.stack(self.action_space, actions, "policy's action"))

    def fingerprint(self) -> str:
        return getattr(self._function, "__qualname__", type(self._function).__qualname__)


class PredictActor(Actor):
    """Anything with SB3's `predict(observation, state, episode_start, deterministic)`."""

    def __init__(
        self, model: Any, deterministic: bool, observation_space: spaces.Space, action_space: spaces.Space
    ) -> None:
        super().__init__(observation_space, action_space)
        self.model, self.deterministic = model, deterministic

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._state: Any = None

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> Any:
        return self._predict(self.model, batch, starts, masks)

    def _predict(self, model: Any, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> Any:
        extra = {} if masks is None else {"action_masks": masks}
        actions, self._state = model.predict(
            batch, state=self._state, episode_start=starts.copy(), deterministic=self.deterministic, **extra
        )
        self.markov = self.markov and self._state is None
        if isinstance(self.action_space, observations.ARRAY_SPACES):
            actions, shape = np.array(actions), (len(starts), *(self.action_space.shape or ()))
            if actions.size != np.prod(shape):
                raise ValueError(
                    f"policy.predict must return one action for each observation, shape {shape}, got "
                    f"{actions.shape}. If it takes one observation at a time, pass a function that calls it."
                )
            actions = actions.reshape(shape)
        return self._checked(actions)

    def fingerprint(self) -> str:
        return type(self.model).__qualname__


def as_actor(policy: Any, deterministic: bool, observation_space: spaces.Space, action_space: spaces.Space) -> Actor:
    if hasattr(policy, "predict"):
        arguments = policy, deterministic, observation_space, action_space
        return adapters.ask("as_actor", *arguments) or PredictActor(*arguments)
    if callable(policy):
        return FunctionActor(policy, observation_space, action_space)
    if isinstance(policy, np.ndarray | list | tuple):
        return TableActor(policy, observation_space, action_space)
    raise TypeError(
        "policy must be a function of one observation, an array of actions or probabilities, or a model with "
        f"predict(), got {checks.show(policy)}."
    )


def resolve_gamma(gamma: float | None, policy: Any) -> float:
    if gamma is None:
        gamma = getattr(policy, "gamma", None)
    if gamma is None:
        raise TypeError("gamma is required, because the policy has none of its own. Pass, for example, gamma=0.99.")
    return gamma
