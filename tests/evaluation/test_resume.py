"""Interrupting, saving and resuming."""

import dataclasses
import functools
import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stored_objects
from helpers import (
    BOX,
    LAKE_POLICY,
    Chain,
    OneBuffer,
    drift,
    evaluate,
    idle,
    lake,
    near,
    quietly,
    skip_on_an_older_lake,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv
from stored_results import coin_study

import sntd_gym as sn

DATA = Path(__file__).parents[1] / "data"


class Interrupted:
    """The lake's policy, with Ctrl-C at a given call."""

    def __init__(self, at):
        self.left = at

    def __call__(self, state):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt
        return LAKE_POLICY[state]


@pytest.mark.parametrize("at", [3000, 15_000])
def test_ctrl_c_leaves_what_the_run_has(at):
    with pytest.warns(sn.EvaluationWarning, match="interrupted"):
        result = sn.evaluate_value("FrozenLake-v1", Interrupted(at), gamma=0.99, n_steps=40_000, seed=0)
    assert result.interrupted and result["start"].status == "interrupted" and "interrupted" in str(result)
    assert 0 < result.n_steps < at and result["start"].at_level(0.9999).contains(0.542)


@pytest.mark.parametrize("design", [None, sn.Design(0.1)])
def test_ctrl_c_right_after_the_start(design):
    result = evaluate("FrozenLake-v1", Interrupted(50), n_steps=40_000, design=design)
    assert result.interrupted and 0 < result.n_steps < 50 and result["start"].status != "ok"


def test_an_interrupted_run_resumes(tmp_path):
    def run(at, **changes):
        options = {"gamma": 0.99, "n_steps": 40_000, "seed": None, "checkpoint": tmp_path / "run.npz", **changes}
        policy = Interrupted(at)
        return evaluate("FrozenLake-v1", policy, **options), at - policy.left

    (first, _), (second, calls) = run(25_000, seed=0), run(10**9)  # Without a seed, a run takes its file's.
    assert not second.interrupted and second.n_steps == 40_000 == first.n_steps + calls
    assert second["start"].half_width < 0.04 and second.path[0] == first.path[0]
    assert run(10**9) == (second, 0)
    for name, saved, other in (("gamma", 0.99, 0.9), ("seed", 0, 1), ("confidence_level", 0.95, 0.9)):
        with pytest.raises(ValueError, match=f"{name}={saved}"):
            run(10**9, **{name: other})


class Stalls(Chain):
    """Episodes have three steps, until one that is running at step `at` of the run lasts for ever."""

    def __init__(self, at):
        super().__init__(action_space=gym.spaces.Discrete(4))
        self.left = at

    def step(self, action):
        self.left -= 1
        self.state = (self.state + 1) % 3 if self.left > 0 else 1
        return self.state, 1 + self.np_random.normal(), self.state == 0, False, {}


def overwriting():
    return DummyVecEnv([lambda: drift(BOX, OneBuffer())])


@pytest.mark.parametrize("design", [None, sn.Design(0.1)])
@pytest.mark.parametrize(
    ("env", "name", "status"),
    [
        (lambda: Stalls(1988), "episode_return", "ok"),
        (lambda: Stalls(1900), "episode_return", "too few episodes"),
        (overwriting, "start", "final observation lost"),
    ],
)
def test_a_finished_run_reopens_as_it_was(env, name, status, design, tmp_path):
    first, *again = (evaluate(env, n_envs=1, design=design, checkpoint=tmp_path / "run.npz") for _ in range(3))
    assert first[name].status == status
    assert all(result == first and result.path == first.path for result in again)


def test_resuming_does_not_hide_a_stuck_episode(tmp_path):
    options = {"n_envs": 1, "n_steps": 4000, "checkpoint": tmp_path / "run.npz"}
    assert evaluate(lambda: Stalls(2000), Interrupted(3000), **options).interrupted
    found = evaluate(lambda: Stalls(10**9), Interrupted(10**9), **options)["episode_return"]
    assert found.status == "too few episodes" and "still running" in found.reason


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([None, sn.Design(0.1)]), st.sampled_from([None, sn.until_half_width(0.1)]))
def test_any_run_or_comparison_reopens_as_it_was(tmp_path_factory, seed, design, until):
    options = {"gamma": 0.99, "n_steps": 10_000, "seed": seed, "design": design, "until": until}
    for function, *policies in ((sn.evaluate_value, LAKE_POLICY), (sn.compare_policies, LAKE_POLICY, [1] * 16)):
        path = tmp_path_factory.mktemp("run") / "run.npz"
        first, second = (quietly(function, lake(), *policies, checkpoint=path, **options) for _ in range(2))
        assert first == second and first.path == second.path


