"""Our own run, behind `evaluate_value`, `compare_policies` and the callback: a loop that feeds the accumulator."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from sntd_gym._support import checks
from sntd_gym.accumulation import looks
from sntd_gym.accumulation.accumulator import Accumulator
from sntd_gym.accumulation.result import Result
from sntd_gym.intervals import interval, table
from sntd_gym.rollouts.collector import Collector
from sntd_gym.storage.checkpoint import Checkpoint

Progress = Callable[[int, Result | None], None]  # Steps so far, and the latest look.

_FIRST_LOOK_SHARE = 10  # Without a pilot, the first look comes after this fraction of the steps that count.
_MOST_LOOKS = 100
# From look to look. A rule overshoots by as much, while without a band looks only fill the path.
_LEAST_GROWTH = 1.2
_LEAST_GROWTH_IN_BAND = 1.05
_FEWEST_ROWS_APART = 64  # With many envs, looks that came sooner would take longer than the steps.
_INTERRUPTED = interval.Problem(
    interval.INTERRUPTED,
    "The run stopped before its planned end. If you stopped it because of what it showed, the interval is too "
    "narrow: use band=True to be free to stop.",
)


class Run:
    """A run of one policy, or of two for their difference. Looks come at geometrically spaced steps."""

    def __init__(self, collectors: Sequence[Collector], progress: Progress) -> None:
        self._collectors = collectors
        self._progress = progress
        self._question = collectors[0].question
        self._accumulator = Accumulator(*(collector.data for collector in collectors))
        self._checkpoint = None
        if self._question.checkpoint is not None:
            self._checkpoint = Checkpoint(self._question.checkpoint, collectors, self._accumulator)

    def result(self) -> Result:
        """Spend the budget. Ctrl-C ends the run early, and any other error is raised once the run is saved."""
        accumulator = self._accumulator
        if self._checkpoint is not None:
            self._checkpoint.load()
        is_stopped = is_interrupted = False
        try:
            if accumulator.is_in_pilot:
                self._take_pilots()
            is_stopped = self._advance()
        except KeyboardInterrupt:
            is_interrupted = True
            if not self._has_something_to_show():
                self._save()
                raise
        except Exception:
            self._save()
            raise

        if accumulator.is_in_pilot:  # It is saved as a pilot, so that the run can choose from a whole one later.
            self._save()
            self._end_pilots()
            result = self._look()
        else:
            result = self._look() if accumulator.is_consistent else accumulator.path[-1]
            self._save()
        return self._final(result, is_stopped, is_interrupted)

    def _has_something_to_show(self) -> bool:
        accumulator = self._accumulator
        if not accumulator.is_consistent:
            return bool(accumulator.path)
        return all(data.has_pilot or not data.is_in_pilot for data in accumulator.policies)

    def _take_pilots(self) -> None:
        """Two pilots keep in step, so that their episodes have pairs wherever they stop."""
        for collector in self._collectors:
            if not collector.has_started:
                collector.start(self._question.seed)
        while any(collector.steps_wanted_for_pilot for collector in self._collectors):
            for index, collector in enumerate(self._collectors):
                if toward := collector.steps_wanted_for_pilot:
                    self._feed(index, toward)
            self._report_progress()
        self._end_pilots()

    def _end_pilots(self) -> None:
        accumulator = self._accumulator
        data = accumulator.policies[0]
        unused = data.source.n_envs * self._question.unused_steps
        if self._question.design is None:
            accumulator.first_look = data.spent.steps
        else:
            accumulator.first_look = unused + max(data.source.n_envs, (data.horizon - unused) // _FIRST_LOOK_SHARE)

        for collector in self._collectors:
            collector.note_what_the_pilot_showed()
        accumulator.end_pilot(share=(accumulator.first_look - unused) / (data.horizon - unused))
        for collector in self._collectors:
            collector.serve_estimators()

    def _advance(self) -> bool:
        """Returns whether the stopping rule ended the run."""
        question = self._question
        policies = self._accumulator.policies
        first_look = self._accumulator.first_look
        least_growth = _LEAST_GROWTH_IN_BAND if question.band else _LEAST_GROWTH
        growth = max(least_growth, (policies[0].horizon / first_look) ** (1 / _MOST_LOOKS))
        fewest_apart = 0 if question.band else _FEWEST_ROWS_APART * policies[0].n_envs

        due = max(first_look, policies[0].spent.steps)
        while True:
            for index, data in enumerate(policies):
                while not data.is_budget_spent and due - data.spent.steps >= data.source.n_envs:
                    self._feed(index, due)
                    self._report_progress()
            if all(data.is_budget_spent for data in policies):
                return False
            look = self._look()
            self._progress(look.n_steps, look)
            if all(found.status == interval.DIVERGED for found in look.values()):
                return False
            if question.until is not None and question.until(look):
                return True
            due = max(math.ceil(due * growth), due + fewest_apart)

    def _feed(self, index: int, toward: int) -> None:
        collector = self._collectors[index]
        if collector.recording:
            series, collector.data.spent = collector.recording.popleft()
            self._accumulator.add_terms(series, index)
        else:
            self._accumulator.add(collector.collect(toward), index)
            collector.raise_failure()

    def _report_progress(self) -> None:
        path = self._accumulator.path
        self._progress(self._accumulator.steps, path[-1] if path else None)
        if self._checkpoint is not None and self._checkpoint.is_due:
            self._checkpoint.save(is_last=False)

    def _look(self) -> Result:
        """The look at the present steps. One that is in the path stands, so a saved run keeps its result."""
        path = self._accumulator.path
        if not path or path[-1].n_steps < self._accumulator.steps:
            path.append(self._accumulator.look())
        return path[-1]

    def _save(self) -> None:
        accumulator = self._accumulator
        has_steps = not accumulator.is_in_pilot or accumulator.policies[0].has_pilot
        if self._checkpoint is not None and accumulator.is_consistent and has_steps:
            self._checkpoint.save(is_last=True)

    def _final(self, result: Result, is_stopped: bool, is_interrupted: bool) -> Result:
        intervals = dict(result.intervals)
        if is_interrupted and not self._question.band:
            for name, found in intervals.items():
                if found.status == interval.OK:
                    intervals[name] = interval.flagged(found, _INTERRUPTED)
        result = replace(result, intervals=intervals, episodes=looks.episodes(self._accumulator.policies))
        earlier = [look for look in self._accumulator.path if look.n_steps < result.n_steps]
        return replace(result, path=[*earlier, result], stopped_early=is_stopped, interrupted=is_interrupted)


def headline(result: Result | None) -> str:
    """The first contrast, on one line."""
    return "warming up" if result is None else table.summary(*next(iter(result.items())))


@contextlib.contextmanager
def progress_bar(total: int | None, enabled: bool) -> Iterator[Progress]:
    if not enabled:
        yield lambda steps, result: None
        return
    tqdm = checks.require("tqdm.auto", "progress", "progress_bar=True").tqdm
    with tqdm(total=total, unit="step", unit_scale=True, leave=None) as bar:

        def show(steps: int, result: Result | None) -> None:
            bar.set_postfix_str(headline(result), refresh=False)
            bar.update(steps - bar.n)

        yield show
