"""Whether a sequence that should be exchangeable has a trend or a change of level."""

import numpy as np
from scipy import special

_FALSE_ALARM = 0.002  # Small beside the 5% by which an interval may miss.
_ROUNDING = 1e-12
_LONGEST = 4096  # Longer rows are averaged in stretches, which keeps the time linear.


def drifts(table: np.ndarray) -> bool:
    """Whether the rows, each a sequence in time with a level of its own, change together.

    It is a CUSUM test of the values, which sees a few early failures, and of their ranks, which sees a small trend
    among rare outliers.
    """
    rows, length = table.shape
    if length < 2:
        return False
    if (stretch := -(-length // _LONGEST)) > 1:
        length //= stretch
        table = table[:, : length * stretch].reshape(rows, length, stretch).mean(axis=2)
    _, position, counts = np.unique(table, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[position].reshape(table.shape)
    return bool(max(_largest_excursion(table), _largest_excursion(ranks)) > special.kolmogi(_FALSE_ALARM / 2))


def _largest_excursion(table: np.ndarray) -> float:
    """Without a change, the scaled sums are a Brownian bridge, whose largest size has Kolmogorov's distribution."""
    table = table[np.ptp(table, axis=1) > _ROUNDING * np.abs(table).max(axis=1)]
    if not len(table):
        return 0.0
    centred = table - table.mean(axis=1, keepdims=True)
    scale = np.sqrt((centred**2).sum() / (1 - 1 / table.shape[1]))
    return float(np.abs(centred.sum(axis=0).cumsum()).max() / scale)
