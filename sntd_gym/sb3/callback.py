"""`SNInferenceCallback`."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EventCallback, ProgressBarCallback

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Result
from sntd_gym.estimators.base import MARGIN, about
from sntd_gym.estimators.question import CRITIC_BIAS, Question
from sntd_gym.evaluation.evaluate import FEWEST_STEPS, Unset, make_question
from sntd_gym.evaluation.run import Progress, headline, progress_bar
from sntd_gym.intervals import table
from sntd_gym.intervals.tally import fewest_episodes
from sntd_gym.rollouts.contents import is_env
from sntd_gym.rollouts.randomness import derive
from sntd_gym.sb3 import critic_target, eval_envs, logs, reporting
from sntd_gym.sb3.background import Background
from sntd_gym.sb3.delivery import NOT_SAVED, Delivering
from sntd_gym.sb3.envs import SB3Envs
from sntd_gym.sb3.eval_envs import WAY_OUT
from sntd_gym.sb3.evaluation import Evaluation, Job, ModelEvaluator
from sntd_gym.sb3.live_plot import LivePlot
from sntd_gym.sb3.pace import TimeSpent, calls_in_training
from sntd_gym.sb3.saving import SavedModel
from sntd_gym.sb3.stacks import Stack
from sntd_gym.sb3.statistics import Statistics
from sntd_gym.sb3.training_episodes import TrainingEpisodes

_DEFAULT_STEPS = Unset(20_000)
_SKIPPED = "An evaluation was skipped"


class _Snapshot(NamedTuple):
    """The age of the model that is being evaluated in the background, and its files in case it proves the best."""

    timesteps: int
    saved: SavedModel | None


class SNInferenceCallback(Delivering):
    """Evaluate the policy during training, with confidence intervals, on envs and a budget of its own.

    By default each evaluation has "start" and "episode_return", which are means of episodes, and "td_start". That is
    the start's value again, by online RR-TD with the self-normalized interval. It never warns or ranks models.
    Nor does "critic_bias", which says by how much the agent's critic overestimates.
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
        critic: Whether there is the row "critic_bias", which is `CriticBias()`. By default it is among the default rows
            wherever the evaluation plays the critic's own policy: for DQN, QR-DQN, TD3 and DDPG, and with
            `deterministic=False` for the others. True spends the budget once more on that policy if need be.
        live_plot: Draw the history after each evaluation: in place in a notebook, and as `value.png` in `log_path`.
        background: Evaluate a snapshot of the model in another process, on the CPU, while training goes on. An
            evaluation that falls due while the last still runs is left out.
        final_eval: Also evaluate the model that `learn` returns. Otherwise the last result precedes the last update.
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
        critic: bool | None = None,
        live_plot: bool = False,
        background: bool = False,
        final_eval: bool = False,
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
        self._critic = None if critic is None else checks.flag("critic", critic)
        if self._critic and CRITIC_BIAS in self.contrasts:
            raise ValueError(f"critic=True adds the row {CRITIC_BIAS!r}, which contrasts has already. Rename yours.")
        logs.check_names([*self.contrasts, *[CRITIC_BIAS] * bool(self._critic)])
        self._ranking = reporting.Ranking(self._question_as_checked, best_by)
        if best_model_save_path is not None and not self._ranking.has_a_row:
            raise ValueError(
                "best_model_save_path needs a contrast that ranks models. Add EpisodeReturn() to contrasts."
            )
        self._start_reporting()
        self._legend = table.Legend()
        self._final_eval = checks.flag("final_eval", final_eval)
        self._time_spent = TimeSpent()
        self._calls_of_learn = 0
        self._set_up_for: Any = None
        self._evaluator = ModelEvaluator()
        self._background = Background() if checks.flag("background", background) else None
        self._under_way: _Snapshot | None = None
        self._training_episodes: TrainingEpisodes | None = None

    def _question(self, **changes: Any) -> Question:
        fixed: dict[str, Any] = {"deterministic": self.deterministic}
        if self.n_eval_episodes is None:
            fixed["n_steps"] = self.n_eval_steps
        else:
            fixed["n_episodes"] = self.n_eval_episodes
        return make_question(getattr(self, "model", None), is_callback=True, **{**self._options, **fixed, **changes})

    def _next_job(self) -> Job:
        self._check_for_edits()
        question = self._question(seed=derive(self._seed, self.n_evaluations, self.num_timesteps))
        has_seen_end = self._training_episodes is not None and self._training_episodes.count > 0
        return self._job(replace(question, has_seen_end=has_seen_end))

    def _job(self, question: Question) -> Job:
        question, critic_question = critic_target.with_bias(question, self.model, self._critic)
        self._has_critic_row = critic_question is not None or CRITIC_BIAS in question.unasked
        return Job(self.model, self.eval_env, question, Statistics.of(self.training_env), critic_question)

    def init_callback(self, model: BaseAlgorithm) -> None:
        with self._stopping_on_error():
            super().init_callback(model)

    @contextlib.contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        """The background process would notice by itself that `learn` has ended, but only a moment later."""
        try:
            yield
        except BaseException:
            if self._background is not None:
                self._background.stop()
            raise

    def _init_callback(self) -> None:
        self._check_parent()
        question = self._question()
        if question.progress_bar:
            checks.require("tqdm", "progress", "progress_bar=True")
        self._evaluator.close()
        if self._background is not None:
            self._under_way = None
            self._background.begin_learn()
            if question.progress_bar:
                self._warn_once("bar", "progress_bar=True has no effect with background=True.")
        trained = Stack.of(self.training_env)
        objects = [self.model, self.training_env, self.eval_env]
        purpose = list(map(id, objects)), trained, self.n_eval_steps, self.n_eval_episodes, self.deterministic
        if self._set_up_for is None or purpose != self._set_up_for[0]:  # A loop of `learn` calls is set up once.
            self._set_up_for = None
            self._check_set_up(question, trained)
            self._set_up_for = purpose, objects  # Holding them keeps their ids their own.
        self._open_files(question)
        super()._init_callback()

    def _check_parent(self) -> None:
        if (self._final_eval or self._background) and isinstance(self.parent, EventCallback):
            option = "final_eval" if self._final_eval else "background"
            raise ValueError(
                f"{option}=True must hear when training ends, which {type(self.parent).__name__} does not pass on. "
                "Give this callback to learn itself, with an eval_freq."
            )

    def _check_set_up(self, question: Question, trained: Stack) -> None:
        # Without a seed of the user's or of the model's, the question has a fresh one.
        self._seed = question.seed if question.seeded or self.model.seed is None else self.model.seed
        job = self._job(replace(question, seed=self._seed))
        arguments = eval_envs.arguments_of(trained) if isinstance(self.eval_env, str) else None
        if is_env(self.eval_env):  # The background process would see only a copy.
            eval_envs.check_separate(self.eval_env, self.training_env)
        self._set_up = (self._background or self._evaluator).set_up(job, arguments, self._check_wrappers)
        self._is_same_env = not any(self._set_up.differences)
        if self._check_wrappers and (others := self._set_up.differences.others):
            listed = "; ".join(others)
            self._warn_once("alike", f"eval_env differs from the training env: {listed}. To silence this, {WAY_OUT}.")

        self._edits = eval_envs.EditWatch(self.training_env)
        if self._training_episodes is None or self._training_episodes.n_envs != self.model.n_envs:
            training_limit = SB3Envs(self.training_env, is_borrowed=False).time_limit()
            counts_truncations = training_limit in (None, self._set_up.time_limit)
            self._training_episodes = TrainingEpisodes(self.model.n_envs, counts_truncations)

    def _on_training_start(self) -> None:
        self._check_parent()  # A `CallbackList` passes its own on only after `init_callback`.
        super()._on_training_start()
        self._calls_of_learn += 1
        self._time_spent.begin_training()
        calls = calls_in_training(self.model, self.locals.get("total_timesteps"))
        will_evaluate = self._final_eval or calls >= self.eval_freq - self.n_calls
        if not (will_evaluate or self._is_in_loop_of_learns):
            self._warn_once(
                "never",
                f"eval_freq={self.eval_freq:,} will not be reached in this call of learn, which calls the callback "
                f"{calls:,} times, once for every {self.model.n_envs} timesteps. Lower eval_freq, or pass "
                "final_eval=True.",
            )

    @property
    def _is_in_loop_of_learns(self) -> bool:
        """Whether this call of `learn` is a part of a training, so that others may follow."""
        return self._calls_of_learn > 1 or not self.locals.get("reset_num_timesteps", True)

    def _on_step(self) -> bool:
        if self._training_episodes is not None and self._training_episodes.note_step(self.locals):
            self._check_budget(self._training_episodes.mean_length)
        is_due = self.eval_freq > 0 and self.n_calls % self.eval_freq == 0
        if self._background is not None:
            return self._step_with_background(self._background, is_due)
        return self._evaluate_between_steps() if is_due else True

    def _evaluate_between_steps(self) -> bool:
        with self._time_spent.evaluating():
            evaluation = self._evaluate_now()
        if self._calls_of_learn and self._time_spent.is_evaluating_slow:
            self._warn_once(
                "slow",
                f"Evaluating has taken {self._time_spent.share_of_evaluating:.0%} of the time so far. With "
                f"background=True training goes on meanwhile. Or raise eval_freq, or lower {self._budget_name}.",
            )
        return self._deliver_now(evaluation)

    def _on_training_end(self) -> None:
        self._time_spent.end_training()
        self.num_timesteps = self.model.num_timesteps
        if self._background is not None:
            self._finish_background(self._background)
        else:
            with contextlib.closing(self._evaluator):
                if self._final_eval:
                    self._deliver_now(self._evaluate_now())
        self._flush_files()

    def _evaluate_now(self) -> Evaluation:
        with self._surviving(_SKIPPED):
            job = self._next_job()
            with self._progress(job.question) as progress:
                return self._evaluator.evaluate(job, progress)
        return Evaluation(None, {})

    def _deliver_now(self, evaluation: Evaluation) -> bool:
        return self._deliver(evaluation, functools.partial(SavedModel.of, self.model), self.num_timesteps)

    def _step_with_background(self, background: Background, is_due: bool) -> bool:
        if not (is_due or background.has_finished):
            return True
        with self._stopping_on_error():
            if background.has_finished and not self._deliver_late(background):
                return False
            if is_due and self._under_way is not None:
                self._warn_once(
                    "left out",
                    f"The evaluation at timestep {self.num_timesteps:,} is left out, as that of timestep "
                    f"{self._under_way.timesteps:,} still runs. Raise eval_freq, or lower {self._budget_name}. (Said "
                    "once.)",
                )
            elif is_due:
                self._begin_in(background)
        return True

    def _finish_background(self, background: Background) -> None:
        with self._stopping_on_error():
            self._deliver_late(background)
            if self._final_eval:
                self._begin_in(background)
                self._deliver_late(background)
        background.end_learn(may_go_on=self._is_in_loop_of_learns)

    def _begin_in(self, background: Background) -> None:
        if background.has_died:
            code = background.stop()
            self._warn_once("died", f"The process of background=True died, with exit code {code}. A new one goes on.")
        saved = None
        if self._best_file is not None:
            with self._surviving(NOT_SAVED):
                saved = SavedModel.of(self.model)
        with self._surviving(_SKIPPED):
            background.begin(self._next_job())
            self._under_way = _Snapshot(self.num_timesteps, saved)
        if self._under_way is None:
            self._report_gap(self.num_timesteps)

    def _deliver_late(self, background: Background) -> bool:
        """Wait for the evaluation that is under way, if there is one. Returns whether training goes on."""
        snapshot, self._under_way = self._under_way, None
        if snapshot is None:
            return True
        evaluation = Evaluation(None, {})
        with self._surviving(_SKIPPED):
            evaluation = background.evaluation()
        return self._deliver(evaluation, lambda: snapshot.saved, snapshot.timesteps)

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