def model(seed):
    return PPO("MlpPolicy", "FrozenLake-v1", seed=seed, policy_kwargs={"net_arch": [8]})


@dataclasses.dataclass(slots=True)
class Constant:
    value: float

    def __call__(self, state):
        return [self.value]


LAKE = "FrozenLake-v1"
SPACE = gym.spaces.Discrete(16)
# Each makes the arguments of one call from False, and of another from True.
NEARLY_ALIKE = {
    "weights": lambda other: (LAKE, model(int(other)), {}),
    "map": lambda other: (gym.make(LAKE, map_name="8x8" if other else "4x4"), idle, {}),
    "env arguments": lambda other: (functools.partial(gym.make, LAKE, is_slippery=other), idle, {}),
    "time limit": lambda other: (gym.make(LAKE, max_episode_steps=20 + other), idle, {}),
    "transitions": lambda other: (sn.garnet(16, seed=int(other)), LAKE_POLICY, {}),
    "number of features": lambda other: (LAKE, idle, {"features": sn.Polynomial(SPACE, 1 + other)}),
    "random features": lambda other: (LAKE, idle, {"features": sn.RandomFourier(SPACE, 8, seed=int(other))}),
    "fields": lambda other: (LAKE, idle, {"features": Constant(1.0 + other)}),
    "critic": lambda other: (LAKE, idle, {"features": sn.CriticFeatures(model(int(other)))}),
}


@pytest.mark.parametrize("study", [False, True])
@pytest.mark.parametrize("difference", NEARLY_ALIKE)
def test_a_saved_run_answers_only_the_same_call(difference, study, tmp_path):
    def run(other):
        env, policy, options = NEARLY_ALIKE[difference](other)
        options |= {"gamma": 0.9, "n_steps": 500, "seed": 0, "checkpoint": tmp_path / "saved"}
        if study:
            return quietly(sn.evaluate_many, env, [policy], n_jobs=1, **options)
        return evaluate(env, policy, **options)

    assert run(False) == run(False)
    saved = (tmp_path / "saved").read_bytes()
    with pytest.raises(ValueError, match="use another path"):
        run(True)
    assert (tmp_path / "saved").read_bytes() == saved


def test_a_feature_function_of_another_length_is_refused(tmp_path):
    evaluate(Chain, features=lambda s: np.eye(4)[s], checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match=r"n_features=\[4\]"):
        evaluate(Chain, features=lambda s: np.eye(9)[s], checkpoint=tmp_path / "run.npz")


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not an sntd-gym-checkpoint"):
        evaluate(Chain, checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("rows", [300, 1700], ids=["in the pilot", "after it"])
@pytest.mark.parametrize("name", stored_objects.EVALUATORS)
def test_a_restored_evaluator_continues_exactly(name, rows):
    original = sn.Evaluator(stored_objects.N_ENVS, **stored_objects.EVALUATORS[name][2])
    stored_objects.feed(original, name, rows, seed=0)
    restored = pickle.loads(pickle.dumps(original))
    for evaluator in (original, restored):
        stored_objects.feed(evaluator, name, 1500, seed=1)
    assert quietly(restored.result) == quietly(original.result)


@pytest.mark.parametrize("name", ["piloted", "plain"])
def test_checkpoints_of_format_1_resume(name, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-1-{name}.npz", tmp_path)
    design, policy = sn.Design(0.2, burn_in=5000) if name == "plain" else None, Interrupted(10**9)
    result = evaluate("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, design=design, checkpoint=path)
    assert result.n_steps == 20_000 and 10**9 - policy.left < 10_000 and near(result["episode_return"], 0.74016)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_study_resumes(version, tmp_path):
    path = Path(shutil.copy(DATA / f"study-{version}.jsonl", tmp_path))
    results, lines = coin_study(3, path), path.read_text().splitlines()
    assert len(lines) == 3 and all(near(result["start"], 0.25) for result in results)
    assert [sn.Result.from_dict(json.loads(line)["value"]) for line in lines] == results


def test_a_study_of_format_2_knows_its_instance(tmp_path):
    skip_on_an_older_lake()

    def study(env):
        path = shutil.copy(DATA / "study-2-instance.jsonl", tmp_path)
        return quietly(sn.evaluate_many, env, [idle], gamma=0.9, n_steps=500, n_jobs=1, checkpoint=path)

    assert study(gym.make(LAKE)) == [
        sn.Result.from_dict(json.loads((DATA / "study-2-instance.jsonl").read_text())["value"])
    ]
    with pytest.raises(ValueError, match="other arguments"):
        study(gym.make(LAKE, is_slippery=False))
