"""What tells one run from another, so that a saved run is resumed only by the same call.

Its arguments are described as data. Its policy is recognized by the actions of a copy on some stored observations.
"""

import dataclasses
import functools
import hashlib
import itertools
import sys
import types
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sntd_gym._support.warning import warn
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.contrasts import Coordinates
from sntd_gym.estimators.question import Question
from sntd_gym.features import observations
from sntd_gym.features.maps import FeatureMap
from sntd_gym.rollouts import contents, task, tensors
from sntd_gym.rollouts.collector import Collector
from sntd_gym.rollouts.known import is_a, library_of, time_limit_of
from sntd_gym.rollouts.loops import Loop
from sntd_gym.rollouts.memory import NO_ANSWER, PolicyCopy
from sntd_gym.rollouts.policies import Actor
from sntd_gym.rollouts.vector import envs_if_vectorized

_LONGEST_SHOWN = 64  # A larger array is hashed.
_MOST_PARTS = 1000  # Of a function's data, nearest first.
_MOST_UNREAD = 4  # Gymnasium's own envs have one. Trying every set of names could take minutes.

_MOST_OBSERVATIONS, _MOST_BYTES = 64, 2**17  # A change to one action in twenty then shows 24 times in 25.
_WARM_UP = 4  # Calls whose actions do not count, because they may depend on what the policy last saw.
_ROUNDING = 1e-4  # Between two machines.

StoredActions = dict[
    str, Any
]  # JSON data: the "observations", and each list of "actions" that the policy has given on them.


def describe(value: Any) -> Any:
    """JSON data that is the same in every process. Saved files hold it, so it must not change between releases."""
    if isinstance(value, Coordinates):
        return describe(value.array)
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist()) if value.size <= _LONGEST_SHOWN else hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, gym.envs.registration.EnvSpec):
        return [value.id, describe({key: item for key, item in value.kwargs.items() if key != "render_mode"})]
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        for field in dataclasses.fields(value):
            if field.metadata.get("added") and fields[field.name] == field.default:  # Older files do not have it.
                del fields[field.name]
        return [type(value).__name__, describe(fields)]
    return describe([getattr(value, "__qualname__", type(value).__qualname__), *_identity_parts(value)])


def _identity_parts(value: Any) -> list[Any]:
    """What tells an object from others of its name. A class of ours lists its own in `_identity_parts`."""
    if isinstance(value, gym.Wrapper):
        return [time_limit_of(value), value.env]
    if hasattr(type(value), "_identity_parts"):
        return value._identity_parts()
    if isinstance(value, gym.Env):
        return [value.spec]
    if not hasattr(value, "predict"):
        return []
    network = value.policy if is_a(value, {"BaseAlgorithm"}) else value
    return [tensors.weights_hash(network) if is_a(network, {"BasePolicy"}) else None]


def details(value: Any, unread: Collection[str] = ()) -> Any:
    """What `describe` leaves out for the sake of older files: the envs inside a vector env, and a network's weights."""
    if isinstance(value, gym.Env) and not hasattr(type(value), "_identity_parts"):
        return task.details(value, unread)
    envs = envs_if_vectorized(value)
    if envs is None:
        return tensors.weights_hash(value)
    with envs.cleanup:
        return describe(envs.details(unread))


def _settings(found: Any, place: tuple[int, ...] = ()) -> set[tuple[Any, ...]]:
    """The name, the text and the place of each setting in some details."""
    if isinstance(found, dict):
        return {(name, str(text), place) for name, text in found.items()}
    parts = enumerate(found) if isinstance(found, list) else ()
    return {setting for index, part in parts for setting in _settings(part, (*place, index))}


def changed_names(before: Any, after: Any) -> set[str]:
    """Attributes that change as an env plays are its state, though its constructor has arguments of their names."""
    return {name for name, *_ in _settings(before) ^ _settings(after)}


