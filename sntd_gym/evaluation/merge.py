"""Independent runs of one evaluation pool into one result, as the envs of one run do."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Episodes, Result, warn_about
from sntd_gym.data.episodes import MOST_KEPT
from sntd_gym.estimators.question import AVERAGE_REWARD, TD_START
from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Bounded, BoundedDifference, Evidence, Normalized, Sample, has_spread
from sntd_gym.intervals.interval import ConfidenceSet, Problem
from sntd_gym.intervals.outcomes import are_solved, unseen_shifts
from sntd_gym.intervals.tally import MOST_SKEW, fewest_episodes
from sntd_gym.rollouts import task

_SURE = 1 - 1e-4  # Shared by all runs: the level at which two of their intervals must still meet.


def _as_sample(evidence: Any, estimate: float) -> Sample:
    """Release 0.1 kept a normalizer of the episodes, which is about a sixth of their variance."""
    if isinstance(evidence, Sample):
        return evidence
    n = evidence.count
    return Sample(n, 6 * evidence.matrix[0][0] / n, n - 1.0, 0.0, *unseen_shifts(n, estimate, estimate, estimate))


def _pool(found: list[Any], estimates: np.ndarray) -> Evidence:
    if isinstance(found[0], Bounded):
        return Bounded.pooled(found)
    if all(isinstance(part, Normalized) for part in found):
        return Normalized.pooled(found)
    return Sample.pooled(list(map(_as_sample, found, estimates[:, 0])), estimates[:, 0])


def _is_only_short(part: ConfidenceSet) -> bool:
    """Whether it is a plain mean of episodes, with which nothing is wrong but that they were few or alike."""
    is_plain_mean = part.method == "episodes" and part.target == "value" and isinstance(part, interval.Interval)
    return is_plain_mean and interval.cause_of(part) in (interval.FEW_EPISODES, interval.NO_VARIATION)


def _evidence_of(result: Result, name: str) -> Any:
    """Releases up to 0.3 kept too little of a single episode, or of several alike. Those get the default allowance."""
    part = result[name]
    if not _is_only_short(part) or not math.isfinite(estimate := float(part.estimate)):
        return part._evidence
    evidence = part._evidence
    if evidence is None and result.episodes and result.episodes.count == 1:
        evidence = Sample(1, 0.0, 0.0)
    if isinstance(evidence, Sample) and not (evidence.variance or evidence.allowance or evidence.outcomes):
        down, up = unseen_shifts(evidence.count, estimate, estimate, estimate)
        return replace(evidence, shift_down=down, shift_up=up)
    return evidence


def _favours_short_episodes(results: list[Result], name: str, merged: ConfidenceSet) -> bool:
    """In a budget of steps, a run with short episodes has more of them. That shows if each run has only a few."""
    were_whole = all(run.episodes and run.n_steps == run.episodes.lengths.sum() for run in results)
    by_run = np.mean([run[name].estimate for run in results])
    return not were_whole and abs(by_run - merged.estimate) > interval.widest_margin(merged) / 4


def _merge_sets(results: list[Result], name: str) -> ConfidenceSet:
    parts = [result[name] for result in results]
    if all(part.status == interval.OK and part.method == interval.NO_METHOD for part in parts):
        return parts[0]  # It is exact.
    level = parts[0].confidence_level
    target = interval.weakest(part.target for part in parts)
    estimates = np.array([np.atleast_1d(part.estimate) for part in parts])
    found = [_evidence_of(result, name) for result in results]
    troubled = [part for part in parts if part.status != interval.OK]
    if not all(isinstance(part, Evidence) for part in found):
        return interval.unavailable(estimates.mean(axis=0), level, target, _gravest(troubled))
    evidence = _pool(found, estimates)
    if not has_spread(evidence):
        return parts[0]
    mean = np.average(estimates, axis=0, weights=[part.count for part in found])
    is_solved = not troubled or (isinstance(evidence, Sample) and are_solved(evidence.outcomes))
    merged = interval.confidence_set(mean, evidence, level, target, is_solved=is_solved)

    cured = {
        interval.NO_VARIATION: len(troubled) < len(parts),
        interval.RARE_EVENTS: isinstance(evidence, Normalized) and 0 < evidence.skew <= MOST_SKEW,
    }
    uncured = [part for part in troubled if not (cured.get(interval.cause_of(part)) or _is_only_short(part))]
    if uncured:
        return interval.flagged(merged, _gravest(uncured))
    if interval.short_warm_up(merged):
        reason = "So many runs share the bias of their start that it matters. Spend the steps on fewer, longer runs."
        return interval.flagged(merged, Problem(interval.DRIFTING, reason))
    if merged.status != interval.OK or not any(map(_is_only_short, troubled)):
        return merged
    if evidence.count < fewest_episodes(1):
        reason = f"Only {evidence.count} of the {fewest_episodes(1)} episodes needed have ended. Play more."
        return interval.flagged(merged, Problem(interval.FEW_EPISODES, reason))
    if _favours_short_episodes(results, name, merged):
        reason = "The runs are so short that their steps favour short episodes. Give each a number of episodes."
        return interval.flagged(merged, Problem(interval.SHORT_RUNS, reason))
    return merged


def _gravest(parts: Sequence[ConfidenceSet]) -> Problem | None:
    return interval.gravest(map(interval.problem_of, parts))


def _check_one_task(results: list[Result]) -> None:
    seen: dict[str, str] = {}
    for result in results:
        own = ({"id": result.design.env} if result.design.env else {}) | (result.design.task or {})
        if found := task.difference(seen, own):
            raise ValueError(
                f"results are of different envs: {found}. merge_results pools runs on one task. For a score over "
                "several, use across_tasks."
            )
        seen |= own


def _check_one_policy(results: list[Result]) -> None:
    advice = "merge_results pools runs of one policy on one task. For the mean over training seeds, use across_seeds."
    digests = {result.design.policy for result in results if result.design.policy}
    if len({digest.partition(":")[0] for digest in digests}) < len(digests):
        raise ValueError(f"results are of different policies. {advice}")
    for name in [name for name in results[0] if name != TD_START]:  # Each run fits features of its own for that one.
        found = [result[name] for result in results if isinstance(result[name], interval.Interval)]
        wide = [part.at_level(1 - (1 - _SURE) / len(found)) for part in found if part.status == interval.OK]
        if (
            wide
            and (high := max(wide, key=lambda part: part.low)).low > (low := min(wide, key=lambda part: part.high)).high
        ):
            raise ValueError(
                f"results disagree on {name!r} by far more than chance: {low.estimate:.4g} and "
                f"{high.estimate:.4g}. {advice}"
            )


def _agreement(outcomes: Sequence[Any]) -> float:
    """The chance that two episodes like these have the same outcome, erring high."""
    counts = np.array(list(Counter(outcomes).values()))
    n = len(outcomes)
    return float((counts @ (counts - 1) / 2 + 1) / (n * (n - 1) / 2 + 1))


def _are_replays(results: list[Result]) -> bool:
    """Whether some runs took the same course, as they do where the env ignores its seed."""
    played = [result.episodes for result in results if result.episodes and len(result.episodes.returns)]
    n = min((len(episodes.returns) for episodes in played), default=0)
    courses = Counter(
        tuple(zip_longest(episodes.returns[:n].tolist(), episodes.lengths[:n].tolist())) for episodes in played
    )
    usual = _agreement([outcome for course in courses for outcome in course])
    for course, runs in courses.items():
        # The logarithm of the chance that so many independent runs would agree in all these episodes.
        chance = math.log(math.comb(len(played), runs)) + n * (runs - 1) * math.log(max(usual, _agreement(course)))
        if chance < math.log(1 - _SURE):
            return True
    # Where no episodes are listed, the values are discounted sums, of which two never agree in every digit.
    unlisted = [result for result in results if not (result.episodes and result.episodes.count)]
    firsts = [next(iter(result.values())) for result in unlisted]
    marks = [(np.asarray(first.estimate).tobytes(), first._evidence) for first in firsts if first.status == interval.OK]
    return len(set(marks)) < len(marks)


def _merge_episodes(parts: list[Any]) -> Episodes | None:
    if any(part is None for part in parts):
        return None
    columns = [[getattr(part, name) for part in parts] for name in ("returns", "lengths", "successes")]
    arrays = [
        None if any(part is None for part in column) else np.concatenate(column)[:MOST_KEPT] for column in columns
    ]
    return Episodes(sum(part.count for part in parts), *arrays)  # type: ignore[arg-type]


def _without(row: str, result: Result) -> Result:
    """Nobody asked for that row, so a run that lacks it merges with the others."""
    if row not in result or len(result) == 1:
        return result
    intervals = {name: found for name, found in result.intervals.items() if name != row}
    methods = {name: result.design.methods[name] for name in intervals}
    units = {name: result.design.units[name] for name in intervals}
    return replace(result, intervals=intervals, design=replace(result.design, methods=methods, units=units))


def merge_results(results: Iterable[Result]) -> Result:
    """Pool runs of the same env, policy and options that differ only in their seed.

    Runs that are seen to be of different envs or policies, or to repeat each other, are refused. A problem in one run
    stays in the pooled status unless more data cure it, so a run may have as little as one episode.

    Args:
        results: What `evaluate_value` or `evaluate_many` returned for each run.

    Returns:
        One `Result`, whose intervals rest on all the steps.

    Raises:
        ValueError: If the runs differ in their env, policy or options, repeat each other, or stopped early.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> runs = [sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=5000, seed=k) for k in (0, 1)]
        >>> sn.merge_results(runs).n_steps
        10000
    """
    results = list(results)
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError(f"results must be one or more results of evaluate_value, got {checks.show(results)}.")
    for row in (TD_START, AVERAGE_REWARD):
        if not all(row in result and result[row]._evidence for result in results):
            results = [_without(row, result) for result in results]
    first = results[0]
    seeds = [result.design.seed for result in results if result.design.seed is not None]
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            f"results must be independent, but their seeds are {checks.show(seeds)}. Give each run its own."
        )
    if any(result.design.band_from is not None or result.interrupted for result in results):
        raise ValueError("results must have run to their planned end. Leave out band, until and interrupted runs.")

    if any(isinstance(found._evidence, BoundedDifference) for found in first.values()):
        raise ValueError("results are comparisons of successes. Pass all their episodes to evaluate_episodes.")

    def traits(result: Result) -> dict[str, object]:
        design = result.design
        stationary = any(found.target == "stationary" for found in result.values())
        shared = {name: getattr(design, name) for name in ("gamma", "terminal", "truncation", "features", "n_features")}
        return shared | {
            "continuing": bool(design._continuing),
            "contrasts": design.units,
            "bounds": {n: (e.low, e.high) for n, f in result.items() if isinstance(e := f._evidence, Bounded)},
            "confidence_level": [found.confidence_level for found in result.values()],
            "design": (design.stepsize, design.nodes) if stationary else None,
        }

    for result in results:
        for name, value in traits(result).items():
            if value != traits(first)[name]:
                raise ValueError(f"results differ in {name}: {traits(first)[name]} and {value}. Use the same options.")
    _check_one_task(results)
    _check_one_policy(results)
    if _are_replays(results):
        raise ValueError(
            "results must be independent, but some took the very same course under other seeds. Make the env draw "
            "from self.np_random, and pass the seed on with super().reset(seed=seed)."
        )
    merged = {}
    for name in first:
        parts = [result[name] for result in results]
        methods = {part.method for part in parts}
        merged[name] = replace(
            _merge_sets(results, name), method=methods.pop() if len(methods) == 1 else interval.UNRECORDED
        )
    totals: dict[str, Any] = {
        name: sum(getattr(run.design, name) for run in results) for name in ("n_envs", "tail_steps", "extra_resets")
    }
    episodes = _merge_episodes([result.episodes for result in results])
    design = replace(first.design, **totals)
    return warn_about(Result(merged, sum(result.n_steps for result in results), design, episodes=episodes), [TD_START])
