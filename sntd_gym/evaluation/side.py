"""One policy's part of a run: from its source, through the pilot, to the terms of each series."""

from collections import deque
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym.evaluation import contrasts
from sntd_gym.evaluation.batch import Batch, Featurizer
from sntd_gym.evaluation.estimator import Estimator
from sntd_gym.evaluation.plain import PlainEstimator
from sntd_gym.evaluation.planning import Planner, allows_restarts
from sntd_gym.evaluation.settings import Settings
from sntd_gym.evaluation.tally import FEWEST_EPISODES, Terms
from sntd_gym.stream import observations
from sntd_gym.stream.source import Source
from sntd_gym.td.rrtd import check_contrast_size

Series = dict[str, Terms]

_START_SAMPLES = 256
_BLOCK_STEPS = 4096
_BLOCK_BYTES = 2**24


class EndlessTaskError(ValueError):
    """With gamma = 1, a policy that never terminates has no value."""


class Side:
    estimator: Estimator

    def __init__(self, source: Source, settings: Settings, paired: bool = False) -> None:
        self.source, self.settings, self._paired = source, settings, paired
        settings.check_budget(source.n_lanes)
        self.featurizer = Featurizer(settings, source.observation_space)
        self.steps = self.pilot_steps = 0
        self.can_end = self.lost_before_resuming = False
        only_returns = all(isinstance(each, contrasts.EpisodeReturn) for each in settings.contrasts.values())
        self._must_end = settings.boundary.gamma == 1 and not only_returns
        self._pilot: list[Batch] = []
        self._restart_due = False

    def start(self, seed: int) -> None:
        """Reset the lanes, and fail on whatever in the set-up can be checked without a step."""
        settings, source, featurizer = self.settings, self.source, self.featurizer
        self.starts = source.start(seed, paired=self._paired)
        example = featurizer.rows(self.starts)
        self.n_features = featurizer.map.n_features
        check_contrast_size(len(settings.contrasts), self.n_features)
        rows = [len(featurizer.fixed_rows(*each)) for each in settings.contrasts.items() if contrasts.is_fixed(each[1])]
        check_contrast_size(sum(rows) + len(settings.contrasts) - len(rows), self.n_features)
        checks.affordable(f"{source.n_lanes} lanes x contrast rows squared", source.n_lanes * sum(q * q for q in rows))
        self._cap = featurizer.pilot_cap(example)
        self._pilot_rows = settings.pilot_rows(source.n_lanes, source.time_limit, self._cap)
        width = example.shape[1] if isinstance(example, np.ndarray) else 1
        size = max(observations.size(source.observation_space), 8 * width, 8 * sum(rows))
        self._block_rows = max(1, min(_BLOCK_STEPS, _BLOCK_BYTES // size) // source.n_lanes)
        self._fixed_start = None
        if self._needs_start_samples():
            self._sample_starts()
            source.start(seed, paired=self._paired)

    def _needs_start_samples(self) -> bool:
        settings, limit = self.settings, self.source.time_limit
        if not any(isinstance(each, contrasts.StartValue) for each in settings.contrasts.values()):
            return False
        episodes_are_sure = limit is not None and self._pilot_rows // limit * self.source.n_lanes >= 2 * FEWEST_EPISODES
        by_step = self.featurizer.tabular or not allows_restarts(settings, self.featurizer)
        return settings.design is not None or (by_step and not episodes_are_sure)

    def _sample_starts(self) -> None:
        space, batches, same = self.source.observation_space, [self.starts], True
        first = observations.take(self.starts, slice(1))
        while len(batches) * self.source.n_lanes < _START_SAMPLES and (same or self.settings.design is not None):
            batches.append(self.source.restart())
            pairs = zip(observations.leaves(space, batches[-1]), observations.leaves(space, first), strict=True)
            same = same and all(a.dtype != object and (a == b).all() for (_, a), (_, b) in pairs)
        self.starts, self._fixed_start = observations.concatenate(batches), first if same else None

    @property
    def finished(self) -> bool:
        return self.settings.n_steps - self.steps < self.source.n_lanes

    @property
    def lost_final_observation(self) -> bool:
        return self.lost_before_resuming or self.source.loses_final_observation

    def _collect(self, rows: int, *, with_places: bool = False) -> Batch | None:
        steps = self.source.collect(min(rows, self._block_rows))
        if not len(steps.rewards):  # Every lane spent the step on a reset.
            return None
        batch = self.featurizer(steps, with_places=with_places)
        self.steps += len(batch.rewards)
        self.can_end = self.can_end or not batch.discounts.all()
        if self._must_end and not self.can_end and (self.finished or self.steps >= self._cap):
            raise EndlessTaskError(
                f"gamma=1 needs episodes that terminate, but none did in {self.steps:,} steps. Use gamma < 1, or "
                'truncation="terminal" if a time limit ends the task.'
            )
        return batch

    def extend_pilot(self) -> bool:
        """Take a block of the pilot's steps. Returns whether more are needed."""
        if self.source.interrupted:
            raise KeyboardInterrupt
        if self.settings.design is not None:
            return False
        lanes, asked = self.source.n_lanes, self.settings.contrasts.values()
        rows = self._pilot_rows - self.steps // lanes
        if rows <= 0:
            if not self._must_end or self.can_end or self.finished:
                return False
            rows = (self.settings.n_steps - self.steps) // lanes
        with_places = self._fixed_start is not None or any(map(contrasts.is_fixed, asked))
        if batch := self._collect(min(rows, max(1, self._block_rows // 2)), with_places=with_places):
            self._pilot.append(batch)
        return True

    @property
    def can_plan(self) -> bool:
        return bool(self._pilot)

    def survey(self) -> tuple[bool, bool]:
        """Fit the pilot. Returns whether it has many episodes, and whether the start value can go by step."""
        if self.settings.design is not None:
            return False, True
        pilot, self._pilot, self.pilot_steps = Batch.join(self._pilot), [], self.steps
        self._planner = Planner(pilot, self.featurizer, self.settings, self.source, self._fixed_start)
        return self._planner.has_many_episodes, self._planner.can_start_by_step

    def plan(self, many_episodes: bool, start_by_step: bool) -> Series:
        """Freeze the estimator, and return the pilot's terms. Compared policies must get the same arguments."""
        if (design := self.settings.design) is not None:
            self.estimator = PlainEstimator.plan(
                self.settings, design, self.featurizer, self.starts, self.source.n_lanes
            )
            return {}
        self.estimator, series, self._restart_due = self._planner.plan(
            many_episodes=many_episodes, start_by_step=start_by_step
        )
        del self._planner
        return series

    def collect(self, until_steps: int) -> Any:
        """Take a block of steps toward a total of `until_steps`. This is where the time goes."""
        if self.source.interrupted:
            raise KeyboardInterrupt
        if self._restart_due:
            self.source.restart()
            self._restart_due = False
        rows = min(
            self._block_rows, max(1, (min(until_steps, self.settings.n_steps) - self.steps) // self.source.n_lanes)
        )
        before_restart = self.estimator.rows_before_restart()
        rows = rows if before_restart is None else max(1, min(rows, before_restart))
        batch = self._collect(rows, with_places=any(probe.neighbourhoods for probe in self.estimator.probes))
        is_whole = batch is not None and not self.source.interrupted
        self._restart_due = is_whole and before_restart is not None and before_restart <= rows
        return batch

    def consume(self, block: Any) -> Series:
        return {} if block is None else self.estimator.consume(block, self._restart_due)


class RecordedSide(Side):
    """Runs to its end first and then replays its terms, so that another policy can have the same env."""

    def start(self, seed: int) -> None:
        super().start(seed)
        while super().extend_pilot():
            pass
        super().survey()
        self._record = deque([(super().plan(False, False), self.steps)])
        while not self.finished:
            self._record.append((super().consume(super().collect(self.settings.n_steps)), self.steps))

    def extend_pilot(self) -> bool:
        return False

    @property
    def can_plan(self) -> bool:
        return hasattr(self, "_record") and self.finished

    def survey(self) -> tuple[bool, bool]:
        return False, False

    def plan(self, many_episodes: bool, start_by_step: bool) -> Series:
        return self.collect(0)

    def collect(self, until_steps: int) -> Any:
        series, self.steps = self._record.popleft()
        return series

    def consume(self, block: Any) -> Series:
        return block
