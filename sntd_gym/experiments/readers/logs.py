"""One run's folder, file or results become its series of scores."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support.warning import quiet, tell, warn
from sntd_gym.accumulation.result import Result
from sntd_gym.experiments import history
from sntd_gym.experiments.readers import curves, folders, formats, roles, settings, text
from sntd_gym.experiments.readers.columns import NoScoreError, listed
from sntd_gym.experiments.readers.curves import EPISODE_NAMES, Series
from sntd_gym.experiments.readers.events import EVENT_FILES, read_events
from sntd_gym.intervals.interval import Interval, cause_of, is_unbiased, possible_range


class NoLogError(FileNotFoundError):
    """A folder holds no log that we know."""


class SeveralRunsError(ValueError):
    """A folder holds the logs of more than one run."""


def unknown_metric(label: str, metric: str | None, names: Iterable[str], advice: str = "") -> NoScoreError:
    wanted = "no evaluations" if metric is None else f"no metric {metric!r}"
    return NoScoreError(
        f"{label} has {wanted}. Pass one of these as the metric, where * stands for any text: "
        f"{listed(sorted(set(names)))}.{advice}"
    )


def read_path(path: Path, metric: str | None, columns: Mapping[str, str], is_one_run: bool) -> list[Series]:
    """Of a folder, the first log that has the metric is read. What a callback saved has every digit, so it leads."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Pass a run's log folder, or a file in it.")
    places = _places_of_logs(path) if path.is_dir() else {}
    ours = _history_in(_only(path, places[folders.HISTORY_FILES])) if folders.HISTORY_FILES in places else path
    saved = of_results(str(ours), history.results_in(ours)) if ours.is_file() and history.is_history(ours) else []
    saved = [series | {"origin": _origin(ours)} for series in saved]
    names = {series["name"] for series in saved}
    found = [] if formats.SB3_FILE in places else narrowed(saved, metric)
    postponed = None
    for rank, (file, table) in enumerate(() if found else _tables(path, places, metric, columns)):
        if metric is None and rank and formats.is_monitor(table):  # Beside other logs, they are training's.
            break
        try:
            found = curves.series_in(table, metric, columns, is_one_run)
        except curves.LacksTimestepsError as error:
            postponed = error
        found = [
            series | {"origin": _origin(file) + series["run"].removeprefix(table.attrs["label"])} for series in found
        ]
        if saved and file.name == formats.SB3_FILE:
            found = _with_history(found, saved, metric, table)
        if found and file.match(EVENT_FILES):
            found = _with_history_beside(found, file.parent.parent)
        if found:
            break
    if found:
        saved_settings = settings.saved_in(path if path.is_dir() else path.parent)
        return [series | saved_settings for series in found]

    if postponed is not None:
        raise postponed
    advice = ""
    for _, table in _tables(path, places, "*" if path.is_dir() else "", columns):
        names |= curves.names_in(table, columns).keys()
        if metric is None and "sessions" not in table.attrs:
            advice = advice or roles.advice(table, columns)
        if table.attrs.get("format") == text.NO_HEADER:
            advice += f" It has no header, so its columns are numbered. {formats.FORMATS}"
    if names or path.is_file():
        raise unknown_metric(str(path), metric, names, advice)
    raise NoLogError(
        f"{path} holds no {formats.SB3_FILE}, history, {', '.join(folders.TABLES[:5])}, TensorBoard scalars or Monitor "
        f"files. Pass a run's log folder, or the file itself. {formats.FORMATS}"
    )


def _places_of_logs(folder: Path) -> dict[str, list[Path]]:
    """The folder's own logs, and events at any depth. If it has none of its own, all that lie deeper."""
    found = folders.logs_under(folder)
    if [folder] in found.values():
        return {kind: places for kind, places in found.items() if places == [folder] or kind == EVENT_FILES}
    for kind in found.keys() - {formats.MONITOR_FILES}:  # One run may have those of training and of evaluation.
        _only(folder, found[kind])
    return found


def _only(folder: Path, places: list[Path]) -> Path:
    if len(places) > 1:
        shown = listed([str(place.relative_to(folder)) for place in places], 5)
        raise SeveralRunsError(f"{folder} holds several runs, in {shown}. {folders.advice(folder, places)}")
    return places[0]


def _history_in(folder: Path) -> Path:
    """That of the callback without a name, or else the only one."""
    files = formats.visible(folder, folders.HISTORY_FILES)
    unnamed = history.file_of(folder, None)
    return unnamed if unnamed in files else _only(folder, files)


