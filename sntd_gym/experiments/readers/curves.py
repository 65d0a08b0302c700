"""A table becomes runs. It is read as curves, as final scores or as episodes, where its columns say which.

A run's scores of one name are a *series*: a dict with some of the columns of `runs.as_frame`.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sntd_gym._support.warning import tell, warn
from sntd_gym.data.columns import LENGTH, RETURN, SUCCESS
from sntd_gym.estimators.dependence import drifts
from sntd_gym.experiments.readers import cells, formats, roles
from sntd_gym.experiments.readers.columns import (
    SB3_STEPS,
    SORTED_BY_CHANCE,
    NoScoreError,
    all_of_kind,
    check_unsplit,
    fitting,
    is_bare,
    is_measured,
    is_usual,
    label_of,
    listed,
    numbers,
    of_kind,
    plain,
    where,
)
from sntd_gym.experiments.readers.folders import names_of_run
from sntd_gym.experiments.readers.roles import ROLES, column_for, is_disordered, option, question

SCORE = "score"  # The name of a number that has no other.
TRAINING_RETURN = "training_return"
EPISODE_NAMES = {RETURN: "episode_return", LENGTH: "episode_length", SUCCESS: "success_rate"}
# What SB3's EvalCallback logs, and our names for it.
EVALUATION_TAGS = {
    "eval/mean_reward": "episode_return",
    "eval/mean_ep_length": "episode_length",
    "eval/success_rate": "success_rate",
}
# CleanRL and Dreamer log these for each episode of training.
TRAINING_TAGS = ("charts/episodic_return", "charts/episode_reward", "episode/score", "train_return")
_TRAINING_LENGTHS = ("charts/episodic_length", "episode/length", "train_length")
_EPISODES_OF_EVALUATION = "eval/episodic_return"  # CleanRL logs them against their numbers.
_FEWEST_NUMBERED = 5  # Steps. Fewer are too few episodes for an evaluation.
_OUR_SECTION = "value/"  # Of what our callbacks log.
_OF_MONITORS_STEPS = " The timesteps are the Monitor's own steps, which count each frame that a wrapper skips."
_WINDOW = 100  # Episodes of training are averaged as in SB3's rollout/ep_rew_mean.
_MOST_WINDOWS = 1000  # Of one run. More would show nothing new, as they overlap.
_RUN_IN_A_NAME = re.compile(r"(?:seed|run|trial)[ _=:-]?(\d+)|^\w+:(.*)\.csv$", re.IGNORECASE)
_ROWS_SEARCHED = 10**6  # For a column that splits them.
_FEWEST_SORTED = 4  # Runs. A setting shows only in two groups of two.

Series = dict[str, Any]


class LacksTimestepsError(ValueError):
    """Some rows of SB3's table have none. Another log of the run may."""


def is_wanted(metric: str | None, columns: Mapping[str, str], name: str) -> bool:
    if is_usual(name) or name in (*EVALUATION_TAGS, *TRAINING_TAGS) or name.startswith(_OUR_SECTION):
        return True
    return any(fitting(wanted, [name]) for wanted in (metric, *columns.values()) if wanted)


def names_in(table: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, str]:
    """Maps each name that `metric` may be to the table's own column or tag."""
    own = list(table.attrs.get("names", table.columns))
    if is_bare(table):
        return {SCORE if table.attrs.get("format") == "array" else "episode_return": ""}
    if tags := column_for(table, "metric", columns):
        own = [*map(str, table[tags].unique()), *([] if "sessions" in table.attrs else own)]
    names = {}
    if formats.is_monitor(table):
        names[TRAINING_RETURN] = "r"
    else:
        for kind, ours in EPISODE_NAMES.items():
            if found := all_of_kind(table, kind):
                names[ours] = found[0]
        if tags_of_training := [tag for tag in TRAINING_TAGS if tag in own]:
            names[TRAINING_RETURN] = tags_of_training[0]
    names |= {name: name for name in own if name and name not in EVALUATION_TAGS} | _our_rows(own)
    return names | {ours: tag for tag, ours in EVALUATION_TAGS.items() if tag in own}


