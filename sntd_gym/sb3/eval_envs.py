"""The env of a callback: it is separate from the training env, is the same task, and has its statistics."""

import contextlib
import copy
import functools
import itertools
import pickle
from collections import Counter
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from sntd_gym._support import checks
from sntd_gym.evaluation.watch import WatchedEnv
from sntd_gym.rollouts.known import is_known_layer, layers
from sntd_gym.rollouts.making import close_unless_lent, is_id, make, make_id
from sntd_gym.rollouts.task import Layer, Profile, constants, known_constants, profile, settings_of
from sntd_gym.rollouts.vector import inner_envs, visit_local
from sntd_gym.sb3.envs import outer_normalizer, vec_layers, visit

_MOST_LISTED = 3
_LONGEST_SETTING = 60  # Characters.
_UNSEEN_BY_POLICY = {"VecMonitor", "VecCheckNan", "VecTransposeImage", "VecVideoRecorder"}
_OBSERVATION_WRAPPERS = (gym.vector.VectorObservationWrapper, gym.vector.VectorActionWrapper)


def _bases(env: Any) -> list[Any]:
    """The innermost envs that live in this process."""
    base = list(vec_layers(env))[-1] if isinstance(env, VecEnv) else env.unwrapped
    return [base, *(inner.unwrapped for inner in inner_envs(base))]


def is_separate(eval_env: Any, training_env: VecEnv) -> bool:
    return {*map(id, _bases(eval_env))}.isdisjoint(map(id, _bases(training_env)))


def check_separate(eval_env: Any, training_env: VecEnv) -> None:
    if not is_separate(eval_env, training_env):
        raise ValueError(
            "eval_env is the training env, or wraps it, so evaluating would disturb training. Pass the env's id, "
            "or make a second env."
        )


def _visit(env: Any, function: Any, every: bool = False) -> list[Any]:
    if isinstance(env, gym.Env):
        return [function(env)]
    which = range(env.num_envs if every else 1)
    return visit(env, function, which) if isinstance(env, VecEnv) else visit_local(env.unwrapped, function, which)


def _outer_layers(env: Any) -> list[Layer]:
    """The wrappers of a vector env as a whole."""
    if not isinstance(env, VecEnv):
        wrappers = [layer for layer in layers(env) if isinstance(layer, gym.vector.VectorWrapper)]
        return [Layer(type(layer).__name__, {}, True) for layer in wrappers if isinstance(layer, _OBSERVATION_WRAPPERS)]
    found = []
    for layer in list(vec_layers(env))[:-1]:
        if isinstance(layer, VecFrameStack):
            found.append(Layer(f"VecFrameStack(n_stack={layer.stacked_obs.n_stack})", {}, True))
        elif isinstance(layer, VecNormalize):
            found += [Layer("VecNormalize", {}, True)] * layer.norm_obs
        elif type(layer).__name__ not in _UNSEEN_BY_POLICY:
            found.append(Layer(type(layer).__name__, settings_of(layer, {}), True))
    return found


class Differences(NamedTuple):
    """`grave` ones change what the policy sees or does. The `others` may well be meant."""

    grave: list[str]
    others: list[str]


def _settings(ours: Layer, theirs: Layer) -> list[str]:
    names = [name for name, text in theirs.settings.items() if ours.settings.get(name, text) != text]
    found = []
    for name in names[:_MOST_LISTED]:
        trained, own = _where_they_differ(theirs.settings[name], ours.settings[name])
        found.append(f"{theirs.name} has {name}={trained} in training and {name}={own} in eval_env")
    if len(names) > _MOST_LISTED:
        found.append(f"{len(names) - _MOST_LISTED} more of its settings differ")
    return found


def _where_they_differ(first: str, second: str) -> tuple[str, str]:
    """Of a long setting, such as a whole config, only the first item that differs is shown."""
    if max(len(first), len(second)) <= _LONGEST_SETTING:
        return first, second
    pairs = itertools.zip_longest(first.split(", "), second.split(", "), fillvalue="")
    first, second = next(pair for pair in pairs if pair[0] != pair[1])
    return f"(... {first[:_LONGEST_SETTING]} ...)", f"(... {second[:_LONGEST_SETTING]} ...)"


