"""Each contrast gets its estimator: ours from a pilot, or the paper's under a `Design`."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.episodes import Rounds
from sntd_gym.data.source import Source
from sntd_gym.estimators import control
from sntd_gym.estimators.base import Estimator, Unavailable
from sntd_gym.estimators.contrasts import Contrast, FixedContrast, MeanValue, StartValue
from sntd_gym.estimators.control import Control
from sntd_gym.estimators.corrected import (
    FixedTD,
    MeanTD,
    Neighbourhood,
    Probe,
    StartTD,
    Support,
    TableReturn,
)
from sntd_gym.estimators.dependence import took_same_steps
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.estimation import Estimation, TermsByName
from sntd_gym.estimators.learners import Fitted, PaperLearner, PilotedLearner
from sntd_gym.estimators.paper import PaperMean, PaperStart, PaperTD
from sntd_gym.estimators.pilot import FEWEST_VISITS, Pilot
from sntd_gym.estimators.question import Question
from sntd_gym.estimators.returns import DiscountedReturn, ExtrapolatedReturn
from sntd_gym.estimators.tails import MeasuredTails
from sntd_gym.estimators.td_start import TDStart
from sntd_gym.features.featurizer import Featurizer, SmoothBasis
from sntd_gym.intervals import interval
from sntd_gym.intervals.moments import Moments

_FEWEST_PILOT_EPISODES = 20  # With fewer, the pilot cannot tell how a series by episode varies.
_TAIL_AT_RESTART = 0.02  # Small enough that a rough tail does no harm.
_SHORTEST_STRETCH = 4  # The tail's check looks at a quarter.
START_SAMPLES = 256  # A second start with a chance of 1% then shows in 9 of 10 runs.
NEGLIGIBLE_WEIGHT = 1e-6  # What lies beyond it is far below any sampling error.

_EPISODES_FOR_WEIGHTS = 50  # Terms by episode divide w by the mean length, which is then known to about 15%.
_NEEDED_SHARE = 0.05  # A sparse feature with less of a row's weight may be rare.
# The share of a row that may lie outside the features seen. Tiles generalize, so a state can lie well inside the
# data and partly outside their span. For other features it is rounding, which the whitening magnifies.
_TILE_SLACK = 0.5
_LEAST_SLACK = 1e-4
_MAGNIFICATION = 100
_FAR = 2  # A state with this many times the pilot's greatest leverage lies outside its data.
_ROUNDING = 1e-9


def _piloted_estimator(contrast: Contrast, pilot: Pilot) -> Estimator:
    if isinstance(contrast, StartValue):
        return start_estimator(contrast, pilot)
    if isinstance(contrast, MeanValue):
        return mean_value_estimator(pilot)
    if isinstance(contrast, FixedContrast):
        return fixed_estimator(contrast, pilot)
    return EpisodeMean.of(contrast)


def _estimator(name: str, contrast: Contrast, pilot: Pilot) -> Estimator:
    """One contrast's failure leaves the others."""
    if contrast.needs_values and pilot.boundary.gamma == 1 and pilot.steps.discounts.all():
        return Unavailable("value", None, interval.NO_VALUE, endless_reason(len(pilot.steps.rewards)))
    try:
        return _piloted_estimator(contrast, pilot)
    except np.linalg.LinAlgError as error:
        reason = f"The TD equations could not be solved ({error}). Rescale the features, or leave them out."
    except ValueError as error:
        if name not in pilot.question.unasked:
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
    rows = np.vstack(pilot.rows or [np.zeros((1, len(fit.theta)))])
    has_td = any(estimator.is_td for estimator in estimators)
    audited = any(estimator.reads_audit for estimator in estimators)
    refits = has_td and fit.whitening is not None  # The diagonal gain of sparse features is stable as it is.
    learner = PilotedLearner.start(fit, rows, solution.scale, audited=audited, refits=refits)
    if has_td:
        return learner, learner.learn(steps, solution.features, solution.next_features)
    # Only the value past a time limit is wanted, for which the pilot's solution serves.
    if learner.audit is not None:
        learner.audit.add_steps(solution.features, steps.rewards, solution.next_features, steps.discounts)
    values = solution.values, solution.next_values, solution.errors
    return learner, Fitted(solution.features, solution.next_features, *values, np.zeros((solution.n, 1)))


