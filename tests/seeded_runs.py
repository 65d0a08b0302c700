"""Seeded results from every way in, to hold a change against. They use public names only.

The last digits depend on the processor and on the libraries' versions, so the results are not kept in the repository.
Record them before a change, and compare after it:

    python tests/seeded_runs.py record before.json
    python tests/seeded_runs.py compare before.json [names]
"""

import itertools
import json
import math
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import stored_objects
import stored_runs
from helpers import LAKE_POLICY, NOISY_LAKE_POLICY, Autoregression, Hazards, idle, idle_batch, lake
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from stored_runs import BOX, LAKE, TABLE, cut

import sntd_gym as sn

ROUNDING = 1e-9
CART, PENDULUM = "CartPole-v1", "Pendulum-v1"
TD = {"td": sn.StartValue(method="rr-td")}
INFO = {"cost": sn.EpisodeMetric("cost"), "won": sn.SuccessRate("success", when="any"), "length": sn.EpisodeLength()}
DESIGN = sn.Design(0.2, 500, trace_decay=0.5, warm_start=300)
MODES = gym.vector.AutoresetMode


def lean(observations):
    return (np.asarray(observations)[..., 2] > 0).astype(int)


def damp(observations):
    return -np.asarray(observations)[..., 2:] / 4


def carts(mode):
    return gym.vector.SyncVectorEnv([lambda: gym.make(CART)] * 3, autoreset_mode=mode)


def value(env, policy, **options):
    budget = {} if "n_episodes" in options else {"n_steps": 8000}
    return sn.evaluate_value(env, policy, **{"gamma": 0.95, "seed": 0, **budget, **options})


def compared(env, first, second):
    return sn.compare_policies(env, first, second, gamma=0.95, n_steps=8000, seed=0)


def resumed(name):
    with tempfile.TemporaryDirectory() as folder:
        stored_runs.run(name, Path(folder, "run.npz"), interrupt=True)
        return stored_runs.run(name, Path(folder, "run.npz"))


def wrapped(env, policy, steps, **options):
    env = sn.PolicyEvaluationWrapper(env, policy, gamma=0.95, **options)
    env.reset(seed=0)
    env.collect(steps)
    return env.result()


def watched(env, reset_every=math.inf, **options):
    env = sn.watch(env, **options)
    observation, _ = env.reset(seed=0)
    for step in range(1, 6000):
        observation, _, terminated, truncated, _ = env.step(int(lean(observation)))
        if terminated or truncated or step % reset_every == 0:
            observation, _ = env.reset()
    return env.result()


def watched_vector(mode):
    env = sn.watch(carts(mode), gamma=0.95)
    observations, _ = env.reset(seed=0)
    for _ in range(2000):
        observations, _, terminated, truncated, _ = env.step(lean(observations))
        if mode is MODES.DISABLED and (terminated | truncated).any():
            observations, _ = env.reset(options={"reset_mask": terminated | truncated})
    return env.result()


def watched_vec_env():
    env = sn.watch(VecNormalize(make_vec_env(CART, 3, seed=0), norm_obs=False), gamma=0.95)
    observations = env.reset()
    for _ in range(2000):
        observations = env.step(lean(observations))[0]
    return env.result()


def added(name):
    rows, _, options = stored_objects.EVALUATORS[name]
    evaluator = sn.Evaluator(stored_objects.N_ENVS, **options)
    stored_objects.feed(evaluator, name, rows, seed=0)
    return evaluator.result()


def trajectories():
    rng = np.random.default_rng(0)
    lengths = rng.integers(5, 30, 60)
    return [
        SimpleNamespace(observations=rng.integers(3, size=n + 1), rewards=rng.random(n), terminations=[n < 25] * n)
        for n in lengths
    ]


def trained(callback, env):
    PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64, callback)
    return callback.history[-1]


def by_callback(eval_env, env, **options):
    budget = {} if "n_eval_episodes" in options else {"n_eval_steps": 8000}
    return trained(sn.SNInferenceCallback(eval_env, eval_freq=64, verbose=0, **budget, **options), env)


def by_eval_callback(name, n_envs):
    callback = sn.EvalCallback(make_vec_env(name, n_envs, seed=1), n_eval_episodes=10, eval_freq=64, verbose=0)
    return trained(callback, name)


