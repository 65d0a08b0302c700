"""Steps as data, and what an episode's end means for their value. Whoever takes them, the estimators get this form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.features import observations
from sntd_gym.features.featurizer import SmoothBasis
from sntd_gym.td.recursion import Matrix

BLOCK_STEPS = 4096  # Enough to spread the estimators' fixed cost of a block.
_FEWEST_ROWS = 64  # They spread its cost for each env.
BLOCK_BYTES = 2**24
PARTIAL_RESET, FULL_RESET = 1, 2  # The values of `Transitions.resets`.


@dataclass(frozen=True)
class Boundary:
    gamma: float
    terminal: str = "zero"
    truncation: str = "bootstrap"

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", checks.real("gamma", self.gamma, 0, 1, closed=True))
        checks.choice("terminal", self.terminal, ("zero", "keep"))
        checks.choice("truncation", self.truncation, ("bootstrap", "terminal"))
        if self.gamma == 1 and self.terminal == "keep":
            raise ValueError('gamma=1 with terminal="keep" has no finite value. Use gamma < 1 or terminal="zero".')

    def discounts(self, terminated: np.ndarray, truncated: np.ndarray) -> np.ndarray:
        """The weight of the true next state's value. Termination wins when both flags are set."""
        discounts = np.full(len(terminated), self.gamma)
        if self.terminal == "zero":
            discounts[terminated | truncated if self.truncation == "terminal" else terminated] = 0
        return discounts


@stored("tail", "paid steps terminated failed observations bonus", lane="sub_env")
@dataclass
class Tail:
    """A run past a time limit. Unless the budget cuts it short, the mean of `paid` is the discounted value there.

    Attributes:
        observations: Those that its steps left, if a critic counts an entropy bonus. They are kept until that is known.
        bonus: The sum of that bonus over its steps.
    """

    sub_env: int
    paid: float = 0.0
    steps: int = 0
    terminated: bool = False
    failed: bool = False
    observations: list[Any] = field(default_factory=list)
    bonus: float = 0.0


_BY_STEP = ("rewards", "terminated", "truncated", "origin", "arrival", "discounts", "checksums")
_ZERO_UNLESS_GIVEN = ("resets", "followed")
_BY_OBSERVATION = ("rows", "places", "critic_values", "predictions", "bonuses", "control_rows")
_OTHERS = (
    "observations starts info tails tail_steps lost_final_observation conflicts precedes_restart bad_observations "
    "first_bad_observation"
)


