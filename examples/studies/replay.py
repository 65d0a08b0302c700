"""Recorded episodes of a real env, drawn with replacement as a quick source for the evaluation loop."""

import functools
from pathlib import Path

import gymnasium as gym
import numpy as np

from sntd_gym.stream.source import Source, Steps


def record(path, env_id, policy, episodes, longest):
    """Save episodes that run until they terminate or reach `longest` steps, far past the env's own limit."""
    envs = [gym.make(env_id).unwrapped for _ in range(min(episodes, 500))]
    observations, rewards, terminated = [], [], []
    for first in range(0, episodes, len(envs)):
        seen = [[env.reset(seed=first + i)[0]] for i, env in enumerate(envs)]
        paid, running = [[] for _ in envs], list(range(len(envs)))
        for _ in range(longest):
            actions, still = policy.predict([seen[i][-1] for i in running])[0], []
            for i, action in zip(running, actions, strict=True):
                observation, reward, done, _, _ = envs[i].step(action)
                seen[i].append(observation)
                paid[i].append(reward)
                if not done:
                    still.append(i)
            if not (running := still):
                break
        observations += map(np.array, seen)
        rewards += [np.append(each, 0.0) for each in paid]
        terminated += [i not in running for i in range(len(envs))]
    lengths = np.array([len(each) - 1 for each in rewards])
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(
        path,
        observations=np.concatenate(observations),
        rewards=np.concatenate(rewards),
        lengths=lengths,
        terminated=terminated,
    )


@functools.cache
def _load(path):
    with np.load(path) as archive:
        return dict(archive)


class Recording:
    """Stands in for an env with a time limit. The recorded episodes are the population, so its mean is exact."""

    def __init__(self, path, time_limit):
        self.path, self.time_limit = str(Path(path)), time_limit

    def returns(self, gamma, limit=None):
        pool = _load(self.path)
        return np.array(
            [
                r[:limit] @ gamma ** np.arange(len(r[:limit]))
                for r in np.split(pool["rewards"], np.cumsum(pool["lengths"] + 1)[:-1])
            ]
        )

    def mean_length(self):
        return np.minimum(_load(self.path)["lengths"], self.time_limit).mean()

    def open_source(self, policy, choose_lanes):
        return Replay(_load(self.path), choose_lanes(self.time_limit), self.time_limit)


class Replay(Source):
    def __init__(self, pool, lanes, time_limit):
        self.pool, self.n_lanes, self.time_limit = pool, lanes, time_limit
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, pool["observations"].shape[1:])
        self.firsts = np.cumsum(pool["lengths"] + 1) - pool["lengths"] - 1
        self.lengths = np.minimum(pool["lengths"], time_limit)
        self.terminates = pool["terminated"] & (pool["lengths"] <= time_limit)

    def start(self, seed, *, paired=False):
        self.rng = np.random.default_rng(seed)
        return self.restart()

    def restart(self):
        self.episode, self.age = (self.rng.integers(len(self.firsts), size=self.n_lanes), np.zeros(self.n_lanes, int))
        return self.pool["observations"][self.firsts[self.episode]]

    def collect(self, rows):
        episodes, ages, row = np.empty((rows, self.n_lanes), int), np.empty((rows, self.n_lanes), int), 0
        while row < rows:
            run = min(rows - row, (self.lengths[self.episode] - self.age).min())
            episodes[row : row + run], ages[row : row + run] = (self.episode, self.age + np.arange(run)[:, None])
            self.age += run
            row += run
            for lane in np.flatnonzero(self.age == self.lengths[self.episode]):
                self.episode[lane], self.age[lane] = self.rng.integers(len(self.firsts)), 0
        episodes, ages = episodes.ravel(), ages.ravel()
        now, ends = self.firsts[episodes] + ages, ages + 1 == self.lengths[episodes]
        needed, index = np.unique(np.append(now, now + 1), return_inverse=True)
        flags = ends & self.terminates[episodes], ends & ~self.terminates[episodes]
        lane = np.tile(np.arange(self.n_lanes), rows)
        return Steps(self.pool["observations"][needed], *np.split(index, 2), self.pool["rewards"][now], *flags, lane)
