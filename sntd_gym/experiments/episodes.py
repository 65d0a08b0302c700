"""`evaluate_episodes`: what it is given becomes a table of episodes, or their steps, and then a result."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sntd_gym._support import checks
from sntd_gym._support.warning import tell, warn
from sntd_gym.accumulation.accumulator import Accumulator
from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.accumulation.result import Episodes, Result, warn_about
from sntd_gym.data.columns import LENGTH, RETURN, SUCCESS, EpisodeTable
from sntd_gym.data.episodes import MOST_KEPT
from sntd_gym.data.source import Source
from sntd_gym.estimators import dependence
from sntd_gym.estimators.contrasts import Contrast, EpisodeContrast, SuccessRate
from sntd_gym.estimators.dependence import drifts
from sntd_gym.estimators.pilot import PILOT_CAP
from sntd_gym.estimators.question import Question, ask
from sntd_gym.experiments import history
from sntd_gym.experiments.readers import cells, columns, formats, trajectories
from sntd_gym.experiments.readers.columns import SORTED_BY_CHANCE, label_of, plain
from sntd_gym.features import encoding
from sntd_gym.features.featurizer import space_of
from sntd_gym.intervals import interval
from sntd_gym.intervals.difference import paired_successes, unpaired_difference
from sntd_gym.intervals.evidence import at_any_count

_MOST_STEPS_OBSERVED = 10 * PILOT_CAP  # All steps are held with their features, which then take up to a gigabyte.

_LAST_OR_SHUFFLE = (
    "last=k to keep only the last k episodes. If the rows were only sorted or grouped, as SB3's evaluate_policy "
    "does with several envs, shuffle them instead."
)
_FOR_STEPS = "pass the column of rewards to evaluate_trajectory."
_COLUMNS_OF_STEPS = {"state", "ob", "observation", "action", "nextstate", "nextob"}  # Without a plural s or a number.
_STEPS = "episode with its steps"  # The only column of a table of episodes that have Minari's attributes.


def read(label: str, data: Any, contrasts: Mapping[str, Contrast], last: int | None) -> pd.DataFrame:
    """A table with a row for each episode."""
    keys = {plain(column.key) for contrast in contrasts.values() for column in contrast.columns}
    space = getattr(data, "observation_space", None)
    limit = getattr(getattr(data, "env_spec", None), "max_episode_steps", None)
    if hasattr(data, "iterate_episodes") or isinstance(data, Iterator):
        data = list(data)
    if isinstance(data, str | os.PathLike):
        table = _read_path(Path(data), lambda name: columns.is_usual(name) or plain(name) in keys, last)
    elif isinstance(data, list | tuple) and data and hasattr(data[0], "rewards"):
        table = pd.DataFrame({_STEPS: np.fromiter(trajectories.whole(label, data, limit), object)})
        table.attrs = {"label": label, "space": space}
    else:
        table = columns.as_table(label, data)
    if not len(table):
        raise ValueError(f"{label_of(table)} holds no episode. Pass at least one.")
    _check_one_policys_episodes(table)
    if last is not None and last < len(table) == _sorted_start(table) > SORTED_BY_CHANCE:
        warn(f"{label_of(table)} is sorted, as SB3 lists many envs' episodes. Its last are not typical: drop last=.")
    return table if last is None else table.iloc[-last:]


def _read_path(path: Path, is_wanted: formats.IsWanted, last: int | None) -> pd.DataFrame:
    """Of a folder, its evaluations come before its Monitor files, which may be training's."""
    if path.is_dir():
        for name in (formats.SB3_FILE, formats.LEROBOT_FILE):
            if (path / name).is_file():
                return _read_path(path / name, is_wanted, last)
        if monitors := formats.visible(path, formats.MONITOR_FILES):
            table = formats.read_monitors(path, monitors, is_wanted)
            return table if last is not None or len(monitors) == 1 else _in_rounds(table)
        raise FileNotFoundError(
            f"{path} holds no {formats.SB3_FILE}, {formats.LEROBOT_FILE} or {formats.MONITOR_FILES}. Pass a file."
        )
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file or a folder. Check the path.")
    table = formats.read_file(path, is_wanted)
    if table.attrs.get("format") == formats.SB3_FILE:
        return table.iloc[-(last or table.attrs["episodes"]) :]
    table.attrs["env"] = formats.monitor_header(table).get("env_id")
    return table


