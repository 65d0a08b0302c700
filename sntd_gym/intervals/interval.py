"""Intervals, joint regions and tests, from the summary of a series."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.warning import EvaluationWarning as EvaluationWarning
from sntd_gym._support.warning import warn
from sntd_gym.intervals.aggregates import Aggregate
from sntd_gym.intervals.evidence import Bounded, BoundedDifference, Evidence, Normalized, NullTest, Sample
from sntd_gym.intervals.warm_up import WarmUp

OK = "ok"
# The causes of problems. Each is its public status, and after a colon what tells it from other causes of that status.
# Files hold these words.
NO_VARIATION = "no variation"
FEW_EPISODES = "too few episodes"  # Nothing is wrong but their number. Any other cause needs a name of its own.
REPLAYS = "too few episodes: replays"
STUCK_EPISODE = "too few episodes: stuck"
UNFINISHED_ENVS = "too few episodes: unfinished envs"
NO_END = "too few episodes: no end"
SHORT_RUNS = "too few episodes: short runs"
TOO_FEW_STEPS = "too few steps"
TOO_FEW_VISITS = "too few visits"
NEVER_VISITED = "state never visited"
RARE_EVENTS = "rare events"
DRIFTING = "still drifting"
DIVERGED = "diverged"
RANK_FAILED = "rank check failed"
POOR_FEATURES = "features too poor"
SHORT_TIME_LIMIT = "time limit too short"
IDENTICAL_ENVS = "identical lanes"
DEPENDENT_EPISODES = "episodes not independent"
FINAL_OBSERVATION_LOST = "final observation lost"
MISREAD = "steps misread"
INTERRUPTED = "interrupted"
NO_VALUE = "no value"
NO_DENOMINATOR = "no value: no denominator"
TOO_FEW_SEEDS = "too few seeds"

STATUSES = (
    *(OK, NO_VARIATION, FEW_EPISODES, TOO_FEW_STEPS, TOO_FEW_VISITS, NEVER_VISITED, RARE_EVENTS, DRIFTING),
    *(DIVERGED, RANK_FAILED, POOR_FEATURES, SHORT_TIME_LIMIT, IDENTICAL_ENVS, DEPENDENT_EPISODES),
    *(FINAL_OBSERVATION_LOST, MISREAD, INTERRUPTED, NO_VALUE, TOO_FEW_SEEDS),
)
RETIRED_STATUSES = ("policy has memory",)  # Stored results may hold these.
# With these causes only the width is in doubt, and the estimate is as good as any.
_UNBIASED = (OK, NO_VARIATION, RARE_EVENTS, FEW_EPISODES, REPLAYS)
# Releases up to 0.3 stored no cause, so it must be taken from the words that they wrote.
_CAUSES_IN_OLD_RESULTS = {
    "episodes replay only about": REPLAYS,
    "An episode was still running after": STUCK_EPISODE,
    "envs have finished an episode": UNFINISHED_ENVS,
    "No episode ended in the": NO_END,
    "The runs are so short": SHORT_RUNS,
}
Target = Literal["value", "extrapolated", "projected", "stationary"]
TARGETS: tuple[Target, ...] = get_args(Target)  # From the strongest claim to the weakest.

# The values of `Interval.method`.
RR_TD = "rr-td"
PLAIN_TD = "td"
EPISODES = "episodes"
SEEDS = "seeds"
SERIES = "series"
BATCHES = "batches"
NO_METHOD = "none"
UNRECORDED = "unknown"  # Releases up to 0.2 did not store it.

_NO_ESTIMATE = {NEVER_VISITED, DIVERGED, NO_VALUE}
_NO_BOUNDS = {NO_VARIATION, RANK_FAILED, IDENTICAL_ENVS, *_NO_ESTIMATE}
RANK_TOLERANCE = 1e-10  # For the smallest eigenvalue of a correlation matrix. Below it, solves lose their digits.


def weakest(targets: Iterable[Target]) -> Target:
    """The target of a quantity that is made of parts with these targets."""
    return max(targets, key=TARGETS.index)


class Problem(NamedTuple):
    """Why an interval cannot be trusted. Code goes by the `cause`, and the `reason` is for people."""

    cause: str
    reason: str

    @property
    def status(self) -> str:
        return status_of(self.cause)


def status_of(cause: str) -> str:
    return cause.partition(":")[0]


def cause_in_old_result(status: str, reason: str) -> str:
    """The value of `Interval._cause` for a stored interval that lacks it."""
    for words, cause in _CAUSES_IN_OLD_RESULTS.items():
        if status == status_of(cause) and words in reason:
            return cause
    return ""


def _unpickle(found: Any, state: dict[str, Any]) -> None:
    vars(found).update(state)
    if "_cause" not in state:
        vars(found)["_cause"] = cause_in_old_result(found.status, found.reason)


def gravest(problems: Iterable[Problem | None]) -> Problem | None:
    """The problem that leaves the least of an interval, or the first of several such. None if there is none."""

    def gravity(problem: Problem) -> tuple[bool, ...]:
        return problem.status in _NO_ESTIMATE, problem.cause not in _UNBIASED, problem.status in _NO_BOUNDS

    return max(filter(None, problems), key=gravity, default=None)


@dataclass(frozen=True)
class Interval:
    """An estimate with its confidence interval.

    Attributes:
        estimate: The best guess, or NaN if there is none.
        low: The lower bound, or NaN if there is no interval.
        high: The upper bound, likewise.
        confidence_level: The share of such intervals that contain their target.
        target: What is covered: the true "value", or a stand-in such as "projected".
        status: "ok", or what keeps the interval from being trusted.
        reason: The cause and the remedy, if the status is not "ok".
        method: What made it. "rr-td" is Richardson-Romberg TD with the self-normalized interval, and "td" the same at
            a single stepsize. "episodes" and "seeds" are means of those. "series" is a `SelfNormalizer`, and "batches"
            a `BatchMeans`. It is "none" where nothing could run, and "unknown" in results that 0.2 or earlier stored.

    Examples:
        >>> import sntd_gym as sn
        >>> found = sn.evaluate_episodes([True] * 17 + [False] * 3)["success_rate"]
        >>> found.status, round(found.low, 2), round(found.at_level(0.99).low, 2)
        ('ok', 0.62, 0.55)
    """

    estimate: float
    low: float
    high: float
    confidence_level: float
    target: Target
    status: str = OK
    reason: str = ""
    _evidence: Evidence | Aggregate | None = field(default=None, repr=False)
    method: str = UNRECORDED
    _cause: str = field(default="", repr=False)  # It is empty where the status says all.

    __setstate__ = _unpickle

    @property
    def half_width(self) -> float:
        """Half the distance between the bounds. The estimate need not lie midway."""
        return (self.high - self.low) / 2

    def contains(self, point: float) -> bool:
        """Whether a value lies between the bounds.

        Args:
            point: A finite number.

        Returns:
            False also where there are no bounds.
        """
        return self.low <= checks.real("point", point) <= self.high

    def test(self, null: float) -> NullTest:
        """Test that the target equals a value.

        Args:
            null: That value.

        Returns:
            The statistic and the p-value, which are NaN where there are no bounds.
        """
        null = checks.real("null", null)
        if self._evidence is None or math.isnan(self.low):
            return NullTest(math.nan, math.nan)
        return self._evidence.test(self.estimate, null)

    def at_level(self, confidence_level: float) -> "Interval":
        """The interval that its data give at another confidence level.

        Args:
            confidence_level: Between 0 and 1.

        Returns:
            A new interval, with the same estimate and status.

        Raises:
            ValueError: If the interval was built by hand, and so has only its bounds.
        """
        confidence_level = checks.level(confidence_level)
        if math.isnan(self.low) or (self._evidence is None and confidence_level == self.confidence_level):
            return replace(self, confidence_level=confidence_level)
        if self._evidence is None:
            raise ValueError(
                f"This interval holds its bounds but not its data, so it cannot move to confidence_level="
                f"{confidence_level:g}. Compute it again at that level."
            )
        return replace(self, **_bounds(self.estimate, self._evidence, confidence_level))


def possible_range(evidence: Evidence | Aggregate | None) -> tuple[float, float]:
    """What the estimated quantity can be at all, as far as that is known."""
    if isinstance(evidence, Sample):
        return evidence.least, evidence.most
    if isinstance(evidence, BoundedDifference):
        return evidence.first.low - evidence.second.high, evidence.first.high - evidence.second.low
    return (evidence.low, evidence.high) if isinstance(evidence, Bounded) else (-math.inf, math.inf)


def _bounds(estimate: float, evidence: Evidence | Aggregate, confidence_level: float) -> dict[str, Any]:
    down, up = evidence.margins(estimate, 1 - confidence_level)
    low = estimate - down
    high = estimate + up
    least, most = possible_range(evidence)
    low, high = max(low, least), min(high, most)  # Against rounding.
    return {"low": low, "high": high, "confidence_level": confidence_level}


def interval_from(estimate: float, evidence: Evidence | Aggregate, confidence_level: float, target: Target) -> Interval:
    return Interval(estimate, target=target, _evidence=evidence, **_bounds(estimate, evidence, confidence_level))


@dataclass(frozen=True, eq=False)
class Region:
    """An estimate of several numbers with their joint confidence ellipsoid (the paper's equation 25).

    Attributes:
        estimate: One number for each row of the contrast.
        confidence_level: The share of such regions that contain their target.
        target: As in `Interval`.
        status: As in `Interval`.
        reason: As in `Interval`.
        method: As in `Interval`.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> normalizer = sn.SelfNormalizer(q=2)
        >>> normalizer.update(np.random.default_rng(0).normal(size=(1000, 2)))
        >>> normalizer.interval().contains([0, 0])
        True
    """

    estimate: np.ndarray
    confidence_level: float
    target: Target
    status: str = OK
    reason: str = ""
    _evidence: Normalized | None = field(default=None, repr=False)
    method: str = UNRECORDED
    _cause: str = field(default="", repr=False)

    __setstate__ = _unpickle

    def contains(self, point: Any) -> bool:
        """Whether a point lies inside.

        Args:
            point: One number for each row of the contrast.

        Returns:
            False also where there is no region.
        """
        statistic = self.test(point).statistic
        return self._evidence is not None and statistic <= self._evidence.threshold(1 - self.confidence_level)

    def test(self, null: Any) -> NullTest:
        """Test that the target equals a point.

        Args:
            null: One number for each row of the contrast.

        Returns:
            The statistic and the p-value, which are NaN where there is no region.
        """
        null = checks.finite("the point", null)
        checks.shaped("the point", null, self.estimate.shape, "one number for each row of the contrast")
        if self._evidence is None:
            return NullTest(math.nan, math.nan)
        return self._evidence.test(self.estimate, null)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Region)
            and np.array_equal(self.estimate, other.estimate, equal_nan=True)
            and vars(replace(self, estimate=None)) == vars(replace(other, estimate=None))  # type: ignore[arg-type]
        )


ConfidenceSet = Interval | Region
_Set = TypeVar("_Set", bound=ConfidenceSet)


def cause_of(found: ConfidenceSet) -> str:
    """The cause of its status, which is `OK` if there is no problem."""
    return found._cause if status_of(found._cause) == found.status else found.status


def problem_of(found: ConfidenceSet) -> Problem | None:
    return None if found.status == OK else Problem(cause_of(found), found.reason)


def is_unbiased(found: ConfidenceSet) -> bool:
    """Whether the estimate can be ranked or averaged, even if its interval cannot be trusted."""
    return cause_of(found) in _UNBIASED


def short_warm_up(found: ConfidenceSet) -> WarmUp | None:
    """The warm-up of a long-run mean that is otherwise ok, if that was too short."""
    if found.status != OK or not isinstance(found._evidence, Normalized):
        return None
    warm_up = found._evidence.warm_up
    return warm_up if warm_up is not None and warm_up.shortfall > 1 else None


def widest_margin(found: ConfidenceSet) -> float:
    """The half-width along the widest coordinate, or 0 if there are no bounds."""
    if isinstance(found, Interval):
        return 0.0 if math.isnan(found.low) else found.half_width
    return 0.0 if found._evidence is None else found._evidence.half_width(1 - found.confidence_level)


def flagged(found: _Set, problem: Problem | None) -> _Set:
    """Mark a confidence set as untrustworthy, and drop the numbers that the problem makes meaningless."""
    if problem is None:
        return found
    changes: dict[str, Any] = {"status": problem.status, "reason": problem.reason, "_cause": ""}
    if problem.cause != problem.status:
        changes["_cause"] = problem.cause
    if problem.status in _NO_BOUNDS:
        changes |= {"low": math.nan, "high": math.nan} if isinstance(found, Interval) else {"_evidence": None}
    if problem.status in _NO_ESTIMATE:
        changes["estimate"] = math.nan if isinstance(found, Interval) else found.estimate * math.nan
    return replace(found, **changes)  # type: ignore[return-value]


def revised(found: ConfidenceSet, evidence: Any) -> ConfidenceSet:
    """Compute the bounds again from other evidence. The estimate and the status stay."""
    found = replace(found, _evidence=evidence)
    return found.at_level(found.confidence_level) if isinstance(found, Interval) else found


def widened(found: ConfidenceSet, covariance: np.ndarray) -> ConfidenceSet:
    """Add to the estimate's covariance."""
    if not isinstance(found._evidence, Evidence) or not covariance.any():
        return found
    return revised(found, found._evidence.widened(covariance))


def unavailable(mean: np.ndarray, confidence_level: float, target: Target, problem: Problem | None) -> ConfidenceSet:
    if len(mean) == 1:
        return flagged(Interval(float(mean[0]), math.nan, math.nan, confidence_level, target), problem)
    return flagged(Region(mean, confidence_level, target), problem)


def confidence_set(
    mean: np.ndarray,
    evidence: Evidence,
    confidence_level: float,
    target: Target,
    *,
    resolution: float = 0.0,
    is_solved: bool = False,
) -> ConfidenceSet:
    """An interval for one number, or a region for several. Variation below `resolution` is rounding error.

    `is_solved` says that episodes which really differ gave equal outcomes. Their allowance is then an interval.
    """
    if isinstance(evidence, Bounded | BoundedDifference):
        return interval_from(float(mean[0]), evidence, confidence_level, target)
    matrix = np.array(evidence.matrix if isinstance(evidence, Normalized) else [[evidence.variance * evidence.count]])
    if not (np.isfinite(mean).all() and np.isfinite(matrix).all()):
        problem = Problem(DIVERGED, "The series overflowed. Use a smaller stepsize, or rescale the data.")
        return unavailable(mean, confidence_level, target, problem)
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    flat = scale <= np.maximum(resolution, 4 * np.finfo(float).eps * np.abs(mean))
    if flat.all() and not (is_solved and evidence.allowance > resolution):
        found = unavailable(mean, confidence_level, target, no_variation())
        return replace(found, _evidence=evidence) if isinstance(found, Interval) else found
    if len(mean) == 1 or not isinstance(evidence, Normalized):
        return interval_from(float(mean[0]), evidence, confidence_level, target)
    if flat.any() or np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] <= RANK_TOLERANCE:
        reason = "Some combination of the rows does not vary. Drop redundant rows, or run more steps."
        return unavailable(mean, confidence_level, target, Problem(RANK_FAILED, reason))
    return Region(mean, confidence_level, target, _evidence=evidence)


def no_variation() -> Problem:
    return Problem(
        NO_VARIATION,
        "Every outcome was the same, so the data give no error bar. If the task is deterministic, use the estimate as "
        "it is. If other outcomes are only rare, run more steps, or state them with EpisodeReturn(bounds=).",
    )


def warn_unless_ok(found: _Set) -> _Set:
    if found.status != OK:
        warn(f"{found.status}: {found.reason}")
    return found
