"""Transitions in feature space, and what is computed from them once for all contrasts."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import Rounds
from sntd_gym.td.recursion import Matrix

RETURN, LENGTH, SUCCESS, GOES_ON = range(4)  # The columns of a batch's reports.


@stored("tail", "lane paid steps terminated failed")
@dataclass
class Tail:
    """A run past a time limit, of a length that makes `paid` an unbiased estimate of the discounted value there."""

    lane: int
    paid: float = 0.0
    steps: int = 0
    terminated: bool = False
    failed: bool = False


@stored("batch", "rows places origin arrival rewards discounts terminated ends lane checksums reports followed critic")
@dataclass
class Batch:
    """Transitions in time order. `rows` and `places` have one row an observation, the rest one entry a step.

    Attributes:
        rows: Features, or the coordinates of which a basis makes them. None if no contrast needs them.
        places: Coordinates in which nearby observations are near, if a probe needs them.
        origin: The row of the observation that each step left.
        arrival: The row of the one that it reached.
        discounts: The weight of the next state's value: gamma, or 0 where nothing follows.
        ends: Whether the step ended its episode, in any way.
        checksums: A number for each step's observation, in the pilot.
        reports: What the env said at each episode's end, or NaN: a monitor's return and length of the game, its
            success, and whether the game goes on with another life.
        followed: Where an episode goes on past its time limit, one over the chance of that. Elsewhere 0.
        critic: The agent's own value of each episode's first observation.
    """

    rows: Matrix
    places: np.ndarray | None
    origin: np.ndarray
    arrival: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray
    terminated: np.ndarray
    ends: np.ndarray
    lane: np.ndarray
    checksums: np.ndarray | None = None
    reports: np.ndarray | None = None
    followed: np.ndarray | None = None
    critic: np.ndarray | None = None

    @classmethod
    def join(cls, parts: list["Batch"]) -> "Batch":
        offsets = np.cumsum([0, *(0 if part.rows is None else part.rows.shape[0] for part in parts[:-1])])
        parts = [replace(p, origin=p.origin + k, arrival=p.arrival + k) for p, k in zip(parts, offsets, strict=True)]
        return cls(*(_stack([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def features(self, basis: Any = None) -> tuple[Matrix, Matrix]:
        """The features of each step's state and next state."""
        rows = self.rows if basis is None else basis(self.rows)
        return rows[self.origin], rows[self.arrival]

    def cut(self) -> None:
        """End every lane's episode at its last step here, as a time limit would."""
        last = len(self.lane) - 1 - np.unique(self.lane[::-1], return_index=True)[1]
        self.ends[last] = True


def _stack(parts: list) -> Any:
    if any(part is None for part in parts):
        return None
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)


class Fitted(NamedTuple):
    """What TD says of each step.

    Attributes:
        values, next_values: V(s) and V(s'), before the step's update.
        errors: The TD errors of those values.
        contrasts: The paper's x_t = R theta_t, after the update.
        kept: False for the steps of a burn-in or a warm start. None if there is neither.
    """

    features: Matrix
    next_features: Matrix
    values: np.ndarray
    next_values: np.ndarray
    errors: np.ndarray
    contrasts: np.ndarray
    kept: np.ndarray | None = None


@dataclass
class Block:
    """A batch with all that the estimators share.

    Attributes:
        episode: The number of each step's episode, in starting order or by `rounds`.
        age: The number of steps before it in that episode.
        power: gamma ** age.
        outcomes: Of the games that are now complete, by name, from the `first_game` on.
    """

    batch: Batch
    episode: np.ndarray
    age: np.ndarray
    power: np.ndarray
    outcomes: dict[str, np.ndarray]
    first_game: int
    _fitted: Fitted | None
    rounds: Rounds | None = None

    @property
    def fitted(self) -> Fitted:
        assert self._fitted is not None, "an estimator that reads the value function must ask for it"
        return self._fitted

    @property
    def discounted(self) -> np.ndarray:
        """Each step's share of its episode's discounted return."""
        return self.power * self.batch.rewards

    @property
    def carry(self) -> np.ndarray:
        """At an episode's last step, the weight in its return of what would have followed. Elsewhere 0."""
        return self.power * self.batch.discounts * self.batch.ends
