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

from sntd_gym.stream import tensors

Act = Callable[[Any, np.random.Generator], np.ndarray]
Network = Callable[[torch.Tensor], torch.Tensor]
_ACTIVATIONS: dict[type, Network] = {nn.ReLU: torch.relu_, nn.Tanh: torch.tanh_}


def inherits(instance: Any, base: type, *methods: str) -> bool:
    return all(getattr(getattr(instance, name), "__func__", None) is getattr(base, name) for name in methods)


def explores_by_itself(model: Any) -> bool:
    """Whether the model's `predict` is its policy's, but for epsilon-greedy exploration."""
    return inherits(model, DQN, "predict") or getattr(model.predict, "__qualname__", "") == "QRDQN.predict"


def _numpy(x: torch.Tensor) -> np.ndarray:
    return (x if x.is_cpu else x.cpu()).numpy()


def _layers(module: nn.Module) -> list[Network]:
    if type(module) is nn.Sequential:
        return [layer for part in module for layer in _layers(part)]
    if type(module) is nn.Linear and module.bias is not None:
        bias, weights = module.bias.detach(), module.weight.detach().t()
        return [lambda x: torch.addmm(bias, x, weights)]
    if type(module) is nn.Hardtanh:
        return [functools.partial(torch.clamp_, min=module.min_val, max=module.max_val)]
    return [_ACTIVATIONS.get(type(module), module.forward)]


def _chain(*modules: nn.Module) -> Network:
    """The same operations on the same weights, without `Module.__call__`. It may overwrite its input."""
    layers = _layers(nn.Sequential(*modules))

    def forward(x: torch.Tensor) -> torch.Tensor:
        for layer in layers:
            x = layer(x)
        return x

    return forward


def _bounding(policy: Any) -> Callable[[torch.Tensor], np.ndarray]:
    """What `predict` does to the network's actions."""
    space = policy.action_space
    shape = (-1, *space.shape)
    if not isinstance(space, spaces.Box):
        return lambda actions: _numpy(actions).reshape(shape)
    low, high, span = space.low, space.high, space.high - space.low
    if policy.squash_output:
        return lambda actions: low + 0.5 * (_numpy(actions).reshape(shape) + 1.0) * span
    return lambda actions: np.minimum(np.maximum(_numpy(actions).reshape(shape), low), high)


def _noisy(mean: torch.Tensor, log_std: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    return mean + log_std.exp() * torch.as_tensor(rng.standard_normal(mean.shape, np.float32), device=mean.device)


def _on_policy(policy: Any, deterministic: bool) -> Act | None:
    bounded = _bounding(policy)
    network, kind = _chain(policy.mlp_extractor.policy_net, policy.action_net), type(policy.action_dist)

    def categorical(x: torch.Tensor, rng: np.random.Generator) -> np.ndarray:
        logits = network(x)
        probabilities = _numpy(torch.softmax(logits - logits.logsumexp(dim=-1, keepdim=True), dim=-1))
        if not probabilities.sum() > 0:
            raise ValueError("policy's action probabilities are NaN. Check its weights and the observations.")
        return probabilities.argmax(axis=1) if deterministic else tensors.draw(probabilities, rng)

    if kind is distributions.CategoricalDistribution:
        return categorical
    if kind is distributions.DiagGaussianDistribution and not deterministic:
        return lambda x, rng: bounded(_noisy(network(x), policy.log_std, rng))
    if (
        kind in (distributions.DiagGaussianDistribution, distributions.StateDependentNoiseDistribution)
        and deterministic
    ):
        is_squashed = getattr(policy.action_dist, "bijector", None) is not None
        return lambda x, rng: bounded(network(x).tanh_() if is_squashed else network(x))
    return None


def _sac(policy: Any, deterministic: bool) -> Act | None:
    bounded = _bounding(policy)
    actor = policy.actor
    hidden, mean = _chain(actor.latent_pi), _chain(actor.mu)

    def sampled(x: torch.Tensor, rng: np.random.Generator) -> np.ndarray:
        log_std = actor.log_std(x := hidden(x)).clamp(LOG_STD_MIN, LOG_STD_MAX)
        return bounded(_noisy(mean(x), log_std, rng).tanh())

    if deterministic:
        return lambda x, rng: bounded(mean(hidden(x)).tanh_())
    return None if actor.use_sde else sampled


def _td3(policy: Any, deterministic: bool) -> Act:
    bounded = _bounding(policy)
    network = _chain(policy.actor.mu)
    return lambda x, rng: bounded(network(x))


def _dqn(policy: Any, deterministic: bool) -> Act:
    network = _chain(policy.q_net.q_net)
    return lambda x, rng: _numpy(network(x)).argmax(axis=1)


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
    return lambda batch, rng: bounded(policy._predict(policy.obs_to_tensor(batch)[0], deterministic=deterministic))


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
    is_discrete = isinstance(space, spaces.Discrete)
    device, on_cpu = policy.device, policy.device.type == "cpu"

    def from_batch(batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if is_discrete:
            return act(nn.functional.one_hot(torch.as_tensor(batch, device=device).long(), int(space.n)).float(), rng)
        x = torch.from_numpy(batch.astype(np.float32).reshape(len(batch), -1))
        return act(x if on_cpu else x.to(device), rng)

    return from_batch
