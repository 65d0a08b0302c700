"""One policy's budget is spent: this decides which steps its loop takes next."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sntd_gym._support.warning import warn
from sntd_gym.accumulation.accumulator import arithmetic
from sntd_gym.accumulation.policy_data import PolicyData, Spent, choose_estimators
from sntd_gym.data.episodes import Rounds
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.assembly import endless_reason
from sntd_gym.estimators.choice import START_SAMPLES
from sntd_gym.estimators.estimation import TermsByName
from sntd_gym.estimators.pilot import PILOT_CAP, pilot_cap
from sntd_gym.estimators.question import Question
from sntd_gym.features import encoding, observations
from sntd_gym.intervals.moments import Moments
from sntd_gym.rollouts.budget import (
    asks_every_state,
    check_budget,
    follows_past,
    own_cut,
    pilot_episodes,
    pilot_rows,
)
from sntd_gym.rollouts.limits import unexpected_end
from sntd_gym.rollouts.loops import Loop, Plan

_WIDEST_CONTROL = 128  # A regression on more coordinates of the start has no hope of paying.
_LARGEST_CONTROL_TABLE = 2**16  # States. The control variate keeps sums for each, ten times over.
_FEWEST_LATE_TAILS = 10  # Fewer would weigh so much each that their own spread is unknown.
_ROWS_TO_SEE_TAILS = 2  # An env that cannot go past its limit shows it at once.


class EndingError(ValueError):
    """The question has no answer, as the policy's episodes never end with gamma = 1, or end with `continuing=True`."""


