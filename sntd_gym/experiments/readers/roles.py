"""Which column of a table is its clock, and which tell its runs apart. Where it does not say, the user is asked."""

import re
import shlex
from collections.abc import Mapping

import numpy as np
import pandas as pd

from sntd_gym.experiments.readers import formats
from sntd_gym.experiments.readers.columns import (
    counts_up,
    fitting,
    is_budget,
    is_usual,
    label_of,
    listed,
    numbers,
    of_kind,
    only,
    plain,
)
from sntd_gym.experiments.readers.names import ENV_ID, SEED_WORD

ROLES = ("algorithm", "task", "seed", "timestep", "value", "metric")
_FIRST_WALL_TIME = 1.5e9  # Seconds from 1970 to 2017. A column that counts on from there holds no timesteps.


def column_for(table: pd.DataFrame, role: str, columns: Mapping[str, str]) -> str | None:
    """The column that the user has named for it, or else one with a usual name."""
    if "sessions" in table.attrs:  # We have named the columns of events.
        return of_kind(table, role)
    if role in columns:
        if found := only(table, fitting(columns[role], table.columns), repr(columns[role])):
            return found
        raise question(table, f"has no column {columns[role]!r}", option(columns, **{role: "NAME"}))
    found = of_kind(table, role)
    if role == "seed" and found is None and {"Name", "Runtime"} <= set(table.columns):  # Weights & Biases.
        return "Name"
    return None if found in columns.values() else found


def with_joined(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """With a column for each name such as lr+gamma, which joins the cells of several."""
    for name in columns.values():
        first, *others = name.split("+")
        if name not in table and all(part in table for part in (first, *others)):
            table = table.assign(
                **{name: table[first].map(str).str.cat([table[part].map(str) for part in others], " ")}
            )
    return table


def keys(table: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, str]:
    """The columns that name each row's algorithm, task and seed."""
    found = {role: column_for(table, role, columns) for role in ROLES[:3]}
    is_one_run = table.attrs.get("format") == formats.LEROBOT_FILE
    return {role: name for role, name in found.items() if name is not None and not is_one_run}


def count_runs(table: pd.DataFrame, columns: Mapping[str, str]) -> int:
    names = list(keys(table, columns).values())
    return table.groupby(names, observed=True).ngroups if names else min(len(table), 1)


def clock(table: pd.DataFrame, columns: Mapping[str, str]) -> str | None:
    """The column of timesteps. One called "steps" may instead hold the lengths of episodes, or a budget."""
    name = column_for(table, "timestep", columns)
    if "timestep" in columns or "sessions" in table.attrs or name == "timestep":
        return name
    counter = of_kind(table, "counter")
    if counter and (name is None or (is_budget(table, name) and count_runs(table, columns) < len(table))):
        raise question(table, "counts the course of training, but not in timesteps", option(columns, timestep=counter))
    if name is None or plain(name) not in ("step", "frame", "timestep", "totalstep"):
        return name
    changes = np.diff(numbers(table, name, may_lack=True))
    episode = of_kind(table, "episode")
    if episode is not None and table[episode].dtype.kind in "fiu":
        within_runs = changes[np.diff(table[episode]) > 0]
        is_each_episodes = len(within_runs) and ((within_runs < 0).any() or not changes.any())
        return None if is_each_episodes else name
    if is_disordered(changes) and (changes > 0).any():
        if not column_for(table, "seed", columns):
            doubt = f"has a column {name!r} that goes up and down, as lengths do"
            raise question(table, doubt, option(columns, timestep=name))
        if re.fullmatch("(total.?)?steps", name.lower()) and count_runs(table, columns) == len(table):
            return None
    return name


def is_disordered(changes: np.ndarray) -> bool:
    """Timesteps that fall so often were not put in order. Those of a run that is resumed fall now and then."""
    falls = np.count_nonzero(changes < 0)
    return bool(falls == len(changes) > 0 or falls >= max(3, len(changes) / 3))


def likely_clock(table: pd.DataFrame) -> str | None:
    """Of the columns that we do not know and that count up by more than one, that which gets furthest."""
    rising = [name for name in table if not is_usual(name) and counts_up(table[name])]
    rising = [name for name in rising if table[name].diff().max() > 1 and table[name].min() < _FIRST_WALL_TIME]
    return max(rising, key=lambda name: table[name].max(), default=None)


def advice(table: pd.DataFrame, columns: Mapping[str, str]) -> str:
    """For a table without a usual name for its scores: the option that fits it, if only one column can hold them."""
    steps = columns.get("timestep") or of_kind(table, "timestep") or likely_clock(table) or of_kind(table, "counter")
    others = [name for name in table.select_dtypes("number") if name != steps and not is_usual(name)]
    values = [name for name in others if (table[name] % 1).any()] or others
    if steps and len(values) == 1:
        return f" Or pass {option(columns, timestep=steps, value=values[0])} to read it as a curve."
    return ""


def option_to_split(table: pd.DataFrame, columns: Mapping[str, str], *names: str) -> str:
    """The option by which these columns too tell runs apart."""
    name = "+".join(names)
    role = "seed" if re.fullmatch(f"{SEED_WORD}|fold", plain(name)) else "algorithm"
    if re.search(ENV_ID, str(table[names[0]].iloc[0])):
        role = "task"
    earlier = column_for(table, role, columns)
    return option(columns, **{role: f"{earlier}+{name}" if earlier and table[earlier].nunique() > 1 else name})


def option(columns: Mapping[str, str], **answer: str) -> str:
    """With what the user has already said, as a shell takes it. A name is also found without its commas."""
    pairs = (f"{role}={name.replace(',', ' ')}" for role, name in {**columns, **answer}.items())
    return f"--columns {shlex.quote(','.join(pairs))}"


def question(table: pd.DataFrame, doubt: str, answer: str) -> ValueError:
    return ValueError(
        f"{label_of(table)} {doubt}. Its columns are {listed(table.columns)}. Name them with {answer} in a command, or "
        "with columns= of read_runs."
    )