def guesses_at_unread(found: Any) -> Iterator[tuple[str, ...]]:
    """Format 2 left some attributes out of the details, and did not say which."""
    names = sorted({name for name, *_ in _settings(found)})
    return itertools.chain.from_iterable(itertools.combinations(names, k) for k in range(_MOST_UNREAD + 1))


def fingerprint(option: Any) -> dict[str, int]:
    """Checksums of the code and the data of a user's function or object, by their places. `describe` has its name."""
    found = {}
    for path, value in itertools.islice(contents.walk(option, _is_users), _MOST_PARTS):
        summaries = {"data": contents.summary_of(value)}
        if contents.is_users_function(value) and library_of(value) != "sntd_gym":
            # Each version of Python compiles in its own way.
            summaries[sys.implementation.cache_tag] = _compiled(value.__code__)
        for kind, summary in summaries.items():
            if summary is not None:
                found[f"{zlib.crc32(repr((kind, path)).encode()):x}"] = zlib.crc32(repr(summary).encode())
    return found


def _is_users(value: Any) -> bool:
    is_our_class = isinstance(value, type) and library_of(value) == "sntd_gym"
    is_our_map = isinstance(value, FeatureMap) and library_of(type(value)) == "sntd_gym"
    return not (is_our_class or is_our_map or contents.is_env(value))


def _compiled(code: Any) -> Any:
    if isinstance(code, types.CodeType):
        return code.co_code, code.co_names, list(map(_compiled, code.co_consts))
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


class Functions:
    """Some options of a run, which may be the user's functions. What the run itself changes in them does not count."""

    def __init__(self, question: Question, *names: str) -> None:
        self._options = {name: getattr(question, name) for name in names}
        self._at_first = {name: fingerprint(option) for name, option in self._options.items()}

    def stored(self) -> dict[str, dict[str, int]]:
        return {
            name: dict(sorted(fingerprint(option).items() & self._at_first[name].items()))
            for name, option in self._options.items()
        }

    def check(self, stored: dict[str, dict[str, int]] | None, label: str) -> None:
        for name, parts in (stored or {}).items():
            if any(self._at_first[name].get(place, checksum) != checksum for place, checksum in parts.items()):
                raise ValueError(
                    f"{label} belongs to a run with another function as {name}: its code or its data have changed. "
                    "Pass it as it was, or use another path."
                )


def identity_of(collectors: Sequence[Collector]) -> dict[str, Any]:
    question = collectors[0].question
    loops = [collector.loop for collector in collectors]
    names = ("n_steps", "features", "contrasts", "confidence_level", "deterministic", "design", "band")
    success = "success_rate" if question.default_contrasts else None  # Format 1 knew the defaults without it.
    identity = {
        **vars(question.boundary),
        **{name: getattr(question, name) for name in names},
        "contrasts": {name: contrast for name, contrast in question.contrasts.items() if name != success},
        "env": [loop.spec for loop in loops],
        "time limit": [loop.source.time_limit for loop in loops],
        "observation shapes": [observations.shapes(loop.source.observation_space) for loop in loops],
        "n_envs": [collector.data.n_envs for collector in collectors],
        "policy": [loop.fingerprint() for loop in loops],
    }
    if question.needs_values or question.design is not None:
        identity["n_features"] = [collector.data.featurizer.map.n_features for collector in collectors]
    identity |= {
        name: getattr(question, name) for name in ("n_episodes", "unseen_failure", "reset_options", "continuing")
    }
    return describe(
        identity
        | {
            "env details": [loop.details for loop in loops],
            "weights": [loop.actor and loop.actor.weights() for loop in loops],
        }
    )


def check_task(saved: dict[str, str], loop: Loop, label: str) -> None:
    if found := task.difference(saved, loop.source.task):
        raise ValueError(f"{label} belongs to another env: {found}. Pass the env as it was, or use another path.")


def agrees_with_format_2(loop: Loop, saved: Any) -> bool:
    """Format 2 saw into all workers, and left some attributes out."""
    pairs = zip(describe(loop.details) or (), saved or (), strict=False)
    if any(not isinstance(own, list) and isinstance(theirs, list) for own, theirs in pairs):
        return True
    return any(describe(loop.present_details(unread)) == saved for unread in guesses_at_unread(loop.details))


