"""How often do bands, stopping rules, comparisons and the stop callback go wrong?"""

import warnings

import numpy as np
from studies import command, tasks
from studies.tables import markdown, number, quartiles

import sntd_gym as sn
from sntd_gym.finite.replication import replicate

N_STEPS = 100_000
OPTIONS = {"gamma": tasks.GAMMA, "n_steps": N_STEPS}


def watched(task, seed, typical):
    """One run with a band. A rule would have stopped it at the first look that satisfies the rule."""
    path = sn.evaluate_value(
        task.env, task.policy, **OPTIONS, **tasks.several_envs(task.env, N_STEPS), band=True, seed=seed
    ).path
    held = [look["start"].contains(task.truth) for look in path if look["start"].status == "ok"]
    row = [bool(held) and all(held), len(held) / len(path)]
    # A threshold close to the truth is the hardest case: only a lucky or a wrong interval clears it.
    for rule in (sn.until_half_width(2.4 * typical), sn.until_clear_of(task.truth - typical)):
        last = next((look for look in path if rule(look)), path[-1])
        row += [last["start"].contains(task.truth), last is not path[-1]]
    return row


def compared(env, a, b, difference, seed):
    found = sn.compare_policies(env, a, b, gamma=tasks.GAMMA, n_steps=40_000, seed=seed)["start"]
    return [found.status == "ok", found.low > difference or found.high < difference, found.half_width]


class Frozen(sn.FiniteMDP):
    """The task's MDP, sampled under the task's own policy whatever model is evaluated."""

    def open_loop(self, policy, choose_n_envs):
        return super().open_loop(self.policy, choose_n_envs)


def stopped(task, threshold, seed, evaluations):
    """Whether the real callbacks stop a training run in which the evaluated policy never changes."""
    from stable_baselines3 import DQN

    env = Frozen.from_env(task.env)
    env.policy = task.policy
    stop = sn.StopTrainingOnValueThreshold(threshold, error_rate=0.05, verbose=0)
    # The critic's row would make the model itself play.
    callback = sn.SNInferenceCallback(
        env, eval_freq=2, callback_after_eval=stop, n_eval_steps=10_000, verbose=0, seed=seed, critic=False
    )
    model = DQN("MlpPolicy", sn.FiniteMDP.from_env(task.env), gamma=tasks.GAMMA, buffer_size=100, train_freq=1)
    return [model.learn(2 * evaluations + 1, callback=callback).num_timesteps <= 2 * evaluations]


def quietly(function, jobs):
    warnings.simplefilter("ignore", sn.EvaluationWarning)
    return [function(*job) for job in jobs]


def main():
    args = command.parser(__doc__, runs=100).parse_args()
    seeds = range(2 if args.quick else args.runs)

    def study(function, jobs):
        batches = [(function, jobs[i : i + 25]) for i in range(0, len(jobs), 25)]
        return np.array(
            [row for rows in replicate(quietly, batches, n_jobs=1 if args.quick else -1) for row in rows], float
        )

    lake, _, _, taxi, garnet, *_ = tasks.finite_tasks()
    cartpole = tasks.recorded_tasks(args.output / "recordings", 0 if args.quick else 1)[0]
    bands = []
    for task in (lake, garnet, cartpole):
        options = OPTIONS | tasks.several_envs(task.env, N_STEPS)
        typical = sn.evaluate_value(task.env, task.policy, **options, seed=len(seeds))["start"].half_width
        rows = study(watched, [(task, seed, typical) for seed in seeds])
        bands.append([task.name, *map(number, rows.mean(axis=0))])
        print(*bands[-1], flush=True)

    comparisons = []
    for task in (lake, taxi, garnet):
        other = tasks.epsilon_greedy(task.env, 0.15)
        gap = task.truth - sn.exact_targets(task.env, other, gamma=tasks.GAMMA).start_value
        # Listing the actions in reverse keeps the policy, but makes its draws differ, as a neural policy's would.
        mirror = sn.FiniteMDP(
            *(
                a[:, ::-1]
                for a in (task.env.probabilities, task.env.next_states, task.env.rewards, task.env.terminated)
            ),
            task.env.start,
            max_episode_steps=task.env.max_episode_steps,
        )
        for label, env, b, truth in (
            ("itself", task.env, task.policy, 0.0),
            ("itself, other draws", (task.env, mirror), task.policy[:, ::-1], 0.0),
            ("epsilon 0.15", task.env, other, gap),
        ):
            some = seeds[:100] if label == "itself" else seeds  # With shared draws, every difference is zero.
            ok, wrong, half = study(compared, [(env, task.policy, b, truth, seed) for seed in some]).T
            figures = map(number, (truth, ok.mean(), wrong.mean()))
            comparisons.append([task.name, label, len(some), *figures, *quartiles(half[ok > 0], ".2g")])
            print(*comparisons[-1], flush=True)

    stops = []
    for margin, some in ((1e-4, seeds), (-0.05, seeds[:200])):
        rows = study(stopped, [(lake, lake.truth + margin, seed, 20) for seed in some])
        stops.append([f"{margin:+g}", len(some), number(rows.mean())])

    rules = ["Width rule: covered", "stopped", "Threshold rule: covered", "stopped"]
    outcomes = ["Share ok", "Excluded the truth", "Half-width: median", "upper quartile"]
    tables = [
        markdown(["Task", "Band held at all looks", "Looks ok", *rules], bands),
        markdown(["Task", "Against", "Runs", "True difference", *outcomes], comparisons),
        markdown(["Threshold minus value", "Runs", "Training stopped"], stops),
    ]
    report = "\n".join(tables)
    command.publish(args, "monitoring", report)


if __name__ == "__main__":
    main()
