"""A watched env behaves as the env does, and counts what a loop would by hand."""

import copy
import pickle
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import Chain, plain_loop, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import A2C
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecCheckNan, VecNormalize

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("error::sntd_gym.EvaluationWarning")


def lean(observation):
    return int(observation[2] > 0)


def carts():
    return make_vec_env("CartPole-v1", 2, seed=0)


PLACES = {
    "outside": lambda watch: watch(VecNormalize(carts())),
    "inside": lambda watch: VecNormalize(watch(carts())),
    "between": lambda watch: VecCheckNan(watch(VecNormalize(carts()))),
    "each env": lambda watch: VecNormalize(make_vec_env("CartPole-v1", 2, seed=0, wrapper_class=watch)),
}


@pytest.mark.parametrize("place", PLACES)
def test_callbacks_see_the_training_env_itself(place, tmp_path):
    found = []
    for watch in (lambda env: env, sn.watch):
        ours = sn.SNInferenceCallback("CartPole-v1", eval_freq=100, n_eval_episodes=6, verbose=0)
        theirs = EvalCallback(PLACES[place](lambda env: env), eval_freq=100, verbose=0)
        saver = CheckpointCallback(100, tmp_path, save_vecnormalize=True)
        model = A2C("MlpPolicy", PLACES[place](watch), seed=0).learn(200, [ours, theirs, saver])
        saved = VecNormalize.load(tmp_path / "rl_model_vecnormalize_200_steps.pkl", carts())
        found.append((ours.history, theirs.last_mean_reward, type(saved), saved.obs_rms.mean.tolist()))
    assert found[0] == found[1]
    if place != "each env":
        assert quietly(model.get_env().result).n_steps == 200


@pytest.mark.filterwarnings("ignore:Training and eval env are not of the same type")
def test_a_watched_eval_env_counts_the_evaluations():
    for kind, budget in ((EvalCallback, {}), (sn.SNInferenceCallback, {"n_eval_episodes": 6})):
        watched = sn.watch(VecNormalize(carts(), norm_reward=False))
        model = A2C("MlpPolicy", VecNormalize(carts()), seed=0)
        model.learn(20, kind(watched, eval_freq=10, verbose=0, **budget))
        assert watched.obs_rms.count >= 20 and quietly(watched.result).episodes.count >= 4


def test_what_is_set_on_it_reaches_the_env():
    inner = VecNormalize(carts())
    env = sn.watch(inner)
    env.training = False
    env.reset()
    env.step(np.zeros(2, int))
    assert inner.obs_rms.count < 1

    inner = gym.make_vec("CartPole-v1", 2)
    with mock.patch.object(sn.watch(inner), "force_mag", 2.0):
        assert inner.force_mag == 2.0
    assert inner.force_mag == 10.0


def test_a_time_limit_may_be_set_on_it():
    env = sn.watch(gym.make("CartPole-v1", max_episode_steps=5), contrasts={"length": sn.EpisodeLength()})
    env._max_episode_steps = 500
    returns = plain_loop(env, lean, 30)
    found = env.result()["length"]
    assert min(returns) > 5 and found.low < found.estimate == pytest.approx(np.mean(returns)) and found.high > 40


def test_a_replaced_step_may_call_the_old_one():
    env = sn.watch(gym.make("CartPole-v1"))
    step = env.step
    env.step = lambda action: step(1 - action)
    assert plain_loop(env, lambda o: 1 - lean(o), 10) == env.result().episodes.returns.tolist()


