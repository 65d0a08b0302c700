"""Tables whose columns are not what their names suggest, or have no names. The right mean is 102."""

import numpy as np
import pandas as pd
import pytest
from logs import FINALS, advised, command, means, write_events
from stable_baselines3.common.atari_wrappers import MaxAndSkipEnv
from stable_baselines3.common.env_util import make_vec_env

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("error::sntd_gym.EvaluationWarning")
CURVES = pd.DataFrame(
    [(seed, 1000 * k, score * k / 4) for seed, score in enumerate(FINALS) for k in (1, 2, 3, 4)],
    columns=["seed", "step", "reward"],
)


def swept(**settings):
    """The k-th combination's mean is 102 - 40 k."""
    combinations = enumerate(pd.DataFrame(settings).to_dict("records"))
    return pd.concat(CURVES.assign(reward=CURVES.reward - 40 * k, **own) for k, own in combinations)


UNCLEAR = {
    "other names": (CURVES.rename(columns={"step": "x axis", "reward": "gain, mean"}), [102]),
    "another clock": (CURVES.rename(columns={"step": "samples"}), [102]),
    "epochs": (CURVES.assign(step=CURVES.step // 1000).rename(columns={"step": "epoch"}), [102]),
    "a budget beside epochs": (CURVES.rename(columns={"step": "epoch"}).assign(total_timesteps=4000), [102]),
    "repeats": (CURVES.rename(columns={"seed": "rep"}), [102]),
    "a setting": (swept(lr=[0.1, 0.3]), [62, 102]),
    "a setting of each algorithm": (swept(algo=["a", "a", "b", "b"], lr=[0.1, 0.3] * 2), [-18, 22, 62, 102]),
    "two settings": (swept(gamma=[0.9, 0.9, 0.99, 0.99], lr=[0.1, 0.3] * 2), [-18, 22, 62, 102]),
    "envs": (swept(world=["Maze-v0", "Cave-v0"]), [62, 102]),
}


def followed(capsys, *arguments):
    """The last of the options that the errors advise, one after the other."""
    options = []
    for _ in range(5):
        code, said = command(capsys, *arguments, *options)
        if code == 0:
            break
        options = advised(said)
    return options


@pytest.mark.parametrize("name", UNCLEAR)
def test_the_advised_columns_give_the_right_means(name, tmp_path, capsys):
    table, expected = UNCLEAR[name]
    table.to_csv(file := tmp_path / "all.csv", index=False)
    options = followed(capsys, "report", file, "-o", tmp_path / "out.md")
    assert options[0] == "--columns"
    assert sorted(mean.expected for mean in means(capsys, file, *options)[0].values()) == expected


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_tables_without_a_header(delimiter, tmp_path, capsys):
    for seed, score in enumerate(FINALS):
        (tmp_path / f"{seed}.csv").write_text(f"1,1000,7.5\n2,2000,{score}.0\n".replace(",", delimiter))
    assert advised(command(capsys, "seeds", tmp_path)[1]) == ["--columns", "timestep=2,value=3"]
    found = sn.read_runs(sorted(tmp_path.iterdir()), columns={"timestep": 2, "value": 3})
    assert found.value.tolist() == [7.5, 90, 7.5, 100, 7.5, 116]


def test_numbers_name_any_column_but_pandas_own_header_keeps_its_names(tmp_path):
    swept(algo=["ppo", "sac"]).to_csv(file := tmp_path / "all.csv", header=False, index=False)
    found = sn.read_runs(file, columns={"seed": 1, "timestep": 2, "value": 3, "algorithm": 4})
    assert found[found.timestep == 4000].groupby("algorithm").value.mean().to_dict() == {"ppo": 102, "sac": 62}
    pd.DataFrame(CURVES.to_numpy()).to_csv(file, index=False)
    assert sn.across_seeds(sn.read_runs(file, columns={"seed": 0, "timestep": 1, "value": 2}))["2"].estimate == 102


def test_merged_cells(tmp_path):
    table = swept(algorithm=["ppo", "sac"]).set_index(["algorithm", "seed", "step"])
    table.to_excel(tmp_path / "all.xlsx", startrow=2, startcol=1)
    pd.testing.assert_frame_equal(
        sn.read_runs(tmp_path / "all.xlsx"), sn.read_runs(table.reset_index().assign(task="all"))
    )
    CURVES.assign(seed=CURVES.seed.where(CURVES.step == 1000)).to_csv(tmp_path / "saved.csv", index=False)
    with pytest.raises(ValueError, match="row 3: 'seed' is empty"):
        sn.read_runs(tmp_path / "saved.csv")


def runs_of_wandb(**columns):
    own = {"Name": list("abcd"), "State": "finished", "Notes": "-", "Tags": None, "Runtime": 600}
    return pd.DataFrame(own | {"eval/mean_reward": [*FINALS, 102]} | columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"Tags": [None, "best", None, None]},
        {"Tags": ["a", "best", "a", "a"]},
        {"seed": None},
        {"env": [f"<DummyVecEnv object at 0x7f{k}>" for k in range(4)], "env_name": "Maze-v0"},
    ],
)
def test_a_trackers_tags_and_settings_name_nothing(columns):
    assert sn.across_seeds(runs_of_wandb(**columns))["episode_return"] == sn.across_seeds([*FINALS, 102])["score"]


