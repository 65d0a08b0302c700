"""FrozenLake's start value three ways: exactly, by the paper's plain algorithm, and with settings that we choose."""

import gymnasium as gym
import numpy as np

import sntd_gym as sn

policy = np.array([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])
print(f"exact value  {sn.exact_targets('FrozenLake-v1', policy, gamma=0.99).start_value:.4f}")

env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), policy, gamma=0.99)
env.reset(seed=0)
td = sn.RRTD(16, stepsize=0.1, contrast=np.eye(16)[0], burn_in=30_000)
for _ in range(20):
    td.update(*env.collect(10_000))
found = td.interval(0.95)
print(f"Algorithm 1  {found.estimate:.4f} [{found.low:.4f}, {found.high:.4f}] from {td.n_steps:,} steps")

result = env.result()
found = result["td_start"]
print(f"td_start     {found.estimate:.4f} [{found.low:.4f}, {found.high:.4f}] from {result.n_steps:,} steps")
print("A 95% interval misses the exact value for about one seed in 20.")
