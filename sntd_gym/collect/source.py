"""What our own loop reads, and what it may ask for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym.collect.actor import Actor
from sntd_gym.data.provenance import Provenance
from sntd_gym.data.transitions import Transitions


@dataclass
class Schedule:
    """What a source is still to do. It counts down as it goes.

    Attributes:
        games: Those left to start.
        drain: Spend the last steps on finishing the oldest episodes.
        gamma: If given, a share of the episodes that are cut off go on, to measure what follows at this discount.
        cut: The age at which we cut episodes off ourselves.
        critic: Ask the agent's critic for the value of each start.
        observations: Whether they are read. If not, they may be left out.
    """

    steps: float = math.inf
    games: float = math.inf
    drain: bool = False
    gamma: float | None = None
    cut: int | None = None
    critic: bool = False
    observations: bool = True

    def share(self, age: int) -> float:
        """Of the episodes cut at this age: more where more weight lies beyond, but for a third of the steps at most."""
        return 0.0 if self.gamma is None else min(math.sqrt(self.gamma**age / 2), age * (1 - self.gamma) / 2)


@dataclass(frozen=True)
class Capabilities:
    """What a source may do, by the rule in docs/short-cuts.md.

    Attributes:
        known: Whether the env is made of code that we know to forget everything at a reset.
        independent: Whether there may be further envs and extra resets, by that or by the user's word.
        clashes: Whether a second env was seen to disturb this one, or cannot be had.
        is_users_own: Whether it steps an env that the user holds.
        has_users_lanes: Whether the lanes are the user's, which may be different tasks or move together.
        can_pause: Whether lanes can wait for each other, so that a schedule is kept exactly.
        may_pass_limit: Whether episodes may go on past their time limit.
    """

    known: bool = False
    independent: bool = False
    clashes: bool = False
    is_users_own: bool = False
    has_users_lanes: bool = False
    can_pause: bool = False
    may_pass_limit: bool = False


class Source(ABC):
    """An env offers a quicker one than a rollout through `open_source(policy, choose_lanes)`.

    Attributes:
        failure: What cut the last block short: Ctrl-C, or an error of the env or the policy.
        spec, details: Gymnasium's record of how the env was made, and what else tells it from others.
        probe_steps: Those that were taken to check the env.
    """

    n_lanes: int
    observation_space: spaces.Space
    capabilities: Capabilities
    schedule: Schedule
    actor: Actor | None = None
    time_limit: int | None = None
    env_id: str | None = None
    spec: Any = None
    details: Any = None
    probe_steps = 0
    failure: BaseException | None = None

    @abstractmethod
    def start(self, seed: int, *, paired: bool = False, schedule: Schedule | None = None) -> Any:
        """Seed and `restart`. If `paired`, the k-th episode's randomness depends on `seed` and k alone."""

    @abstractmethod
    def restart(self) -> Any:
        """Begin a new episode in every lane, and return the first observations."""

    @abstractmethod
    def collect(self, rows: int) -> Transitions:
        """Take about `rows` steps for each lane, or what the schedule has left."""

    def provenance(self) -> Provenance:
        return Provenance(
            self.n_lanes,
            self.observation_space,
            time_limit=self.time_limit,
            env_id=self.env_id,
            policy=self.digest(),
            is_our_loop=True,
            independent=self.capabilities.independent,
            has_users_lanes=self.capabilities.has_users_lanes,
            known_markov=self.is_known_markov,
        )

    def raise_failure(self) -> None:
        """Call it once the steps before the failure have been counted."""
        if self.failure is not None:
            raise self.failure

    def sample_starts(self, count: int) -> tuple[Any, np.ndarray | None] | None:
        """First observations from extra resets that disturb nothing, and the critic's values, if there can be any."""
        return None

    def rewind_starts(self) -> None:  # noqa: B027
        """Have `sample_starts` begin again with the first that it gave."""

    @property
    def can_sample_starts(self) -> bool:
        return False

    @property
    def markov(self) -> bool:
        """False if the policy is known to have memory."""
        return True

    @property
    def is_known_markov(self) -> bool:
        """Whether the code is known to hide no state from the observation, so that a table's TD may be trusted."""
        return self.capabilities.known

    @property
    def can_follow(self) -> bool:
        """Whether episodes can still go on past their time limit."""
        return self.capabilities.may_pass_limit

    @property
    def can_cut(self) -> bool:
        """Whether we may end episodes early."""
        return self.can_follow and self.capabilities.independent

    @property
    def loses_final_observation(self) -> bool:
        return False

    def present_details(self, unread: Collection[str] = ()) -> Any:
        """`details` as they are now, without the attributes of these names."""
        return self.details

    def fingerprint(self) -> str:
        """Text that tells this policy from others."""
        return type(self).__name__

    def weights(self) -> str | None:
        """A hash of the policy's, if it is a network that the fingerprint knows only by name."""
        return None

    @property
    def is_known_by_weights(self) -> bool:
        """Whether the fingerprint or the weights tell the policy from others, and not only its name."""
        return True

    def digest(self) -> str | None:
        """The same as "kind:hash", where it is sure to."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release what was opened for this source."""
