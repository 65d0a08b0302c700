"""Four systems that run without end, each under a fixed rule, with their exact values."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import sntd_gym as sn

GAMMA = 0.99


def as_mdp(states, start, outcomes):
    """A task with one action. `outcomes(state)` lists each chance with the next state and the reward."""
    number = {state: index for index, state in enumerate(states)}
    table = np.array(
        [[[(chance, number[after], reward) for chance, after, reward in outcomes(state)]] for state in states]
    )
    chances, next_states, rewards = np.moveaxis(table, -1, 0)
    return sn.FiniteMDP(chances, next_states.astype(int), rewards, False, np.arange(len(states)) == number[start])


def queue(load, room):
    """A customer arrives or one is served. Each that waits costs 0.1 a step, and one who finds no room costs 5."""

    def outcomes(length):
        arrival = load / (1 + load), min(length + 1, room), -0.1 * length - 5 * (length == room)
        return [arrival, (1 / (1 + load), max(length - 1, 0), -0.1 * length)]

    return as_mdp(range(room + 1), 0, outcomes)


def inventory():
    """Stock of 8 or less, with what is on order, is brought up to 14. Holding costs 1, a lost sale 9, an order 5."""
    demand_chances = stats.poisson.pmf(range(13), 3) / stats.poisson.cdf(12, 3)

    def outcomes(state):
        stock, on_order = state
        order = min(14 - stock - on_order, 12) if stock + on_order <= 8 else 0
        for demand, chance in enumerate(demand_chances):
            left = max(stock - demand, 0)
            cost = left + 9 * max(demand - stock, 0) + 5 * (order > 0)
            yield chance, (min(left + on_order, 25), order), -cost

    return as_mdp(list(itertools.product(range(26), range(13))), (10, 0), outcomes)


def battery():
    """It charges from 2 to 6 and sells from 14 to 18, at a price that follows the hour and one of three regimes."""
    changes = [[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.9]]

    def outcomes(state):
        hour, charge, regime = state
        after = int(np.clip(charge + (2 <= hour < 6) - (14 <= hour < 18), 0, 4))
        price = (3 - 2 * np.cos(np.pi * (hour - 4) / 12)) * [0.6, 1, 1.6][regime]
        income = price * (charge - after) * (0.9 if after < charge else 1)
        return [(chance, ((hour + 1) % 24, after, later), income) for later, chance in enumerate(changes[regime])]

    return as_mdp(list(itertools.product(range(24), range(5), range(3))), (0, 0, 1), outcomes)


class Truth(NamedTuple):
    """`values` and `shares` have an entry for each state of a finite task, and are None for any other."""

    average: float
    start: float
    values: np.ndarray | None = None
    shares: np.ndarray | None = None


class Finite:
    def __init__(self, mdp):
        self.mdp = mdp
        self.policy = np.zeros(mdp.observation_space.n)
        chain = mdp.chain(self.policy)
        moves = np.zeros((len(self.policy),) * 2)
        np.add.at(moves, (chain.state, chain.reached), chain.probability)
        rewards = np.bincount(chain.state, chain.probability * chain.reward)
        values = np.linalg.solve(np.eye(len(moves)) - GAMMA * moves, rewards)
        shares = mdp.start @ np.linalg.matrix_power((moves + np.eye(len(moves))) / 2, 2**16)  # Lazy, so not periodic.
        self.truth = Truth(shares @ rewards, mdp.start @ values, values, shares)

    def trajectory(self, steps, seed):
        """The rewards, and one observation more."""
        states = [self.mdp.reset(seed=seed)[0]]
        rewards = []
        for _ in range(steps):
            state, reward, *_ = self.mdp.step(0)
            states.append(state)
            rewards.append(reward)
        return np.array(rewards), np.array(states)


class Regulator:
    """A noisy point mass under linear feedback, from (1, 0). Its cost is quadratic in the state and the force."""

    GAIN = np.array([1.0, 1.5])
    CLOSED_LOOP = np.array([[1, 0.1], [0, 1]]) - np.outer([0, 0.1], GAIN)
    COST = np.eye(2) + 0.1 * np.outer(GAIN, GAIN)
    NOISE = 0.1

    def __init__(self):
        discounted = linalg.solve_discrete_lyapunov(np.sqrt(GAMMA) * self.CLOSED_LOOP.T, self.COST)
        covariance = linalg.solve_discrete_lyapunov(self.CLOSED_LOOP, self.NOISE**2 * np.eye(2))
        of_noise = GAMMA / (1 - GAMMA) * self.NOISE**2 * np.trace(discounted)
        self.truth = Truth(-np.trace(self.COST @ covariance), -discounted[0, 0] - of_noise)

    def trajectory(self, steps, seed):
        states = np.random.default_rng(seed).normal(0, self.NOISE, (steps + 1, 2))
        states[0] = 1, 0
        for step in range(steps):
            states[step + 1] += self.CLOSED_LOOP @ states[step]
        return -np.einsum("ti,ij,tj->t", states, self.COST, states)[:-1], states


TASKS = {
    "Queue at load 0.7": lambda: Finite(queue(0.7, 10)),
    "Queue at load 0.95": lambda: Finite(queue(0.95, 15)),
    "Inventory": lambda: Finite(inventory()),
    "Battery": lambda: Finite(battery()),
    "Regulator": Regulator,
}


@functools.cache
def task(name):
    return TASKS[name]()
