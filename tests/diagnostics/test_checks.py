"""Each check on either side of its threshold, on readings that are made by hand."""

import numpy as np
import pytest

from sntd_gym.data.boundary import Boundary
from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.provenance import Provenance
from sntd_gym.data.scores import ScoreLog
from sntd_gym.diagnostics import episodes, series, values, verdict
from sntd_gym.diagnostics.reading import Reading
from sntd_gym.estimators.corrected import FixedTD, Support
from sntd_gym.estimators.dependence import are_correlated
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.stats.moments import Moments
from sntd_gym.stats.tally import Tally, Terms

NOISE = np.random.default_rng(0).normal(size=2000)


def fixed(unexplored=0.0, **support):
    return FixedTD(
        "value", None, np.ones((1, 1)), np.ones((1, 1)), np.zeros(1), np.zeros(1), unexplored, [], 0, Support(**support)
    )


def reading(terms=NOISE, estimator=None, **more):
    tally, estimator = Tally.for_steps(1, 1, True), estimator or fixed()
    tally.add(Terms(terms[:, None], np.zeros(len(terms), int)))
    estimation = Estimation(0.9, EpisodeLog.start(1), ScoreLog.start(1), None, {"x": estimator})
    return Reading(
        tally.report(0.95, "value", None, 0),
        tally,
        estimator,
        estimation,
        Boundary(0.9),
        Provenance(1, is_our_loop=True),
        1000,
        1000,
        **more,
    )


def status(check, *arguments, **options):
    problem = check(reading(*arguments, **options))
    return problem and problem.status


@pytest.mark.parametrize(
    ("check", "fine", "bad", "expected"),
    [
        (series.too_few_terms, NOISE[:50], NOISE[:49], "too few steps"),
        (series.drifting, NOISE, NOISE + np.linspace(0, 20, 2000), "still drifting"),
        (
            series.rare_events,
            NOISE + 100 * (np.arange(2000) % 200 == 0),
            NOISE + 1000 * (np.arange(2000) == 900),
            "rare events",
        ),
    ],
)
def test_checks_of_a_series(check, fine, bad, expected):
    assert (status(check, fine), status(check, bad)) == (None, expected)


@pytest.mark.parametrize(
    ("support", "expected"),
    [
        ({"visits": 20}, "ok"),
        ({"visits": 19}, "too few visits"),
        ({"visits": 0}, "state never visited"),
        ({"determined": False}, "state never visited"),
        ({"determined": False, "of_states": False}, "rank check failed"),
        ({"solved": False}, "rank check failed"),
    ],
)
def test_the_pilots_support(support, expected):
    assert verdict.judge([reading(estimator=fixed(**support))])[0].status == expected


def test_a_bias_counts_against_the_width():
    half = reading().half_width
    assert [status(values.unexplored, estimator=fixed(k * half)) for k in (0.9, 1.1)] == [None, "too few visits"]
    assert [status(values.unexplored, error=k * half) for k in (0.4, 0.6)] == [None, "too few visits"]


@pytest.mark.parametrize(("age", "stuck"), [(50, False), (51, True)])
def test_a_stuck_episode(age, stuck):
    found = reading(estimator=EpisodeMean("value", None, "returns"))
    found.estimation.log.summary.add(np.array([[0.0, 10]]))
    found.estimation.log.clock.ages[0] = age
    assert bool(episodes.stuck_episode(found)) == stuck


@pytest.mark.parametrize(("correlation", "dependent"), [(0.05, False), (0.3, True)])
def test_dependent_episodes(correlation, dependent):
    pairs = Moments.empty(3)
    later = correlation * NOISE + (1 - correlation**2) ** 0.5 * np.random.default_rng(1).normal(size=2000)
    pairs.add(np.column_stack([NOISE, later, later - NOISE]))
    assert are_correlated(pairs) == dependent


def test_an_obstacle_outranks_the_series_and_any_policy_can_raise_it():
    sound, lost = reading(NOISE[:10]), reading(NOISE[:10], lost_final_observation=True)
    assert verdict.judge([sound])[0].status == "too few steps"
    assert verdict.judge([sound, lost])[0].status == "too few steps"  # It matters only at a time limit.
    lost.estimation.log.truncated = 1
    assert verdict.judge([sound, lost])[0].status == "final observation lost"
