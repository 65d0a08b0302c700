"""A policy acts on lanes, to a schedule."""

import contextlib
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream import tensors
from sntd_gym.stream.cutting import Hazard
from sntd_gym.stream.lanes import Lanes
from sntd_gym.stream.monitors import End
from sntd_gym.stream.policies import Actor
from sntd_gym.stream.randomness import Stream, derive
from sntd_gym.stream.source import Schedule, Source, Steps
from sntd_gym.stream.spare import Spare
from sntd_gym.stream.trace import Trace
from sntd_gym.td.block import Tail

_SPENT_A_CHOICE = 1 / 8  # Of the steps left. With more, young lanes use up what a long episode needs to finish.


class _Run(NamedTuple):
    """A tail so far, the steps that it is to take in all, and the chance that its episode had of getting one."""

    tail: Tail
    length: int
    chance: float


@dataclass
class _Play:
    """The episodes under way.

    Attributes:
        waiting: The lanes whose episode is over, or does not count.
        order: The other lanes, by the start of their games.
        tails: For each lane that is past its limit.
    """

    current: Any
    starts: np.ndarray
    ages: np.ndarray
    waiting: set[int]
    order: dict[int, None]
    tails: dict[int, _Run] = field(default_factory=dict)
    unbegun: list[int] = field(default_factory=list)  # They have ended, and cannot wait.
    has_ended: bool = False


