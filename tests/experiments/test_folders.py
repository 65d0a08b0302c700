"""Folders in layouts that we do not know. Three seeds end at 90, 100 and 116, so an algorithm's mean is 102."""

import json

import numpy as np
import pandas as pd
import pytest
from logs import FINALS, advised, command, means, write_evaluations, write_events
from torch.utils.tensorboard import SummaryWriter

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("error::sntd_gym.EvaluationWarning")
IDS = ["1jyr6z10", "x8k2m4pq", "qzweabrt", "77ab0c1d", "m3n4b5v6", "zz91kd0a"]


def write(path, score):
    if path.suffix == ".csv":
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"step": [1000, 2000], "reward": [7, score]}).to_csv(path, index=False)
    else:
        write_events(path, {"eval/mean_reward": [(1000, 7), (2000, score)]})


def sweep(root, layout, names=("alpha", "beta")):
    """The k-th name's mean is 102 - 40 k."""
    for k, name in enumerate(names):
        for seed, score in enumerate(FINALS):
            run = 3 * k + seed
            path = layout.format(name=name, seed=seed, run=run, id=IDS[run % 6], time=f"2025-03-04_10-2{run % 10}-00")
            write(root / path, score - 40 * k)
    return root


UNKNOWN = [
    ("{name}-seed{seed}", ["alpha", "beta"]),
    ("{name}-seed{seed}", ["lr0.001", "lr0.003", "lr3e-4"]),
    ("{name}{seed}", ["alpha", "beta"]),
    ("{name}-{seed}", ["td3", "sac"]),
    ("{name}/{id}", ["ours", "baseline"]),
    ("{name}-{id}/tb", ["ours", "theirs"]),
    ("{name}__{time}", ["qmix", "vdn"]),
    ("{time}_{name}-s{seed}", ["big_net", "small_net"]),
    ("{name}/{time}", ["batch_32", "batch_64"]),
    ("{name}/{seed}/{time}/logs", ["baseline", "batch-64"]),
    ("Maze-v0-{name}-s{seed}/tb", ["big_net", "small_net"]),
    ("results/{name}/trial{seed}/.summary/0", ["alpha", "beta"]),
    ("{name}/rep{seed}", ["lr0.1/gamma0.9", "lr0.1/gamma0.99", "lr0.3/gamma0.9"]),
    ("{name}-r{seed}", ["PPO_Maze-v0_wide", "A2C_Maze-v0_wide", "PPO_Maze-v0_deep"]),
    ("{name}_seed{seed}.csv", ["alpha", "beta"]),
    ("{name}/{seed}1", ["no_rtg_Maze-v0_23-04-2018_12-32-58", "rtg_Maze-v0_14-09-2019_17-26-16"]),
    ("{name}/{seed}/log.csv", ["it's a b", "c d"]),
]


@pytest.mark.parametrize(("layout", "names"), UNKNOWN)
@pytest.mark.parametrize("asked", ["report", "seeds"])
def test_the_advised_pattern_gives_each_algorithms_mean(layout, names, asked, tmp_path, capsys):
    root = sweep(tmp_path / "logs", layout, names)
    code, said = command(capsys, asked, root, "-o", tmp_path / "out.md")
    assert code == 1
    found, said = means(capsys, root, *advised(said))
    assert sorted(mean.expected for mean in found.values()) == [102 - 40 * k for k in reversed(range(len(names)))]
    assert len({task for _, task in found}) == 1
    assert "warning" not in said


def test_the_advice_names_the_tasks_and_passes_over_a_summary(tmp_path, capsys):
    root = sweep(tmp_path / "logs", "{name}_seed{seed}.csv", ["ppo_lstm_Maze-v0", "ppo_lstm_Cave-v1"])
    (root / "summary.csv").write_text("mean\n82\n")
    found, said = means(capsys, root, *advised(command(capsys, "report", root)[1]))
    assert found == {("logs", "Maze-v0"): 102, ("logs", "Cave-v1"): 62}
    assert "Skipped summary.csv" in said


def test_algorithms_of_one_run_each_are_not_advised_to_be_seeds(tmp_path, capsys):
    for name, score in zip(["alpha", "beta", "gamma"], FINALS, strict=True):
        write(tmp_path / "logs" / name, score)
    found = means(capsys, tmp_path / "logs", *advised(command(capsys, "report", tmp_path / "logs")[1]))[0]
    assert found == {("alpha", "logs"): 90, ("beta", "logs"): 100, ("gamma", "logs"): 116}


@pytest.mark.parametrize("layout", ["{id}/PPO_1", "{time}/PPO_1", "run-{time}-{id}/PPO_1"])
def test_an_id_is_no_task(layout, tmp_path, capsys):
    root = sweep(tmp_path / "logs", layout, ["alpha"])
    found, said = means(capsys, root, *advised(command(capsys, "report", root)[1]))
    assert found == {("logs", "logs"): 102}
    assert "warning" not in said


