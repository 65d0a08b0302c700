"""Evaluate an agent that is plain PyTorch, as CleanRL's are, while a short REINFORCE loop trains it."""

import argparse

import gymnasium as gym
import torch
from torch import nn

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few episodes")
episodes = 20 if parser.parse_args().quick else 300

torch.manual_seed(0)
actor = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))  # One logit for each action.
optimizer = torch.optim.Adam(actor.parameters(), lr=0.01)
env = gym.make("CartPole-v1")

for episode in range(1, episodes + 1):
    observation, over, log_probabilities = env.reset(seed=episode)[0], False, []
    while not over:
        distribution = torch.distributions.Categorical(logits=actor(torch.as_tensor(observation)))
        action = distribution.sample()
        log_probabilities.append(distribution.log_prob(action))
        observation, _, terminated, truncated, _ = env.step(int(action))
        over = terminated or truncated
    to_go = (1 - 0.99 ** torch.arange(len(log_probabilities), 0, -1)) / 0.01
    optimizer.zero_grad()
    (-torch.stack(log_probabilities) @ (to_go - to_go.mean()) / 100).backward()
    optimizer.step()

    if episode % (episodes // 4) == 0:
        # A stack of torch.nn's layers serves all lanes in one call. For a class of your own, say so with BatchPolicy.
        result = sn.evaluate_value("CartPole-v1", actor, gamma=0.99, n_episodes=20, deterministic=False, seed=0)
        found = result["episode_return"]
        print(f"episode {episode}: return {found.estimate:.0f} [{found.low:.0f}, {found.high:.0f}] ({found.status})")
