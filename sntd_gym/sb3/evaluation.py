"""One evaluation of a model. It knows no callback, logger or timestep, so it can run later or in another process."""

import contextlib
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm

from sntd_gym._support import checks
from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.result import Result
from sntd_gym.estimators.question import CRITIC_BIAS, TD_START, Question
from sntd_gym.evaluation.evaluate import opened
from sntd_gym.evaluation.run import Progress, Run
from sntd_gym.intervals import interval
from sntd_gym.rollouts.collector import Collector, EndingError
from sntd_gym.rollouts.errors import WorkerDiedError, is_from_env
from sntd_gym.rollouts.loops import Loop
from sntd_gym.rollouts.making import is_id
from sntd_gym.rollouts.randomness import PrivateGlobals
from sntd_gym.sb3 import eval_envs
from sntd_gym.sb3.stacks import Differences
from sntd_gym.sb3.statistics import Statistics, Transfer


class Job(NamedTuple):
    """All that decides the result of one evaluation.

    Attributes:
        critic_question: That of a second run, under the critic's own policy, if its bias needs one.
    """

    model: BaseAlgorithm
    env: Any
    question: Question
    statistics: Statistics
    critic_question: Question | None = None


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


def skipped(error: Exception, troubles: Mapping[str, str] = {}) -> Evaluation:
    """The evaluation that this error has cost. Where the features are the cause, one warning says all."""
    kind = "features" if "features" in troubles else type(error).__name__
    cause = str(error) if isinstance(error, EndingError | WorkerDiedError) else checks.cause(error)
    return Evaluation(None, {**troubles, kind: f"An evaluation was skipped. {cause}"})


def _without_values(result: Result, names: tuple[str, ...], reason: str) -> Result:
    problem = interval.Problem(interval.NO_VALUE, reason)
    emptied = {name: interval.flagged(result[name], problem) for name in names if name in result}
    path = [_without_values(look, names, reason) for look in result.path]
    return replace(result, intervals=result.intervals | emptied, path=path)


def _with_row_of(second: Result, first: Result) -> Result:
    note = f"from {second.n_steps:,} further steps, under the critic's own policy."
    design = replace(
        first.design,
        methods=first.design.methods | second.design.methods,
        units=first.design.units | second.design.units,
        _notes=(first.design._notes or {}) | {CRITIC_BIAS: note},
    )
    return replace(first, intervals=first.intervals | second.intervals, design=design, interrupted=second.interrupted)


def _no_progress(steps: int, result: Result | None) -> None:
    pass


class Loops:
    """Opens the loop of each evaluation. That of an id whose code we know is kept, as making its envs takes time."""

    def __init__(self) -> None:
        self._kept: Loop | None = None
        self._kept_for: Any = None
        self._closing = contextlib.ExitStack()
        weakref.finalize(self, self._closing.close)  # SB3 does not tell a nested callback that training has ended.

    @contextlib.contextmanager
    def open(self, model: BaseAlgorithm, env: Any, question: Question) -> Iterator[Loop]:
        purpose = model, env, question.n_steps, question.n_episodes, question.deterministic, list(question.contrasts)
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
    """Does the jobs of one callback, and leaves their models as they were.

    Attributes:
        adopted: The training env's spec, under the user's id, if that stands for it and has other arguments itself.
    """

    def __init__(self) -> None:
        self._loops = Loops()
        self.adopted: dict[str, Any] = {}

    def set_up(self, job: Job, arguments: dict[str, Any] | None, check_wrappers: bool) -> SetUp:
        """Check the env and take one step, so that errors and warnings come before training."""
        self.close()
        question = job.question
        with PrivateGlobals(question.seed).active():
            differences, adopted = eval_envs.check(job.env, job.model, arguments, check_wrappers)
        self.adopted = {} if adopted is None else {job.env: adopted}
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
        env = self.adopted.get(job.env, job.env) if isinstance(job.env, str) else job.env
        with transfer.to(env) as env, self._loops.open(job.model, env, job.question) as loop:
            yield loop

    def evaluate(self, job: Job, progress: Progress = _no_progress) -> Evaluation:
        """It raises only what the user's env raises. Any other error makes an evaluation without a result."""
        troubles: dict[str, str] = {}
        try:
            with quiet():  # The warnings about the set-up have been given.
                evaluation = self._with_second_try(job, progress, troubles)
                return evaluation if job.critic_question is None else self._with_critic_bias(evaluation, job)
        except Exception as error:
            if is_from_env(error):
                raise
            return skipped(error, troubles)

    def _with_critic_bias(self, evaluation: Evaluation, job: Job) -> Evaluation:
        """Add the row of the second run. If that fails, the other rows stand."""
        assert evaluation.result is not None and job.critic_question is not None
        if evaluation.result.interrupted:
            return evaluation
        try:
            second = self._play(job._replace(question=job.critic_question), _no_progress, {}).result
        except Exception as error:
            if is_from_env(error):
                raise
            evaluation.troubles[CRITIC_BIAS] = f"{CRITIC_BIAS} was left out of an evaluation. {checks.cause(error)}"
            return evaluation
        assert second is not None
        return evaluation._replace(result=_with_row_of(second, evaluation.result))

    def _with_second_try(self, job: Job, progress: Progress, troubles: dict[str, str]) -> Evaluation:
        """New workers may do what dead ones did not, and the default rows can do without the user's features."""
        question = job.question
        try:
            return self._play(job, progress, troubles)
        except WorkerDiedError as error:
            troubles["worker"] = f"An evaluation was begun again with new workers. {error}"
            return self._play(job, progress, troubles)
        except Exception as error:
            if "features" not in troubles or question.features is None or not question.unasked or is_from_env(error):
                raise
        evaluation = self._play(job._replace(question=replace(question, features=None)), progress, {})
        assert evaluation.result is not None
        result = _without_values(evaluation.result, (TD_START,), troubles["features"])
        return evaluation._replace(result=result, troubles=troubles)

    def _play(self, job: Job, progress: Progress, troubles: dict[str, str]) -> Evaluation:
        question = job.question
        transfer = Transfer(job.statistics)
        with self._opened(job, transfer) as loop:
            collector = Collector(loop, question, wants_critic=question.asks_start)
            try:
                result = Run([collector], progress).result()
            finally:
                if failure := collector.data.features_failure:
                    troubles["features"] = f"The features failed, so what rests on them has no value. {failure}"
        critic_start = None
        if question.asks_start and collector.critic_summary.count:
            critic_start = float(collector.critic_summary.mean[0])
        return Evaluation(result, troubles, critic_start, tuple(transfer.uncopied))

    def close(self) -> None:
        """Close the envs that were kept. The next job makes new ones."""
        self._loops.release()
