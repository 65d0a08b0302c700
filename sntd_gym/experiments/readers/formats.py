"""Each kind of file becomes a table. A kind is known by its first bytes, whatever the file is called."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support import checks, files
from sntd_gym._support.warning import warn
from sntd_gym.experiments.history import CSV_COLUMNS
from sntd_gym.experiments.readers import columns, text
from sntd_gym.experiments.readers.columns import as_table
from sntd_gym.experiments.readers.names import differ

SB3_FILE = "evaluations.npz"
LEROBOT_FILE = "eval_info.json"
MONITOR_FILES = "*monitor.csv"
SB3_COLUMNS = {"results": "episode_return", "ep_lengths": "episode_length", "successes": "is_success"}
FORMATS = (
    "We read delimited text, JSON, JSON Lines, xlsx, NumPy's .npy and .npz, and TensorBoard's events. For anything "
    "else, save the table as CSV, or load it into a pandas DataFrame and pass that: to read_runs with the columns "
    "algorithm, task, seed, timestep and value, or to evaluate_episodes with a row for each episode."
)

_BAD_ARCHIVE = (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)
_MOST_XLSX_BYTES = 2**25  # Unpacked. It takes some twenty seconds.
_BYTES_AT_ONCE = 2**22  # Of JSON Lines, as objects take ten times the room of their text.

IsWanted = Callable[[str], bool]  # Whether the caller has use for a column of this name.


def visible(folder: Path, pattern: str) -> list[Path]:
    """Without the hidden files that macOS puts into archives."""
    return sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))


def read_file(path: Path, is_wanted: IsWanted) -> pd.DataFrame:
    files.check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(8)
    try:
        if head.startswith(b"\x93NUMPY"):
            return _read_npy(path)
        if path.suffix.lower() == ".npz" or head.startswith(b"PK\x03\x04"):
            return _read_archive(path, is_wanted)
        data = files.read_as_utf8(path)
        if re.match(rb'\s*(\{\s*"|\[\s*([\[{]|-?[\d.e+-]+\s*[,\]]|true|false))', data):
            return _read_json(path, data, is_wanted)
        table = text.read_text(path, data, is_wanted, is_as_saved=data.isascii() and len(data) == path.stat().st_size)
        if tuple(table.columns) == CSV_COLUMNS:  # What `export_csv` wrote. Its "method" is no algorithm.
            table = table[["timesteps", "name", "estimate"]].set_axis(["timestep", "metric", "value"], axis=1)
        return table
    except files.UnknownFormatError as error:
        raise ValueError(f"{error} {FORMATS}") from None
    except MemoryError:
        raise ValueError(f"{path} does not fit into the memory. Pass the part that you need as a DataFrame.") from None


def _read_npy(path: Path) -> pd.DataFrame:
    """An array has no names. Two columns of which the first counts up are timesteps and values."""
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise files.UnknownFormatError(f"{path} is torn, or is no array of numbers ({error}).") from None
    if array.ndim == 2 and array.shape[1] == 2 and (np.diff(array[:, 0]) > 0).all() and not (array[:, 0] % 1).any():
        return as_table(str(path), {"step": array[:, 0], "value": array[:, 1]})
    if array.size != max(array.shape, default=0):
        raise files.UnknownFormatError(f"{path} has the shape {array.shape}, and does not say what its axes are.")
    table = as_table(str(path), array.ravel())
    table.attrs["format"] = "array"
    return table


def _read_archive(path: Path, is_wanted: IsWanted) -> pd.DataFrame:
    """Both NumPy's archives and Excel's workbooks are zip files."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            is_workbook = "xl/workbook.xml" in archive.namelist()
        files.check_size(path, size, _MOST_XLSX_BYTES if is_workbook else files.MOST_BYTES)
        with path.open("rb") as file:
            if is_workbook:
                sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
            else:
                arrays = dict(np.load(file, allow_pickle=False))
                return _of_sb3(path, arrays) if "results" in arrays else as_table(str(path), arrays)
    except files.TooLargeError:
        raise
    except _BAD_ARCHIVE as error:
        if path.suffix.lower() != ".npz":
            raise files.UnknownFormatError(f"{path} is torn, or is no workbook ({error}).") from None
        raise ValueError(
            f"{path} is torn, empty, or not the {SB3_FILE} of SB3's EvalCallback ({error}). Restore it, or leave "
            "that run out."
        ) from None
    filled = {name: sheet for name, sheet in sheets.items() if sheet.size}
    if len(filled) != 1:
        raise ValueError(f"{path} must have one sheet with data, and has {list(filled)}. Save that one by itself.")
    sheet = _unmerged(path, filled.popitem()[1])
    return text.read_text(path, sheet.to_csv(header=False, index=False).encode(), is_wanted)


