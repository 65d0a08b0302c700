"""The difference between the means of two samples."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Bounded, BoundedDifference, Sample, has_spread
from sntd_gym.intervals.interval import Interval, Problem
from sntd_gym.intervals.outcomes import shifts_of_difference


def welch(a: Sample, b: Sample) -> Sample:
    """Welch's, with the skewness and the allowances of both."""
    variance = a.variance + b.variance
    freedom = 1.0
    if variance and a.freedom and b.freedom:  # A single value has no variance to weigh.
        freedom = 1 / sum((sample.variance / variance) ** 2 / sample.freedom for sample in (a, b))
    skew = (a.skew * a.variance**1.5 - b.skew * b.variance**1.5) / (variance or 1) ** 1.5
    unseen_shifts = shifts_of_difference((a.shift_down, a.shift_up), (b.shift_down, b.shift_up))
    extra_down, extra_up = shifts_of_difference((a.extra_down, a.extra_up), (b.extra_down, b.extra_up))
    ends = a.least - b.most, a.most - b.least
    return Sample(min(a.count, b.count), variance, freedom, skew, *unseen_shifts, None, extra_down, extra_up, *ends)


def of_algorithms(a: Sample, b: Sample) -> Sample:
    """Welch's for seeds. It allows for one unseen seed in all, which is as likely on either side."""
    both = welch(a, b)
    return replace(
        both, **{name: getattr(both, name) / 2 for name in ("shift_down", "shift_up", "extra_down", "extra_up")}
    )


def unpaired_difference(first: Interval, second: Interval) -> Any:
    """The first mean minus the second. It has the problem of either, unless that is only a lack of variation."""
    estimate = np.array([first.estimate - second.estimate])
    level = first.confidence_level
    target = interval.weakest([first.target, second.target])
    a: Any = first._evidence
    b: Any = second._evidence
    problems = [
        Problem(interval.cause_of(found), label + found.reason)
        for label, found in (("", first), ("In the baseline: ", second))
        if found.status != interval.OK
    ]
    if not (has_spread(a) and has_spread(b)):
        return replace(interval.unavailable(estimate, level, target, interval.gravest(problems)), method=first.method)
    evidence = BoundedDifference(a, b) if isinstance(a, Bounded) else welch(a, b)
    found = interval.confidence_set(estimate, evidence, level, target, is_solved=len(problems) < 2)
    problem = interval.gravest(problem for problem in problems if problem.cause != interval.NO_VARIATION)
    return interval.flagged(replace(found, method=first.method), problem)


def paired_successes(found: Interval, band: bool) -> Any:
    """A narrower interval for paired successes, from the bound that holds for any differences.

    The difference is the share of the pairs that only the first policy won, minus the share that only the second won.
    """
    if not isinstance(evidence := found._evidence, Bounded):
        return found
    if band:
        return interval.revised(found, replace(evidence, of_pairs=True))
    counts = dict(zip(evidence.points, evidence.weights, strict=True))
    n = sum(evidence.weights)
    wins = counts.get(1.0, 0.0)
    losses = counts.get(0.0, 0.0)
    shares = [Bounded(0.0, 1.0, (0.0, 1.0), (n - count, count), binomial=True) for count in (wins, losses)]
    # Half a pair of each kind is added, as the shares are opposed even where one of them has not been seen.
    correlation = -math.sqrt((wins + 0.5) * (losses + 0.5) / ((n - wins + 0.5) * (n - losses + 0.5)))
    return interval.revised(found, BoundedDifference(shares[0], shares[1], correlation))
