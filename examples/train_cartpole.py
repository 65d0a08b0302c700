"""Train PPO on CartPole, and watch its value, its return and its critic's bias inside their confidence bands."""

import argparse
import shutil
from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="two short evaluations")
parser.add_argument("--output", type=Path, default=Path("runs"))
args = parser.parse_args()
folder = args.output / "demo"
shutil.rmtree(folder, ignore_errors=True)  # The callback would otherwise go on with the last demo's history.

model = PPO("MlpPolicy", make_vec_env("CartPole-v1", 4), n_steps=256, seed=0, tensorboard_log=str(folder))
callback = sn.SNInferenceCallback(
    "CartPole-v1",
    eval_freq=512,
    n_eval_steps=2000 if args.quick else 10_000,
    deterministic=False,  # The sampled policy, which is the one that PPO's critic estimates.
    log_path=folder,
    live_plot=True,
    best_model_save_path=folder,
)
model.learn(4096 if args.quick else 16_384, callback=callback)

print(callback.history[-1])
print(f"The plot is {folder / 'value.png'}. For the live view: .venv/bin/tensorboard --logdir {folder}")
