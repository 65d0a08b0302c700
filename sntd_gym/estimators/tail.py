"""The part of a discounted return that lies past a time limit.

The true tail is the estimated value at the cut plus the discounted TD errors that would have followed. The mean
TD error over the later half of the episodes stands in for those, so poor features do not bias the result if the
episodes have settled by then. Three checks test that they have: the difference from an estimate made of the last
quarter's rewards alone, the trend in the TD errors, and the trend in the rate of terminations.
"""

from dataclasses import dataclass, field

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.estimators.base import Allowance, Estimator
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.track import Track
from sntd_gym.inference.moments import Moments
from sntd_gym.inference.tally import Terms
from sntd_gym.td.block import Batch, Block
from sntd_gym.td.episodes import EpisodeSums
from sntd_gym.td.kernels import td_error
from sntd_gym.td.logs import DISCOUNTED

_FEWEST_TERMINATIONS = 10
_STEPS_A_FEATURE = 20  # A fit with fewer memorizes the pilot, whose TD errors then say nothing.
_MOST_SLOWING = 4  # Without discounting, an episode that never terminates would have no finite value.


@stored("tail", "constant low high windows weights resolved seen cuts")
@dataclass
class Tail:
    """`weights` scale the TD errors in `windows` of ages: the later half, the last quarter, the third, the middle half.

    `seen` sums over each window its steps, terminations, rewards before a termination, and 1 - discount. `cuts` sums
    over all episodes their number, the tail's weight and the tail.
    """

    constant: float
    low: float
    high: float
    windows: np.ndarray
    weights: np.ndarray
    resolved: bool = True
    seen: np.ndarray = field(default_factory=lambda: np.zeros((4, 4)))
    cuts: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def fit(
        cls, pilot: Batch, age: np.ndarray, whole: np.ndarray, gamma: float, restart_every: int, use_values: bool
    ) -> "Tail":
        """`whole` marks the steps of the pilot's finished episodes."""
        cut = whole & pilot.ends & (pilot.discounts > 0)
        limit = restart_every or (int(np.median(age[cut])) + 1 if cut.any() else 0)
        half, last_quarter, end = limit // 2, 3 * limit // 4, restart_every or 2**62
        windows = np.array([[half, end], [last_quarter, end], [half, last_quarter], [limit // 4, last_quarter]])
        windows[windows[:, 0] == windows[:, 1]] = windows[1]
        last, leak = age >= last_quarter, 1 - pilot.discounts
        last |= not leak[last].any()
        constant = float(pilot.rewards[last].sum() / leak[last].sum()) if leak.any() else 0.0
        low = high = constant
        if use_values:  # No value lies outside these, however the features extrapolate.
            reach = 1 / (1 - gamma) if gamma < 1 else 10.0 * (age.max() + 1)
            low, high = reach * min(0, pilot.rewards.min()), reach * max(0, pilot.rewards.max())
        if restart_every:
            return cls(constant, low, high, windows, gamma**limit / ((1 - gamma) * np.ptp(windows, axis=1)))
        carried = (gamma ** (age[cut] + 1.0)).sum()
        leaks = _inside(age, windows) @ (leak * whole)
        weights = np.divide(carried, leaks, out=np.zeros(len(windows)), where=leaks > 0)
        # Where discounting is too weak to end the tail, its length rests on the few terminations seen.
        terminations = int((whole & (age >= half) & (pilot.discounts == 0)).sum())
        rests_on_them = pilot.terminated.any() and leaks[0] - terminations < 1 and carried > 0.01 * pilot.ends.sum()
        return cls(constant, low, high, windows, weights, not rests_on_them or terminations >= _FEWEST_TERMINATIONS)

    def terms(
        self, batch: Batch, age: np.ndarray, carry: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's share of the tail, and of its two checks."""
        now, after = np.clip(np.nan_to_num(values, nan=self.constant), self.low, self.high).T
        inside, stops = _inside(age, self.windows), batch.discounts == 0
        half, fourth, third, _ = self.weights[:, None] * inside
        errors = td_error(batch.rewards, batch.discounts, now, after)
        tail = carry * after + half * errors
        self.seen += inside @ np.column_stack([np.ones(len(age)), stops, batch.rewards * ~stops, 1 - batch.discounts])
        self.cuts += batch.ends.sum(), carry.sum(), tail.sum()
        surplus = batch.rewards - (1 - batch.discounts) * self.constant
        return tail, np.column_stack([tail - carry * self.constant - fourth * surplus, (fourth - third) * errors])

    def termination_trend(self, gamma: float) -> tuple[float, float]:
        """The third check and its standard error.

        It is the relative change in the rate of terminations, times the part of the tail that rests on that rate.
        """
        steps, stops, rewards, leaks = self.seen[[1, 3]].T
        episodes, carried, tail = self.cuts
        if not (carried and steps.all() and stops.any()):
            return 0.0, 0.0
        slowest = max(1 - gamma, leaks[0] / steps[0] / _MOST_SLOWING) or 1 / steps[0]
        stake = abs(tail - carried * rewards[0] / max(steps[0] - stops[0], 1) / slowest) / episodes
        rates, pooled = stops / steps, stops.sum() / steps.sum()
        noise = np.sqrt((pooled / steps).sum())
        return stake * abs(rates[0] - rates[1]) / rates.sum(), stake * noise / rates.sum()


def _inside(age: np.ndarray, windows: np.ndarray) -> np.ndarray:
    return (age >= windows[:, :1]) & (age < windows[:, 1:])


@stored("extrapolated-return", "target sums tail checks restart_every endless")
@dataclass
class ExtrapolatedReturn(Estimator):
    """Each episode's discounted return, plus its tail.

    Attributes:
        checks: Of each episode's sums for the tail's first two checks.
        restart_every: If not 0, the task never ends, and we reset it after this many steps.
        endless: The task never ends, and may not be reset.
    """

    tail: Tail
    checks: Moments
    restart_every: int
    endless: bool
    method = "start coordinate"

    @classmethod
    def fit(cls, pilot: Pilot, restart_every: int) -> "ExtrapolatedReturn":
        survey = pilot.survey
        use_values = survey.fit.rank * _STEPS_A_FEATURE <= survey.n and (
            pilot.featurizer.tabular or survey.fit.whitening is not None
        )
        tail = Tail.fit(pilot.batch, survey.age, survey.whole, pilot.boundary.gamma, restart_every, use_values)
        return cls(
            "value", EpisodeSums.start(3), tail, Moments.empty(2), restart_every, not (pilot.episodic or restart_every)
        )

    def terms(self, block: Block) -> Terms:
        values = np.column_stack([block.fitted.values, block.fitted.next_values])
        tail, checks = self.tail.terms(block.batch, block.age, block.carry, values)
        totals = self._by_unit(block, np.column_stack([block.discounted + tail, checks])).values
        self.checks.add(totals[:, 1:])
        return Terms(totals[:, :1], None)

    def unrest(self, gamma: float) -> np.ndarray:
        """The sizes of the three checks, and their standard errors."""
        return np.column_stack(
            [[np.abs(self.checks.mean), self.checks.standard_error], self.tail.termination_trend(gamma)]
        )

    def allowance(self, track: Track) -> Allowance:
        size, noise = self.unrest(track.gamma)
        return Allowance(np.zeros(1), np.maximum(size**2 - noise**2, 0).sum(keepdims=True))

    def is_deterministic(self, track: Track) -> bool:
        return track.log.summary.constant(DISCOUNTED)