def _our_rows(keys: Collection[str]) -> dict[str, str]:
    """Maps the name of each row that our callbacks logged to its key. A lone callback's own name is left out."""
    ours = [key for key in keys if key.startswith(_OUR_SECTION) and f"{key}_low" in keys]
    sections = {key.rpartition("/")[0] + "/" for key in ours}
    start = len(sections.pop() if len(sections) == 1 else _OUR_SECTION)
    return {key[start:]: key for key in ours}


def matching(metric: str, names: Mapping[str, str]) -> list[str]:
    """The own names that fit, by either name."""
    own = {name: name for name in names.values()}
    return list(dict.fromkeys((own | dict(names))[name] for name in fitting(metric, own | dict(names))))


def several(label: str, metric: str, found: list[str]) -> ValueError:
    shown = listed(EVALUATION_TAGS.get(name, name) for name in found)
    return ValueError(
        f"metric={metric!r} fits several in {label}: {shown}. Name one of them. If each is a run, call them seed_0, "
        "seed_1 and so on."
    )


def _chosen(table: pd.DataFrame, metric: str | None, columns: Mapping[str, str]) -> list[tuple[str, str, str | None]]:
    """For each column or tag to read: our name, its own, and the run's if the table has a column for each run."""
    names = names_in(table, columns)
    value = column_for(table, "value", columns) if "sessions" not in table.attrs else None
    if metric is None and "value" not in columns:
        ours = [name for name in _our_rows(names) if "/" not in name]
        usual = [name for name in dict.fromkeys((*EPISODE_NAMES.values(), SCORE, *ours)) if name in names]
        if is_bare(table) or ours or {"episode_return", "success_rate"} & set(usual):
            return [(name, names[name], None) for name in usual if name != SCORE or is_bare(table)]
        if TRAINING_RETURN in names:
            return [(TRAINING_RETURN, names[TRAINING_RETURN], None)]
    if metric is None:
        return [(table.attrs.get("metric", value if "value" in columns else SCORE), value, None)] if value else []

    found = matching(metric, names) or fitting(f"* - {metric}", table.columns)
    found = [name for name in found if not name.endswith(("__MIN", "__MAX")) or name == metric]
    if not found and {*ROLES[:5]} == set(table.columns):  # It is one of our own tables, and the metric only names it.
        found = ["value"]
    if not found or found == [metric]:
        return [(metric, name, None) for name in found]
    runs = [_run_in(table, name) for name in found]
    if all(runs) and len(set(runs)) == len(runs) and (len(runs) > 1 or " - " in found[0]):
        return [(metric, name, run) for name, run in zip(found, runs, strict=True)]
    if len(found) > 1:
        raise several(label_of(table), metric, found)
    return [(metric, found[0], None)]


def _run_in(table: pd.DataFrame, name: str) -> str | None:
    """Weights & Biases heads a run's column "run - metric", and Tianshou "metric:path"."""
    if ": " in name and f"{name}__MIN" in table and not table[name].equals(table[f"{name}__MIN"]):
        raise ValueError(f"In {label_of(table)}, {name!r} is the mean of a group of runs. Export them ungrouped.")
    if " - " in name:
        return name.rpartition(" - ")[0]
    found = _RUN_IN_A_NAME.search(name)
    return found and (found[1] or found[2])


