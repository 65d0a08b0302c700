"""Each estimator's terms, against sums written out by hand."""

import numpy as np
import pytest

from sntd_gym.data.logs import EpisodeLog
from sntd_gym.data.scores import ScoreLog
from sntd_gym.data.sums import EpisodeSums
from sntd_gym.estimators.batch import Batch, Fitted
from sntd_gym.estimators.corrected import FixedTD, MeanTD, StartTD, Support, TableReturn
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.estimators.paper import PaperMean, PaperTD

GAMMA, THETA, W = 0.5, np.array([4.0, 8.0]), np.array([[2.0], [-1.0]])
# Two lanes take turns. Lane 0 is cut off after two steps, and lane 1 terminates after each of its steps.
STATES, NEXT_STATES, REWARDS = np.array([0, 1, 1, 0]), np.array([1, 1, 0, 0]), np.array([1.0, 2.0, 3.0, 5.0])
DISCOUNTS, TERMINATED, ENDS = np.array([0.5, 0, 0.5, 0]), np.array([0, 1, 0, 1], bool), np.array([0, 1, 1, 1], bool)
ERRORS = np.array([1 + 4 - 4, 2 - 8, 3 + 2 - 8, 5 - 4.0])
CORRECTIONS = np.array([2 * 1, -1 * -6, -1 * -3, 2 * 1.0])


def terms_of(estimator, kept=None):
    steps = {"rewards": REWARDS, "terminated": TERMINATED, "truncated": ENDS, "lane": np.array([0, 1, 0, 1])}
    batch = Batch(**steps, rows=np.eye(2), origin=STATES, arrival=NEXT_STATES, discounts=DISCOUNTS)
    x = np.arange(8.0).reshape(4, 2)
    fitted = Fitted(*batch.features(), THETA[STATES], THETA[NEXT_STATES], ERRORS, x, kept)
    estimation = Estimation(GAMMA, EpisodeLog.start(2), ScoreLog.start(2), None, {"x": estimator})
    return estimation.terms(batch, fitted, False)["x"].values[:, 0].tolist()


def corrected(kind, by_episode, **own):
    sums = EpisodeSums.start(1) if by_episode else None
    return kind("value", sums, np.eye(1, 2), W, np.zeros(1), np.zeros(2), 0.0, [], **own)


@pytest.mark.parametrize(("outcome", "expected"), [("returns", [4, 2, 5]), ("lengths", [2, 1, 1])])
def test_episode_means_come_in_starting_order(outcome, expected):
    assert terms_of(EpisodeMean("value", None, outcome)) == expected


def test_fixed_rows_by_step_and_by_episode():
    assert terms_of(corrected(FixedTD, False, first=1, support=Support())) == [1 + 2, 3 + 6, 5 + 3, 7 + 2]
    assert terms_of(corrected(FixedTD, True, first=1, support=Support())) == [1 + 2 + 3, 3 + 6, 7 + 2]


def test_the_mean_value_reads_every_state():
    estimator = corrected(MeanTD, False)
    assert terms_of(estimator) == (THETA[STATES] + CORRECTIONS).tolist() and estimator.features_read.tolist() == [2, 2]


def test_the_start_value_reads_first_states():
    estimator = corrected(StartTD, True)
    assert terms_of(estimator) == [4 + 2 + 3, 8 + 6, 4 + 2] and estimator.features_read.tolist() == [2, 1]


def test_a_return_bootstraps_only_at_a_cut():
    assert terms_of(corrected(TableReturn, True)) == [1 + 0.5 * 3 + 0.25 * 4 + 2 + 3, 2 + 6, 5 + 2]


def test_the_papers_series_leave_out_the_burn_in():
    kept = np.array([False, False, True, True])
    assert terms_of(PaperTD("stationary", None, np.eye(1, 2), 0), kept) == [4, 6]
    assert terms_of(PaperMean("stationary", None, np.eye(1, 2)), kept) == [8, 4]