def _control(names: list[str], pilot: Pilot) -> Control | None:
    """If the starts vary, and there may be enough episodes to learn how that matters."""
    steps = pilot.steps
    began = pilot.age == 0
    featurizer = pilot.control_featurizer
    if not names or featurizer is None or began.mean() * pilot.horizon < control.FEWEST_EPISODES:
        return None
    made = Control(names, None, has_own_rows=featurizer is not pilot.featurizer)
    if (rows := made.rows_of(steps)) is None:
        return None
    starts = rows[steps.origin[began]]
    if not np.ptp(starts.indices if featurizer.tabular else starts, axis=0).any():
        return None
    made.basis = None if featurizer.tabular else SmoothBasis.fitted(rows)
    return made


def piloted_estimation(pilot: Pilot) -> tuple[Estimation, TermsByName]:
    """Freeze each contrast's estimator. The pilot's own steps count too."""
    contrasts = pilot.question.contrasts
    estimators = {name: _estimator(name, contrast, pilot) for name, contrast in contrasts.items()}
    log = EpisodeLog.start(pilot.source.n_envs, pilot.rounds, pilot.question.columns)
    estimation = Estimation(pilot.boundary.gamma, log, estimators)
    if not pilot.source.independent:
        estimation.identical_envs = took_same_steps(pilot.steps, pilot.positions, pilot.source.n_envs)
    fitted = None
    if readers := [estimator for estimator in estimators.values() if estimator.reads_values]:
        estimation.learner, fitted = _learner(pilot, readers)
        estimation.basis = pilot.solution.basis
    estimation.restart_every = max(estimator.restart_every for estimator in estimators.values())
    names = [
        name
        for name, contrast in contrasts.items()
        if contrast.is_mean_of_outcomes and estimators[name].unit == "episode"
    ]
    followed = [name for name in names if pilot.source.measures_tails and contrasts[name].needs_values]
    estimation.tails = {name: MeasuredTails(estimation.gamma) for name in followed}
    estimation.control = _control([name for name in names if contrasts[name].known_range is None], pilot)
    cut = 0 < estimation.restart_every <= np.bincount(pilot.steps.sub_env).max()
    return estimation, estimation.terms(pilot.steps, fitted, cut)


def paper_estimation(question: Question, source: Source, featurizer: Featurizer, rounds: Rounds | None) -> Estimation:
    """The paper's plain algorithm, once in each env."""
    n_envs = source.n_envs
    design = question.design
    assert design is not None
    kept_steps = question.n_steps // n_envs - question.unused_steps if question.has_budget_in_steps else None
    stepsize, target = design.resolve(kept_steps)

    start_row = featurizer.mean_features(source.starts)[None]
    all_rows = start_row[:0]  # The contrast matrix of the recursion.
    estimators: dict[str, Estimator] = {}
    for name, contrast in question.contrasts.items():
        if not contrast.needs_values:
            estimators[name] = EpisodeMean.of(contrast)
        elif isinstance(contrast, MeanValue):
            estimators[name] = PaperMean(target, None, start_row)
        else:
            rows = contrast.rows(featurizer) if isinstance(contrast, FixedContrast) else start_row
            # With terminal="keep", the returns estimate something else, and so cannot check the start value.
            if isinstance(contrast, StartValue) and question.boundary.terminal == "zero":
                estimators[name] = PaperStart(target, None, rows, len(all_rows), featurizer.tabular)
            else:
                estimators[name] = PaperTD(target, None, rows, len(all_rows))
            all_rows = np.vstack([all_rows, rows])

    learner = PaperLearner.start(design, stepsize, all_rows, n_envs)
    log = EpisodeLog.start(n_envs, rounds, question.columns)
    return Estimation(question.boundary.gamma, log, estimators, learner)


