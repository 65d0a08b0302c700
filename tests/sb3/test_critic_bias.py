"""`CriticBias` against exact values and plain loops, for every agent with a critic and by every way in."""

import math
import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import evaluate
from models import through_pickle, tiny
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from scipy import stats
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from studies import critics
from trainings import CART, heard

import sntd_gym as sn

BOTH = {"visited": sn.CriticBias(), "start": sn.CriticBias("start")}
SAMPLED = (PPO, A2C, TRPO, MaskablePPO, SAC, TQC, CrossQ)
GAMMA = 0.9
LIMIT = 12
POSITIONS = np.float32([[-3], [-1], [1], [3]])
PAY = np.array([0.0, 1.0, 5.0, -2.0])
MOVES = np.array([[0.7, 0.3, 0, 0], [0, 0.8, 0.2, 0], [0.05, 0, 0.85, 0.1], [0.3, 0, 0, 0.7]])


class Walk(gym.Env):
    """A Markov chain that actions do not move, so that any agent's bias on it can be solved for."""

    observation_space = gym.spaces.Box(-3, 3, (1,), np.float32)

    def __init__(self, is_discrete=False, fall=0.0):
        self.action_space = gym.spaces.Discrete(2) if is_discrete else gym.spaces.Box(-2, 2, (1,), np.float32)
        self.fall = fall

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(2))
        return POSITIONS[self.state].copy(), {}

    def step(self, action):
        reward = PAY[self.state]
        self.state = int(MOVES[self.state].cumsum().searchsorted(self.np_random.random()))
        return POSITIONS[self.state].copy(), reward, self.np_random.random() < self.fall, False, {}


def walk(algorithm, limit=LIMIT, fall=0.0):
    env = Walk(algorithm in (DQN, QRDQN, MaskablePPO), fall)
    env = gym.wrappers.TimeLimit(env, limit) if limit else env
    return ActionMasker(env, lambda env: [True, True]) if algorithm is MaskablePPO else env


def agent(algorithm, env, **options):
    """Its weights are large, so that its critic and its entropy differ much from state to state."""
    if algorithm in (QRDQN, TQC, CrossQ):
        options["buffer_size"] = 1000
    model = tiny(algorithm, env, **options)
    with torch.no_grad():
        for weight in model.policy.parameters():
            weight *= 2
    model.policy.set_training_mode(False)
    return model


@torch.no_grad()
def predictions_and_bonuses(model, positions):
    """Their means over the actions, for each state, as the table in the manual defines them."""
    policy = model.policy
    x = torch.as_tensor(positions)
    if isinstance(model, PPO | A2C | TRPO | MaskablePPO):
        return policy.predict_values(x).ravel().numpy(), 0
    if isinstance(model, DQN):
        return policy.q_net(x).amax(dim=1).numpy(), 0
    if isinstance(model, QRDQN):
        return policy.quantile_net(x).mean(dim=1).amax(dim=1).numpy(), 0
    if isinstance(model, TD3):
        return torch.hstack(policy.critic(x, policy.actor(x))).amin(dim=1).numpy(), 0
    draws = 50_000
    x = x.repeat_interleave(draws, dim=0)
    actions, log_probabilities = policy.actor.action_log_prob(x)
    found = policy.critic(x, actions)
    values = found.mean(dim=(1, 2)) if isinstance(model, TQC) else torch.hstack(found).amin(dim=1)
    alpha = model.ent_coef if model.log_ent_coef is None else model.log_ent_coef.exp()
    bonuses = -alpha * log_probabilities
    return [each.reshape(-1, draws).mean(dim=1).numpy() for each in (values + bonuses, bonuses)]


def exact(model, limit=LIMIT, fall=0.0, scale=1.0, positions=POSITIONS):
    predictions, bonuses = predictions_and_bonuses(model, positions)
    moves = (1 - fall) * MOVES
    errors = scale * predictions - np.linalg.solve(np.eye(4) - GAMMA * moves, PAY + scale * bonuses)
    start = np.array([0.5, 0.5, 0, 0])
    visits = sum(start @ np.linalg.matrix_power(moves, step) for step in range(limit or 20_000))
    return {"visited": visits @ errors / visits.sum(), "start": start @ errors}


