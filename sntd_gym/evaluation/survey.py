"""What a pilot's transitions say about the task and the features."""

import functools
import math

import numpy as np
from scipy import sparse, special

from sntd_gym.evaluation.batch import Batch, Featurizer
from sntd_gym.evaluation.settings import Settings
from sntd_gym.stream.default_features import SmoothBasis
from sntd_gym.td.episodes import EpisodeClock, sums_to_go
from sntd_gym.td.pilot import fit_dense, fit_sparse


class Survey:
    """The pilot, solved by least-squares TD. `whole` marks the steps of its first `episodes`, which all ended."""

    def __init__(self, pilot: Batch, featurizer: Featurizer, settings: Settings, lanes: int) -> None:
        self.pilot, self.n, self.gamma = pilot, len(pilot.rewards), settings.boundary.gamma
        self.basis = SmoothBasis.fitted(pilot.rows) if featurizer.adaptive else None
        self.now, self.after = pilot.features(self.basis)
        steps = self.now, pilot.rewards, self.after, pilot.discounts
        if sparse.issparse(self.now):
            leak = (1 - pilot.discounts).sum()
            prior = pilot.rewards.sum() / leak if leak and settings.boundary.terminal == "zero" else 0.0
            self.fit = fit_sparse(*steps, horizon=settings.n_steps, prior=prior)
        else:
            tolerance = featurizer.map.precision
            self.fit = fit_dense(*steps, horizon=settings.n_steps, tolerance=tolerance, equilibrate=self.basis is None)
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

    def near(self, place: np.ndarray) -> np.ndarray:
        """Weights that average over the visits to a place or, where it is continuous, its nearest neighbours."""
        assert self.pilot.places is not None
        places = self.pilot.places[self.pilot.now]
        scale = places.std(axis=0)
        distances = (((places - place) / np.where(scale > 0, scale, 1)) ** 2).sum(axis=1)
        chosen = distances == 0
        if chosen.sum() < 10 and (places % 1).any():
            chosen = distances <= np.quantile(distances, 0.01)
        return chosen / max(chosen.sum(), 1)

    def representer(self, row: np.ndarray) -> np.ndarray:
        """Weights that stand for a row in feature coordinates: the visits to it, or else its regression weights."""
        size, products = row @ row, self.now @ row
        squares = (self.now * self.now).sum(axis=1)
        same = np.abs(squares - 2 * products + size) <= 1e-12 * size
        if same.any() or self.fit.whitening is None:
            return same / max(same.sum(), 1)
        return self.now @ (self.fit.whitening @ (row @ self.fit.whitening)) / self.n

    def return_gap(self, weights: np.ndarray) -> float:
        """A lower confidence bound on the weighted difference between observed returns and fitted values."""
        residuals = sums_to_go(self.errors, self.pilot.discounts * ~self.pilot.ends, self.pilot.lane)
        used = weights != 0
        stretch = (self.age * (1 - self.gamma) / 3).astype(np.int64)  # Returns this far apart barely overlap.
        labels, cluster = np.unique((self.episode * (stretch.max() + 1) + stretch)[used], return_inverse=True)
        if len(labels) < 8:
            return 0.0
        sums = np.bincount(cluster, (weights * residuals)[used])
        error = math.sqrt(len(labels)) * sums.std(ddof=1)
        return max(0.0, float(abs(sums.sum()) + special.stdtrit(len(labels) - 1, 5e-4) * error))
