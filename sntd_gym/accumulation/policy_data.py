"""One policy's part of an accumulator: its steps get features, and the first are held as a pilot."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.data.critic import NO_CRITIC, CriticTarget, ReadCritic
from sntd_gym.data.episode_log import scored_ends
from sntd_gym.data.episodes import Rounds
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Tail, Transitions, block_rows, join
from sntd_gym.data.variety import Variety
from sntd_gym.estimators.assembly import paper_estimation, piloted_estimation
from sntd_gym.estimators.base import RunState
from sntd_gym.estimators.contrasts import Coordinates, FixedContrast
from sntd_gym.estimators.control import ENOUGH_EPISODES, ENOUGH_STEPS
from sntd_gym.estimators.dependence import Judge
from sntd_gym.estimators.estimation import Estimation, TermsByName
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.question import NO_LIMIT, Question
from sntd_gym.features import encoding, observations
from sntd_gym.features.featurizer import Featurizer
from sntd_gym.features.maps import Polynomial
from sntd_gym.td.recursion import Matrix
from sntd_gym.td.rrtd import check_contrast_size

_PILOTS_A_RUN = 4  # Where no budget is known, the stepsize is that of a run whose pilot took its usual share.
_LONGEST_EPISODE = 10**6  # Ten times Atari's. A budget in episodes gives up on one that lasts longer.
_NOWHERE = spaces.Box(0, 0, (1,))  # Stands for the observations where there are none.


@stored(
    "spent",
    "steps pilot_steps can_end lost_final_observation tail_steps idle problem conflicts cuts_episodes saw_variety "
    "bad_observations first_bad_observation",
    games="episodes",
)
@dataclass
class Spent:
    """What one policy has spent and shown so far.

    Attributes:
        can_end: Whether any step had nothing following it.
        episodes: Those that have ended, without lost lives.
        idle: The steps since the last of them.
        problem: The status and the reason of one that spoils all steps.
        conflicts, bad_observations, first_bad_observation: As in `Transitions`.
        cuts_episodes: Whether we end episodes early, as only a discounted value is asked for.
        saw_variety: Whether the observations have shown that episodes differ.
    """

    steps: int = 0
    pilot_steps: int = 0
    can_end: bool = False
    lost_final_observation: bool = False
    episodes: int = 0
    tail_steps: int = 0
    idle: int = 0
    problem: list[str] | None = None
    conflicts: dict[str, str] = field(default_factory=dict)
    cuts_episodes: bool = False
    saw_variety: bool = False
    bad_observations: int = 0
    first_bad_observation: str = ""

    def add(self, steps: Transitions) -> None:
        ended = int(np.count_nonzero(scored_ends(steps)))
        self.steps += steps.size + steps.tail_steps
        self.tail_steps += steps.tail_steps
        self.episodes += ended
        self.idle = 0 if ended else self.idle + steps.size
        self.can_end = self.can_end or not steps.discounts.all()
        self.lost_final_observation |= steps.lost_final_observation
        self.conflicts = self.conflicts | steps.conflicts
        self.bad_observations += steps.bad_observations
        self.first_bad_observation = self.first_bad_observation or steps.first_bad_observation


class PolicyData:
    """One policy's pilot or estimators. It fails at once on contrasts and features that do not fit the observations.

    Args:
        variety: Where the feeder notes the observations that it sees at resets.
        read_critic: Gives what the agent's own critic says of a batch of observations.
        critic_target: It must be given if that critic's bias is asked for.
        sample_starts: `Loop.sample_starts`, if there may be extra resets.

    Attributes:
        starts: A sample of first observations.
        fixed_start, has_memory, measures_tails, has_few_late_tails: As in `Pilot`. The feeder sets them.
        rounds: Where episodes count by those, as they stand before the first step.
        n_envs: Those of the run. One that was saved on several may go on in the first alone.
        pilot: The blocks of steps from which the estimators will be chosen.
        unended: The envs that have not ended an episode in the pilot.
        estimation: The estimators, once the pilot is over.
        pilot_terms: What they made of the pilot's steps, until that is counted.
        needs_features: Whether a contrast that the user asked for does, so that their failure is an error.
        wants_features: Whether one that was not asked for does.
        features_failure: The error that the features raised, if they did.
        may_control: Whether a control variate may want the rows of `control_featurizer`.
    """

    estimation: Estimation
    features_failure = ""
    has_few_late_tails = False

    def __init__(
        self,
        question: Question,
        source: Source,
        rounds: Rounds | None = None,
        *,
        variety: Variety | None = None,
        read_critic: ReadCritic | None = None,
        critic_target: CriticTarget | None = None,
        sample_starts: Any = None,
    ) -> None:
        if question.has_critic_bias and critic_target is None:
            raise TypeError(NO_CRITIC)
        self.question = question
        self.source = source
        self.rounds = rounds
        self.variety = variety or Variety()
        self._read_critic = read_critic
        self.critic_target = critic_target
        self._sample_starts = sample_starts
        self.starts: Any = None
        self.fixed_start: Any = None
        self.has_memory = False
        self.measures_tails = False
        self.n_envs = source.n_envs
        self.spent = Spent()
        self.is_in_pilot = True
        self.pilot: list[Transitions] = []
        self.pilot_terms: TermsByName = {}
        self.unended = np.ones(source.n_envs, bool)
        self.needs_features = question.needs_values or question.design is not None
        self.wants_features = False
        self.may_control = False
        self.featurizer = self._featurizer()
        self.judge = Judge(self.variety)
        if self.featurizer.map.n_features:  # A function's length shows only at the first observation.
            self.check_contrasts()

    def _featurizer(self) -> Featurizer:
        question = self.question
        space = self.source.observation_space
        if space is None:
            return Featurizer(Polynomial(_NOWHERE, 0), _NOWHERE, may_rescale=False, may_replace=False)
        has_coordinates = any(isinstance(contrast, Coordinates) for contrast in question.contrasts.values())
        return Featurizer(
            question.features if self.needs_features or encoding.encodable(space) else _no_features,
            space,
            may_rescale=question.design is None and not has_coordinates,
            may_replace=question.boundary.terminal == "zero",
        )

    @functools.cached_property
    def control_featurizer(self) -> Featurizer:
        """The control variate is made for the default features, whichever the user has."""
        featurizer = self.featurizer
        if featurizer.tabular or featurizer.adaptive or not encoding.encodable(featurizer.space):
            return featurizer
        return Featurizer(None, featurizer.space, may_rescale=True, may_replace=True)

    def check_contrasts(self) -> int:
        """Raises if a contrast does not fit the features. Returns the number of fixed rows."""
        contrasts = self.question.contrasts
        d = self.featurizer.map.n_features
        sizes = []
        check_contrast_size(len(contrasts), d)
        for name, contrast in contrasts.items():
            try:
                if isinstance(contrast, FixedContrast):
                    sizes.append(len(contrast.rows(self.featurizer)))
            except ValueError as error:
                if isinstance(contrast, Coordinates):
                    raise
                raise ValueError(f"contrasts[{name!r}]: {error}") from None
        check_contrast_size(sum(sizes) + len(contrasts) - len(sizes), d)
        n_envs = self.source.n_envs
        checks.affordable(f"{n_envs} envs x contrast rows squared", n_envs * sum(q * q for q in sizes))
        return sum(sizes)

    def note_starts(self, starts: Any) -> None:
        """Take a sample of first observations that is large enough to show whether the start is one state."""
        self.starts = starts
        if observations.are_all_alike(self.source.observation_space, starts):
            self.fixed_start = observations.take(starts, slice(1))

    def copy(self) -> "PolicyData":
        """A copy that can take further steps without changing this one."""
        twin = copy.copy(self)
        twin.spent = replace(self.spent)
        twin.pilot = list(self.pilot)
        twin.unended = self.unended.copy()
        if not self.is_in_pilot:
            twin.estimation = copy.deepcopy(self.estimation)
        return twin

    @property
    def horizon(self) -> int:
        """The steps of the whole run: an estimate, unless the budget is in steps."""
        question = self.question
        if question.n_episodes is not None:
            return self.spent.steps * question.n_episodes // max(self.spent.episodes, 1)
        if question.has_budget_in_steps:
            return question.n_steps
        return _PILOTS_A_RUN * self.spent.steps

    @property
    def state(self) -> RunState:
        """What the estimators are told of the run, once the pilot is over."""
        estimation = self.estimation
        return RunState(
            log=estimation.log,
            scores=estimation.scores,
            learner=estimation.learner,
            boundary=self.question.boundary,
            source=self.source,
            horizon=self.horizon,
            continuing=self.question.continuing,
        )

    def has_row(self, name: str) -> bool:
        return name in self.estimation.all_estimators

    def for_row(self, name: str) -> "PolicyData":
        """The run as this row's estimator has seen it, which may be only the part before our resets."""
        if name in self.estimation.estimators or self.estimation.unbroken is None:
            return self
        view = copy.copy(self)
        view.estimation = self.estimation.unbroken
        return view

    @property
    def steps_left(self) -> int:
        """What is left of the budget, which is rounded down to the same number for each env."""
        n_steps = self.question.n_steps
        return n_steps - n_steps % self.n_envs - self.spent.steps

    @property
    def is_budget_spent(self) -> bool:
        source = self.source
        if self.question.n_episodes is None:
            return self.steps_left < (1 if source.can_pause else source.n_envs)
        has_given_up = self.spent.idle > max(_LONGEST_EPISODE, source.time_limit or 0) * source.n_envs
        return self.spent.episodes >= self.question.n_episodes or has_given_up

    @property
    def episodes_differ(self) -> bool:
        """Whether anything shows that its episodes are not replays of one."""
        return self.spent.saw_variety or self.estimation.scores.do_scores_vary

    @property
    def reads_observations(self) -> bool:
        return self.is_in_pilot or self.needs_features or self.wants_features or self.may_control or self.reads_critic

    @property
    def reads_critic(self) -> bool:
        """Whether the critic's bias is asked for, and can be had."""
        return self.question.has_critic_bias and self.critic_target is not None and not self.critic_target.mismatch

    @property
    def _needs_places(self) -> bool:
        """Whether a probe may watch the neighbourhood of a state."""
        if self.is_in_pilot:
            has_states = any(isinstance(contrast, FixedContrast) for contrast in self.question.contrasts.values())
            may_never_end = self.question.asks_start and not (self.source.time_limit or self.spent.episodes)
            return has_states or may_never_end or self.fixed_start is not None
        return any(estimator.reads_places for estimator in self.estimation.all_estimators.values())

    def rows(self, seen: Any) -> Matrix | None:
        """The rows of these observations. None if no contrast needs them, or if they fail for an unasked one."""
        is_for_control = self.may_control and self.control_featurizer is self.featurizer
        if not (self.needs_features or self.wants_features or is_for_control):
            return None
        try:
            return self.featurizer.rows(seen)
        except Exception as error:  # Whatever the user's features raise.
            self.features_failure = checks.cause(error)
            if self.needs_features:
                raise
        self.wants_features = False
        self.may_control &= not is_for_control
        return None

    def control_rows(self, seen: Any) -> Matrix | None:
        """Observations that have no default features cost the run only its control variate."""
        try:
            return self.control_featurizer.rows(seen)
        except ValueError:
            self.may_control = False
            return None

    def block_rows(self, example: Matrix | None) -> int:
        """The steps that each env takes before the estimators see them. `example` is some rows of features."""
        width = example.shape[1] if isinstance(example, np.ndarray) else 1
        bytes_a_step = max(observations.size(self.featurizer.space), 8 * width, 8 * self.check_contrasts())
        return block_rows(self.source.n_envs, bytes_a_step)

    def receive(self, steps: Transitions) -> None:
        """Fill in the steps' features, and count them as spent. During the pilot they are held."""
        steps.discounts = self.question.boundary.discounts(steps.terminated, steps.truncated)
        if steps.size and self.reads_observations:
            self._add_features(steps)
        self._add_bonuses(steps.tails)
        self.variety.note_steps(steps)
        self.spent.add(steps)
        self.spent.saw_variety |= self.variety.is_seen
        if self.is_in_pilot:
            self.hold(steps)

    def add_rows_or_stand_ins(self, steps: Transitions) -> None:
        """Compute the rows of the steps' observations. Where that fails, a sound observation stands in."""
        if steps.observations is None or not (steps.size and self.needs_features):
            return
        steps.discounts = self.question.boundary.discounts(steps.terminated, steps.truncated)
        steps.drop_unused_observations()
        try:
            steps.rows = self.featurizer.rows(steps.observations)
            return
        except Exception:  # Whatever the user's features raise.
            errors = self.featurizer.failures(steps.observations)
            sound = np.setdiff1d(np.arange(observations.count(steps.observations)), list(errors))
            if not len(sound):
                raise
        if errors:
            first = min(errors)
            step = self.spent.steps + 1 + np.flatnonzero((steps.origin == first) | (steps.arrival == first))[0]
            steps.bad_observations = len(errors)
            steps.first_bad_observation = f"An observation of step {step:,} had no features: {errors[first]!r}"
        stand_ins = np.arange(observations.count(steps.observations))
        stand_ins[list(errors)] = sound[0]
        steps.observations = observations.take(steps.observations, stand_ins)
        steps.rows = self.featurizer.rows(steps.observations)

    def _add_features(self, steps: Transitions) -> None:
        """Rows that another accumulator has computed for these steps are used again."""
        if steps.observations is None:
            seen = np.zeros((1, 1))
            steps.origin = steps.arrival = np.zeros(steps.size, np.int64)
        else:
            if steps.rows is None:
                steps.drop_unused_observations()
            seen = steps.observations
        if steps.rows is None:
            steps.rows = self.rows(seen)

        if self.may_control and self.control_featurizer is not self.featurizer:
            steps.control_rows = self.control_rows(seen)
        has_critic_feature = self.question.has_rr_td_start and self.featurizer.adaptive and steps.rows is not None
        if self._read_critic is not None and steps.critic_values is None and (has_critic_feature or self.reads_critic):
            readings = self._read_critic(seen, self.spent.steps)
            steps.critic_values, steps.predictions, steps.bonuses = readings or (None, None, None)
        if self._needs_places:
            steps.places = self.featurizer.places(seen)
        if self.is_in_pilot:
            steps.checksums = encoding.checksums(self.featurizer.space, seen)[steps.origin]

    def _add_bonuses(self, tails: Sequence[Tail]) -> None:
        """The entropy bonus of runs past a time limit, whose observations are then let go."""
        seen = [observation for tail in tails for observation in tail.observations]
        if not seen or self._read_critic is None:
            return
        batch = observations.stack(self.source.observation_space, seen)
        readings = self._read_critic(batch, NO_LIMIT + self.spent.steps)  # A seed that no block of steps has.
        bonuses = np.full(len(seen), np.nan) if readings is None else readings.bonuses
        for tail in tails:
            own, bonuses = np.split(bonuses, [len(tail.observations)])
            tail.bonus = float(own.sum())
            tail.observations = []

    def hold(self, steps: Transitions) -> None:
        self.pilot.append(replace(steps, observations=None))
        self.unended[steps.sub_env[steps.ends]] = False

    @property
    def has_pilot(self) -> bool:
        return any(steps.size for steps in self.pilot)

    def take_pilot(self) -> Pilot:
        steps = join(self.pilot)
        self.pilot = []
        self.spent.pilot_steps = self.spent.steps
        control_featurizer = self.control_featurizer if self.may_control else None
        return Pilot(
            steps=steps,
            boundary=self.question.boundary,
            continuing=False if self.question.do_episodes_end else self.question.continuing,
            may_restart=self.question.may_restart,
            source=self.source,
            owes_true_value=self.question.owes_true_value,
            has_memory=self.has_memory,
            measures_tails=self.measures_tails,
            has_few_late_tails=self.has_few_late_tails,
            critic_target=self.critic_target,
            fixed_start=self.fixed_start,
            sample_starts=self._sample_starts,
            featurizer=self.featurizer,
            control_featurizer=control_featurizer,
            horizon=self.horizon,
            rounds=self.rounds,
        )

    def adopt(self, estimation: Estimation) -> None:
        """End the pilot with these estimators. From now on, only what they need is computed."""
        self.estimation = estimation
        self.is_in_pilot = False
        own_learners = {name for name, estimator in estimation.estimators.items() if estimator.own_learner}
        has_learner = any(part.learner is not None for part in estimation.parts)
        self.needs_features = has_learner or bool(own_learners - {*self.question.unasked})
        self.wants_features = bool(own_learners)
        self.may_control = estimation.control is not None

    def controlled(self, series: TermsByName) -> tuple[TermsByName, TermsByName]:
        """The terms with their control variate and, when that has just been fitted, all terms so far anew."""
        estimation = self.estimation
        control = estimation.control
        if control is None:
            return series, {}

        series = control.adjust(series, self._extra_starts)
        if estimation.scores.has_lives:  # Episodes and starts are then not one to one.
            control.names = []
        anew = {}
        started = estimation.log.clock.started
        has_enough = started >= ENOUGH_EPISODES or self.spent.steps >= ENOUGH_STEPS
        # The looks of a band must be of one series.
        if not control.functions and (self.is_budget_spent or has_enough or self.question.band):
            anew = control.fit(estimation.log.steps / started, self._extra_starts)
        if not control.names:
            estimation.control = None
            self.may_control = False
        return series, anew

    def _extra_starts(self, count: int) -> tuple[Matrix, np.ndarray | None] | None:
        """The control variate's rows and the critic's values at extra resets, if they can be had."""
        found = self._sample_starts(count)
        if found is None:
            return None
        starts, critic_values = found
        rows = self.control_rows(starts)
        return None if rows is None else (rows, critic_values)


def choose_estimators(policies: Sequence[PolicyData], unseen_peer: bool = False) -> None:
    """End their pilots. With `unseen_peer`, the terms will be paired with those of a policy that is not among them."""
    if policies[0].question.design is not None:
        for data in policies:
            data.adopt(paper_estimation(data.question, data.source.n_envs, data.featurizer, data.starts, data.rounds))
        return

    pilots = [data.take_pilot() for data in policies]
    for data, pilot in zip(policies, pilots, strict=True):
        pilot.peers = [*pilots, None] if unseen_peer else [*pilots]
        estimation, data.pilot_terms = piloted_estimation(data.question, pilot)
        data.adopt(estimation)
    for pilot in pilots:
        pilot.peers = []  # A cycle would keep the pilots' steps in memory.


def _no_features(observation: Any) -> list[float]:
    return [1.0]