@pytest.mark.parametrize("columns", [{"Tags": list("xxyy")}, {"algo": "ppo", "policy": list("xxyy")}])
def test_a_usual_name_may_still_sort_the_seeds(columns):
    with pytest.warns(sn.EvaluationWarning, match=f"--columns algorithm={list(columns)[-1]}"):
        sn.across_seeds(runs_of_wandb(**columns))


@pytest.mark.parametrize("clock", ["global_step", "env_steps"])
def test_a_budget_is_no_clock(clock):
    with pytest.warns(sn.EvaluationWarning, match="from 5,000 in runs, Name d"):
        sn.across_seeds(runs_of_wandb(total_timesteps=100_000, **{clock: [100_000] * 3 + [5000]}))
    assert sn.across_seeds(CURVES.assign(total_timesteps=4000))["episode_return"].estimate == 102


def test_a_run_without_any_score_is_counted():
    with pytest.warns(sn.EvaluationWarning, match="A run in runs has no 'reward'"):
        found = sn.across_seeds(pd.concat([CURVES, CURVES[:4].assign(seed=3, reward=np.nan)]))
    assert found["episode_return"].estimate == 102


@pytest.mark.parametrize("rows", [3, 10])
def test_a_column_that_counts_up_is_no_length(rows):
    table = pd.DataFrame({"num_steps": 1000 * np.arange(1, rows + 1), "reward": np.linspace(0, 90, rows)})
    assert sn.read_runs(table).iloc[-1][["timestep", "value"]].tolist() == [1000 * rows, 90]
    episodes = sn.read_runs(table.assign(num_steps=np.resize([70, 90, 80], rows), reward=5), metric="episode_length")
    assert episodes.value.item() == pytest.approx(np.resize([70, 90, 80], rows).mean())


def test_lengths_beside_final_scores_are_no_timesteps():
    table = pd.DataFrame({"seed": range(12), "total_reward": range(12), "total_steps": [90, 70, 120, 60] * 3})
    assert sn.read_runs(table).timestep.isna().all()


def test_numbered_episodes_of_an_evaluation_are_no_curve(tmp_path):
    for tag in ("eval/episodic_return", "gain"):
        write_events(tmp_path, {tag: enumerate([500] * 9 + [90])}, tag[0])
    assert sn.read_runs([tmp_path], metric="eval/episodic_return").value.item() == 459
    with pytest.warns(sn.EvaluationWarning, match="count one by one.*--columns timestep=step"):
        sn.read_runs([tmp_path], metric="gain")
    assert sn.read_runs([tmp_path], metric="gain", columns={"timestep": "step"}).value.iloc[-1] == 90


def test_episodes_of_training_in_a_charts_export():
    table = {f"Maze-v0__dqn__{k}__1700000000 - charts/episodic_return": [500] * 199 + [FINALS[k]] for k in range(3)}
    table = pd.DataFrame(table).assign(global_step=500 * np.arange(1, 201))
    with pytest.warns(sn.EvaluationWarning, match="It is no evaluation"):
        found = sn.across_seeds(table, metric="charts/episodic_return")
    assert found["charts/episodic_return"].estimate == pytest.approx(496.02)


def test_a_monitor_under_a_frame_skip_says_whose_steps_it_counts(tmp_path):
    env = make_vec_env("Pendulum-v1", seed=0, monitor_dir=str(tmp_path), wrapper_class=MaxAndSkipEnv)
    env.reset()
    for _ in range(50):
        env.step(np.zeros((1, 1)))
    env.close()
    with pytest.warns(sn.EvaluationWarning, match="the Monitor's own steps"):
        assert sn.read_runs([tmp_path]).timestep.item() == 200


def test_episodes_that_a_column_of_text_splits(tmp_path, capsys):
    returns = np.random.default_rng(0).normal(100, 30, 24).round(1)
    table = pd.DataFrame({"controller": np.repeat(["rule", "PPO"], 12), "episode": [*range(12)] * 2, "return": returns})
    with pytest.raises(ValueError, match=r"several values of 'controller'.*\['rule', 'PPO'\]"):
        sn.evaluate_episodes(table)
    with pytest.warns(sn.EvaluationWarning, match="several values of 'controller'.*They are pooled"):
        sn.evaluate_episodes(table.assign(episode=range(24)))
    how_it_went = table.rename(columns={"controller": "end_reason"})
    assert sn.evaluate_episodes(how_it_went)["episode_return"].estimate == pytest.approx(returns.mean())
    table.to_csv(file := tmp_path / "all.csv", index=False)
    found = means(capsys, file, *followed(capsys, "report", file, "-o", tmp_path / "out.md"))[0]
    assert found == {("rule", "all"): returns[:12].mean(), ("PPO", "all"): returns[12:].mean()}
