"""Episodes as they are scored: whole games, by their monitor where they have one."""

from dataclasses import dataclass, field

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.block import GOES_ON, LENGTH, RETURN, SUCCESS, Batch
from sntd_gym.data.episodes import EpisodeClock, EpisodeSums, Rounds
from sntd_gym.data.logs import is_overdue
from sntd_gym.stats.moments import Moments

OUTCOMES = ("returns", "lengths", "successes")
MOST_KEPT = 10_000  # Episodes whose outcomes a result holds, so that its size does not grow with the budget.
# After the outcomes as we add them up: the game's lane, and the monitor's return and length.
LANE, _SCORE, COLUMNS = 3, slice(4, 6), 6
_FEWEST_TO_CORRELATE, _PROPORTIONAL = 20, 0.8  # From so many games, such a correlation is no accident.
_MOST_STRETCH = 2.0  # A limit that is set far above any episode says nothing of what is possible.


def game_ends(batch: Batch) -> np.ndarray:
    return batch.ends if batch.reports is None else batch.ends & np.isnan(batch.reports[:, GOES_ON])


@stored("game-log", "clock sums summary kept monitored reports_success has_lives")
@dataclass
class ScoreLog:
    """The outcomes of whole games.

    Attributes:
        summary: Of the finished games' `OUTCOMES`.
        kept: Those of the first games, and their lanes.
        has_lives: Whether any game was made of several episodes.
    """

    clock: EpisodeClock
    sums: EpisodeSums
    summary: Moments
    kept: np.ndarray = field(default_factory=lambda: np.zeros((0, LANE + 1)))
    monitored: bool = False
    reports_success: bool = False
    has_lives: bool = False

    @classmethod
    def start(cls, lanes: int, rounds: Rounds | None = None) -> "ScoreLog":
        return cls(EpisodeClock.start(lanes, rounds), EpisodeSums.start(COLUMNS), Moments.empty(len(OUTCOMES)))

    def add(self, batch: Batch) -> tuple[dict[str, np.ndarray], int]:
        """The outcomes of the games that are now complete, and the number of the first."""
        ends, first = game_ends(batch), self.sums.released
        columns = np.zeros((len(ends), COLUMNS))
        columns[:, RETURN], columns[:, LENGTH], columns[ends, LANE] = batch.rewards, 1, batch.lane[ends]
        if batch.reports is not None:
            reports = batch.reports[ends]
            columns[ends, SUCCESS], columns[ends, _SCORE] = reports[:, SUCCESS] > 0, np.nan_to_num(reports[:, :SUCCESS])
            self.monitored |= bool(np.isfinite(reports[:, RETURN]).any())
            self.reports_success |= bool(np.isfinite(reports[:, SUCCESS]).any())
            self.has_lives |= bool(ends.sum() < batch.ends.sum())
        totals = self.sums.add(self.clock.tick(batch.lane, ends)[0], ends, columns, self.clock.rounds)
        scored = totals[:, _SCORE][:, LENGTH] > 0
        totals[scored, :SUCCESS] = totals[scored, _SCORE]
        self.summary.add(totals[:, :LANE])
        if len(totals) and len(self.kept) < MOST_KEPT:
            self.kept = np.vstack([self.kept, totals[: MOST_KEPT - len(self.kept), : LANE + 1]])
        return dict(zip(OUTCOMES, totals.T, strict=False)), first

    def overdue(self, outcome: str) -> np.ndarray | None:
        """Our own sums cannot stand in for a monitor's, which may be of other rewards."""
        is_due = not self.monitored and is_overdue(self.clock, self.sums, self.summary)
        return self.sums.totals[0, [OUTCOMES.index(outcome)]] if is_due else None

    def stretch(self, time_limit: int | None, gamma: float) -> float:
        """The mean return's share that a game would add by lasting to the limit, where returns build up with length."""
        returns, lengths = self.kept[:, RETURN], self.kept[:, LENGTH]
        if not time_limit or len(returns) < _FEWEST_TO_CORRELATE or not (np.ptp(returns) and np.ptp(lengths)):
            return 0.0
        if np.corrcoef(returns, lengths)[0, 1] * np.sign(returns.mean()) < _PROPORTIONAL:
            return 0.0
        longest, typical = (steps if gamma == 1 else 1 - gamma**steps for steps in (time_limit, lengths.mean()))
        return float(np.clip(longest / typical - 1, 0, _MOST_STRETCH))

    def drop_running(self) -> None:
        self.sums.discard()
        self.clock.drop_running()
