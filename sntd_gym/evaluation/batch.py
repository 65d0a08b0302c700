"""Transitions in feature space."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import sparse

from sntd_gym.evaluation.contrasts import signed_observations
from sntd_gym.evaluation.settings import PILOT_CAP, Settings
from sntd_gym.stream import encoding, observations
from sntd_gym.stream.default_features import SmoothBasis, SmoothFeatures, as_feature_map
from sntd_gym.stream.features import OneHot, TableFeatures, compute
from sntd_gym.stream.source import Steps
from sntd_gym.td.recursion import Matrix, dense
from sntd_gym.td.rrtd import contrast_rows


@dataclass
class Batch:
    """`now` and `after` index `rows`, and `places`: where each observation lies, if that is needed."""

    rows: Matrix
    places: np.ndarray | None
    now: np.ndarray
    after: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray
    terminated: np.ndarray
    ends: np.ndarray
    lane: np.ndarray

    @classmethod
    def join(cls, parts: list["Batch"]) -> "Batch":
        offsets = np.cumsum([0, *(part.rows.shape[0] for part in parts[:-1])])
        shifted = [replace(p, now=p.now + k, after=p.after + k) for p, k in zip(parts, offsets, strict=True)]
        return cls(*map(_stack, zip(*(vars(part).values() for part in shifted), strict=True)))

    def features(self, basis: SmoothBasis | None = None) -> tuple[Matrix, Matrix]:
        """The features of each step's state and next state."""
        rows = self.rows if basis is None else basis(self.rows)
        return rows[self.now], rows[self.after]

    def cut(self) -> None:
        """End every lane's episode at its last step here, as a time limit would."""
        last = len(self.lane) - 1 - np.unique(self.lane[::-1], return_index=True)[1]
        self.ends[last] = True


def _stack(parts: tuple) -> Any:
    if parts[0] is None:
        return None
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)


class Featurizer:
    """With `adaptive`, rows are coordinates that become features once the pilot has fitted a basis."""

    def __init__(self, settings: Settings, space: spaces.Space) -> None:
        self.map, self.space, self._boundary = (as_feature_map(settings.features, space), space, settings.boundary)
        piloted = settings.design is None
        own_coordinates = any(isinstance(each, np.ndarray) for each in settings.contrasts.values())
        if piloted and not own_coordinates and self._boundary.terminal == "zero" and self._is_full_table():
            self.map = OneHot(space)  # The same values, and state counts for the diagnostics.
        self.adaptive = piloted and not own_coordinates and isinstance(self.map, SmoothFeatures)
        self.tabular = isinstance(self.map, OneHot)

    def _is_full_table(self) -> bool:
        if not isinstance(self.map, TableFeatures):
            return False
        states, d = self.map.table.shape
        return d >= states and bool(np.linalg.matrix_rank(self.map.table) == states)

    def rows(self, batch: Any) -> Matrix:
        return encoding.vectors(self.space, batch) if self.adaptive else compute(self.map, batch)

    def places(self, batch: Any) -> np.ndarray:
        """Coordinates in which nearby observations are near."""
        if encoding.count_states(self.space) < 2**53:
            return encoding.state_numbers(self.space, batch)[:, None].astype(np.float64)
        return encoding.vectors(self.space, batch) if encoding.encodable(self.space) else dense(self.rows(batch))

    def single(self, observation: Any) -> Any:
        return observations.stack(self.space, [observation])

    def features_of(self, batch: Any, basis: SmoothBasis | None = None) -> np.ndarray:
        """The mean features of a batch of observations."""
        rows = self.rows(batch)
        return np.asarray((rows if basis is None else basis(rows)).mean(axis=0)).ravel()

    def fixed_rows(self, name: str, contrast: Any, basis: SmoothBasis | None = None) -> np.ndarray:
        """The `(q, d)` rows of a fixed contrast."""
        if isinstance(contrast, np.ndarray):
            return contrast_rows(f"contrasts[{name!r}]", contrast, self.map.n_features)
        try:
            terms = [sign * self.features_of(self.single(obs), basis) for sign, obs in signed_observations(contrast)]
        except ValueError as error:
            raise ValueError(f"contrasts[{name!r}]: {error}") from None
        return np.sum(terms, axis=0)[None]

    def pilot_cap(self, example: Matrix) -> int:
        """More steps for more features, within a bound on memory."""
        if sparse.issparse(example):
            return min(max(PILOT_CAP, 50 * example.shape[1]), 2**20 // max(1, example.nnz // example.shape[0]))
        return min(PILOT_CAP, 2**25 // example.shape[1])

    def __call__(self, steps: Steps, *, with_places: bool = False) -> Batch:
        discounts = self._boundary.discounts(steps.terminated, steps.truncated)
        # A terminal observation whose value is zero may be anything, so it gets no features.
        now, after, seen = steps.now, np.where(discounts > 0, steps.after, steps.now), steps.observations
        used = np.zeros(max(now.max(), steps.after.max()) + 1, bool)
        used[now] = used[after] = True
        position = np.cumsum(used) - 1
        seen = observations.take(seen, np.flatnonzero(used))
        places = self.places(seen) if with_places else None
        ends = steps.terminated | steps.truncated
        return Batch(
            self.rows(seen),
            places,
            position[now],
            position[after],
            steps.rewards,
            discounts,
            steps.terminated,
            ends,
            steps.lane,
        )
