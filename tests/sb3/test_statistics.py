"""The policy sees in an evaluation what it saw in training, or a warning says what differs."""

from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from helpers import IMAGE, as_image, drift, evaluate
from models import tiny
from sb3_contrib import ARS
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecNormalize, VecTransposeImage
from trainings import CART, heard, small_ppo, train, watch

import sntd_gym as sn

PENDULUM = "Pendulum-v1"


def forked(make):
    return SubprocVecEnv([make], "fork")


def local(make):
    return DummyVecEnv([make])


def pendulum():
    return gym.make(PENDULUM, max_episode_steps=20)


def standardized(observation, statistics):
    return ((observation - statistics.mean) / np.sqrt(statistics.var + 1e-8)).astype(np.float32)


class Own(gym.ObservationWrapper):
    def __init__(self, env, is_updating=True, statistics=None):
        super().__init__(env)
        self.statistics = statistics or RunningMeanStd(shape=(3,))
        self._updates = is_updating

    def observation(self, observation):
        if self._updates:
            self.statistics.update(observation[None])
        return standardized(observation, self.statistics)


def by_closure(env):
    statistics = RunningMeanStd(shape=(3,))

    def normalize(observation):
        statistics.update(observation[None])
        return standardized(observation, statistics)

    return gym.wrappers.TransformObservation(env, normalize, env.observation_space)


def returns_of(result):
    return result.episodes.returns.tolist()


def returns_with(statistics, model, like):
    """The episodes of the evaluation `like`, where the model sees observations standardized by these statistics."""

    def act(observation):
        return model.predict(standardized(observation, statistics), deterministic=True)[0]

    return returns_of(sn.evaluate_value(pendulum, act, gamma=0.9, n_episodes=5, n_envs=1, seed=like.design.seed))


def frozen_training(env, callback):
    return train(env, callback, 32, learning_rate=0.0)


@pytest.mark.parametrize("vectorize", [local, forked])
@pytest.mark.parametrize("eval_env", [lambda: Own(pendulum(), False), lambda: Own(pendulum()), Own(pendulum())])
def test_a_running_mean_in_the_users_wrapper_is_copied_and_frozen(vectorize, eval_env):
    callback = watch(eval_env, n_eval_episodes=5, n_envs=1)
    env = vectorize(lambda: Own(pendulum()))
    with heard() as said:
        model = frozen_training(env, callback)
    (result,) = callback.history
    assert returns_of(result) == pytest.approx(returns_with(env.get_attr("statistics")[0], model, result))
    assert not said
    env.close()


def test_so_is_one_in_a_closure_or_behind_an_id():
    gym.register("OwnNormalizer-v0", lambda: by_closure(pendulum()), disable_env_checker=True)
    env = gym.make("OwnNormalizer-v0")
    callback = watch("OwnNormalizer-v0", n_eval_episodes=5, n_envs=1)
    model = frozen_training(env, callback)
    (result,) = callback.history
    statistics = env.get_wrapper_attr("func").__closure__[0].cell_contents
    assert returns_of(result) == pytest.approx(returns_with(statistics, model, result))


def test_statistics_that_training_shares_are_left_as_they_were():
    def second_envs_statistics(with_callback):
        env = DummyVecEnv([lambda: Own(pendulum())] * 2)
        shared = env.envs[1].statistics
        callback = watch(lambda: Own(pendulum(), True, shared), eval_freq=10) if with_callback else None
        train(env, callback)
        return shared.count, *shared.mean

    assert second_envs_statistics(True) == second_envs_statistics(False)


