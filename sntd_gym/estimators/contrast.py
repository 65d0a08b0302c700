"""What a contrast must provide."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from sntd_gym.data.columns import RETURN, Column
from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.paper import PaperPlan
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.features.default import SmoothBasis
from sntd_gym.features.featurizer import Featurizer
from sntd_gym.stats.tally import Range


class Contrast(ABC):
    """The base class of the quantities that can get an interval. Each chooses its own estimator.

    Use it in annotations. Its methods are internal, and may change.

    Attributes:
        needs_values: Whether it depends on gamma, features and a value function.
        from_start: Whether it is the mean of what an episode yields from its start.
        may_fail_upward: Whether a failure may raise it, as it does a cost.
        failure: What an episode would yield if it failed, where the user has said so.

    Examples:
        >>> import sntd_gym as sn
        >>> isinstance(sn.StartValue(), sn.Contrast)
        True
    """

    needs_values: ClassVar[bool] = True
    from_start: ClassVar[bool] = False
    may_fail_upward: ClassVar[bool] = False
    failure: float | None = None

    @property
    def is_mean_of_outcomes(self) -> bool:
        """Whether it averages what each episode yields, and so needs no features."""
        return self.from_start

    @property
    def known_range(self) -> Range | None:
        """Of each episode's term."""
        return None

    @property
    def column(self) -> Column | None:
        """What it reads from the infos."""
        return None

    @property
    def outcome(self) -> str:
        """The column of the `EpisodeTable` that it is made of, or that is most like it."""
        return RETURN if self.column is None else self.column.name

    @abstractmethod
    def estimator(self, pilot: Pilot) -> Estimator:
        """For the default design."""

    @abstractmethod
    def paper_estimator(self, plan: PaperPlan) -> Estimator:
        """For a `Design`."""

    def survives_restarts(self, tabular: bool) -> bool:
        """Whether it stays the same if we reset a task that never ends, which changes how often states are visited."""
        return False


class FixedContrast(Contrast):
    """A contrast whose rows in feature coordinates are known before the run."""

    def states(self) -> list[tuple[float, Any]]:
        """The observations whose values it adds and subtracts, each with its sign."""
        return []

    def rows(self, featurizer: Featurizer, basis: SmoothBasis | None = None) -> np.ndarray:
        """The paper's R, shaped `(q, d)`."""
        signed = [sign * featurizer.mean_features(featurizer.single(obs), basis) for sign, obs in self.states()]
        return np.sum(signed, axis=0)[None]

    def survives_restarts(self, tabular: bool) -> bool:
        return tabular
