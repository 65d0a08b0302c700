"""The settings and the wrappers of an RL Zoo run. Reading them can run code that they contain."""

import contextlib
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from sntd_gym._support import checks


class _Unreadable(NamedTuple):
    why: str


def read_yaml(path: Path) -> dict[str, Any]:
    """The Zoo writes Python objects into its YAML. One that cannot be rebuilt matters only if the env needs it."""
    yaml: Any = checks.require("yaml", "sb3", "Reading an RL Zoo folder")

    class Loader(yaml.UnsafeLoader):
        def construct_object(self, node: Any, deep: bool = False) -> Any:
            try:
                return super().construct_object(node, True)
            except Exception as error:  # Whatever the object's own code raises.
                return _Unreadable(" ".join(str(error).split()))

    try:
        found = dict(yaml.load(path.read_bytes(), Loader=Loader)) if path.exists() else {}
    except (yaml.YAMLError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not the YAML that the Zoo writes. Restore it, or pass the model's file and --env."
        ) from None
    for key in ("env_wrapper", "vec_env_wrapper", "env_kwargs"):
        if "_Unreadable(" in repr(found.get(key)):
            raise ValueError(f"{path}: {key} cannot be rebuilt here: {found[key]}. Put its module on PYTHONPATH.")
    return found


def register(env_id: str) -> None:
    """The Zoo registers some envs of its own, and imports the packages of others."""
    if env_id not in gym.registry:
        with contextlib.suppress(ModuleNotFoundError):
            importlib.import_module("rl_zoo3.import_envs")


def zoo_wrapper(config: dict[str, Any], key: str) -> Callable[[Any], Any]:
    if not config.get(key):
        return lambda env: env
    try:
        from rl_zoo3.utils import get_wrapper_class
    except ModuleNotFoundError:
        raise ImportError(f"This Zoo run has an {key}, which needs the Zoo itself: pip install rl_zoo3.") from None
    return get_wrapper_class(config, key)  # type: ignore[return-value]
