"""The scores of a few training seeds, with an allowance for a kind of run that they have not shown.

The constants were chosen on published results, which docs/measurements.md names.
"""

import math
from dataclasses import replace

import numpy as np

from sntd_gym.stats.evidence import Sample, unseen_outcomes
from sntd_gym.stats.moments import Moments

_LOSS = 0.8  # A failed run has still learned something, so it forfeits less of the mean than a failed episode.
# On a hard task, one seed in twenty scores far above the rest: by the size of the mean, and these deviations more.
_LUCKY_DEVIATIONS = 3
_MOST_DEVIATIONS = 20  # In that size, for a positive mean. Seeds that agree so closely have reached the task's ceiling.
_RISK_OF_CALIBRATION = 0.05
_SHARE_OF_ZEROS = 1 / 3  # From here on, Atari's intervals covered 0.6 to 0.9.


def lacks_scale(scores: np.ndarray) -> bool:
    """Whether so many seeds scored nothing that the sample does not show what a seed can score."""
    return bool(np.mean(scores == 0) >= _SHARE_OF_ZEROS)


def sample_of_seeds(scores: np.ndarray, least: float = -math.inf, most: float = math.inf) -> tuple[float, Sample]:
    """Their mean, and its evidence. No score can lie outside `least` and `most`."""
    moments = Moments.empty(1)
    moments.add(scores[:, None])
    sample, (fall, rise), mean = moments.sample(), moments.stakes(), float(moments.mean[0])
    deviation = (sample.variance * sample.count) ** 0.5
    size = -mean if mean < 0 else min(mean, _MOST_DEVIATIONS * deviation)
    luck = (size + _LUCKY_DEVIATIONS * deviation) / (sample.count + 1)
    lift = luck / unseen_outcomes(_RISK_OF_CALIBRATION)
    if lacks_scale(scores) and math.isfinite(most):
        rise = (most - mean) / (sample.count + 1)
    return mean, replace(sample, fall=_LOSS * fall, rise=_LOSS * rise, lift=lift, least=least, most=most)
