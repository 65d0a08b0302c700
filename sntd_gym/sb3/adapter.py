"""SB3's answers to `stream.adapters.ask`."""

from typing import Any

from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sntd_gym._support import checks
from sntd_gym.inference.interval import warn
from sntd_gym.sb3.actor import ModelActor, weights_hash
from sntd_gym.sb3.lanes import VecEnvLanes, outer_normalizer, vec_layers
from sntd_gym.stream.lanes import Lanes
from sntd_gym.stream.policies import Actor


def as_lanes(env: Any, owned: bool) -> Lanes | None:
    return VecEnvLanes(env, owned) if isinstance(env, VecEnv) else None


def as_actor(policy: Any, *arguments: Any) -> Actor | None:
    if isinstance(policy, type):
        raise TypeError(f"policy is the class {policy.__name__}. Pass a model, such as {policy.__name__}.load(path).")
    return ModelActor(policy, *arguments) if isinstance(policy, BaseAlgorithm | BasePolicy) else None


def fingerprint(model: Any) -> str | None:
    policy = model.policy if isinstance(model, BaseAlgorithm) else model
    return weights_hash(policy) if isinstance(policy, BasePolicy) else None


def _fits(given: Any, expected: Any) -> bool:
    if isinstance(given, spaces.Dict) and isinstance(expected, spaces.Dict):
        return set(given) == set(expected) and all(_fits(given[key], expected[key]) for key in given)
    if isinstance(given, spaces.Box) and isinstance(expected, spaces.Box):
        channels_first = (*given.shape[2:], *given.shape[:2])  # `predict` transposes images itself.
        return given.shape == expected.shape or (is_image_space(given) and channels_first == expected.shape)
    return bool(given == expected)


def connect(actor: Actor, lanes: Lanes, may_normalize: bool) -> None:
    """Check that a model fits the lanes, and route their observations through any VecNormalize.

    `may_normalize` is set for an env that cannot have come with one of its own, such as an id.
    """
    own = lanes.normalizer if isinstance(lanes, VecEnvLanes) else None
    if own is not None:
        actor.preprocess = own.normalize_obs
    if not isinstance(actor, ModelActor):
        return
    trained = actor.model.get_vec_normalize_env() if isinstance(actor.model, BaseAlgorithm) else None
    has_own = isinstance(lanes, VecEnvLanes) and any(isinstance(layer, VecNormalize) for layer in vec_layers(lanes.env))
    if trained is not None and trained.norm_obs and not has_own:
        if not may_normalize or outer_normalizer(actor.model.get_env()) is None:
            raise ValueError(
                "The model was trained under VecNormalize, but the env to evaluate on has none. Wrap it the same "
                "way, with the same statistics, or pass the env's id."
            )
        actor.preprocess = trained.normalize_obs
    # A saved on-policy model keeps this one trace of a VecNormalize, but not whether it changed observations.
    if (
        trained is None
        and not has_own
        and isinstance(actor.model, OnPolicyAlgorithm)
        and actor.model._last_original_obs is not None
    ):
        warn(
            "The model was trained under VecNormalize, and the env has none. Unless that had norm_obs=False, the "
            "policy will act wrongly: pass VecNormalize.load(path, env), or --vec-normalize to the command."
        )
    observation_space, action_space = actor.policy.observation_space, actor.policy.action_space
    if not _fits(lanes.observation_space, observation_space) or lanes.action_space != action_space:
        raise ValueError(
            f"The model has the spaces {checks.show(observation_space)} and {checks.show(action_space)}, but the env "
            f"has {checks.show(lanes.observation_space)} and {checks.show(lanes.action_space)}. Wrap it like the "
            "training env (VecFrameStack, for example)."
        )
    if actor.needs_masks and not lanes.has("action_masks"):
        raise ValueError("The model takes action masks, but the env has no action_masks(). Wrap it in ActionMasker.")