def _actions(actor: Actor, seen: Any) -> np.ndarray | None:
    """A copy's actions on these observations. None if a copy cannot be asked by itself, or two disagree."""
    singles = [observations.take(seen, slice(i, i + 1)) for i in range(observations.count(seen))]
    calls = [*singles[-_WARM_UP:], *singles]
    found = []
    try:
        for policy_copy in (PolicyCopy(actor), PolicyCopy(actor)):
            if policy_copy.copier.holds_env or policy_copy.copier.holds_iterator:
                return None
            found.append(policy_copy.answers(calls).reshape(len(calls), -1)[-len(singles) :].ravel())
    except NO_ANSWER:
        return None
    return found[0] if np.array_equal(found[0], found[1]) else None


def _agree(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, _ROUNDING, _ROUNDING)


def _as_data(space: spaces.Space, seen: Any) -> list[Any]:
    return [[part.dtype.str, part.tolist()] for _, part in observations.leaves(space, seen)]


def _from_data(space: spaces.Space, parts: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _from_data(part, parts) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_from_data(part, parts) for part in space)
    dtype, values = next(parts)
    return np.array(values, dtype)


class Signature:
    """A policy's actions on some observations of a run. A table needs none, as its numbers say all."""

    def __init__(self, loop: Loop) -> None:
        actor = loop.actor
        self._actor = None if actor is None or actor.kind == "table" else actor
        self._space: Any = loop.source.observation_space
        storable = (*observations.ARRAY_SPACES, spaces.Text)
        can_store = all(isinstance(leaf, storable) for leaf, _ in observations.leaves(self._space))
        # A policy with memory may be given again as it was at the start, or as the run left it.
        self._as_given = PolicyCopy(self._actor) if self._actor and can_store else None
        self._seen: Any = None
        self._stored_actions: StoredActions | None = None

    def watch(self, steps: Transitions) -> None:
        if self._as_given is None or not len(steps.origin):
            return
        most = int(np.clip(_MOST_BYTES // observations.size(self._space), 2, _MOST_OBSERVATIONS))
        seen = observations.take(steps.observations, steps.origin[:: -(-len(steps.origin) // most)])
        seen = seen if self._seen is None else observations.concatenate([self._seen, seen])
        count = observations.count(seen)
        self._seen = observations.take(seen, np.linspace(0, count - 1, min(count, most)).astype(np.int64))

    def stored_actions(self, is_last: bool) -> StoredActions | None:
        if self._as_given is not None and self._seen is not None:
            if (actions := _actions(self._as_given.actor, self._seen)) is not None:
                self._stored_actions = {
                    "observations": _as_data(self._space, self._seen),
                    "actions": [actions.tolist()],
                }
            self._as_given = None
        if is_last and self._stored_actions and self._actor and not self._actor.is_known:
            first = self._stored_actions["actions"][0]
            latest = _actions(self._actor, self._seen)
            self._stored_actions["actions"] = [first]
            if latest is not None and not _agree(first, latest):
                self._stored_actions["actions"].append(latest.tolist())
        return self._stored_actions

    def check(self, stored_actions: StoredActions | None, label: str) -> None:
        """Raises unless the policy is the one that took these actions, and says if that cannot be told."""
        if self._actor is None:
            return
        seen = stored_actions and _from_data(self._space, iter(stored_actions["observations"]))
        if stored_actions is None or (actions := _actions(self._actor, seen)) is None:
            if not self._actor.is_known_by_weights:
                warn(f"{label} knows its policy only by name. If the policy has changed since, use another path.")
            return
        if not any(_agree(actions, known) for known in stored_actions["actions"]):
            raise ValueError(
                f"{label} belongs to another policy: this one takes other actions on the observations stored there. "
                "Pass the policy as it was, or use another path."
            )
        self._as_given = None
        self._seen = seen
        self._stored_actions = stored_actions
