"""A policy that remembers anything between calls acts as it would in a plain loop."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from sntd_gym.features import observations
from sntd_gym.inference.interval import POLICY_MEMORY, Problem, warn
from sntd_gym.stream.lanes import Lanes
from sntd_gym.stream.policies import Actor
from sntd_gym.stream.snapshot import Snapshot, entries_of


class Remembering(Actor):
    """Calls the policy for one lane at a time. For a vector env of `lanes`, it swaps each lane's memory in and out."""

    markov = False

    def __init__(self, inner: Actor, lanes: int | None = None) -> None:
        self._inner, self._memories = inner, None if lanes is None else [Snapshot(inner.policy)] * lanes
        # Not through Actor.__init__, which would seed the inner actor anew.
        self.policy, self.observation_space, self.action_space = (
            inner.policy,
            inner.observation_space,
            inner.action_space,
        )
        self.has_reset, self.preprocess, self.needs_masks = inner.has_reset, inner.preprocess, inner.needs_masks

    def seed(self, seed: int) -> None:
        self._inner.seed(seed)

    def active(self) -> contextlib.AbstractContextManager:
        return self._inner.active()

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> Any:
        actions = []
        for lane in range(len(starts)):
            if self._memories is not None:
                self._memories[lane].restore()
            if starts[lane]:
                self.reset()
            own = slice(lane, lane + 1)
            actions.append(
                self._inner.act(observations.take(batch, own), starts[own], None if masks is None else masks[own])
            )
            if self._memories is not None and lane not in self.resetting:
                self._memories[lane] = Snapshot(self.policy)
        return observations.concatenate(actions)

    def fingerprint(self) -> str:
        return self._inner.fingerprint()


def declared(actor: Actor) -> str:
    """What shows without a call that the policy has memory, if anything."""
    if actor.has_reset:
        return "reset()"
    state = Snapshot(actor.policy)
    return ", ".join(state.iterators + state.carried_between(entries_of(actor.policy)))


def provide(actor: Actor, lanes: Lanes, batch: Any, masks: np.ndarray | None) -> tuple[Actor, int, Snapshot | None]:
    """Try the policy on a batch, and undo that. Returns the actor and the lanes to use, and the state to watch."""
    if not actor.is_the_users_code:
        return actor, lanes.count, None
    if lanes.count == 1 and (lanes.can_pause or not lanes.spends_steps_on_resets):
        return Remembering(actor) if actor.has_reset else actor, 1, None
    if not (sign := declared(actor)):
        with actor.active(), actor.trial():
            before = Snapshot(actor.policy)
            try:
                actor.act(actor.preprocess(batch), np.ones(lanes.count, bool), masks)
                sign = ", ".join(Snapshot(actor.policy).differences(before))
            finally:
                before.restore()
        if not sign:
            return actor, lanes.count, before
    if lanes.can_pause:
        warn(f"The policy has memory ({sign}), so it runs on one env, which is slower. Pass n_envs=1 to accept that.")
        return Remembering(actor), 1, None
    if actor.knows_lanes:
        return actor, lanes.count, None
    if hidden := Snapshot(actor.policy).iterators:
        raise ValueError(
            f"The policy's memory ({', '.join(hidden)}) cannot be kept apart for the {lanes.count} envs of a vector "
            "env. Pass one env, or a function that makes one."
        )
    return Remembering(actor, lanes.count), lanes.count, None


def late_change(before: Snapshot, actor: Actor) -> Problem | None:
    if not (changed := Snapshot(actor.policy).differences(before)):
        return None
    return Problem(
        POLICY_MEMORY,
        f"The policy's state ({', '.join(changed)}) changed while several envs shared it. Pass n_envs=1, or give "
        "the policy a reset() method.",
    )
