"""How far an interval of episodes must reach for what they have not shown, and how far it can reach at all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.data.columns import LENGTH, RETURN, STEPS
from sntd_gym.estimators.contrasts import Contrast
from sntd_gym.intervals.evidence import Sample
from sntd_gym.intervals.outcomes import Growth, Outcomes, shifts_of_difference


class UnseenReach(NamedTuple):
    """How far an unseen episode could move a mean, down and up, and the outcomes of which the usual rule made that."""

    shifts: tuple[float, float]
    outcomes: tuple[Outcomes, ...]


def is_more_than_a_replay(name: str, data: PolicyData) -> bool:
    """True if the episodes differ, or `failure=` was given, which says that there can be one."""
    return data.episodes_differ or data.question.contrasts[name].failure is not None


def _outcomes(name: str, data: PolicyData) -> Outcomes | None:
    """What the usual allowance is made from. None unless the contrast's terms are single numbers by episode."""
    raw = data.estimation.raw.get(name)
    if raw is None or not raw.count:
        return None
    contrast = data.question.contrasts[name]
    return Outcomes(
        count=raw.count,
        mean=float(raw.mean[0]),
        low=float(raw.low[0]),
        high=float(raw.high[0]),
        failure=contrast.failure,
        may_fail_upward=contrast.may_fail_upward,
        is_allowed_for=data.question.unseen_failure,
        may_differ=is_more_than_a_replay(name, data),
        growth=_growth(contrast, data),
    )


def _growth(contrast: Contrast, data: PolicyData) -> Growth | None:
    episodes = data.estimation.scores.table
    if not (data.source.time_limit and contrast.from_start and len(episodes)):
        return None
    # Lengths always build up with themselves, so the returns say whether lasting is what an episode tries.
    score = RETURN if contrast.outcome == LENGTH else contrast.outcome
    gamma = data.estimation.gamma if contrast.needs_values else 1.0
    return Growth.of(episodes[score], episodes[LENGTH], data.source.time_limit, gamma)


def unseen_reach(name: str, policies: Sequence[PolicyData], is_solved: bool) -> UnseenReach:
    """The allowance of one policy's contrast, or of the difference between two."""
    shifts = []
    usual = []
    for data in policies:
        estimation = data.estimation
        own = estimation.estimators[name].unseen_shifts(data.state, estimation.raw.get(name), is_solved)
        if own is None and (outcomes := _outcomes(name, data)):
            usual.append(outcomes)
            own = outcomes.shifts(outcomes.count, is_solved)
        shifts.append(own if own and data.question.unseen_failure else (0.0, 0.0))
    return UnseenReach(shifts_of_difference(*shifts), tuple(usual) if len(usual) == len(policies) else ())


def within_possible_lengths(evidence: Sample, policies: Sequence[PolicyData]) -> Sample:
    """A time limit bounds the lengths only if they are counted in its own steps, which a monitor's need not be."""
    longest = []
    for data in policies:
        scores = data.estimation.scores
        log = data.estimation.log
        are_its_steps = np.isclose(scores.mean(LENGTH), log.mean(STEPS))
        limit = data.source.time_limit
        longest.append(limit if limit and are_its_steps and log.highest(STEPS) <= limit else math.inf)
    if len(policies) == 1:
        return replace(evidence, least=1.0, most=float(longest[0]))
    return replace(evidence, least=1.0 - longest[1], most=longest[0] - 1.0)
