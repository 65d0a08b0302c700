"""Training logs as the runs of across_seeds and learning_curve."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from logs import write_events
from models import tiny
from stable_baselines3 import A2C
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import sntd_gym as sn


def points(runs, name, **options):
    return [(point.timesteps, point[name].estimate) for point in sn.learning_curve(runs, **options)]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Each seed's folder has SB3's four kinds of log, each in a folder of its own."""
    root = tmp_path_factory.mktemp("runs")
    for seed in range(3):
        folder = root / str(seed)
        model = tiny(A2C, make_vec_env("CartPole-v1", seed=seed, monitor_dir=str(folder / "monitor")), seed=seed)
        logger = configure(str(folder / "csv"), ["csv"])
        logger.output_formats += configure(str(folder / "events"), ["tensorboard"]).output_formats
        model.set_logger(logger)
        env = make_vec_env("CartPole-v1", seed=seed)
        model.learn(120, EvalCallback(env, eval_freq=40, log_path=str(folder / "npz"), verbose=0), log_interval=1)
        logger.close()
    return lambda kind: [root / str(seed) / kind for seed in range(3)]


@pytest.mark.parametrize("kind", ["csv", "events"])
def test_sb3s_logs_agree_with_its_evaluations(trained, kind):
    expected = sn.across_seeds(trained("npz"))
    for metric, names in [(None, ["episode_return", "episode_length"]), ("eval/mean_reward", ["episode_return"])]:
        found = sn.across_seeds(trained(kind), metric=metric)
        assert list(found) == names and found.timesteps == 120
        assert found["episode_return"].low == pytest.approx(expected["episode_return"].low, rel=1e-4)
    curves = [points(trained(each), "episode_return") for each in (kind, "npz")]
    np.testing.assert_allclose(*curves, rtol=1e-6)


def test_any_tag_or_column_is_what_tensorboard_and_pandas_read(trained):
    tag = "train/value_loss"
    theirs = EventAccumulator(str(trained("events")[0])).Reload().Scalars(tag)
    assert points(trained("events")[:1], tag, metric=tag) == [(each.step, each.value) for each in theirs]
    rows = pd.read_csv(trained("csv")[0] / "progress.csv")[["time/total_timesteps", tag]].dropna()
    np.testing.assert_allclose(points(trained("csv")[:1], tag, metric=tag), rows)


@pytest.mark.parametrize("kind", ["csv", "events", "npz"])
def test_an_unknown_or_ambiguous_metric_lists_those_found(trained, kind):
    with pytest.raises(ValueError, match=r"no metric 'reward'.*'episode_length', 'episode_return'"):
        sn.across_seeds(trained(kind), metric="reward")
    with pytest.raises(ValueError, match=r"fits several.*'episode_return'"):
        sn.learning_curve(trained(kind), metric="*e*")


def test_training_returns_keep_a_name_of_their_own(trained, tmp_path):
    with pytest.warns(sn.EvaluationWarning) as caught:
        found = sn.across_seeds(trained("monitor"))
    means = [pd.read_csv(folder / "0.monitor.csv", skiprows=1)["r"].mean() for folder in trained("monitor")]
    assert list(found) == ["training_return"] and "no evaluation" in str(caught[0].message)
    assert list(found.scores["training_return"].values()) == pytest.approx(means)
    with pytest.raises(ValueError, match=r"no metric 'episode_return'.*'training_return'"):
        sn.across_seeds(trained("monitor"), metric="eval/mean_reward")
    write_events(tmp_path, {"rollout/ep_rew_mean": [(1, 2.0)]})
    (tmp_path / "monitor.csv").write_text("r,l,t\n1,1,1\n")
    with pytest.raises(ValueError, match=r"no evaluations.*'rollout/ep_rew_mean', 't', 'training_return'"):
        sn.across_seeds([tmp_path])


@pytest.mark.filterwarnings("ignore:.*It is no evaluation")
def test_a_monitors_curve_is_the_mean_of_its_last_hundred_episodes(tmp_path):
    table = pd.DataFrame({"r": np.arange(300.0) ** 2, "l": 1 + np.arange(300) % 7, "t": 0.5, "cost": 2.0})
    table.to_csv(tmp_path / "monitor.csv", index=False)
    expected = np.c_[table["l"].cumsum(), table["r"].rolling(100, min_periods=1).mean()]
    np.testing.assert_allclose(points([tmp_path], "r", metric="r"), expected)
    assert points([tmp_path], "cost", metric="cost")[-1] == (expected[-1, 0], 2)


