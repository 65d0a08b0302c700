"""Checks on the env and its episodes."""

import numpy as np

from sntd_gym.data.logs import LENGTH
from sntd_gym.data.scores import ScoreLog
from sntd_gym.diagnostics.links import returns_by_lane
from sntd_gym.diagnostics.reading import Reading
from sntd_gym.estimators.base import Unavailable
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.returns import ExtrapolatedReturn
from sntd_gym.stats import interval
from sntd_gym.stats.interval import Problem
from sntd_gym.stats.moments import Moments

# An episode of this many times the longest finished one, and these steps more, is of another kind.
_STUCK_FACTOR, _STUCK_STEPS = 4, 10
# A correlation of successive returns is judged from this many pairs, if no few outcomes make their variance.
_FEWEST_PAIRS, _MOST_PAIR_SKEW = 30, 0.1
_HARMLESS_CORRELATION = 0.15  # It makes an interval 14% too narrow at most.
_CORRELATION_SIGMAS = 4.5  # A hundred looks then raise a false alarm in 1 of 3,000 runs.


def no_value(reading: Reading) -> Problem | None:
    estimator, games = reading.estimator, reading.estimation.scores
    if isinstance(estimator, Unavailable):
        return Problem(estimator.status, estimator.reason)
    if not (isinstance(estimator, EpisodeMean) and estimator.outcome == "successes" and games.summary.count):
        return None
    reason = 'No episode ended with info["is_success"]. Have the env report it, or leave SuccessRate out.'
    return None if games.reports_success else Problem(interval.NO_VALUE, reason)


def spoiled_steps(reading: Reading) -> Problem | None:
    return reading.problem


def final_observation_lost(reading: Reading) -> Problem | None:
    bootstraps = reading.boundary.truncation == "bootstrap" or reading.boundary.terminal == "keep"
    if not (reading.lost_final_observation and bootstraps) or isinstance(reading.estimator, EpisodeMean):
        return None
    return Problem(
        interval.FINAL_OBSERVATION_LOST,
        "The vector env reports no final observation, or always the next episode's first one, so the value past a "
        "time limit may be wrong. Make the env return a new array each step, or pass a function that makes one env.",
    )


def start_never_recurs(reading: Reading) -> Problem | None:
    if not (isinstance(reading.estimator, ExtrapolatedReturn) and reading.estimator.endless):
        return None
    return Problem(
        interval.TOO_FEW_EPISODES,
        "No episode ended in the pilot, and the other contrasts rule out restarts. Evaluate StartValue by "
        "itself, or add a TimeLimit.",
    )


def stuck_episode(reading: Reading) -> Problem | None:
    log = reading.estimation.log
    if reading.estimator.unit != "episode" or not log.summary.count:
        return None
    oldest = log.oldest_unfinished
    if not log.sums.abandoned and oldest <= _STUCK_FACTOR * log.summary.high[LENGTH] + _STUCK_STEPS:
        return None
    return Problem(
        interval.TOO_FEW_EPISODES,
        f"An episode was still running after {oldest:,} steps, far longer than any that ended, so those "
        "that ended are not typical. Add a TimeLimit, or run more steps.",
    )


def _pairs_within_lanes(games: ScoreLog) -> Moments:
    """As `EpisodeLog.pairs`, but with each lane's returns standardized, because tasks that differ are no memory."""
    table, pairs = returns_by_lane(games), Moments.empty(3)
    if table.shape[1] > 1 and len(table := table[np.ptp(table, axis=1) > 0]):
        scores = (table - table.mean(axis=1, keepdims=True)) / table.std(axis=1, keepdims=True)
        earlier, later = scores[:, :-1].ravel(), scores[:, 1:].ravel()
        pairs.add(np.column_stack([earlier, later, later - earlier]))
    return pairs


def dependent_episodes(reading: Reading) -> Problem | None:
    if reading.estimator.unit != "episode":
        return None
    pairs = _pairs_within_lanes(reading.estimation.scores) if reading.has_users_lanes else reading.estimation.log.pairs
    if pairs.count < _FEWEST_PAIRS or any(pairs.constant(i) or pairs.squared_skew(i) > _MOST_PAIR_SKEW for i in (0, 1)):
        return None
    earlier, later, difference = pairs.variance
    correlation = (earlier + later - difference) / (2 * (earlier * later) ** 0.5)
    if not correlation > max(_HARMLESS_CORRELATION, _CORRELATION_SIGMAS / pairs.count**0.5):
        return None
    return Problem(
        interval.DEPENDENT_EPISODES,
        "Each episode's return resembles the one before it, so something outlives reset(). Reset all of "
        "the env's state, or evaluate it as one task that never ends.",
    )


def identical_lanes(reading: Reading) -> Problem | None:
    estimation = reading.estimation
    if not estimation.identical_lanes or reading.linked or reading.estimator.is_deterministic(estimation):
        return None
    if reading.found.status in (interval.NO_VARIATION, interval.DIVERGED):
        return None
    return Problem(
        interval.IDENTICAL_LANES,
        "All lanes took the same trajectory, so they are not independent evidence. If the env is random, make it "
        "draw from self.np_random, or pass n_envs=1.",
    )
