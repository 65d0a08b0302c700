"""What is to be estimated, whoever takes the steps."""

from dataclasses import dataclass
from typing import Any

from sntd_gym.data.boundary import Boundary
from sntd_gym.data.columns import IS_SUCCESS, Column
from sntd_gym.estimators.contrast import Contrast
from sntd_gym.estimators.episode_mean import EpisodeReturn, SuccessRate
from sntd_gym.estimators.start import StartValue
from sntd_gym.td.design import Design

DEFAULTS = {"start": StartValue(), "episode_return": EpisodeReturn(), "success_rate": SuccessRate()}


@dataclass(frozen=True, kw_only=True)
class Question:
    """The options of `evaluate_value` that the estimators need.

    Attributes:
        default_contrasts: Whether the user chose none, so that those which do not apply are left out.
        n_steps, n_episodes: The budget of one policy, if there is one.
    """

    boundary: Boundary
    contrasts: dict[str, Contrast]
    default_contrasts: bool = False
    features: Any = None
    confidence_level: float = 0.95
    unseen_failure: bool = True
    design: Design | None = None
    band: bool = False
    seed: int = 0
    n_steps: int | None = None
    n_episodes: int | None = None

    @property
    def needs_values(self) -> bool:
        return any(contrast.needs_values for contrast in self.contrasts.values())

    @property
    def columns(self) -> list[Column]:
        """What is to be read from the infos."""
        asked = [contrast.column for contrast in self.contrasts.values() if contrast.column is not None]
        return list(dict.fromkeys([IS_SUCCESS, *asked]))
