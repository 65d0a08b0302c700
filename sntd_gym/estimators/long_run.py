"""The estimator of a long-run mean a step, or of the ratio of two. Its series goes to the self-normalizer as it is."""

from dataclasses import dataclass

import numpy as np

from sntd_gym._support.state import stored
from sntd_gym.data.columns import Column
from sntd_gym.estimators.base import ROUNDING, Block, Estimator, Precision, RunState
from sntd_gym.estimators.memory import Memory
from sntd_gym.intervals import interval
from sntd_gym.intervals.interval import Problem
from sntd_gym.intervals.tally import Terms


@stored("running-ratio", "count numerator denominator")
@dataclass
class RunningRatio:
    """Turns the ratio of two sums into terms whose running mean is that ratio after every step.

    Their self-normalizer is then Shao's (2010) for a smooth function of means, which needs no derivative.
    """

    count: int = 0
    numerator: float = 0.0
    denominator: float = 0.0

    def terms(self, numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
        tops = self.numerator + np.append(0, np.cumsum(numerators))
        bottoms = self.denominator + np.append(0, np.cumsum(denominators))
        is_defined = bottoms != 0
        ratios = np.divide(tops, bottoms, out=np.zeros(len(tops)), where=is_defined)
        if self.count == 0:  # The first ratio also stands for the steps before it, so that it makes no jump.
            ratios[: is_defined.argmax()] = ratios[is_defined.argmax()]
        totals = ratios * (self.count + np.arange(len(ratios)))

        self.count += len(numerators)
        self.numerator = float(tops[-1])
        self.denominator = float(bottoms[-1])
        return np.diff(totals)


@stored("long-run-mean", "target sums column per ratio memory")
@dataclass
class LongRunMean(Estimator):
    """The mean over all steps of the rewards or of a `column` of the infos, perhaps divided by that of another."""

    column: Column | None
    per: Column | None
    ratio: RunningRatio
    memory: Memory
    method = "long-run mean"

    @property
    def long_run_memory(self) -> Memory:
        return self.memory

    def terms(self, block: Block) -> Terms:
        steps = block.steps
        values = steps.rewards if self.column is None else steps.info[self.column.name]
        if self.per is not None:
            values = self.ratio.terms(values, steps.info[self.per.name])
        if not self.memory.moments.count:  # The first steps show the number of envs.
            self.memory = Memory.start(block.n_envs)
        self.memory.add(values, steps.sub_env)
        return self._by_unit(block, values)

    def resolution(self, run: RunState) -> float:
        """The terms of a ratio are differences of totals, whose rounding grows with the run."""
        return ROUNDING * abs(float(self.memory.moments.mean[0])) * max(1.0, self.ratio.count**0.5)

    def no_value(self, run: RunState) -> Problem | None:
        if self.per is None or self.ratio.denominator:
            return None
        return Problem(
            interval.NO_DENOMINATOR,
            f"per={self.per.key!r} adds up to 0 over the {self.ratio.count:,} steps, so there is no ratio. Correct "
            "the key, or take more steps.",
        )

    def bias(self, run: RunState, precision: Precision) -> Problem | None:
        if not run.log.truncated or run.continuing is False:
            return None
        return Problem(
            interval.SHORT_TIME_LIMIT,
            "This is a mean over episodes that a time limit cut off, so their starts weigh more than in the long run. "
            "If the task never ends, pass continuing=True to the wrapper, the callback or evaluate_value, or take the "
            "limit off. If the limit is part of the task, pass continuing=False.",
        )
