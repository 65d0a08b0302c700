"""Our `EvalCallback` beside SB3's."""

import csv
import inspect
import re
import subprocess
import sys
from pathlib import Path

import ale_py
import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import Chain, Toss, by_episodes
from models import tiny
from sb3_contrib import ARS, MaskablePPO, RecurrentPPO
from sb3_contrib.common.envs import InvalidActionEnvDiscrete
from scipy import stats
from stable_baselines3 import DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common import callbacks, logger
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

import sntd_gym as sn
from sntd_gym.rollouts.vector import vector_seed

SMALL = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
HER = {"policy": "MultiInputPolicy", "replay_buffer_class": HerReplayBuffer, "learning_starts": 50}
LSTM = {**SMALL, "policy": "MlpLstmPolicy", "policy_kwargs": {"net_arch": [], "lstm_hidden_size": 4}}
SETUPS = {
    "one env": (PPO, SMALL, lambda: make_vec_env("CartPole-v1", seed=1), {}),
    "three envs, sampled": (PPO, SMALL, lambda: make_vec_env("CartPole-v1", 3, seed=1), {"deterministic": False}),
    "normalized": (
        SAC,
        {},
        lambda: VecNormalize(make_vec_env("Pendulum-v1", seed=1, env_kwargs={"max_episode_steps": 20})),
        {},
    ),
    "successes": (DQN, HER, lambda: make_vec_env(lambda: BitFlippingEnv(3), seed=1), {"deterministic": False}),
    "recurrent": (RecurrentPPO, LSTM, lambda: make_vec_env("CartPole-v1", 2, seed=1), {}),
}
ATTRIBUTES = ["best_mean_reward", "last_mean_reward", "evaluations_results", "evaluations_length"]
ATTRIBUTES += ["evaluations_timesteps", "evaluations_successes", "n_calls", "num_timesteps"]


@pytest.mark.parametrize("name", SETUPS)
def test_the_same_keys_files_attributes_and_stopping_step(name, tmp_path):
    algorithm, options, make, arguments = SETUPS[name]

    def run(kind, folder):
        stop = callbacks.StopTrainingOnNoModelImprovement(1)
        callback = kind(make(), None, stop, 7, 20, str(folder), str(folder), verbose=0, **arguments)
        model = tiny(algorithm, make(), **options)
        model.set_logger(logger.configure(str(folder), ["csv"]))
        model.learn(300, callback=callback)
        with open(folder / "progress.csv") as file:
            rows = [row for row in csv.DictReader(file) if row["eval/mean_reward"]]
        return callback, model, rows, dict(np.load(folder / "evaluations.npz"))

    (ours, model, rows, arrays), (theirs, expected, their_rows, their_arrays) = (
        run(sn.EvalCallback, tmp_path / "a"),
        run(callbacks.EvalCallback, tmp_path / "b"),
    )
    assert [getattr(ours, each) for each in ATTRIBUTES] == [getattr(theirs, each) for each in ATTRIBUTES]
    assert model.num_timesteps == expected.num_timesteps and vars(theirs).keys() <= vars(ours).keys()
    assert all(map(torch.equal, model.policy.parameters(), expected.policy.parameters()))
    assert [{k: v for k, v in row.items() if not k.startswith("value/")} for row in rows] == their_rows
    assert arrays.keys() == their_arrays.keys() and all(np.array_equal(arrays[k], their_arrays[k]) for k in arrays)
    assert {each.name for each in (tmp_path / "a").iterdir()} - {each.name for each in (tmp_path / "b").iterdir()} == {
        "evaluations.jsonl"
    }
    assert sn.load_history(tmp_path / "a") == ours.history and ("success_rate" in ours.history[0]) == (
        name == "successes"
    )
    for row, result, returns in zip(rows, ours.history, arrays["results"], strict=True):
        assert float(row["value/episode_return"]) == pytest.approx(float(row["eval/mean_reward"]))
        assert sorted(result.episodes.returns) == pytest.approx(sorted(returns))


def test_it_is_sb3s_class_with_its_signature():
    assert issubclass(sn.EvalCallback, callbacks.EvalCallback)
    assert inspect.signature(sn.EvalCallback) == inspect.signature(callbacks.EvalCallback)


