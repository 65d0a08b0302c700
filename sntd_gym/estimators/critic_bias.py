"""A critic's predictions minus the returns that followed them, in the same episodes. This is our extension.

The returns are of the rewards that the critic counts, with any entropy bonus. docs/method.md derives the sums.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.data.transitions import Tail, Transitions
from sntd_gym.estimators import choice
from sntd_gym.estimators.base import Block, Estimator, Precision, RunState, Unavailable
from sntd_gym.estimators.corrected import unseen_values
from sntd_gym.estimators.memory import Memory
from sntd_gym.estimators.on_returns import OnReturns, OverVisits
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.returns import DiscountedReturn, ExtrapolatedReturn
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.outcomes import unseen_shifts
from sntd_gym.intervals.tally import Terms
from sntd_gym.td.recursion import td_error

_METHOD = "the critic's bias"


def is_bias(method_in_words: str) -> bool:
    return method_in_words.startswith(_METHOD)


def _with_bonus(steps: Transitions) -> Transitions:
    """The steps with the rewards that the critic counts."""
    if steps.bonuses is None:
        return steps
    counted = copy.copy(steps)
    counted.rewards = steps.rewards + steps.bonuses[steps.origin]
    return counted


def _predictions(steps: Transitions) -> np.ndarray:
    """Of each step's state and next state. Those of a critic that has failed are 0, and never count."""
    if steps.predictions is None:
        return np.zeros((steps.size, 2))
    return steps.predictions[np.column_stack([steps.origin, steps.arrival])]


def _no_reward(run: RunState, precision: Precision) -> Problem | None:
    """The predictions vary, and so give an interval even where the returns give none."""
    if run.log.largest_reward or precision.is_deterministic:
        return None
    return Problem(
        interval.RARE_EVENTS, "No step paid anything, so a rare reward may have been missed. Run more steps."
    )


@stored("target-check", "largest_reward failure")
@dataclass
class TargetCheck:
    """Finds the steps that leave the critic's target unknown.

    Attributes:
        largest_reward: As in `CriticTarget`, or 0 if training clips none.
    """

    largest_reward: float
    failure: str = ""

    def note(self, steps: Transitions) -> None:
        largest = float(np.abs(steps.rewards).max())
        if self.failure:
            return
        if steps.predictions is None:
            self.failure = "The critic failed, or was not finite, at some observation. Check its weights."
        elif 0 < self.largest_reward < largest:
            self.failure = (
                f"VecNormalize clips rewards to a size of {self.largest_reward:.3g}, and one was {largest:.3g}, so the "
                "critic learns of other rewards than the env's. Train with a larger clip_reward."
            )

    @property
    def problem(self) -> Problem | None:
        return Problem(interval.NO_VALUE, self.failure) if self.failure else None


@stored("return-with-critics-tail", "target sums tail check restart_every")
@dataclass
class ReturnWithCriticsTail(ExtrapolatedReturn):
    """Its value function is the critic, whose bias at the cut its own late TD errors take off again."""

    reads_values = False
    takes_measured_tails = False

    def _values(self, block: Block) -> np.ndarray:
        return _predictions(block.steps)


_KEYS = "target sums returns check predicted rewards"


