"""The value of the start as a control variate. This is our extension.

Each episode's term loses f at its own start, and gains the mean of f over some extra resets. That adds nothing on
average, for any f that was fitted without this episode. So episodes are dealt to folds, and each fold's f comes from
the others: a ridge regression on their least-squares TD value, the agent's critic, and the start itself.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from sntd_gym._support.state import stored
from sntd_gym.data.transitions import Transitions, stacked
from sntd_gym.estimators.base import Block
from sntd_gym.features.featurizer import SmoothBasis
from sntd_gym.intervals.tally import Terms
from sntd_gym.td.lstd import SparseSolver, TDEquations
from sntd_gym.td.recursion import Matrix

FOLDS = 10  # Each f then has nine tenths of the data.
FEWEST_EPISODES = 30  # With fewer, no fit is good enough to pay.
ENOUGH_EPISODES, ENOUGH_STEPS = 5000, 100_000  # The fit comes by then, which bounds the memory and the TD sums' cost.
_WORTHWHILE = 0.7  # The share of the variance that may be left. A smaller gain may be luck, and is not taken.
_MOST_RESETS = 20  # For each episode. They leave a twentieth of the variance that f explains.
_RESETS_AT_ONCE = 4096
_HIGHEST_GAMMA = 0.999  # So that the TD equations have a solution.
_TD_RIDGE = 1e-6  # Relative to the mean diagonal entry.
_PENALTIES = np.logspace(-4, 2, 13)
_FREE = 30  # The scale of the value and the critic, which are thereby hardly penalized.

Starts = Callable[[int], tuple[Matrix, np.ndarray | None] | None]  # From extra resets: their rows, and the critic's.


def _ridge(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each column's intercept and coefficients, at the penalty with the least error on episodes left out."""
    centre = x.mean(axis=0)
    columns = []
    x = x - centre
    variances, axes = np.linalg.eigh(x.T @ x)
    scores = x @ axes
    inverses = 1 / (np.maximum(variances, 0)[:, None] + _PENALTIES)
    unexplained = np.maximum(1 - 1 / len(x) - scores**2 @ inverses, 1e-9)  # One minus each episode's leverage.
    for level, y in zip(targets.mean(axis=0), (targets - targets.mean(axis=0)).T, strict=True):
        solutions = inverses * (y @ scores)[:, None]
        errors = (y[:, None] - scores @ solutions) / unexplained
        best = axes @ solutions[:, (errors**2).sum(axis=0).argmin()]
        columns.append(np.append(level - centre @ best, best))
    return np.column_stack(columns)


@stored("start-function", "theta basis scale weights low high")
@dataclass
class StartFunction:
    """One fold's f for each contrast: linear in the TD value, the critic and `basis`, within the terms' range."""

    theta: np.ndarray
    basis: SmoothBasis | None
    scale: np.ndarray
    weights: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def inputs(self, features: Matrix, rows: Matrix, critic_values: np.ndarray) -> np.ndarray:
        guesses = np.column_stack([features @ self.theta, critic_values]) * self.scale
        return guesses if self.basis is None else np.hstack([guesses, self.basis(rows)[:, 1:]])

    def __call__(self, features: Matrix, rows: Matrix, critic_values: np.ndarray) -> np.ndarray:
        linear = self.weights[0] + self.inputs(features, rows, critic_values) @ self.weights[1:]
        return np.clip(linear, self.low, self.high)


