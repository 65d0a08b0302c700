"""The maps, policies and features. The paper's own are not available, so these are our choices."""

from dataclasses import dataclass

import numpy as np
from studies.tasks import epsilon_greedy

import sntd_gym as sn
from sntd_gym.finite.sampler import Sampler

SLOW_LAZINESS = 0.9
BLOCK = 2**13


@dataclass(frozen=True)
class Instance:
    """`family` is "FrozenLake", "Garnet fast" or "Garnet slow". Pilots use environments from 100 up."""

    family: str
    d: int
    environment: int
    draw: int
    is_non_negative: bool = False

    @property
    def is_lake(self):
        return self.family == "FrozenLake"

    def rng(self, *keys):
        return np.random.default_rng([self.is_lake, self.d, self.environment, self.draw, *keys])


class Problem:
    """An instance, built. Features are Gaussian, or else uniform on (0, 1), with each row scaled to length one."""

    def __init__(self, instance):
        self.instance = instance
        if instance.is_lake:
            self.mdp, self.gamma = sn.random_frozen_lake(8, seed=instance.environment), 0.99
        else:
            laziness = SLOW_LAZINESS if instance.family == "Garnet slow" else 0.0
            self.mdp, self.gamma = sn.garnet(100, 4, 5, laziness=laziness, seed=instance.environment), 0.95
        # A uniform policy almost never reaches a lake's goal.
        policy = epsilon_greedy(self.mdp, 0.1) if instance.is_lake else np.full((100, 4), 0.25)
        shape = len(policy), instance.d
        table = instance.rng().random(shape) if instance.is_non_negative else instance.rng().standard_normal(shape)
        self.table = table / np.linalg.norm(table, axis=1, keepdims=True)
        self.contrast, self.chain = self.table[0], self.mdp.chain(policy)
        self.exact = sn.exact_targets(self.mdp, policy, self.table, gamma=self.gamma, terminal="keep")
        self.projected = float(self.contrast @ self.exact.projected)
        self.sampler = Sampler(self.chain, stationary=True)
        self.now, self.after = self.table[self.chain.state], self.table[self.chain.reached]

    def targets(self, stepsize):
        """The contrast's stationary means: with extrapolation, and without."""
        single, double = (float(self.contrast @ self.exact.stationary_at(k * stepsize)) for k in (1, 2))
        return 2 * single - double, single

    def trajectory(self, n, *keys):
        """Blocks of n transitions from a stationary start. Terminal features stay in the update."""
        self.sampler.start(int(self.instance.rng(self.instance.family == "Garnet slow", *keys).integers(2**53)))
        discounts = np.full(BLOCK, self.gamma)
        for start in range(0, n, BLOCK):
            outcomes = self.sampler.outcomes(min(BLOCK, n - start))[0]
            now, after = self.now.take(outcomes, axis=0), self.after.take(outcomes, axis=0)
            yield now, self.chain.reward.take(outcomes), after, discounts[: len(outcomes)]
