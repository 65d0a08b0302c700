"""Transitions that come with no budget, of which a result may be asked at any time."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from sntd_gym.analysis.analysis import Analysis
from sntd_gym.analysis.arithmetic import arithmetic
from sntd_gym.analysis.question import Question
from sntd_gym.analysis.recorded import analyse_pilot, result_without_data
from sntd_gym.analysis.side import Side, pilot_cap
from sntd_gym.data.buffers import block_rows
from sntd_gym.data.episodes import Rounds
from sntd_gym.data.provenance import Provenance
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.batch import Batch
from sntd_gym.estimators.start import NEGLIGIBLE_WEIGHT, StartValue
from sntd_gym.features import observations
from sntd_gym.results.result import Result
from sntd_gym.stats import interval

# A pilot of many lanes waits for their first episodes, within these bounds on its steps and on its dense features.
_LONGEST_PILOT = 2**20
_MOST_PILOT_ENTRIES = 2**23


class Stream:
    """The first steps are held as a pilot. Until it is over, each result chooses its estimators anew from them.

    The caller gathers `rows_wanted` steps of each lane before it calls `add`, or fewer if a result is due. Blocks then
    end at the same steps however often a result is asked for.

    Attributes:
        failure: The error after which no more steps can be counted.
    """

    # The parts of a block that is under way. A learner that refits after each block must get the block whole.
    _held: Sequence[Batch] = ()

    def __init__(self, question: Question, provenance: Provenance) -> None:
        self.side = Side(question, provenance, Rounds.start(provenance.n_lanes))
        self.rows_wanted = 1  # So that features which do not work fail at once.
        self.failure: BaseException | None = None
        self._block_rows = 0
        self._analysis: Analysis | None = None

    def add(self, steps: Transitions, rows: int) -> None:
        try:
            batch = self.side.encode(steps, for_pilot=self._analysis is None)
            self.rows_wanted -= rows
            if self._analysis is not None:
                self._held = [*self._held, batch]
                if self.rows_wanted <= 0 or not self.side.estimation.refits:
                    self._count_held(self._analysis)
                    self._held = ()
            if self.rows_wanted <= 0:
                self._end_block()
        except BaseException as error:  # The estimators may have seen a part of these steps.
            self.failure = error
            raise

    def _count_held(self, analysis: Analysis) -> None:
        batch = Batch.join(self._held) if len(self._held) > 1 else self._held[0]
        with arithmetic(self.side):
            analysis.add(0, analysis.sides[0].estimation.consume(batch))

    def _end_block(self) -> None:
        side = self.side
        if self._analysis is None and side.has_pilot:
            if not self._block_rows:
                self._block_rows = block_rows(side.lanes, self._bytes_a_step())
            elif self._is_pilot_over():
                self._analysis = analyse_pilot(side)
        self.rows_wanted = self._block_rows or 1

    def _bytes_a_step(self) -> int:
        side = self.side
        width = side.featurizer.map.n_features if side.needs_features and not self._is_sparse() else 1
        return max(observations.size(side.featurizer.space), 8 * width, 8 * side.check_contrasts())

    def _is_sparse(self) -> bool:
        return any(sparse.issparse(batch.rows) for batch in self.side.pilot)

    def _is_pilot_over(self) -> bool:
        side = self.side
        steps = self.side.spent.steps
        if not side.needs_features:
            return True
        rows = [batch.rows for batch in side.pilot if batch.size]
        in_use = len(np.unique(np.concatenate([each.indices for each in rows]))) if self._is_sparse() else None
        if steps < pilot_cap(rows[0], in_use):
            return False
        # What follows a time limit can be judged only once episodes have reached it.
        asks_start = any(isinstance(each, StartValue) for each in side.question.contrasts.values())
        may_be_cut = side.unended.any() and side.question.boundary.gamma ** (steps / side.lanes) > NEGLIGIBLE_WEIGHT
        most = _LONGEST_PILOT if self._is_sparse() else _MOST_PILOT_ENTRIES // side.featurizer.map.n_features
        return not (asks_start and may_be_cut) or steps >= min(most, _LONGEST_PILOT)

    def result(self) -> Result:
        """After a failure it is of the steps before, and says so. If those give no estimate, the failure is raised."""
        result = self._result()
        if self.failure is None:
            return result
        if not result.episodes or not (result.episodes.count or "step" in result.design.units.values()):
            raise self.failure
        stopped = interval.Problem(interval.INTERRUPTED, f"Steps were counted only until this error: {self.failure!r}")
        return replace(result, intervals={name: interval.flagged(found, stopped) for name, found in result.items()})

    def _result(self) -> Result:
        if self._analysis is not None and self._held:
            side = copy.copy(self.side)
            side.estimation = copy.deepcopy(side.estimation)
            analysis = replace(self._analysis, sides=[side], tallies=copy.deepcopy(self._analysis.tallies))
            self._count_held(analysis)
            return analysis.result()
        if self._analysis is not None:
            return self._analysis.result()
        if not self.side.has_pilot:
            return result_without_data(self.side.question, self.side.provenance)
        side = copy.copy(self.side)
        side.spent = replace(side.spent)
        return analyse_pilot(side).result()
