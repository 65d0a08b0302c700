"""The history of a training run: one JSON line for each evaluation."""

import csv
import io
import itertools
import math
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path

from sntd_gym._support import checks, files
from sntd_gym._support.state import VERSION
from sntd_gym._support.warning import warn
from sntd_gym.accumulation.result import Result
from sntd_gym.intervals.interval import Interval
from sntd_gym.intervals.table import as_cell

_KIND = "sntd-gym-history"
_FILE_NAME = "evaluations.jsonl"
CSV_COLUMNS = (
    "timesteps",
    "name",
    "estimate",
    "low",
    "high",
    "confidence_level",
    "target",
    "status",
    "n_steps",
    "method",
)


def _file(path: Path) -> Path:
    return path if path.suffix == ".jsonl" or path.is_file() else path / _FILE_NAME


def file_of(path: Path, name: str | None) -> Path:
    """In a folder, each named callback has its own."""
    if name is None or _file(path) == path:
        return _file(path)
    return path / f"evaluations-{urllib.parse.quote(name, safe='')}.jsonl"


def is_history(file: Path) -> bool:
    with file.open("rb") as handle:
        return _KIND.encode() in handle.read(400).replace(b"\0", b"")  # An editor may have saved it as UTF-16.


def append(path: Path, result: Result) -> None:
    files.append_record(_file(path), _KIND, VERSION, result.to_dict())


def set_aside(file: Path) -> None:
    """Keep an earlier run's history under the first free name, such as `evaluations.jsonl.1`."""
    if file.exists():
        names = (file.with_name(f"{file.name}.{number}") for number in itertools.count(1))
        file.rename(next(name for name in names if not name.exists()))


def load_history(path: str | Path) -> list[Result]:
    """Read the results that a callback logged. A line that a killed process left incomplete is skipped, with a warning.

    Args:
        path: The callback's `log_path`, or the `evaluations.jsonl` in it.

    Returns:
        One `Result` for each evaluation, with its `timesteps`.

    Raises:
        FileNotFoundError: If there is no history at `path`.
        ValueError: If the file is of another kind, or of a newer format.

    Examples:
        >>> import sntd_gym as sn
        >>> history = sn.load_history("logs")  # doctest: +SKIP
        >>> [result["start"].low for result in history]  # doctest: +SKIP
    """
    file = _file(checks.path("path", path))
    if not file.exists():
        raise FileNotFoundError(
            f"path={str(path)!r} holds no history. Pass the callback's log_path, or its {_FILE_NAME}."
        )
    return list(results_in(file))


def results_in(file: Path) -> Iterator[Result]:
    for number, record in files.read_records(file, _KIND, VERSION, warn):
        try:
            yield Result.from_dict(record)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{file}, line {number}, is not a valid result ({error!r}). Restore or delete the line."
            ) from None


def as_history(history: str | Path | Iterable[Result]) -> list[Result]:
    if isinstance(history, str | Path):
        return load_history(history)
    results = [history] if isinstance(history, Result) else list(history)
    if not all(isinstance(result, Result) for result in results):
        raise TypeError(
            f"history must be a path or a list of results, like callback.history, got {checks.show(history)}."
        )
    return results


def export_csv(history: str | Path | Iterable[Result], path: str | Path) -> None:
    """Write a history as a UTF-8 table, with a row for each evaluation and contrast.

    A joint region gets a row for each coordinate. A name that looks like a formula gets `'` before it.

    Args:
        history: A list of results, such as `callback.history`, or a callback's `log_path`.
        path: The file to write.

    Raises:
        ValueError: If `path` is the history's own file.

    Examples:
        >>> import tempfile
        >>> import sntd_gym as sn
        >>> result = sn.evaluate_episodes([212, 187, 240, 199, 225, 203])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sn.export_csv([result], f"{folder}/value.csv")
    """
    path = checks.path("path", path)
    text = io.StringIO()
    if isinstance(history, str | Path) and path.resolve() == _file(Path(history)).resolve():
        raise ValueError(f"path={str(path)!r} is the history itself. Choose another file.")
    writer = csv.writer(text)
    writer.writerow(CSV_COLUMNS)
    for result in as_history(history):
        for name, found in result.items():
            if isinstance(found, Interval):
                rows = [(name, found.estimate, found.low, found.high)]
            else:
                rows = [(f"{name}[{i}]", value, math.nan, math.nan) for i, value in enumerate(found.estimate.tolist())]
            for label, *numbers in rows:
                cells = ["" if math.isnan(number) else number for number in numbers]  # type: ignore[arg-type]
                writer.writerow(
                    [
                        result.timesteps,
                        as_cell(label),
                        *cells,
                        found.confidence_level,
                        as_cell(found.target),
                        as_cell(found.status),
                        result.n_steps,
                        as_cell(found.method),
                    ]
                )
    with files.replacing(path) as file:
        file.write(text.getvalue().encode())
