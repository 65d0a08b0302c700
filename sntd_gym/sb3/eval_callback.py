"""`EvalCallback`: SB3's, with intervals."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common import callbacks
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import sync_envs_normalization, unwrap_vec_normalize

from sntd_gym.estimators.episode_mean import SuccessRate
from sntd_gym.evaluation.feed import Feed
from sntd_gym.evaluation.loop import evaluate
from sntd_gym.evaluation.settings import DEFAULTS, Settings, make_settings
from sntd_gym.features.maps import Polynomial
from sntd_gym.inference.interval import quiet
from sntd_gym.results.result import Result
from sntd_gym.sb3 import direct, logs, setup
from sntd_gym.sb3.actor import takes_masks
from sntd_gym.sb3.lanes import has_masks
from sntd_gym.sb3.reporting import Reporting
from sntd_gym.sb3.visits import visit
from sntd_gym.stream.copies import time_limit_of
from sntd_gym.stream.making import id_of
from sntd_gym.stream.monitors import USUAL_KEY, End
from sntd_gym.stream.recorded import Recorded


class _Player:
    """What `evaluate_policy` gets for a model: the same actions, sooner, and with masks. It notes every step."""

    def __init__(self, callback: "EvalCallback") -> None:
        self._callback, model, env = callback, callback.model, callback.eval_env
        self._act: Any = None if callback.deterministic else False
        self._masked, self._normalizer = takes_masks(model) and has_masks(env), unwrap_vec_normalize(env)
        model.policy.set_training_mode(False)
        self.lanes: list[int] = []
        self.rewards: list[float] = []
        self.ends: dict[int, End] = {}

    def predict(self, batch: Any, **arguments: Any) -> tuple[np.ndarray, Any]:
        model = self._callback.model
        with torch.no_grad():
            if self._act is None:
                self._act = direct.through_layers(model, model.policy, True, batch) or False
            if self._act:
                return self._act(batch, None), None
        if self._masked:
            arguments["action_masks"] = np.stack(self._callback.eval_env.env_method("action_masks"))
        return model.predict(batch, **arguments)

    def note(self, local: dict[str, Any], module: dict[str, Any]) -> None:
        lane, info = local["i"], local["info"]
        if local["done"]:
            end = End.of(
                lane, not info.get("TimeLimit.truncated"), info, USUAL_KEY if local["is_monitor_wrapped"] else None
            )
            own = float(local["current_rewards"][lane]), float(local["current_lengths"][lane])
            self.ends[len(self.lanes)] = end if local["is_monitor_wrapped"] else end._replace(score=own)
        self.lanes.append(lane)
        self.rewards.append(local["reward"] if self._normalizer is None else self._normalizer.old_reward[lane])
        self._callback._log_success_callback(local, module)


class EvalCallback(callbacks.EvalCallback, Reporting):
    """SB3's `EvalCallback`, which also logs confidence intervals for the episodes that it plays.

    Its arguments, attributes, `eval/*` keys, files and best model are SB3's. It adds the keys `value/*`, the list
    `history`, and the file `evaluations.jsonl` in `log_path`.

    Attributes:
        value_options: Options of `evaluate_value` for the intervals: `confidence_level`, `gamma`, `truncation`,
            `unseen_failure`, and `contrasts` that need no features. Set them before `learn`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.value_options: dict[str, Any] = {}
        self.contrasts = {"episode_return": DEFAULTS["episode_return"], **DEFAULTS}
        self._start_reporting()

    __init__.__wrapped__ = callbacks.EvalCallback.__init__  # type: ignore[attr-defined]  # For its signature.

    def init_callback(self, model: Any) -> None:
        if "contrasts" in self.value_options:
            self.contrasts = dict(self.value_options["contrasts"])
        elif self.value_options.get("gamma", getattr(model, "gamma", None)) is None:
            self.contrasts.pop("start", None)
        super().init_callback(model)

    def _init_callback(self) -> None:
        super()._init_callback()
        self._history_path = None if self.log_path is None else Path(self.log_path).parent
        if not all(each.from_start for each in self._settings(1).contrasts.values()):
            raise ValueError("value_options has a contrast that needs features. Use SNInferenceCallback for it.")
        if not self.warn:
            return
        if not setup.is_separate(self.eval_env, self.training_env):
            self._warn_once("separate", "eval_env is the training env, so evaluating disturbs training. Make a second.")
        elif grave := setup.differences(self.eval_env, self.training_env).grave:
            self._warn_once("alike", f"The policy sees or does other things in eval_env: {', and '.join(grave)}.")

    def _settings(self, episodes: int) -> Settings:
        fixed = {
            "contrasts": self.contrasts,
            "features": Polynomial(Recorded.observation_space, 0),
            "seed": self.n_calls,
        }
        return make_settings(self.model, **{**self.value_options, **fixed}, n_episodes=episodes)

    def _intervals(self, player: _Player, episodes: int) -> Result:
        source = Recorded(player.lanes, player.rewards, player.ends, visit(self.eval_env, time_limit_of, [0])[0])
        source.env_id = visit(self.eval_env, id_of, [0])[0]
        with quiet():
            result = evaluate([Feed(source, self._settings(episodes))])
        if "contrasts" not in self.value_options and not self._is_success_buffer:
            for name in [name for name, each in self.contrasts.items() if isinstance(each, SuccessRate)]:
                del result.intervals[name], result.design.methods[name], result.design.units[name]
        return self._keep(result)

    def _play(self) -> tuple[_Player, Any, Any]:
        if self.model.get_vec_normalize_env() is not None:
            try:
                sync_envs_normalization(self.training_env, self.eval_env)
            except AttributeError as error:
                raise AssertionError(
                    "eval_env is not wrapped as the training env is. Give it a VecNormalize too."
                ) from error
        self._is_success_buffer, player = [], _Player(self)
        options = {name: getattr(self, name) for name in ("n_eval_episodes", "render", "deterministic", "warn")}
        model: Any = player
        returns, lengths = evaluate_policy(
            model, self.eval_env, callback=player.note, return_episode_rewards=True, **options
        )
        return player, returns, lengths

    def _save_episodes(self, path: str, returns: list[float], lengths: list[int]) -> None:
        self.evaluations_timesteps.append(self.num_timesteps)
        self.evaluations_results.append(returns)
        self.evaluations_length.append(lengths)
        arrays: dict[str, Any] = {
            "timesteps": self.evaluations_timesteps,
            "results": self.evaluations_results,
            "ep_lengths": self.evaluations_length,
        }
        if self._is_success_buffer:
            self.evaluations_successes.append(self._is_success_buffer)
            arrays["successes"] = self.evaluations_successes
        np.savez(path, **arrays)

    def _say(self, line: str) -> None:
        if self.verbose >= 1:
            print(line)

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        player, returns, lengths = self._play()
        if self.log_path is not None:
            self._save_episodes(self.log_path, returns, lengths)
        self.last_mean_reward = mean = float(np.mean(returns))
        # Tools read these lines too, so they are SB3's.
        self._say(f"Eval num_timesteps={self.num_timesteps}, episode_reward={mean:.2f} +/- {np.std(returns):.2f}")
        self._say(f"Episode length: {np.mean(lengths):.2f} +/- {np.std(lengths):.2f}")
        self.logger.record("eval/mean_reward", mean)
        self.logger.record("eval/mean_ep_length", np.mean(lengths))
        if self._is_success_buffer:
            self._say(f"Success rate: {100 * np.mean(self._is_success_buffer):.2f}%")
            self.logger.record("eval/success_rate", np.mean(self._is_success_buffer))
        try:
            result = self._intervals(player, len(returns))
        except Exception as error:  # Training goes on wherever SB3's would: with a NaN reward, for one.
            self._latest = None
            self._warn_once("failed", f"An evaluation has no intervals: {error}")
        else:
            self._say(f"{100 * next(iter(result.values())).confidence_level:g}% intervals: {self._summary(result)}")
            logs.record(self.model, result, self._logged_name)
        logs.dump(self.model)
        going_on = True
        if mean > self.best_mean_reward:
            self._say("New best mean reward!")
            if self.best_model_save_path is not None:
                self.model.save(os.path.join(self.best_model_save_path, "best_model"))
            self.best_mean_reward = mean
            going_on = self.callback_on_new_best is None or self.callback_on_new_best.on_step()
        return going_on and self._on_event()