class Welford(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.centre = np.zeros(3)

    def step(self, action):
        observation, *rest = self.env.step(action)
        self.centre += 0.01 * (observation - self.centre)
        return (observation - self.centre).astype(np.float32), *rest


class Peak(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.peak = None

    def observation(self, observation):
        if self.peak is None:
            self.peak = float(abs(observation).max())
        else:
            self.peak = max(self.peak, float(abs(observation).max()))
        return observation / self.peak


class VecCentre(VecEnvWrapper):
    def __init__(self, venv):
        super().__init__(venv)
        self.centre = np.zeros(3, np.float32)

    def reset(self):
        return self.venv.reset() - self.centre

    def step_wait(self):
        batch, *rest = self.venv.step_wait()
        self.centre = 0.99 * self.centre + 0.01 * batch.mean(axis=0)
        return batch - self.centre, *rest


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Welford(pendulum()), "Welford.centre"),
        (lambda: Peak(pendulum()), "Peak.peak"),
        (lambda: VecCentre(local(pendulum)), "VecCentre.centre"),
    ],
)
def test_statistics_that_cannot_be_copied_are_named(make, name):
    with heard() as said:
        train(make(), [watch(make), watch(make, check_wrappers=False)])
    (message,) = said
    assert message.startswith(f"eval_env differs from the training env in {name}.")


class Memories(gym.ObservationWrapper):
    """All that it keeps is of one episode."""

    def __init__(self, env):
        super().__init__(env)
        self.recent = deque(maxlen=3)
        self.total = np.zeros(3)

    def reset(self, **options):
        self.recent.clear()
        self.total[:] = 0
        self._begin()
        return super().reset(**options)

    def _begin(self):
        self.smooth = np.zeros(3)

    def observation(self, observation):
        self.last = observation
        self.recent.append(observation)
        self.total += observation
        self.smooth = 0.9 * self.smooth + 0.1 * observation
        return observation


def test_the_state_of_an_episode_is_no_statistic():
    with heard() as said:
        train(Memories(pendulum()), watch(lambda: Memories(pendulum())))
    assert not said


@pytest.mark.filterwarnings("ignore:.*too few episodes")
def test_gymnasiums_statistics_come_out_of_worker_processes():
    def make():
        return gym.wrappers.NormalizeObservation(gym.make(PENDULUM))

    training, held_out = forked(make), make()
    train(training, watch(held_out), 32)
    assert held_out.obs_rms.mean == pytest.approx(training.get_attr("obs_rms")[0].mean)
    assert held_out.obs_rms.count > 32
    training.close()


@pytest.mark.parametrize("check_wrappers", [True, False])
@pytest.mark.parametrize("eval_env", [pendulum, pendulum()])
def test_any_env_gets_trainings_vec_normalize(eval_env, check_wrappers):
    env = VecNormalize(local(pendulum))
    callback = watch(eval_env, n_eval_episodes=5, n_envs=1, check_wrappers=check_wrappers)
    with heard() as said:
        model = frozen_training(env, callback)
    (result,) = callback.history
    assert returns_of(result) == pytest.approx(returns_with(env.obs_rms, model, result))
    assert not said


def test_an_env_that_may_normalize_by_itself_is_warned_of():
    env = VecNormalize(forked(pendulum))
    model = frozen_training(env, None)
    with pytest.warns(sn.EvaluationWarning, match="on top of Own, which the training env lacks"):
        sn.PolicyEvaluationWrapper(Own(pendulum()), model)
    env.close()
    assert evaluate(Own(pendulum()), model, n_steps=200).n_steps == 200


class Halving(VecNormalize):
    def normalize_obs(self, observation):
        return super().normalize_obs(observation) / 2


class HalvingSteps(VecNormalize):
    def step_wait(self):
        batch, *rest = super().step_wait()
        return batch / 2, *rest


def test_a_subclass_of_vec_normalize():
    env = Halving(local(pendulum))
    callback = watch(pendulum, n_eval_episodes=5, n_envs=1)
    with heard() as said:
        model = frozen_training(env, [callback, watch(Halving(local(pendulum)))])
    assert not said
    env.obs_rms.var *= 4
    (result,) = callback.history
    assert returns_of(result) == pytest.approx(returns_with(env.obs_rms, model, result), rel=1e-4)
    with pytest.warns(sn.EvaluationWarning, match="HalvingSteps, of which eval_env gets normalize_obs alone"):
        train(HalvingSteps(local(pendulum)), watch(pendulum))
    with pytest.raises(ValueError, match="only the training env has Halving"):
        train(Halving(local(pendulum)), watch(VecNormalize(local(pendulum))))