def _in_rounds(table: pd.DataFrame) -> pd.DataFrame:
    """The first k episodes of each env, if the envs were stepped together. The quick ones have logged more."""
    if not formats.is_monitor(table):
        return table
    by_env = table.groupby(level=0)
    steps = by_env["l"].sum()
    rounds = by_env.cumcount().to_numpy()
    order = np.lexsort([table.index.codes[0], rounds])
    whole = table.iloc[order[: by_env.size().min() * by_env.ngroups]]
    were_together = steps.max() - steps.min() <= 2 * table["l"].max()
    if not were_together or _problem_of_order(whole) is not None:  # A log of training stays whole, and is flagged.
        return table
    tell(f"the first {by_env.size().min():,} episodes of each env, which leaves out {len(table) - len(whole):,}")
    return whole


def _check_one_policys_episodes(table: pd.DataFrame) -> None:
    if table.attrs.get("format") == formats.LEROBOT_FILE or table.shape[1] == 1:
        return
    for kind in ("algorithm", "task", "metric", "seed"):
        for name in columns.all_of_kind(table, kind):
            kinds = table[name].dropna().unique().tolist()
            is_env_number = plain(name) in ("env", "envid", "agent", "game") and table[name].dtype.kind in "fiu"
            is_episodes_own = kind == "seed" and len(kinds) > len(table) / 2
            if len(kinds) > 1 and not is_env_number and not is_episodes_own:
                raise ValueError(
                    f"{label_of(table)} has several values of {name!r}: {columns.listed(kinds, 5)}. Its rows are not "
                    "one policy's episodes on one task. Pass the rows of one, or use across_seeds or sntd-gym report. "
                    "To pool them all the same, delete that column."
                )
    columns.check_unsplit(table, lambda name: f"Pass the rows of one if so, and otherwise delete {name!r}.")
    episode, reward = columns.all_of_kind(table, "episode")[:1], columns.all_of_kind(table, RETURN)[:1]
    if episode and reward and plain(reward[0]) == "reward" and len(table) > 1:
        numbers = table[episode[0]].to_numpy()
        if np.mean(numbers[1:] == numbers[:-1]) > 0.5:
            raise ValueError(
                f"{label_of(table)} seems to have a row for each step, as its episode numbers repeat. Add up each "
                "episode's rewards, in a column named return, or pass the steps to evaluate_trajectory."
            )


def _usual(table: pd.DataFrame, kind: str) -> str | None:
    """The column of the returns, lengths or successes. In a bare list, booleans are successes and numbers returns."""
    if not columns.is_bare(table):
        return columns.of_kind(table, kind)
    column = table[""].to_numpy()
    are_words = column.dtype == object and all(cells.is_flag_word(str(cell)) for cell in column[:100])
    return "" if kind == (SUCCESS if column.dtype == bool or are_words else RETURN) else None


def _offers(table: pd.DataFrame, contrast: Contrast) -> bool:
    """Whether a default contrast is kept. One that needs values is, so that an error can say why there is none."""
    return _STEPS in table or contrast.needs_values or _usual(table, contrast.outcome) is not None


def _column_for(table: pd.DataFrame, contrast: Contrast) -> str:
    if columns.is_bare(table) and contrast.outcome != LENGTH:
        return ""
    key = contrast.column.key if contrast.column is not None and contrast.outcome != SUCCESS else None
    name = None if key is None else columns.only(table, columns.fitting(key, table.columns), repr(key))
    if key is None or (name is None and plain(key) == "issuccess"):
        name = _usual(table, contrast.outcome if key is None else SUCCESS)
    if name is None:
        wanted = f"of {contrast.outcome}" if key is None else repr(key)
        raise ValueError(
            f"{label_of(table)} has no column {wanted}. It has {columns.listed(table.columns)}: name one of them."
        )
    return name


def _outcomes(table: pd.DataFrame, question: Question) -> EpisodeTable:
    found = {}
    for name, contrast in question.contrasts.items():
        if contrast.needs_values:
            raise ValueError(
                f"{name!r} is discounted, which needs each step's reward, but {label_of(table)} has only whole "
                "episodes. Leave gamma out, or pass episodes with rewards, such as Minari's."
            )
        if not isinstance(contrast, EpisodeContrast):
            raise ValueError(
                f"{name!r} needs each step, but {label_of(table)} has only whole episodes. Leave it out of contrasts, "
                f"or pass episodes with rewards, such as Minari's. If each row is a step, {_FOR_STEPS}"
            )
        column = _column_for(table, contrast)
        tell(f"{len(table):,} episodes of {label_of(table)}, with {name} from {column or 'its only column'!r}")
        found[contrast.outcome] = columns.numbers(
            table, column, contrast.column is not None and contrast.column.is_flag
        )
    for kind in {RETURN, LENGTH} - found.keys():
        if not columns.is_bare(table) and (values := _shown(table, kind)) is not None:
            found[kind] = values
    return EpisodeTable(found)


