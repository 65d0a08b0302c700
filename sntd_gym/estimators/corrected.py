"""Our extension of the paper's series: a plug-in value plus w' phi(s) delta, the boundary correction.

docs/method.md derives it. The subclasses of `CorrectedTD` differ only in the plug-in value.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import DISCOUNTED, STEPS
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.estimators.base import (
    MARGIN,
    ROUNDING,
    WEIGHT_THAT_MATTERS,
    Allowance,
    Block,
    Estimator,
    Precision,
    RunState,
    about,
)
from sntd_gym.estimators.memory import Memory
from sntd_gym.estimators.pilot import FEWEST_VISITS, PILOT_CAP, Pilot
from sntd_gym.estimators.probes import Probe
from sntd_gym.estimators.returns import short_time_limit
from sntd_gym.estimators.visits import fewest_visits, unexplored
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem, Target
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.outcomes import unseen_shifts
from sntd_gym.intervals.tally import Terms

_FARTHEST_NEIGHBOURS = 1.0  # In standard deviations of the observations. From further away they say little of a state.
_ITERATE_ROUNDING = 10  # Rounding adds up in the iterates, to about this many times that of one step.
RETURN_SIGMAS = 3.5  # Returns contradict a value by this many standard errors by chance in 1 of 2,000 looks.
_NO_STEP = (
    "No step tells this value. Choose states that the policy visits (a terminal state is worth 0), or run more steps."
)
_Corrected = TypeVar("_Corrected", bound="CorrectedTD")


def poor_features(gap: float) -> Problem:
    return Problem(
        interval.POOR_FEATURES,
        f"The returns of the same episodes differ from TD's value by at least {gap:.3g}. Use richer "
        "features, or read StartValue() without a Design, which does not depend on them.",
    )


def _longest(run: RunState) -> float:
    return run.source.time_limit or run.log.highest(STEPS)


def unseen_values(run: RunState, rewards: Moments, mean: float) -> tuple[float, float]:
    """The values of an episode that fails, and of one that lasts and earns the mean reward throughout.

    Either changes a value by its own size at most, and no failure is worse than the lowest reward at every step.
    """
    gamma = run.boundary.gamma
    reach = 1 / (1 - gamma) if gamma < 1 else _longest(run)
    failed = max(mean - abs(mean), reach * min(float(rewards.low[0]), 0.0))
    return failed, float(np.clip(reach * rewards.mean[0], mean - abs(mean), mean + abs(mean)))


def shifts_of_mean_value(
    run: RunState, rewards: Moments, mean: float, failure_weight: float = 1
) -> tuple[float, float]:
    """How far an unseen episode could move the mean value of the states, in which it weighs as its steps do.

    A failed one has the steps of `failure_weight` usual episodes.
    """
    failed, lasting = unseen_values(run, rewards, mean)
    shift = (lasting - mean) * _longest(run) / (run.log.steps + _longest(run))
    return max((mean - failed) * failure_weight / (run.log.count + failure_weight), -shift, 0.0), max(shift, 0.0)


@dataclass
class TDEstimator(Estimator):
    """An estimator that reads the contrast `rows` off the TD iterates."""

    rows: np.ndarray
    method = "TD"
    reads_values = True
    is_td = True

    @property
    def q(self) -> int:
        return len(self.rows)

    def learner_of(self, run: RunState) -> Any:
        return run.learner

    def label(self, run: RunState) -> str:
        levels = np.count_nonzero(self.learner_of(run).recursion.stepsizes)
        return interval.RR_TD if levels > 1 else interval.PLAIN_TD

    def is_deterministic(self, run: RunState) -> bool:
        return run.log.is_constant(DISCOUNTED) and run.log.is_constant(STEPS)

    def obstacle(self, run: RunState) -> Problem | None:
        return self.learner_of(run).recursion.divergence

    def current_target(self, run: RunState) -> Target:
        # TD solves another problem once such an episode end occurs, even if the pilot saw none.
        has_ended_at_limit = run.boundary.truncation == "terminal" and run.log.truncated
        has_kept_terminal_state = run.boundary.terminal == "keep" and run.log.ended
        if self.target == "value" and (has_ended_at_limit or has_kept_terminal_state):
            return "projected"
        return self.target

    def resolution(self, run: RunState) -> float:
        size = np.abs(self.rows) @ np.abs(self.learner_of(run).recursion.theta[0, 0])
        return ROUNDING * (_ITERATE_ROUNDING * float(np.nan_to_num(size.max())) + run.scale)


@stored("support", "visits determined solved of_states is_table needs_neighbours has_predictable_errors")
@dataclass
class Support:
    """How well the pilot covered a fixed contrast.

    Attributes:
        visits: To the rarest feature that it needs, where features are sparse.
        determined: Whether its rows lie within the features that the pilot saw.
        solved: Whether the pilot's TD equations had a solution.
        of_states: Whether it is the value of given observations.
        is_table: Whether the features are one-hot. All the run's steps then count, and not only the pilot's.
        needs_neighbours: Whether we owe the true value of a state that does not recur, so that only the returns of
            nearby steps can bear it out.
        has_predictable_errors: Whether each of the pilot's TD errors foretold the next, as those of true values do not.
    """

    visits: int | None = None
    determined: bool = True
    solved: bool = True
    of_states: bool = True
    is_table: bool = False
    needs_neighbours: bool = False
    has_predictable_errors: bool = False


KEYS = "target sums rows weights total features_read unexplored probes rewards unknown_tail"


@dataclass
class CorrectedTD(TDEstimator):
    """The base of the corrected series.

    Attributes:
        weights: The w of each row, shaped `(d, q)`.
        total: The sum of the corrected terms, for the audit.
        features_read: The sum of the features whose values were plugged in.
        unexplored: A bias that the pilot could not rule out, which matters once the interval is narrower.
        probes: They hold a projected value against the returns.
        rewards: Of all steps, if it is a mean over starts or steps, whose allowance needs them. Runs that release 0.2
            began have none.
        unknown_tail: How far the values of states that no step has left could move it, where time limits lead to such.
    """

    weights: np.ndarray
    total: np.ndarray
    features_read: np.ndarray
    unexplored: float
    probes: list[Probe]
    rewards: Moments | None = field(default=None, kw_only=True)
    unknown_tail: float = field(default=0.0, kw_only=True)
    reads_audit = True

    @classmethod
    def start(
        cls: type[_Corrected], pilot: Pilot, rows: np.ndarray, w: np.ndarray, *, by_episode: bool, **own: Any
    ) -> _Corrected:
        """A new estimator of `rows`, whose correction has the weights `w`. `own` has the fields of the subclass."""
        solution = pilot.solution
        target: Target = "projected"
        unknown = 0.0
        if pilot.exact:
            target = "value"
            unknown = max(map(solution.unexplored, w))
        plain_w = w
        sums = None
        if by_episode:
            sums = EpisodeSums.start(len(rows))
            w = w / solution.mean_length
        made = cls(
            target=target,
            sums=sums,
            rows=rows,
            weights=np.ascontiguousarray(w.T),
            total=np.zeros(len(rows)),
            features_read=np.zeros(rows.shape[1]),
            unexplored=unknown,
            probes=[],
            **own,
        )
        made.note_unknown_tail(pilot, plain_w)
        return made

    def note_unknown_tail(self, pilot: Pilot, w: np.ndarray) -> None:
        """It is the weight of those values in the estimate, times the most that a value can be."""
        if not pilot.do_cuts_lead_outside:
            return
        cuts = np.flatnonzero(pilot.cuts_to_outside)
        flow = np.abs(pilot.solution.features[cuts] @ w.T).sum(axis=0).max() / pilot.steps.size
        gamma = pilot.boundary.gamma
        reach = 1 / (1 - gamma) if gamma < 1 else pilot.age.max() + 1
        self.unknown_tail = float(flow * reach * np.abs(pilot.steps.rewards).max())

    @property
    def reads_places(self) -> bool:
        return any(probe.neighbourhoods for probe in self.probes)

    @abstractmethod
    def _plug_in(self, block: Block) -> np.ndarray:
        """Each step's share of the uncorrected estimate, `(n, q)`. Adds to `features_read`."""

    def _refits(self, block: Block) -> bool:
        """Whether to take the weights anew for this block."""
        return block.fitted.refits

    def _corrected(self, block: Block) -> np.ndarray:
        fitted = block.fitted
        for probe in self.probes:
            probe.add(block)
        if self.rewards is not None:
            self.rewards.add(block.steps.rewards[:, None])
        plug_in = self._plug_in(block)
        if fitted.audit is not None and self._refits(block):
            count = block.n_steps if self.sums is None else block.started
            w = fitted.audit.weights(self._mean_rows(count), block.n_steps, block.gamma)
            self.weights = np.ascontiguousarray(count * w.T)
        corrected = plug_in + (fitted.features @ self.weights) * fitted.errors[:, None]
        self.total += corrected.sum(axis=0)
        return corrected

    def terms(self, block: Block) -> Terms:
        return self._by_unit(block, self._corrected(block))

    def _mean_rows(self, count: int) -> np.ndarray:
        return self.features_read[None] / count

    def allowance(self, run: RunState) -> Allowance:
        audit = self.learner_of(run).audit
        count = run.log.steps if self.sums is None else run.log.clock.started
        solution, w = audit.solve(self._mean_rows(count))
        hidden = np.maximum(audit.variance(w) - audit.variance(self.weights.T) / count**2, 0)
        return Allowance(self.total / count - solution, hidden)

    def unseen_shifts(self, run: RunState, terms: Moments | None, is_solved: bool) -> tuple[float, float] | None:
        """`terms` is None for a series of steps."""
        if self.rewards is None:
            return None
        if not run.log.count:
            return 0.0, 0.0
        if terms is None:
            return shifts_of_mean_value(run, self.rewards, float(self.total[0] / run.log.steps))
        mean = float(terms.mean[0])
        failed, lasting = unseen_values(run, self.rewards, mean)
        best = max(terms.high[0], lasting)
        if is_solved and mean < 0:  # An agent that always pays the same cost may never have reached its goal.
            best = 0.0
        return unseen_shifts(terms.count, mean, min(terms.low[0], lasting), best, failed)

    def rests_on_tail(self, run: RunState, estimate: float, precision: Precision) -> bool:
        # A table that passes its checks has seen what follows each state, in the episodes that were there earlier.
        if run.log.truncated < run.log.ended / 2:
            return run.log.tail_weight > WEIGHT_THAT_MATTERS
        return super().rests_on_tail(run, estimate, precision)

    def _gap_to_returns(self, run: RunState) -> float:
        """A lower confidence bound on how far the returns differ from this value."""
        return max((probe.gap for probe in self.probes), default=0.0)

    def _unexplored(self, run: RunState) -> float:
        return self.unexplored

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        if self.unknown_tail > precision.material / 2:
            return short_time_limit(
                "The time limit leaves episodes in states from which no step was taken, as a clock does, so TD cannot "
                "know their values.",
                run,
            )
        gap = self._gap_to_returns(run)
        if gap > precision.material / 2:
            return poor_features(gap)
        if self._unexplored(run) <= precision.material and precision.error <= precision.material / 2:
            return None
        return Problem(
            interval.TOO_FEW_VISITS,
            "This value depends on states that the run hardly saw, or saw only late. Run about four times the steps. "
            "If a time limit keeps the policy from those states, raise it.",
        )