def series_in(table: pd.DataFrame, metric: str | None, columns: Mapping[str, str], is_one_run: bool) -> list[Series]:
    """Empty if the table lacks the metric. `is_one_run` says that the user has passed it as that of one seed."""
    found: list[Series] = []
    table = roles.with_joined(table, columns)
    chosen = _chosen(table, metric, columns)
    for name, own, run in chosen:
        rows, column = _rows_of(table, own, columns)
        if not len(rows) and len(chosen) == 1:
            raise NoScoreError(f"{label_of(table)} holds no value of {own!r}. Leave that run out.")
        if rows is not table and roles.count_runs(rows, columns) < roles.count_runs(table, columns):
            warn(f"A run in {label_of(table)} has no {own!r}, and is left out. If it failed, the rest look too good.")
        if not len(rows):
            continue
        for series in _series(rows, column, own, columns, is_one_run):
            values = series["value"]
            if name == "episode_length":
                series["least"] = 1.0
            # A subclass of SB3's callback may log any number as a success.
            if (
                "successrate" in plain(name)
                and series.pop("may_be_rate", True)
                and not ((values < 0) | (values > 1)).any()
            ):
                series |= {"least": 0.0, "most": 1.0}
            if run is not None:
                series |= {"run": f"{series['run']}, {own}", "seed": run, **names_of_run(run)}
            found.append(series | {"name": name})
    return found


def _rows_of(table: pd.DataFrame, own: str, columns: Mapping[str, str]) -> tuple[pd.DataFrame, str]:
    """The rows with this metric, and the column of its values. A long table has a column that names each row's."""
    tags = column_for(table, "metric", columns)
    if tags is None:
        is_sparse = own != "value" and column_for(table, "timestep", columns) and table[own].hasnans
        return (table[table[own].notna()] if is_sparse else table), own  # A logger leaves a cell empty between values.
    distinct = {str(tag): tag for tag in table[tags].unique()}
    value = column_for(table, "value", columns) or of_kind(table, RETURN)
    if own in distinct and value is not None:
        return (table[table[tags] == distinct[own]] if len(distinct) > 1 else table), value
    if own in distinct:
        raise question(table, f"has no column with the values of {own!r}", option(columns, value="NAME"))
    if len(distinct) > 1:
        raise ValueError(
            f"{label_of(table)} has several values of {tags!r}. Pass one as the metric: {listed(distinct)}."
        )
    return table, own


def _series(
    table: pd.DataFrame, column: str, own: str, columns: Mapping[str, str], is_one_run: bool
) -> Iterator[Series]:
    """One for each run in the table."""
    values = numbers(table, column, may_lack=True)
    whole: Series = {
        "run": label_of(table),
        "env": table.attrs.get("env") or formats.monitor_header(table).get("env_id"),
    }
    kind = table.attrs.get("format")
    if kind == formats.SB3_FILE:
        tell(f"the evaluations of SB3's {kind}")
        episodes = table.attrs["episodes"]
        means = values.reshape(-1, episodes).mean(axis=1)
        series = _curve(whole["run"], table.index[::episodes].to_numpy(float), means)
        yield whole | series | {"may_be_rate": np.isin(values, (0, 1)).all()}
    elif kind == "array":
        tell("an array of one run's scores in the order of time, whose places stand for timesteps")
        yield whole | {"timestep": np.arange(len(values)), "value": values}
    elif formats.is_monitor(table):
        tell(f"Monitor files, with the mean {column!r} of the last {_WINDOW} episodes")
        yield whole | _recent_means(own, np.cumsum(numbers(table, "l")), values, _OF_MONITORS_STEPS)
    else:
        clock = roles.clock(table, columns)
        steps = None if clock is None else _timesteps(table, clock)
        keys = roles.keys(table, columns)
        may_be_episodes = clock is None and "seed" not in columns and (is_one_run or of_kind(table, "episode"))
        if may_be_episodes and "seed" in keys and table[keys["seed"]].is_unique:  # Each has its own.
            del keys["seed"]
        groups = list(_groups(table, keys))
        may_sort = "sessions" not in table.attrs and clock != SB3_STEPS
        if steps is not None and may_sort and is_disordered(np.concatenate([np.diff(steps[r]) for _, r in groups])):
            places = np.arange(len(steps))
            groups = [(names, places[rows][np.argsort(steps[rows], kind="stable")]) for names, rows in groups]
        used = [name for name in (column, clock, *keys.values()) if name]
        _warn_of_settings(table, groups, used, columns)
        for names, rows in groups:
            run = _Run(table, rows, whole["run"] + names.pop("run"), used, columns)
            if steps is None:
                series = _score(run, own, values[rows], "seed" in keys)
            else:
                tell(f"curves of {own!r} against {clock!r}" + f", by {list(keys.values())}" * bool(keys))
                series = _curve_in_table(run, own, steps[rows], values[rows])
            yield whole | names | {"run": run.label} | series


