"""The public form of the paper's Algorithm 1, which `algorithm1.py` states."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym.intervals.interval import OK, ConfidenceSet, flagged, warn_unless_ok, widest_margin
from sntd_gym.td.design import Design, HorizonIndexed
from sntd_gym.td.forgetting import StartError
from sntd_gym.td.normalizer import Bridges
from sntd_gym.td.recursion import Matrix, Recursion, dense

_BLOCK = 2**16


def contrast_rows(name: str, value: Any, d: int) -> np.ndarray:
    """Check a vector or a matrix in feature coordinates, and return it as `(q, d)`."""
    rows = np.atleast_2d(checks.finite(name, dense(value)))
    if rows.ndim != 2 or rows.shape[1] != d or not 1 <= len(rows) <= checks.MAX_JOINT:
        raise ValueError(
            f"{name} must have shape ({d},) or (q, {d}) with q from 1 to {checks.MAX_JOINT}, to match the {d} "
            f"features, got {np.shape(value)}."
        )
    return rows


def check_contrast_size(rows: int, d: int) -> None:
    checks.integer("the number of contrast rows", rows, 1, checks.MAX_CONTRAST_ROWS)
    checks.affordable(f"{rows} contrast rows x {d} features", rows * d)


class RRTD:
    """The paper's algorithm: constant-stepsize TD, Richardson-Romberg extrapolation and a self-normalized interval.

    Until the iterates have forgotten `initial`, an interval's status is "still drifting".

    Args:
        n_features: The length d of a feature vector.
        stepsize: A number, or a `HorizonIndexed`.
        contrast: A vector of length d, a `(q, d)` matrix for a joint region, or a mapping of names to those.
        nodes: The multiples of the stepsize at which TD runs. A single node means no extrapolation.
        burn_in: The first steps, which are left out of the interval.
        initial: The starting parameters, shaped `(d,)` or `(levels, d)`. The default is zero.
        weights: One for each node. By default they cancel as many powers of the stepsize as they can.
        trace_decay: The lambda of TD(lambda).
        horizon: The planned number of steps after the burn-in, which a `HorizonIndexed` stepsize needs.

    Raises:
        ValueError: If a shape does not fit `n_features`, or the weights do not cancel the bias.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> rewards = np.random.default_rng(0).normal(1.0, 1.0, size=50_000)
        >>> ones = np.ones((50_000, 1))
        >>> td = sn.RRTD(1, stepsize=0.1, contrast=[1.0], burn_in=1000)
        >>> td.update(ones, rewards, ones, 0.9)
        >>> td.interval(0.95).contains(10.0)
        True
    """

    _has_episode_ended = False  # With the latest transition.

    def __init__(
        self,
        n_features: int,
        *,
        stepsize: float | HorizonIndexed,
        contrast: Any,
        nodes: Sequence[float] = (1, 2),
        burn_in: int = 0,
        initial: Any = None,
        weights: Sequence[float] | None = None,
        trace_decay: float = 0.0,
        horizon: int | None = None,
    ) -> None:
        self.n_features = d = checks.integer("n_features", n_features, 1, checks.MAX_FEATURES)
        design = Design(stepsize, burn_in, nodes, weights=weights, trace_decay=trace_decay, initial=initial)
        self.stepsize, self._target = design.resolve(horizon)
        named = contrast if isinstance(contrast, Mapping) else {"contrast": contrast}
        blocks = {name: contrast_rows(str(name), value, d) for name, value in named.items()}
        check_contrast_size(sum(map(len, blocks.values())), d)
        self._recursion = Recursion.start(design, self.stepsize, np.vstack(list(blocks.values())))
        self._start_error = StartError.start(design, self.stepsize, self._recursion)
        self._bridges = {name: Bridges.empty(1, len(rows)) for name, rows in blocks.items()}
        self._burn_in = design.burn_in
        self._levels = len(nodes)
        self._method = design.method
        self.n_steps = 0

    @property
    def iterates(self) -> np.ndarray:
        """The current parameters of each level, shaped `(levels, d)`: a warm start for another run."""
        return self._recursion.theta[0, : self._levels].copy()

    def update(self, features: Any, rewards: Any, next_features: Any, discounts: Any, *, ends: Any = None) -> None:
        """Learn from n transitions.

        Args:
            features: An array or a SciPy sparse matrix of shape `(n, d)`.
            rewards: One for each transition.
            next_features: Those of the states that were reached.
            discounts: Gamma, or 0 where nothing follows. A single number serves for all.
            ends: Marks the last step of each episode, where eligibility traces are cut.

        Raises:
            ValueError: For a wrong shape or a NaN. The state is then as it was.
        """
        rewards = checks.floats("rewards", rewards)
        if rewards.ndim == 0:  # One transition, as the wrapper's stream() yields.
            rewards = rewards[None]
            features = [features]
            next_features = [next_features]
            ends = None if ends is None else [ends]
        n = rewards.size
        checks.shaped("rewards", rewards, (n,), "one a transition")
        is_sparse = sparse.issparse(features) or sparse.issparse(next_features)
        features = self._matrix("features", features, n, is_sparse)
        next_features = self._matrix("next_features", next_features, n, is_sparse)
        discounts = checks.floats("discounts", discounts)
        discounts = np.full(n, discounts) if discounts.ndim == 0 else discounts
        checks.shaped("discounts", discounts, (n,), "one a transition, or a single number")
        ends = np.zeros(n, bool) if ends is None else np.asarray(ends, dtype=bool)
        checks.shaped("ends", ends, (n,), "one a transition")
        if not n:
            return
        for extreme in (discounts.min(), discounts.max()):
            checks.real("discounts", extreme, 0, 1, closed=True)

        starts = np.append(self._has_episode_ended, ends[:-1])

        def advance() -> None:
            for start in range(0, n, _BLOCK):
                part = slice(start, start + _BLOCK)
                now, after = (m if n <= _BLOCK else m[part] for m in (features, next_features))
                self._start_error.advance(now, after, discounts[part], starts[part], self._steps_to_skip)
                self._record(self._recursion.advance(now, rewards[part], after, discounts[part], starts=starts[part]))
            self._has_episode_ended = bool(ends[-1])

        if is_sparse or n < 1024:
            self._check_finite(features, rewards, next_features)
            advance()
            return
        # Scanning a large dense batch costs as much as learning from it, and a NaN shows in the output anyway.
        contrast = self._recursion.contrast
        before = copy.deepcopy(vars(self), {id(contrast): contrast})
        advance()
        if self._recursion.divergence:
            try:
                self._check_finite(features, rewards, next_features)
            except ValueError:
                vars(self).update(before)
                raise

    def update_linear(self, matrices: Any, vectors: Any) -> None:
        """Take n steps `theta += stepsize * (b - A @ theta)` of any linear recursion.

        Args:
            matrices: Each A, shaped `(n, d, d)`.
            vectors: Each b, shaped `(n, d)`.

        Raises:
            ValueError: For a wrong shape or a NaN.
        """
        matrices = checks.finite("matrices", matrices)
        vectors = checks.finite("vectors", vectors)
        d = self.n_features
        n = len(np.atleast_1d(vectors))
        checks.shaped("vectors", vectors, (n, d), "one b a step")
        checks.shaped("matrices", matrices, (n, d, d), "one A a step")
        for start in range(0, n, _BLOCK):
            part = slice(start, start + _BLOCK)
            self._start_error.advance_linear(matrices[part], self._steps_to_skip)
            self._record(self._recursion.advance_linear(matrices[part], vectors[part]))

    def interval(self, confidence_level: float = 0.95) -> Any:
        """The confidence set of the only contrast.

        Args:
            confidence_level: The chance that the interval covers its target.

        Returns:
            An `Interval` for a vector, or a `Region` for a matrix.

        Raises:
            ValueError: If there are several contrasts.
        """
        if len(self._bridges) > 1:
            raise ValueError(f"There are several contrasts, {checks.show(list(self._bridges))}. Call intervals().")
        return next(iter(self.intervals(confidence_level).values()))

    def intervals(self, confidence_level: float = 0.95) -> dict[str, ConfidenceSet]:
        """The confidence set of each contrast.

        Args:
            confidence_level: The chance that the interval covers its target.

        Returns:
            Each name with its `Interval` or `Region`.
        """
        level = checks.level(confidence_level)
        intervals = {}
        first = 0
        for name, bridges in self._bridges.items():
            rows = slice(first, first + len(bridges.origin))
            first = rows.stop
            with np.errstate(all="ignore"):
                found = flagged(bridges.interval(level, self._target, self._method), self._recursion.divergence)
            if found.status == OK:
                found = flagged(found, self._start_error.problem(self._recursion, rows, widest_margin(found)))
            intervals[name] = warn_unless_ok(found)
        return intervals

    def _matrix(self, name: str, value: Any, n: int, is_sparse: bool) -> Matrix:
        matrix: Matrix = sparse.csr_array(value, dtype=np.float64) if is_sparse else checks.floats(name, value)
        checks.shaped(name, matrix, (n, self.n_features), "one row a reward, one column a feature")
        if is_sparse:
            matrix.check_format()  # The kernels do not check indices.
        return matrix

    @staticmethod
    def _check_finite(features: Matrix, rewards: np.ndarray, next_features: Matrix) -> None:
        for name, value in (("features", features), ("rewards", rewards), ("next_features", next_features)):
            checks.finite(name, value.data if sparse.issparse(value) else value)

    @property
    def _steps_to_skip(self) -> int:
        return max(0, self._burn_in - self.n_steps)

    def _record(self, series: np.ndarray) -> None:
        kept = series[self._steps_to_skip :]
        self.n_steps += len(series)
        column = 0
        for bridges in self._bridges.values():
            bridges.add(kept[:, column : column + len(bridges.origin)])
            column += len(bridges.origin)
