"""What a pilot's transitions say about the task and the features."""

import functools
import math

import numpy as np
from scipy import sparse

from sntd_gym.evaluation.batch import Batch, Featurizer
from sntd_gym.evaluation.settings import Settings
from sntd_gym.stream.default_features import SmoothBasis
from sntd_gym.td.episodes import EpisodeClock
from sntd_gym.td.pilot import fit_dense, fit_sparse


class Survey:
    """The pilot, solved by least-squares TD. `whole` marks the steps of its first `episodes`, which all ended."""

    def __init__(self, pilot: Batch, featurizer: Featurizer, settings: Settings, lanes: int) -> None:
        self.pilot, self.n, self.gamma = pilot, len(pilot.rewards), settings.boundary.gamma
        self.basis = SmoothBasis.fitted(pilot.rows) if featurizer.adaptive else None
        self.now, self.after = pilot.features(self.basis)
        steps = self.now, pilot.rewards, self.after, pilot.discounts
        leak = (1 - pilot.discounts).sum()
        typical = pilot.rewards.sum() / leak if leak and settings.boundary.terminal == "zero" else 0.0
        if sparse.issparse(self.now):
            self.fit = fit_sparse(*steps, horizon=settings.n_steps, prior=typical)
        else:  # Our own basis is scaled already, and begins with a constant.
            ours = self.basis is not None
            self.fit = fit_dense(
                *steps,
                horizon=settings.n_steps,
                tolerance=featurizer.map.precision,
                equilibrate=not ours,
                prior=typical * ours,
            )
        self.values = np.column_stack([self.now @ self.fit.theta, self.after @ self.fit.theta])
        self.errors = pilot.rewards + pilot.discounts * self.values[:, 1] - self.values[:, 0]
        clock = EpisodeClock.start(lanes)
        self.episode, self.age = clock.tick(pilot.lane, pilot.ends)
        self.episodes = int(clock.running[clock.ages > 0].min(initial=clock.started))
        self.whole = self.episode < self.episodes
        self.mean_length = self.n / clock.started

    def mean_features(self, weights: np.ndarray, *, after: bool = False) -> np.ndarray:
        return (weights @ (self.after if after else self.now))[None]

    def episode_spread(self, terms: np.ndarray) -> float:
        """The standard deviation of the terms' sums over whole episodes."""
        return float(np.bincount(self.episode[self.whole], terms[self.whole]).std()) if self.episodes else 0.0

    @functools.cached_property
    def visits(self) -> np.ndarray:
        """For sparse features: how many steps had each one."""
        return np.bincount(self.now.indices, minlength=self.now.shape[1])

    @functools.cached_property
    def leads_to_unknown(self) -> np.ndarray:
        """For one-hot features: the steps into a state that the pilot left at most once. A long stay counts too."""
        leaves = (self.now.indices != self.after.indices) | self.pilot.ends
        departures = np.bincount(self.now.indices, leaves, len(self.visits)) + self.visits // 100
        return departures[self.after.indices] <= 1

    def unexplored(self, w: np.ndarray) -> float:
        """For one-hot features: how far states that are hardly known could move the estimate with weights `w`."""
        flow = np.abs(self.now @ w) * self.pilot.discounts
        return float(flow[self.leads_to_unknown].sum() / self.n * self.values[:, 0].std())

    def looks_markov(self) -> bool:
        """For one-hot features: given the state, TD errors must not be predictable from the past."""
        order = np.argsort(self.pilot.lane, kind="stable")
        state, errors, age = self.now.indices[order], self.errors[order], self.age[order]
        if np.abs(errors).max() <= 1e-9 * np.abs(self.values).max():
            return True
        usable, counts = self.visits[state] >= 20, np.maximum(self.visits, 1)
        previous = [np.where(age > 0, np.roll(series, 1), 0) for series in (errors, self.values[order, 0])]
        for past in (*previous, np.log1p(age)):
            surprise, error = (past - (np.bincount(state, past, len(counts)) / counts)[state])[usable], errors[usable]
            # The first variance is too small if two rare events have yet to meet, and the second if spreads vary.
            variance = max(error**2 @ surprise**2, (error @ error) * (surprise @ surprise) / max(len(error), 1))
            if abs(error @ surprise) > 4.5 * math.sqrt(variance) + 1e-9 * np.abs(past).max() * np.abs(error).sum():
                return False
        return True

    def identical_lanes(self) -> bool:
        lane = self.pilot.lane
        signature = self.pilot.rewards + self.now @ np.cos(np.arange(self.now.shape[1]))
        sums = np.bincount(lane, signature * np.cos(self.age + self.episode // (lane.max() + 1)))
        return len(sums) > 1 and bool(np.ptp(sums) <= 1e-12 * np.abs(signature).sum())