@pytest.mark.parametrize("word", ["run_", "seed_", "trial", "exp_"])
def test_a_word_for_a_run_is_no_task(word, tmp_path, capsys):
    root = sweep(tmp_path / "tasks", f"{{name}}/TD3/{word}{{seed}}", ["Maze-v1", "Maze-v1_fixed"])
    assert means(capsys, root)[0] == {("TD3", "Maze-v1"): 102, ("TD3", "Maze-v1_fixed"): 62}
    root = sweep(tmp_path / "logs", f"{{name}}/{word}{{seed}}")
    assert means(capsys, root)[0] == {("alpha", "logs"): 102, ("beta", "logs"): 62}


@pytest.mark.parametrize(
    "layout", ["{name}_{seed}", "ppo/{name}_seed_{seed}", "{name}/PPO_{run}", "{name}_Maze-v0_{run}"]
)
def test_a_name_that_may_be_no_task_is_warned_of(layout, tmp_path, capsys):
    root = sweep(tmp_path / "logs", layout)
    said = means(capsys, root)[1]
    assert "are taken for tasks, but may be algorithms" in said
    found, said = means(capsys, root, *advised(said))
    assert {algorithm: mean for (algorithm, _), mean in found.items()} == {"alpha": 102, "beta": 62}
    assert "warning" not in said


SEEDS = ["trial{seed}/.summary/0", "{id}/PPO_1", "{time}", "TD3/run_{seed}", "PPO_{run}", "{seed}.csv"]


@pytest.mark.parametrize("layout", SEEDS)
def test_a_folder_of_seeds_is_given_whole_or_run_by_run(layout, tmp_path, capsys):
    root = sweep(tmp_path / "logs", layout, ["alpha"])
    for runs in (root, str(root), [root], sorted(root.iterdir())):
        assert sn.across_seeds(runs)["episode_return"] == sn.across_seeds(FINALS)["score"]
    assert "mean of 3 seeds" in command(capsys, "seeds", root)[1]


def test_the_logs_of_one_run_may_lie_in_several_folders(tmp_path, capsys):
    for seed, score in enumerate(FINALS):
        run = tmp_path / "logs" / f"Maze-v0__ppo__{seed}__1700000000"
        write_evaluations(run / "eval", [score])
        write_events(run / "tb" / "Maze-v0" / "PPO_1", {"loss": [(100, seed)]})
        (run / "tb" / "again").symlink_to(run)
    assert means(capsys, tmp_path / "logs")[0] == {("ppo", "Maze-v0"): 102}
    assert means(capsys, tmp_path / "logs", "--metric", "loss")[0] == {("ppo", "Maze-v0"): 1}


@pytest.mark.parametrize("names", [["alpha", "beta"], ["lr0.1", "lr0.3"], ["batch_32", "batch_64"]])
def test_runs_whose_names_differ_in_more_than_a_number_are_warned_of(names, tmp_path, capsys):
    root = sweep(tmp_path / "logs", "{name}-seed{run}", names)
    with pytest.warns(sn.EvaluationWarning, match=f"{names[0]}-seed0 and .*{names[1]}-seed5 count as seeds"):
        sn.across_seeds(sorted(root.iterdir()))
    assert "differ in more than a number" in means(capsys, root, "--pattern", "*-seed{seed}")[1]


def test_the_folder_above_a_known_name_counts_too(tmp_path, capsys):
    root = sweep(tmp_path / "logs", "{name}/Maze-v0__ppo__{run}__1700000000", ["plain", "tuned"])
    assert "differ in more than a number" in means(capsys, root)[1]


def test_monitor_files_of_training_and_evaluation_are_not_joined_in_silence(tmp_path):
    for name in ("train", "eval"):
        (tmp_path / f"{name}.monitor.csv").write_text("r,l,t\n1,1,1\n2,1,2\n5,1,3\n")
    with pytest.warns(sn.EvaluationWarning) as caught:
        sn.evaluate_episodes(tmp_path)
    assert "count as envs of one run" in str(caught[0].message)


BAD_RUNS = {
    "an empty folder": lambda path: path.mkdir(),
    "events without scalars": lambda path: SummaryWriter(path).close(),
    "no evaluation yet": lambda path: write_events(path, {"loss": [(1, 1)]}),
    "an empty file": lambda path: (path.mkdir(), (path / "progress.csv").touch()),
    "only a header": lambda path: (path.mkdir(), (path / "eval.csv").write_text("step,reward\n")),
    "an empty history": lambda path: (path.mkdir(), (path / "evaluations.jsonl").touch()),
    "diverged": lambda path: write(path, np.nan),
    "infinite": lambda path: write(path, np.inf),
}


