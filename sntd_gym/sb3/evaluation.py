"""One evaluation of a model. It knows no callback, logger or timestep, so it can run later or in another process."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm

from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.result import Result
from sntd_gym.estimators.question import Question
from sntd_gym.evaluation.evaluate import opened
from sntd_gym.evaluation.run import Progress, Run
from sntd_gym.rollouts.collector import Collector, EndingError
from sntd_gym.rollouts.loops import Loop
from sntd_gym.rollouts.making import is_id
from sntd_gym.rollouts.randomness import PrivateGlobals
from sntd_gym.sb3 import eval_envs
from sntd_gym.sb3.stacks import Differences
from sntd_gym.sb3.statistics import Statistics, Transfer


class Job(NamedTuple):
    """All that decides the result of one evaluation."""

    model: BaseAlgorithm
    env: Any
    question: Question
    statistics: Statistics


class SetUp(NamedTuple):
    """What the checks before training have shown of the env.

    Attributes:
        episodes_at_once: How many of its episodes must be played together.
    """

    differences: Differences
    time_limit: int | None
    episodes_at_once: int


class Evaluation(NamedTuple):
    """What came of evaluating a model.

    Attributes:
        result: None if the evaluation failed.
        troubles: A warning for each kind of thing that went wrong.
        critic_start: The mean of the agent's own values of the starts that were played, if it has a critic.
        uncopied: As in `Transfer`.
    """

    result: Result | None
    troubles: dict[str, str]
    critic_start: float | None = None
    uncopied: tuple[str, ...] = ()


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


class ModelEvaluator:
    """Does the jobs of one callback, and leaves their models as they were."""

    def __init__(self) -> None:
        self._loops = Loops()
        self._adopted: dict[str, Any] = {}  # The training env's spec, under the user's id that stands for it.

    def set_up(self, job: Job, arguments: dict[str, Any] | None, check_wrappers: bool) -> SetUp:
        """Check the env and take one step, so that errors and warnings come before training."""
        self.release()
        question = job.question
        with PrivateGlobals(question.seed).active():
            differences, adopted = eval_envs.check(job.env, job.model, arguments, check_wrappers)
        self._adopted = {} if adopted is None else {job.env: adopted}
        with self._opened(job, Transfer(job.statistics)) as loop:
            collector = Collector(loop, question)
            # A budget in episodes allows no other step, and a file or a video would show it.
            if question.n_episodes is None and not loop.source.clashes:
                collector.begin(question.seed)
                loop.collect(1)
                if loop.failure is not None:
                    raise loop.failure
            source = loop.source
        return SetUp(differences, source.time_limit, 1 if source.can_pause else source.n_envs)

    @contextlib.contextmanager
    def _opened(self, job: Job, transfer: Transfer) -> Iterator[Loop]:
        env = self._adopted.get(job.env, job.env) if isinstance(job.env, str) else job.env
        with transfer.to(env) as env, self._loops.open(job.model, env, job.question) as loop:
            yield loop

    def evaluate(self, job: Job, progress: Progress = lambda steps, result: None) -> Evaluation:
        question = job.question
        transfer = Transfer(job.statistics)
        # The warnings about the set-up have been given.
        with quiet(), self._opened(job, transfer) as loop:
            collector = Collector(loop, question, wants_critic=question.asks_start)
            try:
                result = Run([collector], progress).result()
            except EndingError as error:
                return Evaluation(None, {"endless": f"An evaluation was skipped. {error}"})
        critic_start = None
        if question.asks_start and collector.critic_summary.count:
            critic_start = float(collector.critic_summary.mean[0])
        return Evaluation(result, {}, critic_start, tuple(transfer.uncopied))

    def release(self) -> None:
        """Close the envs that were kept."""
        self._loops.release()
