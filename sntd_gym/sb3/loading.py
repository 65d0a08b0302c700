"""Saved models and RL Zoo folders, for the command. Loading either can run code that they contain."""

import importlib
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from sntd_gym._support import checks
from sntd_gym.stream.randomness import PrivateGlobals

_ALGORITHMS = {
    **{name.lower(): ("stable_baselines3", name) for name in ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")},
    **{name.lower(): ("sb3_contrib", name) for name in ("ARS", "CrossQ", "QRDQN", "TQC", "TRPO")},
    "ppo_lstm": ("sb3_contrib", "RecurrentPPO"),
    "ppo_mask": ("sb3_contrib", "MaskablePPO"),
}
# The policy's package tells which class can load it. Algorithms that share a policy also share `predict`.
_BY_POLICY_MODULE = {"recurrent": "ppo_lstm", "maskable": "ppo_mask", **{name: name for name in _ALGORITHMS}}


@dataclass
class Agent:
    """A model and its env. `make_vec_env(lanes)` is there if the env needs SB3's vector wrappers."""

    model: Any
    make_env: Callable[[], Any]
    make_vec_env: Callable[[int], Any] | None


def _detect(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        parts = data["policy_class"]["__module__"].split(".")
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        raise ValueError(f"{path} is not a saved SB3 model. Pass the .zip file that model.save wrote.") from None
    known = next((_BY_POLICY_MODULE[part] for part in parts if part in _BY_POLICY_MODULE), None)
    if known is None and "n_steps" not in data:
        raise ValueError(f"The algorithm of {path} cannot be told from its policy. Pass --algo.")
    return known or ("ppo" if "clip_range" in data else "trpo" if "cg_max_steps" in data else "a2c")


def _load_model(path: Path, algo: str | None) -> Any:
    module, name = _ALGORITHMS[checks.choice("--algo", algo or _detect(path), list(_ALGORITHMS))]
    try:
        algorithm = getattr(importlib.import_module(module), name)
    except ModuleNotFoundError:
        raise ImportError(f"{path} is a {name} model, which needs sb3-contrib: pip install sb3-contrib.") from None
    # Nothing will be learned, so the replay buffer, which for HER needs an env, is not rebuilt.
    unused: dict[str, Any] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
    with PrivateGlobals(0).active():  # Loading reseeds the global generators.
        return algorithm.load(path, device="cpu", custom_objects=unused)


def _yaml(path: Path) -> dict[str, Any]:
    yaml = checks.require("yaml", "sb3", "Reading an RL Zoo folder")
    # The Zoo writes Python objects into its YAML.
    return dict(yaml.load(path.read_bytes(), Loader=yaml.UnsafeLoader)) if path.exists() else {}


def _zoo_wrapper(config: dict[str, Any], key: str) -> Callable[[Any], Any]:
    if not config.get(key):
        return lambda env: env
    try:
        from rl_zoo3.utils import get_wrapper_class
    except ModuleNotFoundError:
        raise ImportError(f"This Zoo run has an {key}, which needs the Zoo itself: pip install rl_zoo3.") from None
    return get_wrapper_class(config, key)  # type: ignore[return-value]


def load_agent(
    path: Path, env_id: str | None, *, algo: str | None, statistics: Path | None, env_kwargs: dict[str, Any]
) -> Agent:
    """`path` is a model file or a Zoo run's folder. A model inside such a folder gets its settings too."""
    if not path.exists() and path.with_name(path.name + ".zip").exists():
        path = path.with_name(path.name + ".zip")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Pass a saved model or an RL Zoo run's folder.")
    config: dict[str, Any] = {}
    found = sorted((path if path.is_dir() else path.parent).glob("*/config.yml"))
    if found := [each for each in found if path.is_dir() or each.with_name("args.yml").exists()]:
        folder = found[0].parent
        config, arguments = _yaml(found[0]), _yaml(folder / "args.yml")
        path = path / f"{folder.name}.zip" if path.is_dir() else path
        env_id = env_id or str(arguments.get("env", folder.name))
        env_kwargs = {**(config.get("env_kwargs") or {}), **(arguments.get("env_kwargs") or {}), **env_kwargs}
        for package in arguments.get("gym_packages") or []:
            importlib.import_module(package)
        if config.get("normalize") and statistics is None:
            statistics = folder / "vecnormalize.pkl"
    elif path.is_dir():
        raise ValueError(
            f"{path} is not an RL Zoo run: it has no <env>/config.yml. Pass a run's folder or a model file."
        )
    elif statistics is None and path.name == "best_model.zip" and path.with_name("best_vecnormalize.pkl").exists():
        statistics = path.with_name("best_vecnormalize.pkl")
    if env_id is None:
        raise ValueError("--env is required for a model outside an RL Zoo folder. Pass its id, like --env CartPole-v1.")
    for needed in (path, statistics):
        if needed is not None and not needed.is_file():
            raise FileNotFoundError(f"{needed} does not exist. Check the path.")
    wrap, wrap_vec = _zoo_wrapper(config, "env_wrapper"), _zoo_wrapper(config, "vec_env_wrapper")

    def make_env() -> Any:
        return wrap(gym.make(env_id, **env_kwargs))

    def make_vec_env(lanes: int) -> Any:
        env = wrap_vec(DummyVecEnv([make_env] * lanes))
        env = env if statistics is None else VecNormalize.load(str(statistics), env)
        return VecFrameStack(env, config["frame_stack"]) if config.get("frame_stack") else env

    is_vectorized = statistics is not None or config.get("frame_stack") or config.get("vec_env_wrapper")
    return Agent(_load_model(path, algo), make_env, make_vec_env if is_vectorized else None)
