"""Lanes from envs that are already vectorized."""

import re
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv

from sntd_gym.collect import known, making
from sntd_gym.collect.autoreset import VectorRecorder
from sntd_gym.collect.lanes import Lanes
from sntd_gym.collect.monitors import USUAL_KEY, end_game, report_key_of
from sntd_gym.collect.randomness import Stream, derive
from sntd_gym.data.columns import Column
from sntd_gym.data.infos import InfoReader


class VectorLanes(Lanes):
    """A vector env of any library, behind Gymnasium's way of calling one."""

    mode = AutoresetMode.SAME_STEP

    @abstractmethod
    def reset(self, seed: int | None) -> Any:
        """Start a game in every lane, and return the observations."""

    @abstractmethod
    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """Returns what Gymnasium's does."""

    @abstractmethod
    def masks(self) -> np.ndarray:
        """The lanes' action masks."""

    def reset_some(self, mask: np.ndarray) -> Any:
        """Only where the env leaves resets to its caller."""
        raise NotImplementedError

    def newest(self, observation: Any) -> Any:
        """The part of an observation that the env wrote last."""
        return observation

    def recorder(self, space: gym.Space | None, columns: Sequence[Column]) -> VectorRecorder:
        reader = InfoReader(columns, self.report_key)
        return VectorRecorder(self.count, space, self.mode, reader, self.is_mid_game, self.newest)


def vector_seed(seed: int | None) -> int | None:
    """Vector envs seed lane i with seed + i, so runs with neighbouring seeds would share lanes."""
    return None if seed is None else derive(seed, Stream.LANES) % 2**31


class GymnasiumLanes(VectorLanes):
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
        self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP) if prefix else AutoresetMode.SAME_STEP
        self.report_key = self._inner_report_key() or report_key_of(env)

    def _inner_report_key(self) -> str | None:
        return self.visit(report_key_of, [0])[0]

    def reset(self, seed: int | None) -> Any:
        self.visit(end_game, range(self.count))
        return self._env.reset(seed=vector_seed(seed))[0]

    def reset_some(self, mask: np.ndarray) -> Any:
        return self._env.reset(options={"reset_mask": mask})[0]

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        return self._env.step(actions)

    def visit(self, function: Callable[[gym.Env], Any], which: Sequence[int]) -> list[Any]:
        return visit_local(self._env.unwrapped, function, which)

    def masks(self) -> np.ndarray:
        return np.stack(self._env.unwrapped.call("action_masks"))  # type: ignore[attr-defined]


class AsyncLanes(GymnasiumLanes):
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
    return (AsyncLanes if isinstance(env.unwrapped, AsyncVectorEnv) else GymnasiumLanes)(env)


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
