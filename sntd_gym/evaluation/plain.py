"""The paper's plain algorithm, one recursion a lane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym.evaluation import contrasts
from sntd_gym.evaluation.batch import Batch, Featurizer
from sntd_gym.evaluation.episode_log import CHECK, SECOND_CHECK, EpisodeLog
from sntd_gym.evaluation.estimator import Channel, Estimator, episode_columns, poor_features
from sntd_gym.evaluation.settings import Settings
from sntd_gym.evaluation.tally import FEWEST_EPISODES, Terms
from sntd_gym.inference import interval
from sntd_gym.inference.interval import Problem
from sntd_gym.inference.moments import Moments
from sntd_gym.td.design import Design
from sntd_gym.td.episodes import EpisodeClock
from sntd_gym.td.recursion import Recursion


@dataclass
class PlainEstimator(Estimator):
    """`taken` counts each lane's steps on its present trajectory. `start_row` is the row of a StartValue."""

    burn_in: int
    warm_start: int
    taken: EpisodeClock
    touched: np.ndarray
    start_row: int
    start_series: Moments
    tabular: bool

    @classmethod
    def plan(
        cls, settings: Settings, design: Design, featurizer: Featurizer, starts: Any, lanes: int
    ) -> "PlainEstimator":
        """A StartValue becomes the mean features of the sampled `starts`."""
        stepsize, target = design.resolve(settings.n_steps // lanes - design.burn_in - design.warm_start)
        at_start = featurizer.features_of(starts)
        d, channels, rows, start_row = len(at_start), {}, [np.zeros((0, len(at_start)))], -1
        for name, contrast in settings.contrasts.items():
            first = sum(map(len, rows))
            if isinstance(contrast, contrasts.EpisodeReturn):
                channels[name] = Channel("episode_return", True, "value")
            elif isinstance(contrast, contrasts.MeanValue):
                channels[name] = Channel("mean", False, target)
            else:
                if isinstance(contrast, contrasts.StartValue):
                    rows.append(at_start[None])
                    start_row = first if settings.boundary.terminal == "zero" else -1
                else:
                    rows.append(featurizer.fixed_rows(name, contrast))
                channels[name] = Channel("fixed", False, target, first, len(rows[-1]))
        recursion = Recursion.start(design, stepsize, np.vstack(rows), lanes)
        shared = settings.boundary.gamma, channels, recursion, EpisodeLog.start(lanes, episode_columns(channels)), False
        unseen = np.zeros(d, bool)
        return cls(
            *shared,
            design.burn_in,
            design.warm_start,
            EpisodeClock.start(lanes),
            unseen,
            start_row,
            Moments.empty(1),
            featurizer.tabular,
        )

    def rows_before_restart(self) -> int | None:
        return self.warm_start - int(self.taken.ages.max()) if self.warm_start else None

    def consume(self, batch: Batch, restart: bool) -> dict[str, Terms]:
        now, after = batch.features()
        self.touched[now.indices if sparse.issparse(now) else now.any(axis=0)] = True
        values = np.zeros((len(batch.rewards), 2))
        x = self.recursion.advance(
            now, batch.rewards, after, batch.discounts, lane=batch.lane, ends=batch.ends, values=values
        )
        self.log.count(batch)
        episode, age = self.log.clock.tick(batch.lane, batch.ends)
        power = self.gamma**age
        returns = power * (batch.rewards + np.where(batch.ends, batch.discounts * values[:, 1], 0))
        by_kind = {"episode_return": batch.rewards, "mean": values[:, 0]}
        terms = {name: by_kind.get(c.kind, x[:, c.rows]) for name, c in self.channels.items()}
        series = self._series(
            batch,
            episode,
            power * batch.rewards,
            np.column_stack([returns, power * batch.discounts * batch.ends]),
            terms,
        )
        kept = (self.taken.tick(batch.lane, np.zeros_like(batch.ends))[1] >= self.burn_in) & (self.warm_start == 0)
        if self.start_row >= 0:
            self.start_series.add(x[kept, self.start_row, None])
        if restart:
            self.warm_start, self.taken.ages[:] = 0, 0
            self.forget_running()
        return {name: t if t.lane is None else Terms(t.values[kept], t.lane[kept]) for name, t in series.items()}

    def obstacle(self, name: str) -> Problem | None:
        channel = self.channels[name]
        sizes = np.abs(self.recursion.contrast[channel.rows])
        if channel.kind == "fixed" and (sizes @ ~self.touched > 0.01 * sizes.sum(axis=1)).any():
            reason = "No step had the features of this contrast. Choose states that the policy visits, or run longer."
            return Problem(interval.NEVER_VISITED, reason)
        return super().obstacle(name)

    def bias(self, channel: Channel, half_width: float, error: float) -> Problem | None:
        summary = self.log.summary
        if channel.kind != "fixed" or channel.first != self.start_row or summary.count < FEWEST_EPISODES:
            return None
        gap = abs(self.start_series.mean[0] - summary.mean[CHECK]) - 3.5 * summary.standard_error[CHECK]
        # The returns' tails come from the same iterates, so they are no independent evidence.
        gap -= summary.mean[SECOND_CHECK] * abs(self.start_series.mean[0])
        if not gap > max(half_width, 0.01 * abs(summary.mean[CHECK]) * (half_width == 0)):
            return None
        if not self.tabular:
            return poor_features(gap)
        return Problem(
            interval.DRIFTING,
            f"The returns of the same rollouts differ from this value by at least {gap:.3g}. Use a longer burn_in "
            "or another stepsize, or leave design out.",
        )