def _edits(ours: Any, training_env: VecEnv) -> list[str]:
    """How two envs of one kind, with the same arguments, differ all the same."""
    (own,) = _visit(ours, constants)
    (trained,) = _visit(training_env, constants)
    return _settings(Layer("", own or {}), Layer("the env", trained or {}))


def _is_same_kind(ours: Profile, theirs: Profile) -> bool:
    """Whether two envs have one id, or one class where either was made without an id."""
    return ours.base.name == theirs.base.name or ours.base.name == theirs.kind or ours.kind == theirs.base.name


def _tasks(ours: Profile, theirs: Profile) -> list[str]:
    if _is_same_kind(ours, theirs):
        found = _settings(ours.base, theirs.base)
    else:
        found = [f"training is on {theirs.base.name} and eval_env is {ours.base.name}"]
    if ours.time_limit != theirs.time_limit:
        found.append(
            f"the time limit (max_episode_steps) is {theirs.time_limit} in training and {ours.time_limit} in eval_env"
        )
    return found


def differences(eval_env: Any, training_env: VecEnv, from_id: bool = False) -> Differences:
    (own,) = _visit(eval_env, profile)
    (trained,) = _visit(training_env, profile)
    ours = _outer_layers(eval_env)
    theirs = _outer_layers(training_env)
    found = Differences([], [])
    if from_id and outer_normalizer(training_env) is not None:  # Training's own is applied.
        theirs = [layer for layer in theirs if layer.name != "VecNormalize"]
    if own is not None and trained is not None:
        ours = ours + [layer for layer in own.wrappers if layer.name != WatchedEnv.__name__]
        theirs = theirs + [layer for layer in trained.wrappers if layer.name != WatchedEnv.__name__]
        found.others.extend(_tasks(own, trained) or _edits(eval_env, training_env))
    for owner, has, lacks in (("the training env", theirs, ours), ("eval_env", ours, theirs)):
        extra = Counter(layer.name for layer in has) - Counter(layer.name for layer in lacks)
        for steers, notes in ((True, found.grave), (False, found.others)):
            if names := {layer.name: None for layer in has if layer.name in extra and layer.steers == steers}:
                notes.append(f"only {owner} has {', '.join(names)}")
    for name in dict.fromkeys(layer.name for layer in theirs):
        for pair in zip(
            *([layer for layer in wrappers if layer.name == name] for wrappers in (ours, theirs)), strict=False
        ):
            found.others.extend(_settings(*pair))
    return found


def as_in_training(env_id: str, made: gym.Env, training_env: VecEnv) -> Any:
    """An id that names the training env stands for that env. Returns its spec, if that is not the id's own."""
    own = profile(made)
    (trained,) = _visit(training_env, profile)
    if trained is None or not _is_same_kind(own, trained):
        return None
    if not _tasks(own, trained):
        _check_same_task(env_id, made, training_env, trained)
        return None
    spec = copy.deepcopy(gym.spec(own.base.name))
    spec.kwargs = spec.kwargs if trained.arguments is None else pickle.loads(trained.arguments)
    spec.max_episode_steps = trained.time_limit
    with make_id(spec) as again:
        _check_same_task(env_id, again, training_env, trained)
    return spec


def _check_same_task(env_id: str, made: gym.Env, training_env: VecEnv, trained: Profile) -> None:
    """What was set after gymnasium.make, or without it, cannot be repeated.

    Two envs of code that we do not know may differ by chance, so their attributes give only a warning, later.
    """
    changes = _tasks(profile(made), trained)
    if not changes and is_known_layer(made.unwrapped):
        changes = _edits(made, training_env)
    if changes:
        raise ValueError(
            f"eval_env={env_id!r} is another task: {'; '.join(changes)}. Pass a function that makes the "
            "env, or check_wrappers=False if that is meant."
        )


