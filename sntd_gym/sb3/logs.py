"""Results go to SB3's logger: the console, CSV and JSON, and TensorBoard's shaded charts."""

import math
import re
from collections.abc import Iterable, Mapping

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from sntd_gym.inference.interval import OK, ConfidenceSet, Interval

_CONSOLE, _FILES = ("stdout", "log"), ("tensorboard", "csv", "json")
_SUFFIXES = ("", "_low", "_high", "_status")
# SB3's console cuts keys at 36 characters, three of them indentation, and raises if two then coincide.
_LONGEST_ON_CONSOLE = 33 - len("_status")


def _key(name: str) -> str:
    """SB3 writes CSV headers unquoted."""
    return "value/" + re.sub(r'[,"\x00-\x1f\x7f]', "_", name)


def check_names(names: Iterable[str]) -> None:
    owners: dict[str, str] = {}
    for name in names:
        for key in (_key(name) + suffix for suffix in _SUFFIXES):
            if owners.setdefault(key, name) != name:
                raise ValueError(f"The contrasts {owners[key]!r} and {name!r} would both log {key!r}. Rename one.")


def _writers(logger: Logger) -> list:
    return [each.writer for each in logger.output_formats if isinstance(each, TensorBoardOutputFormat)]


def add_layout(logger: Logger, names: Iterable[str]) -> None:
    """Tell TensorBoard's Custom Scalars tab to draw each value inside its band."""
    charts = {_key(name): ["Margin", [_key(name) + suffix for suffix in _SUFFIXES[:3]]] for name in names}
    for writer in _writers(logger):
        writer.add_custom_scalars({"Value, with its confidence interval": charts})


def record(logger: Logger, intervals: Mapping[str, ConfidenceSet], timesteps: int) -> None:
    for index, (name, found) in enumerate(intervals.items()):
        if not isinstance(found, Interval):
            continue
        key, label = _key(name), _key(name).removeprefix("value/")
        short = label if len(label) <= _LONGEST_ON_CONSOLE else f"{label[: _LONGEST_ON_CONSOLE - 6]}~{index}"
        short = "value/" + short
        for suffix, value in zip(_SUFFIXES, (found.estimate, found.low, found.high, found.status), strict=True):
            excluded: tuple[str, ...] = () if short == key else _CONSOLE
            if suffix in ("_low", "_high") and found.status != OK:
                # A chart has no room for a status, so it gets no band that cannot be trusted.
                excluded += ("tensorboard",)
                for writer in _writers(logger):
                    writer.add_scalar(key + suffix, math.nan, timesteps)
            logger.record(key + suffix, value, exclude=excluded or None)
            if short != key:
                logger.record(short + suffix, value, exclude=_FILES)
    logger.record("time/total_timesteps", timesteps, exclude="tensorboard")
    logger.dump(timesteps)
