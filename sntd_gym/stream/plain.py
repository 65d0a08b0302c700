"""The plain loop: one env, and one call of the policy for each step."""

import functools
from typing import Any

import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream import contents, memory
from sntd_gym.stream.bank import action_masks, step_env
from sntd_gym.stream.lanes import EnvLanes
from sntd_gym.stream.monitors import End
from sntd_gym.stream.policies import Actor
from sntd_gym.stream.rollout import Rollout
from sntd_gym.stream.trace import Trace
from sntd_gym.stream.understudy import Copier
from sntd_gym.td.block import Tail

_RESETS_WATCHED = 3  # A reset may draw the state that the env was in, but hardly three times running.
_LONGEST_TRIED = 1000  # Steps of an episode on which a policy's copy is tried: the usual longest time limit.


class PlainLoop(Rollout):
    """Steps past a time limit are no part of a plain loop, so they must leave no trace in the env or the policy."""

    lanes: EnvLanes

    def __init__(self, lanes: EnvLanes, actor: Actor, time_limit: int | None) -> None:
        super().__init__(lanes, actor, time_limit)
        self._env = lanes.bank.envs[0]
        self._understudy: Actor | None = None
        self._first_state: dict[Any, Any] | None = None  # While the resets are being watched.

    def _advance(self, trace: Trace, wanted: int) -> int:
        """Play until the episode ends, or we cut it off, or the steps are taken."""
        play, schedule = self._play, self.schedule
        if play.tails:
            return self._take_tail_step(trace)
        age = play.ages.item(0)
        to_cut = schedule.cut - age if schedule.cut is not None and schedule.cut > age else wanted
        env, choose, needs_masks, count = self._env, self.actor.choose, self.actor.needs_masks, self._steps + 1
        seen, start, reached, rewards, end = self.lanes.seen[0], play.starts.item(0), [], [], None
        try:
            for t in range(int(min(wanted, schedule.steps, to_cut))):
                action = choose(seen, start and not t, action_masks(env)[None] if needs_masks else None)
                seen, reward, terminated, truncated, info = step_env(env, action, count + t)
                reached.append(seen)
                rewards.append(reward)
                if terminated or truncated:
                    end = End.of(0, terminated, info, self.lanes.report_key)
                    break
        finally:
            self._record(trace, reached[: len(rewards)], rewards)
        self._conclude(trace, [] if end is None else [end])
        return len(rewards)

    def _record(self, trace: Trace, reached: list[Any], rewards: list[float]) -> None:
        if not (steps := len(rewards)):
            return
        play, seen = self._play, self.lanes.seen
        if reached[-1] is None:  # A terminal observation may be anything.
            reached[-1] = seen[0]
        batch, starts = observations.stack(self.observation_space, reached), np.zeros(steps, bool)
        starts[0] = play.starts[0]
        trace.add(batch, np.array(rewards, np.float64), np.ones(steps, bool), starts)
        seen[0], play.current, play.starts = reached[-1], observations.take(batch, slice(-1, None)), np.zeros(1, bool)
        play.ages += steps
        self._spend(steps, steps)

    @functools.cached_property
    def _policy_counts_steps(self) -> bool:
        """One that is told when each episode starts has no need to."""
        actor, length = self.actor, min(self.time_limit or _LONGEST_TRIED, _LONGEST_TRIED)
        return not (actor.is_known or actor.has_reset or actor.knows_lanes) and memory.counts_its_steps(actor, length)

    @property
    def can_cut(self) -> bool:
        return super().can_cut and not self._policy_counts_steps

    def _take_tail_step(self, trace: Trace) -> int:
        """A policy that would lose its place hands over to a copy of itself."""
        actor = self.actor
        if self._play.tails[0].tail.steps == 0:
            self._understudy = actor.with_policy(copier := Copier()) if self._policy_counts_steps else actor
            if self._policy_counts_steps and copier.holds_iterator:
                self._end_tail(trace, 0, failed=True)
                return 0
        try:
            self.actor = self._understudy or actor
            return super()._advance(trace, 1)
        finally:
            self.actor = actor

    def _state(self) -> dict[Any, Any]:
        return contents.state(contents.contents_of(self._env))

    def _reset(self, seed: int | None) -> Any:
        starts = super()._reset(seed)
        if seed is not None and self.can_follow and self.schedule.gamma and not (self.known or self.independent):
            self._first_state, self._lasting, self._resets_seen = self._state(), set[Any](), 0
        return starts

    def _begin(self, trace: Trace, which: list[int], new_game: bool) -> None:
        """The first resets show whether steps change anything that outlives them. Tails wait until then."""
        if self._first_state is None or not which:
            super()._begin(trace, which, new_game)
            return
        before = self._state()
        super()._begin(trace, which, new_game)
        lasting = {path for path, _ in (before.items() & self._state().items()) - self._first_state.items()}
        self._lasting = self._lasting & lasting if self._resets_seen else lasting
        self._resets_seen += 1
        if self._lasting and self._resets_seen == _RESETS_WATCHED:
            self.can_follow = False
            trace.tails.append(Tail(0, failed=True))
        if not (self._lasting and self.can_follow):
            self._first_state = None

    def _chance_of_tail(self, age: int) -> float:
        return super()._chance_of_tail(age) if self._first_state is None else 0.0
