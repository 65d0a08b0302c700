"""A look: each contrast's tally becomes an interval with a status, beside a record of the run and its episodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sntd_gym.accumulation.allowance import is_more_than_a_replay, unseen_reach, within_possible_lengths
from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.accumulation.result import Episodes, RunDesign
from sntd_gym.accumulation.statuses import Reading, judge
from sntd_gym.data.columns import CARRY, DISCOUNTED, LENGTH, RETURN, SUCCESS
from sntd_gym.estimators.base import Estimator, RunState
from sntd_gym.estimators.contrasts import (
    CriticBias,
    EpisodeContrast,
    MeanValue,
    StartValue,
    SuccessRate,
    is_mean_of_returns,
    is_rr_td,
)
from sntd_gym.estimators.dependence import Dependence
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.estimators.question import AVERAGE_REWARD, Question
from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Normalized, Sample
from sntd_gym.intervals.interval import ConfidenceSet
from sntd_gym.intervals.tally import Tally


def intervals(
    policies: Sequence[PolicyData], tallies: dict[str, Tally], band_from: float | None
) -> dict[str, ConfidenceSet]:
    """The intervals of one policy, or of the first minus the second."""
    dependences = [data.judge(data.state, data.estimation.identical_envs) for data in policies]
    repeats = max(dependence.repeats for dependence in dependences)
    dependences = [dependence._replace(repeats=repeats) for dependence in dependences]
    found = {}
    for name, tally in tallies.items():
        as_seen = [data.for_row(name) for data in policies]
        if _applies(name, as_seen):
            found[name] = _interval(name, tally, as_seen, dependences, band_from)
    return with_shared_tail(found, policies[0].question)


def with_shared_tail(intervals: dict[str, ConfidenceSet], question: Question) -> dict[str, ConfidenceSet]:
    """What is in doubt about the start's value past a time limit is in doubt for other means of the same returns."""
    contrasts = {name: question.contrasts[name] for name in intervals}
    start = next((intervals[name] for name, contrast in contrasts.items() if is_mean_of_returns(contrast)), None)
    shared = dict(intervals)
    for name, contrast in contrasts.items():
        found = intervals[name]
        if start is None or not (is_rr_td(contrast) or isinstance(contrast, MeanValue | CriticBias)):
            continue
        if start.target == "extrapolated":
            found = replace(found, target=interval.weakest([found.target, start.target]))
        if start.status == interval.SHORT_TIME_LIMIT and found.status in (interval.OK, interval.POOR_FEATURES):
            found = interval.flagged(found, interval.problem_of(start))
        shared[name] = found
    return shared


def _applies(name: str, policies: Sequence[PolicyData]) -> bool:
    """A default contrast is left out where the task is not of its kind, or has no successes."""
    question = policies[0].question
    contrast = question.contrasts[name]
    if contrast.needs_values or not question.default_contrasts or question.continuing:
        return True
    if name == AVERAGE_REWARD:
        return not any(data.estimation.log.ended or data.source.time_limit for data in policies)
    if isinstance(contrast, SuccessRate):
        return all(SUCCESS in data.estimation.scores.reported for data in policies)
    return not any(map(_is_taken_for_endless, policies))


def _is_taken_for_endless(data: PolicyData) -> bool:
    """Whether our own loop has seen no episode end, or has cut some, without the user's word on that."""
    question = data.question
    if question.continuing or question.do_episodes_end or not data.source.is_our_loop:
        return False
    log = data.estimation.log
    return log.restarted or not (log.ended or data.source.time_limit)


