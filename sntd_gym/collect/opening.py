"""An env and a policy become a source: a plain loop, but for short cuts that known code or the user's word allows."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.collect import adapters, contents, making, memory, profile, trial, workers
from sntd_gym.collect.actor import Actor
from sntd_gym.collect.copies import time_limit_of
from sntd_gym.collect.env_factory import EnvFactory
from sntd_gym.collect.env_group import EnvGroup, EnvOptions
from sntd_gym.collect.env_source import EnvSource
from sntd_gym.collect.known import is_known, output_of
from sntd_gym.collect.lanes import EnvLanes, Lanes
from sntd_gym.collect.plain import PlainLoop
from sntd_gym.collect.policies import as_actor
from sntd_gym.collect.randomness import PrivateGlobals, Stream, derive
from sntd_gym.collect.rollout import Rollout
from sntd_gym.collect.source import Capabilities, Source
from sntd_gym.collect.start_sampler import StartSampler
from sntd_gym.collect.tails import can_go_on
from sntd_gym.collect.trial import Finding
from sntd_gym.collect.vector import VectorLanes, vector_lanes
from sntd_gym.collect.vector_loop import VectorLoop
from sntd_gym.data.columns import IS_SUCCESS, Column

_ONE_AT_A_TIME = "a function of one observation plays one episode at a time (BatchPolicy takes many)"


@dataclass(frozen=True)
class Request:
    """What a run wants of its source.

    Attributes:
        choose_lanes: From the time limit, if it is known, and whether lanes can pause.
        n_envs: The number that the user asked for.
        n_steps: The budget, unless it is in episodes, which leave no steps for a trial and no sampler can count.
        earlier_trial: For a run that resumes, whether its envs were found independent.
        has_rival: Whether another policy must have an env at the same time.
        columns: What is to be read from the infos.
    """

    choose_lanes: Callable[[int | None, bool], int]
    seed: int
    deterministic: bool = True
    n_envs: int | None = None
    n_jobs: int = 1
    reset_options: Mapping[str, Any] | None = None
    n_steps: int | None = None
    earlier_trial: bool | None = None
    has_rival: bool = False
    columns: Sequence[Column] = (IS_SUCCESS,)

    @property
    def env_options(self) -> EnvOptions:
        return EnvOptions(self.reset_options, self.columns)

    @property
    def vouches_for_policy(self) -> bool:
        """The user's word that one call may serve many lanes."""
        return (self.n_envs or 1) > 1

    @property
    def vouches_for_env(self) -> bool:
        """The user's word that copies are one task, and that each reset is a fresh draw."""
        return self.vouches_for_policy or self.n_jobs > 1


def open_source(env: Any, policy: Any, request: Request) -> Source:
    is_plain_request = request.n_steps and request.reset_options is None and list(request.columns) == [IS_SUCCESS]
    if hasattr(type(env), "open_source") and is_plain_request:
        source = env.open_source(policy, lambda time_limit: request.choose_lanes(time_limit, False))
        if source is not None:
            return source
    with PrivateGlobals(derive(request.seed, Stream.CONSTRUCTION)).active(), contextlib.ExitStack() as undo:
        first, maker = making.make(env)
        lanes = vector_lanes(first) if isinstance(first, gym.vector.VectorEnv) else adapters.ask("as_lanes", first)
        if lanes is None:
            making.check_env(first)
            factory = undo.enter_context(contextlib.closing(EnvFactory(first, maker, request.seed)))
            source = _on_plain_env(factory, policy, request, making.is_id(env), undo)
        else:
            if maker is not None:
                undo.callback(first.close)
            undo.callback(lanes.cleanup.close)
            source = _on_vector_env(first, lanes, policy, request, is_users_own=maker is None)
        source.cleanup.push(undo.pop_all())
    return source


def _connected(policy: Any, lanes: Lanes, request: Request, from_id: bool) -> Actor:
    actor = as_actor(policy, request.deterministic, lanes.observation_space, lanes.action_space)
    adapters.ask("connect", actor, lanes, from_id)
    return actor


def _why_one_at_a_time(actor: Actor, lanes: int) -> str:
    """What forbids one call for many lanes, even on the user's word."""
    if not actor.takes_batches:
        return _ONE_AT_A_TIME
    is_sb3s = actor.kind is not None  # Its subclasses are written for batches, with their memory in `state`.
    if not (actor.is_known or is_sb3s) and (actor.has_reset or memory.remembers_last_call(actor, lanes)):
        return "the policy has memory"
    return ""


def _on_vector_env(env: Any, lanes: VectorLanes, policy: Any, request: Request, is_users_own: bool) -> EnvSource:
    if request.n_envs not in (None, lanes.count):
        raise ValueError(f"n_envs={request.n_envs}, but env is a vector env of {lanes.count}. Leave n_envs out.")
    if request.reset_options is not None:
        raise ValueError("reset_options cannot reach a vector env's own resets. Pass a function that makes one env.")
    if request.n_jobs > 1:
        warn(f"n_jobs={request.n_jobs} has no effect on a vector env, which steps its envs itself.")
    if lanes.count > checks.MAX_LANES:
        raise ValueError(
            f"The vector env's num_envs is {lanes.count:,}, and our own loop takes at most {checks.MAX_LANES:,}. Wrap "
            "it with sntd_gym.watch, run your own loop, and call its result()."
        )
    making.warn_about_wrappers(lanes.misleading_wrappers())
    actor = _connected(policy, lanes, request, False)
    if not actor.knows_lanes and _why_one_at_a_time(actor, lanes.count):
        actor = memory.OneForEachLane(actor, lanes.count)
    known = all(lanes.visit(is_known, range(lanes.count)))
    capabilities = Capabilities(known=known, is_users_own=is_users_own, has_users_lanes=lanes.count > 1)
    source = VectorLoop(lanes, actor, lanes.time_limit(), capabilities)
    source.columns = request.columns
    source.spec = getattr(env, "spec", None) if isinstance(env, gym.vector.VectorEnv) else None
    source.env_id = lanes.env_id()
    source.details = lanes.details()
    return source


