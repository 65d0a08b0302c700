"""`SNInferenceCallback`."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ProgressBarCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

from sntd_gym._support import checks
from sntd_gym._support.warning import warn
from sntd_gym.accumulation.result import Result, RunDesign, guess_at_the_task
from sntd_gym.data.transitions import Boundary
from sntd_gym.estimators.base import MARGIN, about
from sntd_gym.estimators.question import Question
from sntd_gym.evaluation.evaluate import FEWEST_STEPS, Unset, make_question
from sntd_gym.evaluation.run import Progress, headline, progress_bar
from sntd_gym.intervals import interval, table
from sntd_gym.intervals.tally import fewest_episodes
from sntd_gym.rollouts.randomness import derive
from sntd_gym.sb3 import critic, eval_envs, logs, reporting
from sntd_gym.sb3.envs import SB3Envs
from sntd_gym.sb3.eval_envs import WAY_OUT
from sntd_gym.sb3.evaluation import Evaluation, Job, ModelEvaluator
from sntd_gym.sb3.live_plot import LivePlot
from sntd_gym.sb3.reporting import Reporting, after_selection
from sntd_gym.sb3.saving import BEST_MODEL, BestModelFile, SavedModel, check_writable
from sntd_gym.sb3.stacks import Stack
from sntd_gym.sb3.statistics import Statistics
from sntd_gym.sb3.training_episodes import TrainingEpisodes

_DEFAULT_STEPS = Unset(20_000)
_NOT_LOGGED = "An evaluation could not be logged"


class SNInferenceCallback(Reporting):
    """Evaluate the policy during training, with confidence intervals, on envs and a budget of its own.

    By default each evaluation has "start" and "episode_return", which are means of episodes, and "td_start". That is
    the start's value again, by online RR-TD with the self-normalized interval. It never warns or ranks models.
    Where no episode ends, in training or in the evaluation, "average_reward" takes the place of "episode_return".

    Args:
        eval_env: An env of its own, in any form that `evaluate_value` takes.
        eval_freq: Evaluate at every this many calls of the callback, which is one call a step of the VecEnv.
        n_eval_steps: The budget of each evaluation. Default: 20,000.
        n_eval_episodes: A budget in its place: exactly this many whole episodes.
        name: Keeps this callback's keys, charts and history apart from another's: `value/<name>/start`.
        log_path: A folder in which each result is appended to `evaluations.jsonl`.
        best_model_save_path: A folder for `best_model.zip`.
        callback_on_new_best: Called after each new best model.
        callback_after_eval: Called after each evaluation.
        best_by: The contrast whose lower bound ranks models. Default: the episode return if there is one,
            or else the average reward, or else the first contrast.
        check_wrappers: Compare `eval_env` with the training env. False takes it as it is.
        deterministic: Evaluate the greedy policy.
        live_plot: Draw `plot_history` after each evaluation: in place in a notebook, and as `value.png` in `log_path`.
        verbose: 1 prints a line for each evaluation.
        **options: The keyword arguments below, which mean what they do in `evaluate_value`.

    Keyword Args:
        gamma (float): The discount. Default: the model's.
        features (Any): What TD fits the value to: a function of one observation, a `FeatureMap`, a table, or "critic"
            for the last layer of the model's critic as it trains. Default: chosen from the observation space.
        contrasts (Mapping): Names mapped to the quantities that get intervals, such as `{"won": SuccessRate()}`. They
            replace the default rows. For "td_start" among them, add `StartValue(method="rr-td")`.
        confidence_level (float): The chance that an interval covers its target. Default: 0.95.
        n_envs (int): The copies of the env that are stepped together. Above 1 it promises that they are one task, that
            each reset is a fresh draw, and that the policy remembers nothing between calls. Default: up to 20 for
            Gymnasium's own envs, and otherwise 1.
        n_jobs (int): The processes that step the envs, or -1 for one a core. Default: 1.
        terminal (str): "zero", the default: nothing follows a terminal state. "keep": its features stay in the update.
        truncation (str): "bootstrap", the default: a time limit is no part of the task. "terminal": it ends the return.
        design (Design): Runs the paper's plain algorithm, whose estimate is then "start".
        band (bool): Widen the intervals, so that they stay valid wherever an evaluation stops.
        until (Callable): A function of an evaluation's result so far that returns True to end it. It implies `band`.
        seed (int): Seeds the evaluations, each in its own way. Default: the model's.
        progress_bar (bool): Show the current interval during an evaluation.
        unseen_failure (bool): Widen the intervals in case a rare failure was missed. Default: True.
        reset_options (Mapping): Passed to every `env.reset`.
        continuing (bool): True: the task never ends, and a `TimeLimit` is only there for training, so an evaluation
            steps past it and never resets. False: episodes end, however long they take, and none is cut.

    Attributes:
        history (list[Result]): This callback's results.
        n_evaluations (int): Their number, plus those that `log_path` already held.
        best_result (Result): The best model's, with intervals that allow for its selection. It starts as None.

    Raises:
        ValueError: Before the first training step, if `eval_env` is the training env or is not wrapped like it.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> import sntd_gym as sn
        >>> callback = sn.SNInferenceCallback("CartPole-v1", eval_freq=64, n_eval_steps=2000, verbose=0)
        >>> model = PPO("MlpPolicy", "CartPole-v1", n_steps=64, seed=0).learn(64, callback=callback)
        >>> callback.history[-1]["td_start"].method
        'rr-td'
    """

    def __init__(
        self,
        eval_env: Any,
        *,
        eval_freq: int = 10_000,
        n_eval_steps: int = _DEFAULT_STEPS,
        n_eval_episodes: int | None = None,
        name: str | None = None,
        log_path: str | Path | None = None,
        best_model_save_path: str | Path | None = None,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        best_by: str | None = None,
        check_wrappers: bool = True,
        deterministic: bool = True,
        live_plot: bool = False,
        verbose: int = 1,
        **options: Any,
    ) -> None:
        for label, child in (
            ("callback_on_new_best", callback_on_new_best),
            ("callback_after_eval", callback_after_eval),
        ):
            if child is not None and not isinstance(child, BaseCallback):
                raise TypeError(f"{label} must be an SB3 callback, got {checks.show(child)}.")
        for label in {"n_steps", "n_episodes", "checkpoint"} & set(options):
            raise TypeError(
                f"{label} is not an option of the callback. Each evaluation is a fresh run of n_eval_steps steps, or "
                "of n_eval_episodes episodes."
            )
        if n_eval_episodes is not None and not isinstance(n_eval_steps, Unset):
            raise ValueError(
                f"n_eval_steps={n_eval_steps} and n_eval_episodes={n_eval_episodes} are two budgets. Pass one."
            )
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f'name must be a non-empty string, like "hard", got {checks.show(name)}.')
        for label, path in (("log_path", log_path), ("best_model_save_path", best_model_save_path)):
            if path is not None:
                checks.path(label, path)
        if math.isnan(checks.number_or_nan(verbose)):
            raise TypeError(f"verbose must be 0 for silence or 1 for a line an evaluation, got {checks.show(verbose)}.")
        super().__init__(callback_after_eval, verbose=verbose)
        self.eval_env = eval_env
        self.eval_freq = checks.integer("eval_freq", eval_freq, -1)
        self.n_eval_steps = checks.integer("n_eval_steps", n_eval_steps, FEWEST_STEPS)
        self.n_eval_episodes = None if n_eval_episodes is None else checks.integer("n_eval_episodes", n_eval_episodes)
        self._name = name
        self.log_path = log_path
        self.best_model_save_path = best_model_save_path
        self.callback_on_new_best = callback_on_new_best
        self.deterministic = deterministic
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self._options = options
        self._check_wrappers = checks.flag("check_wrappers", check_wrappers)
        self._plot = LivePlot() if checks.flag("live_plot", live_plot) else None
        # Mistakes fail here. What only the model can supply has a stand-in until there is one.
        stand_ins: dict[str, Any] = {"gamma": 0.0} if options.get("gamma") is None else {}
        if isinstance(options.get("features"), str) and options["features"] == "critic":
            stand_ins["features"] = None
        self._question_as_checked = self._question(**stand_ins)
        self.contrasts = self._question_as_checked.contrasts
        logs.check_names(self.contrasts)
        self._ranking = reporting.Ranking(self._question_as_checked, best_by)
        self._start_reporting()
        self._best_file: BestModelFile | None = None
        self._evaluator = ModelEvaluator()
        self._training_episodes: TrainingEpisodes | None = None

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

    def _question(self, **changes: Any) -> Question:
        fixed: dict[str, Any] = {"deterministic": self.deterministic}
        if self.n_eval_episodes is None:
            fixed["n_steps"] = self.n_eval_steps
        else:
            fixed["n_episodes"] = self.n_eval_episodes
        return make_question(getattr(self, "model", None), is_callback=True, **{**self._options, **fixed, **changes})

    def _next_question(self) -> Question:
        question = self._question(seed=derive(self._seed, self.n_evaluations, self.num_timesteps))
        return replace(question, has_seen_end=self._training_episodes is not None and self._training_episodes.count > 0)

    def _job(self, question: Question) -> Job:
        return Job(self.model, self.eval_env, question, Statistics.of(self.training_env))

    def _init_callback(self) -> None:
        question = self._question()
        # Without a seed of the user's or of the model's, the question has a fresh one.
        self._seed = question.seed if question.seeded or self.model.seed is None else self.model.seed
        self._check_env(replace(question, seed=self._seed))
        if self._training_episodes is None or self._training_episodes.n_envs != self.model.n_envs:
            training_limit = SB3Envs(self.training_env, is_borrowed=False).time_limit()
            counts_truncations = training_limit in (None, self._set_up.time_limit)
            self._training_episodes = TrainingEpisodes(self.model.n_envs, counts_truncations)
        if question.progress_bar:
            checks.require("tqdm", "progress", "progress_bar=True")
        self._open_files(question)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def _check_env(self, question: Question) -> None:
        self._edits = eval_envs.EditWatch(self.training_env)
        arguments = eval_envs.arguments_of(Stack.of(self.training_env)) if isinstance(self.eval_env, str) else None
        self._set_up = self._evaluator.set_up(self._job(question), arguments, self._check_wrappers)
        self._is_same_env = not any(self._set_up.differences)
        if self._check_wrappers and (others := self._set_up.differences.others):
            listed = "; ".join(others)
            self._warn_once("alike", f"eval_env differs from the training env: {listed}. To silence this, {WAY_OUT}.")

    def _open_files(self, question: Question) -> None:
        """Fail if they cannot be written, and go on with an earlier run that they hold."""
        is_new = not self.n_evaluations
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

    def _on_training_start(self) -> None:
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)
        logs.board_of(self.model).claim(self._name, self)  # So that names go by the order of the callbacks.
        history_path = None if self._history_file is None else self._history_file.path
        if self._plot is not None and not self._plot.begin(history_path):
            self._warn_once("plot", "live_plot=True has nowhere to draw outside a notebook. Pass log_path too.")
        calls = self._calls_in_training()
        if self.eval_freq > 0 and calls < self.eval_freq - self.n_calls % self.eval_freq and not self.history:
            self._warn_once(
                "never",
                f"eval_freq={self.eval_freq:,} will not be reached, so this training has no evaluation. It calls the "
                f"callback {calls:,} times, once for every {self.model.n_envs} timesteps. Lower eval_freq.",
            )

    def _calls_in_training(self) -> float:
        """SB3 finishes the rollout in which it reaches `total_timesteps`."""
        model: Any = self.model
        frequency = getattr(model, "train_freq", None)
        if isinstance(model, OnPolicyAlgorithm):
            rollout = model.n_steps
        elif isinstance(frequency, TrainFreq) and frequency.unit == TrainFrequencyUnit.STEP:
            rollout = frequency.frequency
        else:
            return math.inf  # Its rollouts have no fixed length.
        timesteps = self.locals.get("total_timesteps")
        if timesteps is None or math.isinf(timesteps):
            return math.inf
        return rollout * math.ceil((timesteps - model.num_timesteps) / (rollout * model.n_envs))

    def _on_training_end(self) -> None:
        self._evaluator.release()
        self._flush_files()

    def _flush_files(self) -> None:
        for file in (self._history_file, self._best_file):
            if file is not None:
                file.flush()

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        super().update_child_locals(locals_)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.update_locals(locals_)

    def _on_step(self) -> bool:
        if self._training_episodes is not None and self._training_episodes.note_step(self.locals):
            self._check_budget(self._training_episodes.mean_length)
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        evaluation = Evaluation(None, {})
        with self._surviving("An evaluation was skipped"):
            self._check_for_edits()
            question = self._next_question()
            with self._progress(question) as progress:
                evaluation = self._evaluator.evaluate(self._job(question), progress)
        return self._deliver(evaluation, functools.partial(SavedModel.of, self.model), self.num_timesteps)

    def _check_budget(self, episode_length: float) -> None:
        """Say at once if episodes as long as training's will be too few for an interval."""
        question = self._question_as_checked
        if not (self.eval_freq > 0 and question.has_budget_in_steps and question.asks_episodes):
            return
        at_once = self._set_up.episodes_at_once
        episodes = at_once * math.ceil(fewest_episodes(1) / at_once)
        steps = episodes * min(episode_length, self._set_up.time_limit or math.inf)
        if steps > self.n_eval_steps:
            self._warn_once(
                "budget",
                f"Training's episodes take about {episode_length:,.0f} steps, so n_eval_steps={self.n_eval_steps:,} "
                f"cannot hold the {episodes} that an interval needs. Pass n_eval_episodes={episodes}, or allow "
                f"{about(MARGIN * steps)}.",
            )

    def _check_for_edits(self) -> None:
        if self._check_wrappers and (edited := self._edits.edited(self.training_env)):
            self._is_same_env = False
            self._warn_once(
                "edited",
                f"The training env's {', '.join(edited)} changed during training, and eval_env does not follow it. To "
                "silence this, pass check_wrappers=False.",
            )

    @contextlib.contextmanager
    def _progress(self, question: Question) -> Iterator[Progress]:
        """SB3's own bar owns the terminal while it runs, so the interval is shown inside it."""
        running = self.locals.get("callback")
        bars = [other.pbar for other in getattr(running, "callbacks", []) if isinstance(other, ProgressBarCallback)]
        if not (question.progress_bar and isinstance(running, CallbackList) and bars):
            with progress_bar(None if question.n_episodes else question.n_steps, question.progress_bar) as progress:
                yield progress
            return
        from rich.markup import escape

        def show(steps: int, result: Result | None) -> None:
            done = "" if question.n_episodes else f" {steps / question.n_steps:.0%}"
            bars[0].set_description_str(escape(f"eval{done}: {headline(result)} |"))

        try:
            yield show
        finally:
            bars[0].set_description_str("")

    def _deliver(self, evaluation: Evaluation, save: Callable[[], SavedModel], timesteps: int) -> bool:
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
            with self._surviving("The best model could not be saved"):
                self._best_file.replace(save())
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
        with self._surviving(_NOT_LOGGED), logs.own_row(self.model, timesteps):
            logs.record(self.model, dict.fromkeys(names, missing), self._logged_name, timesteps)

    def _record_critic(self, start_value: float, design: RunDesign) -> None:
        boundary = Boundary(design.gamma, design.terminal, design.truncation)
        reasons = critic.incomparable(self.model, boundary, self.deterministic, self._is_same_env)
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
        level = 100 * next(iter(result.values())).confidence_level
        ending = f"; {level:g}% intervals.{' New best!' if is_best else ''}"
        # One line only. In a notebook, SB3's progress bar cannot take more at once.
        print(f"Eval num_timesteps={timesteps}{name}: {self._summary(result)}{ending}")

    def _warn_of_statuses(self, result: Result) -> None:
        budget = "n_eval_steps" if self.n_eval_episodes is None else "n_eval_episodes"
        for name, found in result.items():
            if found.status != interval.OK and name not in self._question_as_checked.unasked:
                message = f"{table.reasons({name: found})[0]} The budget is {budget}. (Said once.)"
                self._warn_once(interval.cause_of(found), message)
        for line in guess_at_the_task(result.design):
            self._warn_once("guess", f"{line} Until one ends, models are ranked by {self._ranking.name}. (Said once.)")
        if self._ranking.stands_in and (self.callback or self.callback_on_new_best):
            self._warn_once(
                "stands in",
                "No episode ended, so there is no mean reward for other callbacks to read. If the task never ends, "
                "continuing=True gives them the average reward. Otherwise use n_eval_episodes.",
            )