def measured(model, env, **options):
    options = {"contrasts": BOTH, "deterministic": not isinstance(model, SAMPLED), "n_envs": 10, **options}
    return evaluate(env, model, **{"gamma": GAMMA, "n_steps": 20_000, **options})


def assert_near(result, truth, widest=1.0):
    """At this level, the whole file has under a tenth of a miss."""
    for name, found in result.items():
        assert found.status == "ok", found.reason
        assert found.at_level(0.999).contains(truth[name]), (name, found, truth[name])
        assert found.half_width < widest


@pytest.mark.parametrize("algorithm", [PPO, A2C, TRPO, MaskablePPO, DQN, QRDQN, TD3, DDPG, SAC, TQC, CrossQ])
def test_every_agent_with_a_critic_has_its_exact_bias_and_that_critic_among_its_features(algorithm):
    model = agent(algorithm, walk(algorithm))
    contrasts = {**BOTH, "td": sn.StartValue(method="rr-td")}
    result = measured(model, lambda: walk(algorithm), contrasts=contrasts)
    assert_near({name: result[name] for name in BOTH}, exact(model), widest=4)
    assert result["visited"].target == "value"
    assert "agent's critic" in result.design.methods["td"]
    assert sn.CriticFeatures(model).n_features == 9


@pytest.mark.parametrize("n_envs", [1, 10])
def test_a_large_bonus_counts_past_the_time_limit_too(n_envs):
    model = agent(SAC, walk(SAC), ent_coef=5.0)
    assert np.ptp(predictions_and_bonuses(model, POSITIONS)[1]) > 5
    options = {"n_envs": n_envs, "n_steps": 4000 if n_envs == 1 else 40_000}
    result = measured(model, lambda: walk(SAC), **options)
    assert_near(result, exact(model), widest=15 if n_envs == 1 else 5)
    assert result.design.tail_steps > 0


def normalized(algorithm, **options):
    env = VecNormalize(DummyVecEnv([lambda: walk(algorithm)]), gamma=GAMMA, **options)
    env.seed(0)
    model = agent(algorithm, env, **({"n_steps": 64} if algorithm is PPO else {"learning_starts": 1000}))
    return model.learn(64), env


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_under_vec_normalize_it_is_in_the_envs_units_also_after_loading(algorithm, tmp_path):
    model, env = normalized(algorithm)
    scale = math.sqrt(env.ret_rms.var)
    assert scale > 2
    truth = exact(model, scale=scale, positions=env.normalize_obs(POSITIONS))
    live = measured(model, lambda: walk(algorithm))
    assert_near(live, truth, widest=6)

    model.save(tmp_path / "model")
    env.save(tmp_path / "statistics")

    def as_saved():
        return VecNormalize.load(tmp_path / "statistics", DummyVecEnv([lambda: walk(algorithm)]))

    assert measured(algorithm.load(tmp_path / "model", as_saved()), lambda: walk(algorithm)) == live
    on_its_own = [
        measured(each, as_saved(), n_envs=1, n_steps=500) for each in (model, algorithm.load(tmp_path / "model"))
    ]
    assert on_its_own[0] == on_its_own[1]


def test_the_scale_of_a_vec_normalize_that_we_step_is_the_one_that_it_had():
    env = VecFrameStack(VecNormalize(DummyVecEnv([lambda: walk(PPO, None, 0.1)] * 8), norm_obs=False), 1)
    env.seed(0)
    model = agent(PPO, env, n_steps=16).learn(128)
    assert_near(measured(model, env, n_envs=8), exact(model, None, 0.1, math.sqrt(env.ret_rms.var)), widest=3)


