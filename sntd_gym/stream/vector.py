"""Lanes from envs that are already vectorized."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv

from sntd_gym.features import observations
from sntd_gym.stream import finals, visits
from sntd_gym.stream.bank import End, end_game, is_monitored
from sntd_gym.stream.boundary import as_rewards
from sntd_gym.stream.copies import RECORDERS, is_a, layers
from sntd_gym.stream.lanes import Lanes, LaneStep
from sntd_gym.stream.randomness import Stream, derive

_FEWEST_SUSPICIOUS = 3


class AutoresetLanes(Lanes):
    """Shared by vector envs that reset within the step and report final observations on the side.

    If an env reuses its observation array, the reset has overwritten that report. The sign is that every
    truncated episode seems to end on the next one's first observation, unless the env was seen to keep it.
    """

    _suspicious = _steps = 0
    _cleared = False
    _current: Any = None

    def begin(self, which: Sequence[int], new_game: bool) -> Any:
        return self._current

    def _newest(self, observation: Any) -> Any:
        """The part of an observation that the env wrote last."""
        return observation

    def _with_finals(self, current: Any, reported: dict[int, Any], cut: np.ndarray) -> Any:
        reached = observations.unstack(current)
        for lane, final in reported.items():
            if final is None:
                self.loses_final_observation = True
                continue
            if cut[lane] and not self._cleared:
                self._compare(lane, final, reached[lane])
            reached[lane] = final
        return observations.stack(self.observation_space, reached)

    def _watch_finals(self) -> None:
        """Through the episodes that have just begun."""
        if not (self._cleared or self._suspicious or isinstance(self.observation_space, spaces.Discrete)):
            self.visit(finals.watch, range(self.count))
            self.cleanup.callback(self._unwatch)

    def _unwatch(self) -> None:
        with contextlib.suppress(Exception):  # A worker may have died, whose own error is the one to show.
            self.visit(finals.unwatch, range(self.count))

    def _compare(self, lane: int, final: Any, fresh: Any) -> None:
        space = self.observation_space
        pairs = zip(*(observations.leaves(space, self._newest(each)) for each in (final, fresh)), strict=True)
        same = all(np.array_equal(a, b) for (_, a), (_, b) in pairs)
        self._cleared = not same or isinstance(space, spaces.Discrete) or bool(self.visit(finals.were_kept, [lane])[0])
        self._suspicious += 1
        self.loses_final_observation = not self._cleared and self._suspicious >= _FEWEST_SUSPICIOUS


def vector_seed(seed: int | None) -> int | None:
    """Vector envs seed lane i with seed + i, so runs with neighbouring seeds would share lanes."""
    return None if seed is None else derive(seed, Stream.LANES) % 2**31


def _info_of(infos: Any, lane: int) -> dict[str, Any]:
    """One lane's part of Gymnasium's batched info."""
    if isinstance(infos, list):
        return infos[lane] or {}
    present = [key for key in ("episode", "is_success", "final_info", "r", "l") if key in infos]
    present = [key for key in present if f"_{key}" not in infos or infos[f"_{key}"][lane]]
    return {key: _info_of(infos[key], lane) if isinstance(infos[key], dict) else infos[key][lane] for key in present}


class VectorLanes(AutoresetLanes):
    """A Gymnasium vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv) -> None:
        # SuperSuit's has one env's spaces under the plain names, and resets within the step.
        prefix = "single_" if getattr(env, "single_observation_space", None) is not None else ""
        super().__init__(
            env.num_envs, getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space")
        )
        self._env = env
        # Vector envs of one class can share a metadata dict, so the attribute is the safer source.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP) if prefix else AutoresetMode.SAME_STEP
        self.spends_steps_on_resets = self._mode is AutoresetMode.NEXT_STEP
        self.monitored = any(is_a(layer, RECORDERS) for layer in layers(env)) or bool(self.visit(is_monitored, [0])[0])

    def _batch(self, raw: Any) -> Any:
        return self._own(self.observation_space, observations.snapshot(raw))

    def _own(self, space: spaces.Space, raw: Any) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: self._own(part, raw[key]) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._own(part, raw[i]) for i, part in enumerate(space))
        return np.asarray(raw) if isinstance(space, observations.ARRAY_SPACES) else observations.stack(space, raw)

    def reset(self, seed: int | None, which: Sequence[int]) -> Any:
        self.visit(end_game, range(self.count))
        self._ended = np.zeros(self.count, bool)
        current = self._batch(self._env.reset(seed=vector_seed(seed))[0])
        if seed is not None and self._mode is AutoresetMode.SAME_STEP:
            self._watch_finals()
        return current

    def step(self, actions: Any, which: Sequence[int]) -> LaneStep:
        raw, rewards, terminated, truncated, infos = self._env.step(actions)
        reached = self._current = self._batch(raw)
        rewards = as_rewards(rewards, self.count, self._steps)
        self._steps += self.count
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        fillers, self._ended = self._ended, terminated | truncated
        ended, ends = np.flatnonzero(self._ended).tolist(), []
        for lane in ended:
            info = _info_of(infos, lane)
            ends.append(End.of(lane, terminated[lane], {**info, **(info.get("final_info") or {})}, self.monitored))
        if self._mode is AutoresetMode.NEXT_STEP:
            self._current = None
            return LaneStep(reached, rewards, ends, fillers if fillers.any() else None)
        if ended and self._mode is AutoresetMode.DISABLED:
            self._current = self._batch(self._env.reset(options={"reset_mask": self._ended.copy()})[0])
        elif ended:
            last = self._finals(infos)
            reached = self._with_finals(reached, {lane: last[lane] for lane in ended}, truncated & ~terminated)
        return LaneStep(reached, rewards, ends)

    def _finals(self, infos: Any) -> Sequence[Any]:
        if isinstance(infos, list):
            return [info.get("final_obs", info.get("terminal_observation")) for info in infos]
        last = infos.get("final_obs", [None] * self.count)
        # Gymnasium may batch a Dict observation key by key.
        return observations.unstack(self._own(self.observation_space, last)) if isinstance(last, dict) else last

    def visit(self, function: Callable[[gym.Env], Any], which: Sequence[int]) -> list[Any]:
        base = self._env.unwrapped
        if isinstance(base, AsyncVectorEnv):
            base.set_attr(visits.NAME, [visits.Visit(function)] * self.count)
            answers = base.call(visits.NAME)
            return [answers[lane] for lane in which]
        return visit_local(base, function, which)

    def masks(self, which: Sequence[int]) -> np.ndarray:
        return np.stack(self._env.unwrapped.call("action_masks"))  # type: ignore[attr-defined]


def visit_local(base: Any, function: Callable[[gym.Env], Any], which: Sequence[int]) -> list[Any]:
    """A natively vectorized env has no envs inside."""
    envs = inner_envs(base)
    return [function(envs[lane]) if envs else None for lane in which]


def inner_envs(base: Any) -> Sequence[gym.Env]:
    """One for each lane, or none. Other vector envs use the name `envs` for a count, or for a simulator's handles."""
    envs = vars(base).get("envs")
    if not isinstance(envs, list | tuple) or len(envs) != getattr(base, "num_envs", None):
        return ()
    return envs if all(isinstance(each, gym.Env) for each in envs) else ()
