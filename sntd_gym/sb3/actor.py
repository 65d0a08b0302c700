"""An SB3 model as an actor, which is checked against its envs and leaves the model as it found it."""

import contextlib
import copy
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import StateDependentNoiseDistribution
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import is_image_space

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.data.critic import CriticReadings, CriticTarget
from sntd_gym.data.transitions import Boundary
from sntd_gym.rollouts import tensors
from sntd_gym.rollouts.envs import Envs
from sntd_gym.rollouts.policies import PredictActor
from sntd_gym.rollouts.randomness import PrivateGlobals, Purpose, derive
from sntd_gym.sb3 import critic, critic_target, direct
from sntd_gym.sb3.normalizers import normalization_for
from sntd_gym.sb3.snapshots import training_env_of

_JAX_KEYS = ("key", "noise_key")  # SBX's policies sample with these, in training too.


def _fits(given: Any, expected: Any) -> bool:
    if isinstance(given, spaces.Dict) and isinstance(expected, spaces.Dict):
        return set(given) == set(expected) and all(_fits(given[key], expected[key]) for key in given)
    if isinstance(given, spaces.Box) and isinstance(expected, spaces.Box):
        channels_first = (*given.shape[2:], *given.shape[:2])  # `predict` transposes images itself.
        return given.shape == expected.shape or (is_image_space(given) and channels_first == expected.shape)
    return bool(given == expected)


def _connect_masks(actor: "ModelActor", envs: Envs) -> None:
    if not actor.needs_masks or envs.has_masks():
        return
    training = training_env_of(actor.policy)
    if training is not None and training.has_masks:
        raise ValueError("The model takes action masks, but the env has no action_masks(). Wrap it in ActionMasker.")
    if training is None:
        warn("The env has no action_masks(), so the model acts without. If it was trained with them, use ActionMasker.")
    actor.needs_masks = False


def _check_spaces(actor: "ModelActor", envs: Envs) -> None:
    observation_space = actor.network.observation_space
    action_space = actor.network.action_space
    if not _fits(envs.observation_space, observation_space) or envs.action_space != action_space:
        raise ValueError(
            f"The model has the spaces {checks.show(observation_space)} and {checks.show(action_space)}, but the env "
            f"has {checks.show(envs.observation_space)} and {checks.show(envs.action_space)}. Wrap it like the "
            "training env (VecFrameStack, for example)."
        )


def _own_keys(network: Any, seed: int) -> dict[str, Any]:
    """JAX keys for an evaluation, so that training's stay where they are."""
    jax = sys.modules.get("jax")
    keys = {name: vars(network).get(name) for name in _JAX_KEYS}
    return {
        name: jax.random.fold_in(key, seed % 2**32) for name, key in keys.items() if jax and isinstance(key, jax.Array)
    }


