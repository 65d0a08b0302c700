"""Intervals for the mean over training seeds."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sntd_gym._support import checks
from sntd_gym._support.warning import gathered
from sntd_gym.experiments.readers.curves import SCORE
from sntd_gym.experiments.runs import as_frame, check_seeds, metric_name, of_list, up_to
from sntd_gym.experiments.scores import (
    QUIET_ROWS,
    Range,
    Scores,
    checked_range,
    last_scores,
    last_timestep,
    mean_of_seeds,
    of_numbers,
    scores_at,
    timesteps_of_curve,
)
from sntd_gym.intervals import table
from sntd_gym.intervals.interval import Interval
from sntd_gym.intervals.plain_data import set_to_dict


@dataclass(frozen=True, repr=False)
class SeedSummary(table.IntervalTable):
    """Maps each name to the `Interval` of its mean over training seeds.

    Attributes:
        intervals: That mapping, as a dict.
        scores: For each name, the score of each run that has one.
        baseline_scores: The same of the baseline, whose mean is then subtracted. Otherwise empty.
        timesteps: The age of the models, in a learning curve.

    Examples:
        >>> import sntd_gym as sn
        >>> summary = sn.across_seeds([9500, 11800, 12040, 10900, 11300])
        >>> summary.n_seeds, summary["score"].estimate
        (5, 11108.0)
    """

    intervals: dict[str, Interval]
    scores: dict[str, dict[str, float]]
    baseline_scores: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    timesteps: int | None = None

    @property
    def n_seeds(self) -> int:
        """The runs that it rests on. A name that some of them lack has fewer `scores`."""
        return len({label for scores in self.scores.values() for label in scores})

    def _caption(self) -> str:
        others = len({label for scores in self.baseline_scores.values() for label in scores})
        against = f", minus the mean of {others} baseline seeds" if others else ""
        return f"mean of {table.counted([self.n_seeds], 'seed')}{against}" + (
            "" if self.timesteps is None else f" at {self.timesteps:,} timesteps"
        )

    def _remarks(self) -> list[str]:
        widened = table.widened_rows(self.intervals)
        return [table.allowance_note(widened, "a failed or a lucky seed", "seeds")] if widened else []

    def to_dict(self) -> dict[str, Any]:
        """As data that JSON can hold. NaN becomes None."""
        intervals = {name: set_to_dict(found) for name, found in self.intervals.items()}
        return {**vars(self), "intervals": intervals, "n_seeds": self.n_seeds}


def _summary(
    groups: list[dict[str, Scores]],
    level: float,
    timesteps: int | None,
    score_range: Range | None,
    paired: bool = False,
) -> SeedSummary:
    """From the scores of each name, for an algorithm and perhaps for its baseline."""
    names = [name for name in groups[0] if all(name in group for group in groups)]
    ranged = "episode_return" if "episode_return" in names else next(iter(names), None)
    intervals = {
        name: mean_of_seeds(
            [group[name].within(score_range if name == ranged else None) for group in groups], level, paired
        )
        for name in names
    }
    by_run = [
        {name: dict(zip(group[name].runs, group[name].values.tolist(), strict=True)) for name in names}
        for group in groups
    ]
    return SeedSummary(intervals, by_run[0], by_run[1] if groups[1:] else {}, timesteps)


def read_seeds(
    given: Mapping[str, Any], metric: str | None, columns: Mapping[str, str], at: int | None = None
) -> list[pd.DataFrame]:
    """The runs of an algorithm, and perhaps of a baseline on the same task, under the names of their arguments."""
    groups = [as_frame(up_to(at, of_list(label, runs, metric, columns))) for label, runs in given.items()]
    check_seeds(groups)
    return groups


def final_scores(given: Mapping[str, Any], metric: str | None) -> tuple[list[dict[str, Scores]], int | None]:
    """Those of each argument by their names, and their timestep."""
    plain = [of_numbers(label, runs) for label, runs in given.items()]
    if all(plain):
        return [{metric or SCORE: scores} for scores in plain if scores], None
    groups = read_seeds(given, metric, {})
    timesteps = last_timestep(groups)
    return list(map(last_scores, groups)), timesteps


def summary_of_seeds(
    groups: list[dict[str, Scores]], level: float, timesteps: int | None, score_range: Range | None, paired: bool
) -> SeedSummary:
    if checks.flag("paired", paired) and len(groups) == 1:
        raise ValueError("paired=True needs a baseline. Pass the other algorithm's runs as baseline=.")
    summary = _summary(groups, level, timesteps, score_range, paired)
    if not summary:
        names = [list(group) for group in groups]
        if not all(names):
            raise ValueError("The last score of every run is NaN or infinite. If they diverged, no mean can be given.")
        raise ValueError(f"The runs have no name in common with a finite score, among {names}. Pass runs of one kind.")
    table.warn_of_problems(summary.intervals, QUIET_ROWS)
    return summary


def across_seeds(
    runs: Iterable[Any],
    *,
    baseline: Iterable[Any] | None = None,
    paired: bool = False,
    metric: str | None = None,
    score_range: tuple[float, float] | None = None,
    confidence_level: float = 0.95,
) -> SeedSummary:
    """The mean over training seeds, with an interval that allows for a failed or a lucky run that is not among them.

    Args:
        runs: One for each seed: a `Result`, a history, a log file or folder, or a number, which is named "score". Of a
            log, the last evaluation counts. Or all of them in one folder, table or file, as `read_runs` gives it. A
            log that is empty, or ends in NaN, is left out with a warning.
        baseline: The runs of another algorithm. The intervals are then of the difference from its mean.
        paired: Whether the k-th runs of the two share their seed. Where the logs name their seeds, those are matched.
        metric: The tag or column to read, in which `*` stands for any text. The default is what an evaluation
            callback logs, with `eval/mean_reward` named "episode_return".
        score_range: The lowest and the highest return or `metric` that is possible, of which one may be infinite. A
            failed seed is then worth the lowest, and no bound leaves the range. Rates have theirs already.
        confidence_level: The chance that an interval covers its target.

    Returns:
        A mapping from each name to its `Interval`, with `n_seeds` and `scores`.

    Raises:
        ValueError: If a log is damaged or lacks the metric, or the runs are of different tasks.

    Examples:
        >>> import sntd_gym as sn
        >>> sn.across_seeds([9500, 11800, 12040, 10900, 11300])["score"].status
        'ok'
    """
    level = checks.level(confidence_level)
    given = {"runs": runs} if baseline is None else {"runs": runs, "baseline": baseline}
    with gathered():
        groups, timesteps = final_scores(given, metric_name(metric))
    return summary_of_seeds(groups, level, timesteps, checked_range(score_range), paired)


def learning_curve(
    runs: Iterable[Any],
    *,
    metric: str | None = None,
    score_range: tuple[float, float] | None = None,
    confidence_level: float = 0.95,
) -> list[SeedSummary]:
    """`across_seeds` at each timestep at which a run was evaluated. `plot_history` draws it.

    Between two of its own evaluations a run is interpolated, with a warning. It is never carried on beyond its first
    or its last, so a point's `n_seeds` may be less than the number of runs.

    Args:
        runs: One log file, log folder or history for each seed, or a folder or a table of them all.
        metric: As in `across_seeds`.
        score_range: As in `across_seeds`.
        confidence_level: For each point by itself.

    Returns:
        One summary for each point, with its `timesteps`.

    Raises:
        ValueError: If a run has no timesteps, or as `across_seeds` does.

    Examples:
        >>> import sntd_gym as sn
        >>> curve = sn.learning_curve(["logs/0", "logs/1", "logs/2"])  # doctest: +SKIP
        >>> sn.plot_history(curve).savefig("curve.png")  # doctest: +SKIP
    """
    level = checks.level(confidence_level)
    with gathered():
        return curve_of(read_seeds({"runs": runs}, metric_name(metric), {})[0], level, checked_range(score_range))


def curve_of(
    frame: pd.DataFrame, level: float, score_range: Range | None, most_points: int | None = None
) -> list[SeedSummary]:
    timesteps = timesteps_of_curve(frame, most_points)
    points = zip(scores_at(frame, timesteps), timesteps.tolist(), strict=True)
    return [_summary([scores], level, int(timestep), score_range) for scores, timestep in points]
