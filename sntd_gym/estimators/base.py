"""What an estimator must provide, and what it is given: blocks of steps, and the state of the run."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import EpisodeTable
from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.episodes import EpisodeSums, Positions
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Boundary, Tail, Transitions
from sntd_gym.estimators.learners import Fitted, PaperLearner, PilotedLearner
from sntd_gym.estimators.memory import Memory
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem, Target
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import Terms

ROUNDING = 1e-12  # Relative to the rewards and values that a term is made of.
MARGIN = 1.5  # A remedy asks for this many times the steps that would just do.
WEIGHT_THAT_MATTERS = 0.05  # A tail with this share of a return matters, however small the rewards before it were.


def age_weights(gamma: float, age: np.ndarray, every_state: bool) -> np.ndarray:
    """The weight of each step's reward in its episode's return, or with `every_state` in the sum of all its returns."""
    if gamma == 1:
        return age + 1.0 if every_state else np.ones(len(age))
    youngest = age.min()
    oldest = age.max()
    if oldest - youngest >= len(age):
        powers = gamma**age
    else:
        powers = (gamma ** np.arange(youngest, oldest + 1))[age - youngest]
    return (1 - gamma * powers) / (1 - gamma) if every_state else powers


@dataclass
class Block:
    """A block of steps with all that the estimators share.

    Attributes:
        episodes: Those that have come to count with it, as they are scored.
        n_envs: Those that may take steps in the run.
        n_steps, started: The steps of the whole run so far, and the episodes that it has begun.
        is_restarting: Whether we cut these episodes off, each after the same number of steps.
        lengths: The steps of the episodes that have come to count with it, as the agent saw them.
        every_state: Whether a return stands for the sum of the returns from all states of its episode.
        learned: What TD says of these steps, if any estimator reads that.
    """

    steps: Transitions
    positions: Positions
    gamma: float
    n_envs: int
    n_steps: int
    started: int
    is_restarting: bool
    lengths: np.ndarray = field(default_factory=lambda: np.zeros(0))
    every_state: bool = False
    learned: Fitted | None = None
    episodes: EpisodeTable = field(default_factory=lambda: EpisodeTable({}))

    @property
    def episode(self) -> np.ndarray:
        return self.positions.episode

    @property
    def age(self) -> np.ndarray:
        return self.positions.age

    @property
    def fitted(self) -> Fitted:
        assert self.learned is not None, "an estimator that reads the value function must ask for it"
        return self.learned

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return age_weights(self.gamma, self.age, self.every_state)

    @functools.cached_property
    def discounted(self) -> np.ndarray:
        """Each step's share of its episode's discounted return."""
        return self.weights * self.steps.rewards

    @property
    def carry_at_ends(self) -> np.ndarray:
        """For each episode that ends, the weight in its return of what would have followed."""
        ends = self.positions.ends
        return self.weights[ends] * self.steps.discounts[ends]

    @functools.cached_property
    def carry(self) -> np.ndarray:
        """For each step, the weight of what would have followed if it ends an episode, and otherwise 0."""
        carry = np.zeros(len(self.age))
        carry[self.positions.ends] = self.carry_at_ends
        return carry


class RunState(NamedTuple):
    """What an estimator is told of one policy's run when its interval is made.

    Attributes:
        log: The episodes as the agent sees them.
        scores: The episodes as they are scored. They differ only where a game has several lives.
        learner: The TD learner that the estimators share, or None if none of them needs one.
        horizon: The steps of the whole run.
        continuing: The option of that name.
    """

    log: EpisodeLog
    scores: EpisodeLog
    learner: PilotedLearner | PaperLearner | None
    boundary: Boundary
    source: Source
    horizon: int
    continuing: bool | None

    @property
    def scale(self) -> float:
        """The size of the rewards and values."""
        if self.learner is None:
            return self.log.largest_reward
        return self.learner.recursion.scale


class Allowance(NamedTuple):
    """For each row of a contrast, a measured error and a further variance by which its interval is widened."""

    error: np.ndarray
    variance: np.ndarray


class Precision(NamedTuple):
    """How sharp an interval is, which decides whether a bias matters.

    Attributes:
        half_width: It is 0 if there are no bounds.
        material: The size of a bias that would matter. That is the half-width, or else a small part of the values.
        error: The largest measured error in the `Allowance`.
        is_deterministic: Whether the raw episodes show no randomness, so that no interval is claimed.
    """

    half_width: float
    material: float
    error: float
    is_deterministic: bool


@dataclass
class Estimator(ABC):
    """Turns blocks of steps into a series whose mean is a contrast, and says when that mean cannot be trusted.

    A subclass must give `method` and `terms`. All other defaults are right for a plain mean of those terms.

    Attributes:
        target: What that mean is.
        sums: Adds up each episode's terms, if the series has one term an episode. None for one term a step.
        method: This way of estimating in words, for `RunDesign.methods`.
        reads_values: Whether it needs the TD learner that the contrasts share.
        reads_audit: Whether that learner must also sum the least-squares equations of all steps.
        is_td: Whether its terms are read off a TD recursion.
        counts_every_state: Whether its blocks are to weigh the rewards as the sum of all states' returns does.
        takes_measured_tails: Of a `tail_estimator`: whether runs past the limit can correct its guess.
        restart_every: If not 0, it needs a task that never ends to be reset after this many steps.
        extra_resets: The resets that were made for it alone.
    """

    target: Target
    sums: EpisodeSums | None
    method: ClassVar[str]
    reads_values: ClassVar[bool] = False
    reads_audit: ClassVar[bool] = False
    is_td: ClassVar[bool] = False
    counts_every_state: ClassVar[bool] = False
    takes_measured_tails: ClassVar[bool] = True
    restart_every = 0
    extra_resets = 0

    @property
    def unit(self) -> Literal["step", "episode"]:
        """What each term is of."""
        return "step" if self.sums is None else "episode"

    @property
    def is_self_normalized(self) -> bool:
        """Whether its terms go to the self-normalizer even by episode, as they depend on those before them."""
        return self.is_td

    @property
    def q(self) -> int:
        """The number of rows."""
        return 1

    @property
    def own_learner(self) -> PilotedLearner | None:
        """The TD learner that it runs for itself, if it has one."""
        return None

    @property
    def tail_estimator(self) -> "Estimator | None":
        """The estimator that supplies what follows a time limit, if the terms are sums of whole episodes' rewards."""
        return None

    @property
    def successor(self) -> "Estimator | None":
        """The estimator that takes its place once an episode ends. It sees all steps, and has no term before that."""
        return None

    @property
    def long_run_memory(self) -> Memory | None:
        """How long the env remembers, if this is a long-run mean. Its envs then make one series, in order of time.

        A start that they share then widens the interval, as it does in a single env.
        """
        return None

    @property
    def reads_places(self) -> bool:
        """Whether it needs `Transitions.places`."""
        return False

    # The series.

    @abstractmethod
    def terms(self, block: Block) -> Terms:
        """The terms that this block completes."""

    def finished(self, sums: Terms) -> Terms:
        """The terms as they count, once any measured tails have been added to them."""
        return sums

    def _by_unit(self, block: Block, shares: np.ndarray) -> Terms:
        """Pass on each step's terms, or sum them by episode."""
        shares = shares.reshape(len(block.age), -1)
        if self.sums is None:
            return Terms(shares, block.steps.sub_env)
        return Terms(self.sums.add(block.positions, shares), None, block.positions.complete.start)

    def beyond(self, block: Block) -> np.ndarray:
        """For each step, the value that a start value's terms put on what follows a cut there."""
        return block.fitted.next_values

    def tails_of(self, steps: Transitions) -> Sequence[Tail]:
        """The runs past a time limit that ended with these steps, with the rewards that it counts."""
        return steps.tails

    def overdue(self, run: RunState) -> np.ndarray | None:
        """The term so far of a running episode that is already unusually long."""
        if self.sums is None or not run.log.is_overdue:
            return None
        oldest = run.log.clock.counted
        return self.sums.rows(range(oldest, oldest + 1))[0, : self.q]

    # The interval.

    def label(self, run: RunState) -> str:
        """The value of `Interval.method`."""
        return interval.SERIES if self.unit == "step" else interval.EPISODES

    def note(self, run: RunState) -> str:
        """What the reader of the printed table must know of this row, whatever its status."""
        return ""

    def current_target(self, run: RunState) -> Target:
        """What the mean is, now that more steps than the pilot's have been seen."""
        return self.target

    def allowance(self, run: RunState) -> Allowance:
        """The errors that the series does not show."""
        return Allowance(np.zeros(self.q), np.zeros(self.q))

    def unseen_shifts(self, run: RunState, terms: Moments | None, is_solved: bool) -> tuple[float, float] | None:
        """How far an episode of an unseen kind could move the mean, down and up. None leaves it to the usual rule."""
        return None

    def resolution(self, run: RunState) -> float:
        """Variation below this is rounding error."""
        return ROUNDING * run.scale

    def is_deterministic(self, run: RunState) -> bool:
        """Whether the raw episodes show no randomness, even though its terms may vary."""
        return False

    @property
    def late_value(self) -> float:
        """The value that it expects past a time limit, if it has one guess for all states."""
        return 0.0

    def rests_on_tail(self, run: RunState, estimate: float, precision: Precision) -> bool:
        """Whether what follows the time limit has weight, or could move a start value by a good part of its width."""
        return self.is_material(run.log.tail_weight, estimate, precision)

    def is_material(self, weight: float, estimate: float, precision: Precision) -> bool:
        """Whether a tail of this weight matters."""
        size = max(abs(self.late_value), abs(estimate))
        return weight > WEIGHT_THAT_MATTERS or weight * size > precision.material / 2

    # Its own checks. Those that all estimators share are in `accumulation/statuses.py`.

    def no_value(self, run: RunState) -> Problem | None:
        """Why it has no estimate at all."""
        return None

    def obstacle(self, run: RunState) -> Problem | None:
        """Why its series does not estimate the contrast."""
        return None

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        """Why its estimate is off by more than a sound error bar allows."""
        return None


@stored("unavailable", "target sums status reason")
@dataclass
class Unavailable(Estimator):
    """Stands for a contrast that has no estimate, so that the others can have theirs."""

    status: str
    reason: str
    method = "none"

    def terms(self, block: Block) -> Terms:
        return Terms(np.zeros((0, 1)), None)

    def label(self, run: RunState) -> str:
        return interval.NO_METHOD

    def no_value(self, run: RunState) -> Problem | None:
        return Problem(self.status, self.reason)


def about(steps: float) -> str:
    """A step count for a remedy, rounded up to two digits."""
    unit = 10 ** max(0, int(math.log10(max(steps, 1))) - 1)
    return f"about {math.ceil(steps / unit) * unit:,} steps"