def _timesteps(table: pd.DataFrame, clock: str) -> np.ndarray:
    if clock != SB3_STEPS or not table[clock].hasnans:
        return numbers(table, clock, may_lack=clock == "timestep")
    raise LacksTimestepsError(
        f"{where(table, table[clock].isna().to_numpy())} has no {clock}. Log it with each dump, or pass the run's "
        "TensorBoard events, or --columns timestep=NAME."
    )


def _groups(table: pd.DataFrame, keys: Mapping[str, str]) -> Iterator[tuple[dict[str, str], Any]]:
    """Each run's names, with what they add to its label, and its rows."""
    if not keys:
        yield {"run": ""}, slice(None)
        return
    texts = {}
    for role, name in keys.items():
        codes, distinct = pd.factorize(table[name], use_na_sentinel=False)
        merged, names = pd.factorize(np.array([_as_name(cell) for cell in distinct], object))
        if (is_empty := table[name].isna().to_numpy()).any():
            doubt = f"{where(table, is_empty)}: {name!r} is empty. Fill in such cells, also where they were merged."
            if role == "seed":
                raise ValueError(doubt)
            warn(doubt)
        texts[role] = pd.Categorical.from_codes(merged[codes], names)
        spellings: dict[str, str] = {}
        for text in names:
            if (other := spellings.setdefault(cells.tidy(text).rstrip("."), text)) != text:
                warn(f"{label_of(table)} has {other!r} and {text!r} in {name!r}. If they are one, spell them alike.")
    frame = pd.DataFrame(texts)
    shown = [role for role in keys if role == "seed" or len(texts[role].categories) > 1]
    for rows in sorted(frame.groupby(list(keys), observed=True).indices.values(), key=lambda rows: rows[0]):
        names = {role: texts[role][rows[0]] for role in keys}
        yield names | {"run": "".join(f", {keys[role]} {names[role]}" for role in shown)}, rows


def _warn_of_settings(
    table: pd.DataFrame, groups: list[tuple[dict[str, str], Any]], used: list[str], columns: Mapping[str, str]
) -> None:
    """A column may sort the seeds of one algorithm and task into groups, as a setting does. Or it names a machine."""
    if len(groups) < _FEWEST_SORTED or "seed" not in groups[0][0]:
        return
    owners = [f"{names.get('algorithm')}, {names.get('task')}" for names, _ in groups]
    for name in table.columns.difference(used):
        first, last = (table[name].take([rows[end] for _, rows in groups]).to_numpy() for end in (0, -1))
        if is_measured(name) or pd.isna(first).any() or not np.array_equal(first, last):
            continue
        counts = pd.DataFrame({"owner": owners, "setting": first}).value_counts(sort=False).groupby("owner")
        if ((counts.size() > 1) & (counts.min() > 1)).any():
            warn(
                f"{label_of(table)} has runs with several values of {name!r}, {listed(pd.unique(first).tolist(), 5)}, "
                f"which count as seeds. Pass {roles.option_to_split(table, columns, name)} if they are not."
            )


