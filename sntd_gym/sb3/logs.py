"""Results go to SB3's logger: the console, CSV and JSON, and TensorBoard's shaded charts."""

import contextlib
import itertools
import re
import weakref
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from sntd_gym.intervals.interval import OK, ConfidenceSet, Interval

_CONSOLE = ("stdout", "log")
_FILES = ("tensorboard", "csv", "json")
_SUFFIXES = ("", "_low", "_high", "_status")
# SB3's console cuts keys at 36 characters, three of them indentation, and raises if two then coincide.
_LONGEST_ON_CONSOLE = 33 - len("_status")
_BOARDS: "weakref.WeakKeyDictionary[BaseAlgorithm, Board]" = weakref.WeakKeyDictionary()


def _plain(name: str) -> str:
    """SB3 writes CSV headers unquoted."""
    return re.sub(r'[,"\x00-\x1f\x7f]', "_", name)


def section(name: str | None, kind: str = "value") -> str:
    """What a callback's keys begin with."""
    return f"{kind}/" if name is None else f"{kind}/{_plain(name)}/"


def check_names(names: Iterable[str]) -> None:
    owners: dict[str, str] = {}
    for name in names:
        for key in (section(None) + _plain(name) + suffix for suffix in _SUFFIXES):
            if owners.setdefault(key, name) != name:
                raise ValueError(f"The contrasts {owners[key]!r} and {name!r} would both log {key!r}. Rename one.")


@dataclass
class Board:
    """What the callbacks of one `learn` share: the names and files that are taken, and the charts."""

    learning: Any
    names: dict[str | None, int] = field(default_factory=dict)
    files: MutableMapping[Path, Any] = field(default_factory=weakref.WeakValueDictionary)
    charts: dict[str, Any] = field(default_factory=dict)

    def claim_file(self, path: Path, owner: object) -> Path:
        """The path, or a numbered one if another callback has it."""
        paths = itertools.chain([path], (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2)))
        return next(candidate for candidate in paths if self.files.setdefault(candidate.resolve(), owner) is owner)

    def claim(self, name: str | None, owner: object) -> str | None:
        """The name, or a numbered one if another callback has it."""
        others = (f"{name}_{number}" if name else str(number) for number in itertools.count(2))
        return next(
            candidate
            for candidate in itertools.chain([name], others)
            if self.names.setdefault(candidate, id(owner)) == id(owner)
        )


def board_of(model: BaseAlgorithm) -> Board:
    """Each `learn` has its own, which is told by the time at which it began."""
    if model not in _BOARDS or _BOARDS[model].learning != model.start_time:
        _BOARDS[model] = Board(model.start_time)
    return _BOARDS[model]


def _writers(logger: Logger) -> list:
    return [output.writer for output in logger.output_formats if isinstance(output, TensorBoardOutputFormat)]


def add_charts(model: BaseAlgorithm, keys: Iterable[str]) -> None:
    """Tell TensorBoard's Custom Scalars tab to draw each value inside its band. It shows only the last layout."""
    charts = board_of(model).charts
    if new := [key for key in keys if key not in charts]:
        charts.update({key: ["Margin", [key + suffix for suffix in _SUFFIXES[:3]]] for key in new})
        for writer in _writers(model.logger):
            writer.add_custom_scalars({"Value, with its confidence interval": charts})


def record(model: BaseAlgorithm, intervals: Mapping[str, ConfidenceSet], callback: str | None, timesteps: int) -> None:
    """Give the intervals to the model's logger, which writes them at its next dump."""
    logger = model.logger
    scalars = {
        section(callback) + _plain(name): found for name, found in intervals.items() if isinstance(found, Interval)
    }
    add_charts(model, scalars)
    for key, found in scalars.items():
        short = key
        label = key.removeprefix("value/")
        if len(label) > _LONGEST_ON_CONSOLE:
            short = f"value/{label[: _LONGEST_ON_CONSOLE - 6]}~{list(board_of(model).charts).index(key)}"
        entries = dict(zip(_SUFFIXES, (found.estimate, found.low, found.high, found.status), strict=True))
        entries["_method"] = found.method
        if found.target != "value":
            entries["_target"] = found.target
        for suffix, value in entries.items():
            excluded: tuple[str, ...] = () if short == key else _CONSOLE
            if suffix in ("_low", "_high") and found.status != OK:
                # A chart has no room for a status, so a band that cannot be trusted is closed. With NaN for its bounds,
                # TensorBoard would take the estimate for an outlier, and scale it off the chart.
                excluded += ("tensorboard",)
                for writer in _writers(logger):
                    writer.add_scalar(key + suffix, found.estimate, timesteps)
            logger.record(key + suffix, value, exclude=excluded or None)
            if short != key:
                logger.record(short + suffix, value, exclude=_FILES)


def dump(model: BaseAlgorithm, timesteps: int) -> None:
    model.logger.record("time/total_timesteps", timesteps, exclude="tensorboard")
    model.logger.dump(timesteps)


@contextlib.contextmanager
def own_row(model: BaseAlgorithm, timesteps: int) -> Iterator[None]:
    """Write what is recorded meanwhile at this timestep. What training has recorded waits for its own."""
    logger = model.logger
    records: list[Any] = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
    waiting = [dict(each) for each in records]
    for each in records:
        each.clear()
    try:
        yield
        dump(model, timesteps)
    finally:
        for each, entries in zip(records, waiting, strict=True):
            each.clear()
            each.update(entries)
