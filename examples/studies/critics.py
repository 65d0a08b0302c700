"""Small agents with their critics, and the true bias of each from a plain loop that shares no code with the package."""

import copy
import functools
import math

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

SMALL = {"policy_kwargs": {"net_arch": [64, 64]}}
FAST = {**SMALL, "learning_rate": 1e-3}
QUICK_DQN = {**FAST, "target_update_interval": 250, "exploration_fraction": 0.3, "batch_size": 64}
# Each has an algorithm, an env, the steps of its training, and its settings.
AGENTS = {
    "PPO, CartPole": (PPO, "CartPole-v1", 20_000, {}),
    "PPO, Pendulum": (PPO, "Pendulum-v1", 40_000, {}),
    "DQN, CartPole": (DQN, "CartPole-v1", 50_000, QUICK_DQN),
    "DQN, Acrobot": (DQN, "Acrobot-v1", 40_000, QUICK_DQN),
    "TD3, Pendulum": (TD3, "Pendulum-v1", 15_000, FAST),
    "SAC, Pendulum": (SAC, "Pendulum-v1", 10_000, FAST),
    "PPO, FrozenLake": (PPO, "FrozenLake-v1", 20_000, {}),
    "DQN, FrozenLake": (DQN, "FrozenLake-v1", 40_000, QUICK_DQN),
}
_HORIZONS = 9  # Past the time limit. What lies beyond weighs a ten-thousandth.
_EPISODES_AT_ONCE = 250


def load(name, folder, is_quick):
    """The agent, which is trained at the first call, with its env."""
    algorithm, env_id, steps, settings = AGENTS[name]
    steps = 200 if is_quick else steps
    path = folder / f"{name} {steps}.zip"
    statistics = path.with_suffix(".pkl")
    env = make_vec_env(env_id, seed=0)
    is_normalized = algorithm is PPO and env_id != "FrozenLake-v1"
    if not path.exists():
        trained_on = VecNormalize(env) if is_normalized else env
        algorithm("MlpPolicy", trained_on, seed=0, **copy.deepcopy(settings)).learn(steps).save(path)
        if is_normalized:
            trained_on.save(statistics)
    return algorithm.load(path, VecNormalize.load(statistics, env) if is_normalized else env)


@torch.no_grad()
def act(model, observations):
    """The actions of the critic's own policy, with the critic's predictions and the entropy bonus at those actions."""
    normalizer = model.get_vec_normalize_env()
    x = model.policy.obs_to_tensor(observations if normalizer is None else normalizer.normalize_obs(observations))[0]
    bonus = torch.zeros(len(x))
    if isinstance(model, PPO):
        actions, values, _ = model.policy(x)
    elif isinstance(model, DQN):
        values, actions = model.q_net(x).max(dim=1)
    else:
        if isinstance(model, SAC):
            actions, log_probabilities = model.actor.action_log_prob(x)
            bonus = -model.log_ent_coef.exp() * log_probabilities
        else:
            actions = model.actor(x)
        values = torch.minimum(*model.critic(x, actions)).ravel() + bonus
        actions = torch.as_tensor(model.policy.unscale_action(actions.numpy()))
    scale = 1 if normalizer is None else math.sqrt(normalizer.ret_rms.var)
    return actions.numpy(), scale * values.ravel().numpy(), scale * bonus.numpy()


def _errors(model, env_id, seed):
    """For some episodes: the prediction minus the return at each step before the limit, and whether it was taken."""
    limit = gym.spec(env_id).max_episode_steps
    envs = [gym.make(env_id).unwrapped for _ in range(_EPISODES_AT_ONCE)]
    observations = np.array([env.reset(seed=seed + index)[0] for index, env in enumerate(envs)])
    shape = limit + int(_HORIZONS / (1 - model.gamma)), len(envs)
    predictions, returns, is_taken = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    is_running = np.ones(len(envs), bool)
    for step in range(shape[0]):
        actions, predictions[step], bonuses = act(model, observations)
        is_taken[step] = is_running
        for index in np.flatnonzero(is_running):
            observations[index], reward, terminated, _, _ = envs[index].step(actions[index])
            returns[step, index] = reward + bonuses[index]
            is_running[index] = not terminated
    for step in reversed(range(shape[0] - 1)):
        returns[step] += model.gamma * returns[step + 1]
    return (predictions - returns)[:limit], is_taken[:limit]


def played_bias(model, env_id, episodes):
    """The bias over the visited states and at the starts, from episodes that go on far past their limit."""
    torch.manual_seed(0)
    batches = map(functools.partial(_errors, model, env_id), range(0, episodes, _EPISODES_AT_ONCE))
    errors, is_taken = map(np.hstack, zip(*batches, strict=True))
    return {"visited": float(errors[is_taken].mean()), "start": float(errors[0].mean())}


@torch.no_grad()
def exact_bias(model, env_id):
    """The same for a task with a table of transitions, by a linear solve."""
    env = gym.make(env_id)
    task = env.unwrapped
    states = np.arange(task.observation_space.n)
    actions, predictions, _ = act(model, states)
    chances = np.eye(task.action_space.n)[actions]
    if isinstance(model, PPO):
        chances = model.policy.get_distribution(torch.as_tensor(states)).distribution.probs.numpy()
    moves, rewards = np.zeros((len(states), len(states))), np.zeros(len(states))
    for (state, action), share in np.ndenumerate(chances):
        for chance, following, reward, terminated in task.P[state][action]:
            moves[state, following] += share * chance * (not terminated)
            rewards[state] += share * chance * reward
    errors = predictions - np.linalg.solve(np.eye(len(states)) - model.gamma * moves, rewards)
    start = task.initial_state_distrib
    visits = sum(start @ np.linalg.matrix_power(moves, step) for step in range(env.spec.max_episode_steps))
    return {"visited": float(visits @ errors / visits.sum()), "start": float(start @ errors)}
