"""An SB3 `VecEnv` in our loop, and under `watch`."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import (
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
)

from sntd_gym._support.warning import warn
from sntd_gym.estimators.question import ask
from sntd_gym.evaluation.watch import Watched
from sntd_gym.evaluation.watchers import VectorWatcher
from sntd_gym.features import observations
from sntd_gym.rollouts.known import end_episode, is_exactly, key_among, report_key_of
from sntd_gym.rollouts.vector import VectorEnvs, vector_seed, visit_local

_ANSWER = "_sntd_gym_answer"

# Wrappers that may stand outside a VecNormalize without hiding it: they leave normalized values as they are.
_PASSIVE = {"VecMonitor", "VecCheckNan", "VecTransposeImage"}


def vec_layers(env: Any) -> Iterator[Any]:
    """The VecEnv and everything that it wraps, outermost first. `watch` is no layer."""
    while True:
        while isinstance(env, WatchedVecEnv):
            env = env._watched
        yield env
        if not isinstance(env, VecEnvWrapper):
            return
        env = env.venv


class _Question:
    """A worker shows its env only to the `isinstance` of `env_is_wrapped`.

    Asking with `get_attr` instead would end the worker, and training with it, if the answer could not be pickled.
    """

    def __init__(self, function: Callable[[gym.Env], Any]) -> None:
        self._function = function

    def __instancecheck__(self, env: gym.Env) -> bool:
        vars(env)[_ANSWER] = None
        with contextlib.suppress(Exception):
            vars(env)[_ANSWER] = self._function(env)
        return True


def visit(env: Any, function: Callable[[gym.Env], Any], which: Sequence[int]) -> list[Any]:
    """What a picklable function returns for some envs. None where there is no env, or in a worker no wrapper."""
    base = list(vec_layers(env))[-1]
    if not isinstance(base, SubprocVecEnv):
        return [None] * len(which) if base is None else visit_local(base, function, which)
    if base.closed:
        return [None] * len(which)
    question: Any = _Question(function)
    asked = [sub_env for sub_env, was in zip(which, base.env_is_wrapped(question, list(which)), strict=True) if was]
    answers = dict(zip(asked, base.get_attr(_ANSWER, asked), strict=True))
    base.env_method("__delattr__", _ANSWER, indices=asked)
    return [answers.get(sub_env) for sub_env in which]


def visit_any(env: Any, function: Callable[[gym.Env], Any], every: bool = False) -> list[Any]:
    """`visit` for a single env or any vector env. It goes to the first env, or to `every` one."""
    if isinstance(env, gym.Env):
        return [function(env)]
    which = range(env.num_envs if every else 1)
    return visit(env, function, which) if isinstance(env, VecEnv) else visit_local(env.unwrapped, function, which)


def outer_normalizer(env: Any) -> VecNormalize | None:
    """The env's VecNormalize, if it is the last wrapper that changes observations."""
    outer = next((layer for layer in vec_layers(env) if not is_exactly(layer, _PASSIVE)), None)
    return outer if isinstance(outer, VecNormalize) else None


def _can_skip(env: VecEnv, normalizer: VecNormalize | None) -> bool:
    """Whether steps may go around the normalizer and what wraps it: none is the user's, writes a file or watches."""
    outside = list(itertools.takewhile(lambda layer: layer is not normalizer, vec_layers(env)))
    if not is_exactly(normalizer, {"VecNormalize"}) or any(vars(layer).get("results_writer") for layer in outside):
        return False
    return not any(isinstance(layer, WatchedVecEnv) for layer in [env, *(layer.venv for layer in outside)])


