"""`evaluate_value` and `compare_policies`, and the checks of their options."""

import contextlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Result, warn_about
from sntd_gym.data.transitions import Boundary
from sntd_gym.estimators.question import Question, contrasts_asked
from sntd_gym.evaluation.run import Run, progress_bar
from sntd_gym.rollouts import contents, making
from sntd_gym.rollouts.budget import check_budget
from sntd_gym.rollouts.collector import Collector
from sntd_gym.rollouts.opening import open_loop
from sntd_gym.rollouts.policies import has_gamma, resolve_features, resolve_gamma
from sntd_gym.rollouts.randomness import fresh_seed
from sntd_gym.storage import checkpoint
from sntd_gym.td.design import Design, check_design, refuse_design_options

FEWEST_STEPS = 100


class Unset(int):
    """A default that can be told from the same number given."""


DEFAULT_STEPS = Unset(100_000)


def make_question(policy: Any, policies: int = 1, /, *, is_callback: bool = False, **options: Any) -> Question:
    """Check some options of `evaluate_value`, which alone states the defaults, for policies that share the budget.

    A callback has other names for its budget, and gets `td_start` unasked.
    """
    defaults = inspect.unwrap(evaluate_value).__kwdefaults__
    refuse_design_options(options)
    for name in sorted(options.keys() - defaults.keys()):
        owner = "SNInferenceCallback" if is_callback else "evaluate_value"
        raise TypeError(f"{name!r} is not an option. See help(sntd_gym.{owner}) for the list.")
    given = SimpleNamespace(**defaults | options)
    until = given.until
    if until is not None and not callable(until):
        raise TypeError(f"until must be a function of a result, like until_half_width(0.1), got {checks.show(until)}.")
    if until is not None:
        checks.takes_one_argument("until", until, "one result")

    contrasts = contrasts_asked(given.contrasts, has_gamma(given.gamma, policy), given.continuing)
    is_discounted = any(contrast.needs_values for contrast in contrasts.values())
    n_jobs = (os.cpu_count() or 1) if given.n_jobs == -1 else given.n_jobs
    question = Question(
        boundary=Boundary(resolve_gamma(given.gamma, policy, is_discounted), given.terminal, given.truncation),
        contrasts=contrasts,
        default_contrasts=given.contrasts is None,
        features=resolve_features(given.features, policy),
        confidence_level=checks.level(given.confidence_level),
        unseen_failure=checks.flag("unseen_failure", given.unseen_failure),
        design=check_design(given.design),
        **_budget(given, policies, is_callback),
        band=checks.flag("band", given.band) or until is not None,
        until=until,
        seed=fresh_seed() if given.seed is None else checks.integer("seed", given.seed, 0),
        seeded=given.seed is not None,
        deterministic=checks.flag("deterministic", given.deterministic),
        n_envs=None if given.n_envs is None else checks.integer("n_envs", given.n_envs, 1, checks.MAX_ENVS),
        n_jobs=checks.integer("n_jobs", n_jobs, 1, checks.MAX_ENVS),
        reset_options=checks.reset_options(given.reset_options),
        progress_bar=checks.flag("progress_bar", given.progress_bar),
        checkpoint=None if given.checkpoint is None else checks.path("checkpoint", given.checkpoint),
    )
    question = question.with_continuing(given.continuing)
    if is_callback:
        question = question.with_td_start()
    check_budget(question, question.n_envs or 1)
    watched = getattr(until, "contrast", None)
    if watched is not None and watched not in question.possible_rows:
        raise ValueError(
            f"until watches {watched!r}, but the contrasts are {list(question.possible_rows)}. Name one of them."
        )
    return question


