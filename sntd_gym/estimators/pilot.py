"""What the contrasts may know when they choose their estimators."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from sntd_gym.data.block import Batch, Tail
from sntd_gym.data.boundary import Boundary
from sntd_gym.data.episodes import EpisodeClock, EpisodeSums, Rounds
from sntd_gym.estimators.corrected import CorrectedTD
from sntd_gym.estimators.solution import PilotSolution
from sntd_gym.features.featurizer import Featurizer

_Corrected = TypeVar("_Corrected", bound=CorrectedTD)
_SAME_SUM = 1e-12  # Lanes whose checksums agree this closely took the same steps.


@dataclass
class Pilot:
    """The first steps of a run, and its circumstances.

    Attributes:
        n_steps: The whole run's budget.
        markov: False if the policy is known to have memory.
        may_restart: Whether every contrast allows us to reset a task that never ends.
        fixed_start: The start observation, as a batch of one, if resets are known always to return it.
        independent: Whether the lanes are known to be.
        follows: Whether episodes go on past their time limit.
        may_control: Whether there can be extra resets for a control variate.
        tails: The runs past a time limit that have ended.
        known_markov: Whether the env and the policy are code that we know, so that TD may replace the returns.
        rounds: For lanes that may be different tasks.
        peers: The pilots of all policies in the run. Their series must have the same units, to be paired.
        rows: The contrast rows that the recursion is to compute.
    """

    batch: Batch
    featurizer: Featurizer
    boundary: Boundary
    n_steps: int
    lanes: int
    time_limit: int | None
    markov: bool
    may_restart: bool
    fixed_start: Any
    independent: bool = False
    follows: bool = False
    may_control: bool = False
    tails: Sequence[Tail] = ()
    known_markov: bool = False
    rounds: Rounds | None = None
    peers: list["Pilot | None"] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)

    @functools.cached_property
    def solution(self) -> PilotSolution:
        return PilotSolution(self.batch, self.featurizer, self.boundary, self.n_steps, self.lanes)

    @functools.cached_property
    def age(self) -> np.ndarray:
        """The number of steps before each in its episode."""
        return EpisodeClock.start(self.lanes).tick(self.batch.lane, self.batch.ends)[1]

    @property
    def episodic(self) -> bool:
        return bool(self.time_limit or self.batch.ends.any())

    @functools.cached_property
    def exact(self) -> bool:
        """Whether the TD solution is the true value function."""
        limited = self.time_limit or (self.batch.ends & ~self.batch.terminated).any()
        return (
            self.featurizer.tabular
            and self.markov
            and (self.boundary.terminal == "zero" or not self.episodic)
            and not (limited and self.boundary.truncation == "terminal")
            and self.solution.fit.solved
            and self.solution.looks_markov()
            and (self.rounds is None or self.solution.lanes_look_alike())
        )

    def features_of(self, batch: Any) -> np.ndarray:
        return self.featurizer.mean_features(batch, self.solution.basis)

    def reserve(self, rows: np.ndarray) -> int:
        """Have the recursion compute these contrast rows. Returns the index of the first."""
        self.rows.append(rows)
        return sum(map(len, self.rows[:-1]))

    def corrected(
        self, kind: type[_Corrected], rows: np.ndarray, w: np.ndarray, *, by_episode: bool, **own: Any
    ) -> _Corrected:
        """A new estimator of `rows`, whose correction has the weights `w`."""
        return kind(
            target="value" if self.exact else "projected",
            sums=EpisodeSums.start(len(rows)) if by_episode else None,
            rows=rows,
            weights=np.ascontiguousarray(w.T / (self.solution.mean_length if by_episode else 1)),
            total=np.zeros(len(rows)),
            features_read=np.zeros(rows.shape[1]),
            unexplored=max(map(self.solution.unexplored, w)) if self.exact else 0.0,
            probes=[],
            **own,
        )

    def has_identical_lanes(self) -> bool:
        batch = self.batch
        episode, age = EpisodeClock.start(self.lanes).tick(batch.lane, batch.ends)
        signature = batch.rewards + batch.checksums
        sums = np.bincount(batch.lane, signature * np.cos(age + episode // self.lanes))
        return len(sums) > 1 and bool(np.ptp(sums) <= _SAME_SUM * np.abs(signature).sum())
