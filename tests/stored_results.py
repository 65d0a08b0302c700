"""The results whose history and study are kept in `data/`. They use public names only.

To write a format's fixtures, run this file on the release that defines the format:

    PYTHONPATH=<that checkout> python tests/stored_results.py tests/data <version>
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
from helpers import LAKE_POLICY, Autoregression, evaluate, quietly

import sntd_gym as sn

RETURNS = [9.0, 12.0, 10.0, 11.5, 8.0, 10.5]


def coin_study(runs, path):
    """One toss that pays 1 or 0. Its table is literal, because Gymnasium's differ in the last bit between versions."""
    coin = sn.FiniteMDP([[[0.25, 0.75]]], 0, [1, 0], True, [1])
    return sn.evaluate_many(coin, [[0]] * runs, gamma=0.9, n_steps=1000, n_jobs=1, checkpoint=path)


def stuck():
    """Thirty episodes of one step, and then one that does not end."""
    evaluator = sn.Evaluator()
    for step, reward in enumerate(np.random.default_rng(0).normal(10, 1, 100)):
        evaluator.add(reward, step < 30, False)
    return quietly(evaluator.result)


def replayed():
    """Forty episodes from two seeds."""
    env = sn.watch(gym.wrappers.TimeLimit(Autoregression(), 1))
    for episode in range(40):
        env.reset(seed=episode % 2)
        env.step(0)
    return quietly(env.result)


def results():
    """By name. All but the first have the status "too few episodes"."""
    contrasts = {"start": sn.StartValue(), "td": sn.StartValue("rr-td"), "joint": np.eye(16)[[0, 4]]}
    found = {"sound": evaluate("FrozenLake-v1", LAKE_POLICY, n_steps=20_000, contrasts=contrasts)}
    found["stuck"] = stuck()
    found["replayed"] = replayed()
    found["one episode"] = quietly(sn.evaluate_episodes, RETURNS[:1])
    found["two episodes"] = quietly(sn.evaluate_episodes, RETURNS[1:3])
    found["three episodes"] = quietly(sn.evaluate_episodes, RETURNS[3:])
    return found


NAMES = ["sound", "stuck", "replayed", "one episode", "two episodes", "three episodes"]

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    version = int(sys.argv[2])
    coin_study(2, folder / f"study-{version}.jsonl")
    with open(folder / f"history-{version}.jsonl", "w") as history:
        for timesteps, result in enumerate(results().values(), 1):
            record = {
                "format": "sntd-gym-history",
                "version": version,
                **replace(result, timesteps=timesteps).to_dict(),
            }
            print(json.dumps(record), file=history)
