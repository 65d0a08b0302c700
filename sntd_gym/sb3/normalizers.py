"""Which `VecNormalize` a model's observations go through: the env's own, the model's, or none."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecNormalize, VecTransposeImage

from sntd_gym._support.warning import warn
from sntd_gym.features import observations
from sntd_gym.rollouts.envs import Envs
from sntd_gym.rollouts.known import LIMITS, RECORDERS, is_a, is_of_the_libraries, layers
from sntd_gym.rollouts.making import LOAD_WITH_STATISTICS
from sntd_gym.sb3.envs import outer_normalizer, vec_layers
from sntd_gym.sb3.snapshots import training_env_of
from sntd_gym.sb3.stacks import outer_layers


def _is_raw(space: spaces.Space, batch: Any) -> bool:
    """Whether observations have the type and the bounds of their space, as normalized ones seldom do."""
    boxes = [(leaf, part) for leaf, part in observations.leaves(space, batch) if isinstance(leaf, spaces.Box)]
    return all(part.dtype == box.dtype and np.all((box.low <= part) & (part <= box.high)) for box, part in boxes)


def had_vec_normalize(model: Any) -> bool:
    """What a saved model shows of that. An off-policy one keeps a raw observation in any case, so it shows less."""
    if not isinstance(model, BaseAlgorithm) or model._last_original_obs is None:
        return False
    if not isinstance(model, OffPolicyAlgorithm):
        return True
    space = model.observation_space
    seen = model._last_obs
    return seen is not None and _is_raw(space, model._last_original_obs) and not _is_raw(space, seen)


def has_statistics(normalizer: VecNormalize, name: str = "obs_rms") -> bool:
    statistics = vars(normalizer).get(name)
    if isinstance(statistics, dict):
        statistics = next(iter(statistics.values()))
    return statistics is not None and statistics.count >= 1


def _transposed(space: spaces.Space, batch: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _transposed(part, batch[key]) for key, part in space.items()}
    return VecTransposeImage.transpose_image(batch) if is_image_space(space) else batch


def _transposed_and_normalized(trained: VecNormalize, space: spaces.Space, batch: Any) -> Any:
    return trained.normalize_obs(_transposed(space, batch))


def _normalize_as(trained: VecNormalize, space: spaces.Space) -> Any:
    """A function that applies training's statistics, which are of transposed images if that came first."""
    if observations.shapes(space) == observations.shapes(trained.observation_space):
        return trained.normalize_obs
    return functools.partial(_transposed_and_normalized, trained, space)


def _may_change_observations(wrapper: gym.Wrapper) -> bool:
    if isinstance(wrapper, gym.ActionWrapper | gym.RewardWrapper) or is_a(wrapper, RECORDERS | LIMITS):
        return False
    return isinstance(wrapper, gym.ObservationWrapper) or not is_of_the_libraries(wrapper)


def _observation_wrappers(env: gym.Env) -> list[str]:
    return [type(wrapper).__name__ for wrapper in list(layers(env))[:-1] if _may_change_observations(wrapper)]


def _wrappers_beyond_training(model: BaseAlgorithm, envs: Envs) -> list[str]:
    """Those of the envs that may change observations, and that the training env lacks."""
    names = envs.visit(_observation_wrappers, [0])[0] or []
    if hasattr(envs, "env"):
        names += [layer.name for layer in outer_layers(envs.env)]
    training = training_env_of(model) if names else None
    if training is None or training.stack.first is None:
        return []
    trained = {layer.name for layer in (*training.stack.outer, *training.stack.first.wrappers)}
    return [name for name in names if name not in trained]


def _lend(model: BaseAlgorithm, envs: Envs) -> Callable[[Any], Any]:
    """Training's `VecNormalize`, for envs that have none."""
    trained = outer_normalizer(model.get_env())
    if trained is None:
        raise ValueError(
            "The model was trained under a VecNormalize inside other wrappers, but the env to evaluate on has none. "
            "Wrap it the same way, with the same statistics."
        )
    if extra := _wrappers_beyond_training(model, envs):
        warn(
            f"Training's VecNormalize is applied on top of {', '.join(extra)}, which the training env lacks. If that "
            "normalizes already, remove it. Otherwise a VecNormalize around the env silences this."
        )
    return _normalize_as(trained, envs.observation_space)


def normalization_for(model: Any, envs: Envs) -> Callable[[Any], Any] | None:
    """Training's normalization, where the model needs it and the envs lack it. It raises or warns of a mismatch."""
    trained = model.get_vec_normalize_env() if isinstance(model, BaseAlgorithm) else None
    if not (had_vec_normalize(model) if trained is None else trained.norm_obs):
        return None
    own = [layer for layer in vec_layers(getattr(envs, "env", None)) if isinstance(layer, VecNormalize)]
    if normalizing := [normalizer for normalizer in own if normalizer.norm_obs]:
        if has_statistics(normalizing[0]):
            return None
        if trained is not None and envs.normalizer is not None:
            return trained.normalize_obs
        warn("The env's VecNormalize has no statistics yet, so the policy will act wrongly. Load training's.")
        return None
    if own and (trained is not None or has_statistics(own[0])):
        raise ValueError(
            "The model was trained on normalized observations, but the env's VecNormalize has norm_obs=False. Use "
            "training's statistics: VecNormalize.load(path, env)."
        )
    if trained is not None:
        return _lend(model, envs)
    if not (own and has_statistics(own[0], "ret_rms")):  # One that has been trained under says what the model saw.
        warn(
            "The model was trained under VecNormalize, whose statistics the env lacks. Unless that had norm_obs=False, "
            f"the policy will act wrongly: {LOAD_WITH_STATISTICS}, or pass --vec-normalize to the command."
        )
    return None
