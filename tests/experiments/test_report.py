"""The report on a folder of runs."""

import io
import itertools
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from logs import write_evaluations, write_events
from markdown_it import MarkdownIt
from scipy import stats

import sntd_gym as sn
from sntd_gym.cli import main
from sntd_gym.experiments.report import command

SCORES = dict(zip(["a2c", "ppo"], np.random.default_rng(0).normal([[[40]], [[60]]], 5, (2, 4, 2)), strict=True))
TASKS = ["Hop_2d-v1", "Walk-v0"]
ODD = ["=SUM(A1)", r"<img src=x onerror=alert(1)> $\bad{ 50% & |*a*|"]


def write_runs(root, algorithms=tuple(SCORES), tasks=TASKS):
    for algorithm, scores in zip(algorithms, SCORES.values(), strict=False):
        for task, column in zip(tasks, scores.T, strict=False):
            for seed, score in enumerate(column, 1):
                write_evaluations(root / algorithm / f"{task}_{seed}", [0, score / 2, score])
    return root


def report(root, suffix, *options):
    output = root.with_name("report" + suffix)
    assert main(["report", str(root), "-o", str(output), *options]) == 0
    return output.read_text(encoding="utf-8")


def table_of(root, *options):
    rows = pd.read_csv(io.StringIO(report(root, ".csv", *options)), keep_default_na=False)
    return rows.set_index(["algorithm", "baseline", "task", "statistic"]).sort_index()


@pytest.fixture
def root(tmp_path):
    return write_runs(tmp_path / "logs")


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_the_numbers_are_those_of_across_tasks(root, tmp_path, kind):
    (tmp_path / "scales.csv").write_text("Task;Low;High\nWalk-v0;0;50,5\nHop_2d-v1;10;70\nOther;0;1\n")
    (tmp_path / "scales.json").write_text(json.dumps({"Hop_2d-v1": [10, 70], "Walk-v0": [0, 50.5]}))
    found = table_of(root, "--normalize", str(tmp_path / f"scales.{kind}"), "--baseline", "ppo")
    for baseline in ("", "ppo"):
        options = {"baseline": SCORES.get(baseline)}
        normalized = sn.across_tasks(SCORES["a2c"], normalize={0: (10, 70), 1: (0, 50.5)}, **options)
        expected = {("", name): each for name, each in normalized.aggregates.items()}
        expected["Walk-v0", "mean"] = sn.across_tasks(SCORES["a2c"], **options)[1]
        for key, each in expected.items():
            row = found.loc[("a2c", baseline, *key)]
            assert (row.estimate, row.low, row.high) == pytest.approx((each.estimate, each.low, each.high))


def test_a_range_pairs_and_a_timestep_reach_the_report(root):
    found = table_of(root, "--score-range", "0", "80", "--paired", "--at", "250")
    expected = sn.across_tasks(0.75 * SCORES["ppo"], score_range=(0, 80), paired=True)
    for name in ("mean", "iqm", "median"):
        row = found.loc["ppo", "", "", name]
        assert (row.low, row.high) == pytest.approx((expected[name].low, expected[name].high))
    assert "optimality_gap" not in found.index.levels[3]


