"""Copies of an env that are stepped together. Every kind reports the true final observation of an episode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream.boundary import as_reward
from sntd_gym.stream.randomness import Stream, derive


class LaneStep(NamedTuple):
    """`reached` is where the actions led. `current` differs from it in the lanes marked in `starts`.

    `real` is None, or False for the lanes that spent this step on a reset.
    """

    reached: Any
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    current: Any
    starts: np.ndarray
    real: np.ndarray | None = None


class Lanes(ABC):
    count: int
    observation_space: gym.Space
    action_space: gym.Space
    steps = 0
    loses_final_observation = False

    @abstractmethod
    def reset(self, seed: int | None) -> Any:
        """Start an episode in every lane."""

    @abstractmethod
    def step(self, actions: Any) -> LaneStep: ...

    @abstractmethod
    def has(self, name: str) -> bool:
        """Whether the lanes' envs have an attribute. Reading one that is absent can kill a worker process."""

    @abstractmethod
    def read(self, name: str) -> Sequence[Any]:
        """An attribute of each lane's env or, for a method, what it returns."""

    @abstractmethod
    def close(self) -> None:
        """Close what was opened for these lanes, and restore what was borrowed."""

    def pair(self, seed: int, notify: Callable[[int, int], None]) -> None:  # noqa: B027
        """Seed each episode by its place in the starting order, where the lanes can be reset one by one."""


def step_env(env: gym.Env, action: Any, step: int) -> tuple[Any, float, bool, bool, dict]:
    """Take one step, with the reward checked and the observation safe from a following reset."""
    result = env.step(action)
    try:
        observation, reward, terminated, truncated, info = result
    except ValueError:
        raise TypeError(
            f"env.step returned {len(result)} values, as the old gym API does, but Gymnasium's returns 5. Port "
            "the env, or wrap it with shimmy's GymV21CompatibilityV0."
        ) from None
    if type(reward) is not int and (type(reward) is not float or reward - reward != 0):
        reward = as_reward(reward, step)
    kind = type(observation)
    if kind is not int:
        observation = observation.copy() if kind is np.ndarray else observations.snapshot(observation)
    return observation, reward, terminated, truncated, info  # type: ignore[return-value]


def reset_env(env: gym.Env, **arguments: Any) -> tuple[Any, dict]:
    result = env.reset(**arguments)
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise TypeError(
            "env.reset must return (observation, info), but it returned one value, as the old gym API does. "
            "Port the env, or wrap it with shimmy's GymV21CompatibilityV0."
        )
    return observations.snapshot(result[0]), result[1]


class EnvLanes(Lanes):
    """Plain Gymnasium envs, of which `owned` are closed at the end."""

    def __init__(self, envs: Sequence[gym.Env], owned: Sequence[gym.Env]) -> None:
        self._envs, self._owned, self.count = envs, owned, len(envs)
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space
        self._pairing: tuple[int, Callable[[int, int], None]] | None = None
        self._episodes = 0
        self._nothing = np.zeros(self.count, bool)

    def pair(self, seed: int, notify: Callable[[int, int], None]) -> None:
        self._pairing, self._episodes = (seed, notify), 0

    def _reset(self, lane: int, seed: int | None = None) -> Any:
        if self._pairing is not None:
            seed = derive(self._pairing[0], self._episodes) % 2**32
            self._pairing[1](lane, seed)
            self._episodes += 1
        return reset_env(self._envs[lane], **({} if seed is None else {"seed": seed}))[0]

    def reset(self, seed: int | None) -> Any:
        # Some envs hand their seed to a generator that takes 32 bits.
        seeds = [
            None if seed is None else (derive(seed, Stream.LANES, i) if i else seed) % 2**32 for i in range(self.count)
        ]
        return observations.stack(self.observation_space, [self._reset(i, s) for i, s in enumerate(seeds)])

    def step(self, actions: Any) -> LaneStep:
        numbers = range(self.steps + 1, self.steps + 1 + self.count)
        seen, rewards, terminated, truncated, _ = zip(
            *map(step_env, self._envs, observations.unstack(actions), numbers), strict=True
        )
        self.steps += self.count
        reached, paid = observations.stack(self.observation_space, seen), np.array(rewards, np.float64)
        if not (any(terminated) or any(truncated)):
            return LaneStep(reached, paid, self._nothing, self._nothing, reached, self._nothing)
        stopped, cut = (np.array([bool(flag) for flag in flags]) for flags in (terminated, truncated))
        starts = stopped | cut
        fresh = [self._reset(i) if start else seen[i] for i, start in enumerate(starts.tolist())]
        return LaneStep(reached, paid, stopped, cut, observations.stack(self.observation_space, fresh), starts)

    def has(self, name: str) -> bool:
        return self._envs[0].has_wrapper_attr(name)

    def read(self, name: str) -> Sequence[Any]:
        values = [env.get_wrapper_attr(name) for env in self._envs]
        return [value() if callable(value) else value for value in values]

    def close(self) -> None:
        for env in self._owned:
            env.close()
