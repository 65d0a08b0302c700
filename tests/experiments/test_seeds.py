"""The mean over training seeds."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import assert_covers, quietly
from logs import write_evaluations
from models import tiny
from scipy import stats
from stable_baselines3 import A2C
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env

import sntd_gym as sn
from sntd_gym.cli import main


def scores(rng, *shape):
    """One run in twenty fails."""
    return np.where(rng.random(shape) < 0.05, 2000, rng.normal(10_000, 500, shape))


@pytest.mark.parametrize("n", [3, 10])
def test_runs_that_now_and_then_fail_are_covered(n):
    samples = scores(np.random.default_rng(n), 500, 2, n)
    assert_covers([sn.across_seeds(a)["score"].contains(9600) for a, _ in samples])
    assert_covers([sn.across_seeds(a, baseline=b)["score"].contains(0) for a, b in samples])


def by_hand(scores):
    """The margins of a symmetric sample, as docs/method.md gives them, and their allowance upward."""
    n, mean, deviation = len(scores), np.mean(scores), np.std(scores, ddof=1)
    student = stats.t.ppf(0.975, n - 1) * deviation / n**0.5
    failure = 0.8 * np.log(20) / 2 * max(abs(mean), mean - min(scores)) / (n + 1)
    luck = ((min(mean, 20 * deviation) if mean > 0 else -mean) + 3 * deviation) / (n + 1)
    return max(student, failure), np.hypot(student, luck), luck


@pytest.mark.parametrize("scores", [[-10, -5, 0, 5, 10], [80, 100, 120], [499, 500, 501], [-201, -200, -199]])
def test_the_arms_by_hand(scores):
    found = sn.across_seeds(scores)["score"]
    assert (found.estimate - found.low, found.high - found.estimate) == pytest.approx(by_hand(scores)[:2])


def test_a_difference_is_welchs_with_half_the_luck_of_each_side():
    a, b = [-10, -5, 0, 5, 10], [-20, 1, 22]
    found = sn.across_seeds(a, baseline=b)["score"]
    arm = stats.ttest_ind(a, b, equal_var=False).confidence_interval().high + 1
    assert (found.low, found.high) == pytest.approx(
        (-1 - np.hypot(arm, by_hand(b)[2] / 2), -1 + np.hypot(arm, by_hand(a)[2] / 2))
    )


def test_a_difference_between_steady_algorithms_is_found_nearly_as_often_as_by_welch():
    better, worse = np.random.default_rng(0).normal([[[10_000]], [[8700]]], 1000, (2, 300, 10))
    found = [sn.across_seeds(a, baseline=b)["score"] for a, b in zip(better, worse, strict=True)]
    welch = stats.ttest_ind(better, worse, axis=1, equal_var=False, alternative="greater").pvalue < 0.025
    assert sum(gap.low > 0 for gap in found) >= 0.7 * welch.sum()
    assert_covers([gap.contains(1300) for gap in found])


def test_equal_seeds_on_each_side_have_a_difference():
    found = sn.across_seeds([500] * 5, baseline=[200] * 5)["score"]
    half_a_failure = 0.8 * np.log(20) / 2 / 6 / 2
    assert found.status == "ok"
    assert (found.low, found.high) == pytest.approx((300 - 500 * half_a_failure, 300 + 200 * half_a_failure))


def test_paired_seeds_are_a_paired_t_interval_with_the_same_luck():
    b = np.array([-20.0, 1, 22, -7, 4])
    a = b + np.array([1, 3, 5, 7, 9]) - 5
    found = sn.across_seeds(a, baseline=b, paired=True)["score"]
    student = stats.ttest_rel(a, b).confidence_interval().high
    assert found.high == pytest.approx(np.hypot(student, by_hand(a)[2] / 2))
    assert found.half_width < sn.across_seeds(a, baseline=b)["score"].half_width / 3


def test_pairs_are_matched_by_their_seeds_where_a_table_has_them():
    a = pd.DataFrame({"seed": [1, 2, 3, 4], "value": [-9.0, 2, 12, 30]})
    b = a.assign(value=a.value - [1, 2, 3, 2])
    (found,) = sn.across_seeds(a, baseline=b[::-1], paired=True).values()
    assert found == sn.across_seeds(a.value.tolist(), baseline=b.value.tolist(), paired=True)["score"]
    with pytest.raises(ValueError, match="the same seeds throughout"):
        sn.across_seeds(a, baseline=b.assign(seed=[1, 2, 3, 5]), paired=True)


@pytest.mark.parametrize("scores", [[20, 35, 524], [990, 995, 999], [0, 0, 0], [1000] * 4, [0, 0, 400, 0]])
@pytest.mark.parametrize("top", [1000, np.inf])
def test_within_a_range_the_place_of_zero_does_not_matter(scores, top):
    found, moved = (
        quietly(sn.across_seeds, np.add(scores, shift), score_range=(shift, top + shift))["score"]
        for shift in (0, -1000)
    )
    assert found.status == moved.status
    assert (moved.low, moved.high) == pytest.approx((found.low - 1000, found.high - 1000), nan_ok=True)
    if top == 1000:
        assert found.status == "ok" and 0 <= found.low < found.high <= 1000


def test_a_failed_seed_is_worth_the_lowest_score():
    found = sn.across_seeds([-11, -10, -9], score_range=(-1000, 0))["score"]
    assert found.low == pytest.approx(-10 - 0.8 * np.log(20) / 2 * 990 / 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score_range": (0, 2)}, r"scores 3, outside score_range"),
        ({"score_range": (5, 0)}, "low < high"),
        ({"score_range": (-np.inf, np.inf)}, "at most one of them infinite"),
        ({"score_range": 1000}, "must be .low, high."),
        ({"paired": True}, "needs a baseline"),
        ({"paired": True, "baseline": [1, 2, 3, 4]}, "the same seeds"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sn.across_seeds([1, 2, 3], **options)


def test_seeds_that_scored_nothing_give_no_scale_unless_a_baseline_or_a_range_does():
    with pytest.warns(sn.EvaluationWarning, match="scored exactly 0"):
        assert sn.across_seeds([0, 0, 2, 4, 3, 6])["score"].status == "rare events"
    assert sn.across_seeds([0, 1, 2, 4, 3, 6])["score"].status == "ok"
    assert sn.across_seeds([90, 100, 110], baseline=[0, 0, 2])["score"].status == "ok"
    runs = [sn.evaluate_episodes(np.arange(100) < won) for won in (0, 0, 3)]
    found = sn.across_seeds(runs)["success_rate"]
    assert found.status == "ok" and found.high == pytest.approx(0.01 + 0.8 * np.log(20) / 2 * 0.99 / 4, rel=0.01)


def test_a_rate_and_a_length_stay_within_what_they_can_be(tmp_path):
    wins = [10, 9, 6]
    for seed, won in enumerate(wins):
        (folder := tmp_path / str(seed)).mkdir()
        flags = [np.arange(10) < won]
        np.savez(
            folder / "evaluations.npz", timesteps=[1], results=flags, ep_lengths=[[1 + 30 * seed] * 10], successes=flags
        )
    folders, results = sorted(tmp_path.iterdir()), [sn.evaluate_episodes(np.arange(10) < won) for won in wins]
    for summary in (sn.across_seeds(folders), sn.learning_curve(folders)[0], sn.across_seeds(results)):
        found = summary["success_rate"]
        assert found.high == 1 and found.low == pytest.approx(0.2, abs=0.1) and found.at_level(0.999).low == 0
    assert sn.across_seeds(folders)["episode_length"].low == 1
    difference = sn.across_seeds(results, baseline=[sn.evaluate_episodes(np.arange(9) < k) for k in (0, 1, 5)])
    assert difference["success_rate"].high == 1


def test_successes_that_are_no_flags_are_not_taken_to_end_at_one(tmp_path):
    progress = [0.9, 0.95, 0.7]
    files = [tmp_path / f"{seed}.npz" for seed in range(3)]
    for file, each in zip(files, progress, strict=True):
        np.savez(file, timesteps=[1], results=[[each]], ep_lengths=[[100 * each]], successes=[[each]])
    assert sn.across_seeds(files)["success_rate"].high == sn.across_seeds(progress)["score"].high > 1


def test_too_few_seeds_and_no_variation():
    assert [quietly(sn.across_seeds, each)["score"].status for each in ([1], [1, 2], [5, 5, 5])] == [
        "too few seeds"
    ] * 2 + ["no variation"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Written by SB3's own callback, but for the last. The first run is longer."""
    root = tmp_path_factory.mktemp("runs")
    for seed in range(4):
        kind = sn.EvalCallback if seed == 3 else EvalCallback
        callback = kind(make_vec_env("CartPole-v1", seed=seed), eval_freq=20, log_path=str(root / str(seed)), verbose=0)
        tiny(A2C, "CartPole-v1", seed=seed).learn(40 if seed else 60, callback=callback)
    return [root / str(seed) for seed in range(4)]


