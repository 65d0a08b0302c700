"""How well the steps have covered the states on which a value rests, where features are sparse."""

import numpy as np

from sntd_gym.td.lstd import Audit

_NEEDED_SHARE = 0.05  # A feature with less of a row's weight may be rare.
_LONG_STAY = 100  # Steps in one state that tell as much about it as one departure.


def fewest_visits(rows: np.ndarray, visits: np.ndarray) -> int:
    """The visits to the rarest feature that these contrast rows need, given those to each."""
    needed = np.abs(rows) > _NEEDED_SHARE * np.abs(rows).sum(axis=1, keepdims=True)
    return int(visits[needed.any(axis=0)].min(initial=visits.sum()))


def are_unknown(visits: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """For each state, whether it was left at most once."""
    return departures + visits // _LONG_STAY <= 1


def unexplored(audit: Audit, w: np.ndarray, gamma: float) -> float:
    """For one-hot features: how far the unknown states could move a value with the weights `w` of `Audit.solve`.

    It is the flow into them, times the spread of the values. Off its diagonal, -A holds the discounted moves.
    """
    visits = audit.energy
    diagonal = audit.matrix.diagonal()
    stays = np.round((visits - diagonal) / gamma) if gamma else 0
    is_unknown = are_unknown(visits, visits - stays)
    flow = np.abs(w) @ (visits * is_unknown - audit.matrix @ is_unknown)
    mean = np.average(audit.initial, weights=visits)
    return float(flow * np.sqrt(np.average((audit.initial - mean) ** 2, weights=visits)))
