"""Contrasts that are the mean of one number an episode."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.data.columns import IS_SUCCESS, LENGTH, REDUCTIONS, RETURN, SUCCESS, Column, EpisodeTable
from sntd_gym.data.rewards import REWARD_ROUNDING
from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.batch import Block
from sntd_gym.estimators.contrast import Contrast
from sntd_gym.estimators.records import Records
from sntd_gym.stats.tally import Range, Terms

_METHODS = {RETURN: "undiscounted return", LENGTH: "episode length", SUCCESS: "success rate"}


@stored("episode-mean", "target sums outcome bounds")
@dataclass
class EpisodeMean(Estimator):
    """`outcome` names a column of the `EpisodeTable`."""

    outcome: str
    bounds: list[float] | None = None
    reads_values = False

    @property
    def method(self) -> str:  # type: ignore[override]
        return _METHODS.get(self.outcome, self.outcome)

    @property
    def unit(self) -> Any:
        return "episode"

    def terms(self, block: Block) -> Terms:
        return self.terms_of(block.episodes)

    def terms_of(self, episodes: EpisodeTable) -> Terms:
        values = episodes[self.outcome]
        if self.bounds is not None:
            low, high = self.bounds
            slack = REWARD_ROUNDING * np.abs(self.bounds).max()
            for odd in values[(values < low - slack) | (values > high + slack)][:1]:
                what = "return" if self.outcome == RETURN else self.outcome
                raise ValueError(f"An episode's {what} was {odd:g}, outside bounds=({low:g}, {high:g}). Widen them.")
            values = np.clip(values, low, high)
        return Terms(values[:, None], None, episodes.first)

    def overdue(self, records: Records) -> np.ndarray | None:
        return records.scores.overdue(self.outcome) if self.bounds is None else None

    def is_deterministic(self, records: Records) -> bool:
        return records.scores.is_constant(self.outcome)


class EpisodeContrast(Contrast):
    """The mean of a column of the `EpisodeTable`."""

    needs_values = False
    from_start = True

    def estimator(self, pilot: Any) -> EpisodeMean:
        return EpisodeMean("value", None, self.outcome, None if self.known_range is None else [*self.known_range[:2]])

    def paper_estimator(self, plan: Any) -> Estimator:
        return self.estimator(plan)


def _checked_bounds(bounds: Any) -> tuple[float, ...] | None:
    if bounds is None:
        return None
    pair = checks.finite("bounds", bounds)
    if pair.shape != (2,) or pair[0] >= pair[1]:
        raise ValueError(f"bounds must be (low, high) with low < high, got {checks.show(bounds)}.")
    return tuple(pair.tolist())


def _check_key(key: Any) -> None:
    if not (isinstance(key, str) and key):
        raise TypeError(f'key must name an entry of info or a column, like "cost", got {checks.show(key)}.')


@dataclass(frozen=True)
class EpisodeReturn(EpisodeContrast):
    """The expected undiscounted return of an episode, up to its time limit: SB3's `mean_reward`.

    It is the `Monitor`'s return of a whole game, where the env has one.

    Args:
        bounds: The lowest and the highest return possible. The interval is then guaranteed at any number of
            independent episodes.
        failure: What an episode would be worth if it failed. The allowance for a failure that has not happened then
            reaches toward this, and not toward a guess that depends on where the rewards' zero is.

    Raises:
        ValueError: If both are given, or when an episode's return falls outside the bounds.

    Examples:
        >>> import sntd_gym as sn
        >>> found = sn.evaluate_episodes([500] * 100, contrasts={"return": sn.EpisodeReturn(bounds=(0, 500))})
        >>> round(found["return"].low)
        478
    """

    bounds: tuple[float, float] | None = field(default=None, metadata={"added": True})
    failure: float | None = field(default=None, metadata={"added": True})

    def __post_init__(self) -> None:
        if self.failure is not None:
            object.__setattr__(self, "failure", checks.real("failure", self.failure))
        if self.failure is not None and self.bounds is not None:
            raise ValueError(f"bounds allow for any failure, so failure={self.failure:g} has no use. Pass one of them.")
        object.__setattr__(self, "bounds", _checked_bounds(self.bounds))

    @property
    def known_range(self) -> Range | None:
        return self.bounds and Range(*self.bounds)


@dataclass(frozen=True)
class EpisodeLength(EpisodeContrast):
    """The expected number of steps in an episode: SB3's `mean_ep_length`.

    Examples:
        >>> import sntd_gym as sn
        >>> episodes = {"length": [40, 44, 39, 47, 45]}
        >>> sn.evaluate_episodes(episodes, contrasts={"steps": sn.EpisodeLength()})["steps"].estimate
        43.0
    """

    @property
    def outcome(self) -> str:
        return LENGTH


@dataclass(frozen=True)
class SuccessRate(EpisodeContrast):
    """The chance that an episode succeeds, with the binomial interval of Clopper and Pearson.

    That is exact for a fixed number of independent episodes. Under a budget in steps their number is random, and the
    interval is approximate.

    Args:
        key: The entry of `info`, or the column of a table, that is true on success. Its absence is a failure.
        when: "last" looks at an episode's last step. "any" counts a success at any step, as Meta-World does.

    Raises:
        ValueError: If `when` is another word.

    Examples:
        >>> import sntd_gym as sn
        >>> episodes = {"grasped": [True, False, True, True]}
        >>> sn.evaluate_episodes(episodes, contrasts={"grasp": sn.SuccessRate("grasped")})["grasp"].estimate
        0.75
    """

    key: str = field(default=IS_SUCCESS.key, metadata={"added": True})
    when: str = field(default="last", metadata={"added": True})

    def __post_init__(self) -> None:
        _check_key(self.key)
        checks.choice("when", self.when, ("last", "any"))

    @property
    def column(self) -> Column:
        return Column(self.key, "max" if self.when == "any" else "last", is_flag=True)

    @property
    def known_range(self) -> Range:
        return Range(0.0, 1.0, binary=True)


@dataclass(frozen=True)
class EpisodeMetric(EpisodeContrast):
    """The expected value, over episodes, of any number that the env reports: a safety cost or a distance, say.

    Args:
        key: The entry of `info`, or the column of a table. Every step must have it, or with "last" every last step.
        reduce: How the steps of an episode become one number: "sum", "mean", "last", "max" or "min".
        bounds: The lowest and the highest such number possible. The interval is then guaranteed, if episodes are
            independent.

    Raises:
        ValueError: If `reduce` is another word, or when a step lacks the key.

    Examples:
        >>> import sntd_gym as sn
        >>> episodes = {"cost": [3, 0, 1, 4, 2]}
        >>> sn.evaluate_episodes(episodes, contrasts={"cost": sn.EpisodeMetric("cost")})["cost"].estimate
        2.0
    """

    key: str
    _: KW_ONLY
    reduce: str = "sum"
    bounds: tuple[float, float] | None = None
    may_fail_upward = True

    def __post_init__(self) -> None:
        _check_key(self.key)
        checks.choice("reduce", self.reduce, REDUCTIONS)
        object.__setattr__(self, "bounds", _checked_bounds(self.bounds))

    @property
    def column(self) -> Column:
        return Column(self.key, self.reduce)

    @property
    def known_range(self) -> Range | None:
        return self.bounds and Range(*self.bounds)
