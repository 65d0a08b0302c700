"""Get intervals from a simulator that steps thousands of envs as tensors, by handing each step to an `Evaluator`."""

import argparse

import torch

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer envs")
n_envs = 256 if parser.parse_args().quick else 4096
LIMIT = 50

contrasts = {
    "return": sn.EpisodeReturn(),
    "reached": sn.SuccessRate("success"),
    "top speed": sn.EpisodeMetric("speed", reduce="max"),
}
evaluator = sn.Evaluator(n_envs, contrasts=contrasts)

# A point is steered to the origin through noise, and is reset within the step that ends its episode.
generator = torch.Generator().manual_seed(0)
positions = torch.randn(n_envs, 2, generator=generator)
ages = torch.zeros(n_envs)
for _ in range(137):  # The loop may stop at any step.
    moves = -0.2 * positions + 0.2 * torch.randn(n_envs, 2, generator=generator)
    positions += moves
    ages += 1
    distances = positions.norm(dim=1)
    terminated, truncated = distances < 0.1, ages == LIMIT
    evaluator.add(-distances, terminated, truncated, info={"success": terminated, "speed": moves.norm(dim=1)})

    ended = terminated | truncated
    positions[ended] = torch.randn(int(ended.sum()), 2, generator=generator)
    ages[ended] = 0

print(evaluator.result())
