"""Seeded simulation of the pivotal laws that have no closed form."""

import functools

import numpy as np

_SEED = 2026
_LOG_STEP = 0.02
_WARM_UP = 300
# A grid misses part of a diffusion's maximum: Broadie, Glasserman and Kou's (1997) constant restores it.
_OVERSHOOT = 0.5826


@functools.lru_cache(maxsize=32)
def schur_complements(q: int, lanes: int) -> np.ndarray:
    """Draw S such that the statistic is distributed as chi-square(q) / S.

    The bridge matrix K is rotation invariant and independent of the endpoint, so S is the reciprocal of any
    diagonal entry of its inverse. K comes from its Karhunen-Loeve series, the remainder replaced by its mean.
    """
    rng = np.random.default_rng([_SEED, q, lanes])
    terms = max(12, -(-max(60, 10 * q) // lanes))
    variances = 1 / (np.pi * np.arange(1, terms + 1)) ** 2
    scales = np.repeat(np.sqrt(variances / lanes), lanes)[:, None]
    remainder = (1 / 6 - variances.sum()) * np.eye(q)
    batch = max(1, 2**20 // (q * len(scales)))
    draws = []
    for _ in range(24):
        z = rng.standard_normal((batch, len(scales), q)) * scales
        inverse = np.linalg.solve(z.transpose(0, 2, 1) @ z + remainder, np.eye(q)[None])
        draws.append(1 / np.einsum("nii->ni", inverse).ravel())
    # Means of equal-probability bins keep the law and make each tail evaluation cheap.
    ordered = np.sort(np.concatenate(draws))
    return np.array([part.mean() for part in np.array_split(ordered, min(len(ordered), 8192))])


def band_quantiles(
    q: int, lanes: int, spans: np.ndarray, tails: np.ndarray, *, paths: int, length: float
) -> np.ndarray:
    """Upper quantiles `(span, tail)` of the statistic's supremum over a window of log-time.

    The statistic is stationary in log-time, so each path of `length` units yields many windows.
    """
    from scipy.ndimage import maximum_filter1d

    rng = np.random.default_rng([_SEED, q, lanes, 1])
    keep = np.exp(-_LOG_STEP)
    gap = 1 - keep
    # Time is rescaled after every step so that the present is 1.
    w = rng.standard_normal((paths, lanes, q))
    h = w / 3
    g = np.einsum("pli,plj->pij", w, w) / (3 * lanes) + np.eye(q) / 6
    suprema = np.empty((paths, round(length / _LOG_STEP)), dtype=np.float32)
    for step in range(-_WARM_UP, suprema.shape[1]):
        before = w * keep**0.5
        w = before + gap**0.5 * rng.standard_normal(w.shape)
        h = h * keep**2.5 + gap / 6 * ((2 * keep + 1) * before + (keep + 2) * w)
        middle = (before + w) / 2
        change = w - before
        fresh = np.einsum("pli,plj->pij", middle, middle) + np.einsum("pli,plj->pij", change, change) / 12
        g = g * keep**2 + gap * (fresh / lanes + gap / 6 * np.eye(q))
        if step < 0:
            continue
        cross = np.einsum("pli,plj->pij", h - w / 6, w) / lanes
        bridge = g - cross - cross.transpose(0, 2, 1)
        end = w.sum(axis=1) / lanes**0.5
        solved = end / bridge[:, 0] if q == 1 else np.linalg.solve(bridge, end[..., None])[..., 0]
        root = np.sqrt((end * solved).sum(axis=1))
        suprema[:, step] = (root + _OVERSHOOT * _LOG_STEP**0.5 * np.linalg.norm(solved, axis=1) / root) ** 2
    rows = []
    for span in spans:
        size = round(span / _LOG_STEP) + 1
        windows = maximum_filter1d(suprema, size, axis=1)[:, size:-size:5]
        rows.append(np.quantile(windows, 1 - tails))
    return np.array(rows)
