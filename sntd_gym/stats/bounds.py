"""Lower bounds on a mean that hold at any sample size. An upper bound is the mirror image of one."""

import math

import numpy as np
from scipy import special

from sntd_gym.stats import critical

# The shares of its wealth that each bettor stakes. Halving them costs a tenth of the width at worst.
_BETS = 0.95 * 0.5 ** np.arange(20)
_BETTORS = 1 / ((np.arange(20) + 1) * (np.arange(20) + 2))  # Their starting wealth, which sums to less than 1.
_TINY = 1e-15  # Of the mean.


def least_plausible_mean(points: np.ndarray, weights: np.ndarray, risk: float) -> float:
    """A lower bound on the mean of independent outcomes from 0 up, each of which came as often as its weight.

    It is too high with the chance `risk` at most, at all numbers of outcomes at once. They need no upper bound.
    """
    mean = float(weights @ points / weights.sum())

    def is_plausible(guess: float) -> bool:
        """Bets that are fair at the true mean rarely ever multiply their stake (Waudby-Smith and Ramdas, 2024)."""
        growth = np.log1p(np.outer(_BETS, points / guess - 1)) @ weights
        return bool(np.logaddexp.reduce(growth + np.log(_BETTORS)) < -math.log(risk))

    return 0.0 if not mean or is_plausible(_TINY * mean) else critical.bisect(is_plausible, _TINY * mean, mean)


def least_plausible_rate(hits: float, misses: float, risk: float) -> float:
    """Clopper and Pearson's (1934) bound, for one look at independent trials."""
    return float(special.betaincinv(hits, misses + 1, risk)) if hits else 0.0


def plausible_rates(hits: float, misses: float, risk: float) -> tuple[float, float]:
    """Clopper and Pearson's interval, with half the risk on each side."""
    return least_plausible_rate(hits, misses, risk / 2), 1 - least_plausible_rate(misses, hits, risk / 2)
