"""One score for each training seed, and the interval of their mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.estimators.question import CRITIC_BIAS, TD_START
from sntd_gym.experiments.readers.columns import listed
from sntd_gym.experiments.runs import series_of
from sntd_gym.intervals import interval
from sntd_gym.intervals.difference import of_algorithms
from sntd_gym.intervals.evidence import Sample
from sntd_gym.intervals.interval import Interval, Problem, Target
from sntd_gym.intervals.seeds import Scale, lacks_scale, sample_of_seeds

Range = tuple[float, float]

QUIET_ROWS = TD_START, CRITIC_BIAS  # Nobody has asked for them, so they give no warning.
FEWEST_SEEDS = 3  # The allowance for a failed run is calibrated from here on.
_POINTS = 1000, 5000  # A curve has as many as its longest run, within these bounds.
_ROUNDING = 1e-6  # Of a score in single precision.
_UNKNOWN_SCALE = Scale()
_DESCRIBING = ("run", "seed", "least", "most", "target", "cause", "reason")
_MANY_ZEROS = Problem(
    interval.RARE_EVENTS,
    "A third of the seeds or more scored exactly 0, so the mean rests on the few that scored. Another seed may lie "
    "far outside their range. Pass score_range, train more seeds, or report the share of them that scored.",
)
_ALL_EQUAL = Problem(interval.NO_VARIATION, "Every seed that counts scored the same, so they give no error bar.")


@dataclass(frozen=True)
class Scores:
    """The scores of one algorithm on one task.

    Attributes:
        runs, seeds: The label of each, and its seed or "".
        doubt: Why one of them may be biased.
        nothing: What a score of nothing at all has become by normalizing.
    """

    values: np.ndarray
    runs: list[str]
    seeds: Sequence[str] = ()
    scale: Scale = _UNKNOWN_SCALE
    target: Target = "value"
    doubt: Problem | None = None
    nothing: float = 0.0

    def within(self, score_range: Range | None) -> "Scores":
        if score_range is None:
            return self
        low, high = score_range
        slack = _ROUNDING * np.abs(self.values)
        if (outside := (self.values + slack < low) | (self.values - slack > high)).any():
            raise ValueError(
                f"{self.runs[outside.argmax()]} scores {self.values[outside][0]:g}, outside score_range={score_range}. "
                "Pass a range that holds every possible score, before any normalizing."
            )
        scale = Scale.between(low, high)
        return replace(self, values=np.clip(self.values, low, high), scale=scale, nothing=scale.zero)

    def normalized(self, low: float, high: float) -> "Scores":
        least, most, zero, nothing = ((score - low) / (high - low) for score in (*self.scale, self.nothing))
        scale = Scale(least, most, zero if self.scale.zero in self.scale[:2] else 0.0)
        return replace(self, values=(self.values - low) / (high - low), scale=scale, nothing=nothing)

    @property
    def size(self) -> float:
        return float(np.abs(self.values).mean())

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.scale.most - self.scale.least)

    @cached_property
    def sample(self) -> tuple[float, Sample]:
        """Their mean, and its evidence."""
        return sample_of_seeds(self.values, self.scale, self.nothing)


def checked_range(score_range: Any) -> Range | None:
    if score_range is None:
        return None
    ends = [checks.number_or_nan(end) for end in score_range] if np.ndim(score_range) == 1 else []
    if len(ends) != 2 or not ends[0] < ends[1] or np.isinf(ends).all():
        raise ValueError(
            f"score_range must be (low, high) with low < high and at most one of them infinite, like (0, 1000), got "
            f"{checks.show(score_range)}."
        )
    return float(ends[0]), float(ends[1])


def in_pairs(groups: Sequence[Scores]) -> list[Scores]:
    """The scores in an order in which the k-th of all belong together: by their seeds where all of those are known."""
    first = groups[0]
    by_seed = all(len(set(group.seeds) - {""}) == len(group.values) for group in groups)
    for group in groups:
        if len(group.values) != len(first.values) or (by_seed and set(group.seeds) != set(first.seeds)):
            shown = [listed(own.seeds if by_seed else own.runs, 10) for own in (first, group)]
            raise ValueError(
                f"paired=True needs the same seeds throughout, each with a finite score, but got {shown[0]} and "
                f"{shown[1]}. Leave paired out, or keep only the runs that have partners."
            )
    if not by_seed:
        return list(groups)
    orders = [[group.seeds.index(seed) for seed in first.seeds] for group in groups]
    return [replace(g, values=g.values[order], seeds=first.seeds) for g, order in zip(groups, orders, strict=True)]


def _scores_in(rows: Mapping[str, np.ndarray], values: np.ndarray) -> Scores | None:
    """From a row for each run. Those whose value is not a number are left out."""
    kept = np.flatnonzero(np.isfinite(values))
    if not len(kept):
        return None
    runs, seeds, least, most, targets, causes, reasons = (rows[name][kept] for name in _DESCRIBING)
    problem = None
    for run, cause, reason in zip(runs, causes, reasons, strict=True):
        if cause and problem is None:
            problem = Problem(str(cause), f"In {run}: {reason}")
    ends = min(least), max(most)
    scale = Scale.between(*ends) if math.isfinite(ends[1]) else Scale(*ends)  # A length of 1 is not a score of nothing.
    return Scores(values[kept], list(runs), list(seeds), scale, interval.weakest(targets), problem, scale.zero)


def _warn_of_gaps(name: str, lacking: set[str]) -> None:
    if lacking and name not in QUIET_ROWS:
        warn(f"{name} has no finite value in {listed(sorted(lacking), 3)}, so its mean leaves that out.")


def last_scores(frame: pd.DataFrame) -> dict[str, Scores]:
    """For each name, each run's score at its last evaluation."""
    last = series_of(frame)
    last.loc[last["timestep"] < last.groupby("run")["timestep"].transform("max"), "value"] = np.nan
    found = {}
    for name, rows in last.groupby("name", sort=False):
        scores = _scores_in({key: rows[key].to_numpy() for key in _DESCRIBING}, rows["value"].to_numpy())
        _warn_of_gaps(name, set(last["run"]) - set(scores.runs if scores else ()))
        if scores is not None:
            found[name] = scores
    return found


