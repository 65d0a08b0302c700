"""`read_runs`: whatever holds training runs becomes one table, from which seeds, tasks and the report are made."""

import math
import numbers
import os
import re
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support import checks
from sntd_gym._support.warning import gathered, warn, with_count
from sntd_gym.accumulation.result import Result
from sntd_gym.estimators.question import AVERAGE_REWARD
from sntd_gym.experiments.readers import curves, folders, formats, logs, roles
from sntd_gym.experiments.readers.columns import NoScoreError, as_table, listed
from sntd_gym.experiments.readers.curves import EVALUATION_TAGS, SCORE, Series
from sntd_gym.experiments.readers.roles import ROLES
from sntd_gym.intervals.interval import status_of

# The columns of our own table of runs, each with what stands for it where a series has none.
_COLUMNS: dict[str, Any] = {
    **{"timestep": math.nan, "value": math.nan, "least": -math.inf, "most": math.inf, "target": "value"},
    **dict.fromkeys(("run", "name", "algorithm", "task", "seed", "cause", "reason", "origin", "is_training"), ""),
    **dict.fromkeys(("env", "gamma", "terminal", "truncation", "settings", "zoo_seed", "path"), ""),
}
_PUBLIC = list(ROLES[:5])

Skipped = dict[Path, Exception | str]


