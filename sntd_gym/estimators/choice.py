"""How the estimator of a discounted value is chosen, from what the pilot shows of the task."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.corrected import (
    FirstStateTD,
    FixedTD,
    MeanTD,
    StartTD,
    Support,
    TableReturn,
)
from sntd_gym.estimators.memory import Memory
from sntd_gym.estimators.pilot import FEWEST_VISITS, Pilot
from sntd_gym.estimators.probes import Neighbourhood, Probe
from sntd_gym.estimators.returns import DiscountedReturn, ExtrapolatedReturn
from sntd_gym.estimators.td_start import TDStart
from sntd_gym.estimators.visits import fewest_visits
from sntd_gym.estimators.weighted import WeightedMean, WeightedStart
from sntd_gym.intervals.moments import Moments

_FEWEST_PILOT_EPISODES = 20  # With fewer, the pilot cannot tell how a series by episode varies.
_TAIL_AT_RESTART = 0.02  # Small enough that a rough tail does no harm.
_SHORTEST_STRETCH = 4  # The tail's check looks at a quarter.
START_SAMPLES = 256  # A second start with a chance of 1% then shows in 9 of 10 runs.
NEGLIGIBLE_WEIGHT = 1e-6  # What lies beyond it is far below any sampling error.

_EPISODES_FOR_WEIGHTS = 50  # Terms by episode divide w by the mean length, which is then known to about 15%.
# The share of a row that may lie outside the features seen. Tiles generalize, so a state can lie well inside the
# data and partly outside their span. For other features it is rounding, which the whitening magnifies.
_TILE_SLACK = 0.5
_LEAST_SLACK = 1e-4
_MAGNIFICATION = 100
_FAR = 2  # A state with this many times the pilot's greatest leverage lies outside its data.
_ROUNDING = 1e-9


def start_estimator(pilot: Pilot, by_td: bool) -> Estimator:
    """TD if the user asked for it or there are no returns to average, and otherwise the mean of the returns."""
    if all(peer is not None and _has_one_endless_episode(peer) for peer in pilot.peers):
        row = pilot.features_of(pilot.fixed_start)[None]
        return _td_of_states(pilot, row, [(1.0, pilot.fixed_start)], by_episode=False)
    if pilot.continuing:
        return _first_state_td(pilot, by_episodes=None)
    if by_td and not (pilot.episodic or pilot.source.is_our_loop) and pilot.source.n_envs == 1:
        return _first_state_td(pilot, by_episodes=_td_by_episodes(pilot))
    if by_td:
        return _td_by_episodes(pilot)
    if pilot.boundary.terminal == "keep":  # No return estimates that value.
        row = pilot.solution.start_row
        w = pilot.solution.fit.adjoint(row)[0]
        return StartTD.start(pilot, row, w, by_episode=True, rewards=Moments.empty(1))
    return _mean_of_returns(pilot)


def _td_by_episodes(pilot: Pilot) -> Estimator:
    if pilot.owes_true_value:
        return WeightedStart.fit(pilot, _mean_of_returns(pilot))
    made = TDStart.fit(pilot, restart_every(pilot))
    made.note_unknown_tail(pilot, pilot.solution.fit.adjoint(made.rows)[0])
    return made


def _first_state_td(pilot: Pilot, by_episodes: Estimator | None) -> FirstStateTD:
    firsts = np.unique(pilot.steps.sub_env, return_index=True)[1]
    share = 1 / len(firsts)
    row = (np.full(len(firsts), share) @ pilot.solution.features[firsts])[None]
    assert pilot.steps.places is not None
    places = [(share, place) for place in pilot.steps.places[pilot.steps.origin[firsts]]]
    made = FirstStateTD(**vars(_fixed_td(pilot, row, places, by_episode=False)), by_episodes=by_episodes)
    if pilot.featurizer.tabular:  # The wrapper's pilot of this row is short.
        made.refit_at = pilot.solution.n + 1
    return made


def _mean_of_returns(pilot: Pilot) -> Estimator:
    """The three differ only in what stands for the value past a time limit: a table, a constant, or features."""
    with_table = _with_tail_from_table(pilot)
    if with_table is not None:
        return with_table
    is_tail_negligible = pilot.source.time_limit and not _has_weighty_cuts(pilot)
    if pilot.measures_tails or is_tail_negligible:
        return DiscountedReturn.fit(pilot)
    return ExtrapolatedReturn.fit(pilot, restart_every(pilot), every_state=False)


def restart_every(pilot: Pilot) -> int:
    """After how many steps a task that never ends is reset, to sample its start again. 0 is never."""
    gamma = pilot.boundary.gamma
    if pilot.episodic or not pilot.may_restart:
        return 0
    if gamma == 0:
        return _SHORTEST_STRETCH
    return max(_SHORTEST_STRETCH, math.ceil(math.log(_TAIL_AT_RESTART) / math.log(gamma)))


def _has_weighty_cuts(pilot: Pilot) -> bool:
    """Whether an episode can be cut off with any weight left, by the limit or as one of the pilot's was."""
    cut = pilot.steps.ends & (pilot.steps.discounts > 0)
    age = pilot.source.time_limit or math.inf
    if cut.any():
        age = min(age, pilot.age[cut].min() + 1)
    return pilot.boundary.truncation == "bootstrap" and pilot.boundary.gamma**age > NEGLIGIBLE_WEIGHT


