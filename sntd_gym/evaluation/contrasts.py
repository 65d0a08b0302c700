"""The quantities that an evaluation can report."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym.td.rrtd import contrast_rows


@dataclass(frozen=True)
class StartValue:
    """The expected discounted return from the env's start, random starts included."""


@dataclass(frozen=True)
class StateValue:
    """The value of the state with this observation."""

    obs: Any


@dataclass(frozen=True)
class ValueDifference:
    """The value at observation `a` minus the value at observation `b`."""

    a: Any
    b: Any


@dataclass(frozen=True)
class MeanValue:
    """The value averaged over the steps that the policy takes."""


@dataclass(frozen=True)
class EpisodeReturn:
    """The expected undiscounted return of an episode, up to its time limit: SB3's `mean_reward`."""


_NAMED = (StartValue, StateValue, ValueDifference, MeanValue, EpisodeReturn)
DEFAULTS = {"start": StartValue(), "episode_return": EpisodeReturn()}


def check_contrasts(contrasts: Any) -> dict[str, Any]:
    """Return a copy in which every contrast is one of the classes above, or an array."""
    if not isinstance(contrasts, Mapping):
        raise TypeError(
            f'contrasts must map names to contrasts, like {{"start": StartValue()}}, got {checks.show(contrasts)}.'
        )
    checks.integer("the number of contrasts", len(contrasts), 1, checks.MAX_CONTRAST_ROWS)
    checked = {}
    for name, contrast in contrasts.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"The names in contrasts must be non-empty strings, got {checks.show(name)}.")
        if isinstance(contrast, type) and contrast in _NAMED:
            raise TypeError(f"contrasts[{name!r}] is the class {contrast.__name__}. Write {contrast.__name__}(...).")
        if not isinstance(contrast, _NAMED):
            contrast = checks.finite(f"contrasts[{name!r}]", contrast).copy()
            contrast_rows(f"contrasts[{name!r}]", contrast, contrast.shape[-1] if contrast.ndim else 0)
        checked[name] = contrast
    return checked


def signed_observations(contrast: Any) -> list[tuple[float, Any]]:
    """The observations whose values a contrast adds and subtracts."""
    if isinstance(contrast, StateValue):
        return [(1.0, contrast.obs)]
    if isinstance(contrast, ValueDifference):
        return [(1.0, contrast.a), (-1.0, contrast.b)]
    return []


def is_fixed(contrast: Any) -> bool:
    """Whether the contrast's row in feature coordinates is known before the run."""
    return isinstance(contrast, StateValue | ValueDifference | np.ndarray)
