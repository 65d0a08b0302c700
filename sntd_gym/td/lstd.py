"""Least-squares TD, which is our extension.

On a pilot it gives the warm start, the preconditioner and the weights A^-T R. On the whole run it audits the recursion.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sntd_gym._support.state import stored
from sntd_gym.td.recursion import Matrix, td_error

_RATE = 1 / 3  # Inside the paper's window (1/4, 1/2) for two levels.
RIDGE = 1e-9  # Makes a singular system solvable, and is far below any sampling error.
_FINEST = 1e-6  # Of the features' size. Below it, the Gram matrix and single-precision cosines give only rounding.
_LARGEST_DIRECT_SOLVE = 3000  # Above it, the fill-in of an LU factorization can take minutes.

_GAIN_DAMPING = 0.05  # With less, the iterates of real agents rang after a rare fall, and now and then blew up.
_WEIGHT_DAMPING = 0.1  # Of 1 - gamma, below which A has no singular value under stationary sampling.
_LEAST_DAMPING = 1e-6  # Its square must outweigh rounding.
_CACHED = ("_sparse_solver", "_inverses")  # All contrasts share these, until more steps come.


@stored("td-equations", "matrix vector")
@dataclass
class TDEquations:
    """The sums of the paper's A_t and b_t over some steps. Their solution is least-squares TD.

    `matrix` is sparse if the features are. Both are 0 before the first step.
    """

    matrix: Matrix = 0
    vector: Any = 0

    def add(self, features: Matrix, next_features: Matrix, discounts: np.ndarray, rewards: np.ndarray) -> None:
        """Add some steps. `rewards` may have several columns, or be TD errors, whose solution is a change of theta."""
        if sparse.issparse(features):
            data = next_features.data * np.repeat(discounts, np.diff(next_features.indptr))
            discounted = sparse.csr_array((data, next_features.indices, next_features.indptr), shape=features.shape)
        else:
            discounted = discounts[:, None] * next_features
        added = features.T @ (features - discounted)
        # A stored matrix comes back as CSR, and must then round as it would have.
        self.matrix = self.matrix + (added.tocsr() if sparse.issparse(added) else added)
        self.vector = self.vector + features.T @ rewards

    def __add__(self, other: "TDEquations") -> "TDEquations":
        return TDEquations(self.matrix + other.matrix, self.vector + other.vector)


class SparseSolver:
    """Solves with a sparse A, which may be singular. `sizes` gives each feature's scale, or 0 to leave it out.

    Attributes:
        seen: The indices of the features that are not left out. A solution is 0 at the others.
    """

    def __init__(self, matrix: Matrix, sizes: np.ndarray) -> None:
        from scipy.sparse.linalg import splu

        self.seen = np.flatnonzero(sizes)
        self._sizes = sizes[self.seen]
        self._matrix = matrix[self.seen][:, self.seen]
        self._ridged = (self._matrix + sparse.diags_array(RIDGE * self._sizes)).tocsc()
        self._factor = splu(self._ridged) if len(self.seen) <= _LARGEST_DIRECT_SOLVE else None

    def __call__(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        from scipy.sparse.linalg import lgmres

        solution = np.zeros(len(b))
        b = b[self.seen]
        if self._factor is None:
            ridged = self._ridged.T if transposed else self._ridged
            solution[self.seen] = lgmres(ridged, b, M=sparse.diags_array(1 / self._sizes), rtol=1e-12, maxiter=100)[0]
            return solution
        matrix = self._matrix.T if transposed else self._matrix
        for _ in range(3):  # Refinement removes the ridge's bias.
            solution[self.seen] += self._factor.solve(b - matrix @ solution[self.seen], "T" if transposed else "N")
        return solution


@stored("preconditioner", "gain stepsize")
@dataclass
class Preconditioner:
    """Turns features into update directions. `gain` is a diagonal for sparse features, else a matrix."""

    gain: np.ndarray
    stepsize: float

    def __call__(self, features: Matrix) -> Matrix:
        if sparse.issparse(features):
            data = features.data * self.gain[features.indices]
            return sparse.csr_array((data, features.indices, features.indptr), shape=features.shape)
        direction = features @ self.gain
        # A state far from the pilot's could make one update overshoot.
        reach = self.stepsize * np.abs(np.einsum("ij,ij->i", features, direction))
        far = np.flatnonzero(reach > 1)
        direction[far] /= reach[far, None]
        return direction


@dataclass
class LSTDFit:
    """`adjoint(R)` returns w with A'w = R for each row, and the share of each row that the data miss."""

    theta: np.ndarray
    preconditioner: Preconditioner
    adjoint: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    rank: int
    solved: bool
    whitening: np.ndarray | None = None


