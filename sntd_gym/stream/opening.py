"""An env and a policy become a source: on several lanes where that is shown to be sound, else as a plain loop."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from sntd_gym._support import checks
from sntd_gym.inference.interval import warn
from sntd_gym.stream import adapters, independence, making, memory, physics, profile, workers
from sntd_gym.stream.bank import Bank, can_go_on
from sntd_gym.stream.copies import (
    check_copyable,
    drop_checks,
    duplicate,
    holds,
    reseed,
    state_of,
    time_limit_of,
)
from sntd_gym.stream.independence import Finding
from sntd_gym.stream.lanes import EnvLanes, Lanes
from sntd_gym.stream.policies import Actor, as_actor
from sntd_gym.stream.randomness import PrivateGlobals, Stream, derive
from sntd_gym.stream.rollout import Rollout
from sntd_gym.stream.snapshot import Snapshot
from sntd_gym.stream.source import Source
from sntd_gym.stream.spare import Spare
from sntd_gym.stream.vector import vector_lanes


@dataclass(frozen=True)
class Request:
    """What a run wants of its source.

    Attributes:
        choose_lanes: From the time limit, if it is known, and whether lanes can pause.
        n_envs: The number that the user asked for.
        probe_steps: For each pass of the check on an unknown env. With 0, such an env gets lanes only if asked.
        resumed: The lanes were checked when the run began.
        is_exact: The budget is in episodes, which a sampler cannot count.
        wants_tails: Whether steps past the time limit would be of use.
    """

    choose_lanes: Callable[[int | None, bool], int]
    seed: int
    deterministic: bool = True
    n_envs: int | None = None
    n_jobs: int = 1
    reset_options: Mapping[str, Any] | None = None
    probe_steps: int = 0
    resumed: bool = False
    is_exact: bool = False
    wants_tails: bool = False


def open_source(env: Any, policy: Any, request: Request) -> Source:
    if hasattr(type(env), "open_source") and not request.is_exact and request.reset_options is None:
        source = env.open_source(policy, lambda time_limit: request.choose_lanes(time_limit, False))
        if source is not None:
            return source
    with PrivateGlobals(derive(request.seed, Stream.CONSTRUCTION)).active(), contextlib.ExitStack() as undo:
        first, maker = making.make(env)
        lanes = vector_lanes(first) if isinstance(first, gym.vector.VectorEnv) else adapters.ask("as_lanes", first)
        if lanes is None:
            making.check_env(first)
            rollout = _Opener(env, first, maker, request, undo).open(policy)
        else:
            undo.callback(lanes.cleanup.close)
            if maker is not None:
                lanes.cleanup.callback(first.close)
            rollout = _on_vector_env(first, lanes, policy, request)
            rollout.exclusive = maker is None
        rollout.checks_memory = not request.resumed or rollout.n_lanes == 1 or not rollout.can_pause
        if lanes is None:
            rollout.lanes.cleanup.push(undo.pop_all())
        undo.pop_all()
    return rollout


def _connected(policy: Any, lanes: Lanes, request: Request, from_id: bool) -> Actor:
    actor = as_actor(policy, request.deterministic, lanes.observation_space, lanes.action_space)
    adapters.ask("connect", actor, lanes, from_id)
    return actor


def _on_vector_env(env: Any, lanes: Lanes, policy: Any, request: Request) -> Rollout:
    if request.n_envs not in (None, lanes.count):
        raise ValueError(f"n_envs={request.n_envs}, but env is a vector env of {lanes.count}. Leave n_envs out.")
    if request.reset_options is not None:
        raise ValueError("reset_options cannot reach a vector env's own resets. Pass a function that makes one env.")
    if request.n_jobs > 1:
        warn(f"n_jobs={request.n_jobs} has no effect on a vector env, which steps its envs itself.")
    checks.integer("the vector env's num_envs", lanes.count, 1, checks.MAX_LANES)
    making.warn_about_wrappers(making.misleading_wrappers(env) + lanes.misleading_wrappers())
    rollout = Rollout(lanes, _connected(policy, lanes, request, False), lanes.time_limit() or time_limit_of(env))
    rollout.spec = getattr(env, "spec", None) if isinstance(env, gym.vector.VectorEnv) else None
    rollout.env_id = getattr(rollout.spec, "id", None) or lanes.visit(making.id_of, [0])[0]
    rollout.details, rollout.may_be_linked = lanes.details(), lanes.count > 1
    return rollout


def _made(maker: Callable[[], gym.Env], seed: int, lane: int) -> gym.Env:
    with PrivateGlobals(derive(seed, Stream.CONSTRUCTION, lane)).active():
        return maker()


def _copied(env: gym.Env, seed: int, lane: int, shared: Sequence[Any] = ()) -> gym.Env:
    return duplicate(env, derive(seed, Stream.COPIES, lane), shared)


def _prepare(env: gym.Env, lane: int, seed: int, known: bool) -> None:
    """Make a lane of an env that is ours alone."""
    if known:
        drop_checks(env)
    else:  # Its constructor may have seeded a private generator as every other lane's did.
        reseed(state_of(env).generators, derive(seed, Stream.PRIVATE_GENERATORS, lane))


class _Opener:
    """For a plain env: `first`, which `maker` made or else the user holds."""

    def __init__(self, given: Any, first: gym.Env, maker: Any, request: Request, undo: contextlib.ExitStack) -> None:
        self._given, self._first, self._maker, self._request = given, first, maker, request
        self._held = Snapshot(given if maker and not making.is_id(given) else None)
        self._owned: list[gym.Env] = [first] if maker else []
        self._undo, self._known = undo, independence.is_known(first)
        self._shared: list[Any] = []  # If it has any parts, lanes are copies of the first env that share them.
        undo.callback(self._close)

    def _close(self) -> None:
        while self._owned:
            making.close_unless_lent(self._owned.pop(), self._held)

    def _build(self, lane: int) -> gym.Env:
        if self._maker is None or self._shared:
            return _copied(self._first, self._request.seed, lane, self._shared)
        env = _made(self._maker, self._request.seed, lane)
        if env.unwrapped is self._first.unwrapped:  # The function hands out one env, which is the user's.
            self._maker, self._owned = None, []
            check_copyable(self._first)
            return self._build(lane)
        self._owned.append(env)
        return env

    def open(self, policy: Any) -> Rollout:
        first, request = self._first, self._request
        making.warn_about_wrappers(making.misleading_wrappers(first))
        details, limit = profile.details(first), time_limit_of(first)
        actor = _connected(policy, EnvLanes(Bank({0: first}, None), 1), request, making.is_id(self._given))
        count, known = request.choose_lanes(limit, True), self._known
        kept = "" if known or (request.resumed and count > 1) else independence.kept_past_reset(first)
        is_watched = actor.is_the_users_code and holds(Snapshot(policy), first)
        envs, finding = {0: first}, Finding()
        if count > 1 and (kept or is_watched):
            finding.reason = f"{kept} outlives reset()" if kept else "the policy holds this very env"
        elif count > 1 and (known or request.probe_steps or request.n_envs or request.resumed):
            envs, finding = self._several(actor)
        if finding.reason and request.n_envs:
            warn(f"The env runs as one lane, not {request.n_envs}, because {finding.reason}.")
        is_ours = envs[0] is not self._first or self._maker is not None
        rollout = Rollout(self._lanes(envs, count, finding), actor, limit)
        rollout.spec, rollout.details, rollout.probe_steps = first.unwrapped.spec, [details], finding.steps
        rollout.env_id = making.id_of(first)
        rollout.independent = len(envs) > 1 or (known and not finding.reason and not is_watched)
        rollout.exclusive, rollout.remembers = (
            finding.interferes or is_watched,
            bool(kept or (finding.steps and finding.reason)),
        )
        rollout.can_follow = is_ours and can_go_on(first) and not rollout.remembers and not is_watched
        if rollout.independent and is_ours and request.n_envs != 1:
            rollout.spare = Spare(functools.partial(self._spare, count))
        return rollout

    def _spare(self, lane: int) -> Bank | None:
        try:
            env = self._build(lane)
        except Exception:  # There are no more of them to be had.
            return None
        _prepare(env, lane, self._request.seed, self._known)
        return Bank({0: env}, self._request.reset_options)

    def _several(self, actor: Actor) -> tuple[dict[int, gym.Env], Finding]:
        """Two envs that are fit to be lanes, or else the one for a plain loop."""
        request, first, known = self._request, self._first, self._known
        try:
            if self._maker is None:
                check_copyable(first)
            second = self._build(1)
            envs = {0: first if self._maker else self._build(0), 1: second}
        except Exception as error:  # Whatever the env's own code raises.
            verb = "a second cannot be made" if self._maker else "it cannot be copied"
            remedy = "" if self._maker else ". Pass a function that makes it"
            return {0: first}, Finding(f"{verb} ({error}){remedy}", interferes=True)
        finding = Finding()
        if known or request.resumed or not request.probe_steps:
            if self._maker and not making.is_id(self._given) and known:
                names = state_of(first).differences(state_of(second))
                names += [] if physics.is_same_model(first, second) else ["model"]
                finding.reason = f"{names[0]} differs between two of them" if names else ""
        elif not Snapshot(actor.policy if actor.is_the_users_code else None).iterators:
            finding = independence.examine(Bank(envs, request.reset_options), actor, request.probe_steps, request.seed)
        else:  # Trying the policy could not be undone.
            finding.reason = f"the policy has memory ({memory.declared(actor)})"
        if not finding.reason:
            self._shared = physics.shared_parts(first) if known else []
            # The user's env is a lane too, unless lanes go past their time limit.
            keeps_place = self._maker is None and not (request.wants_tails and time_limit_of(first))
            return {**envs, 0: first} if keeps_place else envs, finding
        if self._maker is not None and finding.steps:  # A plain loop would begin on a new env.
            self._close()
            self._first = self._maker()
            self._owned.append(self._first)
        return {0: self._first}, finding

    def _lanes(self, envs: dict[int, gym.Env], count: int, finding: Finding) -> EnvLanes:
        request, jobs = self._request, min(self._request.n_jobs, count)
        if request.n_jobs > 1 and (len(envs) == 1 or finding.careless):
            why = "the env draws on global generators, and not self.np_random" if len(envs) > 1 else finding.reason
            warn(f"n_jobs={request.n_jobs} has no effect, because {why or 'the run has one lane'}.")
            jobs = 1
        if len(envs) == 1:
            return EnvLanes(Bank(envs, request.reset_options), 1)
        prepare = functools.partial(_prepare, seed=request.seed, known=self._known)
        bank: Any = Bank(envs, request.reset_options)
        if jobs > 1:
            is_made = self._maker is not None and not self._shared
            build = (
                functools.partial(_made, self._maker, request.seed)
                if is_made
                else functools.partial(_copied, self._first, request.seed, shared=self._shared)
            )
            bank = workers.Pool(bank, count, jobs, build, prepare, is_made, request.reset_options)
            self._undo.callback(bank.close)
            del envs[1]
        for lane in range(0, count, jobs):
            envs[lane] = envs[lane] if lane in envs else self._build(lane)
            if envs[lane] is not self._first or self._maker is not None:
                prepare(envs[lane], lane)
        return EnvLanes(bank, count)


def second_env(env: Any, seed: int) -> tuple[Any, Any]:
    """What each of two policies is given. The same object twice, if there is no other."""
    if isinstance(env, tuple) and len(env) == 2:
        return env
    if isinstance(env, gym.Env) and not hasattr(type(env), "open_source"):
        with contextlib.suppress(Exception):  # Whatever the env's own copy code raises.
            check_copyable(env)
            return env, _copied(env, seed, checks.MAX_LANES)
    return env, env
