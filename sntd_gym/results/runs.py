"""The evaluations of training runs, from whatever holds them."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym.readers.logs import SB3_FILE, SB3_NAMES, read_sb3
from sntd_gym.results.history import file_of, load_history
from sntd_gym.results.result import Result
from sntd_gym.stats.interval import UNBIASED, Interval, Target, possible_range, warn


@dataclass
class Evaluation:
    """One run's estimates at one time. `doubts` has the status and the reason of those that may be biased."""

    timesteps: int | None
    scores: dict[str, float]
    targets: dict[str, Target]
    doubts: dict[str, tuple[str, str]]
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def range_of(self, name: str) -> tuple[float, float]:
        """What the score of this name can be at all."""
        return self.ranges.get(name, (-math.inf, math.inf))


@dataclass
class TrainingRun:
    """`label` names it in messages, and `task` holds what is known of its env and its settings."""

    label: str
    evaluations: list[Evaluation]
    task: dict[str, Any]
    file: Path | None = None


def _of_result(result: Result) -> Evaluation:
    found = {name: each for name, each in result.items() if isinstance(each, Interval)}
    return Evaluation(
        result.timesteps,
        {name: each.estimate for name, each in found.items()},
        {name: each.target for name, each in found.items()},
        {name: (each.status, each.reason) for name, each in found.items() if each.status not in UNBIASED},
        {name: possible_range(each._evidence) for name, each in found.items()},
    )


def _of_results(label: str, results: list[Result], file: Path | None = None) -> TrainingRun:
    if not results:
        raise ValueError(f"{label} holds no evaluation. Leave that run out.")
    design = results[-1].design
    is_discounted = any(name not in SB3_NAMES.values() for name in results[-1])
    task = {name: getattr(design, name) for name in ("gamma", "terminal", "truncation") if is_discounted}
    return TrainingRun(label, list(map(_of_result, results)), task | {"env": design.env}, file)


def _of_sb3(file: Path) -> TrainingRun:
    timesteps, tables = read_sb3(file)
    rows = [{name: float(each[i].mean()) for name, each in tables.items()} for i in range(len(timesteps))]
    # A subclass of SB3's callback may log any number as a success.
    are_flags = np.isin(tables.get("success_rate", 0), (0, 1)).all()
    ranges = {"episode_length": (1.0, math.inf)} | ({"success_rate": (0.0, 1.0)} if are_flags else {})
    pairs = zip(timesteps, rows, strict=True)
    evaluations = [Evaluation(t, row, dict.fromkeys(row, "value"), {}, ranges) for t, row in pairs]
    return TrainingRun(str(file), evaluations, {}, file)


def _of_path(path: Path) -> TrainingRun:
    theirs, ours = (path / SB3_FILE, file_of(path, None)) if path.is_dir() else (path, path)
    if not (theirs.is_file() or ours.is_file()):
        raise FileNotFoundError(f"{path} holds no {SB3_FILE} or {file_of(Path(), None)}. Pass a callback's log_path.")
    if not path.is_dir():
        run = _of_sb3(path) if path.suffix == ".npz" else _of_results(str(path), load_history(path), path)
    elif not theirs.is_file():
        run = _of_results(str(ours), load_history(ours), ours)
    else:
        run = _of_sb3(theirs)
        if ours.is_file():
            _add_history(run, _of_results(str(ours), load_history(ours)))
    # The Zoo keeps a run's settings in a folder with the env's id. Reading them would need pickle.
    ids = [each.parent.name for each in (path if path.is_dir() else path.parent).glob("*/config.yml")]
    run.task["env"] = ids[0] if ids else run.task.get("env")
    return run


def _add_history(run: TrainingRun, ours: TrainingRun) -> None:
    """SB3's file says which evaluations the run has. Our history of the same ones adds its other names."""
    extras, run.task = {each.timesteps: each for each in ours.evaluations}, ours.task
    if not all(each.timesteps in extras for each in run.evaluations):
        warn(f"{ours.label} is left out: it has other evaluations than {run.label}. Pass that file to use it.")
        return
    for each in run.evaluations:
        extra = extras[each.timesteps]
        each.doubts = {name: doubt for name, doubt in extra.doubts.items() if name not in each.scores}
        each.scores, each.targets = extra.scores | each.scores, extra.targets | each.targets
        each.ranges = extra.ranges | each.ranges


def _read(label: str, run: Any) -> TrainingRun:
    if isinstance(run, str | Path):
        return _of_path(Path(run))
    if isinstance(run, numbers.Real) and not isinstance(run, bool):
        return TrainingRun(label, [Evaluation(None, {"score": checks.real(label, run)}, {"score": "value"}, {})], {})
    results = [run] if isinstance(run, Result) else run
    if not (isinstance(results, list | tuple) and all(isinstance(each, Result) for each in results)):
        raise TypeError(
            f"{label} must be one run: a result, a history, a log folder or a number, got {checks.show(run)}. Episodes "
            "are not seeds: pass each run's mean."
        )
    return _of_results(label, list(results))


def read_runs(**groups: Any) -> list[list[TrainingRun]]:
    """Each argument's runs, checked to be distinct and of one task."""
    found = []
    for name, runs in groups.items():
        if isinstance(runs, str | Path | Mapping) or not hasattr(runs, "__iter__") or not (runs := list(runs)):
            raise TypeError(f"{name} must be a list with one run for each training seed, got {checks.show(runs)}.")
        found.append([_read(f"{name}[{i}]", run) for i, run in enumerate(runs)])
        _check_distinct(found[-1], runs)
    everything = [run for runs in found for run in runs]
    for key in ("env", "gamma", "terminal", "truncation"):
        known = [run for run in everything if run.task.get(key) is not None]
        if odd := next((run for run in known if run.task[key] != known[0].task[key]), None):
            raise ValueError(
                f"The runs are of different tasks: {known[0].label} has {key}={known[0].task[key]!r}, and {odd.label} "
                f"has {key}={odd.task[key]!r}. Pass the runs of one task."
            )
    files = [run.file.resolve() for run in everything if run.file is not None]
    if twice := next((file for file in files if files.count(file) > 1), None):
        warn(f"{twice} is among both the runs and the baseline, which are taken to be independent.")
    return found


def _check_distinct(runs: list[TrainingRun], given: list[Any]) -> None:
    for j, later in enumerate(runs):
        for i, earlier in enumerate(runs[:j]):
            is_same = given[i] is given[j] and isinstance(given[i], Result | list)
            if is_same or (earlier.file and later.file and earlier.file.samefile(later.file)):
                raise ValueError(f"{later.label} is given twice (also as {earlier.label}). Pass each seed's run once.")
            if (
                later.file
                and earlier.evaluations == later.evaluations
                and len({str(e.scores) for e in later.evaluations}) > 1
            ):
                warn(f"{later.label} holds the same evaluations as {earlier.label}. If it is a copy, leave it out.")
