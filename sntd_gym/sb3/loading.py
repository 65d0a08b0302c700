"""A saved model with its env, from a file or an RL Zoo folder. Loading either can run code that they contain."""

import contextlib
import importlib
import json
import pickle
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.patch_gym import _convert_space

from sntd_gym._support import checks
from sntd_gym.rollouts.known import library_of
from sntd_gym.rollouts.making import make_id
from sntd_gym.rollouts.randomness import PrivateGlobals
from sntd_gym.sb3.saving import statistics_of_best

_ALGORITHMS = {
    **{name.lower(): ("stable_baselines3", name) for name in ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")},
    **{name.lower(): ("sb3_contrib", name) for name in ("ARS", "CrossQ", "QRDQN", "TQC", "TRPO")},
    "ppo_lstm": ("sb3_contrib", "RecurrentPPO"),
    "ppo_mask": ("sb3_contrib", "MaskablePPO"),
}
# An attribute that only this algorithm, of those not listed before it, saves. Its policy may be anyone's.
_BY_ATTRIBUTE = {
    "top_quantiles_to_drop_per_net": "tqc",
    "n_quantiles": "qrdqn",
    "exploration_rate": "dqn",
    "target_policy_noise": "td3",
    "policy_delay": "crossq",
    "target_entropy": "sac",
    "n_delta": "ars",
    "_last_lstm_states": "ppo_lstm",
    "cg_max_steps": "trpo",
    "clip_range": "ppo",
    "gae_lambda": "a2c",
}
_PACKAGES = {"stable_baselines3": "stable-baselines3", "sb3_contrib": "sb3-contrib", "sbx": "sbx-rl"}
_BY_POLICY_MODULE = {"recurrent": "ppo_lstm", "maskable": "ppo_mask", **{name: name for name in _ALGORITHMS}}
_OLD_GYM = (
    "{} was saved with the old gym package, which is needed to read it: pip install gym shimmy. Its env is still "
    "made with Gymnasium."
)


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


@dataclass
class Agent:
    """A model and its env. `make_vec_env(n_envs)` is there if the env needs SB3's vector wrappers."""

    model: Any
    make_env: Callable[[], Any]
    make_vec_env: Callable[[int], Any] | None


def _saved_data(path: Path) -> tuple[dict[str, Any], list[str]]:
    """A model's attributes, and the parts of the name of its policy's module."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        return data, data["policy_class"]["__module__"].split(".")
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        raise ValueError(f"{path} is not a saved SB3 model. Pass the .zip file that model.save wrote.") from None


def _detect(path: Path) -> str:
    data, parts = _saved_data(path)
    known = [_BY_POLICY_MODULE[part] for part in parts if part in _BY_POLICY_MODULE and parts[0] in _PACKAGES]
    known += [algo for attribute, algo in _BY_ATTRIBUTE.items() if attribute in data]
    if not known:
        raise ValueError(f"The algorithm of {path} cannot be told from its contents. Pass --algo.")
    return known[0]


@contextlib.contextmanager
def _reading(path: Path | zipfile.Path) -> Iterator[None]:
    """Says what to do about a module that a pickle needs."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in ("gym", "shimmy"):
            raise ImportError(_OLD_GYM.format(path)) from None
        raise ImportError(f"{path} refers to the module {error.name}. Install it, or put it on PYTHONPATH.") from None


def _load_model(path: Path, algo: str | None) -> Any:
    module, name = _ALGORITHMS[checks.choice("--algo", algo or _detect(path), list(_ALGORITHMS))]
    if _saved_data(path)[1][0] == "sbx":  # Its algorithms have the same names, and their weights are JAX's.
        module = "sbx"
    try:
        algorithm = getattr(importlib.import_module(module), name)
    except ModuleNotFoundError:
        package = _PACKAGES[module]
        raise ImportError(f"{path} is a {name} model, which needs {package}: pip install {package}.") from None
    # Nothing will be learned, so neither the replay buffer, which for HER needs an env, nor a schedule is rebuilt.
    unused: dict[str, Any] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
    unused |= {"optimize_memory_usage": False, "learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
    with PrivateGlobals(0).active(), _reading(path):  # Loading reseeds the global generators.
        return algorithm.load(path, device="cpu", custom_objects=unused)


def _load_statistics(path: Path | zipfile.Path, env: Any) -> VecNormalize:
    with _reading(path), path.open("rb") as file:
        try:
            normalizer = pickle.load(file)
        except (pickle.UnpicklingError, EOFError):
            normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{path} is not a saved VecNormalize. Pass the file that VecNormalize.save wrote.")
    for name in ("observation_space", "action_space"):
        if library_of(type(getattr(normalizer, name))) == "gym":
            setattr(normalizer, name, _convert_space(getattr(normalizer, name)))
    normalizer.set_venv(env)
    return normalizer


def _own_statistics(model: Path) -> Path | zipfile.Path | None:
    """The statistics that were saved together with a best model, or with one of SB3's checkpoints."""
    name = re.sub(r"(_\d+_steps)\.zip$", r"_vecnormalize\1.pkl", model.name)
    if name != model.name and model.with_name(name).exists():
        return model.with_name(name)
    return statistics_of_best(model)


def load_agent(
    path: Path,
    env_id: str | None,
    *,
    algo: str | None,
    statistics: Path | zipfile.Path | None,
    env_kwargs: dict[str, Any],
) -> Agent:
    """`path` is a model file or a Zoo run's folder. A model inside such a folder gets its settings too."""
    if not path.exists() and path.with_name(path.name + ".zip").exists():
        path = path.with_name(path.name + ".zip")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Pass a saved model or an RL Zoo run's folder.")
    config: dict[str, Any] = {}
    found = sorted((path if path.is_dir() else path.parent).glob("*/config.yml"))
    if found := [file for file in found if path.is_dir() or file.with_name("args.yml").exists()]:
        folder = found[0].parent
        config = read_yaml(found[0])
        arguments = read_yaml(folder / "args.yml")
        path = path / f"{folder.name}.zip" if path.is_dir() else path
        env_id = env_id or str(arguments.get("env", folder.name))
        env_kwargs = {**(config.get("env_kwargs") or {}), **(arguments.get("env_kwargs") or {}), **env_kwargs}
        for package in arguments.get("gym_packages") or []:
            importlib.import_module(package)
        algo = algo or (arguments.get("algo") if arguments.get("algo") in _ALGORITHMS else None)
        if config.get("normalize") and statistics is None:
            statistics = _own_statistics(path) or folder / "vecnormalize.pkl"
    elif path.is_dir():
        raise ValueError(
            f"{path} is not an RL Zoo run: it has no <env>/config.yml. Pass a run's folder or a model file."
        )
    else:
        statistics = statistics or _own_statistics(path)
    if env_id is None:
        raise ValueError("--env is required for a model outside an RL Zoo folder. Pass its id, like --env CartPole-v1.")
    for needed in (path, statistics):
        if needed is not None and not needed.is_file():
            raise FileNotFoundError(f"{needed} does not exist. Check the path.")
    register(env_id)
    wrap = zoo_wrapper(config, "env_wrapper")
    wrap_vec = zoo_wrapper(config, "vec_env_wrapper")

    def make_env() -> Any:
        env = make_id(env_id, **env_kwargs)
        is_wrapped = config.get("env_wrapper") or config.get("vec_env_wrapper")
        return wrap(Monitor(env) if is_wrapped else env)  # The Zoo scores episodes inside all its wrappers.

    def make_vec_env(n_envs: int) -> Any:
        env = wrap_vec(DummyVecEnv([make_env] * n_envs))
        env = env if statistics is None else _load_statistics(statistics, env)
        return VecFrameStack(env, config["frame_stack"]) if config.get("frame_stack") else env

    is_vectorized = statistics is not None or config.get("frame_stack") or config.get("vec_env_wrapper")
    return Agent(_load_model(path, algo), make_env, make_vec_env if is_vectorized else None)
