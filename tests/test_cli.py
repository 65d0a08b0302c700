import json
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import LAKE_POLICY, evaluate
from models import tiny
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.sac.policies import SACPolicy

import sntd_gym as sn
from sntd_gym.cli import main

SHORT = ["--n-steps", "2e3", "--seed", "0"]
HISTORY = Path(__file__).parent / "data" / "history-1.jsonl"


def run(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        (PPO, "CartPole-v1"),
        (A2C, "CartPole-v1"),
        (DQN, "CartPole-v1"),
        (SAC, "Pendulum-v1"),
        (DDPG, "Pendulum-v1"),
        (RecurrentPPO, "CartPole-v1"),
    ],
)
def test_evaluate_matches_the_library(algorithm, name, tmp_path, capsys):
    model = tiny(algorithm, name, "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy")
    model.save(tmp_path / "model")
    assert sn.Result.from_dict(run(capsys, "evaluate", tmp_path / "model", "--env", name, *SHORT)) == evaluate(
        name, model
    )


def test_vec_normalize_files_and_compare(tmp_path, capsys):
    env = VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")]))
    model = tiny(PPO, env, n_steps=64).learn(64)
    model.save(path := tmp_path / "model.zip")
    env.save(statistics := tmp_path / "statistics.pkl")
    found = run(capsys, "evaluate", path, "--env", "Pendulum-v1", "--vec-normalize", statistics, *SHORT)
    assert sn.Result.from_dict(found) == evaluate(env, model)
    assert main(["evaluate", str(path), "--env", "Pendulum-v1", *SHORT]) == 0
    assert "--vec-normalize" in capsys.readouterr().err
    for second, same in ((statistics, True), ("-", False)):
        found = run(
            capsys, "compare", path, path, "--env", "Pendulum-v1", "--vec-normalize", statistics, second, *SHORT
        )
        assert (found["intervals"]["start"]["estimate"] == 0) == same


def test_a_zoo_config_attaches_the_callback_and_its_folder_evaluates(tmp_path, capsys):
    config = Path(__file__).parents[1] / "examples" / "zoo_ppo.yml"
    (tmp_path / "ppo.yml").write_text(
        config.read_text().replace("eval_freq: 1000", "eval_freq: 32").replace("20000", "2000")
    )
    command = (
        "-m rl_zoo3.train --algo ppo --env CartPole-v1 --conf-file ppo.yml -n 512 --eval-freq -1 --seed 0 --device cpu"
    )
    subprocess.run([sys.executable, *command.split()], cwd=tmp_path, check=True, capture_output=True)
    assert [result.timesteps for result in sn.load_history(tmp_path / "logs" / "value")] == [256, 512]
    found = run(capsys, "evaluate", tmp_path / "logs" / "ppo" / "CartPole-v1_1", *SHORT)
    folder = tmp_path / "logs" / "ppo" / "CartPole-v1_1"
    env = VecNormalize.load(
        folder / "CartPole-v1" / "vecnormalize.pkl", make_vec_env("CartPole-v1", found["design"]["n_envs"])
    )
    assert sn.Result.from_dict(found) == evaluate(env, PPO.load(folder / "CartPole-v1.zip"), gamma=0.98)


def zoo_folder(root, model, env_id, config):
    (root / env_id).mkdir(parents=True)
    (root / env_id / "config.yml").write_text(config)
    (root / env_id / "args.yml").write_text(f"env: {env_id}")
    model.save(root / f"{env_id}.zip")
    return root


def test_a_zoo_folder_with_its_own_env_and_objects_that_cannot_be_rebuilt(tmp_path, capsys):
    model, config = tiny(PPO, "CartPole-v1"), "callback: [!!python/name:gone.make_env '']"
    found = run(
        capsys, "evaluate", zoo_folder(tmp_path, model, "CartPoleNoVel-v1", config), "--n-episodes", 5, "--seed", 0
    )
    assert found["episodes"]["count"] == 5 and found["design"]["env"] == "CartPoleNoVel-v1"
    assert sn.exact_targets("FrozenLake-v1", LAKE_POLICY, gamma=0.99).start_value == pytest.approx(0.542, abs=1e-3)


