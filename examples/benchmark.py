"""Speed and memory, each as a ratio to a peer that is measured in the same run."""

import argparse
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import torch
from scipy import sparse, stats
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from studies.tables import markdown

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="tiny sizes, which check that it runs and no more")
parser.add_argument("--only", default="", help="run the measurements whose function name contains this")
parser.add_argument("--output", type=Path, default=Path("runs"))
args = parser.parse_args()
SCALE, REPEATS = (0.02, 1) if args.quick else (1, 5)
LAKE_POLICY = [int(action) for action in "0333000031000210"]
torch.set_num_threads(1)
warnings.simplefilter("ignore", sn.EvaluationWarning)


def seconds(*functions):
    """Each function's best time. They take turns, so that all meet the same disturbances."""
    times = np.empty((REPEATS + 1, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            began = time.perf_counter()
            function()
            row[i] = time.perf_counter() - began
    return times.min(axis=0)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_sb3(name, training_steps):
    model = PPO("MlpPolicy", name, seed=0, n_steps=64 if args.quick else 2048).learn(training_steps * SCALE)
    n, env, runs, episodes, step_times = int(100_000 * SCALE), Monitor(gym.make(name)), [], [], []

    def ours():
        runs.append(sn.evaluate_value(name, model, n_steps=n, seed=len(runs)))

    def theirs():
        began = time.perf_counter()
        episodes.append(evaluate_policy(model, env, max(3, int(100 * SCALE)), return_episode_rewards=True))
        step_times.append((time.perf_counter() - began) / sum(episodes[-1][1]))

    def bare():
        envs = [gym.make(name) for _ in range(runs[0].design.n_envs)]
        seen = [each.reset(seed=i)[0] for i, each in enumerate(envs)]
        for _ in range(n // len(envs)):
            for i, action in enumerate(model.predict(np.array(seen), deterministic=True)[0].tolist()):
                seen[i], _, terminated, truncated, _ = envs[i].step(action)
                if terminated or truncated:
                    seen[i] = envs[i].reset()[0]

    env.reset(seed=0)
    our_time, bare_time, _ = seconds(ours, bare, theirs)
    their_step = min(step_times)
    returns, lengths = np.concatenate(episodes, axis=1)
    # A half-width falls as the root of the steps, so the time to reach any one is in the ratio of these.
    their_cost = their_step * lengths.mean() * (stats.t.ppf(0.975, len(returns) - 1) * returns.std(ddof=1)) ** 2
    our_cost = our_time * np.mean([run["episode_return"].half_width ** 2 for run in runs])
    yield (
        f"`evaluate_value`, PPO on {name}",
        "`evaluate_policy`, per step",
        f"{their_step * n / our_time:.1f} times faster",
    )
    yield "the same", "a bare loop on as many envs", f"{our_time / bare_time:.2f} of its time"
    yield (
        "time to a given half-width",
        "`evaluate_policy` and a t interval",
        f"{their_cost / our_cost:.1f} times faster",
    )


def rollouts():
    yield from against_sb3("CartPole-v1", 6000)
    yield from against_sb3("FrozenLake-v1", 30_000)


@numba.njit(fastmath=True)
def specialized(features, rewards, next_features, discounts, contrast, stepsize):
    """Algorithm 1 for two levels and one contrast, with the paper's uncentred sums."""
    d = features.shape[1]
    slow, fast, u, g, h = np.zeros(d), np.zeros(d), 0.0, 0.0, 0.0
    for t in range(len(rewards)):
        a = b = rewards[t]
        for j in range(d):
            change = discounts[t] * next_features[t, j] - features[t, j]
            a += change * slow[j]
            b += change * fast[j]
        for j in range(d):
            slow[j] += stepsize * a * features[t, j]
            fast[j] += 2 * stepsize * b * features[t, j]
            u += contrast[j] * (2 * slow[j] - fast[j])
        g += u * u
        h += (t + 1) * u
    return u, g, h


def numpy_loop(features, rewards, next_features, discounts, contrast, stepsize):
    thetas, u, g, h = [np.zeros(len(contrast)) for _ in range(2)], 0.0, 0.0, 0.0
    for t in range(len(rewards)):
        for node, theta in zip((1, 2), thetas, strict=True):
            error = rewards[t] + discounts[t] * (next_features[t] @ theta) - features[t] @ theta
            theta += node * stepsize * error * features[t]
        u += contrast @ (2 * thetas[0] - thetas[1])
        g, h = g + u * u, h + (t + 1) * u
    return u, g, h


def dense_stream(n, d):
    rng = np.random.default_rng(0)
    return rng.normal(0, d**-0.5, (n, d)), rng.random(n), rng.normal(0, d**-0.5, (n, d)), np.full(n, 0.9)


def feed(stream, blocks=1):
    td = sn.RRTD(stream[0].shape[1], stepsize=0.01, contrast=np.ones(stream[0].shape[1]))
    for _ in range(blocks):
        td.update(*stream)


def kernels():
    def dense(d, n):
        stream, few = dense_stream(n, d), dense_stream(n // 50, d)
        ours, theirs, naive = seconds(
            lambda: feed(stream),
            lambda: specialized(*stream, np.ones(d), 0.01),
            lambda: numpy_loop(*few, np.ones(d), 0.01),
        )
        yield f"`RRTD.update`, dense, d = {d}", "a specialized compiled loop", f"{ours / theirs:.2f} of its time"
        yield "the same", "a per-step NumPy loop", f"{50 * naive / ours:.0f} times faster"

    yield from dense(10, int(10**6 * SCALE))
    yield from dense(256, int(10**5 * SCALE))

    def one_hot(d, n=int(10**6 * SCALE)):
        rng = np.random.default_rng(0)
        rows = sparse.csr_array((np.ones(n + 1), rng.integers(d, size=n + 1), np.arange(n + 2)), shape=(n + 1, d))
        return rows[:-1], rng.random(n), rows[1:], np.full(n, 0.9)

    small, large = one_hot(100), one_hot(100_000)
    narrow, wide = seconds(lambda: feed(small), lambda: feed(large))
    yield "`RRTD.update`, sparse, d = 100,000", "the same at d = 100", f"{wide / narrow:.2f} of its time"


def wrapper():
    n, bare = int(100_000 * SCALE), gym.make("FrozenLake-v1")
    wrapped = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, gamma=0.99)

    def ours():
        wrapped.reset(seed=0)
        for _ in range(n):
            wrapped.step()

    def theirs():
        state = bare.reset(seed=0)[0]
        for _ in range(n):
            state, _, terminated, truncated, _ = bare.step(LAKE_POLICY[state])
            if terminated or truncated:
                state = bare.reset()[0]

    yield (
        "`PolicyEvaluationWrapper.step`",
        "the bare FrozenLake",
        f"{np.divide(*seconds(ours, theirs)):.2f} of its time",
    )


def scaling():
    stream = dense_stream(int(10**5 * SCALE), 10)

    def evaluate(k):
        sn.evaluate_value("FrozenLake-v1", LAKE_POLICY, gamma=0.99, n_steps=int(k * 10**5 * SCALE), seed=0)

    for name, base, run in (
        ("`RRTD`, 1e7", "1e6", lambda k: feed(stream, 10 * k)),
        ("`evaluate_value`, 1e6", "1e5", evaluate),
    ):
        short, long = (lambda run=run, k=k: run(k) for k in (1, 10))
        times = seconds(long, short)
        ratios = (
            f"{times[0] / times[1]:.1f} times the time, {peak_bytes(long) / peak_bytes(short):.2f} of the peak memory"
        )
        yield f"{name} steps", f"the same at {base}", ratios


def first_interval():
    code = f"import sntd_gym as sn; sn.evaluate_value('FrozenLake-v1', {LAKE_POLICY}, gamma=0.99, n_steps=10_000)"
    ours, imports = seconds(
        *(
            lambda c=c: subprocess.run([sys.executable, "-c", c], check=True)
            for c in (code, "import gymnasium, numba, scipy.sparse")
        )
    )
    yield (
        "a second process's first interval",
        "importing the dependencies",
        f"{ours / imports:.1f} of its time ({ours:.1f} s)",
    )


rows = []
for measure in (rollouts, kernels, wrapper, scaling, first_interval):
    for row in measure() if args.only in measure.__name__ else ():
        print(*row, sep=" | ", flush=True)
        rows.append(row)
args.output.mkdir(parents=True, exist_ok=True)
(args.output / "benchmark.md").write_text(markdown(["Work", "Beside", "Measured"], rows))
