"""Contrasts that are the mean of one number an episode."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.estimators.base import Contrast, Estimator
from sntd_gym.estimators.track import Track
from sntd_gym.inference.tally import Terms
from sntd_gym.td.block import Block
from sntd_gym.td.logs import OUTCOMES

_METHODS = {"returns": "undiscounted return", "lengths": "episode length"}


@stored("episode-mean", "target sums outcome")
@dataclass
class EpisodeMean(Estimator):
    """`outcome` is one of the game log's `OUTCOMES`."""

    outcome: str

    @property
    def method(self) -> str:  # type: ignore[override]
        return _METHODS[self.outcome]

    @property
    def unit(self) -> Any:
        return "episode"

    def terms(self, block: Block) -> Terms:
        return Terms(block.outcomes[self.outcome][:, None], None)

    def overdue(self, track: Track) -> np.ndarray | None:
        return track.games.overdue(self.outcome)

    def is_deterministic(self, track: Track) -> bool:
        return track.games.summary.constant(OUTCOMES.index(self.outcome))


class EpisodeContrast(Contrast):
    needs_values = False
    outcome: ClassVar[str]

    def estimator(self, pilot: Any) -> Estimator:
        return EpisodeMean("value", None, self.outcome)

    def paper_estimator(self, plan: Any) -> Estimator:
        return self.estimator(plan)


@dataclass(frozen=True)
class EpisodeReturn(EpisodeContrast):
    """The expected undiscounted return of an episode, up to its time limit: SB3's `mean_reward`."""

    outcome = "returns"


@dataclass(frozen=True)
class EpisodeLength(EpisodeContrast):
    """The expected number of steps in an episode: SB3's `mean_ep_length`."""

    outcome = "lengths"
