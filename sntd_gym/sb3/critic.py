"""An agent's own critic: its values, and its last hidden layer as features."""

import copy
import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from sntd_gym._support import checks
from sntd_gym.features import observations
from sntd_gym.features.maps import FeatureMap
from sntd_gym.rollouts.tensors import weights_hash
from sntd_gym.sb3.envs import outer_normalizer


class _Output(NamedTuple):
    """A critic's values, the network that ends in them, and minus the log-probabilities of any drawn actions."""

    values: torch.Tensor
    network: torch.nn.Module
    surprises: torch.Tensor | None = None


def _action_values(policy: Any, x: Any, actions: torch.Tensor) -> torch.Tensor:
    """The lowest of its Q-functions, or for TQC the mean of all quantiles."""
    found = policy.critic(x, actions)
    return found.mean(dim=(1, 2)) if isinstance(found, torch.Tensor) else torch.cat(found, dim=1).min(dim=1).values


def has_critic(policy: Any) -> bool:
    """Whether it looks like one of the kinds that `_critic` reads."""
    has_q_functions = hasattr(getattr(policy, "critic", None), "q_networks")
    return has_q_functions or any(hasattr(policy, name) for name in ("q_net", "quantile_net", "value_net"))


def _critic(policy: Any, batch: Any, draws_actions: bool = False) -> _Output:
    """The critic at a batch of observations. A Q-function is read at the greedy action, or at a drawn one."""
    x = policy.obs_to_tensor(batch)[0]
    if hasattr(policy, "q_net"):
        return _Output(policy.q_net(x).max(dim=1).values, policy.q_net.q_net)
    if hasattr(policy, "quantile_net"):
        return _Output(policy.quantile_net(x).mean(dim=1).max(dim=1).values, policy.quantile_net.quantile_net)
    if hasattr(policy, "lstm_actor"):  # At the start of an episode.
        n = len(next(iter(x.values())) if isinstance(x, dict) else x)
        layers, _, width = policy.lstm_hidden_state_shape
        state = torch.zeros(layers, n, width, device=policy.device)
        return _Output(policy.predict_values(x, (state, state), torch.ones(n, device=policy.device)), policy.value_net)
    if hasattr(policy, "value_net"):
        return _Output(policy.predict_values(x), policy.value_net)
    if draws_actions:
        actions, log_probabilities = policy.actor.action_log_prob(x)
        return _Output(_action_values(policy, x, actions), policy.critic.q_networks[0], -log_probabilities)
    return _Output(_action_values(policy, x, policy._predict(x, deterministic=True)), policy.critic.q_networks[0])


def read(policy: Any, batch: Any, draws_actions: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """The critic's values, and minus the log-probabilities of the drawn actions or else 0. None if there are none.

    A recurrent critic is read as at the start of an episode.
    """
    if not has_critic(policy):
        return None
    try:
        found = _critic(policy, batch, draws_actions)
    except (AttributeError, TypeError, ValueError, RuntimeError):  # A custom policy that only looks like one we know.
        return None
    surprises = torch.zeros_like(found.values) if found.surprises is None else found.surprises
    numbers, surprise = (each.cpu().numpy().astype(np.float64).ravel() for each in (found.values, surprises))
    if len(numbers) != observations.count(batch) or not np.isfinite(numbers + surprise).all():
        return None
    return numbers, surprise


class _FrozenNormalizer:
    """A `VecNormalize` as it was pickled, without its env. SB3's own cannot be copied again in that state."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self.normalize_obs = pickle.loads(pickled).normalize_obs

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _FrozenNormalizer, (self._pickled,)


class CriticFeatures(FeatureMap):
    """A constant and the last hidden layer of a model's critic, frozen as it is now.

    If the model's env is wrapped last in VecNormalize, its present statistics are applied first.

    Args:
        model: An SB3 model with a critic or a Q-network.

    Raises:
        TypeError: If the model is recurrent, or its critic is of a kind that we do not know.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> import sntd_gym as sn
        >>> sn.CriticFeatures(PPO("MlpPolicy", "CartPole-v1")).n_features
        65
    """

    precision = 1e-5

    def __init__(self, model: BaseAlgorithm) -> None:
        if not isinstance(model, BaseAlgorithm) or hasattr(model.policy, "lstm_actor"):
            raise TypeError(f"model must be an SB3 model without memory, got {checks.show(model)}. Use other features.")
        policy = model.policy
        if not has_critic(policy):
            raise TypeError(f"model is a {type(model).__name__}, whose critic is not supported. Use other features.")
        # Distributions keep tensors of the last forward pass, which cannot be deep-copied.
        distributions = [module.action_dist for module in policy.modules() if hasattr(module, "action_dist")]
        kept = [value for distribution in distributions for value in vars(distribution).values()]
        memo: dict[int, Any] = {
            id(value): value.detach().clone() if isinstance(value, torch.Tensor) else None
            for value in kept
            if isinstance(value, torch.Tensor | torch.distributions.Distribution | list)
        }
        self._policy = copy.deepcopy(policy, memo)
        self._policy.set_training_mode(False)
        normalizer = outer_normalizer(model.get_env())
        self._normalizer: Any = None if normalizer is None else _FrozenNormalizer(pickle.dumps(normalizer))
        space = copy.deepcopy(policy.observation_space)
        with torch.no_grad():
            network = _critic(self._policy, observations.stack(space, [space.sample()])).network
        self._last = [module for module in network.modules() if isinstance(module, torch.nn.Linear)][-1]
        self.n_features = self._last.in_features + 1

    def _is_of(self, policy: Any) -> bool:
        return weights_hash(self._policy) == weights_hash(policy)

    def _seeing(self, preprocess: Callable[[Any], Any]) -> "CriticFeatures":
        """These features for the observations of a loop, which `preprocess` turns into those that the agent sees."""
        twin = copy.copy(self)
        twin._normalizer = SimpleNamespace(normalize_obs=preprocess)
        return twin

    def __call__(self, batch: Any) -> np.ndarray:
        hidden: list[torch.Tensor] = []
        with self._last.register_forward_pre_hook(lambda module, inputs: hidden.append(inputs[0])), torch.no_grad():
            _critic(self._policy, batch if self._normalizer is None else self._normalizer.normalize_obs(batch))
        return np.hstack([np.ones((len(hidden[0]), 1)), hidden[0].cpu().numpy()])

    def _identity_parts(self) -> list[Any]:
        return [self._policy]
