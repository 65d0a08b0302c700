"""Which task an env is: its arguments, its time limit, its wrappers, and the attributes that playing leaves alone.

Those attributes show whether it was edited after it was made.
"""

import contextlib
import dis
import functools
import inspect
import os
import pickle
import types
import zlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sntd_gym.rollouts.contents import names_in
from sntd_gym.rollouts.known import LIMITS, RECORDERS, is_a, is_known_layer, layers, library_of, time_limit_of

_PASSIVE = {"OrderEnforcing", "PassiveEnvChecker", "RecordVideo", "HumanRendering", "RenderCollection"}
_REPEATERS = {"MaxAndSkipEnv", "MaxAndSkipObservation", "StickyActionEnv", "RepeatAction", "ActionRepeat"}

_PLAYING = ("step", "step_wait", "reset", "render", "close")
_CHANGING_OPERATIONS = {"STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
_CHANGING_METHODS = {"append", "extend", "insert", "pop", "remove", "clear", "update", "setdefault", "fill", "shuffle"}
_MUJOCO_OPTIONS = ("timestep", "gravity", "wind", "density", "viscosity", "integrator")
_MUJOCO_ARRAYS = (
    *("body_mass", "body_inertia", "body_ipos", "geom_friction", "geom_size", "geom_solref", "geom_solimp"),
    *("dof_damping", "dof_armature", "dof_frictionloss", "jnt_stiffness", "jnt_range"),
    *("actuator_gear", "actuator_gainprm", "actuator_biasprm", "actuator_ctrlrange", "actuator_forcerange"),
)


class Layer(NamedTuple):
    """`steers` is whether it is sure to change what the agent sees or does."""

    name: str
    settings: dict[str, str]
    steers: bool = False


class Profile(NamedTuple):
    """`arguments` are those of `gymnasium.make`, pickled, if they can be. `kind` is the env's class."""

    kind: str
    base: Layer
    time_limit: int | None
    wrappers: list[Layer]
    arguments: bytes | None


def as_text(value: Any) -> str | None:
    """Plain data as text. Other things give None, as they differ from one process to the next."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 16 and value.dtype != object:
            return f"array {zlib.crc32(value.tobytes()):x}"
        value = value.tolist()
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {as_text(value[key])}" for key in sorted(value, key=str)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(str(as_text(item)) for item in value) + "]"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return repr(value) if isinstance(value, int | float | str | None) else None


def settings_of(layer: Any, given: dict[str, Any], unread: Collection[str] = ()) -> dict[str, str]:
    """The layer's constructor arguments, as far as they were recorded or are kept under names not in `unread`."""
    attributes = vars(layer)
    found = dict(given)
    with contextlib.suppress(ValueError):  # Compiled code may have no signature.
        for name, parameter in list(inspect.signature(type(layer).__init__).parameters.items())[1:]:
            kept = [key for key in (name, f"_{name}") if key in attributes and name not in unread]
            if name not in found and (kept or (given and parameter.default is not parameter.empty)):
                found[name] = attributes[kept[0]] if kept else parameter.default
    return _as_texts(found)


def _as_texts(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Those that are plain data, and are not for rendering."""
    texts = {name: as_text(value) for name, value in arguments.items() if not name.startswith("render")}
    return {name: text for name, text in texts.items() if text is not None}


def _settings_of_wrapper(wrapper: Any, unread: Collection[str] = ()) -> dict[str, str]:
    return settings_of(wrapper, vars(wrapper).get("_saved_kwargs") or {}, unread)


def steers(wrapper: Any) -> bool:
    """A wrapper with a `step` of its own may too, which nothing shows."""
    inner = wrapper.env
    if isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper) or is_a(wrapper, _REPEATERS):
        return True
    return (wrapper.observation_space, wrapper.action_space) != (inner.observation_space, inner.action_space)


def profile(env: gym.Env, unread: Collection[str] = ()) -> Profile:
    *wrappers, base = layers(env)
    given = {} if base.spec is None else base.spec.kwargs
    arguments = None
    with contextlib.suppress(Exception):  # Whatever an argument's own pickling raises.
        arguments = pickle.dumps({name: value for name, value in given.items() if not name.startswith("render")})
    found = [
        Layer(type(wrapper).__name__, _settings_of_wrapper(wrapper, unread), steers(wrapper))
        for wrapper in wrappers
        if not is_a(wrapper, _PASSIVE | RECORDERS | LIMITS)
    ]
    name = type(base).__name__ if base.spec is None else base.spec.id
    return Profile(
        type(base).__name__, Layer(name, settings_of(base, given, unread)), time_limit_of(env), found, arguments
    )


def details(env: gym.Env, unread: Collection[str] = ()) -> list[Any]:
    """The profile as plain data, to tell a saved run's env from another."""
    found = profile(env, unread)
    return [[layer.name, layer.settings] for layer in (found.base, *found.wrappers)] + [found.time_limit]


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    found = list(dis.get_instructions(code))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found += _instructions(constant)
    return found


def _code_that_plays(kind: type) -> list[types.CodeType]:
    """That of `step`, `reset` and the like, and of the methods that they call."""
    found = []
    names = list(_PLAYING)
    for name in names:  # The list grows meanwhile.
        for base in kind.__mro__:
            member = vars(base).get(name)
            for function in (member.fget, member.fset) if isinstance(member, property) else (member,):
                code = getattr(getattr(function, "__wrapped__", function), "__code__", None)
                if code is not None:
                    found.append(code)
                    names += names_in(code).difference(names)
    return found


@functools.lru_cache
def _names_of_state(kind: type) -> tuple[set[str], set[str]]:
    """The attributes that playing assigns, and those that it may change in place."""
    assigned = set()
    changed = set()
    for code in _code_that_plays(kind):
        instructions = _instructions(code)
        assigned |= {step.argval for step in instructions if step.opname == "STORE_ATTR"}
        if names_in(code) & _CHANGING_METHODS or any(step.opname in _CHANGING_OPERATIONS for step in instructions):
            changed |= names_in(code)
    return assigned, changed


@functools.lru_cache
def names_of_passing_state(kind: type) -> set[str]:
    """The attributes that playing overwrites, or that a reset empties. They sum up nothing over episodes."""
    found = set()
    for code in _code_that_plays(kind):
        instructions = _instructions(code)
        read = set()
        is_overwritten = {}
        for step in instructions:
            if step.opname == "STORE_ATTR":
                is_overwritten[step.argval] = step.argval not in read
            elif step.opname == "LOAD_ATTR":
                read.add(step.argval)
        found |= {name for name, holds in is_overwritten.items() if holds}
        sets_items = any(step.opname in _CHANGING_OPERATIONS for step in instructions)
        if "reset" in code.co_name and (sets_items or names_in(code) & {"clear", "fill"}):
            found |= names_in(code)
    return found


def constants(env: gym.Env) -> dict[str, str]:
    """Those of the innermost env, with its physics if that is MuJoCo's."""
    base = env.unwrapped
    kind: type = type(base)
    values: dict[str, Any] = {}
    for holder in (*reversed(kind.__mro__), base):
        values.update(vars(holder))
    model: Any = values.get("model")
    if library_of(type(model)) == "mujoco":
        values |= {f"model.opt.{name}": getattr(model.opt, name) for name in _MUJOCO_OPTIONS}
        values |= {f"model.{name}": getattr(model, name) for name in _MUJOCO_ARRAYS}

    assigned, changed = _names_of_state(kind)
    found = {}
    for name, value in values.items():
        last = name.rpartition(".")[2]
        is_state = last in assigned or (last in changed and isinstance(value, list | dict | np.ndarray))
        if is_state or name.lstrip("_").startswith(("render", "metadata", "ezpickle")) or name.startswith("__"):
            continue
        if isinstance(value, str) and os.path.isabs(value):  # It is a place on this machine, or a temporary file.
            continue
        if isinstance(value, types.FunctionType | types.MethodType) and hasattr(kind, name):
            found[name] = "replaced" if name in vars(base) else "its own"
        elif (text := as_text(value)) is not None:
            found[name] = text
    return found


def known_constants(env: gym.Env) -> dict[str, str]:
    """Only those of Gymnasium's envs. Other code may change its attributes from outside its class."""
    return constants(env) if library_of(type(env.unwrapped)) == "gymnasium" else {}


def _wrappers_of_task(env: gym.Env) -> list[str]:
    """Those that are sure to change it. Others may only log, in one worker and not in the next."""
    found = []
    for wrapper in list(layers(env))[:-1]:
        if steers(wrapper) or isinstance(wrapper, gym.RewardWrapper):
            settings = _settings_of_wrapper(wrapper) if is_known_layer(wrapper) else {}
            arguments = ", ".join(f"{name}={text}" for name, text in settings.items())
            found.append(f"{type(wrapper).__name__}({arguments})")
    return found


def with_reset_options(task: Mapping[str, str], options: Mapping[str, Any] | None) -> dict[str, str]:
    return {**task, "reset_options": str(as_text(dict(options or {})))}


def task_of(env: gym.Env) -> dict[str, str]:
    """What tells one task from another of the same id. The settings of other code may be a worker's port or seed."""
    base = env.unwrapped
    found = {"class": type(base).__name__, "max_episode_steps": str(time_limit_of(env))}
    found["wrappers"] = str(_wrappers_of_task(env))
    if is_known_layer(base) and base.spec is not None:
        defaults = inspect.signature(type(base).__init__).parameters
        given = {name: option.default for name, option in defaults.items()} | base.spec.kwargs
        found |= _as_texts(given)
    if attributes := known_constants(env):
        checksum = zlib.crc32(repr(sorted(attributes.items())).encode())
        found[f"attributes in Gymnasium {gym.__version__}"] = f"{checksum:x}"
    return found


def difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    """The first thing in which two tasks differ, or "". What only one of them records agrees with anything."""
    for name, value in first.items():
        if second.get(name, value) != value:
            return f"{name}={value} against {second[name]}"
    return ""
