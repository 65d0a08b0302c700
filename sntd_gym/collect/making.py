"""What the user passed as `env` becomes one env object, and a way to get more."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.collect import contents
from sntd_gym.collect.known import layers, library_of

_CLOSERS = ("close", "disconnect")
MISLEADING = {
    "EpisodicLifeEnv": "the discounted value is per life, not per game (use terminal_on_life_loss=False)",
    "ClipRewardEnv": "the discounted value is of clipped rewards (use clip_reward=False)",
    "ClipReward": "the discounted value is of clipped rewards (remove the wrapper)",
    "NormalizeReward": "the discounted value is of normalized rewards, whose scale keeps moving (remove the wrapper)",
    "NormalizeObservation": "its statistics must be training's, and frozen (set update_running_mean=False)",
    # ALE's and EnvPool's vector envs have these built in, and no monitor inside them.
    "reward_clipping=True": "every value is of clipped rewards (pass reward_clipping=False)",
    "reward_clip=True": "every value is of clipped rewards (pass reward_clip=False)",
    "episodic_life=True": "every value is per life, not per game (pass episodic_life=False)",
    "AtariVectorEnv": "unless it was made with reward_clipping=False and without episodic_life, every value is of "
    "clipped rewards or per life (gymnasium.make_vec records its arguments)",
}


def batch_size(env: Any) -> int:
    """The `num_envs` of a plain `gym.Env` that steps many at once, as Isaac Lab's and ManiSkill's do. Otherwise 0."""
    count = getattr(env.unwrapped, "num_envs", 0)
    return int(count) if isinstance(count, int | np.integer) else 0


def check_env(env: Any, name: str = "env", may_be_batched: bool = False) -> None:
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
    if batch_size(env) > 1 and not may_be_batched and hasattr(env.unwrapped, "single_action_space"):
        raise TypeError(
            f"{name} is a batched simulator of {batch_size(env)} envs. Wrap it with sntd_gym.watch, run your own loop, "
            "and call its result()."
        )
    if any(getattr(layer, "hides_episode_ends", False) for layer in layers(env)):
        raise TypeError(f"{name} is a PolicyEvaluationWrapper, which hides its episodes. Pass the env inside it.")


def misleading_wrappers(env: Any) -> list[str]:
    *wrappers, base = layers(env)
    active = [
        layer for layer in wrappers if getattr(layer, "update_running_mean", True) or "Reward" in type(layer).__name__
    ]
    return sorted({*(type(layer).__name__ for layer in active), *_built_in(base)} & MISLEADING.keys())


def _built_in(base: Any) -> list[str]:
    if library_of(type(base)) == "ale_py" and isinstance(base, gym.vector.VectorEnv):
        if base.spec is None:
            return ["AtariVectorEnv"]
        settings = {"reward_clipping": True, **base.spec.kwargs}
    else:
        settings = base.config if any(library_of(each) == "envpool" for each in type(base).__mro__) else {}
    return [f"{name}=True" for name, value in settings.items() if value is True]


def warn_about_wrappers(names: list[str]) -> None:
    for name in dict.fromkeys(names):
        warn(f"The env has {name}: {MISLEADING[name]}.")


def make_id(env: Any, **arguments: Any) -> gym.Env:
    try:
        return gym.make(env, **arguments)
    except gym.error.DeprecatedEnv as error:
        raise ValueError(
            f"env={env!r} is retired. {error} Pass the newer id as env, or --env to the command."
        ) from None
    except gym.error.UnregisteredEnv as error:
        raise ValueError(f"env={env!r} is not a registered Gymnasium id. {error}") from None


def close_unless_lent(env: Any, maker: Any) -> None:
    """Close an env that we made, unless it shares with its maker something that it might close, such as a simulator."""
    held = contents.held_by(maker) if isinstance(env, gym.Env) else []
    lent = {id(each) for each in held if not callable(each) and any(hasattr(type(each), name) for name in _CLOSERS)}
    if not lent or lent.isdisjoint(id(each) for _, each in contents.contents_of(env)):
        env.close()


def id_of(env: gym.Env) -> str | None:
    return getattr(env.unwrapped.spec, "id", None)


def is_id(env: Any) -> bool:
    return isinstance(env, str | gym.envs.registration.EnvSpec)


@contextlib.contextmanager
def borrowed(env: Any) -> Iterator[Any]:
    """An env object, which is closed afterwards unless the user holds it."""
    made, maker = make(env)
    try:
        yield made
    finally:
        if maker is not None:
            made.close()


def make(env: Any) -> tuple[Any, Callable[[], Any] | None]:
    """Return an env object, and the function that made it, unless it is an env that the user holds."""
    if is_id(env):
        return make_id(env), functools.partial(make_id, env)
    if callable(env) and not isinstance(env, gym.Env):
        held = list(filter(contents.is_env, contents.held_by(env)))
        made = env()
        return made, None if contents.holds(held, made) else env
    return env, None
