"""The estimator of a mean over episodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import LENGTH, RETURN, REWARD_ROUNDING, SUCCESS, EpisodeTable
from sntd_gym.estimators.base import Block, Estimator, RunState
from sntd_gym.estimators.contrasts import Contrast
from sntd_gym.intervals.tally import Terms

_METHODS = {RETURN: "undiscounted return", LENGTH: "episode length", SUCCESS: "success rate"}


@stored("episode-mean", "target sums outcome bounds")
@dataclass
class EpisodeMean(Estimator):
    """`outcome` names a column of the `EpisodeTable`."""

    outcome: str
    bounds: list[float] | None = None
    reads_values = False

    @classmethod
    def of(cls, contrast: Contrast) -> "EpisodeMean":
        known = contrast.known_range
        return cls("value", None, contrast.outcome, None if known is None else [known.low, known.high])

    @property
    def method(self) -> str:  # type: ignore[override]
        return _METHODS.get(self.outcome, self.outcome)

    @property
    def unit(self) -> Any:
        return "episode"

    def terms(self, block: Block) -> Terms:
        return self.terms_of(block.episodes)

    def terms_of(self, episodes: EpisodeTable) -> Terms:
        values = episodes[self.outcome]
        if self.bounds is not None:
            low, high = self.bounds
            slack = REWARD_ROUNDING * np.abs(self.bounds).max()
            for odd in values[(values < low - slack) | (values > high + slack)][:1]:
                what = "return" if self.outcome == RETURN else self.outcome
                raise ValueError(f"An episode's {what} was {odd:g}, outside bounds=({low:g}, {high:g}). Widen them.")
            values = np.clip(values, low, high)
        return Terms(values[:, None], None, episodes.first)

    def overdue(self, run: RunState) -> np.ndarray | None:
        return run.scores.overdue(self.outcome) if self.bounds is None else None

    def is_deterministic(self, run: RunState) -> bool:
        return run.scores.is_constant(self.outcome)
