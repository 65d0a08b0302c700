"""One evaluation of a model. It knows no callback, logger or timestep, so it can run later or in another process."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm

from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.result import Result
from sntd_gym.data.source import Source
from sntd_gym.estimators.question import Question
from sntd_gym.evaluation.evaluate import opened
from sntd_gym.evaluation.run import Progress, Run
from sntd_gym.rollouts.collector import Collector, EndingError
from sntd_gym.rollouts.loops import Loop
from sntd_gym.rollouts.making import is_id


class Evaluation(NamedTuple):
    """What came of evaluating a model.

    Attributes:
        result: None if the evaluation failed. `failure` then says why.
        critic_start: The mean of the agent's own values of the starts that were played, if it has a critic.
    """

    result: Result | None
    critic_start: float | None = None
    failure: str = ""


class Loops:
    """Opens the loop of each evaluation. That of an id whose code we know is kept, as making its envs takes time."""

    def __init__(self) -> None:
        self._kept: Loop | None = None
        self._kept_for: Any = None
        self._closing = contextlib.ExitStack()
        weakref.finalize(self, self._closing.close)  # SB3 does not tell a nested callback that training has ended.

    @contextlib.contextmanager
    def open(self, model: BaseAlgorithm, env: Any, question: Question) -> Iterator[Loop]:
        purpose = model, env, question.n_steps, question.n_episodes
        if self._kept is not None and purpose != self._kept_for:
            self.release()
        try:
            loop = self._kept
            if loop is None:
                loop = self._closing.enter_context(opened(env, model, question))
                if is_id(env) and loop.source.known:
                    self._kept = loop
                    self._kept_for = purpose
            yield loop
        except BaseException:
            self.release()
            raise
        if self._kept is None or self._kept.failure is not None:
            self.release()

    def release(self) -> None:
        self._kept = None
        self._kept_for = None
        self._closing.close()


def evaluate(model: BaseAlgorithm, env: Any, question: Question, loops: Loops, progress: Progress) -> Evaluation:
    """Play the model on the env, and leave the model as it was. The result does not depend on what `loops` keeps."""
    # The warnings about the set-up came from `try_out`.
    with quiet(), loops.open(model, env, question) as loop:
        collector = Collector(loop, question, wants_critic=question.asks_start)
        try:
            result = Run([collector], progress).result()
        except EndingError as error:
            return Evaluation(None, failure=str(error))
    if not (question.asks_start and collector.critic_summary.count):
        return Evaluation(result)
    return Evaluation(result, float(collector.critic_summary.mean[0]))


def try_out(model: BaseAlgorithm, env: Any, question: Question, loops: Loops) -> Source:
    """Set an evaluation up and take one step, so that its errors and warnings come before training."""
    with loops.open(model, env, question) as loop:
        collector = Collector(loop, question)
        # A budget in episodes allows no other step, and a file or a video would show it.
        if question.n_episodes is None and not loop.source.clashes:
            collector.begin(question.seed)
            loop.collect(1)
            if loop.failure is not None:
                raise loop.failure
        return loop.source
