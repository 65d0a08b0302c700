"""The checked options of an evaluation, and the sizes that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sntd_gym._support import checks
from sntd_gym.estimators.base import Contrast
from sntd_gym.estimators.episode_mean import EpisodeReturn
from sntd_gym.estimators.planning import check_contrasts
from sntd_gym.estimators.start import StartValue
from sntd_gym.stream.boundary import Boundary
from sntd_gym.stream.policies import resolve_gamma
from sntd_gym.stream.randomness import fresh_seed
from sntd_gym.td.design import Design

DEFAULTS = {"start": StartValue(), "episode_return": EpisodeReturn()}
FEWEST_STEPS = 100
PILOT_CAP = 25_000  # The pilot is held in memory, and a longer one hardly improves its fit.
_FEWEST_PILOT_STEPS = 1000  # About 20 for each default feature.
_PILOT_SHARE, _PILOT_SHARE_IN_BAND = 4, 10  # As fractions of the budget. A band's looks begin where the pilot ends.
_FEWEST_STEPS_A_LANE = 20
_MOST_DEFAULT_LANES = 20  # By then a policy call is a small part of the lanes' time.
_STEPS_A_LANE, _STEPS_A_LANE_WITHOUT_LIMIT = 2500, 4000  # So that each lane's series is long, and episodes can end.
_LIMITS_A_LANE = 4  # The episode that the budget cuts off then wastes an eighth of a lane.
_WASTE_THAT_COUNTS = 1 / 40  # Of the budget.


@dataclass(frozen=True)
class Settings:
    """`n_steps` is the budget of one policy."""

    boundary: Boundary
    n_steps: int
    features: Any
    contrasts: dict[str, Contrast]
    default_contrasts: bool
    confidence_level: float
    n_envs: int | None
    deterministic: bool
    design: Design | None
    band: bool
    until: Callable[[Any], bool] | None
    seed: int
    seeded: bool
    progress_bar: Any
    checkpoint: Path | None

    @property
    def needs_values(self) -> bool:
        return any(contrast.needs_values for contrast in self.contrasts.values())

    def may_restart(self, tabular: bool) -> bool:
        """Whether a task that never ends may be reset. The default episode return is then left out."""
        asked = [] if self.default_contrasts else self.contrasts.values()
        discounted = self.boundary.gamma < 1 and self.boundary.terminal == "zero"
        return discounted and all(contrast.survives_restarts(tabular) for contrast in asked)

    def choose_lanes(self, time_limit: int | None) -> int:
        """As many lanes as leave each one long, and waste the least on episodes that cannot finish."""
        if self.n_envs is not None or self.design is not None:
            return self.n_envs or 1
        if time_limit is None:  # Fewer, so that episodes of unknown length can end within the pilot.
            most = min(_MOST_DEFAULT_LANES // 2, self.n_steps // _STEPS_A_LANE_WITHOUT_LIMIT)
        else:
            most = min(
                _MOST_DEFAULT_LANES,
                self.n_steps // max(_STEPS_A_LANE, _LIMITS_A_LANE * time_limit),
                2 * PILOT_CAP // time_limit,
            )
        options = range(max(most, 1), most // 2, -1)
        return min(
            options,
            key=lambda n: (
                round(self.n_steps % (n * (time_limit or 1)) / self.n_steps / _WASTE_THAT_COUNTS),
                self.n_steps % n > 0,
            ),
        )

    def pilot_rows(self, lanes: int, time_limit: int | None, cap: int) -> int:
        """The pilot's steps a lane."""
        half = self.n_steps // (2 * lanes)
        rows = (
            min(max(self.n_steps // (_PILOT_SHARE_IN_BAND if self.band else _PILOT_SHARE), _FEWEST_PILOT_STEPS), cap)
            // lanes
        )
        if time_limit is not None and time_limit <= min(half, 2 * cap // lanes):
            rows = max(time_limit, rows - rows % time_limit)
        return max(1, min(rows, half))

    def check_budget(self, lanes: int) -> None:
        unused = 0 if self.design is None else self.design.burn_in + self.design.warm_start
        needed = lanes * (unused + _FEWEST_STEPS_A_LANE)
        if self.n_steps < needed:
            after = f" after a burn_in and warm_start of {unused:,}" if unused else ""
            raise ValueError(
                f"n_steps leaves {self.n_steps:,} steps for {lanes} lanes, but each needs {_FEWEST_STEPS_A_LANE}"
                f"{after}. Allow at least {needed:,}, or lower n_envs."
            )


def make_settings(
    policy: Any,
    policies: int = 1,
    /,
    *,
    gamma: float | None = None,
    n_steps: int = 100_000,
    features: Any = None,
    contrasts: Any = None,
    confidence_level: float = 0.95,
    n_envs: int | None = None,
    terminal: str = "zero",
    truncation: str = "bootstrap",
    deterministic: bool = True,
    design: Design | None = None,
    band: bool = False,
    until: Callable[[Any], bool] | None = None,
    seed: int | None = None,
    progress_bar: bool = False,
    checkpoint: str | Path | None = None,
    **unknown: Any,
) -> Settings:
    if unknown:
        raise TypeError(f"{next(iter(unknown))!r} is not an option. See help(sntd_gym.evaluate_value) for the list.")
    if design is not None and not isinstance(design, Design):
        raise TypeError(f"design must be None or a Design, like Design(stepsize=0.02), got {checks.show(design)}.")
    if until is not None and not callable(until):
        raise TypeError(f"until must be a function of a result, like until_half_width(0.1), got {checks.show(until)}.")
    settings = Settings(
        boundary=Boundary(resolve_gamma(gamma, policy), terminal, truncation),
        n_steps=checks.integer("n_steps", n_steps, FEWEST_STEPS * policies) // policies,
        features=features,
        contrasts=check_contrasts(DEFAULTS if contrasts is None else contrasts),
        default_contrasts=contrasts is None,
        confidence_level=checks.level(confidence_level),
        n_envs=None if n_envs is None else checks.integer("n_envs", n_envs, 1, checks.MAX_LANES),
        deterministic=checks.flag("deterministic", deterministic),
        design=design,
        band=checks.flag("band", band) or until is not None,
        until=until,
        seed=fresh_seed() if seed is None else checks.integer("seed", seed, 0),
        seeded=seed is not None,
        progress_bar=checks.flag("progress_bar", progress_bar),
        checkpoint=None if checkpoint is None else Path(checkpoint),
    )
    settings.check_budget(settings.n_envs or 1)
    if (watched := getattr(until, "contrast", None)) is not None and watched not in settings.contrasts:
        raise ValueError(
            f"until watches {watched!r}, but the contrasts are {list(settings.contrasts)}. Name one of them."
        )
    return settings
