"""Steps as data. Whoever takes them, this is the form in which they reach the estimators."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sntd_gym._support.state import stored

LANE_RESET, FULL_RESET = 1, 2  # The values of `Transitions.resets`.


@stored("tail", "lane paid steps terminated failed")
@dataclass
class Tail:
    """A run past a time limit. Unless the budget cuts it short, the mean of `paid` is the discounted value there."""

    lane: int
    paid: float = 0.0
    steps: int = 0
    terminated: bool = False
    failed: bool = False


@dataclass(kw_only=True)
class Transitions:
    """Steps in time order. A lane is one of several envs that run side by side.

    Attributes:
        rewards, terminated, truncated, lane: One entry a step.
        observations: A batch of them, most of which two steps share. None if the source gives none.
        origin: For each step, the index of the observation that it left.
        arrival: The index of the one that it reached.
        info: Numbers that the env reported, under the names in `columns.py`. NaN at a step that has none.
        resets: Marks a step before which someone reset its lane, or all lanes, whether or not episodes had ended.
        followed: Where an episode goes on past its time limit, one over the chance of that. Elsewhere 0.
        tails: The runs past a time limit that ended meanwhile.
        tail_steps: The steps that such runs took. They are not among the others.
        critic: The agent's own value of each episode's first observation.
    """

    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    lane: np.ndarray
    observations: Any = None
    origin: Any = None
    arrival: Any = None
    info: dict[str, np.ndarray] = field(default_factory=dict)
    resets: np.ndarray | None = None
    followed: np.ndarray | None = None
    tails: Sequence[Tail] = field(default_factory=list)
    tail_steps: int = 0
    critic: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.rewards)

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """Whether each step ended its episode, in any way."""
        return self.terminated | self.truncated

    def cut(self) -> None:
        """End every lane's episode at its last step here, as a time limit would."""
        last = self.size - 1 - np.unique(self.lane[::-1], return_index=True)[1]
        self.ends[last] = True