def _budget(given: SimpleNamespace, policies: int, is_callback: bool) -> dict[str, Any]:
    """The fields of a `Question` that hold one policy's budget."""
    steps_name, episodes_name = ("n_eval_steps", "n_eval_episodes") if is_callback else ("n_steps", "n_episodes")
    if given.n_episodes is None:
        n_steps = checks.integer("n_steps", given.n_steps, FEWEST_STEPS * policies)
        return {"n_steps": n_steps // policies, "steps_name": steps_name}
    if not isinstance(given.n_steps, Unset):
        raise ValueError(
            f"n_steps={given.n_steps} and n_episodes={given.n_episodes} are two budgets. Pass one of them."
        )
    if given.design is not None:
        raise ValueError(
            f"design needs a budget in steps, got {episodes_name}={given.n_episodes}. Pass {steps_name}, or no design."
        )
    return {"n_episodes": checks.integer("n_episodes", given.n_episodes)}


def opened(env: Any, policy: Any, question: Question, index: int = 0, **circumstances: Any) -> Any:
    """A context for the source of a run's first or second policy. A run that resumes has as many envs as before."""
    if (saved := checkpoint.saved_envs(question)) is not None:
        circumstances["n_envs"], circumstances["was_independent"] = saved[min(index, len(saved) - 1)]
    return contextlib.closing(open_loop(env, policy, question, **circumstances))


def run_quietly(collectors: Sequence[Collector]) -> Result:
    question = collectors[0].question
    total = None if question.n_episodes else question.n_steps * len(collectors)
    with progress_bar(total, question.progress_bar) as progress:
        result = Run(collectors, progress).result()
        progress(result.n_steps, result)
    return result


@checks.refusing(refuse_design_options)
def evaluate_value(
    env: Any,
    policy: Any,
    *,
    gamma: float | None = None,
    n_steps: int = DEFAULT_STEPS,
    n_episodes: int | None = None,
    features: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    confidence_level: float = 0.95,
    n_envs: int | None = None,
    terminal: str = "zero",
    truncation: str = "bootstrap",
    deterministic: bool = True,
    design: Design | None = None,
    band: bool = False,
    until: Callable[[Result], bool] | None = None,
    seed: int | None = None,
    progress_bar: bool = False,
    checkpoint: str | Path | None = None,
    n_jobs: int = 1,
    unseen_failure: bool = True,
    reset_options: Mapping[str, Any] | None = None,
    continuing: bool | None = None,
) -> Result:
    """Estimate what a policy is worth, with confidence intervals.

    An interval whose `status` is not "ok" comes with an `EvaluationWarning` that gives the remedy. Ctrl-C
    returns what the run has, marked as interrupted.

    Args:
        env: An id, a function that makes an env, an env, a Gymnasium vector env or an SB3 `VecEnv`.
        policy: A function of one observation, a `BatchPolicy`, a `torch.nn.Module`, anything with `predict`, or an
            array of actions `(S,)` or of probabilities `(S, A)`.
        gamma: The discount. Default: the policy's own. Contrasts of whole episodes need none.
        n_steps: The whole budget of transitions, over all envs. Default: 100,000.
        n_episodes: A budget in its place: exactly this many whole episodes, and no other step or reset.
        features: A `FeatureMap`, a function of one observation, a table `(S, d)`, or "critic" for an SB3 model's
            `CriticFeatures`. Default: from the space.
        contrasts: Names mapped to `StartValue()`, `StateValue(obs)`, `ValueDifference(a, b)`, `MeanValue()`,
            `EpisodeReturn()`, `EpisodeLength()`, `SuccessRate()`, `EpisodeMetric(key)`, `LongRunAverage()`, a vector,
            or a `(q, d)` matrix for a joint region. Default: "start", "episode_return" where episodes end,
            "average_reward" where none does, and "success_rate" where the env reports it.
        confidence_level: The chance that an interval covers its target.
        n_envs: The number of copies of the env that are stepped together. Above 1 it promises that the copies
            are one task, that each reset is a fresh draw, and that the policy remembers nothing between calls.
            Default: up to 20 where we know that of the code, and otherwise a plain loop on one env.
        terminal: "zero": nothing follows a terminal state. "keep": its features stay in the update.
        truncation: "bootstrap": a time limit is no part of the task. "terminal": it ends the return.
        deterministic: Passed to a model's `predict`. A table of probabilities is always sampled.
        design: A `Design` runs the paper's plain algorithm. Default: we choose its settings from the first steps.
        band: Widen the intervals, so that they stay valid whenever you stop.
        until: A function of the result so far that returns True to stop. It implies `band`.
        seed: Seeds the envs and the policy.
        progress_bar: Show the current interval while running.
        checkpoint: A file to which the run is saved, and from which it resumes if the file exists.
        n_jobs: The processes that step the envs, or -1 for one a core. Above 1 it promises of the env what
            `n_envs` does.
        unseen_failure: Widen intervals that are made of episodes for a failure that has not happened yet.
        reset_options: Passed to every `env.reset`.
        continuing: True: the task never ends, and a `TimeLimit` is only there for training, so we step past it and
            never reset. False: episodes end, however long they take, and none is cut. By default, a task with no limit
            is taken never to end if no episode has within half the budget, and the result says so.

    Returns:
        A `Result`, which maps each contrast's name to its `Interval`.

    Raises:
        TypeError: For an argument of the wrong kind.
        ValueError: For a bad value, or an env and a policy that do not fit together.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0)
        >>> result["start"].status, result["start"].contains(0.542)
        ('ok', True)
    """
    options = dict(locals())
    del options["env"], options["policy"]
    question = make_question(policy, **options)
    with opened(env, policy, question) as loop:
        return warn_about(run_quietly([Collector(loop, question)]))


def compare_policies(env: Any, policy_a: Any, policy_b: Any, **options: Any) -> Result:
    """Estimate the value of `policy_a` minus that of `policy_b`.

    Each policy gets half of `n_steps`, or all of `n_episodes`. Their episodes share random numbers, which narrows the
    interval.

    Args:
        env: As in `evaluate_value`, or a pair of those with one for each policy.
        policy_a: In any form that `evaluate_value` takes.
        policy_b: The policy whose value is subtracted.
        **options: Those of `evaluate_value`.

    Returns:
        A `Result` whose intervals are of the differences.

    Raises:
        ValueError: If the policies have different discounts and `gamma` is not given, or as `evaluate_value` does.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> result = sn.compare_policies("FrozenLake-v1", policy, [1] * 16, gamma=0.99, n_steps=20_000, seed=0)
        >>> result["start"].low > 0
        True
    """
    if options.get("gamma") is None:
        gammas = {getattr(policy, "gamma", None) for policy in (policy_a, policy_b)} - {None}
        if len(gammas) > 1:
            raise ValueError(f"The policies have different discounts, {gammas}. Pass gamma= to compare them on one.")
        options["gamma"] = gammas.pop() if gammas else None
    question = make_question(policy_a, 2, **options)
    is_pair = isinstance(env, tuple) and len(env) == 2
    env_a, env_b = env if is_pair else (env, env)
    is_given_two = is_pair and env_a is not env_b
    needs_two = question.checkpoint is not None and not is_given_two  # Turns cannot be saved part way.
    with contextlib.ExitStack() as loops:
        a = loops.enter_context(opened(env_a, policy_a, question, has_rival=needs_two))
        if needs_two and (a.source.clashes or a.source.is_users_own):
            env_b = _second_env(env_b, a.source.clashes, policy_b)
        first = Collector(a, question, paired=True)
        # Otherwise the policies take turns, which is safe with any env.
        if is_given_two or needs_two or (a.source.independent and not a.source.is_users_own):
            b = loops.enter_context(opened(env_b, policy_b, question, 1, n_envs=a.source.n_envs))
            if not (a.source.can_pause and b.source.can_pause) and a.source.n_envs != b.source.n_envs:
                raise ValueError(
                    f"The two vector envs have {a.source.n_envs} and {b.source.n_envs} envs. Give them the same number."
                )
            return warn_about(run_quietly([first, Collector(b, question, paired=True)]))
        first.play_alone()
    with opened(env_b, policy_b, question, 1, n_envs=a.source.n_envs) as b:
        return warn_about(run_quietly([first, Collector(b, question, paired=True)]))


def _second_env(env: Any, clashes: bool, policy: Any) -> gym.Env:
    """A copy of the instance that the first policy is using."""
    may_copy = isinstance(env, gym.Env) and not (clashes or contents.holds(policy, env))
    if may_copy and (second := making.copy_if_safe(env)) is not None:
        return second
    raise ValueError(
        "checkpoint needs an env for each policy at once, and there can be no second of this one. Pass a pair of envs."
    )