@stored("start-bias", _KEYS)
@dataclass
class StartBias(OnReturns):
    """The bias at the starts. Its terms are returns minus predictions until they are `finished`, as tails add to those.

    Attributes:
        sums: Adds up each episode's predictions.
        predicted: Of those sums.
        rewards: Of all steps, for the allowance.
    """

    check: TargetCheck
    predicted: Moments = field(default_factory=lambda: Moments.empty(1))
    rewards: Moments = field(default_factory=lambda: Moments.empty(1))
    method = _METHOD

    def terms(self, block: Block) -> Terms:
        self.check.note(block.steps)
        if not self.counts_every_state:
            self.rewards.add(block.steps.rewards[:, None])
        counts = self.counts_every_state | (block.age == 0)
        predicted = self._by_unit(block, counts * _predictions(block.steps)[:, 0]).values
        self.predicted.add(predicted)
        returns = self.returns.terms(replace(block, steps=_with_bonus(block.steps)))
        return returns._replace(values=returns.values - predicted)

    def tails_of(self, steps: Transitions) -> Sequence[Tail]:
        return [replace(tail, paid=tail.paid + tail.bonus) for tail in steps.tails]

    def finished(self, sums: Terms) -> Terms:
        return sums._replace(values=-sums.values)

    def overdue(self, run: RunState) -> np.ndarray | None:
        predicted = super().overdue(run)
        returns = self.returns.overdue(run)
        return None if predicted is None or returns is None else predicted - returns

    def unseen_shifts(self, run: RunState, terms: Moments | None, is_solved: bool) -> tuple[float, float] | None:
        """An unseen episode is one that the critic has not foreseen either, so a failure raises the bias."""
        if terms is None or not terms.count:
            return 0.0, 0.0
        bias = float(terms.mean[0])
        value = float(self.predicted.mean[0]) - bias
        failed, lasting = unseen_values(run, self.rewards, value)
        low = min(float(terms.low[0]), bias + value - lasting)
        high = max(float(terms.high[0]), bias + value - min(failed, lasting))
        return unseen_shifts(terms.count, bias, low, high, failure=low)

    def is_deterministic(self, run: RunState) -> bool:
        return super().is_deterministic(run) and self.predicted.constant(0)

    def rests_on_tail(self, run: RunState, estimate: float, precision: Precision) -> bool:
        return super().rests_on_tail(run, float(self.predicted.mean[0]) - estimate, precision)

    def no_value(self, run: RunState) -> Problem | None:
        return self.check.problem

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        return _no_reward(run, precision) or super().bias(run, precision)


@stored("visited-bias", f"{_KEYS} ratio lengths first")
@dataclass
class VisitedBias(OverVisits, StartBias):
    """The bias over the states that are visited."""

    def label(self, run: RunState) -> str:
        return interval.SERIES

    def unseen_shifts(self, run: RunState, terms: Moments | None, is_solved: bool) -> tuple[float, float] | None:
        if terms is None or not terms.count:
            return 0.0, 0.0
        bias = float(terms.mean[0])
        up, down = self._shifts_of_value(run, float(self.predicted.mean[0]) / self._mean_length(run) - bias)
        low = float(terms.low[0])
        seen_down, seen_up = unseen_shifts(terms.count, bias, low, float(terms.high[0]), failure=low)
        return max(down, seen_down), max(up, seen_up)


@stored("long-run-bias", "target sums check memory")
@dataclass
class LongRunBias(Estimator):
    """The bias over the states of a task that never ends: minus the critic's mean TD error, over 1 - gamma.

    Attributes:
        memory: Of the rewards. TD errors hide how slowly the env forgets.
    """

    check: TargetCheck
    memory: Memory
    method = f"{_METHOD} from its TD errors"

    @property
    def long_run_memory(self) -> Memory:
        return self.memory

    def terms(self, block: Block) -> Terms:
        self.check.note(block.steps)
        steps = _with_bonus(block.steps)
        self.memory.add(steps.rewards, steps.sub_env)
        errors = td_error(steps.rewards, steps.discounts, *_predictions(steps).T)
        return self._by_unit(block, -errors / (1 - block.gamma))

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        return _no_reward(run, precision)

    def no_value(self, run: RunState) -> Problem | None:
        if self.check.failure or not run.log.ended:
            return self.check.problem
        return Problem(
            interval.NO_VALUE,
            "No episode ended in the first part of the run, so this was set up for a task that never ends. Pass "
            "continuing=False.",
        )


def bias_estimator(pilot: Pilot, at_start: bool) -> Estimator:
    target = pilot.critic_target
    assert target is not None, "a run without a critic is refused before its first step"
    if target.mismatch:
        return Unavailable("value", None, interval.NO_VALUE, target.mismatch)
    check = TargetCheck(target.largest_reward if np.isfinite(target.largest_reward) else 0.0)
    if not (at_start or any(peer.episodic for peer in pilot.peers if peer is not None)):
        return LongRunBias("value", None, check, Memory.start(pilot.source.n_envs))

    counted = copy.copy(pilot)
    counted.steps = _with_bonus(pilot.steps)
    has_tails = pilot.measures_tails and (at_start or not pilot.has_few_late_tails)
    returns: Estimator
    if has_tails or pilot.boundary.truncation == "terminal":
        returns = DiscountedReturn.fit(counted)
    else:
        restart_every = choice.restart_every(pilot) if at_start else 0
        returns = ReturnWithCriticsTail.fit(counted, restart_every, every_state=not at_start)
    return (StartBias if at_start else VisitedBias)("value", EpisodeSums.start(1), returns, check)
