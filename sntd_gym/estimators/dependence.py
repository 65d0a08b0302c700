"""The one place that judges whether envs, and the episodes of an env, are independent evidence."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from sntd_gym.data.columns import DISCOUNTED, LENGTH, RETURN, SUB_ENV, SUCCESS, EpisodeTable
from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.episodes import MOST_KEPT, Positions
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Transitions
from sntd_gym.data.variety import Variety
from sntd_gym.estimators.base import RunState
from sntd_gym.intervals.moments import Moments

_SAME_SUM = 1e-12  # Envs whose checksums agree this closely took the same steps.
_FALSE_LINK = 0.01  # For all pairs of envs together. A false link only widens the interval.
_FALSE_REPLAY = 1e-4  # For all shifts together, at one look.
_FEWEST_VALUES = 3  # Envs with the same returns are copies only if these are so varied, and ties are rare.
# A correlation of successive returns is judged from this many pairs, if no few outcomes make their variance.
_FEWEST_PAIRS = 30
_MOST_PAIR_SKEW = 0.1
_HARMLESS_CORRELATION = 0.15  # It makes an interval 14% too narrow at most.
_CORRELATION_SIGMAS = 4.5  # A hundred looks then raise a false alarm in 1 of 3,000 runs.

_FALSE_ALARM = 0.002  # Small beside the 5% by which an interval may miss.
_ROUNDING = 1e-12
_LONGEST = 4096  # Longer rows are averaged in stretches, which keeps the time linear.


class Dependence(NamedTuple):
    """What the data show of it.

    Attributes:
        repeats: How many times the typical independent outcome is counted, because envs move together or
            episodes replay each other.
        replays: The part of that factor which is due to replays.
        identical_envs: Whether all envs took one trajectory.
        correlated: Whether each episode's return resembles the one before it in its env.
        drifting: Whether the returns change with time, as those of a policy that learns do.
        stays_ended: Whether envs that had ended an episode went on ending one at every step.
    """

    repeats: float = 1.0
    replays: float = 1.0
    identical_envs: bool = False
    correlated: bool = False
    drifting: bool = False
    stays_ended: bool = False


class Judge:
    """Finds the dependence in a policy's run. It remembers what the kept episodes show, which soon stays fixed."""

    def __init__(self, variety: Variety) -> None:
        self._variety = variety
        self._kept = 0
        self._of_kept = Dependence(identical_envs=True)

    def __call__(self, run: RunState, were_identical_in_pilot: bool) -> Dependence:
        source = run.source
        if len(run.scores.kept) != self._kept:
            self._of_kept = _dependence_of(run.scores.table, source)
            self._kept = len(run.scores.kept)
        found = self._of_kept
        if source.has_users_resets:
            replays = _replays(self._variety, run.scores, source.n_envs)
            found = found._replace(repeats=found.repeats * replays, replays=replays)
        if not source.has_users_envs:
            found = found._replace(correlated=are_correlated(run.log.pairs))
        # Envs whose observations are not seen may have differed in a way that their rewards show only later.
        return found._replace(identical_envs=were_identical_in_pilot and found.identical_envs)


def _dependence_of(episodes: EpisodeTable, source: Source) -> Dependence:
    table = _by_env(episodes, episodes[RETURN])
    repeats = _repeats(table) if source.has_users_envs else 1.0
    if source.groups is not None:
        repeats = max(repeats, _typical_size(np.unique(source.groups, return_counts=True)[1]))
    outcomes = [table]
    if SUCCESS in episodes.columns:
        outcomes.append(_by_env(episodes, episodes[SUCCESS]))
    if repeats > 1:
        outcomes = [values.mean(axis=0, keepdims=True) for values in outcomes]
    return Dependence(
        repeats,
        identical_envs=bool((table == table[:1]).all()),
        correlated=source.has_users_envs and are_correlated(_pairs_within_envs(table), repeats),
        drifting=source.may_drift and any(map(drifts, outcomes)),
        stays_ended=source.has_users_resets and _stays_ended(_by_env(episodes, episodes[LENGTH])),
    )


