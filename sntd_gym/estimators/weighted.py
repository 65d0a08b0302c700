"""RR-TD on steps that are weighed by their age, whose fixed point has the true value whatever the features.

With a constant among the features, the weighted TD errors of an episode have the mean 0 at the fixed point. They add
up to its return minus the value that TD puts on it, so that value is right on average. docs/method.md derives it.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.base import Allowance, Block, Estimator, RunState, age_weights
from sntd_gym.estimators.learners import PilotedLearner
from sntd_gym.estimators.on_returns import OnReturns, OverVisits
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.features.featurizer import SmoothBasis
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import Terms
from sntd_gym.td.lstd import fit_dense, fit_sparse
from sntd_gym.td.recursion import Matrix

_LEAST_WEIGHT = 1e-9  # Older steps change nothing, so the recursion is spared them.
# Of the usual stepsize. The terms err only by the iterates' moves within an episode, which fall with its square.
_STEPSIZE_SHARE = 0.2


def _scaled(rows: Matrix, factors: np.ndarray) -> Matrix:
    if sparse.issparse(rows):
        return sparse.csr_array(
            (rows.data * np.repeat(factors, np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape
        )
    return rows * factors[:, None]


@dataclass
class _Stream:
    """Steps whose features and rewards are scaled by the roots of their weights, which weighs each TD update.

    An episode that is cut off ends there, and its last reward has a constant for what follows. So no value is read off
    a state that no step left.

    Attributes:
        used: The indices of the steps that have any weight.
    """

    used: np.ndarray
    roots: np.ndarray
    steps: Transitions
    features: Matrix
    next_features: Matrix

    @classmethod
    def of(cls, steps: Transitions, weights: np.ndarray, basis: SmoothBasis | None, late_value: float) -> "_Stream":
        used = np.flatnonzero(weights > _LEAST_WEIGHT)
        roots = np.sqrt(weights[used])
        rewards = (steps.rewards + steps.ends * steps.discounts * late_value)[used] * roots
        discounts = (steps.discounts * ~steps.ends)[used]
        own = replace(steps.take(used), rewards=rewards, discounts=discounts)
        features, next_features = (_scaled(rows, roots) for rows in own.features(basis))
        return cls(used, roots, own, features, next_features)


def _learner(pilot: Pilot, stream: _Stream, basis: SmoothBasis | None, late_value: float) -> PilotedLearner:
    """A recursion that begins at the least-squares solution of the pilot's weighted steps."""
    steps = stream.steps
    equations = stream.features, steps.rewards, stream.next_features, steps.discounts
    horizon = pilot.horizon * steps.size // pilot.steps.size
    is_sparse = sparse.issparse(stream.features)
    if is_sparse:
        fit = fit_sparse(*equations, horizon=horizon, prior=late_value * stream.roots.mean())
        fit.preconditioner.gain *= np.mean(stream.roots**2) / stream.roots.max() ** 2  # The heaviest step is safe too.
    else:
        tolerance = pilot.featurizer.map.precision
        is_ours = basis is not None
        fit = fit_dense(
            *equations, horizon=horizon, tolerance=tolerance, equilibrate=not is_ours, prior=late_value * is_ours
        )
    fit.preconditioner.stepsize *= _STEPSIZE_SHARE
    scale = float(np.abs([stream.features @ fit.theta, steps.rewards]).max())
    return PilotedLearner.start(fit, np.zeros((0, len(fit.theta))), scale, audited=not is_sparse, refits=not is_sparse)


KEYS = "target sums returns learner basis gaps failure"


@stored("weighted-start", KEYS)
@dataclass
class WeightedStart(OnReturns):
    """The value of the start. An episode's term is TD's value of its start plus its discounted TD errors.

    Attributes:
        gaps: Of each term minus its episode's return. They come only from the recursion's moves within the episode.
        failure: Why the recursion has stopped, if it has.
    """

    learner: PilotedLearner
    basis: SmoothBasis | None
    gaps: Moments = field(default_factory=lambda: Moments.empty(1))
    failure: str = ""
    is_td = True

    @classmethod
    def fit(cls, pilot: Pilot, returns: Estimator) -> "WeightedStart":
        steps = pilot.steps
        basis = None
        if pilot.featurizer.adaptive:
            basis = SmoothBasis.fitted(steps.rows, None if cls.counts_every_state else steps.critic_values)
        weights = age_weights(pilot.boundary.gamma, pilot.age, cls.counts_every_state)
        stream = _Stream.of(steps, weights, basis, returns.late_value)
        return cls("value", EpisodeSums.start(1), returns, _learner(pilot, stream, basis, returns.late_value), basis)

    @property
    def method(self) -> str:  # type: ignore[override]
        return "TD with the agent's critic" if self.basis is not None and self.basis.has_critic else "TD"

    @property
    def own_learner(self) -> PilotedLearner:
        return self.learner

    def terms(self, block: Block) -> Terms:
        returns = self.returns.terms(block)
        gaps = self._by_unit(block, self._td_minus_rewards(block)).values
        self.gaps.add(gaps)
        return returns._replace(values=returns.values + gaps)

    def _td_minus_rewards(self, block: Block) -> np.ndarray:
        """For each step, what puts TD's term in the place of the weighted reward."""
        shares = np.zeros(block.steps.size)
        if not self.failure and not block.steps.has_features(self.basis):
            self.failure = "The features or the agent's critic failed, or were not finite, at some observation."
        if self.failure or block.weights.max() <= _LEAST_WEIGHT:
            return shares
        stream = _Stream.of(block.steps, block.weights, self.basis, self.late_value)
        age = block.age[stream.used]
        try:
            fitted = self.learner.learn(stream.steps, age, stream.features, stream.next_features)
        except np.linalg.LinAlgError as error:
            self.failure = f"The TD equations could not be solved ({error}). Rescale the features."
            return shares
        plug_in = fitted.values / stream.roots * (self.counts_every_state | (age == 0))
        correction = stream.roots * fitted.errors
        shares[stream.used] = plug_in + correction - stream.roots * stream.steps.rewards
        return shares

    def overdue(self, run: RunState) -> np.ndarray | None:
        return self.returns.overdue(run)

    def label(self, run: RunState) -> str:
        return interval.RR_TD

    def allowance(self, run: RunState) -> Allowance:
        error, variance = self.returns.allowance(run)
        return Allowance(error, variance + self.gaps.mean**2)

    def resolution(self, run: RunState) -> float:
        return 10 * self.returns.resolution(run._replace(learner=self.learner))

    def no_value(self, run: RunState) -> Problem | None:
        return Problem(interval.NO_VALUE, self.failure) if self.failure else None

    def obstacle(self, run: RunState) -> Problem | None:
        return self.learner.recursion.divergence


@stored("weighted-mean", f"{KEYS} ratio lengths first rewards")
@dataclass
class WeightedMean(OverVisits, WeightedStart):
    """The mean value of the states that are visited."""