def _has_one_endless_episode(pilot: Pilot) -> bool:
    """Whether there are no returns to average, and the one start is a state whose value TD can give step by step."""
    if pilot.fixed_start is None or pilot.measures_tails:
        return False
    if pilot.episodic:
        return pilot.boundary.terminal == "keep" and pilot.solution.episodes < _FEWEST_PILOT_EPISODES
    if pilot.exact and pilot.source.known_markov:
        return bool(pilot.solution.visits @ pilot.features_of(pilot.fixed_start) >= FEWEST_VISITS)
    return not pilot.may_restart


def _with_tail_from_table(pilot: Pilot) -> Estimator | None:
    """Returns whose tail is one-hot TD's, if the pilot has seen enough of the states at which episodes are cut off."""
    if not pilot.exact or pilot.solution.episodes < _FEWEST_PILOT_EPISODES or pilot.do_cuts_lead_outside:
        return None
    solution = pilot.solution
    steps = pilot.steps
    power = pilot.boundary.gamma**solution.age
    carry = power * steps.discounts * steps.ends * solution.whole
    row = (carry / solution.episodes @ solution.next_features)[None]
    w = solution.fit.adjoint(row)[0]
    correction = (solution.features @ w[0]) * solution.errors / solution.mean_length
    spread = solution.episode_spread(power * steps.rewards + carry * solution.next_values + correction)
    # A bias of half the final standard error costs 3 points of coverage at worst.
    tolerable = spread * math.sqrt(solution.mean_length / pilot.horizon) / 2
    unseen = carry[solution.leads_to_unknown].sum() / solution.episodes * solution.values.std()
    if unseen + solution.unexplored(w[0]) <= tolerable:
        return TableReturn.start(pilot, row, w, by_episode=True)
    return None


def mean_value_estimator(pilot: Pilot) -> Estimator:
    """Where features of ours may miss the values, or a table lacks the states at the cuts, it is made of episodes."""
    known = [peer for peer in pilot.peers if peer is not None]
    is_peer_unseen = len(known) < len(pilot.peers)
    needs_episodes = any(peer.episodic and (is_peer_unseen or not _is_table_whole(peer)) for peer in known)
    if pilot.owes_true_value and needs_episodes:
        if pilot.measures_tails or pilot.boundary.truncation == "terminal":
            return WeightedMean.fit(pilot, DiscountedReturn.fit(pilot))
        return WeightedMean.fit(pilot, ExtrapolatedReturn.fit(pilot, restart_every=0, every_state=True))

    solution = pilot.solution
    row = (np.full(solution.n, 1 / solution.n) @ solution.features)[None]
    made = MeanTD.start(pilot, row, solution.fit.adjoint(row)[0], by_episode=False, rewards=Moments.empty(1))
    if not pilot.episodic:
        made.memory = Memory.start(pilot.source.n_envs)
        made.is_table = pilot.exact
    # With a constant among the features of a task that never ends, this is the mean reward over 1 - gamma.
    if not pilot.episodic and _has_constant(pilot):
        made.target = "value"
    if made.target == "projected" and pilot.boundary.terminal == "zero":
        made.probes = [Probe.start(pilot.source.n_envs, constant=1.0)]
    return made


def _is_table_whole(pilot: Pilot) -> bool:
    return pilot.exact and not pilot.do_cuts_lead_outside