def _unmerged(path: Path, sheet: pd.DataFrame) -> pd.DataFrame:
    """A cell that spans several rows is repeated in each. pandas leaves all but the first empty."""
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(path) as archive:
        contents = b"".join(archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    grid = sheet.to_numpy(copy=True)
    for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', contents):
        left, top, right, bottom = range_boundaries(span.decode())
        if left == right:
            grid[top:bottom, left - 1 : left] = grid[top - 1 : top, left - 1 : left]
    return pd.DataFrame(grid)


def _of_sb3(path: Path, arrays: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each episode of each evaluation. SB3 logs no success for an episode that does not report one."""
    timesteps = arrays["timesteps"].astype(np.int64)
    if timesteps.ndim != 1 or not len(timesteps) or len(arrays["results"]) != len(timesteps):
        raise ValueError("it has no evaluations, or not one for each timestep")
    episodes = arrays["results"].size // len(timesteps)
    found = {}
    for key in [key for key in SB3_COLUMNS if key in arrays]:
        if len(arrays[key]) == len(timesteps):
            rows = arrays[key].astype(float).reshape(len(timesteps), -1)
            found[SB3_COLUMNS[key]] = np.pad(rows, [(0, 0), (0, episodes)])[:, :episodes].ravel()
        else:
            warn(f"{path}: {key} is left out, because only {len(arrays[key])} of {len(timesteps)} evaluations have it.")
    table = pd.DataFrame(found, np.repeat(timesteps, episodes))
    table.attrs = {"label": str(path), "row": "timestep", "format": SB3_FILE, "episodes": episodes}
    return table


def _read_json(path: Path, data: bytes, is_wanted: IsWanted) -> pd.DataFrame:
    if re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", data) or path.suffix.lower() in (".jsonl", ".ndjson"):
        return _read_json_lines(path, data, is_wanted)
    try:
        content = json.loads(data)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}, is not JSON: {error.msg}. Restore the file.") from None
    except RecursionError:
        raise files.UnknownFormatError(f"{path} is nested too deeply to be a table.") from None
    try:
        if isinstance(content, dict) and content.keys() & {"per_episode", "per_task"}:
            return _of_lerobot(path, content)
        if isinstance(content, dict) and not any(isinstance(value, list) for value in content.values()):
            return _read_json_lines(path, json.dumps(content).encode(), is_wanted)
        if isinstance(content, list) and isinstance(content[0], list):  # TensorBoard's download.
            wall_time, steps, values = np.array(content, float).T
            if wall_time.min() < 1e9 or (steps % 1).any():
                raise ValueError("its rows are not a time, a step and a value")
            return as_table(str(path), {"step": steps, "value": values})
        if isinstance(content, list) and isinstance(content[0], dict) and {"xs", "ys"} <= content[0].keys():
            scores = pd.DataFrame(content).explode(["xs", "ys"])  # As Dreamer publishes them.
            return as_table(str(path), scores.rename(columns={"xs": "step", "ys": "value"}))
        return as_table(str(path), content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise files.UnknownFormatError(f"{path} is JSON, but no table ({error}).") from None


def _of_lerobot(path: Path, content: dict[str, Any]) -> pd.DataFrame:
    """In its older layout or its newer. Videos are listed only for the first episodes."""
    rows = content.get("per_episode") or []
    for task in [] if rows else content["per_task"]:
        lists = {name: each for name, each in task["metrics"].items() if isinstance(each, list) and "video" not in name}
        rows += pd.DataFrame(lists).to_dict("records")
    table = as_table(str(path), rows)
    table.attrs["format"] = LEROBOT_FILE
    return table


def _read_json_lines(path: Path, data: bytes, is_wanted: IsWanted) -> pd.DataFrame:
    """A logger may have hundreds of keys, each in few lines. So only the first line's and the wanted ones are kept."""
    file = io.BytesIO(data)
    parts: list[pd.DataFrame] = []
    names: dict[str, None] = {}
    first_row = 1
    while lines := file.readlines(_BYTES_AT_ONCE):
        records = list(_records(path, lines, first_row))
        seen = dict.fromkeys(name for record in records for name in record)
        always = set(parts[0] if parts else next(filter(None, records), {}))
        kept = [name for name in seen if name in always or is_wanted(name)]
        parts.append(pd.DataFrame(records, range(first_row, first_row + len(lines)), kept))
        names |= seen
        first_row += len(lines)
    table = pd.concat(parts).dropna(how="all")
    table.attrs = {"label": str(path), "row": "line", "names": tuple(names)}
    return table


def _records(path: Path, lines: list[bytes], first_row: int) -> Iterator[dict[str, Any]]:
    decode = json.JSONDecoder(parse_constant=str).raw_decode  # NaN stays text, to tell it from a missing value.
    for row, line in enumerate(lines, first_row):
        content = line.decode().strip("\0\x1a \t\r\n")
        try:
            record = decode(content)[0] if content else {}
        except (ValueError, RecursionError):
            record = {} if content.startswith("{") and not content.endswith("}") else None
            warn(f"{path}, line {row}: left out {checks.show(content)}, which is cut short.")
        if not isinstance(record, dict):
            raise ValueError(f"{path}, line {row}, is not a JSON object. Correct it, or delete the line.")
        yield _flat(record) if content.count("{") > 1 or "[" in content else record


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys are joined with slashes, as in RLlib's tables. Lists are left out."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}/")
        elif not isinstance(value, list):
            flat[prefix + key] = value
    return flat


def is_monitor(table: pd.DataFrame) -> bool:
    return {"r", "l", "t"} <= set(table.columns)


def monitor_header(table: pd.DataFrame) -> dict[str, Any]:
    try:
        header = json.loads(table.attrs["titles"][0].lstrip("#"))
        return {key: value for key, value in header.items() if value != "None"}
    except (ValueError, LookupError, AttributeError):
        return {}


def read_monitors(folder: Path, paths: list[Path], is_wanted: IsWanted) -> pd.DataFrame:
    """The episodes of all the files, in the order in which they ended. The index has each one's file and row."""
    files.check_size(folder, sum(path.stat().st_size for path in paths))
    tables = [read_file(path, is_wanted) for path in paths]
    headers = [monitor_header(table) for table in tables]
    envs = {header["env_id"] for header in headers if header.get("env_id")}
    if len(envs) > 1:
        raise ValueError(f"The Monitor files in {folder} are of different envs, {sorted(envs)}. Pass one env's file.")
    if differ([[path.name] for path in paths]):
        warn(f"{paths[0]} and {paths[-1].name} count as envs of one run. If they are not, pass one of the files.")
    times = []
    for table, header in zip(tables, headers, strict=True):
        for name in {"r", "l"} & set(table.columns):  # Now, while an error can still name the file.
            table[name] = columns.numbers(table, name)
        clock = columns.numbers(table, "t") if "t" in table else np.zeros(len(table))
        before = np.append(0, clock)[:-1]
        # A Monitor that appends to its file starts its clock again.
        times.append(header.get("t_start", 0) + clock + np.cumsum(np.where(clock < before, before, 0)))
    merged = pd.concat(tables, keys=[path.name for path in paths], join="inner")
    merged = merged.iloc[np.argsort(np.concatenate(times), kind="stable")]
    merged.attrs = {"label": str(folder), "row": "file and row", "env": next(iter(envs), None)}
    return merged
