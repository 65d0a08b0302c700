"""What an env is: its arguments, its time limit, and its wrappers with their settings and effects."""

import ast
import contextlib
import inspect
import pickle
import zlib
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sntd_gym.stream import usage
from sntd_gym.stream.copies import time_limit_of
from sntd_gym.stream.known import LIMITS, is_a, layers
from sntd_gym.stream.monitors import RECORDERS
from sntd_gym.stream.snapshot import methods

_PASSIVE = {"OrderEnforcing", "PassiveEnvChecker", "RecordVideo", "HumanRendering", "RenderCollection"}


class Layer(NamedTuple):
    """`steers` is whether it changes what the agent sees or does."""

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


def _text(value: Any) -> str | None:
    """Of plain data only: other things differ from one process to the next."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 16 and value.dtype != object:
            return f"array {zlib.crc32(value.tobytes()):x}"
        value = value.tolist()
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_text(value[key])}" for key in sorted(value, key=str)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(str(_text(each)) for each in value) + "]"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return repr(value) if isinstance(value, int | float | str | None) else None


def settings_of(layer: Any, given: dict[str, Any]) -> dict[str, str]:
    """Its constructor's arguments, as far as they were recorded or are kept unchanged under their own names."""
    attributes, found = vars(layer), dict(given)
    changing = usage.changed_later(method.__code__ for method in methods(type(layer)))
    with contextlib.suppress(ValueError):  # Compiled code may have no signature.
        for name, parameter in list(inspect.signature(type(layer).__init__).parameters.items())[1:]:
            kept = [key for key in (name, f"_{name}") if key in attributes and key not in changing]
            if name not in found and (kept or (given and parameter.default is not parameter.empty)):
                found[name] = attributes[kept[0]] if kept else parameter.default
    texts = {name: _text(value) for name, value in found.items() if not name.startswith("render")}
    return {name: text for name, text in texts.items() if text is not None}


def _is_inner_step(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Attribute)
        and node.func.attr == "step"
        and (ast.unparse(node.func.value).startswith(("self.env", "super(")))
    )


def _alters_steps(step: ast.AST) -> bool:
    """Whether a `step` method repeats or changes the action, or returns another observation than it was given."""
    nodes = list(ast.walk(step))
    calls: list[Any] = [node for node in nodes if _is_inner_step(node)]
    loops = [node for node in nodes if isinstance(node, ast.For | ast.While | ast.ListComp)]
    if any(_is_inner_step(node) for loop in loops for node in ast.walk(loop)):
        return True
    written = [usage.name_of(node) for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    action = next((each.arg for each in step.args.args[1:]), None)  # type: ignore[attr-defined]
    if action and (action in written or any(ast.unparse(each) != action for call in calls for each in call.args)):
        return True
    unpacked = [node.targets[0] for node in nodes if isinstance(node, ast.Assign) and node.value in calls]
    given = [usage.name_of(each.elts[0] if isinstance(each, ast.Tuple) else each) for each in unpacked]
    for node in nodes:
        if isinstance(node, ast.Return) and isinstance(node.value, ast.Tuple) and given:
            first = node.value.elts[0]
            name = usage.name_of(first.value if isinstance(first, ast.Starred) else first)
            is_whole = any(isinstance(each, ast.Tuple) for each in unpacked)
            if name not in given or (is_whole and written.count(name) > given.count(name)):
                return True
    return False


def _steers(wrapper: Any) -> bool:
    inner = wrapper.env
    if isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper):
        return True
    if (wrapper.observation_space, wrapper.action_space) != (inner.observation_space, inner.action_space):
        return True
    codes = [method.__code__ for method in methods(type(wrapper)) if method.__name__ == "step"]
    return any(_alters_steps(step) for code in codes for step in usage.definitions(code))


def profile(env: gym.Env) -> Profile:
    *wrappers, base = layers(env)
    given, arguments = {} if base.spec is None else base.spec.kwargs, None
    with contextlib.suppress(Exception):  # Whatever an argument's own pickling raises.
        arguments = pickle.dumps({name: each for name, each in given.items() if not name.startswith("render")})
    found = [
        Layer(type(each).__name__, settings_of(each, vars(each).get("_saved_kwargs") or {}), _steers(each))
        for each in wrappers
        if not is_a(each, _PASSIVE | RECORDERS | LIMITS)
    ]
    name = type(base).__name__ if base.spec is None else base.spec.id
    return Profile(type(base).__name__, Layer(name, settings_of(base, given)), time_limit_of(env), found, arguments)


def details(env: gym.Env) -> list[Any]:
    """The profile as plain data, to tell a saved run's env from another."""
    found = profile(env)
    return [[layer.name, layer.settings] for layer in (found.base, *found.wrappers)] + [found.time_limit]
