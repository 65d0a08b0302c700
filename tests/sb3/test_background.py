"""`background=True` gives the foreground's results, and training does not wait for them."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from models import have_same_weights, tiny
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback, EveryNTimesteps
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from trainings import CART, At, Glitch, heard, small_ppo, timesteps, train, watch

import sntd_gym as sn

SECONDS_TO_WAIT = 120  # Only a test that fails waits so long.


def wait_until(holds):
    deadline = time.monotonic() + SECONDS_TO_WAIT
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Patience(BaseCallback):
    """Holds training up before each evaluation until the last has finished, so that none is left out."""

    def __init__(self, callback):
        super().__init__()
        self.held = callback

    def _on_step(self):
        if (self.held.n_calls + 1) % self.held.eval_freq == 0 and self.held._under_way:
            wait_until(lambda: self.held._background.has_finished)
        return True


def workers():
    return [child for child in multiprocessing.active_children() if child.name.startswith("LokyProcess")]


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = workers()
    yield
    assert workers() == before


def only_worker(callback):
    return callback._background._process._process


def test_the_history_the_best_model_and_the_weights_are_the_foregrounds(tmp_path):
    def run(name, **options):
        folder = tmp_path / name
        callback = watch(
            "Pendulum-v1", n_eval_steps=1000, final_eval=True, log_path=folder, best_model_save_path=folder, **options
        )
        env = VecNormalize(make_vec_env(lambda: gym.make("Pendulum-v1", g=2.0, max_episode_steps=20), 2))
        with heard() as said:
            model = train(env, [Patience(callback), callback], 256, tensorboard_log=str(folder), learning_rate=0.05)
        assert not said
        return callback, model

    (here, model), (there, same) = run("here"), run("there", background=True)
    assert timesteps(there.history) == [64, 128, 192, 256, 256]
    assert there.history == here.history == sn.load_history(tmp_path / "there")
    assert there.best_result == here.best_result
    assert have_same_weights(model, same)

    best, same_best = (PPO.load(tmp_path / name / "best_model") for name in ("here", "there"))
    assert have_same_weights(best, same_best)
    statistics = pickle.loads((tmp_path / "there" / "best_vecnormalize.pkl").read_bytes()).obs_rms
    assert round(statistics.count) - 2 == same_best.num_timesteps == there.best_result.timesteps

    logs = [EventAccumulator(str(tmp_path / name / "PPO_1")).Reload() for name in ("here", "there")]
    for key in ("value/start", "value/td_start_low", "critic/start", "train/loss", "rollout/ep_rew_mean"):
        first, second = ([(event.step, event.value) for event in log.Scalars(key)] for log in logs)
        assert first == second


def masked():
    return ActionMasker(gym.make("FrozenLake-v1"), lambda env: [False, True, True, False])


def stacked():
    return VecFrameStack(VecNormalize(make_vec_env(CART)), 2)


class Dashboard(PPO):
    def _excluded_save_params(self):
        return [*super()._excluded_save_params(), "connection"]

    def _setup_model(self):
        super()._setup_model()
        self.connection = threading.Lock()


def test_every_kind_of_agent_and_env_gives_the_foregrounds_results():
    """They take turns with one callback, whose process lasts."""
    on_policy = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
    options = {"deterministic": False, "features": lambda observation: [1.0, np.sum(observation)]}
    here, there = watch(**options), watch(background=True, **options)
    processes = set()
    for model, eval_env in [
        (tiny(DQN, CART, learning_starts=8), gym.make(CART)),
        (tiny(SAC, "Pendulum-v1", learning_starts=28, batch_size=8, use_sde=True), "Pendulum-v1"),
        (tiny(RecurrentPPO, CART, "MlpLstmPolicy", **on_policy), lambda: gym.make(CART)),
        (tiny(MaskablePPO, masked(), **on_policy), masked),
        (tiny(Dashboard, stacked(), **on_policy), stacked()),
    ]:
        here.eval_env = there.eval_env = eval_env
        with heard():
            model.learn(32, [here, there], reset_num_timesteps=False)
        assert there.history == here.history
        processes.add(only_worker(there).pid)
    assert (len(there.history), len(processes)) == (5, 1)
    there._background.stop()


class Held(gym.Wrapper):
    """After the set-up's step, it waits for a file."""

    def __init__(self, gate):
        super().__init__(gym.make(CART))
        self._gate = gate
        self._has_stepped = False

    def step(self, action):
        if self._has_stepped:
            wait_until(self._gate.exists)
        self._has_stepped = True
        return self.env.step(action)


def test_training_goes_on_meanwhile_and_what_falls_due_is_left_out(tmp_path):
    seen = []
    child = ConvertCallback(lambda *_: seen.append((callback.history[-1].timesteps, model.num_timesteps)) or True)
    callback = watch(
        lambda: Held(tmp_path / "gate"),
        background=True,
        check_wrappers=False,
        best_model_save_path=tmp_path,
        callback_after_eval=child,
    )
    model = small_ppo()
    with heard() as said:
        model.learn(128, [callback, At(128, (tmp_path / "gate").touch)])
    assert seen == [(32, 128)]
    assert said == [
        "The evaluation at timestep 64 is left out, as that of timestep 32 still runs. Raise eval_freq, or lower "
        "n_eval_steps. (Said once.)"
    ]
    assert have_same_weights(PPO.load(tmp_path / "best_model"), small_ppo())
    assert have_same_weights(model, small_ppo().learn(128))


