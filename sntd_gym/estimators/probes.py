"""Probes hold a projected value against the returns of nearby steps, which shows the features' error."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.base import Block
from sntd_gym.td.normalizer import Bridges
from sntd_gym.td.recursion import dense_traces

_FALSE_ALARM = 0.004  # Small beside the 5% by which an interval may miss.
_FEWEST_EXACT_VISITS = 10  # With fewer, a place does not recur, and its neighbours stand in.
_NEAREST_SHARE = 0.01


@stored("neighbourhood", "centre scale radius weight")
@dataclass
class Neighbourhood:
    """The steps within `radius` of `centre`, in units of `scale`, each with `weight`."""

    centre: np.ndarray
    scale: np.ndarray
    radius: float
    weight: float

    @classmethod
    def around(cls, centre: np.ndarray, pilot: Transitions, sign: float, is_box: bool) -> "Neighbourhood":
        """The visits to a place or, if it hardly recurs in a continuous space, the nearest hundredth of the steps."""
        assert pilot.places is not None
        spread = pilot.places.std(axis=0)
        made = cls(centre, np.where(spread > 0, spread, 1), 0.0, sign)
        distances = made._distances(pilot)
        if (distances == 0).sum() < _FEWEST_EXACT_VISITS and (is_box or (pilot.places % 1).any()):
            made.radius = float(np.quantile(distances, _NEAREST_SHARE))
        made.weight = sign * len(distances) / max(int((distances <= made.radius).sum()), 1)
        return made

    def _distances(self, steps: Transitions) -> np.ndarray:
        return np.linalg.norm((steps.places - self.centre) / self.scale, axis=1)[steps.origin]

    def weights(self, steps: Transitions) -> np.ndarray:
        return self.weight * (self._distances(steps) <= self.radius)


@stored("probe", "constant linear neighbourhoods traces bridges")
@dataclass
class Probe:
    """Measures how far the returns of some steps lie from TD's values there, which shows poor features.

    A step's weight is `constant`, plus its features times `linear`, plus that of its neighbourhoods.
    """

    constant: float
    linear: np.ndarray | None
    neighbourhoods: list[Neighbourhood]
    traces: np.ndarray
    bridges: Bridges

    @classmethod
    def start(
        cls, n_envs: int, *neighbourhoods: Neighbourhood, constant: float = 0.0, linear: np.ndarray | None = None
    ) -> "Probe":
        return cls(constant, linear, list(neighbourhoods), np.zeros((n_envs, 1)), Bridges.empty(n_envs, 1))

    def add(self, block: Block) -> None:
        steps = block.steps
        errors = block.fitted.errors
        weights = np.full(len(errors), self.constant) + sum(
            neighbourhood.weights(steps) for neighbourhood in self.neighbourhoods
        )
        if self.linear is not None:
            weights += block.fitted.features @ self.linear
        traces = dense_traces(self.traces, weights[:, None], steps.discounts, block.age == 0, steps.sub_env)
        self.bridges.add(traces * errors[:, None], steps.sub_env)

    @property
    def radius(self) -> float:
        """How far its steps lie from their states. It is 0 if those recur."""
        return max((neighbourhood.radius for neighbourhood in self.neighbourhoods), default=0.0)

    @property
    def squared_error(self) -> float:
        """The square of the disagreement, or of its standard error if that is larger."""
        variance = 6 * self.bridges.evidence().matrix[0][0] / self.bridges.count
        return float(max(self.bridges.mean[0] ** 2, variance))

    @property
    def gap(self) -> float:
        """A lower confidence bound on the size of the disagreement."""
        return float(abs(self.bridges.mean[0]) - self.bridges.evidence().half_width(_FALSE_ALARM))