@stored(
    "control",
    "names basis starts first equations held functions resets offsets taken has_own_rows followers",
    critic="critic_values",
)
@dataclass
class Control:
    """Gathers episodes until `fit`, and adjusts their terms from then on.

    Attributes:
        names: The contrasts that may gain, or after the fit, that do.
        basis: Makes TD's features, unless they are one-hot.
        starts, critic_values: Of the episodes from number `first` on that have no offsets yet.
        equations: Each fold's, with one b for the rewards and one for what a constant value loses to the discount.
        held: Before the fit, each contrast's episode numbers and terms.
        resets: The extra ones for each episode.
        offsets: What the latest episodes before `first` gain, a column a contrast.
        taken: The extra resets so far.
        has_own_rows: Whether it reads the batches' `control_rows`, as their `rows` are the user's features.
        followers: Contrasts that are adjusted just as another is, each with the name of that one.
    """

    names: list[str]
    basis: SmoothBasis | None
    starts: Matrix = None
    critic_values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    first: int = 0
    equations: list[TDEquations] = field(default_factory=lambda: [TDEquations() for _ in range(FOLDS)])
    held: dict[str, np.ndarray] = field(default_factory=dict)
    functions: list[StartFunction] = field(default_factory=list)
    resets: int = 0
    offsets: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    taken: int = 0
    has_own_rows: bool = False
    followers: dict[str, str] = field(default_factory=dict)

    @property
    def _columns(self) -> dict[str, int]:
        """The column of `offsets` for each contrast that is adjusted."""
        columns = {name: index for index, name in enumerate(self.names)}
        return columns | {name: columns[leader] for name, leader in self.followers.items() if leader in columns}

    def rows_of(self, steps: Transitions) -> Matrix:
        return steps.control_rows if self.has_own_rows else steps.rows

    def _features(self, rows: Matrix) -> Matrix:
        return rows if self.basis is None else self.basis(rows)

    def observe(self, block: Block) -> None:
        steps = block.steps
        began = block.age == 0
        new = self.rows_of(steps)[steps.origin[began]]
        self.starts = new if self.starts is None else stacked([self.starts, new])
        critic_values = steps.critic_at_starts
        if critic_values is None or len(critic_values) != began.sum():
            critic_values = np.zeros(began.sum())
        self.critic_values = np.append(self.critic_values, critic_values)
        if self.functions:
            return
        table = self._features(self.rows_of(steps))
        discounts = np.minimum(steps.discounts, _HIGHEST_GAMMA)
        folds = block.episode % FOLDS
        targets = np.column_stack([steps.rewards, 1 - discounts])
        for fold in np.flatnonzero(np.bincount(folds)):
            own = np.flatnonzero(folds == fold)
            self.equations[fold].add(table[steps.origin[own]], table[steps.arrival[own]], discounts[own], targets[own])

    def _theta(self, fold: int) -> np.ndarray:
        """Least-squares TD without this fold, about a constant value, which states that it never saw then keep."""
        others = sum(self.equations[:fold] + self.equations[fold + 1 :], TDEquations())
        a = others.matrix
        rewards, discounted_away = others.vector.T
        if sparse.issparse(a):
            constant = rewards.sum() / discounted_away.sum()
            return SparseSolver(a, a.diagonal())(rewards - constant * discounted_away)
        constant = rewards[0] / discounted_away[0]
        ridge = _TD_RIDGE * np.abs(np.diag(a)).mean() * np.eye(len(a))
        return np.linalg.solve(a + ridge, rewards - constant * discounted_away)

    def _function(self, fold: int, numbers: np.ndarray, terms: np.ndarray) -> StartFunction:
        others = numbers % FOLDS != fold
        rows = self.starts[numbers[others]]
        critic_values = self.critic_values[numbers[others]]
        terms = terms[others]
        features = self._features(rows)
        theta = self._theta(fold)
        spreads = np.array([(features @ theta).std(), critic_values.std()])
        scale = np.divide(_FREE, spreads, out=np.zeros(2), where=spreads > 1e-9 * spreads.max())
        basis = None
        if self.basis is not None:  # A coordinate of the start matters as it varies beside its spread over all steps.
            size = math.sqrt(np.mean((rows.std(axis=0) / self.basis.scale) ** 2)) or 1.0
            basis = replace(self.basis, centre=rows.mean(axis=0), scale=self.basis.scale * size)
        made = StartFunction(theta, basis, scale, np.zeros(0), terms.min(axis=0), terms.max(axis=0))
        made.weights = _ridge(made.inputs(features, rows, critic_values), terms)
        return made

    def _at(self, numbers: np.ndarray, rows: Matrix, critic_values: np.ndarray) -> np.ndarray:
        """The f of these episodes' folds."""
        values = np.empty((len(numbers), len(self.names)))
        features = self._features(rows)
        for fold, function in enumerate(self.functions):
            own = np.flatnonzero(numbers % FOLDS == fold)
            values[own] = function(features[own], rows[own], critic_values[own])
        return values

    def fit(self, mean_length: float, sample: Starts) -> dict[str, Terms]:
        """Returns all terms so far, adjusted, of the contrasts that gain. Only these are left in `names`."""
        held = self.held
        self.held = {}
        self.names = [name for name in self.names if len(held.get(name, ())) >= FEWEST_EPISODES]
        self.names = [name for name in self.names if np.ptp(held[name][:, 1])]
        shared = set.intersection(*({*held[name][:, 0]} for name in self.names)) if self.names else set()
        if len(shared) < FEWEST_EPISODES:
            self.names = []
            return {}
        numbers = np.array(sorted(shared), np.int64)
        terms = np.column_stack([held[name][np.isin(held[name][:, 0], numbers), 1] for name in self.names])
        self.functions = [self._function(fold, numbers, terms) for fold in range(FOLDS)]
        self.equations = []
        values = self._at(numbers, self.starts[numbers], self.critic_values[numbers])
        left = (terms - values).var(axis=0)
        explained = values.var(axis=0)
        whole = terms.var(axis=0)
        # The number that needs the least time for a given width, if a reset takes as long as a step.
        best = np.sqrt(mean_length * explained / np.maximum(left, 1e-300)).max()
        self.resets = math.ceil(np.clip(best, 1, min(_MOST_RESETS, mean_length)))
        vary = np.ptp(terms, axis=0) > 1e-9 * np.abs(terms).max(axis=0)
        gains = vary & (left + explained / self.resets < _WORTHWHILE * whole)
        self.names = [name for name, gain in zip(self.names, gains, strict=True) if gain]
        for function in self.functions:
            function.weights = function.weights[:, gains]
            function.low = function.low[gains]
            function.high = function.high[gains]
        if not self.names:
            return {}
        self.offsets = np.zeros((0, len(self.names)))
        self._draw(sample)
        offsets = {name: self.offsets[held[name][:, 0].astype(np.int64), [i]] for name, i in self._columns.items()}
        return {name: Terms((held[name][:, 1] + offsets[name])[:, None], None) for name in offsets}

    def _draw(self, sample: Starts) -> None:
        """Give offsets to the episodes that have begun."""
        step = max(1, _RESETS_AT_ONCE // self.resets)
        for at in range(0, len(self.critic_values), step):
            rows = self.starts[at : at + step]
            critic_values = self.critic_values[at : at + step]
            numbers = self.first + at + np.arange(len(critic_values))
            offsets = np.zeros((len(critic_values), len(self.names)))
            if (extra := sample(len(numbers) * self.resets)) is not None:
                theirs = np.zeros(extra[0].shape[0]) if extra[1] is None else extra[1]
                means = self._at(numbers.repeat(self.resets), extra[0], theirs)
                own = self._at(numbers, rows, critic_values)
                offsets = means.reshape(len(numbers), self.resets, -1).mean(axis=1) - own
                self.taken += len(theirs)
            self.offsets = np.vstack([self.offsets, offsets])
        self.first = self.first + len(self.critic_values)
        self.starts = None
        self.critic_values = self.critic_values[:0]

    def adjust(self, series: Mapping[str, Terms], sample: Starts) -> dict[str, Terms]:
        """Before the fit, the terms are noted and stay as they are."""
        adjusted = dict(series)
        if self.functions:
            self._draw(sample)
        base = self.first - len(self.offsets)
        for name, column in self._columns.items():
            if (terms := series.get(name)) is None:
                continue
            numbers = terms.first + np.arange(len(terms.values))
            if self.functions:
                adjusted[name] = terms._replace(values=terms.values + self.offsets[numbers - base, column][:, None])
            else:
                earlier = self.held.get(name, np.zeros((0, 2)))
                self.held[name] = np.vstack([earlier, np.column_stack([numbers, terms.values])])
        if self.functions and all(name in series for name in self.names):
            self.offsets = self.offsets[max(0, min(series[name].first for name in self.names) - base) :]
        return adjusted
