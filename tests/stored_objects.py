"""The objects whose pickles are kept in `data/`, each with the `to_dict()` of its result. They use public names only.

To write a release's fixtures, run this file on that release:

    PYTHONPATH=<that checkout> python tests/stored_objects.py tests/data/pickles-<release>
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import stored_results
from helpers import LAKE_POLICY, evaluate

import sntd_gym as sn

N_ENVS = 16
# Every step pays 1, and ends the episode with the chance 1/20, wherever it is taken.
VALUE = 1 / (1 - 0.9 * 0.95)
TRUTHS = {"episode_return": 20, "start": VALUE, "state": VALUE, "td": VALUE, "mean": VALUE}
WITH_STATE = {"episode_return": sn.EpisodeReturn(), "start": sn.StartValue(), "state": sn.StateValue(1)}
# name: the steps of each env, an observation for each of three states, options
EVALUATORS = {
    "returns": (500, None, {}),
    "pilot": (300, np.eye(3), {"gamma": 0.9}),
    "box": (2000, np.eye(3), {"gamma": 0.9}),
    "table": (2000, np.arange(3), {"gamma": 0.9, "contrasts": WITH_STATE, "features": np.eye(3)}),
}
OF_RELEASE_2 = list(EVALUATORS)
BY_TD = {"episode_return": sn.EpisodeReturn(), "td": sn.StartValue("rr-td"), "mean": sn.MeanValue()}
EVALUATORS["td"] = (2000, np.eye(3), {"gamma": 0.9, "contrasts": BY_TD})


def feed(evaluator, name, rows, seed):
    rng, seen = np.random.default_rng(seed), EVALUATORS[name][1]
    states = rng.integers(3, size=(rows + 1, N_ENVS))
    for row in range(rows):
        pair = {} if seen is None else {"observations": seen[states[row]], "next_observations": seen[states[row + 1]]}
        evaluator.add(np.ones(N_ENVS), rng.random(N_ENVS) < 0.05, np.zeros(N_ENVS, bool), **pair)


def write(path, thing, result):
    path.write_bytes(gzip.compress(pickle.dumps((thing, result.to_dict()), protocol=4), mtime=0))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    contrasts = {"start": sn.StartValue(), "nine": sn.StateValue(9), "joint": np.eye(16)[[0, 4]]}
    result = evaluate("FrozenLake-v1", LAKE_POLICY, n_steps=20_000, contrasts=contrasts)
    write(folder / "result.pkl.gz", result, result)
    stuck = stored_results.stuck()
    write(folder / "stuck.pkl.gz", stuck, stuck)
    for name, (rows, _, options) in EVALUATORS.items():
        evaluator = sn.Evaluator(N_ENVS, **options)
        feed(evaluator, name, rows, seed=0)
        twin = pickle.loads(pickle.dumps(evaluator))  # So that the stored one still has steps in its buffer.
        write(folder / f"{name}.pkl.gz", evaluator, twin.result())
