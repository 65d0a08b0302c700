"""Whether a run is long enough to have forgotten how it began, which a long-run mean needs. This is our extension."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_FEWEST_STRETCHES = 10  # For one unbroken run in one env. More would flag many sound runs of a busy queue.


@dataclass(frozen=True)
class WarmUp:
    """How often each of some unbroken runs has forgotten its past.

    Attributes:
        memory: The share of such a run over which its terms stay alike. It is 0 if they never vary.
        n_envs: The envs that ran side by side.
        starts: The number of times that those were started, by a reset or in separate runs.
    """

    memory: float
    n_envs: int
    starts: int

    @classmethod
    def pooled(cls, parts: Sequence["WarmUp"]) -> "WarmUp":
        starts = sum(part.starts for part in parts)
        memory = sum(part.starts * part.memory for part in parts) / starts
        return cls(memory, max(part.n_envs for part in parts), starts)

    @property
    def shortfall(self) -> float:
        """The factor by which each run is too short. It is at most 1 if they are long enough.

        More runs narrow the interval, but leave the bias of their start as it is, so each must be longer. Envs that run
        side by side count for less, as their one self-normalizer sees most of that bias.
        """
        return self.memory * _FEWEST_STRETCHES * math.sqrt(self.n_envs) * self.starts