@pytest.mark.filterwarnings("ignore:.*no variation")
def test_normalized_transposed_images_by_id():
    gym.register("Images-v0", lambda: drift(IMAGE, as_image))
    callback = watch("Images-v0")
    train(VecNormalize(VecTransposeImage(make_vec_env("Images-v0"))), callback, 32)
    assert callback.history[0]["start"].estimate == pytest.approx(9)


def reloaded(model, folder):
    model.save(folder / "model")
    return type(model).load(folder / "model")


def test_statistics_that_do_not_go_with_the_model(tmp_path):
    model = train(VecNormalize(make_vec_env(PENDULUM)), None)
    assert evaluate(VecNormalize(make_vec_env(PENDULUM)), model) == evaluate(model.get_env(), model)
    without = VecNormalize(make_vec_env(PENDULUM), norm_obs=False)
    with pytest.raises(ValueError, match="norm_obs=False"):
        evaluate(without, model)
    loaded = reloaded(model, tmp_path)
    with pytest.warns(sn.EvaluationWarning, match="whose statistics the env lacks"):
        sn.evaluate_value(without, loaded, n_steps=2000)
    model.get_env().norm_obs = False
    with pytest.raises(ValueError, match="norm_obs=False"):
        evaluate(model.get_env(), loaded)


def test_a_loaded_model_that_had_only_its_rewards_normalized(tmp_path):
    env = VecNormalize(make_vec_env(CART), norm_obs=False)
    model = train(env, None)
    with heard() as said:
        found = sn.evaluate_value(env, reloaded(model, tmp_path), n_episodes=20, seed=0)
    assert not said
    assert found == sn.evaluate_value(env, model, n_episodes=20, seed=0)


def trained_ars(env):
    return ARS("LinearPolicy", env, n_delta=2, seed=0).learn(50)


def trained_sac(env):
    return tiny(SAC, env).learn(30)


def in_double_precision():
    space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    return gym.wrappers.TransformObservation(pendulum(), np.float64, space)


def far_from_zero():
    return gym.wrappers.RescaleObservation(pendulum(), np.float32(20), np.float32(21))


@pytest.mark.parametrize(
    ("trained", "make"),
    [
        (lambda env: train(env, None), pendulum),
        (trained_ars, pendulum),
        (trained_sac, in_double_precision),
        (trained_sac, far_from_zero),
    ],
)
def test_a_loaded_model_without_its_statistics_is_warned_of(trained, make, tmp_path):
    def warnings_about(env):
        model = reloaded(trained(env), tmp_path)
        with heard() as said:
            sn.PolicyEvaluationWrapper(make(), model, gamma=0.9)
        return [message[:41] for message in said]

    assert warnings_about(VecNormalize(local(make))) == ["The model was trained under VecNormalize,"]
    assert warnings_about(local(make)) == []


def test_the_advice_for_a_loaded_model_works_in_the_wrapper(tmp_path):
    def last_observation(model):
        env = sn.PolicyEvaluationWrapper(pendulum(), model)
        env.reset(seed=0)
        return [env.step()[0] for _ in range(10)][-1].tolist()

    env = VecNormalize(local(pendulum))
    model = train(env, None)
    env.save(tmp_path / "statistics")
    loaded = reloaded(model, tmp_path)
    advice = r"PPO.load\(path, VecNormalize.load\(file, vec_env\)\)"
    with pytest.warns(sn.EvaluationWarning, match=advice):
        assert last_observation(loaded) != last_observation(model)
    with pytest.raises(TypeError, match=advice):
        sn.PolicyEvaluationWrapper(env, loaded)
    advised = PPO.load(tmp_path / "model", VecNormalize.load(tmp_path / "statistics", local(pendulum)))
    assert last_observation(advised) == last_observation(model)


def test_a_loaded_models_critic_sees_what_its_actor_sees(tmp_path):
    env = VecNormalize(make_vec_env(CART, seed=0))
    model = small_ppo(env).learn(64)
    contrasts = {"state": sn.StateValue(np.float32([0, 0.1, 0.05, 0.1]))}
    live, loaded = (
        evaluate(env, each, features="critic", contrasts=contrasts, n_steps=1000, deterministic=False)["state"]
        for each in (model, reloaded(model, tmp_path))
    )
    assert loaded.estimate == live.estimate
