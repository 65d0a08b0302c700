"""The callback evaluates what the user meant, wherever it is put."""

import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import BOX, Chain, Toss, as_vector, evaluate
from models import tiny
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import callbacks, logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from trainings import watch

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("ignore::sntd_gym.EvaluationWarning")


def train(env, callback, steps=32, **options):
    return tiny(PPO, env, n_steps=32, batch_size=32, n_epochs=1, **options).learn(steps, callback=callback)


def forked(make):
    return SubprocVecEnv([make], "fork")


@pytest.mark.parametrize("vectorize", [lambda make: make(), forked])
def test_an_id_stands_for_the_env_that_training_made_of_it(vectorize):
    def make():
        return gym.make("Pendulum-v1", g=2.0, max_episode_steps=50)

    by_id, by_function, as_it_is = watch("Pendulum-v1"), watch(make), watch("Pendulum-v1", check_wrappers=False)
    train(vectorize(make), [by_id, by_function, as_it_is]).get_env().close()
    assert by_id.history == by_function.history and set(by_id.history[0].episodes.lengths) == {50}
    assert set(as_it_is.history[0].episodes.lengths) == {200}


class Flip(gym.ActionWrapper):
    def action(self, action):
        return 1 - action


class Blind(gym.ObservationWrapper):
    def observation(self, observation):
        return 0


class Repeat(gym.Wrapper):
    def __init__(self, env, times=2):
        super().__init__(env)
        self.times = times

    def step(self, action):
        for _ in range(self.times):
            result = self.env.step(action)
        return result


class Bonus(gym.Wrapper):
    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(action)
        return seen, reward + 1, terminated, truncated, info


@pytest.mark.parametrize("wrapper", [Flip, Blind])
@pytest.mark.parametrize("vectorize", [lambda make: make(), forked])
def test_a_wrapper_that_changes_what_the_agent_sees_or_does_is_named(wrapper, vectorize):
    env = vectorize(lambda: wrapper(Toss()))
    with pytest.raises(ValueError, match=f"only the training env has {wrapper.__name__}"):
        train(env, watch(Toss))
    assert train(env, watch(Toss, check_wrappers=False)).num_timesteps == 32
    env.close()


@pytest.mark.parametrize(
    ("training", "held_out", "message"),
    [
        (Bonus(Toss()), Toss(), "Bonus"),
        (Repeat(Toss()), Toss(), "only the training env has Repeat"),
        (Toss(0.2), Toss(0.7), "chance=0.2 in training and chance=0.7"),
        (Repeat(Toss(), 2), Repeat(Toss(), 3), "times=2"),
        (gym.wrappers.TimeLimit(Toss(), 5), Toss(), "time limit"),
    ],
)
def test_a_difference_that_may_be_meant_gets_a_warning(training, held_out, message):
    with pytest.warns(sn.EvaluationWarning, match=message):
        assert train(training, watch(held_out)).num_timesteps == 32


def test_a_discounted_value_never_passes_for_the_mean_reward():
    class Slow(Chain):
        def step(self, action):
            self.state += 1
            return as_vector(0), self.np_random.normal(-1, 0.1), False, self.state == 5000, {}

    callback = watch(
        lambda: Slow(BOX, as_vector),
        n_eval_steps=2000,
        callback_on_new_best=callbacks.StopTrainingOnRewardThreshold(-200),
    )
    assert train(Slow(BOX, as_vector), callback, 64).num_timesteps == 64
    assert callback.best_mean_reward == callback.last_mean_reward == -np.inf


def test_a_contrast_without_a_value_keeps_the_best_model(tmp_path):
    callback = watch("Pendulum-v1", gamma=1, n_eval_episodes=5, best_model_save_path=tmp_path)
    train("Pendulum-v1", callback)
    assert callback.history[0]["start"].status == "no value" and (tmp_path / "best_model.zip").exists()


def test_the_best_model_by_success_rate():
    callback = watch(Toss, n_eval_episodes=20, best_by="success_rate")
    train(Toss(), callback)
    assert (
        callback.history[0].episodes.count == 20
        and callback.best_mean_reward == callback.history[0]["success_rate"].low
    )


@pytest.mark.parametrize(
    ("make", "options", "verdict"),
    [
        (Toss, {}, "yes"),
        (lambda: gym.wrappers.NormalizeReward(Toss()), {}, "no: normalized rewards"),
        (Toss, {"replay_buffer_kwargs": {"handle_timeout_termination": False}}, "no: time limits taken as ends"),
    ],
)
def test_whether_the_critic_is_comparable(make, options, verdict, tmp_path):
    model = tiny(DQN, make(), **options)
    model.set_logger(logger.configure(str(tmp_path), ["json"]))
    model.learn(32, callback=watch(make))
    assert f'"critic/comparable": "{verdict}"' in (tmp_path / "progress.json").read_text()


def test_several_callbacks_keep_their_keys_charts_and_histories_apart(tmp_path):
    three = [watch(Toss, log_path=tmp_path), watch(Toss, name="hard", log_path=tmp_path), watch(Toss)]
    train(Toss(), three, tensorboard_log=str(tmp_path))
    events = EventAccumulator(str(tmp_path / "PPO_1"), size_guidance={"tensors": 0}).Reload()
    layout = events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    for key in ("value/success_rate_low", "value/hard/success_rate_low", "value/2/success_rate_low"):
        assert key.encode() in layout and len(events.Tensors(key)) == 1
    assert (
        sn.load_history(tmp_path / "evaluations-hard.jsonl") == three[1].history and len(sn.load_history(tmp_path)) == 1
    )


