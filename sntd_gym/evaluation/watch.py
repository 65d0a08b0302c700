"""`watch`, and the wrappers that it returns."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Result
from sntd_gym.estimators.question import ask
from sntd_gym.evaluation.watchers import EnvWatcher, VectorWatcher, Watcher
from sntd_gym.rollouts import making
from sntd_gym.rollouts.envs import bad_step
from sntd_gym.rollouts.known import is_a
from sntd_gym.rollouts.vector import gymnasium_envs

_MOST_DEFERRED = 1000  # Steps. Copying a watcher costs about as much as keeping these.


class _Shared:
    """An env's watcher, after the env was copied. A planner makes many copies, and asks none of them for a result.

    So each env only keeps its further steps, until it needs a watcher of its own.
    """

    def __init__(self, watcher: Watcher, watched_env: Any, env: Any, steps: list[Any]) -> None:
        self._watcher = watcher
        self._watched_env = watched_env
        self._env = env
        self._steps = steps

    def copy_for(self, env: Any) -> "_Shared":
        return _Shared(self._watcher, self._watched_env, env, list(self._steps))

    def step(self, *returned: Any) -> None:
        if len(self._steps) < _MOST_DEFERRED:
            with contextlib.suppress(Exception):  # An info may hold something that cannot be copied.
                self._steps.append(copy.deepcopy(returned))
                return
        self._steps.append(returned)
        self._watcher = self.caught_up()
        self._watched_env = self._env
        self._steps = []

    def caught_up(self) -> Any:
        watcher: Any = copy.deepcopy(self._watcher, {id(self._watched_env): self._env})
        for returned in self._steps:
            watcher.step(*returned)
        return watcher


class Watched:
    """What `watch` adds to an env. The env's own attributes are read and set through it.

    Attributes:
        _inner: The name under which it holds the env.
        _counting: The watcher, which it may share with its copies. It is set last.
    """

    _inner = "env"
    _counting: Any

    @property
    def _watcher(self) -> Any:
        if type(self._counting) is _Shared:
            self._counting = self._counting.caught_up()
        return self._counting

    def result(self) -> Result:
        """The intervals from the steps so far. They are too narrow if you stop because you like what they show.

        Returns:
            A `Result`, whose `episodes.count` is the number that it counted. An interval whose status is not "ok"
            comes with an `EvaluationWarning`.

        Raises:
            ValueError: If the env's rewards or infos could not be read, from before any episode had ended.
        """
        return self._watcher.result()

    def _reset_batch(self, reset: Callable[[], Any], arguments: dict[str, Any]) -> Any:
        which = _reset_mask(arguments, self._watcher.source.n_envs)
        self._watcher.before_reset(which)
        returned = reset()
        self._watcher.reset(returned[0], which)
        return returned

    def _seen(self, returned: Any) -> Any:
        self._counting.step(*returned)
        return returned

    def _is_own(self, name: str) -> bool:
        """A method that the user replaces stays here, as the new one may call the old."""
        own = vars(self)
        return "_counting" not in own or name in own or name.startswith("__") or callable(getattr(type(self), name, 0))

    def __getattr__(self, name: str) -> Any:
        if self._is_own(name):
            raise AttributeError(name)
        return getattr(vars(self)[self._inner], name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_own(name):
            object.__setattr__(self, name, value)
        else:
            setattr(vars(self)[self._inner], name, value)

    def __delattr__(self, name: str) -> None:
        if self._is_own(name):
            object.__delattr__(self, name)
        else:
            delattr(vars(self)[self._inner], name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        if type(self._counting) is not _Shared:
            env = vars(self)[self._inner]
            self._counting = _Shared(self._counting, env, env, [])
        clone = memo[id(self)] = object.__new__(type(self))
        state = copy.deepcopy(vars(self) | {"_counting": None}, memo)
        vars(clone).update(state, _counting=self._counting.copy_for(state[self._inner]))
        return clone

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class WatchedEnv(Watched, gym.Wrapper, gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env, **options: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gym.Wrapper.__init__(self, env)
        self._is_batched = bool(making.batch_size(env))
        question = ask(**options)
        self._counting = VectorWatcher(gymnasium_envs(env), question) if self._is_batched else EnvWatcher(env, question)

    def reset(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_batched:
            return self._reset_batch(lambda: self.env.reset(*args, **kwargs), kwargs)
        watcher = self._watcher
        watcher.before_reset()
        returned = self.env.reset(*args, **kwargs)
        watcher.reset(returned[0], kwargs.get("seed"))
        return returned

    def step(self, action: Any) -> Any:
        returned = self.env.step(action)
        if len(returned) == 5:
            self._counting.step(*returned)
        else:
            self._watcher.fail(bad_step(returned))
        return returned

    def set_wrapper_attr(self, name: str, value: Any, **options: Any) -> Any:
        return self.env.set_wrapper_attr(name, value, **options)


class WatchedVectorEnv(Watched, gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv, **options: Any) -> None:
        gym.vector.VectorWrapper.__init__(self, env)
        self._counting = VectorWatcher(gymnasium_envs(env), ask(**options))

    def reset(self, *args: Any, **kwargs: Any) -> Any:
        return self._reset_batch(lambda: self.env.reset(*args, **kwargs), kwargs)

    def step(self, actions: Any) -> Any:
        return self._seen(self.env.step(actions))


class WatchedAsyncEnv(WatchedVectorEnv):
    """A vector env whose steps and resets can also be begun by one call, and collected by another."""

    env: Any

    def __init__(self, env: gym.vector.VectorEnv, **options: Any) -> None:
        self._pending_reset: dict[str, Any] = {}
        super().__init__(env, **options)

    def reset_async(self, seed: Any = None, options: dict[str, Any] | None = None) -> None:
        self._pending_reset = {"options": copy.copy(options)}  # Gymnasium takes the mask out of them.
        self.env.reset_async(seed=seed, options=options)

    def reset_wait(self, *args: Any, **kwargs: Any) -> Any:
        return self._reset_batch(lambda: self.env.reset_wait(*args, **kwargs), self._pending_reset)

    def step_wait(self, *args: Any, **kwargs: Any) -> Any:
        return self._seen(self.env.step_wait(*args, **kwargs))


def _reset_mask(arguments: dict[str, Any], n_envs: int) -> np.ndarray:
    """The envs that a reset is for, as Gymnasium, ManiSkill and Isaac Lab name them."""
    options = arguments.get("options") or {}
    for which in (options.get("reset_mask"), options.get("env_idx"), arguments.get("env_ids")):
        if which is not None:
            mask = np.zeros(n_envs, bool)
            if len(chosen := np.atleast_1d(checks.as_numpy(which))):
                mask[chosen] = True
            return mask
    return np.ones(n_envs, bool)


def watch(env: Any, *, early_reset: str | None = None, groups: Any = None, **options: Any) -> Any:
    """Wrap an env so that it gives intervals for whatever policy your own loop runs on it.

    The loop sees what it would without the wrapper. Call `result()` on the wrapper at any time. Of a vector env, the
    first k episodes of each env count, where k is the number that all have finished.

    Args:
        env: A Gymnasium env or vector env, an SB3 `VecEnv`, or a batched simulator in the style of Isaac Lab or
            ManiSkill. Reset it after wrapping.
        early_reset: What a reset in the middle of an episode means. "ends": it is that episode's end, as when a loop
            breaks at success. "drops": that episode does not count. By default it does not count either, but the
            status is "interrupted" once such episodes could change the answer.
        groups: As in `Evaluator`, for a vector env whose envs are the agents of some games.
        **options: `gamma`, `contrasts`, `features` and `confidence_level`, as in `Evaluator`.

    Returns:
        An env of the same kind, with a method `result()`.

    Raises:
        TypeError: For an argument of the wrong kind.
        ValueError: For a bad value.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.watch(gym.make("CartPole-v1"))
        >>> for seed in range(50):
        ...     observation, over = env.reset(seed=seed)[0], False
        ...     while not over:
        ...         observation, _, terminated, truncated, _ = env.step(int(observation[2] > 0))
        ...         over = terminated or truncated
        >>> env.result()["episode_return"].status, env.result().episodes.count
        ('ok', 50)
    """
    options |= {"early_reset": early_reset, "groups": groups}
    if isinstance(env, gym.vector.VectorEnv):
        return WatchedAsyncEnv(env, **options) if hasattr(env, "step_wait") else WatchedVectorEnv(env, **options)
    if is_a(env, {"VecEnv"}):
        from sntd_gym.sb3.envs import WatchedVecEnv

        return WatchedVecEnv(env, **options)
    if making.is_id(env):
        raise TypeError(f"env must be the env that your loop steps, got the id {env!r}. Pass gymnasium.make({env!r}).")
    making.check_env(env, may_be_batched=True)
    return WatchedEnv(env, **options)
