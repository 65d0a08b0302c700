"""Richardson-Romberg designs and stepsizes."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.intervals.interval import PLAIN_TD, RR_TD, Target

_MAX_LEVELS = 12


def rr_weights(nodes: Any, weights: Any = None) -> tuple[np.ndarray, np.ndarray, int]:
    """Return checked nodes, their weights (equation 8), and how many powers of the stepsize those cancel."""
    a = checks.finite("nodes", nodes)
    if a.ndim != 1 or not 1 <= len(a) <= _MAX_LEVELS or (a <= 0).any() or len(set(a)) < len(a):
        raise ValueError(
            f"nodes must be 1 to {_MAX_LEVELS} distinct positive numbers, such as (1, 2), got {checks.show(nodes)}."
        )
    if weights is None:  # Lagrange extrapolation to stepsize zero.
        return a, np.array([np.prod([b / (b - node) for b in a if b != node]) for node in a]), len(a) - 1
    w = checks.finite("weights", weights)
    checks.shaped("weights", w, a.shape, "one for each node")
    order = 0
    while order < len(a) - 1 and abs(w @ a ** (order + 1)) <= 1e-9 * (np.abs(w) @ a ** (order + 1)):
        order += 1
    if abs(w.sum() - 1) > 1e-9 or (order == 0 and len(a) > 1):
        raise ValueError(
            f"weights must satisfy sum(w) = 1 and sum(w * nodes) = 0, got {w.tolist()}, which give {w.sum():g} "
            f"and {w @ a:g}. Leave weights out to have them computed."
        )
    return a, w, order


@dataclass(frozen=True)
class HorizonIndexed:
    """The stepsize `scale * n**-exponent`, held constant through a run of planned length n.

    Args:
        scale: The stepsize of a run of one step.
        exponent: How fast it falls with n. A run warns if it is outside `rate_window`.

    Raises:
        ValueError: If either is not above 0.

    Examples:
        >>> import sntd_gym as sn
        >>> sn.HorizonIndexed(1.0, 0.5).at(16), sn.HorizonIndexed.rate_window()
        (0.25, (0.25, 0.5))
    """

    scale: float
    exponent: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", checks.real("scale", self.scale, 0))
        object.__setattr__(self, "exponent", checks.real("exponent", self.exponent, 0))

    def at(self, horizon: int) -> float:
        """The stepsize of a run.

        Args:
            horizon: Its number of steps.

        Returns:
            The constant stepsize.
        """
        return float(self.scale * checks.integer("horizon", horizon) ** -self.exponent)

    @staticmethod
    def rate_window(order: int = 1, *, burn_in: bool = False) -> tuple[float, float]:
        """The exponents for which the interval covers the projected value.

        Args:
            order: How many powers of the stepsize the extrapolation cancels.
            burn_in: Whether the run has a burn-in or a warm start.

        Returns:
            The two ends of the open range.
        """
        return 1 / (2 * (checks.integer("order", order, 0) + 1)), 1.0 if burn_in else 0.5


@dataclass(frozen=True)
class Design:
    """The settings with which an evaluation runs the paper's plain algorithm, without our extensions.

    Args:
        stepsize: A number, or a `HorizonIndexed`.
        burn_in: The first steps of each env, which are left out of the interval.
        nodes: The multiples of the stepsize at which TD runs. A single node means no extrapolation.
        weights: One for each node. By default they cancel as many powers of the stepsize as they can.
        trace_decay: The lambda of TD(lambda).
        initial: The starting parameters, shaped `(d,)` or `(levels, d)`. The default is zero.
        warm_start: The steps that each env first takes on a separate trajectory.

    Raises:
        ValueError: If the nodes are not distinct and positive, or the weights do not cancel the bias.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> design = sn.Design(stepsize=0.1, burn_in=20_000)
        >>> policy = np.full((20, 4), 0.25)
        >>> sn.evaluate_value(sn.garnet(20), policy, gamma=0.9, design=design, seed=0)["start"].target
        'stationary'
    """

    stepsize: float | HorizonIndexed
    burn_in: int = 0
    nodes: Sequence[float] = (1, 2)
    _: KW_ONLY
    weights: Sequence[float] | None = None
    trace_decay: float = 0.0
    initial: Any = None
    warm_start: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.stepsize, HorizonIndexed):
            checks.real("stepsize", self.stepsize, 0)
        for name in ("burn_in", "warm_start"):
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), 0))
        checks.real("trace_decay", self.trace_decay, 0, 1, closed=True)
        rr_weights(self.nodes, self.weights)

    @property
    def method(self) -> str:
        """The `Interval.method` of what it estimates by TD."""
        return RR_TD if len(self.nodes) > 1 else PLAIN_TD

    def resolve(self, horizon: int | None) -> tuple[float, Target]:
        """The stepsize for `horizon` retained steps, and the target that the interval then covers."""
        if not isinstance(self.stepsize, HorizonIndexed):
            return float(self.stepsize), "stationary"
        if horizon is None:
            raise ValueError(f"stepsize={self.stepsize} needs horizon=, the planned number of steps after burn-in.")
        order = rr_weights(self.nodes, self.weights)[2]
        low, high = HorizonIndexed.rate_window(order, burn_in=self.burn_in + self.warm_start > 0)
        if low < self.stepsize.exponent < high:
            return self.stepsize.at(horizon), "projected"
        warn(
            f"exponent={self.stepsize.exponent:g} is outside the rate window ({low:g}, {high:g}) of an order-"
            f"{order} design, so the interval's target is the stationary one, not the projected value. Move "
            "the exponent inside. More nodes lower the window's left end, and a burn-in raises its right end."
        )
        return self.stepsize.at(horizon), "stationary"


def check_design(design: Any) -> Design | None:
    if design is not None and not isinstance(design, Design):
        raise TypeError(f"design must be None or a Design, like Design(stepsize=0.02), got {checks.show(design)}.")
    return design


def refuse_design_options(options: Mapping[str, Any]) -> None:
    """Raise for a setting of `Design` among the options, where those who know the paper look for it."""
    for field in fields(Design):
        if field.name in options:
            given = f"{field.name}={checks.show(options[field.name])}"
            example = given if field.name == "stepsize" else f"stepsize=0.02, {given}"
            raise TypeError(
                f"{field.name} is not an option here, as we choose TD's settings ourselves. To run the plain algorithm "
                f"with your own, pass design=Design({example})."
            )