def _stepsize(pilot_steps: int, horizon: int) -> float:
    """Forget over about as many steps as the pilot had, so that the iterates are no noisier than its solution."""
    return min(0.01, (4 * pilot_steps / horizon) ** _RATE / pilot_steps)


def _share(missed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(missed, axis=1) / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)


def fit_dense(
    features: np.ndarray,
    rewards: np.ndarray,
    next_features: np.ndarray,
    discounts: np.ndarray,
    *,
    horizon: int,
    tolerance: float,
    equilibrate: bool,
    prior: float,
) -> LSTDFit:
    """Directions in which the features vary less than `tolerance` times the most are dropped.

    The solution is sought around `prior` in the first coordinate, so that dropping them cannot distort a constant.
    """
    n, d = features.shape
    scale = np.sqrt(np.einsum("ij,ij->j", features, features) / n) if equilibrate else np.ones(d)
    scale[scale == 0] = 1
    if tolerance >= _FINEST:  # The Gram matrix is quicker, but resolves only half the digits.
        variances, vectors = linalg.eigh(features.T @ features / np.outer(scale, scale) / n)
        sizes = np.sqrt(np.maximum(variances[::-1], 0))  # The largest first.
        axes = vectors.T[::-1]
    else:
        _, sizes, axes = linalg.svd(np.linalg.qr(features, mode="r") / scale / np.sqrt(n), full_matrices=False)
    kept = sizes > tolerance * sizes.max()
    if not kept.any():
        raise ValueError("features were zero at every state visited. Pass features that are not, such as a constant.")
    axes = axes[kept]
    whitening = axes.T / sizes[kept] / scale[:, None]
    errors = td_error(rewards, discounts, prior * features[:, 0], prior * next_features[:, 0])
    equations = TDEquations()
    equations.add(features @ whitening, next_features @ whitening, discounts, errors)
    left, singular, right = linalg.svd(equations.matrix / n)
    # Under stationary sampling no singular value is below 1 - gamma, so far smaller ones are noise.
    floor = max(0.01 * (1 - discounts.max()), 1e-7)
    inverse = (right.T / np.maximum(singular, floor)) @ left.T
    theta = prior * np.eye(1, d)[0] + whitening @ (inverse @ (equations.vector / n))

    def adjoint(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = rows / scale
        return rows @ whitening @ inverse @ whitening.T, _share(scaled - scaled @ axes.T @ axes, scaled)

    # With gain A^-1, every mode forgets at the same rate.
    preconditioner = Preconditioner(whitening @ inverse.T @ whitening.T, _stepsize(n, horizon))
    return LSTDFit(theta, preconditioner, adjoint, len(axes), bool(singular[-1] >= floor), whitening)


def _with_typical_weights(w: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """A typical weight at unseen states makes the errors of entering and leaving them cancel."""
    return np.where(energy > 0, w, np.median(w[:, energy > 0], axis=1, keepdims=True))


def fit_sparse(
    features: Matrix, rewards: np.ndarray, next_features: Matrix, discounts: np.ndarray, *, horizon: int, prior: float
) -> LSTDFit:
    """Solve over the features that the pilot saw. States that have none of them get the value `prior`."""
    n, d = features.shape
    energy = np.bincount(features.indices, features.data**2, d) / n
    row_sum = features.data.sum() / n
    theta = np.full(d, prior / row_sum if row_sum > 0 else 0.0)
    equations = TDEquations()
    errors = td_error(rewards, discounts, features @ theta, next_features @ theta)
    equations.add(features, next_features, discounts, errors)
    a = equations.matrix / n
    b = equations.vector / n
    solve = SparseSolver(a, energy)
    seen = solve.seen
    correction = solve(b)
    theta += correction
    solved = np.linalg.norm(a @ correction - b) <= 1e-6 * (np.linalg.norm(b) + np.abs(rewards).max() / n)

    def adjoint(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solutions = np.array([solve(row, transposed=True) for row in rows])
        missed = rows.copy()
        missed[:, seen] -= (solutions @ a)[:, seen]
        return _with_typical_weights(solutions, energy), _share(missed, rows)

    # Every feature forgets at the same rate, unless that would take a rare one's update past a twentieth.
    stepsize = 4 * _stepsize(n, horizon)
    gain = 1 / np.maximum(energy, 20 * stepsize * energy.sum())
    return LSTDFit(theta, Preconditioner(gain, stepsize), adjoint, len(seen), bool(solved))


@stored("audit", "initial matrix noise energy whitening", residual="vector")
@dataclass(kw_only=True)
class Audit(TDEquations):
    """The equations of all steps about the pilot's solution `initial`, and in `noise` the sum of (phi * delta)^2.

    Dense features come with the pilot's `whitening`. For sparse ones, `noise` is only the square's diagonal.
    """

    initial: np.ndarray
    noise: np.ndarray
    energy: np.ndarray
    whitening: np.ndarray | None

    @classmethod
    def start(cls, fit: LSTDFit) -> "Audit":
        d = len(fit.theta)
        noise = np.zeros(d if fit.whitening is None else (d, d))
        return cls(initial=fit.theta, noise=noise, energy=np.zeros(d), whitening=fit.whitening)

    def add_steps(self, features: Matrix, rewards: np.ndarray, next_features: Matrix, discounts: np.ndarray) -> None:
        for name in _CACHED:
            vars(self).pop(name, None)
        errors = td_error(rewards, discounts, features @ self.initial, next_features @ self.initial)
        self.add(features, next_features, discounts, errors)
        if self.whitening is None:
            squares = features.data**2
            d = len(self.energy)
            self.energy += np.bincount(features.indices, squares, d)
            self.noise += np.bincount(features.indices, squares * np.repeat(errors**2, np.diff(features.indptr)), d)
        else:
            updates = features * errors[:, None]
            self.noise += updates.T @ updates

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in _CACHED}

    @functools.cached_property
    def _sparse_solver(self) -> SparseSolver:
        return SparseSolver(self.matrix, self.energy)

    @functools.cached_property
    def _inverses(self) -> dict[float, np.ndarray]:
        """The damped inverses so far, by their damping."""
        return {}

    def solve(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row R: R theta, and the w of the summed matrix."""
        if (whitening := self.whitening) is not None:
            matrix = whitening.T @ self.matrix @ whitening
            ridge = RIDGE * (np.abs(matrix).max() or 1) * np.eye(len(matrix))
            w = (whitening @ np.linalg.solve(matrix.T + ridge, (rows @ whitening).T)).T
        else:
            w = np.array([self._sparse_solver(row, transposed=True) for row in rows])
        return rows @ self.initial + w @ self.vector, w

    def gain(self, steps: int) -> np.ndarray:
        """A preconditioner for dense features."""
        return self._damped_inverse(steps, _GAIN_DAMPING).T

    def weights(self, rows: np.ndarray, steps: int, gamma: float) -> np.ndarray:
        """The w of `solve`, for a boundary correction. It stays bounded while episodes that are under way skew A."""
        if self.whitening is None:
            return _with_typical_weights(self.solve(rows)[1], self.energy)
        return rows @ self._damped_inverse(steps, max(_WEIGHT_DAMPING * (1 - gamma), _LEAST_DAMPING)) / steps

    def _damped_inverse(self, steps: int, damping: float) -> np.ndarray:
        """The inverse of the mean A by Tikhonov's method. Singular values below `damping` count as noise."""
        if damping not in self._inverses:
            whitening: Any = self.whitening
            a = whitening.T @ self.matrix @ whitening / steps
            inverse = np.linalg.solve(a.T @ a + damping**2 * np.eye(len(a)), a.T)
            self._inverses[damping] = whitening @ inverse @ whitening.T
        return self._inverses[damping]

    def variance(self, w: np.ndarray) -> np.ndarray:
        """For each row w, the variance of the sum of w' phi * delta, if its terms are uncorrelated."""
        return w**2 @ self.noise if self.whitening is None else ((w @ self.noise) * w).sum(axis=1)
