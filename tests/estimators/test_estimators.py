"""Each estimator's terms, against sums written out by hand."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import LAKE_POLICY, quietly

import sntd_gym as sn
from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.scores import ScoreLog
from sntd_gym.data.sums import EpisodeSums
from sntd_gym.estimators.batch import Batch, Fitted
from sntd_gym.estimators.corrected import FixedTD, MeanTD, StartTD, Support, TableReturn
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.estimators.paper import PaperMean, PaperTD
from sntd_gym.estimators.returns import DiscountedReturn, ExtrapolatedReturn, Extrapolation
from sntd_gym.estimators.start import restart_every
from sntd_gym.stats.moments import Moments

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
    assert estimator.total.tolist() == [9 + 14 + 6]


def test_a_return_bootstraps_only_at_a_cut():
    assert terms_of(corrected(TableReturn, True)) == [1 + 0.5 * 3 + 0.25 * 4 + 2 + 3, 2 + 6, 5 + 2]


def test_the_papers_series_leave_out_the_burn_in():
    kept = np.array([False, False, True, True])
    assert terms_of(PaperTD("stationary", None, np.eye(1, 2), 0), kept) == [4, 6]
    assert terms_of(PaperMean("stationary", None, np.eye(1, 2)), kept) == [8, 4]


def test_a_constant_stands_in_for_what_follows_a_cut():
    assert terms_of(DiscountedReturn("value", EpisodeSums.start(1), 40.0)) == [1 + 0.5 * 3 + 0.25 * 40, 2, 5]


def test_an_extrapolated_tail_is_the_clipped_value_plus_the_late_td_errors():
    tail = Extrapolation(6.0, 5.0, 7.0, np.array([[1, 9], [1, 9]]), np.array([0.5, 0.25]))
    estimator = ExtrapolatedReturn("value", EpisodeSums.start(2), tail, Moments.empty(1), 0, False)
    by_values = 0.25 * 5 + 0.5 * (3 + 0.5 * 5 - 7)  # The values 4 and 8 are clipped to 5 and 7.
    assert terms_of(estimator) == [1 + 0.5 * 3 + by_values, 2, 5]
    by_rewards = 0.25 * 6 + 0.25 * (3 - 0.5 * 6)
    assert estimator.check.mean[0] == pytest.approx((by_values - by_rewards) / 3)


def test_two_tails_that_disagree_beyond_their_noise_widen_the_interval():
    gaps, check = np.array([1.0, 2.0, 6.0]), Moments.empty(1)
    check.add(gaps[:, None])
    found = ExtrapolatedReturn("value", None, None, check, 0, False).allowance(None)
    assert found.variance[0] == pytest.approx(3**2 - gaps.var(ddof=1) / 3)


def pilot_of_cut_episodes(gamma):
    """Three episodes of eight steps, in which the reward is the age."""
    age = np.tile(np.arange(8), 3)
    batch = SimpleNamespace(ends=age == 7, discounts=np.full(24, gamma), rewards=age.astype(float))
    solution = SimpleNamespace(n=24, whole=np.ones(24, bool), fit=SimpleNamespace(rank=1, whitening=np.eye(1)))
    common = {"featurizer": SimpleNamespace(tabular=False), "boundary": SimpleNamespace(gamma=gamma)}
    return SimpleNamespace(batch=batch, age=age, solution=solution, episodic=False, may_restart=True, **common)


@pytest.mark.parametrize("every", [0, 8])
def test_a_steady_td_error_in_either_window_adds_up_to_the_whole_tail(every):
    tail = Extrapolation.fit(pilot_of_cut_episodes(0.9), every)
    whole_tail = sum(0.9**age for age in range(8, 1000))
    assert tail.windows[:, 0].tolist() == [4, 6] and tail.weights * [4, 2] == pytest.approx([whole_tail] * 2)
    assert (tail.constant, tail.low, tail.high) == pytest.approx((6.5 / 0.1, 0, 7 / 0.1))


def test_an_endless_task_restarts_once_its_tail_weighs_a_fiftieth():
    assert restart_every(pilot_of_cut_episodes(0.9)) == next(age for age in range(99) if 0.9**age <= 0.02)


def test_td_stands_in_for_returns_only_on_an_endless_task_that_is_known_to_hide_no_state():
    def method(env, policy):
        return quietly(sn.evaluate_value, env, policy, gamma=0.9, n_steps=20_000, seed=0)["start"].method

    endless = sn.FiniteMDP.from_arrays(np.full((2, 1, 2), 0.5), np.array([[0.0], [1.0]]))
    assert method("FrozenLake-v1", LAKE_POLICY) == "episodes"
    assert method(endless, [0, 0]) == "rr-td"
    assert method(lambda: gym.Wrapper(endless), [0, 0]) == "episodes"