@stored("fixed-td", f"{KEYS} first support refit_at")
@dataclass
class FixedTD(CorrectedTD):
    """The value of given states or rows, which is the paper's R theta. The rows begin at `first` in the recursion.

    Attributes:
        refit_at: If not 0, the pilot saw too little of a table. The weights are then taken anew once so many steps have
            come, and whenever those have doubled.
    """

    first: int
    support: Support
    refit_at: int = 0

    def _refits(self, block: Block) -> bool:
        if not 0 < self.refit_at <= block.n_steps:
            return super()._refits(block)
        self.refit_at = 2 * block.n_steps
        return True

    def _plug_in(self, block: Block) -> np.ndarray:
        x = block.fitted.contrasts[:, self.first : self.first + self.q]
        return x if self.sums is None else x * (block.age == 0)[:, None]

    def _mean_rows(self, count: int) -> np.ndarray:
        return self.rows

    def _unexplored(self, run: RunState) -> float:
        if not (self.support.is_table and self.target == "value"):
            return self.unexplored
        audit = self.learner_of(run).audit
        return max(unexplored(audit, w, run.boundary.gamma) for w in audit.solve(self.rows)[1])

    def allowance(self, run: RunState) -> Allowance:
        error, variance = super().allowance(run)
        if self.support.needs_neighbours:
            variance = variance + max(probe.squared_error for probe in self.probes)
        return Allowance(error, variance)

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        if not self.support.needs_neighbours:
            return super().bias(run, precision)
        remedy = "Start episodes in that state and read StartValue(), or pass features of your own for their best fit."
        if max(probe.radius for probe in self.probes) > _FARTHEST_NEIGHBOURS:
            reason = f"This state lies outside the data: too few steps came near it to bear its value out. {remedy}"
            return Problem(interval.TOO_FEW_VISITS, reason)
        if self.support.has_predictable_errors:
            reason = (
                f"The features miss a part of the value function, so their error at this state is unknown. {remedy}"
            )
            return Problem(interval.POOR_FEATURES, reason)
        return super().bias(run, precision)

    def _support_now(self, run: RunState) -> Support:
        if not self.support.is_table:
            return self.support
        visits = self.learner_of(run).audit.energy
        return replace(
            self.support, visits=fewest_visits(self.rows, visits), determined=not self.rows[:, visits == 0].any()
        )

    def obstacle(self, run: RunState) -> Problem | None:
        support = self._support_now(run)
        if support.visits == 0 or (support.of_states and not support.determined):
            return Problem(interval.NEVER_VISITED, _NO_STEP)
        if not support.determined:
            return Problem(interval.RANK_FAILED, _NO_STEP)
        if support.visits is not None and support.visits < FEWEST_VISITS:
            return _few_visits(support.visits, support.is_table, run)
        if not support.solved:
            reason = "The first steps do not determine TD's weights. Use fewer features, a lower gamma or more steps."
            return Problem(interval.RANK_FAILED, reason)
        return super().obstacle(run)


