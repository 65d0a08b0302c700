"""Real SB3 models and VecEnvs, through `evaluate_value` and the wrapper."""

import itertools
import sys
import warnings
from types import SimpleNamespace

import ale_py
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import BOX, IMAGE, Chain, OneBuffer, as_image, as_vector, drift, evaluate, near
from models import tiny
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.atari_wrappers import ClipRewardEnv, EpisodicLifeEnv
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
)

import sntd_gym as sn
from sntd_gym.features import observations
from sntd_gym.features.featurizer import as_feature_map
from sntd_gym.sb3 import direct

TORQUE = spaces.Box(-2, 2, (1,))


class Bandit(Chain):
    """One step from a random state. The reward is the action, so the value is the policy's mean action."""

    def __init__(self, action_space):
        super().__init__(BOX, action_space=action_space)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        return self.np_random.random(4, np.float32), {}

    def step(self, action):
        return as_vector(0), float(np.sum(action)) + self.np_random.normal(0, 0.01), True, False, {}


@pytest.mark.parametrize("deterministic", [True, False])
@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [
        (PPO, spaces.Discrete(3)),
        (PPO, TORQUE),
        (A2C, spaces.MultiDiscrete([2, 3])),
        (DQN, spaces.Discrete(3)),
        (SAC, TORQUE),
        (TD3, TORQUE),
        (DDPG, TORQUE),
    ],
)
def test_each_algorithm_is_evaluated_as_predict_acts(algorithm, actions, deterministic):
    model = tiny(algorithm, Bandit(actions))
    model.exploration_rate = 0.3
    states = np.random.default_rng(0).random((4000, 4), np.float32)
    batches = states[:, None] if algorithm is DQN else [states]  # DQN explores in a whole batch, or not at all.
    taken = np.concatenate([model.predict(batch, deterministic=deterministic)[0] for batch in batches])
    paid = taken.reshape(len(states), -1).sum(axis=1)
    found = evaluate(Bandit(actions), model, deterministic=deterministic, gamma=None, n_steps=4000, n_envs=8)["start"]
    assert abs(found.estimate - paid.mean()) < 2 * np.hypot(found.half_width, 2 * paid.std() / len(paid) ** 0.5)
    wrapper = sn.PolicyEvaluationWrapper(Bandit(actions), model, deterministic=deterministic)
    rewards = [(wrapper.reset(seed=1), wrapper.collect(20).rewards.tolist())[1] for _ in range(2)]
    assert rewards[0] == rewards[1] and wrapper.gamma == 0.9


