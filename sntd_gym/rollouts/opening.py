"""An env and a policy become a loop: a plain one, but for short cuts that known code or the user's promise allows."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.data.columns import IS_SUCCESS
from sntd_gym.data.source import Source
from sntd_gym.estimators.question import Question
from sntd_gym.rollouts import contents, making, memory, task, workers
from sntd_gym.rollouts.budget import choose_n_envs
from sntd_gym.rollouts.envs import EnvGroup, Envs, PlainEnvs, can_go_on
from sntd_gym.rollouts.known import is_known, output_of, time_limit_of
from sntd_gym.rollouts.limits import check_limits_can_be_lifted
from sntd_gym.rollouts.loops import EnvLoop, Loop, ParallelLoop, PlainLoop, VectorLoop
from sntd_gym.rollouts.making import EnvFactory
from sntd_gym.rollouts.policies import Actor, as_actor
from sntd_gym.rollouts.randomness import PrivateGlobals, Purpose, derive
from sntd_gym.rollouts.trial import Trial
from sntd_gym.rollouts.vector import VectorEnvs, envs_if_vectorized

_ONE_AT_A_TIME = "a function of one observation plays one episode at a time (BatchPolicy takes many)"


def open_loop(
    env: Any,
    policy: Any,
    question: Question,
    *,
    n_envs: int | None = None,
    was_independent: bool | None = None,
    has_rival: bool = False,
) -> Loop:
    """The loop that will take the steps. Its caller closes it.

    Args:
        env, policy, question: What the user gave.
        n_envs: The number of envs, if another run has settled it.
        was_independent: For a run that resumes, whether its envs were found independent.
        has_rival: Whether another policy must have an env at the same time.
    """
    needs_real_envs = question.reset_options is not None or question.columns != [IS_SUCCESS]
    needs_real_envs |= question.has_critic_bias
    if hasattr(type(env), "open_loop") and question.has_budget_in_steps and not needs_real_envs:
        has_limit_to_lift = question.continuing and time_limit_of(env)
        sampler = None
        if not has_limit_to_lift:
            sampler = env.open_loop(policy, lambda time_limit: n_envs or choose_n_envs(question, time_limit))
        if sampler is not None:
            return sampler

    with PrivateGlobals(derive(question.seed, Purpose.CONSTRUCTION)).active(), contextlib.ExitStack() as undo:
        first, maker = making.make(env)
        envs = envs_if_vectorized(first)
        if envs is not None:
            if maker is not None:
                undo.callback(first.close)
            undo.callback(envs.cleanup.close)
            loop = _on_vector_env(first, envs, policy, question, is_users_own=maker is None)
        else:
            making.check_env(first)
            factory = undo.enter_context(contextlib.closing(EnvFactory(first, maker, question.seed)))
            making.warn_about_wrappers(making.misleading_wrappers(first))
            single = PlainEnvs(EnvGroup({0: first}), 1)
            actor = _connected(policy, single, question)
            limit = _limit_in_force(single, question)
            wanted = n_envs or choose_n_envs(question, limit, can_pause=True)
            loop = _on_plain_env(factory, actor, question, limit, wanted, was_independent, has_rival, undo)
        loop.cleanup.push(undo.pop_all())
    return loop


def _limit_in_force(envs: Envs, question: Question) -> int | None:
    if not question.continuing:
        return envs.time_limit()
    check_limits_can_be_lifted(envs)
    return None


def _connected(policy: Any, envs: Envs, question: Question) -> Actor:
    actor = as_actor(policy, question.deterministic, envs.observation_space, envs.action_space)
    actor.connect(envs)
    return actor


def _why_one_at_a_time(actor: Actor, n_envs: int) -> str:
    """What forbids one call of the policy for many envs, whatever the user has promised."""
    if not actor.takes_batches:
        return _ONE_AT_A_TIME
    is_sb3s = actor.kind is not None  # Its subclasses are written for batches, with their memory in `state`.
    if not (actor.is_known or is_sb3s) and (actor.has_reset or memory.remembers_last_call(actor, n_envs)):
        return "the policy has memory"
    return ""


def _on_vector_env(env: Any, envs: VectorEnvs, policy: Any, question: Question, is_users_own: bool) -> EnvLoop:
    if question.n_envs not in (None, envs.count):
        raise ValueError(f"n_envs={question.n_envs}, but env is a vector env of {envs.count}. Leave n_envs out.")
    if question.reset_options is not None:
        raise ValueError("reset_options cannot reach a vector env's own resets. Pass a function that makes one env.")
    if question.n_jobs > 1:
        warn(f"n_jobs={question.n_jobs} has no effect on a vector env, which steps its envs itself.")
    if envs.count > checks.MAX_ENVS:
        raise ValueError(
            f"The vector env's num_envs is {envs.count:,}, and our own loop takes at most {checks.MAX_ENVS:,}. Wrap "
            "it with sntd_gym.watch, run your own loop, and call its result()."
        )
    making.warn_about_wrappers(envs.misleading_wrappers())

    actor = _connected(policy, envs, question)
    if not actor.keeps_states and _why_one_at_a_time(actor, envs.count):
        actor = memory.OneForEachEnv(actor, envs.count)
    known = all(envs.visit(is_known, range(envs.count)))
    source = Source(
        envs.count,
        envs.observation_space,
        _limit_in_force(envs, question),
        envs.env_id(),
        envs.task(),
        is_our_loop=True,
        has_users_envs=envs.count > 1,
        is_continuing=bool(question.continuing),
        known=known,
        known_markov=known and actor.is_memoryless and envs.count == 1,
        is_users_own=is_users_own,
    )
    loop = VectorLoop(source, envs, actor, question.columns)
    loop.spec = getattr(env, "spec", None) if isinstance(env, gym.vector.VectorEnv) else None
    loop.details = envs.details()
    return loop


def _on_plain_env(
    factory: EnvFactory,
    actor: Actor,
    question: Question,
    limit: int | None,
    wanted: int,
    was_independent: bool | None,
    has_rival: bool,
    undo: contextlib.ExitStack,
) -> EnvLoop:
    """Several envs at once if both the policy and the env allow it, and otherwise a plain loop."""
    first = factory.first
    details = task.details(first)  # Before any step changes them.
    may_copy = factory.known or question.promises_independent_envs

    # Does the policy allow it?
    n_envs = 1
    policys_objection = ""
    if wanted > 1 and may_copy and (actor.is_memoryless or question.promises_no_memory):
        policys_objection = _why_one_at_a_time(actor, wanted)
        if not policys_objection:
            n_envs = wanted

    # Does the env?
    needs_two = n_envs > 1 or question.promises_independent_envs or (has_rival and not factory.known)
    trial = _try_envs(factory, actor.policy, question, needs_two, was_independent)
    independent = may_copy and not trial.objection
    if not independent:
        n_envs = 1
        if trial.steps:
            factory.start_again()
    if n_envs == 1 and was_independent is None:
        _say_why_one_env(question, actor, wanted, trial.objection or policys_objection, factory.known, limit)

    # A policy may read the user's instance in ways that we cannot see, so only their promise puts it on a copy.
    # A plain loop has use for the copy only to take steps past its time limit.
    wants_copy = n_envs > 1 or (question.promises_independent_envs and question.has_budget_in_steps and limit)
    is_users_own = factory.is_users_own and not (independent and wants_copy)
    failed_trial = trial.steps and trial.objection
    source = Source(
        n_envs,
        first.observation_space,
        limit,
        making.id_of(first),
        task.with_reset_options(task.task_of(first), question.reset_options),
        is_our_loop=True,
        is_continuing=bool(question.continuing),
        known=factory.known,
        known_markov=factory.known and actor.is_memoryless,
        independent=independent,
        clashes=trial.clashes,
        is_users_own=is_users_own,
        can_pause=True,
        may_pass_limit=can_go_on(first) and not (is_users_own or failed_trial or question.continuing),
    )

    loop: EnvLoop
    if n_envs > 1:
        loop = ParallelLoop(source, _several(factory, n_envs, question, undo), actor)
    else:
        env = factory.first if is_users_own else factory.for_plain_loop()
        loop = PlainLoop(source, PlainEnvs(_group({0: env}, question), 1), actor)
    loop.spec = first.unwrapped.spec
    loop.details = [details]
    loop.trial_steps = trial.steps
    if independent and question.n_envs != 1:
        loop.allow_extra_resets(functools.partial(_start_env, factory, n_envs, question))
    return loop


def _try_envs(
    factory: EnvFactory, policy: Any, question: Question, needs_two: bool, was_independent: bool | None
) -> Trial:
    """Look for an objection to a second env. Steps are taken only if one is needed, and its code is not known."""
    trial = Trial(derive(question.seed, Purpose.EXAMINATION))
    output = output_of(factory.first)
    if factory.is_users_own and contents.holds(policy, factory.first):
        trial.forbid("the policy holds this very env", clashes=bool(output))
    elif was_independent is False and not factory.known:
        trial.forbid("the run that it resumes had one", clashes=bool(output))
    elif output:
        trial.forbid(output, clashes=True)
    if trial.objection or not needs_two:
        return trial

    try:
        envs = {0: factory.env(0), 1: factory.env(1)}
    except Exception as error:  # Whatever the env's own code raises.
        trial.forbid(factory.explain(error), clashes=True)
        return trial
    # A budget in episodes leaves no steps for it.
    if question.has_budget_in_steps and not factory.known and was_independent is None:
        if factory.is_users_own and question.promises_independent_envs:
            envs[2] = factory.first  # The user's own instance is only held against its copies.
        trial.run(EnvGroup(envs, question.reset_options), question.n_steps)
    return trial


def _say_why_one_env(
    question: Question, actor: Actor, wanted: int, objection: str, is_env_known: bool, limit: int | None
) -> None:
    if question.n_jobs > 1:
        for_policy = "there is one env (see n_envs)" if actor.takes_batches else _ONE_AT_A_TIME
        warn(f"n_jobs={question.n_jobs} has no effect, because {objection or for_policy}.")
    elif wanted == 1:
        return
    elif question.n_envs and objection != _ONE_AT_A_TIME:
        warn(f"This runs on one env, not {question.n_envs}, because {objection}.")
    elif question.continuing or not (limit or question.is_from_start):
        return  # Short runs in many envs would not forget their start.
    elif not objection and actor.takes_batches and not actor.has_reset and actor.kind != "table":
        promises = []
        if not is_env_known:
            promises.append("copies of the env are one task, with each reset a fresh draw")
        if not actor.is_known:
            promises.append("the policy remembers nothing between calls")
        caution = "" if limit or question.do_episodes_end else " On a task that never ends, keep to one."
        warn(
            f"This runs on one env, as a plain loop would. n_envs={wanted} is several times faster if the policy takes "
            f"longer than the env, and promises that {', and that '.join(promises)}.{caution} "
            "n_envs=1 silences this."
        )


def _group(envs: Mapping[int, gym.Env], question: Question) -> EnvGroup:
    return EnvGroup(envs, question.reset_options, question.columns)


def _several(factory: EnvFactory, n_envs: int, question: Question, undo: contextlib.ExitStack) -> PlainEnvs:
    jobs = min(question.n_jobs, n_envs)
    envs = {0: factory.env(0)}
    group: Any = _group(envs, question)
    if jobs > 1:
        group = workers.Pool(group, n_envs, jobs, factory)
        undo.callback(group.close)
    for index in range(0, n_envs, jobs):
        envs[index] = factory.prepared(factory.env(index), index)
    return PlainEnvs(group, n_envs)


def _start_env(factory: EnvFactory, index: int, question: Question) -> EnvGroup | None:
    try:
        return _group({0: factory.prepared(factory.env(index), index)}, question)
    except Exception:  # There are no more of them to be had.
        return None
