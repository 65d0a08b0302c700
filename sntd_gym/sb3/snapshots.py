"""A model on its way to another process, which gets a description of the training env in the place of that env."""

import copy
import io
import pickle
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper

from sntd_gym.rollouts.workers import Pickler
from sntd_gym.sb3.direct import takes_masks
from sntd_gym.sb3.envs import has_masks, outer_normalizer
from sntd_gym.sb3.stacks import Stack

_DESCRIPTION = "_sntd_gym_training"


class TrainingEnv(NamedTuple):
    """What an evaluation needs to know of the env on which a model trains."""

    stack: Stack
    has_masks: bool


def is_snapshot(model: Any) -> bool:
    return _DESCRIPTION in vars(model)


def has_training_env(model: BaseAlgorithm) -> bool:
    return vars(model).get(_DESCRIPTION, model.get_env()) is not None


def training_env_of(model: Any) -> TrainingEnv | None:
    """None for a model that was loaded without an env, and for a bare policy."""
    if is_snapshot(model):
        return vars(model)[_DESCRIPTION]
    env = model.get_env() if isinstance(model, BaseAlgorithm) else None
    return None if env is None else TrainingEnv(Stack.of(env), takes_masks(model) and has_masks(env))


def _can_be_pickled(value: Any) -> bool:
    try:
        Pickler(io.BytesIO()).dump(value)
    except Exception:  # Whatever the pickling of one of its parts raises.
        return False
    return True


def state_to_ship(value: VecEnvWrapper | Logger | BaseAlgorithm) -> dict[str, Any]:
    """The attributes that a worker needs. The own pickling of these classes fails, or loses some."""
    if isinstance(value, VecEnvWrapper):
        return vars(value) | {"class_attributes": dict.fromkeys(vars(value).get("class_attributes", ()))}
    if isinstance(value, Logger):
        return vars(Logger(None, []))

    state = vars(value) | {"env": None, "_vec_normalize_env": None, _DESCRIPTION: training_env_of(value)}
    for name in {"replay_buffer", "rollout_buffer"} & state.keys():  # Of these, only a critic's target matters.
        state[name] = SimpleNamespace(
            handle_timeout_termination=getattr(state[name], "handle_timeout_termination", True)
        )
    for unsaved in set(value._excluded_save_params()) & state.keys() - {"env", "_vec_normalize_env", "_logger"}:
        if not isinstance(state[unsaved], torch.nn.Module) and not _can_be_pickled(state[unsaved]):
            state[unsaved] = None  # Such as a subclass's connection to a dashboard.
    normalizer = value.get_vec_normalize_env()
    if normalizer is not None:
        state["_vec_normalize_env"] = copy.copy(normalizer)  # The copy is without its env.
        if outer_normalizer(value.get_env()) is normalizer:
            state["env"] = state["_vec_normalize_env"]
    return state


class _PicklerToCpu(Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, torch.optim.Optimizer):  # It is twice the size of the weights, and nothing is learned.
            return type(None), ()
        if isinstance(value, torch.device):
            return torch.device, ("cpu",)
        if isinstance(value, torch.Tensor) and value.device.type != "cpu":
            moved = value.detach().cpu()
            if isinstance(value, torch.nn.Parameter):
                moved = torch.nn.Parameter(moved, value.requires_grad)
            return moved.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return super().reducer_override(value)


def snapshot(value: Any) -> bytes:
    """A pickle of a model, or of what holds one, that opens on the CPU and draws on no generator."""
    file = io.BytesIO()
    _PicklerToCpu(file).dump(value)
    return file.getvalue()
