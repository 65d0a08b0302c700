"""The paper's own series, x_t = R theta_t, with none of our extensions."""

from dataclasses import dataclass, field

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.data.transitions import Boundary
from sntd_gym.estimators.base import Block, Precision, RunState
from sntd_gym.estimators.corrected import RETURN_SIGMAS, TDEstimator, poor_features
from sntd_gym.estimators.learners import ContrastRows
from sntd_gym.features.featurizer import Featurizer
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem, Target
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import FEWEST_EPISODES, Terms

_UNTOUCHED_SHARE = 0.01  # The share of a row's weight that may lie on features that no step had.
_SMALLEST_GAP = 0.01  # Where there is no width to compare with, the returns may differ by this share of the value.


@dataclass
class PaperSetup:
    """What the paper's estimators are made from, as ours are from a pilot.

    Attributes:
        target: What the design's intervals cover.
        start_row: The mean features of some sampled starts, shaped `(1, d)`.
        rows: The contrast rows that the recursion is to compute.
    """

    target: Target
    boundary: Boundary
    featurizer: Featurizer
    start_row: np.ndarray
    rows: ContrastRows = field(default_factory=ContrastRows)


def _kept(block: Block, values: np.ndarray) -> Terms:
    return Terms(values[block.fitted.kept], block.steps.sub_env[block.fitted.kept])


@stored("paper-td", "target sums rows first")
@dataclass
class PaperTD(TDEstimator):
    """The value of given states or rows, which begin at `first` in the recursion's contrast matrix."""

    first: int

    def terms(self, block: Block) -> Terms:
        return _kept(block, block.fitted.contrasts[:, self.first : self.first + self.q])

    def obstacle(self, run: RunState) -> Problem | None:
        sizes = np.abs(self.rows)
        untouched = sizes @ ~self.learner_of(run).touched
        if (untouched > _UNTOUCHED_SHARE * sizes.sum(axis=1)).any():
            reason = "No step had the features of this value. Choose states that the policy visits, or run longer."
            return Problem(interval.NEVER_VISITED, reason)
        return super().obstacle(run)

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        learner = self.learner_of(run)
        if learner.start_error is None:
            return None
        rows = slice(self.first, self.first + self.q)
        return learner.start_error.problem(learner.recursion, rows, precision.material)


@stored("paper-start", "target sums rows first tabular series running returns")
@dataclass
class PaperStart(PaperTD):
    """The start value, with the episodes' own returns kept as a check on it.

    Attributes:
        series: Of this estimator's terms.
        returns: Of each episode's bootstrapped return, and of the bootstrap's weight in it. `running` sums them.
    """

    tabular: bool
    series: Moments = field(default_factory=lambda: Moments.empty(1))
    running: EpisodeSums = field(default_factory=lambda: EpisodeSums.start(2))
    returns: Moments = field(default_factory=lambda: Moments.empty(2))

    def terms(self, block: Block) -> Terms:
        terms = super().terms(block)
        ends = block.steps.ends
        self.series.add(terms.values)
        tails = np.where(ends, block.carry * block.fitted.next_values, 0)
        self.returns.add(self.running.add(block.positions, np.column_stack([block.discounted + tails, block.carry])))
        return terms

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        return super().bias(run, precision) or self._contradiction(precision)

    def _contradiction(self, precision: Precision) -> Problem | None:
        """Holds the value against the returns. With one-hot features only the stepsize can be at fault."""
        if self.returns.count < FEWEST_EPISODES:
            return None
        value = self.series.mean[0]
        returns, bootstrapped = self.returns.mean
        # The returns' tails come from the same iterates, so they are no independent evidence.
        gap = abs(value - returns) - RETURN_SIGMAS * self.returns.standard_error[0] - bootstrapped * abs(value)
        if not gap > (precision.half_width or _SMALLEST_GAP * abs(returns)):
            return None
        if not self.tabular:
            return poor_features(gap)
        return Problem(
            interval.DRIFTING,
            f"The returns of the same episodes differ from this value by at least {gap:.3g}. Use a longer burn_in "
            "or another stepsize, or leave design out.",
        )


@stored("paper-mean", "target sums rows")
@dataclass
class PaperMean(TDEstimator):
    """The mean value of the states that are visited."""

    def terms(self, block: Block) -> Terms:
        return _kept(block, block.fitted.values[:, None])
