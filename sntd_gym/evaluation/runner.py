"""One policy's part of a run once its estimators are chosen: a feed joined to a track."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sntd_gym.estimators.control import ENOUGH_EPISODES, ENOUGH_STEPS
from sntd_gym.estimators.corrected import CorrectedTD
from sntd_gym.estimators.paper import PaperPlan
from sntd_gym.estimators.planning import paper_track, piloted_track
from sntd_gym.estimators.track import Series, Track
from sntd_gym.evaluation.arithmetic import arithmetic
from sntd_gym.evaluation.feed import Feed


class Runner:
    """Taking steps and counting them are separate calls, so that Ctrl-C in the first leaves the counts whole."""

    def __init__(self, feed: Feed, track: Track, restart_due: bool = False) -> None:
        self.feed, self.track, self._restart_due = feed, track, restart_due
        self.digest = feed.source.digest()
        feed.serve(track)
        probes = [probe for each in track.estimators.values() if isinstance(each, CorrectedTD) for probe in each.probes]
        self._needs_places = any(probe.neighbourhoods for probe in probes)

    def collect(self, until_steps: int) -> Any:
        """Take a block of steps toward a total of `until_steps`."""
        source = self.feed.source
        if self._restart_due:
            source.restart()
            self._restart_due = False
        rows, before_restart = self.feed.rows_toward(until_steps), self.track.rows_before_restart()
        rows = rows if before_restart is None else max(1, min(rows, before_restart))
        collected = self.feed.collect(rows, with_places=self._needs_places)
        is_whole = collected.batch is not None and source.failure is None
        self._restart_due = is_whole and before_restart is not None and before_restart <= rows
        return collected

    def consume(self, block: Any) -> Series:
        return self.track.consume(block.batch, self._restart_due, block.tails)

    def controlled(self, series: Series) -> tuple[Series, Series]:
        """The terms with their control variate and, when that has just been fitted, all terms so far anew."""
        track, feed, control = self.track, self.feed, self.track.control
        if control is None:
            return series, {}
        series, anew = control.adjust(series, feed.extra_starts), {}
        has_enough = track.log.clock.started >= ENOUGH_EPISODES or feed.spent.steps >= ENOUGH_STEPS
        if track.games.has_lives:  # Games and starts are then not one to one.
            control.names = []
        # The looks of a band must be of one series.
        if not control.functions and (feed.finished or has_enough or feed.settings.band):
            anew = control.fit(track.log.steps / track.log.clock.started, feed.extra_starts)
        if not control.names:
            track.control = None
            feed.serve(track)
        return series, anew


class Recording(Runner):
    """Runs to its end at once and then replays its terms, so that another policy can have the same env.

    Attributes:
        first: The pilot's terms.
    """

    def __init__(self, feed: Feed) -> None:
        feed.start(feed.settings.seed)
        while feed.extend_pilot():
            pass
        with arithmetic(feed):
            ((live, self.first),) = plan([feed], unseen_peer=True)
        super().__init__(feed, live.track)
        after_pilot, self._blocks = replace(feed.spent), deque[tuple[Series, Any]]()
        while not feed.finished:
            block = live.collect(feed.settings.n_steps)
            feed.source.raise_failure()
            with arithmetic(feed):
                self._blocks.append((live.consume(block), replace(feed.spent)))
        feed.spent = after_pilot

    def collect(self, until_steps: int) -> Any:
        series, self.feed.spent = self._blocks.popleft()
        return series

    def consume(self, block: Any) -> Series:
        return block


def plan(feeds: Sequence[Feed], *, unseen_peer: bool = False) -> list[tuple[Runner, Series]]:
    """End the pilots, and return each policy's runner with its pilot's terms.

    With `unseen_peer`, the series will be paired with those of a policy whose pilot cannot be consulted.
    """
    settings = feeds[0].settings
    if settings.design is not None:
        return [(Runner(feed, _paper_track(feed)), {}) for feed in feeds]
    pilots, planned = [feed.end_pilot() for feed in feeds], []
    for feed, pilot in zip(feeds, pilots, strict=True):
        pilot.peers = [*pilots, *[None] * unseen_peer]
        track, series = piloted_track(settings.contrasts, pilot)
        planned.append((Runner(feed, track, track.log.restarted), series))
    for pilot in pilots:
        pilot.peers = []  # A cycle would keep the pilots' steps in memory.
    return planned


def _paper_track(feed: Feed) -> Track:
    settings, design, lanes = feed.settings, feed.settings.design, feed.source.n_lanes
    assert design is not None
    stepsize, target = design.resolve(settings.n_steps // lanes - design.burn_in - design.warm_start)
    paper = PaperPlan(target, settings.boundary, feed.featurizer, feed.starts)
    return paper_track(settings.contrasts, paper, design, stepsize, lanes, feed.rounds)
