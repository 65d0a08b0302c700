"""Checks that an evaluation env is separate from the training env, and like it."""

import contextlib
import copy
from collections import Counter
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from sntd_gym.sb3.lanes import outer_normalizer, vec_layers
from sntd_gym.stream.copies import layers
from sntd_gym.stream.opening import wrapper_names

_UNSEEN_BY_POLICY = {"VecMonitor", "VecCheckNan", "VecTransposeImage", "VecVideoRecorder"}
# These change what the policy sees or does, without being an ObservationWrapper or an ActionWrapper.
_SEEN_BY_POLICY = {
    *("AtariPreprocessing", "FrameStackObservation", "MaxAndSkipEnv", "MaxAndSkipObservation", "StickyActionEnv"),
    *("ActionRepeat", "ActionSmoothingWrapper", "FrameSkip", "HistoryWrapper", "TimeFeatureWrapper"),
}


def _bases(env: Any) -> list[Any]:
    """The innermost envs that live in this process."""
    base = list(vec_layers(env))[-1] if isinstance(env, VecEnv) else env.unwrapped
    return [base, *(each.unwrapped for each in vars(base).get("envs", []) if isinstance(each, gym.Env))]


def check_separate(eval_env: Any, training_env: VecEnv) -> None:
    if {*map(id, _bases(eval_env))} & {*map(id, _bases(training_env))}:
        raise ValueError(
            "eval_env is the training env, or wraps it, so evaluating would disturb training. Pass the env's id, "
            "or make a second env."
        )


def _descendants(base: Any) -> set[str]:
    return {name for child in base.__subclasses__() for name in (child.__name__, *_descendants(child))}


def _wrappers(env: Any) -> Counter:
    """The wrappers that affect the policy, with the settings that do."""
    names, description = [], ""
    if isinstance(env, VecEnv):
        for layer in list(vec_layers(env))[:-1]:
            if isinstance(layer, VecFrameStack):
                names.append(f"VecFrameStack(n_stack={layer.stacked_obs.n_stack})")
            elif isinstance(layer, VecNormalize):
                names += ["VecNormalize"] * layer.norm_obs
            elif type(layer).__name__ not in _UNSEEN_BY_POLICY:
                names.append(type(layer).__name__)
        with contextlib.suppress(AttributeError, NotImplementedError):
            description = str(env.env_method("__str__", indices=[0])[0])
    elif isinstance(env, gym.Env):
        description = str(env)
    elif hasattr(env.unwrapped, "call"):
        description = env.unwrapped.call("__str__")[0]
    inner = wrapper_names(description) + [
        type(each).__name__ for each in layers(env) if isinstance(each, gym.vector.VectorWrapper)
    ]
    relevant = _SEEN_BY_POLICY | _descendants(gym.ObservationWrapper) | _descendants(gym.ActionWrapper)
    return Counter(names + [name for name in inner if name in relevant])


def check_alike(eval_env: Any, training_env: VecEnv, from_id: bool) -> None:
    ours, theirs = _wrappers(eval_env), _wrappers(training_env)
    if from_id and outer_normalizer(training_env) is not None:
        theirs -= Counter(["VecNormalize"])  # Training's own is applied.
    differences = [
        f"only {owner} has {', '.join(extra)}"
        for owner, extra in (("the training env", theirs - ours), ("eval_env", ours - theirs))
        if extra
    ]
    if differences:
        raise ValueError(
            f"eval_env must be wrapped like the training env, but {', and '.join(differences)}. Wrap them alike, or "
            "pass check_wrappers=False if the difference is meant."
        )


def sync_statistics(eval_env: Any, training_env: VecEnv) -> None:
    """Give the evaluation env's normalizing wrappers the statistics that training has now."""
    ours, theirs = (
        [each for each in vec_layers(env) if isinstance(each, VecNormalize) and each.norm_obs]
        for env in (eval_env, training_env)
    )
    for target, source in zip(ours, theirs, strict=False):
        target.obs_rms = copy.deepcopy(source.obs_rms)
        target.clip_obs, target.epsilon, target.norm_obs_keys = (source.clip_obs, source.epsilon, source.norm_obs_keys)
    for trained in _gym_normalizers(training_env)[:1]:
        for wrapper in _gym_normalizers(eval_env):
            wrapper.obs_rms, wrapper.update_running_mean = copy.deepcopy(trained.obs_rms), False


def _gym_normalizers(env: Any) -> list[gym.wrappers.NormalizeObservation]:
    envs = [env] if isinstance(env, gym.Env) else vars(_bases(env)[0]).get("envs", [])
    return [layer for each in envs for layer in layers(each) if isinstance(layer, gym.wrappers.NormalizeObservation)]
