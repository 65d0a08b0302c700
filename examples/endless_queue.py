"""A task that never ends: a queue's average reward, and the band over the values of its states, from one trajectory."""

import argparse
from pathlib import Path

import gymnasium as gym

import sntd_gym as sn


class Queue(gym.Env):
    """At each step a customer arrives or one is served. Each who waits costs 1."""

    observation_space = gym.spaces.Discrete(6)
    action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.length = 0
        return self.length, {}

    def step(self, action):
        self.length = min(self.length + 1, 5) if self.np_random.random() < 0.45 else max(self.length - 1, 0)
        return self.length, -self.length, False, False, {}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="changes nothing, as this is quick anyway")
parser.add_argument("--output", type=Path, default=Path("runs"))
folder = parser.parse_args().output / "demo"
folder.mkdir(parents=True, exist_ok=True)

rows = {"average_reward": sn.LongRunAverage(), **sn.state_values(range(1, 6), relative_to=0)}
env = sn.PolicyEvaluationWrapper(Queue(), lambda length: 0, gamma=0.99, contrasts=rows)
env.reset(seed=0)
for _ in range(20_000):
    env.step()
print(env.result())

sn.plot_values(env.result()).savefig(folder / "states.png", dpi=120)
print(f"The band over the states is {folder / 'states.png'}.")
