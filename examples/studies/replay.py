"""Recorded episodes of a real env, drawn with replacement by a quick stand-in for it."""

import functools

import gymnasium as gym
import numpy as np
from scipy import signal

_SIDE_BY_SIDE = 100


def record(path, make_env, act, episodes, longest):
    """Save episodes that run until they terminate or reach `longest` steps, far past the env's own limit."""
    envs = [make_env(max_episode_steps=longest) for _ in range(min(episodes, _SIDE_BY_SIDE))]
    observations, rewards, terminated = [], [], []
    for first in range(0, episodes, len(envs)):
        seen = [[env.reset(seed=first + i)[0]] for i, env in enumerate(envs)]
        paid, running = [[] for _ in envs], list(range(len(envs)))
        for _ in range(longest):
            actions, still = act(np.array([seen[i][-1] for i in running])), []
            for i, action in zip(running, actions, strict=True):
                observation, reward, done, _, _ = envs[i].step(action)
                seen[i].append(observation)
                paid[i].append(reward)
                if not done:
                    still.append(i)
            if not (running := still):
                break
        observations += [np.array(each, np.float32).reshape(len(each), -1) for each in seen]
        rewards += [np.append(each, 0.0) for each in paid]
        terminated += [i not in running for i in range(len(envs))]
    path.parent.mkdir(parents=True, exist_ok=True)
    lengths = [len(each) - 1 for each in rewards]
    np.savez(path, observations=np.concatenate(observations), rewards=np.concatenate(rewards), lengths=lengths)


@functools.cache
def load(path):
    with np.load(path) as archive:
        cuts = np.cumsum(archive["lengths"] + 1)[:-1]
        return np.split(archive["observations"], cuts), [each[:-1] for each in np.split(archive["rewards"], cuts)]


class Replay(gym.Env):
    """An episode terminates where its recording ends."""

    action_space = gym.spaces.Discrete(1)

    def __init__(self, path):
        self.path = path
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, load(path)[0][0].shape[1:])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        observations, rewards = load(self.path)
        episode = self.np_random.integers(len(rewards))
        self.seen, self.paid, self.age = observations[episode], rewards[episode], 0
        return self.seen[0], {}

    def step(self, action):
        self.age += 1
        return self.seen[self.age], self.paid.item(self.age - 1), self.age == len(self.paid), False, {}


class Idle:
    """The policy for a replay, whose actions were recorded with it."""

    def predict(self, batch):
        return np.zeros(len(batch), int)


class Recording:
    """Makes replays with a time limit. The recorded episodes are the population, so their mean is exact."""

    def __init__(self, path, time_limit):
        self.path, self.time_limit = str(path), time_limit

    def __call__(self):
        return gym.wrappers.TimeLimit(Replay(self.path), self.time_limit)

    def returns(self, gamma, limit=None):
        return np.array([r[:limit] @ gamma ** np.arange(len(r[:limit])) for r in load(self.path)[1]])

    def mean_value(self, gamma):
        """The mean return from the states before the time limit."""
        returns = [signal.lfilter([1], [1, -gamma], r[::-1])[::-1][: self.time_limit] for r in load(self.path)[1]]
        return np.concatenate(returns).mean()

    def mean_length(self):
        return np.mean([min(len(each), self.time_limit) for each in load(self.path)[1]])