@pytest.mark.parametrize(
    ("algorithm", "name", "options"),
    [
        (PPO, "CartPole-v1", {}),
        (PPO, "FrozenLake-v1", {}),
        (PPO, "Pendulum-v1", {}),
        (PPO, "Pendulum-v1", {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
        (A2C, "Reacher-v5", {"policy_kwargs": {"activation_fn": torch.nn.ELU}}),
        (SAC, "Pendulum-v1", {}),
        (SAC, "Pendulum-v1", {"use_sde": True}),
        (TD3, "Reacher-v5", {}),
        (DQN, "CartPole-v1", {}),
        (DQN, "FrozenLake-v1", {}),
    ],
)
def test_the_direct_paths_act_exactly_as_predict(algorithm, name, options):
    model, rng = tiny(algorithm, name, **options), np.random.default_rng(0)
    for weights in model.policy.parameters():
        weights.data *= 3  # So that actions reach their bounds.
    space = model.observation_space
    batch = rng.normal(size=(500, *space.shape)) if space.shape else rng.integers(16, size=500)
    with torch.no_grad():
        act = direct.through_layers(model, model.policy, True, batch[:1])
    # The same tensors serve again, until the batch's size changes.
    for part, mode in ((batch, torch.inference_mode), (batch[::-1].copy(), torch.no_grad), (batch[:3], torch.no_grad)):
        with mode():
            found = act(part, rng)
        expected = model.predict(part, deterministic=True)[0]
        assert found.dtype == expected.dtype and np.array_equal(found, expected)


def with_own_scaling(model, monkeypatch):
    model.policy.__class__ = type("Own", (type(model.policy),), {"unscale_action": lambda self, a: 0 * a + 1.5})


def with_a_patched_class(model, monkeypatch):
    monkeypatch.setattr(type(model.policy), "unscale_action", lambda self, a: 0 * a + 1.5)


def with_another_extractor(model, monkeypatch):
    model.policy.actor.features_extractor = torch.nn.Hardtanh(5, 6)


def with_another_distribution(model, monkeypatch):
    distribution = model.policy.actor.action_dist
    distribution.__class__ = type("Own", (type(distribution),), {"mode": lambda self: 0 * self.distribution.mean + 0.7})


@pytest.mark.parametrize(
    "alter", [with_own_scaling, with_a_patched_class, with_another_extractor, with_another_distribution]
)
def test_an_altered_part_is_not_bypassed(alter, monkeypatch):
    model = tiny(SAC, Bandit(TORQUE))
    before = model.predict(as_vector(0), deterministic=True)[0]
    alter(model, monkeypatch)
    paid = model.predict(as_vector(0), deterministic=True)[0][0]
    callback = sn.EvalCallback(Monitor(Bandit(TORQUE)), eval_freq=1, verbose=0)
    model.learn(1, callback=callback)
    assert abs(paid - before) > 0.1 and callback.last_mean_reward == pytest.approx(paid, abs=0.02)
    assert near(evaluate(Bandit(TORQUE), model, n_steps=200)["start"], paid)


def test_masks_reach_a_predict_that_hides_its_arguments():
    class Logged(MaskablePPO):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options)

    env = ActionMasker(Bandit(spaces.Discrete(3)), lambda env: np.array([False, False, True]))
    assert near(evaluate(env, tiny(Logged, env), deterministic=False, n_steps=200)["start"], 2)


def test_a_jax_key_stays_where_training_left_it(monkeypatch):
    """As SBX's policies: each sampled action moves `key`. Whole numbers stand in for JAX's keys."""
    jax = SimpleNamespace(Array=int, random=SimpleNamespace(fold_in=lambda key, seed: key + 10**6 * (seed + 1)))
    monkeypatch.setitem(sys.modules, "jax", jax)
    used = []

    class Keyed(PPO):
        def predict(self, observation, **options):
            self.policy.key += 1
            used.append(self.policy.key)
            return np.zeros(len(observation), int), None

    model = tiny(Keyed, Chain())
    model.policy.key = 5
    for seed in range(2):
        evaluate(Chain, model, deterministic=False, seed=seed, n_envs=1)
    assert model.policy.key == 5 and len(set(used)) == len(used) == 4000


def test_a_subclass_that_explores_leaves_trainings_action_space_alone():
    class Own(DQN):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options)

    model = tiny(Own, Chain())
    model.exploration_rate, before = 1.0, model.action_space.np_random.bit_generator.state
    evaluate(Chain, model, deterministic=False, n_steps=200)
    assert model.action_space.np_random.bit_generator.state == before


def test_a_hook_is_not_bypassed():
    model = tiny(PPO, Bandit(TORQUE))
    model.policy.action_net.register_forward_hook(lambda module, inputs, output: 0 * output + 1.5)
    assert near(evaluate(Bandit(TORQUE), model)["start"], 1.5)


def test_a_subclass_with_its_own_predict_is_not_bypassed():
    class Stubborn(PPO):
        def predict(self, observation, **kwargs):
            return np.full(len(observation), 2), None

    assert near(evaluate(Bandit(spaces.Discrete(3)), tiny(Stubborn, Bandit(spaces.Discrete(3))))["start"], 2)


