"""Blocks of raw transitions, from a policy acting on lanes."""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym.features import observations
from sntd_gym.stream.lanes import Lanes
from sntd_gym.stream.policies import Actor
from sntd_gym.stream.randomness import Stream, derive


@dataclass
class Steps:
    """Transitions in time order. `origin` and `arrival` index `observations`, which most transitions share."""

    observations: Any
    origin: np.ndarray
    arrival: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    lane: np.ndarray


class Source(ABC):
    """What the evaluation loop reads. An env offers a quicker one through `open_source(policy, choose_lanes)`."""

    n_lanes: int
    observation_space: spaces.Space
    time_limit: int | None = None
    interrupted = False  # Ctrl-C cut the last block short.
    spec: Any = None  # Gymnasium's record of how the env was made, if there is one.

    @abstractmethod
    def start(self, seed: int, *, paired: bool = False) -> Any:
        """Seed and `restart`. If `paired`, the k-th episode's randomness depends on `seed` and k alone."""

    @abstractmethod
    def restart(self) -> Any:
        """Begin a new episode in every lane, and return the first observations."""

    @abstractmethod
    def collect(self, rows: int) -> Steps:
        """Step every lane `rows` times."""

    @property
    def markov(self) -> bool:
        """False if the policy is known to have memory."""
        return True

    @property
    def loses_final_observation(self) -> bool:
        return False

    def fingerprint(self) -> str:
        """Text that tells this policy from others."""
        return type(self).__name__

    def close(self) -> None:  # noqa: B027
        """Release what was opened for this source."""


class Rollout(Source):
    def __init__(self, lanes: Lanes, actor: Actor, time_limit: int | None, spec: Any) -> None:
        self._lanes, self.actor, self.time_limit, self.spec = lanes, actor, time_limit, spec
        self.n_lanes, self.observation_space = lanes.count, lanes.observation_space
        self._undo = contextlib.ExitStack()
        self._undo.callback(lanes.close)

    def start(self, seed: int, *, paired: bool = False) -> Any:
        self.actor.seed(seed)
        # A policy may sample from the env's action space, which training may share.
        for i, (space, _) in enumerate(observations.leaves(self._lanes.action_space)):
            self._undo.callback(setattr, space, "_np_random", space._np_random)
            space._np_random = np.random.default_rng(derive(seed, Stream.ACTION_SPACE, i))
        if paired:
            self._lanes.pair(seed, self.actor.pair)
        return self._reset(seed)

    def restart(self) -> Any:
        return self._reset(None)

    def _reset(self, seed: int | None) -> Any:
        with self.actor.active():
            self._current = self._lanes.reset(seed)
        self._starts = np.ones(self.n_lanes, bool)
        return self._current

    def collect(self, rows: int) -> Steps:
        lanes, actor, n = self._lanes, self.actor, self.n_lanes
        first, taken = self._current, []
        try:
            with actor.active():
                for _ in range(rows):
                    masks = np.stack(lanes.read("action_masks")) if actor.needs_masks else None
                    step = lanes.step(actor.act(actor.preprocess(self._current), self._starts, masks))
                    self._current, self._starts = step.current, step.starts
                    taken.append(step)
        except KeyboardInterrupt:
            if not taken:
                raise
            self.interrupted, rows = True, len(taken)
        reached, rewards, terminated, truncated, _, starts, real = zip(*taken, strict=True)
        # A step leaves from the observation that the one before it reached, unless a reset came between.
        now, fresh = np.arange(rows * n), []
        if real[0] is None:
            were_reset = np.flatnonzero(np.concatenate(starts)[:-n])
            now[were_reset + n] = (rows + 1) * n + np.arange(len(were_reset))
            fresh = [observations.take(taken[row].current, starts[row]) for row in np.unique(were_reset // n)]
        kept = slice(None) if real[0] is None else np.concatenate(real)
        columns = now, np.arange(n, (rows + 1) * n), *map(np.concatenate, (rewards, terminated, truncated))
        batch = observations.concatenate([first, *reached, *fresh])
        return Steps(batch, *(column[kept] for column in (*columns, np.tile(np.arange(n), rows))))

    @property
    def markov(self) -> bool:
        return self.actor.markov

    @property
    def loses_final_observation(self) -> bool:
        return self._lanes.loses_final_observation

    def fingerprint(self) -> str:
        return self.actor.fingerprint()

    def close(self) -> None:
        self._undo.close()
