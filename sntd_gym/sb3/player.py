"""What SB3's `evaluate_policy` gets from our `EvalCallback`, in place of the model and of the success hook."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from sntd_gym.collect.monitors import USUAL_KEY, End
from sntd_gym.sb3 import direct
from sntd_gym.sb3.actor import takes_masks
from sntd_gym.sb3.lanes import has_masks, outer_normalizer

_ROUNDING = 1e-5  # Of a reward in single precision.


class Player:
    """The model's actions, sooner and with masks. It notes every step.

    Attributes:
        has_raw_rewards: False if a wrapper changes rewards that a `VecNormalize` inside it has scaled.
    """

    def __init__(self, callback: EvalCallback) -> None:
        self._callback, self._model, env = callback, callback.model, callback.eval_env
        self._act: Any = None if callback.deterministic else False
        self._is_masked = takes_masks(self._model) and has_masks(env)
        normalizer = unwrap_vec_normalize(env)
        self._normalizer = normalizer if normalizer is not None and normalizer.norm_reward else None
        self._is_hidden = outer_normalizer(env) is None
        self._model.policy.set_training_mode(False)
        self.lanes: list[int] = []
        self.rewards: list[float] = []
        self.ends: dict[int, End] = {}
        self.has_raw_rewards = True
        self._successes: dict[int, Any] = {}  # What the hook has logged in each lane's present episode.

    def predict(self, batch: Any, **arguments: Any) -> tuple[np.ndarray, Any]:
        with torch.no_grad():
            if self._act is None:
                self._act = direct.through_layers(self._model, self._model.policy, True, batch) or False
            if self._act:
                return self._act(batch, None), None
        if self._is_masked:
            arguments["action_masks"] = np.stack(self._callback.eval_env.env_method("action_masks"))
        return self._model.predict(batch, **arguments)

    def _raw_reward(self, lane: int, reward: float) -> float:
        if self._normalizer is None:
            return reward
        raw = self._normalizer.old_reward
        if self._is_hidden:
            scaled = self._normalizer.normalize_reward(raw)[lane]
            self.has_raw_rewards &= math.isclose(scaled, reward, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
        return raw[lane]

    def note(self, local: dict[str, Any], module: dict[str, Any]) -> None:
        """A subclass may have its own hook, which sees what SB3 would show it, and says what a success is."""
        callback, lane = self._callback, local["i"]
        hook, logged = callback._log_success_callback, len(callback._is_success_buffer)
        hook({**local, "model": self._model, "callback": hook}, module)
        if len(callback._is_success_buffer) > logged:
            self._successes[lane] = callback._is_success_buffer[-1]
        if local["done"]:
            self.ends[len(self.lanes)] = self._end(lane, local)
        self.lanes.append(lane)
        self.rewards.append(self._raw_reward(lane, local["reward"]))

    def _end(self, lane: int, local: dict[str, Any]) -> End:
        info, is_monitored = local["info"], local["is_monitor_wrapped"]
        end = End.of(lane, not info.get("TimeLimit.truncated"), info, USUAL_KEY if is_monitored else None)
        own = float(local["current_rewards"][lane]), float(local["current_lengths"][lane])
        success = self._successes.pop(lane, None)
        return end._replace(
            score=end.score if is_monitored else own, success=None if success is None else bool(np.all(success))
        )
