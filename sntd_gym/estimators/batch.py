"""Transitions in feature space, and what is computed from them once for all contrasts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sntd_gym._support.state import stored
from sntd_gym.data.columns import EpisodeTable
from sntd_gym.data.episodes import Timeline
from sntd_gym.data.transitions import Transitions
from sntd_gym.td.audit import Audit
from sntd_gym.td.recursion import Matrix

_BY_STEP = ("rewards", "terminated", "truncated", "lane", "origin", "arrival", "discounts", "checksums")
_BY_ROW = ("rows", "places", "critic_values", "control_rows")
_ZERO_UNLESS_GIVEN = ("resets", "followed")


@stored(
    "batch",
    f"{' '.join(_BY_STEP + _ZERO_UNLESS_GIVEN)} observations info tails tail_steps critic {' '.join(_BY_ROW)}",
)
@dataclass(kw_only=True)
class Batch(Transitions):
    """Transitions whose observations have become `rows` and `places`, which `origin` and `arrival` now index.

    Attributes:
        discounts: The weight of the next state's value: gamma, or 0 where nothing follows.
        rows: Features, or the coordinates of which a basis makes them. None if no contrast needs them.
        places: Coordinates in which nearby observations are near, if a probe needs them.
        checksums: A number for each step's observation, in the pilot.
        critic_values: The agent's own value of each row, if that is a feature.
        control_rows: The default features' rows, for a control variate beside the user's features.
    """

    discounts: np.ndarray
    rows: Matrix = None
    places: np.ndarray | None = None
    checksums: np.ndarray | None = None
    critic_values: np.ndarray | None = None
    control_rows: Matrix = None

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        """At least one of them has steps."""
        tails = [tail for part in parts for tail in part.tails]
        parts = [part for part in parts if part.size]
        offsets = np.cumsum([0, *(part.n_rows for part in parts[:-1])])
        parts = [replace(p, origin=p.origin + k, arrival=p.arrival + k) for p, k in zip(parts, offsets, strict=True)]
        columns = {name: _stack([getattr(p, name) for p in parts]) for name in (*_BY_STEP, *_BY_ROW, "critic")}
        for name in _ZERO_UNLESS_GIVEN:
            columns[name] = _filled(parts, [getattr(part, name) for part in parts], 0)
        names = dict.fromkeys(name for part in parts for name in part.info)
        info = {name: _filled(parts, [part.info.get(name) for part in parts], np.nan) for name in names}
        return cls(**columns, info=info, tails=tails)

    @property
    def n_rows(self) -> int:
        rows = self.control_rows if self.rows is None else self.rows
        return 0 if rows is None else rows.shape[0]

    def take(self, steps: np.ndarray) -> "Batch":
        """Some of the steps, with all the rows."""
        present = {name: each for name in _BY_STEP + _ZERO_UNLESS_GIVEN if (each := getattr(self, name)) is not None}
        info = {name: column[steps] for name, column in self.info.items()}
        return replace(self, **{name: column[steps] for name, column in present.items()}, info=info)

    @classmethod
    def of(cls, steps: Transitions, **own: Any) -> "Batch":
        shared = {field.name: getattr(steps, field.name) for field in fields(Transitions)}
        shared["observations"] = None
        return cls(**shared, **own)

    def has_features(self, basis: Any) -> bool:
        lacks_critic = basis is not None and basis.critic and self.critic_values is None
        return self.rows is not None and not lacks_critic

    def features(self, basis: Any = None) -> tuple[Matrix, Matrix]:
        """The features of each step's state and next state."""
        rows = self.rows if basis is None else basis(self.rows, self.critic_values)
        return rows[self.origin], rows[self.arrival]


def _stack(parts: list) -> Any:
    if any(part is None for part in parts):
        return None
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)


def _filled(batches: Sequence[Batch], parts: list, default: float) -> Any:
    if all(part is None for part in parts):
        return None
    return np.concatenate([np.full(b.size, default) if p is None else p for b, p in zip(batches, parts, strict=True)])


class Fitted(NamedTuple):
    """What TD says of each step.

    Attributes:
        values, next_values: V(s) and V(s'), before the step's update.
        errors: The TD errors of those values.
        contrasts: The paper's x_t = R theta_t, after the update.
        kept: False for the steps of a burn-in or a warm start. None if there is neither.
        audit: The sums up to the block's end, if the weights of the boundary correction are to follow them.
    """

    features: Matrix
    next_features: Matrix
    values: np.ndarray
    next_values: np.ndarray
    errors: np.ndarray
    contrasts: np.ndarray
    kept: np.ndarray | None = None
    audit: Audit | None = None


@dataclass
class Block:
    """A batch with all that the estimators share.

    Attributes:
        episodes: Those that have come to count with it, as they are scored.
        steps, started: The steps of the whole run so far, and the episodes that it has begun.
    """

    batch: Batch
    timeline: Timeline
    gamma: float
    episodes: EpisodeTable
    steps: int
    started: int
    _fitted: Fitted | None

    @property
    def episode(self) -> np.ndarray:
        return self.timeline.episode

    @property
    def age(self) -> np.ndarray:
        return self.timeline.age

    @property
    def fitted(self) -> Fitted:
        assert self._fitted is not None, "an estimator that reads the value function must ask for it"
        return self._fitted

    @functools.cached_property
    def discounted(self) -> np.ndarray:
        """Each step's share of its episode's discounted return."""
        if self.gamma == 1:
            return self.batch.rewards
        youngest = self.age.min()
        oldest = self.age.max()
        if oldest - youngest >= len(self.age):
            return self.gamma**self.age * self.batch.rewards
        return (self.gamma ** np.arange(youngest, oldest + 1))[self.age - youngest] * self.batch.rewards

    @property
    def carry_at_ends(self) -> np.ndarray:
        """For each episode that ends, the weight in its return of what would have followed."""
        ends = self.timeline.ends
        return self.gamma ** self.age[ends] * self.batch.discounts[ends]

    @functools.cached_property
    def carry(self) -> np.ndarray:
        """The same at each episode's last step, and 0 at the other steps."""
        carry = np.zeros(len(self.age))
        carry[self.timeline.ends] = self.carry_at_ends
        return carry
