"""What the columns of someone's table are called, and how their cells become numbers.

A table is a DataFrame with its author's names. Its index has the number by which a message names each row. Its
`attrs` have the "label" that names it, and whatever else its format says.
"""

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.data.columns import LENGTH, RETURN, SUCCESS
from sntd_gym.experiments.readers import cells

SB3_STEPS = "time/total_timesteps"
_MOST_LISTED = 40

# What people call each kind of column, as `plain` spells it. Earlier names win.
_NAMES = {
    RETURN: "return episodereturn episodicreturn epreturn totalreturn r episodereward epreward totalreward sumreward "
    "cumulativereward reward score",
    LENGTH: "length episodelength episodiclength eplength l episodestep nstep numstep",
    SUCCESS: "success issuccess succeeded successful",
    "algorithm": "algorithm algo alg method agent expname policy model",
    "task": "task taskname env envid envname environment game",
    "seed": "seed randomseed run runid",
    "timestep": "timetotaltimestep globalstep totaltimestep timestepstotal numenvstepssampledlifetime "
    "numenvstepssampled totalenvinteract timestep numtimestep envstep environmentstep totalstep frame step "
    "nstep numstep",
    "value": "value",
    "metric": "metric metricname tag",
    "episode": "episode episodenumber episodeid episodeindex episodeix trial",
    "counter": "epoch iteration trainingiteration timeiteration iter itr update generation checkpoint",
}
_ALL_NAMES = set(" ".join(_NAMES.values()).split())
_SETTINGS = {name for kind in ("algorithm", "task", "metric") for name in _NAMES[kind].split()}
_HOW_IT_WENT = re.compile("outcome|result|reason|cause|status|fail|terminat|note|comment")  # Text that splits nothing.
SORTED_BY_CHANCE = 3  # So many episodes are in the order of their lengths one time in six, and more are rarely.


class NoScoreError(ValueError):
    """A run's log is empty, or lacks what was asked for. Beside other runs, that one is left out."""


@functools.lru_cache(4096)
def plain(name: str) -> str:
    """A name without its case, its punctuation, a unit in brackets, or a plural."""
    name = re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", cells.tidy(name))
    return re.sub(r"(?<=ss)es$|(?<=[^s])s$", "", re.sub(r"[\W_]+", "", name))


def is_usual(name: str) -> bool:
    return plain(name) in _ALL_NAMES


def is_measured(name: str) -> bool:
    """Whether it is a usual name for something other than a setting."""
    return is_usual(name) and plain(name) not in _SETTINGS


def counts_up(column: pd.Series) -> bool:
    """Whether it holds whole numbers that rise, and fall only to begin again."""
    if column.dtype.kind not in "fiu" or (column % 1).any():
        return False
    changes = column.diff()
    return bool((changes > 0).any() and (column[changes < 0] == column.min()).all())


def fitting(wanted: str, names: Iterable[str]) -> list[str]:
    """This very name, or else those that fit it. A star stands for any text."""
    names = list(names)
    if wanted in names:
        return [wanted]
    if "*" not in wanted:
        return [name for name in names if plain(name) == plain(wanted)]
    pattern = re.compile(".*".join(map(re.escape, wanted.split("*"))), re.DOTALL | re.IGNORECASE)
    return list(filter(pattern.fullmatch, names))


def all_of_kind(table: pd.DataFrame, kind: str) -> list[str]:
    """The columns that bear one of the usual names for this kind, the surest first."""
    found = [name for usual in _NAMES[kind].split() for name in table.columns if plain(name) == usual]
    found = [name for name in found if table.empty or _behaves_like(kind, name, table[name])]
    return sorted(found, key=lambda name: is_budget(table, name))


def is_budget(table: pd.DataFrame, name: str) -> bool:
    """Whether it holds the timesteps that each run was to take, which tell nothing of how far one got."""
    return plain(name) in ("totaltimestep", "totalstep", "numtimestep") and table[name].nunique() == 1


def _behaves_like(kind: str, name: str, column: pd.Series) -> bool:
    """Whether a column holds what its name promises."""
    if plain(name) in ("nstep", "numstep"):
        is_clock = counts_up(column) and (column.nunique() > SORTED_BY_CHANCE or column.diff().nunique() == 1)
        return is_clock == (kind == "timestep")
    if plain(name) == "tag":  # A tracker's "Tags" label some runs.
        return not column.hasnans and not name.lower().endswith("s")
    if kind in ("algorithm", "task", "seed"):  # A tracker also lists settings that are unset, or are Python's objects.
        first = column.iloc[column.notna().to_numpy().argmax()]
        return not pd.isna(first) and " at 0x" not in str(first)
    return True


def check_unsplit(table: pd.DataFrame, remedy: Callable[[str], str]) -> None:
    """A column of text may sort episodes into groups. If each group numbers its own, they are surely not one run."""
    counter = all_of_kind(table, "episode")[:1] or all_of_kind(table, "seed")[:1]
    for name, column in table.items():
        kinds = column.unique().tolist() if column.dtype.kind == "O" and not column.hasnans else []
        if not 1 < len(kinds) <= len(table) / 2 or cells.is_value(str(kinds[0])) or _HOW_IT_WENT.search(plain(name)):
            continue
        doubt = f"{label_of(table)} has several values of {name!r} among its episodes: {listed(kinds, 5)}."
        doubt += " They may be of different policies or tasks."
        if counter and table.duplicated(counter).any() and not table.duplicated([name, *counter]).any():
            raise ValueError(f"{doubt} {remedy(name)}")
        warn(f"{doubt} {remedy(name)} They are pooled.")