def _normalizers(env: gym.Env) -> list[gym.wrappers.NormalizeObservation]:
    return [layer for layer in layers(env) if isinstance(layer, gym.wrappers.NormalizeObservation)]


def _statistics(env: gym.Env) -> list[Any]:
    return [layer.obs_rms for layer in _normalizers(env)]


def _freeze_at(statistics: list[Any], env: gym.Env) -> None:
    for layer, running in zip(_normalizers(env), statistics, strict=False):
        layer.obs_rms = copy.deepcopy(running)
        layer.update_running_mean = False


def _vec_normalizers(env: Any) -> list[VecNormalize]:
    return [layer for layer in vec_layers(env) if isinstance(layer, VecNormalize) and layer.norm_obs]


class Statistics(NamedTuple):
    """Training's present statistics: of its `VecNormalize` wrappers, and of Gymnasium's inside its first env."""

    outer: list[dict[str, Any]]
    inner: list[Any]

    @classmethod
    def of(cls, training_env: VecEnv) -> "Statistics":
        names = ("obs_rms", "clip_obs", "epsilon", "norm_obs_keys")
        outer = [{name: getattr(normalizer, name) for name in names} for normalizer in _vec_normalizers(training_env)]
        return cls(outer, _visit(training_env, _statistics)[0] or [])

    def applied(self, env: Any) -> Any:
        for target, source in zip(_vec_normalizers(env), self.outer, strict=False):
            vars(target).update(copy.deepcopy(source))
        if self.inner and isinstance(base := getattr(env, "unwrapped", None), gym.vector.AsyncVectorEnv):
            if all(base.call("has_wrapper_attr", "obs_rms")):
                base.set_attr("obs_rms", self.inner[0])
                base.set_attr("update_running_mean", False)
        elif self.inner:
            _visit(env, functools.partial(_freeze_at, self.inner), every=True)
        return env

    def made(self, maker: Any) -> Any:
        return self.applied(maker())


class EvalEnvs:
    """Holds a callback's env against the training env, and gives it training's settings and statistics."""

    def __init__(self) -> None:
        self._adopted: Any = None  # The training env's spec, where the user's id stands for that.
        self._trained_on: dict[str, str] = {}

    def check(self, eval_env: Any, training_env: VecEnv, may_adopt: bool) -> tuple[Any, Differences]:
        """Returns what to evaluate on from now on, and how it differs from the training env."""
        self._adopted = None
        self._trained_on = _visit(training_env, known_constants)[0] or {}
        with contextlib.ExitStack() as closing:
            env, maker = make(eval_env)
            if not hasattr(env, "unwrapped"):
                raise TypeError(
                    f"eval_env must be an id, a function that makes an env, or an env, got {checks.show(env)}."
                )
            check_separate(env, training_env)
            if maker is None:
                eval_env = env
            else:
                closing.callback(close_unless_lent, env, maker)
            if may_adopt and isinstance(eval_env, str):
                self._adopted = as_in_training(eval_env, env, training_env)
                env = env if self._adopted is None else closing.enter_context(make(self._adopted)[0])
            return eval_env, differences(env, training_env, is_id(eval_env))

    def edited_since_check(self, training_env: VecEnv) -> list[str]:
        """The attributes of the training env that something, such as a curriculum, has set during training."""
        if not self._trained_on:
            return []
        now = _visit(training_env, constants)[0] or {}
        return [name for name, text in self._trained_on.items() if now.get(name, text) != text]

    def as_of_now(self, eval_env: Any, training_env: VecEnv) -> Any:
        """The env for an evaluation, with training's present statistics. An id gets those through the model."""
        env = self._adopted or eval_env
        if is_id(env):
            return env
        statistics = Statistics.of(training_env)
        if callable(env):
            return functools.partial(statistics.made, env)
        return statistics.applied(env)
