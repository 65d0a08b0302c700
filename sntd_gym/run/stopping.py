"""Ready rules for `until=`. They act only on intervals whose status is "ok"."""

from collections.abc import Callable
from dataclasses import dataclass

from sntd_gym._support import checks
from sntd_gym.results.result import Result
from sntd_gym.stats.interval import OK, Interval


@dataclass(frozen=True)
class _Rule:
    contrast: str | None
    holds: Callable[[Interval], bool]

    def __call__(self, result: Result) -> bool:
        name = next(iter(result)) if self.contrast is None else self.contrast
        found = result.get(name)
        if found is not None and not isinstance(found, Interval):
            raise TypeError(f"until watches {name!r}, which is a joint region. Name a scalar contrast.")
        return found is not None and found.status == OK and self.holds(found)


def until_half_width(half_width: float, contrast: str | None = None) -> Callable[[Result], bool]:
    """Stop once the interval of `contrast` (default: the first) is at most `half_width` either side."""
    half_width = checks.real("half_width", half_width, 0)
    return _Rule(contrast, lambda found: found.half_width <= half_width)


def until_clear_of(threshold: float, contrast: str | None = None) -> Callable[[Result], bool]:
    """Stop once the interval of `contrast` (default: the first) lies wholly above or below `threshold`."""
    threshold = checks.real("threshold", threshold)
    return _Rule(contrast, lambda found: not found.contains(threshold))