def of_kind(table: pd.DataFrame, kind: str) -> str | None:
    found = all_of_kind(table, kind)
    return only(table, [name for name in found if plain(name) == plain(found[0])], f"the {kind}")


def only(table: pd.DataFrame, names: list[str], what: str) -> str | None:
    if len(names) > 1:
        raise ValueError(f"{label_of(table)} has several columns that may be {what}: {names}. Rename all but one.")
    return names[0] if names else None


def is_bare(table: pd.DataFrame) -> bool:
    """Whether it is one list without a name."""
    return list(table.columns) == [""]


def label_of(table: pd.DataFrame) -> str:
    return table.attrs["label"]


def listed(names: Iterable[Any], most: int = _MOST_LISTED) -> str:
    names = list(names)
    return str(names) if len(names) <= most else f"{names[:most]} and {len(names) - most:,} more"


def where(table: pd.DataFrame, marked: np.ndarray) -> str:
    """The first of the marked rows, for a message."""
    return f"{label_of(table)}, {table.attrs.get('row', 'index')} {table.index[marked.argmax()]}"


def distinct(names: Iterable[Any]) -> list[str]:
    """A name that comes again gets a space after it."""
    found: dict[str, None] = {}
    for name in map(str, names):
        while name in found:
            name += " "
        found[name] = None
    return list(found)


def numbers(table: pd.DataFrame, name: str, as_flags: bool = False, may_lack: bool = False) -> np.ndarray:
    """A column as floats. Unless it `may_lack` some, an empty cell or one that is not finite is an error."""
    column = table[name].to_numpy()
    what = repr(name) if name else "a value"
    if column.dtype.kind in "fiub":
        values = np.asarray(column, np.float64)
    else:
        # Only text is read cell by cell, and each spelling once.
        is_text = np.fromiter((not isinstance(cell, float | int) for cell in column), bool, len(column))
        values = np.where(is_text, np.nan, column).astype(np.float64)
        codes, texts = pd.factorize(column[is_text])
        try:
            read = cells.flags(texts) if as_flags else cells.numbers(texts, table.attrs.get("mark", "."))
        except cells.CellError as error:
            is_text[is_text] = codes == error.index
            raise ValueError(
                f"{where(table, is_text)}: {what} is {checks.show(texts[error.index])}, {error}."
            ) from None
        values[is_text] = np.append(read, np.nan)[codes]
    odd = (values != 0) & (values != 1) if as_flags else ~np.isfinite(values)
    if may_lack or not odd.any():
        return values
    value = values[odd.argmax()]
    fault = (
        "empty or NaN" if np.isnan(value) else f"{value:g}, which is not {'true or false' if as_flags else 'finite'}"
    )
    raise ValueError(f"{where(table, odd)}: {what} is {fault}. Correct it, or delete the row.")


def as_table(label: str, data: Any) -> pd.DataFrame:
    """From a DataFrame, a mapping of columns, or a list of rows. A bare list becomes one column without a name."""
    if hasattr(data, "columns"):
        pairs = list(data.items()) if hasattr(data, "iloc") else [(name, data[name]) for name in data.columns]
    elif isinstance(data, Mapping):
        pairs = list(data.items())
    elif getattr(getattr(data, "dtype", None), "names", None):
        pairs = [(name, data[name]) for name in data.dtype.names]
    elif isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        pairs = [(name, [row.get(name) for row in data]) for name in names]
    elif isinstance(data, Iterable) and not isinstance(data, bytes | set) and getattr(data, "shape", None) != ():
        pairs = [("", data)]
    else:
        raise TypeError(
            f"{label} must be a list of returns or of successes, columns, a path, or episodes with rewards, got "
            f"{checks.show(data)}."
        )
    arrays = [_column(label, name, values) for name, values in pairs]
    columns = dict(zip(distinct(name for name, _ in pairs), arrays, strict=True))
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {label} must be equally long, but their lengths are {lengths}.")
    table = pd.DataFrame(columns, copy=False)
    table.attrs["label"] = label
    return table


def _column(label: str, name: Any, values: Any) -> np.ndarray:
    place = f"{label}[{name!r}]" if name else label
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{place} must be a list with one value a row, got {checks.show(values)}.")
    values = checks.as_numpy(values)
    if not isinstance(values, np.ndarray):
        values = list(values)
        try:
            array = np.array(values)
        except (ValueError, TypeError, RuntimeError):  # It is ragged, or of tensors.
            array = np.array(None)
        values = array if array.dtype.kind in "fiub" else np.fromiter(map(_cell, values), object, len(values))
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim != 1 and name == "":
        raise ValueError(
            f"{place} must have one value a row, got shape {values.shape}. Of the two lists that SB3's "
            "evaluate_policy returns, pass the first."
        )
    return values if values.ndim == 1 else np.full(len(values), "an array", object)


def _cell(value: Any) -> Any:
    value = checks.as_numpy(value)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        return value.item()
    return checks.show(value) if isinstance(value, list | tuple | dict | set | np.ndarray) else value
