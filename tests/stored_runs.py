"""The runs whose checkpoints are kept in `data/`. They use public names only.

To write a format's fixtures, run this file as it stands in the commit that defines the format:

    PYTHONPATH=<that checkout> python tests/stored_runs.py tests/data/checkpoints-<version> [names]
"""

import itertools
import json
import sys
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from helpers import LAKE_POLICY, Autoregression, quietly
from stable_baselines3 import DQN

import sntd_gym as sn

N_STEPS = 6000
INTERRUPTED_AT = 4500


class Counted:
    """A policy that counts its calls, and presses Ctrl-C at one of them."""

    def __init__(self, act, at=None):
        self.act, self.at, self.calls = act, at, 0

    def __call__(self, observation):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return self.act(observation)


class CountedElsewhere:
    """Its count is kept in a module, where the releases of format 2 saw no memory, so that they gave it lanes."""

    def __init__(self, act, at=None):
        self.act, self.at, self.store = act, at, types.ModuleType("store")
        self.store.count = itertools.count(1)

    def __call__(self, observation):
        if next(self.store.count) == self.at:
            raise KeyboardInterrupt
        return self.act(observation)


def cut():
    return gym.wrappers.TimeLimit(Autoregression(), 10)


class CutsItself(Autoregression):
    """Nobody can step past its time limit."""

    def reset(self, **options):
        self.age = 0
        return super().reset(**options)

    def step(self, action):
        self.age += 1
        observation, reward, *_ = super().step(action)
        return observation, reward, False, self.age == 50, {}


def on_lake(state):
    return LAKE_POLICY[state]


def idle(observation):
    return 0


def agent(env):
    """Its weights are the same on every machine."""
    model = DQN("MlpPolicy", env(), gamma=0.9, buffer_size=1, policy_kwargs={"net_arch": [4]})
    for weight in model.policy.parameters():
        weight.data = torch.linspace(-0.5, 1, weight.numel()).reshape(weight.shape)
    return model


LAKE = "FrozenLake-v1"
EPISODES = {"start": sn.StartValue(), "return": sn.EpisodeReturn()}
TABLE = EPISODES | {
    "nine": sn.StateValue(9),
    "hole": sn.StateValue(5),
    "gain": sn.ValueDifference(4, 0),
    "mean": sn.MeanValue(),
    "vector": np.eye(16)[8],
    "joint": np.eye(16)[[0, 4]],
}
BOX = EPISODES | {"one": sn.StateValue([1.0]), "gain": sn.ValueDifference([1.0], [0.0]), "mean": sn.MeanValue()}
POLYNOMIAL = {"features": sn.Polynomial(Autoregression.observation_space, 1)}
# name: env, policies, options
RUNS = {
    "table": (LAKE, [on_lake], {"contrasts": TABLE, "n_envs": 2}),
    "box": (cut, [idle], {"contrasts": BOX}),
    "vectors": (cut, [idle], {"contrasts": {"slope": np.array([0.1, 1.0]), "both": np.eye(2)}, **POLYNOMIAL}),
    "endless": (Autoregression, [idle], {}),
    "keep": (LAKE, [on_lake], {"terminal": "keep"}),
    "returns": (cut, [idle], {"contrasts": {"return": sn.EpisodeReturn()}}),
    "band": (cut, [idle], {"band": True, **POLYNOMIAL}),
    "paper": (LAKE, [on_lake], {"contrasts": TABLE, "design": sn.Design(0.2, 500, trace_decay=0.5, warm_start=300)}),
    "comparison": (LAKE, [on_lake, lambda state: 1], {}),
}
# Format 1 had none of these.
LATER = {
    "bounded": (LAKE, [on_lake], {"contrasts": {"return": sn.EpisodeReturn(bounds=(0, 1)), "wins": sn.SuccessRate()}}),
    "control": (lambda: gym.wrappers.TimeLimit(Autoregression(), 2), [idle], {"band": True, "n_envs": 2}),
    "undiscounted": (cut, [idle], {"gamma": 1}),
}
# These were written on several lanes.
ON_LANES = {
    "lanes": (cut, [idle], {"contrasts": BOX, "n_envs": 4}),
    "shortened": (
        lambda: gym.wrappers.TimeLimit(Autoregression(), 90),
        [idle],
        {"contrasts": {"start": sn.StartValue()}},
    ),
    "sync": (lambda: gym.vector.SyncVectorEnv([cut] * 3), [idle], {}),
    "async": (lambda: gym.vector.AsyncVectorEnv([lambda: gym.make(LAKE)] * 2), [on_lake], {}),
}
# Format 3 also saves a pilot, and the rounds of a vector env.
PILOT = {"pilot": (cut, [idle], {"n_steps": 40_000})}
# Format 4 has the start value by RR-TD, and a control variate beside the user's features.
TD_START = {"contrasts": EPISODES | {"td": sn.StartValue("rr-td")}, "n_envs": 2, "band": True, **POLYNOMIAL}
EVERY = RUNS | LATER | ON_LANES | PILOT | {"td-start": (LATER["control"][0], [idle], TD_START)}
EVERY["unfitted"] = (LATER["control"][0], [idle], {"n_envs": 2})  # A control variate is fitted at the end.
FORMAT_4 = list(EVERY)
# Format 5 has long-run averages, the rows of an unbroken half, the value of the first state, and TD weighed by age.
EVERY["unbroken"] = (Autoregression, [idle], {"contrasts": {"start": sn.StartValue(), "mean": sn.MeanValue()}})
EVERY["continuing"] = (cut, [idle], {"continuing": True})
EVERY["by-age"] = (cut, [idle], {"contrasts": {"td": sn.StartValue("rr-td"), "mean": sn.MeanValue()}})
# It also has the bias of a critic.
BIASES = {"visited": sn.CriticBias(), "start": sn.CriticBias("start")}
EVERY["bias"] = (CutsItself, [agent], {"contrasts": BIASES})
EVERY["long-run-bias"] = (Autoregression, [agent], {"contrasts": {"visited": sn.CriticBias()}})
FORMAT_5 = ["endless", "unbroken", "continuing", "by-age", "bias", "long-run-bias"]
FORMAT_3 = ["lanes", "sync", "pilot", "table", "keep", "endless", "paper", "comparison", "control"]


def run(name, path, interrupt=False):
    env, acts, options = EVERY[name]
    kind = CountedElsewhere if name in ON_LANES | PILOT else Counted
    policies = [kind(act, INTERRUPTED_AT // len(acts) if interrupt else None) for act in acts]
    if acts == [agent]:  # A model cannot press Ctrl-C.
        policies = [agent(env)]
        options = {
            **options,
            "band": True,
            "until": (lambda result: result.n_steps >= INTERRUPTED_AT) if interrupt else None,
        }
    function = sn.evaluate_value if len(acts) == 1 else sn.compare_policies
    options = {"gamma": 0.9, "n_steps": N_STEPS, "seed": 0, "checkpoint": path, **options}
    return quietly(function, env, *policies, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    results = json.loads((folder / "results.json").read_text()) if (folder / "results.json").exists() else {}
    for name in sys.argv[2:] or EVERY:
        for stage in ("finished", "unfinished"):
            if not (path := folder / f"{name}-{stage}.npz").exists():
                results[path.stem] = run(name, path, stage == "unfinished").to_dict()
    (folder / "results.json").write_text(json.dumps(results) + "\n")