def _why_one_env(factory: EnvFactory, policy: Any, request: Request) -> str:
    """What forbids a second env before any is tried."""
    if factory.is_users_own and contents.holds(policy, factory.first):
        return "the policy holds this very env"
    if request.earlier_trial is False and not factory.known:
        return "the run that it resumes had one"
    return output_of(factory.first)


def _try_two(factory: EnvFactory, request: Request) -> Finding:
    """The user's own instance is only held against its copies."""
    try:
        envs = {0: factory.lane(0), 1: factory.lane(1)}
    except Exception as error:  # Whatever the env's own code raises.
        return Finding(factory.explain(error), clashes=True)
    if factory.known or not request.n_steps or request.earlier_trial is not None:
        return Finding()
    if factory.is_users_own and request.vouches_for_env:
        envs[2] = factory.first
    return trial.run(
        EnvGroup(envs, EnvOptions(request.reset_options)), request.n_steps, derive(request.seed, Stream.EXAMINATION)
    )


def _on_plain_env(
    factory: EnvFactory, policy: Any, request: Request, from_id: bool, undo: contextlib.ExitStack
) -> EnvSource:
    first = factory.first
    making.warn_about_wrappers(making.misleading_wrappers(first))
    details = profile.details(first)
    limit = time_limit_of(first)
    actor = _connected(policy, EnvLanes(EnvGroup({0: first}), 1), request, from_id)
    wanted = request.choose_lanes(limit, True)

    may_copy = factory.known or request.vouches_for_env
    may_batch = actor.is_known or actor.is_declared_batched or request.vouches_for_policy
    finding = Finding(_why_one_env(factory, policy, request), clashes=bool(output_of(first)))
    why_one_lane = _why_one_at_a_time(actor, wanted) if wanted > 1 and may_batch and may_copy else ""
    count = wanted if may_copy and may_batch and not (finding.reason or why_one_lane) else 1
    needs_two = count > 1 or request.vouches_for_env or (request.has_rival and not factory.known)
    if needs_two and not finding.reason:
        finding = _try_two(factory, request)
    independent = may_copy and not finding.reason
    if finding.steps and not independent:
        factory.start_again()

    is_plain = count == 1 or not independent
    # A policy may read the user's instance in ways that we cannot see, so only their word puts it on a copy.
    # The copy is of use only for steps past its time limit.
    may_use_copy = independent and request.vouches_for_env and bool(request.n_steps and limit)
    is_users_own = is_plain and factory.is_users_own and not may_use_copy
    capabilities = Capabilities(
        known=factory.known,
        independent=independent,
        clashes=finding.clashes,
        is_users_own=is_users_own,
        can_pause=True,
        may_pass_limit=not is_users_own and can_go_on(first) and not (finding.steps and finding.reason),
    )
    source: EnvSource
    if is_plain:
        env = factory.first if is_users_own else factory.for_plain_loop()
        source = PlainLoop(EnvLanes(EnvGroup({0: env}, request.env_options), 1), actor, limit, capabilities)
        if (wanted > 1 or request.n_jobs > 1) and request.earlier_trial is None:
            _say_why_one_lane(request, actor, wanted, finding.reason or why_one_lane, factory.known)
    else:
        source = Rollout(_several(factory, count, request, undo), actor, limit, capabilities)
    source.spec = first.unwrapped.spec
    source.env_id = making.id_of(first)
    source.details = [details]
    source.probe_steps = finding.steps
    if independent and request.n_envs != 1:
        source.start_sampler = StartSampler(functools.partial(_start_env, factory, source.n_lanes, request))
    return source


def _say_why_one_lane(request: Request, actor: Actor, wanted: int, reason: str, is_env_known: bool) -> None:
    if request.n_jobs > 1:
        for_policy = "there is one lane (see n_envs)" if actor.takes_batches else _ONE_AT_A_TIME
        warn(f"n_jobs={request.n_jobs} has no effect, because {reason or for_policy}.")
    elif request.n_envs and reason != _ONE_AT_A_TIME:
        warn(f"The env runs as one lane, not {request.n_envs}, because {reason}.")
    elif not reason and actor.takes_batches and not actor.has_reset and actor.kind != "table":
        promises = [
            *["copies of the env are one task, with each reset a fresh draw"] * (not is_env_known),
            *["the policy remembers nothing between calls"] * (not actor.is_known),
        ]
        warn(
            f"This runs on one env, as a plain loop would. n_envs={wanted} is several times faster if the policy takes "
            f"longer than the env, and promises that {', and that '.join(promises)}. n_envs=1 silences this."
        )


def _several(factory: EnvFactory, count: int, request: Request, undo: contextlib.ExitStack) -> EnvLanes:
    jobs = min(request.n_jobs, count)
    envs = {0: factory.lane(0)}
    group: Any = EnvGroup(envs, request.env_options)
    if jobs > 1:
        group = workers.Pool(group, count, jobs, factory.recipe, request.env_options)
        undo.callback(group.close)
    for lane in range(0, count, jobs):
        envs[lane] = factory.recipe.prepared(factory.lane(lane), lane)
    return EnvLanes(group, count)


def _start_env(factory: EnvFactory, lane: int, request: Request) -> EnvGroup | None:
    try:
        return EnvGroup({0: factory.recipe.prepared(factory.lane(lane), lane)}, request.env_options)
    except Exception:  # There are no more of them to be had.
        return None
