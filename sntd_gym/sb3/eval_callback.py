"""`EvalCallback`: SB3's, with intervals."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common import callbacks
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import sync_envs_normalization, unwrap_vec_normalize

from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.accumulator import Accumulator
from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.accumulation.result import Result
from sntd_gym.data.columns import IS_SUCCESS, LOST_LIFE, MONITOR_LENGTH, MONITOR_RETURN, SUCCESS, Column, InfoReader
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Transitions
from sntd_gym.data.variety import Variety
from sntd_gym.estimators.question import DEFAULTS, Question
from sntd_gym.evaluation.evaluate import make_question
from sntd_gym.experiments import history
from sntd_gym.rollouts.known import USUAL_KEY, time_limit_of
from sntd_gym.rollouts.making import id_of
from sntd_gym.rollouts.recorders import Outcome, VectorRecorder
from sntd_gym.sb3 import direct, eval_envs, logs
from sntd_gym.sb3.envs import has_masks, outer_normalizer, visit
from sntd_gym.sb3.reporting import Reporting
from sntd_gym.sb3.stacks import Stack, differences

_ROUNDING = 1e-5  # Of a reward in single precision.

_ADDED = ("history", "n_evaluations", "best_result", "contrasts")  # The attributes that SB3's callback lacks.


class Player:
    """The model's actions, sooner and with masks. It notes every step.

    Attributes:
        has_raw_rewards: False if a wrapper changes rewards that a `VecNormalize` inside it has scaled.
    """

    def __init__(self, callback: callbacks.EvalCallback, columns: Sequence[Column]) -> None:
        self._callback = callback
        self._model = callback.model
        env = callback.eval_env
        self._act: Any = None if callback.deterministic else False
        self._is_masked = direct.takes_masks(self._model) and has_masks(env)
        normalizer = unwrap_vec_normalize(env)
        self._normalizer = normalizer if normalizer is not None and normalizer.norm_reward else None
        self._is_hidden = outer_normalizer(env) is None
        self._model.policy.set_training_mode(False)
        self._reader = InfoReader(columns)
        self._recorder = VectorRecorder(env.num_envs)
        self._is_new_row = True
        self._error: ValueError | None = None
        self.n_ends = 0
        self.variety = Variety()
        self.has_raw_rewards = True
        self._successes: dict[int, Any] = {}  # What the hook has logged in each env's present episode.

    def predict(self, batch: Any, **arguments: Any) -> tuple[np.ndarray, Any]:
        self._is_new_row = True
        if not self.variety.is_seen:
            self.variety.note_batch("start", batch, arguments["episode_start"].nonzero()[0])
        with torch.no_grad():
            if self._act is None:
                self._act = direct.through_layers(self._model, self._model.policy, True, batch) or False
            if self._act:
                return self._act(batch, None), None
        if self._is_masked:
            arguments["action_masks"] = np.stack(self._callback.eval_env.env_method("action_masks"))
        return self._model.predict(batch, **arguments)

    def _raw_rewards(self, rewards: np.ndarray) -> np.ndarray:
        if self._normalizer is None:
            return np.array(rewards, np.float64).ravel()
        raw = self._normalizer.old_reward
        if self._is_hidden:
            self.has_raw_rewards &= np.allclose(self._normalizer.normalize_reward(raw), rewards, _ROUNDING, _ROUNDING)
        return np.array(raw, np.float64).ravel()

    def note(self, local: dict[str, Any], module: dict[str, Any]) -> None:
        """A subclass may have its own hook, which sees what SB3 would show it, and says what a success is."""
        callback = self._callback
        sub_env = local["i"]
        hook = callback._log_success_callback
        logged = len(callback._is_success_buffer)
        hook({**local, "model": self._model, "callback": hook}, module)
        if len(callback._is_success_buffer) > logged:
            self._successes[sub_env] = callback._is_success_buffer[-1]
        if self._is_new_row:  # SB3 shows only the envs that have episodes left to play.
            self._is_new_row = False
            valid = local["episode_counts"] < local["episode_count_targets"]
            self._recorder.step(None, self._raw_rewards(local["rewards"]), valid=valid)
        if local["done"] or self._reader.every_step:
            try:
                self._recorder.note(self._outcome(sub_env, local))
            except ValueError as error:  # SB3's evaluation goes on.
                self._error = error

    def _outcome(self, sub_env: int, local: dict[str, Any]) -> Outcome:
        info = local["info"]
        self._reader.report_key = USUAL_KEY if local["is_monitor_wrapped"] else None
        found = self._reader.read(info, local["done"])
        if not local["done"]:
            return Outcome(sub_env, False, False, found)
        self.n_ends += 1
        self.variety.note_batch("before the end", local["observations"], [sub_env])
        found.pop(SUCCESS, None)
        if (success := self._successes.pop(sub_env, None)) is not None:
            found[SUCCESS] = bool(np.all(success))
        if not local["is_monitor_wrapped"]:
            found[MONITOR_RETURN] = local["current_rewards"][sub_env]
            found[MONITOR_LENGTH] = local["current_lengths"][sub_env]
        found[LOST_LIFE] = MONITOR_LENGTH not in found  # SB3 counts no other end, whatever the reset shows.
        return Outcome.of(sub_env, not info.get("TimeLimit.truncated"), True, found)

    def transitions(self) -> Transitions:
        """The steps that SB3 counted. Its envs without an episode are left out of the numbering."""
        if self._error is not None:
            raise self._error
        steps = self._recorder.peek()
        steps.sub_env = np.unique(steps.sub_env, return_inverse=True)[1]
        return steps


class _Intervals(Reporting):
    """All that we add to SB3's callback. It stands apart, so that a subclass can use any name for itself."""

    def __init__(self) -> None:
        super().__init__()
        self.contrasts = {"episode_return": DEFAULTS["episode_return"], **DEFAULTS}
        self.columns: list[Column] = []
        self._start_reporting()

    def choose_contrasts(self, options: dict[str, Any], model: Any) -> None:
        if "contrasts" in options:
            self.contrasts = dict(options["contrasts"])
        elif options.get("gamma", getattr(model, "gamma", None)) is None:
            self.contrasts.pop("start", None)

    def check(self, callback: "EvalCallback") -> None:
        self.model = callback.model
        self._claim_history(None if callback.log_path is None else Path(callback.log_path).parent)
        question = self._question(callback, self.contrasts, 1)
        self.columns = question.columns
        for name, contrast in question.contrasts.items():
            if not contrast.is_mean_of_outcomes:
                raise ValueError(
                    f"value_options has the contrast {name!r}, which is no mean over episodes. Use "
                    "SNInferenceCallback for it."
                )
        if not callback.warn:
            return
        if not eval_envs.is_separate(callback.eval_env, callback.training_env):
            self._warn_once("separate", "eval_env is the training env, so evaluating disturbs training. Make a second.")
        elif grave := differences(Stack.of(callback.eval_env), Stack.of(callback.training_env)).grave:
            self._warn_once("alike", f"The policy sees or does other things in eval_env: {', and '.join(grave)}.")

    def _question(self, callback: "EvalCallback", contrasts: dict[str, Any], episodes: int) -> Question:
        options = {**callback.value_options, "contrasts": contrasts, "seed": callback.n_calls}
        return make_question(self.model, **options, n_episodes=episodes)

    def _possible_contrasts(self, callback: "EvalCallback", player: Player) -> dict[str, Any]:
        contrasts = dict(self.contrasts)
        successes = callback._is_success_buffer
        if not player.has_raw_rewards:
            contrasts = {name: contrast for name, contrast in contrasts.items() if not contrast.needs_values}
            self._warn_once(
                "rewards",
                "A wrapper changes rewards that VecNormalize has scaled, so there is no discounted value in raw units. "
                "Give eval_env's VecNormalize norm_reward=False.",
            )
        is_countable = np.isin(successes, (0, 1)).all() and len(successes) <= player.n_ends
        if not is_countable:
            self._warn_once(
                "successes", "What is logged as success is not one flag an episode, so it gets no interval."
            )
        if not is_countable or not (successes or "contrasts" in callback.value_options):
            contrasts = {name: contrast for name, contrast in contrasts.items() if contrast.column != IS_SUCCESS}
        return contrasts

    def _evaluate(self, callback: "EvalCallback", player: Player, episodes: int) -> Result:
        steps = player.transitions()
        n_envs = int(steps.sub_env.max()) + 1
        source = Source(
            n_envs,
            time_limit=visit(callback.eval_env, time_limit_of, [0])[0],
            env_id=visit(callback.eval_env, id_of, [0])[0],
            is_our_loop=True,
            has_users_envs=n_envs > 1,
        )
        question = self._question(callback, self._possible_contrasts(callback, player), episodes)
        with quiet():
            accumulator = Accumulator(PolicyData(question, source, variety=player.variety))
            accumulator.add(steps)
            return accumulator.result()

    def report(self, callback: "EvalCallback", player: Player, episodes: int) -> None:
        self.model = callback.model
        if self._history_file is not None and len(callback.evaluations_timesteps) == 1:
            history.set_aside(self._history_file.path)  # SB3 has just replaced its own file of an earlier run.
        try:
            result = self._keep(self._evaluate(callback, player, episodes), callback.num_timesteps)
        except Exception as error:  # Training goes on wherever SB3's would: with a NaN reward, for one.
            self._latest = None
            self._warn_once("failed", f"An evaluation has no intervals: {error}")
            return
        _say(callback, f"{100 * next(iter(result.values())).confidence_level:g}% intervals: {self._summary(result)}")
        logs.record(self.model, result, self._logged_name, callback.num_timesteps)


