"""Policies that are tables of actions or of probabilities."""

import bisect
import contextlib
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.randomness import Stream
from sntd_gym.features import encoding, observations


def action_probabilities(policy: Any, states: int, actions: int, first_action: int = 0) -> np.ndarray:
    """Check a table of actions `(S,)` or of probabilities `(S, A)`, and return probabilities."""
    table = checks.finite("policy", policy)
    if table.shape == (states, actions):
        return checks.distributions("policy", table)
    if table.shape != (states,):
        raise ValueError(
            f"policy must have shape ({states},) for actions or ({states}, {actions}) for probabilities, "
            f"got {table.shape}."
        )
    chosen = table[:, None] == first_action + np.arange(actions)
    if not chosen.any(axis=1).all():
        state = int(chosen.any(axis=1).argmin())
        raise ValueError(
            f"policy[{state}] must be an action from {first_action} to {first_action + actions - 1}, "
            f"got {table[state]:g}."
        )
    return chosen.astype(np.float64)


class TableActor(Actor):
    is_known = True
    kind = "table"

    def __init__(self, table: Any, *arguments: Any) -> None:
        super().__init__(table, *arguments)
        observation_space = self.observation_space
        action_space = self.action_space
        states = encoding.count_states(observation_space)
        if not isinstance(action_space, spaces.Discrete) or states > checks.MAX_FEATURES:
            raise TypeError(
                f"policy is a table, which needs finite observations and Discrete actions, but the env has "
                f"{checks.show(observation_space)} and {checks.show(action_space)}. Pass a function."
            )
        self._first_action = int(action_space.start)
        self.probabilities = action_probabilities(table, int(states), int(action_space.n), self._first_action)
        cumulative = self.probabilities.cumsum(axis=1)
        self._cumulative = cumulative / cumulative[:, -1:]
        self._rows: dict[Any, list[float]] = {}

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._paired: dict[int, np.random.Generator] = {}
        self._draws: list[float] = []

    def pair(self, lane: int, seed: int) -> None:
        self._paired[lane] = np.random.default_rng([seed, int(Stream.ACTIONS)])

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> np.ndarray:
        rows = self._cumulative[encoding.state_numbers(self.observation_space, batch)]
        draws = self._rng.random(len(rows))
        for lane in playing if self._paired else ():
            draws[lane] = self._paired[lane].random()
        return (rows <= draws[:, None]).sum(axis=1) + self._first_action

    def choose(self, observation: Any, start: bool, masks: np.ndarray | None) -> int:
        try:
            row = self._rows[observation]
        except (KeyError, TypeError):
            batch = observations.stack(self.observation_space, [observation])
            row = self._cumulative[encoding.state_numbers(self.observation_space, batch)[0]].tolist()
            with contextlib.suppress(TypeError):  # An array cannot be a key.
                self._rows[observation] = row
        if not self._draws:
            self._draws = self._rng.random(256)[::-1].tolist()
        draw = self._paired[0].random() if self._paired else self._draws.pop()
        return bisect.bisect_right(row, draw) + self._first_action

    act_one = choose

    def fingerprint(self) -> str:
        return hashlib.sha256(self.probabilities.tobytes()).hexdigest()