def estimation_of_means(question: Question) -> Estimation:
    """The estimators for finished episodes whose steps are not known. None may need a value function."""
    estimators: dict[str, Estimator] = {name: EpisodeMean.of(asked) for name, asked in question.contrasts.items()}
    return Estimation(1.0, EpisodeLog.start(1, None, question.columns), estimators)


def start_estimator(contrast: StartValue, pilot: Pilot) -> Estimator:
    """The user's `method` decides, except on tasks that have no returns to average."""
    if all(peer is not None and _has_one_endless_episode(peer) for peer in pilot.peers):
        row = pilot.features_of(pilot.source.fixed_start)[None]
        return fixed_td(pilot, row, [(1.0, pilot.source.fixed_start)], by_episode=False)
    if contrast.method == "rr-td":
        return TDStart.fit(pilot, restart_every(pilot))
    if pilot.boundary.terminal == "keep":  # No return estimates that value.
        row = pilot.solution.start_row
        w = pilot.solution.fit.adjoint(row)[0]
        return StartTD.start(pilot, row, w, by_episode=True, rewards=Moments.empty(1))
    return _mean_of_returns(pilot)


def _mean_of_returns(pilot: Pilot) -> Estimator:
    """The three differ only in what stands for the value past a time limit: a table, a constant, or features."""
    with_table = _with_tail_from_table(pilot)
    if with_table is not None:
        return with_table
    is_tail_negligible = pilot.source.time_limit and not _has_weighty_cuts(pilot)
    if pilot.source.measures_tails or is_tail_negligible:
        return DiscountedReturn.fit(pilot)
    return ExtrapolatedReturn.fit(pilot, restart_every(pilot))


def restart_every(pilot: Pilot) -> int:
    """After how many steps a task that never ends is reset, to sample its start again. 0 is never."""
    gamma = pilot.boundary.gamma
    if pilot.episodic or not pilot.may_restart:
        return 0
    return max(_SHORTEST_STRETCH, math.ceil(math.log(_TAIL_AT_RESTART) / math.log(gamma)) if gamma else 0)


def _has_weighty_cuts(pilot: Pilot) -> bool:
    """Whether an episode can be cut off with any weight left, by the limit or as one of the pilot's was."""
    cut = pilot.steps.ends & (pilot.steps.discounts > 0)
    age = min(pilot.source.time_limit or math.inf, pilot.age[cut].min(initial=2**62) + 1)
    return pilot.boundary.truncation == "bootstrap" and pilot.boundary.gamma**age > NEGLIGIBLE_WEIGHT


def _has_one_endless_episode(pilot: Pilot) -> bool:
    """Whether there are no returns to average, and the one start is a state whose value TD can give step by step."""
    if pilot.source.fixed_start is None or pilot.source.measures_tails:
        return False
    if pilot.episodic:
        return pilot.boundary.terminal == "keep" and pilot.solution.episodes < _FEWEST_PILOT_EPISODES
    if pilot.exact and pilot.source.known_markov:
        return bool(pilot.solution.visits @ pilot.features_of(pilot.source.fixed_start) >= FEWEST_VISITS)
    return not pilot.may_restart


def _with_tail_from_table(pilot: Pilot) -> Estimator | None:
    """Returns whose tail is one-hot TD's, if the pilot has seen enough of the states at which episodes are cut off."""
    if not pilot.exact or pilot.solution.episodes < _FEWEST_PILOT_EPISODES:
        return None
    solution = pilot.solution
    steps = pilot.steps
    power = pilot.boundary.gamma**solution.age
    carry = power * steps.discounts * steps.ends * solution.whole
    row = (carry / solution.episodes @ solution.next_features)[None]
    w = solution.fit.adjoint(row)[0]
    correction = (solution.features @ w[0]) * solution.errors / solution.mean_length
    spread = solution.episode_spread(power * steps.rewards + carry * solution.next_values + correction)
    # A bias of half the final standard error costs 3 points of coverage at worst.
    tolerable = spread * math.sqrt(solution.mean_length / pilot.horizon) / 2
    unseen = carry[solution.leads_to_unknown].sum() / solution.episodes * solution.values.std()
    if unseen + solution.unexplored(w[0]) <= tolerable:
        return TableReturn.start(pilot, row, w, by_episode=True)
    return None