def test_its_intervals_and_their_options():
    stop = sn.StopTrainingOnValueThreshold(0.5, contrast="success_rate", verbose=0)
    callback = sn.EvalCallback(Monitor(Toss(0.9)), None, callbacks.CallbackList([stop]), 60, 32, verbose=0)
    callback.value_options = {"confidence_level": 0.9}
    assert tiny(PPO, Toss(0.9), **SMALL).learn(320, callback=callback).num_timesteps == 32
    found, expected = callback.history[0]["success_rate"], stats.binomtest(int(sum(callback._is_success_buffer)), 60)
    assert (found.low, found.high) == pytest.approx(expected.proportion_ci(0.9))


def test_masks_and_an_agent_without_gamma():
    def make():
        return Monitor(InvalidActionEnvDiscrete(dim=8, ep_length=5, n_invalid_actions=7))

    callback = sn.EvalCallback(make(), eval_freq=32, verbose=0)
    tiny(MaskablePPO, make(), **SMALL).learn(32, callback=callback)
    assert callback.last_mean_reward == 5
    callback = sn.EvalCallback(Monitor(gym.make("CartPole-v1")), eval_freq=5, verbose=0)
    model = ARS("LinearPolicy", "CartPole-v1", n_delta=1, seed=0).learn(10, callback=callback)
    assert list(callback.history[0]) == ["episode_return"]
    result = by_episodes("CartPole-v1", 6, model, gamma=None, contrasts={"x": sn.EpisodeReturn()})
    assert result["x"].estimate == pytest.approx(result.episodes.lengths.mean())


def test_what_sb3_accepts_gets_a_warning_and_goes_on():
    own = Monitor(Chain())
    for training, held_out, message in (
        (own, own, "is the training env"),
        (Chain(), Monitor(Chain(reward=np.nan)), "no intervals"),
    ):
        with pytest.warns(sn.EvaluationWarning, match=message):
            model = tiny(PPO, training, **SMALL).learn(3, callback=sn.EvalCallback(held_out, eval_freq=32, verbose=0))
        assert model.num_timesteps == 32


def test_a_real_atari_game_is_scored_whole():
    gym.register_envs(ale_py)

    def make():
        return VecFrameStack(make_atari_env("SpaceInvadersNoFrameskip-v4", seed=vector_seed(0)), 4)

    model = tiny(
        PPO,
        make(),
        "CnnPolicy",
        n_steps=8,
        batch_size=8,
        policy_kwargs={"features_extractor_kwargs": {"features_dim": 8}},
    )
    returns, lengths = evaluate_policy(model, make(), 1, return_episode_rewards=True)
    result = by_episodes(make(), 1, model)
    assert (result.episodes.returns.tolist(), result.episodes.lengths.tolist()) == (returns, lengths)
    assert result["start"].estimate < returns[0] / 5


def test_the_zoo_trains_prunes_and_plots_with_it(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "callback.md").read_text(encoding="utf-8")
    recipe = re.search(r"```py\n(# zoo_train.py.*?)\ntrain\(\)\n```", page, re.DOTALL)[1]
    script = f"""{recipe}
import sys, optuna
from rl_zoo3.plots.all_plots import all_plots
from rl_zoo3.callbacks import TrialEvalCallback
common = "zoo --algo a2c --env CartPole-v1 -n 400 --seed 0 --device cpu --eval-episodes 5 --verbose 0"
sys.argv = f"{{common}} --eval-freq 200".split()
train()
optuna.Trial.should_prune = lambda trial: trial.number == 1
sys.argv = f"{{common}} -f search -optimize --n-trials 2 --n-evaluations 2 --no-optim-plots".split()
sys.argv += "--storage sqlite:///s.db --study-name s".split()
train()
print("STATES", [each.state.name for each in optuna.load_study(study_name="s", storage="sqlite:///s.db").trials])
sys.argv = "plot -a a2c -e CartPole-v1 -f logs -o table --no-display -l ours".split()
all_plots()
print("OURS", issubclass(TrialEvalCallback, sntd_gym.EvalCallback))
"""
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, text=True, capture_output=True)
    assert "STATES ['COMPLETE', 'PRUNED']" in output.stdout and "OURS True" in output.stdout, output.stderr
    folder = tmp_path / "logs" / "a2c" / "CartPole-v1_1"
    mean = np.load(folder / "evaluations.npz")["results"][-1].mean()
    assert sn.load_history(folder)[-1]["episode_return"].estimate == pytest.approx(mean)
    assert re.search(rf"\|\s*{mean:.0f} \+/- ", output.stdout)