def as_frame(every: Sequence[Series]) -> pd.DataFrame:
    """A row for each score. All but the timesteps and values are categories, as a curve may have millions of rows."""
    sizes = [len(series["value"]) for series in every]
    columns = {}
    for name, default in _COLUMNS.items():
        parts = [default if series.get(name) is None else series[name] for series in every]
        if name in ("timestep", "value"):
            columns[name] = np.concatenate(parts, dtype=float)
            continue
        cells = [list(part) if isinstance(part, np.ndarray) else [part] for part in parts]
        codes, categories = pd.factorize(np.array([cell for own in cells for cell in own], object))
        repeats = [size // len(own) for size, own in zip(sizes, cells, strict=True) for _ in own]
        codes = np.repeat(codes.astype(np.min_scalar_type(-len(categories))), repeats)
        columns[name] = pd.Categorical.from_codes(codes, categories, validate=False)
    return pd.DataFrame(columns, copy=False)


def series_of(frame: pd.DataFrame) -> pd.DataFrame:
    """The last row of each series, with the places in the frame of its `first` row and of the one `after` it."""
    codes = [frame[name].cat.codes.to_numpy() for name in ("run", "name")]
    after = np.append(np.flatnonzero((codes[0][1:] != codes[0][:-1]) | (codes[1][1:] != codes[1][:-1])) + 1, len(frame))
    last = {name: np.asarray(column.array.take(after - 1)) for name, column in frame.items()}
    return pd.DataFrame(last | {"first": np.append(0, after[:-1]), "after": after})


def metric_name(metric: Any) -> str | None:
    """The name under which the user's `metric` is reported."""
    if metric is not None and not (isinstance(metric, str) and metric):
        raise TypeError(f"metric must be the name of one tag or column, got {checks.show(metric)}.")
    return EVALUATION_TAGS.get(metric, metric) if metric else None


def checked_columns(columns: Any) -> dict[str, str]:
    if not isinstance(columns, Mapping | None):
        raise TypeError(f'columns must be a dict, like {{"timestep": "epoch"}}, got {checks.show(columns)}.')
    return {checks.choice("each key of columns", role, ROLES): str(name) for role, name in (columns or {}).items()}


def of_list(label: str, runs: Any, metric: str | None, columns: Mapping[str, str]) -> list[Series]:
    """The runs of a list, each of which is one seed unless it says otherwise, or those of one table."""
    if hasattr(runs, "columns"):
        table = as_table(label, runs)
        if "metric" in getattr(runs, "attrs", {}):
            table.attrs["metric"] = runs.attrs["metric"]
        if found := curves.series_in(table, metric, columns, is_one_run=False):
            return found
        raise logs.unknown_metric(label, metric, table.columns, "" if metric else roles.advice(table, columns))
    if isinstance(runs, str | os.PathLike) and os.path.exists(runs):
        runs = [runs]
    if isinstance(runs, str | Mapping) or not hasattr(runs, "__iter__") or not (runs := list(runs)):
        raise TypeError(f"{label} must be a list with one run for each training seed, got {checks.show(runs)}.")
    try:
        return _of_runs(label, runs, metric, columns)
    except (logs.NoLogError, logs.SeveralRunsError):
        if len(runs) > 1 or not (seeds := _seeds_in(Path(runs[0]))):
            raise
    return _of_runs(label, seeds, metric, columns)


def _seeds_in(folder: Path) -> list[Path]:
    """The runs of a folder that is given as a whole. The folders beside them count too, as they may be empty runs."""
    paths = folders.runs_under(folder)
    if not folders.are_seeds(paths):
        raise ValueError(
            f"The names of the runs in {folder} differ in more than a number. If they are seeds of one algorithm, pass "
            f"each by itself. {folders.advice(folder, paths)}"
        )
    if not paths or paths[0].is_file():
        return paths
    return list(filter(Path.is_dir, formats.visible(Path(os.path.commonpath(paths)), "*")))


def _of_runs(label: str, runs: list[Any], metric: str | None, columns: Mapping[str, str]) -> list[Series]:
    found: list[Series] = []
    empty: list[Exception] = []
    for index, run in enumerate(runs):
        try:
            every = _of_run(f"{label}[{index}]", run, metric, columns, is_one_run=len(runs) > 1)
        except (NoScoreError, logs.NoLogError) as error:
            empty.append(error)
        else:
            found += [series | {"place": index} for series in every]
    if not found:
        raise empty[0]
    for reason in empty:
        warn(f"A run is left out. If it failed, the rest look too good. {reason}")
    places: dict[str, Series] = {}
    for series in filter(lambda series: "origin" in series, found):
        earlier = places.setdefault(series["origin"], series)
        if earlier["place"] != series["place"]:
            raise ValueError(f"{series['run']} is given twice (also as {earlier['run']}). Pass each seed's run once.")
    return found


def _of_run(label: str, run: Any, metric: str | None, columns: Mapping[str, str], is_one_run: bool) -> list[Series]:
    if isinstance(run, str | os.PathLike):
        path = Path(run)
        names = folders.names_of_run(path.name, path) or folders.names_of_run(path.parent.name, path.parent)
        if "task" not in names:
            names.pop("seed", None)  # SB3's number counts the runs in one folder.
        return [names | series | {"path": path} for series in logs.read_path(path, metric, columns, is_one_run)]
    if isinstance(run, numbers.Real) and not isinstance(run, bool):
        score = float(run) if math.isfinite(run) else checks.real(label, run)
        return [{"run": label, "name": metric or SCORE, "timestep": [math.nan], "value": [score]}]
    results = [run] if isinstance(run, Result) else run
    if not (isinstance(results, list | tuple) and all(isinstance(result, Result) for result in results)):
        raise TypeError(
            f"{label} must be one run: a result, a history, a log folder or a number, got {checks.show(run)}. Episodes "
            "are not seeds: pass each run's mean."
        )
    every = logs.of_results(label, results)
    if found := logs.narrowed(every, metric):
        return [series | {"origin": str(id(run))} for series in found]
    raise logs.unknown_metric(label, metric, [series["name"] for series in every])


def of_folder(
    root: Path,
    pattern: str | None,
    metric: str | None,
    columns: Mapping[str, str],
    progress: Callable[[Any], Iterable[Any]] = iter,
) -> tuple[list[Series], Skipped]:
    """The runs under a folder or in a file, each with all its names and one metric, and the paths that were skipped."""
    if not root.exists():
        raise FileNotFoundError(f"{root} does not exist. Pass the folder or the file that holds the runs.")
    paths, unfit = folders.find_runs(root, pattern) if root.is_dir() else ({root: {}}, {})
    skipped: Skipped = dict(unfit)
    if pattern is None and any(root.glob(folders.HISTORY_FILES)):  # The files beside a callback's history are its own.
        skipped = {path: reason for path, reason in unfit.items() if path.is_dir()}
        paths = {path: names for path, names in paths.items() if folders.logs_under(path)}
    name = root.resolve().name if root.is_dir() else root.stem
    is_unnamed = not paths and pattern is None
    if is_unnamed:
        try:
            return _named(_of_one_name(logs.read_path(root, metric, columns, False), {}), name), {}
        except (logs.NoLogError, logs.SeveralRunsError):
            files = formats.visible(root, "*")
            paths = {path: {} for path in files if path.suffix.lower() in folders.TABLE_SUFFIXES}
            skipped = {path: "It is no table." for path in files if path not in paths}

    found = []
    origins: dict[str, Path] = {}
    for path in progress(paths):
        try:
            every = logs.read_path(path, metric, columns, is_one_run="seed" in paths[path])
            if (first := origins.setdefault(every[0]["origin"], path)) != path:
                raise ValueError(f"It is the same run as {first}.")
        except (ValueError, OSError) as error:
            if path == root:
                raise
            skipped[path] = error
        else:
            found += [_with_names(series, paths[path], every) | {"path": path} for series in every]
    failures = [reason for reason in skipped.values() if not isinstance(reason, str)]
    are_runs_deeper = all(isinstance(each, logs.SeveralRunsError) for each in failures)
    if not found and not are_runs_deeper and not (is_unnamed and folders.logs_under(root)):
        most_helpful = max(map(str, failures), key=lambda message: "--columns" in message)
        raise ValueError(f"None of the {len(paths):,} runs can be used. {most_helpful}")
    if not found or (is_unnamed and len(paths) > 1 and not all("task" in series for series in found)):
        seen = listed([str(path.relative_to(root)) for path in [*paths, *skipped]], 3)
        raise FileNotFoundError(
            f"No path under {root} fits {pattern or 'a layout that we know'}, such as {seen}. "
            + folders.advice(root, folders.runs_under(root))
        )
    if is_unnamed and len({(series["path"], series["task"]) for series in found if "task" in series}) > len(paths):
        found = [{"algorithm": series["path"].stem} | series for series in found]  # Each file holds several tasks.
    _check_guessed_tasks(root, [series for series in found if "is_task_guessed" in series])
    return _one_for_each_seed(_named(_of_one_name(found, skipped), name)), skipped


def _check_guessed_tasks(root: Path, every: list[Series]) -> None:
    """A folder's name that is no env's id may be a task's or an algorithm's. The env in our history settles that."""
    pairs = {(series["task"], series.get("env")) for series in every}
    may_be_algorithms = len({env for _, env in pairs if env}) < len(pairs) > 1
    if all(series.get("env") and "has_history" in series for series in every):
        for series in every:
            if may_be_algorithms:
                series["algorithm"] = f"{series.get('algorithm', '')} {series['task']}".strip()
            series["task"] = series["env"]
    elif may_be_algorithms:
        remedy = folders.advice(root, list({series["path"] for series in every}))
        warn(f"{listed(sorted({task for task, _ in pairs}), 5)} are taken for tasks, but may be algorithms. {remedy}")


def _with_names(series: Series, names: Mapping[str, str], every: list[Series]) -> Series:
    """The path names a run, unless a column of its table tells several apart."""
    return series | {
        role: name for role, name in names.items() if all(s.get(role) == every[0].get(role) for s in every)
    }


def _named(every: list[Series], name: str) -> list[Series]:
    return [{"algorithm": name, "task": series.get("env") or name} | series for series in every]


def _of_one_name(every: list[Series], skipped: Skipped) -> list[Series]:
    """The return, or else the reward a step, or else the first name. A run that lacks it is skipped."""
    names = [series["name"] for series in every if np.isfinite(series["value"]).any()] or [every[0]["name"]]
    name = next((name for name in ("episode_return", AVERAGE_REWARD) if name in names), names[0])
    found = [series for series in every if series["name"] == name]
    having = {series["run"] for series in found}
    for series in every:
        if series["run"] not in having and "path" in series:
            skipped[series["path"]] = f"It has no {name}, but {series['name']}."
    return found


def _one_for_each_seed(every: list[Series]) -> list[Series]:
    """Of two runs with one seed, the one that got further counts, or else the later."""

    def order(series: Series) -> tuple[Any, ...]:
        return np.nan_to_num(series["timestep"][-1]), [int(digits) for digits in re.findall(r"[0-9]+", series["run"])]

    kept: dict[Any, Series] = {}
    for series in every:
        key = series["algorithm"], series["task"], series.get("seed", series["run"])
        if (other := kept.setdefault(key, series)) is not series:
            dropped, kept[key] = sorted([other, series], key=order)
            warn(f"Seed {key[2]} comes twice. {kept[key]['run']} counts, and {dropped['run']} does not.")
    return list(kept.values())


def up_to(timestep: int | None, every: list[Series]) -> list[Series]:
    """The runs as if they had ended at this timestep, to which they are interpolated. The others are left out."""
    if timestep is None:
        return every
    found = []
    for series in every:
        times = np.asarray(series["timestep"])
        if not times[0] <= timestep <= times[-1]:
            warn(f"{series['run']} has no score at {timestep:,}. If that run failed, the rest look too good.")
            continue
        count = np.searchsorted(times, timestep) + 1
        cut = series | {key: part[:count].copy() for key, part in series.items() if isinstance(part, np.ndarray)}
        cut["value"][-1] = np.interp(timestep, times, series["value"])
        cut["timestep"][-1] = timestep
        found.append(cut)
    if not found:
        raise ValueError(
            f"No run has scores on both sides of --at {timestep:,}. Pass a timestep that the runs reached."
        )
    return found


def check_seeds(groups: Sequence[pd.DataFrame]) -> None:
    """Each group must be the seeds of one algorithm, and all of one task. They are compared as independent."""
    lasts = list(map(series_of, groups))
    everything = pd.concat(lasts)
    for key in ("task", "env", "gamma", "terminal", "truncation"):
        if len(kinds := everything[everything[key] != ""].drop_duplicates(key)) > 1:
            raise ValueError(
                f"The runs are of different tasks, with several values of {key!r}: {_two(kinds, key)}. Pass the runs "
                "of one task, or use across_tasks or sntd-gym report."
            )
    for frame, runs in zip(groups, (last.drop_duplicates("run") for last in lasts), strict=True):
        if len(kinds := runs[runs["algorithm"] != ""].drop_duplicates("algorithm")) > 1:
            raise ValueError(
                f"The runs are of different algorithms: {_two(kinds, 'algorithm')}. Pass one as the baseline, or use "
                "sntd-gym report."
            )
        for key in ("seed", "zoo_seed"):
            if len(twice := runs[(runs[key] != "") & runs.duplicated(key)]):
                warn(f"Seed {twice[key].iloc[0]} comes twice, once in {twice['run'].iloc[0]}. Leave a repeat out.")
        if len(kinds := runs[runs["settings"] != ""].drop_duplicates("settings")) > 1:
            first, second = (Counter(entries.splitlines()) for entries in kinds["settings"][:2])
            shown = checks.show(" and ".join(sorted((first - second) + (second - first))))
            warn(f"{' and '.join(kinds['run'][:2])} count as seeds, but their saved settings differ: {shown}.")
        if not folders.are_seeds(paths := sorted(set(runs["path"]) - {""})):
            warn(
                f"{paths[0]} and {paths[-1]} count as seeds of one algorithm, but the runs' names differ in more than "
                "a number. If they are not, pass the runs of one, or give sntd-gym report a pattern that parts them."
            )
        _warn_of_copies(frame, runs)
    shared = lasts[0][lasts[0]["origin"].isin({origin for last in lasts[1:] for origin in last["origin"]} - {""})]
    if len(shared):
        warn(f"{shared['run'].iloc[0]} is among both the runs and the baseline, which are taken to be independent.")


def _two(rows: pd.DataFrame, key: str) -> str:
    return ", and ".join(f"{run} has {key}={value!r}" for run, value in rows[["run", key]][:2].to_numpy())


def _warn_of_copies(frame: pd.DataFrame, runs: pd.DataFrame) -> None:
    seen: dict[int, str] = {}
    for run, first, after in runs.loc[runs["origin"] != "", ["run", "first", "after"]].to_numpy():
        values = frame["value"].to_numpy()[first:after]
        if values.min() < values.max() and (earlier := seen.setdefault(zlib.crc32(values), run)) != run:
            warn(f"{run} holds the same evaluations as {earlier}. If it is a copy, leave it out.")


def read_runs(
    source: Any, *, pattern: str | None = None, metric: str | None = None, columns: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Any logs as one table, which `across_seeds`, `learning_curve` and `across_tasks` take.

    Args:
        source: A folder of runs, a log file, a list with the log or the history of each seed, or a DataFrame.
        pattern: A run's path under the folder, such as `"{algorithm}/{task}/seed_{seed}"`, where `*` stands for any
            text. The layouts of SB3, the RL Zoo, CleanRL, RLlib, Spinning Up and Tianshou need none.
        metric: The tag or column to read, in which `*` stands for any text. The default is the return.
        columns: Maps "algorithm", "task", "seed", "timestep" or "value" to the table's own name for that column.
            "metric" names a column that says what each row's value is. Without a header, the columns are numbered
            from 1. A name such as "lr+gamma" joins several.

    Returns:
        A DataFrame with the columns `algorithm`, `task`, `seed`, `timestep` and `value`, and a row for each score.
        A final score has NaN as its timestep.

    Raises:
        ValueError: If a table does not say what its rows are, or lacks the metric. The message lists its columns.
        FileNotFoundError: If no run is found.

    Examples:
        >>> import pandas as pd
        >>> import sntd_gym as sn
        >>> table = pd.DataFrame({"run": [1, 1, 2, 2], "epoch": [1, 2, 1, 2], "gain": [3.0, 8.0, 4.0, 9.0]})
        >>> sn.read_runs(table, metric="gain", columns={"timestep": "epoch"})["value"].tolist()
        [3.0, 8.0, 4.0, 9.0]
    """
    metric = metric_name(metric)
    columns = checked_columns(columns)
    is_path = isinstance(source, str | os.PathLike)
    if pattern is not None and not (isinstance(pattern, str) and is_path and os.path.isdir(source)):
        raise ValueError(
            f"pattern={checks.show(pattern)} must be text, and describes the paths under a folder. Pass one."
        )
    with gathered():
        if is_path:
            every, skipped = of_folder(Path(source), pattern, metric, columns)
            for line in lines_of_skipped(skipped):
                warn(line)
        else:
            every = _named(_of_one_name(of_list("source", source, metric, columns), {}), "unnamed")
        frame = as_frame(every)
        for _, runs in frame.groupby(["algorithm", "task"], observed=True):
            check_seeds([runs])
        doubtful = frame.loc[frame["cause"] != "", ["run", "cause", "reason"]]
        for run, cause, reason in doubtful.drop_duplicates().to_numpy():
            warn(f"The table does not show that a score of {run} has the status {status_of(cause)}: {reason}")

    keys = [(series["algorithm"], series["task"], series.get("seed")) for series in every]
    counts = Counter(keys)
    seeds = [key[2] if key[2] and counts[key] == 1 else series["run"] for key, series in zip(keys, every, strict=True)]
    table = frame[_PUBLIC].astype({"algorithm": str, "task": str})
    are_numbers = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", seed) for seed in seeds)
    table["seed"] = np.repeat(
        np.array(seeds, np.int64 if are_numbers else object), [len(series["value"]) for series in every]
    )
    if not (table["timestep"] % 1).to_numpy().any():
        table["timestep"] = table["timestep"].astype(np.int64)
    table.attrs["metric"] = every[0]["name"]
    return table


def lines_of_skipped(skipped: Skipped) -> list[str]:
    """One for each kind of reason, which for an error is the place that raised it."""
    kinds: dict[Any, list[str]] = {}
    for path, reason in sorted(skipped.items()):
        place = reason if isinstance(reason, str) else traceback.extract_tb(reason.__traceback__)[-1][:2]
        kinds.setdefault(place, []).append(f"Skipped {path}: {reason}")
    return list(map(with_count, kinds.values()))
