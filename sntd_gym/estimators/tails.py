"""Runs past the time limit correct a start value's terms, whatever they assumed there. This is our extension.

An episode that is cut off with weight c, and whose term put the value b on what follows, goes on with chance p. Its
length then is geometric, so that its plain sum of rewards has the true value as its mean. The term gains
c / p times the sum of the TD errors of the constant b.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.transitions import Tail
from sntd_gym.estimators.batch import Block
from sntd_gym.stats.tally import Terms

_ROUNDING = 1e-7  # Of the value at the cut, which a solve supplies.


class _Ended(NamedTuple):
    """A tail's entry of `pending`, the sum of its TD errors, and that of 1 - gamma over its steps."""

    entry: list[float]
    surplus: float
    leak: float


@stored("following", "gamma surplus leak first terms corrections pending surprised failed")
@dataclass
class MeasuredTails:
    """Holds each episode's term until its tail is over.

    Attributes:
        surplus, leak: Sums over the tails so far, whose ratio is added to b.
        first: The number of the first episode in `terms` and `corrections`.
        pending: For each tail under way: its lane, its episode, c / p, the estimator's b, and what we added to b.
        surprised: Whether any tail differed from what was assumed.
        failed: Whether the env has turned out not to go on.
    """

    gamma: float
    surplus: float = 0.0
    leak: float = 1.0  # The estimator's own b counts as one tail.
    first: int = 0
    terms: np.ndarray = field(default_factory=lambda: np.zeros(0))
    corrections: np.ndarray = field(default_factory=lambda: np.zeros(0))
    pending: list[list[float]] = field(default_factory=list)
    surprised: bool = False
    failed: bool = False

    def add(self, block: Block, beyond: np.ndarray, terms: Terms, tails: Sequence[Tail]) -> Terms:
        """Returns the terms that are complete, now that these tails have ended within the block."""
        if terms.first != self.first + len(self.terms):  # Episodes were given up.
            self.first, self.terms, self.corrections, self.pending = terms.first, self.terms[:0], self.terms[:0], []
        self.terms = np.append(self.terms, terms.values)
        size = max(len(self.corrections), int(block.episode.max()) + 1 - self.first)
        self.corrections = np.append(self.corrections, np.zeros(size - len(self.corrections)))
        cuts = np.flatnonzero(block.carry * (block.episode >= self.first))
        followed = np.zeros(len(beyond)) if block.batch.followed is None else block.batch.followed
        goes_on, columns = followed[cuts] > 0, (block.batch.lane, block.episode, block.carry * followed, beyond)
        new = [[*row, 0.0] for row in np.column_stack([column[cuts[goes_on]] for column in columns]).tolist()]
        self.pending += new
        ended = self._measure(tails)
        theirs = self._shifts_without_own_tail(new, ended)
        for entry, shift in zip(new, theirs, strict=True):
            entry[-1] = shift
        # The others get the same on average. Resting on one more tail, their b would depend on not being followed.
        shifts = np.full(len(cuts), np.mean(theirs) if new else self.surplus / self.leak)
        shifts[goes_on] = theirs
        self.corrections[block.episode[cuts] - self.first] = block.carry[cuts] * shifts
        return self._complete(ended)

    def release(self, tails: Sequence[Tail]) -> Terms:
        """The same, where all of a block's steps went to tails."""
        return self._complete(self._measure(tails))

    def _measure(self, tails: Sequence[Tail]) -> list[_Ended]:
        ended = []
        for tail in tails:
            index = next((i for i, each in enumerate(self.pending) if each[0] == tail.lane), None)
            self.failed |= tail.failed
            if index is None:
                continue
            *_, assumed, _ = entry = self.pending.pop(index)
            leak = (tail.steps - tail.terminated) * (1 - self.gamma) + tail.terminated
            surplus = tail.paid - assumed * leak
            self.surplus, self.leak = self.surplus + surplus, self.leak + leak
            self.surprised |= bool(abs(surplus) > _ROUNDING * abs(assumed) * leak)
            ended.append(_Ended(entry, surplus, leak))
        return ended

    def _shifts_without_own_tail(self, entries: list[list[float]], ended: list[_Ended]) -> list[float]:
        """What is added to these episodes' b, which may rest on any tail but their own."""
        own = {episode: (surplus, leak) for (_, episode, *_), surplus, leak in ended}
        left_out = (own.get(episode, (0.0, 0.0)) for _, episode, *_ in entries)
        return [(self.surplus - surplus) / (self.leak - leak) for surplus, leak in left_out]

    def _complete(self, ended: list[_Ended]) -> Terms:
        for (_, episode, weight, _, shift), surplus, leak in ended:
            self.corrections[int(episode) - self.first] += weight * (surplus - shift * leak)
        ready = int(min([len(self.terms), *(each[1] - self.first for each in self.pending)]))
        released = Terms((self.terms[:ready] + self.corrections[:ready])[:, None], None, self.first)
        self.first, self.terms, self.corrections = self.first + ready, self.terms[ready:], self.corrections[ready:]
        return released

    def drop_running(self) -> None:
        self.pending, self.terms, self.corrections = [], self.terms[:0], self.terms[:0]
