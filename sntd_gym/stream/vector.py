"""Lanes from envs that are already vectorized."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv

from sntd_gym.features import observations
from sntd_gym.stream.boundary import as_rewards
from sntd_gym.stream.lanes import Lanes, LaneStep
from sntd_gym.stream.randomness import Stream, derive


class AutoresetLanes(Lanes):
    """Shared by vector envs that reset within the step and report final observations on the side.

    If an env reuses its observation array, the reset has overwritten that report. The sign is that every
    truncated episode seems to end on the next one's first observation.
    """

    _suspicious = 0
    _cleared = False

    def _newest(self, observation: Any) -> Any:
        """The part of an observation that the env wrote last."""
        return observation

    def _with_finals(self, current: Any, finals: dict[int, Any], cut: np.ndarray) -> Any:
        reached = observations.unstack(current)
        for lane, final in finals.items():
            if final is None:
                self.loses_final_observation = True
                continue
            if cut[lane] and not self._cleared:
                self._compare(final, reached[lane])
            reached[lane] = final
        return observations.stack(self.observation_space, reached)

    def _compare(self, final: Any, fresh: Any) -> None:
        space = self.observation_space
        pairs = zip(*(observations.leaves(space, self._newest(each)) for each in (final, fresh)), strict=True)
        same = all(np.array_equal(a, b) for (_, a), (_, b) in pairs)
        self._cleared = not same or isinstance(space, spaces.Discrete)
        self._suspicious += 1
        self.loses_final_observation = not self._cleared and self._suspicious >= 3


def vector_seed(seed: int | None) -> int | None:
    """Vector envs seed lane i with seed + i, so runs with neighbouring seeds would share lanes."""
    return None if seed is None else derive(seed, Stream.LANES) % 2**31


class VectorLanes(AutoresetLanes):
    """A Gymnasium vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv, owned: bool) -> None:
        self._env, self._owned, self.count = env, owned, env.num_envs
        self.observation_space, self.action_space = env.single_observation_space, env.single_action_space
        # Vector envs of one class can share a metadata dict, so the attribute is the safer source.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)

    def _batch(self, raw: Any) -> Any:
        return self._own(self.observation_space, observations.snapshot(raw))

    def _own(self, space: spaces.Space, raw: Any) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: self._own(part, raw[key]) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._own(part, raw[i]) for i, part in enumerate(space))
        return np.asarray(raw) if isinstance(space, observations.ARRAY_SPACES) else observations.stack(space, raw)

    def reset(self, seed: int | None) -> Any:
        self._ended = np.zeros(self.count, bool)
        return self._batch(self._env.reset(seed=vector_seed(seed))[0])

    def step(self, actions: Any) -> LaneStep:
        raw, rewards, terminated, truncated, info = self._env.step(actions)
        reached = current = self._batch(raw)
        rewards = as_rewards(rewards, self.count, self.steps)
        self.steps += self.count
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        ended = terminated | truncated
        if self._mode is AutoresetMode.NEXT_STEP:
            fillers, self._ended = self._ended, ended
            return LaneStep(reached, rewards, terminated, truncated, current, fillers, ~fillers)
        if ended.any():
            if self._mode is AutoresetMode.DISABLED:
                current = self._batch(self._env.reset(options={"reset_mask": ended.copy()})[0])
            else:
                finals = info.get("final_obs", [None] * self.count)
                if isinstance(finals, dict):  # Gymnasium may batch a Dict observation key by key.
                    finals = observations.unstack(self._own(self.observation_space, finals))
                reached = self._with_finals(
                    current, {i: finals[i] for i in np.flatnonzero(ended).tolist()}, truncated & ~terminated
                )
        return LaneStep(reached, rewards, terminated, truncated, current, ended)

    def has(self, name: str) -> bool:
        base: Any = self._env.unwrapped
        return hasattr(base, "call") and all(base.call("has_wrapper_attr", name))

    def read(self, name: str) -> Sequence[Any]:
        return self._env.unwrapped.call(name)  # type: ignore[attr-defined]

    def close(self) -> None:
        if self._owned:
            self._env.close()
