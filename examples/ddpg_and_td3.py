"""Does the critic overestimate? DDPG beside TD3 on Pendulum, with a band for each. It takes about five minutes."""

import argparse
from pathlib import Path

import numpy as np
from stable_baselines3 import DDPG, TD3
from stable_baselines3.common.noise import NormalActionNoise

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps, which show only that it works")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--output", type=Path, default=Path("runs"), help="the folder for the logs and the picture")
args = parser.parse_args()
steps, eval_freq = (100, 100) if args.quick else (30_000, 1500)

histories = {}
for algorithm in (DDPG, TD3):
    name = algorithm.__name__
    callback = sn.SNInferenceCallback("Pendulum-v1", eval_freq=eval_freq, name=name)
    noise = NormalActionNoise(np.zeros(1), np.full(1, 0.1))
    settings = {"action_noise": noise, "policy_kwargs": {"net_arch": [64, 64]}, "tensorboard_log": str(args.output)}
    algorithm("MlpPolicy", "Pendulum-v1", seed=args.seed, **settings).learn(steps, callback)
    histories[name] = callback.history

figure = sn.plot_history(histories, ["critic_bias", "episode_return"])
figure.axes[0].set_ylim(-25, 25)  # Before they have learned, both critics are off by hundreds.
figure.savefig(args.output / "critic-bias.png")
