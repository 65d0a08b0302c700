"""Running a function on an env that lives in a vector env's worker process."""

import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from sntd_gym.stream.copies import layers

NAME = "_sntd_gym_visit"


class Visit:
    """Workers can set an attribute and call one, but pass no env to it. So this finds theirs, and removes itself."""

    def __init__(self, function: Callable[[gym.Env], Any]) -> None:
        self._function = function

    def __call__(self) -> Any:
        env = sys._getframe(1).f_locals.get("env")
        try:
            for layer in layers(env):
                vars(layer).pop(NAME, None)
            return self._function(env)  # type: ignore[arg-type]
        except Exception:  # It would end the worker, and the user's training with it.
            return None
