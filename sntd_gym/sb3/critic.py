"""An agent's own critic: its values, and its last hidden layer as features."""

import copy
import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy

from sntd_gym._support import checks
from sntd_gym.data.transitions import Boundary
from sntd_gym.features import observations
from sntd_gym.features.maps import FeatureMap
from sntd_gym.rollouts.making import misleading_wrappers
from sntd_gym.rollouts.tensors import weights_hash
from sntd_gym.sb3.envs import outer_normalizer, visit


def _critic(policy: Any, batch: Any) -> tuple[torch.Tensor, torch.nn.Module] | None:
    """The critic's values at a batch of observations, and the network that ends in them."""
    x = policy.obs_to_tensor(batch)[0]
    if hasattr(policy, "q_net"):
        return policy.q_net(x).max(dim=1).values, policy.q_net.q_net
    if hasattr(policy, "lstm_actor"):  # At the start of an episode.
        n = len(next(iter(x.values())) if isinstance(x, dict) else x)
        layers, _, width = policy.lstm_hidden_state_shape
        state = torch.zeros(layers, n, width, device=policy.device)
        return policy.predict_values(x, (state, state), torch.ones(n, device=policy.device)), policy.value_net
    if isinstance(policy, ActorCriticPolicy) or hasattr(policy, "value_net"):
        return policy.predict_values(x), policy.value_net
    if hasattr(getattr(policy, "critic", None), "q1_forward"):
        values = policy.critic(x, policy._predict(x, deterministic=True))
        return torch.cat(values, dim=1).min(dim=1).values, policy.critic.q_networks[0]
    return None


def values(policy: Any, batch: Any) -> np.ndarray | None:
    """The critic's values as at the start of an episode, or None unless the agent has a critic that we know."""
    try:
        found = _critic(policy, batch)
    except (AttributeError, TypeError, ValueError, RuntimeError):  # A custom policy that only looks like one we know.
        return None
    if found is None:
        return None
    numbers = found[0].cpu().numpy().astype(np.float64).ravel()
    if len(numbers) != observations.count(batch) or not np.isfinite(numbers).all():
        return None
    return numbers


def incomparable(model: Any, boundary: Boundary, deterministic: bool, same_env: bool) -> list[str]:
    """The reasons why the critic and the evaluation estimate different things."""
    normalizer = model.get_vec_normalize_env()
    # Off-policy critics without an entropy bonus learn the greedy policy's value. Others learn the sampled one's.
    has_bonus = hasattr(model, "target_entropy")
    learns_greedy = hasattr(model, "replay_buffer") and not has_bonus
    explores = getattr(model, "exploration_rate", 0) > 0 and not deterministic
    smoothed = min(getattr(model, "target_policy_noise", 0), getattr(model, "target_noise_clip", 0)) > 0
    wrappers = visit(model.get_env(), misleading_wrappers, [0])[0] or []
    bootstraps = getattr(getattr(model, "replay_buffer", None), "handle_timeout_termination", True)
    reasons = {
        "normalized rewards": (normalizer is not None and normalizer.norm_reward) or "NormalizeReward" in wrappers,
        "another env": not same_env,
        "time limits taken as ends": not bootstraps,
        "entropy bonus": has_bonus,
        "another policy": (explores or smoothed) if learns_greedy else deterministic,
        "another gamma": boundary.gamma != getattr(model, "gamma", None),
        "another task": (boundary.terminal, boundary.truncation) != ("zero", "bootstrap"),
    }
    return [reason for reason, holds in reasons.items() if holds]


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
            found = _critic(self._policy, observations.stack(space, [space.sample()]))
        if found is None:
            raise TypeError(f"model is a {type(model).__name__}, whose critic is not supported. Use other features.")
        self._last = [module for module in found[1].modules() if isinstance(module, torch.nn.Linear)][-1]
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