def _shown(table: pd.DataFrame, kind: str) -> np.ndarray | None:
    """A usual column for which no contrast has asked, so that a flaw in it is no error."""
    if _STEPS in table:
        return (
            np.array([np.sum(checks.as_numpy(one.rewards)) for one in table[_STEPS]], float) if kind == RETURN else None
        )
    try:
        name = _usual(table, kind)
        return None if name is None else columns.numbers(table, name, kind == SUCCESS)
    except ValueError:
        return None


def _analyse(question: Question, *tables: pd.DataFrame) -> Result:
    """One policy's episodes, or the pairs of two."""
    if _STEPS in tables[0]:
        return _analyse_steps(question, tables)
    found = [_outcomes(table, question) for table in tables]
    accumulator = Accumulator(*(PolicyData(question, Source(1)) for _ in found))
    accumulator.add_episodes(*found)
    result = accumulator.result()
    assert result.episodes is not None
    unknown: dict[str, Any] = {name: [] for name in (RETURN, LENGTH) if any(name not in t.columns for t in found)}
    return replace(
        result,
        episodes=replace(result.episodes, **unknown),
        design=replace(result.design, env=tables[0].attrs.get("env")),
        timesteps=int(tables[0].index[-1]) if tables[0].attrs.get("row") == "timestep" else None,
        path=[],
    )


def _analyse_steps(question: Question, tables: Sequence[pd.DataFrame]) -> Result:
    size = sum(np.size(episode.rewards) for table in tables for episode in table[_STEPS])
    if question.needs_observations and size > _MOST_STEPS_OBSERVED:
        raise ValueError(
            f"{label_of(tables[0])} has {size:,} steps, and a value function can be fitted to {_MOST_STEPS_OBSERVED:,} "
            "at once. Pass last=, or feed the steps to an Evaluator."
        )
    space = tables[0].attrs["space"]
    if question.needs_observations and space is None:
        first = tables[0][_STEPS].iloc[0]
        space = space_of(first.observations, np.size(first.rewards) + 1, question.features)
    is_useful = question.needs_values and space is not None and encoding.encodable(space)
    space = space if question.needs_observations or (is_useful and size <= _MOST_STEPS_OBSERVED) else None
    accumulator = Accumulator(*(PolicyData(question, Source(1, space)) for _ in tables))
    for index, table in enumerate(tables):
        steps = trajectories.as_transitions(
            label_of(table), table[_STEPS].tolist(), question.columns, space is not None
        )
        accumulator.add(steps, index)
    return replace(accumulator.result(), path=[])


def evaluate_episodes(
    data: Any,
    *,
    baseline: Any = None,
    paired: bool = False,
    contrasts: Mapping[str, Any] | None = None,
    gamma: float | None = None,
    last: int | None = None,
    band: bool = False,
    confidence_level: float = 0.95,
) -> Result:
    """Intervals from episodes that one policy has already played.

    Args:
        data: A list of numbers, which are returns, or of booleans, which are successes. Or columns with names such as
            Return and Success, in a mapping, a DataFrame or a file. Or SB3's Monitor files or `evaluations.npz`
            (its last evaluation), LeRobot's `eval_info.json`, or their folder. Or episodes with Minari's attributes.
        baseline: Another policy's episodes. The intervals are then of the difference from its means.
        paired: Whether the k-th episodes of the two had the same start or seed, which may narrow the intervals.
        contrasts: As in `evaluate_value`. `EpisodeMetric(key)` and `SuccessRate(key)` name a column. Default:
            "episode_return" and "success_rate" where the data have them, and "start" if there is a `gamma`.
        gamma: The discount. It needs each step's reward, as Minari's episodes have.
        last: Keep only this many episodes from the end, as of a training log.
        band: Make the intervals hold at all numbers of episodes at once. They are wider, but you may then add trials
            until the answer is clear.
        confidence_level: The chance that an interval covers its target.

    Returns:
        A `Result`. An interval whose status is not "ok" comes with an `EvaluationWarning`.

    Raises:
        TypeError: For an argument of the wrong kind.
        ValueError: For a bad value, or a cell that cannot be read, whose row it names.
        FileNotFoundError: If a path holds no episodes.

    Examples:
        >>> import sntd_gym as sn
        >>> found = sn.evaluate_episodes([True] * 17 + [False] * 3)["success_rate"]
        >>> print(f"{found.estimate} [{found.low:.3f}, {found.high:.3f}]")
        0.85 [0.621, 0.968]
    """
    question = ask(gamma=gamma, contrasts=contrasts, confidence_level=confidence_level)
    last = None if last is None else checks.integer("last", last)
    if checks.flag("paired", paired) and baseline is None:
        raise ValueError("paired=True needs a baseline. Pass the other policy's episodes as baseline=.")
    given = {"data": data} if baseline is None else {"data": data, "baseline": baseline}
    played = [read(label, episodes, question.contrasts, last) for label, episodes in given.items()]
    return warn_about(analyse_played(question, played, paired, checks.flag("band", band)))