def _interval(
    name: str, tally: Tally, policies: Sequence[PolicyData], dependences: list[Dependence], band_from: float | None
) -> ConfidenceSet:
    question = policies[0].question
    parts = [(data.estimation.estimators[name], data.state) for data in policies]
    if question.contrasts[name].is_zero(policies[0].featurizer):
        exact = interval.interval_from(0.0, Sample(tally.count, 0.0, 1.0), question.confidence_level, "value")
        return replace(exact, method=interval.NO_METHOD)
    target = interval.weakest(estimator.current_target(state) for estimator, state in parts)
    resolution = max(estimator.resolution(state) for estimator, state in parts)
    errors, variances = np.nan_to_num(np.swapaxes([estimator.allowance(state) for estimator, state in parts], 0, 1))
    error = errors[0] - errors[1:].sum(axis=0)

    # Episodes that differ and yet all give the same have solved the task. Their interval is the allowance alone.
    is_constant = all(data.estimation.is_deterministic(name, data.state) for data in policies)
    is_solved = is_constant and any(is_more_than_a_replay(name, data) for data in policies)
    shifts, outcomes = unseen_reach(name, policies, is_solved)
    is_deterministic = is_constant and not (is_solved and sum(shifts) > resolution)

    # What the series gives.
    evidence = tally.evidence(band_from, shifts)
    if isinstance(evidence, Sample):
        evidence = replace(evidence, outcomes=outcomes)
    if isinstance(evidence, Sample) and question.contrasts[name].outcome == LENGTH:
        evidence = within_possible_lengths(evidence, policies)
    warm_ups = [memory.warm_up(run.log) for estimator, run in parts if (memory := estimator.long_run_memory)]
    if isinstance(evidence, Normalized) and warm_ups:
        evidence = replace(evidence, warm_up=max(warm_ups, key=lambda warm_up: warm_up.shortfall))
    # The one series of a long-run mean has envs that move together in it already.
    if evidence is not None and dependences[0].repeats > 1 and not warm_ups:
        evidence = evidence.thinned(dependences[0].repeats)
    found = tally.confidence_set(evidence, question.confidence_level, target, resolution, is_solved)
    found = replace(found, method=_label(*parts[0], tally))

    # What the checks say of it.
    steps = sum(data.spent.steps for data in policies)
    readings = []
    for data, dependence in zip(policies, dependences, strict=True):
        readings.append(Reading(name, data, dependence, tally, found, steps, np.abs(error).max(), is_deterministic))
    found, is_meaningful = judge(readings)
    if not is_meaningful:
        return found
    has_tail = isinstance(question.contrasts[name], StartValue) or parts[0][0].tail_estimator is not None
    if has_tail and found.target == "value" and any(map(_rests_on_extrapolation, readings)):
        found = replace(found, target="extrapolated")

    # The checks hold the measured errors against the series' own width, so these come last.
    return interval.widened(found, np.outer(error, error) + np.diag(variances.sum(axis=0)))


def _label(estimator: Estimator, run: RunState, tally: Tally) -> str:
    if estimator.is_td and tally.bridges is None:  # Releases up to 0.2 gave TD's terms by episode a t interval.
        return interval.EPISODES
    return estimator.label(run)


def _rests_on_extrapolation(reading: Reading) -> bool:
    """Whether a start value has a part past the time limit that matters, and that was not measured."""
    run = reading.data.state
    tails = reading.estimation.tails.get(reading.name)
    is_measured = tails is not None and not tails.failed
    if is_measured or run.log.restarted or not run.log.truncated:
        return False
    return reading.estimator.rests_on_tail(run, float(reading.found.estimate), reading.precision)


def _has_control_variate(name: str, estimation: Estimation) -> bool:
    control = estimation.control
    return control is not None and bool(control.functions) and control.followers.get(name, name) in control.names


def _note(name: str, data: PolicyData) -> str:
    """What is printed under the table for this row."""
    notes = [data.estimation.estimators[name].note(data.state)]
    if _has_control_variate(name, data.estimation):
        notes.append("a control variate corrects for lucky starts, so this is not the plain mean of result.episodes.")
    return " ".join(filter(None, notes))


def _method_in_words(name: str, estimation: Estimation) -> str:
    estimator = estimation.estimators[name]
    extras = []
    if name in estimation.tails:
        extras.append("measured tails")
    if _has_control_variate(name, estimation):
        extras.append("a control variate")
    method = f"{estimator.method} with {' and '.join(extras)}" if extras else estimator.method
    return f"{method}, by {estimator.unit}"


