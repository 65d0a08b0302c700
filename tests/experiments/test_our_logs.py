"""What our callbacks write is read with no option, and gives the numbers of their `history`."""

import shutil

import numpy as np
import pytest
from helpers import Autoregression, quietly
from logs import command, means
from stable_baselines3.common.logger import configure
from trainings import small_ppo

import sntd_gym as sn


def train(logs, seed, env="CartPole-v1", formats=None, **options):
    """As the README does. Returns the history."""
    callback = sn.SNInferenceCallback(env, eval_freq=32, n_eval_steps=2000, log_path=logs, verbose=0, **options)
    model = small_ppo(env if isinstance(env, str) else env(), seed=seed, tensorboard_log=str(logs))
    if formats:
        model.set_logger(configure(str(logs / "other"), formats))
    quietly(model.learn, 64, callback).logger.close()
    return callback.history


def mean_of(histories, name="episode_return"):
    return np.mean([history[-1][name].estimate for history in histories])


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    root = tmp_path_factory.mktemp("sweep") / "logs"
    rates = {"lr0.1": (0, 1, 2), "lr0.3": (3, 4, 5)}
    return root, {rate: [train(root / rate / f"seed_{seed}", seed) for seed in own] for rate, own in rates.items()}


def test_a_sweep_and_each_part_of_it(sweep, capsys):
    root, histories = sweep
    found, said = means(capsys, root)
    assert found == {(rate, "CartPole-v1"): mean_of(own) for rate, own in histories.items()}
    assert "warning" not in said
    assert means(capsys, root / "lr0.1")[0] == {("lr0.1", "CartPole-v1"): mean_of(histories["lr0.1"])}
    found, said = means(capsys, root / "lr0.1" / "seed_0")
    assert found == {("PPO", "CartPole-v1"): mean_of(histories["lr0.1"][:1])}
    assert "Skipped" not in said


def test_the_history_settles_that_a_name_is_no_task(sweep, tmp_path, capsys):
    root, histories = sweep
    for run in root.glob("*/seed_*"):
        shutil.copytree(run, tmp_path / "logs" / run.name.replace("seed", run.parent.name))
    assert means(capsys, tmp_path / "logs")[0] == {
        (rate, "CartPole-v1"): mean_of(own) for rate, own in histories.items()
    }


def test_the_events_alone_and_the_exported_table(sweep, tmp_path):
    root, histories = sweep
    for seed, history in enumerate(histories["lr0.1"]):
        shutil.copytree(root / "lr0.1" / f"seed_{seed}" / "PPO_1", tmp_path / "events" / str(seed))
        sn.export_csv(history, tmp_path / f"{seed}.csv")
    expected = sn.across_seeds(histories["lr0.1"])
    for runs, metric in [
        (tmp_path / "events", None),
        (sorted(tmp_path.glob("*.csv")), None),
        (tmp_path / "events", "start"),
    ]:
        found = sn.across_seeds(runs, metric=metric)[metric or "episode_return"]
        assert found.low == pytest.approx(expected[metric or "episode_return"].low, rel=1e-5)
    assert set(sn.across_seeds(tmp_path / "events")) == set(expected)


def test_trainings_that_share_a_folder_are_told_apart_by_their_histories(tmp_path, capsys):
    carts = [train(tmp_path / "logs", seed) for seed in range(2)]
    pendulum = train(tmp_path / "logs", 0, "Pendulum-v1")
    found = means(capsys, tmp_path / "logs")[0]
    assert found == {("PPO", "CartPole-v1"): mean_of(carts), ("PPO", "Pendulum-v1"): mean_of([pendulum])}


@pytest.mark.parametrize("formats", [["csv"], ["json"], ["tensorboard"]])
def test_a_named_callback_with_a_last_evaluation(formats, tmp_path):
    history = train(tmp_path, 0, formats=formats, name="greedy", final_eval=True)
    expected = [history[0]["episode_return"].estimate, history[-1]["episode_return"].estimate]
    for run in (tmp_path, tmp_path / "other"):
        assert sn.read_runs([run]).value.tolist() == pytest.approx(expected)


def test_a_task_that_never_ends_is_scored_by_its_average_reward(tmp_path, capsys):
    history = train(tmp_path / "logs", 0, Autoregression)
    assert list(means(capsys, tmp_path / "logs")[0].values()) == [mean_of([history], "average_reward")]
    assert "\naverage_reward " in command(capsys, "seeds", tmp_path / "logs" / "PPO_1")[1]