@stored("first-state-td", f"{KEYS} first support refit_at by_episodes")
@dataclass
class FirstStateTD(FixedTD):
    """The value of the state from which an unbroken run began, or the mean value of each env's.

    Attributes:
        by_episodes: The estimator of the start's value in case an episode ends after all.
    """

    by_episodes: Estimator | None = None
    method = "TD at the state from which the run began"

    def note(self, run: RunState) -> str:
        where = "the state from which the run began"
        if run.source.n_envs > 1:
            where = f"the states from which the {run.source.n_envs} envs began, on average"
        return f"the value of {where}. Another start may be worth more or less."

    @property
    def successor(self) -> Estimator | None:
        return self.by_episodes


def _few_visits(visits: int, is_of_all_steps: bool, run: RunState) -> Problem:
    steps = run.log.steps if is_of_all_steps else run.horizon
    remedy = f"Run {about(MARGIN * steps * FEWEST_VISITS / visits)}."
    if not (is_of_all_steps or run.source.is_our_loop):
        remedy = f"Take more steps, up to about {PILOT_CAP:,}, or choose a state that the policy visits more."
    part = "The run" if is_of_all_steps else "The first part of the run"
    reason = f"{part} was in this state {visits} times, and {FEWEST_VISITS} are needed. {remedy}"
    return Problem(interval.TOO_FEW_VISITS, reason)


