"""Independent runs of one evaluation pool into one result, as lanes do."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sntd_gym._support import checks
from sntd_gym.inference import interval
from sntd_gym.inference.interval import ConfidenceSet, Evidence, Problem
from sntd_gym.inference.tally import MOST_SKEW
from sntd_gym.results.result import Result, warn_about


def _merge_sets(parts: Sequence[ConfidenceSet]) -> ConfidenceSet:
    level, target = parts[0].confidence_level, interval.weakest(part.target for part in parts)
    estimates = np.array([np.atleast_1d(part.estimate) for part in parts])
    found = [part._evidence for part in parts if part._evidence is not None]
    problems = [Problem(part.status, part.reason) for part in parts if part.status != interval.OK]
    if len(found) < len(parts):
        return interval.unavailable(estimates.mean(axis=0), level, target, problems[0])
    counts, lanes = np.array([[each.count, each.lanes] for each in found]).T
    matrices = np.array([each.matrix for each in found])
    matrix = np.average(matrices, axis=0, weights=lanes)
    # Third moments add. Taking them all with one sign errs toward a wider interval.
    spreads = counts * matrices[:, 0, 0]
    skew = (np.sqrt([each.skew for each in found]) @ (spreads / (spreads.sum() or 1)) ** 1.5) ** 2
    evidence = Evidence(
        int(counts.sum()), int(min(lanes.sum(), checks.MAX_LANES)), tuple(map(tuple, matrix.tolist())), float(skew)
    )
    merged = interval.confidence_set(counts @ estimates / counts.sum(), evidence, level, target)
    cured = {
        interval.NO_VARIATION: any(part.status == interval.OK for part in parts),
        interval.RARE_EVENTS: 0 < skew <= MOST_SKEW,
    }
    return interval.flagged(merged, next((problem for problem in problems if not cured.get(problem.status)), None))


def merge_results(results: Iterable[Result]) -> Result:
    """Pool runs of the same env, policy and options that differ only in their seed.

    That the env and the policy were the same is the caller's to ensure. A problem in one run stays in the pooled
    status unless more data cure it.
    """
    results = list(results)
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError(f"results must be one or more results of evaluate_value, got {checks.show(results)}.")
    first = results[0]
    seeds = [result.design.seed for result in results]
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            f"results must be independent, but their seeds are {checks.show(seeds)}. Give each run its own."
        )
    if any(result.design.band_from is not None or result.interrupted for result in results):
        raise ValueError("results must have run to their planned end. Leave out band, until and interrupted runs.")

    def traits(result: Result) -> dict[str, object]:
        design, stationary = result.design, any(found.target == "stationary" for found in result.values())
        shared = {name: getattr(design, name) for name in ("gamma", "terminal", "truncation", "features", "n_features")}
        return shared | {
            "contrasts": design.units,
            "confidence_level": [found.confidence_level for found in result.values()],
            "design": (design.stepsize, design.nodes) if stationary else None,
        }

    for result in results:
        for name, value in traits(result).items():
            if value != traits(first)[name]:
                raise ValueError(f"results differ in {name}: {traits(first)[name]} and {value}. Use the same options.")
    merged = {name: _merge_sets([result[name] for result in results]) for name in first}
    design = replace(first.design, n_envs=sum(result.design.n_envs for result in results))
    return warn_about(Result(merged, sum(result.n_steps for result in results), design))
