"""The quantities that can get an interval. Each says what it needs, and names its estimator."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sntd_gym._support import checks
from sntd_gym.data.columns import IS_SUCCESS, LENGTH, REDUCTIONS, RETURN, Column
from sntd_gym.estimators import choice
from sntd_gym.estimators.base import Estimator
from sntd_gym.estimators.critic_bias import bias_estimator
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.long_run import LongRunMean, RunningRatio
from sntd_gym.estimators.memory import Memory
from sntd_gym.estimators.paper import PaperMean, PaperSetup, PaperStart, PaperTD
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.features import observations
from sntd_gym.features.featurizer import Featurizer, SmoothBasis
from sntd_gym.intervals.tally import Range
from sntd_gym.td.rrtd import contrast_rows


class Place(NamedTuple):
    """Where a row of `state_values` is drawn: under which label, and at which coordinates."""

    label: str
    coordinates: list[float]


class Contrast:
    """The base class of the quantities that can get an interval, which statisticians call contrasts.

    Use it in annotations. Its methods are internal, and may change.

    Attributes:
        needs_values: Whether it depends on gamma, features and a value function.
        from_start: Whether it is the mean of what an episode yields from its start.
        may_fail_upward: Whether a failure may raise it, as it does a cost.
        failure: What an episode would yield if it failed, where the user has said so.

    Examples:
        >>> import sntd_gym as sn
        >>> isinstance(sn.StartValue(), sn.Contrast)
        True
    """

    needs_values: ClassVar[bool] = False
    from_start: ClassVar[bool] = False
    may_fail_upward: ClassVar[bool] = False
    failure: float | None = None
    _place: Place | None = None

    def estimator(self) -> Estimator:
        """A new estimator, for a contrast that needs no values. The others give the next two methods."""
        raise TypeError(
            f"{type(self).__name__} has no estimator. Pass one of sntd_gym's contrasts, such as StartValue()."
        )

    def piloted_estimator(self, pilot: Pilot) -> Estimator:
        """A new estimator with the settings that we choose from a pilot."""
        return self.estimator()

    def paper_estimator(self, setup: PaperSetup) -> Estimator:
        """A new estimator for a run with a `Design`."""
        return self.estimator()

    @property
    def counts_steps(self) -> bool:
        """Whether one more step that pays nothing would change it."""
        return True

    @property
    def is_mean_of_outcomes(self) -> bool:
        """Whether it averages what each episode yields, and so needs no features."""
        return self.from_start

    @property
    def known_range(self) -> Range | None:
        """The bounds of each episode's term, if they are known."""
        return None

    @property
    def column(self) -> Column | None:
        """The entry of the infos that it is made of, if it is not made of the rewards."""
        return None

    @property
    def columns(self) -> list[Column]:
        """All that it reads from the infos."""
        return [] if self.column is None else [self.column]

    @property
    def outcome(self) -> str:
        """The column of the `EpisodeTable` that it is made of, or that is most like it."""
        return RETURN if self.column is None else self.column.name

    def is_zero(self, featurizer: Featurizer) -> bool:
        """Whether it is 0 by its very definition, whatever the data."""
        return False

    def survives_restarts(self, tabular: bool) -> bool:
        """Whether it stays the same if we reset a task that never ends, which changes how often states are visited."""
        return self.from_start


@dataclass(frozen=True)
class StartValue(Contrast):
    """The expected discounted return from the start of an episode, averaged over random starts.

    It goes on past a time limit, unless `truncation="terminal"`. With a `Design` it is the plain algorithm's value of
    the mean features of 256 sampled starts, whatever the `method`.

    Args:
        method: "returns" is the mean of the episodes' discounted returns. TD stands in where there are none to average,
            as on a task that never ends. "rr-td" is the paper's estimate: online RR-TD with the self-normalized
            interval. With our own features it is of the true value, and with yours of their best fit.

    Raises:
        ValueError: If `method` is another word.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"start": sn.StartValue(method="rr-td")}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["start"].method, result["start"].contains(0.542)
        ('rr-td', True)
    """

    method: str = field(default="returns", metadata={"added": True})

    needs_values = True
    from_start = True

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ("returns", "rr-td"))

    def piloted_estimator(self, pilot: Pilot) -> Estimator:
        return choice.start_estimator(pilot, by_td=self.method == "rr-td")

    def paper_estimator(self, setup: PaperSetup) -> Estimator:
        row = setup.start_row
        first = setup.rows.reserve(row)
        if setup.boundary.terminal == "keep":  # The returns estimate something else, and so cannot check this value.
            return PaperTD(setup.target, None, row, first)
        return PaperStart(setup.target, None, row, first, setup.featurizer.tabular)

    @property
    def is_mean_of_outcomes(self) -> bool:
        return self.method == "returns"


