"""Every example and every snippet of the manual runs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sntd_gym as sn
from sntd_gym.cli import main
from sntd_gym.inference import interval

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OUTPUTS = {
    "benchmark": "times faster",
    "calibration": "Over all cells",
    "frozen_lake": "exact value  0.5420",
    "make_band_table": "Wrote",
    "monitoring": "Training stopped",
    "reproduce_paper": "Reduction of the shift",
    "time_limits": "Ok and wrong",
    "train_cartpole": "Eval num_timesteps=4096",
}
pytestmark = pytest.mark.filterwarnings("ignore::sntd_gym.EvaluationWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert OUTPUTS[script.stem] in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^sntd-gym (.*)", code, re.MULTILINE):
            assert main(shlex.split(command, comments=True)) == 0
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_public_name_and_status_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in [*sn.__all__, *sn._NEED_SB3, *interval.STATUSES] if f"`{name}" not in manual] == []