def test_a_resumed_run_keeps_what_it_did_last(tmp_path):
    """By their names, the files are in the wrong order."""
    for name, began, records in [("c", 1, [(10, 1), (20, 2), (30, 3)]), ("b", 2, [(20, 4)]), ("a", 3, [(25, 5)])]:
        write_events(tmp_path / "PPO_0", {"eval/mean_reward": records}, name, began)
    with pytest.warns(sn.EvaluationWarning, match=r"goes back to timestep 20. .* replace the 2 that"):
        assert points([tmp_path], "episode_return") == [(10, 1), (20, 4), (25, 5)]
    with pytest.warns(sn.EvaluationWarning) as caught:
        assert sn.across_seeds([tmp_path])["episode_return"].estimate == 5
    assert "reached timestep 30 and went back" in str(caught[0].message)
    write_events(tmp_path / "PPO_1", {"eval/mean_reward": [(1, 1)]})
    with pytest.raises(ValueError, match=r"several runs, in \['PPO_0', 'PPO_1'\]"):
        sn.across_seeds([tmp_path, tmp_path / "PPO_1"])


def test_seeds_at_different_steps_are_interpolated_and_never_extrapolated(tmp_path):
    logged = [[(10, 0), (30, 4), (50, 0)], [(20, 10), (40, 20)]]
    runs = [write_events(tmp_path / str(i), {f"return of {i}": each}) for i, each in enumerate(logged)]
    with pytest.warns(sn.EvaluationWarning) as caught:
        assert points(runs, "return*", metric="return*") == [(10, 0), (20, 6), (30, 9.5), (40, 11), (50, 0)]
    assert "interpolated" in str(caught[0].message) and "1 (20 to 40)" in str(caught[1].message)


@pytest.mark.parametrize("damage", [lambda data: data[:-3], lambda data: data[:-6] + b"\1" + data[-5:]])
def test_a_cut_off_or_damaged_event_is_left_out_with_a_warning(tmp_path, damage):
    (file,) = write_events(tmp_path, {"eval/mean_reward": [(1, 10), (2, 20), (3, 30)]}).iterdir()
    file.write_bytes(damage(file.read_bytes()))
    (tmp_path / "events.out.tfevents.empty").touch()
    with pytest.warns(sn.EvaluationWarning, match="cut off or damaged after 2 records"):
        assert points([tmp_path], "episode_return") == [(1, 10), (2, 20)]


def test_scalars_are_read_as_tensors_too_and_other_summaries_are_not_metrics(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("x", 0.1, 7, new_style=True, double_precision=True)
        writer.add_text("notes", "text")
        writer.add_histogram("weights", np.arange(5))
    assert points([tmp_path], "*", metric="*") == [(7, 0.1)]


def test_progress_with_gaps_a_divergence_and_a_cut_off_cell(tmp_path):
    rows = ["x,time/total_timesteps,eval/mean_reward", "1,5,", ",10,7", ",20,NaN", ",30,9", ",40,1"]
    (tmp_path / "progress.csv").write_text("\n".join(rows))
    with pytest.warns(sn.EvaluationWarning) as caught:
        curve = sn.learning_curve([tmp_path])
    found = {point.timesteps: [each.estimate for each in point.values()] for point in curve}
    assert found == {10: [7], 20: [], 30: [9]}
    assert "cut short" in str(caught[0].message) and "no finite value" in str(caught[1].message)


def test_a_table_with_a_column_of_seeds_holds_a_run_for_each(tmp_path):
    table = pd.DataFrame({"task": "a", "seed": [1, 2, 3] * 2, "frame": [0] * 3 + [9] * 3, "gain": [0, 0, 0, 4, 5, 9]})
    table.to_csv(file := tmp_path / "curves.csv")
    assert sn.across_seeds(file, metric="gain")["gain"] == sn.across_seeds([4, 5, 9])["score"]
    with pytest.raises(ValueError, match="given twice"):
        sn.across_seeds([file, file], metric="gain")
    table.assign(task=list("aaabbb")).to_csv(file)
    with pytest.raises(ValueError, match="several values of 'task'"):
        sn.across_seeds(file, metric="gain")
    table[:0].to_csv(file)
    with pytest.raises(ValueError, match="holds no value of 'gain'"):
        sn.across_seeds(file, metric="gain")


def test_a_table_of_episodes_is_one_evaluation(tmp_path):
    for seed in range(3):
        episodes = [{"sum_reward": seed + i, "success": i < seed, "seed": i} for i in range(4)]
        (tmp_path / f"{seed}.json").write_text(json.dumps({"per_episode": episodes}))
    found = quietly(sn.across_seeds, sorted(tmp_path.iterdir()))
    assert {name: each.estimate for name, each in found.items()} == {"episode_return": 2.5, "success_rate": 0.25}