def is_rr_td(contrast: Contrast) -> bool:
    return isinstance(contrast, StartValue) and contrast.method == "rr-td"


def is_mean_of_returns(contrast: Contrast) -> bool:
    return isinstance(contrast, StartValue) and contrast.method == "returns"


@dataclass(frozen=True)
class MeanValue(Contrast):
    """The value of the states, averaged over the steps that the policy takes.

    With our own features it is the true mean, and with yours that of their best fit.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"mean": sn.MeanValue()}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> round(result["mean"].estimate, 1)
        0.6
    """

    needs_values = True

    def piloted_estimator(self, pilot: Pilot) -> Estimator:
        return choice.mean_value_estimator(pilot)

    def paper_estimator(self, setup: PaperSetup) -> Estimator:
        return PaperMean(setup.target, None, setup.start_row)


@dataclass(frozen=True)
class CriticBias(Contrast):
    """An SB3 agent's prediction of its value minus what its critic is trained to predict, in the env's units of reward.

    It is above 0 if the critic overestimates. The target is the return of the critic's own policy, with its gamma and
    any entropy bonus. If the evaluation is of anything else, the status is "no value", and its reason says why. So pass
    `deterministic=False` for PPO, A2C, TRPO, SAC, TQC and CrossQ.

    Args:
        at: "visited" is the mean over all steps, and "start" the mean over the starts of the episodes.

    Raises:
        ValueError: If `at` is another word.
        TypeError: Before the first step, if the policy has no critic or a recurrent one.

    Examples:
        >>> from stable_baselines3 import TD3
        >>> import sntd_gym as sn
        >>> untrained = TD3("MlpPolicy", "Pendulum-v1", seed=0)
        >>> contrasts = {"bias": sn.CriticBias()}
        >>> sn.evaluate_value("Pendulum-v1", untrained, n_steps=5000, seed=0, contrasts=contrasts)["bias"].low > 300
        True
    """

    at: str = "visited"
    needs_values = True

    def __post_init__(self) -> None:
        checks.choice("at", self.at, ("visited", "start"))

    @property
    def from_start(self) -> bool:  # type: ignore[override]
        return self.at == "start"

    @property
    def is_mean_of_outcomes(self) -> bool:
        return False

    def piloted_estimator(self, pilot: Pilot) -> Estimator:
        return bias_estimator(pilot, self.from_start)

    def paper_estimator(self, setup: PaperSetup) -> Estimator:
        raise ValueError("CriticBias is no part of the paper's plain algorithm. Leave design out.")


class FixedContrast(Contrast):
    """A contrast whose rows in feature coordinates are known before the run."""

    needs_values = True

    def piloted_estimator(self, pilot: Pilot) -> Estimator:
        return choice.fixed_estimator(pilot, self.rows(pilot.featurizer, pilot.solution.basis), self.states())

    def paper_estimator(self, setup: PaperSetup) -> Estimator:
        rows = self.rows(setup.featurizer)
        return PaperTD(setup.target, None, rows, setup.rows.reserve(rows))

    def states(self) -> list[tuple[float, Any]]:
        """The observations whose values it adds and subtracts, each with its sign."""
        return []

    def rows(self, featurizer: Featurizer, basis: SmoothBasis | None = None) -> np.ndarray:
        """The paper's R, shaped `(q, d)`."""
        signed = [sign * featurizer.mean_features(featurizer.single(obs), basis) for sign, obs in self.states()]
        return np.sum(signed, axis=0)[None]

    def survives_restarts(self, tabular: bool) -> bool:
        return tabular


@dataclass(frozen=True)
class StateValue(FixedContrast):
    """The expected discounted return from one state.

    Outside a finite space, our own features give it the status "ok" only where the returns of nearby steps bear it out.

    Args:
        obs: The state's observation as the env returns it, before an outermost `VecNormalize`.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"near goal": sn.StateValue(14)}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["near goal"].contains(0.8628)
        True
    """

    obs: Any
    _place: Place | None = field(default=None, repr=False, compare=False, kw_only=True, metadata={"added": True})

    def states(self) -> list[tuple[float, Any]]:
        return [(1.0, self.obs)]


@dataclass(frozen=True)
class ValueDifference(FixedContrast):
    """The value of one state minus that of another.

    Args:
        a: The observation of the first state.
        b: The observation of the state whose value is subtracted.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> contrasts = {"gain": sn.ValueDifference(14, 13)}
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["gain"].contains(0.1211)
        True
    """

    a: Any
    b: Any
    _place: Place | None = field(default=None, repr=False, compare=False, kw_only=True, metadata={"added": True})

    def is_zero(self, featurizer: Featurizer) -> bool:
        both = observations.stack(featurizer.space, [self.a, self.b])
        return observations.are_all_alike(featurizer.space, both)

    def states(self) -> list[tuple[float, Any]]:
        return [(1.0, self.a), (-1.0, self.b)]


