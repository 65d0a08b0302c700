"""SB3's answers to `collect.adapters.ask`."""

import copy
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from sntd_gym.collect import tensors
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.lanes import Lanes
from sntd_gym.sb3.actor import ModelActor
from sntd_gym.sb3.connection import connect as connect
from sntd_gym.sb3.critic import CriticFeatures
from sntd_gym.sb3.lanes import VecEnvLanes, outer_normalizer
from sntd_gym.sb3.watched import WatchedVecEnv


def as_lanes(env: Any) -> Lanes | None:
    return VecEnvLanes(env) if isinstance(env, VecEnv) else None


def watch(env: Any, options: dict[str, Any]) -> VecEnv | None:
    return WatchedVecEnv(env, **options) if isinstance(env, VecEnv) else None


def as_actor(policy: Any, *arguments: Any) -> Actor | None:
    if isinstance(policy, type):
        raise TypeError(f"policy is the class {policy.__name__}. Pass a model, such as {policy.__name__}.load(path).")
    return ModelActor(policy, *arguments) if isinstance(policy, BaseAlgorithm | BasePolicy) else None


def critic_features(model: Any) -> CriticFeatures | None:
    return CriticFeatures(model) if isinstance(model, BaseAlgorithm) else None


def fingerprint(model: Any) -> str | None:
    policy = model.policy if isinstance(model, BaseAlgorithm) else model
    return tensors.weights_hash(policy) if isinstance(policy, BasePolicy) else None


def state_to_ship(value: Any) -> dict[str, Any] | None:
    """The attributes that a worker process needs, of objects whose own pickling fails or loses some."""
    if isinstance(value, VecEnvWrapper):
        return vars(value) | {"class_attributes": dict.fromkeys(vars(value).get("class_attributes", ()))}
    if isinstance(value, Logger):
        return vars(Logger(None, []))
    if not isinstance(value, BaseAlgorithm):
        return None
    if (normalizer := value.get_vec_normalize_env()) is not None:
        is_outer = outer_normalizer(value.get_env()) is normalizer
        normalizer = copy.copy(normalizer)  # Without its env.
    unused = dict.fromkeys({"replay_buffer", "rollout_buffer"} & vars(value).keys())
    return (
        vars(value)
        | unused
        | {"env": normalizer if normalizer and is_outer else None, "_vec_normalize_env": normalizer}
    )
