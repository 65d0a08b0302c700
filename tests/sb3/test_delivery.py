"""Evaluating a model is apart from delivering its result."""

import pickle

import pandas as pd
from models import have_same_weights, tiny
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure

import sntd_gym as sn
from sntd_gym.evaluation.evaluate import make_question
from sntd_gym.sb3.evaluation import Job, ModelEvaluator
from sntd_gym.sb3.saving import SavedModel
from sntd_gym.sb3.statistics import Statistics

CART = "CartPole-v1"


def evaluated(model, evaluator):
    question = make_question(model, is_callback=True, n_steps=2000, seed=0)
    return evaluator.evaluate(Job(model, CART, question, Statistics.of(make_vec_env(CART))))


def test_an_evaluation_depends_only_on_its_model_and_its_question(tmp_path):
    model = tiny(PPO, CART)
    model.save(tmp_path / "snapshot")
    evaluator = ModelEvaluator()
    other = evaluated(tiny(PPO, CART, seed=1), evaluator)
    found = evaluated(model, evaluator)
    assert found != other
    assert evaluated(model, evaluator) == found
    assert evaluated(PPO.load(tmp_path / "snapshot"), ModelEvaluator()) == found
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_late_evaluation_is_stamped_logged_and_saved_as_its_own_models(tmp_path, capsys):
    callback = sn.SNInferenceCallback(CART, eval_freq=0, log_path=tmp_path, best_model_save_path=tmp_path)
    model = tiny(PPO, CART, n_steps=32, batch_size=32)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(32, callback).save(tmp_path / "snapshot")
    model.learn(64, callback, reset_num_timesteps=False)
    snapshot = PPO.load(tmp_path / "snapshot")

    evaluation = evaluated(snapshot, ModelEvaluator())
    assert callback._deliver(evaluation, lambda: SavedModel.of(snapshot), 32)

    assert [result.timesteps for result in sn.load_history(tmp_path)] == [32]
    assert callback.best_result.timesteps == 32
    assert "Eval num_timesteps=32:" in capsys.readouterr().out
    logged = pd.read_csv(tmp_path / "progress.csv").dropna(subset="value/start")
    assert logged["time/total_timesteps"].tolist() == [32]
    best = PPO.load(tmp_path / "best_model")
    assert have_same_weights(best, snapshot)
    assert not have_same_weights(best, model)
