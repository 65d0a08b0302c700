"""What a released version stored still opens."""

import gzip
import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import stored_objects
import stored_runs
from helpers import LAKE_POLICY, lake, near, skip_on_an_older_lake

import sntd_gym as sn
from sntd_gym._support import state
from sntd_gym.rollouts.loops import EnvLoop

DATA = Path(__file__).parents[1] / "data"
NAMES = {
    1: stored_runs.RUNS,
    2: stored_runs.RUNS | stored_runs.LATER | stored_runs.ON_LANES,
    3: stored_runs.FORMAT_3,
    4: stored_runs.FORMAT_4,
    5: stored_runs.FORMAT_5,
}
STORED = [(version, name) for version, names in NAMES.items() for name in names]
PICKLED = {"0.2": stored_objects.OF_RELEASE_2, "0.3": stored_objects.EVALUATORS}


def stored(version, name, stage, tmp_path):
    if version >= 2 and stored_runs.EVERY[name][0] == stored_runs.LAKE:
        skip_on_an_older_lake()
    folder = DATA / f"checkpoints-{version}"
    expected = sn.Result.from_dict(json.loads((folder / "results.json").read_text())[f"{name}-{stage}"])
    return shutil.copy(folder / f"{name}-{stage}.npz", tmp_path), expected


@pytest.fixture
def taken(monkeypatch):
    """The steps of each block that is played, and a 0 for each start."""
    blocks, start, collect = [], EnvLoop.start, EnvLoop.collect

    def counted(loop, rows, **options):
        steps = collect(loop, rows, **options)
        blocks.append(len(steps.rewards) + steps.tail_steps)
        return steps

    monkeypatch.setattr(EnvLoop, "collect", counted)
    monkeypatch.setattr(EnvLoop, "start", lambda *given, **options: blocks.append(0) or start(*given, **options))
    return blocks