def analyse_played(question: Question, played: list[pd.DataFrame], paired: bool = False, band: bool = False) -> Result:
    """One policy's episodes, or two policies' for their difference."""
    question = _with_what_is_offered(question, played)
    if paired and all(_were_sorted_by_sb3(table) for table in played):
        warn("paired=True is ignored. SB3 lists the episodes of several envs as they end, so the k-th two are no pair.")
        paired = False
    odd = [name for name, contrast in question.contrasts.items() if not contrast.is_mean_of_outcomes]
    if odd and (band or len(played) > 1):
        raise ValueError(
            f"With a baseline or a band, each contrast must be a mean over episodes, and {odd[0]!r} is not."
        )
    if len(played) == 1:
        result = _analyse(question, *played)
    elif paired:
        result = _paired(question, played[0], played[1], band)
    else:
        result = _unpaired(question, *played)
    if band:
        result = _as_band(result)
    problems = (_problem_of_order(table, _flags_asked(table, question)) for table in played)
    if problem := next(filter(None, problems), None):
        result = replace(result, intervals={name: interval.flagged(found, problem) for name, found in result.items()})
    return replace(result, path=[result])


def _with_what_is_offered(question: Question, played: list[pd.DataFrame]) -> Question:
    if not question.default_contrasts:
        return question
    contrasts = question.contrasts.items()
    offered = {name: contrast for name, contrast in contrasts if all(_offers(table, contrast) for table in played)}
    if not offered:
        have = " and ".join(f"{label_of(table)} has {columns.listed(table.columns)}" for table in played)
        raise ValueError(
            f"There is no column such as Return or Success{' in both' * (len(played) > 1)}: {have}. Name one with "
            "--metric or --success, which in Python are EpisodeMetric and SuccessRate in contrasts."
        )
    return replace(question, contrasts=offered)


def _as_band(result: Result) -> Result:
    intervals = {
        name: interval.revised(found, at_any_count(found._evidence)) if found._evidence else found
        for name, found in result.items()
    }
    return replace(result, intervals=intervals, design=replace(result.design, band_from=0.0))


def _paired(question: Question, data: pd.DataFrame, baseline: pd.DataFrame, band: bool) -> Result:
    if len(data) != len(baseline):
        raise ValueError(
            f"paired=True needs the same number of episodes for both, got {len(data)} and {len(baseline)}. Leave "
            "paired out, unless the k-th episodes had the same start."
        )
    if (_STEPS in data) != (_STEPS in baseline):
        raise TypeError("paired=True needs two tables, or two lists of episodes with rewards. Pass both in one form.")
    result = _analyse(question, data, baseline)
    rates = [name for name in result if isinstance(question.contrasts[name], SuccessRate)]
    return replace(result, intervals=result.intervals | {name: paired_successes(result[name], band) for name in rates})


def _unpaired(question: Question, data: pd.DataFrame, baseline: pd.DataFrame) -> Result:
    first = _analyse(question, data)
    second = _analyse(question, baseline)
    intervals: dict[str, Any] = {
        name: unpaired_difference(first[name], second[name]) for name in first if name in second
    }
    episodes = Episodes(len(data) + len(baseline), np.zeros(0), np.zeros(0))
    return replace(first, intervals=intervals, n_steps=first.n_steps + second.n_steps, episodes=episodes)


