"""Whatever could be copied or pickled when it was made still can after use, and the copy goes on as the original."""

import copy
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import IMAGE, NOISY_LAKE_POLICY, Chain, as_image, idle, quietly
from models import through_pickle, tiny
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize, VecTransposeImage

import sntd_gym as sn
from sntd_gym.storage.identity import describe

copiers = pytest.mark.parametrize("copier", [copy.deepcopy, through_pickle])


def loaded(algorithm, env_id, folder):
    tiny(algorithm, env_id).save(folder / "model")
    return algorithm.load(folder / "model")


def normalized_model():
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    env.reset()
    for _ in range(20):
        env.step(np.zeros(1, int))
    return tiny(PPO, env)


def assert_goes_on_alike(env, copier):
    env.reset(seed=0)
    list(env.stream(300))
    twin = copier(env)
    for each in (env, twin):
        list(each.stream(300))
    assert quietly(twin.result).n_steps == 600
    assert quietly(twin.result) == quietly(env.result)


@copiers
@pytest.mark.parametrize(
    ("algorithm", "env_id"), [(PPO, "CartPole-v1"), (DQN, "CartPole-v1"), (SAC, "Pendulum-v1"), (TD3, "Pendulum-v1")]
)
def test_a_wrapper_around_a_model(algorithm, env_id, copier, tmp_path):
    model = loaded(algorithm, env_id, tmp_path)
    assert_goes_on_alike(sn.PolicyEvaluationWrapper(gym.make(env_id), model, deterministic=False), copier)


@copiers
@pytest.mark.parametrize(
    ("env_id", "policy", "options"),
    [
        ("FrozenLake-v1", NOISY_LAKE_POLICY, {"contrasts": {"state": sn.StateValue(4), "mean": sn.MeanValue()}}),
        ("FrozenLake-v1", NOISY_LAKE_POLICY, {"design": sn.Design(0.1, trace_decay=0.5)}),
        ("CartPole-v1", idle, {}),
        ("CartPole-v1", torch.nn.Sequential(torch.nn.Linear(4, 2)), {"deterministic": False}),
    ],
)
def test_a_wrapper_around_another_policy(env_id, policy, options, copier):
    assert_goes_on_alike(sn.PolicyEvaluationWrapper(gym.make(env_id), policy, gamma=0.9, **options), copier)


@copiers
def test_a_wrapper_that_stepped_beside_another_thread(copier, tmp_path):
    is_done = threading.Event()
    threading.Thread(target=is_done.wait).start()
    try:
        model = loaded(PPO, "CartPole-v1", tmp_path)
        assert_goes_on_alike(sn.PolicyEvaluationWrapper(gym.make("CartPole-v1"), model, deterministic=False), copier)
    finally:
        is_done.set()


def image_chain():
    return Chain(IMAGE, as_image)


def test_a_wrapper_that_transposes_and_normalizes_images():
    env = VecNormalize(VecTransposeImage(DummyVecEnv([image_chain])))
    model = tiny(PPO, env)
    wrapper = sn.PolicyEvaluationWrapper(image_chain(), model, contrasts={"return": sn.EpisodeReturn()})
    batch = as_image(1)[None]
    assert np.array_equal(through_pickle(wrapper._actor.preprocess)(batch), wrapper._actor.preprocess(batch))


def test_the_copy_of_a_wrapper_acts_with_its_own_weights(tmp_path):
    model = loaded(PPO, "CartPole-v1", tmp_path)
    env = sn.PolicyEvaluationWrapper(gym.make("CartPole-v1"), model)
    env.reset(seed=0)
    env.step()
    twin = copy.deepcopy(env)
    expected = copy.deepcopy(env).collect(100)
    model.policy.action_net.bias.data[:] = torch.tensor([100.0, -100.0])
    assert np.array_equal(twin.collect(100).features, expected.features)
    assert not np.array_equal(env.collect(100).features, expected.features)


@copiers
def test_critic_features_under_a_normalizer_can_be_copied_again_and_again(copier):
    model = normalized_model()
    features = sn.CriticFeatures(model)
    batch = np.random.default_rng(0).normal(0, 0.1, (5, 4)).astype(np.float32)
    weights = model.policy.value_net
    with torch.no_grad():
        values = model.policy.predict_values(torch.as_tensor(model.get_env().normalize_obs(batch)))
        last_layer = torch.cat([weights.bias, weights.weight[0]]).numpy()
    assert copier(copier(features))(batch) @ last_layer == pytest.approx(values.numpy().ravel(), abs=1e-6)


@copiers
def test_a_watched_env_with_critic_features(copier):
    contrasts = {"mean": sn.MeanValue()}
    env = sn.watch(
        gym.make("CartPole-v1"), gamma=0.9, contrasts=contrasts, features=sn.CriticFeatures(normalized_model())
    )

    def play(env, seeds):
        for seed in seeds:
            env.reset(seed=seed)
            while not env.step(0)[2]:
                pass

    play(env, range(20))
    twin = copier(env)
    play(env, range(20, 40))
    play(twin, range(20, 40))
    assert quietly(twin.result) == quietly(env.result)


@copiers
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (sn.until_half_width(100), True),
        (sn.until_half_width(1), False),
        (sn.until_clear_of(-500), True),
        (sn.until_clear_of(211), False),
    ],
)
def test_a_stopping_rule(rule, expected, copier):
    assert copier(rule)(sn.evaluate_episodes([212, 187, 240, 199, 225, 203])) is expected


def test_a_rule_is_described_as_the_studies_of_earlier_releases_have_it():
    assert describe(through_pickle(sn.until_half_width(0.1, "start"))) == [
        "_Rule",
        {"contrast": "start", "holds": ["until_half_width.<locals>.<lambda>"]},
    ]
