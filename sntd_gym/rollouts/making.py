"""What the user passed as `env` becomes one env object, and then as many more as a run needs."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.rollouts import contents, task
from sntd_gym.rollouts.known import foreign_functions, is_a, is_known, is_known_layer, layers, library_of, output_of
from sntd_gym.rollouts.randomness import PrivateGlobals, Purpose, derive

LOAD_WITH_STATISTICS = "load the model with its statistics, as in PPO.load(path, VecNormalize.load(file, vec_env))"
_CLOSERS = ("close", "disconnect")
_UNSCORED = "every value but the return of a monitor inside it"
MISLEADING = {
    "EpisodicLifeEnv": f"{_UNSCORED} is per life, not per game (use terminal_on_life_loss=False)",
    "ClipRewardEnv": f"{_UNSCORED} is of clipped rewards (use clip_reward=False)",
    "ClipReward": f"{_UNSCORED} is of clipped rewards (remove the wrapper)",
    "NormalizeReward": f"{_UNSCORED} is of normalized rewards, whose scale keeps moving (remove the wrapper)",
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
    if is_a(env, {"VecNormalize"}):
        raise TypeError(
            f"{name} must be one Gymnasium env, got a VecNormalize. Pass such an env, and {LOAD_WITH_STATISTICS}."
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
        settings = base.config if any(library_of(kind) == "envpool" for kind in type(base).__mro__) else {}
    return [f"{name}=True" for name, value in settings.items() if value is True]


def warn_about_wrappers(names: list[str], with_observations: bool = True) -> None:
    for name in dict.fromkeys(names):
        if with_observations or name != "NormalizeObservation":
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
    lent = {id(thing) for thing in held if not callable(thing) and any(hasattr(type(thing), name) for name in _CLOSERS)}
    if not lent or lent.isdisjoint(id(thing) for _, thing in contents.contents_of(env)):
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


def drop_checks(env: gym.Env) -> None:
    """Unlink the wrappers with which `gymnasium.make` checks an env and its caller, if the env is one that we know."""
    for layer in layers(env) if is_known_layer(env.unwrapped) else ():
        while type(getattr(layer, "env", None)) in (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker):
            layer.env = layer.env.env


def check_copyable(env: gym.Env) -> None:
    """Raises if a copy would not be faithful, or could harm the original."""
    if output := output_of(env):
        raise TypeError(output)
    for layer in layers(env):
        # A copy keeps the very same functions, so they must not read the original or its simulator.
        functions = list(filter(contents.is_users_function, foreign_functions(layer)))
        parts = {
            id(thing) for thing in [*layers(env), *vars(env.unwrapped).values()] if not isinstance(thing, gym.Space)
        }
        if any(id(thing) in parts and not callable(thing) for thing in contents.held_by(functions)):
            raise TypeError(f"a function in {type(layer).__name__} refers to the original")
    for _, part in contents.contents_of(env):
        if hasattr(type(part), "__del__"):  # The copy's finalizer would release what the original still uses.
            raise TypeError(f"its {type(part).__name__} holds a resource")


def duplicate(env: gym.Env) -> gym.Env:
    """Copy the env's present state. A copy is never closed, in case it shares something with the original."""
    # An EzPickle env copies itself by running its constructor again, which would lose later settings.
    rebuilt = [layer for layer in layers(env) if isinstance(layer, gym.utils.EzPickle)]
    memo: dict[int, Any] = {id(layer): object.__new__(type(layer)) for layer in rebuilt}
    for layer in rebuilt:
        vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    return copy.deepcopy(env, memo)


def copy_if_safe(env: gym.Env) -> gym.Env | None:
    """A copy of the env, or None if there can be no faithful one."""
    try:
        check_copyable(env)
        return duplicate(env)
    except Exception:  # Whatever the env's own copy code raises.
        return None


def reseed(generators: list[Any], seed: int) -> None:
    for index, generator in enumerate(generators):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(derive(seed, index)).state
        else:
            getattr(generator, "manual_seed", generator.seed)(derive(seed, index) % 2**32)


class EnvFactory:
    """The `first` env, which `maker` made or else the user holds, and others when they are asked for.

    A known env is copied where it can be, because a function of the user's might make another task each time.

    Attributes:
        copies_first: Whether further envs are copies of the first. Otherwise `maker` makes them.
    """

    def __init__(self, first: gym.Env, maker: Callable[[], gym.Env] | None, seed: int) -> None:
        self.first = first
        self.seed = seed
        self.known = is_known(first)
        self.is_users_own = maker is None
        self.copies_first = self.known or self.is_users_own
        self._maker: Any = maker
        self._made = [] if maker is None else [first]
        self._envs = dict(enumerate(self._made))

    def __getstate__(self) -> dict[str, Any]:
        """A worker process gets only what it needs to `make` envs."""
        unused = "_maker" if self.copies_first else "first"
        return {**vars(self), unused: None, "_made": [], "_envs": {}}

    def make(self, index: int) -> gym.Env:
        """One more env, which its caller must close unless it is a copy."""
        if self.copies_first:
            return duplicate(self.first)
        with PrivateGlobals(derive(self.seed, Purpose.CONSTRUCTION, index)).active():
            return self._maker()

    def prepared(self, env: gym.Env, index: int) -> gym.Env:
        """Make an env that is ours alone fit to run beside the others."""
        drop_checks(env)
        if not self.known:  # A generator of its own would otherwise repeat in every env.
            reseed(contents.generators_of(env), derive(self.seed, Purpose.PRIVATE_GENERATORS, index))
        return env

    def env(self, index: int) -> gym.Env:
        """This process's env with that index. It is never the user's own instance."""
        if index not in self._envs:
            self._envs[index] = self._checked_new(index)
        return self._envs[index]

    def _checked_new(self, index: int) -> gym.Env:
        if self.copies_first:
            try:
                check_copyable(self.first)
                return self.make(index)
            except Exception:  # Box2D's envs and ALE's cannot be copied.
                if self.is_users_own:
                    raise
                self.copies_first = False
        env = self.make(index)
        if env.unwrapped is self.first.unwrapped:
            self._made.clear()
            raise ValueError("the function returns the same env each time")
        self._made.append(env)
        if self.known and task.details(env) != task.details(self.first):
            raise ValueError("the function makes another task each time. Pass a vector env of the tasks, or n_envs=1")
        return env

    def explain(self, error: Exception) -> str:
        if self.is_users_own:
            return f"it cannot be copied ({error}). Pass a function that makes it"
        return f"a second cannot be made ({error})"

    def start_again(self) -> None:
        """Make the first env anew after a trial, because a plain loop would begin on a new env."""
        if not self.is_users_own:
            self.close()
            self.first = self._maker()
            self._made = [self.first]
            self._envs = {0: self.first}

    def for_plain_loop(self) -> gym.Env:
        drop_checks(self.env(0))
        return self.env(0)

    def close(self) -> None:
        while self._made:
            close_unless_lent(self._made.pop(), self._maker)