class ModelActor(PredictActor):
    """`network` is the model's `BasePolicy`."""

    kind = "weights"

    def __init__(self, model: BaseAlgorithm | BasePolicy, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self.network: Any = direct.network_of(model)
        self._by_layers: Any = None
        self.needs_masks = direct.takes_masks(model)
        self.has_reset = False
        self.is_known = direct.is_known(model, self.network)
        self._noisy: Any = getattr(self.network, "actor", self.network)
        noise = getattr(self._noisy, "action_dist", None)
        self._noise: Any = None
        if isinstance(noise, StateDependentNoiseDistribution) and not self.deterministic:
            self._noise = noise
        self.markov = self._noise is None
        # These explore in all envs at once, which would tie the envs together, so the exploring is done here.
        self._epsilon_greedy = direct.explores_by_itself(model)

    def __getstate__(self) -> dict[str, Any]:
        """The quick path is tied to this model's tensors, so a copy lays out its own."""
        return vars(self) | {"_by_layers": None}

    def connect(self, envs: Envs) -> None:
        super().connect(envs)
        self.preprocess = normalization_for(self.policy, envs) or self.preprocess
        _check_spaces(self, envs)
        _connect_masks(self, envs)
        self._reward_scale = critic_target.RewardScale(self.policy, envs)

    def own_features(self, features: Any) -> Any:
        if isinstance(features, critic.CriticFeatures) and features._is_of(self.network):
            return features._seeing(self.preprocess)
        return features

    def with_policy(self, copier: Any) -> PredictActor:
        """The network is shared. What a subclass remembers in the model's own attributes is not."""
        twin = copy.copy(self)
        twin.policy = copy.copy(self.policy)
        if not self.is_known and self.policy is not self.network:
            shared = ("env", "buffer", "logger", "optimizer")
            vars(twin.policy).update(copier({k: v for k, v in vars(self.policy).items() if not k.endswith(shared)}))
        return twin

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._seed = seed
        self._matrices: Any = None
        self._ages: Any = 0
        self._by_layers = None  # The model's weights may have been replaced since.
        self._keys = _own_keys(direct.network_of(self.policy), seed)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        modes = [(module, module.training) for module in self.network.modules()]
        noise = None if self._noise is None else dict(vars(self._noise))
        keys = {name: getattr(self.network, name) for name in self._keys}
        space = self.network.action_space  # A `predict` that explores draws from it, as training does.
        generator = space._np_random
        try:
            vars(self.network).update(self._keys)
            space._np_random = self._rng
            with super().active(), torch.no_grad():
                if any(training for _, training in modes):
                    self.network.set_training_mode(False)
                yield
        finally:
            self._keys = {name: getattr(self.network, name) for name in keys}
            vars(self.network).update(keys)
            space._np_random = generator
            for module, training in modes:
                vars(module)["training"] = training  # Module.__setattr__ is slow.
            if noise is not None:
                vars(self._noise).update(noise)

    def act(self, batch: Any, starts: np.ndarray, masks: np.ndarray | None, playing: Sequence[int] = ()) -> Any:
        if self._noise is not None:
            self._resample_noise(starts)
        if self._by_layers is None:
            self._by_layers = direct.through_layers(self.policy, self.network, self.deterministic, batch) or False
        if self._by_layers and 0 < len(playing) < len(starts):
            index = np.array(playing)
            some = self._by_layers(batch.take(index, axis=0), self._rng)
            actions = np.zeros((len(starts), *some.shape[1:]), some.dtype)
            actions[index] = some
        elif self._by_layers:
            actions = self._by_layers(batch, self._rng)
        else:
            actions = self._predict(self.network if self._epsilon_greedy else self.policy, batch, starts, masks)
        if (
            isinstance(actions, np.ndarray)
            and actions.dtype.kind == "f"
            and not math.isfinite(np.vdot(actions, actions))
        ):
            self._checked(actions)
        if self._epsilon_greedy and not self.deterministic:
            explores = np.flatnonzero(self._rng.random(len(actions)) < self.policy.exploration_rate)
            actions[explores] = self._rng.integers(self.network.action_space.n, size=len(explores))
        return actions

    def critic(self, batch: Any) -> np.ndarray | None:
        found = critic.read(self.network, self.preprocess(batch))
        return None if found is None else found[0]

    def read_critic(self, batch: Any, key: int) -> CriticReadings | None:
        """With an entropy bonus, one fresh draw of the action serves for the prediction and for the bonus."""
        model = self.policy
        draws_actions = critic_target.has_bonus(model) and not (self.deterministic or model.use_sde)
        with self.active(), PrivateGlobals(derive(self._seed, Purpose.CRITIC, key)).active():
            found = critic.read(self.network, self.preprocess(batch), draws_actions)
        if found is None:
            return None
        values, surprises = found
        scale = self._reward_scale.factor
        bonuses = scale * surprises * (critic_target.entropy_coefficient(model) if draws_actions else 0)
        return CriticReadings(values, scale * values + bonuses, bonuses)

    def critic_target(self, envs: Envs, boundary: Boundary) -> CriticTarget:
        return critic_target.target_of(self.policy, envs, boundary, self.deterministic, self._reward_scale)

    def _resample_noise(self, starts: np.ndarray) -> None:
        """gSDE: each env draws new noise with each episode, and every `sde_sample_freq` steps within it."""
        self._ages = np.where(starts, 0, self._ages + 1)
        every = getattr(self.policy, "sde_sample_freq", -1)
        due = self._ages % every == 0 if every > 0 else starts
        if due.any() or self._matrices is None:
            self._noisy.reset_noise(len(starts))
            fresh = self._noise.exploration_matrices
            chosen = torch.as_tensor(due, device=fresh.device)[:, None, None]
            self._matrices = fresh if self._matrices is None else torch.where(chosen, fresh, self._matrices)
        self._noise.exploration_matrices = self._matrices
        self._noise.exploration_mat = self._matrices[0]

    def fingerprint(self) -> str:
        return str(tensors.weights_hash(self.network))