RETURNS = np.random.default_rng(0).gamma(2, 50, (2, 40))
RUNS = {
    "table": lambda: value(LAKE, LAKE_POLICY, contrasts=TABLE | TD),
    "table, sampled": lambda: value(lake(), NOISY_LAKE_POLICY, contrasts=TABLE | TD),
    "table, keep": lambda: value(LAKE, LAKE_POLICY, terminal="keep"),
    "table, design": lambda: value(LAKE, LAKE_POLICY, contrasts=TABLE, design=DESIGN, n_envs=2),
    "table, until": lambda: value(LAKE, LAKE_POLICY, until=sn.until_half_width(0.05)),
    "table, endless": lambda: value(sn.garnet(20), np.full((20, 4), 0.25)),
    "function": lambda: value(CART, lambda observation: int(lean(observation))),
    "function, own instance": lambda: value(gym.make(PENDULUM), damp, gamma=0.99),
    "function, tails": lambda: value(cut, idle, contrasts=BOX | TD),
    "lanes": lambda: value(PENDULUM, sn.BatchPolicy(damp), gamma=0.99, n_steps=20_000),
    "lanes, start alone": lambda: value(PENDULUM, sn.BatchPolicy(damp), contrasts={"start": sn.StartValue()}),
    "lanes, features": lambda: value(cut, idle_batch, n_envs=4, features=lambda x: [1, x[0]], contrasts=BOX | TD),
    "lanes, endless": lambda: value(Autoregression, idle_batch, n_envs=4),
    "lanes, band": lambda: value(cut, idle_batch, n_envs=4, band=True),
    "lanes, episodes": lambda: value(CART, sn.BatchPolicy(lean), n_episodes=50),
    "lanes, terminal": lambda: value(cut, idle_batch, n_envs=4, truncation="terminal", gamma=1),
    "lanes, workers": lambda: value(CART, sn.BatchPolicy(lean), n_envs=4, n_jobs=2),
    "infos": lambda: value(Hazards, idle, contrasts=INFO),
    **{f"vector, {mode.name}": lambda mode=mode: value(carts(mode), sn.BatchPolicy(lean)) for mode in MODES},
    "vector, episodes": lambda: value(carts(MODES.NEXT_STEP), sn.BatchPolicy(lean), n_episodes=20),
    "VecEnv": lambda: value(make_vec_env(PENDULUM, 3), sn.BatchPolicy(damp)),
    "comparison": lambda: compared(LAKE, LAKE_POLICY, NOISY_LAKE_POLICY),
    "comparison, in turns": lambda: compared(gym.make(CART), lambda x: int(lean(x)), idle),
    **{f"resumed, {name}": lambda name=name: resumed(name) for name in ("table", "pilot", "sync", "td-start")},
    "merged": lambda: sn.merge_results([value(LAKE, LAKE_POLICY, contrasts=TABLE, seed=seed) for seed in (0, 1)]),
    "wrapper": lambda: wrapped(gym.make(PENDULUM), damp, 3000),
    "wrapper, past its pilot": lambda: wrapped(cut(), idle, 30_000),
    "wrapper, table": lambda: wrapped(gym.make(LAKE), LAKE_POLICY, 30_000, contrasts=TABLE),
    "wrapper, design": lambda: wrapped(gym.make(LAKE), LAKE_POLICY, 8000, design=DESIGN),
    "wrapper, endless": lambda: wrapped(sn.garnet(20), np.full((20, 4), 0.25), 8000),
    "watch": lambda: watched(gym.make(CART), gamma=0.95),
    "watch, monitor": lambda: watched(gym.wrappers.RecordEpisodeStatistics(gym.make(CART))),
    "watch, early resets": lambda: watched(gym.make(CART), reset_every=50),
    **{f"watch, {mode.name}": lambda mode=mode: watched_vector(mode) for mode in MODES},
    "watch, VecEnv": watched_vec_env,
    **{f"Evaluator, {name}": lambda name=name: added(name) for name in stored_objects.EVALUATORS},
    "episodes": lambda: sn.evaluate_episodes(RETURNS[0]),
    "episodes, baseline": lambda: sn.evaluate_episodes(RETURNS[0], baseline=RETURNS[1]),
    "episodes, paired": lambda: sn.evaluate_episodes(RETURNS[0] > 80, baseline=RETURNS[1] > 80, paired=True),
    "episodes, steps": lambda: sn.evaluate_episodes(trajectories(), gamma=0.95),
    "callback": lambda: by_callback(PENDULUM, PENDULUM),
    "callback, sampled": lambda: by_callback(CART, CART, deterministic=False, features="critic"),
    "callback, episodes": lambda: by_callback(CART, CART, n_eval_episodes=10),
    "callback, VecNormalize": lambda: by_callback(*(VecNormalize(make_vec_env(PENDULUM, n)) for n in (3, 1))),
    "EvalCallback": lambda: by_eval_callback(CART, 1),
    "EvalCallback, several envs": lambda: by_eval_callback(PENDULUM, 3),
    "seeds": lambda: sn.across_seeds(RETURNS[0, :5], baseline=RETURNS[1, :5]),
}


def outcome(name):
    """All that a user can see of the run: its data, its table, its earlier looks and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sn.EvaluationWarning)
        result = RUNS[name]()
    said = [str(each.message) for each in caught if each.category is sn.EvaluationWarning]
    looks = [look.to_dict()["intervals"] for look in getattr(result, "path", [])]
    # A resumed run's warning names its file, which lies in a new folder each time.
    said = [line.partition("run.npz")[2] or line for line in said]
    return json.loads(json.dumps({"data": result.to_dict(), "table": repr(result), "looks": looks, "warnings": said}))


def differences(before, after, place):
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before:  # A later format may store more.
            yield from differences(before.get(key), after.get(key), f"{place}/{key}")
    elif isinstance(before, list) and isinstance(after, list):
        for index, pair in enumerate(itertools.zip_longest(before, after)):
            yield from differences(*pair, f"{place}/{index}")
    elif isinstance(before, float) and isinstance(after, float):
        if not math.isclose(before, after, rel_tol=ROUNDING, abs_tol=ROUNDING):
            yield f"{place}: {before} became {after}"
    elif before != after:
        yield f"{place}: {before!r} became {after!r}"


if __name__ == "__main__":
    command, path, *names = sys.argv[1:]
    outcomes = {name: outcome(name) for name in names or RUNS}
    if command == "record":
        Path(path).write_text(json.dumps(outcomes))
        sys.exit()
    recorded = json.loads(Path(path).read_text())
    changes = [next(differences(recorded[name], outcomes[name], name), None) for name in outcomes]
    print(*filter(None, changes), f"{changes.count(None)} of {len(changes)} runs are the same.", sep="\n")
    sys.exit(any(changes))
