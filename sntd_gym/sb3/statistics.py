"""The running statistics in the training env's wrappers are given to the env of an evaluation."""

import contextlib
import copy
import functools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize

from sntd_gym.features import observations
from sntd_gym.rollouts import contents
from sntd_gym.rollouts.known import RECORDERS, is_a, is_of_the_libraries, layers
from sntd_gym.rollouts.making import is_id, make_id
from sntd_gym.rollouts.task import names_of_passing_state, steers
from sntd_gym.sb3.envs import vec_layers, visit_any

Place = tuple[Any, ...]  # A layer's number among those of its class, the name of that class, and a path within it.
_BOOKKEEPING = {"class_attributes", "spec", "_cached_spec", "_saved_kwargs"}  # What the libraries keep in every layer.


def _as_plain(path: tuple[Any, ...]) -> Place:
    """The keys of a user's dict might not reach another process."""
    return tuple(part if type(part) in (str, int) else repr(part) for part in path)


def _is_running_mean(value: Any) -> bool:
    """SB3 and Gymnasium have such a class, and many projects a copy of it."""
    return any(base.__name__ == "RunningMeanStd" for base in type(value).__mro__)


def _is_real(value: Any) -> bool:
    return isinstance(value, float) or (hasattr(type(value), "dtype") and "float" in str(value.dtype))


def _may_be_statistic(layer: Any, path: tuple[Any, ...], value: Any) -> bool:
    """In a wrapper that changes what the agent sees, any real number may be. Elsewhere it needs that shape."""
    if not _is_real(value):
        return False
    is_wrapper = isinstance(layer, gym.Wrapper)
    if isinstance(layer, VecEnvWrapper) or (is_wrapper and steers(layer)):
        return True
    shapes = {leaf.shape for leaf, _ in observations.leaves(layer.observation_space)} - {()}
    return getattr(value, "shape", None) in shapes and (is_wrapper or len(path) == 1)


class _UsersState(NamedTuple):
    """What the user's own layers keep from one episode to the next.

    Attributes:
        running_means: Each `RunningMeanStd`. We can copy those.
        others: A summary of whatever else may be a statistic.
    """

    running_means: dict[Place, Any]
    others: dict[Place, Any]

    @classmethod
    def of(cls, every: Iterable[Any]) -> "_UsersState":
        found = cls({}, {})
        numbers = Counter[str]()
        for layer in every:
            name = type(layer).__name__
            numbers[name] += 1
            if not (is_of_the_libraries(layer) or is_a(layer, RECORDERS)):
                found._add(layer, (numbers[name], name))
        return found

    def _add(self, layer: Any, place: Place) -> None:
        attributes = {name: value for name, value in contents.attributes_of(layer).items() if name not in _BOOKKEEPING}
        data = [(_as_plain(path), value) for path, value in contents.data_of(attributes)]
        kinds: set[type] = {type(layer), *(type(value) for _, value in data)}
        passing = set().union(*map(names_of_passing_state, kinds))
        running = {path: value for path, value in data if _is_running_mean(value)}
        self.running_means.update({(*place, *path): value for path, value in running.items()})
        for path, value in data:
            if path[:-1] not in running and passing.isdisjoint(path) and _may_be_statistic(layer, path, value):
                self.others[(*place, *path)] = contents.summary_of(value)

    def as_numbers(self) -> "_UsersState":
        """A copy that stays as it is now, and needs no class of the user's."""
        numbers = {
            place: {name: copy.deepcopy(value) for name, value in vars(running).items() if _is_number(value)}
            for place, running in self.running_means.items()
        }
        return _UsersState(numbers, self.others)


def _is_number(value: Any) -> bool:
    return _is_real(value) or type(value) is int


def _inner_numbers(env: gym.Env) -> _UsersState:
    return _UsersState.of(layers(env)).as_numbers()


def _outer_layers(env: Any) -> list[Any]:
    return list(vec_layers(env))[:-1] if isinstance(env, VecEnv) else []


def _stay_frozen(*arguments: Any, **options: Any) -> None:
    """Takes the place of `RunningMeanStd.update`."""


def _normalizers(env: gym.Env) -> list[gym.wrappers.NormalizeObservation]:
    return [layer for layer in layers(env) if isinstance(layer, gym.wrappers.NormalizeObservation)]


def _statistics(env: gym.Env) -> list[Any]:
    return [layer.obs_rms for layer in _normalizers(env)]


