"""The logs of other libraries, in their layouts. Three seeds end at 90, 100 and 116, so the mean is 102."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from logs import FINALS, command, means, write_evaluations, write_events
from torch.utils.tensorboard import SummaryWriter

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("error::sntd_gym.EvaluationWarning")
STEPS = [1000, 2000, 3000, 4000]
TRIAL = "PPO_Maze-v0_ab12c_0000{seed}_{seed}_seed={seed}_2025-01-02_03-04-05"


def curve(seed, steps="step", values="value", scale=1):
    return pd.DataFrame({steps: STEPS, values: scale * FINALS[seed] * np.array(STEPS) / 4000})


def at(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def rllib(seed):
    return curve(seed, "timesteps_total", "episode_reward_mean").assign(training_iteration=range(4), done=False)


def nested_lines(seed):
    rows = [
        {"env_runners": {"episode_return_mean": value, "hist": [1, 2]}, "num_env_steps_sampled_lifetime": step}
        for step, value in [(10, np.nan), *curve(seed).to_numpy().tolist()]
    ]
    return "".join(json.dumps(row) + "\n" for row in rows)


def spinning_up(seed):
    return curve(seed, "TotalEnvInteracts", "AverageEpRet").assign(Epoch=range(4))


def lines(table):
    return table.to_json(orient="records", lines=True)


def with_nan_first(table):
    return pd.concat([table[:1].assign(timesteps_total=100, episode_reward_mean=np.nan), table])


# For each: a run's file, its text, and the metric.
RUNS = {
    "RLlib": (f"{TRIAL}/progress.csv", lambda s: rllib(s).to_csv(index=False), "episode_reward_mean"),
    "RLlib's JSON": (f"{TRIAL}/result.json", lambda s: lines(rllib(s)), "episode_reward_mean"),
    "RLlib's nan": (f"{TRIAL}/progress.csv", lambda s: with_nan_first(rllib(s)).to_csv(na_rep="nan"), "*reward_mean"),
    "RLlib's new stack": (f"{TRIAL}/result.json", nested_lines, "env_runners/episode_return_mean"),
    "Spinning Up": ("w/w_s{seed}/progress.txt", lambda s: spinning_up(s).to_csv(sep="\t"), "AverageEpRet"),
    "Spinning Up, renamed": ("w_s{seed}/progress.csv", lambda s: spinning_up(s).to_csv(sep="\t"), "averageepret"),
    "JSON Lines": ("seed{seed}/metrics.jsonl", lambda s: lines(curve(s, "step", "a/b")) + '{"step": 4005}\n', "a/b"),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_folder_for_each_run(name, tmp_path):
    path, text, metric = RUNS[name]
    files = [at(tmp_path / path.format(seed=seed)) for seed in range(3)]
    for seed, file in enumerate(files):
        file.write_text(text(seed))
        (file.parent / "checkpoint_000001").mkdir()
    table = sn.read_runs(tmp_path, metric=metric)
    assert list(table) == ["algorithm", "task", "seed", "timestep", "value"]
    assert table.seed.tolist() == [0] * 4 + [1] * 4 + [2] * 4 and table.timestep.tolist() == STEPS * 3
    for runs in (table, files, [file.parent for file in files]):
        assert sn.across_seeds(runs, metric=metric)[metric] == sn.across_seeds(FINALS)["score"]
    assert [point[metric].estimate for point in sn.learning_curve(table)] == [25.5, 51, 76.5, 102]


FILES = {
    "npy": lambda seed, file: np.save(file.open("wb"), curve(seed).value),
    "npy with steps": lambda seed, file: np.save(file.open("wb"), curve(seed)),
    "npz": lambda seed, file: np.savez(file.open("wb"), **curve(seed, "timesteps", "returns")),
    "TensorBoard's JSON": lambda seed, file: (
        curve(seed).assign(t=1.7e9).iloc[:, [2, 0, 1]].to_json(file, orient="values")
    ),
    "TensorBoard's CSV": lambda seed, file: curve(seed, "Step", "Value").assign(**{"Wall time": 1.7e9}).to_csv(file),
    "xlsx": lambda seed, file: curve(seed, "Frames", "REWARD").to_excel(file.open("wb"), startrow=2, engine="openpyxl"),
    "spaces": lambda seed, file: file.write_text(curve(seed, "global_step", "return").to_string(index=False)),
    "semicolons": lambda seed, file: curve(seed).to_csv(file, sep=";", decimal=",", encoding="utf-16"),
    "titles and gaps": lambda seed, file: file.write_text("Run 5\n\n" + curve(seed).to_csv().replace("\n", "\n,,\n")),
    "the last first": lambda seed, file: curve(seed, "env_step")[::-1].to_csv(file),
}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", FILES)
def test_a_file_under_any_name(name, tmp_path):
    for seed in range(3):
        FILES[name](seed, tmp_path / f"{seed}.dat")
    assert list(sn.across_seeds(sorted(tmp_path.iterdir())).values()) == [sn.across_seeds(FINALS)["score"]]


EXPECTED = {("alpha", "maze"): 102, ("alpha", "cave"): 204, ("beta", "maze"): 51, ("beta", "cave"): 102}
LONG = pd.concat(
    curve(seed, scale=mean / 102).assign(algorithm=algorithm, task=task, seed=seed)
    for (algorithm, task), mean in EXPECTED.items()
    for seed in range(3)
)
LAST = LONG[LONG.step == 4000].drop(columns="step")
TABLES = {
    "curves": (LONG.rename(columns={"algorithm": "exp_name", "task": "env_name"}).assign(metric="avg_return"), []),
    "two metrics": (pd.concat([LONG.assign(metric="gain"), LONG.assign(metric="loss", value=1)]), ["--metric", "gain"]),
    "final scores": (LAST.rename(columns={"value": "SCORE", "task": "Game"}), []),
    "W&B's runs": (LAST.rename(columns={"seed": "Name", "value": "a/b"}).assign(Runtime=6), ["--metric", "a/b"]),
    "episodes": (pd.concat(LAST.assign(episode=k, value=LAST.value + k - 1) for k in range(3)), []),
    "other names": (
        LONG.rename(columns={"step": "epoch", "task": "level", "value": "y"}).sample(frac=1, random_state=0),
        ["--columns", "timestep=epoch,task=level,value=y"],
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_one_table_of_everything(name, tmp_path, capsys):
    table, options = TABLES[name]
    table.to_csv(file := tmp_path / "all.csv")
    found, said = means(capsys, file, *options)
    assert found == EXPECTED and "warning" not in said
    code, said = command(capsys, "seeds", file, *options)
    assert code == 1 and re.search("several values of 'task'.*(task|env_name|Game|level) maze", said)
    code, said = command(capsys, "episodes", file)
    assert code == 1 and "has several values of" in said


def test_tasks_take_the_table_of_runs():
    table = sn.read_runs(LONG)
    alpha, beta = (table[table.algorithm == name] for name in ("alpha", "beta"))
    by_hand = [{"maze": np.multiply(FINALS, k), "cave": np.multiply(FINALS, 2 * k)} for k in (1, 0.5)]
    found, expected = sn.across_tasks(alpha, baseline=beta), sn.across_tasks(by_hand[0], baseline=by_hand[1])
    assert found.intervals == expected.intervals
    with pytest.raises(ValueError, match="several values of 'algorithm'"):
        sn.across_tasks(table)
    with pytest.raises(ValueError, match=r"no evaluations.*\['0', '1', '2'\]"):
        sn.across_seeds(pd.DataFrame([FINALS]))


ONE_TASK = LONG.query("task == 'maze'").drop(columns="task")
QUESTIONS = {
    "timestep=epoch": curve(0, "epoch", "reward"),
    "timestep=samples": curve(0, "samples", "reward"),
    "timestep=NAME or seed=NAME": pd.DataFrame({"value": [3.5, 1.5, 2.5]}),
    "timestep=steps": pd.DataFrame({"reward": range(9), "steps": [9, 5, 7, 3, 8, 2, 6, 4, 1]}),
    "algorithm=variant": ONE_TASK.rename(columns={"algorithm": "variant"}),
    "algorithm=lr": ONE_TASK.assign(lr=(ONE_TASK.algorithm == "beta") * 0.1).drop(columns="algorithm"),
    "algorithm=batch": LAST.query("task == 'maze'").assign(batch=[32] * 3 + [64] * 3).drop(columns="algorithm"),
    "algorithm=mode": pd.concat([curve(0).assign(mode="train"), curve(0).assign(mode="eval", step=np.add(STEPS, 1))]),
}


@pytest.mark.parametrize("answer", QUESTIONS)
def test_a_table_that_does_not_say_what_it_is_gets_a_question(answer):
    with pytest.raises(ValueError, match=f"Its columns are .*--columns {answer}"):
        sn.across_seeds(QUESTIONS[answer].sort_values("step") if "mode" in answer else QUESTIONS[answer])


@pytest.mark.parametrize("table", [LAST, LONG], ids=["final scores", "curves"])
def test_a_setting_that_sorts_the_seeds_is_warned_of(table):
    table = table.query("task == 'maze'").rename(columns={"algorithm": "variant"})
    table = table.assign(seed=table.seed + 3 * (table.variant == "beta"), minutes=range(len(table)))
    with pytest.warns(
        sn.EvaluationWarning, match=r"'variant', \['alpha', 'beta'\].*--columns algorithm=variant"
    ) as said:
        sn.across_seeds(table)
    assert len(said) == 1 and said[0].filename == __file__
    runs = sn.read_runs(table, columns={"algorithm": "variant"})
    assert sn.across_seeds(runs[runs.algorithm == "alpha"])["score"].estimate == 102


@pytest.mark.parametrize("spelling", ["Maze", "maze."])
def test_a_name_in_two_spellings_is_warned_of(spelling):
    with pytest.warns(sn.EvaluationWarning, match=f"'{spelling}' and 'maze' in 'task'.*spell them alike"):
        sn.read_runs(LAST.assign(task=[spelling, *LAST.task[1:]]))


def test_a_run_in_each_column(tmp_path):
    parts = [curve(seed, "Step", f"fox-{seed} - eval/return").set_index("Step") for seed in range(3)]
    wandb = pd.concat([part.add_suffix(end) for part in parts for end in ("", "__MIN", "__MAX")], axis=1)
    tianshou = pd.concat(parts, axis=1).set_axis([f"rew:seed_{seed}/test_rew.csv" for seed in range(3)], axis=1)
    for table, metric in [(wandb, "* - eval/return"), (wandb, "eval/return"), (tianshou.assign(rew=0), "rew:seed*")]:
        table.to_csv(tmp_path / "export.csv")
        assert sn.across_seeds(tmp_path / "export.csv", metric=metric)[metric] == sn.across_seeds(FINALS)["score"]


def test_dreamers_published_scores(tmp_path):
    runs = [{"task": "t", "method": "m", "seed": k, "xs": STEPS, "ys": curve(k).value.tolist()} for k in range(3)]
    (tmp_path / "scores.json").write_text(json.dumps(runs))
    assert sn.across_seeds(tmp_path / "scores.json")["score"].estimate == 102


FOLDERS = {
    "the Zoo's": "{algorithm}/{task}_{seed}",
    "the Zoo's TensorBoard": "{task}/{algorithm}_{seed}",
    "with a trailing space": "{algorithm}{space}/{task}_{seed}",
    "a seed in tb_log_name": "{task}/{algorithm}_seed{seed}_1",
    "CleanRL's": "{task}__{algorithm}__{seed}__170000000{seed}",
    "Tianshou's": "{task}/{algorithm}/{seed}/250102-03040{seed}",
    "seeds": "{task}/{algorithm}/seed_{seed}",
    "numbers": "{algorithm}/{task}/{seed}",
    "RLlib's samples": "{algorithm}_{task}_ab12c_0000{seed}_{seed}_2025-01-02_03-04-05",
    "RLlib's without Tune": "{algorithm}_{task}_2025-01-02_03-04-05dy1d_06{seed}",
    "RLlib's early": "{algorithm}/{algorithm}_{task}_{seed}_seed={seed}_2019-01-02_03-04-05dy1d906l",
}


@pytest.mark.parametrize("name", FOLDERS)
def test_folders_that_need_no_pattern(name, tmp_path, capsys):
    expected = {("PPO", "Maze-v0"): 102, ("PPO", "Cave-v1"): 204, ("A2C", "Maze-v0"): 51, ("A2C", "Cave-v1"): 102}
    for (algorithm, task), mean in expected.items():
        for seed in range(3):
            path = FOLDERS[name].format(algorithm=algorithm, task=task, seed=seed, space=" " * seed)
            write_events(tmp_path / "logs" / path, {"eval/mean_reward": [(5, FINALS[seed] * mean / 102)]})
    found, said = means(capsys, tmp_path / "logs")
    assert found == expected and "warning" not in said


def test_dreamers_folders(tmp_path):
    for seed in range(3):
        path = at(tmp_path / "dmc_walker_walk" / "dreamerv2" / str(seed) / "metrics.jsonl")
        path.write_text(lines(curve(seed, "step", "eval_return")))
    table = sn.read_runs(tmp_path, metric="eval_return")
    assert table.iloc[-1].tolist() == ["dreamerv2", "dmc_walker_walk", 2, 4000, 116] and len(table) == 12


def test_sb3s_algorithms_are_no_tasks_and_no_seeds(tmp_path, capsys):
    for algorithm, scale in (("PPO", 1), ("A2C", 0.5)):
        for seed in range(3):
            write_events(tmp_path / "tb" / f"{algorithm}_{seed}", {"eval/mean_reward": [(5, scale * FINALS[seed])]})
    assert means(capsys, tmp_path / "tb")[0] == {("PPO", "tb"): 102, ("A2C", "tb"): 51}
    with pytest.raises(ValueError, match="different algorithms"):
        sn.across_seeds(sorted((tmp_path / "tb").iterdir()))


def test_a_seed_that_comes_twice_counts_once(tmp_path, capsys):
    for path, score in {"seed_0/PPO_9": 70, "seed_0/PPO_10": 90, "seed_1/PPO_1": 100, "seed_2/PPO_1": 116}.items():
        write_evaluations(tmp_path / "logs" / "ppo" / path, [score])
    found, said = means(capsys, tmp_path / "logs", "--pattern", "{algorithm}/seed_{seed}/PPO_*")
    assert found == {("ppo", "logs"): 102} and "Seed 0 comes twice" in said


def test_the_zoos_experiments_are_compared_by_their_settings(tmp_path):
    for n, (rate, seed) in enumerate([(0.1, 1), (0.1, 1), (0.0003, 2)]):
        settings = write_evaluations(tmp_path / "ppo" / f"Maze-v0_{n}", [FINALS[n]]) / "Maze-v0"
        at(settings / "config.yml").write_text(f"!!python/object\n- - - gamma\n    - 0.9\n  - - lr\n    - {rate}\n")
        (settings / "args.yml").write_text(f"- - - algo\n    - ppo\n  - - seed\n    - {seed}\n")
    with pytest.warns(sn.EvaluationWarning) as caught:
        sn.read_runs(tmp_path)
    assert "Seed 1 comes twice" in str(caught[0].message) and "lr - 0.0003 and lr - 0.1" in str(caught[1].message)


def test_a_record_for_each_episode_of_training(tmp_path):
    returns, steps = np.random.default_rng(0).integers(0, 99, 300) + np.arange(300), 1 + np.arange(300) // 3
    write_events(tmp_path / "cleanrl", {"charts/episodic_return": zip(steps.tolist(), returns.tolist(), strict=True)})
    at(tmp_path / "dreamer" / "metrics.jsonl").write_text(
        lines(pd.DataFrame({"step": steps, "episode/score": returns}))
    )
    numbered = pd.DataFrame({"episode": range(300), "reward": returns})
    numbered.assign(frame=range(300)).to_csv(tmp_path / "train.csv")
    numbered.assign(steps=returns).to_csv(tmp_path / "lengths.csv")
    for run in tmp_path.iterdir():
        with pytest.warns(sn.EvaluationWarning, match="last 100 counts. It is no evaluation"):
            assert sn.read_runs([run]).value.iloc[-1] == pytest.approx(returns[-100:].mean())


def test_the_episodes_of_an_evaluation_are_averaged():
    returns = np.random.default_rng(0).normal(size=20)
    for steps in (1000, np.arange(20) % 7):
        assert (
            sn.read_runs(pd.DataFrame({"episodes": range(20), "rewards": returns, "steps": steps})).value.item()
            == returns.mean()
        )
    with pytest.warns(sn.EvaluationWarning, match="several values of 'reward' at one timestep"):
        found = sn.read_runs(pd.DataFrame({"step": np.repeat([1, 2], 10), "reward": returns}))
    assert found.value.tolist() == pytest.approx(returns.reshape(2, 10).mean(axis=1))


def test_tensorboards_purges_tags_and_subfolders(tmp_path):
    write_events(tmp_path, {"eval/mean_reward": [(5, 100), (10, 200), (15, -900)], "success_rate": [(5, 0.5)]})
    with SummaryWriter(tmp_path, purge_step=11) as writer:
        writer.add_scalars("return", {"eval": 7.0, "train": 8.0}, 9)
    for metric, last in {None: 200, "eval/*reward": 200, "success_rate": 0.5, "return/eval": 7}.items():
        assert sn.read_runs([tmp_path], metric=metric).value.iloc[-1] == last


def test_rows_without_timesteps_give_way_to_the_events(tmp_path):
    (tmp_path / "progress.csv").write_text("time/total_timesteps,own\n5,\n,61\n")
    with pytest.raises(ValueError, match="row 3 has no time/total_timesteps"):
        sn.read_runs([tmp_path], metric="own")
    write_events(tmp_path, {"own": [(8, 61)]})
    assert sn.read_runs([tmp_path], metric="own")[["timestep", "value"]].to_numpy().tolist() == [[8, 61]]


def test_anything_else_is_shown_the_way_through_a_dataframe(tmp_path):
    at(tmp_path / "mlflow" / "metrics" / "gain").write_text("1700000001000 25.0 1000\n1700000002000 50.0 2000\n")
    (tmp_path / "table.parquet").write_bytes(b"PAR1\0\0\1")
    np.save(tmp_path / "matrix.npy", np.ones((3, 4)))
    for path in [*tmp_path.iterdir(), tmp_path / "mlflow" / "metrics" / "gain"]:
        with pytest.raises((ValueError, FileNotFoundError), match=r"JSON Lines, xlsx.*DataFrame"):
            sn.read_runs([path], metric="gain")


def test_each_kind_of_warning_is_one_line(tmp_path, capsys):
    for seed in range(30):
        write_events(tmp_path / "logs" / "ppo" / f"Maze-v0_{seed}", {"eval/mean_reward": [(9, 1), (5, seed)]})
        (tmp_path / "logs" / "ppo" / f"Cave-v0_{seed}").mkdir()
        (tmp_path / "logs" / f"{seed}.txt").touch()
    said = means(capsys, tmp_path / "logs")[1]
    assert said.count("(And 29 more of this kind.)") == 3 and len(said.splitlines()) == 7


@pytest.mark.parametrize("name", ["metrics.jsonl", "a.json", "a.npy", "a.xlsx", "progress.txt"])
def test_the_limit_holds_for_every_format(name, tmp_path):
    with open(tmp_path / name, "wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="above the limit of 256 MiB"):
        sn.read_runs(tmp_path / name)


def test_a_long_curve_has_a_bounded_number_of_points():
    curve = quietly(sn.learning_curve, pd.DataFrame({"step": np.arange(10**5), "value": np.arange(10**5)}))
    assert len(curve) == 5000 and all(point["score"].estimate == point.timesteps for point in curve)
