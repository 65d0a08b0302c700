"""Intervals for the mean over training seeds."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym.results import table
from sntd_gym.results.result import set_to_dict
from sntd_gym.results.runs import Evaluation, TrainingRun, read_runs
from sntd_gym.stats import interval
from sntd_gym.stats.difference import welch
from sntd_gym.stats.evidence import Sample
from sntd_gym.stats.interval import Interval, Problem, warn
from sntd_gym.stats.seeds import lacks_scale, sample_of_seeds

_FEWEST_SEEDS = 3  # The allowance for a failed run is calibrated from here on.
_MANY_ZEROS = Problem(
    interval.RARE_EVENTS,
    "A third of the seeds or more scored exactly 0, so the mean rests on the few that scored. Another seed may lie "
    "far outside their range. Train more seeds, or report the share of them that scored.",
)


@dataclass(frozen=True, repr=False)
class SeedSummary(Mapping[str, Interval]):
    """Maps each name to the `Interval` of its mean over training seeds.

    Attributes:
        scores: For each name, the score of each run that has one.
        baseline_scores: The same of the baseline, whose mean is then subtracted. Otherwise empty.
        timesteps: The age of the models, in a learning curve.
    """

    intervals: dict[str, Interval]
    scores: dict[str, dict[str, float]]
    baseline_scores: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    timesteps: int | None = None

    def __getitem__(self, name: str) -> Interval:
        if name not in self.intervals:
            raise KeyError(f"{name!r} is not in these runs, which have {list(self.intervals)}")
        return self.intervals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.intervals)

    def __len__(self) -> int:
        return len(self.intervals)

    @property
    def n_seeds(self) -> int:
        """The runs that it rests on. A name that some of them lack has fewer `scores`."""
        return len({label for each in self.scores.values() for label in each})

    def _caption(self) -> str:
        others = len({label for each in self.baseline_scores.values() for label in each})
        against = f", minus the mean of {others} baseline seeds" if others else ""
        return f"mean of {self.n_seeds} seeds{against}" + (
            "" if self.timesteps is None else f" at {self.timesteps:,} timesteps"
        )

    def _allowances(self) -> list[str]:
        return table.allowances(self.intervals, "a failed or a lucky seed", lambda name: "More seeds narrow it.")

    def __repr__(self) -> str:
        return table.as_text(self.intervals, self._caption(), self._allowances())

    def _repr_html_(self) -> str:
        return table.as_html(self.intervals, self._caption(), self._allowances())

    def to_dict(self) -> dict[str, Any]:
        """As data that JSON can hold. NaN becomes None."""
        intervals = {name: set_to_dict(found) for name, found in self.intervals.items()}
        return {**vars(self), "intervals": intervals, "n_seeds": self.n_seeds}


def _sample(name: str, runs: Iterable[Evaluation]) -> tuple[float, Sample]:
    scores, lows, highs = np.array([(each.scores[name], *each.range_of(name)) for each in runs]).T
    return sample_of_seeds(scores, float(lows.min()), float(highs.max()))


def _interval(name: str, groups: list[dict[str, Evaluation]], level: float) -> Interval:
    (mean, sample), *others = (_sample(name, group.values()) for group in groups)
    runs = {label: each for group in groups for label, each in group.items()}
    target, fewest = interval.weakest(each.targets[name] for each in runs.values()), min(map(len, groups))
    too_few = Problem(interval.TOO_FEW_SEEDS, f"Only {fewest} of the {_FEWEST_SEEDS} seeds needed have it. Train more.")
    estimate = np.array([mean - sum(other for other, _ in others)])
    found: Any
    if fewest < 2:
        return interval.unavailable(estimate, level, target, too_few)  # type: ignore[return-value]
    found = interval.confidence_set(estimate, welch(sample, others[0][1]) if others else sample, level, target)
    if found.status == interval.NO_VARIATION:
        return interval.flagged(found, Problem(found.status, "Every seed scored the same, so they give no error bar."))
    doubts = (
        Problem(each.doubts[name][0], f"In {label}: {each.doubts[name][1]}")
        for label, each in runs.items()
        if name in each.doubts
    )
    problem = too_few if fewest < _FEWEST_SEEDS else None
    scores = (np.array([each.scores[name] for each in group.values()]) for group in groups)
    if problem is None and math.isinf(sample.most) and all(map(lacks_scale, scores)):
        problem = _MANY_ZEROS
    return interval.flagged(found, next(doubts, problem))


def _summary(
    groups: list[dict[str, Evaluation]], level: float, timesteps: int | None
) -> tuple[SeedSummary, dict[str, set[str]]]:
    """From each group's evaluations by label. Also returns, for each name, the runs that lack it."""
    intervals, scores, lacking = {}, [dict[str, Any](), {}], {}
    for name in dict.fromkeys(name for group in groups for each in group.values() for name in each.scores):
        having = [
            {label: e for label, e in group.items() if math.isfinite(e.scores.get(name, math.nan))} for group in groups
        ]
        lacking[name] = {label for group, kept in zip(groups, having, strict=True) for label in group.keys() - kept}
        if all(having):
            intervals[name] = _interval(name, having, level)
            for kept, group in zip(scores, having, strict=False):
                kept[name] = {label: each.scores[name] for label, each in group.items()}
    return SeedSummary(intervals, scores[0], scores[1], timesteps), lacking


