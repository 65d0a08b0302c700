"""The state that can be reached from a policy or an env, to compare or to put back."""

import collections
import contextlib
import functools
import io
import random
import sys
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream import usage
from sntd_gym.stream.known import AGENT_LIBRARIES, library_of

# Their objects are taken as they are: none remembers an episode behind its caller's back.
_LIBRARIES = {*sys.stdlib_module_names, *AGENT_LIBRARIES, "sntd_gym", "gymnasium", "numpy", "scipy", "torch", "numba"}
_LIBRARIES = (_LIBRARIES | {"matplotlib", "pandas", "tqdm", "pygame", "mujoco", "Box2D", "ale_py"}) - {"__main__"}
# Larger things are tables and data sets. They are compared by a summary, which keeps a snapshot to milliseconds.
_MOST_ITEMS, _MOST_BYTES, _DEEPEST = 128, 2**18, 12
_MOST_RESTORED = 10_000  # Items of one container.
_HOLDERS = {"SimpleNamespace", "Queue", "BatchPolicy"}  # Of a library, but filled by the user.
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)

Path = tuple[Any, ...]


def is_env(thing: Any) -> bool:
    return isinstance(thing, gym.Env | gym.vector.VectorEnv) or any(c.__name__ == "VecEnv" for c in type(thing).__mro__)


def methods(cls: Any) -> tuple[types.FunctionType, ...]:
    """Of a class of the user's, with those that it inherits from an env or a wrapper."""
    bases = [base for base in cls.__mro__ if library_of(base) not in _LIBRARIES - {"gymnasium", "stable_baselines3"}]
    members = [member for base in bases if base.__module__ != "gymnasium.core" for member in vars(base).values()]
    members = [each.fget if isinstance(each, property) else each for each in members]
    members = [each.__func__ if isinstance(each, staticmethod | classmethod) else each for each in members]
    return tuple(each for each in members if isinstance(each, types.FunctionType))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def entries_of(function: Any) -> set[str]:
    """The names under which a call to this runs the user's code."""
    inner = getattr(function, "function", None) or getattr(function, "func", function)
    return {"__call__", "predict", "forward", getattr(inner, "__name__", "")}


