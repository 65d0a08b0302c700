"""Contrasts that are read off the value function, and how the pilot sets each one up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.contrast import Contrast, FixedContrast
from sntd_gym.estimators.corrected import FixedTD, MeanTD, Support
from sntd_gym.estimators.paper import PaperMean, PaperPlan, PaperTD
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.probe import Neighbourhood, Probe
from sntd_gym.features.default import SmoothBasis
from sntd_gym.features.featurizer import Featurizer
from sntd_gym.stats.moments import Moments
from sntd_gym.td.rrtd import contrast_rows

_EPISODES_FOR_WEIGHTS = 50  # Terms by episode divide w by the mean length, which is then known to about 15%.
_NEEDED_SHARE = 0.05  # A sparse feature with less of a row's weight may be rare.
# The share of a row that may lie outside the features seen. Tiles generalize, so a state can lie well inside the
# data and partly outside their span. For other features it is rounding, which the whitening magnifies.
_TILE_SLACK = 0.5
_LEAST_SLACK = 1e-4
_MAGNIFICATION = 100
_FAR = 2  # A state with this many times the pilot's greatest leverage lies outside its data.
_ROUNDING = 1e-9


class _Fixed(FixedContrast):
    def estimator(self, pilot: Pilot) -> Estimator:
        states = [(sign, pilot.featurizer.single(obs)) for sign, obs in self.states()]
        by_episode = all(peer is not None and peer.solution.episodes >= _EPISODES_FOR_WEIGHTS for peer in pilot.peers)
        return fixed_td(pilot, self.rows(pilot.featurizer, pilot.solution.basis), states, by_episode)

    def paper_estimator(self, plan: PaperPlan) -> Estimator:
        rows = self.rows(plan.featurizer)
        return PaperTD(plan.target, None, rows, plan.reserve(rows))


@dataclass(frozen=True)
class StateValue(_Fixed):
    """The expected discounted return from one state. Outside a finite space, it is an approximation by the features.

    Args:
        obs: The state's observation as the env returns it, before an outermost `VecNormalize`.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"near goal": sn.StateValue(14)}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["near goal"].contains(0.8628)
        True
    """

    obs: Any

    def states(self) -> list[tuple[float, Any]]:
        return [(1.0, self.obs)]


@dataclass(frozen=True)
class ValueDifference(_Fixed):
    """The value of one state minus that of another.

    Args:
        a: The observation of the first state.
        b: The observation of the state whose value is subtracted.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"gain": sn.ValueDifference(14, 13)}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["gain"].contains(0.1211)
        True
    """

    a: Any
    b: Any

    def states(self) -> list[tuple[float, Any]]:
        return [(1.0, self.a), (-1.0, self.b)]


class Coordinates(_Fixed):
    """The user's own R: a vector or a matrix in feature coordinates. `label` names it in errors."""

    def __init__(self, label: str, array: np.ndarray) -> None:
        self.label = label
        self.array = array

    def rows(self, featurizer: Featurizer, basis: SmoothBasis | None = None) -> np.ndarray:
        return contrast_rows(self.label, self.array, featurizer.map.n_features)


@dataclass(frozen=True)
class MeanValue(Contrast):
    """The value of the states, averaged over the steps that the policy takes.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"mean": sn.MeanValue()}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> round(result["mean"].estimate, 1)
        0.6
    """

    def estimator(self, pilot: Pilot) -> Estimator:
        solution = pilot.solution
        row = (np.full(solution.n, 1 / solution.n) @ solution.features)[None]
        made = pilot.corrected(MeanTD, row, solution.fit.adjoint(row)[0], by_episode=False, rewards=Moments.empty(1))
        # With a constant among the features of a task that never ends, this is the mean reward over 1 - gamma.
        if not pilot.episodic and _has_constant(pilot):
            made.target = "value"
        if made.target == "projected" and pilot.boundary.terminal == "zero":
            made.probes = [Probe.start(pilot.lanes, constant=1.0)]
        return made

    def paper_estimator(self, plan: PaperPlan) -> Estimator:
        return PaperMean(plan.target, None, plan.featurizer.mean_features(plan.starts)[None])


def fixed_td(pilot: Pilot, rows: np.ndarray, states: list[tuple[float, Any]], by_episode: bool) -> FixedTD:
    """The estimator of fixed rows, which are the signed sum of the features of `states`, if any are given."""
    solution = pilot.solution
    featurizer = pilot.featurizer
    w, missed = solution.fit.adjoint(rows)
    visits = None
    slack = max(_MAGNIFICATION * featurizer.map.precision, _LEAST_SLACK)
    if sparse.issparse(solution.features):
        needed = np.abs(rows) > _NEEDED_SHARE * np.abs(rows).sum(axis=1, keepdims=True)
        visits = int(solution.visits[needed.any(axis=0)].min(initial=solution.n))
        slack = slack if featurizer.tabular else _TILE_SLACK
    determined = bool(missed.max() <= slack) and not any(_is_far(pilot, batch) for _, batch in states)
    support = Support(visits, determined, solution.fit.solved, bool(states))
    made = pilot.corrected(FixedTD, rows, w, by_episode=by_episode, first=pilot.reserve(rows), support=support)
    if made.target == "projected" and pilot.boundary.terminal == "zero":
        around = [Neighbourhood.around(featurizer.places(batch)[0], pilot.batch, sign) for sign, batch in states]
        made.probes = [Probe.start(pilot.lanes, *around)] if states else [_probe_for(pilot, row) for row in rows]
    return made


def _is_far(pilot: Pilot, state: Any) -> bool:
    whitening = pilot.solution.fit.whitening
    if whitening is None:
        return False
    leverage = np.sum((pilot.features_of(state) @ whitening) ** 2)
    return bool(
        leverage > len(whitening) and leverage > _FAR * ((pilot.solution.features @ whitening) ** 2).sum(axis=1).max()
    )


def _probe_for(pilot: Pilot, row: np.ndarray) -> Probe:
    """Weigh the visits to a state with these features, or else all steps as a regression would."""
    features = pilot.solution.features
    whitening = pilot.solution.fit.whitening
    batch = pilot.batch
    distances = (features * features).sum(axis=1) - 2 * (features @ row) + row @ row
    if distances.min() <= _ROUNDING * (row @ row) and batch.places is not None:
        return Probe.start(
            pilot.lanes, Neighbourhood.around(batch.places[batch.origin[distances.argmin()]], batch, 1.0)
        )
    return Probe.start(pilot.lanes, linear=None if whitening is None else whitening @ (row @ whitening))


def _has_constant(pilot: Pilot) -> bool:
    features = pilot.solution.features
    whitening = pilot.solution.fit.whitening
    if whitening is None:
        return bool(np.ptp(features.sum(axis=1)) < _ROUNDING)
    return pilot.solution.basis is not None or bool(np.sum((features.mean(axis=0) @ whitening) ** 2) > 1 - _ROUNDING)
