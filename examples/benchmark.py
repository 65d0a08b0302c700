"""Speed and memory, each as a ratio to a peer that is measured in the same run."""

import collections
import functools
import importlib.util
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import pandas
import psutil
import torch
from scipy import sparse, stats
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from studies import agents, command
from studies.tables import markdown
from studies.timer import timer

import sntd_gym as sn

parser = command.parser(__doc__, only="measurements")
parser.add_argument("--baseline", type=Path, help="another checkout of this package, to time beside this one")
agents.add_argument(parser)
args = parser.parse_args()
SCALE, REPEATS = (0.02, 0) if args.quick else (1, 9)
STEPS, TRAINING_STEPS = (2000, 64) if args.quick else (20_000, 8192)
LAKE_POLICY = [int(action) for action in "0333000031000210"]
POLE_POLICIES = {500: lambda x: int(x[2] + x[3] / 2 > 0), 40: lambda x: int(x[2] > 0), 9: lambda x: 0}  # By length.
torch.set_num_threads(1)
warnings.simplefilter("ignore", sn.EvaluationWarning)


def seconds(*functions):
    """Times whose ratios to the first are the medians over rounds. A best time would favour the shortest function."""
    times = np.empty((REPEATS + 1, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            began = time.perf_counter()
            function()
            row[i] = time.perf_counter() - began
    return np.median(times[:, 0]) * np.median(times / times[:, :1], axis=0)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def sb3_loop(make_env, model, lanes, episodes):
    """A function that runs `evaluate_policy`, and the list of its times a step."""
    env, times = make_vec_env(make_env, lanes, seed=0), []

    def run():
        began, before = time.perf_counter(), sum(env.get_attr("total_steps"))
        evaluate_policy(model, env, episodes)
        times.append((time.perf_counter() - began) / (sum(env.get_attr("total_steps")) - before))

    return run, times


def against_baseline(name):
    """Our speed on 20 envs, over the baseline's."""
    settings = args.agents, name, STEPS, TRAINING_STEPS
    with timer(args.baseline, *settings) as theirs, timer(Path(sn.__file__).parents[1], *settings) as ours:
        return np.median([theirs(seed) / ours(seed) for seed in range(REPEATS + 1)])


def against_sb3(name):
    model, make_env = agents.load(args.agents, name, TRAINING_STEPS)
    (one, one_times), (many, many_times) = sb3_loop(make_env, model, 1, 3), sb3_loop(make_env, model, 20, 20)
    ours = [functools.partial(sn.evaluate_value, make_env, model, n_steps=STEPS, n_envs=n, seed=0) for n in (1, 20)]
    plain, lanes, *_ = seconds(*ours, one, many)
    on_one, on_many = STEPS * np.median(one_times), STEPS * np.median(many_times)
    ratios = [f"{each:.2f}" for each in (on_one / plain, on_one / lanes, on_many / lanes)]
    return [name, *ratios, f"{against_baseline(name):.2f}" if args.baseline else "-"]


def hand_written(policy, wrap=lambda env: env):
    env, returns = wrap(gym.make("CartPole-v1")), [0.0]
    observation = env.reset(seed=0)[0]
    for _ in range(STEPS):
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        returns[-1] += reward
        if terminated or truncated:
            observation = env.reset()[0]
            returns.append(0.0)
    return env


def functions():
    for length, policy in POLE_POLICIES.items():
        ours = functools.partial(sn.evaluate_value, "CartPole-v1", policy, gamma=0.99, n_steps=STEPS, seed=0)
        alone = functools.partial(ours, contrasts={"return": sn.EpisodeReturn()})
        theirs, *times = seconds(
            functools.partial(hand_written, policy), alone, functools.partial(alone, n_envs=1), ours
        )
        works = (
            f"a function on CartPole, episodes of {length} steps, the return alone",
            "the same, `n_envs=1`",
            "the same with default contrasts",
        )
        for work, each in zip(works, times, strict=True):
            yield work, "a hand-written loop", f"{each / theirs:.2f} of its time"


def watched():
    for length, policy in POLE_POLICIES.items():
        theirs, ours = seconds(lambda p=policy: hand_written(p), lambda p=policy: hand_written(p, sn.watch).result())
        yield (
            f"a watched CartPole, episodes of {length} steps",
            "the same unwatched",
            f"{ours / theirs:.2f} of its time",
        )


def many_lanes():
    lanes, rows = 1024, int(1000 * SCALE)
    env = gym.make_vec("CartPole-v1", lanes)

    def bare(policy, note=lambda *step: None):
        observations = env.reset(seed=0)[0]
        for _ in range(rows):
            observations, *step, _ = env.step(actions := policy(observations))
            note(actions, *step)

    def measure(policy):
        steps = []
        bare(policy, lambda *step: steps.append(step))
        valid = [np.ones(lanes, bool), *(~(terminated | truncated) for _, _, terminated, truncated in steps[:-1])]

        def replay():
            env.reset(seed=0)
            for actions, *_ in steps:
                env.step(actions)

        def add():
            evaluator = sn.Evaluator(lanes)
            for (_, *step), counts in zip(steps, valid, strict=True):
                evaluator.add(*step, valid=counts)

        options = {"n_steps": lanes * rows, "contrasts": {"return": sn.EpisodeReturn()}, "seed": 0}
        whole = seconds(lambda: sn.evaluate_value(env, sn.BatchPolicy(policy), **options), lambda: bare(policy))
        return np.divide(*seconds(add, replay)), np.divide(*whole)

    for length, lead in ((500, 0.5), (40, 0.0)):
        adding, whole = measure(lambda x, lead=lead: (x[:, 2] + lead * x[:, 3] > 0).astype(int))
        work = f"`Evaluator.add` at 1,024 envs, episodes of {length} steps"
        yield work, "a step of Gymnasium's native vector CartPole", f"{adding:.2f} of its time"
        yield "`evaluate_value` on that env, 1,000 steps an env", "the bare vector loop", f"{whole:.2f} of its time"


def spreadsheets():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{n}.csv") for n in (int(10**6 * SCALE), int(10**5 * SCALE))]
        for path in paths:
            n = int(path.stem)
            columns = {"Trial": np.arange(n), "Success": rng.random(n) < 0.7, "Return": rng.normal(100, 20, n).round(3)}
            pandas.DataFrame(columns).to_csv(path, index=False)
        theirs, ours, tenth = seconds(
            lambda: pandas.read_csv(paths[0]), *(functools.partial(sn.evaluate_episodes, path) for path in paths)
        )
    yield "`evaluate_episodes`, a CSV of 1e6 rows", "`pandas.read_csv`", f"{ours / theirs:.2f} of its time"
    yield "the same", "the same at 1e5", f"{ours / tenth:.1f} times the time"


def steps_saved():
    """A half-width falls as the root of the steps, so the steps to reach any one are in the ratio of the squares."""
    for name in [each for each in agents.names(args.agents) if "Pendulum" in each or "MountainCar" in each]:
        model, make_env = agents.load(args.agents, name, TRAINING_STEPS)
        runs = [sn.evaluate_value(make_env().spec.id, model, n_steps=STEPS, seed=s) for s in range(2 * REPEATS + 2)]
        returns, lengths = (
            np.concatenate([getattr(r.episodes, each) for r in runs]) for each in ("returns", "lengths")
        )
        episodes = STEPS / lengths.mean()
        theirs = stats.t.ppf(0.975, episodes - 1) * returns.std(ddof=1) / episodes**0.5
        ours = np.mean([run["episode_return"].half_width for run in runs])
        yield f"{name}, given by id", "a t interval", f"{(theirs / ours) ** 2:.1f} times fewer steps"


def processes():
    name = next((each for each in agents.names(args.agents) if "Hopper" in each), agents.names(args.agents)[0])
    (model, make_env), results = agents.load(args.agents, name, TRAINING_STEPS), {}

    def run(jobs):
        results[jobs] = sn.evaluate_value(make_env, model, n_steps=2000 if args.quick else 50_000, n_jobs=jobs, seed=0)

    one, two = seconds(lambda: run(1), lambda: run(2))
    same = "the same result" if results[1] == results[2] else "ANOTHER RESULT"
    yield f"{name}, 50,000 steps, `n_jobs=2`", "`n_jobs=1`", f"{one / two:.2f} times faster, with {same}"


def callbacks():
    model, make_env = agents.load(None, "ppo-Pendulum", 64)

    def evaluation(callback):
        callback.init_callback(model)
        return callback.on_step

    model.set_logger(Logger(None, []))
    options = {"eval_freq": 1, "verbose": 0}
    sampled = {**options, "deterministic": False}
    theirs, ours, their_sampled, our_sampled, own = seconds(
        *(
            evaluation(kind(Monitor(make_env()), **each))
            for each in (options, sampled)
            for kind in (EvalCallback, sn.EvalCallback)
        ),
        evaluation(sn.SNInferenceCallback("Pendulum-v1", **options)),
    )
    peer = "SB3's `EvalCallback`, 5 episodes"
    yield "`EvalCallback`, PPO on Pendulum", peer, f"{ours / theirs:.2f} of its time"
    yield "the same, `deterministic=False`", "the same", f"{our_sampled / their_sampled:.2f} of its time"
    yield "`SNInferenceCallback`, 20,000 steps", "the same", f"{own / theirs:.1f} of its time"


class Slow(gym.Wrapper):
    """CartPole, with a step that keeps its core busy for 1 ms."""

    def __init__(self):
        super().__init__(gym.make("CartPole-v1"))

    def step(self, action):
        until = time.thread_time() + 0.001
        while time.thread_time() < until:
            pass
        return self.env.step(action)


class StepTimes(BaseCallback):
    first = None

    def _on_step(self):
        self.last = time.perf_counter()
        self.first = self.first or self.last
        return True


def training(name, make_env, eval_env, steps):
    """The time from the call of `learn` to its last step. The wait for the last result comes after that."""
    steps, rounds = (128, 1) if args.quick else (steps, 3)
    options = {"eval_freq": 64, "n_eval_steps": 200} if args.quick else {}
    watching = functools.partial(sn.SNInferenceCallback, eval_env, verbose=0, **options)

    def run(*callbacks):
        model, times = PPO("MlpPolicy", make_env(), n_steps=min(steps, 2048), seed=0), StepTimes()
        began = time.perf_counter()
        model.learn(steps, [*callbacks, times])
        return times.last - began, times.first - began

    rows = [[run(), run(watching()), run(watching(background=True))] for _ in range(rounds)]
    times, waits = np.moveaxis(rows, -1, 0)
    _, waiting, background = np.median(times / times[:, :1], axis=0)
    yield f"{steps:,} steps of PPO on {name}, with the callback", "without it", f"{waiting:.2f} of its time"
    start = f"with {np.median(waits[:, 2]):.1f} s of {np.median(times[:, 2]):.0f} to start its process"
    yield "the same, `background=True`", "the same", f"{background:.2f} of its time, {start}"


def slow_env():
    yield from training("an env of 1 ms a step", Slow, Slow, 40_960)


def lunar_lander():
    if importlib.util.find_spec("Box2D") and not args.quick:
        yield from training("LunarLander", lambda: gym.make("LunarLander-v3"), "LunarLander-v3", 102_400)


def long_watch():
    """Each call of `learn` waits for its evaluation, so none is left out."""
    evaluations = 3 if args.quick else 300
    process = psutil.Process()
    for background in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            paths = {"log_path": folder, "best_model_save_path": folder}
            options = {"eval_freq": 64, "n_eval_steps": 2000, "verbose": 0, "background": background}
            callback = sn.SNInferenceCallback("CartPole-v1", **options, **paths)
            model, used = PPO("MlpPolicy", "CartPole-v1", n_steps=64, n_epochs=1, seed=0), []
            for _ in range(evaluations):
                model.learn(64, callback, reset_num_timesteps=False)
                used.append((process.memory_info().rss, process.num_fds()))
        memory, files = np.divide(used[-1], used[evaluations // 10])
        measured = f"{memory:.2f} of the memory, {files:.2f} of the open files"
        yield f"The trainer after 300 evaluations, `background={background}`", "the same after 30", measured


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

    def add(k):
        evaluator, rng = sn.Evaluator(256, gamma=0.99), np.random.default_rng(0)
        for _ in range(int(k * 4000 * SCALE)):
            evaluator.add(rng.random(256), rng.random(256) < 0.05, np.zeros(256, bool))
        evaluator.result()

    def watch(k):
        env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, gamma=0.99)
        collections.deque(env.stream(int(k * 40_000 * SCALE)), maxlen=0)
        env.result()

    for name, base, run in (
        ("`Evaluator` with `start` on 256 envs, 1e7", "1e6", add),
        ("`PolicyEvaluationWrapper.result`, 4e5", "4e4", watch),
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


names = agents.names(args.agents)[: 1 if args.quick else None] if args.only in "rollouts" else []
speeds, rows = [against_sb3(name) for name in names], []
measures = functions, watched, many_lanes, spreadsheets, steps_saved, processes, callbacks, kernels, wrapper, scaling
for measure in (*measures, slow_env, lunar_lander, long_watch, first_interval):
    rows += measure() if args.only in measure.__name__ else ()
header = ["Agent", "`n_envs=1`", "`n_envs=20`", "and beside 20 envs", "`n_envs=20` beside the baseline"]
report = markdown(header, speeds) + "\n" + markdown(["Work", "Beside", "Measured"], rows)
command.publish(args, "benchmark", report)