@pytest.mark.parametrize("name", BAD_RUNS)
def test_an_empty_or_diverged_run_is_left_out_by_name(name, tmp_path, capsys):
    root = sweep(tmp_path / "logs", "seed_{seed}", ["alpha"])
    BAD_RUNS[name](root / "seed_3")
    for runs in (root, sorted(root.iterdir())):
        with pytest.warns(sn.EvaluationWarning, match="seed_3"):
            assert sn.across_seeds(runs)["episode_return"] == sn.across_seeds(FINALS)["score"]
    found, said = means(capsys, root)
    assert found == {("logs", "logs"): 102}
    assert "Skipped seed_3" in said


def test_a_mistyped_path_is_no_empty_run(tmp_path):
    root = sweep(tmp_path / "logs", "seed_{seed}", ["alpha"])
    with pytest.raises(FileNotFoundError, match="sed_3 does not exist"):
        sn.across_seeds([*root.iterdir(), root / "sed_3"])


def test_if_every_run_diverged_the_error_says_so(tmp_path, capsys):
    write_events(tmp_path, {"reward": [(1000, np.nan), (2000, np.nan)]})
    code, said = command(capsys, "seeds", tmp_path, "--metric", "reward")
    assert code == 1
    assert "every run is NaN" in said


def test_one_seed_beside_three_is_too_few(tmp_path, capsys):
    for runs, baseline in ([[1.0], FINALS], [FINALS, [1.0]]):
        with pytest.warns(sn.EvaluationWarning, match="too few seeds"):
            assert abs(sn.across_seeds(runs, baseline=baseline)["score"].estimate) == 101
    table = pd.DataFrame({"algorithm": ["ppo"] * 3 + ["pop"], "seed": range(4), "score": [*FINALS, 1]})
    table.to_csv(tmp_path / "all.csv")
    assert means(capsys, tmp_path / "all.csv")[0] == {("ppo", "all"): 102, ("pop", "all"): 1}


def test_settings_that_tune_rounds_to_one_name_stay_apart(tmp_path, capsys):
    for index, (rate, score) in enumerate([(1e-4, 200), (5e-5, 100)] * 3):
        trial = tmp_path / "logs" / f"PPO_Maze-v0_ab12c_{index:05d}_{index}_lr={rate:.4f}_2024-05-01_12-00-00"
        write(trial / "progress.csv", score + index)
        (trial / "params.json").write_text(json.dumps({"lr": rate, "seed": index}))
    found, said = means(capsys, tmp_path / "logs")
    assert found == {("PPO lr=0.0001", "Maze-v0"): 202, ("PPO lr=5e-05", "Maze-v0"): 103}
    assert "warning" not in said
    with pytest.raises(ValueError, match=r"different algorithms.*lr=5e-05"):
        sn.across_seeds(sorted((tmp_path / "logs").iterdir()))


def as_yaml(settings):
    return "".join(f"{key}: {value}\n" for key, value in settings.items())


@pytest.mark.parametrize(("file", "dump"), [("config.json", json.dumps), (".hydra/config.yaml", as_yaml)])
@pytest.mark.parametrize("odd", [{"lr": 0.00010000000001}, {"net_arch": [64]}, {"algo": "td3"}, {"steps": 2 * 10**9}])
def test_saved_settings_that_differ_are_warned_of(file, dump, odd, tmp_path):
    def save(seed, **changes):
        own = {"seed": seed, "log_dir": f"/data/{IDS[seed]}", "name": f"ppo_s{seed}_170000000{seed}", "gpu_id": seed}
        settings = {"algo": "sac", "lr": 0.0001, "net_arch": [64, 64], "steps": 10**9} | own | changes
        (root / str(seed) / file).parent.mkdir(exist_ok=True)
        (root / str(seed) / file).write_text(dump(settings))

    root = sweep(tmp_path, "{seed}", ["alpha"])
    for seed in range(3):
        save(seed)
    assert sn.across_seeds(root)["episode_return"].estimate == 102
    save(2, **odd)
    with pytest.warns(sn.EvaluationWarning, match=f"saved settings differ.*{next(iter(odd))}"):
        sn.across_seeds(root)


def test_one_piece_of_advice_leads_to_the_next(tmp_path, capsys):
    for seed, score in enumerate(FINALS):
        (run := tmp_path / "logs" / "Maze-v0" / str(seed)).mkdir(parents=True)
        (run / "flags.txt").write_text("--nosave_video\n--tqdm\n")
        (run / "results.txt").write_text(f"5000 7.5\n10000 {score}.0\n")
    pattern = advised(command(capsys, "report", tmp_path / "logs")[1])
    columns = advised(command(capsys, "report", tmp_path / "logs", *pattern)[1])
    assert means(capsys, tmp_path / "logs", *pattern, *columns)[0] == {("results", "Maze-v0"): 102}
