"""A copy of a policy with a memory of its own, which can act without disturbing the original."""

import collections
import copy
import enum
import functools
import inspect
import random
import types
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym.collect import contents, tensors
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.copies import reseed
from sntd_gym.features import observations


class Copier:
    """Copies attributes, containers, small arrays, closures and the globals that a function names.

    All else is shared: envs, SB3's models, parameters, large tables, classes and modules with what they hold, and
    compiled objects. `copy.deepcopy` would fail on many of those, and would share every closure.

    Attributes:
        generators: The copies of random generators, if those are not to be shared.
        holds_env, holds_iterator: Whether it has met one.
    """

    def __init__(self, shares_generators: bool = True) -> None:
        self._shares_generators = shares_generators
        self._copies: dict[int, tuple[Any, Any]] = {}  # With the original, so that its id stays its own.
        self.generators: list[Any] = []
        self.holds_env = self.holds_iterator = False

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        self.holds_env |= contents.is_env(value)
        self.holds_iterator |= contents.is_iterator(value)
        if depth > contents.DEEPEST or contents.is_env(value):
            return value
        try:
            return self._note(value, self._copy(value, functools.partial(self, depth=depth + 1)))
        except Exception:  # The user's own class may refuse any part of it.
            return self._note(value, value)

    def _note(self, value: Any, twin: Any) -> Any:
        self._copies[id(value)] = value, twin
        return twin

    def _copy(self, value: Any, inner: Any) -> Any:
        if isinstance(value, (gym.Space, *contents.GENERATORS)) or tensors.is_generator(value):
            return value if self._shares_generators else self._generator(value)
        if isinstance(value, dict | list | tuple | set | collections.deque):
            return value if len(value) > contents.MOST_ITEMS else self._container(value, inner)
        if isinstance(value, np.ndarray):
            is_simulators = value.base is not None and not isinstance(value.base, np.ndarray)
            return value if is_simulators or value.nbytes > contents.MOST_BYTES else value.copy()
        if tensors.is_variable(value):
            return value if value.numel() * value.element_size() > contents.MOST_BYTES else value.detach().clone()
        if contents.is_users_function(value):
            return self._function(value, inner)
        if isinstance(value, types.MethodType):
            return types.MethodType(inner(value.__func__), inner(value.__self__))
        if inspect.isbuiltin(value):
            return value if (owner := inner(value.__self__)) is value.__self__ else getattr(owner, value.__name__)
        if type(value) is functools.partial:
            return functools.partial(inner(value.func), *inner(value.args), **inner(value.keywords))
        return self._object(value, inner)

    def _generator(self, value: Any) -> Any:
        if tensors.is_generator(value):
            twin = type(value)(value.device)
        else:
            twin = type(value)() if isinstance(value, random.SystemRandom) else copy.deepcopy(value)
        is_space = isinstance(twin, gym.Space)
        self.generators += [leaf.np_random for leaf, _ in observations.leaves(twin)] if is_space else [twin]
        return twin

    def _container(self, value: Any, inner: Any) -> Any:
        if len(value) > contents.MOST_ENTERED:
            return copy.copy(value)
        if isinstance(value, tuple):
            make: Any = tuple if type(value) is tuple else getattr(value, "_make", None)
            return make(map(inner, value)) if make else value
        twin = self._note(value, copy.copy(value))
        if not isinstance(value, set):
            for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
                if (own := inner(item)) is not item:
                    twin[key] = own
        return twin

    def _function(self, function: types.FunctionType, inner: Any) -> types.FunctionType:
        """Functions that share a variable go on sharing its copy."""
        theirs = function.__globals__
        names = self._copies[id(theirs)][1] if id(theirs) in self._copies else self._note(theirs, dict(theirs))
        cells = function.__closure__ or ()
        own = [self._copies[id(c)][1] if id(c) in self._copies else self._note(c, types.CellType()) for c in cells]
        twin = self._note(function, types.FunctionType(function.__code__, names, function.__name__, None, tuple(own)))
        for index, content in contents.cells_of(function).items():
            own[index].cell_contents = inner(content)
        names.update({name: inner(each) for name, each in contents.globals_of(function).items()})
        twin.__defaults__ = inner(function.__defaults__)
        twin.__kwdefaults__ = inner(function.__kwdefaults__)
        vars(twin).update(inner(vars(function)))
        return twin

    def _object(self, value: Any, inner: Any) -> Any:
        # A copy's finalizer would release what the original still uses.
        if not contents.is_open_object(value) or isinstance(value, enum.Enum) or hasattr(type(value), "__del__"):
            return value
        try:
            twin = types.SimpleNamespace() if type(value) is types.SimpleNamespace else object.__new__(type(value))
        except TypeError:  # Part of it is compiled.
            return value
        self._note(value, twin)
        for name, part in contents.attributes_of(value).items():
            if name in getattr(value, "__dict__", ()):
                vars(twin)[name] = inner(part)  # A property of the same name must not run.
            else:
                object.__setattr__(twin, name, inner(part))
        return twin


class PolicyCopy:
    """Acts greedily, and with the same random draws each time that it is asked."""

    def __init__(self, actor: Actor) -> None:
        self.copier = Copier(shares_generators=False)
        self.actor = actor.with_policy(self.copier)
        self.actor.deterministic = True
        self.actor.needs_masks = False

    def answers(self, batches: list[Any], start: bool = True) -> np.ndarray:
        """Its actions on the batches in turn, as one row of numbers. With `start`, an episode begins first."""
        actor = self.actor
        found = []
        reseed(self.copier.generators, 0)
        actor.seed(0)
        with actor.active():
            if start:
                actor.reset()
            for t, batch in enumerate(batches):
                starts = np.full(observations.count(batch), start and not t)
                actions = actor.act(actor.preprocess(batch), starts, None)
                found += [np.ravel(part) for _, part in observations.leaves(actor.action_space, actions)]
        return np.concatenate(found).astype(np.float64)