@pytest.mark.parametrize("kind", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_drift_in_vec_envs(kind):
    env = kind([drift] * 2)
    for _ in range(2):  # It is still open the second time.
        assert evaluate(env)["start"].estimate == pytest.approx(9)
    env.close()


@pytest.mark.parametrize("stacked", [False, True])
def test_a_vec_env_that_has_lost_the_final_observation(stacked):
    env = DummyVecEnv([lambda: drift(BOX, OneBuffer())])
    with pytest.warns(sn.EvaluationWarning, match="final observation"):
        result = sn.evaluate_value(VecFrameStack(env, 2) if stacked else env, lambda x: 0, gamma=0.9, n_steps=500)
    assert result["start"].status == "final observation lost" and result["episode_return"].estimate == 2


@pytest.mark.parametrize("transposed", [False, True])
def test_stacked_images(transposed):
    def make():
        return VecFrameStack(DummyVecEnv([lambda: drift(IMAGE, as_image)] * 4), 2)

    model = tiny(PPO, make(), "CnnPolicy", n_steps=16)
    found = evaluate(VecTransposeImage(make()) if transposed else make(), model, n_steps=1200)["start"]
    assert (found.estimate, found.status) == (pytest.approx(9, abs=1e-3), "no variation")
    with pytest.raises(ValueError, match="VecFrameStack"):
        evaluate(drift(IMAGE, as_image), model)


@pytest.mark.parametrize("norm_obs", [True, False])
@pytest.mark.parametrize("stacked", [True, False])
def test_vec_normalize_gives_raw_rewards_and_stays_frozen(norm_obs, stacked):
    env = VecNormalize(DummyVecEnv([lambda: Chain(BOX, as_vector)] * 2), norm_obs=norm_obs)
    before = env.ret_rms.count, env.obs_rms.count if norm_obs else None
    assert evaluate(VecFrameStack(env, 2) if stacked else env)["start"].estimate == pytest.approx(2.71)
    assert env.training and env.norm_reward and before == (env.ret_rms.count, env.obs_rms.count if norm_obs else None)


def test_a_model_trained_under_vec_normalize_sees_normalized_observations():
    env = VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")]))
    model = tiny(PPO, env, n_steps=64).learn(64)

    def by_hand(observation):
        return model.predict(env.normalize_obs(observation), deterministic=True)[0]

    ours, theirs = (evaluate("Pendulum-v1", policy, n_steps=600)["start"].estimate for policy in (model, by_hand))
    assert ours == pytest.approx(theirs)
    assert evaluate(gym.make("Pendulum-v1"), model, n_steps=600)["start"].estimate == pytest.approx(theirs)


def test_her_and_features_that_include_the_goal():
    env = BitFlippingEnv(4)
    model = tiny(DQN, BitFlippingEnv(4), "MultiInputPolicy", replay_buffer_class=HerReplayBuffer).learn(150)
    returns = []
    for seed in range(400):
        seen, rewards, over = env.reset(seed=seed)[0], [], False
        while not over:
            seen, reward, terminated, truncated, _ = env.step(model.predict(seen, deterministic=True)[0])
            rewards.append(reward)
            over = terminated or truncated
        returns.append(rewards @ 0.9 ** np.arange(len(rewards)))
    found = evaluate(env, model, truncation="terminal")["start"]
    assert abs(found.estimate - np.mean(returns)) < 2 * np.hypot(found.half_width, 2 * np.std(returns) / 20) < 0.6
    first = env.reset(seed=0)[0]
    pair = observations.stack(env.observation_space, [first, {**first, "desired_goal": 1 - first["desired_goal"]}])
    rows = as_feature_map(None, env.observation_space)(pair).toarray()
    assert (rows[0] != rows[1]).any()


def test_a_recurrent_policy_gets_its_state_and_starts():
    calls = []

    class Spy(RecurrentPPO):
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            action, new = super().predict(observation, state, episode_start, deterministic)
            calls.append((observation.copy(), episode_start, state, new))
            return action, new

    model = tiny(Spy, Chain(), "MlpLstmPolicy", policy_kwargs={"net_arch": [], "lstm_hidden_size": 4})
    contrasts = {"start": sn.StartValue(), "one": sn.StateValue(1)}
    for env in (Chain, gym.vector.SyncVectorEnv([Chain] * 2)):
        calls.clear()
        result = evaluate(env, model, n_steps=300, n_envs=2, contrasts=contrasts)
        assert result["start"].estimate == pytest.approx(2.71) and result["one"].target == "projected"
        assert all(((seen == 0) == starts).all() for seen, starts, _, _ in calls)
        run = [call for call in calls if len(call[0]) == 2]
        assert run[0][2] is None and all(b[2] is a[3] for a, b in itertools.pairwise(run))


@pytest.mark.parametrize("form", ["plain", "vec", "gym vector", "wrapper"])
def test_action_masks_are_obeyed(form):
    def make():
        return ActionMasker(Bandit(spaces.Discrete(3)), lambda env: np.array([False, False, True]))

    model = tiny(MaskablePPO, make())
    if form == "wrapper":
        assert sn.PolicyEvaluationWrapper(make(), model, deterministic=False).collect(20).rewards.min() > 1.9
        return
    env = {
        "plain": make,
        "vec": lambda: DummyVecEnv([make] * 4),
        "gym vector": lambda: gym.vector.SyncVectorEnv([make] * 4),
    }[form]()
    assert near(evaluate(env, model, deterministic=False, n_steps=400)["start"], 2)
    with pytest.raises(ValueError, match="ActionMasker"):
        evaluate(Bandit(spaces.Discrete(3)), model)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("lanes", [1, 4])
def test_gsde_noise_is_resampled_and_trainings_is_kept(algorithm, lanes):
    class Fixed(Bandit):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed)[0] * 0 + 1, {}

    model = tiny(algorithm, Fixed(TORQUE), use_sde=True, policy_kwargs={"net_arch": [8], "log_std_init": -1})
    noise = getattr(model.policy, "actor", model.policy).action_dist
    before = noise.exploration_mat, noise.exploration_matrices, torch.get_rng_state()
    found = evaluate(Fixed(TORQUE), model, deterministic=False, n_steps=400, n_envs=lanes)["start"]
    assert found.half_width * 400**0.5 / 2 > 0.1
    assert noise.exploration_mat is before[0] and noise.exploration_matrices is before[1]
    assert torch.equal(torch.get_rng_state(), before[2])


