"""One policy's part of a run once its estimators are chosen: a feed joined to a track."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sntd_gym.estimators.control import ENOUGH_EPISODES, ENOUGH_STEPS
from sntd_gym.estimators.corrected import CorrectedTD
from sntd_gym.estimators.estimation import Estimation, Series
from sntd_gym.estimators.paper import PaperPlan
from sntd_gym.estimators.planning import paper_estimation, piloted_estimation
from sntd_gym.run.arithmetic import arithmetic
from sntd_gym.run.collector import Collector


class Runner:
    """Taking steps and counting them are separate calls, so that Ctrl-C in the first leaves the counts whole."""

    def __init__(self, collector: Collector, estimation: Estimation, restart_due: bool = False) -> None:
        self.collector, self.estimation, self._restart_due = collector, estimation, restart_due
        self.digest = collector.source.digest()
        collector.serve(estimation)
        probes = [
            probe for each in estimation.estimators.values() if isinstance(each, CorrectedTD) for probe in each.probes
        ]
        self._needs_places = any(probe.neighbourhoods for probe in probes)

    def collect(self, until_steps: int) -> Any:
        """Take a block of steps toward a total of `until_steps`."""
        source = self.collector.source
        if self._restart_due:
            source.restart()
            self._restart_due = False
        rows, before_restart = self.collector.rows_toward(until_steps), self.estimation.rows_before_restart()
        rows = rows if before_restart is None else max(1, min(rows, before_restart))
        collected = self.collector.collect(rows, with_places=self._needs_places)
        is_whole = collected.batch is not None and source.failure is None
        self._restart_due = is_whole and before_restart is not None and before_restart <= rows
        return collected

    def consume(self, block: Any) -> Series:
        return self.estimation.consume(block.batch, self._restart_due, block.tails)

    def controlled(self, series: Series) -> tuple[Series, Series]:
        """The terms with their control variate and, when that has just been fitted, all terms so far anew."""
        estimation, collector, control = self.estimation, self.collector, self.estimation.control
        if control is None:
            return series, {}
        series, anew = control.adjust(series, collector.extra_starts), {}
        has_enough = estimation.log.clock.started >= ENOUGH_EPISODES or collector.spent.steps >= ENOUGH_STEPS
        if estimation.scores.has_lives:  # Games and starts are then not one to one.
            control.names = []
        # The looks of a band must be of one series.
        if not control.functions and (collector.finished or has_enough or collector.settings.band):
            anew = control.fit(estimation.log.steps / estimation.log.clock.started, collector.extra_starts)
        if not control.names:
            estimation.control = None
            collector.serve(estimation)
        return series, anew


class Recording(Runner):
    """Runs to its end at once and then replays its terms, so that another policy can have the same env.

    Attributes:
        first: The pilot's terms.
    """

    def __init__(self, collector: Collector) -> None:
        collector.start(collector.settings.seed)
        while collector.extend_pilot():
            pass
        with arithmetic(collector):
            ((live, self.first),) = plan([collector], unseen_peer=True)
        super().__init__(collector, live.estimation)
        after_pilot, self._blocks = replace(collector.spent), deque[tuple[Series, Any]]()
        while not collector.finished:
            block = live.collect(collector.settings.n_steps)
            collector.source.raise_failure()
            with arithmetic(collector):
                self._blocks.append((live.consume(block), replace(collector.spent)))
        collector.spent = after_pilot

    def collect(self, until_steps: int) -> Any:
        series, self.collector.spent = self._blocks.popleft()
        return series

    def consume(self, block: Any) -> Series:
        return block


def plan(collectors: Sequence[Collector], *, unseen_peer: bool = False) -> list[tuple[Runner, Series]]:
    """End the pilots, and return each policy's runner with its pilot's terms.

    With `unseen_peer`, the series will be paired with those of a policy whose pilot cannot be consulted.
    """
    settings = collectors[0].settings
    if settings.design is not None:
        return [(Runner(collector, _paper_estimation(collector)), {}) for collector in collectors]
    pilots, planned = [collector.end_pilot() for collector in collectors], []
    for collector, pilot in zip(collectors, pilots, strict=True):
        pilot.peers = [*pilots, *[None] * unseen_peer]
        estimation, series = piloted_estimation(settings.contrasts, pilot)
        planned.append((Runner(collector, estimation, estimation.log.restarted), series))
    for pilot in pilots:
        pilot.peers = []  # A cycle would keep the pilots' steps in memory.
    return planned


def _paper_estimation(collector: Collector) -> Estimation:
    settings, design, lanes = collector.settings, collector.settings.design, collector.source.n_lanes
    assert design is not None
    stepsize, target = design.resolve(settings.n_steps // lanes - design.burn_in - design.warm_start)
    paper = PaperPlan(target, settings.boundary, collector.featurizer, collector.starts)
    return paper_estimation(settings.contrasts, paper, design, stepsize, lanes, collector.rounds)