def test_the_figures_are_pdfs_with_labelled_axes_that_show_the_bands(root, tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    panels, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda own, *args, **options: (panels.extend(own.axes), save(own, *args, **options))
    )
    report(root, ".md", "--figures", str(tmp_path / "figures"))
    files = {file.stem: file.read_bytes() for file in (tmp_path / "figures").iterdir()}
    wholes = {"mean", "iqm", "median", "performance_profile", "iqm_over_timesteps", "probability_of_improvement"}
    assert files.keys() == wholes | {f"curve_{task}" for task in TASKS}
    assert all(b"/FontFile2" in pdf and b"/Type3" not in pdf for pdf in files.values())
    assert all(panel.get_xlabel() and panel.get_ylabel() for panel in panels)
    iqm, _, curve = (panel for panel in panels if panel.get_xlabel() == "timesteps")
    assert iqm.lines[1].get_ydata()[-1] == pytest.approx(stats.trim_mean(SCORES["ppo"], 0.25, axis=None))
    highest = sn.across_seeds(SCORES["ppo"][:, 1])["score"].high
    assert highest < curve.get_ylim()[1] < 1.1 * highest


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs pdflatex on the PATH.")
def test_the_tables_fit_an_article(tmp_path):
    names = [*ODD, "PPO λ=0.95 with_a_very_long_name_indeed", "Ünï", "Δ", "sac"]
    rows = list(itertools.product(names, [f"task_number_{number}" for number in range(30)], range(3)))
    scores = pd.DataFrame(rows, columns=["algorithm", "task", "seed"])
    scores.assign(score=np.random.default_rng(0).normal(-1e5, 1e4, len(rows))).to_csv(tmp_path / "s.csv", index=False)
    report(tmp_path / "s.csv", ".tex")
    article = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{report}\end{document}"
    (tmp_path / "paper.tex").write_text(article)
    built = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, input=b"", capture_output=True)
    assert built.returncode == 0 and not re.search(rb"Overfull|too large", built.stdout), built.stdout[-2000:]


def test_letters_that_pdflatex_lacks_name_the_engine(tmp_path, capsys):
    latex = report(write_runs(tmp_path / "logs", ["主机", "λ"]), ".tex")
    assert "XeLaTeX" in latex.splitlines()[0] and "XeLaTeX" in capsys.readouterr().err
    assert r"\ensuremath{\lambda}" in latex


def test_it_says_what_it_found_and_what_it_skipped(root, capsys):
    (root / "ppo" / "Walk-v0_1" / "evaluations.npz").write_bytes(b"torn")
    (root / "ppo" / "Walk-v0_9").symlink_to(root / "ppo" / "Walk-v0_2")
    write_evaluations(root / "ppo" / "Walk-v0_5", [1, np.nan])
    write_evaluations(root / "ppo" / "Alone-v0_1_0f8fad5b-d9cb-469f-a165-70867728950e", [1])
    write_evaluations(root / "a2c" / "Walk-v0_5", [3])
    (root / "a2c" / "Walk-v0_6").mkdir()
    (root / "a2c" / "Walk-v0_6" / "0.monitor.csv").write_text("r,l,t\n1,1,1\n")
    (root / "notes.txt").touch()
    text, printed = report(root, ".md"), capsys.readouterr()
    assert "Found 17 runs of 2 algorithms on 3 tasks" in printed.out and str(root) not in text
    for phrase in ["Walk-v0_1/evaluations.npz is torn", "same run as ppo/Walk-v0_2", "not a number", "training_return"]:
        assert phrase in text and phrase in printed.out
    assert "Skipped notes.txt: It does not fit" in text
    for phrase in ["has runs on Alone-v0", "a2c/Walk-v0_5/evaluations.npz (100 to 100)", "ppo on Alone-v0 (too few"]:
        assert phrase in text and phrase in printed.err


def test_with_one_task_or_one_algorithm_it_shows_what_applies(tmp_path):
    def sections(root):
        return re.findall(r'<h2 id="(\w+)"', report(root, ".html"))

    assert sections(write_runs(tmp_path / "one", tasks=TASKS[:1])) == ["tasks", "curves", "comparisons", "method"]
    assert sections(write_runs(tmp_path / "all") / "ppo") == ["aggregates", "tasks", "curves", "method"]


def test_a_pattern_and_a_tag_that_differs_by_task(tmp_path, capsys):
    for task, column in zip(TASKS, SCORES["ppo"].T, strict=True):
        for seed, score in enumerate(column):
            write_events(tmp_path / "logs" / task / f"ppo ({task}) s{seed}", {f"return of {task}": [(5, score)]})
    options = ["--pattern", "{task}/{algorithm} ({task}) s*"]
    found = table_of(tmp_path / "logs", *options, "--metric", "return*")
    assert found.estimate["ppo", "", "Walk-v0", "mean"] == pytest.approx(SCORES["ppo"][:, 1].mean())
    assert main(["report", str(tmp_path / "logs"), *options]) == 1
    assert "['return of Hop_2d-v1']" in capsys.readouterr().err