def _as_name(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


class _Run(NamedTuple):
    """Some rows of a table, those of its columns whose part is known, and those that the user has named."""

    table: pd.DataFrame
    rows: Any
    label: str
    used: list[str]
    named: Mapping[str, str]

    def column(self, name: str) -> np.ndarray:
        return self.table[name].array[self.rows][:_ROWS_SEARCHED].to_numpy()

    def counts_episodes(self) -> bool:
        name = of_kind(self.table, "episode")
        return name is not None and self.table[name].dtype.kind in "fiu" and (np.diff(self.column(name)) == 1).all()

    def check_undivided(self, steps: np.ndarray) -> None:
        """Raises if other columns split the rows into runs that cover the same timesteps."""
        steps = steps[:_ROWS_SEARCHED]
        changes = np.diff(steps)
        in_order = (changes > 0).all()
        passes = 1 if in_order else max(np.unique(steps, return_counts=True)[1].max(), 1 + (changes < 0).sum())
        splits = {}
        for name in self.table.columns.difference([*self.used, *all_of_kind(self.table, "episode")]):
            is_text = self.table[name].dtype.kind == "O"
            if in_order and not is_text:
                continue
            codes, kinds = pd.factorize(self.column(name))
            if not 1 < len(kinds) <= (len(steps) / 2 if in_order else passes) or (codes < 0).any():
                continue
            is_label = is_text and not cells.is_value(str(kinds[0]))
            recurs = self.table[name].nunique() <= len(self.table) / 2  # As a setting does, and a measurement does not.
            if not (is_label or (recurs and not in_order)):
                continue
            parts = pd.Series(steps).groupby(codes)
            if parts.min().max() <= parts.max().min():
                splits[name] = codes
        for names in filter(None, [*([name] for name in splits), list(splits)]):  # Each alone, and then all.
            places = pd.DataFrame(np.column_stack([steps, *(splits[name] for name in names)]))
            if not places.duplicated().any():
                kinds = listed(pd.unique(self.column(names[0])).tolist(), 5)
                doubt = f"has several values of {names[0]!r} in one run: {kinds}"
                raise question(self.table, doubt, roles.option_to_split(self.table, self.named, *names))


def _curve_in_table(run: _Run, own: str, steps: np.ndarray, values: np.ndarray) -> Series:
    table = run.table
    if np.isnan(steps).all():  # In one of our own tables, a final score.
        return _score(run, own, values, has_seeds=True)
    if "sessions" not in table.attrs and SB3_STEPS not in table:
        run.check_undivided(steps)
    firsts = np.flatnonzero(np.diff(steps, prepend=-np.inf))
    is_evaluation = re.search("eval|test", f"{own} {Path(label_of(table)).name}", re.IGNORECASE)
    has_episodes = not is_evaluation and len(firsts) > max(1, len(steps) / 2) and run.counts_episodes()
    tag = own.rpartition(" - ")[2]  # In a chart's export, the run's name stands before it.
    if tag in (*TRAINING_TAGS, *_TRAINING_LENGTHS) or has_episodes:
        kept = standing(run.label, steps, may_repeat=True)
        return _recent_means(own, steps[kept], values[kept])
    if len(steps) > 1 and steps[0] <= 1 and (np.diff(steps) == 1).all() and "timestep" not in {*run.named, *run.used}:
        if tag == _EPISODES_OF_EVALUATION:
            tell(f"the episodes of one evaluation for each run, with the mean of {own!r}")
            return {"timestep": [math.nan], "value": values.mean(keepdims=True)}
        if len(steps) >= _FEWEST_NUMBERED:
            warn(
                f"The steps of {own!r} in {run.label} count one by one, as no timesteps do. If they number episodes, "
                f"use their mean. The last value counts, and {option(run.named, timestep=run.used[1])} confirms that."
            )
    # In SB3's logs and ours, and from one file to the next, a timestep that comes again replaces the earlier.
    is_replaced = SB3_STEPS in table or own.startswith(_OUR_SECTION) or table.attrs.get("sessions", 1) > 1
    if len(firsts) < len(steps) and not is_replaced:
        if not of_kind(table, "episode"):
            warn(f"{run.label} has several values of {own!r} at one timestep. Their mean counts.")
        values = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(steps))
        steps = steps[firsts]
    return _curve(run.label, steps, values)


