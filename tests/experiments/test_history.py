import csv
import html
import io
import json
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import LAKE_POLICY, evaluate, lake, quietly

import sntd_gym as sn
from sntd_gym.experiments import history

NAMES = ["=1+1", "<script>x</script>", r"$\frac{$", "caf\xe9,\n\x1b[2J\u2028"]
STORED = Path(__file__).parents[1] / "data" / "history-1.jsonl"


@pytest.fixture(scope="module")
def results():
    contrasts = dict(zip(NAMES, map(sn.StateValue, (0, 4, 9, 5)), strict=True)) | {"joint": np.eye(16)[[0, 4]]}
    return [
        replace(evaluate(lake(), LAKE_POLICY, contrasts=contrasts, n_steps=20_000, seed=k), timesteps=100 * k)
        for k in (1, 2, 3)
    ]


@pytest.fixture
def file(results, tmp_path):
    for result in results:
        history.append(tmp_path, result)
    return tmp_path / "evaluations.jsonl"


def test_a_history_comes_back_whole(results, file):
    loaded = sn.load_history(file.parent)
    assert loaded == results and loaded[0]["joint"].test([0, 0]) == results[0]["joint"].test([0, 0])
    assert "NaN" not in file.read_text()


def test_a_history_of_format_1_loads():
    first, last = sn.load_history(STORED)
    assert (first.timesteps, last.timesteps, last["hole"].status) == (1000, 2000, "state never visited")
    assert last["start"].contains(0.542) and last["joint"].contains([0.542, 0.5585])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
        lambda text: text.rstrip().encode(),
    ],
)
def test_a_resaved_history_loads_and_grows(results, file, save):
    file.write_bytes(save(file.read_text()))
    assert sn.load_history(file) == results
    history.append(file, results[0])
    assert sn.load_history(file) == [*results, results[0]]


@pytest.mark.parametrize("kept", [1, 10, 400])
def test_a_torn_line_is_reported_and_skipped(results, file, kept):
    file.write_bytes(file.read_bytes() + file.read_bytes()[:kept])
    with pytest.warns(sn.EvaluationWarning, match="line 4"):
        assert sn.load_history(file) == results
    history.append(file, results[0])
    with pytest.warns(sn.EvaluationWarning, match="line 4"):
        assert sn.load_history(file) == [*results, results[0]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (json.dumps({"format": "sntd-gym-history", "version": 99}), "newer format"),
        (json.dumps({"format": "sntd-gym-history", "version": 1}), "line 1, is not a valid result"),
        (STORED.read_text().replace('"ok"', '"OK"'), "status must be one of"),
        ("r,l,t", "not an sntd-gym-history"),
    ],
    ids=["newer", "incomplete", "edited", "foreign"],
)
def test_files_that_cannot_be_read_say_why(file, line, message):
    file.write_text(line)
    with pytest.raises(ValueError, match=message):
        sn.load_history(file)


def test_csv_keeps_names_as_text_and_numbers_exact(results, file):
    sn.export_csv(file, file.with_name("out.csv"))
    with open(file.with_name("out.csv"), newline="", encoding="utf-8") as opened:
        rows = list(csv.DictReader(opened))
    assert [row["name"] for row in rows[:6]] == ["'=1+1", *NAMES[1:], "joint[0]", "joint[1]"]
    assert float(rows[0]["low"]) == results[0][NAMES[0]].low and rows[3]["estimate"] == "" and len(rows) == 18
    with pytest.raises(ValueError, match="history itself"):
        sn.export_csv(file.parent, file)


def test_tables_keep_names_as_text(results):
    page, text = results[0]._repr_html_(), str(results[0])
    assert "<script>" not in page and html.escape(NAMES[1]) in page
    assert "\x1b" not in text and "state never visited" in text and "95% interval" in text


def test_plots_draw_the_intervals_and_keep_names_as_text(results):
    figures = sn.plot_history(results), sn.plot_path(results[0]), sn.plot_values(results[0])
    for figure in figures:
        figure.savefig(io.BytesIO())
    first, found = figures[0].axes[0], [result[NAMES[0]] for result in results]
    assert first.lines[0].get_xydata().tolist() == [[100 * (k + 1), each.estimate] for k, each in enumerate(found)]
    assert set(first.collections[0].get_paths()[0].vertices[:, 1]) == {
        b for each in found for b in (each.low, each.high)
    }
    assert [label.get_text() for label in figures[2].axes[0].get_yticklabels()][:3] == NAMES[:3]
    assert len(figures[1].axes[0].lines[0].get_xdata()) == len(results[0].path)


def over_time(spreads, means):
    """A learning curve of three seeds."""
    rows = [(seed, 100 * k, mean + (seed - 1) * spreads[k]) for k, mean in enumerate(means) for seed in range(3)]
    return sn.learning_curve(pd.DataFrame(rows, columns=["seed", "step", "value"]))


def test_the_axes_show_ordinary_bands_and_cut_off_an_extreme_one():
    ordinary, other = over_time([1, 1, 1, 1], [1, 2, 3, 4]), over_time([4, 90, 12, 5], [5, 6, 7, 8])
    (panel,) = sn.plot_history({"PPO": ordinary, "A2C": other}).axes
    panel.figure.canvas.draw()
    bottom, top = panel.get_ylim()
    assert bottom < min(point["score"].low for point in ordinary)
    assert other[2]["score"].high < top < other[1]["score"].high / 2
    assert {"PPO of 3 seeds", "A2C of 3 seeds"} < {text.get_text() for text in panel.get_legend().get_texts()}


def test_two_calls_on_one_axis_draw_two_colours_and_keep_the_users_limits():
    panel = plt.subplots()[1]
    panel.set_ylim(-1, 1)
    for spreads in ([4, 5, 6], [4, 900, 6]):
        sn.plot_history(over_time(spreads, [1, 2, 3]), ax=panel)
    assert len({line.get_color() for line in panel.lines}) == 2
    assert panel.get_ylim() == (-1, 1)


def test_a_plot_leaves_out_the_same_abandoned_evaluations_as_a_learning_curve(results):
    resumed = [*results, replace(results[0], timesteps=150), replace(results[1], timesteps=250)]
    with pytest.warns(sn.EvaluationWarning, match="The later records replace the 2 that it had passed"):
        drawn = sn.plot_history(resumed, NAMES[0]).axes[0].lines[0].get_xydata().tolist()
    assert drawn == [[point.timesteps, point[NAMES[0]].estimate] for point in quietly(sn.learning_curve, [resumed])]
    assert [x for x, _ in drawn] == [100, 150, 250]