class Snapshot:
    """Follows attributes, containers, closures and the globals that functions name.

    Args:
        roots: If one is an env, other envs are entered too.

    Attributes:
        objects: The instances of the user's classes, by id.
        envs: Those that were met. They are entered only from an env.
        generators: Random ones, whose state is no memory.
    """

    def __init__(self, *roots: Any) -> None:
        self.objects: dict[int, Any] = {}
        self.envs: list[Any] = []
        self.generators: list[Any] = []
        self._values: dict[Path, Any] = {}
        self._iterators: list[Path] = []
        self._codes: set[types.CodeType] = set()
        self._undo: list[Callable[[], Any]] = []
        self._seen: dict[int, Any] = {}  # Holds each object, so that its id stays its own.
        self._roots, self._in_env = {id(root) for root in roots}, any(map(is_env, roots))
        for index, root in enumerate(roots):
            self._visit(root, (index,))

    def _visit(self, value: Any, path: Path) -> None:
        if isinstance(value, _PLAIN):
            self._values[path] = repr(value)
            return
        if len(path) > _DEEPEST or (id(value) in self._seen and not isinstance(value, np.ndarray | tuple)):
            return
        self._seen[id(value)] = value
        for name, part in self._parts(value, path):
            self._visit(part, (*path, name))

    def _parts(self, value: Any, path: Path) -> list[tuple[Any, Any]]:
        # A parameter is no memory, and there can be millions of them.
        if hasattr(type(value), "__array__") and hasattr(type(value), "dtype") and type(value).__name__ != "Parameter":
            self._array(value, path)
        elif isinstance(value, dict | list | tuple | set | collections.deque):
            return self._container(value, path)
        elif isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self.generators.append(value)
        elif isinstance(value, gym.Space):
            self.generators += [leaf.np_random for leaf, _ in observations.leaves(value)] if self._in_env else []
        elif isinstance(value, types.FunctionType):
            return self._function(value)
        elif isinstance(value, types.MethodType):
            return [(0, value.__self__), (1, value.__func__)]
        elif isinstance(value, functools.partial):
            return [(0, value.func), (1, value.args), (2, value.keywords)]
        elif isinstance(value, type):
            return self._class(value)
        elif isinstance(value, Iterator) and library_of(type(value)) in _LIBRARIES:
            self._iterators += [] if isinstance(value, io.IOBase) else [path]
        else:
            return self._object(value)
        return []

    def _array(self, value: Any, path: Path) -> None:
        try:
            array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        except (TypeError, ValueError, RuntimeError):  # A tensor that NumPy cannot hold.
            return
        sample = array.flat[:: 1 + array.nbytes // _MOST_BYTES]
        self._values[path] = array.shape, None if array.dtype == object else zlib.crc32(sample.tobytes())
        if array.nbytes <= _MOST_BYTES and array.flags.writeable:
            self._undo.append(functools.partial(np.copyto, array, array.copy()))

    def _container(self, value: Any, path: Path) -> list[tuple[Any, Any]]:
        self._values[path] = len(value)
        if not isinstance(value, tuple) and len(value) <= _MOST_RESTORED:
            self._keep(value)
        if len(value) > _MOST_ITEMS:
            is_list = isinstance(value, list | collections.deque)
            return [(i, value[i]) for i in (0, -1) if isinstance(value[i], _PLAIN)] if is_list else []
        if isinstance(value, dict):
            return [(key if isinstance(key, _PLAIN) else i, each) for i, (key, each) in enumerate(value.items())]
        return list(enumerate(sorted(map(repr, value)) if isinstance(value, set) else value))

    def _keep(self, container: Any) -> None:
        is_dict = isinstance(container, dict)
        before = dict(container) if is_dict else list(container)

        def contents(each: Any) -> list[int]:
            return list(map(id, [*each, *each.values()] if is_dict else each))

        def put_back() -> None:
            if contents(container) != contents(before):
                container.clear()
                container.update(before) if isinstance(container, dict | set) else container.extend(before)

        self._undo.append(put_back)

    def _function(self, function: types.FunctionType) -> list[tuple[Any, Any]]:
        self._codes.add(function.__code__)
        if library_of(function) in _LIBRARIES:
            return []
        code, parts = function.__code__, [(0, function.__defaults__), (1, vars(function))]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # Not yet assigned.
                parts.append((name, cell.cell_contents))  # type: ignore[arg-type]
                self._undo.append(functools.partial(setattr, cell, "cell_contents", cell.cell_contents))
        named = {name: function.__globals__[name] for name in _names(code) if name in function.__globals__}
        self._undo.append(functools.partial(function.__globals__.update, named))
        return [*parts, *named.items()]

    def _class(self, cls: type) -> list[tuple[Any, Any]]:
        if library_of(cls) in _LIBRARIES:
            return []
        own = [base for base in reversed(cls.__mro__) if library_of(base) not in _LIBRARIES]
        shared = {name: each for base in own for name, each in vars(base).items() if not name.startswith("__")}
        return [*enumerate(methods(cls)), *((name, each) for name, each in shared.items() if not callable(each))]

    def _object(self, value: Any) -> list[tuple[Any, Any]]:
        if is_env(value):
            self.envs.append(value)
            if not self._in_env:
                return []
        elif any(library_of(base) in AGENT_LIBRARIES for base in type(value).__mro__):
            return []
        elif library_of(type(value)) in _LIBRARIES and type(value).__name__ not in _HOLDERS:
            return (
                list(getattr(value, "__dict__", {}).get("_modules", {}).items())
                if library_of(type(value)) == "torch"
                else []
            )
        self.objects[id(value)] = value
        attributes = getattr(value, "__dict__", {})
        self._keep(attributes)
        slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
        filled = {name: getattr(value, name) for name in slots if not name.startswith("__") and hasattr(value, name)}
        self._undo += [functools.partial(object.__setattr__, value, *item) for item in filled.items()]
        is_wrapper = isinstance(value, gym.Wrapper) and id(value) in self._roots  # The other roots are inside it.
        parts = [item for item in (attributes | filled).items() if not (is_wrapper and item[0] == "env")]
        return [*sorted(parts, key=lambda item: item[0]), (-1, type(value))]

    def _matter(self, paths: Any) -> list[str]:
        ignored = usage.write_only(self._codes)
        names = [[part for part in path if isinstance(part, str)] for path in paths]
        return sorted({".".join(each[-2:]) for each in names if ignored.isdisjoint(each)})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._values == other._values

    def differences(self, other: "Snapshot") -> list[str]:
        """The variables that differ, other than counters and logs which nothing reads."""
        paths = [path for path, _ in self._values.items() ^ other._values.items()]
        return self._matter(paths) if paths else []

    @property
    def iterators(self) -> list[str]:
        """The variables that hold one. Its position can be neither compared nor put back."""
        return self._matter(self._iterators) if self._iterators else []

    def carried_between(self, entries: set[str]) -> list[str]:
        """The variables here that, by their source, the functions of these names both write and read."""
        found = usage.reached_from(entries, self._codes)
        return sorted(found.keeps & found.reads & {part for path in self._values for part in path})

    def is_inert(self, entries: set[str]) -> bool:
        """Whether calling the functions of these names leaves all this as it is."""
        return not (self.generators or self._iterators) and usage.has_no_effects(entries, self._codes)

    def restore(self) -> None:
        for undo in self._undo:
            undo()
