"""The trained agents and two good controllers, each with a recording of its episodes."""

import functools

import gymnasium as gym

import sntd_gym as sn
from studies import agents, controllers, replay, tasks


def names(args):
    return [*agents.names(args.agents), "Reacher, a controller", "Taxi, optimal"]


def setting(args, name):
    """The policy, the env's maker and gamma."""
    if name == "Reacher, a controller":
        return controllers.Reach(), functools.partial(gym.make, "Reacher-v5"), tasks.GAMMA
    if name == "Taxi, optimal":
        table = tasks.epsilon_greedy(sn.FiniteMDP.from_env(tasks.TAXI), 0).argmax(axis=1)
        return sn.BatchPolicy(table.take), functools.partial(gym.make, tasks.TAXI), tasks.GAMMA
    model, make_env = agents.load(args.agents, name, 64 if args.quick else 8192)
    return model, make_env, model.gamma


def recording(args, name):
    policy, make_env, gamma = setting(args, name)
    limit = make_env().spec.max_episode_steps
    episodes = 30 if args.quick else 1000 if limit >= 1000 or "Reacher" in name else 10_000
    path = args.output / "recordings" / f"{name}-{episodes}.npz"

    def act(batch):
        return (
            policy.predict(batch)
            if isinstance(policy, sn.BatchPolicy)
            else policy.predict(batch, deterministic=True)[0]
        )

    if not path.exists():
        replay.record(path, make_env, act, episodes, longest=max(limit + 50, int(7 / (1 - gamma))))
    return replay.Recording(path, limit), gamma
