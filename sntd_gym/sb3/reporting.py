"""What both callbacks do with a result: keep it, and rank it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import EventCallback

from sntd_gym._support import checks
from sntd_gym._support.warning import EvaluationWarning, warn
from sntd_gym.accumulation.result import Result, rows_of_states
from sntd_gym.estimators.contrasts import CriticBias, EpisodeReturn, LongRunAverage
from sntd_gym.estimators.question import Question
from sntd_gym.experiments import history
from sntd_gym.intervals import interval, table
from sntd_gym.intervals.evidence import Sample, has_spread
from sntd_gym.intervals.interval import ConfidenceSet, Interval
from sntd_gym.rollouts.errors import is_from_env
from sntd_gym.sb3 import logs
from sntd_gym.sb3.saving import HistoryFile

_PATIENCE = 10


def error_share(evaluation: int) -> float:
    """The part of an error rate that the k-th evaluation may spend. The parts of an endless run sum to one."""
    return _PATIENCE / ((evaluation + _PATIENCE - 1) * (evaluation + _PATIENCE))


def after_selection(result: Result, evaluation: int) -> Result:
    """The k-th evaluation, at a level high enough to make up for being picked from all of them.

    That holds only as far as its intervals are right at so high a level, which a few skewed returns can defeat.
    """
    intervals: dict[str, Any] = {}
    for name, found in result.items():
        level = 1 - (1 - found.confidence_level) * error_share(evaluation)
        if isinstance(found, Interval):
            intervals[name] = found.at_level(level)
        else:
            intervals[name] = replace(found, confidence_level=level)
    return replace(result, intervals=intervals, path=[])


class WarnOnce:
    """Gives the first warning of each kind. Even where warnings are errors, training goes on."""

    def __init__(self) -> None:
        self._kinds: set[str] = set()

    def __call__(self, kind: str, message: str) -> None:
        if kind not in self._kinds:
            self._kinds.add(kind)
            with contextlib.suppress(EvaluationWarning):
                warn(message)


class Reporting(EventCallback):
    """Keeps, writes and logs results.

    Attributes:
        history: This callback's results.
        n_evaluations: Their number, plus those of an earlier run that it goes on with.
        best_result: The best model's, with intervals that allow for its selection. None until there is one.
    """

    contrasts: dict[str, Any]
    _name: str | None = None
    _history_file: HistoryFile | None = None

    def _start_reporting(self) -> None:
        self.history: list[Result] = []
        self.n_evaluations = 0
        self.best_result: Result | None = None
        self._latest: Result | None = None
        self._warn_once = WarnOnce()

    @contextlib.contextmanager
    def _surviving(self, lost: str) -> Iterator[None]:
        """An error that is not the env's gives a warning, which begins with what is `lost` by it."""
        try:
            yield
        except Exception as error:
            if is_from_env(error):
                raise
            self._warn_once(lost, f"{lost}. {checks.cause(error)}")

    def _keep(self, result: Result, timesteps: int) -> Result:
        self._latest = result = replace(result, timesteps=timesteps)
        self.history.append(result)
        self.n_evaluations += 1
        if self._history_file is not None:
            self._history_file.append(result)
        return result

    def _select_latest(self) -> None:
        """Make the latest evaluation the best."""
        self.best_result = self._latest and after_selection(self._latest, self.n_evaluations)

    def _claim_history(self, log_path: Path | None) -> None:
        """Choose the file for this callback's results, which no other callback of this training has."""
        if log_path is None:
            self._history_file = None
            return
        wanted = history.file_of(log_path, self._name)
        own = logs.board_of(self.model).claim_file(wanted, self)
        if own != wanted:
            self._warn_once("file", f"Another callback writes {wanted}, so this one writes {own.name}.")
        if self._history_file is None or self._history_file.path != own:
            self._history_file = HistoryFile(own, self._warn_once)

    @property
    def _possible_rows(self) -> list[str]:
        return list(self.contrasts)

    @property
    def _logged_name(self) -> str | None:
        return logs.board_of(self.model).claim(self._name, self)

    def _shown_rows(self, result: Result) -> dict[str, ConfidenceSet]:
        """A value function is too long for a line, so its rows are only counted."""
        of_states = rows_of_states(result.design)
        return {name: found for name, found in result.items() if name not in of_states}

    def _summary(self, result: Result, as_text: Callable[[str, ConfidenceSet], str] = table.summary) -> str:
        parts = [as_text(name, found) for name, found in self._shown_rows(result).items()]
        if of_states := rows_of_states(result.design):
            ok = sum(result[name].status == interval.OK for name in of_states)
            parts.append(f"{ok:,} of {len(of_states):,} states ok")
        return ", ".join(parts)


def _is_average_reward(contrast: object) -> bool:
    return isinstance(contrast, LongRunAverage) and not contrast.columns


class Ranking:
    """Scores results by a lower bound, or by the estimate where every episode gave the same.

    A single episode has no bound, and may be lucky. So it is held against other estimates alone, and never replaces a
    model that has a bound.

    Attributes:
        name: The row by which they are ranked at present.
    """

    def __init__(self, question: Question, best_by: str | None) -> None:
        contrasts = question.possible_rows
        self._was_chosen = best_by is not None or not question.default_contrasts or bool(question.continuing)
        returns = [name for name, contrast in contrasts.items() if isinstance(contrast, EpisodeReturn)]
        averages = [name for name, contrast in contrasts.items() if _is_average_reward(contrast)]
        scores = [name for name, contrast in contrasts.items() if not isinstance(contrast, CriticBias)]
        default = [*returns[:1], *averages[:1], *scores[:1]]
        self._preferred = default if best_by is None else [checks.choice("best_by", best_by, list(contrasts))]
        self.name: str | None = None
        self.best = self.last = -math.inf
        self._is_best_of_one_episode = False

    @property
    def has_a_row(self) -> bool:
        return bool(self._preferred)

    @property
    def stands_in(self) -> bool:
        """Whether, for want of episodes, models are ranked by something that the user would take for their return."""
        return self.name not in (None, *self._preferred[:1]) and not self._was_chosen

    def add(self, result: Result) -> bool:
        """Whether this result is the best so far. Scores of different contrasts are never compared."""
        name = next((preferred for preferred in self._preferred if preferred in result or preferred == self.name), None)
        found = None if name is None else result.get(name)
        if not isinstance(found, interval.Interval) or result.interrupted:
            return False
        if self.name not in (None, name):  # Episodes have begun to end.
            self.best = -math.inf
        self.name = name
        self.last = found.estimate
        evidence = found._evidence
        is_solved = isinstance(evidence, Sample) and has_spread(evidence) and evidence.variance == 0
        score = found.estimate if is_solved or found.status == interval.NO_VARIATION else found.low
        is_of_one_episode = math.isnan(score) and isinstance(evidence, Sample)
        if self._is_best_of_one_episode or self.best == -math.inf:
            is_better = found.estimate > self.best and (is_of_one_episode or score > -math.inf)
        else:
            is_better = score > self.best
        if not (is_better and interval.is_unbiased(found)):  # Ranking claims no confidence.
            return False
        self.best = found.estimate if is_of_one_episode else score
        self._is_best_of_one_episode = is_of_one_episode
        return True
