"""What `predict` computes, without its validation and bookkeeping, which are most of its time."""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common import distributions
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN, SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from sntd_gym.rollouts import known, tensors

_IN_PLACE = {nn.ReLU: "relu_", nn.Tanh: "tanh_"}

Act = Callable[[Any, np.random.Generator], np.ndarray]

_ROUNDING = 1e-5  # Between two ways to compute an action in single precision.


def _flattened(module: nn.Module) -> list[nn.Module]:
    return [layer for part in module for layer in _flattened(part)] if type(module) is nn.Sequential else [module]


def _step(layer: nn.Module, x: torch.Tensor) -> tuple[Callable[[], Any], torch.Tensor]:
    """What applies the layer to the contents of `x`, and the tensor that it writes to."""
    if type(layer) in _IN_PLACE:
        return getattr(x, _IN_PLACE[type(layer)]), x
    if type(layer) is nn.Hardtanh:
        return partial(x.clamp_, layer.min_val, layer.max_val), x
    if type(layer) is nn.Linear and layer.bias is not None:
        out = x.new_empty(len(x), layer.out_features)
        return partial(torch.addmm, layer.bias.detach(), x, layer.weight.detach().t(), out=out), out
    out = torch.empty_like(layer.forward(x))
    return lambda: out.copy_(layer.forward(x)), out


class Network:
    """The layers' own operations on their own weights, so the same bits, but in tensors that are made once.

    For a few envs, `Module.__call__` and new tensors take longer than the arithmetic. Call it without gradients. Each
    call overwrites the array that the last one returned.
    """

    def __init__(self, device: torch.device, *modules: nn.Module) -> None:
        self._device = device
        self._layers = _flattened(nn.Sequential(*modules))
        self._steps: list[Callable[[], Any]] = []
        self._given = self._result = np.empty(0, np.float32)

    @torch.inference_mode(False)  # Tensors made in that mode could not be written outside it.
    def _lay_out(self, shape: tuple[int, ...]) -> None:
        given = torch.zeros(shape, dtype=torch.float32, device="cpu")
        x = given.to(self._device)
        steps: list[Callable[[], Any]] = [] if x is given else [partial(x.copy_, given)]
        for layer in self._layers:
            step, x = _step(layer, x)
            steps.append(step)
        result = x.cpu()
        self._steps = steps if result is x else [*steps, partial(result.copy_, x)]
        self._given = given.numpy()
        self._result = result.numpy()

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        if batch.shape != self._given.shape:
            self._lay_out(batch.shape)
        self._given[...] = batch
        for step in self._steps:
            step()
        return self._result


def _predict_of(model: Any) -> Any:
    """The function behind `model.predict`, if that is a method of this very model."""
    method = model.predict
    return method.__func__ if getattr(method, "__self__", None) is model else None


def _is_theirs(code: Any) -> bool:
    """A decorator's function borrows the module's name from the one that it wraps."""
    return known.library_of(code) in known.AGENT_LIBRARIES and not hasattr(code, "__wrapped__")


def is_known(model: Any, policy: Any) -> bool:
    """Whether an action passes through SB3's own code alone, which keeps nothing from one call to the next."""
    samplers = [part.action_dist for part in policy.modules() if hasattr(part, "action_dist")]
    return (
        _is_theirs(_predict_of(model))
        and all(_is_theirs(type(sampler)) and not known.has_replaced_method(sampler) for sampler in samplers)
        and known.is_built_of(policy, {"torch", *known.AGENT_LIBRARIES})
    )


def explores_by_itself(model: Any) -> bool:
    """Whether the model's `predict` is its policy's, but for epsilon-greedy exploration."""
    function = _predict_of(model)
    return _is_theirs(function) and function.__qualname__ in ("DQN.predict", "QRDQN.predict")


