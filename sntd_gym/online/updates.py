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
    """One step of a `PolicyEvaluationWrapper`. It unpacks as `features, reward, next_features, discount`.

    Attributes:
        observation: The one from which the step left.
        reward: What the step paid.
        next_observation: The one that it reached. At an episode's end it is the last one, and not the reset's.
        discount: The weight of the next state's value: gamma, or 0 where nothing follows.
        end: Whether the step ended an episode.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
        >>> features, reward, next_features, discount = next(env.stream(1))
        >>> features.shape, discount
        ((16,), 0.99)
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
        """Those of `observation`. They are computed when they are read."""
        return self._featurize.one(self.observation)

    @property
    def next_features(self) -> np.ndarray:
        """Those of `next_observation`, or zeros where the discount is 0."""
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
    """Stacked transitions, which unpack into the arguments of `RRTD.update`.

    Attributes:
        features: A row for each step. More than 1,024 sparse features come as a SciPy CSR array.
        rewards: One for each step.
        next_features: Likewise, with zeros where the discount is 0.
        discounts: Gamma, or 0 where nothing follows.
        ends: Whether each step ended an episode.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
        >>> env.collect(100).features.shape
        (100, 16)
    """

    features: Any
    rewards: np.ndarray
    next_features: Any
    discounts: np.ndarray
    ends: np.ndarray

    def __iter__(self) -> Iterator[Any]:
        return iter((self.features, self.rewards, self.next_features, self.discounts))


class UpdateFeatures:
    """The features of a wrapper's updates."""

    def __init__(self, features: Any, space: gym.Space) -> None:
        self._map = as_feature_map(features, space)
        self._space = space

    def __call__(self, given: Any) -> Any:
        """A row for each observation of a list or a batch, or a vector for a single observation."""
        if isinstance(given, list) and not isinstance(self._space, observations.ARRAY_SPACES):
            return self.many(given)
        leaf, part = observations.leaves(self._space, given)[0]
        if np.ndim(part) <= len(leaf.shape or ()):
            return self.one(given)
        return self.many(given if isinstance(given, list) else observations.unstack(given))

    def many(self, items: list[Any]) -> Any:
        rows = compute(self._map, observations.stack(self._space, items))
        return dense(rows) if rows.shape[1] <= _WIDEST_DENSE else rows

    def one(self, observation: Any) -> np.ndarray:
        return dense(self.many([observation]))[0]