class Coordinates(FixedContrast):
    """The user's own R: a vector or a matrix in feature coordinates. `label` names it in errors."""

    def __init__(self, label: str, array: np.ndarray) -> None:
        self.label = label
        self.array = array

    def rows(self, featurizer: Featurizer, basis: SmoothBasis | None = None) -> np.ndarray:
        return contrast_rows(self.label, self.array, featurizer.map.n_features)


class EpisodeContrast(Contrast):
    """The mean of a column of the `EpisodeTable`."""

    from_start = True

    def estimator(self) -> EpisodeMean:
        known = self.known_range
        bounds = None if known is None else [known.low, known.high]
        return EpisodeMean("value", None, self.outcome, bounds)

    @property
    def counts_steps(self) -> bool:
        return self.outcome == LENGTH


def _checked_bounds(bounds: Any) -> tuple[float, ...] | None:
    if bounds is None:
        return None
    pair = checks.finite("bounds", bounds)
    if pair.shape != (2,) or pair[0] >= pair[1]:
        raise ValueError(f"bounds must be (low, high) with low < high, got {checks.show(bounds)}.")
    return tuple(pair.tolist())


def _check_key(key: Any, name: str = "key") -> None:
    if not (isinstance(key, str) and key):
        raise TypeError(f'{name} must name an entry of info or a column, like "cost", got {checks.show(key)}.')


@dataclass(frozen=True)
class EpisodeReturn(EpisodeContrast):
    """The expected undiscounted return of an episode, up to its time limit: SB3's `mean_reward`.

    It is the `Monitor`'s return of a whole game, where the env has one.

    Args:
        bounds: The lowest and the highest return possible. The interval is then guaranteed at any number of
            independent episodes.
        failure: What an episode would be worth if it failed. The interval is widened in case a rare failure was missed.
            It then reaches toward this, and not toward a guess that depends on where the rewards' zero is.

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


@dataclass(frozen=True)
class LongRunAverage(Contrast):
    """The long-run mean a step of the reward, or of a number that the env reports: the score of a task that never ends.

    It needs no gamma and no features, and has the self-normalized interval.

    Args:
        key: The entry of `info` to average, which every step must have. Default: the reward.
        per: Another entry of `info`. The result is then the ratio of the two means, as in sold per demanded.

    Raises:
        ValueError: When a step lacks a key.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> contrasts = {"average": sn.LongRunAverage()}
        >>> result = sn.evaluate_value(sn.garnet(), np.zeros(100), n_steps=20_000, seed=0, contrasts=contrasts)
        >>> result["average"].status, result["average"].method
        ('ok', 'series')
    """

    key: str | None = None
    _: KW_ONLY
    per: str | None = None

    def __post_init__(self) -> None:
        for name in ("key", "per"):
            if getattr(self, name) is not None:
                _check_key(getattr(self, name), name)

    @property
    def column(self) -> Column | None:
        return None if self.key is None else Column(self.key, "sum")

    @property
    def _denominator(self) -> Column | None:
        return None if self.per is None else Column(self.per, "sum")

    @property
    def columns(self) -> list[Column]:
        return [column for column in (self.column, self._denominator) if column is not None]

    def estimator(self) -> Estimator:
        return LongRunMean("value", None, self.column, self._denominator, RunningRatio(), Memory.start(1))


def check_contrasts(contrasts: Any) -> dict[str, Contrast]:
    """Return a copy in which arrays, too, are contrasts."""
    if not isinstance(contrasts, Mapping):
        raise TypeError(
            f'contrasts must map names to contrasts, like {{"start": StartValue()}}, got {checks.show(contrasts)}.'
        )
    checks.integer("the number of contrasts", len(contrasts), 1, checks.MAX_CONTRAST_ROWS)
    checked = {}
    for name, contrast in contrasts.items():
        label = f"contrasts[{name!r}]"
        if not isinstance(name, str) or not name:
            raise TypeError(f"The names in contrasts must be non-empty strings, got {checks.show(name)}.")
        if isinstance(contrast, type) and issubclass(contrast, Contrast):
            raise TypeError(f"{label} is the class {contrast.__name__}. Write {contrast.__name__}(...).")
        if not isinstance(contrast, Contrast):
            array = checks.finite(label, contrast).copy()
            contrast_rows(label, array, array.shape[-1] if array.ndim else 0)
            contrast = Coordinates(label, array)
        if not contrast.needs_values:
            contrast.estimator()  # So that a contrast without one fails before any step.
        checked[name] = contrast
    return checked