def _warn_of_gaps(lacking: Mapping[str, set[str]]) -> None:
    for name, labels in lacking.items():
        if labels:
            warn(f"{name} has no finite value in {', '.join(sorted(labels))}, so its mean leaves that out.")


def across_seeds(
    runs: Iterable[Any], *, baseline: Iterable[Any] | None = None, confidence_level: float = 0.95
) -> SeedSummary:
    """The mean over training seeds, with an interval that allows for a failed or a lucky run that is not among them.

    Args:
        runs: One for each seed: a `Result`, a history or a log folder (its last evaluation), or a number, which is
            named "score". A folder may hold our `evaluations.jsonl`, or SB3's `evaluations.npz`.
        baseline: The runs of another algorithm. The intervals are then of the difference from its mean.
        confidence_level: The chance that an interval covers its target.

    Returns:
        A mapping from each name to its `Interval`, with `n_seeds` and `scores`.

    >>> across_seeds([9500, 11800, 12040, 10900, 11300])["score"].status
    'ok'
    """
    level = checks.level(confidence_level)
    groups = read_runs(runs=runs, **({} if baseline is None else {"baseline": baseline}))
    ends = {t: run.label for group in groups for run in group if (t := run.evaluations[-1].timesteps) is not None}
    if len(ends) > 1:
        warn(
            f"The runs' last evaluations are at different timesteps, from {min(ends):,} in {ends[min(ends)]} to "
            f"{max(ends):,} in {ends[max(ends)]}. learning_curve compares them at equal ones."
        )
    last = [{run.label: run.evaluations[-1] for run in group} for group in groups]
    summary, lacking = _summary(last, level, next(iter(ends)) if len(ends) == 1 else None)
    if not summary:
        raise ValueError(f"runs and baseline have no name in common among {list(lacking)}. Pass runs of one kind.")
    _warn_of_gaps(lacking)
    if lines := table.reasons(summary.intervals):
        warn("\n".join(lines))
    return summary


def _by_timestep(run: TrainingRun) -> dict[int, Evaluation]:
    found: dict[int, Evaluation] = {}
    for each in run.evaluations:
        if each.timesteps is None:
            raise ValueError(f"{run.label} has no timesteps. Pass a callback's log folder or its history.")
        if found and each.timesteps <= max(found):  # Training went back to a saved model, or began again.
            warn(
                f"{run.label} goes back to timestep {each.timesteps:,}. The later evaluations replace those it passed."
            )
            found = {t: kept for t, kept in found.items() if t < each.timesteps}
        found[each.timesteps] = each
    return found


def learning_curve(runs: Iterable[Any], *, confidence_level: float = 0.95) -> list[SeedSummary]:
    """`across_seeds` at each timestep at which any run was evaluated. `plot_history` draws it.

    A point rests on the runs that were evaluated at that very timestep, and its `n_seeds` counts them. Nothing is
    interpolated, and a run that has ended is not carried on.

    Args:
        runs: One log folder or history for each seed.
        confidence_level: For each point by itself.
    """
    level, (group,) = checks.level(confidence_level), read_runs(runs=runs)
    tables, curve, gaps = {run.label: _by_timestep(run) for run in group}, [], dict[str, set[str]]()
    for t in sorted(set().union(*tables.values())):
        point, lacking = _summary([{label: each[t] for label, each in tables.items() if t in each}], level, t)
        curve.append(point)
        for name, labels in lacking.items():
            gaps.setdefault(name, set()).update(labels)
    _warn_of_gaps(gaps)
    if partial := [label for label, each in tables.items() if len(each) < len(curve)]:
        warn(
            f"Not every run was evaluated at every timestep ({', '.join(partial)}), so points rest on "
            f"{min(point.n_seeds for point in curve)} to {max(point.n_seeds for point in curve)} seeds: see n_seeds."
        )
    return curve
