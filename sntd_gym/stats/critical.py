"""Critical values and tail probabilities of the self-normalized statistic."""

import functools
import json
import math
from collections.abc import Callable
from importlib import resources

import numpy as np
from scipy import special

from sntd_gym._support import checks
from sntd_gym.stats import simulation

BAND_SPANS = np.array([0.1, 0.3, 0.7, 1.4, 2.3, 3.5, 5.0, 7.0])
BAND_TAILS = np.array([0.95, 0.8, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.004])

_nodes, _weights = np.polynomial.legendre.leggauss(256)
# Squaring crowds the nodes near zero, where the integrand of a small statistic turns.
_SINES = np.sin(np.pi / 2 * ((_nodes + 1) / 2) ** 2)
_WEIGHTS = _weights * (_nodes + 1) / 2


def critical_value(confidence_level: float, *, q: int = 1, lanes: int = 1, band_from: float | None = None) -> float:
    """The critical value of the squared self-normalized statistic, which the paper calls kappa.

    Args:
        confidence_level: The chance that the statistic stays below it.
        q: The number of rows in the contrast. Above 1, the first call simulates for a few seconds.
        lanes: The number of independent series that are pooled.
        band_from: Make it hold at all looks from this share of the horizon on.

    Returns:
        Kappa. It is exact for `q=1` without a band, and otherwise simulated with a fixed seed.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> import sntd_gym as sn
        >>> round(sn.critical_value(0.95), 4)
        45.5261
    """
    tail = 1 - checks.level(confidence_level)
    q = checks.integer("q", q, 1, checks.MAX_JOINT)
    lanes = checks.integer("lanes", lanes, 1, checks.MAX_LANES)
    if band_from is not None and band_from != 1:
        tail = tail_per_look(tail, q, lanes, checks.real("band_from", band_from, 0, 1))
    return quantile(tail, q, lanes)


def tail_probability(statistic: float, q: int, lanes: int) -> float:
    """The chance that the statistic exceeds `statistic` at one planned look."""
    if statistic <= 0:
        return 1.0
    if q > 1:
        return float(special.chdtrc(q, statistic * simulation.schur_complements(q, lanes)).mean())
    y = math.sqrt(min(statistic, 1e200) / lanes) / _SINES
    log_ratio = np.log(2 * y / -np.expm1(-2 * y)) - y
    return float(_WEIGHTS @ np.exp(lanes / 2 * log_ratio))


def bisect(exceeds: Callable[[float], bool], low: float, high: float) -> float:
    """The point between two positive bounds at which `exceeds` turns true."""
    for _ in range(48):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if exceeds(middle) else (middle, high)
    return high


@functools.lru_cache(maxsize=1024)
def quantile(tail: float, q: int, lanes: int) -> float:
    return bisect(lambda kappa: tail_probability(kappa, q, lanes) < tail, 1e-20, 1e10)


def band_penalties(q: int, lanes: int, *, paths: int, length: float) -> np.ndarray:
    """Simulate log(tail over the band / tail at one look) on the grid of spans and tails."""
    kappas = simulation.band_quantiles(q, lanes, BAND_SPANS, BAND_TAILS, paths=paths, length=length)
    return np.log(BAND_TAILS / [[tail_probability(float(k), q, lanes) for k in row] for row in kappas])


@functools.lru_cache(maxsize=32)
def _penalties(q: int, lanes: int) -> np.ndarray:
    if q > 1:  # The penalty hardly changes past 16 lanes, and the simulation's cost does.
        return band_penalties(q, min(lanes, 16), paths=max(50, 1000 // q), length=80)
    table = json.loads(resources.files("sntd_gym.stats").joinpath("band_table.json").read_text())
    known = -1 / np.sqrt(table["lanes"])
    return np.apply_along_axis(lambda column: np.interp(-(lanes**-0.5), known, column), 0, table["penalties"])


@functools.lru_cache(maxsize=1024)
def tail_per_look(tail: float, q: int, lanes: int, band_from: float | None) -> float:
    """The tail to allow at each look so that a whole band misses with probability `tail`."""
    if band_from is None:
        return tail
    span = -math.log(band_from)
    by_span = [np.interp(-math.log(tail), -np.log(BAND_TAILS), row) for row in _penalties(q, lanes)]
    ratio = np.interp(math.sqrt(span), np.sqrt([0, *BAND_SPANS]), [0, *by_span])
    # Off the grid, crossings are rare events whose rate is linear in the span and in log(1 / tail).
    rarer = max(1.0, math.log(tail) / math.log(BAND_TAILS[-1]))
    longer = max(1.0, span / BAND_SPANS[-1])
    return tail / (1 + math.expm1(ratio) * rarer * longer)
