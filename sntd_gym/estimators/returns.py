"""Each episode's discounted return, with a stand-in for the part that lies past a time limit.

The true tail is the estimated value at the cut plus the discounted TD errors that would have followed. Where the
episodes can go on, `tails.py` measures those. Where they cannot, the mean TD error over the later half of the
episodes stands in for them, so poor features do not bias the result if the episodes have settled by then.
"""

from dataclasses import dataclass, replace

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import DISCOUNTED
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.base import Allowance, Block, Estimator, Precision, RunState, age_weights
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import Terms
from sntd_gym.td.recursion import td_error

_STEPS_A_FEATURE = 20  # A fit with fewer memorizes the pilot, whose TD errors then say nothing.
_LONGEST_REST = 10  # Without discounting, what follows a cut is taken to be at most this many episodes long.
_SIGMAS = 2  # Two estimates of a tail disagree if they differ by this many standard errors, and by a width more.


def _limit(pilot: Pilot) -> int:
    """The typical length of the pilot's episodes that were cut off, or 0."""
    cut = pilot.steps.ends & (pilot.steps.discounts > 0)
    return int(np.median(pilot.age[cut])) + 1 if cut.any() else 0


def _late_value(pilot: Pilot, limit: int) -> float:
    """The value if all went on as in the last quarter before the limit."""
    last = pilot.age >= 3 * limit // 4
    leak = 1 - pilot.steps.discounts
    last |= not leak[last].any()
    return float(pilot.steps.rewards[last].sum() / leak[last].sum()) if leak.any() else 0.0


@stored("discounted-return", "target sums constant")
@dataclass
class DiscountedReturn(Estimator):
    """Each episode's discounted return, with a constant for a tail that is either measured or has no weight."""

    constant: float
    method = "discounted return"

    @classmethod
    def fit(cls, pilot: Pilot) -> "DiscountedReturn":
        return cls("value", EpisodeSums.start(1), _late_value(pilot, _limit(pilot)))

    def terms(self, block: Block) -> Terms:
        return self._by_unit(block, block.discounted + block.carry * self.constant)

    @property
    def tail_estimator(self) -> Estimator:
        return self

    @property
    def late_value(self) -> float:
        return self.constant

    def beyond(self, block: Block) -> np.ndarray:
        return np.full(len(block.age), self.constant)

    def is_deterministic(self, run: RunState) -> bool:
        return run.log.is_constant(DISCOUNTED)