def standing(label: str, steps: np.ndarray, may_repeat: bool = False) -> Any:
    """Marks the records that stand. Where training went back, the later ones replace those that it had passed.

    A second record of one timestep replaces the first in silence, as `final_eval=True` writes one.
    """
    if np.isnan(steps).any():
        return np.ones(len(steps), bool)
    least_later = np.append(np.minimum.accumulate(steps[::-1])[-2::-1], np.inf)
    kept = steps <= least_later if may_repeat else steps < least_later
    is_retaken = ~kept & np.append(kept[1:] & (steps[1:] == steps[:-1]), False)  # As after the last update.
    if not (kept | is_retaken).all():
        warn(
            f"{label} reached timestep {steps.max():,.0f} and went back. It goes back to timestep "
            f"{least_later[kept.argmin()]:,.0f}. The later records replace the {(~kept).sum():,} that it had passed."
        )
    return kept


def _curve(label: str, steps: np.ndarray, values: np.ndarray) -> Series:
    kept = standing(label, steps)
    kept[: np.isfinite(values).argmax()] = False  # Some loggers write nan until the first episode has ended.
    return {"timestep": steps[kept], "value": values[kept]}


def _recent_means(own: str, steps: np.ndarray, values: np.ndarray, remark: str = "") -> Series:
    warn(
        f"{own!r} is logged for each episode, and the mean of the last {_WINDOW} counts. It is no evaluation: in "
        f"training the policy explores, and changes.{remark}"
    )
    ends = 1 + np.flatnonzero(np.diff(steps, append=np.inf))
    ends = ends[np.unique(np.linspace(len(ends) - 1, 0, min(len(ends), _MOST_WINDOWS)).astype(int))]
    means = [values[max(end - _WINDOW, 0) : end].mean() for end in ends]
    return {"timestep": steps[ends - 1], "value": np.array(means), "is_training": True}


def _score(run: _Run, own: str, values: np.ndarray, has_seeds: bool) -> Series:
    """A run without timesteps has one row, or else a row for each episode."""
    table = run.table
    has_episodes = of_kind(table, "episode") or is_bare(table) or table.attrs.get("format") == formats.LEROBOT_FILE
    if not has_episodes and len(values) > 2:
        _check_no_clock(run, has_seeds)
    if has_seeds and not has_episodes:
        tell(f"final scores in {own!r}, one for each seed")
        if len(values) > 1:
            run.check_undivided(np.zeros(len(values)))
            warn(f"{run.label} comes {len(values)} times. The mean of those rows counts as one seed.")
        return {"timestep": [math.nan], "value": values.mean(keepdims=True)}

    has_outcomes = any(all_of_kind(table, kind) for kind in EPISODE_NAMES)
    if not has_episodes and len(values) > 1 and not (has_outcomes and run.label == label_of(table)):
        doubt = "does not say whether its rows are timesteps, seeds or episodes (which a column 'episode' would number)"
        raise question(table, doubt, f"{option(run.named, timestep='NAME')} or seed=NAME")
    check_unsplit(table.iloc[run.rows], lambda name: f"Pass {roles.option_to_split(table, run.named, name)} if so.")
    if np.isfinite(values).all() and drifts(values[None]) and table.attrs.get("format") != formats.LEROBOT_FILE:
        tell(f"the episodes of training, as {own or 'the values'!r} changes with time")
        return _recent_means(own or "A value", np.zeros(len(values)), values) | {"timestep": [math.nan]}
    tell(f"the episodes of one evaluation for each run, with the mean of {own or 'the values'!r}")
    return {"timestep": [math.nan], "value": values.mean(keepdims=True)}


def _check_no_clock(run: _Run, may_be_a_setting: bool) -> None:
    """A column that counts up may hold timesteps. The values of a setting count up too, but double as they do."""
    clock = roles.likely_clock(run.table.iloc[run.rows].drop(columns=run.used))
    if clock is None:
        return
    rises = np.diff(run.column(clock))
    if rises[-1] < 2 * rises[0] or (len(rises) >= SORTED_BY_CHANCE and not may_be_a_setting):
        doubt = f"has no timesteps by a usual name, but {clock!r} counts up"
        raise question(run.table, doubt, option(run.named, timestep=clock))
