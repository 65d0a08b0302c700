"""Every example runs, every snippet of the manual prints what it shows, and every public name is documented."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import notebooks
import pytest

import sntd_gym as sn
from sntd_gym.cli import main
from sntd_gym.intervals import interval

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"(-?[\d.]+(?:e[-+]\d+)?)"
# For each example, a figure in its output and the range that the figure must lie in.
OUTPUTS = {
    "batched_simulator": (rf"reached +{NUMBER}", 0.7, 0.9),
    "benchmark": (rf"`n_jobs=1` \| {NUMBER} times faster, with the same result", 0.001, 2.5),
    "calibration": (rf"Over all cells, \d+ intervals were ok, and {NUMBER}", 0.85, 1),
    "cleanrl_agent": (rf"episode 20: return {NUMBER} \[\d+, \d+\] \(ok\)", 12, 120),
    "cleanrl_loop": (rf"episode_return +{NUMBER}", 36, 48),
    "critic_coverage": (rf"\| PPO, CartPole \| \S+ \| 1.00, {NUMBER}", 1, 1),
    "ddpg_and_td3": (rf"\(TD3\): .* critic_bias {NUMBER}", 450, 800),
    "endless_queue": (rf"average_reward +{NUMBER}", -2.05, -1.8),  # The exact value is -1.93.
    "endless_tasks": (rf"\| Battery \| 72 \| [^|]* \| {NUMBER}", 3, 500),
    "frozen_lake": (rf"td_start +{NUMBER}", 0.51, 0.57),
    "make_band_table": (rf"One series' band from a tenth of the run is {NUMBER} times", 1.3, 2.2),
    "many_tasks": (rf"\| made up \| 6 \| 5 \| {NUMBER}", 0.8, 1),
    "monitoring": (rf"(?s)\| Taxi \| epsilon 0.15 \| 2 \| {NUMBER}.*\| -0.05 \| 2 \| 1.000", 3.14, 3.16),
    "one_state": (rf"\| ppo-Pendulum \| 3 \| \S+ \| {NUMBER}", 0, 0.2),
    "real_agents": (rf"\| Taxi, optimal \| `episode_return` (?:\| \S+ ){{5}}\| {NUMBER}", 2, 20),
    "real_returns": (rf"\| 20 \| 1.000 \| {NUMBER}", 0.9, 1),
    "reproduce_paper": (rf"Reduction of the shift \| about 36 \| {NUMBER}", 10, 500),
    "robot_tally": (rf"old:\n.*\nsuccess_rate +{NUMBER}", 0.33, 0.33),
    "savings": (rf"\| FrozenLake 4x4 \| {NUMBER}", 1, 1),
    "td_start": (rf"\| ppo-Pendulum \| {NUMBER}", 1, 1),
    "time_limits": (rf"CartPole, 100 steps \| 20,000 \| {NUMBER}", 1, 1),
    "train_cartpole": (rf"Eval num_timesteps=4096: .* td_start {NUMBER} ", 15, 50),
    "trials": (rf"\| 5 \| no \| {NUMBER}", 0.95, 0.999),
    "ways_in": (rf"4,096 envs \| 60 to 300 steps an env \| `episode_return` \| {NUMBER}", 1, 1),
}
pytestmark = pytest.mark.filterwarnings("ignore::sntd_gym.EvaluationWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    (pattern, low, high), output = OUTPUTS[script.stem], capsys.readouterr().out
    assert low <= float(re.search(pattern, output)[1]) <= high, output


def test_the_notebook_learns_and_redraws_one_picture(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", as_version=4)
    wrapped, training, last, queue = notebooks.execute(notebook, tmp_path)
    assert 33 <= float(re.search(rf"td_start +{NUMBER}", wrapped[0].text)[1]) <= 36
    assert sum("image/png" in output.get("data", {}) for output in training) == 1
    assert 60 <= float(re.search(rf"^start +{NUMBER}", last[0].text, re.MULTILINE)[1]) <= 100.5
    assert -40 <= float(re.search(rf"critic_bias +{NUMBER}", last[0].text)[1]) <= 0
    assert float(re.search(rf"average_reward +{NUMBER}", queue[0].text)[1]) == pytest.approx(-1.93, abs=0.2)
    assert sum("image/png" in output.get("data", {}) for output in queue) == 1


def assert_shows(shown, printed, share):
    """The words are the same. A number may differ by one in its last digit, or by this share."""
    expected, found = (re.split(r"(-?\d[\d,]*(?:\.\d+)?)", " ".join(each.split())) for each in (shown, printed))
    assert found[::2] == expected[::2], printed
    for ours, theirs in zip(found[1::2], expected[1::2], strict=True):
        last_digit = 1.001 * 10 ** -len(theirs.partition(".")[2])
        value, wanted = (float(each.replace(",", "")) for each in (ours, theirs))
        assert value == pytest.approx(wanted, abs=last_digit, rel=share), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, capsys):
    text, names, printed, share = page.read_text(encoding="utf-8"), {}, "", 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "text":
            assert_shows(code, printed, share)
        if "import jax" in code:  # Its threads would make every later fork unsafe.
            print(subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True).stdout)
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^sntd-gym (.*)", code, re.MULTILINE):
            assert main(shlex.split(command, comments=True)) == 0
        printed = capsys.readouterr().out
        share = 0.15 if ".learn(" in code else 0  # Training rounds differently on each kind of processor.
    for link, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / (link or page.name)).read_text(errors="ignore"), re.M)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings)], link


def test_every_status_is_explained():
    page = (ROOT / "docs" / "intervals.md").read_text(encoding="utf-8")
    assert [status for status in interval.STATUSES if f"`{status}`" not in page] == []


def described(thing):
    """The names that its docstring lists, and its headings."""
    return set(re.findall(r"^ *\**(\w+)(?: \(.*\))?:", inspect.getdoc(thing), re.MULTILINE))


def parameters(function):
    names = inspect.signature(function, follow_wrapped=False).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


@pytest.mark.parametrize("name", [*sn.__all__, *sn._NEED_SB3])
def test_the_api_reference_has_each_name_in_full(name):
    page, thing = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), getattr(sn, name)
    (members,) = re.findall(rf"::: sntd_gym\.{name}\n(?:.*\n.*members: \[(.*)\])?", page)
    assert "Examples" in described(thing)
    if inspect.isfunction(thing):
        assert "Raises" in described(thing)
        assert ("Returns" in described(thing)) == (thing.__annotations__["return"] is not None)
    if name not in ("EvaluationWarning", "ExactTargets", "Transition"):  # The library alone makes these.
        assert parameters(thing) <= described(thing)
    for method in filter(callable, (getattr(thing, each, None) for each in members.split(", "))):
        assert parameters(method) <= described(method)


def test_the_callback_lists_every_option_that_it_passes_on():
    not_options = {"env", "policy", "n_steps", "n_episodes", "checkpoint"}
    assert parameters(sn.evaluate_value) - not_options <= described(sn.SNInferenceCallback)
