"""One policy's steps, from its source to batches of features, within its budget."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.estimators.base import FixedContrast
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.start import EPISODES_TO_CHOOSE, StartValue
from sntd_gym.estimators.values import Coordinates
from sntd_gym.evaluation.settings import PILOT_CAP, Settings
from sntd_gym.features import encoding, observations
from sntd_gym.features.featurizer import Featurizer
from sntd_gym.stream.source import Source, Steps
from sntd_gym.td.block import Batch
from sntd_gym.td.recursion import Matrix
from sntd_gym.td.rrtd import check_contrast_size

_START_SAMPLES = 256  # A second start with a chance of 1% then shows in 9 of 10 runs.
_BLOCK_STEPS, _BLOCK_BYTES = 4096, 2**24  # Enough to spread a block's fixed cost, and little memory.
_PILOT_STEPS_A_FEATURE = 50
_PILOT_ENTRIES, _PILOT_SPARSE_ENTRIES = 2**25, 2**20  # They keep the pilot to a few hundred MB.


class EndlessTaskError(ValueError):
    """With gamma = 1, a policy that never terminates has no value."""


@stored("spent", "steps pilot_steps can_end lost_final_observation")
@dataclass
class Spent:
    """What a feed has done so far. `can_end` is whether any step had nothing following it."""

    steps: int = 0
    pilot_steps: int = 0
    can_end: bool = False
    lost_final_observation: bool = False


class Feed:
    """Resets the lanes, and fails on whatever in the set-up can be checked without a step.

    Attributes:
        starts: A sample of first observations.
        fixed_start: The first observation, as a batch of one, if it was the same in all that sample.
    """

    def __init__(self, source: Source, settings: Settings, paired: bool = False) -> None:
        self.source, self.settings, self.paired, self.spent = source, settings, paired, Spent()
        settings.check_budget(source.n_lanes)
        asked = settings.contrasts.values()
        self.featurizer = featurizer = Featurizer(
            settings.features,
            source.observation_space,
            may_rescale=settings.design is None and not any(isinstance(each, Coordinates) for each in asked),
            may_replace=settings.boundary.terminal == "zero",
        )
        self.needs_features = settings.needs_values or settings.design is not None
        self.may_restart = settings.may_restart(featurizer.tabular)
        self.starts = source.start(settings.seed, paired=paired)
        example = featurizer.rows(self.starts) if self.needs_features else np.zeros((1, 1))
        rows = self._check_contrasts()
        self._pilot: list[Batch] = []
        self._pilot_cap = _pilot_cap(example)
        self._pilot_rows = settings.pilot_rows(source.n_lanes, source.time_limit, self._pilot_cap)
        width = example.shape[1] if isinstance(example, np.ndarray) else 1
        size = max(observations.size(source.observation_space), 8 * width, 8 * rows)
        self._block_rows = max(1, min(_BLOCK_STEPS, _BLOCK_BYTES // size) // source.n_lanes)
        self.fixed_start = None
        if self._needs_start_samples():
            self.starts, self.fixed_start = self._sample_starts()
            source.start(settings.seed, paired=paired)

    def _check_contrasts(self) -> int:
        """Returns the number of fixed rows."""
        contrasts, d, sizes = self.settings.contrasts, self.featurizer.map.n_features, []
        check_contrast_size(len(contrasts), d)
        for name, contrast in contrasts.items():
            try:
                sizes += [len(contrast.rows(self.featurizer))] if isinstance(contrast, FixedContrast) else []
            except ValueError as error:
                if isinstance(contrast, Coordinates):
                    raise
                raise ValueError(f"contrasts[{name!r}]: {error}") from None
        check_contrast_size(sum(sizes) + len(contrasts) - len(sizes), d)
        lanes = self.source.n_lanes
        checks.affordable(f"{lanes} lanes x contrast rows squared", lanes * sum(q * q for q in sizes))
        return sum(sizes)

    def _needs_start_samples(self) -> bool:
        if not any(isinstance(each, StartValue) for each in self.settings.contrasts.values()):
            return False
        limit = self.source.time_limit
        sure_episodes = 0 if limit is None else self._pilot_rows // limit * self.source.n_lanes
        may_go_by_step = (self.featurizer.tabular or not self.may_restart) and sure_episodes < 2 * EPISODES_TO_CHOOSE
        return self.settings.design is not None or may_go_by_step

    def _sample_starts(self) -> tuple[Any, Any]:
        space, batches, same = self.source.observation_space, [self.starts], True
        first = observations.take(self.starts, slice(1))
        while len(batches) * self.source.n_lanes < _START_SAMPLES and (same or self.settings.design is not None):
            batches.append(self.source.restart())
            pairs = zip(observations.leaves(space, batches[-1]), observations.leaves(space, first), strict=True)
            same = same and all(a.dtype != object and (a == b).all() for (_, a), (_, b) in pairs)
        return observations.concatenate(batches), first if same else None

    @property
    def finished(self) -> bool:
        return self.settings.n_steps - self.spent.steps < self.source.n_lanes

    @property
    def _has_no_value_yet(self) -> bool:
        return self.settings.boundary.gamma == 1 and self.settings.needs_values and not self.spent.can_end

    def rows_toward(self, steps: int) -> int:
        """The steps a lane of the next block, on the way to a total of `steps`."""
        left = min(steps, self.settings.n_steps) - self.spent.steps
        return min(self._block_rows, max(1, left // self.source.n_lanes))

    def collect(self, rows: int, *, with_places: bool = False, for_pilot: bool = False) -> Batch | None:
        """Step every lane `rows` times. This is where the time goes."""
        spent, steps = self.spent, self.source.collect(rows)
        if not len(steps.rewards):  # Every lane spent the step on a reset.
            return None
        batch = self._as_batch(steps, with_places, for_pilot)
        spent.steps += len(batch.rewards)
        spent.can_end = spent.can_end or not batch.discounts.all()
        spent.lost_final_observation = spent.lost_final_observation or self.source.loses_final_observation
        if self._has_no_value_yet and (self.finished or spent.steps >= self._pilot_cap):
            raise EndlessTaskError(
                f"gamma=1 needs episodes that terminate, but none did in {spent.steps:,} steps. Use gamma < 1, or "
                'truncation="terminal" if a time limit ends the task.'
            )
        return batch

    def _as_batch(self, steps: Steps, with_places: bool, for_pilot: bool) -> Batch:
        discounts = self.settings.boundary.discounts(steps.terminated, steps.truncated)
        # A terminal observation whose value is zero may be anything, so it gets no features.
        origin, arrival = steps.origin, np.where(discounts > 0, steps.arrival, steps.origin)
        used = np.zeros(observations.count(steps.observations), bool)
        used[origin] = used[arrival] = True
        position = np.cumsum(used) - 1
        origin, arrival = position[origin], position[arrival]
        seen = observations.take(steps.observations, np.flatnonzero(used)) if self.needs_features or for_pilot else None
        return Batch(
            self.featurizer.rows(seen) if self.needs_features else None,
            self.featurizer.places(seen) if with_places else None,
            origin,
            arrival,
            steps.rewards,
            discounts,
            steps.terminated,
            steps.terminated | steps.truncated,
            steps.lane,
            encoding.checksums(self.source.observation_space, seen)[origin] if for_pilot else None,
        )

    def extend_pilot(self) -> bool:
        """Take a block of the pilot's steps. Returns whether more are needed."""
        if self.source.interrupted:
            raise KeyboardInterrupt
        if self.settings.design is not None:
            return False
        lanes, asked = self.source.n_lanes, self.settings.contrasts.values()
        rows = self._pilot_rows - self.spent.steps // lanes
        if rows <= 0:
            if not self._has_no_value_yet or self.finished:
                return False
            rows = (self.settings.n_steps - self.spent.steps) // lanes
        with_places = self.fixed_start is not None or any(isinstance(each, FixedContrast) for each in asked)
        if batch := self.collect(min(rows, max(1, self._block_rows // 2)), with_places=with_places, for_pilot=True):
            self._pilot.append(batch)
        return True

    @property
    def has_pilot(self) -> bool:
        return bool(self._pilot)

    def end_pilot(self) -> Pilot:
        settings, source = self.settings, self.source
        batch, self._pilot, self.spent.pilot_steps = Batch.join(self._pilot), [], self.spent.steps
        circumstances = source.n_lanes, source.time_limit, source.markov, self.may_restart, self.fixed_start
        return Pilot(batch, self.featurizer, settings.boundary, settings.n_steps, *circumstances)


def _pilot_cap(example: Matrix) -> int:
    """More steps for more features, within a bound on memory."""
    n, d = example.shape
    if sparse.issparse(example):
        return min(max(PILOT_CAP, _PILOT_STEPS_A_FEATURE * d), _PILOT_SPARSE_ENTRIES // max(1, example.nnz // n))
    return min(PILOT_CAP, _PILOT_ENTRIES // d)
