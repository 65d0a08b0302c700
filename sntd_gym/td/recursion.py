"""The state of parallel Richardson-Romberg TD recursions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.stats.interval import DIVERGED, Problem
from sntd_gym.td import algorithm1, kernels
from sntd_gym.td.design import Design, rr_weights

Matrix = Any  # A C-contiguous float64 array or a CSR array, one row a step.

# No stable recursion has TD errors this many times its rewards and starting values.
_BLOW_UP = 1e6


def dense(rows: Matrix) -> np.ndarray:
    return rows.toarray() if sparse.issparse(rows) else rows


def _csr(matrix: Matrix) -> kernels.Csr:
    return matrix.indptr, matrix.indices, matrix.data


@stored("traces", "values active sizes")
@dataclass
class Traces:
    """Eligibility traces, one a lane."""

    values: np.ndarray
    active: np.ndarray
    sizes: np.ndarray

    def clear(self) -> None:
        self.values[:] = 0
        self.sizes[:] = 0

    def advance(self, features: Matrix, decays: np.ndarray, lane: np.ndarray) -> Matrix:
        if not sparse.issparse(features):
            out = kernels.dense_traces(self.values, features, decays, lane)
            for g, row in enumerate(self.values):
                used = np.flatnonzero(row)
                self.active[g, : len(used)] = used
                self.sizes[g] = len(used)
            return out
        features = features.copy()
        features.sum_duplicates()  # The kernel lists a coordinate once a step.
        rows, columns, data = kernels.sparse_traces(self.values, self.active, self.sizes, _csr(features), decays, lane)
        return sparse.csr_array((data[: rows[-1]], columns[: rows[-1]], rows), shape=features.shape)


@stored("recursion", "theta stepsizes weights contrast current trace_decay traces scale largest_error")
@dataclass
class Recursion:
    """Each lane runs one recursion a level. An odd number of levels is padded with an idle one."""

    theta: np.ndarray
    stepsizes: np.ndarray
    weights: np.ndarray
    contrast: np.ndarray
    current: np.ndarray
    trace_decay: float
    traces: Traces | None
    scale: float
    largest_error: float = 0.0

    @classmethod
    def start(cls, design: Design, stepsize: float, contrast: np.ndarray, lanes: int = 1) -> "Recursion":
        nodes, weights, _ = rr_weights(design.nodes, design.weights)
        levels = len(nodes)
        d = contrast.shape[1]
        checks.affordable(f"{lanes} lanes x {levels} levels x {d} features", lanes * levels * d)
        theta = np.zeros((lanes, levels + levels % 2, d))
        if design.initial is not None:
            initial = checks.finite("initial", design.initial)
            if initial.shape not in [(d,), (levels, d)]:
                raise ValueError(f"initial must have shape ({d},), or ({levels}, {d}) by level, got {initial.shape}.")
            theta[:, :levels] = initial
        stepsizes = np.pad(stepsize * nodes, (0, levels % 2))
        weights = np.pad(weights, (0, levels % 2))
        contrast = np.ascontiguousarray(contrast if len(contrast) else np.zeros((1, d)))
        traces = None
        if design.trace_decay:
            traces = Traces(np.zeros((lanes, d)), np.zeros((lanes, d), np.int64), np.zeros(lanes, np.int64))
        current = weights @ theta @ contrast.T
        scale = float(np.abs(theta[0]).sum())
        return cls(theta, stepsizes, weights, contrast, current, design.trace_decay, traces, scale)

    def advance(
        self,
        features: Matrix,
        rewards: np.ndarray,
        next_features: Matrix,
        discounts: np.ndarray,
        *,
        lane: np.ndarray | None = None,
        ends: np.ndarray | None = None,
        direction: Matrix = None,
        values: np.ndarray | None = None,
        base: np.ndarray | None = None,
    ) -> np.ndarray:
        """Take the steps, and return the contrasts after each. `ends` marks where traces are cut."""
        if self.traces is not None:
            decays = self.trace_decay * (discounts if ends is None else discounts * ~ends)
            direction = self.traces.advance(
                features, decays, np.zeros(len(rewards), np.int64) if lane is None else lane
            )
        elif direction is None:
            direction = features
        out = np.empty((len(rewards), len(self.contrast)))
        state = self.theta, tuple(self.stepsizes.tolist()), tuple(self.weights.tolist()), self.contrast
        if sparse.issparse(features):
            steps = _csr(features), _csr(direction), rewards, _csr(next_features), discounts
            self._note(out, *kernels.sparse_steps(*state, self.current, *steps, lane, out, values))
        else:
            steps = features, direction, rewards, next_features, discounts
            self._note(out, *kernels.dense_steps(*state, *steps, lane, out, values, base))
            self.current[slice(None) if lane is None else lane] = out[-1:] if lane is None else out
        return out

    def advance_linear(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Take steps with general (A_t, b_t) on a single lane."""
        out = np.zeros((len(vectors), len(self.contrast)))
        error = algorithm1.steps(self.theta[0], self.stepsizes, self.weights, self.contrast, matrices, vectors, out)
        self._note(out, error, float(np.abs(vectors).max()))
        self.current[0] = out[-1]
        return out

    def _note(self, out: np.ndarray, error: float, reward: float) -> None:
        self.scale = max(self.scale, reward)
        self.largest_error = max(self.largest_error, error) if np.isfinite(out[-1]).all() else np.inf

    @property
    def divergence(self) -> Problem | None:
        if self.largest_error <= _BLOW_UP * self.scale:
            return None
        return Problem(
            DIVERGED,
            f"The TD iterates blew up at stepsize {self.stepsizes[0]:g}. Use a smaller stepsize (try a tenth), "
            "or scale the features so that their norm is about 1.",
        )
