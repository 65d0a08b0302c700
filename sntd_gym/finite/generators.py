"""Random finite MDPs of the two kinds in the paper's experiments."""

import gymnasium as gym
import numpy as np

from sntd_gym._support import checks
from sntd_gym.finite.mdp import FiniteMDP


def garnet(
    n_states: int = 100, n_actions: int = 4, branching: int = 5, *, laziness: float = 0.0, seed: int = 0
) -> FiniteMDP:
    """A random task that never ends. Each action leads to a few random states, and pays a fixed reward in (0, 1).

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
        branching: The number of states to which an action can lead.
        laziness: The chance that a step stays where it is. It slows mixing, and keeps the stationary distribution.
        seed: Chooses the task.

    Returns:
        The MDP.

    Raises:
        ValueError: If `branching` exceeds `n_states`.

    Examples:
        >>> import sntd_gym as sn
        >>> int(sn.garnet(20).observation_space.n)
        20
    """
    n_states = checks.integer("n_states", n_states, 2)
    n_actions = checks.integer("n_actions", n_actions)
    branching = checks.integer("branching", branching, 1, n_states)
    laziness = checks.real("laziness", laziness, 0, 0.9999, closed=True)
    checks.affordable("n_states x n_actions x branching", n_states * n_actions * branching)
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    shape = (n_states, n_actions)
    targets = np.array([rng.choice(n_states, branching, replace=False) for _ in range(n_states * n_actions)])
    here = np.broadcast_to(np.arange(n_states)[:, None], shape)
    probabilities = np.dstack([(1 - laziness) * rng.dirichlet(np.ones(branching), shape), np.full(shape, laziness)])
    next_states = np.dstack([targets.reshape(*shape, branching), here])
    return FiniteMDP(probabilities, next_states, rng.random((*shape, 1)), False, np.arange(n_states) == 0)


def random_frozen_lake(size: int = 8, frozen: float = 0.8, *, seed: int = 0) -> FiniteMDP:
    """A slippery FrozenLake without a time limit, on a random map that can be solved.

    Args:
        size: The side of the map, from 2 to 64.
        frozen: The share of tiles that are no holes, from 0.6 to 1.
        seed: Chooses the map.

    Returns:
        The MDP.

    Raises:
        ValueError: If an argument is out of its range.

    Examples:
        >>> import sntd_gym as sn
        >>> int(sn.random_frozen_lake(5).observation_space.n)
        25
    """
    from gymnasium.envs.toy_text.frozen_lake import generate_random_map

    # With fewer frozen tiles, a solvable map can take forever to find.
    layout = generate_random_map(
        checks.integer("size", size, 2, 64),
        checks.real("frozen", frozen, 0.6, 1, closed=True),
        checks.integer("seed", seed, 0),
    )
    return FiniteMDP.from_env(gym.make("FrozenLake-v1", desc=layout, is_slippery=True).unwrapped)
