"""Once the set-up has passed, only an error of the user's env ends training."""

import multiprocessing
import sys
import threading
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from models import have_same_weights
from stable_baselines3 import PPO
from stable_baselines3.common import logger
from stable_baselines3.common.callbacks import ConvertCallback
from trainings import CART, At, Glitch, heard, small_ppo, timesteps, train, watch

import sntd_gym as sn


def nan_reward(observation, reward, *rest):
    return observation, np.nan, *rest


def infinite_observation(observation, *rest):
    return np.float32([np.inf, *observation[1:]]), *rest


def no_reward(observation, reward, *rest):
    return observation, None, *rest


@pytest.mark.parametrize("change", [nan_reward, infinite_observation, no_reward])
def test_a_bad_number_costs_one_evaluation(change, tmp_path):
    callback = watch(Glitch(450, change), check_wrappers=False)
    model = small_ppo()
    model.set_logger(logger.configure(str(tmp_path), ["csv"]))
    with heard() as said:
        model.learn(96, callback)
    assert timesteps(callback.history) == [32, 96]
    (message,) = said
    assert message.startswith("An evaluation was skipped.")
    logged = pd.read_csv(tmp_path / "progress.csv").dropna(subset="value/start_status")
    assert logged["value/start"].isna().tolist() == [False, True, False]
    assert have_same_weights(model, small_ppo().learn(96))


def test_it_does_so_even_where_warnings_are_errors():
    callback = watch(Glitch(450, nan_reward), check_wrappers=False, n_envs=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sn.EvaluationWarning)
        assert train(CART, callback, 96).num_timesteps == 96


def failing_from(call, failure):
    """Features that fail once, at this call."""
    calls = []

    def features(observation):
        calls.append(None)
        return failure() if len(calls) == call else [1, observation[2]]

    return features


@pytest.mark.parametrize("call", [100, 7000])
@pytest.mark.parametrize(("failure", "cause"), [(lambda: [1, np.nan], "finite"), (lambda: 1 / 0, "ZeroDivisionError")])
def test_failing_features_cost_only_td_start(call, failure, cause):
    callback = watch(features=failing_from(call, failure), n_eval_steps=8000)
    plain = watch(n_eval_steps=8000)
    with heard() as said:
        train(CART, [callback, plain])
    first, second = callback.history
    assert first["td_start"].status == "no value"
    assert np.isnan(first["td_start"].estimate)
    assert first["episode_return"].contains(plain.history[0]["episode_return"].estimate)
    assert first["start"].status == "ok"
    assert np.isfinite(second["td_start"].estimate)
    (message,) = said
    assert message.startswith("The features failed")
    assert cause in message


def test_failing_features_of_a_row_that_was_asked_for_leave_a_gap():
    callback = watch(features=failing_from(100, lambda: 1 / 0), contrasts={"mean": sn.MeanValue()})
    with heard() as said:
        train(CART, callback)
    assert timesteps(callback.history) == [64]
    assert said[0] == "An evaluation was skipped. ZeroDivisionError: division by zero."


def test_a_failing_rule_leaves_a_gap():
    callback = watch(until=lambda result: result["typo"], n_eval_steps=8000)
    with heard() as said:
        assert train(CART, callback).num_timesteps == 64
    (message,) = said
    assert "KeyError" in message


class SimulatorError(Exception):
    pass


def crash(*step):
    raise SimulatorError("lost the connection")


def test_an_error_of_the_env_reaches_the_user():
    with pytest.raises(SimulatorError, match="lost the connection"):
        train(CART, watch(Glitch(450, crash), check_wrappers=False))


class CrashingInWorker(gym.Wrapper):
    def __init__(self):
        super().__init__(gym.make(CART))

    def step(self, action):
        step = self.env.step(action)
        if multiprocessing.parent_process() and step[2]:
            crash()
        return step


def test_so_does_one_in_a_worker():
    model = small_ppo()
    with pytest.raises(SimulatorError):
        model.learn(64, watch(CrashingInWorker, n_eval_steps=4000, n_envs=2, n_jobs=2, check_wrappers=False))
    assert model.num_timesteps == 32


def test_so_does_one_of_a_child_callback():
    with pytest.raises(SimulatorError):
        train(CART, watch(callback_after_eval=ConvertCallback(crash)))


def test_a_worker_that_dies_between_evaluations_is_replaced():
    before = set(multiprocessing.active_children())

    def kill():
        (worker,) = set(multiprocessing.active_children()) - before
        worker.kill()
        worker.join()

    callback, undisturbed = watch(n_envs=4, n_jobs=2), watch(n_envs=4)
    with heard() as said:
        train(CART, [At(40, kill), callback, undisturbed], 96)
    assert callback.history == undisturbed.history
    (message,) = said
    assert message.startswith("An evaluation was begun again with new workers. A worker process of n_jobs=2 died")


def test_a_model_that_cannot_be_saved(tmp_path):
    callback = watch(best_model_save_path=tmp_path)
    model = small_ppo()

    def spoil():
        model.lock = threading.Lock()
        callback.best_mean_reward = -1

    with heard() as said:
        model.learn(64, [At(40, spoil), callback])
    assert said[0].startswith("The best model could not be saved. TypeError")
    assert PPO.load(tmp_path / "best_model").num_timesteps == 32
    with pytest.raises(TypeError, match="lock"):
        model.learn(64, watch(best_model_save_path=tmp_path))
    assert model.num_timesteps == 0


def test_a_logger_and_a_console_that_fail(monkeypatch):
    class Full(logger.KVWriter):
        def write(self, values, *rest):
            if "value/start" in values:
                raise OSError("No space left on device")

    class Closed:
        def write(self, text):
            raise BrokenPipeError

    model = small_ppo()
    model.set_logger(logger.Logger(None, [Full()]))
    callback = watch(verbose=1)
    with heard() as said, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Closed())
        model.learn(64, callback)
    assert timesteps(callback.history) == [32, 64]
    assert [message.split(".")[0] for message in said] == [
        "An evaluation could not be printed",
        "An evaluation could not be logged",
    ]


def test_trainings_own_records_keep_their_rows(tmp_path):
    def losses(callback, folder):
        model = small_ppo()
        model.set_logger(logger.configure(str(folder), ["csv"]))
        model.learn(128, callback)
        rows = pd.read_csv(folder / "progress.csv").dropna(subset="train/loss")
        return rows[["time/total_timesteps", "train/loss"]].to_numpy().tolist()

    assert losses(watch(eval_freq=20), tmp_path / "with") == losses(None, tmp_path / "without")