class Collector:
    """Takes one policy's steps from its loop. It fails at once on whatever can be checked without a reset.

    Attributes:
        data: The policy's part of the accumulator.
        watch: Is shown each block of steps.
        critic_summary: Of the agent's own values of the starts that were played, if `wants_critic`.
        recording: After `play_alone`, each block's terms and what had been spent by then.
    """

    def __init__(self, loop: Loop, question: Question, paired: bool = False, wants_critic: bool = False) -> None:
        self.loop = loop
        self.question = question
        self.paired = paired
        self.wants_critic = wants_critic
        self.critic_summary = Moments.empty(1)
        self.watch: Callable[[Transitions], None] | None = None
        self.recording = deque[tuple[TermsByName, Spent]]()
        self.has_started = False
        self._is_restart_due = False
        check_budget(question, loop.source.n_envs)

        self.source = loop.source
        read_critic = None
        if loop.actor is not None:  # A callback uses its loop again, with other weights.
            self.source = replace(loop.source, policy=loop.actor.digest())
            read_critic = loop.actor.read_critic
            question = replace(question, features=loop.actor.own_features(question.features))
        self.data = data = PolicyData(
            question.with_average_reward(self.source.time_limit),
            self.source,
            self._rounds(),
            variety=loop.variety,
            read_critic=read_critic,
            critic_target=loop.critic_target(question.boundary) if question.has_critic_bias else None,
            sample_starts=loop.sample_starts,
        )
        data.spent.steps = self._trial_steps = loop.begin_run()
        has_own_steps = question.has_budget_in_steps and question.design is None and not paired
        data.may_control = has_own_steps and loop.can_sample_starts and self._has_narrow_starts()
        self._plan = self._first_plan()

    def _first_plan(self) -> Plan:
        question = self.question
        time_limit = self.source.time_limit
        cut = own_cut(question, time_limit)
        if cut is not None and (self.data.featurizer.tabular or not self.loop.can_cut):  # A table needs all steps.
            cut = None
        may_follow = self.loop.tails.are_possible and follows_past(question, time_limit)
        if cut is None and not may_follow:
            return Plan(question.is_from_start)
        has_bonus = self.data.reads_critic and self.data.critic_target is not None and self.data.critic_target.has_bonus
        return Plan(question.is_from_start, question.boundary.gamma, cut, asks_every_state(question), has_bonus)

    def _rounds(self) -> Rounds | None:
        n_envs = self.loop.source.n_envs
        episodes = self.question.n_episodes
        if not self.loop.source.has_users_envs:
            return None
        if (episodes or math.inf) < n_envs:
            warn(
                f"n_episodes={episodes} is played on that many of the vector env's {n_envs} envs. If they are "
                f"different tasks, pass at least {n_envs}."
            )
        return Rounds.start(n_envs, episodes or 0)

    def _has_narrow_starts(self) -> bool:
        featurizer = self.data.control_featurizer
        if featurizer.tabular:
            return featurizer.map.n_features <= _LARGEST_CONTROL_TABLE
        return featurizer.adaptive and len(encoding.box(featurizer.space)[0]) <= _WIDEST_CONTROL

    def start(self, seed: int) -> None:
        """Begin the first episodes of a pilot."""
        self.data.starts = self.begin(seed)
        if self._needs_start_samples():
            self.data.note_starts(self._sample_starts(self.data.starts))
            self.begin(seed)

    def begin(self, seed: int) -> Any:
        """Start new episodes, for what is left of the budget. Returns their first observations."""
        question = self.question
        source = self.source
        loop = self.loop
        data = self.data
        self.has_started = True
        data.spent.cuts_episodes |= self._plan.cut is not None
        loop.allow(data.steps_left, (question.n_episodes or math.inf) - data.spent.episodes)
        loop.follow(self._plan)
        starts = loop.start(seed, paired=self.paired)
        data.variety.note_batch("start", starts, range(source.n_envs))

        example = data.rows(starts)
        self._pilot_cap = PILOT_CAP if example is None else pilot_cap(example)
        self._pilot_rows = pilot_rows(question, source.n_envs, self._plan.cut or source.time_limit, self._pilot_cap)
        self._block_rows = data.block_rows(example)
        return starts

    def _needs_start_samples(self) -> bool:
        """A `Design` needs their mean features. A task that may give no returns needs to know if its start is fixed."""
        question = self.question
        source = self.source
        if not question.asks_start:
            return False
        if question.design is not None:
            return True
        if self._plan.tail_gamma is not None or question.n_episodes or question.continuing or not source.independent:
            return False
        may_lack_returns = not (source.time_limit or question.do_episodes_end) or question.boundary.terminal == "keep"
        return may_lack_returns and (self.data.featurizer.tabular or not question.may_restart)

    def _sample_starts(self, first: Any) -> Any:
        """First observations from many resets. Without a `Design`, it is enough to see two that differ."""
        batches = [first]
        while len(batches) * self.source.n_envs < START_SAMPLES:
            batches.append(self.loop.restart())
            first_and_latest = observations.concatenate([first, batches[-1]])
            are_alike = observations.are_all_alike(self.source.observation_space, first_and_latest)
            if self.question.design is None and not are_alike:
                break
        return observations.concatenate(batches)

    @property
    def steps_wanted_for_pilot(self) -> int:
        """The total of steps toward which the pilot's next block goes, or 0 if the pilot is long enough."""
        if self.question.design is not None or not self.data.is_in_pilot or self.data.is_budget_spent:
            return 0
        rows = self._pilot_rows_left()
        return self.data.spent.steps + rows * self.source.n_envs if rows > 0 else 0

    def _pilot_rows_left(self) -> int:
        data = self.data
        n_envs = self.source.n_envs
        if self._has_no_value_yet:
            steps_left = self._pilot_cap - data.spent.steps
            return steps_left // n_envs + (steps_left > 0)

        taken = (data.spent.steps - self._trial_steps) // n_envs
        if self.question.n_episodes is not None:
            if data.spent.episodes >= pilot_episodes(self.question):
                return 0
            return min(self._pilot_rows - taken, 1 + taken // 4)  # A little at a time, to stop near those episodes.

        rows = self._pilot_rows
        limit = self._plan.cut or self.source.time_limit
        # What follows a limit can be judged only once episodes have reached it.
        waits_for_limit = self._plan.drains and data.unended.any() and not data.featurizer.tabular
        if limit and waits_for_limit and limit * n_envs <= 2 * self._pilot_cap:
            rows = max(rows, limit)
        if self._plan.tail_gamma is not None:
            rows += _ROWS_TO_SEE_TAILS
        return rows - taken

    def collect(self, toward: int) -> Transitions:
        """Take a block of steps, on the way to this total. This is where the time goes."""
        loop = self.loop
        data = self.data
        if self._is_restart_due:
            loop.restart()
            self._is_restart_due = False

        steps_wanted = min(toward - data.spent.steps, data.steps_left)
        rows = steps_wanted // self.source.n_envs
        if self.source.can_pause and steps_wanted % self.source.n_envs:
            rows += 1
        before_restart = None if data.is_in_pilot else data.estimation.rows_before_restart()
        if before_restart is not None:
            rows = min(rows, before_restart)
        rows = max(1, min(rows, self._block_rows))

        is_read = data.reads_observations or self.watch is not None or not data.spent.saw_variety
        steps = loop.collect(rows, with_observations=is_read, with_critic=self.wants_critic or data.may_control)
        if before_restart is not None and before_restart <= rows and steps.size and loop.failure is None:
            has_shown_an_end = data.estimation.restart_every > 0 and steps.ends.any()
            steps.precedes_restart = self._is_restart_due = not has_shown_an_end
        if self.question.continuing and steps.ends.any():
            raise EndingError(unexpected_end(was_cut_off=not steps.terminated.any()))
        if self.watch is not None:
            self.watch(steps)
        if steps.critic_at_starts is not None:
            self.critic_summary.add(steps.critic_at_starts[:, None])
        return steps

    def raise_failure(self) -> None:
        """Raise whatever ends the run. Call it once the last block has been counted."""
        if self.loop.failure is not None:
            raise self.loop.failure
        has_waited = self.data.is_budget_spent or self.data.spent.steps >= self._pilot_cap
        if self._has_no_value_yet and has_waited and not self._has_other_contrasts:
            raise EndingError(endless_reason(self.data.spent.steps))

    @property
    def _has_no_value_yet(self) -> bool:
        return self.question.boundary.gamma == 1 and self.question.needs_values and not self.data.spent.can_end

    @property
    def _has_other_contrasts(self) -> bool:
        """Whether a run without a discounted value has something to report. The paper's iterates would blow up."""
        has_episodes = bool(self.data.spent.episodes or self.source.time_limit) and self.question.design is None
        return has_episodes and not all(contrast.needs_values for contrast in self.question.contrasts.values())

    def note_what_the_pilot_showed(self) -> None:
        self.data.measures_tails = self._plan.tail_gamma is not None and self.loop.tails.are_possible
        limit = self.source.time_limit
        if limit and not self._plan.every_state:
            self.data.has_few_late_tails = self.loop.tails.share(limit) * self.data.horizon / limit < _FEWEST_LATE_TAILS
        self.data.has_memory = self.loop.actor is not None and not self.loop.actor.markov

    def serve_estimators(self, is_resumed: bool = False) -> None:
        """From now on, take only the steps that the chosen estimators need."""
        estimation = self.data.estimation
        self._is_restart_due = estimation.log.restarted and not is_resumed
        unasked = self.question.unasked
        asked = {name: estimator for name, estimator in estimation.all_estimators.items() if name not in unasked}
        by_episode = all(estimator.unit == "episode" for estimator in asked.values())
        drains = self._plan.drains and by_episode and not estimation.restart_every
        if estimation.tails and self.loop.tails.are_possible:
            every_state = any(asked[name].counts_every_state for name in estimation.tails if name in asked)
            self._plan = self._plan._replace(drains=drains, tail_gamma=estimation.gamma, every_state=every_state)
        else:
            self._plan = Plan(drains)
            for tails in estimation.tails.values():
                tails.failed = True
        self.loop.follow(self._plan)

    def play_alone(self) -> None:
        """Spend the whole budget now, and keep the terms for later, so that another policy can have the same env."""
        data = self.data
        self.start(self.question.seed)
        while toward := self.steps_wanted_for_pilot:
            data.receive(self.collect(toward))
            self.raise_failure()
        self.note_what_the_pilot_showed()
        with arithmetic(data):
            choose_estimators([data], unseen_peer=True)
        self.serve_estimators()

        spent_on_pilot = replace(data.spent)
        while not data.is_budget_spent:
            steps = self.collect(self.question.n_steps)
            data.receive(steps)
            self.raise_failure()
            with arithmetic(data):
                self.recording.append((data.estimation.consume(steps), replace(data.spent)))
        data.spent = spent_on_pilot
