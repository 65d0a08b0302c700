"""Contrasts that are the mean of one number an episode."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.data.columns import EpisodeTable
from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.batch import Block
from sntd_gym.estimators.contrast import Contrast
from sntd_gym.estimators.records import Records
from sntd_gym.stats.tally import Range, Terms

_METHODS = {"returns": "undiscounted return", "lengths": "episode length", "successes": "success rate"}
_ROUNDING = 1e-6  # Of the bounds' size: rewards often have single precision.


@stored("episode-mean", "target sums outcome bounds")
@dataclass
class EpisodeMean(Estimator):
    """`outcome` names a column of the `EpisodeTable`."""

    outcome: str
    bounds: list[float] | None = None
    reads_values = False

    @property
    def method(self) -> str:  # type: ignore[override]
        return _METHODS[self.outcome]

    @property
    def unit(self) -> Any:
        return "episode"

    def terms(self, block: Block) -> Terms:
        return self.terms_of(block.episodes)

    def terms_of(self, episodes: EpisodeTable) -> Terms:
        values = episodes[self.outcome]
        if self.bounds is not None:
            (low, high), slack = self.bounds, _ROUNDING * np.abs(self.bounds).max()
            for odd in values[(values < low - slack) | (values > high + slack)][:1]:
                raise ValueError(f"An episode's return was {odd:g}, outside bounds=({low:g}, {high:g}). Widen them.")
            values = np.clip(values, low, high)
        return Terms(values[:, None], None, episodes.first)

    def overdue(self, records: Records) -> np.ndarray | None:
        return records.scores.overdue(self.outcome) if self.bounds is None else None

    def is_deterministic(self, records: Records) -> bool:
        return records.scores.is_constant(self.outcome)


class EpisodeContrast(Contrast):
    needs_values, from_start = False, True
    outcome: ClassVar[str]

    def estimator(self, pilot: Any) -> Estimator:
        return EpisodeMean("value", None, self.outcome, None if self.known_range is None else [*self.known_range[:2]])

    def paper_estimator(self, plan: Any) -> Estimator:
        return self.estimator(plan)


@dataclass(frozen=True)
class EpisodeReturn(EpisodeContrast):
    """The expected undiscounted return of an episode, up to its time limit: SB3's `mean_reward`.

    It is the `Monitor`'s return of a whole game, where the env has one.

    Args:
        bounds: The lowest and the highest return possible. The interval is then guaranteed at any number of episodes.
    """

    bounds: tuple[float, float] | None = field(default=None, metadata={"added": True})
    outcome = "returns"

    def __post_init__(self) -> None:
        if self.bounds is not None:
            bounds = checks.finite("bounds", self.bounds)
            if bounds.shape != (2,) or bounds[0] >= bounds[1]:
                raise ValueError(f"bounds must be (low, high) with low < high, got {checks.show(self.bounds)}.")
            object.__setattr__(self, "bounds", tuple(bounds.tolist()))

    @property
    def known_range(self) -> Range | None:
        return self.bounds and Range(*self.bounds)


@dataclass(frozen=True)
class EpisodeLength(EpisodeContrast):
    """The expected number of steps in an episode: SB3's `mean_ep_length`."""

    outcome = "lengths"


@dataclass(frozen=True)
class SuccessRate(EpisodeContrast):
    """The chance that an episode's last step has a true `info["is_success"]`, with an exact binomial interval."""

    outcome = "successes"

    @property
    def known_range(self) -> Range:
        return Range(0.0, 1.0, binary=True)