SIMULATION = {}


class Junction(gym.Env):
    """All instances in a process drive one simulation."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, closed=None):
        self._closed = closed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        SIMULATION["time"] = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        SIMULATION["time"] += 1
        return np.zeros(1, np.float32), self.np_random.normal(1), SIMULATION["time"] == 50, False, {}

    def close(self):
        SIMULATION.clear()
        if self._closed:
            Path(self._closed).touch()


def test_a_simulator_that_allows_one_instance_a_process(tmp_path):
    env = Monitor(Junction())
    both = [watch(each, eval_freq=70, background=True) for each in (Junction, Junction(tmp_path / "closed"))]
    with heard():
        train(env, both, 256)
    assert env.get_episode_lengths() == [50] * 5
    assert [set(callback.history[0].episodes.lengths) for callback in both] == [{50}, {50}]
    assert (tmp_path / "closed").exists()


def test_a_dead_process_or_a_bad_number_costs_one_evaluation_at_most(tmp_path):
    class Fatal(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            if (tmp_path / "die").exists():
                (tmp_path / "die").unlink()
                os.kill(os.getpid(), signal.SIGKILL)
            return observation, np.nan if (tmp_path / "nan").exists() else reward, *rest

    def when_idle(act):
        def wait_and_act():
            wait_until(lambda: callback._under_way is None or callback._background.has_finished)
            act()

        return wait_and_act

    def kill():
        os.kill(only_worker(callback).pid, signal.SIGTERM)
        wait_until(lambda: callback._background.has_died)

    callback = watch(lambda: Fatal(gym.make(CART)), background=True, check_wrappers=False)
    events = [
        At(60, when_idle(kill)),
        At(90, when_idle((tmp_path / "nan").touch)),
        At(120, when_idle((tmp_path / "nan").unlink)),
        At(121, (tmp_path / "die").touch),
    ]
    with heard() as said:
        train(CART, [*events, Patience(callback), callback], 160)
    assert timesteps(callback.history) == [32, 64, 160]
    assert len(said) == 3
    assert said[0] == "The process of background=True died, with exit code -15. A new one goes on."
    assert said[1].startswith("An evaluation was skipped. ValueError")
    assert said[2].startswith("An evaluation was skipped. WorkerDiedError: The process of background=True died, with")


def test_an_error_of_the_env_reaches_the_user_with_its_own_class():
    class SimulatorError(Exception):
        pass

    def crash(*step):
        raise SimulatorError("lost the connection")

    with pytest.raises(SimulatorError, match="lost the connection") as raised:
        train(CART, watch(Glitch(450, crash), background=True, check_wrappers=False, eval_freq=64, final_eval=True))
    assert "in crash" in str(raised.value.__cause__)


def test_the_checks_come_before_training_with_their_warnings():
    model = small_ppo()
    callback = watch(lambda: gym.wrappers.ClipReward(gym.make("Acrobot-v1"), 0, 1), background=True)
    with heard() as said, pytest.raises(ValueError, match="The model has the spaces"):
        model.learn(64, callback)
    assert model.num_timesteps == 0
    assert said[0].startswith("The env has ClipReward")


def test_what_cannot_go_to_the_background_says_what_to_pass(tmp_path):
    lock = threading.Lock()
    model = small_ppo()
    writing = Monitor(gym.make(CART), str(tmp_path))
    for callback, message in [
        (watch(writing, background=True), r"^eval_env=.* cannot be sent .* Pass an id, a class, or a function"),
        (watch(lambda: lock and gym.make(CART), background=True), r"^eval_env=.* cannot be sent .*_thread.lock"),
        (watch(features=lambda _: [lock.locked()], background=True), "features, contrasts or until cannot be sent"),
        (watch(model.get_env(), background=True), "is the training env"),
        (EveryNTimesteps(16, watch(background=True)), "^background=True must hear when training ends"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.learn(64, callback)
    assert model.num_timesteps == 0
    writing.close()
    with pytest.raises(TypeError, match=r"^background"):
        watch(background="yes")


def test_the_process_of_a_loop_of_learns_ends_by_itself(monkeypatch):
    monkeypatch.setattr("sntd_gym.sb3.background._SECONDS_BETWEEN_LEARNS", 0)
    callback = watch(background=True, n_envs=4, n_jobs=2)
    model = small_ppo()
    with heard() as said:
        for _ in range(2):
            model.learn(32, callback, reset_num_timesteps=False)
            wait_until(lambda: not callback._background._process.is_alive)
    assert timesteps(callback.history) == [32, 64]
    assert not said