class Rollout(Source):
    _play: _Play

    def __init__(self, lanes: Lanes, actor: Actor, time_limit: int | None) -> None:
        self.lanes, self.actor, self.time_limit = lanes, actor, time_limit
        self.n_lanes, self.observation_space, self.can_pause = lanes.count, lanes.observation_space, lanes.can_pause
        self.spare = Spare()
        self.cleanup = contextlib.ExitStack()
        # A policy may sample from the env's action space, which training may share.
        for space, _ in observations.leaves(lanes.action_space):
            self.cleanup.callback(setattr, space, "_np_random", space._np_random)

    def start(self, seed: int, *, paired: bool = False, schedule: Schedule | None = None) -> Any:
        self.schedule = schedule or Schedule()
        self._rng = np.random.default_rng(derive(seed, Stream.TAILS))
        self._owed, self._steps, self._ended = self._rng.random(), 0, 0
        self._hazard, self._cuts = Hazard(self.schedule.cut or 0), True
        self.actor.seed(seed)
        self.spare.seed(seed)
        for i, (space, _) in enumerate(observations.leaves(self.lanes.action_space)):
            space._np_random = np.random.default_rng(derive(seed, Stream.ACTION_SPACE, i))
        self.lanes.pair(seed if paired else None, self.actor.pair)
        return self._reset(seed)

    def restart(self) -> Any:
        return self._reset(None)

    def _reset(self, seed: int | None) -> Any:
        which = list(range(int(np.clip(self.schedule.games, 1, self.n_lanes))))
        self.schedule.games -= len(which)
        self.actor.resetting = ()
        with self.actor.active():
            current = self.lanes.reset(seed, which)
        n, self._rows_to_choice = self.n_lanes, 0.0
        waiting, order = set(range(len(which), n)), dict.fromkeys(which)
        self._play = _Play(current, np.ones(n, bool), np.zeros(n, np.int64), waiting, order)
        return current

    def collect(self, rows: int) -> Steps:
        trace, wanted = Trace(self._play.current, self.n_lanes), rows * self.n_lanes
        with self.actor.active():
            try:
                while wanted > 0 and (self._rows_to_choice > 0 or self._choose(trace)):
                    wanted -= self._advance(trace, wanted)
            except KeyboardInterrupt:
                if not trace.size:
                    raise
                self.interrupted = True
            if self.schedule.steps <= 0:
                trace.tails += [self._play.tails.pop(lane).tail for lane in list(self._play.tails)]
            steps, starts = trace.steps()
            if self.schedule.critic:
                seen = observations.take(steps.observations, starts)
                steps.critic = self.actor.critic(seen) if len(starts) else np.zeros(0)
        return steps

    def _need(self, lane: int) -> float:
        """The steps that a lane is expected to take until its episode is over, with its tail."""
        play, schedule = self._play, self.schedule
        age = 0 if lane in play.waiting else play.ages.item(lane)
        limit = schedule.cut if self._cuts and age < (schedule.cut or 0) else self.time_limit
        if not (schedule.drain and limit):
            return 1
        if lane in play.tails:
            return play.tails[lane].length - play.tails[lane].tail.steps
        length = min(limit, self._steps / (self._ended or 1e-9) or limit)
        tail = int(schedule.share(limit) / (1 - schedule.gamma) * length / limit) if schedule.gamma else 0
        return max(1, min(limit - age, max(length - age, length / 2))) + tail

    def _choose(self, trace: Trace) -> bool:
        """Choose the lanes that play, and begin their episodes. Returns whether there are any."""
        play, schedule, n = self._play, self.schedule, self.n_lanes
        fresh = sorted(play.waiting if self.can_pause else play.unbegun)[: int(min(max(schedule.games, 0), n))]
        playing = [*play.order, *fresh]
        far = n * (1 + (2 * (self.time_limit or schedule.cut or 0) if schedule.drain else 0))
        if self.can_pause and schedule.steps < far:
            needs = itertools.accumulate(map(self._need, playing))
            paid = max(1, sum(need <= schedule.steps for need in needs))
            # A policy's state would move on while its lane stood still.
            playing = playing[: int(min(paid if self.markov else max(paid, len(play.order)), schedule.steps))]
            fresh = playing[len(play.order) :]
        schedule.games -= len(fresh)
        play.waiting.difference_update(fresh)
        play.order.update(dict.fromkeys(fresh))
        if play.has_ended or fresh:
            self._begin(trace, fresh if self.can_pause else play.unbegun, True)
            play.has_ended, play.unbegun = False, []
        self._playing = sorted(playing) if self.can_pause else list(range(n))
        self._counted, self._stepped = np.zeros(n, np.int64), np.zeros(n, bool)  # Integers add to the ages quickest.
        self._counted[[lane for lane in playing if lane not in play.tails]] = self._stepped[self._playing] = True
        self._cost = len(playing)
        # An episode's end calls for a new choice, and so does spending.
        self._rows_to_choice = max(1, _SPENT_A_CHOICE * schedule.steps / (len(playing) or 1))
        return bool(playing)

    def _begin(self, trace: Trace, which: list[int], new_game: bool) -> None:
        play = self._play
        if (current := self.lanes.begin(which, new_game)) is None:
            return
        play.current = current
        if which:
            trace.begin(current, which)
            play.starts = play.starts.copy()
            play.starts[which] = True

    def _advance(self, trace: Trace, wanted: int) -> int:
        """Take one step in each lane that plays. Returns their number."""
        play, actor, playing, counted, cost = self._play, self.actor, self._playing, self._counted, self._cost
        try:
            masks = self.lanes.masks(playing) if actor.needs_masks else None
            actions = actor.act(actor.preprocess(play.current), play.starts, masks, playing)
        except Exception:
            if not play.tails:
                raise
            for lane in list(play.tails):  # The policy may know only the steps before the limit.
                self._end_tail(trace, lane, failed=True)
            return 0
        reached, rewards, ends, resets = self.lanes.step(actions, playing)
        if resets is not None:
            counted = counted & ~resets
            cost = int(counted.sum())
        if self.lanes.spends_steps_on_resets:
            actor.resetting = [end.lane for end in ends]
        trace.add(reached, rewards, counted, play.starts)
        play.current, play.starts = reached, play.starts > self._stepped if resets is None else resets
        play.ages += counted
        self._spend(cost, 1)
        self._conclude(trace, self._advance_tails(trace, rewards, ends) if play.tails else ends)
        return len(playing)

    def _spend(self, steps: int, rows: int) -> None:
        self._steps += steps
        self._rows_to_choice -= rows
        self.schedule.steps -= steps

    def _conclude(self, trace: Trace, ends: list[End]) -> None:
        """End these episodes, and those that have come to our own cut."""
        play, cut = self._play, self.schedule.cut
        for end in ends:
            self._end(trace, end)
        if cut is not None and cut in play.ages.tolist():
            self._cuts = self._hazard.favours_cutting(play.ages)
            for lane in self._playing if self._cuts else ():
                if play.ages[lane] == cut:
                    self._end(trace, End(lane, False))

    def _chance_of_tail(self, age: int) -> float:
        return self.schedule.share(age) if self.can_follow else 0.0

    def _end(self, trace: Trace, end: End) -> None:
        play, lane = self._play, end.lane
        age, play.ages[lane], play.has_ended, self._rows_to_choice = int(play.ages[lane]), 0, True, 0
        if lane in play.waiting:
            play.unbegun.append(lane)
            return
        self._ended += 1
        self._hazard.add_episode(age, end.terminated)
        if self.lanes.report_key and end.score is None and end.terminated:
            self._end_unreported(trace, end)
            return
        share = 0.0 if end.terminated else self._chance_of_tail(age)
        self._owed += share  # Evenly spaced draws, so that the number of tails is no matter of luck.
        trace.end(end, followed=1 / share if self._owed >= 1 else 0.0)
        if self._owed < 1:
            self._leave(lane)
            return
        self._owed -= 1
        self.lanes.lift(lane, observations.unstack(observations.take(play.current, [lane]))[0])
        play.tails[lane] = _Run(Tail(lane), int(self._rng.geometric(1 - (self.schedule.gamma or 0))), share)

    def _end_unreported(self, trace: Trace, end: End) -> None:
        """An end without the monitor's report is a lost life, unless the reset restarts the monitor."""
        play, lane = self._play, end.lane
        self._begin(trace, [lane], False)
        goes_on = self.lanes.is_mid_game(lane)
        trace.end(end, goes_on)
        if not goes_on:
            del play.order[lane]
            self.schedule.games -= 1
            if self.schedule.games >= 0:
                play.order[lane] = None
            else:
                play.waiting.add(lane)

    def _leave(self, lane: int) -> None:
        self._play.waiting.add(lane)
        self._play.unbegun.append(lane)
        del self._play.order[lane]

    def _end_tail(self, trace: Trace, lane: int, failed: bool) -> None:
        tail, _, chance = self._play.tails.pop(lane)
        self._hazard.add_tail(tail, chance)
        trace.tails.append(Tail(lane, failed=True) if failed else tail)
        self._play.has_ended, self._rows_to_choice = True, 0
        self._leave(lane)
        if failed:
            self.can_follow, self.schedule.cut = False, None

    def _advance_tails(self, trace: Trace, rewards: np.ndarray, ends: list[End]) -> list[End]:
        """Returns the ends of the other lanes."""
        play, ended = self._play, {end.lane: end for end in ends}
        for lane, (tail, length, _) in list(play.tails.items()):
            if not self._stepped[lane]:
                continue
            end = ended.pop(lane, None)
            trace.tail_steps, self._steps = trace.tail_steps + 1, self._steps - 1
            tail.paid, tail.steps = tail.paid + rewards.item(lane), tail.steps + 1
            tail.terminated = end is not None and end.terminated
            if end is not None or tail.steps == length:
                self._end_tail(trace, lane, failed=end is not None and not end.terminated)
        return list(ended.values())

    def sample_starts(self, count: int) -> tuple[Any, np.ndarray | None] | None:
        if (starts := self.spare.starts(count)) is None:
            return None
        with self.actor.active():
            return starts, self.actor.critic(starts)

    @property
    def can_sample_starts(self) -> bool:
        return self.spare.is_available

    @property
    def markov(self) -> bool:
        return self.actor.markov

    @property
    def is_known_markov(self) -> bool:
        is_policy_known = self.actor.is_known or self.actor.is_declared_batched
        return self.known and is_policy_known and not self.has_users_lanes

    @property
    def loses_final_observation(self) -> bool:
        return self.lanes.loses_final_observation

    def present_details(self, unread: Collection[str] = ()) -> Any:
        return self.lanes.details(unread)

    def fingerprint(self) -> str:
        return self.actor.fingerprint()

    def weights(self) -> str | None:
        policy = self.actor.policy
        return tensors.weights_hash(getattr(policy, "function", policy)) if self.actor.kind is None else None

    def digest(self) -> str | None:
        return self.actor.kind and f"{self.actor.kind}:{self.fingerprint()[:16]}"

    def close(self) -> None:
        self.cleanup.close()
