"""The scores of a few training seeds, with an allowance for a kind of run that they have not shown.

The constants were chosen on published results, which docs/measurements.md names.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sntd_gym.stats.evidence import Sample, unseen_outcomes
from sntd_gym.stats.moments import Moments

_LOSS = 0.8  # A failed run has still learned something, so it forfeits less of the mean than a failed episode.
# On a hard task, one seed in twenty scores far above the rest: by the size of the mean, and these deviations more.
_LUCKY_DEVIATIONS = 3
_MOST_DEVIATIONS = 20  # In that size, for a positive mean. Seeds that agree so closely have reached the task's ceiling.
_RISK_OF_CALIBRATION = 0.05
_SHARE_OF_ZEROS = 1 / 3  # From here on, Atari's intervals covered 0.6 to 0.9.


class Unseen(NamedTuple):
    """What one more seed might score. Each field has a number for each task."""

    failed: np.ndarray
    best: np.ndarray
    lucky: np.ndarray


def unseen_seed(mean: np.ndarray, deviation: np.ndarray, low: np.ndarray, high: np.ndarray) -> Unseen:
    """From the mean of the seeds so far, their standard deviation, and their extremes."""
    size = np.where(mean < 0, -mean, np.minimum(mean, _MOST_DEVIATIONS * deviation))
    return Unseen(np.minimum(mean - abs(mean), low), high, mean + size + _LUCKY_DEVIATIONS * deviation)


def with_allowance(sample: Sample, means: np.ndarray, counts: np.ndarray | int, unseen: Unseen) -> Sample:
    """Allow for that seed in the mean over some tasks, which have these `means` of `counts` seeds.

    The tasks' unseen failures add in cubes, as the skewness that they stand for does. Luck strikes one typical task.
    """
    failed, best, lucky = ((score - means) / ((counts + 1) * len(means)) for score in unseen)
    fall, rise = (_LOSS * float(np.linalg.norm(np.maximum(each, 0), 3)) for each in (-failed, best))
    luck = math.sqrt(np.mean(np.maximum(lucky, 0) ** 2))
    return replace(sample, fall=fall, rise=rise, lift=luck / unseen_outcomes(_RISK_OF_CALIBRATION))


def lacks_scale(scores: np.ndarray, nothing: float = 0.0) -> bool:
    """Whether so many seeds scored `nothing` that the sample does not show what a seed can score."""
    return bool(np.count_nonzero(scores == nothing) >= _SHARE_OF_ZEROS * len(scores))


def sample_of_seeds(
    scores: np.ndarray, least: float = -math.inf, most: float = math.inf, nothing: float = 0.0
) -> tuple[float, Sample]:
    """Their mean, and its evidence. No score can lie outside `least` and `most`."""
    moments = Moments.empty(1)
    moments.add(scores[:, None])
    sample = moments.sample()
    mean = moments.mean
    unseen = unseen_seed(mean, np.sqrt(sample.variance * sample.count), moments.low, moments.high)
    if math.isfinite(most) and lacks_scale(scores, nothing):
        unseen = unseen._replace(best=np.array(most))
    return float(mean[0]), with_allowance(replace(sample, least=least, most=most), mean, sample.count, unseen)
