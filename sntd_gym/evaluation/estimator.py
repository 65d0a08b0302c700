"""What the piloted and the plain estimator share: episodes, channels, and the checks on a whole run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sntd_gym.evaluation.batch import Batch
from sntd_gym.evaluation.episode_log import DISCOUNTED, FACTS, LENGTH, UNDISCOUNTED, EpisodeLog
from sntd_gym.evaluation.probe import Probe
from sntd_gym.evaluation.tally import FEWEST_EPISODES, Terms
from sntd_gym.inference import interval
from sntd_gym.inference.interval import Problem
from sntd_gym.td.recursion import Recursion


class Allowance(NamedTuple):
    """For each row of a contrast, a measured error and a further variance by which its interval is widened."""

    error: np.ndarray
    variance: np.ndarray


@dataclass
class Channel:
    """How one contrast is estimated. Its `q` rows begin at `first` in the recursion's contrast matrix.

    `kind` is "fixed" (R theta), "mean", "start" (TD at each start), "return" (the start coordinate) or
    "episode_return". `status` is a problem that the pilot found. `unexplored` is a bias that it could not
    rule out, which matters once the interval is narrower. `probes` hold a projected value against the returns.
    """

    kind: str
    by_episode: bool
    target: str
    first: int = 0
    q: int = 1
    status: str = ""
    reason: str = ""
    probes: list[Probe] = field(default_factory=list)
    unexplored: float = 0.0

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.q)


def episode_columns(channels: dict[str, Channel]) -> int:
    return sum(channel.q for channel in channels.values() if channel.by_episode)


@dataclass
class Estimator(ABC):
    gamma: float
    channels: dict[str, Channel]
    recursion: Recursion
    log: EpisodeLog
    identical_lanes: bool

    @abstractmethod
    def rows_before_restart(self) -> int | None:
        """The steps a lane until the estimator wants all lanes reset, if it ever does."""

    @abstractmethod
    def consume(self, batch: Batch, restart: bool) -> dict[str, Terms]:
        """New terms for each channel. With `restart`, all lanes are reset after this batch."""

    @abstractmethod
    def bias(self, channel: Channel, half_width: float, error: float) -> Problem | None:
        """Evidence that the estimate is off by more than the interval allows. `error` is the allowance's."""

    @property
    def probes(self) -> list[Probe]:
        return [probe for channel in self.channels.values() for probe in channel.probes]

    def allowances(self) -> dict[str, Allowance]:
        """What each channel's series does not show."""
        return {}

    def forget_running(self) -> None:
        """The lanes have been reset, so their episodes will not finish."""
        self.log.drop_running()
        for probe in self.probes:
            probe.traces[:] = 0
        if self.recursion.traces is not None:
            self.recursion.traces.clear()

    def _series(
        self,
        batch: Batch,
        episode: np.ndarray,
        discounted: np.ndarray,
        checks: np.ndarray,
        terms: dict[str, np.ndarray],
    ) -> dict[str, Terms]:
        """Pass on the step-indexed channels' terms, and sum the others by episode."""
        totals = self.log.add(batch, episode, discounted, checks, [terms[name] for name in self._columns()])
        series = {name: Terms(values.reshape(len(episode), -1), batch.lane) for name, values in terms.items()}
        return series | {name: Terms(totals[:, columns], None) for name, columns in self._columns().items()}

    def _columns(self) -> dict[str, slice]:
        """Where each episode-indexed channel is in the log's sums."""
        columns, first = {}, FACTS
        for name, channel in self.channels.items():
            if channel.by_episode:
                columns[name], first = slice(first, first + channel.q), first + channel.q
        return columns

    def overdue(self) -> dict[str, np.ndarray]:
        """The sums so far of the oldest running episode, if it is already unusually long.

        It is the one that ends the series, and the longer an episode, the likelier it is to be that one.
        """
        summary, waiting = self.log.summary, self.log.sums.totals
        if summary.count < FEWEST_EPISODES or not len(waiting) or waiting[0, LENGTH] <= 2 * summary.mean[LENGTH]:
            return {}
        return {name: waiting[0, columns] for name, columns in self._columns().items()}

    def resolution(self, name: str) -> float:
        """Variation below this is rounding error."""
        channel = self.channels[name]
        if channel.kind in ("episode_return", "return"):
            return 1e-12 * self.recursion.scale
        size = np.abs(self.recursion.contrast[channel.rows]) @ np.abs(self.recursion.theta[0, 0])
        return 1e-11 * float(np.nan_to_num(size.max())) + 1e-12 * self.recursion.scale

    def is_deterministic(self, name: str) -> bool:
        """Whether the raw episodes show no randomness, whatever the TD iterates did."""
        kind, summary = self.channels[name].kind, self.log.summary
        if kind == "episode_return":
            return summary.constant(UNDISCOUNTED)
        if kind == "return":
            return summary.constant(DISCOUNTED)
        return summary.constant(DISCOUNTED) and summary.constant(LENGTH)

    def obstacle(self, name: str) -> Problem | None:
        """A problem that outranks anything that the series shows."""
        channel, log = self.channels[name], self.log
        if channel.status:
            return Problem(channel.status, channel.reason)
        if channel.kind not in ("episode_return", "return") and self.recursion.divergence:
            return self.recursion.divergence
        longest, oldest = log.summary.high[LENGTH], log.oldest_unfinished
        if channel.by_episode and log.summary.count and (log.sums.abandoned or oldest > 4 * longest + 10):
            return Problem(
                interval.TOO_FEW_EPISODES,
                f"An episode was still running after {oldest:,} steps, far longer than any that ended, so those "
                "that ended are not typical. Add a TimeLimit, or run more steps.",
            )
        if channel.by_episode and log.has_dependent_episodes:
            return Problem(
                interval.DEPENDENT_EPISODES,
                "Each episode's return resembles the one before it, so something outlives reset(). Reset all of "
                "the env's state, or evaluate it as one task that never ends.",
            )
        return None


def poor_features(gap: float) -> Problem:
    return Problem(
        interval.POOR_FEATURES,
        f"The returns of the same rollouts differ from this projected value by at least {gap:.3g}. Use richer "
        "features, or the default design's StartValue, which does not depend on them.",
    )
