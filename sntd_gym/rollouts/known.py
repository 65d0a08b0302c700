"""The envs, wrappers and monitors that we know. A short cut is taken only with this code, or on the user's promise."""

import io
from collections.abc import Collection, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

AGENT_LIBRARIES = {"stable_baselines3", "sb3_contrib"}
_LIBRARIES = {"gymnasium", "ale_py", "rl_zoo3", "sntd_gym", *AGENT_LIBRARIES}

# These envs and wrappers forget everything at a reset, and their copies leave each other alone.
_ENV_PACKAGES = tuple(f"gymnasium.envs.{name}." for name in ("classic_control", "toy_text", "box2d", "mujoco"))
_ENVS = {"AtariEnv", "FiniteMDP"}
LIMITS = {"TimeLimit", "PatchedTimeLimit"}  # Importing the RL Zoo puts the second in the place of the first.
WRAPPERS = LIMITS | {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "AtariPreprocessing"),
    *("ClipAction", "RescaleAction", "StickyAction", "ClipReward"),
    *("DelayObservation", "DtypeObservation", "FilterObservation", "FlattenObservation", "FrameStackObservation"),
    *("GrayscaleObservation", "MaxAndSkipObservation", "NormalizeObservation", "RescaleObservation"),
    *("ReshapeObservation", "ResizeObservation", "TimeAwareObservation"),
    *("Monitor", "AtariWrapper", "ClipRewardEnv", "EpisodicLifeEnv", "FireResetEnv", "MaxAndSkipEnv"),
    *("NoopResetEnv", "StickyActionEnv", "WarpFrame"),
}

RECORDERS = {"Monitor", "RecordEpisodeStatistics", "VecMonitor"}
USUAL_KEY = "episode"


def library_of(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def layers(env: Any) -> Iterator[Any]:
    """The env and everything that it wraps, outermost first."""
    yield env
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        env = env.env
        yield env


def is_a(thing: Any, names: Collection[str]) -> bool:
    """`isinstance` for classes of the libraries, by name, so that none has to be imported."""
    return any(base.__name__ in names and library_of(base) in _LIBRARIES for base in thing.__class__.__mro__)


def has_replaced_method(thing: Any) -> bool:
    return any(callable(value) and hasattr(type(thing), name) for name, value in vars(thing).items())


def is_exactly(thing: Any, names: Collection[str]) -> bool:
    """Whether it is of one of these classes of the libraries, and no subclass, with no method replaced."""
    kind = type(thing)
    return kind.__name__ in names and library_of(kind) in _LIBRARIES and not has_replaced_method(thing)


def is_of_the_libraries(layer: Any) -> bool:
    """Whether the layer runs no code of the user's."""
    return library_of(type(layer)) in _LIBRARIES and not foreign_functions(layer)


def is_built_of(module: Any, libraries: Collection[str]) -> bool:
    """Whether a PyTorch module has only these libraries' classes, with no hook and no method replaced."""
    for part in module.modules():
        is_hooked = part._forward_hooks or part._forward_pre_hooks
        if library_of(type(part)) not in libraries or is_hooked or has_replaced_method(part):
            return False
    return True


def foreign_functions(layer: Any) -> list[Any]:
    """The functions that the layer holds, and that its own library did not put there."""
    return [
        value for value in vars(layer).values() if callable(value) and library_of(value) not in ("gymnasium", "numpy")
    ]


def is_known_layer(layer: Any) -> bool:
    kind = type(layer)
    names = {kind.__name__} if kind.__module__.startswith(_ENV_PACKAGES) else WRAPPERS | _ENVS
    is_learning = vars(layer).get("_update_running_mean", False)
    return is_exactly(layer, names) and not foreign_functions(layer) and not is_learning


def is_known(env: gym.Env) -> bool:
    return all(map(is_known_layer, layers(env)))


def time_limit_of_layer(layer: Any) -> int | None:
    limit = vars(layer).get("_max_episode_steps") or vars(layer).get("max_episode_steps")
    return int(limit) if isinstance(limit, int | np.integer) else None


def time_limit_of(env: Any) -> int | None:
    return min(filter(None, map(time_limit_of_layer, layers(env))), default=None)


def output_of(env: gym.Env) -> str:
    """The file or the window in which the user would see any step or any env that a plain loop does not have."""
    for layer in layers(env):
        has_file = any(
            isinstance(value, io.IOBase) and not value.closed and value.writable() for value in vars(layer).values()
        )
        if has_file or vars(layer).get("results_writer") is not None or is_a(layer, {"RecordVideo"}):
            return f"{type(layer).__name__} writes a file"
    return "it draws to a window" if env.render_mode == "human" else ""


def key_among(every: list[Any]) -> str | None:
    """The key of `info` under which the monitors among these layers report. SB3's own comes first."""
    keys = [vars(layer).get("_stats_key", USUAL_KEY) for layer in every if is_a(layer, RECORDERS)]
    return USUAL_KEY if USUAL_KEY in keys else next(iter(keys), None)


def report_key_of(env: Any) -> str | None:
    return key_among(list(layers(env)))


def reset_blockers(env: gym.Env) -> list[Any]:
    return [layer for layer in layers(env) if is_a(layer, {"EpisodicLifeEnv", "Monitor"})]


def end_episode(env: gym.Env) -> None:
    """Make the next reset a whole one. Atari's only goes on to the next life, and a `Monitor` may refuse it."""
    for layer in reset_blockers(env):
        for name in ("was_real_done", "needs_reset"):
            if vars(layer).get(name) is False:
                setattr(layer, name, True)


def is_mid_episode(env: gym.Env) -> bool:
    """Whether a monitor has counted steps since its last reset."""
    recorders = [vars(layer) for layer in layers(env) if is_a(layer, RECORDERS)]
    return any(recorder["rewards"] if "rewards" in recorder else recorder["episode_lengths"] for recorder in recorders)
