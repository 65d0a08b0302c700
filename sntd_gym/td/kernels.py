"""Compiled TD recursions: the steps of `algorithm1.py` where A_t has rank one.

`theta` is `(lanes, levels, d)`. A step adds `stepsize * delta * direction` at each level, and writes the
weighted contrasts to `out`. Optional outputs: `values[t]` gets the weighted V(s) and V(s') before the update,
and `base[t]` the first contrast at the first level. Each kernel returns the largest |delta| and |reward|.
"""

from typing import Any

import numpy as np

from sntd_gym._support.jit import kernel, vector_kernel

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]
_NEGLIGIBLE_TRACE = 1e-16  # Below a double's precision.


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
    lane: np.ndarray | None,
    out: np.ndarray,
    values: np.ndarray | None,
    base: np.ndarray | None,
) -> tuple[float, float]:
    """Levels go in pairs, so that one pass over the features serves two. Tuples fix their number."""
    d = features.shape[1]
    largest_error = largest_reward = 0.0
    for t in range(len(rewards)):
        g = 0 if lane is None else lane[t]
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
    lane: np.ndarray | None,
    out: np.ndarray,
    values: np.ndarray | None,
) -> tuple[float, float]:
    """`current` holds each lane's contrasts and moves with theta, so that no step costs d."""
    now_rows, now_columns, now_data = features
    next_rows, next_columns, next_data = next_features
    rows, columns, data = direction
    largest_error = largest_reward = 0.0
    for t in range(len(rewards)):
        g = 0 if lane is None else lane[t]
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
def dense_traces(trace: np.ndarray, features: np.ndarray, decays: np.ndarray, lane: np.ndarray) -> np.ndarray:
    """The eligibility trace of every step. `trace` holds what each lane carries into its next step."""
    out = np.empty_like(features)
    for t in range(len(features)):
        for j in range(features.shape[1]):
            out[t, j] = trace[lane[t], j] + features[t, j]
            trace[lane[t], j] = out[t, j] * decays[t]
    return out


@kernel
def sparse_traces(
    trace: np.ndarray, active: np.ndarray, sizes: np.ndarray, features: Csr, decays: np.ndarray, lane: np.ndarray
) -> Csr:
    """As `dense_traces`, over the `sizes[lane]` non-zero coordinates that `active` lists."""
    rows, columns, data = features
    out_rows = np.zeros(len(decays) + 1, dtype=np.int64)
    out_columns = np.empty(0, dtype=np.int64)
    out_data = np.empty(0)
    for t in range(len(decays)):
        g = lane[t]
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