@stored("mean-td", f"{KEYS} memory is_table")
@dataclass
class MeanTD(CorrectedTD):
    """The mean value of the states that are visited.

    Attributes:
        memory: Of the rewards, if the task may never end. The corrected terms hide how slowly the env forgets.
        is_table: Whether its features give the true values.
    """

    memory: Memory | None = None
    is_table: bool = False

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        if self.memory is not None and self.target == "value" and run.log.ended and not self.is_table:
            return Problem(
                interval.POOR_FEATURES,
                "No episode ended in the first part of the run, so this was set up for a task that never ends, and the "
                "features' error is unknown. Pass continuing=False.",
            )
        return super().bias(run, precision)

    @property
    def long_run_memory(self) -> Memory | None:
        return self.memory

    def _plug_in(self, block: Block) -> np.ndarray:
        if self.memory is not None:
            self.memory.add(block.steps.rewards, block.steps.sub_env)
        self.features_read += np.ones(len(block.age)) @ block.fitted.features
        return block.fitted.values[:, None]


@stored("start-td", KEYS)
@dataclass
class StartTD(CorrectedTD):
    """The mean value of the states in which episodes start."""

    def _plug_in(self, block: Block) -> np.ndarray:
        first = block.age == 0
        self.features_read += first @ block.fitted.features
        return (block.fitted.values * first)[:, None]


@stored("table-return", KEYS)
@dataclass
class TableReturn(CorrectedTD):
    """Each episode's discounted return, with corrected TD for what follows a time limit. For one-hot features."""

    method = "start coordinate"
    is_td = False

    def _plug_in(self, block: Block) -> np.ndarray:
        self.features_read += block.carry @ block.fitted.next_features
        return (block.carry * block.fitted.next_values)[:, None]

    def terms(self, block: Block) -> Terms:
        return self._by_unit(block, self._corrected(block) + block.discounted[:, None])

    @property
    def tail_estimator(self) -> Estimator:
        return self

    def label(self, run: RunState) -> str:
        return interval.EPISODES

    def obstacle(self, run: RunState) -> Problem | None:
        return None

    def current_target(self, run: RunState) -> Target:
        return self.target

    def resolution(self, run: RunState) -> float:
        return ROUNDING * run.scale

    def is_deterministic(self, run: RunState) -> bool:
        return run.log.is_constant(DISCOUNTED)
