"""Every kind of policy as an `Actor`: tables, functions, PyTorch modules, and models with `predict`."""

import bisect
import contextlib
import copy
import hashlib
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.data.critic import NO_CRITIC, CriticReadings, CriticTarget
from sntd_gym.data.transitions import Boundary
from sntd_gym.features import encoding, observations
from sntd_gym.rollouts import tensors
from sntd_gym.rollouts.envs import Envs
from sntd_gym.rollouts.known import is_a
from sntd_gym.rollouts.randomness import PrivateGlobals, Purpose, derive


def _needs_no_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


class Actor(ABC):
    """A policy that acts for a batch of envs.

    Attributes:
        policy: What the user gave.
        preprocess: Turns a batch of the env's observations into a batch that is the policy's own.
        markov: False once the action is known to depend on more than the observation.
        takes_batches: Whether one call of the policy can serve many envs.
        is_known: Whether it is code that we know to remember nothing behind our back.
        is_declared_batched: Whether the user has said that one call may serve many envs.
        knows_lanes: Whether it is told which episodes of a batch begin, and so can keep a state for each.
        resetting: Marks the envs whose next action a vector env will ignore, as it spends that step on their reset.
        kind: A name for policies of this kind, if their fingerprints tell them apart for certain.
    """

    takes_batches = True
    is_known = is_declared_batched = needs_masks = keeps_states = False
    kind: str | None = None
    resetting: np.ndarray | None = None

    def __init__(
        self, policy: Any, deterministic: bool, observation_space: spaces.Space, action_space: spaces.Space
    ) -> None:
        self.policy = policy
        self.deterministic = deterministic
        self.observation_space = observation_space
        self.action_space = action_space
        self.has_reset = _needs_no_argument(getattr(policy, "reset", None))
        self.markov = not self.has_reset
        self.seed(0)
        self.preprocess: Callable[[Any], Any] = observations.snapshot

    @property
    def is_memoryless(self) -> bool:
        """Whether its code is known to remember nothing between calls, or the user has said so."""
        return self.is_known or self.is_declared_batched

    def connect(self, envs: Envs) -> None:
        """Prepare to act on these envs."""
        if envs.normalizer is not None:
            self.preprocess = envs.normalizer.normalize_obs

    def own_features(self, features: Any) -> Any:
        """The features as they are, unless they are of this very agent and must see observations as it does."""
        return features

    def with_policy(self, copier: Callable[[Any], Any]) -> "Actor":
        """An actor for a copy of the policy. It shares our random draws until it is seeded."""
        twin = copy.copy(self)
        twin.policy = copier(self.policy)
        return twin

    def seed(self, seed: int) -> None:
        self._rng = np.random.default_rng(derive(seed, Purpose.ACTIONS))
        self._globals = PrivateGlobals(derive(seed, Purpose.GLOBALS))

    def reset(self) -> None:
        if self.has_reset:
            self.policy.reset()

    def critic(self, batch: Any) -> np.ndarray | None:
        """The agent's own values of these observations, if it has any. Call it while `active`."""
        return None

    def values(self, batch: Any) -> np.ndarray | None:
        """The critic's values, for a caller that is outside `active`."""
        with self.active():
            return self.critic(batch)

    def read_critic(self, batch: Any, key: int) -> CriticReadings | None:
        """A `ReadCritic`, for a caller that is outside `active`. It changes no later action."""
        return None

    def critic_target(self, envs: Envs, boundary: Boundary) -> CriticTarget:
        """As `Loop.critic_target`."""
        raise TypeError(NO_CRITIC)

    def pair(self, sub_env: int, seed: int) -> None:  # noqa: B027
        """Tie the randomness of the env's new episode to `seed`, where this kind of policy can."""

    def active(self) -> contextlib.AbstractContextManager:
        """The context for calls to `act`. Leaving it undoes their side effects."""
        return self._globals.active()

    @abstractmethod
    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> Any:
        """A batch of actions. `starts` marks the envs just reset. If `playing` lists envs, only theirs are taken."""

    def choose(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        """The action for one observation. Call it while `active`."""
        if start:
            self.reset()
        batch = self.preprocess(observations.stack(self.observation_space, [observation]))
        return observations.unstack(self.act(batch, np.array([start]), masks, (0,)))[0]

    def act_one(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        """The action for one observation, for a caller that is outside `active`."""
        with self.active():
            return self.choose(observation, start, masks)

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that tells this policy from others, as far as that is possible."""

    def weights(self) -> str | None:
        """A hash of the policy's, if it is a network that the fingerprint knows only by name."""
        if self.kind is not None:
            return None
        return tensors.weights_hash(getattr(self.policy, "function", self.policy))

    @property
    def is_known_by_weights(self) -> bool:
        """Whether the fingerprint or the weights tell the policy from others, and not only its name."""
        weights = self.weights() if self.kind is None else self.fingerprint()
        return weights not in (None, tensors.NO_WEIGHTS)

    def digest(self) -> str | None:
        """The text "kind:hash", where that is sure to tell the policy from others."""
        if self.kind is None or not self.is_known_by_weights:
            return None
        return f"{self.kind}:{self.fingerprint()[:16]}"

    def _checked(self, actions: Any) -> Any:
        for space, part in observations.leaves(self.action_space, actions):
            if isinstance(space, spaces.Discrete):
                low = int(space.start)
                if part.dtype.kind == "f" or np.minimum.reduce(part) < low or np.maximum.reduce(part) >= low + space.n:
                    values = part.tolist()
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
    is_known = True
    kind = "table"

    def __init__(self, table: Any, *arguments: Any) -> None:
        super().__init__(table, *arguments)
        observation_space = self.observation_space
        action_space = self.action_space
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

    def pair(self, sub_env: int, seed: int) -> None:
        self._paired[sub_env] = np.random.default_rng([seed, int(Purpose.ACTIONS)])

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> np.ndarray:
        rows = self._cumulative[encoding.state_numbers(self.observation_space, batch)]
        draws = self._rng.random(len(rows))
        for sub_env in playing if self._paired else ():
            draws[sub_env] = self._paired[sub_env].random()
        return (rows <= draws[:, None]).sum(axis=1) + self._first_action

    def choose(self, observation: Any, start: bool, masks: np.ndarray | None) -> int:
        try:
            row = self._rows[observation]
        except (KeyError, TypeError):
            batch = observations.stack(self.observation_space, [observation])
            row = self._cumulative[encoding.state_numbers(self.observation_space, batch)[0]].tolist()
            with contextlib.suppress(TypeError):  # An array cannot be a key.
                self._rows[observation] = row
        if not self._draws:
            self._draws = self._rng.random(256)[::-1].tolist()
        draw = self._paired[0].random() if self._paired else self._draws.pop()
        return bisect.bisect_right(row, draw) + self._first_action

    act_one = choose

    def fingerprint(self) -> str:
        return hashlib.sha256(self.probabilities.tobytes()).hexdigest()


class FunctionActor(Actor):
    """A function of one observation."""

    takes_batches = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        space = self.action_space
        self._integers = range(space.start, space.start + space.n) if isinstance(space, spaces.Discrete) else ()
        self._shape = space.shape if isinstance(space, spaces.Box) else None

    def _call(self, observation: Any) -> Any:
        return self.policy(observation)

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> Any:
        return self._batch([self._call(observation) for observation in observations.unstack(batch)])

    def choose(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        if start:
            self.reset()
        action = self._call(observation)
        # The usual actions are checked without the cost of a batch.
        if type(action) is int and action in self._integers:
            return action
        if isinstance(action, np.integer) and int(action) in self._integers:
            return int(action)
        if type(action) is np.ndarray and action.shape == self._shape and math.isfinite(np.vdot(action, action)):
            return action.copy()
        return observations.unstack(self._batch([action]))[0]

    def act_one(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        return self.choose(observations.snapshot(observation), start, masks)

    def _batch(self, actions: list[Any]) -> Any:
        is_pair = isinstance(actions[0], tuple) and len(actions[0]) == 2
        if is_pair and isinstance(actions[0][1], tuple | None) and not isinstance(self.action_space, spaces.Tuple):
            raise ValueError(
                f"policy returned {checks.show(actions[0])}, an action and a state, as model.predict does. Pass the "
                "model itself, without .predict."
            )
        actions = [observations.snapshot(observations.as_numpy(action)) for action in actions]
        if self.action_space.shape == (1,):
            actions = [np.atleast_1d(action) for action in actions]
        return self._checked(observations.stack(self.action_space, actions, "policy's action"))

    def fingerprint(self) -> str:
        return getattr(self.policy, "__qualname__", type(self.policy).__qualname__)


class ModuleActor(FunctionActor):
    """A `torch.nn.Module`. It gets the first form of an observation that it accepts."""

    _forms: Sequence[str] = ("array", "tensor", "batch")

    def _in_form(self, observation: Any, form: str) -> Any:
        if form == "batch":
            observation = observations.stack(self.observation_space, [observation])
        return observation if form == "array" else tensors.as_tensor(observation, self.policy)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), tensors.evaluating(self.policy):
            yield

    def act_one(self, observation: Any, start: bool, masks: np.ndarray | None) -> Any:
        with tensors.evaluating(self.policy):
            return super().act_one(observation, start, masks)

    def _call(self, observation: Any) -> Any:
        while True:
            try:
                output = self.policy(self._in_form(observation, self._forms[0]))
                break
            except (TypeError, ValueError, AttributeError, IndexError, RuntimeError):
                if len(self._forms) == 1:
                    raise
                self._forms = self._forms[1:]
        self._forms = self._forms[:1]
        actions = tensors.as_actions(output, self.action_space, 1, self.deterministic, self._rng)
        return observations.unstack(actions)[0] if isinstance(self.action_space, observations.ARRAY_SPACES) else actions


class BatchPolicy:
    """Declares that a function or a `torch.nn.Module` takes a batch of observations, and returns one action for each.

    A function gets NumPy arrays, and a module tensors. It is called once for all envs, which is quicker, so it must
    remember nothing from one call to the next.

    Args:
        function: It maps a batch of observations to a batch of actions.

    Raises:
        TypeError: If `function` cannot be called.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = sn.BatchPolicy(lambda observations: (observations[:, 2] > 0).astype(int))
        >>> sn.evaluate_value("CartPole-v1", policy, gamma=0.99, n_steps=5000, seed=0).design.n_envs
        5
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable on a batch of observations, got {checks.show(function)}.")
        self.function = function
        if hasattr(function, "reset"):
            self.reset = function.reset

    def predict(self, batch: Any) -> Any:
        if not tensors.is_module(self.function):
            return self.function(batch)
        with tensors.evaluating(self.function):
            return self.function(tensors.as_tensor(batch, self.function))

    def _identity_parts(self) -> list[Any]:
        return [self.function, tensors.weights_hash(self.function)]


class PredictActor(Actor):
    """Anything with SB3's `predict(observation, state, episode_start, deterministic)`, or with part of it."""

    def __init__(self, model: Any, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self.is_declared_batched = isinstance(model, BatchPolicy)
        self._takes = {"state", "episode_start", "deterministic"}
        with contextlib.suppress(ValueError):  # Compiled code may have no signature.
            parameters = inspect.signature(model.predict).parameters
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
                self._takes &= set(list(parameters)[1:])
        self.keeps_states = "episode_start" in self._takes

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._state: Any = None

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """A batch's module is put in evaluation mode once, so that its calls find nothing to change."""
        module = self.policy.function if isinstance(self.policy, BatchPolicy) else None
        with super().active(), tensors.evaluating(module) if tensors.is_module(module) else contextlib.nullcontext():
            yield

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> Any:
        return self._predict(self.policy, batch, starts, masks)

    def _predict(self, model: Any, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> Any:
        offered = {"state": self._state, "episode_start": starts.copy(), "deterministic": self.deterministic}
        extra = {} if masks is None else {"action_masks": masks}
        output = model.predict(batch, **{name: offered[name] for name in self._takes}, **extra)
        is_ambiguous = isinstance(self.action_space, spaces.Tuple) or isinstance(model, BatchPolicy)
        if isinstance(output, tuple) and len(output) == 2 and ("state" in self._takes or not is_ambiguous):
            output, self._state = output
            self.markov = self.markov and self._state is None
        return self._checked(tensors.as_actions(output, self.action_space, len(starts), self.deterministic, self._rng))

    def fingerprint(self) -> str:
        if isinstance(self.policy, BatchPolicy):
            return getattr(self.policy.function, "__qualname__", type(self.policy.function).__qualname__)
        return type(self.policy).__qualname__


def as_actor(policy: Any, deterministic: bool, observation_space: spaces.Space, action_space: spaces.Space) -> Actor:
    arguments = deterministic, observation_space, action_space
    if hasattr(policy, "predict"):
        if isinstance(policy, type):
            name = policy.__name__
            raise TypeError(f"policy is the class {name}. Pass a model, such as {name}.load(path).")
        if is_a(policy, {"BaseAlgorithm", "BasePolicy"}):
            from sntd_gym.sb3.actor import ModelActor

            return ModelActor(policy, *arguments)
        return PredictActor(policy, *arguments)
    if tensors.is_module(policy) and tensors.is_stateless(policy, observation_space):
        actor = PredictActor(BatchPolicy(policy), *arguments)
        actor.is_known = True
        return actor
    if callable(policy):
        return (ModuleActor if tensors.is_module(policy) else FunctionActor)(policy, *arguments)
    if isinstance(policy, np.ndarray | list | tuple):
        return TableActor(policy, *arguments)
    raise TypeError(
        "policy must be a function of one observation, a torch module, an array of actions or probabilities, or a "
        f"model with predict(), got {checks.show(policy)}."
    )


def resolve_features(features: Any, policy: Any) -> Any:
    """The word "critic" stands for the model's `CriticFeatures`, as the model is now."""
    if not isinstance(features, str):
        return features
    checks.choice("features, if it is a word,", features, ["critic"])
    if not is_a(policy, {"BaseAlgorithm"}):
        raise TypeError(
            f'features="critic" needs an SB3 model, got {checks.show(policy)}. Pass one, or other features.'
        )
    from sntd_gym.sb3.critic import CriticFeatures

    return CriticFeatures(policy)


def has_gamma(gamma: float | None, policy: Any) -> bool:
    return gamma is not None or getattr(policy, "gamma", None) is not None


def resolve_gamma(gamma: float | None, policy: Any, is_needed: bool = True) -> float:
    """The discount that was given, or else the policy's own. Where none is needed, 1 stands in."""
    if gamma is None:
        gamma = getattr(policy, "gamma", None)
    if gamma is None and not is_needed:
        return 1.0
    owner = getattr(policy, "__self__", None)
    if gamma is None and getattr(policy, "__name__", None) == "predict" and hasattr(owner, "gamma"):
        raise TypeError(
            f"policy is the method {type(owner).__name__}.predict. Pass the model itself, without .predict."
        )
    if gamma is None:
        raise TypeError(
            "gamma is required, because the policy has none of its own. Pass, for example, gamma=0.99, or ask only for "
            'contrasts={"episode_return": EpisodeReturn()}, or for LongRunAverage() if the task never ends.'
        )
    return gamma