def _tables(
    path: Path, places: Mapping[str, list[Path]], metric: str | None, columns: Mapping[str, str]
) -> Iterator[tuple[Path, pd.DataFrame]]:
    """Each table at this path, with its first file. They may lack what does not fit the metric."""
    is_wanted = functools.partial(curves.is_wanted, metric if metric != "*" else None, columns)
    if path.is_file() and not history.is_history(path):
        is_events = path.match(EVENT_FILES)
        yield path, read_events(path, [path]) if is_events else formats.read_file(path, is_wanted)
    for kind in places:
        folder = _only(path, places[kind])
        files = formats.visible(folder, kind)
        if kind == EVENT_FILES:
            yield files[0], read_events(folder, files + formats.visible(folder, f"*/{kind}"))
        elif kind == formats.MONITOR_FILES:
            yield files[0], formats.read_monitors(folder, files, is_wanted)
        elif kind == formats.SB3_FILE or (kind in folders.TABLES and files[0].stat().st_size):
            yield files[0], formats.read_file(files[0], is_wanted)


def _origin(file: Path) -> str:
    """A name for the file that all paths to it share."""
    status = file.stat()
    return f"{status.st_dev} {status.st_ino or file.resolve()}"


def _with_history(found: list[Series], saved: list[Series], metric: str | None, table: pd.DataFrame) -> list[Series]:
    """SB3's file says which evaluations the run has. Our history of the same ones adds its other names."""
    if not np.isin(table.index, saved[0]["timestep"]).all():
        warn(f"{saved[0]['run']} is left out: it has other evaluations than {table.attrs['label']}. Pass it by itself.")
        return found
    in_file = curves.names_in(table, {})
    extras = narrowed([series for series in saved if series["name"] not in in_file], metric)
    for series in extras:
        kept = np.isin(series["timestep"], table.index)
        series |= {key: value[kept] for key, value in series.items() if isinstance(value, np.ndarray)}
        series["run"] = table.attrs["label"]
    origin = {"origin": found[0]["origin"]} if found else {}
    return [series | {"env": saved[0]["env"], "has_history": True} | origin for series in found + extras]


def _with_history_beside(found: list[Series], folder: Path) -> list[Series]:
    """Events lack the env and the statuses. A history may have the same evaluations, among those of other trainings."""
    logged = {each["name"]: dict(zip(each["timestep"], each["value"], strict=True)) for each in found}
    for file in formats.visible(folder, f"{folders.HISTORY_FILES}*"):  # One that was set aside has a number.
        with quiet(), contextlib.suppress(ValueError):
            results = [result for result in history.results_in(file) if _is_logged(result, logged)]
            for saved in of_results(found[0]["run"], results):
                found = [each | saved if _have_same_steps(each, saved) else each for each in found]
    return found


def _is_logged(result: Result, logged: Mapping[str, Mapping[Any, float]]) -> bool:
    names = logged.keys() & result.keys()
    in_events = [logged[name].get(result.timesteps, math.nan) for name in names]
    return np.array_equal(in_events, np.array([result[name].estimate for name in names], np.float32), equal_nan=True)


def _have_same_steps(first: Series, second: Series) -> bool:
    return first["name"] == second["name"] and np.array_equal(first["timestep"], second["timestep"])


def of_results(label: str, results: Iterable[Result]) -> list[Series]:
    """A history has more to say than a log: what a score can be at all, what it estimates, and why it may be biased."""
    rows: dict[str, dict[int, Any]] = {}
    timesteps = []
    for index, result in enumerate(results):
        timesteps.append(math.nan if result.timesteps is None else result.timesteps)
        for name, found in result.items():
            if isinstance(found, Interval):
                doubt = ("", "") if is_unbiased(found) else (cause_of(found), found.reason)
                row = found.estimate, *possible_range(found._evidence), found.target, *doubt
                rows.setdefault(name, {})[index] = row
    if not timesteps:
        raise NoScoreError(f"{label} holds no evaluation. Leave that run out.")
    tell("the evaluations of our own history")
    kept = np.flatnonzero(curves.standing(label, np.array(timesteps, float)))
    design = result.design
    lacking = (math.nan, -math.inf, math.inf, "value", "", "")
    every = []
    for name, own in rows.items():
        columns = map(np.array, zip(*(own.get(index, lacking) for index in kept.tolist()), strict=True))
        series: Series = dict(zip(("value", "least", "most", "target", "cause", "reason"), columns, strict=True))
        series |= {"run": label, "name": name, "timestep": np.array(timesteps, float)[kept]}
        series |= {"env": design.env, "has_history": True}
        if name not in EPISODE_NAMES.values():  # A mean of episodes does not depend on the discount.
            series |= {key: repr(getattr(design, key)) for key in ("gamma", "terminal", "truncation")}
        every.append(series)
    return every


def narrowed(every: list[Series], metric: str | None) -> list[Series]:
    if metric is None:
        return every
    names = curves.matching(metric, {series["name"]: series["name"] for series in every})
    if len(names) > 1:
        raise curves.several(every[0]["run"], metric, names)
    return [series | {"name": metric} for series in every if series["name"] in names]
