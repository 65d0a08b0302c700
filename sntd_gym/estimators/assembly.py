"""The estimators that the contrasts name are put together, with the learner and the corrections that they share."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from sntd_gym.data.columns import EpisodeTable
from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.episodes import Rounds
from sntd_gym.estimators import control
from sntd_gym.estimators.base import Estimator, Unavailable
from sntd_gym.estimators.contrasts import Contrast, EpisodeContrast, is_mean_of_returns
from sntd_gym.estimators.control import Control
from sntd_gym.estimators.dependence import took_same_steps
from sntd_gym.estimators.estimation import Estimation, TermsByName, readers_of_values
from sntd_gym.estimators.learners import Fitted, PaperLearner, PilotedLearner
from sntd_gym.estimators.paper import PaperSetup
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.question import AVERAGE_REWARD, Question
from sntd_gym.estimators.tails import MeasuredTails
from sntd_gym.features.featurizer import Featurizer, SmoothBasis
from sntd_gym.intervals import interval


def piloted_estimation(question: Question, pilot: Pilot) -> tuple[Estimation, TermsByName]:
    """Our own estimators, and their terms for the pilot's steps, which count too."""
    contrasts = dict(question.contrasts)
    if question.default_contrasts and pilot.episodic and not question.continuing:
        contrasts.pop(AVERAGE_REWARD, None)
    estimators = {name: _estimator(contrast, pilot, name in question.unasked) for name, contrast in contrasts.items()}
    restart_every = max(estimator.restart_every for estimator in estimators.values())
    of_unbroken_run = {}
    for name, contrast in contrasts.items():
        if restart_every and not contrast.survives_restarts(pilot.featurizer.tabular):
            of_unbroken_run[name] = estimators.pop(name)

    estimation, fitted = _estimation(question, pilot, estimators)
    estimation.restart_every = restart_every
    series = {}
    if of_unbroken_run:
        estimation.unbroken_rows = pilot.horizon // (2 * pilot.source.n_envs)
        estimation.unbroken, its_fitted = _estimation(question, pilot, of_unbroken_run)
        series = _pilot_terms(estimation.unbroken, pilot, its_fitted)
    return estimation, series | _pilot_terms(estimation, pilot, fitted)


def _pilot_terms(estimation: Estimation, pilot: Pilot, fitted: Fitted | None) -> TermsByName:
    rows_before_restart = estimation.rows_before_restart()
    is_restart_due = rows_before_restart is not None and rows_before_restart <= np.bincount(pilot.steps.sub_env).max()
    block = estimation.logged(pilot.steps, cut=is_restart_due)
    return estimation.terms(replace(block, learned=fitted))


def _estimation(question: Question, pilot: Pilot, estimators: dict[str, Estimator]) -> tuple[Estimation, Fitted | None]:
    """These estimators with all that they share, and what their learner says of the pilot's steps."""
    source = pilot.source
    log = EpisodeLog.start(source.n_envs, pilot.rounds, question.columns)
    estimation = Estimation(pilot.boundary.gamma, log, estimators)
    if not source.independent:
        estimation.identical_envs = took_same_steps(pilot.steps, pilot.positions, source.n_envs)

    fitted = None
    if readers := readers_of_values(estimators.values()):
        estimation.learner, fitted = _learner(pilot, readers)
        estimation.basis = pilot.solution.basis

    controlled = []
    for name, estimator in estimators.items():
        contrast = question.contrasts[name]
        of_tail = estimator.tail_estimator
        if of_tail is not None and of_tail.takes_measured_tails and pilot.measures_tails:
            estimation.tails[name] = MeasuredTails(estimation.gamma)
        is_mean_of_outcomes = isinstance(contrast, EpisodeContrast) or of_tail is not None
        if is_mean_of_outcomes and contrast.from_start and contrast.known_range is None:
            controlled.append(name)
    # TD's terms are the returns to first order, so they take the returns' control variate, and leave it as it is.
    leaders = [name for name in controlled if is_mean_of_returns(question.contrasts[name])]
    followers = {name: leaders[0] for name in controlled if leaders and estimators[name].is_td}
    estimation.control = _control([name for name in controlled if name not in followers], pilot)
    if estimation.control is not None:
        estimation.control.followers = followers
    return estimation, fitted


