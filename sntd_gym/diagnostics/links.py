"""Which lanes of a user's vector env move together, as the agents of one game do."""

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from sntd_gym.data.scores import LANE, ScoreLog

_FALSE_ALARM = 0.01  # For all pairs together. A false link only widens the interval.
_FEWEST_VALUES = 3  # Independent lanes hardly ever agree on so many different returns.


def returns_by_lane(games: ScoreLog) -> np.ndarray:
    """A row for each lane that has played, of as many returns as all of them have."""
    returns = [games.kept[games.kept[:, LANE] == lane, 0] for lane in range(len(games.clock.ages))]
    played = [each for each in returns if len(each)]
    fewest = min(map(len, played), default=0)
    return np.array([each[:fewest] for each in played]).reshape(len(played), fewest)


def repeats(games: ScoreLog) -> float:
    """How many times the typical independent outcome is counted: 1 unless the lanes' k-th returns are correlated."""
    if len(table := returns_by_lane(games)) < 2:
        return 1.0
    centred = table - table.mean(axis=1, keepdims=True)  # Lanes of different tasks have different means.
    noise = np.sqrt(centred**2 @ centred.T**2)
    threshold = -special.ndtri(_FALSE_ALARM / (len(table) * (len(table) - 1) / 2))
    kind = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    telling = np.array([len(set(row)) >= _FEWEST_VALUES for row in table])
    linked = (centred @ centred.T > threshold * noise) | ((kind[:, None] == kind) & telling)
    sizes = np.bincount(csgraph.connected_components(linked, directed=False)[1])
    return float(sizes @ sizes / sizes.sum())
