"""What the loops over real envs have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np

from sntd_gym.collect import tensors
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.lanes import Lanes
from sntd_gym.collect.randomness import Stream, derive
from sntd_gym.collect.source import Capabilities, Schedule, Source
from sntd_gym.collect.start_sampler import StartSampler
from sntd_gym.collect.tails import Tails
from sntd_gym.data.transitions import Transitions
from sntd_gym.features import observations


class EnvSource(Source):
    """A policy acts on real envs, to a schedule."""

    actor: Actor

    def __init__(self, lanes: Lanes, actor: Actor, time_limit: int | None, capabilities: Capabilities) -> None:
        self.lanes = lanes
        self.actor = actor
        self.time_limit = time_limit
        self.capabilities = capabilities
        self.n_lanes = lanes.count
        self.observation_space = lanes.observation_space
        self.tails = Tails(capabilities.may_pass_limit)
        self.start_sampler = StartSampler()
        self.cleanup = contextlib.ExitStack()
        # A policy may sample from the env's action space, which training may share.
        for space, _ in observations.leaves(lanes.action_space):
            self.cleanup.callback(setattr, space, "_np_random", space._np_random)

    def start(self, seed: int, *, paired: bool = False, schedule: Schedule | None = None) -> Any:
        self.schedule = schedule or Schedule()
        self._steps = self._ended = 0
        self.tails.start(self.schedule, derive(seed, Stream.TAILS))
        self.actor.seed(seed)
        self.start_sampler.seed(seed)
        for i, (space, _) in enumerate(observations.leaves(self.lanes.action_space)):
            space._np_random = np.random.default_rng(derive(seed, Stream.ACTION_SPACE, i))
        self.lanes.pair(seed if paired else None, self.actor.pair)
        return self.restart(seed)

    def restart(self, seed: int | None = None) -> Any:
        self.tails.under_way.clear()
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
    def _play(self, wanted: int) -> None:
        """Take about this many steps, or what the schedule has left."""

    @abstractmethod
    def _take(self) -> tuple[Transitions, Any]:
        """The steps since the last call, and the `origin` of those that began an episode."""

    def collect(self, rows: int) -> Transitions:
        with self.actor.active():
            try:
                self._play(rows * self.n_lanes)
            except (Exception, KeyboardInterrupt) as error:
                self.failure = error
            steps, starts = self._take()
            steps.tails, steps.tail_steps = self.tails.take()
            if self.schedule.critic:
                seen = observations.take(steps.observations, starts)
                steps.critic = self.actor.critic(seen) if len(starts) else np.zeros(0)
        return steps

    @property
    def can_follow(self) -> bool:
        return self.tails.are_possible

    def sample_starts(self, count: int) -> tuple[Any, np.ndarray | None] | None:
        if (starts := self.start_sampler.starts(count)) is None:
            return None
        return starts, self.actor.values(starts)

    def rewind_starts(self) -> None:
        self.start_sampler.rewind()

    @property
    def can_sample_starts(self) -> bool:
        return self.start_sampler.is_available

    @property
    def markov(self) -> bool:
        return self.actor.markov

    @property
    def is_known_markov(self) -> bool:
        is_policy_known = self.actor.is_known or self.actor.is_declared_batched
        return self.capabilities.known and is_policy_known and not self.capabilities.has_users_lanes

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