def test_the_intervals_cover_the_exact_bias_of_a_finite_task():
    """100 runs for each. At a true coverage of 0.95, fewer than 88 would cover once in 700 times."""
    model = agent(PPO, "FrozenLake-v1")
    truth = critics.exact_bias(model, "FrozenLake-v1")
    results = [measured(model, "FrozenLake-v1", n_steps=8000, seed=seed) for seed in range(100)]
    for name in BOTH:
        covered = sum(result[name].status == "ok" and result[name].contains(truth[name]) for result in results)
        assert covered >= stats.binom.ppf(0.002, 100, 0.95)


@pytest.mark.parametrize("algorithm", [TD3, SAC])
@pytest.mark.parametrize(("limit", "continuing"), [(None, None), (LIMIT, True)])
def test_a_task_that_never_ends(algorithm, limit, continuing):
    model = agent(algorithm, walk(algorithm, limit))
    options = {"contrasts": {"visited": sn.CriticBias()}, "continuing": continuing, "n_envs": 4}
    result = measured(model, lambda: walk(algorithm, limit), **options)
    assert_near(result, exact(model, None), widest=3)
    assert result["visited"].method == "series"


def test_the_start_of_such_a_task_needs_resets():
    model = agent(TD3, walk(TD3, None))
    assert_near(measured(model, lambda: walk(TD3, None), n_envs=4), exact(model, None), widest=4)
    found = measured(model, lambda: walk(TD3, None), continuing=True, n_steps=500, n_envs=1)["start"]
    assert 'CriticBias(at="visited")' in found.reason


@pytest.mark.parametrize(("limit", "fall"), [(None, 0.1), (80, 0.0), (None, 0.0)])
def test_the_wrapper_gives_it_and_asking_changes_nothing(limit, fall):
    model = agent(SAC, walk(SAC, limit, fall))
    contrasts = BOTH if limit or fall else {"visited": sn.CriticBias()}
    env = sn.PolicyEvaluationWrapper(walk(SAC, limit, fall), model, contrasts=contrasts, deterministic=False)
    env.reset(seed=0)
    list(env.stream(4000))
    unasked = through_pickle(env) if fall else None
    env.result()
    list(env.stream(1000))
    assert_near(env.result(), exact(model, limit, fall), widest=6)
    if unasked is not None:
        list(unasked.stream(1000))
        assert unasked.result() == env.result()


def test_a_critic_that_takes_time_limits_for_ends():
    model = agent(TD3, walk(TD3), replay_buffer_kwargs={"handle_timeout_termination": False})
    assert 'Pass truncation="terminal".' in measured(model, lambda: walk(TD3), n_steps=500)["start"].reason
    value = sum(GAMMA**step * np.linalg.matrix_power(MOVES, step) @ PAY for step in range(LIMIT))
    truth = (predictions_and_bonuses(model, POSITIONS)[0] - value)[:2].mean()
    assert_near(
        measured(model, lambda: walk(TD3), truncation="terminal", contrasts={"start": BOTH["start"]}), {"start": truth}
    )


def test_a_run_that_is_saved_goes_on_and_two_critics_can_be_compared(tmp_path):
    model, other = agent(SAC, walk(SAC)), agent(SAC, walk(SAC), seed=1)
    saving = {"checkpoint": tmp_path / "run", "n_steps": 12_000}
    first = measured(model, lambda: walk(SAC), until=lambda result: result.n_steps > 3000, **saving)
    resumed = measured(model, lambda: walk(SAC), band=True, **saving)
    assert first.n_steps < resumed.n_steps
    assert_near(resumed, exact(model), widest=4)
    options = {"contrasts": BOTH, "deterministic": False, "n_steps": 20_000, "n_envs": 10, "seed": 0}
    difference = {name: exact(model)[name] - exact(other)[name] for name in BOTH}
    assert_near(sn.compare_policies(lambda: walk(SAC), model, other, **options), difference, widest=2)


def test_the_allowance_reaches_up_for_a_failure_that_the_critic_has_not_foreseen():
    def steady():
        return gym.wrappers.TransformReward(walk(TD3), lambda reward: 100.0)

    model = agent(TD3, steady())
    allowed, plain = (measured(model, steady, n_steps=600, unseen_failure=each) for each in (True, False))
    for name in BOTH:
        assert allowed[name].estimate == plain[name].estimate
        assert allowed[name].high > plain[name].high + 10
        assert allowed[name].low > plain[name].low - 1


