"""What the user has asked for, whoever takes the steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sntd_gym._support import checks
from sntd_gym.data.columns import IS_SUCCESS, Column
from sntd_gym.data.transitions import Boundary
from sntd_gym.estimators.contrasts import (
    Contrast,
    CriticBias,
    EpisodeContrast,
    EpisodeReturn,
    LongRunAverage,
    StartValue,
    SuccessRate,
    check_contrasts,
    is_rr_td,
)
from sntd_gym.td.design import Design

TD_START = "td_start"  # The row that the wrapper and the callback add unasked.
CRITIC_BIAS = "critic_bias"  # The callback adds this one too.
AVERAGE_REWARD = "average_reward"  # A default row for as long as no episode ends.
NO_LIMIT = 2**62  # Steps. Checkpoints hold this number.
DEFAULTS = {"start": StartValue(), "episode_return": EpisodeReturn(), "success_rate": SuccessRate()}


@dataclass(frozen=True, kw_only=True)
class Question:
    """The checked options of `evaluate_value`. Those from `n_steps` on matter only where we take the steps.

    Attributes:
        default_contrasts: Whether the user chose none, so that those which do not apply are left out.
        unasked: The contrasts that we have added. They never warn, and never fail a run.
        has_seen_end: Whether episodes were seen to end elsewhere, as in training.
        early_reset, groups: The options of `watch`.
        n_steps, n_episodes: The budget of one policy. `n_steps` is `NO_LIMIT` unless the budget is in steps.
        steps_name: The argument in which the user gave `n_steps`.
        seeded: Whether the user gave the `seed`.
    """

    boundary: Boundary
    contrasts: dict[str, Contrast]
    default_contrasts: bool = False
    unasked: tuple[str, ...] = ()
    features: Any = None
    confidence_level: float = 0.95
    unseen_failure: bool = True
    design: Design | None = None
    continuing: bool | None = None
    has_seen_end: bool = False
    early_reset: str | None = None
    groups: Any = None

    n_steps: int = NO_LIMIT
    n_episodes: int | None = None
    steps_name: str = "n_steps"
    band: bool = False
    until: Callable[[Any], bool] | None = None
    seed: Any = None
    seeded: bool = False
    deterministic: bool = True
    n_envs: int | None = None
    n_jobs: int = 1
    reset_options: Mapping[str, Any] | None = None
    progress_bar: bool = False
    checkpoint: Path | None = None

    def with_td_start(self) -> "Question":
        """Add the default RR-TD row. Under a `Design`, the default start value is the paper's already."""
        if not (self.default_contrasts and self.asks_start) or self.design is not None:
            return self
        contrasts = {**self.contrasts, TD_START: StartValue(method="rr-td")}
        return replace(self, contrasts=contrasts, unasked=(TD_START,))

    def with_critic_bias(self) -> "Question":
        contrasts = {**self.contrasts, CRITIC_BIAS: CriticBias()}
        return replace(self, contrasts=contrasts, unasked=(*self.unasked, CRITIC_BIAS))

    def with_continuing(self, continuing: bool | None) -> "Question":
        """Check that option against the others. A task that never ends has no default rows of episodes."""
        if continuing is None or not checks.flag("continuing", continuing):
            return replace(self, continuing=None if continuing is None else False)
        of_episodes = [name for name, contrast in self.contrasts.items() if isinstance(contrast, EpisodeContrast)]
        never_ends = "continuing=True says that the task never ends"
        if of_episodes and not self.default_contrasts:
            raise ValueError(
                f"{never_ends}, but contrasts[{of_episodes[0]!r}] is a mean over episodes. Use LongRunAverage for a "
                "mean over steps."
            )
        if self.n_episodes is not None:
            raise ValueError(f"{never_ends}, so {self.n_episodes} episodes cannot be played. Pass a budget in steps.")
        if self.boundary.truncation == "terminal":
            raise ValueError(f'{never_ends}, but truncation="terminal" ends it at its time limit. Pass one of them.')
        contrasts = {name: contrast for name, contrast in self.contrasts.items() if name not in of_episodes}
        return replace(self, continuing=True, contrasts=contrasts)

    def with_average_reward(self, time_limit: int | None) -> "Question":
        """Add that default row, unless episodes are known to end. It comes before the rows that were not asked for."""
        if not self.default_contrasts or time_limit or self.do_episodes_end:
            return self
        asked = dict(self.contrasts)
        unasked = {name: asked.pop(name) for name in self.unasked}
        return replace(self, contrasts={**asked, AVERAGE_REWARD: LongRunAverage(), **unasked})

    @property
    def asked(self) -> list[Contrast]:
        """The contrasts that decide which steps are taken. So those that we have added change no other number."""
        return [contrast for name, contrast in self.contrasts.items() if name not in self.unasked]

    @property
    def possible_rows(self) -> dict[str, Contrast]:
        """The contrasts that a result may have, before the env is known."""
        return self.with_average_reward(None).contrasts

    @property
    def do_episodes_end(self) -> bool:
        """Whether that is known before any step, by the user's word or from training."""
        return self.continuing is False or self.n_episodes is not None or (self.has_seen_end and not self.continuing)

    @property
    def has_budget_in_steps(self) -> bool:
        return self.n_steps != NO_LIMIT

    @property
    def unused_steps(self) -> int:
        """The first steps of each env that a `Design` leaves out."""
        return 0 if self.design is None else self.design.burn_in + self.design.warm_start

    @property
    def promises_no_memory(self) -> bool:
        """Whether the user has said that one call of the policy may serve many envs."""
        return (self.n_envs or 1) > 1

    @property
    def promises_independent_envs(self) -> bool:
        """Whether the user has said that copies of the env are one task, and that each reset is a fresh draw."""
        return self.promises_no_memory or self.n_jobs > 1

    @property
    def is_from_start(self) -> bool:
        """Whether every contrast is made of whole episodes, so that the envs' series need not be long or alike."""
        return self.design is None and all(contrast.from_start for contrast in self.asked)

    @property
    def may_restart(self) -> bool:
        """Whether we may reset a task that has shown no end. The default episode return is then left out."""
        if self.continuing or self.do_episodes_end:
            return False
        if not (self.has_budget_in_steps and self.boundary.gamma < 1 and self.boundary.terminal == "zero"):
            return False
        return self.default_contrasts or not self.asks_episodes

    @property
    def asks_episodes(self) -> bool:
        return any(isinstance(contrast, EpisodeContrast) for contrast in self.contrasts.values())

    @property
    def owes_true_value(self) -> bool:
        """Whether we choose the features. Whoever passes some, or keeps terminal states, asks for a projected value."""
        return self.features is None and self.design is None and self.boundary.terminal == "zero"

    @property
    def needs_values(self) -> bool:
        return any(contrast.needs_values for contrast in self.contrasts.values())

    @property
    def asks_start(self) -> bool:
        return any(isinstance(contrast, StartValue) for contrast in self.contrasts.values())

    @property
    def has_critic_bias(self) -> bool:
        return any(isinstance(contrast, CriticBias) for contrast in self.contrasts.values())

    @property
    def has_rr_td_start(self) -> bool:
        return any(map(is_rr_td, self.contrasts.values()))

    @property
    def needs_observations(self) -> bool:
        """A mean of returns can do without them. It then has a constant for a value function."""
        of_states = any(contrast.needs_values and not contrast.from_start for contrast in self.contrasts.values())
        asks_td = any(map(is_rr_td, self.asked))
        return of_states or asks_td or self.design is not None or (self.needs_values and self.features is not None)

    @property
    def asked_columns(self) -> list[Column]:
        return [column for contrast in self.contrasts.values() for column in contrast.columns]

    @property
    def columns(self) -> list[Column]:
        """What is to be read from the infos."""
        return list(dict.fromkeys([IS_SUCCESS, *self.asked_columns]))