@pytest.mark.parametrize(("algorithm", "name"), [(PPO, "CartPole-v1"), (DQN, "CartPole-v1"), (SAC, "Pendulum-v1")])
def test_critic_features_are_a_frozen_last_layer(algorithm, name):
    model = tiny(algorithm, name, **({"n_steps": 64} if algorithm is PPO else {})).learn(120)
    features, batch = (
        sn.CriticFeatures(model),
        np.random.default_rng(0).normal(size=(5, *model.observation_space.shape)).astype("f"),
    )
    before = features(batch)
    if algorithm is PPO:
        weights = torch.cat([model.policy.value_net.bias, model.policy.value_net.weight[0]]).detach().numpy()
        assert before @ weights == pytest.approx(
            model.policy.predict_values(torch.as_tensor(batch)).detach().numpy()[:, 0], abs=1e-5
        )
    model.learn(120)
    assert before.shape == (5, 9) and (features(batch) == before).all()
    assert evaluate(name, model, features=features, n_steps=600).design.n_features == 9


def test_per_life_and_clipped_values_are_announced():
    class Lives(Chain):
        ale = type("Emulator", (), {"lives": lambda self: 1})()

    env = DummyVecEnv([lambda: ClipRewardEnv(EpisodicLifeEnv(Lives()))])
    with pytest.warns(sn.EvaluationWarning) as caught:
        sn.evaluate_value(env, lambda s: 0, gamma=0.9, n_steps=200)
    assert all(word in " ".join(str(each.message) for each in caught) for word in ("per life", "clipped"))


def test_the_clipping_inside_ales_vector_env_is_announced():
    gym.register_envs(ale_py)

    def said(**settings):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sn.evaluate_value(lambda: gym.make_vec("ALE/Pong-v5", **settings), lambda x: 0, gamma=0.9, n_steps=100)
        return [word for word in ("clipped", "per life") if any(word in str(each.message) for each in caught)]

    assert said() == ["clipped"] and said(reward_clipping=False, episodic_life=True) == ["per life"]


def test_a_vec_monitors_file_outside_vec_normalize_gets_every_episode(tmp_path):
    env = VecMonitor(VecNormalize(DummyVecEnv([lambda: Chain(BOX, as_vector)])), str(tmp_path))
    assert evaluate(env, n_steps=300)["episode_return"].estimate == 3
    assert load_results(str(tmp_path))["r"].tolist() == [3] * 100


def test_an_observation_that_never_changes_is_not_lost():
    env = DummyVecEnv([lambda: drift(BOX, lambda state: as_vector(0))])
    assert evaluate(env)["start"].status == "no variation"