def _sorted_start(table: pd.DataFrame) -> int:
    """How many of the first episodes are in the order of their lengths, or else of their returns.

    SB3's `evaluate_policy` lists episodes as they end, so that is about the number of its envs.
    """
    keys = _shown(table, LENGTH)
    keys = _shown(table, RETURN) if keys is None else keys
    if keys is None or formats.is_monitor(table):
        return 0
    signs = np.sign(np.diff(keys[:MOST_KEPT]))
    count = 1 + max(np.append(signs == wrong, True).argmax() for wrong in (-1, 1))
    return int(count) if len(np.unique(keys[:count])) > 2 else 0


def _were_sorted_by_sb3(table: pd.DataFrame) -> bool:
    return table.attrs.get("format") == formats.SB3_FILE and _sorted_start(table) > SORTED_BY_CHANCE


def _flags_asked(table: pd.DataFrame, question: Question) -> list[np.ndarray]:
    rates = [contrast for contrast in question.contrasts.values() if isinstance(contrast, SuccessRate)]
    return (
        [] if _STEPS in table else [columns.numbers(table, _column_for(table, rate), as_flags=True) for rate in rates]
    )


def _has_columns_of_steps(table: pd.DataFrame) -> bool:
    """Whether it has a "reward" beside a state or an action, and neither a length nor a number of an episode."""
    if _STEPS in table or columns.all_of_kind(table, LENGTH) or columns.all_of_kind(table, "episode"):
        return False
    names = {plain(str(name)).rstrip("s0123456789") for name in table.columns}
    return "reward" in names and bool(names & _COLUMNS_OF_STEPS)


def _problem_of_order(table: pd.DataFrame, flags: Sequence[np.ndarray] = ()) -> interval.Problem | None:
    """Whether the rows look like those of a policy that learns. One evaluation, or a sorted tally, cannot be."""
    if _has_columns_of_steps(table):
        return interval.Problem(
            interval.MISREAD,
            f"The rows of {label_of(table)} look like steps, and not like episodes. If they are, {_FOR_STEPS} If "
            "they are episodes, give the column of their rewards the name return.",
        )
    kind = table.attrs.get("format")
    is_one_evaluation = kind == formats.LEROBOT_FILE or (kind == formats.SB3_FILE and table.index[0] == table.index[-1])
    returns = _shown(table, RETURN)
    outcomes = [*flags, *([] if returns is None else [returns])]
    if is_one_evaluation or not outcomes:
        return None
    if np.count_nonzero(np.diff(outcomes[0])) == 1 and not formats.is_monitor(table):
        return None
    if (n_envs := _sorted_start(table)) > SORTED_BY_CHANCE:  # Only the order of their rounds is that of time.
        order = np.argsort(np.arange(len(table)) // n_envs + np.random.default_rng(0).random(len(table)))
        outcomes = [values[order] for values in outcomes]
    remedy = f"Pass {_LAST_OR_SHUFFLE}"
    if columns.is_bare(table) or plain(_usual(table, RETURN) or "") in ("reward", "rewards"):
        remedy = f"If each row is a step, {_FOR_STEPS} If it is an episode, pass {_LAST_OR_SHUFFLE}"
    if any(drifts(values[None]) for values in outcomes):
        reason = f"The outcomes in {label_of(table)} change with time, as in training, so they are no one policy's."
        return interval.Problem(interval.DRIFTING, f"{reason} {remedy}")
    if returns is not None and dependence.follow_each_other(outcomes[-1]):
        reason = f"Each return in {label_of(table)} resembles the one before it, as in training."
        return interval.Problem(interval.DEPENDENT_EPISODES, f"{reason} {remedy}")
    return None


def any_history(path: Path) -> list[Result]:
    """Our history in a folder or a file, or else what SB3's `evaluations.npz` gives."""
    theirs = path if path.suffix == ".npz" else path / formats.SB3_FILE
    if not theirs.is_file() or (path.is_dir() and history.file_of(path, None).exists()):
        return history.load_history(path)
    table = formats.read_file(theirs, columns.is_usual)
    size = table.attrs.get("episodes", len(table))
    evaluations = [table.iloc[start : start + size] for start in range(0, len(table), size)]
    return [replace(analyse_played(ask(), [evaluation]), path=[]) for evaluation in evaluations]
