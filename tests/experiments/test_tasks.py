"""Aggregates over tasks."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_covers, quietly
from logs import write_evaluations, write_events
from scipy import stats

import sntd_gym as sn

A, B = np.random.default_rng(0).gamma(2, 0.4, (2, 5, 7)).round(1)


def as_defined(scores):
    """By Agarwal et al. (2021), for runs by tasks."""
    return {
        "mean": scores.mean(),
        "iqm": stats.trim_mean(scores, 0.25, axis=None),
        "median": np.median(scores.mean(axis=0)),
        "optimality_gap": 1 - np.minimum(scores, 1).mean(),
    }


def estimates(summary):
    return {name: each.estimate for name, each in summary.aggregates.items()}


@pytest.mark.parametrize("shape", [(5, 7), (4, 6), (3, 1), (3, 2)])
def test_the_estimates_are_the_papers(shape):
    a, b = (each[: shape[0], : shape[1]] for each in (A, B))
    assert estimates(sn.across_tasks(a)) == pytest.approx(as_defined(a))
    differences = {name: as_defined(a)[name] - as_defined(b)[name] for name in as_defined(a)}
    improvement = stats.mannwhitneyu(a, b).statistic.mean() / len(a) ** 2
    assert estimates(sn.across_tasks(a, baseline=b)) == pytest.approx(
        differences | {"probability_of_improvement": improvement}
    )


def test_a_row_is_across_seeds_whatever_holds_the_scores():
    found = sn.across_tasks(A, baseline=B)
    assert found[3] == found.tasks["3"] == sn.across_seeds(A[:, 3], baseline=B[:, 3])["score"]
    shuffled = {task: B[:, task] for task in reversed(range(7))}
    assert sn.across_tasks(pd.DataFrame(A), baseline=shuffled) == found
    alone = sn.across_tasks(A[:, :1])
    assert (alone["mean"].low, alone["mean"].high) == pytest.approx((alone[0].low, alone[0].high))
    assert (alone["median"].low, alone["median"].high) == pytest.approx((alone[0].low, alone[0].high), abs=1e-3)


def test_a_task_weighs_the_same_however_many_seeds_it_has():
    found = sn.across_tasks({"a": A[:4, 0], "b": np.tile(A[:4, 1], 3)})
    assert estimates(found) == pytest.approx(as_defined(A[:4, :2])) and "4 to 12 seeds" in repr(found)


def test_the_means_arms_by_hand():
    """Symmetric scores have no skew. The failures set the lower arm, and Welch's t with luck the upper."""
    scores = {"a": np.array([9.0, 10, 11]), "b": np.array([16.0, 19, 20, 21, 24])}
    n, means, variances = np.array([(len(x), x.mean(), x.var(ddof=1)) for x in scores.values()]).T
    freedom = sum(variances / n) ** 2 / sum((variances / n) ** 2 / (n - 1))
    student = stats.t.ppf(0.975, freedom) * sum(variances / n) ** 0.5 / 2
    failure = 0.8 * np.log(20) / 2 * sum((means / (n + 1)) ** 3) ** (1 / 3) / 2
    luck = np.mean(((means + 3 * variances**0.5) / (n + 1)) ** 2) ** 0.5 / 2
    found = sn.across_tasks(scores)["mean"]
    assert failure > student and (15 - found.low, found.high - 15) == pytest.approx((failure, np.hypot(student, luck)))


def test_the_iqms_width_is_yuens_for_many_seeds():
    scores = np.random.default_rng(1).normal(size=(2000, 1))
    error = stats.mstats.trimmed_stde(scores[:, 0], (0.25, 0.25))
    assert sn.across_tasks(scores)["iqm"].half_width == pytest.approx(1.96 * error, rel=0.02)


def test_the_iqm_of_four_runs_allows_for_the_spread_of_all_four():
    found = sn.across_tasks({"a": [-9, -0.1, 0.1, 9]})["iqm"]
    assert found.low == pytest.approx(-2 * stats.t.ppf(0.975, 3) * stats.sem([-9, -0.1, 0.1, 9]))


def test_a_sure_improvement_gets_clopper_and_pearsons_bound():
    found = sn.across_tasks(A + 10, baseline=B)["probability_of_improvement"]
    assert (found.low, found.high) == pytest.approx(stats.binomtest(35, 35).proportion_ci())
    assert found.test(found.at_level(0.99).low).p_value == pytest.approx(0.01)


def test_skewed_tasks_with_three_seeds_are_covered():
    rng = np.random.default_rng(2)
    pools = rng.lognormal(np.linspace(-2, 0.5, 8), 0.5, (2, 400, 8))
    truth = estimates(sn.across_tasks(pools[0]))
    truth["probability_of_improvement"] = sn.across_tasks(pools[0], baseline=pools[1] / 2)[
        "probability_of_improvement"
    ].estimate
    samples = np.take_along_axis(pools[None], rng.integers(400, size=(300, 2, 3, 8)), axis=2)
    found = [sn.across_tasks(a, baseline=b / 2).aggregates | sn.across_tasks(a).aggregates for a, b in samples]
    for name, value in truth.items():
        assert_covers([each[name].contains(value) for each in found])


def test_one_agent_on_all_tasks_is_covered_if_it_is_declared():
    rng = np.random.default_rng(0)
    draws = 0.1 * (0.6**0.5 * rng.normal(size=(300, 5, 1)) + 0.4**0.5 * rng.normal(size=(300, 5, 10)))
    found = [sn.across_tasks(draw, paired=True) for draw in draws]
    for name in ("mean", "iqm", "median"):
        assert_covers([summary[name].contains(0) for summary in found])
    assert np.mean([sn.across_tasks(draw)["mean"].contains(0) for draw in draws[:100]]) < 0.75
    with pytest.raises(ValueError, match="the same seeds"):
        sn.across_tasks({"a": [1, 2, 3], "b": [1, 2, 3, 4]}, paired=True)