class SB3Envs(VectorEnvs):
    """Rewards are raw and statistics stay frozen.

    An outermost VecNormalize is left to the policy, as `normalizer`. Features and contrasts then see raw
    observations, which keep their meaning while training moves the statistics.

    Attributes:
        modes_as_found: The settings that we have turned off, for each other `VecNormalize` by its id.
    """

    def __init__(self, env: VecEnv, is_borrowed: bool = True) -> None:
        """Envs that are not borrowed are only asked about, and their normalizers are left as they are."""
        self.env = env
        normalizer = outer_normalizer(env)
        self.normalizer = normalizer if is_borrowed and _can_skip(env, normalizer) else None
        self._stepped = env if self.normalizer is None else self.normalizer.venv
        super().__init__(env.num_envs, self._stepped.observation_space, env.action_space)
        self.modes_as_found: dict[int, dict[str, bool]] = {}
        for layer in vec_layers(self._stepped):
            if is_borrowed and isinstance(layer, VecNormalize):
                self.modes_as_found[id(layer)] = {"training": layer.training, "norm_reward": layer.norm_reward}
                self.cleanup.callback(vars(layer).update, self.modes_as_found[id(layer)])
                layer.training = layer.norm_reward = False
        self.report_key = key_among(list(vec_layers(self._stepped))) or self.visit(report_key_of, [0])[0]

    def reset(self, seed: int | None) -> Any:
        self.visit(end_episode, range(self.count))
        if seed is not None:
            base = list(vec_layers(self._stepped))[-1]
            if isinstance(base, VecEnv):
                self._stepped.seed(vector_seed(seed))
            else:  # SuperSuit wraps a vector env that has Gymnasium's reset, and no seed().
                base.reset(seed=vector_seed(seed))
        return self._stepped.reset()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        batched = isinstance(self.action_space, observations.ARRAY_SPACES)
        return as_gymnasium(*self._stepped.step(actions if batched else observations.unstack(actions)))  # type: ignore[arg-type]

    def newest(self, observation: Any) -> Any:
        transposed = False
        for layer in vec_layers(self._stepped):
            transposed = transposed or (isinstance(layer, VecTransposeImage) and not layer.skip)
            if isinstance(layer, VecFrameStack):
                return _last_frame(layer.stacked_obs, observation, transposed)
        return observation

    def visit(self, function: Callable[[gym.Env], Any], which: Sequence[int]) -> list[Any]:
        return visit(self._stepped, function, which)

    def has_masks(self) -> bool:
        return has_masks(self._stepped)

    def masks(self) -> np.ndarray:
        return np.stack(self._stepped.env_method("action_masks"))


def as_gymnasium(raw: Any, rewards: Any, dones: Any, infos: Any) -> tuple[Any, Any, Any, Any, Any]:
    """What a `VecEnv`'s step returned, with two flags in the place of one."""
    terminated = np.array(dones, bool)
    truncated = np.zeros(len(terminated), bool)
    for sub_env in terminated.nonzero()[0].tolist():
        if infos[sub_env].get("TimeLimit.truncated"):
            terminated[sub_env] = False
            truncated[sub_env] = True
    return raw, rewards, terminated, truncated, infos


def has_masks(env: VecEnv) -> bool:
    try:
        return env.has_attr("action_masks")
    except (AttributeError, NotImplementedError, OSError, EOFError):  # It is natively vectorized, or closed.
        return False


def _last_frame(stack: Any, observation: Any, transposed: bool) -> Any:
    if isinstance(stack.observation_space, spaces.Dict):
        return {
            key: _last_frame(part, observation[key], transposed) for key, part in stack.sub_stacked_observations.items()
        }
    axis = 0 if stack.channels_first or (transposed and observation.ndim == 3) else -1
    return np.array_split(observation, stack.n_stack, axis=axis)[-1]


class WatchedVecEnv(Watched):
    """It stands in for the env, class and all. SB3 compares stacks of wrappers, so one more would be in its way."""

    _inner = "_watched"

    def __init__(self, venv: VecEnv, **options: Any) -> None:
        """Rewards are counted as they were before a `VecNormalize` scaled them."""
        self._watched = venv
        envs = SB3Envs(venv, is_borrowed=False)
        self._normalizer = outer_normalizer(venv)
        inner = next((layer for layer in vec_layers(venv) if isinstance(layer, VecNormalize)), None)
        if inner is not None and inner.norm_reward:
            outside = itertools.takewhile(lambda layer: layer is not inner, vec_layers(venv))
            if self._normalizer is None:
                warn("A wrapper outside VecNormalize hides the raw rewards. Put watch inside it, or norm_reward=False.")
            elif any(isinstance(layer, VecMonitor) for layer in outside):  # Its scores are of scaled rewards.
                envs.report_key = None
        self._counting = VectorWatcher(envs, ask(**options))

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        return self._watched.__class__

    @property
    def venv(self) -> Any:
        return vars(self._watched).get("venv", self._watched)

    @venv.setter
    def venv(self, venv: VecEnv) -> None:
        self._watched.venv = venv  # type: ignore[attr-defined]

    def getattr_recursive(self, name: str) -> Any:
        """By this SB3's wrappers around it find `result`."""
        return getattr(self, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A pickle of it, as of a `VecNormalize`'s statistics, is that of the env."""
        return self._watched.__reduce_ex__(protocol)

    def reset(self) -> Any:
        return self._reset_batch(lambda: [self._watched.reset()], {})[0]

    def step(self, actions: Any) -> Any:
        return self._seen_from_sb3(self._watched.step(actions))

    def step_wait(self) -> Any:
        return self._seen_from_sb3(self._watched.step_wait())

    def _seen_from_sb3(self, returned: Any) -> Any:
        batch, rewards, dones, infos = returned
        raw_rewards = rewards if self._normalizer is None else self._normalizer.old_reward
        self._seen(as_gymnasium(batch, raw_rewards, dones, infos))
        return returned