def took_same_steps(pilot: Transitions, positions: Positions, n_envs: int) -> bool:
    """Whether all envs took one trajectory, as they do where the env ignores its seed."""
    signature = pilot.rewards + pilot.checksums
    for reported in pilot.info.values():
        signature = signature + np.nan_to_num(reported)
    sums = np.bincount(pilot.sub_env, signature * np.cos(positions.age + positions.episode // n_envs))
    return len(sums) > 1 and bool(np.ptp(sums) <= _SAME_SUM * np.abs(signature).sum())


def _by_env(episodes: EpisodeTable, values: np.ndarray) -> np.ndarray:
    """A row for each env that has played, of the values of as many episodes as all of them have."""
    sub_envs = episodes[SUB_ENV].astype(np.int64)
    counts = np.bincount(sub_envs)
    counts = counts[counts > 0]
    positions = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.min() if len(counts) else 0)
    return values[np.argsort(sub_envs, kind="stable")][positions]


def _stays_ended(lengths: np.ndarray) -> bool:
    """Whether episodes of one step are the most common, are never an env's first, and follow every longer one."""
    is_single = lengths == 1
    after_longer = is_single[:, 1:][~is_single[:, :-1]]
    share = is_single.mean() if is_single.size else 0.0
    if share < 0.5 or is_single[:, 0].any() or not after_longer.all():
        return False
    return bool((1 - share) ** len(lengths) * share ** len(after_longer) < _FALSE_LINK)


def _repeats(table: np.ndarray) -> float:
    """How many times the typical independent outcome is counted, given a row of returns for each env.

    It is 1 unless the k-th returns of some envs are correlated, as those of the agents of one game are.
    """
    n_envs, rounds = table.shape
    if n_envs < 2 or rounds < _FEWEST_VALUES:
        return 1.0
    pairs = n_envs * (n_envs - 1) / 2
    checksums = (table * np.cos(np.arange(rounds))).sum(axis=1)
    _, group, sizes = np.unique(checksums, return_inverse=True, return_counts=True)
    is_varied = (np.diff(np.sort(table, axis=1)) != 0).sum(axis=1) + 1 >= _FEWEST_VALUES
    are_copies = is_varied & (pairs * _chance_of_a_tie(table) ** rounds < _FALSE_LINK)
    threshold = -special.ndtri(_FALSE_LINK / pairs)
    if threshold**2 >= rounds:  # No correlation of so few returns can pass it.
        return float(np.where(are_copies, sizes[group], 1).mean())
    centred = table - table.mean(axis=1, keepdims=True)  # Envs of different tasks have different means.
    noise = np.sqrt(centred**2 @ centred.T**2)
    linked = (centred @ centred.T > threshold * noise) | ((group[:, None] == group) & are_copies)
    return _typical_size(np.bincount(csgraph.connected_components(linked, directed=False)[1]))


def _typical_size(sizes: np.ndarray) -> float:
    """The mean size of the cluster in which an outcome lies. Copies raise the variance of a mean by this factor."""
    return float(sizes @ sizes / sizes.sum())


def _replays(variety: Variety, log: EpisodeLog, n_envs: int) -> float:
    """How many times the typical episode is played, judging by the seeds, the starts, or else the outcomes."""
    rounds = log.count / n_envs
    sizes = np.array(list(variety.draws.values()))
    if sizes.max(initial=0) > 1:
        return _typical_size(sizes) * max(1.0, rounds / sizes.sum())

    fewest = min(map(len, variety.starts.values()), default=0)
    starts = np.array([variety.starts[sub_env][:fewest] for sub_env in sorted(variety.starts)])
    replays = _times_repeated(starts, n_envs, rounds) if fewest > 1 else 1.0
    if replays > 1 or not log.count:
        return replays
    if fewest > 1 and len(np.unique(starts)) == starts.size:
        return 1.0  # Each episode had a start of its own, so equal outcomes are those of solved tasks.

    table = log.table
    outcomes = _by_env(table, table[RETURN] + np.pi * table[LENGTH] + np.e * table[DISCOUNTED])
    if outcomes.shape[1] > 1:
        return _times_repeated(outcomes, n_envs, rounds)
    # With so many envs, the kept episodes are less than two rounds.
    pairs = log.pairs
    never_changed = pairs.count >= _FEWEST_PAIRS and pairs.low[2] == pairs.high[2] == 0
    return rounds if never_changed and not pairs.constant(0) else 1.0


def _times_repeated(marks: np.ndarray, all_envs: int, rounds: float) -> float:
    """`marks` has a row for each of the first envs of a run, with a number for each of its first episodes.

    Independent episodes may tie, but not throughout. So a replay is a shift that maps the table onto itself.
    """
    n_envs, known = marks.shape
    _, value, counts = np.unique(marks, return_inverse=True, return_counts=True)
    value = value.reshape(marks.shape)
    surprise = -np.log(counts / marks.size)[value]  # Minus the logarithm of the chance of a tie with each.
    enough = math.log((known + n_envs) / _FALSE_REPLAY)

    # Each env goes through the same episodes again and again.
    in_order = value.T.tobytes()
    from_round_on = np.cumsum(surprise.sum(axis=0)[::-1])[::-1]
    for period in np.flatnonzero((from_round_on > enough) & (value == value[:, :1]).all(axis=0))[1:].tolist():
        if in_order.startswith(memoryview(in_order)[period * len(in_order) // known :]):
            whole, extra = divmod(max(rounds, period), period)
            return _typical_size(whole + (np.arange(period) < extra))

    # Each env replays what another played a round before, as where round k has the seed k, and env i adds i to it.
    for shift in np.flatnonzero(value[:, 0] == value[0, 1]).tolist():
        if shift and surprise[:-shift, 1:].sum() > enough and np.array_equal(value[:-shift, 1:], value[shift:, :-1]):
            return max(1.0, min(rounds, math.ceil(all_envs / shift)))
    return 1.0


def _chance_of_a_tie(table: np.ndarray) -> float:
    """That two independent returns are equal, judging by the successive ones of each env."""
    return float((table[:, 1:] == table[:, :-1]).mean())


def _pairs_within_envs(table: np.ndarray) -> Moments:
    """The moments of successive returns. Each env's are standardized first, because tasks that differ are no memory."""
    pairs = Moments.empty(3)
    if table.shape[1] > 1 and len(table := table[np.ptp(table, axis=1) > 0]):
        scores = (table - table.mean(axis=1, keepdims=True)) / table.std(axis=1, keepdims=True)
        earlier = scores[:, :-1].ravel()
        later = scores[:, 1:].ravel()
        pairs.add(np.column_stack([earlier, later, later - earlier]))
    return pairs


def are_correlated(pairs: Moments, repeats: float = 1.0) -> bool:
    """Whether each return resembles the one before it in its env. Each independent pair is there `repeats` times."""
    count = pairs.count / repeats
    are_rare = any(pairs.constant(i) or pairs.squared_skew(i) * repeats > _MOST_PAIR_SKEW for i in (0, 1))
    if count < _FEWEST_PAIRS or are_rare:
        return False
    earlier, later, difference = pairs.variance
    correlation = (earlier + later - difference) / (2 * (earlier * later) ** 0.5)
    return bool(correlation > max(_HARMLESS_CORRELATION, _CORRELATION_SIGMAS / count**0.5))


def follow_each_other(returns: np.ndarray) -> bool:
    """Whether each return of one sequence resembles the one before it, judging by the last `MOST_KEPT`."""
    return are_correlated(_pairs_within_envs(returns[None, -MOST_KEPT:]))


def drifts(table: np.ndarray) -> bool:
    """Whether the rows, each a sequence in time with a level of its own, change together.

    It is a CUSUM test of the values, which sees a few early failures, and of their ranks, which sees a small trend
    among rare outliers.
    """
    rows, length = table.shape
    if length < 2:
        return False
    if (stretch := -(-length // _LONGEST)) > 1:
        length //= stretch
        table = table[:, : length * stretch].reshape(rows, length, stretch).mean(axis=2)
    _, position, counts = np.unique(table, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[position].reshape(table.shape)
    return bool(max(_largest_excursion(table), _largest_excursion(ranks)) > special.kolmogi(_FALSE_ALARM / 2))


def _largest_excursion(table: np.ndarray) -> float:
    """The largest size of the scaled partial sums.

    Without a change, the scaled sums are a Brownian bridge, whose largest size has Kolmogorov's distribution.
    """
    table = table[np.ptp(table, axis=1) > _ROUNDING * np.abs(table).max(axis=1)]
    if not len(table):
        return 0.0
    centred = table - table.mean(axis=1, keepdims=True)
    scale = np.sqrt((centred**2).sum() / (1 - 1 / table.shape[1]))
    return float(np.abs(centred.sum(axis=0).cumsum()).max() / scale)
