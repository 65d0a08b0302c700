"""One more env, which is only ever reset, to sample the start."""

from collections.abc import Callable
from typing import Any

from sntd_gym.collect.env_group import EnvGroup
from sntd_gym.collect.randomness import PrivateGlobals, Stream, derive
from sntd_gym.features import observations


class StartSampler:
    """The env is made when it is first needed. `make` returns a group of it, or None if there can be none."""

    def __init__(self, make: Callable[[], EnvGroup | None] | None = None) -> None:
        self._make = make
        self._group: EnvGroup | None = None
        self.seed(0)

    def seed(self, seed: int) -> None:
        self._seed = seed
        self.rewind()

    def rewind(self) -> None:
        self._globals: PrivateGlobals | None = None

    @property
    def is_available(self) -> bool:
        return bool(self._make or self._group)

    def starts(self, count: int) -> Any:
        """A batch of first observations, or None."""
        if self._make is not None:
            self._group = self._make()
            self._make = None
        if self._group is None:
            return None
        orders: list[Any] = [(0, (None, True))] * count
        if self._globals is None:
            seed = derive(self._seed, Stream.STARTS)
            self._globals = PrivateGlobals(seed)
            orders[0] = (0, (seed % 2**32, True))
        with self._globals.active():
            return observations.stack(self._group.envs[0].observation_space, self._group.reset(orders))
