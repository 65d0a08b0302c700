"""The one place that judges whether lanes, and the episodes of a lane, are independent evidence."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from sntd_gym.data.columns import LANE, RETURN, EpisodeTable
from sntd_gym.data.episodes import Timeline
from sntd_gym.data.provenance import Provenance
from sntd_gym.estimators.batch import Batch
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.stats.moments import Moments

_SAME_SUM = 1e-12  # Lanes whose checksums agree this closely took the same steps.
_FALSE_LINK = 0.01  # For all pairs of lanes together. A false link only widens the interval.
_FEWEST_VALUES = 3  # Independent lanes hardly ever agree on so many different returns.
# A correlation of successive returns is judged from this many pairs, if no few outcomes make their variance.
_FEWEST_PAIRS, _MOST_PAIR_SKEW = 30, 0.1
_HARMLESS_CORRELATION = 0.15  # It makes an interval 14% too narrow at most.
_CORRELATION_SIGMAS = 4.5  # A hundred looks then raise a false alarm in 1 of 3,000 runs.


class Dependence(NamedTuple):
    """What the data show of it.

    Attributes:
        repeats: How many times the typical independent outcome is counted, because lanes move together.
        identical_lanes: Whether all lanes took one trajectory.
        correlated: Whether each episode's return resembles the one before it in its lane.
    """

    repeats: float = 1.0
    identical_lanes: bool = False
    correlated: bool = False


def judge(estimation: Estimation, provenance: Provenance) -> Dependence:
    if not provenance.has_users_lanes:
        return Dependence(1.0, estimation.identical_lanes, are_correlated(estimation.log.pairs))
    table = _returns_by_lane(estimation.scores.table)
    return Dependence(_repeats(table), estimation.identical_lanes, are_correlated(_pairs_within_lanes(table)))


def took_same_steps(pilot: Batch, timeline: Timeline, lanes: int) -> bool:
    """Whether all lanes took one trajectory, as they do where the env ignores its seed."""
    signature = pilot.rewards + pilot.checksums
    sums = np.bincount(pilot.lane, signature * np.cos(timeline.age + timeline.episode // lanes))
    return len(sums) > 1 and bool(np.ptp(sums) <= _SAME_SUM * np.abs(signature).sum())


def _returns_by_lane(episodes: EpisodeTable) -> np.ndarray:
    """A row for each lane that has played, of as many returns as all of them have."""
    lanes = episodes[LANE].astype(np.int64)
    counts = np.bincount(lanes)
    counts = counts[counts > 0]
    positions = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.min() if len(counts) else 0)
    return episodes[RETURN][np.argsort(lanes, kind="stable")][positions]


def _repeats(table: np.ndarray) -> float:
    """How many times the typical independent outcome is counted, given a row of returns for each lane.

    It is 1 unless the k-th returns of some lanes are correlated, as those of the agents of one game are.
    """
    if len(table) < 2:
        return 1.0
    centred = table - table.mean(axis=1, keepdims=True)  # Lanes of different tasks have different means.
    noise = np.sqrt(centred**2 @ centred.T**2)
    threshold = -special.ndtri(_FALSE_LINK / (len(table) * (len(table) - 1) / 2))
    kind = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    telling = np.array([len(set(row)) >= _FEWEST_VALUES for row in table])
    linked = (centred @ centred.T > threshold * noise) | ((kind[:, None] == kind) & telling)
    sizes = np.bincount(csgraph.connected_components(linked, directed=False)[1])
    return float(sizes @ sizes / sizes.sum())


def _pairs_within_lanes(table: np.ndarray) -> Moments:
    """As `EpisodeLog.pairs`, but with each lane's returns standardized, because tasks that differ are no memory."""
    pairs = Moments.empty(3)
    if table.shape[1] > 1 and len(table := table[np.ptp(table, axis=1) > 0]):
        scores = (table - table.mean(axis=1, keepdims=True)) / table.std(axis=1, keepdims=True)
        earlier, later = scores[:, :-1].ravel(), scores[:, 1:].ravel()
        pairs.add(np.column_stack([earlier, later, later - earlier]))
    return pairs


def are_correlated(pairs: Moments) -> bool:
    """Whether each return resembles the one before it in its lane."""
    if pairs.count < _FEWEST_PAIRS or any(pairs.constant(i) or pairs.squared_skew(i) > _MOST_PAIR_SKEW for i in (0, 1)):
        return False
    earlier, later, difference = pairs.variance
    correlation = (earlier + later - difference) / (2 * (earlier * later) ** 0.5)
    return bool(correlation > max(_HARMLESS_CORRELATION, _CORRELATION_SIGMAS / pairs.count**0.5))
