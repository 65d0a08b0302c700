"""A Gymnasium wrapper that turns an env and a policy into the continuing stream of TD updates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym.analysis.question import ask
from sntd_gym.collect import adapters
from sntd_gym.collect.env_group import EnvGroup, action_masks, reset_env, step_env
from sntd_gym.collect.lanes import EnvLanes
from sntd_gym.collect.making import check_env, misleading_wrappers, warn_about_wrappers
from sntd_gym.collect.policies import as_actor, resolve_gamma
from sntd_gym.collect.randomness import fresh_seed
from sntd_gym.data.boundary import Boundary
from sntd_gym.features import observations
from sntd_gym.features.default import as_feature_map
from sntd_gym.features.maps import compute
from sntd_gym.online.watchers import EnvWatcher
from sntd_gym.results.result import Result
from sntd_gym.td.recursion import dense

_WIDEST_DENSE = 1024
_BLOCK_BYTES = 2**24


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


Transitions = Updates  # Its name in earlier releases.


class _Featurizer:
    def __init__(self, features: Any, space: gym.Space) -> None:
        self._map, self._space = as_feature_map(features, space), space

    def many(self, items: list[Any]) -> Any:
        rows = compute(self._map, observations.stack(self._space, items))
        return dense(rows) if rows.shape[1] <= _WIDEST_DENSE else rows

    def one(self, observation: Any) -> np.ndarray:
        return dense(self.many([observation]))[0]


class PolicyEvaluationWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """An env whose episode never ends: `step()` follows the policy and resets the inner env when needed.

    `result()` gives the intervals from the steps so far, and each step's update is in `info["transition"]`. See
    `evaluate_value` for the arguments.

    >>> env = PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
    >>> _ = env.reset(seed=0)
    >>> env.collect(100).features.shape
    (100, 16)
    >>> for _ in range(5000):
    ...     _ = env.step()
    >>> env.result()["start"].contains(0.0448)
    True
    """

    hides_episode_ends = True

    def __init__(
        self,
        env: gym.Env,
        policy: Any,
        features: Any = None,
        *,
        gamma: float | None = None,
        terminal: str = "zero",
        truncation: str = "bootstrap",
        deterministic: bool = True,
        contrasts: Mapping[str, Any] | None = None,
        confidence_level: float = 0.95,
    ) -> None:
        check_env(env)
        boundary = Boundary(resolve_gamma(gamma, policy), terminal, truncation)
        options: dict[str, Any] = {**vars(boundary), "deterministic": checks.flag("deterministic", deterministic)}
        options |= {"contrasts": contrasts, "confidence_level": confidence_level}
        question = ask(gamma=boundary.gamma, contrasts=contrasts, features=features, confidence_level=confidence_level)
        gym.utils.RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, policy=policy, features=features, **options
        )
        gym.Wrapper.__init__(self, env)
        warn_about_wrappers(misleading_wrappers(env))
        self.gamma = boundary.gamma
        self._actor = as_actor(policy, deterministic, env.observation_space, env.action_space)
        self._actor.seed(fresh_seed())
        adapters.ask("connect", self._actor, EnvLanes(EnvGroup({0: env}), 1), True)
        self._featurize = _Featurizer(features, env.observation_space)
        flags = np.array([True, False])
        self._on_termination, self._on_truncation = boundary.discounts(flags, ~flags).tolist()
        self._watcher = EnvWatcher(env, replace(question, boundary=boundary), is_quiet=True)
        self._observation: Any = None
        self._start, self._steps = True, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start a new trajectory. `seed` seeds the env and the policy."""
        self._observation, info = reset_env(self.env, {"seed": seed, "options": options})
        if seed is not None:
            self._actor.seed(seed)
            self.action_space.seed(seed + 1)
        self._start = True
        self._watcher.reset(self._observation)
        return observations.snapshot(self._observation), info

    def step(self, action: Any = None) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take the policy's action, or the one given. After an episode's end, returns the reset observation."""
        before, actor = self._observation, self._actor
        if before is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if action is None:
            masks = action_masks(self.env)[None] if actor.needs_masks else None
            action = actor.act_one(before, self._start, masks)
        self._steps += 1
        reached, reward, terminated, truncated, info = step_env(self.env, action, self._steps)
        self._watcher.step(reached, reward, terminated, truncated, info)
        if terminated or truncated:
            discount = self._on_termination if terminated else self._on_truncation
            info = dict(info)  # The reset may reuse the env's dict.
            current, self._start = reset_env(self.env, {})[0], True
            self._watcher.reset(current)
        else:
            discount, current, self._start = self.gamma, reached, False
        self._observation = current
        info = {**info, "transition": Transition(before, reward, reached, discount, self._start, self._featurize)}
        return current if type(current) is int else observations.snapshot(current), reward, False, False, info

    def result(self) -> Result:
        """The intervals from the steps so far, as `watch` gives them."""
        return self._watcher.result()

    def stream(self, n: int) -> Iterator[Transition]:
        """Yield the next `n` updates, after a reset if there has been none."""
        n = checks.integer("n", n, 0)
        if self._observation is None:
            self.reset()
        return (self.step()[4]["transition"] for _ in range(n))

    def collect(self, n: int) -> Updates:
        """Return the next `n` updates, stacked."""
        n = checks.integer("n", n)
        block = max(1, min(4096, _BLOCK_BYTES // observations.size(self.observation_space)))
        parts = []
        for start in range(0, n, block):
            steps = list(self.stream(min(block, n - start)))
            rewards, discounts, ends = np.array([(t.reward, t.discount, t.end) for t in steps], np.float64).T
            now = self._featurize.many([t.observation for t in steps])
            after = self._featurize.many([t.next_observation if t.discount else t.observation for t in steps])
            parts.append((now, rewards, sparse.diags_array(1.0 * (discounts > 0)) @ after, discounts, ends > 0))
        columns = zip(*parts, strict=True)
        return Updates(
            *(sparse.vstack(c, format="csr") if sparse.issparse(c[0]) else np.concatenate(c) for c in columns)
        )