class EvalCallback(callbacks.EvalCallback):
    """SB3's `EvalCallback`, which also logs confidence intervals for the episodes that it plays.

    Its arguments, attributes, `eval/*` keys, files and best model are SB3's. It adds the keys `value/*` and the file
    `evaluations.jsonl` in `log_path`.

    Args:
        *arguments: Those of SB3's `EvalCallback`, which also raises what this one does.
        **options: Likewise.

    Attributes:
        value_options: Options of `evaluate_value` for the intervals: `confidence_level`, `gamma`, `truncation`,
            `unseen_failure`, and `contrasts` that need no features. Set them before `learn`.
        history (list[Result]): Its results, unless a subclass has its own use for the name.
        n_evaluations (int): Their number, likewise.
        best_result (Result): The best model's, with intervals that allow for its selection, likewise.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> from stable_baselines3.common.env_util import make_vec_env
        >>> import sntd_gym as sn
        >>> callback = sn.EvalCallback(make_vec_env("CartPole-v1", seed=1), eval_freq=64, verbose=0)
        >>> model = PPO("MlpPolicy", "CartPole-v1", n_steps=64, seed=0).learn(64, callback=callback)
        >>> list(callback.history[-1])
        ['episode_return', 'start']
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.value_options: dict[str, Any] = getattr(self, "value_options", {})
        self._sntd_gym = _Intervals()

    __init__.__wrapped__ = callbacks.EvalCallback.__init__  # type: ignore[attr-defined]  # For its signature.

    def __getattr__(self, name: str) -> Any:
        if name in _ADDED and "_sntd_gym" in vars(self):
            return getattr(self._sntd_gym, name)
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_ours = type(self) is EvalCallback and name in _ADDED
        object.__setattr__(self._sntd_gym if is_ours else self, name, value)

    def init_callback(self, model: Any) -> None:
        self._sntd_gym.choose_contrasts(self.value_options, model)
        super().init_callback(model)
        self._sntd_gym.check(self)

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        player, returns, lengths = _play(self)
        if self.log_path is not None:
            _save_episodes(self, self.log_path, returns, lengths)
        self.last_mean_reward = mean = float(np.mean(returns))
        # Tools read these lines too, so they are SB3's.
        _say(self, f"Eval num_timesteps={self.num_timesteps}, episode_reward={mean:.2f} +/- {np.std(returns):.2f}")
        _say(self, f"Episode length: {np.mean(lengths):.2f} +/- {np.std(lengths):.2f}")
        self.logger.record("eval/mean_reward", mean)
        self.logger.record("eval/mean_ep_length", np.mean(lengths))
        if self._is_success_buffer:
            _say(self, f"Success rate: {100 * np.mean(self._is_success_buffer):.2f}%")
            self.logger.record("eval/success_rate", np.mean(self._is_success_buffer))
        self._sntd_gym.report(self, player, len(returns))
        logs.dump(self.model, self.num_timesteps)
        going_on = True
        if mean > self.best_mean_reward:
            _say(self, "New best mean reward!")
            self._sntd_gym._select_latest()
            if self.best_model_save_path is not None:
                self.model.save(os.path.join(self.best_model_save_path, "best_model"))
            self.best_mean_reward = mean
            going_on = self.callback_on_new_best is None or self.callback_on_new_best.on_step()
        return going_on and self._on_event()


def _say(callback: EvalCallback, line: str) -> None:
    if callback.verbose >= 1:
        print(line)


def _play(callback: EvalCallback) -> tuple[Player, Any, Any]:
    if callback.model.get_vec_normalize_env() is not None:
        try:
            sync_envs_normalization(callback.training_env, callback.eval_env)
        except AttributeError as error:
            message = "eval_env is not wrapped as the training env is. Give it a VecNormalize too."
            raise AssertionError(message) from error
    callback._is_success_buffer = []
    player: Any = Player(callback, callback._sntd_gym.columns)
    options = {name: getattr(callback, name) for name in ("n_eval_episodes", "render", "deterministic", "warn")}
    returns, lengths = evaluate_policy(
        player, callback.eval_env, callback=player.note, return_episode_rewards=True, **options
    )
    return player, returns, lengths


def _save_episodes(callback: EvalCallback, path: str, returns: list[float], lengths: list[int]) -> None:
    callback.evaluations_timesteps.append(callback.num_timesteps)
    callback.evaluations_results.append(returns)
    callback.evaluations_length.append(lengths)
    arrays: dict[str, Any] = {
        "timesteps": callback.evaluations_timesteps,
        "results": callback.evaluations_results,
        "ep_lengths": callback.evaluations_length,
    }
    if callback._is_success_buffer:
        callback.evaluations_successes.append(callback._is_success_buffer)
        arrays["successes"] = callback.evaluations_successes
    np.savez(path, **arrays)