def numbers(found):
    return [*np.atleast_1d(found.estimate), *([found.low, found.high] if isinstance(found, sn.Interval) else [])]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_finished_run_returns_its_result_without_a_step(version, name, taken, tmp_path):
    path, expected = stored(version, name, "finished", tmp_path)
    for _ in range(2):  # The second time reads what the first one saved.
        result = stored_runs.run(name, path)
        assert not taken and result.n_steps == expected.n_steps and list(result) == list(expected)
        assert result.path[-1] == result and result.design.units == expected.design.units
        assert (result.design.n_envs, result.design.seed) == (expected.design.n_envs, 0)
        for key, found in result.items():
            assert (found.status, found.target) == (expected[key].status, expected[key].target)
            assert numbers(found) == pytest.approx(numbers(expected[key]), rel=1e-9, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize(("version", "name"), [each for each in STORED if each[1] not in ("undiscounted", "pilot")])
def test_an_unfinished_run_goes_on_from_where_it_was(version, name, taken, tmp_path):
    path, before = stored(version, name, "unfinished", tmp_path)
    whole = stored(version, name, "finished", tmp_path)[1]
    result = stored_runs.run(name, path)
    assert not result.interrupted and result.n_steps == before.n_steps + sum(taken)
    assert 0 <= stored_runs.N_STEPS - result.n_steps < result.design.n_envs == before.design.n_envs
    for key, found in whole.items():
        if isinstance(found, sn.Interval) and found.status == "ok":
            # The two runs share three quarters of their steps, so their difference has 0.7 of either's error.
            assert abs(result[key].estimate - found.estimate) < 1.3 * found.half_width
            # Resuming begins an unbroken run anew, which is a second shock to its one normalizer.
            widest = 3 if name == "continuing" else 1.5
            assert result[key].status == "ok" and 1 / 3 < result[key].half_width / found.half_width < widest


@pytest.mark.parametrize("version", [3, 4])
def test_a_saved_pilot_goes_on_from_its_finished_episodes(version, taken, tmp_path):
    path, before = stored(version, "pilot", "unfinished", tmp_path)
    result, count = stored_runs.run("pilot", path), before.episodes.count
    assert result.episodes.returns[:count].tolist() == before.episodes.returns.tolist() and count > 200
    assert result.n_steps == 40_000 == pytest.approx(before.n_steps + sum(taken), abs=100)


def test_episodes_that_format_2_cut_short_are_still_not_shown(tmp_path):
    assert stored_runs.run("shortened", stored(2, "shortened", "unfinished", tmp_path)[0]).episodes.count == 0


def test_the_fixtures_hold_every_stored_kind():
    documents = [np.load(path)["document"].tobytes().decode() for path in DATA.glob("checkpoints-[2-5]/*.npz")]
    kinds = [kind for kind, cls in state.CLASSES.items() if cls.__module__.startswith("sntd_gym")]
    assert [kind for kind in kinds if not any(f'"kind": "{kind}"' in each for each in documents)] == []


def test_a_history_of_format_2_opens_whole():
    records = [json.loads(line) for line in (DATA / "history-2.jsonl").read_text().splitlines()]
    history = sn.load_history(DATA / "history-2.jsonl")
    assert [{"format": "sntd-gym-history", "version": 2, **result.to_dict()} for result in history] == records
    for found in history[0].values():
        assert found.at_level(0.95).low == pytest.approx(found.low) and found.low < found.estimate


def test_a_history_of_format_3_opens_whole():
    records = [json.loads(line) for line in (DATA / "history-3.jsonl").read_text().splitlines()]
    history = sn.load_history(DATA / "history-3.jsonl")
    assert [{"format": "sntd-gym-history", "version": 3, **result.to_dict()} for result in history] == records
    for found in (found for result in history for found in result.values()):
        again = found.at_level(0.95)
        assert (again.low, again.high) == pytest.approx((found.low, found.high)) and found.low < found.high


def test_a_history_of_format_4_opens_whole():
    records = [json.loads(line) for line in (DATA / "history-4.jsonl").read_text().splitlines()]
    history = sn.load_history(DATA / "history-4.jsonl")
    for result, record in zip(history, records, strict=True):
        data = result.to_dict()
        for found in data["intervals"].values():
            found.pop("cause", None)
        assert {"format": "sntd-gym-history", "version": 4, **data} == record


def unpickled(release, name):
    return pickle.loads(gzip.decompress((DATA / f"pickles-{release}" / f"{name}.pkl.gz").read_bytes()))


@pytest.mark.parametrize("release", PICKLED)
def test_a_pickled_result_opens_whole(release):
    result, expected = unpickled(release, "result")
    assert result.to_dict() == expected and result.path[-1].n_steps == result.n_steps
    assert near(result["nine"], sn.exact_targets(lake(), LAKE_POLICY, gamma=0.9).value[9])
    assert "nine" in repr(result)


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in PICKLED for name in PICKLED[release]])
def test_a_pickled_evaluator_goes_on_counting(release, name):
    evaluator, expected = unpickled(release, name)
    before = sn.Result.from_dict(expected)
    assert evaluator.result().episodes == before.episodes
    assert numbers(evaluator.result()["episode_return"]) == pytest.approx(numbers(before["episode_return"]))
    stored_objects.feed(evaluator, name, rows=1500, seed=1)
    after = evaluator.result()
    assert after.n_steps == before.n_steps + 1500 * stored_objects.N_ENVS
    assert after.episodes.returns[: before.episodes.count].tolist() == before.episodes.returns.tolist()
    for key, found in after.items():
        assert near(found, stored_objects.TRUTHS[key]) and found.half_width < before[key].half_width


def test_an_evaluators_pickle_names_only_public_classes_and_refuses_a_later_version():
    evaluator = sn.Evaluator(stored_objects.N_ENVS, **stored_objects.EVALUATORS["table"][2])
    stored_objects.feed(evaluator, "table", rows=2000, seed=0)
    named = re.findall(rb"csntd_gym[\w.]*\n(\w+)\n", pickle.dumps(evaluator, protocol=2))
    assert set(named) == {b"Evaluator", b"EpisodeReturn", b"StartValue", b"StateValue"}
    with pytest.raises(ValueError, match=r"newer format version 99.*Upgrade"):
        evaluator.__setstate__({**evaluator.__getstate__(), "version": 99})
