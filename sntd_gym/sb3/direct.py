"""What `predict` computes, without its validation and bookkeeping, which are most of its time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common import distributions
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN, SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from sntd_gym.sb3.network import Network
from sntd_gym.stream import tensors

Act = Callable[[Any, np.random.Generator], np.ndarray]


def inherits(instance: Any, base: type, *methods: str) -> bool:
    return all(getattr(getattr(instance, name), "__func__", None) is getattr(base, name) for name in methods)


def explores_by_itself(model: Any) -> bool:
    """Whether the model's `predict` is its policy's, but for epsilon-greedy exploration."""
    return inherits(model, DQN, "predict") or getattr(model.predict, "__qualname__", "") == "QRDQN.predict"


def _bounding(policy: Any) -> Callable[[np.ndarray], np.ndarray]:
    """What `predict` does to the network's actions."""
    space = policy.action_space
    shape, is_squashed = (-1, *space.shape), policy.squash_output
    if not isinstance(space, spaces.Box):
        return lambda actions: actions.reshape(shape)

    @functools.lru_cache(maxsize=1)
    def constants(n: int) -> list[np.ndarray]:
        """In the batch's own shape, because broadcasting takes longer than the arithmetic."""
        each = space.low, space.high, 0.5 * (space.high - space.low), np.ones(space.shape, np.float32)
        return [part[None].repeat(n, axis=0) for part in each]

    def bounded(actions: np.ndarray) -> np.ndarray:
        actions = actions.reshape(shape)
        low, high, half, one = constants(len(actions))
        return low + (actions + one) * half if is_squashed else np.minimum(np.maximum(actions, low), high)

    return bounded


def _noisy(mean: np.ndarray, log_std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return mean + np.exp(log_std) * rng.standard_normal(mean.shape, np.float32)


def _on_policy(policy: Any, deterministic: bool) -> Act | None:
    bounded, kind = _bounding(policy), type(policy.action_dist)
    squashing = [] if getattr(policy.action_dist, "bijector", None) is None else [nn.Tanh()]
    network = Network(policy.device, policy.mlp_extractor.policy_net, policy.action_net, *squashing)

    def categorical(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        logits = torch.from_numpy(network(x))
        probabilities = torch.softmax(logits - logits.logsumexp(dim=-1, keepdim=True), dim=-1).numpy()
        if not probabilities.sum() > 0:
            raise ValueError("policy's action probabilities are NaN. Check its weights and the observations.")
        return probabilities.argmax(axis=1) if deterministic else tensors.draw(probabilities, rng)

    if kind is distributions.CategoricalDistribution:
        return categorical
    if kind is distributions.DiagGaussianDistribution and not deterministic:
        return lambda x, rng: bounded(_noisy(network(x), policy.log_std.numpy(force=True), rng))
    is_gaussian = kind in (distributions.DiagGaussianDistribution, distributions.StateDependentNoiseDistribution)
    return (lambda x, rng: bounded(network(x))) if is_gaussian and deterministic else None


def _sac(policy: Any, deterministic: bool) -> Act | None:
    bounded, actor = _bounding(policy), policy.actor
    if deterministic:
        network = Network(policy.device, actor.latent_pi, actor.mu, nn.Tanh())
        return lambda x, rng: bounded(network(x))
    if actor.use_sde:
        return None
    hidden, mean = Network(policy.device, actor.latent_pi), Network(policy.device, actor.mu)
    log_std = Network(policy.device, actor.log_std, nn.Hardtanh(LOG_STD_MIN, LOG_STD_MAX))
    return lambda x, rng: bounded(np.tanh(_noisy(mean(latent := hidden(x)), log_std(latent), rng)))


def _td3(policy: Any, deterministic: bool) -> Act:
    bounded, network = _bounding(policy), Network(policy.device, policy.actor.mu)
    return lambda x, rng: bounded(network(x))


def _dqn(policy: Any, deterministic: bool) -> Act:
    network = Network(policy.device, policy.q_net.q_net)
    return lambda x, rng: network(x).argmax(axis=1)


_BY_POLICY: dict[type, Callable[[Any, bool], Act | None]] = {
    ActorCriticPolicy: _on_policy,
    SACPolicy: _sac,
    TD3Policy: _td3,
    DQNPolicy: _dqn,
}


def _is_unaltered(policy: Any) -> bool:
    """Whether it is built of the libraries' own modules, with no hook and no method replaced."""
    for module in policy.modules():
        patched = any(callable(each) and hasattr(type(module), name) for name, each in vars(module).items())
        is_theirs = type(module).__module__.startswith(("torch.", "stable_baselines3."))
        if patched or not is_theirs or module._forward_hooks or module._forward_pre_hooks:
            return False
    return True


def _has_plain_predict(model: Any, policy: Any) -> bool:
    passes_on = model is policy or inherits(model, BaseAlgorithm, "predict") or explores_by_itself(model)
    return passes_on and inherits(policy, BasePolicy, "predict")


def through_policy(model: Any, policy: Any, deterministic: bool) -> Act | None:
    """For any network. It draws from PyTorch's generator just as `predict` does."""
    if not _has_plain_predict(model, policy):
        return None
    bounded = _bounding(policy)

    def act(batch: Any, rng: np.random.Generator) -> np.ndarray:
        return bounded(policy._predict(policy.obs_to_tensor(batch)[0], deterministic=deterministic).numpy(force=True))

    return act


def through_layers(model: Any, policy: Any, deterministic: bool) -> Act | None:
    """For SB3's own MLP policies. It draws from the generator that it is given."""
    space = policy.observation_space
    is_flat = isinstance(space, spaces.Box | spaces.Discrete) and len(space.shape or ()) <= 1
    if not (type(policy) in _BY_POLICY and is_flat and _has_plain_predict(model, policy) and _is_unaltered(policy)):
        return None
    if policy.features_extractor_class is not FlattenExtractor or not (
        act := _BY_POLICY[type(policy)](policy, deterministic)
    ):
        return None
    if isinstance(space, spaces.Discrete):
        return lambda batch, rng: act(nn.functional.one_hot(torch.as_tensor(batch).long(), int(space.n)).numpy(), rng)
    return act if space.shape else lambda batch, rng: act(batch[:, None], rng)
