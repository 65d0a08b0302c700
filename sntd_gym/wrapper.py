"""`PolicyEvaluationWrapper`: an env that plays a policy by itself, and gives TD updates and intervals."""

import copy
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Result
from sntd_gym.data.transitions import Boundary, block_rows, stacked
from sntd_gym.estimators.choice import START_SAMPLES
from sntd_gym.estimators.question import ask, contrasts_asked
from sntd_gym.evaluation.watchers import EnvWatcher
from sntd_gym.features import observations
from sntd_gym.features.featurizer import as_feature_map
from sntd_gym.features.maps import FeatureMap, compute
from sntd_gym.rollouts import making
from sntd_gym.rollouts.envs import EnvGroup, PlainEnvs, action_masks, reset_env, step_env
from sntd_gym.rollouts.known import is_known
from sntd_gym.rollouts.limits import check_limits_can_be_lifted, lift_limits, unexpected_end
from sntd_gym.rollouts.making import check_env, misleading_wrappers, warn_about_wrappers
from sntd_gym.rollouts.policies import as_actor, has_gamma, resolve_features, resolve_gamma
from sntd_gym.rollouts.randomness import fresh_seed
from sntd_gym.rollouts.task import with_reset_options
from sntd_gym.td.design import Design, HorizonIndexed, check_design, refuse_design_options
from sntd_gym.td.recursion import dense

_WIDEST_DENSE = 1024


