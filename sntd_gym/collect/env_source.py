"""What the plain loop and the loop over lanes have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sntd_gym.collect import tensors
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.cutting import Hazard
from sntd_gym.collect.lanes import Lanes
from sntd_gym.collect.monitors import End
from sntd_gym.collect.randomness import Stream, derive
from sntd_gym.collect.source import Schedule, Source, Steps
from sntd_gym.collect.start_sampler import StartSampler
from sntd_gym.collect.trace import Trace
from sntd_gym.data.block import Tail
from sntd_gym.features import observations


class TailUnderWay(NamedTuple):
    """A tail so far, the steps that it is to take in all, and the chance that its episode had of getting one."""

    tail: Tail
    length: int
    chance: float

    def add(self, reward: float, end: End | None) -> bool:
        """Count a step. Returns whether it was the last."""
        self.tail.paid += reward
        self.tail.steps += 1
        self.tail.terminated = end is not None and end.terminated
        return end is not None or self.tail.steps == self.length


class EnvSource(Source):
    """A policy acts on real envs, to a schedule."""

    actor: Actor
    _tails: dict[int, TailUnderWay]  # For each lane that is past its limit.

    def __init__(self, lanes: Lanes, actor: Actor, time_limit: int | None) -> None:
        self.lanes, self.actor, self.time_limit = lanes, actor, time_limit
        self.n_lanes, self.observation_space, self.can_pause = lanes.count, lanes.observation_space, lanes.can_pause
        self.start_sampler = StartSampler()
        self.cleanup = contextlib.ExitStack()
        # A policy may sample from the env's action space, which training may share.
        for space, _ in observations.leaves(lanes.action_space):
            self.cleanup.callback(setattr, space, "_np_random", space._np_random)

    def start(self, seed: int, *, paired: bool = False, schedule: Schedule | None = None) -> Any:
        self.schedule = schedule or Schedule()
        self._rng = np.random.default_rng(derive(seed, Stream.TAILS))
        self._owed, self._steps, self._ended = self._rng.random(), 0, 0
        self._hazard = Hazard(self.schedule.cut or 0)
        self.actor.seed(seed)
        self.start_sampler.seed(seed)
        for i, (space, _) in enumerate(observations.leaves(self.lanes.action_space)):
            space._np_random = np.random.default_rng(derive(seed, Stream.ACTION_SPACE, i))
        self.lanes.pair(seed if paired else None, self.actor.pair)
        return self.restart(seed)

    def restart(self, seed: int | None = None) -> Any:
        self._tails = {}
        try:
            with self.actor.active():
                return self._reset(seed)
        except BaseException as error:
            self.failure = error
            raise

    @abstractmethod
    def _reset(self, seed: int | None) -> Any:
        """Begin a game in each lane that is to have one, and return the first observations."""

    @abstractmethod
    def _new_trace(self) -> Trace:
        """An empty one, that begins at the present observations."""

    @abstractmethod
    def _play(self, trace: Any, wanted: int) -> None:
        """Take about this many steps, or what the schedule has left."""

    def collect(self, rows: int) -> Steps:
        trace = self._new_trace()
        with self.actor.active():
            try:
                self._play(trace, rows * self.n_lanes)
            except (Exception, KeyboardInterrupt) as error:
                self.failure = error
            if self.schedule.steps <= 0:
                trace.tails += [self._tails.pop(lane).tail for lane in list(self._tails)]
            steps, starts = trace.steps()
            if self.schedule.critic:
                seen = observations.take(steps.observations, starts)
                steps.critic = self.actor.critic(seen) if len(starts) else np.zeros(0)
        return steps

    def _count_episode(self, end: End, age: int) -> None:
        self._ended += 1
        if self.schedule.cut:
            self._hazard.add_episode(age, end.terminated)

    def _may_be_a_life(self, end: End) -> bool:
        """An end without the monitor's report is a lost life, unless the next reset restarts the monitor."""
        return end.terminated and end.score is None and self.lanes.report_key is not None

    def _draw_tail(self, end: End, age: int) -> float:
        """If this episode is to go on, returns one over the chance of that. Otherwise 0."""
        chance = self.schedule.share(age) if self.can_follow and not end.terminated else 0.0
        self._owed += chance  # Evenly spaced draws, so that the number of tails is no matter of luck.
        if self._owed < 1:
            return 0.0
        self._owed -= 1
        length = int(self._rng.geometric(1 - (self.schedule.gamma or 0)))
        self._tails[end.lane] = TailUnderWay(Tail(end.lane), length, chance)
        return 1 / chance

    def _end_tail(self, trace: Trace, lane: int, failed: bool) -> None:
        tail, _, chance = self._tails.pop(lane)
        self._hazard.add_tail(tail, chance)
        trace.tails.append(Tail(lane, failed=True) if failed else tail)
        if failed:
            self.can_follow, self.schedule.cut = False, None

    def sample_starts(self, count: int) -> tuple[Any, np.ndarray | None] | None:
        if (starts := self.start_sampler.starts(count)) is None:
            return None
        with self.actor.active():
            return starts, self.actor.critic(starts)

    @property
    def can_sample_starts(self) -> bool:
        return self.start_sampler.is_available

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

    @property
    def is_known_by_weights(self) -> bool:
        weights = self.weights() if self.actor.kind is None else self.fingerprint()
        return weights not in (None, tensors.NO_WEIGHTS)

    def digest(self) -> str | None:
        return f"{self.actor.kind}:{self.fingerprint()[:16]}" if self.actor.kind and self.is_known_by_weights else None

    def close(self) -> None:
        self.cleanup.close()
