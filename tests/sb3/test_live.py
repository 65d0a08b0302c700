"""The paper's method during training, as its users meet it."""

import csv
import re

import gymnasium as gym
import matplotlib.pyplot as plt
import nbformat
import notebooks
import numpy as np
import pytest
import torch
from helpers import quietly
from models import tiny
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import logger
from stable_baselines3.common.env_util import make_vec_env
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("error::sntd_gym.EvaluationWarning")


def train(steps=64, env="CartPole-v1", folder=None, **options):
    callback = sn.SNInferenceCallback(env, **{"eval_freq": 32, "n_eval_steps": 3000, "verbose": 0, **options})
    model = tiny(PPO, env, n_steps=32, batch_size=32, n_epochs=1)
    if folder is not None:
        model.set_logger(logger.configure(str(folder), ["csv", "tensorboard"]))
    model.learn(steps, callback)
    return callback


def test_the_default_callback_runs_the_method():
    callback = sn.SNInferenceCallback("CartPole-v1", eval_freq=64, verbose=0)
    PPO("MlpPolicy", "CartPole-v1", n_steps=64, seed=0).learn(64, callback)
    result = callback.history[-1]
    found = result["td_start"]
    assert (found.method, found.status, found.target) == ("rr-td", "ok", "value")
    assert found.contains(result["start"].estimate) and result.design.stepsize > 0
    assert "critic" in result.design.methods["td_start"]


def test_it_is_printed_in_one_line_and_logged_and_stored_and_drawn(tmp_path, capsys):
    callback = train(folder=tmp_path, log_path=tmp_path, verbose=1, live_plot=True)
    legend, first, second = [line for line in capsys.readouterr().out.splitlines() if not line.startswith("Logging")]
    assert re.fullmatch(r"Eval: .* 95% interval.* td_start: rr-td.", legend)
    assert re.fullmatch(r"Eval num_timesteps=32: start .*, td_start .*\. New best!", first)
    assert second.startswith("Eval num_timesteps=64: ")
    row = next(row for row in csv.DictReader((tmp_path / "progress.csv").open()) if row["value/td_start"])
    assert (row["value/td_start_method"], row["value/start_method"]) == ("rr-td", "episodes")
    assert float(row["value/td_start_low"]) == callback.history[0]["td_start"].low
    assert sn.load_history(tmp_path) == callback.history
    height = plt.imread(tmp_path / "value.png").shape[0]
    assert height == pytest.approx(540, abs=1) and not plt.get_fignums()  # Two panels. Matplotlib 3.8 rounds down.
    assert sn.plot_history(callback.history).axes[2].get_title("left") == "td_start"
    assert len(sn.plot_history(callback.history, ax=plt.subplots(2)[1]).axes) == 2


def test_td_start_changes_no_other_number_and_ranks_no_model():
    default, asked = train(), train(contrasts={"start": sn.StartValue(), "episode_return": sn.EpisodeReturn()})
    for ours, theirs in zip(default.history, asked.history, strict=True):
        assert list(theirs) == ["start", "episode_return"] and all(ours[name] == theirs[name] for name in theirs)
    assert default.best_mean_reward == asked.best_mean_reward


def test_a_design_has_the_method_in_its_start():
    with pytest.warns(sn.EvaluationWarning):
        result = train(32, design=sn.Design(1e-4)).history[0]
    assert list(result) == ["start", "episode_return"] and result["start"].method == "rr-td"


@pytest.mark.parametrize(
    ("features", "status"),
    [
        (lambda x: [0.0], "no value"),
        (lambda x: [x[0]], "features too poor"),
        (lambda x: [1.0, 1e200 * float(x[0])], "diverged"),
    ],
)
def test_the_users_features_reach_it_and_its_status_speaks_alone(features, status, tmp_path, recwarn):
    (result,) = train(32, folder=tmp_path, features=features).history
    assert [found.status for found in result.values()] == ["ok", "ok", status]
    assert not [each for each in recwarn if each.category is not ResourceWarning]  # Those may be of earlier tests.
    events = EventAccumulator(str(tmp_path)).Reload()
    drawn = [events.Scalars(f"value/td_start{suffix}")[0].value for suffix in ("", "_low", "_high")]
    assert drawn == pytest.approx([result["td_start"].estimate] * 3, nan_ok=True)


