"""`SNInferenceCallback`."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.linalg import LinAlgError
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EventCallback, ProgressBarCallback

from sntd_gym._support import checks
from sntd_gym.estimators.start import StartValue
from sntd_gym.evaluation.evaluate import opened
from sntd_gym.evaluation.feed import EndlessTaskError, Feed
from sntd_gym.evaluation.loop import Progress, evaluate
from sntd_gym.evaluation.progress import headline, progress_bar
from sntd_gym.evaluation.settings import FEWEST_STEPS, Settings, make_settings
from sntd_gym.inference import interval
from sntd_gym.inference.interval import EvaluationWarning, warn
from sntd_gym.results import history, table
from sntd_gym.results.result import Result
from sntd_gym.sb3 import best, critic, logs, setup
from sntd_gym.sb3.actor import ModelActor
from sntd_gym.stream.opening import make
from sntd_gym.stream.randomness import PrivateGlobals, derive, fresh_seed
from sntd_gym.stream.source import Rollout


class SNInferenceCallback(EventCallback):
    """Evaluate the policy during training, with confidence intervals. It can replace `EvalCallback`.

    Args:
        eval_env: An env of its own, in any form that `evaluate_value` takes.
        eval_freq: Evaluate at every this many calls of the callback, which is one call a step of the VecEnv.
        n_eval_steps: The budget of each evaluation.
        log_path: A folder in which each result is appended to `evaluations.jsonl`.
        best_model_save_path: A folder for `best_model.zip`.
        callback_on_new_best: Called after each new best model.
        callback_after_eval: Called after each evaluation.
        best_by: The contrast whose lower bound ranks models. Default: the episode return if there is one,
            otherwise the first contrast.
        check_wrappers: Refuse an `eval_env` whose wrappers differ from the training env's.
        deterministic: Evaluate the greedy policy.
        verbose: 1 prints each result.
        **options: Those of `evaluate_value`. `gamma` and `seed` default to the model's.

    Attributes:
        history: This callback's results.
        n_evaluations: Their number, plus those that `log_path` already held.
    """

    def __init__(
        self,
        eval_env: Any,
        *,
        eval_freq: int = 10_000,
        n_eval_steps: int = 20_000,
        log_path: str | Path | None = None,
        best_model_save_path: str | Path | None = None,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        best_by: str | None = None,
        check_wrappers: bool = True,
        deterministic: bool = True,
        verbose: int = 1,
        **options: Any,
    ) -> None:
        for name, child in (
            ("callback_on_new_best", callback_on_new_best),
            ("callback_after_eval", callback_after_eval),
        ):
            if child is not None and not isinstance(child, BaseCallback):
                raise TypeError(f"{name} must be an SB3 callback, got {checks.show(child)}.")
        for name in {"n_steps", "n_eval_episodes", "checkpoint"} & set(options):
            raise TypeError(
                f"{name} is not an option of the callback. Each evaluation is a fresh run of n_eval_steps steps."
            )
        super().__init__(callback_after_eval, verbose=verbose)
        self.eval_env, self.eval_freq = eval_env, checks.integer("eval_freq", eval_freq, -1)
        self.n_eval_steps = checks.integer("n_eval_steps", n_eval_steps, FEWEST_STEPS)
        self.log_path, self.best_model_save_path = log_path, best_model_save_path
        self.callback_on_new_best, self.deterministic = callback_on_new_best, deterministic
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self._options, self._check_wrappers = options, checks.flag("check_wrappers", check_wrappers)
        gamma = options.get("gamma")
        self.contrasts = self._settings(gamma=0.0 if gamma is None else gamma).contrasts  # Mistakes fail here.
        logs.check_names(self.contrasts)
        self._ranking = best.Ranking(self.contrasts, best_by)
        self.history: list[Result] = []
        self.n_evaluations = 0
        self._warned: set[Any] = set()

    @property
    def best_mean_reward(self) -> float:
        """The best model's score, under the name that SB3's stop callbacks read."""
        return self._ranking.best

    @best_mean_reward.setter
    def best_mean_reward(self, score: float) -> None:
        self._ranking.best = score

    @property
    def last_mean_reward(self) -> float:
        """The latest estimate of the contrast that ranks models."""
        return self._ranking.last

    def _settings(self, **changes: Any) -> Settings:
        fixed = {"n_steps": self.n_eval_steps, "deterministic": self.deterministic}
        return make_settings(getattr(self, "model", None), **{**self._options, **fixed, **changes})

    @contextlib.contextmanager
    def _side(self, settings: Settings) -> Iterator[Feed]:
        def prepared() -> Any:
            env = make(self.eval_env)[0]
            setup.check_separate(env, self.training_env)
            setup.sync_statistics(env, self.training_env)
            return env

        env = self.eval_env if isinstance(self.eval_env, str) else prepared if callable(self.eval_env) else prepared()
        with opened(env, self.model, settings) as source:
            yield Feed(source, settings)

    def _init_callback(self) -> None:
        settings = self._settings()
        self._seed = settings.seed if settings.seeded else fresh_seed() if self.model.seed is None else self.model.seed
        self._check_env()
        with self._side(settings) as side:
            side.source.collect(1)
        if settings.progress_bar:
            checks.require("tqdm", "progress", "progress_bar=True")
        if self.best_model_save_path is not None:
            Path(self.best_model_save_path).mkdir(parents=True, exist_ok=True)
        if self.log_path is not None and not self.n_evaluations:
            self._resume(history.prepare(Path(self.log_path)), settings)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def _check_env(self) -> None:
        with PrivateGlobals(self._seed).active():
            env, maker = make(self.eval_env)
            if not hasattr(env, "unwrapped"):
                raise TypeError(
                    f"eval_env must be an id, a function that makes an env, or an env, got {checks.show(env)}."
                )
            setup.check_separate(env, self.training_env)
            if maker is None:
                self.eval_env = env
            try:
                if self._check_wrappers:
                    setup.check_alike(env, self.training_env, isinstance(self.eval_env, str))
            finally:
                if maker is not None:
                    env.close()

    def _resume(self, earlier: list[Result], settings: Settings) -> None:
        self.n_evaluations = len(earlier)
        task = vars(settings.boundary).items()
        earlier = [result for result in earlier if task <= vars(result.design).items()]
        if self.best_model_save_path is not None:  # A kill may have come between logging a best model and saving it.
            saved = best.saved_timesteps(Path(self.best_model_save_path))
            earlier = [result for result in earlier if result.timesteps == saved]
        if sum(map(self._ranking.add, earlier)) and not (self.model.num_timesteps or self.model._n_updates):
            warn(
                f"log_path={str(self.log_path)!r} holds an earlier run, whose score of {self.best_mean_reward:.6g} "
                "this new model must beat to be saved. For a separate experiment, use another folder."
            )

    def _on_training_start(self) -> None:
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)
        self._has_layout = False

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq or (result := self._evaluate()) is None:
            return True
        self.history.append(result)
        self.n_evaluations += 1
        if self.log_path is not None:
            history.append(Path(self.log_path), result)
        if result.interrupted:
            raise KeyboardInterrupt
        is_best = self._ranking.add(result)
        if is_best and self.best_model_save_path is not None:
            best.save_model(self.model, Path(self.best_model_save_path))
        self._report(result, is_best)
        going_on = not is_best or self.callback_on_new_best is None or self.callback_on_new_best.on_step()
        return going_on and self._on_event()

    def _evaluate(self) -> Result | None:
        settings = self._settings(seed=derive(self._seed, self.n_evaluations, self.num_timesteps))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EvaluationWarning)  # Those about the set-up came before training.
            with self._side(settings) as side, self._progress(settings) as progress:
                try:
                    result = evaluate([side], progress)
                except (EndlessTaskError, LinAlgError) as error:
                    failure = str(error)
                else:
                    if not result.interrupted:
                        self._record_critic(side, settings)
                    return replace(result, timesteps=self.num_timesteps)
        self._warn_once("endless", f"An evaluation was skipped. {failure}")
        missing = interval.Interval(
            math.nan, math.nan, math.nan, settings.confidence_level, "value", interval.TOO_FEW_EPISODES
        )
        logs.record(self.logger, dict.fromkeys(self.contrasts, missing), self.num_timesteps)
        return None

    @contextlib.contextmanager
    def _progress(self, settings: Settings) -> Iterator[Progress]:
        """SB3's own bar owns the terminal while it runs, so the interval is shown inside it."""
        running = self.locals.get("callback")
        bars = [each.pbar for each in getattr(running, "callbacks", []) if isinstance(each, ProgressBarCallback)]
        if not (settings.progress_bar and isinstance(running, CallbackList) and bars):
            with progress_bar(settings.n_steps, settings.progress_bar) as progress:
                yield progress
            return
        from rich.markup import escape

        try:
            yield lambda steps, result: bars[0].set_description_str(
                escape(f"eval {steps / settings.n_steps:.0%}: {headline(result)} |")
            )
        finally:
            bars[0].set_description_str("")

    def _record_critic(self, side: Feed, settings: Settings) -> None:
        source = side.source
        wanted = any(isinstance(each, StartValue) for each in self.contrasts.values())
        if not (wanted and isinstance(source, Rollout) and isinstance(source.actor, ModelActor)):
            return
        values = [critic.critic_value(source.actor, source.restart()) for _ in range(-(-32 // source.n_lanes))]
        if None not in values:
            reasons = critic.incomparable(self.model, settings.boundary, self.deterministic)
            self.logger.record("critic/start", sum(filter(None, values)) / len(values))
            self.logger.record("critic/comparable", f"no: {', '.join(reasons)}" if reasons else "yes")

    def _report(self, result: Result, is_best: bool) -> None:
        if self.verbose >= 1:
            summaries = (table.summary(name, found) for name, found in result.items())
            print(f"Eval num_timesteps={self.num_timesteps}: {', '.join(summaries)}{'. New best!' if is_best else ''}")
        for name, found in result.items():
            if found.status != interval.OK:
                self._warn_once(
                    found.status, f"{table.reasons({name: found})[0]} The budget is n_eval_steps. (Said once.)"
                )
        if not self._has_layout:
            logs.add_layout(
                self.logger, [name for name, found in result.items() if isinstance(found, interval.Interval)]
            )
            self._has_layout = True
        logs.record(self.logger, result, self.num_timesteps)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            with contextlib.suppress(EvaluationWarning):  # Even where warnings are errors, training goes on.
                warn(message)
