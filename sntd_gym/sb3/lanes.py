"""Lanes from an SB3 `VecEnv`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize, VecTransposeImage

from sntd_gym.features import observations
from sntd_gym.stream.boundary import as_rewards
from sntd_gym.stream.lanes import LaneStep
from sntd_gym.stream.vector import AutoresetLanes, vector_seed

# Wrappers that may stand outside a VecNormalize without hiding it: they leave normalized values as they are.
_PASSIVE = ("VecMonitor", "VecCheckNan", "VecTransposeImage")


def vec_layers(env: Any) -> Iterator[Any]:
    """The VecEnv and everything that it wraps, outermost first."""
    yield env
    while isinstance(env, VecEnvWrapper):
        env = env.venv
        yield env


def outer_normalizer(env: Any) -> VecNormalize | None:
    """The env's VecNormalize, if it is the last wrapper that changes observations."""
    outer = next((layer for layer in vec_layers(env) if type(layer).__name__ not in _PASSIVE), None)
    return outer if isinstance(outer, VecNormalize) else None


class VecEnvLanes(AutoresetLanes):
    """Rewards are raw and statistics stay frozen.

    An outermost VecNormalize is left to the policy, as `normalizer`. Features and contrasts then see raw
    observations, which keep their meaning while training moves the statistics.
    """

    def __init__(self, env: VecEnv, owned: bool) -> None:
        self.env, self._owned, self.count = env, owned, env.num_envs
        self.normalizer = outer_normalizer(env)
        self._stepped = env if self.normalizer is None else self.normalizer.venv
        self.observation_space, self.action_space = self._stepped.observation_space, env.action_space
        inner = [layer for layer in vec_layers(self._stepped) if isinstance(layer, VecNormalize)]
        self._borrowed = [(layer, layer.training, layer.norm_reward) for layer in inner]
        for layer in inner:
            layer.training = layer.norm_reward = False

    def reset(self, seed: int | None) -> Any:
        if seed is not None:
            self._stepped.seed(vector_seed(seed))
        return observations.snapshot(self._stepped.reset())

    def step(self, actions: Any) -> LaneStep:
        batched = isinstance(self.action_space, observations.ARRAY_SPACES)
        raw, rewards, dones, infos = self._stepped.step(actions if batched else observations.unstack(actions))  # type: ignore[arg-type]
        reached = current = observations.snapshot(raw)
        rewards, dones = as_rewards(rewards, self.count, self.steps), np.array(dones, bool)
        self.steps += self.count
        cut = np.zeros(self.count, bool)
        if dones.any():
            ended = np.flatnonzero(dones).tolist()
            cut[ended] = [bool(infos[i].get("TimeLimit.truncated")) for i in ended]
            reached = self._with_finals(current, {i: infos[i].get("terminal_observation") for i in ended}, cut)
        return LaneStep(reached, rewards, dones & ~cut, cut, current, dones)

    def _newest(self, observation: Any) -> Any:
        transposed = False
        for layer in vec_layers(self._stepped):
            transposed = transposed or (isinstance(layer, VecTransposeImage) and not layer.skip)
            if isinstance(layer, VecFrameStack):
                return _last_frame(layer.stacked_obs, observation, transposed)
        return observation

    def has(self, name: str) -> bool:
        return self._stepped.has_attr(name)

    def read(self, name: str) -> Sequence[Any]:
        is_method = name in ("__str__", "action_masks")
        return self._stepped.env_method(name) if is_method else self._stepped.get_attr(name)

    def close(self) -> None:
        for layer, training, norm_reward in self._borrowed:
            layer.training, layer.norm_reward = training, norm_reward
        if self._owned:
            self.env.close()


def _last_frame(stack: Any, observation: Any, transposed: bool) -> Any:
    if isinstance(stack.observation_space, spaces.Dict):
        return {
            key: _last_frame(part, observation[key], transposed) for key, part in stack.sub_stacked_observations.items()
        }
    axis = 0 if stack.channels_first or (transposed and observation.ndim == 3) else -1
    return np.array_split(observation, stack.n_stack, axis=axis)[-1]