@stored(
    "batch",
    " ".join([*_BY_STEP, *_ZERO_UNLESS_GIVEN, *_BY_OBSERVATION, _OTHERS]),
    lane="sub_env",
    critic="critic_at_starts",
)
@dataclass(kw_only=True)
class Transitions:
    """A block of steps in time order. A recorder fills the first group of fields, and the accumulator the second.

    Attributes:
        rewards, terminated, truncated: One entry a step.
        sub_env: For each step, the index of the env that took it.
        observations: A batch of them, most of which two steps share. None if the source gives none.
        origin: For each step, the index of the observation that it left.
        arrival: The index of the one that it reached.
        starts: Marks the steps that began an episode, where there are observations.
        info: Numbers that the env reported, under the names in `columns.py`. NaN at a step that has none.
        resets: Marks a step before which someone reset its env, or all envs, whether or not episodes had ended.
        followed: Where an episode goes on past its time limit, one over the chance of that. Elsewhere 0.
        tails: The runs past a time limit that ended meanwhile.
        tail_steps: The steps that such runs took. They are not among the others.
        critic_at_starts: The agent's own value of each episode's first observation.
        lost_final_observation: Whether the env has failed to report where an episode ended.
        conflicts: Why the steps may have been misread, by the name of the column that this spoils, or `ALL_COLUMNS`.
        precedes_restart: Whether we reset all envs after these steps.
        bad_observations: The number of those whose features failed, for which others stand in.
        first_bad_observation: Where and why the first of them did.
        discounts: For each step, the weight of the next state's value: gamma, or 0 where nothing follows.
        rows: For each observation, its features, or the coordinates of which a basis makes them.
        places: Coordinates in which nearby observations are near, if a probe needs them.
        critic_values: The agent's own value of each observation, if that is a feature.
        predictions, bonuses: As in `CriticReadings`, for each observation, if the critic's bias is asked for.
        control_rows: The default features' rows, for a control variate beside the user's features.
        checksums: A number for each step's observation, in the pilot.
    """

    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    sub_env: np.ndarray
    observations: Any = None
    origin: Any = None
    arrival: Any = None
    starts: Any = None
    info: dict[str, np.ndarray] = field(default_factory=dict)
    resets: np.ndarray | None = None
    followed: np.ndarray | None = None
    tails: Sequence[Tail] = field(default_factory=list)
    tail_steps: int = 0
    critic_at_starts: np.ndarray | None = None
    lost_final_observation: bool = False
    conflicts: dict[str, str] = field(default_factory=dict)
    precedes_restart: bool = False
    bad_observations: int = 0
    first_bad_observation: str = ""

    discounts: Any = None
    rows: Matrix = None
    places: np.ndarray | None = None
    critic_values: np.ndarray | None = None
    predictions: np.ndarray | None = None
    bonuses: np.ndarray | None = None
    control_rows: Matrix = None
    checksums: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.rewards)

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """Whether each step ended its episode, in any way."""
        return self.terminated | self.truncated

    def cut(self) -> None:
        """End every env's episode at its last step here, as a time limit would."""
        last = self.size - 1 - np.unique(self.sub_env[::-1], return_index=True)[1]
        self.ends[last] = True

    def drop_unused_observations(self) -> None:
        """A terminal observation whose value is zero may be anything, so it must get no features."""
        arrival = np.where(self.discounts > 0, self.arrival, self.origin)
        is_used = np.zeros(observations.count(self.observations), bool)
        is_used[self.origin] = is_used[arrival] = True
        new_index = np.cumsum(is_used) - 1
        self.origin = new_index[self.origin]
        self.arrival = new_index[arrival]
        self.observations = observations.take(self.observations, np.flatnonzero(is_used))

    def has_features(self, basis: SmoothBasis | None) -> bool:
        lacks_critic = basis is not None and basis.has_critic and self.critic_values is None
        return self.rows is not None and not lacks_critic

    def features(self, basis: SmoothBasis | None = None) -> tuple[Matrix, Matrix]:
        """The features of each step's state and next state."""
        rows = self.rows if basis is None else basis(self.rows, self.critic_values)
        return rows[self.origin], rows[self.arrival]

    def take(self, which: np.ndarray) -> "Transitions":
        """Some of the steps, with all the rows."""
        columns = {}
        for name in ("sub_env", *_BY_STEP, *_ZERO_UNLESS_GIVEN):
            if getattr(self, name) is not None:
                columns[name] = getattr(self, name)[which]
        return replace(self, **columns, info={name: column[which] for name, column in self.info.items()})


def join(blocks: Sequence[Transitions]) -> Transitions:
    """Blocks with features become one, without observations. At least one of them must have steps."""
    parts = []
    n_rows = 0
    for block in blocks:
        if block.size:
            parts.append(replace(block, origin=block.origin + n_rows, arrival=block.arrival + n_rows))
            rows = block.control_rows if block.rows is None else block.rows
            n_rows += 0 if rows is None else rows.shape[0]

    columns = {}
    for name in ("sub_env", *_BY_STEP, *_BY_OBSERVATION, "critic_at_starts"):
        columns[name] = stacked([getattr(part, name) for part in parts])
    for name in _ZERO_UNLESS_GIVEN:
        columns[name] = _filled(parts, [getattr(part, name) for part in parts], 0)
    info = {}
    for name in dict.fromkeys(name for part in parts for name in part.info):
        info[name] = _filled(parts, [part.info.get(name) for part in parts], np.nan)
    return Transitions(**columns, info=info, tails=[tail for block in blocks for tail in block.tails])


def stacked(arrays: Sequence[Any]) -> Any:
    """Dense or sparse rows, one after the other. None if any part is missing."""
    if any(array is None for array in arrays):
        return None
    if sparse.issparse(arrays[0]):
        return sparse.vstack(arrays, format="csr")
    return np.concatenate(arrays)


def _filled(blocks: Sequence[Transitions], columns: list[Any], default: float) -> Any:
    """The blocks' columns as one, with `default` at the steps of a block that lacks its own."""
    if all(column is None for column in columns):
        return None
    pairs = zip(blocks, columns, strict=True)
    return np.concatenate([np.full(block.size, default) if column is None else column for block, column in pairs])


def block_rows(n_envs: int, bytes_a_step: int) -> int:
    """The steps that each env takes before the estimators see them."""
    return max(1, min(max(BLOCK_STEPS, _FEWEST_ROWS * n_envs), BLOCK_BYTES // bytes_a_step) // n_envs)