class Transition:
    """One step of a `PolicyEvaluationWrapper`. It unpacks as `features, reward, next_features, discount`.

    Attributes:
        observation: The one from which the step left.
        reward: What the step paid.
        next_observation: The one that it reached. At an episode's end it is the last one, and not the reset's.
        discount: The weight of the next state's value: gamma, or 0 where nothing follows.
        end: Whether the step ended an episode.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
        >>> features, reward, next_features, discount = next(env.stream(1))
        >>> features.shape, discount
        ((16,), 0.99)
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
        """The features of `observation`. They are computed when they are read."""
        return dense(self._featurize([self.observation]))[0]

    @property
    def next_features(self) -> np.ndarray:
        """The features of `next_observation`, or zeros where the discount is 0."""
        if not self.discount:
            return 0 * self.features
        return dense(self._featurize([self.next_observation]))[0]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.features, self.reward, self.next_features, self.discount))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transition) and all(map(np.array_equal, self, other))

    def __repr__(self) -> str:
        fields = ("observation", "reward", "next_observation", "discount", "end")
        return f"Transition({', '.join(f'{name}={checks.show(getattr(self, name))}' for name in fields)})"


@dataclass(frozen=True)
class Updates:
    """Stacked transitions, which unpack into the arguments of `RRTD.update`.

    Attributes:
        features: A row for each step. More than 1,024 sparse features come as a SciPy CSR array.
        rewards: One for each step.
        next_features: Likewise, with zeros where the discount is 0.
        discounts: Gamma, or 0 where nothing follows.
        ends: Whether each step ended an episode.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
        >>> env.collect(100).features.shape
        (100, 16)
    """

    features: Any
    rewards: np.ndarray
    next_features: Any
    discounts: np.ndarray
    ends: np.ndarray

    def __iter__(self) -> Iterator[Any]:
        return iter((self.features, self.rewards, self.next_features, self.discounts))


def feature_rows(feature_map: FeatureMap, space: gym.Space, given: Any) -> Any:
    """A row for each observation of a list or a batch, or a vector for a single observation."""
    if isinstance(given, list):
        is_single = isinstance(space, observations.ARRAY_SPACES) and np.ndim(given[:1]) <= len(space.shape or ())
    else:
        leaf, part = observations.leaves(space, given)[0]
        is_single = np.ndim(part) <= len(leaf.shape or ())
    if is_single:
        return dense(compute(feature_map, observations.stack(space, [given])))[0]
    items = given if isinstance(given, list) else observations.unstack(given)
    rows = compute(feature_map, observations.stack(space, items))
    return dense(rows) if rows.shape[1] <= _WIDEST_DENSE else rows


def _refuse_misplaced(options: Mapping[str, Any]) -> None:
    refuse_design_options(options)
    if "seed" in options:
        raise TypeError(f"seed is not an option of the wrapper. As with any env, call reset(seed={options['seed']}).")


class PolicyEvaluationWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """An env that plays a policy by itself, and gives confidence intervals for that policy's value.

    `step()` takes the policy's action, and resets the inner env when an episode ends. So the wrapper's own episode
    never ends. `result()` gives the intervals from the steps so far. Each step's TD update is in `info["transition"]`.

    By default the result has "start" and "episode_return", which are means of episodes, and "td_start". That is the
    start's value again, by online RR-TD with the self-normalized interval. It is of the true value, unless you pass
    `features`. On a task that never ends the result has "average_reward", and "td_start" is the value of the state from
    which the run began.

    Args:
        env: One Gymnasium env.
        policy: In any form that `evaluate_value` takes.
        features: Those of the value function, as in `evaluate_value`. By default they are chosen from the observation
            space, and "td_start" has an SB3 model's own critic as one more.
        gamma: The discount. The default is the policy's own. Contrasts that are not discounted need none.
        terminal: As in `evaluate_value`.
        truncation: As in `evaluate_value`.
        deterministic: Passed to a model's `predict`.
        contrasts: The quantities that get intervals, as in `evaluate_value`.
        confidence_level: The chance that an interval covers its target.
        design: A `Design` runs the paper's plain algorithm, whose estimate is then "start". Its stepsize must be a
            number. For the mean features of the start, the first `reset` resets the env 256 times more.
        reset_options: Passed to every `env.reset`, until `reset` is given others.
        continuing: True: the task never ends, so the wrapper steps past a `TimeLimit`, and never resets by itself.
            False: episodes end, however long they take, so no row treats the task as endless.

    Attributes:
        features (Callable): Maps observations to the rows that `collect` gives, and a single one to a vector.

    Raises:
        TypeError: If `env` is no Gymnasium env, or neither you nor the policy gives `gamma`.

    Examples:
        >>> import gymnasium as gym
        >>> import sntd_gym as sn
        >>> env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), [1] * 16, gamma=0.99)
        >>> _ = env.reset(seed=0)
        >>> for _ in range(5000):
        ...     _ = env.step()
        >>> env.result()["td_start"].contains(0.0448)
        True
    """

    hides_episode_ends = True

    @checks.refusing(_refuse_misplaced)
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
        design: Design | None = None,
        reset_options: Mapping[str, Any] | None = None,
        continuing: bool | None = None,
    ) -> None:
        check_env(env)
        asked = contrasts_asked(contrasts, has_gamma(gamma, policy), continuing)
        is_discounted = any(contrast.needs_values for contrast in asked.values())
        boundary = Boundary(resolve_gamma(gamma, policy, is_discounted), terminal, truncation)
        options: dict[str, Any] = {**vars(boundary), "deterministic": checks.flag("deterministic", deterministic)}
        options |= {"contrasts": contrasts, "confidence_level": confidence_level}
        options |= {"design": design, "reset_options": reset_options, "continuing": continuing}
        own_features = resolve_features(features, policy)
        question = ask(
            gamma=boundary.gamma, contrasts=contrasts, features=own_features, confidence_level=confidence_level
        )
        question = replace(
            question, contrasts=asked, boundary=boundary, design=_checked_design(design), early_reset="drops"
        )
        question = question.with_continuing(continuing).with_td_start()
        envs = PlainEnvs(EnvGroup({0: env}), 1)
        if question.continuing:
            check_limits_can_be_lifted(envs)
        gym.utils.RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, policy=policy, features=features, **options
        )
        gym.Wrapper.__init__(self, env)
        warn_about_wrappers(misleading_wrappers(env))
        self.gamma = boundary.gamma
        self._actor = as_actor(policy, deterministic, env.observation_space, env.action_space)
        self._actor.seed(fresh_seed())
        self._actor.connect(envs)
        feature_map = as_feature_map(own_features, env.observation_space)
        self.features = functools.partial(feature_rows, feature_map, env.observation_space)
        flags = np.array([True, False])
        self._on_termination, self._on_truncation = boundary.discounts(flags, ~flags).tolist()
        target = self._actor.critic_target(envs, boundary) if question.has_critic_bias else None
        self._watcher = EnvWatcher(
            env, question, is_quiet=True, read_critic=self._actor.read_critic, critic_target=target
        )
        self._design = design
        self._reset_options = checks.reset_options(reset_options)
        self._observation: Any = None
        self._start = True
        self._steps = 0
        self._is_torn = False  # Whether the last step broke off, so that the env may be where we have not seen it.

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start a new trajectory. The steps before it still count.

        Args:
            seed: Seeds the env, and the draws of a table or a model. A function that draws from `np.random` needs
                a seed of your own.
            options: Passed to this and every later reset of the inner env, in the place of `reset_options`.

        Returns:
            The first observation and its info.
        """
        if options is not None:
            self._reset_options = checks.reset_options(options)
        options = copy.deepcopy(self._reset_options)
        self._watcher.revise_source(task=with_reset_options(self._watcher.source.task, options))
        if self._observation is None:
            self._show_starts(seed, options)
        observation, info = reset_env(self.env, {"seed": seed, "options": options})
        if seed is not None:
            self._actor.seed(seed)
            self.action_space.seed(seed + 1)
        self._begin_episode(observation, seed)
        return observations.snapshot(self._observation), info

    def _show_starts(self, seed: int | None, options: Mapping[str, Any] | None) -> None:
        """A `Design` needs a sample of them. So does a finite task that may never end, which plays only one."""
        watcher = self._watcher
        asks_start = watcher.question.asks_start
        may_never_end = watcher.data.featurizer.tabular and watcher.source.time_limit is None
        env = None
        if self._design is not None:
            env = self.env
        elif asks_start and may_never_end and is_known(self.env):
            env = making.copy_if_safe(self.env)
        if env is None:
            return
        starts = []
        for index in range(START_SAMPLES if asks_start else 1):
            arguments = {"seed": None if index else seed, "options": copy.deepcopy(options)}
            starts.append(reset_env(env, arguments)[0])
        watcher.note_starts(observations.stack(self.observation_space, starts))
        if self._design is not None:  # It needs no pilot.
            watcher.accumulators[0].end_pilot()

    def _reset_within(self) -> Any:
        options = self._reset_options
        current = reset_env(self.env, {} if options is None else {"options": copy.deepcopy(options)})[0]
        self._begin_episode(current)
        return current

    def _begin_episode(self, observation: Any, seed: int | None = None) -> None:
        if self._watcher.question.continuing:
            lift_limits(self.env)
        self._observation = observation
        self._start = True
        self._watcher.reset(observation, seed)
        self._is_torn = False

    def step(self, action: Any = None) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one step, and reset the inner env if its episode ends.

        Args:
            action: An action to take in place of the policy's.

        Returns:
            Gymnasium's five values, with both flags False. After an episode's end, the observation is the reset's.

        Raises:
            gymnasium.error.ResetNeeded: Before the first `reset`.
            ValueError: For a reward or an entry of `info` that is no finite number, or if an episode ends though
                `continuing` is True. The steps so far still count.
        """
        watcher = self._watcher
        actor = self._actor
        if self._observation is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if watcher.is_full or self._is_torn:
            self._catch_up()
        before = self._observation
        if action is None:
            masks = action_masks(self.env)[None] if actor.needs_masks else None
            action = actor.act_one(before, self._start, masks)

        self._is_torn = True
        self._steps += 1
        reached, reward, terminated, truncated, info = step_env(self.env, action, self._steps)
        watcher.step(reached, reward, terminated, truncated, info)
        if watcher.failure is not None:
            raise watcher.failure
        if terminated or truncated:
            discount = self._on_termination if terminated else self._on_truncation
            info = dict(info)  # The reset may reuse the env's dict.
            current = self._reset_within()
            if watcher.question.continuing:
                raise ValueError(unexpected_end(was_cut_off=not terminated))
        elif self._design is not None and self._steps == self._design.warm_start:  # It has a trajectory of its own.
            discount = self.gamma
            info = dict(info)
            current = self._reset_within()
        else:
            discount = self.gamma
            self._observation = current = reached
            self._start = False
            self._is_torn = False
        info = {**info, "transition": Transition(before, reward, reached, discount, self._start, self.features)}
        return current if type(current) is int else observations.snapshot(current), reward, False, False, info

    def _catch_up(self) -> None:
        """Count a full block before the env moves, so that Ctrl-C or an error there costs no step.

        If one came in the middle of the last step, its episode is dropped.
        """
        if self._watcher.failure is not None:
            raise RuntimeError(
                "This wrapper has failed, and takes no more steps. Its result() has those before."
            ) from self._watcher.failure
        if self._is_torn:
            self._reset_within()
        if self._watcher.is_full:
            self._watcher.flush(is_between_steps=True)

    def result(self) -> Result:
        """The intervals from the steps so far. They are too narrow if you stop because you like what they show.

        Returns:
            A `Result`. An interval whose status is not "ok" comes with an `EvaluationWarning`, except the default
            "td_start".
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
            now = self.features([t.observation for t in steps])
            after = self.features([t.next_observation if t.discount else t.observation for t in steps])
            parts.append((now, rewards, sparse.diags_array(1.0 * (discounts > 0)) @ after, discounts, ends > 0))
        return Updates(*map(stacked, zip(*parts, strict=True)))


def _checked_design(design: Any) -> Design | None:
    if check_design(design) is not None and isinstance(design.stepsize, HorizonIndexed):
        raise ValueError(
            f"design has stepsize={design.stepsize}, but a wrapper cannot know how many steps you will take. Pass the "
            "number that its method at(n_steps) gives."
        )
    return design
