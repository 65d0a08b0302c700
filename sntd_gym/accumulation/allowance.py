"""How far an interval of episodes must reach for what they have not shown, and how far it can reach at all."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.data.columns import LENGTH, RETURN, STEPS
from sntd_gym.intervals.evidence import Sample, unseen_shifts


def is_more_than_a_replay(name: str, data: PolicyData) -> bool:
    """True if the episodes differ, or `failure=` was given, which says that there can be one."""
    return data.episodes_differ or data.question.contrasts[name].failure is not None


def own_shifts(name: str, data: PolicyData, is_solved: bool) -> tuple[float, float]:
    """The unseen outcome is a failure or, for an agent that usually falls, an episode that lasts.

    Unless the user says what a failure is worth, it forfeits the size of the mean.
    """
    estimation = data.estimation
    contrast = data.question.contrasts[name]
    raw = estimation.raw.get(name)
    shifts = estimation.estimators[name].unseen_shifts(data.state, raw, is_solved)
    if shifts is not None:
        return shifts
    if raw is None or not raw.count:
        return 0.0, 0.0
    mean = float(raw.mean[0])
    zero = contrast.failure or 0.0
    gamma = estimation.gamma if contrast.needs_values else 1.0
    # Lengths always build up with themselves, so the returns say whether lasting is what an episode tries.
    outcome = RETURN if contrast.outcome == LENGTH else contrast.outcome
    stretch = estimation.scores.stretch(outcome, data.source.time_limit, gamma, zero) * contrast.from_start
    possible = [raw.low[0], raw.high[0], mean + stretch * (mean - zero)]
    # An agent that pays the same cost each time may never have reached its goal, and then can only do better.
    if contrast.may_fail_upward or (is_solved and mean < 0 and contrast.failure is None):
        possible.append(mean + abs(mean))
    return unseen_shifts(raw.count, mean, min(possible), max(possible), contrast.failure)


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
