"""The projected start value by online RR-TD, with settings that we choose, for features that the user has chosen.

The contrast is the mean of phi(s0). Each episode gives one term: the value of its start, plus the boundary correction
of its steps. So the self-normalizer sees the contrast's own error together with the recursion's.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from sntd_gym._support.state import stored
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.estimators.base import Allowance, Block, RunState
from sntd_gym.estimators.corrected import KEYS, RETURN_SIGMAS, StartTD
from sntd_gym.estimators.learners import PilotedLearner
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.features.featurizer import SmoothBasis
from sntd_gym.intervals.interval import NO_VALUE, Problem
from sntd_gym.intervals.moments import Moments
from sntd_gym.intervals.tally import Terms

_RESETS_AN_EPISODE = 10  # They leave an eleventh of the variance that the start explains.
_STEPS_A_RESET = 10  # At least, so that the resets take a small part of the time.
_MOST_RESETS = 10_000  # Their features are in memory at once.


@stored("td-start", f"{KEYS} learner basis restart_every extra_resets extra_share start_values gaps failure")
@dataclass
class TDStart(StartTD):
    """The estimator of `td_start`. Its recursion is its own, so that it changes no other contrast's numbers.

    Attributes:
        rows: The mean features of the extra resets if there were any, and otherwise of the pilot's starts.
        restart_every: If not 0, the task never ends, and we reset it after this many steps.
        extra_share: The weight of the extra resets in the contrast. The starts that are played have the rest.
        start_values: Of the starts that were played.
        gaps: Of each episode's return minus its term. Their mean is the features' error.
        failure: Why the recursion has stopped, if it has.
    """

    learner: PilotedLearner
    basis: SmoothBasis | None
    restart_every: int = 0
    extra_resets: int = 0
    extra_share: float = 0.0
    start_values: Moments = field(default_factory=lambda: Moments.empty(1))
    gaps: Moments = field(default_factory=lambda: Moments.empty(1))
    failure: str = ""

    reads_values = False

    @classmethod
    def fit(cls, pilot: Pilot, restart_every: int) -> "TDStart":
        solution = pilot.solution
        row = solution.start_row
        episodes = pilot.horizon / (restart_every or solution.mean_length)
        extra = _extra_starts(pilot, episodes)
        resets = 0 if extra is None else extra.shape[0]
        if extra is not None:
            row = np.asarray(extra.mean(axis=0)).reshape(1, -1)
        made = cls.start(
            pilot,
            row,
            np.zeros(row.shape),  # The learner refits the weights before it uses them.
            by_episode=True,
            rewards=Moments.empty(1),
            learner=PilotedLearner.start(solution.fit, row, solution.scale, audited=True, refits=True),
            basis=solution.basis,
            restart_every=restart_every,
            extra_resets=resets,
            extra_share=resets / (resets + episodes),
        )
        made.sums = EpisodeSums.start(2)  # A term and its gap.
        return made

    @property
    def method(self) -> str:  # type: ignore[override]
        return "TD with the agent's critic" if self.basis is not None and self.basis.has_critic else "TD"

    @property
    def own_learner(self) -> PilotedLearner:
        return self.learner

    def learner_of(self, run: RunState) -> PilotedLearner:
        return self.learner

    def _plug_in(self, block: Block) -> np.ndarray:
        fitted = block.fitted
        first = block.age == 0
        share = self.extra_share
        self.start_values.add(fitted.values[first, None])
        self.features_read += (1 - share) * (first @ fitted.features) + share * first.sum() * self.rows[0]
        return (first * ((1 - share) * fitted.values + share * fitted.contrasts[:, 0]))[:, None]

    def terms(self, block: Block) -> Terms:
        if not self.failure and not block.steps.has_features(self.basis):
            self.failure = "The features or the agent's critic failed, or were not finite, at some observation."
        if not self.failure:
            try:
                return self._terms(block)
            except np.linalg.LinAlgError as error:
                self.failure = f"The TD equations could not be solved ({error}). Rescale the features."
        return Terms(np.zeros((0, 1)), None)

    def _terms(self, block: Block) -> Terms:
        fitted = self.learner.learn(block.steps, block.age, *block.steps.features(self.basis))
        block = replace(block, learned=fitted)
        corrected = self._corrected(block)[:, 0]
        returns = block.discounted + block.carry * fitted.next_values
        # What the extra resets add to a term is no part of its gap.
        shift = self.extra_share * (block.age == 0) * (fitted.contrasts[:, 0] - fitted.values)
        terms = self._by_unit(block, np.column_stack([corrected, returns + shift - corrected]))
        self.gaps.add(terms.values[:, 1:])
        return terms._replace(values=terms.values[:, :1])

    def allowance(self, run: RunState) -> Allowance:
        if self.failure:
            return Allowance(np.zeros(1), np.zeros(1))
        error, variance = super().allowance(run)
        # All terms share the error of the extra resets, so the normalizer cannot see it.
        shared = self.extra_share**2 * self.start_values.variance / max(self.extra_resets, 1)
        return Allowance(error, variance + shared)

    def no_value(self, run: RunState) -> Problem | None:
        return Problem(NO_VALUE, self.failure) if self.failure else None

    def _gap_to_returns(self, run: RunState) -> float:
        if run.boundary.terminal == "keep" or self.gaps.count < 2:  # No return estimates the value under "keep".
            return 0.0
        sigmas = -special.stdtrit(self.gaps.count - 1, special.ndtr(-RETURN_SIGMAS))
        return abs(self.gaps.mean[0]) - sigmas * self.gaps.standard_error[0]


def _extra_starts(pilot: Pilot, episodes: float) -> Any:
    """The features of further resets, if they are allowed and the starts vary."""
    solution = pilot.solution
    starts = solution.features[np.flatnonzero(solution.age == 0)]
    if pilot.control_featurizer is None or not (starts[1:] != starts[:-1]).sum():
        return None
    count = min(_RESETS_AN_EPISODE * episodes, pilot.horizon / _STEPS_A_RESET, _MOST_RESETS)
    # The control variate then draws what it would have drawn without these.
    found = pilot.sample_starts(int(count), rewind=True)
    if found is None:
        return None
    observations, _ = found
    try:
        rows = pilot.featurizer.rows(observations)
    except Exception:  # Whatever the user's features raise. The starts that are played will do.
        return None
    return rows if solution.basis is None else solution.basis(rows)
