"""The env of a callback is held against the training env: it must be separate, the same task, and wrapped alike."""

import contextlib
import copy
import pickle
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sntd_gym._support import checks
from sntd_gym.rollouts.known import is_known_layer
from sntd_gym.rollouts.making import close_unless_lent, make, make_id
from sntd_gym.rollouts.task import constants, known_constants
from sntd_gym.rollouts.vector import inner_envs
from sntd_gym.sb3.envs import outer_normalizer, vec_layers, visit_any
from sntd_gym.sb3.snapshots import is_snapshot, training_env_of
from sntd_gym.sb3.stacks import Differences, Stack, differences, edits, is_same_kind, task_differences

WAY_OUT = "pass check_wrappers=False if the difference is meant"


def _bases(env: Any) -> list[Any]:
    """The innermost envs that live in this process."""
    base = list(vec_layers(env))[-1] if isinstance(env, VecEnv) else env.unwrapped
    return [base, *(inner.unwrapped for inner in inner_envs(base))]


def is_separate(eval_env: Any, training_env: VecEnv) -> bool:
    return {*map(id, _bases(eval_env))}.isdisjoint(map(id, _bases(training_env)))


def check_separate(eval_env: Any, training_env: Any) -> None:
    if not is_separate(eval_env, training_env):
        raise ValueError(
            "eval_env is the training env, or wraps it, so evaluating would disturb training. Pass the env's id, "
            "or make a second env."
        )


def arguments_of(trained: Stack) -> dict[str, Any] | None:
    """What `gymnasium.make` was given for the training env, if that is known."""
    pickled = trained.first and trained.first.arguments
    return pickle.loads(pickled) if pickled else None


def _spec_as_in_training(env_id: str, arguments: dict[str, Any] | None, time_limit: int | None) -> EnvSpec:
    spec = copy.deepcopy(gym.spec(env_id))
    if arguments is not None:
        spec.kwargs = arguments
    spec.max_episode_steps = time_limit
    return spec


def _check_same_task(env_id: str, made: gym.Env, own: Stack, trained: Stack) -> None:
    """What was set after gymnasium.make, or without it, cannot be repeated.

    Two envs of code that we do not know may differ by chance, so their attributes give only a warning, later.
    """
    assert own.first is not None and trained.first is not None
    changes = task_differences(own.first, trained.first)
    if not changes and is_known_layer(made.unwrapped):
        changes = edits(own, trained)
    if changes:
        raise ValueError(
            f"eval_env={env_id!r} is another task: {'; '.join(changes)}. Pass a function that makes the "
            "env, or check_wrappers=False if that is meant."
        )


def _compare(env: Any, own: Stack, trained: Stack, model: BaseAlgorithm) -> Differences:
    """An env without a `VecNormalize` gets the `normalize_obs` of training's, so that is no difference."""
    lent = outer_normalizer(model.get_env())
    if lent is None or not lent.norm_obs or any(isinstance(layer, VecNormalize) for layer in vec_layers(env)):
        return differences(own, trained)
    found = differences(own, trained._replace(outer=trained.outer[1:]))
    kind = lent.__class__
    if (kind.step_wait, kind.reset) != (VecNormalize.step_wait, VecNormalize.reset):
        found.others.append(f"only the training env has {kind.__name__}, of which eval_env gets normalize_obs alone")
    return found


def check(
    eval_env: Any, model: BaseAlgorithm, arguments: dict[str, Any] | None, check_wrappers: bool
) -> tuple[Differences, EnvSpec | None]:
    """Make the env, and raise if it is not fit to evaluate this model on.

    An id that names the training env stands for that env, which was made with `arguments`. So beside the
    differences, this returns the spec of that env, unless it is the id's own.
    """
    training = training_env_of(model)
    assert training is not None
    trained = training.stack
    adopted = None
    with contextlib.ExitStack() as closing:
        env, maker = make(eval_env)
        if not hasattr(env, "unwrapped"):
            raise TypeError(f"eval_env must be an id, a function that makes an env, or an env, got {checks.show(env)}.")
        if not is_snapshot(model):
            check_separate(env, model.get_env())
        if maker is not None:
            closing.callback(close_unless_lent, env, maker)
        own = Stack.of(env)
        may_adopt = check_wrappers and isinstance(eval_env, str)
        if may_adopt and own.first and trained.first and is_same_kind(own.first, trained.first):
            if task_differences(own.first, trained.first):
                adopted = _spec_as_in_training(own.first.base.name, arguments, trained.first.time_limit)
                closing.close()
                env = closing.enter_context(make_id(adopted))
                own = Stack.of(env)
            _check_same_task(eval_env, env, own, trained)
        found = _compare(env, own, trained, model)
    if found.grave and check_wrappers:
        raise ValueError(
            f"eval_env must be wrapped like the training env, but {', and '.join(found.grave)}. "
            f"Wrap them alike, or {WAY_OUT}."
        )
    return found, adopted


class EditWatch:
    """Notices if something, such as a curriculum, sets attributes of the training env during training."""

    def __init__(self, training_env: VecEnv) -> None:
        self._at_first = visit_any(training_env, known_constants)[0] or {}

    def edited(self, training_env: VecEnv) -> list[str]:
        if not self._at_first:
            return []
        now = visit_any(training_env, constants)[0] or {}
        return [name for name, text in self._at_first.items() if now.get(name, text) != text]
