"""Ready rules for `until=`. They act only on intervals whose status is "ok"."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass
from typing import Any

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Result
from sntd_gym.intervals.interval import OK, Interval


@dataclass(frozen=True)
class _Rule:
    """A saved study knows a rule by its two fields. A pickle holds the `recipe`, which is the call that made it."""

    contrast: str | None
    holds: Callable[[Interval], bool]
    recipe: InitVar[tuple[Callable[..., Any], tuple[float, str | None]]]

    def __post_init__(self, recipe: Any) -> None:
        object.__setattr__(self, "_recipe", recipe)

    def __reduce__(self) -> Any:
        return vars(self)["_recipe"]

    def __call__(self, result: Result) -> bool:
        name = next(iter(result)) if self.contrast is None else self.contrast
        found = result.get(name)
        if found is not None and not isinstance(found, Interval):
            raise TypeError(f"until watches {name!r}, which is a joint region. Name a scalar contrast.")
        return found is not None and found.status == OK and self.holds(found)


def until_half_width(half_width: float, contrast: str | None = None) -> Callable[[Result], bool]:
    """A rule for `until=` that stops a run once an interval is narrow enough.

    Args:
        half_width: Half the distance between the bounds that will do.
        contrast: The name of the interval to watch. The default is the first.

    Returns:
        A function from the result so far to whether the run should stop. It waits for the status "ok".

    Raises:
        ValueError: If `half_width` is not above 0.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> rule = sn.until_half_width(0.1)
        >>> sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, until=rule, seed=0).stopped_early
        True
    """
    half_width = checks.real("half_width", half_width, 0)
    return _Rule(contrast, lambda found: found.half_width <= half_width, (until_half_width, (half_width, contrast)))


def until_clear_of(threshold: float, contrast: str | None = None) -> Callable[[Result], bool]:
    """A rule for `until=` that stops a run once an interval lies wholly above or below a threshold.

    Args:
        threshold: The value that the interval must exclude.
        contrast: The name of the interval to watch. The default is the first.

    Returns:
        A function from the result so far to whether the run should stop. It waits for the status "ok".

    Raises:
        ValueError: If `threshold` is not finite.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> rule = sn.until_clear_of(0.3)
        >>> sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, until=rule, seed=0)["start"].low > 0.3
        True
    """
    threshold = checks.real("threshold", threshold)
    return _Rule(contrast, lambda found: not found.contains(threshold), (until_clear_of, (threshold, contrast)))
