"""The runs whose checkpoints are kept in `data/`. They use public names only.

To write a format's fixtures, run this file on the commit that defines the format:

    PYTHONPATH=<that checkout> python tests/stored_runs.py tests/data/checkpoints-<version>
"""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from helpers import LAKE_POLICY, Autoregression, quietly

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


def cut():
    return gym.wrappers.TimeLimit(Autoregression(), 10)


def on_lake(state):
    return LAKE_POLICY[state]


def idle(observation):
    return 0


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


def run(name, path, interrupt=False):
    """Returns the result, and how often the policies were called."""
    env, acts, options = (RUNS | LATER)[name]
    options = {"gamma": 0.9, **options}
    policies = [Counted(act, INTERRUPTED_AT // len(acts) if interrupt else None) for act in acts]
    function = sn.evaluate_value if len(acts) == 1 else sn.compare_policies
    result = quietly(function, env, *policies, n_steps=N_STEPS, seed=0, checkpoint=path, **options)
    return result, sum(policy.calls for policy in policies)


if __name__ == "__main__":
    folder, results = Path(sys.argv[1]), {}
    folder.mkdir(parents=True, exist_ok=True)
    for name in RUNS | LATER:
        for stage in ("finished", "unfinished"):
            path = folder / f"{name}-{stage}.npz"
            path.unlink(missing_ok=True)
            results[path.stem] = run(name, path, stage == "unfinished")[0].to_dict()
    (folder / "results.json").write_text(json.dumps(results) + "\n")
