"""One policy's estimators, and the state that they share."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import LOST_LIFE, STEPS
from sntd_gym.data.episode_log import EpisodeLog, scored_ends
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.base import Block, Estimator, RunState
from sntd_gym.estimators.control import Control
from sntd_gym.estimators.learners import PaperLearner, PilotedLearner
from sntd_gym.estimators.tails import MeasuredTails
from sntd_gym.features.featurizer import SmoothBasis
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import Terms

TermsByName = dict[str, Terms]


def readers_of_values(estimators: Iterable[Estimator]) -> list[Estimator]:
    """Those that need the shared TD learner, among these estimators, their successors and those of their tails."""
    found = list(estimators)
    found += [estimator.successor for estimator in found if estimator.successor is not None]
    found += [estimator.tail_estimator for estimator in found if estimator.tail_estimator is not None]
    return [estimator for estimator in found if estimator.reads_values]


@stored(
    "track",
    "gamma estimators log learner basis restart_every control raw unbroken_rows unbroken",
    identical_lanes="identical_envs",
    games="across_lives",
    following="tails",
)
@dataclass
class Estimation:
    """All that is known of one policy.

    Attributes:
        log: Episodes as the agent sees them.
        learner: None if no estimator needs a value function.
        across_lives: Episodes as a monitor scores them, once one has been made of several lives, as on Atari.
        restart_every: If not 0, a task that never ends is reset after this many steps.
        unbroken_rows: The steps that each env takes before the first such reset, at least.
        unbroken: The estimators that such resets would mislead. They see only the steps before the first.
        identical_envs: Whether all envs took the same trajectory in the pilot.
        tails: For each contrast whose tails are measured.
        raw: Of each contrast's terms by episode, before pairing or a control variate.
    """

    gamma: float
    log: EpisodeLog
    estimators: dict[str, Estimator]
    learner: PilotedLearner | PaperLearner | None = None
    across_lives: EpisodeLog | None = None
    basis: SmoothBasis | None = None
    restart_every: int = 0
    identical_envs: bool = False
    tails: dict[str, MeasuredTails] = field(default_factory=dict)
    control: Control | None = None
    raw: dict[str, Moments] = field(default_factory=dict)
    unbroken_rows: int = 0
    unbroken: "Estimation | None" = None

    @property
    def parts(self) -> list["Estimation"]:
        return [self] if self.unbroken is None else [self, self.unbroken]

    @property
    def all_estimators(self) -> dict[str, Estimator]:
        return {name: estimator for part in self.parts for name, estimator in part.estimators.items()}

    @property
    def scores(self) -> EpisodeLog:
        """Episodes as they are scored."""
        return self.across_lives or self.log

    def rows_before_restart(self) -> int | None:
        """The steps of each env until all envs are to be reset, if they ever are."""
        if isinstance(self.learner, PaperLearner) and self.learner.warm_start:
            return self.learner.warm_start - int(self.learner.taken.ages.max())
        if not self.restart_every or self.log.ended:
            return None
        ages = self.log.clock.ages
        return max(self.restart_every - int(ages.max()), self.unbroken_rows - self.log.steps // len(ages))

    def consume(self, steps: Transitions) -> TermsByName:
        """Log some steps and learn from them. Returns the new terms of each contrast."""
        if not steps.size:
            ended = {name: self.estimators[name].tails_of(steps) for name in self.tails}
            return self.noted({name: tails.release(ended[name]) for name, tails in self.tails.items()})
        series = {}
        if self.unbroken is not None and not self.log.restarted:
            series = self.unbroken.consume(steps)
        block = self.logged(steps, cut=steps.precedes_restart and self.restart_every > 0)
        if self.learner is not None:
            block.learned = self.learner.learn(steps, block.age, *steps.features(self.basis))
        series |= self.terms(block)
        if steps.precedes_restart and isinstance(self.learner, PaperLearner):
            self.learner.end_warm_start()
            self.drop_running()
        return series

    def terms(self, block: Block) -> TermsByName:
        """New terms for each contrast, from a block that has been logged."""
        steps = block.steps
        if self.control is not None and self.control.rows_of(steps) is None:
            self.control = None
        if self.control is not None:
            self.control.observe(block)
        if self.log.ended and any(estimator.successor for estimator in self.estimators.values()):
            self._hand_over()
        of_every_state = replace(block, every_state=True)
        series = {}
        for name, estimator in self.estimators.items():
            own = of_every_state if estimator.counts_every_state else block
            series[name] = estimator.terms(own)
            if name in self.tails:
                series[name] = self.tails[name].add(own, estimator.beyond(own), series[name], estimator.tails_of(steps))
            if estimator.successor is not None:
                estimator.successor.terms(own)
        return self.noted(series)

    def _hand_over(self) -> None:
        self.estimators = {name: estimator.successor or estimator for name, estimator in self.estimators.items()}
        if not readers_of_values(self.estimators.values()):
            self.learner = None

    def logged(self, steps: Transitions, cut: bool) -> Block:
        """Divide the steps into episodes, and log those. With `cut`, all episodes end with these steps."""
        log = self.log
        is_restarting = log.restarted and not log.ended
        log.note_steps(steps)
        if cut:
            steps.cut()
            log.restarted = True
        if LOST_LIFE in steps.info and (steps.info[LOST_LIFE] > 0).any():
            self.across_lives = self.across_lives or copy.deepcopy(log)
            self.across_lives.has_lives = True

        positions = log.clock.tick(steps.sub_env, steps.ends, steps.resets)
        block = Block(steps, positions, self.gamma, len(log.clock.ages), log.steps, log.clock.started, is_restarting)
        block.episodes = log.add(steps, positions, block.discounted, block.carry_at_ends)
        block.lengths = block.episodes[STEPS]
        if self.across_lives is not None:  # Nothing is discounted across lives.
            positions = self.across_lives.clock.tick(steps.sub_env, scored_ends(steps), steps.resets)
            block.episodes = self.across_lives.add(steps, positions, steps.rewards, np.zeros(len(positions.ends)))
        return block

    def noted(self, series: TermsByName) -> TermsByName:
        """Finish the terms, add those by episode to `raw`, and pass them on."""
        series = {name: self.estimators[name].finished(terms) for name, terms in series.items()}
        for name, terms in series.items():
            if terms.sub_env is None and terms.values.shape[1] == 1:
                self.raw.setdefault(name, Moments.empty(1)).add(terms.values)
        return series

    def is_deterministic(self, name: str, run: RunState) -> bool:
        surprised = name in self.tails and self.tails[name].surprised
        return self.estimators[name].is_deterministic(run) and not surprised

    def drop_running(self) -> None:
        """The envs have been reset, so their episodes will not finish."""
        if self.unbroken is not None:
            self.unbroken.drop_running()
        self.log.drop_running()
        if self.across_lives is not None:
            self.across_lives.drop_running()
        for tails in self.tails.values():
            tails.drop_running()