def test_a_task_that_has_never_paid_gives_no_trusted_interval():
    def barren():
        return gym.wrappers.TransformReward(walk(TD3), lambda reward: 0.0)

    result = measured(agent(TD3, barren()), barren, n_steps=600)
    assert [found.status for found in result.values()] == ["rare events"] * 2


def mismatches(tmp_path):
    """Each case is a model, an env, options, and what the reason must say."""
    yield tiny(PPO, CART), CART, {"deterministic": True}, "sampled policy. Pass deterministic=False."
    yield tiny(DQN, CART), CART, {"deterministic": False}, "greedy policy. Pass deterministic=True."
    yield tiny(DQN, CART), CART, {"gamma": 0.5}, "Pass gamma=0.9."
    yield tiny(DQN, CART), CART, {"truncation": "terminal"}, 'Pass truncation="bootstrap".'
    yield tiny(SAC, "Pendulum-v1", use_sde=True), "Pendulum-v1", {}, "gSDE"
    yield tiny(DQN, gym.wrappers.ClipReward(gym.make(CART), 0, 0.5)), CART, {}, "only the training env has ClipReward"
    yield tiny(TD3, gym.make("Pendulum-v1", g=2)), "Pendulum-v1", {}, "g=2 in training"
    yield tiny(DQN, CART), lambda: gym.wrappers.NormalizeReward(gym.make(CART)), {}, "NormalizeReward"
    yield normalized(PPO, clip_reward=0.5)[0], lambda: walk(PPO), {}, "VecNormalize clips rewards"
    model, env = normalized(PPO)
    model.save(tmp_path / "model")
    yield PPO.load(tmp_path / "model"), lambda: walk(PPO), {}, "scale of the rewards .* is unknown"
    env.training = env.norm_reward = False
    yield model, lambda: walk(PPO), {}, "no longer shows whether it scaled the rewards"
    model = tiny(TD3, "Pendulum-v1")
    model.critic.q_networks[0][0].bias.data[:] = np.nan
    yield model, "Pendulum-v1", {}, "The critic failed"


def test_a_mismatch_is_never_passed_off_as_bias(tmp_path):
    for model, env, options, reason in mismatches(tmp_path):
        result = measured(model, env, n_steps=400, n_envs=1, **options)
        for found in result.values():
            assert found.status == "no value", reason
            assert np.isnan(found.estimate)
            assert re.search(reason, found.reason)


def test_what_has_no_critic_is_refused_by_name():
    contrasts = {"bias": sn.CriticBias()}
    for policy, message in [
        (tiny(RecurrentPPO, CART, "MlpLstmPolicy"), "RecurrentPPO has a recurrent critic"),
        (ARS("LinearPolicy", CART), "ARS has no critic"),
        (tiny(DQN, CART).policy, "Pass the model"),
        (lambda observation: 0, "needs an SB3 model with a critic"),
    ]:
        with pytest.raises(TypeError, match=message):
            sn.evaluate_value(CART, policy, gamma=0.9, contrasts=contrasts)
        with pytest.raises(TypeError, match=message):
            sn.PolicyEvaluationWrapper(gym.make(CART), policy, gamma=0.9, contrasts=contrasts)
    with pytest.raises(TypeError, match="needs an SB3 model with a critic"):
        sn.watch(gym.make(CART), gamma=0.9, contrasts=contrasts)
    with pytest.raises(TypeError, match="needs an SB3 model with a critic"):
        sn.evaluate_value(sn.garnet(), np.zeros(100), gamma=0.9, contrasts=contrasts)
    with pytest.raises(ValueError, match="Leave design out"), heard():
        sn.evaluate_value(CART, tiny(DQN, CART), contrasts=contrasts, design=sn.Design(0.1))
    with pytest.raises(ValueError, match=r"^at must be"):
        sn.CriticBias("end")