def once(kind, env, training=None, **options):
    callback = kind(env, eval_freq=32, verbose=0, **options)
    tiny(PPO, training or Chain(), **SMALL).learn(32, callback=callback)
    return callback


def test_a_subclass_sees_what_it_sees_under_sb3s():
    def subclass(base):
        class Mine(base):
            def __init__(self, *arguments, **options):
                super().__init__(*arguments, **options)
                self.history, self.n_evaluations, self.contrasts, self._name, self._latest = [], 10, None, "mine", 0
                self.seen = []

            def _log_success_callback(self, local, module):
                self.seen.append((sorted(local), local["model"] is self.model, local["callback"], module["__name__"]))

            def _on_step(self):
                going_on = super()._on_step()
                self.history.append(self.last_mean_reward)
                return going_on

            _play = _say = _keep = _settings = _summary = None

        return once(Mine, Monitor(Chain()))

    ours, theirs = subclass(sn.EvalCallback), subclass(callbacks.EvalCallback)
    for name in ("history", "n_evaluations", "contrasts", "_name", "_latest"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert [(*each[:2], each[2].__name__, each[3]) for each in ours.seen] == [
        (*each[:2], each[2].__name__, each[3]) for each in theirs.seen
    ]
    assert set(dir(sn.EvalCallback)) - set(dir(callbacks.EvalCallback)) == {"__getattr__"}


def test_the_history_of_the_class_itself_can_be_replaced():
    callback, own = sn.EvalCallback(Monitor(Chain()), eval_freq=32, verbose=0), []
    callback.history = own
    tiny(PPO, Chain(), **SMALL).learn(64, callback=callback)
    assert len(own) == callback.n_evaluations == 2


def test_a_subclass_says_what_a_success_is():
    def logging(flag):
        class Mine(sn.EvalCallback):
            def _log_success_callback(self, local, module):
                self._is_success_buffer += [flag] * bool(local["done"])

        return once(Mine, Monitor(Toss(0.0)), n_eval_episodes=20).history[0]

    assert logging(True)["success_rate"].estimate == 1
    with pytest.warns(sn.EvaluationWarning, match="one flag an episode"):
        assert "success_rate" not in logging(0.5)


class Costs(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return observations, -rewards, *rest


def test_a_reward_wrapper_outside_vec_normalize():
    def result(norm_reward):
        training, held_out = (
            Costs(VecNormalize(make_vec_env(Chain), norm_obs=False, norm_reward=norm_reward)) for _ in range(2)
        )
        return once(sn.EvalCallback, held_out, training).history[0]

    assert result(False)["start"].estimate == pytest.approx(-2.71)
    with pytest.warns(sn.EvaluationWarning, match="norm_reward=False"):
        assert list(result(True)) == ["episode_return"]


def test_a_second_run_in_a_folder_sets_the_first_history_aside(tmp_path):
    first, second = (once(sn.EvalCallback, Monitor(Chain(reward=r)), log_path=str(tmp_path)) for r in (1.0, 2.0))
    assert (
        sn.load_history(tmp_path) == second.history
        and sn.load_history(tmp_path / "evaluations.jsonl.1") == first.history
    )


@pytest.mark.filterwarnings("ignore:.*no variation")
def test_two_callbacks_with_one_log_path_keep_their_histories_apart(tmp_path):
    options = {"eval_freq": 32, "verbose": 0, "log_path": str(tmp_path)}
    both = [sn.EvalCallback(Monitor(Chain()), **options), sn.SNInferenceCallback(Chain, n_eval_steps=100, **options)]
    with pytest.warns(sn.EvaluationWarning, match="writes evaluations-2.jsonl"):
        tiny(PPO, Chain(), **SMALL).learn(64, callback=both)
    assert [sn.load_history(path) for path in (tmp_path, tmp_path / "evaluations-2.jsonl")] == [c.history for c in both]
