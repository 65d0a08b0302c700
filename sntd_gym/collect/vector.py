"""Lanes from envs that are already vectorized."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv

from sntd_gym.collect import known, making
from sntd_gym.collect.lanes import Lanes, LaneStep
from sntd_gym.collect.monitors import USUAL_KEY, End, end_game, report_key_of
from sntd_gym.collect.randomness import Stream, derive
from sntd_gym.data.boundary import as_rewards
from sntd_gym.features import observations

_FEWEST_SUSPICIOUS = 3


class AutoresetLanes(Lanes):
    """Shared by vector envs that reset within the step and report final observations on the side.

    If an env reuses its observation array, the reset has overwritten that report. The sign is that every
    truncated episode seems to jump to the next one's first observation in its last step.
    """

    _suspicious = _steps = 0
    _cleared = False
    _current: Any = None

    def begin(self, which: Sequence[int], new_game: bool) -> Any:
        return self._current

    def _newest(self, observation: Any) -> Any:
        """The part of an observation that the env wrote last."""
        return observation

    def _with_finals(self, before: Any, reported: dict[int, Any], cut: np.ndarray) -> Any:
        """The observations that a step from those `before` has reached."""
        reached = observations.unstack(self._current)
        for lane, final in reported.items():
            if final is None:
                self.loses_final_observation = True
                continue
            if cut[lane] and not self._cleared:
                self._compare(observations.unstack(before)[lane], final, reached[lane])
            reached[lane] = final
        return observations.stack(self.observation_space, reached)

    def _compare(self, previous: Any, final: Any, fresh: Any) -> None:
        self._cleared = isinstance(self.observation_space, spaces.Discrete) or not self._are_alike(final, fresh)
        self._suspicious += not self._are_alike(previous, final)
        self.loses_final_observation = not self._cleared and self._suspicious >= _FEWEST_SUSPICIOUS

    def _are_alike(self, *both: Any) -> bool:
        pairs = zip(*(observations.leaves(self.observation_space, self._newest(each)) for each in both), strict=True)
        return all(np.array_equal(a, b) for (_, a), (_, b) in pairs)


def vector_seed(seed: int | None) -> int | None:
    """Vector envs seed lane i with seed + i, so runs with neighbouring seeds would share lanes."""
    return None if seed is None else derive(seed, Stream.LANES) % 2**31


def _info_of(infos: Any, lane: int, report_key: str | None) -> dict[str, Any]:
    """One lane's part of Gymnasium's batched info."""
    if isinstance(infos, list):
        return infos[lane] or {}
    present = [key for key in (report_key or USUAL_KEY, "is_success", "final_info", "r", "l") if key in infos]
    present = [key for key in present if f"_{key}" not in infos or infos[f"_{key}"][lane]]
    return {
        key: _info_of(infos[key], lane, report_key) if isinstance(infos[key], dict) else infos[key][lane]
        for key in present
    }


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
        self.report_key = self._inner_report_key() or report_key_of(env)

    def _inner_report_key(self) -> str | None:
        return self.visit(report_key_of, [0])[0]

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
        self._current = self._batch(self._env.reset(seed=vector_seed(seed))[0])
        return self._current

    def step(self, actions: Any, which: Sequence[int]) -> LaneStep:
        raw, rewards, terminated, truncated, infos = self._env.step(actions)
        before = self._current
        reached = self._current = self._batch(raw)
        rewards = as_rewards(rewards, self.count, self._steps)
        self._steps += self.count
        terminated, truncated = np.array(terminated, bool), np.array(truncated, bool)
        fillers, self._ended = self._ended, terminated | truncated
        ended, ends = np.flatnonzero(self._ended).tolist(), []
        for lane in ended:
            info = _info_of(infos, lane, self.report_key)
            ends.append(End.of(lane, terminated[lane], {**info, **(info.get("final_info") or {})}, self.report_key))
        if self._mode is AutoresetMode.NEXT_STEP:
            self._current = None
            return LaneStep(reached, rewards, ends, fillers if fillers.any() else None)
        if ended and self._mode is AutoresetMode.DISABLED:
            self._current = self._batch(self._env.reset(options={"reset_mask": self._ended.copy()})[0])
        elif ended:
            last = self._finals(infos)
            reached = self._with_finals(before, {lane: last[lane] for lane in ended}, truncated & ~terminated)
        return LaneStep(reached, rewards, ends)

    def _finals(self, infos: Any) -> Sequence[Any]:
        if isinstance(infos, list):
            return [info.get("final_obs", info.get("terminal_observation")) for info in infos]
        last = infos.get("final_obs", [None] * self.count)
        # Gymnasium may batch a Dict observation key by key.
        return observations.unstack(self._own(self.observation_space, last)) if isinstance(last, dict) else last

    def visit(self, function: Callable[[gym.Env], Any], which: Sequence[int]) -> list[Any]:
        return visit_local(self._env.unwrapped, function, which)

    def masks(self, which: Sequence[int]) -> np.ndarray:
        return np.stack(self._env.unwrapped.call("action_masks"))  # type: ignore[attr-defined]


class AsyncLanes(VectorLanes):
    """Its envs live in other processes, and can only be asked for plain attributes. Any error there ends them."""

    def _call(self, *arguments: str) -> list[Any]:
        return list(self._env.unwrapped.call(*arguments))  # type: ignore[attr-defined]

    def _has(self, name: str) -> bool:
        return all(self._call("has_wrapper_attr", name))

    def _names(self) -> list[list[str]]:
        """For each lane, its wrappers' classes, its own, and its id if it has one."""
        return [re.findall(r"<([^<> ]+)", text) for text in self._call("__str__")]

    def _inner_report_key(self) -> str | None:
        if self._has("results_writer"):
            return USUAL_KEY
        return self._call("_stats_key")[0] if self._has("_stats_key") else None

    def has_masks(self) -> bool:
        return self._has("action_masks")

    def is_mid_game(self, lane: int) -> bool:
        name = "rewards" if self._has("results_writer") else "episode_lengths"
        return not self._has(name) or bool(self._call(name)[lane])

    def time_limit(self) -> int | None:
        return max(self._call("_max_episode_steps")) if self._has("_max_episode_steps") else None

    def misleading_wrappers(self) -> list[str]:
        is_frozen = self._has("update_running_mean") and not self._call("update_running_mean")[0]
        names = set(self._names()[0]) - ({"NormalizeObservation"} if is_frozen else set())
        return sorted(names & making.MISLEADING.keys())

    def details(self, unread: Collection[str] = ()) -> list[Any]:
        """The record of an env's arguments is sure to pickle only if all its code is Gymnasium's."""
        names = self._names()
        entry_points = [str(getattr(gym.registry.get(each[-1]), "entry_point", "")) for each in names]
        is_safe = all(each.startswith("gymnasium.") for each in entry_points) and all(
            known.WRAPPERS.issuperset(each[:-2]) for each in names
        )
        specs = self._call("spec") if is_safe else [None] * self.count
        return [{"layers": each, "spec": spec} for each, spec in zip(names, specs, strict=True)]


def vector_lanes(env: VectorEnv) -> VectorLanes:
    return (AsyncLanes if isinstance(env.unwrapped, AsyncVectorEnv) else VectorLanes)(env)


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
