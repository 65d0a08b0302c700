"""Whatever the user passed as `env` becomes a source of transitions."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from sntd_gym._support import checks
from sntd_gym.inference.interval import warn
from sntd_gym.stream import adapters
from sntd_gym.stream.copies import decouple, duplicate, layers, refers_to
from sntd_gym.stream.lanes import EnvLanes, Lanes
from sntd_gym.stream.policies import as_actor
from sntd_gym.stream.randomness import PrivateGlobals, Stream, derive
from sntd_gym.stream.source import Rollout, Source
from sntd_gym.stream.vector import VectorLanes

ChooseLanes = Callable[[int | None], int]  # From the time limit, if it is known.

_MISLEADING = {
    "EpisodicLifeEnv": "the value is per life, not per game (use terminal_on_life_loss=False)",
    "ClipRewardEnv": "the value is of clipped rewards (use clip_reward=False)",
    "ClipReward": "the value is of clipped rewards (remove the wrapper)",
    "NormalizeReward": "the value is of normalized rewards, whose scale keeps moving (remove the wrapper)",
    "NormalizeObservation": "its statistics must be training's, and frozen (set update_running_mean=False)",
}


def check_env(env: Any, name: str = "env") -> None:
    if any(base.__module__.split(".")[0] == "gym" for base in type(env).__mro__):
        raise TypeError(
            f"{name} is a {type(env).__name__} of the old gym package. Make it with gymnasium, or wrap it with "
            "shimmy's GymV21CompatibilityV0 or GymV26CompatibilityV0."
        )
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"{name} must be a Gymnasium env (evaluate_value also takes an id, a function that makes an env, or "
            f"a vector env), got {checks.show(env)}."
        )
    if any(getattr(layer, "hides_episode_ends", False) for layer in layers(env)):
        raise TypeError(f"{name} is a PolicyEvaluationWrapper, which hides its episodes. Pass the env inside it.")


def wrapper_names(description: str) -> list[str]:
    """The class names in the `str` of a wrapped env: all that an env in another process reveals."""
    return re.findall(r"<(\w+)", description)


def warn_about_wrappers(env: Any, description: str = "") -> None:
    names = {*wrapper_names(description), *(type(layer).__name__ for layer in layers(env))}
    if any(getattr(layer, "update_running_mean", None) is False for layer in layers(env)):
        names.discard("NormalizeObservation")
    for name in sorted(names & _MISLEADING.keys()):
        warn(f"The env is wrapped in {name}: {_MISLEADING[name]}.")


def make(env: Any) -> tuple[Any, Callable[[], Any] | None]:
    """Return an env object, and the function that made it, unless it is an env that the user holds."""
    if isinstance(env, str | gym.envs.registration.EnvSpec):
        try:
            return gym.make(env), lambda: gym.make(env)
        except gym.error.UnregisteredEnv as error:
            raise ValueError(f"env={env!r} is not a registered Gymnasium id. {error}") from None
    if callable(env) and not isinstance(env, gym.Env):
        made = env()
        return made, None if made is not None and refers_to(env, made) else env
    return env, None


def time_limit_of(env: Any) -> int | None:
    limits = [vars(layer).get("_max_episode_steps") or vars(layer).get("max_episode_steps") for layer in layers(env)]
    return min((limit for limit in limits if isinstance(limit, int)), default=None)


def _copies(env: gym.Env, count: int, seed: int, requested: bool) -> list[gym.Env]:
    try:
        return [duplicate(env, derive(seed, Stream.COPIES, i)) for i in range(count)]
    except Exception as error:  # Whatever an env's own copy code raises.
        if requested:
            warn(f"The env cannot be copied ({error}), so it runs as one lane. Pass a function that makes it.")
        return []


def _vector_lanes(env: Any, owned: bool) -> tuple[Lanes, int | None] | None:
    lanes = VectorLanes(env, owned) if isinstance(env, gym.vector.VectorEnv) else adapters.ask("as_lanes", env, owned)
    if lanes is None:
        return None
    description, limit = "", time_limit_of(env)
    with contextlib.suppress(AttributeError, NotImplementedError):  # A natively vectorized env has no envs inside.
        description = str(lanes.read("__str__")[0])
        if lanes.has("_max_episode_steps"):
            limit = lanes.read("_max_episode_steps")[0]
    warn_about_wrappers(env, description)
    return lanes, limit


def _lanes(env: Any, choose_lanes: ChooseLanes, n_envs: int | None, seed: int, undo: contextlib.ExitStack) -> tuple:
    first, maker = make(env)
    if vector := _vector_lanes(first, maker is not None):
        undo.callback(vector[0].close)
        if n_envs not in (None, vector[0].count):
            raise ValueError(f"n_envs={n_envs}, but env is a vector env of {vector[0].count}. Leave n_envs out.")
        checks.integer("the vector env's num_envs", vector[0].count, 1, checks.MAX_LANES)
        return *vector, getattr(first, "spec", None) if isinstance(first, gym.vector.VectorEnv) else None
    check_env(first)
    envs, owned = [first], [first] if maker else []
    undo.callback(EnvLanes(envs, owned).close)
    warn_about_wrappers(first)
    count = choose_lanes(time_limit_of(first))
    while maker and len(envs) < count:
        another = maker()
        if another.unwrapped is first.unwrapped:  # The function hands out one env, which is the user's.
            owned.clear()
            break
        decouple(another, first, derive(seed, Stream.PRIVATE_GENERATORS, len(envs)))
        envs.append(another)
        owned.append(another)
    twins = _copies(first, count - len(envs), seed, n_envs is not None)
    owned += twins
    return EnvLanes(envs + twins, owned), time_limit_of(first), first.unwrapped.spec


def open_source(
    env: Any, policy: Any, *, deterministic: bool, choose_lanes: ChooseLanes, n_envs: int | None, seed: int
) -> Source:
    if hasattr(type(env), "open_source") and (source := env.open_source(policy, choose_lanes)) is not None:
        return source
    with PrivateGlobals(derive(seed, Stream.CONSTRUCTION)).active(), contextlib.ExitStack() as undo:
        lanes, time_limit, spec = _lanes(env, choose_lanes, n_envs, seed, undo)
        actor = as_actor(policy, deterministic, lanes.observation_space, lanes.action_space)
        adapters.ask("connect", actor, lanes, isinstance(env, str))
        undo.pop_all()
    return Rollout(lanes, actor, time_limit, spec)


def independent_pair(env: Any, seed: int) -> Sequence[Any] | None:
    """Two envs that can run side by side, or None if there is only the one."""
    if isinstance(env, tuple) and len(env) == 2:
        return None if env[0] is env[1] else env
    if isinstance(env, gym.Env):
        return next(((env, twin) for twin in _copies(env, 1, seed, False)), None)
    if callable(env):
        with PrivateGlobals(derive(seed, Stream.CONSTRUCTION)).active():
            first, maker = make(env)
            second = first if maker is None else maker()
        if not hasattr(first, "unwrapped") or first.unwrapped is second.unwrapped:
            return independent_pair(first, seed)
        first.close()
        second.close()
    return (env, env) if isinstance(env, str) or callable(env) or hasattr(type(env), "open_source") else None
