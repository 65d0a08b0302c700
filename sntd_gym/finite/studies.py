"""Coverage studies, and evaluations of many policies, in parallel."""

import functools
import json
import math
import threading
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import special

from sntd_gym._support import checks
from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.result import Result, warn_about
from sntd_gym.evaluation.evaluate import make_question, opened, run_quietly
from sntd_gym.finite.replication import Journal, replicate
from sntd_gym.intervals.evidence import plausible_rates
from sntd_gym.intervals.interval import OK
from sntd_gym.rollouts.collector import Collector
from sntd_gym.rollouts.loops import Loop
from sntd_gym.rollouts.randomness import derive
from sntd_gym.storage.identity import Functions, Signature, check_task, describe

_JOURNAL_LABEL = "_evaluate"  # Part of every key in a journal, and so of its format.
# Threads of one worker may be handed the same env or model.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Case:
    """An env and a policy with known values, for `coverage_study`.

    Args:
        env: As in `evaluate_value`.
        policy: As in `evaluate_value`.
        truth: Maps the names of contrasts to their true values.
        options: They go to `evaluate_value`.
        cluster: Cases with the same label count as one environment. By default each case is its own.

    Examples:
        >>> import sntd_gym as sn
        >>> case = sn.Case("FrozenLake-v1", [1] * 16, {"start": 0.0448}, {"gamma": 0.99})
    """

    env: Any
    policy: Any
    truth: Mapping[str, Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    cluster: str | int | None = None


@dataclass(frozen=True)
class Coverage:
    """How the intervals of one contrast did in a study. Its own 95% intervals are clustered by environment.

    Attributes:
        n_runs: The number of runs, over all cases.
        ok_share: The share of them whose status was "ok". The other attributes are of those alone.
        coverage: The share that contained the truth.
        coverage_interval: A 95% interval for that share.
        mean_length: The mean distance between the bounds.
        length_interval: A 95% interval for that mean.

    Examples:
        >>> import sntd_gym as sn
        >>> case = sn.Case("FrozenLake-v1", [1] * 16, {"start": 0.0448}, {"gamma": 0.99, "n_steps": 2000})
        >>> sn.coverage_study(case, n_runs=2, n_jobs=1)["start"].n_runs
        2
    """

    n_runs: int
    ok_share: float
    coverage: float
    coverage_interval: tuple[float, float]
    mean_length: float
    length_interval: tuple[float, float]


def clustered_interval(values: Any, clusters: Any) -> tuple[float, float]:
    """A 95% t interval for a mean, from the variation between clusters or, with one cluster, between values."""
    values = np.asarray(values, float)
    labels = np.unique(clusters, return_inverse=True)[1]
    labels = labels if labels.any() else np.arange(len(values))
    if len(values) < 2:
        return math.nan, math.nan
    totals = np.bincount(labels, values - values.mean())
    half = special.stdtrit(len(totals) - 1, 0.975) * totals.std(ddof=1) * math.sqrt(len(totals)) / len(values)
    return float(values.mean() - half), float(values.mean() + half)


def _proportion_interval(covered: np.ndarray, clusters: np.ndarray) -> tuple[float, float]:
    """Clopper and Pearson's interval, widened to the clustered one: clusters that agree prove no precision."""
    hits = int(covered.sum())
    misses = int((~covered).sum())
    low, high = plausible_rates(hits, misses, 0.05)
    if len(set(clusters)) > 1:
        between = clustered_interval(covered, clusters)
        low = max(0.0, min(low, between[0]))
        high = min(1.0, max(high, between[1]))
    return float(low), float(high)


def _evaluate(env: Any, policy: Any, options: Mapping[str, Any], seed: int, signed: Collection[int] = ()) -> Any:
    """The result as data. A run whose seed is among the `signed` adds what tells its functions from others."""
    question = make_question(policy, **options, seed=seed)
    functions = Functions(question, "features", "until") if seed in signed else None
    with _ONE_AT_A_TIME, opened(env, policy, question) as loop:
        collector = Collector(loop, question)
        signature = Signature(loop) if seed in signed else None
        collector.watch = None if signature is None else signature.watch
        result = run_quietly([collector])
        if result.interrupted:
            raise KeyboardInterrupt
        if signature is None or functions is None:
            return result.to_dict()
        marks = {"habits": signature.stored_actions(is_last=True), "functions": functions.stored()}
        return result.to_dict() | marks | {"made": _made(loop) if callable(env) else None}


def _made(loop: Loop) -> str:
    return json.dumps(describe([loop.spec, loop.details]), sort_keys=True)


def _check_functions(job: Sequence[Any], stored: dict[str, Any], label: str) -> None:
    """The journal knows a function only by its name. The env is made for this check, and is not played."""
    env, policy, options, seed = job
    with quiet():
        question = make_question(policy, **options, seed=seed)
    Functions(question, "features", "until").check(stored.get("functions"), label)
    if not (callable(policy) or hasattr(policy, "predict") or stored.get("made") or isinstance(env, gym.Env)):
        return
    with quiet():
        opening = opened(env, policy, question, n_envs=1, was_independent=False)
    with opening as loop:
        if stored.get("made") not in (None, _made(loop)):
            raise ValueError(
                f"{label} belongs to a study whose function made another env. Pass it as it was, or use another path."
            )
        check_task(stored["design"].get("task") or {}, loop, label)
        Signature(loop).check(stored.get("habits"), label)


def _run(jobs: list[tuple[Any, ...]], distinct: int, checkpoint: str | Path | None, **options: Any) -> list[Result]:
    """The first `distinct` jobs hold every env and policy."""
    journal = None
    signed = set()
    if checkpoint is not None:
        journal = Journal(checks.path("checkpoint", checkpoint), _JOURNAL_LABEL, jobs)
        signed = {seed for *_, seed in jobs[:distinct]}
        for index in journal.finished.keys() & range(distinct):
            _check_functions(jobs[index], journal.finished[index], f"checkpoint={str(checkpoint)!r}")
    found = replicate(functools.partial(_evaluate, signed=signed), jobs, journal=journal, **options)
    return list(map(Result.from_dict, found))


def _check_options(policy: Any, options: Mapping[str, Any]) -> list[str]:
    for name in {"seed", "checkpoint", "progress_bar"} & set(options):
        raise ValueError(f"{name} is an argument of the study, not an option of its runs. Move it there.")
    return list(make_question(policy, **options).possible_rows)


def coverage_study(
    cases: Case | Sequence[Case],
    n_runs: int = 1000,
    *,
    seed: int = 0,
    n_jobs: int = -1,
    checkpoint: str | Path | None = None,
    progress_bar: bool = False,
) -> dict[str, Coverage]:
    """Evaluate cases with known values many times, and count how often the intervals cover.

    Runs go through joblib, so `joblib.parallel_config(backend="dask")` sends them to a cluster.

    Args:
        cases: One `Case`, or several.
        n_runs: The number of runs of each case.
        seed: Each run's own seed is derived from it.
        n_jobs: The number of worker processes, or -1 for one a core.
        checkpoint: A file to which finished runs are appended. The same call later does not repeat them.
        progress_bar: Show how many runs have finished.

    Returns:
        Each name in the cases' `truth`, with its `Coverage`.

    Raises:
        ValueError: If `checkpoint` belongs to a study with other arguments, or as `evaluate_value` does.

    Examples:
        >>> import numpy as np
        >>> import sntd_gym as sn
        >>> mdp = sn.garnet(10)
        >>> policy = np.full((10, 4), 0.25)
        >>> truth = {"start": sn.exact_targets(mdp, policy, gamma=0.9).start_value}
        >>> case = sn.Case(mdp, policy, truth, {"gamma": 0.9, "n_steps": 5000})
        >>> sn.coverage_study(case, n_runs=5, n_jobs=1)["start"].ok_share
        1.0
    """
    cases = [cases] if isinstance(cases, Case) else list(cases)
    if not cases or not all(isinstance(case, Case) and isinstance(case.truth, Mapping) for case in cases):
        raise TypeError(
            f'cases must be one or more of Case(env, policy, {{"start": value}}), got {checks.show(cases)}.'
        )
    n_runs = checks.integer("n_runs", n_runs)
    seed = checks.integer("seed", seed, 0)
    for case in cases:
        names = _check_options(case.policy, case.options)
        for name, value in case.truth.items():
            checks.choice("each name in truth", name, names)
            checks.finite(f"truth[{name!r}]", value)
    shared = [(case.env, case.policy, dict(case.options)) for case in cases]
    jobs = [(*arguments, derive(seed, i, run)) for run in range(n_runs) for i, arguments in enumerate(shared)]
    results = _run(jobs, len(cases), checkpoint, n_jobs=n_jobs, progress_bar=progress_bar)
    rows: dict[str, list[tuple]] = {}
    for index, result in enumerate(results):
        case = cases[index % len(cases)]
        cluster = f"case {index % len(cases)}" if case.cluster is None else repr(case.cluster)
        for name, truth in case.truth.items():
            found = result.get(name)
            if found is None or found.status != OK:
                rows.setdefault(name, []).append((False, False, math.nan, cluster))
            else:
                rows.setdefault(name, []).append(
                    (True, found.contains(truth), 2 * getattr(found, "half_width", math.nan), cluster)
                )
    return {name: _summarize(*map(np.array, zip(*row, strict=True))) for name, row in rows.items()}


def _summarize(ok: np.ndarray, covered: np.ndarray, lengths: np.ndarray, clusters: np.ndarray) -> Coverage:
    if not ok.any():
        return Coverage(len(ok), 0.0, math.nan, (0.0, 1.0), math.nan, (math.nan, math.nan))
    covered = covered[ok]
    lengths = lengths[ok]
    clusters = clusters[ok]
    return Coverage(
        len(ok),
        float(ok.mean()),
        float(covered.mean()),
        _proportion_interval(covered, clusters),
        float(lengths.mean()),
        clustered_interval(lengths, clusters),
    )


def evaluate_many(
    env: Any,
    policies: Sequence[Any],
    *,
    seed: int = 0,
    n_jobs: int = -1,
    checkpoint: str | Path | None = None,
    progress_bar: bool = False,
    **options: Any,
) -> list[Result]:
    """Run `evaluate_value` for several policies in parallel, such as the checkpoints of a training run.

    Args:
        env: As in `evaluate_value`. An instance that cannot be pickled is run in this process, with a warning.
        policies: A list of them. The results for one policy that is listed several times can go to `merge_results`.
        seed: Each run's own seed is derived from it.
        n_jobs: The number of worker processes, or -1 for one a core.
        checkpoint: A file to which finished runs are appended. The same call later does not repeat them.
        progress_bar: Show how many runs have finished.
        **options: Those of `evaluate_value`.

    Returns:
        A `Result` for each policy, without a `path`.

    Raises:
        ValueError: If `checkpoint` belongs to a call with other arguments, or as `evaluate_value` does.

    Examples:
        >>> import sntd_gym as sn
        >>> len(sn.evaluate_many("FrozenLake-v1", [[1] * 16, [2] * 16], gamma=0.99, n_steps=5000, n_jobs=1))
        2
    """
    if not isinstance(policies, Sequence) or isinstance(policies, str):
        raise TypeError(f"policies must be a list of policies, got {checks.show(policies)}.")
    for policy in policies:
        _check_options(policy, options)
    jobs = [(env, policy, options, derive(checks.integer("seed", seed, 0), i)) for i, policy in enumerate(policies)]
    return list(map(warn_about, _run(jobs, len(jobs), checkpoint, n_jobs=n_jobs, progress_bar=progress_bar)))
