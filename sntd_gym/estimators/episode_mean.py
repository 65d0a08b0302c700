"""The estimator of a mean over episodes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import LENGTH, RETURN, REWARD_ROUNDING, SUCCESS, EpisodeTable
from sntd_gym.estimators.base import Block, Estimator, RunState
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem
from sntd_gym.intervals.tally import Terms

_METHODS = {RETURN: "undiscounted return", LENGTH: "episode length", SUCCESS: "success rate"}


@stored("episode-mean", "target sums outcome bounds")
@dataclass
class EpisodeMean(Estimator):
    """The mean of the column `outcome` of the `EpisodeTable`, whose values must lie within any `bounds`."""

    outcome: str
    bounds: list[float] | None = None

    @property
    def method(self) -> str:  # type: ignore[override]
        return _METHODS.get(self.outcome, self.outcome)

    @property
    def unit(self) -> Literal["episode"]:
        return "episode"

    def terms(self, block: Block) -> Terms:
        return self.terms_of(block.episodes)

    def terms_of(self, episodes: EpisodeTable) -> Terms:
        values = episodes[self.outcome]
        if self.bounds is not None:
            low, high = self.bounds
            slack = REWARD_ROUNDING * np.abs(self.bounds).max()
            outside = (values < low - slack) | (values > high + slack)
            if outside.any():
                odd = values[outside][0]
                what = "return" if self.outcome == RETURN else self.outcome
                raise ValueError(f"An episode's {what} was {odd:g}, outside bounds=({low:g}, {high:g}). Widen them.")
            values = np.clip(values, low, high)
        return Terms(values[:, None], None, episodes.first)

    def overdue(self, run: RunState) -> np.ndarray | None:
        return run.scores.overdue(self.outcome) if self.bounds is None else None

    def is_deterministic(self, run: RunState) -> bool:
        return run.scores.is_constant(self.outcome)

    def note(self, run: RunState) -> str:
        """A mean over each episode's steps is easily taken for the long-run mean."""
        keys = [column.key for column in run.scores.columns if column.name == self.outcome and column.reduce == "mean"]
        if not keys or run.continuing is False or not 0 < run.log.truncated == run.log.ended:
            return ""
        return (
            "a mean over episodes that a time limit cut off. If the task never ends, ask for "
            f"LongRunAverage({keys[0]!r}) with continuing=True."
        )

    def no_value(self, run: RunState) -> Problem | None:
        scores = run.scores
        for column in scores.columns:
            if column.name == self.outcome and column.name not in scores.reported and scores.count:
                reason = f'No episode had info["{column.key}"]. Have the env report it, or correct the key.'
                return Problem(interval.NO_VALUE, reason)
        return None

    def obstacle(self, run: RunState) -> Problem | None:
        """Our own sums can stand in for a monitor's short reports only if both are of the same rewards."""
        if not (self.outcome == RETURN and run.scores.was_report_short and run.scores.do_reports_differ):
            return None
        return Problem(
            interval.MISREAD,
            "The env's monitor reported some episodes as shorter than they were, and a wrapper outside it changes the "
            "rewards. Put RecordEpisodeStatistics around each single env, or evaluate without that wrapper.",
        )