def test_nested_callbacks():
    stop = callbacks.CallbackList([sn.StopTrainingOnValueThreshold(0.2, verbose=0)])
    ours = watch(Toss, eval_freq=1, callback_after_eval=stop)
    outer = callbacks.EvalCallback(Monitor(Toss()), callback_on_new_best=ours, eval_freq=32, verbose=0)
    assert train(Toss(), outer, 96).num_timesteps == 32 and len(ours.history) == 1
    ours = watch(Toss, eval_freq=1)
    train(Toss(), callbacks.EveryNTimesteps(16, ours))
    assert [result.timesteps for result in ours.history] == [16, 32]


def test_a_function_makes_new_envs_for_each_evaluation():
    made, setting = [], {"chance": 0.0}

    class Turn(callbacks.BaseCallback):
        def _on_step(self):
            setting["chance"] = float(self.num_timesteps > 64)
            return True

    def make():
        made.append(env := Toss(setting["chance"]))
        return env

    callback = watch(make, n_envs=3)
    train(Toss(0.0), [Turn(), callback], 128)
    assert [result["success_rate"].estimate for result in callback.history] == [0, 0, 1, 1]
    assert all(env.closed for env in made)


def test_only_the_envs_of_a_known_id_are_kept(monkeypatch):
    made, make = [], gym.make
    gym.register("Own-v0", lambda: make("CartPole-v1").unwrapped, max_episode_steps=9)
    gym.register("Wrapped-v0", lambda: gym.Wrapper(make("CartPole-v1").unwrapped), max_episode_steps=9)
    monkeypatch.setattr(gym, "make", lambda name, **options: made.append(name) or make(name, **options))
    train(make("CartPole-v1"), [watch(name, check_wrappers=False) for name in ("Own-v0", "Wrapped-v0")], 96)
    assert made.count("Wrapped-v0") - made.count("Own-v0") == 3


def test_masks_as_a_list_and_a_model_that_trained_without():
    class Paid(Chain):
        def step(self, action):
            return 3, float(action), True, False, {}

    env = ActionMasker(Paid(), lambda env: [False, True])
    assert evaluate(env, tiny(MaskablePPO, env), deterministic=False, n_steps=200, n_envs=2)["start"].estimate == 1
    model = tiny(MaskablePPO, Paid())
    assert evaluate(Paid, model, n_steps=200)["start"].estimate == model.predict(0, deterministic=True)[0]


def test_another_threads_draws_and_the_warning_filters_are_left_alone():
    """The main thread draws while the callback, in another, is in the middle of an evaluation."""
    inside, drawn = threading.Event(), threading.Event()

    class Pausing(gym.Wrapper):
        def step(self, action):
            if armed and not drawn.is_set():
                inside.set()
                drawn.wait(10)
            return self.env.step(action)

    armed = []
    callback = watch(lambda: Pausing(Toss()), deterministic=False, eval_freq=1)
    model = train(Toss(), None)
    callback.init_callback(model)
    armed.append(True)
    filters = list(warnings.filters)
    before = np.random.get_state(), torch.get_rng_state()  # noqa: NPY002
    thread = threading.Thread(target=callback.on_step)
    thread.start()
    inside.wait(10)
    seen = np.random.random(), torch.rand(1), list(warnings.filters)  # noqa: NPY002
    drawn.set()
    thread.join()
    following = np.random.random(), torch.rand(1)  # noqa: NPY002
    np.random.set_state(before[0])  # noqa: NPY002
    torch.set_rng_state(before[1])
    assert [seen, following] == [(np.random.random(), torch.rand(1), filters), (np.random.random(), torch.rand(1))]  # noqa: NPY002
    assert len(callback.history) == 1


@pytest.mark.parametrize("envs", [2, {"first": None}, np.zeros(2)])
def test_a_vec_env_whose_envs_are_not_a_list(envs):
    class Native(VecEnv):
        get_attr = set_attr = env_method = close = step_async = lambda self, *arguments, **options: [None] * 2

        def env_is_wrapped(self, *arguments):
            return [False] * 2

        def reset(self):
            return np.zeros(2, int)

        def step_wait(self):
            return self.reset(), np.full(2, 7.0), np.ones(2, bool), [{"terminal_observation": 0}] * 2

    training, held_out = (Native(2, Chain().observation_space, Chain().action_space) for _ in range(2))
    training.envs = held_out.envs = envs
    callbacks = [watch(held_out), sn.EvalCallback(held_out, eval_freq=32, verbose=0, warn=False)]
    train(training, callbacks)
    assert [each.history[0]["episode_return"].estimate for each in callbacks] == [7, 7]


def test_a_daemon_thread_does_not_stop_a_seed_from_repeating():
    """TensorBoard's writer is one, wherever its code is installed."""

    class Careless(Chain):
        def step(self, action):
            return 3, np.random.normal(), True, False, {}  # noqa: NPY002

    over = threading.Event()
    threading.Thread(target=lambda: over.wait(60), daemon=True).start()
    first, second = (evaluate(Careless, n_steps=200) for _ in range(2))
    over.set()
    assert first == second
