"""The two ways to learn the value function: the paper's, and ours after a pilot."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import EpisodeClock
from sntd_gym.estimators.batch import Batch, Fitted
from sntd_gym.td.audit import Audit
from sntd_gym.td.forgetting import StartError
from sntd_gym.td.kernels import td_error
from sntd_gym.td.lstd import Preconditioner
from sntd_gym.td.recursion import Matrix, Recursion


def _advance(recursion: Recursion, batch: Batch, features: Matrix, next_features: Matrix, **how: Matrix) -> Fitted:
    both = np.zeros((len(batch.rewards), 2))
    contrasts = recursion.advance(features, batch.rewards, next_features, batch.discounts, values=both, **how)
    values, next_values = both.T
    errors = td_error(batch.rewards, batch.discounts, values, next_values)
    return Fitted(features, next_features, values, next_values, errors, contrasts)


@stored("piloted-learner", "recursion preconditioner audit")
@dataclass
class PilotedLearner:
    """One warm-started, preconditioned recursion, which all lanes feed. `audit` is there if an estimator reads it."""

    recursion: Recursion
    preconditioner: Preconditioner
    audit: Audit | None

    def learn(self, batch: Batch, features: Matrix, next_features: Matrix) -> Fitted:
        if self.audit is not None:
            self.audit.add(features, batch.rewards, next_features, batch.discounts)
        return _advance(self.recursion, batch, features, next_features, direction=self.preconditioner(features))


@stored("paper-learner", "recursion burn_in warm_start taken touched start_error")
@dataclass
class PaperLearner:
    """Algorithm 1, once in each lane.

    Attributes:
        warm_start: The length of the separate first trajectory, or 0 once it is over.
        taken: Counts each lane's steps on its present trajectory.
        touched: For each feature, whether any step had it.
        start_error: Follows the first lane. It is None in a run that release 0.2 began.
    """

    recursion: Recursion
    burn_in: int
    warm_start: int
    taken: EpisodeClock
    touched: np.ndarray
    start_error: StartError | None = None

    def learn(self, batch: Batch, features: Matrix, next_features: Matrix) -> Fitted:
        self.touched[features.indices if sparse.issparse(features) else features.any(axis=0)] = True
        taken = self.taken.tick(batch.lane, np.zeros_like(batch.ends)).age
        fitted = _advance(self.recursion, batch, features, next_features, lane=batch.lane, ends=batch.ends)
        kept = (taken >= self.burn_in) & (self.warm_start == 0)
        if self.start_error is not None and not self.start_error.is_forgotten and (batch.lane == 0).any():
            own = np.flatnonzero(batch.lane == 0)
            skipped = int(np.count_nonzero(~kept[own]))
            self.start_error.advance(features[own], next_features[own], batch.discounts[own], batch.ends[own], skipped)
        return fitted._replace(kept=kept)

    def end_warm_start(self) -> None:
        self.warm_start = 0
        self.taken.ages[:] = 0
