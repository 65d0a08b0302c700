"""Tasks that never end, with their exact values."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
from helpers import quietly

import sntd_gym as sn


class Queue(gym.Env):
    """At each step a customer arrives or one is served. Action 1 admits. Waiting costs 0.1, and a refusal 5."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, load=0.7, room=10):
        self.arrival_chance = load / (1 + load)
        self.room = room
        self.observation_space = gym.spaces.Discrete(room + 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.length = 0
        return 0, {}

    def outcome(self, length, admits, arrives):
        is_blocked = arrives and not (admits and length < self.room)
        after = length + (not is_blocked) if arrives else max(length - 1, 0)
        return after, -0.1 * length - 5.0 * is_blocked, {"arrived": float(arrives), "blocked": float(is_blocked)}

    def step(self, action):
        self.length, reward, info = self.outcome(
            self.length, int(action), self.np_random.random() < self.arrival_chance
        )
        return self.length, reward, False, False, info


class LoggedQueue(Queue):
    """`log` has each step's state, reward, arrival and refusal."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.resets = 0
        self.log = []

    def reset(self, **arguments):
        self.resets += 1
        return super().reset(**arguments)

    def step(self, action):
        before = self.length
        step = super().step(action)
        self.log.append((before, step[1], step[4]["arrived"], step[4]["blocked"]))
        return step


def admit(observation):
    return 1


admit_batch = sn.BatchPolicy(lambda batch: np.ones(len(batch), int))


class Exact(NamedTuple):
    values: np.ndarray
    average: float
    blocked_a_step: float
    blocked_an_arrival: float


def exact(queue, policy=admit, gamma=0.99):
    n = queue.room + 1
    moves, rewards, blocked = np.zeros((n, n)), np.zeros(n), np.zeros(n)
    for length in range(n):
        for arrives, chance in ((True, queue.arrival_chance), (False, 1 - queue.arrival_chance)):
            after, reward, info = queue.outcome(length, policy(length), arrives)
            moves[length, after] += chance
            rewards[length] += chance * reward
            blocked[length] += chance * info["blocked"]
    shares = np.linalg.matrix_power(moves, 2**20)[0]
    values = np.linalg.solve(np.eye(n) - gamma * moves, rewards)
    return Exact(values, shares @ rewards, shares @ blocked, shares @ blocked / queue.arrival_chance)


def wrapped(env, steps, policy=admit, seed=0, **options):
    env = sn.PolicyEvaluationWrapper(env, policy, **{"gamma": 0.99, **options})
    env.reset(seed=seed)
    for _ in range(steps):
        env.step()
    return env


def evaluated(env, policy=admit, **options):
    return quietly(sn.evaluate_value, env, policy, **{"gamma": 0.99, "n_steps": 20_000, "seed": 0, **options})


class LongEpisodes(gym.Env):
    """It ends its own episodes. Action 0 pays 0.5. Action 1 pays 1 for 2,000 steps, and then -1."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, length):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.age += 1
        noise = self.np_random.normal(size=1).astype(np.float32)
        reward = 0.5
        if action == 1:
            reward = 1.0 if self.age <= 2000 else -1.0
        return noise, reward + 0.1 * float(noise[0]), self.age >= self.length, False, {}