@stored("extrapolation", "constant low high windows weights")
@dataclass
class Extrapolation:
    """A guess at the value past a time limit, from TD's value at the cut and the TD errors of the late steps.

    Attributes:
        constant: The value if all went on as in the last quarter before the limit.
        low, high: The bounds within which TD's values are believed.
        windows: Two ranges of ages: the later half of an episode, and for the check its last quarter or all of it.
        weights: The scale of the TD errors in each window.
    """

    constant: float
    low: float
    high: float
    windows: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, pilot: Pilot, restart_every: int, every_state: bool) -> "Extrapolation":
        steps = pilot.steps
        age = pilot.age
        solution = pilot.solution
        gamma = pilot.boundary.gamma
        limit = restart_every or _limit(pilot)
        end = restart_every or 2**62
        windows = np.array([[limit // 2, end], [3 * limit // 4, end]])
        low = high = constant = _late_value(pilot, limit)
        is_dense = solution.fit.whitening is not None
        if pilot.do_cuts_lead_outside:
            # TD knows nothing of those states. The rewards alone stand in, unless they change with an episode's age.
            windows[1, 0] = 0
        elif solution.fit.rank * _STEPS_A_FEATURE <= solution.n and (pilot.featurizer.tabular or is_dense):
            # No value lies outside these, however the features extrapolate.
            reach = 1 / (1 - gamma) if gamma < 1 else _LONGEST_REST * (age.max() + 1.0)
            low = reach * min(0, steps.rewards.min())
            high = reach * max(0, steps.rewards.max())
        if restart_every:
            return cls(constant, low, high, windows, gamma**limit / ((1 - gamma) * np.ptp(windows, axis=1)))
        carried = (age_weights(gamma, age, every_state) * steps.discounts)[solution.whole & steps.ends].sum()
        leaks = _inside(age, windows) @ ((1 - steps.discounts) * solution.whole)
        return cls(constant, low, high, windows, np.divide(carried, leaks, out=np.zeros(2), where=leaks > 0))

    def terms(
        self, steps: Transitions, age: np.ndarray, carry: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Each step's share of the tail, and of its difference from one made of the second window's rewards alone."""
        now, after = np.clip(np.nan_to_num(values, nan=self.constant), self.low, self.high).T
        half, quarter = self.weights[:, None] * _inside(age, self.windows)
        tail = carry * after + half * td_error(steps.rewards, steps.discounts, now, after)
        surplus = steps.rewards - (1 - steps.discounts) * self.constant
        return tail, tail - carry * self.constant - quarter * surplus


def _inside(age: np.ndarray, windows: np.ndarray) -> np.ndarray:
    return (age >= windows[:, :1]) & (age < windows[:, 1:])


@stored("extrapolated-return", "target sums tail check restart_every", retired="endless")
@dataclass
class ExtrapolatedReturn(Estimator):
    """Each episode's discounted return, with a tail from the value function.

    Attributes:
        check: Of each episode's difference between the two estimates of its tail.
        restart_every: If not 0, the task never ends, and we reset it after this many steps.
    """

    tail: Extrapolation
    check: Moments
    restart_every: int = 0
    method = "discounted return with a TD tail"
    reads_values = True

    @classmethod
    def fit(cls, pilot: Pilot, restart_every: int, every_state: bool) -> "ExtrapolatedReturn":
        tail = Extrapolation.fit(pilot, restart_every, every_state)
        return cls("value", EpisodeSums.start(2), tail, Moments.empty(1), restart_every)

    def _values(self, block: Block) -> np.ndarray:
        """Of each step's state and next state."""
        return np.column_stack([block.fitted.values, block.fitted.next_values])

    def terms(self, block: Block) -> Terms:
        extrapolation = self.tail
        if self.restart_every and not block.is_restarting:  # These episodes are not cut where the weights expect.
            extrapolation = replace(extrapolation, weights=np.zeros(2))
        tail, check = extrapolation.terms(block.steps, block.age, block.carry, self._values(block))
        terms = self._by_unit(block, np.column_stack([block.discounted + tail, check]))
        self.check.add(terms.values[:, 1:])
        return terms._replace(values=terms.values[:, :1])

    def allowance(self, run: RunState) -> Allowance:
        return Allowance(np.zeros(1), np.maximum(self.check.mean**2 - self.check.standard_error**2, 0))

    def is_deterministic(self, run: RunState) -> bool:
        return run.log.is_constant(DISCOUNTED)

    @property
    def tail_estimator(self) -> Estimator:
        return self

    @property
    def late_value(self) -> float:
        return self.tail.constant

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        if self._was_limit_unseen(run, precision):
            return short_time_limit(
                "The first steps, which are held to fit the value past a time limit, reached no limit. Use fewer envs.",
                run,
            )
        if abs(self.check.mean[0]) - _SIGMAS * self.check.standard_error[0] > precision.material:
            return short_time_limit(
                "Episodes are cut off while their rewards are still changing, so the value past the limit is a guess.",
                run,
            )
        return None

    def _was_limit_unseen(self, run: RunState, precision: Precision) -> bool:
        """Whether the pilot saw no episode cut off, though the tails could matter if each were worth a whole return."""
        log = run.log
        if self.tail.weights.any() or not log.count or precision.is_deterministic:
            return False
        largest = max(abs(log.lowest(DISCOUNTED)), abs(log.highest(DISCOUNTED)))
        return log.tail_weight * largest > precision.material / 2


def short_time_limit(finding: str, run: RunState) -> Problem:
    if run.source.is_our_loop:
        remedy = 'pass truncation="terminal"; otherwise raise it, lower gamma, or pass an id.'
    else:
        remedy = "report it as a termination; otherwise raise it, or lower gamma."
    return Problem(interval.SHORT_TIME_LIMIT, f"{finding} If the limit is part of the task, {remedy}")