def test_the_median_of_mostly_solved_tasks_is_narrow():
    scores = np.ones((3, 50))
    scores[:, 33:] = np.random.default_rng(0).choice([0.7, 0.8, 0.9, 1.0], (3, 17))
    found = sn.across_tasks(scores, score_range=(0, 1))["median"]
    assert found.status == "ok" and 0.85 < found.low < found.high == 1


def test_a_range_holds_through_normalizing_wherever_zero_is():
    found = sn.across_tasks(A, score_range=(0, 4), normalize=dict.fromkeys(range(7), (1, 3)))
    moved = sn.across_tasks(A - 9, score_range=(-9, -5), normalize=dict.fromkeys(range(7), (-8, -6)))
    for name, row in found.items():
        assert (moved[name].low, moved[name].high) == pytest.approx((row.low, row.high))
    assert min(row.low for row in found.values()) == -0.5


def test_normalize_is_as_if_it_had_been_done_before():
    sizes = 10.0 ** np.arange(7)
    raw = (A + 1) * sizes
    with pytest.warns(sn.EvaluationWarning, match="different sizes.*normalize"):
        sn.across_tasks(raw)
    found = sn.across_tasks(raw, normalize={task: (size, 2 * size) for task, size in enumerate(sizes)})
    for name, each in sn.across_tasks(A).items():
        assert (found[name].low, found[name].high) == pytest.approx((each.low, each.high))


def test_intervals_stay_within_what_they_can_be():
    rates = {task: [sn.evaluate_episodes(np.arange(10) < won) for won in (10, 9, task)] for task in (7, 8)}
    found = sn.across_tasks(rates)
    assert [found[name].high for name in ("mean", "iqm", "median")] == [1, 1, 1] and found["optimality_gap"].low == 0
    solved = sn.across_tasks(A + 2)["optimality_gap"]
    assert (solved.status, solved.low, solved.estimate) == ("ok", 0, 0) and 0.05 < solved.high < 0.1


def test_problems_reach_the_aggregates():
    for runs, has_bounds in ([1], False), ([1, 2], True):
        found = quietly(sn.across_tasks, {"a": [1, 2, 3], "b": runs})
        assert {each.status for each in found.aggregates.values()} == {"too few seeds"} and found["a"].status == "ok"
        assert "on b" in found["iqm"].reason and found["mean"].contains(found["mean"].estimate) == has_bounds
    sparse = {"a": [0, 0, 2], "b": [0, 1, 5]}
    assert quietly(sn.across_tasks, sparse)["mean"].status == "rare events"
    assert quietly(sn.across_tasks, sparse | {"c": [1, 2, 4]})["mean"].status == "ok"
    found = quietly(sn.across_tasks, np.full((3, 4), 0.1), baseline=np.full((3, 4), 0.1))
    assert {each.status for each in found.values()} == {"no variation"}


def test_logs_of_any_kind_and_numbers_make_one_table(tmp_path):
    scores = {
        "a": [write_evaluations(tmp_path / f"a{i}", [0, x]) for i, x in enumerate(A[:, 0])],
        "b": [write_events(tmp_path / f"b{i}", {"eval/mean_reward": [(9, x)]}) for i, x in enumerate(A[:, 1])],
        "mean": A[:, 2],
    }
    found = sn.across_tasks(scores)
    assert estimates(found) == pytest.approx(as_defined(A[:, :3])) and found.metric == "episode_return"
    assert json.loads(json.dumps(found.to_dict()))["tasks"]["mean"]["low"] == found["mean (task)"].low
    (tmp_path / "monitor.csv").write_text("r,l,t\n1,1,1\n")
    with pytest.raises(ValueError, match=r"no episode_return in common.*'training_return'"):
        quietly(sn.across_tasks, scores | {"c": [tmp_path / "monitor.csv"]})


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        (A[0], {}, r"a column for each task, got shape \(7,\)"),
        ({}, {}, "one task or more"),
        ("logs", {}, "must map each task"),
        ({"a": 1.0}, {}, r"scores\['a'\] must be a list"),
        ({"a": [1, np.nan]}, {}, r"scores\['a'\]\[1\] must be a finite"),
        (A, {"baseline": B[:, :6]}, r"only one of them has \['6'\]"),
        (A[:, :2], {"normalize": {0: (0, 1)}}, r"normalize lacks \['1'\]"),
        (A[:, :1], {"normalize": {0: (1, 1)}}, "low < high"),
    ],
)
def test_bad_input(scores, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sn.across_tasks(scores, **options)


def test_the_plots_draw_the_numbers_and_keep_names_as_text():
    found = {r"$\bad{": sn.across_tasks(A), "_b$x$": sn.across_tasks(B)}
    figure = sn.plot_aggregates(found)
    ((low, _), (high, _)), iqm = figure.axes[1].collections[1].get_segments()[0], found["_b$x$"]["iqm"]
    assert (low, high) == (iqm.low, iqm.high)
    (panel,) = sn.plot_profile(found, [0.5, 1]).axes
    assert (
        panel.lines[0].get_ydata() == pytest.approx([np.mean(A > 0.5), np.mean(A > 1)]) and len(panel.collections) == 2
    )
    assert [text.get_text().strip() for text in panel.get_legend().get_texts()] == list(found)
    for each in (figure, panel.figure, sn.plot_aggregates(sn.across_tasks(A, baseline=B))):
        each.canvas.draw()
    assert not sn.plot_profile(quietly(sn.across_tasks, A[:2])).axes[0].collections
