"""The check on an extrapolated tail."""

import numpy as np

from sntd_gym.diagnostics.reading import Reading
from sntd_gym.estimators.tail import ExtrapolatedReturn
from sntd_gym.inference import interval
from sntd_gym.inference.interval import Problem
from sntd_gym.inference.tally import MOST_SKEW
from sntd_gym.td.logs import DISCOUNTED

# For the three checks of the tail. A trend in the TD errors goes on for several more quarters of the episode, and
# the trend in terminations is a worst case already.
_SIGMAS, _WEIGHTS = np.array([2, 2.5, 2]), np.array([1, 4, 0.5])


def unsettled(reading: Reading) -> Problem | None:
    if not isinstance(estimator := reading.estimator, ExtrapolatedReturn):
        return None
    size, noise = estimator.unrest(reading.track.gamma)
    # Returns that hardly vary must not pass for regular because the tail's noise hides them.
    summary = reading.track.log.summary
    hidden = (
        summary.squared_skew(DISCOUNTED) > MOST_SKEW and reading.half_width > 4 * summary.standard_error[DISCOUNTED]
    )
    changing = ((size - _SIGMAS * noise) * _WEIGHTS > reading.material).any()
    if estimator.tail.resolved and not changing and not (hidden and estimator.tail.cuts[1]):
        return None
    return Problem(
        interval.SHORT_TIME_LIMIT,
        "Episodes are cut off while their rewards or their chance of ending are still changing, so the value past the "
        'limit is a guess. If the limit is part of the task, pass truncation="terminal"; otherwise raise it or lower '
        "gamma.",
    )
