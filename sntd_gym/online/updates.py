"""The TD updates that `PolicyEvaluationWrapper` gives, one at a time or stacked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym._support import checks
from sntd_gym.features import observations
from sntd_gym.features.default import as_feature_map
from sntd_gym.features.maps import compute
from sntd_gym.td.recursion import dense

_WIDEST_DENSE = 1024


class Transition:
    """One update. It unpacks as `features, reward, next_features, discount`; features are computed when read.

    `next_observation` is the true one, also at an episode's end, which `end` marks.
    """

    __slots__ = ("_featurize", "discount", "end", "next_observation", "observation", "reward")

    def __init__(
        self, observation: Any, reward: float, next_observation: Any, discount: float, end: bool, featurize: Any
    ) -> None:
        self.observation = observation
        self.reward = reward
        self.next_observation = next_observation
        self.discount = discount
        self.end = end
        self._featurize = featurize

    @property
    def features(self) -> np.ndarray:
        return self._featurize.one(self.observation)

    @property
    def next_features(self) -> np.ndarray:
        """Zero where the discount is."""
        return self._featurize.one(self.next_observation) if self.discount else 0 * self.features

    def __iter__(self) -> Iterator[Any]:
        return iter((self.features, self.reward, self.next_features, self.discount))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transition) and all(map(np.array_equal, self, other))

    def __repr__(self) -> str:
        fields = ("observation", "reward", "next_observation", "discount", "end")
        return f"Transition({', '.join(f'{name}={checks.show(getattr(self, name))}' for name in fields)})"


@dataclass(frozen=True)
class Updates:
    """Stacked updates, which unpack into `RRTD.update`. Over 1,024 sparse features come as CSR arrays."""

    features: Any
    rewards: np.ndarray
    next_features: Any
    discounts: np.ndarray
    ends: np.ndarray

    def __iter__(self) -> Iterator[Any]:
        return iter((self.features, self.rewards, self.next_features, self.discounts))


class UpdateFeatures:
    def __init__(self, features: Any, space: gym.Space) -> None:
        self._map = as_feature_map(features, space)
        self._space = space

    def many(self, items: list[Any]) -> Any:
        rows = compute(self._map, observations.stack(self._space, items))
        return dense(rows) if rows.shape[1] <= _WIDEST_DENSE else rows

    def one(self, observation: Any) -> np.ndarray:
        return dense(self.many([observation]))[0]
