"""Stopping, comparing, interrupting and resuming."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import LAKE_POLICY, NOISY_LAKE_POLICY, Autoregression, Chain, evaluate, lake, near, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import sntd_gym as sn
from sntd_gym.evaluation import checkpoint
from sntd_gym.evaluation.evaluate import opened
from sntd_gym.evaluation.settings import make_settings
from sntd_gym.evaluation.side import Side


def compare(env, a, b, **options):
    return quietly(sn.compare_policies, env, a, b, **{"gamma": 0.99, "n_steps": 30_000, "seed": 0, **options})


def test_a_rule_stops_at_the_first_look_that_satisfies_it():
    result = evaluate(lake(), LAKE_POLICY, gamma=0.99, n_steps=10**8, until=sn.until_half_width(0.02))
    assert result.stopped_early and result.path[-2]["start"].half_width > 0.02 >= result["start"].half_width
    result = evaluate(lake(), LAKE_POLICY, n_steps=10**6, until=sn.until_clear_of(0.9, "episode_return"))
    assert result["episode_return"].high < 0.9 and len(result.path) == 1


def test_a_rule_ignores_an_interval_that_is_not_ok():
    assert not evaluate(Chain, until=sn.until_clear_of(0)).stopped_early


def test_a_band_is_the_same_run_with_the_bands_critical_value():
    design = sn.Design(0.2, burn_in=10_000)
    plain, band = (evaluate(lake(), LAKE_POLICY, n_steps=50_000, design=design, band=b)["start"] for b in (False, True))
    assert (band.half_width / plain.half_width) ** 2 == pytest.approx(
        sn.critical_value(0.95, band_from=0.1) / sn.critical_value(0.95)
    )
    assert band.test(band.high).p_value == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("form", ["id", "instance", "function", "vector", "sampler"])
def test_comparison_on_every_form_of_env(form):
    env = {
        "id": lambda: "FrozenLake-v1",
        "instance": lambda: gym.make("FrozenLake-v1"),
        "function": lambda: lambda: gym.make("FrozenLake-v1"),
        "vector": lambda: gym.make_vec("FrozenLake-v1", 4),
        "sampler": lake,
    }[form]()
    result = compare(env, LAKE_POLICY, NOISY_LAKE_POLICY)
    assert near(result["start"], 0.5420 - sn.exact_targets(lake(), NOISY_LAKE_POLICY, gamma=0.99).start_value)
    assert result["start"].low > 0 and 29_900 < result.n_steps <= 30_000


def test_common_random_numbers_narrow_the_difference():
    other = 0.99 * NOISY_LAKE_POLICY + 0.0025
    paired = compare("FrozenLake-v1", NOISY_LAKE_POLICY, other, n_steps=40_000)["start"]
    single = evaluate("FrozenLake-v1", other, gamma=0.99, n_steps=20_000)["start"]
    assert paired.half_width < 0.6 * 2**0.5 * single.half_width
    same = compare("FrozenLake-v1", other, other, n_steps=5000)["start"]
    assert (same.estimate, same.status) == (0, "no variation")


@pytest.mark.parametrize("design", [None, sn.Design(0.2, burn_in=3000)])
def test_comparison_on_a_task_that_never_ends(design):
    mdp, a, b = sn.garnet(10), np.full((10, 4), 0.25), np.tile([0.7, 0.1, 0.1, 0.1], (10, 1))
    truth = np.subtract(*(sn.exact_targets(mdp, policy, gamma=0.9).start_value for policy in (a, b)))
    assert near(compare(mdp, a, b, gamma=0.9, design=design)["start"], truth)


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

    (first, _), (second, calls) = run(25_000), run(10**9)
    assert not second.interrupted and second.n_steps == 40_000 == first.n_steps + calls
    assert second["start"].half_width < 0.04 and second.path[0] == first.path[0]
    assert run(10**9) == (second, 0)
    for changes, name in (({"gamma": 0.9}, "gamma=0.99"), ({"seed": 1}, "seed")):
        with pytest.raises(ValueError, match=name):
            run(10**9, **changes)


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not an sntd-gym-checkpoint"):
        evaluate(Chain, checkpoint=path)
    assert path.read_text() == "mine"


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, sn.Design(0.01, 50, trace_decay=0.5)]))
def test_a_restored_estimator_continues_exactly(seed, tabular, design):
    env, policy = (
        (lake(), NOISY_LAKE_POLICY) if tabular else (gym.wrappers.TimeLimit(Autoregression(), 30), lambda x: 0)
    )
    contrasts = {"start": sn.StartValue(), "mean": sn.MeanValue()}
    options = make_settings(policy, gamma=0.9, n_steps=3000, n_envs=2, design=design, contrasts=contrasts)
    with opened(env, policy, options) as source:
        side = Side(source, options)
        side.start(seed)
        while side.extend_pilot():
            pass
        side.plan(*side.survey())
        side.consume(side.collect(1500))
        arrays = {}
        document = json.dumps(checkpoint.encode(side.estimator, arrays))
        restored = checkpoint.decode(json.loads(document), {key: value.copy() for key, value in arrays.items()})
        batch = side.collect(3000)
    expected, found = side.consume(batch), restored.consume(batch, False)
    assert all(np.array_equal(found[name].values, expected[name].values) for name in contrasts)


@pytest.mark.parametrize("name", ["piloted", "plain"])
def test_checkpoints_of_format_1_resume(name, tmp_path):
    (path := tmp_path / "run.npz").write_bytes(
        (Path(__file__).parent / "data" / f"checkpoint-1-{name}.npz").read_bytes()
    )
    design, policy = sn.Design(0.2, burn_in=5000) if name == "plain" else None, Interrupted(10**9)
    result = evaluate("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, design=design, checkpoint=path)
    assert result.n_steps == 20_000 and 10**9 - policy.left < 10_000 and near(result["episode_return"], 0.74016)


def test_the_progress_bar_shows_the_interval(capsys):
    found = evaluate(lake(), LAKE_POLICY, gamma=0.99, n_steps=20_000, progress_bar=True)["start"]
    assert f"start {found.estimate:.3f} [{found.low:.3f}" in capsys.readouterr().err
