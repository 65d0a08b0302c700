"""Envs and policies reach another process as they are here."""

import contextlib
import copy
import functools
import io
import pickle
from typing import Any

import cloudpickle
import gymnasium as gym

from sntd_gym.stream import adapters


def _set_state(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)


class _Pickler(cloudpickle.Pickler):
    """`ids` collects the registered ones that it meets."""

    def __init__(self, file: io.BytesIO, whole_envs: bool) -> None:
        super().__init__(file)
        self.ids: set[str] = set()
        self._whole_envs = whole_envs

    def persistent_id(self, value: Any) -> None:
        if type(value) is str and value in gym.registry:
            self.ids.add(value)

    def reducer_override(self, value: Any) -> Any:
        # An EzPickle env would run its constructor again, and lose later settings.
        is_rebuilt = self._whole_envs and isinstance(value, gym.utils.EzPickle)
        state = vars(value) if is_rebuilt else adapters.ask("state_to_ship", value)
        if state is None:
            return super().reducer_override(value)
        return object.__new__, (type(value),), state, None, None, _set_state


def _portable(spec: Any) -> gym.envs.registration.EnvSpec:
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        spec = copy.copy(spec)
        spec.entry_point = gym.envs.registration.load_env_creator(str(spec.entry_point))
    return spec


class Shipped:
    """Inherited by a forked process, and pickled by value for any other, with the ids that it names."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def _dump(self, whole_envs: bool) -> tuple[bytes, bytes]:
        pickler = _Pickler(file := io.BytesIO(), whole_envs)
        pickler.dump(self.contents)
        return cloudpickle.dumps({name: _portable(gym.registry[name]) for name in pickler.ids}), file.getvalue()

    @functools.cached_property
    def _data(self) -> tuple[bytes, bytes]:
        with contextlib.suppress(TypeError, pickle.PicklingError):  # Box2D's envs can only be rebuilt.
            return self._dump(True)
        return self._dump(False)

    def __reduce__(self) -> Any:
        return _unship, self._data


def _unship(specs: bytes, contents: bytes) -> Shipped:
    gym.registry.update(pickle.loads(specs))
    return Shipped(pickle.loads(contents))
