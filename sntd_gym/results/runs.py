"""The runs that a user passes for one task, checked to be distinct and of that one task."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.readers.curves import EVALUATION_TAGS
from sntd_gym.results.evaluations import Evaluation, TrainingRun
from sntd_gym.results.sources import read_run


def metric_name(metric: Any) -> str | None:
    """The name under which the user's `metric` is reported."""
    if metric is not None and not (isinstance(metric, str) and metric):
        raise TypeError(f"metric must be the name of one tag or column, got {checks.show(metric)}.")
    return EVALUATION_TAGS.get(metric, metric) if metric else None


def read_runs(groups: Mapping[str, Any], metric: str | None) -> list[list[TrainingRun]]:
    """`groups` maps the name of each argument to its runs."""
    given = {name: _listed(name, runs) for name, runs in groups.items()}
    found = [
        [each for i, run in enumerate(runs) for each in read_run(f"{name}[{i}]", run, metric)]
        for name, runs in given.items()
    ]
    check_runs(found)
    return found


def _listed(name: str, runs: Any) -> list[Any]:
    if isinstance(runs, str | os.PathLike) and os.path.isfile(runs):  # It may hold several seeds.
        return [runs]
    if isinstance(runs, str | Mapping) or not hasattr(runs, "__iter__") or not (listed := list(runs)):
        raise TypeError(f"{name} must be a list with one run for each training seed, got {checks.show(runs)}.")
    return listed


def check_runs(groups: Sequence[Sequence[TrainingRun]]) -> None:
    for runs in groups:
        _check_distinct(runs)
    everything = [run for runs in groups for run in runs]
    for key in ("env", "gamma", "terminal", "truncation"):
        known = [run for run in everything if run.task.get(key) is not None]
        if odd := next((run for run in known if run.task[key] != known[0].task[key]), None):
            raise ValueError(
                f"The runs are of different tasks: {known[0].label} has {key}={known[0].task[key]!r}, and {odd.label} "
                f"has {key}={odd.task[key]!r}. Pass the runs of one task."
            )
    others = {run.origin for runs in groups[1:] for run in runs} - {None}
    if twice := next((run for run in groups[0] if run.origin in others), None):
        warn(f"{twice.label} is among both the runs and the baseline, which are taken to be independent.")


def _check_distinct(runs: Sequence[TrainingRun]) -> None:
    origins: dict[Any, TrainingRun] = {}
    contents: dict[Any, TrainingRun] = {}
    for run in runs:
        if run.origin is None:
            continue
        if (earlier := origins.setdefault(run.origin, run)) is not run:
            raise ValueError(f"{run.label} is given twice (also as {earlier.label}). Pass each seed's run once.")
        scores = tuple(tuple(each.scores.values()) for each in run.evaluations)
        if len(set(scores)) > 1 and (earlier := contents.setdefault(scores, run)) is not run:
            warn(f"{run.label} holds the same evaluations as {earlier.label}. If it is a copy, leave it out.")


def last_evaluations(groups: Sequence[Sequence[TrainingRun]]) -> tuple[list[dict[str, Evaluation]], int | None]:
    """Each run's last one by its label, and their timestep if they share it."""
    last = [{run.label: run.last() for run in runs} for runs in groups]
    ends = {each.timesteps: label for group in last for label, each in group.items() if each.timesteps is not None}
    if len(ends) > 1:
        warn(
            f"The runs' last evaluations are at different timesteps, from {min(ends):,} in {ends[min(ends)]} to "
            f"{max(ends):,} in {ends[max(ends)]}. A learning curve compares them at equal ones."
        )
    return last, next(iter(ends)) if len(ends) == 1 else None