def test_asynchronous_steps_and_resets_count():
    results = []
    for is_split in (False, True):
        env = sn.watch(gym.make_vec("CartPole-v1", 2, "async", {"autoreset_mode": AutoresetMode.DISABLED}))

        def call(name, *args, env=env, is_split=is_split, **kwargs):
            if not is_split:
                return getattr(env, name)(*args, **kwargs)
            getattr(env, f"{name}_async")(*args, **kwargs)
            return getattr(env, f"{name}_wait")()

        observations = call("reset", seed=0)[0]
        for _ in range(300):
            observations, _, terminated, _, _ = call("step", (observations[:, 2] > 0).astype(int))
            if terminated.any():
                observations = call("reset", options={"reset_mask": terminated})[0]
        results.append(env.result())
        env.close()
    assert results[0] == results[1] and results[0].n_steps == 600


def test_a_copy_and_its_original_go_on_by_themselves():
    def play(env, policy, steps):
        for _ in range(steps):
            env.step(policy(env.unwrapped.state))
        plain_loop(env, lean, 5, seed=1)
        return env.result()

    def begun():
        env = sn.watch(gym.make("CartPole-v1", max_episode_steps=1200), gamma=0.99)
        plain_loop(env, lean, 20)
        env.reset()
        return env

    def balance(state):
        return int(state @ [0.1, 0.5, 10, 2] > 0)

    env = begun()
    copies = [copy.deepcopy(env) for _ in range(2)]
    assert quietly(play, copies[0], balance, 1200) == quietly(play, begun(), balance, 1200)
    assert play(env, lean, 3) == play(begun(), lean, 3) == play(copy.deepcopy(copies[1]), lean, 3)
    assert pickle.loads(pickle.dumps(copies[1])).result() == begun().result()


class Wanders(Chain):
    """Its rewards are random and never 0, and it ends by chance or at its limit."""

    def step(self, action):
        self.state += 1
        return 0, int(self.np_random.integers(1, 99)), self.np_random.random() < 0.2, self.state == 8, {}


MONITORS = {"none": lambda env: env, "SB3's": Monitor, "Gymnasium's": gym.wrappers.RecordEpisodeStatistics}


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    mode=st.sampled_from(AutoresetMode),
    n_envs=st.integers(1, 4),
    monitor=st.sampled_from([*MONITORS, "outside"]),
    early_reset=st.sampled_from([None, "ends", "drops"]),
    reset_rate=st.sampled_from([0, 0.05, 0.3]),
    seed=st.integers(0, 999),
)
def test_any_loop_gives_its_hand_sums(mode, n_envs, monitor, early_reset, reset_rate, seed):
    wrap = MONITORS.get(monitor, MONITORS["none"])
    envs = gym.vector.SyncVectorEnv([lambda: wrap(Wanders())] * n_envs, autoreset_mode=mode)
    if monitor == "outside":
        envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    env = sn.watch(envs, early_reset=early_reset)
    env.reset(seed=seed)
    rng = np.random.default_rng(seed)
    running = [[] for _ in range(n_envs)]
    finished = [[] for _ in range(n_envs)]

    def finish(index):
        finished[index].append((sum(running[index]), len(running[index])))
        running[index] = []

    for _ in range(80):
        _, rewards, terminated, truncated, _ = env.step(np.zeros(n_envs, int))
        ended = terminated | truncated
        for index in np.flatnonzero(rewards):  # A step that only resets pays nothing.
            running[index].append(rewards[index])
            if ended[index]:
                finish(index)
        mask = (rng.random(n_envs) < reset_rate) | (ended & (mode is AutoresetMode.DISABLED))
        if mask.any():
            drops_some = early_reset != "ends" and any(running)
            for index in np.flatnonzero(mask):
                if running[index] and early_reset == "ends":
                    finish(index)
                running[index] = []
            if mask.all() and drops_some:  # All envs begin a new round.
                whole_rounds = min(map(len, finished))
                finished[:] = [episodes[:whole_rounds] for episodes in finished]
            env.reset(options={"reset_mask": mask})

    by_hand = [episode for episodes in zip(*finished, strict=False) for episode in episodes]
    found = quietly(env.result).episodes
    assert list(zip(found.returns.tolist(), found.lengths.tolist(), strict=True)) == by_hand
