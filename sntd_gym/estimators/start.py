"""The start value, and the choice among its estimators."""

import math
from dataclasses import dataclass

import numpy as np

from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.contrast import Contrast
from sntd_gym.estimators.corrected import StartTD, TableReturn
from sntd_gym.estimators.paper import PaperPlan, PaperStart, PaperTD
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.returns import DiscountedReturn, ExtrapolatedReturn
from sntd_gym.estimators.solution import FEWEST_VISITS
from sntd_gym.estimators.values import fixed_td

EPISODES_TO_CHOOSE = 20  # With fewer, the pilot cannot tell which of two series by episode varies less.
_WORTHWHILE = 0.95  # TD's spread over the returns', below which its extra assumptions are worth making.
_TAIL_AT_RESTART = 0.02  # Small enough that a rough tail does no harm.
_SHORTEST_STRETCH = 4  # The tail's check looks at a quarter.
NEGLIGIBLE_WEIGHT = 1e-6  # What lies beyond it is far below any sampling error.


@dataclass(frozen=True)
class StartValue(Contrast):
    """The expected discounted return from the start of an episode, averaged over random starts.

    It goes on past a time limit, unless `truncation="terminal"`. With a `Design` it is the value of the mean features
    of 256 sampled starts.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"start": sn.StartValue()}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["start"].contains(0.542)
        True
    """

    from_start = True

    def survives_restarts(self, tabular: bool) -> bool:
        return True

    def estimator(self, pilot: Pilot) -> Estimator:
        if all(peer is not None and _goes_by_step(peer) for peer in pilot.peers):
            return fixed_td(pilot, pilot.features_of(pilot.fixed_start)[None], [(1.0, pilot.fixed_start)], False)
        if pilot.boundary.terminal == "keep":
            row = _start_row(pilot)
            return pilot.corrected(StartTD, row, pilot.solution.fit.adjoint(row)[0], by_episode=True)
        if table := _from_table(pilot):
            return table
        if pilot.follows or (pilot.time_limit and not _has_weighty_cuts(pilot)):
            return DiscountedReturn.fit(pilot)
        return ExtrapolatedReturn.fit(pilot, restart_every(pilot))

    def paper_estimator(self, plan: PaperPlan) -> Estimator:
        row = plan.featurizer.mean_features(plan.starts)[None]
        if plan.boundary.terminal == "keep":  # The returns then estimate something else.
            return PaperTD(plan.target, None, row, plan.reserve(row))
        return PaperStart(plan.target, None, row, plan.reserve(row), plan.featurizer.tabular)


def restart_every(pilot: Pilot) -> int:
    """After how many steps a task that never ends is reset, to sample its start again. 0 is never."""
    gamma = pilot.boundary.gamma
    if pilot.episodic or not pilot.may_restart:
        return 0
    return max(_SHORTEST_STRETCH, math.ceil(math.log(_TAIL_AT_RESTART) / math.log(gamma)) if gamma else 0)


def _has_weighty_cuts(pilot: Pilot) -> bool:
    """Whether an episode can be cut off with any weight left, by the limit or as one of the pilot's was."""
    cut = pilot.batch.ends & (pilot.batch.discounts > 0)
    age = min(pilot.time_limit or math.inf, pilot.age[cut].min(initial=2**62) + 1)
    return pilot.boundary.truncation == "bootstrap" and pilot.boundary.gamma**age > NEGLIGIBLE_WEIGHT


def _goes_by_step(pilot: Pilot) -> bool:
    """Whether the start value is best read off TD step by step, as the paper does."""
    if pilot.fixed_start is None or pilot.follows or pilot.solution.episodes >= EPISODES_TO_CHOOSE:
        return False
    if pilot.exact and pilot.provenance.known_markov:
        return bool(pilot.solution.visits @ pilot.features_of(pilot.fixed_start) >= FEWEST_VISITS)
    return pilot.boundary.terminal == "keep" or not (pilot.episodic or pilot.may_restart)


def _start_row(pilot: Pilot) -> np.ndarray:
    first = pilot.solution.age == 0
    return (first / first.sum() @ pilot.solution.features)[None]


def _from_table(pilot: Pilot) -> Estimator | None:
    """An estimator that trusts one-hot TD, if the pilot has seen enough of the states that it needs."""
    if not pilot.exact or pilot.solution.episodes < EPISODES_TO_CHOOSE:
        return None
    solution = pilot.solution
    batch = pilot.batch
    row = _start_row(pilot)
    power = pilot.boundary.gamma**solution.age
    carry = power * batch.discounts * batch.ends * solution.whole
    tail_row = (carry / solution.episodes @ solution.next_features)[None]
    w, tail_w = solution.fit.adjoint(np.vstack([row, tail_row]))[0]
    corrected, tail = ((solution.features @ each) * solution.errors / solution.mean_length for each in (w, tail_w))
    by_td = solution.episode_spread((solution.age == 0) * solution.values + corrected)
    by_return = solution.episode_spread(power * batch.rewards + carry * solution.next_values + tail)
    # A bias of half the final standard error costs 3 points of coverage at worst.
    tolerable = min(by_td, by_return) * math.sqrt(solution.mean_length / pilot.n_steps) / 2
    # TD must win by more than the noise in that comparison, or choosing it would favour lucky pilots.
    wins = by_td < (_WORTHWHILE - solution.episodes**-0.5) * by_return
    if pilot.provenance.known_markov and wins and solution.unexplored(w) <= tolerable:
        return pilot.corrected(StartTD, row, w[None], by_episode=True)
    unseen = carry[solution.leads_to_unknown].sum() / solution.episodes * solution.values.std()
    if unseen + solution.unexplored(tail_w) <= tolerable:
        return pilot.corrected(TableReturn, tail_row, tail_w[None], by_episode=True)
    return None
