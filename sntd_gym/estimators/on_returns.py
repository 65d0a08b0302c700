"""What estimators share whose terms are an episode's return plus something of their own."""

from dataclasses import dataclass, field

import numpy as np

from sntd_gym.data.columns import DISCOUNTED, STEPS
from sntd_gym.estimators.base import Allowance, Block, Estimator, Precision, RunState, age_weights
from sntd_gym.estimators.corrected import shifts_of_mean_value
from sntd_gym.estimators.long_run import RunningRatio
from sntd_gym.intervals.interval import Problem, Target
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import Terms

# In usual episodes. An agent may fail by idling until the limit, but one far above any episode says nothing of that.
_LONGEST_FAILURE = 3


@dataclass
class OnReturns(Estimator):
    """Leaves the part past a time limit, and its checks, to `returns`: the mean of the same episodes' returns."""

    returns: Estimator

    @property
    def restart_every(self) -> int:  # type: ignore[override]
        return self.returns.restart_every

    @property
    def tail_estimator(self) -> Estimator:
        return self.returns

    def terms(self, block: Block) -> Terms:
        return self.returns.terms(block)

    def beyond(self, block: Block) -> np.ndarray:
        return self.returns.beyond(block)

    def current_target(self, run: RunState) -> Target:
        return self.returns.current_target(run)

    def allowance(self, run: RunState) -> Allowance:
        return self.returns.allowance(run)

    def is_deterministic(self, run: RunState) -> bool:
        return run.log.is_constant(DISCOUNTED)

    @property
    def late_value(self) -> float:
        return self.returns.late_value

    def rests_on_tail(self, run: RunState, estimate: float, precision: Precision) -> bool:
        return self.returns.rests_on_tail(run, estimate, precision)

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        return self.returns.bias(run, precision)


@dataclass
class OverVisits(OnReturns):
    """Makes that a mean over the states that are visited: the sum over all states of an episode, per step of it.

    Attributes:
        lengths: Of the episodes from number `first` on, whose sums may still wait for a tail.
        rewards: Of all steps, for the allowance.
    """

    ratio: RunningRatio = field(default_factory=RunningRatio)
    lengths: np.ndarray = field(default_factory=lambda: np.zeros(0))
    first: int = 0
    rewards: Moments = field(default_factory=lambda: Moments.empty(1))
    counts_every_state = True

    @property
    def is_self_normalized(self) -> bool:
        return True

    def terms(self, block: Block) -> Terms:
        self.rewards.add(block.steps.rewards[:, None])
        complete = block.positions.complete
        if complete.start != self.first + len(self.lengths):  # Episodes were given up.
            self.first = complete.start
            self.lengths = np.zeros(0)
        self.lengths = np.append(self.lengths, block.lengths)
        return super().terms(block)

    def finished(self, sums: Terms) -> Terms:
        sums = super().finished(sums)
        if not len(sums.values):
            return sums
        lengths, self.lengths = np.split(self.lengths[sums.first - self.first :], [len(sums.values)])
        self.first = sums.first + len(lengths)
        return sums._replace(values=self.ratio.terms(sums.values[:, 0], lengths)[:, None])

    def overdue(self, run: RunState) -> np.ndarray | None:
        return None

    def _mean_length(self, run: RunState) -> float:
        return run.log.mean(STEPS) if run.log.count else 1.0

    def allowance(self, run: RunState) -> Allowance:
        error, variance = super().allowance(run)
        return Allowance(error / self._mean_length(run), variance / self._mean_length(run) ** 2)

    def unseen_shifts(self, run: RunState, terms: Moments | None, is_solved: bool) -> tuple[float, float] | None:
        if terms is None or not terms.count:
            return 0.0, 0.0
        return self._shifts_of_value(run, float(terms.mean[0]))

    def _shifts_of_value(self, run: RunState, mean_value: float) -> tuple[float, float]:
        longest = run.source.time_limit or run.log.highest(STEPS)
        failure_weight = float(np.clip(longest / self._mean_length(run), 1, _LONGEST_FAILURE))
        return shifts_of_mean_value(run, self.rewards, mean_value, failure_weight)

    def is_deterministic(self, run: RunState) -> bool:
        return super().is_deterministic(run) and run.log.is_constant(STEPS)

    def rests_on_tail(self, run: RunState, estimate: float, precision: Precision) -> bool:
        """At a cut, the states of the last 1 / (1 - gamma) steps all look past it."""
        gamma = run.boundary.gamma
        longest = np.array([int(run.log.highest(STEPS)) - 1])
        weight = run.log.truncated * gamma * age_weights(gamma, longest, every_state=True)[0] / run.log.steps
        return run.boundary.truncation == "bootstrap" and self.is_material(weight, estimate, precision)

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        """The checks of the tail are in sums over episodes."""
        length = self._mean_length(run)
        in_sums = precision._replace(half_width=precision.half_width * length, material=precision.material * length)
        return super().bias(run, in_sums)