def mean_value_estimator(pilot: Pilot) -> Estimator:
    solution = pilot.solution
    row = (np.full(solution.n, 1 / solution.n) @ solution.features)[None]
    made = MeanTD.start(pilot, row, solution.fit.adjoint(row)[0], by_episode=False, rewards=Moments.empty(1))
    # With a constant among the features of a task that never ends, this is the mean reward over 1 - gamma.
    if not pilot.episodic and _has_constant(pilot):
        made.target = "value"
    if made.target == "projected" and pilot.boundary.terminal == "zero":
        made.probes = [Probe.start(pilot.source.n_envs, constant=1.0)]
    return made


def fixed_estimator(contrast: FixedContrast, pilot: Pilot) -> Estimator:
    states = [(sign, pilot.featurizer.single(obs)) for sign, obs in contrast.states()]
    by_episode = all(peer is not None and peer.solution.episodes >= _EPISODES_FOR_WEIGHTS for peer in pilot.peers)
    return fixed_td(pilot, contrast.rows(pilot.featurizer, pilot.solution.basis), states, by_episode)


def fixed_td(pilot: Pilot, rows: np.ndarray, states: list[tuple[float, Any]], by_episode: bool) -> FixedTD:
    """The estimator of fixed rows, which are the signed sum of the features of `states`, if any are given."""
    solution = pilot.solution
    featurizer = pilot.featurizer
    w, missed = solution.fit.adjoint(rows)
    visits = None
    slack = max(_MAGNIFICATION * featurizer.map.precision, _LEAST_SLACK)
    if sparse.issparse(solution.features):
        needed = np.abs(rows) > _NEEDED_SHARE * np.abs(rows).sum(axis=1, keepdims=True)
        visits = int(solution.visits[needed.any(axis=0)].min(initial=solution.n))
        slack = slack if featurizer.tabular else _TILE_SLACK
    determined = bool(missed.max() <= slack) and not any(_is_far(pilot, batch) for _, batch in states)
    support = Support(visits, determined, solution.fit.solved, bool(states))
    made = FixedTD.start(pilot, rows, w, by_episode=by_episode, first=pilot.reserve(rows), support=support)
    if made.target == "projected" and pilot.boundary.terminal == "zero":
        if states:
            around = [Neighbourhood.around(featurizer.places(state)[0], pilot.steps, sign) for sign, state in states]
            made.probes = [Probe.start(pilot.source.n_envs, *around)]
        else:
            made.probes = [_probe_for(pilot, row) for row in rows]
    return made


def _is_far(pilot: Pilot, state: Any) -> bool:
    whitening = pilot.solution.fit.whitening
    if whitening is None:
        return False
    leverage = np.sum((pilot.features_of(state) @ whitening) ** 2)
    return bool(
        leverage > len(whitening) and leverage > _FAR * ((pilot.solution.features @ whitening) ** 2).sum(axis=1).max()
    )


def _probe_for(pilot: Pilot, row: np.ndarray) -> Probe:
    """Weigh the visits to a state with these features, or else all steps as a regression would."""
    features = pilot.solution.features
    whitening = pilot.solution.fit.whitening
    batch = pilot.steps
    distances = (features * features).sum(axis=1) - 2 * (features @ row) + row @ row
    if distances.min() <= _ROUNDING * (row @ row) and batch.places is not None:
        return Probe.start(
            pilot.source.n_envs, Neighbourhood.around(batch.places[batch.origin[distances.argmin()]], batch, 1.0)
        )
    return Probe.start(pilot.source.n_envs, linear=None if whitening is None else whitening @ (row @ whitening))


def _has_constant(pilot: Pilot) -> bool:
    features = pilot.solution.features
    whitening = pilot.solution.fit.whitening
    if whitening is None:
        return bool(np.ptp(features.sum(axis=1)) < _ROUNDING)
    return pilot.solution.basis is not None or bool(np.sum((features.mean(axis=0) @ whitening) ** 2) > 1 - _ROUNDING)