def test_training_returns_are_called_that(tmp_path):
    write_events(tmp_path / "logs" / "ppo" / "Walk-v0_1", {"rollout/ep_rew_mean": [(5, 1)]})
    text = report(tmp_path / "logs", ".md", "--metric", "rollout/ep_rew_mean")
    assert "It is no evaluation" in text and "last logged rollout/ep_rew_mean" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "report.pdf"], "must end in one of .html, .md, .tex, .csv"),
        (["--baseline", "sac"], "must be one of 'a2c', 'ppo'"),
        (["--pattern", "{env}"], "--pattern has {env}"),
        (["--pattern", "{algorithm}/x"], "such as ['a2c/Hop_2d-v1_1'"),
        (["--normalize", "logs/ppo/Walk-v0_1/progress.csv"], "the columns task, low and high"),
        (["-o", "logs/ppo/Walk-v0_1/progress.csv"], "would replace one of the logs"),
    ],
)
def test_bad_options(root, monkeypatch, capsys, options, message):
    monkeypatch.chdir(root.parent)
    (root / "ppo" / "Walk-v0_1" / "progress.csv").write_text("step,x\n1,2\n")
    assert main(["report", "logs", *options]) == 1 and message in capsys.readouterr().err


def test_names_stay_text_in_tables(tmp_path):
    root = write_runs(tmp_path / "logs", ODD, ["[1]_a_", "b--c"])
    assert list(table_of(root).index.levels[0]) == ["'" + ODD[0], ODD[1]]
    tokens = [token.children for token in MarkdownIt().enable("table").parse(report(root, ".md")) if token.children]
    assert {token.type for line in tokens for token in line} == {"text"}
    assert {*ODD, "[1]_a_"} <= {line[0].content for line in tokens}
    latex = report(root, ".tex").replace(r"\allowbreak{}", "")
    assert r"\$\textbackslash{}bad\{ 50\% \& \textbar{}{*}a{*}\textbar{} &" in latex
    assert r" {[}1{]}\_a\_ &" in latex and " b-{}-c &" in latex


def test_a_long_read_shows_a_bar_in_a_terminal(root, monkeypatch, capsys):
    monkeypatch.setattr(command, "_SECONDS_WITHOUT_BAR", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    report(root, ".md")
    assert "Reading:   0%" in capsys.readouterr().err


@pytest.fixture
def browser(tmp_path):
    programs = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not all(programs):
        pytest.skip("The report's browser test needs chromium and chromedriver on the PATH.")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    flags = ["headless", "disable-gpu", "disable-background-networking", f"user-data-dir={tmp_path / 'profile'}"]
    flags.append("host-resolver-rules=MAP * ~NOTFOUND")  # It reaches no network, as the page needs none.
    # Chromium refuses to start its sandbox as root, which is who runs the tests in a container.
    for flag in flags + ["no-sandbox"] * (getattr(os, "geteuid", lambda: 1)() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def test_the_page_in_a_browser(browser, tmp_path):
    report(write_runs(tmp_path / "logs", ODD, ["主机", "long" * 40]), ".html")
    browser.get((tmp_path / "report.html").as_uri())
    assert [each.text for each in browser.find_elements("css selector", ".key")] == sorted(ODD)
    images = browser.execute_script("return [...document.images].map(each => each.naturalWidth > 0)")
    assert images == [True] * 8  # Three aggregates, the profile, the IQM, two tasks and the improvement.
    assert browser.execute_script("return performance.getEntriesByType('resource')") == browser.get_log("browser") == []
    for width in (360, 1400):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        tables = "[...document.querySelectorAll('.scroll')]"
        assert browser.execute_script(f"return {tables}.every(table => table.scrollWidth <= table.clientWidth)")


def test_a_console_without_the_letters_of_a_name(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert "Ünï" in report(write_runs(tmp_path / "logs", ["Ünï"]), ".md")
    assert rb"\xdcn\xef: 2 tasks" in console.buffer.getvalue()
