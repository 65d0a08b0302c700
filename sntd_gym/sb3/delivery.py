"""What `SNInferenceCallback` does with an evaluation: it is stored, ranked, shown and passed to the children."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from sntd_gym._support.warning import warn
from sntd_gym.accumulation.result import Result, RunDesign, guess_at_the_task
from sntd_gym.data.transitions import Boundary
from sntd_gym.estimators.question import CRITIC_BIAS, Question
from sntd_gym.intervals import interval, table
from sntd_gym.sb3 import critic_target, logs, reporting
from sntd_gym.sb3.eval_envs import WAY_OUT
from sntd_gym.sb3.evaluation import Evaluation
from sntd_gym.sb3.live_plot import LivePlot
from sntd_gym.sb3.reporting import Reporting, after_selection
from sntd_gym.sb3.saving import BEST_MODEL, BestModelFile, SavedModel, check_writable

NOT_SAVED = "The best model could not be saved"
_NOT_LOGGED = "An evaluation could not be logged"


class Delivering(Reporting):
    """The half of `SNInferenceCallback` that takes finished evaluations, however they were made and however late."""

    log_path: str | Path | None
    best_model_save_path: str | Path | None
    callback_on_new_best: BaseCallback | None
    deterministic: bool
    _question_as_checked: Question
    _ranking: reporting.Ranking
    _plot: LivePlot | None
    _check_wrappers: bool
    _is_same_env: bool
    _critic: bool | None
    _legend: table.Legend
    _has_critic_row = False
    _best_file: BestModelFile | None = None

    @property
    def best_mean_reward(self) -> float:
        """The best model's score, under the name that SB3's stop callbacks read."""
        return -math.inf if self._ranking.stands_in else self._ranking.best

    @best_mean_reward.setter
    def best_mean_reward(self, score: float) -> None:
        self._ranking.best = score

    @property
    def last_mean_reward(self) -> float:
        """The latest estimate of the contrast that ranks models."""
        return -math.inf if self._ranking.stands_in else self._ranking.last

    @property
    def _possible_rows(self) -> list[str]:
        return list(self._question_as_checked.possible_rows)

    @property
    def _budget_name(self) -> str:
        return "n_eval_steps" if self._question_as_checked.n_episodes is None else "n_eval_episodes"

    def _init_callback(self) -> None:
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def _on_training_start(self) -> None:
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)
        logs.board_of(self.model).claim(self._name, self)  # So that names go by the order of the callbacks.
        history_path = None if self._history_file is None else self._history_file.path
        if self._plot is not None and not self._plot.begin(history_path):
            self._warn_once("plot", "live_plot=True has nowhere to draw outside a notebook. Pass log_path too.")

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        super().update_child_locals(locals_)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.update_locals(locals_)

    def _open_files(self, question: Question) -> None:
        """Fail if they cannot be written, and go on with an earlier run that they hold."""
        is_new = not self.n_evaluations
        has_forgotten_its_age = not self.model.num_timesteps and (self.model._n_updates or not is_new)
        if self.best_model_save_path is None:
            self._best_file = None
        elif self._best_file is None or self._best_file.path.parent != Path(self.best_model_save_path):
            check_writable("best_model_save_path", Path(self.best_model_save_path))
            SavedModel.of(self.model)  # A model that cannot be saved fails now.
            self._best_file = BestModelFile(Path(self.best_model_save_path, BEST_MODEL), self._warn_once)
        self._claim_history(None if self.log_path is None else Path(self.log_path))
        if self._history_file is not None:
            check_writable("log_path", self._history_file.path.parent)
            if is_new:
                self._resume(self._history_file.begin(), question)
        if has_forgotten_its_age and self.n_evaluations:
            self._warn_once(
                "count",
                "This call of learn counts timesteps from 0 again, so a curve cannot tell its evaluations from the "
                "earlier ones. To go on with a training, pass reset_num_timesteps=False.",
            )
        if is_new and self.best_result is None and self._best_file is not None and self._best_file.path.exists():
            self._warn_once(
                "earlier best",
                f"best_model_save_path={str(self.best_model_save_path)!r} holds the best model of an earlier run, "
                "which this one will replace. Use another folder, or go on with that run by passing its log_path.",
            )

    def _resume(self, earlier: list[Result], question: Question) -> None:
        self.n_evaluations = len(earlier)
        if self._plot is not None:
            self._plot.earlier = earlier
        task = vars(question.boundary).items()
        numbered = [(k, result) for k, result in enumerate(earlier, 1) if task <= vars(result.design).items()]
        if self._best_file is not None:  # A kill may have come between logging a best model and saving it.
            saved = self._best_file.saved_timesteps()
            numbered = [(k, result) for k, result in numbered if result.timesteps == saved]
        for k, result in numbered:
            if self._ranking.add(result):
                self.best_result = after_selection(result, k)
        if earlier and not (self.model.num_timesteps or self.model._n_updates):
            to_beat = ""
            if self.best_result is not None:
                to_beat = f", whose score of {self._ranking.best:.6g} this new model must beat to be saved"
            warn(
                f"log_path={str(self.log_path)!r} holds an earlier run{to_beat}. For a separate experiment, use "
                "another folder."
            )

    def _flush_files(self) -> None:
        for file in (self._history_file, self._best_file):
            if file is not None:
                file.flush()

    def _deliver(self, evaluation: Evaluation, save: Callable[[], SavedModel | None], timesteps: int) -> bool:
        """Keep, rank and log an evaluation of a model of this age. Returns whether training goes on.

        The model in training may have moved on since. It is asked only for its logger and its settings.
        """
        for kind, message in evaluation.troubles.items():
            self._warn_once(kind, message)
        if evaluation.uncopied and self._check_wrappers:
            self._is_same_env = False
            self._warn_once(
                "uncopied",
                f"eval_env differs from the training env in {', '.join(evaluation.uncopied)}. If those are statistics, "
                "the policy does not see what it saw in training. Keep them in a RunningMeanStd, which is copied, or "
                f"{WAY_OUT}.",
            )
        if evaluation.result is None:
            self._report_gap(timesteps)
            return True
        result = self._keep(evaluation.result, timesteps)
        if result.interrupted:
            raise KeyboardInterrupt

        is_best = self._ranking.add(result)
        if is_best:
            self._select_latest()
        if is_best and self._best_file is not None:
            with self._surviving(NOT_SAVED):
                if (saved := save()) is not None:
                    self._best_file.replace(saved)
        self._flush_files()
        self._warn_of_statuses(result)
        self._show(result, evaluation.critic_start, timesteps, is_best)
        if is_best and self.callback_on_new_best is not None and not self.callback_on_new_best.on_step():
            return False
        return self._on_event()

    def _report_gap(self, timesteps: int) -> None:
        """Log NaN for an evaluation that failed, so that no chart draws a line through it."""
        question = self._question_as_checked
        level = question.confidence_level
        missing = interval.Interval(
            math.nan, math.nan, math.nan, level, "value", interval.FEW_EPISODES, method=interval.NO_METHOD
        )
        rows = question.possible_rows if question.continuing else self.contrasts
        names = [name for name in rows if name != "success_rate" or not question.default_contrasts]
        if self._has_critic_row:
            names.append(CRITIC_BIAS)
        with self._surviving(_NOT_LOGGED), logs.own_row(self.model, timesteps):
            logs.record(self.model, dict.fromkeys(names, missing), self._logged_name, timesteps)

    def _record_critic(self, start_value: float, design: RunDesign) -> None:
        boundary = Boundary(design.gamma, design.terminal, design.truncation)
        reasons = critic_target.incomparable(self.model, boundary, self.deterministic, self._is_same_env)
        section = logs.section(self._logged_name, "critic")
        self.logger.record(f"{section}start", start_value)
        self.logger.record(f"{section}comparable", f"no: {', '.join(reasons)}" if reasons else "yes")

    def _show(self, result: Result, critic_start: float | None, timesteps: int, is_best: bool) -> None:
        if self.verbose >= 1:
            with self._surviving("An evaluation could not be printed"):
                self._print(result, timesteps, is_best)
        with self._surviving(_NOT_LOGGED), logs.own_row(self.model, timesteps):
            logs.record(self.model, result, self._logged_name, timesteps)
            if critic_start is not None:
                self._record_critic(critic_start, result.design)
        if self._plot is not None:
            with self._surviving("live_plot could not be drawn"):
                self._plot.draw(self.history)

    def _print(self, result: Result, timesteps: int, is_best: bool) -> None:
        name = "" if self._logged_name is None else f" ({table.printable(self._logged_name)})"
        # One line at a time. In a notebook, SB3's progress bar cannot take more at once.
        if news := self._legend.news(self._shown_rows(result)):
            print(f"Eval{name}: {news}")
        print(f"Eval num_timesteps={timesteps}{name}: {self._summary(result, table.glance)}{'. New best!' * is_best}")

    def _warn_of_statuses(self, result: Result) -> None:
        unasked = list(self._question_as_checked.unasked)
        if self._has_critic_row and not self._critic:
            unasked.append(CRITIC_BIAS)
        for name, found in result.items():
            if found.status != interval.OK and name not in unasked:
                message = f"{table.reasons({name: found})[0]} The budget is {self._budget_name}. (Said once.)"
                self._warn_once(interval.cause_of(found), message)
        for line in guess_at_the_task(result.design):
            self._warn_once("guess", f"{line} Until one ends, models are ranked by {self._ranking.name}. (Said once.)")
        if self._ranking.stands_in and (self.callback or self.callback_on_new_best):
            self._warn_once(
                "stands in",
                "No episode ended, so there is no mean reward for other callbacks to read. If the task never ends, "
                "continuing=True gives them the average reward. Otherwise use n_eval_episodes.",
            )