def _bounding(policy: Any) -> Callable[[np.ndarray], np.ndarray]:
    """What `predict` does to the network's actions."""
    space = policy.action_space
    shape = (-1, *space.shape)
    is_squashed = policy.squash_output
    if not isinstance(space, spaces.Box):
        return lambda actions: actions.reshape(shape)

    @functools.lru_cache(maxsize=1)
    def constants(n: int) -> list[np.ndarray]:
        """The bounds in the batch's own shape, because broadcasting takes longer than the arithmetic."""
        parts = space.low, space.high, 0.5 * (space.high - space.low), np.ones(space.shape, np.float32)
        return [part[None].repeat(n, axis=0) for part in parts]

    def bounded(actions: np.ndarray) -> np.ndarray:
        actions = actions.reshape(shape)
        low, high, half, one = constants(len(actions))
        return low + (actions + one) * half if is_squashed else np.minimum(np.maximum(actions, low), high)

    return bounded


def _noisy(mean: np.ndarray, log_std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return mean + np.exp(log_std) * rng.standard_normal(mean.shape, np.float32)


def _on_policy(policy: Any, deterministic: bool) -> Act | None:
    bounded = _bounding(policy)
    kind = type(policy.action_dist)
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
    bounded = _bounding(policy)
    actor = policy.actor
    if deterministic:
        network = Network(policy.device, actor.latent_pi, actor.mu, nn.Tanh())
        return lambda x, rng: bounded(network(x))
    if actor.use_sde:
        return None
    hidden = Network(policy.device, actor.latent_pi)
    mean = Network(policy.device, actor.mu)
    log_std = Network(policy.device, actor.log_std, nn.Hardtanh(LOG_STD_MIN, LOG_STD_MAX))
    return lambda x, rng: bounded(np.tanh(_noisy(mean(latent := hidden(x)), log_std(latent), rng)))


def _td3(policy: Any, deterministic: bool) -> Act:
    bounded = _bounding(policy)
    network = Network(policy.device, policy.actor.mu)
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


def _path(model: Any, policy: Any, deterministic: bool) -> Act | None:
    """The quick path for one of SB3's own MLP policies, if every part is exactly what it was written for."""
    space = policy.observation_space
    is_flat = isinstance(space, spaces.Box | spaces.Discrete) and len(space.shape or ()) <= 1
    passes_on = _predict_of(model) in (BaseAlgorithm.predict, BasePolicy.predict) or explores_by_itself(model)
    if not (type(policy) in _BY_POLICY and is_flat and passes_on and is_known(model, policy)):
        return None
    extractors = [part for name, part in policy.named_modules() if name.endswith("features_extractor")]
    act = _BY_POLICY[type(policy)](policy, deterministic)
    if act is None or any(type(extractor) is not FlattenExtractor for extractor in extractors):
        return None
    if isinstance(space, spaces.Discrete):
        return lambda batch, rng: act(nn.functional.one_hot(torch.as_tensor(batch).long(), int(space.n)).numpy(), rng)
    return act if space.shape else lambda batch, rng: act(batch[:, None], rng)


def through_layers(model: Any, policy: Any, deterministic: bool, batch: Any) -> Act | None:
    """A quicker `predict`, unless its greedy actions differ from `predict`'s on this batch.

    It draws from the generator that it is given. Call it without gradients.
    """
    if (greedy := _path(model, policy, True)) is None:
        return None
    found = greedy(batch, np.random.default_rng(0))
    expected = model.predict(batch, deterministic=True)[0]
    if found.shape != expected.shape or not np.allclose(found, expected, _ROUNDING, _ROUNDING):
        return None
    return greedy if deterministic else _path(model, policy, False)


def takes_masks(model: Any) -> bool:
    """A subclass or a decorator may hide the argument behind `**options`, and the policy then shows it."""
    own = inspect.signature(model.predict).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values()):
        methods = [vars(base).get("predict") for owner in (model, network_of(model)) for base in type(owner).__mro__]
        return any("action_masks" in inspect.signature(method).parameters for method in filter(callable, methods))
    return "action_masks" in own


def network_of(model: Any) -> Any:
    return model.policy if isinstance(model, BaseAlgorithm) else model
