"""A real script and a real kernel with `background=True`, and the ways in which they end."""

import os
import signal
import subprocess
import sys
import time

import nbformat
import notebooks
import psutil
import pytest
from joblib.externals.loky import ProcessPoolExecutor
from trainings import CART, train, watch

# It has no guard for __main__. Its evaluations start a simulator, and never finish.
SCRIPT = """
import multiprocessing, os, signal, subprocess, sys, time
import gymnasium as gym
from stable_baselines3 import PPO
import sntd_gym as sn

signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in a shell's background is born deaf to it.
multiprocessing.set_start_method("spawn")
print("script", flush=True)
TRAINER = os.getpid()

class Task(gym.Wrapper):
    def __init__(self):
        super().__init__(gym.make("CartPole-v1"))
        self.steps = 0

    def step(self, action):
        self.steps += 1
        if os.getpid() != TRAINER and self.steps > 1:
            simulator = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            print(os.getpid(), simulator.pid, flush=True)
            time.sleep(600)
        if os.path.exists("fail"):
            raise RuntimeError("training failed")
        return self.env.step(action)

gym.register("Task-v0", lambda: Task())  # Gymnasium 1.1 takes no class of a wrapper.
callback = sn.SNInferenceCallback("Task-v0", eval_freq=32, background=True, check_wrappers=False)
try:
    PPO("MlpPolicy", Task(), n_steps=64).learn(10**9, callback)
except (KeyboardInterrupt, RuntimeError):
    print("caught", flush=True)
    input()  # As a notebook lives on.
"""


def have_ended(pids):
    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not any(map(is_running, pids))


@pytest.mark.parametrize("ending", ["Ctrl-C", "error", "kill"])
def test_no_process_outlives_the_training(ending, tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "train.py"], cwd=tmp_path, text=True, start_new_session=True, **pipes
    ) as trainer:
        try:
            assert trainer.stdout.readline() == "script\n"
            evaluating = list(map(int, trainer.stdout.readline().split()))
            descendants = [child.pid for child in psutil.Process(trainer.pid).children(recursive=True)]
            assert len(set(evaluating) & set(descendants)) == 2
            if ending == "kill":
                trainer.kill()
            else:
                os.killpg(trainer.pid, signal.SIGINT) if ending == "Ctrl-C" else (tmp_path / "fail").touch()
                assert trainer.stdout.readline() == "caught\n"
                assert have_ended(evaluating)
                assert trainer.poll() is None
            assert "Traceback" not in trainer.communicate("\n", timeout=60)[1]
            assert have_ended(descendants)
        finally:
            trainer.kill()


def test_a_notebook_with_an_env_of_its_own(tmp_path):
    source = """
import gymnasium as gym
from stable_baselines3 import PPO
import sntd_gym as sn

class Bonus(gym.RewardWrapper):
    def reward(self, reward):
        return reward + bonus

bonus = 1
make = lambda: Bonus(gym.make("CartPole-v1"))
callback = sn.SNInferenceCallback(make, eval_freq=64, n_eval_steps=500, n_envs=1, live_plot=True, background=True)
PPO("MlpPolicy", make(), n_steps=64, seed=0).learn(64, callback, progress_bar=True)
episodes = callback.history[0].episodes
assert (episodes.returns == 2 * episodes.lengths).all()
"""
    (outputs,) = notebooks.execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), tmp_path)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert "Eval num_timesteps=64" in str(outputs)


def test_trainings_in_joblibs_workers_may_have_processes_of_their_own():
    def histories():
        both = [watch(n_envs=4), watch(n_envs=4, n_jobs=2, background=True)]
        train(CART, both, 32)
        return [callback.history for callback in both]

    with ProcessPoolExecutor(1) as executor:
        here, there = executor.submit(histories).result()
    assert len(here) == 1
    assert there == here
