"""One policy's steps, from its source to batches of features, within its budget."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.collect.source import Schedule, Source, Steps
from sntd_gym.data.block import Batch, Tail
from sntd_gym.data.episodes import Rounds
from sntd_gym.data.scores import game_ends
from sntd_gym.estimators.contrast import FixedContrast
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.planning import endless_reason
from sntd_gym.estimators.start import EPISODES_TO_CHOOSE, StartValue
from sntd_gym.estimators.values import Coordinates
from sntd_gym.features import encoding, observations
from sntd_gym.features.featurizer import Featurizer
from sntd_gym.run.settings import PILOT_CAP, Settings
from sntd_gym.stats.interval import warn
from sntd_gym.stats.moments import Moments
from sntd_gym.td.recursion import Matrix
from sntd_gym.td.rrtd import check_contrast_size

_START_SAMPLES = 256  # A second start with a chance of 1% then shows in 9 of 10 runs.
_BLOCK_STEPS, _BLOCK_BYTES = 4096, 2**24  # Enough to spread a block's fixed cost, and little memory.
_PILOT_STEPS_A_FEATURE = 50
_PILOT_ENTRIES, _PILOT_SPARSE_ENTRIES = 2**25, 2**20  # They keep the pilot to a few hundred MB.


_LONGEST_EPISODE = 10**6  # Ten times Atari's. A budget in episodes gives up on one that lasts longer.
_WIDEST_CONTROL = 128  # A regression on more coordinates of the start has no hope of paying.
_LARGEST_CONTROL_TABLE = 2**16  # States. The control variate keeps sums for each, ten times over.
_ROWS_TO_SEE_TAILS = 2  # An env that cannot go past its limit shows it at once.


class EndlessTaskError(ValueError):
    """With gamma = 1, a policy that never terminates has no value."""


@stored("spent", "steps pilot_steps can_end lost_final_observation games tail_steps idle problem cuts_episodes")
@dataclass
class Spent:
    """What a feed has done so far.

    Attributes:
        can_end: Whether any step had nothing following it.
        games: Those that have ended.
        idle: The steps since the last of them.
        problem: The status and the reason of one that spoils all steps. Only format 2 recorded any.
        cuts_episodes: Whether we end episodes early, as only a discounted value is asked for.
    """

    steps: int = 0
    pilot_steps: int = 0
    can_end: bool = False
    lost_final_observation: bool = False
    games: int = 0
    tail_steps: int = 0
    idle: int = 0
    problem: list[str] | None = None
    cuts_episodes: bool = False


class Collected(NamedTuple):
    """`batch` is None if all steps went to resets, or past time limits."""

    batch: Batch | None
    tails: Sequence[Tail]


class Collector:
    """Fails at once on whatever in the set-up can be checked without a reset.

    Attributes:
        starts: A sample of first observations.
        fixed_start: The first observation, as a batch of one, if it was the same in all that sample.
        watch: Is shown each block of steps.
        rounds: Where episodes count by those, as they stand before the first step.
        lanes: Those of the run. One that was saved on several may go on in the first alone.
        critic: Of the agent's own values of the starts that were played, if `wants_critic`.
    """

    starts: Any = None
    fixed_start: Any = None
    watch: Callable[[Steps], None] | None = None

    def __init__(self, source: Source, settings: Settings, paired: bool = False, wants_critic: bool = False) -> None:
        self.source, self.settings, self.paired, self.spent = source, settings, paired, Spent(source.probe_steps)
        self.wants_critic, self.critic = wants_critic, Moments.empty(1)
        self._probed, source.probe_steps = source.probe_steps, 0
        settings.check_budget(source.n_lanes)
        is_vector_env = source.has_users_lanes and not source.can_pause
        self.rounds = Rounds.start(source.n_lanes, settings.n_episodes or 0) if is_vector_env else None
        if is_vector_env and (settings.n_episodes or math.inf) < source.n_lanes:
            warn(
                f"n_episodes={settings.n_episodes} is played on that many of the vector env's {source.n_lanes} envs. "
                f"If they are different tasks, pass at least {source.n_lanes}."
            )
        asked, space = settings.contrasts.values(), source.observation_space
        self.needs_features = settings.needs_values or settings.design is not None
        self.featurizer = featurizer = Featurizer(
            settings.features if self.needs_features or encoding.encodable(space) else _no_features,
            space,
            may_rescale=settings.design is None and not any(isinstance(each, Coordinates) for each in asked),
            may_replace=settings.boundary.terminal == "zero",
        )
        self.may_restart = settings.may_restart(featurizer.tabular)
        cut = None if featurizer.tabular else settings.own_cut(source.time_limit)  # A table learns from every step.
        self._cut = cut if cut is not None and source.can_cut else None
        self.follows = self._cut is not None or (source.can_follow and settings.follows_past(source.time_limit))
        source.schedule = Schedule()
        self.drains, self.lanes = settings.is_from_start, source.n_lanes
        is_small_table = featurizer.tabular and featurizer.map.n_features <= _LARGEST_CONTROL_TABLE
        narrow = is_small_table or (featurizer.adaptive and len(encoding.box(space)[0]) <= _WIDEST_CONTROL)
        has_own_steps = settings.n_episodes is None and settings.design is None and not paired
        self.may_control = narrow and has_own_steps and source.can_sample_starts
        if featurizer.map.n_features:  # A function's length shows only at the first observation.
            self._check_contrasts()
        self._pilot: list[Collected] = []
        self._unended = np.ones(source.n_lanes, bool)

    def start(self, seed: int) -> None:
        """Begin the first episodes of a pilot."""
        self.begin(seed)
        if self._needs_start_samples():
            starts, self.fixed_start = self._sample_starts()
            self.begin(seed)
            self.starts = starts

    def begin(self, seed: int) -> None:
        """Start new episodes, for what is left of the budget."""
        settings, source = self.settings, self.source
        self.spent.cuts_episodes |= self._cut is not None
        games = (settings.n_episodes or math.inf) - self.spent.games
        gamma = settings.boundary.gamma if self.follows else None
        schedule = Schedule(self.budget - self.spent.steps, games, self.drains, gamma, self._cut)
        self.starts = source.start(seed, paired=self.paired, schedule=schedule)
        example = self._rows(self.starts)
        example = np.zeros((1, 1)) if example is None else example
        self._pilot_cap = _pilot_cap(example)
        self._pilot_rows = settings.pilot_rows(source.n_lanes, self._cut or source.time_limit, self._pilot_cap)
        width = example.shape[1] if isinstance(example, np.ndarray) else 1
        size = max(observations.size(source.observation_space), 8 * width, 8 * self._check_contrasts())
        self._block_rows = max(1, min(_BLOCK_STEPS, _BLOCK_BYTES // size) // source.n_lanes)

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
        if self.settings.design is None and (self.follows or self.settings.n_episodes or not self.source.independent):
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
    def budget(self) -> int:
        return self.settings.n_steps - self.settings.n_steps % self.lanes

    @property
    def finished(self) -> bool:
        source, spent = self.source, self.spent
        if self.settings.n_episodes is not None:
            return (
                spent.games >= self.settings.n_episodes
                or spent.idle > max(_LONGEST_EPISODE, source.time_limit or 0) * source.n_lanes
            )
        return self.budget - spent.steps < (1 if source.can_pause else source.n_lanes)

    @property
    def horizon(self) -> int:
        """The steps of the whole run: an estimate, if the budget is in episodes."""
        if self.settings.n_episodes is None:
            return self.settings.n_steps
        return self.spent.steps * self.settings.n_episodes // max(self.spent.games, 1)

    @property
    def _has_no_value_yet(self) -> bool:
        return self.settings.boundary.gamma == 1 and self.settings.needs_values and not self.spent.can_end

    def rows_toward(self, steps: int) -> int:
        """The steps a lane of the next block, on the way to a total of `steps`."""
        left, lanes = min(steps, self.budget) - self.spent.steps, self.source.n_lanes
        return min(self._block_rows, max(1, -(-left // lanes) if self.source.can_pause else left // lanes))

    def collect(self, rows: int, *, with_places: bool = False, for_pilot: bool = False) -> Collected:
        """Step every lane `rows` times. This is where the time goes."""
        self.source.schedule.critic = self.wants_critic or self.may_control
        spent, source, steps = self.spent, self.source, self.source.collect(rows)
        if self.watch is not None:
            self.watch(steps)
        if steps.critic is not None:
            self.critic.add(steps.critic[:, None])
        batch = self._as_batch(steps, with_places, for_pilot) if len(steps.rewards) else None
        spent.steps += len(steps.rewards) + steps.tail_steps
        spent.tail_steps += steps.tail_steps
        spent.lost_final_observation = spent.lost_final_observation or source.loses_final_observation
        if batch is not None:
            ended = int(game_ends(batch).sum())
            spent.games, spent.idle = spent.games + ended, 0 if ended else spent.idle + len(batch.rewards)
            spent.can_end = spent.can_end or not batch.discounts.all()
        if (
            self._has_no_value_yet
            and source.failure is None
            and (self.finished or spent.steps >= self._pilot_cap)
            and not self._has_other_contrasts
        ):
            raise EndlessTaskError(endless_reason(spent.steps))
        return Collected(batch, steps.tails)

    @property
    def _has_other_contrasts(self) -> bool:
        """Whether a run without a discounted value has something to report. The paper's iterates would blow up."""
        has_episodes = bool(self.spent.games or self.source.time_limit) and self.settings.design is None
        return has_episodes and not all(each.needs_values for each in self.settings.contrasts.values())

    def _rows(self, seen: Any) -> Matrix | None:
        """Observations that have no features cost a control variate, and only a value function the whole run."""
        try:
            return self.featurizer.rows(seen) if self.needs_features or self.may_control else None
        except ValueError:
            if self.needs_features:
                raise
            self.may_control = False
            return None

    def extra_starts(self, count: int) -> tuple[Matrix, np.ndarray | None] | None:
        """For a control variate: the features' rows and the critic's values at extra resets."""
        found = self.source.sample_starts(count)
        return None if found is None or (rows := self._rows(found[0])) is None else (rows, found[1])

    def _as_batch(self, steps: Steps, with_places: bool, for_pilot: bool) -> Batch:
        discounts = self.settings.boundary.discounts(steps.terminated, steps.truncated)
        # A terminal observation whose value is zero may be anything, so it gets no features.
        origin, arrival = steps.origin, np.where(discounts > 0, steps.arrival, steps.origin)
        used = np.zeros(observations.count(steps.observations), bool)
        used[origin] = used[arrival] = True
        position = np.cumsum(used) - 1
        origin, arrival = position[origin], position[arrival]
        is_read = self.needs_features or self.may_control or for_pilot
        seen = observations.take(steps.observations, np.flatnonzero(used)) if is_read else None
        return Batch(
            self._rows(seen),
            self.featurizer.places(seen) if with_places else None,
            origin,
            arrival,
            steps.rewards,
            discounts,
            steps.terminated,
            steps.terminated | steps.truncated,
            steps.lane,
            encoding.checksums(self.source.observation_space, seen)[origin] if for_pilot else None,
            steps.reports,
            steps.followed,
            steps.critic,
        )

    def _pilot_rows_left(self) -> int:
        settings, spent, lanes = self.settings, self.spent, self.source.n_lanes
        taken, limit = (spent.steps - self._probed) // lanes, self._cut or self.source.time_limit
        if self._has_no_value_yet:
            return (self._pilot_cap - spent.steps) // lanes + (spent.steps < self._pilot_cap)
        if settings.n_episodes is not None:  # A little at a time, so as to stop near the episodes wanted.
            return min(self._pilot_rows - taken, 1 + taken // 4) if spent.games < settings.pilot_episodes else 0
        rows = self._pilot_rows
        # What follows a limit can be judged only once episodes have reached it.
        if (
            limit
            and self._unended.any()
            and limit * lanes <= 2 * self._pilot_cap
            and self.drains
            and not self.featurizer.tabular
        ):
            rows = max(rows, limit)
        return rows + self.follows * _ROWS_TO_SEE_TAILS - taken

    def extend_pilot(self) -> bool:
        """Take a block of the pilot's steps. Returns whether more are needed."""
        if self.settings.design is not None or self.finished or (rows := self._pilot_rows_left()) <= 0:
            return False
        asked = self.settings.contrasts.values()
        with_places = self.fixed_start is not None or any(isinstance(each, FixedContrast) for each in asked)
        rows = min(rows, self.rows_toward(self.budget))
        self._pilot.append(collected := self.collect(rows, with_places=with_places, for_pilot=True))
        if collected.batch is not None:
            self._unended[collected.batch.lane[collected.batch.ends]] = False
        self.source.raise_failure()
        return True

    @property
    def has_pilot(self) -> bool:
        return any(part.batch is not None for part in self._pilot)

    def pilot_so_far(self) -> tuple[Batch | None, list[Tail]]:
        batches = [part.batch for part in self._pilot if part.batch is not None]
        return Batch.join(batches) if batches else None, [tail for part in self._pilot for tail in part.tails]

    def adopt_pilot(self, batch: Batch, tails: list[Tail], spent: Spent) -> None:
        """Go on from whole games that an earlier process played. Its other steps cost none of the budget."""
        self._pilot, self._unended[batch.lane] = [Collected(batch, tails)], False
        tail_steps = sum(tail.steps for tail in tails)
        games, steps = int(game_ends(batch).sum()), len(batch.rewards) + tail_steps
        self.spent = replace(spent, steps=steps, tail_steps=tail_steps, games=games, idle=0)

    def end_pilot(self) -> Pilot:
        settings, source, (batch, tails) = self.settings, self.source, self.pilot_so_far()
        assert batch is not None
        self._pilot, self.spent.pilot_steps = [], self.spent.steps
        self.follows &= source.can_follow
        return Pilot(
            batch,
            self.featurizer,
            settings.boundary,
            self.horizon,
            source.n_lanes,
            source.time_limit,
            source.markov,
            self.may_restart,
            self.fixed_start,
            independent=source.independent,
            follows=self.follows,
            may_control=self.may_control,
            tails=tails,
            known_markov=source.is_known_markov,
            rounds=self.rounds,
        )

    def serve(self, estimation: Estimation) -> None:
        """From now on, do only what this track's estimators need."""
        self.needs_features, self.may_control = estimation.learner is not None, estimation.control is not None
        self.drains &= not estimation.restart_every and all(
            each.unit == "episode" for each in estimation.estimators.values()
        )
        self.follows = bool(estimation.tails) and self.source.can_follow
        for following in estimation.tails.values():
            following.failed |= not self.follows
        schedule = self.source.schedule
        schedule.drain = self.drains
        if not self.follows:
            schedule.gamma = schedule.cut = self._cut = None


def _pilot_cap(example: Matrix) -> int:
    """More steps for more features, within a bound on memory."""
    n, d = example.shape
    if sparse.issparse(example):
        return min(max(PILOT_CAP, _PILOT_STEPS_A_FEATURE * d), _PILOT_SPARSE_ENTRIES // max(1, example.nnz // n))
    return min(PILOT_CAP, _PILOT_ENTRIES // d)


def _no_features(observation: Any) -> list[float]:
    return [1.0]
