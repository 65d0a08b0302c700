"""A Gymnasium wrapper that turns an env and a policy into the continuing stream of TD updates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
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
from sntd_gym.data.buffers import block_rows
from sntd_gym.features import observations
from sntd_gym.online.updates import Transition, UpdateFeatures, Updates
from sntd_gym.online.watchers import EnvWatcher
from sntd_gym.results.result import Result

Transitions = Updates  # Its name in earlier releases.


class PolicyEvaluationWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """An env that plays a policy by itself, and gives confidence intervals for that policy's value.

    `step()` takes the policy's action, and resets the inner env when an episode ends. So the wrapper's own episode
    never ends. `result()` gives the intervals from the steps so far. Each step's TD update is in `info["transition"]`.

    Args:
        env: One Gymnasium env.
        policy: In any form that `evaluate_value` takes.
        features: The features of the value function. By default they are chosen from the observation space.
        gamma: The discount. The default is the policy's own.
        terminal: As in `evaluate_value`.
        truncation: As in `evaluate_value`.
        deterministic: Passed to a model's `predict`.
        contrasts: The quantities that get intervals, as in `evaluate_value`.
        confidence_level: The chance that an interval covers its target.

    Raises:
        TypeError: If `env` is no Gymnasium env, or neither you nor the policy gives `gamma`.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
        >>> _ = env.reset(seed=0)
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
        self._featurize = UpdateFeatures(features, env.observation_space)
        flags = np.array([True, False])
        self._on_termination, self._on_truncation = boundary.discounts(flags, ~flags).tolist()
        self._watcher = EnvWatcher(env, replace(question, boundary=boundary), is_quiet=True)
        self._observation: Any = None
        self._start = True
        self._steps = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start a new trajectory. The steps before it still count.

        Args:
            seed: Seeds the env and the policy.
            options: Passed to the inner env's `reset`.

        Returns:
            The first observation and its info.
        """
        self._observation, info = reset_env(self.env, {"seed": seed, "options": options})
        if seed is not None:
            self._actor.seed(seed)
            self.action_space.seed(seed + 1)
        self._start = True
        self._watcher.reset(self._observation)
        return observations.snapshot(self._observation), info

    def step(self, action: Any = None) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one step, and reset the inner env if its episode ends.

        Args:
            action: An action to take in place of the policy's.

        Returns:
            Gymnasium's five values, with both flags False. After an episode's end, the observation is the reset's.

        Raises:
            gymnasium.error.ResetNeeded: Before the first `reset`.
        """
        before = self._observation
        actor = self._actor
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
            current = reset_env(self.env, {})[0]
            self._start = True
            self._watcher.reset(current)
        else:
            discount = self.gamma
            current = reached
            self._start = False
        self._observation = current
        info = {**info, "transition": Transition(before, reward, reached, discount, self._start, self._featurize)}
        return current if type(current) is int else observations.snapshot(current), reward, False, False, info

    def result(self) -> Result:
        """The intervals from the steps so far. Each is valid for one look, taken at a moment that they did not choose.

        Returns:
            A `Result`. An interval whose status is not "ok" comes with an `EvaluationWarning`.
        """
        return self._watcher.result()

    def stream(self, n: int) -> Iterator[Transition]:
        """Take steps one at a time, after a reset if there has been none.

        Args:
            n: The number of steps.

        Returns:
            An iterator that takes a step for each `Transition` that it yields.
        """
        n = checks.integer("n", n, 0)
        if self._observation is None:
            self.reset()
        return (self.step()[4]["transition"] for _ in range(n))

    def collect(self, n: int) -> Updates:
        """Take steps, and stack their updates for `RRTD.update`.

        Args:
            n: The number of steps.

        Returns:
            The updates, with a row for each step.
        """
        n = checks.integer("n", n)
        block = block_rows(1, observations.size(self.observation_space))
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
