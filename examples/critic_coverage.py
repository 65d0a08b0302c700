"""`CriticBias` on small trained agents: how often it is ok and covers the true bias, and what the default row costs.

The default row comes from the callback, under the critic's own policy. The other two come from one `evaluate_value`.
"""

import json
import time
import warnings

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from studies import command, critics
from studies.tables import markdown, number

import sntd_gym as sn
from sntd_gym.finite.replication import replicate

# Pendulum's intervals are the narrowest beside the spread of its episodes, so its truth must be known best.
TRUE_EPISODES = {"CartPole-v1": 3000, "Acrobot-v1": 3000, "Pendulum-v1": 10_000}


def agent_and_truth(args, name):
    torch.set_num_threads(1)
    folder = args.output / "critics"
    folder.mkdir(parents=True, exist_ok=True)
    model = critics.load(name, folder, args.quick)
    env_id = critics.AGENTS[name][1]
    if env_id == "FrozenLake-v1":
        return model, critics.exact_bias(model, env_id)
    path = folder / f"{name} {model.num_timesteps}.json"
    if not path.exists():
        path.write_text(json.dumps(critics.played_bias(model, env_id, 1 if args.quick else TRUE_EPISODES[env_id])))
    return model, json.loads(path.read_text())


def by_callback(model, env_id, n_steps, seed, **options):
    callback = sn.SNInferenceCallback(env_id, eval_freq=1, n_eval_steps=n_steps, seed=seed, verbose=0, **options)
    callback.init_callback(model)
    began = time.perf_counter()
    callback.on_step()
    return callback.history[0], time.perf_counter() - began


def cells(intervals, truth):
    """The share that is ok, and of those the coverage and the median half-width."""
    ok = [found for found in intervals if found.status == "ok"]
    if not ok:
        return number(0)
    coverage = np.mean([found.contains(truth) for found in ok])
    return f"{len(ok) / len(intervals):.2f}, {coverage:.2f}, {np.median([found.half_width for found in ok]):.2g}"


def study(args, name):
    warnings.simplefilter("ignore")
    model, truth = agent_and_truth(args, name)
    model.set_logger(Logger(None, []))
    env_id = critics.AGENTS[name][1]
    runs, n_steps = (2, 5000) if args.quick else (args.runs, 20_000)
    own_policy = {"deterministic": not isinstance(model, PPO | SAC)}
    contrasts = {at: sn.CriticBias(at) for at in truth}
    found = {row: [] for row in ("default", *contrasts)}
    times = []
    for seed in range(runs):
        result, seconds = by_callback(model, env_id, n_steps, seed, **own_policy)
        found["default"].append(result["critic_bias"])
        if seed < 20:
            times.append(seconds / by_callback(model, env_id, n_steps, seed, critic=False, **own_policy)[1])
        result = sn.evaluate_value(env_id, model, n_steps=n_steps, seed=seed, contrasts=contrasts, **own_policy)
        for at in contrasts:
            found[at].append(result[at])
    row = [name, number(truth["visited"], ".3g"), cells(found["default"], truth["visited"])]
    row += [cells(found["visited"], truth["visited"]), number(truth["start"], ".3g")]
    row += [cells(found["start"], truth["start"]), number(np.median(times), ".2f")]
    print(*row, sep="  ", flush=True)
    return row


def main():
    args = command.parser(__doc__, runs=100, only="agents").parse_args()
    names = [name for name in critics.AGENTS if args.only in name][: 1 if args.quick else None]
    rows = replicate(study, [(args, name) for name in names], n_jobs=1 if args.quick else -1)
    header = [
        "Agent",
        "True bias, visited",
        "Default row",
        "`CriticBias()`",
        "True bias, start",
        '`at="start"`',
        "Time",
    ]
    command.publish(args, "critic_coverage", markdown(header, rows))


if __name__ == "__main__":
    main()
