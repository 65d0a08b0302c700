"""Delimited text, as a program or a person with a spreadsheet saved it."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support import checks, files
from sntd_gym._support.warning import warn
from sntd_gym.experiments.readers import cells, columns
from sntd_gym.experiments.readers.columns import SB3_STEPS, plain

NO_HEADER = "numbered columns"
_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"  # For a file of one column, whose commas are decimal.
_BYTES_SAMPLED, _LINES_SAMPLED = 2**18, 100  # The header is among these.
_SUMMARIES = {"total", "grandtotal", "sum", "mean", "average", "avg", "median", "std", "stdev", "successrate"}
_ROWS_OF_SUMMARY = 10


def read_text(path: Path, text: bytes, is_wanted: Callable[[str], bool], is_as_saved: bool = False) -> pd.DataFrame:
    """The table in the UTF-8 text of this file. Its `attrs` have the "titles" above its header.

    `is_as_saved` says that the text is the file's own bytes.
    """
    data = text.rstrip(b"\0\x1a")
    if re.search(rb"\r[^\n]", data[:_BYTES_SAMPLED]):  # The line ends of an old Mac, or Windows' written twice.
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    lines = data[:_BYTES_SAMPLED].decode(errors="ignore").split("\n")[:_LINES_SAMPLED]
    header, delimiter, own_names = _find_header(path, lines, is_wanted)
    names = own_names or columns.distinct(_fields(lines[header], delimiter))
    start = sum(len(line.encode()) + 1 for line in lines[: header + 1])
    data = _whole_lines(path, data, start, delimiter, SB3_STEPS in names)
    sample = [_fields(line, delimiter) for line in lines[header + 1 :]]
    mark = _decimal_mark(sample, delimiter)
    source: Any = path  # Given a path, pandas reads with several threads.
    if not (is_as_saved and data is text) or b'"' in data[:start]:
        source = io.BytesIO(data)
        source.seek(start)
    table = _parse(path, source, delimiter, mark, max(map(len, [names, *sample])), header + 1)
    table.index += header + 2
    table.attrs = {"label": str(path), "row": "row", "mark": mark, "titles": lines[: max(header, 0)]}
    if own_names[1:]:
        table.attrs["format"] = NO_HEADER
    if table.shape[1] > len(names):
        if (extra := table.iloc[:, len(names) :].notna().to_numpy().any(axis=1)).any():
            raise ValueError(
                f"{columns.where(table, extra)} has more cells than the header's {len(names)}. Put quotes around a "
                f"cell that has {delimiter!r} in it, or use another delimiter."
            )
        table = table.iloc[:, : len(names)]
    table.columns = names
    is_data = _is_data(table)
    return table if is_data.all() else table[is_data]


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.replace("\0", "").strip(" \r")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _delimiter(line: str, below: str) -> str:
    """Spaces delimit only where nothing else does, and the line below is as many values."""
    delimiter = max(_NO_DELIMITER + _DELIMITERS, key=lambda each: len(_fields(line, each)))
    are_values = len(line.split()) == len(below.split()) > 1 and not cells.is_value(below)
    return " " if delimiter == _NO_DELIMITER and are_values and cells.is_value(below.split()[-1]) else delimiter


def _find_header(path: Path, lines: list[str], is_wanted: Callable[[str], bool]) -> tuple[int, str, list[str]]:
    """The first of the lines that look most like one. Without any, the line before the values, and names for them."""
    filled = {index: line for index, line in enumerate(lines) if line.strip(f'{_DELIMITERS} \r"\xa0')}
    if not filled:
        raise columns.NoScoreError(f"{path} is empty. Pass a file with a header and some rows.")
    texts = [line.strip() for line in filled.values()]
    is_bare = all(cells.is_value(text) and "," not in text for text in texts[:-1] or texts)
    if is_bare and (not is_wanted(texts[0]) or texts[0] in texts[1:]):  # "Success" may be a name or an outcome.
        return -1, _NO_DELIMITER, [""]

    candidates = []
    for (index, line), below in zip(filled.items(), [*list(filled.values())[1:], ""], strict=True):
        delimiter = _delimiter(line, below)
        candidates.append((_likeness(_fields(line, delimiter), _fields(below, delimiter), is_wanted), index, delimiter))
    likeness, index, delimiter = max(candidates, key=lambda candidate: candidate[0])
    if any(likeness):
        return index, delimiter, []
    _, index, delimiter = candidates[0]
    first = _fields(lines[index], delimiter)
    counted = [cell for cell in first if cell]
    if counted == [str(number) for number in range(len(counted))] and not is_wanted(str(len(first))):
        return index, delimiter, []  # So pandas heads the columns that have no names.
    if len(first) < 2 or not any(map(cells.is_value, first)):
        raise files.UnknownFormatError(
            f"{path} has no header above its values. It begins with {checks.show(texts[0])}."
        )
    return index - 1, delimiter, [str(number) for number in range(1, len(first) + 1)]


def _likeness(names: list[str], below: list[str], is_wanted: Callable[[str], bool]) -> tuple[bool, bool, int]:
    """A header has values under it, which a title has not. It has no numbers, and it has names that we know."""
    pairs = list(itertools.zip_longest(names, below[: len(names)], fillvalue=""))
    is_outcome = [cells.is_flag_word(name) and plain(cell).startswith(("succe", "fail")) for name, cell in pairs]
    wanted = sum(
        is_wanted(name) and not (outcome or name.isdigit()) for name, outcome in zip(names, is_outcome, strict=True)
    )
    has_values = any(name and cells.is_value(cell) for name, cell in pairs)
    has_numbers = any(cells.is_value(name) and not cells.is_flag_word(name) for name in names)
    return has_values and not has_numbers, has_values and wanted > 0, wanted


def _decimal_mark(sample: list[list[str]], delimiter: str) -> str:
    """The one that the cells show. Otherwise semicolons go with commas, beside which 1.234 may be over a thousand."""
    shown = cells.marks_shown(cell for row in sample for cell in row)
    if delimiter != "," and len(shown) == 1:
        return shown.pop()
    return "," if delimiter == ";" else "."


def _whole_lines(path: Path, data: bytes, start: int, delimiter: str, is_sb3s: bool) -> bytes:
    """A writer that is killed leaves a line with no end, and with fewer cells than the others. SB3 ends every line."""
    *whole, last = data[max(start, len(data) - _BYTES_SAMPLED) :].decode(errors="ignore").split("\n")[-_LINES_SAMPLED:]
    *widths, own = (len(_fields(line.rstrip(f"{delimiter}\r "), delimiter)) for line in [*whole, last])
    if not (0 < own < min(filter(None, widths), default=0) or (whole and last.count('"') % 2) or (is_sb3s and own)):
        return data
    row = 1 + data.count(b"\n")
    warn(f"{path}, row {row}: left out {checks.show(last)}, which is cut short.")
    return data[: data.rindex(b"\n") + 1]


def _parse(path: Path, source: Any, delimiter: str, mark: str, width: int, rows_before: int) -> pd.DataFrame:
    """The source is the path, or else a stream that stands after the `rows_before`."""
    skipped = rows_before if source is path else 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # A column may mix numbers and text.
            return pd.read_csv(
                source,
                compression=None,
                skiprows=skipped,
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal=mark,
                header=None,
                names=range(width),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except pd.errors.ParserError as error:
        found = re.search(r"(line|row) (\d+)", str(error))
        row = f", row {rows_before - skipped + int(found[2]) + (found[1] == 'row')}" if found else ""
        cause = "opens a quote that is not closed" if "EOF" in str(error) else "has more cells than the header"
        raise ValueError(f"{path}{row} {cause}. Correct it, or delete the row.") from None


def _is_data(table: pd.DataFrame) -> np.ndarray:
    """Not an empty row, a total under the table, or a header again, where Monitor files were joined."""
    kept = np.ones(len(table), bool)
    arrays = [column.to_numpy() for _, column in table.items()]
    # A row with a number in it is data or a total, so only the others need a closer look.
    is_doubtful = np.ones(len(table), bool)
    for array in arrays:
        if array.dtype != object:
            is_doubtful &= pd.isna(array)
    if all(array.dtype == object for array in arrays):
        odd_starts = [cell for cell in pd.unique(arrays[0]) if str(cell).startswith(("#", " ", "\xa0"))]
        is_doubtful = (
            pd.isna(arrays[-1]) | (arrays[-1] == table.columns[-1]) | table.iloc[:, 0].isin(odd_starts).to_numpy()
        )
    for row in np.flatnonzero(is_doubtful):
        texts = ["" if pd.isna(array[row]) else str(array[row]).strip() for array in arrays]
        is_header = texts == list(table.columns) and not all(map(cells.is_value, texts))
        kept[row] = any(texts) and not is_header and not texts[0].startswith("#{")
    for row in np.flatnonzero(kept)[-_ROWS_OF_SUMMARY:]:
        label = next((array[row] for array in arrays if not pd.isna(array[row])), "")
        if isinstance(label, str) and plain(label) in _SUMMARIES:
            warn(
                f"{columns.label_of(table)}, row {table.index[row]}: left out {label!r}, which sums up the other rows."
            )
            kept[row] = False
    return kept
