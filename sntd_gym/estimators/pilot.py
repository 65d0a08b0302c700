"""The pilot: the first steps of a run, and what their least-squares solution says about the task and the features."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse, spatial, special

from sntd_gym.data.critic import CriticTarget
from sntd_gym.data.episodes import EpisodeClock, Positions, Rounds
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Boundary, Transitions
from sntd_gym.estimators.learners import ContrastRows
from sntd_gym.estimators.visits import are_unknown
from sntd_gym.features.featurizer import Featurizer, SmoothBasis
from sntd_gym.td.lstd import fit_dense, fit_sparse
from sntd_gym.td.recursion import Matrix, td_error

FEWEST_VISITS = 20  # For a mean TD error at a state to be roughly normal.
_MEMORY_SIGMAS = 4.5  # Three tests then raise a false alarm in 1 of 50,000 pilots.
_ROUNDING = 1e-9
_PREDICTABLE_SIGMAS = 3  # By chance in 1 of 370 pilots, even without the margin below.
_MOST_NEIGHBOURS_SOUGHT = 2000  # Enough to show a harmful prediction, and quick among wide observations.
_HARMLESS_PREDICTION = 0.05  # Of the errors' size. A fit that is good to within its noise stays below it.
_STRAY_SHARE = 0.25  # Of the cuts. Where episodes have settled, a cut is as unlikely to be extreme as any step is.

PILOT_CAP = 25_000  # The pilot is held in memory, and a longer one hardly improves its fit.
_PILOT_STEPS_A_FEATURE = 50
_PILOT_ENTRIES, _PILOT_SPARSE_ENTRIES = 2**25, 2**20  # They keep the pilot to a few hundred MB.


class PilotSolution:
    """The pilot, solved by least-squares TD. `whole` marks the steps of its first `episodes` that were played out."""

    def __init__(
        self,
        steps: Transitions,
        featurizer: Featurizer,
        boundary: Boundary,
        n_steps: int,
        positions: Positions,
    ) -> None:
        self.steps = steps
        self.n = len(steps.rewards)
        self.basis = None
        if featurizer.adaptive:
            self.basis = SmoothBasis.fitted(steps.rows)
        self.features, self.next_features = steps.features(self.basis)
        columns = self.features, steps.rewards, self.next_features, steps.discounts
        leak = (1 - steps.discounts).sum()
        typical = steps.rewards.sum() / leak if leak and boundary.terminal == "zero" else 0.0
        if sparse.issparse(self.features):
            self.fit = fit_sparse(*columns, horizon=n_steps, prior=typical)
        else:  # Our own basis is scaled already, and begins with a constant.
            ours = self.basis is not None
            tolerance = featurizer.map.precision
            self.fit = fit_dense(
                *columns, horizon=n_steps, tolerance=tolerance, equilibrate=not ours, prior=typical * ours
            )
        self.values = self.features @ self.fit.theta
        self.next_values = self.next_features @ self.fit.theta
        self.errors = td_error(steps.rewards, steps.discounts, self.values, self.next_values)
        self.episode = positions.episode
        self.age = positions.age
        ended = self.episode[positions.ends]  # A reset may have dropped others.
        self._whole_episodes = np.sort(ended[ended < positions.complete.stop])
        self.episodes = len(self._whole_episodes)
        self.whole = np.isin(self.episode, self._whole_episodes)
        self.mean_length = self.n / (int(self.episode.max()) + 1)

    @property
    def scale(self) -> float:
        """The size of the rewards and values."""
        return float(np.abs([self.values, self.next_values, self.steps.rewards]).max())

    @property
    def start_row(self) -> np.ndarray:
        """The mean features of the starts, shaped `(1, d)`."""
        first = self.age == 0
        return (first / first.sum() @ self.features)[None]

    def episode_spread(self, terms: np.ndarray) -> float:
        """The standard deviation of the terms' sums over whole episodes."""
        if not self.episodes:
            return 0.0
        return float(np.bincount(self.episode[self.whole], terms[self.whole])[self._whole_episodes].std())

    @functools.cached_property
    def visits(self) -> np.ndarray:
        """For sparse features: how many steps had each one."""
        return np.bincount(self.features.indices, minlength=self.features.shape[1])

    @functools.cached_property
    def leads_to_unknown(self) -> np.ndarray:
        """For one-hot features: the steps into a state that the pilot left at most once."""
        state = self.features.indices
        next_state = self.next_features.indices
        leaves = (state != next_state) | self.steps.ends
        return are_unknown(self.visits, np.bincount(state, leaves, len(self.visits)))[next_state]

    def unexplored(self, w: np.ndarray) -> float:
        """For one-hot features: how far states that are hardly known could move the estimate with weights `w`."""
        flow = np.abs(self.features @ w) * self.steps.discounts
        return float(flow[self.leads_to_unknown].sum() / self.n * self.values.std())

    def looks_markov(self) -> bool:
        """Whether, with one-hot features, the past says nothing more about a state's TD errors."""
        order = np.argsort(self.steps.sub_env, kind="stable")
        state = self.features.indices[order]
        errors = self.errors[order]
        age = self.age[order]
        if np.abs(errors).max() <= _ROUNDING * np.abs([self.values, self.next_values]).max():
            return True
        usable = self.visits[state] >= FEWEST_VISITS
        counts = np.maximum(self.visits, 1)
        previous = [np.where(age > 0, np.roll(series, 1), 0) for series in (errors, self.values[order])]
        for past in (*previous, np.log1p(age)):
            surprise = (past - (np.bincount(state, past, len(counts)) / counts)[state])[usable]
            error = errors[usable]
            # The first variance is too small if two rare events have yet to meet, and the second if spreads vary.
            variance = max(error**2 @ surprise**2, (error @ error) * (surprise @ surprise) / max(len(error), 1))
            rounding = _ROUNDING * np.abs(past).max() * np.abs(error).sum()
            if abs(error @ surprise) > _MEMORY_SIGMAS * math.sqrt(variance) + rounding:
                return False
        return True

    @functools.cached_property
    def are_errors_predictable(self) -> bool:
        """Whether the sign of an earlier TD error tells much of a later. Those of the true values are only noise."""
        order = np.argsort(self.steps.sub_env, kind="stable")
        errors = self.errors[order]
        goes_on = self.age[order] > 0
        return self._foretell(np.roll(errors, 1)[goes_on], errors[goes_on]) or self._foretell(*self._errors_nearby())

    def _errors_nearby(self) -> tuple[np.ndarray, np.ndarray]:
        """The TD errors of the last steps, after those of the earlier steps that left from the nearest places."""
        assert self.steps.places is not None
        places = self.steps.places[self.steps.origin]
        spread = places.std(axis=0)
        places = places / np.where(spread > 0, spread, 1)
        split = max(len(places) // 2, len(places) - _MOST_NEIGHBOURS_SOUGHT)
        nearest = spatial.KDTree(places[:split]).query(places[split:])[1]
        return self.errors[nearest], self.errors[split:]

    def _foretell(self, earlier: np.ndarray, later: np.ndarray) -> bool:
        foretold = later * np.sign(earlier)
        beyond_chance = abs(foretold.sum()) - _PREDICTABLE_SIGMAS * np.linalg.norm(foretold)
        rounding = _ROUNDING * self.scale * len(foretold)
        return bool(beyond_chance > _HARMLESS_PREDICTION * np.abs(foretold).sum() + rounding)

    def envs_look_alike(self) -> bool:
        """Whether one value function fits them all, so that no env's TD errors lean one way."""
        if np.abs(self.errors).max() <= _ROUNDING * np.abs([self.values, self.next_values]).max():
            return True
        sums, squares = (np.bincount(self.steps.sub_env, weights) for weights in (self.errors, self.errors**2))
        statistic = (sums[squares > 0] ** 2 / squares[squares > 0]).sum()
        return bool(special.chdtrc(len(sums), statistic) > special.ndtr(-_MEMORY_SIGMAS))


@dataclass(kw_only=True)
class Pilot:
    """The first steps of a run, with their features.

    Attributes:
        continuing: Whether the task never ends, if that is known before any step.
        may_restart: Whether we may reset a task that never ends.
        has_memory: Whether the policy is known to act on more than the observation.
        measures_tails: Whether episodes go on past their time limit.
        has_few_late_tails: Whether too few do so for the states late in an episode, as only the start's were planned.
        critic_target: None unless the critic's bias is asked for.
        fixed_start: The first observation, as a batch of one, if resets are known always to return it.
        sample_starts: Gives first observations from extra resets, if there may be any.
        control_featurizer: Gives the rows of a control variate, if there can be extra resets for one.
        horizon: The steps of the whole run.
        rounds: For envs that may be different tasks.
        owes_true_value: Whether the features are ours, and the value is one that returns estimate.
        peers: The pilots of all policies in the run. Their series must have the same units, to be paired.
        rows: The contrast rows that the recursion is to compute.
    """

    steps: Transitions
    boundary: Boundary
    source: Source
    continuing: bool | None
    may_restart: bool
    has_memory: bool
    measures_tails: bool
    has_few_late_tails: bool
    critic_target: CriticTarget | None
    fixed_start: Any
    sample_starts: Any
    featurizer: Featurizer
    control_featurizer: Featurizer | None
    horizon: int
    rounds: Rounds | None
    owes_true_value: bool
    peers: list["Pilot | None"] = field(default_factory=list)
    rows: ContrastRows = field(default_factory=ContrastRows)

    @functools.cached_property
    def solution(self) -> PilotSolution:
        return PilotSolution(self.steps, self.featurizer, self.boundary, self.horizon, self.positions)

    @functools.cached_property
    def positions(self) -> Positions:
        return EpisodeClock.start(self.source.n_envs).tick(self.steps.sub_env, self.steps.ends, self.steps.resets)

    @property
    def age(self) -> np.ndarray:
        return self.positions.age

    @property
    def episodic(self) -> bool:
        return bool(self.continuing is False or self.source.time_limit or self.steps.ends.any())

    @functools.cached_property
    def cuts_to_outside(self) -> np.ndarray:
        """Marks the steps at which a time limit left an episode in a state like none that a step has left.

        A clock in the observation does that. Such a state has a feature, or a coordinate, beyond those of all others.
        """
        steps = self.steps
        cuts = np.flatnonzero(steps.ends & (steps.discounts > 0))
        marks = np.zeros(steps.size, bool)
        if not len(cuts):
            return marks
        left = steps.rows[steps.origin]
        reached = steps.rows[steps.arrival[cuts]]
        if sparse.issparse(left):
            is_unseen = np.bincount(left.indices, minlength=left.shape[1]) == 0
            marks[cuts] = abs(reached) @ is_unseen > 0
        else:
            marks[cuts] = ((reached < left.min(axis=0)) | (reached > left.max(axis=0))).any(axis=1)
        return marks

    @property
    def do_cuts_lead_outside(self) -> bool:
        """Whether that is the rule, and no rare stray. A terminal state that is kept is never left, by design."""
        n_cuts = np.count_nonzero(self.steps.ends & (self.steps.discounts > 0))
        return self.boundary.terminal == "zero" and self.cuts_to_outside.sum() > _STRAY_SHARE * n_cuts

    @functools.cached_property
    def exact(self) -> bool:
        """Whether the TD solution is the true value function."""
        limited = self.source.time_limit or (self.steps.ends & ~self.steps.terminated).any()
        return (
            self.featurizer.tabular
            and not self.has_memory
            and (self.boundary.terminal == "zero" or not self.episodic)
            and not (limited and self.boundary.truncation == "terminal")
            and self.solution.fit.solved
            and self.solution.looks_markov()
            and (self.rounds is None or self.solution.envs_look_alike())
        )

    def features_of(self, batch: Any) -> np.ndarray:
        return self.featurizer.mean_features(batch, self.solution.basis)


def pilot_cap(example: Matrix, features_in_use: int | None = None) -> int:
    """More steps for more features, within a bound on memory."""
    n, d = example.shape
    if sparse.issparse(example):
        wanted = max(PILOT_CAP, _PILOT_STEPS_A_FEATURE * (features_in_use or d))
        return min(wanted, _PILOT_SPARSE_ENTRIES // max(1, example.nnz // n))
    return min(PILOT_CAP, _PILOT_ENTRIES // d)