def last_timestep(groups: Sequence[pd.DataFrame]) -> int | None:
    """That of the runs' last evaluations, if they share it."""
    ends = pd.concat(map(series_of, groups)).groupby("run", sort=False)["timestep"].max().dropna()
    if ends.nunique() > 1:
        warn(
            f"The runs' last evaluations are at different timesteps, from {ends.min():,.0f} in {ends.idxmin()} to "
            f"{ends.max():,.0f} in {ends.idxmax()}. A learning curve compares them at equal ones."
        )
    return int(ends.iloc[0]) if ends.nunique() == 1 else None


def scores_at(frame: pd.DataFrame, timesteps: np.ndarray) -> list[dict[str, Scores]]:
    """Those at each timestep. A run is interpolated between its own evaluations, and never carried beyond them."""
    times, values = frame["timestep"].to_numpy(), frame["value"].to_numpy()
    points: list[dict[str, Scores]] = [{} for _ in timesteps]
    for name, series in series_of(frame).groupby("name", sort=False):
        parts = list(map(slice, series["first"], series["after"]))
        lines = np.array([np.interp(timesteps, times[rows], values[rows], np.nan, np.nan) for rows in parts])
        before = np.array([rows.start + np.searchsorted(times[rows][1:], timesteps, "right") for rows in parts])
        described = {
            key: np.asarray(frame[key].array.take(before.ravel())).reshape(before.shape) for key in _DESCRIBING
        }
        _warn_of_gaps(name, set(series["run"][[not np.isfinite(values[rows]).all() for rows in parts]]))
        for index, point in enumerate(points):
            scores = _scores_in({key: table[:, index] for key, table in described.items()}, lines[:, index])
            if scores is not None:
                point[name] = scores
    return points


def spans_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Each run's first and last timestep, as `min` and `max`, and the `size` of its curve."""
    series = series_of(frame)
    if (lacks := series["timestep"].isna()).any():
        run = series["run"][lacks].iloc[0]
        raise ValueError(f"{run} has no timesteps. Pass a log of training, or a callback's history.")
    series["start"] = frame["timestep"].to_numpy()[series["first"]]
    series["size"] = series["after"] - series["first"]
    return series.groupby("run", sort=False).agg(min=("start", "min"), max=("timestep", "max"), size=("size", "max"))