def contrasts_asked(contrasts: Any, has_gamma: bool, continuing: Any) -> dict[str, Contrast]:
    """The user's contrasts, or the defaults. A task that never ends has its average reward even without a discount."""
    if contrasts is not None:
        return check_contrasts(contrasts)
    return {} if continuing is True and not has_gamma else dict(DEFAULTS)


def ask(
    *,
    gamma: float | None = None,
    contrasts: Any = None,
    features: Any = None,
    confidence_level: float = 0.95,
    early_reset: str | None = None,
    groups: Any = None,
    **unknown: Any,
) -> Question:
    """The checked options of an evaluation whose steps someone else takes."""
    if unknown:
        name = next(iter(unknown))
        raise TypeError(
            f"{name!r} is not an option. There are gamma, contrasts, features, confidence_level, early_reset "
            "and groups."
        )
    if early_reset is not None:
        checks.choice("early_reset", early_reset, ("ends", "drops"))
    defaults = {name: contrast for name, contrast in DEFAULTS.items() if gamma is not None or not contrast.needs_values}
    checked = check_contrasts(defaults if contrasts is None else contrasts)
    if gamma is None and (discounted := [name for name, contrast in checked.items() if contrast.needs_values]):
        raise TypeError(f"gamma is required, because contrasts[{discounted[0]!r}] is discounted. Pass gamma=0.99, say.")
    return Question(
        boundary=Boundary(1.0 if gamma is None else gamma),
        contrasts=checked,
        default_contrasts=contrasts is None,
        features=features,
        confidence_level=checks.level(confidence_level),
        early_reset=early_reset,
        groups=groups,
    )
