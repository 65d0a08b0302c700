"""The feature map for an observation space, when the user names none."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sntd_gym._support import checks
from sntd_gym._support.state import stored
from sntd_gym.features import encoding, observations
from sntd_gym.features.maps import FeatureMap, FunctionFeatures, OneHot, TableFeatures, check_space, fourier

_MOST_STATES = 2**20
_MOST_LINEAR = 32
_COSINES = 48
_CLIP = 10.0


@stored("smooth-basis", "centre scale linear frequencies phases critic")
@dataclass
class SmoothBasis:
    """A constant, linear terms and random cosines of standardized coordinates.

    Attributes:
        critic: The centre and the scale of an agent's own values, if those are one more feature.
    """

    centre: np.ndarray
    scale: np.ndarray
    linear: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray
    critic: list[float] | None = None

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray) -> "SmoothBasis":
        rng = np.random.default_rng(0)
        dims = len(centre)
        linear = np.eye(dims) if dims <= _MOST_LINEAR else rng.normal(0, _MOST_LINEAR**-0.5, (dims, _MOST_LINEAR))
        frequencies = rng.standard_normal((dims, _COSINES)) * np.geomspace(0.5, 2, _COSINES)
        root = math.sqrt(dims)
        return cls(centre, scale, linear / root, frequencies / root, rng.uniform(0, 2 * np.pi, _COSINES))

    @classmethod
    def fitted(cls, x: np.ndarray, critic: np.ndarray | None = None) -> "SmoothBasis":
        """Standardize by the data, so that the units and the origin of observations do not matter."""
        scale = x.std(axis=0)
        basis = cls.around(x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, scale, 1.0))
        if critic is not None and np.ptp(critic):
            basis.critic = [float(critic.mean()), float(critic.std())]
        return basis

    def __call__(self, x: np.ndarray, critic: Any = None) -> np.ndarray:
        z = np.clip((x - self.centre) / self.scale, -_CLIP, _CLIP)
        first_cosine = 1 + self.linear.shape[1]
        out = np.empty((len(x), first_cosine + _COSINES + bool(self.critic)))
        out[:, 0] = 1
        out[:, 1:first_cosine] = z @ self.linear
        out[:, first_cosine : first_cosine + _COSINES] = fourier(z, self.frequencies, self.phases)
        if self.critic:
            centre, scale = self.critic
            out[:, -1] = np.clip((critic - centre) / scale, -_CLIP, _CLIP)
        return out


class SmoothFeatures(FeatureMap):
    """`SmoothBasis`, scaled by the space's bounds. A pilot rescales it to the states that the policy visits."""

    precision = 3e-3

    def __init__(self, space: spaces.Space) -> None:
        self.space = check_space(space)
        self._basis = SmoothBasis.around(*encoding.box(space))
        self.n_features = 1 + self._basis.linear.shape[1] + _COSINES

    def __call__(self, batch: Any) -> np.ndarray:
        return self._basis(encoding.vectors(self.space, batch))


def as_feature_map(features: Any, space: spaces.Space) -> FeatureMap:
    if features is None:
        return OneHot(space) if encoding.count_states(space) <= _MOST_STATES else SmoothFeatures(space)
    if isinstance(features, FeatureMap):
        own = getattr(features, "space", None)
        if isinstance(own, spaces.Space) and observations.shapes(own) != observations.shapes(space):
            raise ValueError(
                f"features were made for {checks.show(own)}, but the env's observations are {checks.show(space)}. "
                "Make them from env.observation_space."
            )
        return features
    if isinstance(features, str):
        raise TypeError(f"features={features!r} names no features here. For a critic, pass CriticFeatures(model).")
    if isinstance(features, type) and issubclass(features, FeatureMap):
        raise TypeError(
            f"features is the class {features.__name__}. Pass an instance, made from the observation space."
        )
    return FunctionFeatures(features) if callable(features) else TableFeatures(space, features)