def test_a_best_model_gets_the_statistics_that_were_saved_with_it(tmp_path, capsys):
    env = VecNormalize(make_vec_env("Pendulum-v1"))
    model = tiny(PPO, env, n_steps=64)
    env.save(zoo_folder(tmp_path, model, "Pendulum-v1", "normalize: true") / "Pendulum-v1" / "vecnormalize.pkl")
    model.learn(64).save(tmp_path / "best_model.zip")
    env.save(tmp_path / "best_vecnormalize.pkl")
    found = run(capsys, "evaluate", tmp_path / "best_model.zip", *SHORT)["episodes"]["returns"]
    assert found == pytest.approx(evaluate(env, model).episodes.returns)


class Custom(SACPolicy):
    pass


def test_a_custom_policy_and_a_memory_saving_buffer(tmp_path, capsys):
    buffer = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
    model = tiny(SAC, "Pendulum-v1", Custom, **buffer)
    model.save(tmp_path / "model")
    found = run(capsys, "evaluate", tmp_path / "model", "--env", "Pendulum-v1", *SHORT)
    assert sn.Result.from_dict(found) == evaluate("Pendulum-v1", model)


def test_statistics_of_the_old_gym(tmp_path, capsys, monkeypatch):
    tiny(PPO, "Pendulum-v1").save(tmp_path / "model")
    (tmp_path / "old.pkl").write_bytes(b"cgym.spaces.box\nBox\n.")
    monkeypatch.setitem(sys.modules, "gym", None)
    assert (
        main(
            ["evaluate", str(tmp_path / "model"), "--env", "Pendulum-v1", "--vec-normalize", str(tmp_path / "old.pkl")]
        )
        == 1
    )
    assert "pip install gym shimmy" in capsys.readouterr().err


def test_plot(tmp_path, capsys):
    found = run(capsys, "plot", HISTORY, "-o", tmp_path / "a.png", "--csv", tmp_path / "a.csv")
    assert len(found["history"]) == 2 and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.csv").read_text().startswith("timesteps,name")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate missing.zip --env CartPole-v1", "does not exist"),
        ("evaluate model.zip", "--env is required"),
        ("evaluate notes.txt --env CartPole-v1", "not a saved SB3 model"),
        ("evaluate model.zip --env Acrobot-v1", "spaces"),
        ("evaluate model.zip --env Nope-v0", "Nope"),
        ("evaluate model.zip --env LunarLander-v2", "--env"),
        ("evaluate model.zip --env CartPole-v1 --gamma 2", "gamma"),
        ("evaluate model.zip --env CartPole-v1 --env-kwargs x", "JSON object"),
        ("evaluate .", "not an RL Zoo run"),
        ("compare model.zip", "required"),
        ("plot notes.txt", "not an sntd-gym-history"),
    ],
)
def test_errors_are_one_line(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny(PPO, "CartPole-v1").save("model.zip")
    Path("notes.txt").write_text("hello")
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main(arguments.split()))
    out, err = capsys.readouterr()
    assert stopped.value.code in (1, 2) and not out and err.count("\n") == 1 and message in err


def test_plot_reads_the_folder_of_sb3s_own_callback(tmp_path, capsys):
    returns = np.random.default_rng(0).normal(size=(3, 8))
    np.savez(tmp_path / "evaluations.npz", timesteps=[10, 20, 30], results=returns, ep_lengths=np.full((3, 8), 7))
    found = run(capsys, "plot", tmp_path, "-o", tmp_path / "a.png", "--csv", tmp_path / "a.csv")["history"]
    assert [(each["timesteps"], each["n_steps"]) for each in found] == [(10, 56), (20, 56), (30, 56)]
    assert [each["intervals"]["episode_return"]["estimate"] for each in found] == pytest.approx(returns.mean(axis=1))


def test_an_sbx_model_names_its_package(tmp_path, capsys, monkeypatch):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": {"__module__": "sbx.ppo.policies"}}))
    monkeypatch.setitem(sys.modules, "sbx", None)
    assert main(["evaluate", str(tmp_path / "model.zip"), "--env", "CartPole-v1"]) == 1
    assert "pip install sbx-rl" in capsys.readouterr().err


def test_a_zoo_vec_env_wrapper_does_not_hide_the_score(tmp_path, capsys):
    config = "vec_env_wrapper: test_cli.Halving"
    found = run(capsys, "evaluate", zoo_folder(tmp_path, tiny(PPO, "CartPole-v1"), "CartPole-v1", config), *SHORT)
    assert found["episodes"]["returns"] == found["episodes"]["lengths"] != []


class Halving(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return observations, rewards / 2, *rest