def timesteps_of_curve(frame: pd.DataFrame, most: int | None = None) -> np.ndarray:
    """Those at which any run was evaluated, or an even choice of them."""
    spans = spans_of(frame)
    times = np.sort(frame["timestep"], kind="stable")
    times = times[np.append(True, times[1:] != times[:-1])]
    most = most or int(np.clip(spans["size"].max(), *_POINTS))
    shown = times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]
    if (np.searchsorted(times, spans["max"]) - np.searchsorted(times, spans["min"]) >= spans["size"]).any():
        thinned = f" The curve has {len(shown):,} of their {len(times):,} timesteps." * (len(shown) < len(times))
        warn(f"The runs were evaluated at different timesteps, so each is interpolated between its own.{thinned}")
    short = spans[(spans["min"] > times[0]) | (spans["max"] < times[-1])]
    if len(short):
        counts = ((spans["min"].to_numpy()[:, None] <= shown) & (shown <= spans["max"].to_numpy()[:, None])).sum(axis=0)
        examples = [f"{run} ({first:,.0f} to {last:,.0f})" for run, first, last, _ in short.itertuples()]
        warn(
            f"Not every run lasts from timestep {times[0]:,.0f} to {times[-1]:,.0f}, and none is extrapolated. So "
            f"points rest on {counts.min()} to {counts.max()} seeds. {len(short)} are shorter, such as {examples[0]}."
        )
    return shown


def judged(found: Any, groups: Sequence[Scores], too_few: str) -> Interval:
    """An interval on these scores, with the gravest of its problems. `too_few` is the reason if seeds are lacking."""
    found = replace(found, method=interval.SEEDS)
    fewest = min(len(group.values) for group in groups)
    problem = None
    if all(not group.is_bounded and lacks_scale(group.values, group.nothing) for group in groups):
        problem = _MANY_ZEROS
    if fewest < FEWEST_SEEDS:
        problem = Problem(interval.TOO_FEW_SEEDS, too_few)
    if fewest < 2:
        return interval.flagged(replace(found, low=math.nan, high=math.nan, _evidence=None), problem)
    if found.status == interval.NO_VARIATION:
        return interval.flagged(found, _ALL_EQUAL)
    return interval.flagged(found, next((group.doubt for group in groups if group.doubt), problem))


def shows_scale(groups: Sequence[Scores]) -> bool:
    """Whether a range or the scores on one task show how far scores can differ. Equal seeds then get an interval."""
    return groups[0].is_bounded or bool(np.ptp(np.concatenate([group.values for group in groups])))


def mean_of_seeds(groups: Sequence[Scores], level: float, paired: bool = False) -> Interval:
    """The mean of the first group, minus that of the second if there is one."""
    mean, sample = groups[0].sample
    for baseline in groups[1:]:
        mean -= baseline.sample[0]
        sample = of_algorithms(sample, baseline.sample[1])
    if paired:
        ours, theirs = in_pairs(groups)
        gaps = sample_of_seeds(ours.values - theirs.values, Scale(), 0.0)[1]
        sample = replace(sample, variance=gaps.variance, freedom=gaps.freedom, skew=gaps.skew)
    target = interval.weakest(group.target for group in groups)
    found = interval.confidence_set(np.array([mean]), sample, level, target, is_solved=shows_scale(groups))
    too_few = (
        f"Only {min(len(group.values) for group in groups)} of the {FEWEST_SEEDS} seeds needed have it. Train more."
    )
    return judged(found, groups, too_few)


def of_numbers(label: str, runs: Any) -> Scores | None:
    """A plain list of finite numbers needs no table, which would take ten times as long as their interval."""
    if not (
        isinstance(runs, list | tuple | np.ndarray)
        and len(runs)
        and all(isinstance(run, float | np.floating) or type(run) is int for run in runs)
    ):
        return None
    values = np.array(runs, float)
    return Scores(values, [f"{label}[{index}]" for index in range(len(runs))]) if np.isfinite(values).all() else None
