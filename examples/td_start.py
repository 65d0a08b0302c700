"""`td_start` and `MeanValue` on trained agents: how often they are ok and cover, and how far they err.

`td_start` comes from the default callback on the real env. Its truth is the mean discounted return of many recorded
episodes. `MeanValue` is evaluated on replays of that recording, whose truth is exact. The oracle is a normal interval
with the true variance, on as many whole episodes as fit into the steps.
"""

import warnings

import gymnasium as gym
import numpy as np
from stable_baselines3.common.logger import Logger
from studies import agents, command, replay, trained
from studies.tables import markdown, number

import sntd_gym as sn
from sntd_gym.finite.replication import replicate

RUNS_A_JOB = 20


def run(args, name, seeds):
    warnings.simplefilter("ignore")
    model, make_env, _ = trained.setting(args, name)
    model.set_logger(Logger(None, []))
    env = make_env()
    # An env that normalizes its observations has no id, and is stepped in copies only if we pass n_envs.
    given, options = (make_env, {"n_envs": 20}) if isinstance(env, gym.ObservationWrapper) else (env.spec.id, {})
    results = []
    for seed in seeds:
        callback = sn.SNInferenceCallback(
            given, eval_freq=1, n_eval_steps=args.n_steps, seed=seed, verbose=0, **options
        )
        callback.init_callback(model)
        callback.on_step()
        results.append(callback.history[0])
    return results


def run_mean_value(pool, gamma, n_steps, seeds):
    warnings.simplefilter("ignore")
    options = {"gamma": gamma, "n_steps": n_steps, "n_envs": 4, "contrasts": {"mean": sn.MeanValue()}}
    return [sn.evaluate_value(pool, replay.Idle(), seed=seed, **options)["mean"] for seed in seeds]


def trusted(intervals):
    return [found for found in intervals if found.status == "ok"]


def against_truth(intervals, truth, oracle):
    """The coverage, the root mean squared error and the median half-width of the intervals that are ok."""
    ok = trusted(intervals)
    error = np.sqrt(np.mean([(found.estimate - truth) ** 2 for found in ok]))
    half_width = np.median([found.half_width for found in ok])
    coverage = np.mean([found.contains(truth) for found in ok])
    return number(coverage), number(error / oracle, ".2f"), number(half_width / oracle, ".2f")


def in_jobs(function, arguments, runs, n_jobs):
    jobs = [(*arguments, range(i, min(i + RUNS_A_JOB, runs))) for i in range(0, runs, RUNS_A_JOB)]
    return [each for job in replicate(function, jobs, n_jobs=n_jobs) for each in job]


def main():
    parser = command.parser(__doc__, runs=200, only="agents")
    agents.add_argument(parser)
    args = parser.parse_args()
    runs, args.n_steps, n_jobs = (2, 5000, 1) if args.quick else (args.runs, 20_000, -1)
    starts, means = [], []
    for name in [each for each in agents.names(args.agents) if args.only in each][-1 if args.quick else 0 :]:
        pool, gamma = trained.recording(args, name)
        returns = pool.returns(gamma)
        truth = returns.mean()
        oracle = 1.96 * returns.std() / np.sqrt(args.n_steps / pool.mean_length())
        results = in_jobs(run, (args, name), runs, n_jobs)
        by_td, by_returns = ([result[row] for result in results] for row in ("td_start", "start"))
        pairs = zip(*(against_truth(found, truth, oracle) for found in (by_td, by_returns)), strict=True)
        starts.append([name, number(len(trusted(by_td)) / runs), number(truth, ".4g"), *map(" / ".join, pairs)])

        truth = pool.mean_value(gamma)
        ok = trusted(in_jobs(run_mean_value, (pool, gamma, args.n_steps), runs, n_jobs))
        missing = sum(not found.contains(truth) for found in ok)
        half_width = np.median([found.half_width for found in ok])
        means.append(
            [name, number(truth, ".4g"), number(len(ok) / runs), number(missing / runs), number(half_width, ".3g")]
        )
        print(*starts[-1], *means[-1][1:], sep="  ", flush=True)
    tables = [
        markdown(["Agent", "ok", "True value", "Covers it: `td_start` / `start`", "Error", "Half-width"], starts),
        markdown(["Agent", "True `MeanValue`", "ok", "ok and missing", "Half-width"], means),
    ]
    command.publish(args, "td_start", "\n".join(tables))


if __name__ == "__main__":
    main()