def means(folders, index):
    return [np.load(folder / "evaluations.npz")["results"][index].mean() for folder in folders]


def test_sb3s_folders_count_as_one_seed_each(folders):
    with pytest.warns(sn.EvaluationWarning) as caught:
        found = sn.across_seeds(folders)
    assert found["episode_return"] == sn.across_seeds(means(folders, -1))["score"] and found.n_seeds == 4
    assert "different timesteps" in str(caught[0].message) and "start has no finite value" in str(caught[1].message)


def test_a_curve_says_what_each_point_rests_on(folders):
    with pytest.warns(sn.EvaluationWarning, match="1 to 3 seeds"):
        curve = sn.learning_curve(folders[:3])
    assert [(point.timesteps, point.n_seeds) for point in curve] == [(20, 3), (40, 3), (60, 1)]
    assert curve[1]["episode_return"].estimate == pytest.approx(np.mean(means(folders[:3], 1)))
    panel = sn.plot_history(curve, "episode_return").axes[0]
    assert [line.get_ydata()[0] for line in panel.lines[:3]] == means(folders[:3], 0)
    history = sn.load_history(folders[3])
    assert [point["start"].estimate for point in sn.learning_curve([history])] == [
        each["start"].estimate for each in history
    ]


def test_bad_runs_are_named(folders, tmp_path):
    whole = (folders[0] / "evaluations.npz").read_bytes()
    for content in (b"", whole[: len(whole) // 2], b"text"):
        (tmp_path / "evaluations.npz").write_bytes(content)
        with pytest.raises(ValueError, match=rf"{tmp_path.name}.evaluations\.npz is torn"):
            sn.across_seeds([*folders, tmp_path])
    np.savez(tmp_path / "evaluations.npz", timesteps=[1], results=np.array([[{}]], object))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        sn.learning_curve([tmp_path])
    with pytest.raises(ValueError, match="given twice"):
        sn.across_seeds([*folders, folders[0] / ".." / "0" / "evaluations.npz"])
    (shutil.copytree(folders[0], tmp_path / "other") / "Acrobot-v1").mkdir()
    (tmp_path / "other" / "Acrobot-v1" / "config.yml").touch()
    with pytest.raises(ValueError, match=r"other.evaluations\.npz has env='Acrobot-v1'"):
        sn.across_seeds([folders[3], tmp_path / "other"])
    for runs in ("no path", [[1.0, 2.0]], []):
        with pytest.raises(TypeError, match="run"):
            sn.across_seeds(runs)


def test_the_command(folders, tmp_path, capsys):
    a, b = map(str, folders[:2]), map(str, folders[2:])
    assert main(["seeds", *a, "--baseline", *b, "--json", "-o", str(tmp_path / "a.png")]) == 0
    found = json.loads(capsys.readouterr().out)["intervals"]["episode_return"]["estimate"]
    assert found == pytest.approx(np.mean(means(folders[:2], -1)) - np.mean(means(folders[2:], -1)))
    assert main(["seeds", *map(str, folders)]) == 0 and "mean of 4 seeds" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("words", [["--score-range", "-inf", "0"], ["--score-range=-inf,0"]])
def test_the_command_takes_a_range_a_timestep_and_pairs(tmp_path, capsys, words):
    ends = {"a": [-1, -2, -9], "b": [-3, -5, -13]}
    a, b = (
        [str(write_evaluations(tmp_path / f"{side}{seed}", [-50, end, 0])) for seed, end in enumerate(ends[side])]
        for side in ends
    )
    assert main(["seeds", *a, "--baseline", *b, *words, "--paired", "--at", "2e2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["intervals"]["episode_return"]
    expected = sn.across_seeds(ends["a"], baseline=ends["b"], paired=True, score_range=(-np.inf, 0))["score"]
    assert (found["low"], found["high"]) == pytest.approx((expected.low, expected.high))
