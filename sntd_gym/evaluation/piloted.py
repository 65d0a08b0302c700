"""The default estimator: warm-started, preconditioned RR-TD with the boundary correction."""

from dataclasses import dataclass

import numpy as np

from sntd_gym.evaluation.batch import Batch
from sntd_gym.evaluation.episode_log import CHECK, DISCOUNTED, SECOND_CHECK
from sntd_gym.evaluation.estimator import Allowance, Channel, Estimator, poor_features
from sntd_gym.evaluation.tail import Tail
from sntd_gym.evaluation.tally import MOST_SKEW, Terms
from sntd_gym.inference import interval
from sntd_gym.inference.interval import Problem
from sntd_gym.stream.default_features import SmoothBasis
from sntd_gym.td.audit import Audit
from sntd_gym.td.pilot import Preconditioner
from sntd_gym.td.recursion import Matrix

_SAMPLED = ("mean", "start", "return")
_UNEXPLORED = Problem(
    interval.TOO_FEW_VISITS,
    "This value depends on states that the pilot saw too little of. Run about four times the steps. If a time "
    "limit keeps the policy from those states, raise it.",
)
_UNSETTLED = Problem(
    interval.SHORT_TIME_LIMIT,
    "Episodes are cut off while their rewards or their chance of ending are still changing, so the value past the "
    'limit is a guess. If the limit is part of the task, pass truncation="terminal"; otherwise raise it or lower '
    "gamma.",
)
# For the three checks of the tail. A trend in the TD errors goes on for several more quarters of the episode, and
# the trend in terminations is a worst case already.
_TAIL_SIGMAS, _TAIL_WEIGHTS = np.array([2, 2.5, 2]), np.array([1, 4, 0.5])


@dataclass
class PilotedEstimator(Estimator):
    """All lanes feed one recursion. Column k of `weights` is the w of the contrast's row k.

    Without a `tail`, the features are tabular and w corrects the value past a time limit. `sampled_rows` sums
    the features that the contrasts without a fixed row have read, in the order of `_SAMPLED`. `td_sums`
    sums each row's corrected TD terms.
    """

    basis: SmoothBasis | None
    preconditioner: Preconditioner
    weights: np.ndarray
    tail: Tail | None
    restart_every: int
    audit: Audit | None
    sampled_rows: np.ndarray
    td_sums: np.ndarray

    def rows_before_restart(self) -> int | None:
        if not self.restart_every or self.log.ended:
            return None
        return self.restart_every - int(self.log.clock.ages.max())

    def consume(self, batch: Batch, restart: bool) -> dict[str, Terms]:
        now, after = batch.features(self.basis)
        values = np.zeros((len(batch.rewards), 2))
        x = self.recursion.advance(
            now, batch.rewards, after, batch.discounts, direction=self.preconditioner(now), values=values
        )
        return self.terms(batch, now, after, values, x, restart)

    def terms(
        self, batch: Batch, now: Matrix, after: Matrix, values: np.ndarray, x: np.ndarray, restart: bool
    ) -> dict[str, Terms]:
        """Build the series from V(s), V(s') and the contrasts: the recursion's, or the pilot's own solution."""
        self.log.count(batch)
        if restart:
            batch.cut()
            self.log.restarted = True
        episode, age = self.log.clock.tick(batch.lane, batch.ends)
        errors = batch.rewards + batch.discounts * values[:, 1] - values[:, 0]
        for probe in self.probes:
            probe.add(batch, now, errors)
        corrections = (now @ self.weights) * errors[:, None]
        power, first_step = self.gamma**age, (age == 0)[:, None]
        discounted, carry = power * batch.rewards, power * batch.discounts * batch.ends
        if self.audit is not None:
            self.audit.add(now, batch.rewards, after, batch.discounts)
            self.sampled_rows += np.ones(len(age)) @ now, first_step[:, 0] @ now, carry @ after
        tail, checks = carry * values[:, 1], np.zeros((len(age), 2))
        if self.tail is not None:
            tail, checks = self.tail.terms(batch, age, carry, values)
        terms = {}
        for name, channel in self.channels.items():
            if channel.kind == "episode_return":
                terms[name] = batch.rewards
            elif channel.kind == "return" and self.tail is not None:
                terms[name] = discounted + tail
            else:
                plug_in = x[:, channel.rows] if channel.kind == "fixed" else values[:, :1]
                if channel.by_episode:
                    plug_in = tail[:, None] if channel.kind == "return" else plug_in * first_step
                corrected = plug_in + corrections[:, channel.rows]
                self.td_sums[channel.rows] += corrected.sum(axis=0)
                terms[name] = corrected + discounted[:, None] if channel.kind == "return" else corrected
        return self._series(batch, episode, discounted, checks, terms)

    def _tail_checks(self, tail: Tail) -> np.ndarray:
        """The sizes of the three checks, and their standard errors."""
        summary, columns = self.log.summary, [CHECK, SECOND_CHECK]
        by_episode = [np.abs(summary.mean[columns]), summary.standard_error[columns]]
        return np.column_stack([by_episode, tail.termination_trend(self.gamma)])

    def allowances(self) -> dict[str, Allowance]:
        found, audited = {}, {}
        rows, counts = self.recursion.contrast.copy(), np.ones(len(self.td_sums))
        for name, channel in self.channels.items():
            if channel.kind == "return" and self.tail is not None:
                size, noise = self._tail_checks(self.tail)
                found[name] = Allowance(np.zeros(1), np.maximum(size**2 - noise**2, 0).sum(keepdims=True))
            elif channel.kind != "episode_return":
                audited[name] = channel.rows
                counts[channel.rows] = self.log.clock.started if channel.by_episode else self.log.steps
                if channel.kind != "fixed":
                    rows[channel.rows] = self.sampled_rows[_SAMPLED.index(channel.kind)] / counts[channel.first]
        if self.audit is not None:
            solution, w = self.audit.solve(rows)
            errors = self.td_sums / counts - solution
            hidden = np.maximum(self.audit.variance(w) - self.audit.variance(self.weights.T) / counts**2, 0)
            found |= {name: Allowance(errors[part], hidden[part]) for name, part in audited.items()}
        return found

    def bias(self, channel: Channel, half_width: float, error: float) -> Problem | None:
        material = half_width or 1e-3 * self.recursion.scale
        if (gap := max((probe.gap for probe in channel.probes), default=0.0)) > material / 2:
            return poor_features(gap)
        if channel.kind == "return" and self.tail is not None:
            size, noise = self._tail_checks(self.tail)
            gaps = (size - _TAIL_SIGMAS * noise) * _TAIL_WEIGHTS
            # Returns that hardly vary must not pass for regular because the tail's noise hides them.
            summary = self.log.summary
            hidden = (
                summary.skew_of_mean(DISCOUNTED) > MOST_SKEW and half_width > 4 * summary.standard_error[DISCOUNTED]
            )
            is_guess = not self.tail.resolved or (gaps > material).any() or (hidden and self.tail.cuts[1])
            return _UNSETTLED if is_guess else None
        return _UNEXPLORED if channel.unexplored > material or error > material / 2 else None