def test_the_critic_as_features_follows_the_model(monkeypatch):
    seen, call = [], sn.CriticFeatures.__call__

    def noting(features, batch):
        seen.append(float(call(features, np.ones((1, 4), np.float32)).sum()))
        return call(features, batch)

    monkeypatch.setattr(sn.CriticFeatures, "__call__", noting)
    callback = train(96, features="critic")
    assert {(each.design.features, each.design.n_features) for each in callback.history} == {("CriticFeatures", 9)}
    assert len(set(seen)) == 3  # The first evaluation comes before the first update.
    with pytest.raises(TypeError, match="needs an SB3 model"):
        sn.evaluate_value("CartPole-v1", lambda x: 0, gamma=0.9, features="critic")
    with pytest.raises(TypeError, match=r"pass CriticFeatures\(model\)"):
        sn.watch(gym.make("CartPole-v1"), gamma=0.9, features="critic")


class Needle(gym.Env):
    """The start's value is a fast wave of the observation, which only the agent's critic knows."""

    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(-1, 1, 1).astype(np.float32), 0
        return self.x, {}

    def step(self, action):
        self.age += 1
        return self.x, float(np.sin(80 * self.x[0]) + self.np_random.normal(0, 0.1)), False, self.age == 30, {}


def test_the_agents_critic_is_one_more_feature():
    model = tiny(PPO, Needle())
    options = {"n_steps": 6000, "n_envs": 4, "seed": 0, "contrasts": {"td": sn.StartValue(method="rr-td")}}
    without = sn.evaluate_value(Needle, model, **options)["td"]
    model.policy.predict_values = lambda x: 1e-3 * torch.sin(80 * x)  # Its scale does not matter.
    found = sn.evaluate_value(Needle, model, **options)["td"]
    assert found.contains(0) and found.half_width < 0.75 * without.half_width
    wrapper = sn.PolicyEvaluationWrapper(Needle(), model)
    wrapper.collect(600)
    assert "critic" in quietly(wrapper.result).design.methods["td_start"]


@pytest.mark.parametrize(("eval_freq", "evaluations"), [(64, 1), (65, 0)])
@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_it_warns_at_the_start_exactly_if_there_will_be_no_evaluation(algorithm, eval_freq, evaluations, recwarn):
    options = {"n_steps": 32, "batch_size": 32} if algorithm is PPO else {"train_freq": 32}
    callback = sn.SNInferenceCallback("CartPole-v1", eval_freq=eval_freq, n_eval_steps=3000, verbose=0)
    tiny(algorithm, make_vec_env("CartPole-v1", 4), **options).learn(200, callback)
    said = [each for each in recwarn if "eval_freq=65 will not be reached" in str(each.message)]
    assert (len(callback.history), len(said)) == (evaluations, 1 - evaluations)


def test_errors_name_what_the_user_passed():
    with pytest.raises(ValueError, match=r"^n_eval_steps leaves 100 steps"):
        sn.SNInferenceCallback("CartPole-v1", n_eval_steps=100, n_envs=20)
    with pytest.raises(ValueError, match=r"got n_eval_episodes=5\. Pass n_eval_steps"):
        sn.SNInferenceCallback("CartPole-v1", n_eval_episodes=5, design=sn.Design(0.1))
    with pytest.raises(TypeError, match=r"pass design=Design\(stepsize=0.1\)"):
        sn.SNInferenceCallback("CartPole-v1", stepsize=0.1)
    model = tiny(PPO, "Pendulum-v1")
    for options in ({}, {"gamma": 0.9}):
        with pytest.raises((TypeError, ValueError), match="Pass the model itself"):
            sn.evaluate_value("Pendulum-v1", model.predict, **options)
        with pytest.raises((TypeError, ValueError), match="Pass the model itself"):
            sn.PolicyEvaluationWrapper(gym.make("Pendulum-v1"), model.predict, **options).collect(1)


def test_training_in_a_notebook_under_sb3s_progress_bar(tmp_path):
    source = """
import sntd_gym as sn
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
ours = sn.SNInferenceCallback("CartPole-v1", eval_freq=64, n_eval_steps=2000, live_plot=True, progress_bar=True)
sb3s = sn.EvalCallback(make_vec_env("CartPole-v1"), eval_freq=64)
PPO("MlpPolicy", "CartPole-v1", n_steps=64).learn(128, [ours, sb3s], progress_bar=True)
assert len(ours.history) == 2
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    (outputs,) = notebooks.execute(notebook, tmp_path)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert "td_start" in str(outputs) and not list(tmp_path.iterdir())
