"""Whether an env's reset overwrites the last observation of an episode, which a vector env still has to report."""

from typing import Any

import gymnasium as gym

from sntd_gym.features import observations
from sntd_gym.stream.snapshot import Snapshot


class _Watch:
    """Stands in for the env's `step` and `reset` until its next reset."""

    def __init__(self, env: gym.Env) -> None:
        self._env, self._last, self._copy, self.kept = env, None, None, False

    def step(self, action: Any) -> Any:
        result = type(self._env).step(self._env, action)
        self._last, self._copy = result[0], observations.snapshot(result[0])
        return result

    def reset(self, **arguments: Any) -> Any:
        del self._env.step, self._env.reset
        result = self._env.reset(**arguments)
        self.kept = Snapshot(self._last) == Snapshot(self._copy)
        return result


def watch(env: gym.Env) -> None:
    unwatch(env)
    if not {"step", "reset"} & vars(env).keys():
        watching = _Watch(env)
        vars(env).update(step=watching.step, reset=watching.reset, _sntd_gym_watch=watching)


def were_kept(env: gym.Env) -> bool:
    return "_sntd_gym_watch" in vars(env) and vars(env)["_sntd_gym_watch"].kept


def unwatch(env: gym.Env) -> None:
    if vars(env).pop("_sntd_gym_watch", None) is not None:
        for name in ("step", "reset"):
            vars(env).pop(name, None)