def _freeze_at(statistics: list[Any], env: gym.Env) -> None:
    for layer, running in zip(_normalizers(env), statistics, strict=False):
        layer.obs_rms = copy.deepcopy(running)
        layer.update_running_mean = False


def _vec_normalizers(env: Any) -> list[VecNormalize]:
    return [layer for layer in vec_layers(env) if isinstance(layer, VecNormalize) and layer.norm_obs]


class Statistics(NamedTuple):
    """Training's statistics at one moment.

    Attributes:
        outer: Of its `VecNormalize` wrappers.
        inner: Of Gymnasium's `NormalizeObservation` in its first env.
        users_outer, users_inner: Of the user's own layers, around that env and in it.
    """

    outer: list[dict[str, Any]]
    inner: list[Any]
    users_outer: _UsersState
    users_inner: _UsersState

    @classmethod
    def of(cls, training_env: VecEnv) -> "Statistics":
        names = ("obs_rms", "clip_obs", "epsilon", "norm_obs_keys")
        outer = [{name: getattr(normalizer, name) for name in names} for normalizer in _vec_normalizers(training_env)]
        return cls(
            outer,
            visit_any(training_env, _statistics)[0] or [],
            _UsersState.of(_outer_layers(training_env)).as_numbers(),
            visit_any(training_env, _inner_numbers)[0] or _UsersState({}, {}),
        )


class Transfer:
    """Gives training's statistics to the envs of one evaluation.

    Attributes:
        uncopied: The names of what may be statistics of the user's, could not be copied, and is not as in training.
    """

    def __init__(self, statistics: Statistics) -> None:
        self._statistics = statistics
        self._as_found: list[tuple[Any, dict[str, Any]]] = []
        self.uncopied: dict[str, None] = {}

    @contextlib.contextmanager
    def to(self, env: Any) -> Iterator[Any]:
        """Yields what to evaluate on. The user's objects are put back afterwards, as training may share them."""
        has_inner = self._statistics.inner or any(self._statistics.users_inner)
        try:
            if is_id(env):  # It gets a VecNormalize through the model.
                yield functools.partial(self._made, functools.partial(make_id, env)) if has_inner else env
            elif callable(env) and not isinstance(env, gym.Env):
                yield functools.partial(self._made, env)
            else:
                yield self._applied(env)
        finally:
            while self._as_found:
                running, attributes = self._as_found.pop()
                vars(running).clear()
                vars(running).update(attributes)

    def _made(self, maker: Any) -> Any:
        return self._applied(maker())

    def _applied(self, env: Any) -> Any:
        if not hasattr(env, "unwrapped"):  # Whoever opens it says what it should be.
            return env
        statistics = self._statistics
        for target, source in zip(_vec_normalizers(env), statistics.outer, strict=False):
            vars(target).update(copy.deepcopy(source))
        if statistics.inner and isinstance(base := env.unwrapped, gym.vector.AsyncVectorEnv):
            if all(base.call("has_wrapper_attr", "obs_rms")):
                base.set_attr("obs_rms", statistics.inner[0])
                base.set_attr("update_running_mean", False)
        elif statistics.inner:
            visit_any(env, functools.partial(_freeze_at, statistics.inner), every=True)

        uncopied = self._copy(statistics.users_outer, _outer_layers(env))
        if any(statistics.users_inner):
            for names in visit_any(env, self._copy_inner, every=True):
                uncopied += _names(statistics.users_inner.running_means) if names is None else names
        self.uncopied |= dict.fromkeys(uncopied)
        return env

    def _copy_inner(self, env: gym.Env) -> list[str]:
        return self._copy(self._statistics.users_inner, list(layers(env)))

    def _copy(self, trained: _UsersState, every: list[Any]) -> list[str]:
        """Copy into these layers what can be copied. Returns the names of what still differs."""
        own = _UsersState.of(every)
        for place in own.running_means.keys() & trained.running_means.keys():
            running = own.running_means[place]
            self._as_found.append((running, dict(vars(running))))
            vars(running).update(copy.deepcopy(trained.running_means[place]), update=_stay_frozen)

        present = {type(layer).__name__ for layer in every}
        differing = [place for place, summary in trained.others.items() if own.others.get(place) != summary]
        missing = [place for place in trained.running_means if place not in own.running_means]
        return _names(place for place in (*differing, *missing) if place[1] in present)


def _names(places: Iterable[Place]) -> list[str]:
    return list(map(contents.name_of, places))
