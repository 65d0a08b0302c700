"""The plain loop: one env, and one call of the policy for each step."""

import functools
import math
from typing import Any

import numpy as np

from sntd_gym.collect import contents, memory
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.env_group import action_masks, bad_step
from sntd_gym.collect.env_source import EnvSource
from sntd_gym.collect.lanes import EnvLanes
from sntd_gym.collect.monitors import End
from sntd_gym.collect.policy_copy import Copier
from sntd_gym.collect.trace import StepList
from sntd_gym.data.block import Tail
from sntd_gym.data.boundary import as_reward
from sntd_gym.features import observations

_NUMBERS = float, int
_RESETS_WATCHED = 3  # A reset may draw the state that the env was in, but hardly three times running.
_LONGEST_TRIED = 1000  # Steps of an episode on which a policy's copy is tried: the usual longest time limit.


class _LastingState:
    """The first resets show whether steps change anything in the env that outlives them."""

    def __init__(self, env: Any) -> None:
        self._env, self.resets = env, 0
        self._first = self.now()
        self.suspects: set[Any] = set()

    def now(self) -> dict[Any, Any]:
        return contents.state(contents.contents_of(self._env))

    def note_reset(self, before: dict[Any, Any]) -> None:
        lasting = {path for path, _ in (before.items() & self.now().items()) - self._first.items()}
        self.suspects = self.suspects & lasting if self.resets else lasting
        self.resets += 1


class PlainLoop(EnvSource):
    """Steps past a time limit are no part of a plain loop, so they must leave no trace in the env or the policy."""

    lanes: EnvLanes

    def _reset(self, seed: int | None) -> Any:
        self.schedule.games -= 1
        starts = self.lanes.reset(seed, [0])
        self._seen, self._age, self._is_over = self.lanes.seen[0], 0, False
        is_in_doubt = self.can_follow and self.schedule.gamma and not (self.known or self.independent)
        self._watch = _LastingState(self.lanes.group.envs[0]) if is_in_doubt else None
        return starts

    def _new_trace(self) -> StepList:
        return StepList(self.observation_space, self._seen)

    def _play(self, trace: StepList, wanted: int) -> None:
        schedule = self.schedule
        while (left := int(min(wanted - trace.size - trace.tail_steps, schedule.steps))) > 0:
            if self._tails:
                self._play_tail(trace, left)
            elif not self._is_over:
                self._play_episode(trace, left)
            elif schedule.games > 0:
                schedule.games -= 1
                self._begin(trace, is_new_game=True)
            else:
                return

    def _begin(self, trace: StepList, is_new_game: bool) -> None:
        before = self._watch.now() if self._watch else {}
        (self._seen,) = self.lanes.reset_each([0], is_new_game)
        self._age, self._is_over = 0, False
        if self._watch is None:
            return
        self._watch.note_reset(before)
        if self._watch.suspects and self._watch.resets == _RESETS_WATCHED:
            self.can_follow = False
            trace.tails.append(Tail(0, failed=True))
        if not (self._watch.suspects and self.can_follow):
            self._watch = None

    def _play_episode(self, trace: StepList, most: int) -> None:
        """Until it ends, or comes to our own cut, or has taken this many steps."""
        env, choose, needs_masks = self.lanes.group.envs[0], self.actor.choose, self.actor.needs_masks
        cut, is_start = self.schedule.cut, self._age == 0
        seen, start, end = observations.snapshot(self._seen), is_start, None
        reached: list[Any] = []
        rewards: list[Any] = []
        try:
            # This is `step_env` written out, as every call here is paid for at every step.
            for _ in range(min(most, cut - self._age) if cut and cut > self._age else most):
                result: Any = env.step(choose(seen, start, action_masks(env)[None] if needs_masks else None))
                if len(result) != 5:
                    raise bad_step(result)
                seen, reward, terminated, truncated, info = result
                if not (isinstance(reward, _NUMBERS) and math.isfinite(reward)):
                    reward = as_reward(reward, self._steps + len(rewards) + 1)
                reached.append(seen.copy() if type(seen) is np.ndarray else observations.snapshot(seen))
                rewards.append(reward)
                start = False
                if terminated or truncated:
                    end = End.of(0, terminated, info, self.lanes.report_key)
                    break
        finally:
            self._seen = trace.add_steps(self._seen, reached, rewards, is_start)
            self._age += len(rewards)
            self._steps += len(rewards)
            self.schedule.steps -= len(rewards)
        if end is None and self._age == cut and self._hazard.favours_cutting(np.array([cut])):
            end = End(0, False)
        if end is not None:
            self._end(trace, end)

    def _end(self, trace: StepList, end: End) -> None:
        self._count_episode(end, self._age)
        self._is_over = True
        if self._may_be_a_life(end):
            self._begin(trace, is_new_game=False)
            trace.end(end, goes_on := self.lanes.is_mid_game(0))
            self.schedule.games -= not goes_on
            self._is_over = self.schedule.games < 0
            return
        trace.end(end, followed=0.0 if self._watch else self._draw_tail(end, self._age))
        if self._tails:
            self._begin_tail(trace)

    @functools.cached_property
    def _policy_counts_steps(self) -> bool:
        """One that is told when each episode starts has no need to."""
        actor, length = self.actor, min(self.time_limit or _LONGEST_TRIED, _LONGEST_TRIED)
        return not (actor.is_known or actor.has_reset or actor.knows_lanes) and memory.counts_its_steps(actor, length)

    @property
    def can_cut(self) -> bool:
        return super().can_cut and not self._policy_counts_steps

    def _begin_tail(self, trace: StepList) -> None:
        """A policy that would lose its place hands over to a copy of itself."""
        copier = Copier()
        self._tail_actor: Actor = self.actor.with_policy(copier) if self._policy_counts_steps else self.actor
        if copier.holds_iterator:
            self._end_tail(trace, 0, failed=True)
        else:
            self.lanes.lift(0, self._seen)

    def _play_tail(self, trace: StepList, most: int) -> None:
        group, actor, under_way = self.lanes.group, self._tail_actor, self._tails[0]
        for _ in range(most):
            try:
                action = actor.choose(self._seen, False, self.lanes.masks([0]) if actor.needs_masks else None)
            except Exception:  # The policy may know only the steps before the limit.
                self._end_tail(trace, 0, failed=True)
                return
            seen, reward, end = group.step_past_limit(0, action)
            self._seen = self._seen if seen is None else seen
            trace.tail_steps += 1
            self.schedule.steps -= 1
            if under_way.add(reward, end):
                self._end_tail(trace, 0, failed=end is not None and not end.terminated)
                return
