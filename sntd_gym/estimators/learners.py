"""The two ways to learn the value function: the paper's, and ours after a pilot."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import EpisodeClock
from sntd_gym.data.transitions import Transitions
from sntd_gym.td.design import Design
from sntd_gym.td.forgetting import StartError
from sntd_gym.td.lstd import Audit, LSTDFit, Preconditioner
from sntd_gym.td.recursion import Matrix, Recursion, td_error


class Fitted(NamedTuple):
    """What TD says of each step.

    Attributes:
        values, next_values: V(s) and V(s'), before the step's update.
        errors: The TD errors of those values.
        contrasts: The paper's x_t = R theta_t, after the update.
        kept: False for the steps of a burn-in or a warm start. None if there is neither.
        audit: The sums up to the block's end, if the learner keeps them.
        refits: Whether the weights of the boundary correction are to follow those.
    """

    features: Matrix
    next_features: Matrix
    values: np.ndarray
    next_values: np.ndarray
    errors: np.ndarray
    contrasts: np.ndarray
    kept: np.ndarray | None = None
    audit: Audit | None = None
    refits: bool = False


class ContrastRows:
    """The paper's R: the rows that the estimators want the shared recursion to compute."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []

    def reserve(self, rows: np.ndarray) -> int:
        """Add these rows, and return the index of the first."""
        first = sum(map(len, self._parts))
        self._parts.append(rows)
        return first

    def matrix(self, n_features: int) -> np.ndarray:
        return np.vstack([np.zeros((0, n_features)), *self._parts])


def _advance(
    recursion: Recursion, steps: Transitions, features: Matrix, next_features: Matrix, **how: Matrix
) -> Fitted:
    both = np.zeros((len(steps.rewards), 2))
    contrasts = recursion.advance(features, steps.rewards, next_features, steps.discounts, values=both, **how)
    values, next_values = both.T
    errors = td_error(steps.rewards, steps.discounts, values, next_values)
    return Fitted(features, next_features, values, next_values, errors, contrasts)


@stored("piloted-learner", "recursion preconditioner audit refits steps")
@dataclass
class PilotedLearner:
    """One warm-started, preconditioned recursion, which all envs feed.

    Attributes:
        audit: It is there if an estimator reads it.
        refits: Whether the preconditioner and the correction's weights follow the audit from block to block. Those of
            the pilot alone can be far off at states that it has hardly seen.
    """

    recursion: Recursion
    preconditioner: Preconditioner
    audit: Audit | None
    refits: bool = False
    steps: int = 0

    @classmethod
    def start(cls, fit: LSTDFit, rows: np.ndarray, scale: float, *, audited: bool, refits: bool) -> "PilotedLearner":
        """Begin at the pilot's solution. `scale` is the size of its rewards and values."""
        stepsize = fit.preconditioner.stepsize
        recursion = Recursion.start(Design(stepsize, initial=fit.theta), stepsize, rows)
        recursion.scale = scale
        return cls(recursion, replace(fit.preconditioner), Audit.start(fit) if audited else None, refits)

    def learn(self, steps: Transitions, age: np.ndarray, features: Matrix, next_features: Matrix) -> Fitted:
        audit = self.audit
        self.steps += steps.size
        if audit is not None:
            audit.add_steps(features, steps.rewards, next_features, steps.discounts)
            if self.refits and audit.whitening is not None:
                self.preconditioner.gain = audit.gain(self.steps)
        fitted = _advance(self.recursion, steps, features, next_features, direction=self.preconditioner(features))
        return fitted._replace(audit=audit, refits=self.refits)


@stored("paper-learner", "recursion burn_in warm_start taken touched start_error")
@dataclass
class PaperLearner:
    """Algorithm 1, once in each env.

    Attributes:
        warm_start: The length of the separate first trajectory, or 0 once it is over.
        taken: Counts each env's steps on its present trajectory.
        touched: For each feature, whether any step had it.
        start_error: Follows the first env. It is None in a run that release 0.2 began.
    """

    recursion: Recursion
    burn_in: int
    warm_start: int
    taken: EpisodeClock
    touched: np.ndarray
    start_error: StartError | None = None

    @classmethod
    def start(cls, design: Design, stepsize: float, rows: np.ndarray, n_envs: int) -> "PaperLearner":
        recursion = Recursion.start(design, stepsize, rows, n_envs)
        touched = np.zeros(rows.shape[1], bool)
        start_error = StartError.start(design, stepsize, recursion)
        return cls(recursion, design.burn_in, design.warm_start, EpisodeClock.start(n_envs), touched, start_error)

    def learn(self, steps: Transitions, age: np.ndarray, features: Matrix, next_features: Matrix) -> Fitted:
        starts = age == 0
        self.touched[features.indices if sparse.issparse(features) else features.any(axis=0)] = True
        taken = self.taken.tick(steps.sub_env, np.zeros_like(steps.ends)).age
        fitted = _advance(self.recursion, steps, features, next_features, sub_env=steps.sub_env, starts=starts)
        kept = (taken >= self.burn_in) & (self.warm_start == 0)
        if self.start_error is not None and not self.start_error.is_forgotten and (steps.sub_env == 0).any():
            own = np.flatnonzero(steps.sub_env == 0)
            skipped = int(np.count_nonzero(~kept[own]))
            self.start_error.advance(features[own], next_features[own], steps.discounts[own], starts[own], skipped)
        return fitted._replace(kept=kept)

    def end_warm_start(self) -> None:
        self.warm_start = 0
        self.taken.ages[:] = 0
