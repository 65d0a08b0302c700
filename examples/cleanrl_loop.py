"""Get intervals from a loop of your own in the style of CleanRL's, by wrapping its vector env in `watch`."""

import argparse

import gymnasium as gym
import torch
from torch import nn

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer steps")
steps = 600 if parser.parse_args().quick else 3000


def make_env():
    # The interval is of the recorder's raw returns, whatever the wrappers outside it do to the rewards.
    return gym.wrappers.ClipReward(gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1")), 0, 0.1)


# In the place of a trained actor, one that pushes toward where the pole leans.
actor = nn.Linear(4, 2, bias=False).requires_grad_(False)
actor.weight[:] = torch.tensor([[0.0, 0, 0, 0], [0, 0, 1, 0]])

envs = sn.watch(gym.vector.SyncVectorEnv([make_env] * 4))
observations, _ = envs.reset(seed=1)
for step in range(1, steps + 1):
    actions = actor(torch.as_tensor(observations)).argmax(dim=1)
    observations, rewards, terminated, truncated, infos = envs.step(actions.numpy())
    if step % (steps // 3) == 0:
        print(envs.result(), end="\n\n")
