"""What a released version stored still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import stored_runs

import sntd_gym as sn

DATA = Path(__file__).parents[1] / "data"
VERSIONS = [1, 2]


def stored(version, name, stage, tmp_path):
    folder = DATA / f"checkpoints-{version}"
    expected = sn.Result.from_dict(json.loads((folder / "results.json").read_text())[f"{name}-{stage}"])
    return shutil.copy(folder / f"{name}-{stage}.npz", tmp_path), expected


def numbers(found):
    return [*np.atleast_1d(found.estimate), *([found.low, found.high] if isinstance(found, sn.Interval) else [])]


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_finished_run_returns_its_result_without_a_step(version, name, tmp_path):
    path, expected = stored(version, name, "finished", tmp_path)
    for _ in range(2):  # The second time reads what the first one saved.
        result, calls = stored_runs.run(name, path)
        assert calls == 0 and result.n_steps == expected.n_steps and list(result) == list(expected)
        assert len(result.path) > 5 and result.design.units == expected.design.units
        assert (result.design.n_envs, result.design.seed) == (expected.design.n_envs, 0)
        for key, found in result.items():
            assert (found.status, found.target) == (expected[key].status, expected[key].target)
            assert numbers(found) == pytest.approx(numbers(expected[key]), rel=1e-9, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_an_unfinished_run_goes_on_from_where_it_was(version, name, tmp_path):
    path, before = stored(version, name, "unfinished", tmp_path)
    whole = stored(version, name, "finished", tmp_path)[1]
    result, calls = stored_runs.run(name, path)
    assert not result.interrupted and result.n_steps == stored_runs.N_STEPS == before.n_steps + calls
    for key, found in whole.items():
        if isinstance(found, sn.Interval) and found.status == "ok":
            # The two runs share three quarters of their steps, so their difference has 0.7 of either's error.
            assert abs(result[key].estimate - found.estimate) < 1.3 * found.half_width
            assert result[key].status == "ok" and result[key].half_width == pytest.approx(found.half_width, rel=0.5)
