"""The Markov chain of a policy on a finite MDP."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


def solve(matrix: Any, right: np.ndarray) -> np.ndarray:
    """Solve a sparse system by the quickest method that is accurate at its size."""
    from scipy.sparse import linalg

    if matrix.shape[0] <= 2500:
        return np.linalg.solve(matrix.toarray(), right)
    return linalg.splu(sparse.csc_array(matrix)).solve(right)


@dataclass(frozen=True)
class Chain:
    """One entry for each possible outcome, in order of `state`. After a termination the chain goes to `start`."""

    state: np.ndarray
    probability: np.ndarray
    reached: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    start: np.ndarray

    @classmethod
    def from_table(
        cls, weights: np.ndarray, reached: np.ndarray, rewards: np.ndarray, terminated: np.ndarray, start: np.ndarray
    ) -> "Chain":
        possible = np.nonzero(weights)
        return cls(possible[0], weights[possible], reached[possible], rewards[possible], terminated[possible], start)

    @property
    def n_states(self) -> int:
        return len(self.start)

    def expect(self, values: Any) -> Any:
        """The mean of per-outcome values, given each state."""
        entries = self.probability, (self.state, np.arange(len(self.state)))
        return sparse.csr_array(entries, shape=(self.n_states, len(self.state))) @ values

    def successors(self, *, resets: bool = True) -> Any:
        """For each outcome, the distribution of the state from which the next step leaves."""
        going = np.flatnonzero(~self.terminated)
        onward = sparse.csr_array(
            (np.ones(len(going)), (going, self.reached[going])), shape=(len(self.state), self.n_states)
        )
        if not resets:
            return onward
        return onward + sparse.csr_array(1.0 * self.terminated[:, None]) @ sparse.csr_array(self.start[None])

    def stationary(self) -> np.ndarray:
        """The long-run share of steps that leave from each state."""
        from scipy.sparse import csgraph

        moves = sparse.csr_array(self.expect(self.successors()))
        reachable = np.isfinite(csgraph.dijkstra(_graph(moves), indices=np.flatnonzero(self.start), min_only=True))
        labels = csgraph.connected_components(_graph(moves), connection="strong")[1]
        sources, targets = moves.nonzero()
        closed = np.setdiff1d(labels[reachable], labels[sources[labels[sources] != labels[targets]]])
        if len(closed) > 1:
            raise ValueError(
                f"Under this policy the chain ends up in one of {len(closed)} separate sets of states, so it has no "
                "single stationary distribution. Use a policy that explores."
            )
        members = np.flatnonzero(labels == closed[0])
        balance = (sparse.eye_array(len(members)) - moves[members][:, members].T).tolil()
        balance[0] = 1
        shares = np.zeros(self.n_states)
        shares[members] = np.maximum(solve(balance, np.eye(1, len(members))[0]), 0)
        return shares / shares.sum()

    def value(self, gamma: float) -> np.ndarray:
        """The true value of each state."""
        from scipy.sparse import csgraph

        moves = sparse.csr_array(self.expect(self.successors(resets=False)))
        if gamma == 1:
            exits = np.unique(self.state[self.terminated])
            if not len(exits) or np.isinf(csgraph.dijkstra(_graph(moves.T), indices=exits, min_only=True)).any():
                raise ValueError(
                    "gamma=1 needs every state to lead to a termination, and some never do. Use gamma < 1."
                )
        return solve(sparse.eye_array(self.n_states) - gamma * moves, self.expect(self.reward))


def _graph(moves: Any) -> Any:
    graph = sparse.csr_matrix(moves)
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return graph
