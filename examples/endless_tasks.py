"""On tasks that never end: how often do the intervals cover, and how many steps does TD save over Monte Carlo?"""

import warnings

import numpy as np
from scipy import signal, stats
from studies import command, endless
from studies.tables import markdown, number

import sntd_gym as sn
from sntd_gym.finite.replication import replicate

LEAST_SHARE = 0.004  # Of the visits, for a state to be studied.
LAST_STEPS = 700  # Their returns are cut short by more than a thousandth, so Monte Carlo leaves them out.


def batch_means_half_width(rewards):
    means = rewards.reshape(20, -1).mean(axis=1)
    return stats.t.ppf(0.975, 19) * stats.sem(means)


def monte_carlo(rewards, states, n_states):
    """Each state's mean return over all its visits."""
    returns = signal.lfilter([1], [1, -endless.GAMMA], rewards[::-1])[::-1][:-LAST_STEPS]
    visited = states[: len(returns)]
    return np.bincount(visited, returns, n_states) / np.maximum(np.bincount(visited, minlength=n_states), 1)


def scored(found, truth):
    return [found.status == "ok", found.contains(truth), found.estimate - truth]


def one_run(name, steps, seed):
    """A log gives just what the wrapper would on the same steps, and is quicker."""
    warnings.simplefilter("ignore", sn.EvaluationWarning)
    task = endless.task(name)
    truth = task.truth
    rewards, states = task.trajectory(steps, seed)
    result = sn.evaluate_trajectory(rewards, states, gamma=endless.GAMMA)
    run = {
        "average": scored(result["average_reward"], truth.average),
        "start": scored(result["td_start"], truth.start),
        "width": result["average_reward"].half_width / batch_means_half_width(rewards),
    }
    if truth.values is None:
        return run

    common = np.flatnonzero(truth.shares > LEAST_SHARE)
    reference = truth.shares.argmax()
    others = common[common != reference]
    values = sn.state_values(common)
    differences = sn.state_values(others, relative_to=reference)
    result = sn.evaluate_trajectory(rewards, states, gamma=endless.GAMMA, contrasts=values | differences)
    errors = monte_carlo(rewards, states, len(truth.values)) - truth.values
    gaps = truth.values - truth.values[reference]
    run["values"] = [[*scored(result[row], truth.values[s]), errors[s]] for row, s in zip(values, common, strict=True)]
    run["differences"] = [
        [*scored(result[row], gaps[s]), errors[s] - errors[reference]]
        for row, s in zip(differences, others, strict=True)
    ]
    return run


def ok_and_coverage(scores):
    is_ok, covers = scores[..., 0] > 0, scores[..., 1]
    return f"{is_ok.mean():.3f}, {number(covers[is_ok].mean() if is_ok.any() else np.nan)}"


def with_steps_saved(scores):
    """The saving is the median over the states of Monte Carlo's mean squared error over TD's."""
    ours, theirs = np.nanmean(scores[..., 2:] ** 2, axis=0).T
    return [ok_and_coverage(scores), f"{np.median(theirs / ours):.1f}"]


def busy_queue(n_envs, steps, seed):
    warnings.simplefilter("ignore", sn.EvaluationWarning)
    task = endless.Finite(endless.queue(0.95, 50))
    contrasts = {"average": sn.LongRunAverage()}
    result = sn.evaluate_value(task.mdp, task.policy, n_steps=steps, n_envs=n_envs, contrasts=contrasts, seed=seed)
    return scored(result["average"], task.truth.average)


def main():
    args = command.parser(__doc__, runs=200).parse_args()
    runs, steps, n_jobs = (2, 4000, 1) if args.quick else (args.runs, 20_000, -1)
    unasked, functions, busy = [], [], []
    for name in endless.TASKS:
        found = replicate(one_run, [(name, steps, seed) for seed in range(runs)], n_jobs=n_jobs)
        by_key = {key: np.array([run[key] for run in found], float) for key in found[0]}
        width = f"{np.median(by_key['width']):.2f}"
        unasked.append([name, ok_and_coverage(by_key["average"]), width, ok_and_coverage(by_key["start"])])
        if "values" in by_key:
            states = by_key["values"].shape[1]
            functions.append(
                [name, states, *with_steps_saved(by_key["differences"]), *with_steps_saved(by_key["values"])]
            )
    for n_envs in (1, 5, 20):
        found = replicate(busy_queue, [(n_envs, steps, seed) for seed in range(runs)], n_jobs=n_jobs)
        is_ok, covers, _ = np.array(found).T
        busy.append([n_envs, f"{is_ok.mean():.3f}", f"{np.mean(is_ok * (1 - covers)):.3f}"])
    tables = [
        markdown(
            ["Task", "`average_reward`: ok, covering", "Its width over batch means'", "`td_start`: ok, covering"],
            unasked,
        ),
        markdown(
            ["Task", "States", "Differences: ok, covering", "Steps saved", "Values: ok, covering", "Steps saved"],
            functions,
        ),
        markdown(["Envs", "ok", "ok and missing"], busy),
    ]
    command.publish(args, "endless-tasks", "\n".join(tables))


if __name__ == "__main__":
    main()
