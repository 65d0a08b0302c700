"""A policy that remembers anything between calls acts as it would in a plain loop.

The checks here try copies of the policy on random observations. Finding no memory proves nothing, so they only ever
forbid a short cut that the user's word or the env would allow.
"""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from sntd_gym._support.warning import warn
from sntd_gym.collect import contents
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.policy_copy import Copier, PolicyCopy
from sntd_gym.features import observations

# A copy may refuse random observations, or be written to stop the run at some call.
NO_ANSWER = (Exception, KeyboardInterrupt)
_TRIES = 8  # One last observation changes a binary action about one time in four.
_DRAWN = 20  # Observations, which the batches deal to the lanes in other ways. Drawing one takes as long as many steps.


def _random_batches(actor: Actor, size: int) -> list[Any]:
    space = copy.deepcopy(actor.observation_space)
    space.seed(0)
    drawn = observations.stack(space, [space.sample() for _ in range(_DRAWN)])
    return [observations.take(drawn, (k + np.arange(size)) % _DRAWN) for k in range(_TRIES + 1)]


def remembers_last_call(actor: Actor, lanes: int) -> bool:
    """Whether its actions for a batch depend on the batch before."""
    with contextlib.suppress(*NO_ANSWER):
        first, *others = _random_batches(actor, lanes)
        expected = PolicyCopy(actor).answers([first])
        used = PolicyCopy(actor)
        for other in others:
            used.answers([other], start=False)
            if not np.array_equal(used.answers([first], start=False), expected):
                return True
    return False


def counts_its_steps(actor: Actor, length: int) -> bool:
    """Whether one more call would change what it does in the next episode of this length."""
    try:
        batches = _random_batches(actor, 1)
        used = PolicyCopy(actor)
        before = contents.state(contents.data_of([used.actor.policy]))
        used.answers(batches)
        if contents.state(contents.data_of([used.actor.policy])) == before:
            return used.copier.holds_iterator
        episode = [batches[t % len(batches)] for t in range(length)]
        used = PolicyCopy(actor)
        used.answers(batches[-1:])
        return not np.array_equal(used.answers(episode), PolicyCopy(actor).answers(episode))
    except NO_ANSWER:
        return True


def _copies_disagree(actor: Actor) -> bool:
    """Whether a new copy acts otherwise once another has been called."""
    with contextlib.suppress(*NO_ANSWER):
        first, *others = _random_batches(actor, 1)
        found = []
        for other in others:
            PolicyCopy(actor).answers([other])
            found.append(PolicyCopy(actor).answers([first]))
        return len(np.unique(found, axis=0)) > 1
    return False


class OneForEachLane(Actor):
    """Serves the lanes of a vector env in turn. The first has the user's policy, and each other a copy of it."""

    def __init__(self, actor: Actor, lanes: int) -> None:
        self._first = actor
        super().__init__(actor.policy, actor.deterministic, actor.observation_space, actor.action_space)
        self.preprocess = actor.preprocess
        self.needs_masks = actor.needs_masks
        self.markov = actor.markov
        copier = PolicyCopy(actor).copier
        if lanes > 1 and copier.holds_iterator:
            raise ValueError(
                f"The policy holds an iterator, which cannot be kept apart for the {lanes} envs of a vector env. Pass "
                "one env, or a function that makes one."
            )
        if lanes > 1 and not copier.holds_env and _copies_disagree(actor):
            warn(
                "Copies of the policy did not act alike. If it keeps a memory in a class, a module or another "
                "process, the envs of this vector env share it, and the result is wrong. Then pass one env."
            )

    def seed(self, seed: int) -> None:
        self._first.seed(seed)
        self._actors: list[Actor] = []
        self._actions: dict[int, Any] = {}

    def active(self) -> contextlib.AbstractContextManager:
        return self._first.active()

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> Any:
        self._actors = self._actors or [self._first, *(self._first.with_policy(Copier()) for _ in starts[1:])]
        for lane, actor in enumerate(self._actors):
            if self.resetting is not None and self.resetting[lane]:
                continue
            if starts[lane]:
                actor.reset()
            own = slice(lane, lane + 1)
            self._actions[lane] = actor.act(
                observations.take(batch, own), starts[own], masks if masks is None else masks[own]
            )
        return observations.concatenate(list(self._actions.values()))

    def with_policy(self, copier: Any) -> Actor:
        return self._first.with_policy(copier)

    def fingerprint(self) -> str:
        return self._first.fingerprint()