def run_design(
    policies: Sequence[PolicyData], names: list[str], seed: int | None, band_from: float | None
) -> RunDesign:
    data = policies[0]
    estimation = data.estimation
    nodes: tuple[float, ...] = (1.0, 2.0)
    burn_in = 0
    if (design := data.question.design) is not None:
        nodes = tuple(map(float, design.nodes))
        burn_in = design.burn_in

    estimators = estimation.all_estimators
    own_learners = [estimator.own_learner for estimator in estimators.values() if estimator.own_learner is not None]
    learner = own_learners[0] if own_learners else estimation.learner
    extra_resets = sum(estimator.extra_resets for estimator in estimators.values())
    if estimation.control is not None:
        extra_resets += estimation.control.taken
    digests = [policy.source.policy or "" for policy in policies]
    return RunDesign(
        **vars(data.question.boundary),
        n_envs=data.n_envs,
        features=type(data.featurizer.map).__name__,
        n_features=data.featurizer.map.n_features,
        stepsize=0.0 if learner is None else float(learner.recursion.stepsizes[0] / nodes[0]),
        nodes=nodes,
        burn_in=burn_in,
        pilot_steps=data.spent.pilot_steps,
        restart_every=max(policy.estimation.restart_every * policy.estimation.log.restarted for policy in policies),
        band_from=band_from,
        seed=seed,
        methods={name: _method_in_words(name, data.for_row(name).estimation) for name in names},
        units={name: estimators[name].unit for name in names},
        tail_steps=sum(policy.spent.tail_steps for policy in policies),
        extra_resets=extra_resets,
        env=data.source.env_id,
        task=data.source.task or None,
        policy=" ".join(digests) if all(digests) else None,
        _notes={name: note for name in names if (note := _note(name, data.for_row(name)))} or None,
        _states=_places(data.question) or None,
        _continuing=data.question.continuing,
        _lacks_episodes=data.question.default_contrasts and any(map(_is_taken_for_endless, policies)),
    )


def _places(question: Question) -> dict[str, dict[str, list[float]]]:
    places: dict[str, dict[str, list[float]]] = {}
    for name, contrast in question.contrasts.items():
        if contrast._place is not None:
            places.setdefault(contrast._place.label, {})[name] = contrast._place.coordinates
    return places


def episodes(policies: Sequence[PolicyData]) -> Episodes | None:
    """The outcomes of the first episodes. None for a run of format 1, which kept none."""
    logs = [data.estimation.scores for data in policies]
    count = min(log.count for log in logs)
    kept = min(len(log.kept) for log in logs)
    if any(data.estimation.log.restarted or data.spent.cuts_episodes for data in policies):
        count = kept = 0  # We ended them ourselves.
    if count and not kept:
        return None

    table = logs[0].table.take(slice(kept))
    if len(policies) > 1:
        second = logs[1].table.take(slice(kept))
        return Episodes(count, table[RETURN] - second[RETURN], table[LENGTH] - second[LENGTH])
    # The successes that the user asked about, or else SB3's.
    flags = [column.name for column in logs[0].columns if column.is_flag and column.name in logs[0].reported]
    successes = table[flags[-1]] if flags else None
    return Episodes(count, table[RETURN], table[LENGTH], successes, _outcomes(policies[0]))


def _outcomes(data: PolicyData) -> dict[str, np.ndarray]:
    """For each mean over episodes: their outcomes, and the weight of the value that lies beyond each."""
    scored = data.estimation.scores.table
    played = data.estimation.log.table
    found = {}
    for name, contrast in data.question.contrasts.items():
        if isinstance(contrast, EpisodeContrast):
            found[name] = np.column_stack([scored[contrast.outcome], np.zeros(len(scored))])
        elif isinstance(contrast, StartValue) and data.question.boundary.terminal == "zero":
            found[name] = np.column_stack([played[DISCOUNTED], played[CARRY]])
    return found
