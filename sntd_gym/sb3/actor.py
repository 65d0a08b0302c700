"""An SB3 model as an actor that leaves the model as it found it."""

import contextlib
import hashlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import CategoricalDistribution, StateDependentNoiseDistribution
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor

from sntd_gym.stream.policies import PredictActor


def _inherits(instance: Any, base: type, *methods: str) -> bool:
    return all(getattr(getattr(instance, name), "__func__", None) is getattr(base, name) for name in methods)


def _has_plain_logits(model: Any, policy: Any) -> bool:
    """Whether `predict` is known to be no more than a categorical draw from the actor network's output."""
    return (
        type(policy) is ActorCriticPolicy
        and type(policy.action_dist) is CategoricalDistribution
        and type(policy.pi_features_extractor) is FlattenExtractor
        and (model is policy or _inherits(model, BaseAlgorithm, "predict"))
        and _inherits(policy, ActorCriticPolicy, "predict", "_predict", "get_distribution", "obs_to_tensor")
        and isinstance(policy.observation_space, spaces.Box | spaces.Discrete)
        and len(policy.observation_space.shape or ()) <= 1
    )


def weights_hash(policy: BasePolicy) -> str:
    weights = (tensor.cpu().numpy().tobytes() for tensor in policy.state_dict().values())
    return hashlib.sha256(b"".join(weights)).hexdigest()


class ModelActor(PredictActor):
    def __init__(self, model: BaseAlgorithm | BasePolicy, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self.policy: Any = model.policy if isinstance(model, BaseAlgorithm) else model
        self.needs_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._plain_logits = _has_plain_logits(model, self.policy)
        self._noisy: Any = getattr(self.policy, "actor", self.policy)
        noise = getattr(self._noisy, "action_dist", None)
        self._noise: Any = (
            noise if isinstance(noise, StateDependentNoiseDistribution) and not self.deterministic else None
        )
        self.markov = self._noise is None
        # These explore in all lanes at once, which would tie the lanes together, so the exploring is done here.
        self._epsilon_greedy = _inherits(model, DQN, "predict") or type(model).predict.__qualname__ == "QRDQN.predict"

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._matrices: Any = None
        self._ages: Any = 0

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        modes = [(module, module.training) for module in self.policy.modules()]
        noise = None if self._noise is None else dict(vars(self._noise))
        try:
            with super().active(), torch.no_grad():
                self.policy.set_training_mode(False)
                yield
        finally:
            for module, training in modes:
                module.training = training
            if noise is not None:
                vars(self._noise).update(noise)

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None) -> Any:
        if self._plain_logits:
            return self._from_logits(batch)
        if self._noise is not None:
            self._resample_noise(starts)
        if not self._epsilon_greedy:
            return self._predict(self.model, batch, starts, masks)
        actions = self._predict(self.policy, batch, starts, masks)
        if not self.deterministic:
            explores = np.flatnonzero(self._rng.random(len(actions)) < self.model.exploration_rate)
            actions[explores] = self._rng.integers(self.policy.action_space.n, size=len(explores))
        return actions

    def _from_logits(self, batch: np.ndarray) -> np.ndarray:
        """What `predict` computes, without its validation and bookkeeping, which are most of its time."""
        policy = self.policy
        x = torch.as_tensor(batch, device=policy.action_net.weight.device)
        if isinstance(policy.observation_space, spaces.Discrete):
            x = torch.nn.functional.one_hot(x.long(), int(policy.observation_space.n))
        logits = policy.action_net(policy.mlp_extractor.policy_net(x.float().reshape(len(batch), -1)))
        probabilities = torch.softmax(logits - logits.logsumexp(dim=-1, keepdim=True), dim=-1).cpu().numpy()
        if not probabilities.sum() > 0:
            raise ValueError("policy's action probabilities are NaN. Check its weights and the observations.")
        if self.deterministic:
            return probabilities.argmax(axis=1)
        cumulative = probabilities.cumsum(axis=1, dtype=np.float64)
        return (cumulative <= self._rng.random((len(batch), 1)) * cumulative[:, -1:]).sum(axis=1)

    def _resample_noise(self, starts: np.ndarray) -> None:
        """gSDE: each lane draws new noise with each episode, and every `sde_sample_freq` steps within it."""
        self._ages = np.where(starts, 0, self._ages + 1)
        every = getattr(self.model, "sde_sample_freq", -1)
        due = self._ages % every == 0 if every > 0 else starts
        if due.any() or self._matrices is None:
            self._noisy.reset_noise(len(starts))
            fresh = self._noise.exploration_matrices
            chosen = torch.as_tensor(due, device=fresh.device)[:, None, None]
            self._matrices = fresh if self._matrices is None else torch.where(chosen, fresh, self._matrices)
        self._noise.exploration_matrices, self._noise.exploration_mat = self._matrices, self._matrices[0]

    def fingerprint(self) -> str:
        return weights_hash(self.policy)
