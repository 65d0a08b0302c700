"""The value of one state of a Box space, with the default features: how often it is ok, and whether it is then right.

The states lie along one episode. These envs and policies draw nothing after the reset, so the rest of that episode,
taken past its time limit, gives each state's exact value.
"""

import warnings

import numpy as np
from scipy import signal
from studies import agents, command
from studies.tables import markdown, number

import sntd_gym as sn
from sntd_gym.finite.replication import replicate

STATES = 10
FIRST_STEPS = 200  # The states are among these.
HORIZON = 2000  # At gamma 0.99, less than a millionth of the value lies beyond it.


def states_and_values(model, make_env, seed):
    env = make_env(max_episode_steps=HORIZON)
    observations, rewards = [env.reset(seed=seed)[0]], []
    is_over = False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(model.predict(observations[-1], deterministic=True)[0])
        observations.append(observation)
        rewards.append(reward)
        is_over = terminated or truncated
    values = signal.lfilter([1], [1, -model.gamma], rewards[::-1])[::-1]
    places = np.linspace(0, min(len(rewards), FIRST_STEPS) - 1, STATES).astype(int)
    return [(observations[place], values[place]) for place in places]


def run(args, name, seed):
    """For each state, whether its interval is ok, and whether it is ok and misses."""
    warnings.simplefilter("ignore")
    model, make_env = agents.load(args.agents, name, 64 if args.quick else 8192)
    truths = states_and_values(model, make_env, seed)
    contrasts = {str(place): sn.StateValue(state) for place, (state, _) in enumerate(truths)}
    result = sn.evaluate_value(make_env, model, n_steps=args.n_steps, n_envs=20, contrasts=contrasts, seed=seed + 10**6)
    pairs = zip(result.values(), truths, strict=True)
    return [(found.status == "ok", found.status == "ok" and not found.contains(value)) for found, (_, value) in pairs]


def main():
    parser = command.parser(__doc__, runs=20)
    agents.add_argument(parser)
    args = parser.parse_args()
    runs, args.n_steps, n_jobs = (1, 5000, 1) if args.quick else (args.runs, 20_000, -1)
    rows = []
    # LunarLander's ground is random, and is no part of its observation.
    for name in [each for each in agents.names(args.agents) if "LunarLander" not in each][-1 if args.quick else 0 :]:
        outcomes = np.concatenate(list(replicate(run, [(args, name, seed) for seed in range(runs)], n_jobs=n_jobs)))
        width = agents.load(args.agents, name, 64 if args.quick else 8192)[0].observation_space.shape[0]
        rows.append([name, width, *map(number, outcomes.mean(axis=0))])
        print(*rows[-1], flush=True)
    command.publish(args, "one_state", markdown(["Agent", "Numbers observed", "ok", "ok and missing"], rows))


if __name__ == "__main__":
    main()
