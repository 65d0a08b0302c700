"""Parallel Richardson-Romberg TD recursions: the steps of `algorithm1.py` where A_t has rank one, and their state.

In the compiled kernels, `theta` is `(envs, levels, d)`. A step adds `stepsize * delta * direction` at each level, and
writes the weighted contrasts to `out`. `values[t]` may get the weighted V(s) and V(s') before the update, and `base[t]`
the first contrast at the first level. Each kernel returns the largest |delta| and |reward|.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym._support.jit import kernel, vector_kernel
from sntd_gym._support.state import stored
from sntd_gym.intervals.interval import DIVERGED, Problem
from sntd_gym.td import algorithm1
from sntd_gym.td.design import Design, rr_weights

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]
_NEGLIGIBLE_TRACE = 1e-16  # Below a double's precision.

Matrix = Any  # A C-contiguous float64 array or a CSR array, one row a step.

# No stable recursion has TD errors this many times its rewards and starting values.
_BLOW_UP = 1e6


def td_error(reward: Any, discount: Any, value: Any, next_value: Any) -> Any:
    """The paper's delta, of numbers or arrays."""
    return reward + discount * next_value - value


_td_error = vector_kernel(td_error)


@vector_kernel
def dense_steps(
    theta: np.ndarray,
    stepsizes: tuple,
    weights: tuple,
    contrast: np.ndarray,
    features: np.ndarray,
    direction: np.ndarray,
    rewards: np.ndarray,
    next_features: np.ndarray,
    discounts: np.ndarray,
    sub_env: np.ndarray | None,
    out: np.ndarray,
    values: np.ndarray | None,
    base: np.ndarray | None,
) -> tuple[float, float]:
    """Levels go in pairs, so that one pass over the features serves two. Tuples fix their number."""
    d = features.shape[1]
    largest_error = largest_reward = 0.0
    for t in range(len(rewards)):
        g = 0 if sub_env is None else sub_env[t]
        reward = rewards[t]
        discount = discounts[t]
        largest_reward = max(largest_reward, abs(reward))
        first = 0.0
        for pair in range(len(stepsizes) // 2):
            a = 2 * pair
            b = 2 * pair + 1
            if values is not None:
                value = next_value = 0.0
                for j in range(d):
                    mixed = weights[a] * theta[g, a, j] + weights[b] * theta[g, b, j]
                    value += features[t, j] * mixed
                    next_value += next_features[t, j] * mixed
                values[t, 0] += value
                values[t, 1] += next_value
            error_a = error_b = reward
            for j in range(d):
                change = _td_error(0.0, discount, features[t, j], next_features[t, j])  # Delta is linear in theta.
                error_a += change * theta[g, a, j]
                error_b += change * theta[g, b, j]
            largest_error = max(largest_error, abs(error_a) + abs(error_b))
            error_a *= stepsizes[a]
            error_b *= stepsizes[b]
            x_a = x_b = 0.0
            for j in range(d):
                along = direction[t, j]
                new_a = theta[g, a, j] + error_a * along
                new_b = theta[g, b, j] + error_b * along
                x_a += contrast[0, j] * new_a
                x_b += contrast[0, j] * new_b
                theta[g, a, j] = new_a
                theta[g, b, j] = new_b
            first += weights[a] * x_a + weights[b] * x_b
            if base is not None and pair == 0:
                base[t] = x_a
        out[t, 0] = first
        for k in range(1, len(contrast)):
            x = 0.0
            for level in range(len(stepsizes)):
                for j in range(d):
                    x += contrast[k, j] * weights[level] * theta[g, level, j]
            out[t, k] = x
    return largest_error, largest_reward


@kernel
def sparse_steps(
    theta: np.ndarray,
    stepsizes: tuple,
    weights: tuple,
    contrast: np.ndarray,
    current: np.ndarray,
    features: Csr,
    direction: Csr,
    rewards: np.ndarray,
    next_features: Csr,
    discounts: np.ndarray,
    sub_env: np.ndarray | None,
    out: np.ndarray,
    values: np.ndarray | None,
) -> tuple[float, float]:
    """`current` holds each env's contrasts and moves with theta, so that no step costs d."""
    now_rows, now_columns, now_data = features
    next_rows, next_columns, next_data = next_features
    rows, columns, data = direction
    largest_error = largest_reward = 0.0
    for t in range(len(rewards)):
        g = 0 if sub_env is None else sub_env[t]
        largest_reward = max(largest_reward, abs(rewards[t]))
        moved = 0.0
        for level in range(len(stepsizes)):
            value = next_value = 0.0
            for i in range(now_rows[t], now_rows[t + 1]):
                value += now_data[i] * theta[g, level, now_columns[i]]
            for i in range(next_rows[t], next_rows[t + 1]):
                next_value += next_data[i] * theta[g, level, next_columns[i]]
            if values is not None:
                values[t, 0] += weights[level] * value
                values[t, 1] += weights[level] * next_value
            error = _td_error(rewards[t], discounts[t], value, next_value)
            largest_error = max(largest_error, abs(error))
            error *= stepsizes[level]
            moved += weights[level] * error
            for i in range(rows[t], rows[t + 1]):
                theta[g, level, columns[i]] += error * data[i]
        for k in range(len(contrast)):
            for i in range(rows[t], rows[t + 1]):
                current[g, k] += moved * data[i] * contrast[k, columns[i]]
            out[t, k] = current[g, k]
    return largest_error, largest_reward


@kernel
def dense_traces(
    trace: np.ndarray, features: np.ndarray, decays: np.ndarray, starts: np.ndarray, sub_env: np.ndarray
) -> np.ndarray:
    """The eligibility trace of every step. `trace` holds what each env carries into its next step.

    It is cleared where an episode starts, as a reset can come without an end.
    """
    out = np.empty_like(features)
    for t in range(len(features)):
        if starts[t]:
            trace[sub_env[t]] = 0
        for j in range(features.shape[1]):
            out[t, j] = trace[sub_env[t], j] + features[t, j]
            trace[sub_env[t], j] = out[t, j] * decays[t]
    return out


@kernel
def sparse_traces(
    trace: np.ndarray,
    active: np.ndarray,
    sizes: np.ndarray,
    features: Csr,
    decays: np.ndarray,
    starts: np.ndarray,
    sub_env: np.ndarray,
) -> Csr:
    """The eligibility traces of sparse features. `active` lists the `sizes[sub_env]` coordinates that are not zero."""
    rows, columns, data = features
    out_rows = np.zeros(len(decays) + 1, dtype=np.int64)
    out_columns = np.empty(0, dtype=np.int64)
    out_data = np.empty(0)
    for t in range(len(decays)):
        g = sub_env[t]
        if starts[t]:
            for i in range(sizes[g]):
                trace[g, active[g, i]] = 0
            sizes[g] = 0
        size = sizes[g]
        start = out_rows[t]
        for i in range(rows[t], rows[t + 1]):
            if trace[g, columns[i]] == 0:
                active[g, size] = columns[i]
                size += 1
            trace[g, columns[i]] += data[i]
        if start + size > len(out_data):
            out_columns = np.concatenate((out_columns, np.empty(start + size, dtype=np.int64)))
            out_data = np.concatenate((out_data, np.empty(start + size)))
        largest = 0.0
        for i in range(size):
            out_columns[start + i] = active[g, i]
            out_data[start + i] = trace[g, active[g, i]]
            largest = max(largest, abs(out_data[start + i]))
        out_rows[t + 1] = start + size
        sizes[g] = 0
        for i in range(start, start + size):
            kept = out_data[i] * decays[t]
            if abs(kept) > _NEGLIGIBLE_TRACE * largest:
                active[g, sizes[g]] = out_columns[i]
                sizes[g] += 1
            else:
                kept = 0.0
            trace[g, out_columns[i]] = kept
    return out_rows, out_columns, out_data


def dense(rows: Matrix) -> np.ndarray:
    return rows.toarray() if sparse.issparse(rows) else rows


def _csr(matrix: Matrix) -> Csr:
    return matrix.indptr, matrix.indices, matrix.data


@stored("traces", "values active sizes")
@dataclass
class Traces:
    """Eligibility traces, one for each env."""

    values: np.ndarray
    active: np.ndarray
    sizes: np.ndarray

    def advance(self, features: Matrix, decays: np.ndarray, starts: np.ndarray, sub_env: np.ndarray) -> Matrix:
        if not sparse.issparse(features):
            out = dense_traces(self.values, features, decays, starts, sub_env)
            for g, row in enumerate(self.values):
                used = np.flatnonzero(row)
                self.active[g, : len(used)] = used
                self.sizes[g] = len(used)
            return out
        features = features.copy()
        features.sum_duplicates()  # The kernel lists a coordinate once a step.
        state = self.values, self.active, self.sizes
        rows, columns, data = sparse_traces(*state, _csr(features), decays, starts, sub_env)
        return sparse.csr_array((data[: rows[-1]], columns[: rows[-1]], rows), shape=features.shape)


@stored("recursion", "theta stepsizes weights contrast current trace_decay traces scale largest_error")
@dataclass
class Recursion:
    """Each env runs one recursion a level. An odd number of levels is padded with an idle one."""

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
    def start(cls, design: Design, stepsize: float, contrast: np.ndarray, n_envs: int = 1) -> "Recursion":
        nodes, weights, _ = rr_weights(design.nodes, design.weights)
        levels = len(nodes)
        d = contrast.shape[1]
        checks.affordable(f"{n_envs} envs x {levels} levels x {d} features", n_envs * levels * d)
        theta = np.zeros((n_envs, levels + levels % 2, d))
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
            traces = Traces(np.zeros((n_envs, d)), np.zeros((n_envs, d), np.int64), np.zeros(n_envs, np.int64))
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
        sub_env: np.ndarray | None = None,
        starts: np.ndarray | None = None,
        direction: Matrix = None,
        values: np.ndarray | None = None,
        base: np.ndarray | None = None,
    ) -> np.ndarray:
        """Take the steps, and return the contrasts after each. `starts` marks the first steps of episodes."""
        if self.traces is not None:
            starts = np.zeros(len(rewards), bool) if starts is None else starts
            owners = np.zeros(len(rewards), np.int64) if sub_env is None else sub_env
            direction = self.traces.advance(features, self.trace_decay * discounts, starts, owners)
        elif direction is None:
            direction = features
        out = np.empty((len(rewards), len(self.contrast)))
        state = self.theta, tuple(self.stepsizes.tolist()), tuple(self.weights.tolist()), self.contrast
        if sparse.issparse(features):
            steps = _csr(features), _csr(direction), rewards, _csr(next_features), discounts
            self._note(out, *sparse_steps(*state, self.current, *steps, sub_env, out, values))
        else:
            steps = features, direction, rewards, next_features, discounts
            self._note(out, *dense_steps(*state, *steps, sub_env, out, values, base))
            if sub_env is None:
                self.current[:] = out[-1]
            else:
                self.current[sub_env] = out
        return out

    def advance_linear(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Take steps with general (A_t, b_t) on a single env."""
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
            f"TD's weights blew up at stepsize {self.stepsizes[0]:g}. Use a smaller stepsize (try a tenth), "
            "or scale the features so that their norm is about 1.",
        )