def _estimator(contrast: Contrast, pilot: Pilot, is_unasked: bool) -> Estimator:
    """The contrast's estimator, or one without an estimate, so that one contrast's failure leaves the others."""
    if contrast.needs_values and pilot.boundary.gamma == 1 and pilot.steps.discounts.all():
        return Unavailable("value", None, interval.NO_VALUE, endless_reason(pilot.steps.size))
    try:
        return contrast.piloted_estimator(pilot)
    except np.linalg.LinAlgError as error:
        reason = f"The TD equations could not be solved ({error}). Rescale the features, or leave them out."
    except ValueError as error:
        if not is_unasked:
            raise
        reason = str(error)
    return Unavailable("value", None, interval.NO_VALUE, reason)


def endless_reason(steps: int) -> str:
    return (
        f"gamma=1 needs episodes that terminate, but none did in {steps:,} steps. Use gamma < 1, or "
        'truncation="terminal" if a time limit ends the task.'
    )


def _learner(pilot: Pilot, estimators: Collection[Estimator]) -> tuple[PilotedLearner, Fitted]:
    """The recursion that these estimators share, and the values of the pilot's own steps."""
    solution = pilot.solution
    steps = pilot.steps
    fit = solution.fit
    rows = pilot.rows.matrix(len(fit.theta))
    has_td = any(estimator.is_td for estimator in estimators)
    audited = any(estimator.reads_audit for estimator in estimators)
    refits = has_td and fit.whitening is not None  # The diagonal gain of sparse features is stable as it is.
    learner = PilotedLearner.start(fit, rows, solution.scale, audited=audited, refits=refits)
    if has_td:
        return learner, learner.learn(steps, pilot.age, solution.features, solution.next_features)
    # Only the value past a time limit is wanted, for which the pilot's solution serves.
    if learner.audit is not None:
        learner.audit.add_steps(solution.features, steps.rewards, solution.next_features, steps.discounts)
    values = solution.values, solution.next_values, solution.errors
    return learner, Fitted(solution.features, solution.next_features, *values, np.zeros((solution.n, 1)))


def _control(names: list[str], pilot: Pilot) -> Control | None:
    """A control variate for these contrasts, if the starts vary and there may be enough episodes to fit one."""
    steps = pilot.steps
    began = pilot.age == 0
    featurizer = pilot.control_featurizer
    if not names or featurizer is None or began.mean() * pilot.horizon < control.FEWEST_EPISODES:
        return None
    made = Control(names, None, has_own_rows=featurizer is not pilot.featurizer)
    if (rows := made.rows_of(steps)) is None:
        return None
    starts = rows[steps.origin[began]]
    if featurizer.tabular:
        return made if np.ptp(starts.indices) else None
    if not np.ptp(starts, axis=0).any():
        return None
    made.basis = SmoothBasis.fitted(rows)
    return made


def paper_estimation(
    question: Question, n_envs: int, featurizer: Featurizer, starts: Any, rounds: Rounds | None
) -> Estimation:
    """The paper's plain algorithm, once in each env. `starts` is a batch of first observations."""
    design = question.design
    assert design is not None
    kept_steps = question.n_steps // n_envs - question.unused_steps if question.has_budget_in_steps else None
    stepsize, target = design.resolve(kept_steps)

    start_row = featurizer.mean_features(starts)[None]
    setup = PaperSetup(target, question.boundary, featurizer, start_row)
    estimators = {name: contrast.paper_estimator(setup) for name, contrast in question.contrasts.items()}
    learner = PaperLearner.start(design, stepsize, setup.rows.matrix(start_row.shape[1]), n_envs)
    log = EpisodeLog.start(n_envs, rounds, question.columns)
    return Estimation(question.boundary.gamma, log, estimators, learner)


def episodes_estimation(question: Question, episodes: EpisodeTable) -> tuple[Estimation, TermsByName]:
    """The estimators of finished episodes whose steps are not known, and their terms."""
    estimation = Estimation(1.0, EpisodeLog.start(1, None, question.columns), {})
    episodes = estimation.log.add_table(episodes)
    series = {}
    for name, contrast in question.contrasts.items():
        assert isinstance(contrast, EpisodeContrast), "the caller refuses other contrasts"
        estimation.estimators[name] = estimator = contrast.estimator()
        series[name] = estimator.terms_of(episodes)
    return estimation, estimation.noted(series)