def fixed_estimator(pilot: Pilot, rows: np.ndarray, states: list[tuple[float, Any]]) -> Estimator:
    """Its terms are by episode if every policy's pilot has enough episodes, and otherwise by step."""
    batches = [(sign, pilot.featurizer.single(obs)) for sign, obs in states]
    by_episode = all(peer is not None and peer.solution.episodes >= _EPISODES_FOR_WEIGHTS for peer in pilot.peers)
    return _td_of_states(pilot, rows, batches, by_episode)


def _td_of_states(pilot: Pilot, rows: np.ndarray, states: list[tuple[float, Any]], by_episode: bool) -> FixedTD:
    """The estimator of fixed rows, which are the signed sum of the features of `states`, if any are given."""
    places = [(sign, pilot.featurizer.places(state)[0]) for sign, state in states]
    made = _fixed_td(pilot, rows, places, by_episode)
    made.support.determined &= not any(_is_far(pilot, state) for _, state in states)
    return made


def _fixed_td(pilot: Pilot, rows: np.ndarray, places: list[tuple[float, np.ndarray]], by_episode: bool) -> FixedTD:
    """`places` are those of the states whose values the rows add up, each with its weight."""
    solution = pilot.solution
    featurizer = pilot.featurizer
    w, missed = solution.fit.adjoint(rows)
    visits = None
    slack = max(_MAGNIFICATION * featurizer.map.precision, _LEAST_SLACK)
    if sparse.issparse(solution.features):
        visits = fewest_visits(rows, solution.visits)
        slack = slack if featurizer.tabular else _TILE_SLACK
    determined = bool(missed.max() <= slack)
    support = Support(visits, determined, solution.fit.solved, bool(places), is_table=featurizer.tabular)
    made = FixedTD.start(pilot, rows, w, by_episode=by_episode, first=pilot.rows.reserve(rows), support=support)
    if featurizer.tabular and ((visits or 0) < FEWEST_VISITS or made.unexplored):
        made.refit_at = solution.n + 1
    if made.target == "projected" and pilot.boundary.terminal == "zero":
        if places:
            around = [_around(pilot, place, weight) for weight, place in places]
            made.probes = [Probe.start(pilot.source.n_envs, *around)]
        else:
            made.probes = [_probe_for(pilot, row) for row in rows]
        if _are_our_smooth_features(pilot) and any(probe.radius for probe in made.probes):
            support.needs_neighbours = True
            support.has_predictable_errors = solution.are_errors_predictable
    return made


def _are_our_smooth_features(pilot: Pilot) -> bool:
    return pilot.owes_true_value and not pilot.featurizer.tabular


def _around(pilot: Pilot, place: np.ndarray, sign: float) -> Neighbourhood:
    return Neighbourhood.around(place, pilot.steps, sign, is_box=_are_our_smooth_features(pilot))


def _is_far(pilot: Pilot, state: Any) -> bool:
    whitening = pilot.solution.fit.whitening
    if whitening is None:
        return False
    leverage = np.sum((pilot.features_of(state) @ whitening) ** 2)
    if leverage <= len(whitening):  # That is the mean leverage of the pilot's own steps.
        return False
    greatest = ((pilot.solution.features @ whitening) ** 2).sum(axis=1).max()
    return bool(leverage > _FAR * greatest)


def _probe_for(pilot: Pilot, row: np.ndarray) -> Probe:
    """Weigh the visits to a state with these features, or else all steps as a regression would."""
    features = pilot.solution.features
    whitening = pilot.solution.fit.whitening
    batch = pilot.steps
    distances = (features * features).sum(axis=1) - 2 * (features @ row) + row @ row
    if distances.min() <= _ROUNDING * (row @ row) and batch.places is not None:
        return Probe.start(pilot.source.n_envs, _around(pilot, batch.places[batch.origin[distances.argmin()]], 1.0))
    return Probe.start(pilot.source.n_envs, linear=None if whitening is None else whitening @ (row @ whitening))


def _has_constant(pilot: Pilot) -> bool:
    features = pilot.solution.features
    whitening = pilot.solution.fit.whitening
    if whitening is None:
        return bool(np.ptp(features.sum(axis=1)) < _ROUNDING)
    return pilot.solution.basis is not None or bool(np.sum((features.mean(axis=0) @ whitening) ** 2) > 1 - _ROUNDING)
