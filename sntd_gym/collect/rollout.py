"""A policy acts on several lanes at once."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sntd_gym.collect.env_source import EnvSource
from sntd_gym.collect.monitors import End
from sntd_gym.collect.trace import StepRows, Trace
from sntd_gym.features import observations

_SPENT_A_CHOICE = 1 / 8  # Of the steps left. With more, young lanes use up what a long episode needs to finish.


@dataclass
class _Episodes:
    """Those under way.

    Attributes:
        waiting: The lanes whose episode is over, or does not count.
        order: The other lanes, by the start of their games.
    """

    current: Any
    starts: np.ndarray
    ages: np.ndarray
    waiting: set[int]
    order: dict[int, None]
    unbegun: list[int] = field(default_factory=list)  # They have ended, and cannot wait.
    has_ended: bool = False


class Rollout(EnvSource):
    def _reset(self, seed: int | None) -> Any:
        n, which = self.n_lanes, list(range(int(np.clip(self.schedule.games, 1, self.n_lanes))))
        # The lanes of a vector env may be different tasks, so they share the games evenly.
        is_shared = not self.can_pause and self.schedule.games < math.inf
        self._quotas = (self.schedule.games + np.arange(n)[::-1]) // n if is_shared else np.full(n, math.inf)
        self._claim(which)
        self.actor.resetting, self._rows_to_choice, self._cuts = (), 0.0, True
        current, waiting = self.lanes.reset(seed, which), set(range(len(which), n))
        self._episodes = _Episodes(current, np.ones(n, bool), np.zeros(n, np.int64), waiting, dict.fromkeys(which))
        return current

    def _may_start(self, lanes: Iterable[int]) -> list[int]:
        """Those of these lanes for which a game is left."""
        most = int(min(max(self.schedule.games, 0), self.n_lanes))
        return [lane for lane in sorted(lanes) if self._quotas[lane] > 0][:most]

    def _claim(self, lanes: list[int]) -> None:
        self.schedule.games -= len(lanes)
        for lane in lanes:
            self._quotas[lane] -= 1

    def _new_trace(self) -> StepRows:
        return StepRows(self._episodes.current, self.n_lanes)

    def _play(self, trace: StepRows, wanted: int) -> None:
        while wanted > 0 and (self._rows_to_choice > 0 or self._choose(trace)):
            self._take_row(trace)
            wanted -= len(self._playing)

    def _need(self, lane: int) -> float:
        """The steps that a lane is expected to take until its episode is over, with its tail."""
        play, schedule = self._episodes, self.schedule
        age = 0 if lane in play.waiting else play.ages.item(lane)
        limit = schedule.cut if self._cuts and age < (schedule.cut or 0) else self.time_limit
        if not (schedule.drain and limit):
            return 1
        if lane in self._tails:
            return self._tails[lane].length - self._tails[lane].tail.steps
        length = min(limit, self._steps / (self._ended or 1e-9) or limit)
        tail = int(schedule.share(limit) / (1 - schedule.gamma) * length / limit) if schedule.gamma else 0
        return max(1, min(limit - age, max(length - age, length / 2))) + tail

    def _choose(self, trace: StepRows) -> bool:
        """Choose the lanes that play, and begin their episodes. Returns whether there are any."""
        play, schedule, n = self._episodes, self.schedule, self.n_lanes
        fresh = self._may_start(play.waiting if self.can_pause else play.unbegun)
        playing = [*play.order, *fresh]
        far = n * (1 + (2 * (self.time_limit or schedule.cut or 0) if schedule.drain else 0))
        if self.can_pause and schedule.steps < far:
            needs = itertools.accumulate(map(self._need, playing))
            paid = max(1, sum(need <= schedule.steps for need in needs))
            # A policy's state would move on while its lane stood still.
            playing = playing[: int(min(paid if self.markov else max(paid, len(play.order)), schedule.steps))]
            fresh = playing[len(play.order) :]
        self._claim(fresh)
        play.waiting.difference_update(fresh)
        play.order.update(dict.fromkeys(fresh))
        if play.has_ended or fresh:
            self._begin(trace, fresh if self.can_pause else play.unbegun, True)
            play.has_ended, play.unbegun = False, []
        self._playing = sorted(playing) if self.can_pause else list(range(n))
        self._counted, self._stepped = np.zeros(n, np.int64), np.zeros(n, bool)  # Integers add to the ages quickest.
        self._counted[[lane for lane in playing if lane not in self._tails]] = self._stepped[self._playing] = True
        self._cost = len(playing)
        # An episode's end calls for a new choice, and so does spending.
        self._rows_to_choice = max(1, _SPENT_A_CHOICE * schedule.steps / (len(playing) or 1))
        return bool(playing)

    def _begin(self, trace: StepRows, which: list[int], new_game: bool) -> None:
        play = self._episodes
        if (current := self.lanes.begin(which, new_game)) is None:
            return
        play.current = current
        if which:
            trace.begin(current, which)
            play.starts = play.starts.copy()
            play.starts[which] = True

    def _take_row(self, trace: StepRows) -> None:
        play, actor, playing, counted, cost = self._episodes, self.actor, self._playing, self._counted, self._cost
        try:
            masks = self.lanes.masks(playing) if actor.needs_masks else None
            actions = actor.act(actor.preprocess(play.current), play.starts, masks, playing)
        except Exception:
            if not self._tails:
                raise
            for lane in list(self._tails):  # The policy may know only the steps before the limit.
                self._end_tail(trace, lane, failed=True)
            return
        reached, rewards, ends, resets = self.lanes.step(actions, playing)
        if resets is not None:
            counted = counted & ~resets
            cost = int(counted.sum())
        if self.lanes.spends_steps_on_resets:
            actor.resetting = [end.lane for end in ends]
        trace.add_row(reached, rewards, counted, play.starts)
        play.current, play.starts = reached, play.starts > self._stepped if resets is None else resets
        play.ages += counted
        self._steps += cost
        self._rows_to_choice -= 1
        self.schedule.steps -= cost
        for end in self._advance_tails(trace, rewards, ends) if self._tails else ends:
            self._end(trace, end)
        cut = self.schedule.cut
        if cut is not None and cut in play.ages.tolist():
            self._cuts = self._hazard.favours_cutting(play.ages)
            for lane in self._playing if self._cuts else ():
                if play.ages[lane] == cut:
                    self._end(trace, End(lane, False))

    def _end(self, trace: StepRows, end: End) -> None:
        play, lane = self._episodes, end.lane
        age, play.ages[lane], play.has_ended, self._rows_to_choice = int(play.ages[lane]), 0, True, 0
        if lane in play.waiting:
            play.unbegun.append(lane)
            return
        self._count_episode(end, age)
        if self._may_be_a_life(end):
            self._end_unreported(trace, end)
            return
        trace.end(end, followed=self._draw_tail(end, age))
        if lane in self._tails:
            self.lanes.lift(lane, observations.unstack(observations.take(play.current, [lane]))[0])
        else:
            self._leave(lane)

    def _end_unreported(self, trace: StepRows, end: End) -> None:
        play, lane = self._episodes, end.lane
        self._begin(trace, [lane], False)
        goes_on = self.lanes.is_mid_game(lane)
        trace.end(end, goes_on)
        if not goes_on:
            del play.order[lane]
            if self._may_start([lane]):
                self._claim([lane])
                play.order[lane] = None
            else:
                play.waiting.add(lane)

    def _leave(self, lane: int) -> None:
        self._episodes.waiting.add(lane)
        self._episodes.unbegun.append(lane)
        del self._episodes.order[lane]

    def _end_tail(self, trace: Trace, lane: int, failed: bool) -> None:
        super()._end_tail(trace, lane, failed)
        self._episodes.has_ended, self._rows_to_choice = True, 0
        self._leave(lane)

    def _advance_tails(self, trace: StepRows, rewards: np.ndarray, ends: list[End]) -> list[End]:
        """Returns the ends of the other lanes."""
        ended = {end.lane: end for end in ends}
        for lane in [lane for lane in self._tails if self._stepped[lane]]:
            end = ended.pop(lane, None)
            trace.tail_steps, self._steps = trace.tail_steps + 1, self._steps - 1
            if self._tails[lane].add(rewards.item(lane), end):
                self._end_tail(trace, lane, failed=end is not None and not end.terminated)
        return list(ended.values())
