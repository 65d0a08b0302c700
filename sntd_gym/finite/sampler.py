"""A compiled sampler of a finite chain."""

import hashlib

import numpy as np
from gymnasium import spaces

from sntd_gym._support.jit import kernel
from sntd_gym.finite.chain import Chain
from sntd_gym.stream.randomness import Stream, derive
from sntd_gym.stream.source import Source, Steps

# SplitMix64 (Steele, Lea and Flood, 2014): one word of state, so that every episode can have its own stream.
_GOLDEN, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@kernel
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@kernel
def _uniform(z: np.uint64) -> float:
    return (_mix(z) >> np.uint64(11)) * 2.0**-53


@kernel
def _begin(
    lane: int, start: np.ndarray, episodes: np.ndarray, streams: np.ndarray, states: np.ndarray, ages: np.ndarray
) -> None:
    episodes[0] += _GOLDEN
    streams[lane] = _mix(episodes[0])
    states[lane], ages[lane] = np.searchsorted(start, _uniform(streams[lane]), side="right"), 0


@kernel
def _walk(
    rows: int, limit: int, table: tuple, episodes: np.ndarray, streams: np.ndarray, states: np.ndarray, ages: np.ndarray
) -> tuple:
    firsts, cumulative, guide, reached, terminated, start = table
    lanes = len(states)
    outcomes, truncated = np.empty(rows * lanes, np.int64), np.zeros(rows * lanes, np.bool_)
    for row in range(rows):
        for lane in range(lanes):
            streams[lane] += _GOLDEN
            u, first = _uniform(streams[lane]), firsts[states[lane]]
            outcome = guide[first + int(u * (firsts[states[lane] + 1] - first))]
            while cumulative[outcome] <= u:
                outcome += 1
            outcomes[row * lanes + lane] = outcome
            states[lane] = reached[outcome]
            ages[lane] += 1
            if terminated[outcome] or ages[lane] == limit:
                truncated[row * lanes + lane] = ages[lane] == limit
                _begin(lane, start, episodes, streams, states, ages)
    return outcomes, truncated


def _cumulative(probabilities: np.ndarray) -> np.ndarray:
    sums = probabilities.cumsum()
    return sums / sums[-1]


class Sampler(Source):
    """With `stationary`, each lane's first state is drawn from the chain's long-run distribution."""

    def __init__(
        self, chain: Chain, lanes: int = 1, time_limit: int | None = None, *, stationary: bool = False
    ) -> None:
        self._chain, self.n_lanes, self.time_limit = chain, lanes, time_limit
        self.observation_space = spaces.Discrete(chain.n_states)
        firsts = np.searchsorted(chain.state, np.arange(chain.n_states + 1))
        sums = [_cumulative(part) for part in np.split(chain.probability, firsts[1:-1])]
        # A guide table starts each search next to its answer.
        guide = [
            k + part.searchsorted(np.arange(len(part)) / len(part) - 1e-15)
            for k, part in zip(firsts, sums, strict=False)
        ]
        start = _cumulative(chain.start)
        self._table = (firsts, np.concatenate(sums), np.concatenate(guide), chain.reached, chain.terminated, start)
        self._first = _cumulative(chain.stationary()) if stationary else start

    def start(self, seed: int, *, paired: bool = False) -> np.ndarray:
        lanes = self.n_lanes
        episodes = np.array([derive(seed, Stream.LANES)], np.uint64)
        self._state = (episodes, np.zeros(lanes, np.uint64), np.zeros(lanes, np.int64), np.zeros(lanes, np.int64))
        return self.restart()

    def restart(self) -> np.ndarray:
        for lane in range(self.n_lanes):
            _begin(lane, self._first, *self._state)
        return self._state[2].copy()

    def outcomes(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Each step's index into the chain's outcomes, and whether the time limit came with it."""
        return _walk(rows, self.time_limit or -1, self._table, *self._state)

    def collect(self, rows: int) -> Steps:
        chain, (outcomes, truncated) = self._chain, self.outcomes(rows)
        moves = (chain.state[outcomes], chain.reached[outcomes], chain.reward[outcomes], chain.terminated[outcomes])
        return Steps(np.arange(chain.n_states), *moves, truncated, np.tile(np.arange(self.n_lanes), rows))

    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(array.tobytes() for array in vars(self._chain).values())).hexdigest()
