"""An env with its stack of wrappers as plain data, so that two can be compared even if they are in two processes."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from sntd_gym.evaluation.watch import WatchedEnv
from sntd_gym.rollouts.known import layers
from sntd_gym.rollouts.task import Layer, Profile, constants, profile, settings_of
from sntd_gym.sb3.envs import vec_layers, visit_any

_MOST_LISTED = 3
_LONGEST_SETTING = 60  # Characters.
_UNSEEN_BY_POLICY = {"VecMonitor", "VecCheckNan", "VecTransposeImage", "VecVideoRecorder"}
_OBSERVATION_WRAPPERS = (gym.vector.VectorObservationWrapper, gym.vector.VectorActionWrapper)


class Stack(NamedTuple):
    """An env and its wrappers.

    Attributes:
        outer: The wrappers of a vector env as a whole, outermost first.
        first, constants: Of its first env. `first` is None if there is none that we can reach.
    """

    outer: list[Layer]
    first: Profile | None
    constants: dict[str, str]

    @classmethod
    def of(cls, env: Any) -> "Stack":
        return cls(outer_layers(env), visit_any(env, profile)[0], visit_any(env, constants)[0] or {})


def outer_layers(env: Any) -> list[Layer]:
    """The wrappers of a vector env as a whole."""
    if not isinstance(env, VecEnv):
        wrappers = [layer for layer in layers(env) if isinstance(layer, gym.vector.VectorWrapper)]
        return [Layer(type(layer).__name__, {}, True) for layer in wrappers if isinstance(layer, _OBSERVATION_WRAPPERS)]
    found = []
    for layer in list(vec_layers(env))[:-1]:
        if isinstance(layer, VecFrameStack):
            found.append(Layer(f"VecFrameStack(n_stack={layer.stacked_obs.n_stack})", {}, True))
        elif isinstance(layer, VecNormalize):
            found += [Layer(layer.__class__.__name__, {}, True)] * layer.norm_obs
        elif type(layer).__name__ not in _UNSEEN_BY_POLICY:
            found.append(Layer(type(layer).__name__, settings_of(layer, {}), True))
    return found


class Differences(NamedTuple):
    """`grave` ones change what the policy sees or does. The `others` may well be meant."""

    grave: list[str]
    others: list[str]


def _settings(ours: Layer, theirs: Layer) -> list[str]:
    names = [name for name, text in theirs.settings.items() if ours.settings.get(name, text) != text]
    found = []
    for name in names[:_MOST_LISTED]:
        trained, own = _where_they_differ(theirs.settings[name], ours.settings[name])
        found.append(f"{theirs.name} has {name}={trained} in training and {name}={own} in eval_env")
    if len(names) > _MOST_LISTED:
        found.append(f"{len(names) - _MOST_LISTED} more of its settings differ")
    return found


def _where_they_differ(first: str, second: str) -> tuple[str, str]:
    """Of a long setting, such as a whole config, only the first item that differs is shown."""
    if max(len(first), len(second)) <= _LONGEST_SETTING:
        return first, second
    pairs = itertools.zip_longest(first.split(", "), second.split(", "), fillvalue="")
    first, second = next(pair for pair in pairs if pair[0] != pair[1])
    return f"(... {first[:_LONGEST_SETTING]} ...)", f"(... {second[:_LONGEST_SETTING]} ...)"


def edits(ours: Stack, theirs: Stack) -> list[str]:
    """How two envs of one kind, with the same arguments, differ all the same."""
    return _settings(Layer("", ours.constants), Layer("the env", theirs.constants))


def is_same_kind(ours: Profile, theirs: Profile) -> bool:
    """Whether two envs have one id, or one class where either was made without an id."""
    return ours.base.name == theirs.base.name or ours.base.name == theirs.kind or ours.kind == theirs.base.name


def task_differences(ours: Profile, theirs: Profile) -> list[str]:
    if is_same_kind(ours, theirs):
        found = _settings(ours.base, theirs.base)
    else:
        found = [f"training is on {theirs.base.name} and eval_env is {ours.base.name}"]
    if ours.time_limit != theirs.time_limit:
        found.append(
            f"the time limit (max_episode_steps) is {theirs.time_limit} in training and {ours.time_limit} in eval_env"
        )
    return found


def differences(own: Stack, trained: Stack) -> Differences:
    ours = own.outer
    theirs = trained.outer
    found = Differences([], [])
    if own.first is not None and trained.first is not None:
        ours = ours + [layer for layer in own.first.wrappers if layer.name != WatchedEnv.__name__]
        theirs = theirs + [layer for layer in trained.first.wrappers if layer.name != WatchedEnv.__name__]
        found.others.extend(task_differences(own.first, trained.first) or edits(own, trained))
    for owner, has, lacks in (("the training env", theirs, ours), ("eval_env", ours, theirs)):
        extra = Counter(layer.name for layer in has) - Counter(layer.name for layer in lacks)
        for steers, notes in ((True, found.grave), (False, found.others)):
            if names := {layer.name: None for layer in has if layer.name in extra and layer.steers == steers}:
                notes.append(f"only {owner} has {', '.join(names)}")
    for name in dict.fromkeys(layer.name for layer in theirs):
        for pair in zip(
            *([layer for layer in wrappers if layer.name == name] for wrappers in (ours, theirs)), strict=False
        ):
            found.others.extend(_settings(*pair))
    return found
