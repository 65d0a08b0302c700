"""The scores of a few training seeds, with an allowance for a kind of run that they have not shown.

The constants were chosen on published results, which docs/measurements.md names.
"""

from dataclasses import replace

import numpy as np

from sntd_gym.stats.evidence import Sample, unseen_outcomes
from sntd_gym.stats.moments import Moments

_LOSS = 0.8  # A failed run has still learned something, so it forfeits less of the mean than a failed episode.
# On a hard task, one seed in twenty scores far above the rest: by the size of the mean, and these deviations more.
_LUCKY_DEVIATIONS = 3
_MOST_DEVIATIONS = 12  # In that size, for a positive mean. Seeds that agree so closely have reached the task's ceiling.
_RISK_OF_CALIBRATION = 0.05


def sample_of_seeds(scores: np.ndarray) -> tuple[float, Sample]:
    """Their mean, and its evidence."""
    moments = Moments.empty(1)
    moments.add(scores[:, None])
    sample, (fall, rise), mean = moments.sample(), moments.stakes(), float(moments.mean[0])
    deviation = (sample.variance * sample.count) ** 0.5
    size = -mean if mean < 0 else min(mean, _MOST_DEVIATIONS * deviation)
    luck = (size + _LUCKY_DEVIATIONS * deviation) / (sample.count + 1)
    lift = luck / unseen_outcomes(_RISK_OF_CALIBRATION)
    return mean, replace(sample, fall=_LOSS * fall, rise=_LOSS * rise, lift=lift)
