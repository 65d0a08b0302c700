"""Plain Gymnasium envs in one process. Most methods take pairs of a lane and an argument, and answer in order."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sntd_gym.features import observations
from sntd_gym.stream.boundary import as_reward
from sntd_gym.stream.copies import RECORDERS, is_a, layers

Orders = Sequence[tuple[int, Any]]
LIMITS = {"TimeLimit"}
_STEPS_WITHIN_BOUNDS = 4  # A clock leaves its bounds at once. Later, only a state out of range would do harm.
_WRONG_LENGTH = {
    4: "That is the old gym API. Port the env, or wrap it with shimmy's GymV21CompatibilityV0.",
    6: "If the third is Safety-Gymnasium's cost, wrap the env in safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium.",
}


class End(NamedTuple):
    """The last step of a lane's episode.

    Attributes:
        score: The return and the length of the game, if a monitor reported them.
        success: The step's `is_success`, if it has one.
    """

    lane: int
    terminated: bool
    score: tuple[float, float] | None = None
    success: bool | None = None

    @classmethod
    def of(cls, lane: int, terminated: Any, info: Any, monitored: bool) -> "End":
        info = info if isinstance(info, Mapping) else {}
        report, success = info.get("episode") if monitored else None, info.get("is_success")
        score = None if report is None else (float(np.sum(report["r"])), float(np.sum(report["l"])))
        return cls(lane, bool(terminated), score, None if success is None else bool(np.all(success)))


def step_env(env: gym.Env, action: Any, step: int) -> tuple[Any, float, bool, bool, dict]:
    """Take one step, with the reward checked and the observation safe from a following reset."""
    result = env.step(action)
    try:
        observation, reward, terminated, truncated, info = result
    except ValueError:
        remedy = _WRONG_LENGTH.get(len(result), "Port the env.")
        raise TypeError(f"env.step returned {len(result)} values, but Gymnasium's returns 5. {remedy}") from None
    if type(reward) is not int and not (isinstance(reward, float) and math.isfinite(reward)):
        reward = as_reward(reward, step)
    kind = type(observation)
    if kind is not int:
        observation = observation.copy() if kind is np.ndarray else observations.snapshot(observation)
    return observation, reward, terminated, truncated, info  # type: ignore[return-value]


def reset_env(env: gym.Env, arguments: Mapping[str, Any]) -> tuple[Any, dict]:
    result = env.reset(**arguments)
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise TypeError(
            "env.reset must return (observation, info), but it returned one value, as the old gym API does. "
            "Port the env, or wrap it with shimmy's GymV21CompatibilityV0."
        )
    return observations.snapshot(result[0]), result[1]


def _game_keepers(env: gym.Env) -> list[Any]:
    return [layer for layer in layers(env) if is_a(layer, {"EpisodicLifeEnv", "Monitor"})]


def end_game(env: gym.Env) -> None:
    """Make the next reset a whole one. Atari's only goes on to the next life, and a `Monitor` may refuse it."""
    for layer in _game_keepers(env):
        for name in ("was_real_done", "needs_reset"):
            if vars(layer).get(name) is False:
                setattr(layer, name, True)


def is_monitored(env: gym.Env) -> bool:
    return any(is_a(layer, RECORDERS) for layer in layers(env))


def is_mid_game(env: gym.Env) -> bool:
    """Whether a monitor has counted steps since its last reset."""
    recorders = [vars(layer) for layer in layers(env) if is_a(layer, RECORDERS)]
    return any(each["rewards"] if "rewards" in each else each["episode_lengths"] for each in recorders)


def action_masks(env: gym.Env) -> np.ndarray:
    masks = env.get_wrapper_attr("action_masks")
    return np.array(masks() if callable(masks) else masks)


def _inside(space: gym.Space, observation: Any) -> np.ndarray:
    """For each coordinate that has bounds, whether it keeps them."""
    if isinstance(space, gym.spaces.Box):
        return (space.low <= observation) & (observation <= space.high)
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        return np.concatenate([np.ravel(_inside(*each)) for each in observations.leaves(space, observation)])
    return np.array(not isinstance(space, observations.ARRAY_SPACES) or space.contains(observation))


class Bank:
    def __init__(self, envs: Mapping[int, gym.Env], options: Mapping[str, Any] | None) -> None:
        self.envs, self._options, self._steps = envs, options, 0
        self.monitored = any(map(is_monitored, envs.values()))
        self._keeps_games = any(map(_game_keepers, envs.values()))
        self._bypassed: dict[int, list[Any]] = {}
        # A lane's space, the coordinates that were within their bounds at the limit, and its steps since.
        self._past_limit: dict[int, tuple[gym.Space, np.ndarray, int]] = {}

    def reset(self, orders: Orders) -> list[Any]:
        """The arguments are a seed or None, and whether a new game begins, and not just a new life."""
        found = []
        for lane, (seed, is_new_game) in orders:
            env = self.envs[lane]
            if self._past_limit.pop(lane, None) is not None:
                self.bypass(lane, set())
            if is_new_game and self._keeps_games:
                end_game(env)
            arguments: dict[str, Any] = {} if seed is None else {"seed": seed}
            if self._options is not None:
                arguments["options"] = copy.deepcopy(self._options)
            found.append(reset_env(env, arguments)[0])
        return found

    def step(self, which: Sequence[int], actions: Any, reached: Any, rewards: Any) -> list[End]:
        """Read each lane's entry of `actions`, and write its entries of `reached` and `rewards`.

        Past a limit, a step that goes wrong in any way reaches None, and is truncated.
        """
        ends, envs, past_limit = [], self.envs, self._past_limit
        for step, lane in enumerate(which, self._steps + 1):
            if lane in past_limit:
                reached[lane], rewards[lane], end = self._step_past_limit(lane, actions[lane])
                ends += [end] if end else []
                continue
            reached[lane], rewards[lane], terminated, truncated, info = step_env(envs[lane], actions[lane], step)
            if terminated or truncated:
                ends.append(End.of(lane, terminated, info, self.monitored))
        self._steps += len(which)
        return ends

    def _step_past_limit(self, lane: int, action: Any) -> tuple[Any, float, End | None]:
        env = self.envs[lane]
        try:
            seen, reward, terminated, truncated, _ = step_env(env, action, self._steps)
            if terminated:
                return None, reward, End(lane, True)
            # An observation of the time leaves its bounds.
            space, were_inside, steps = self._past_limit[lane]
            self._past_limit[lane] = space, were_inside, steps + 1
            is_due = steps < _STEPS_WITHIN_BOUNDS or type(space) is not gym.spaces.Box
            if not truncated and (not is_due or (_inside(space, seen) >= were_inside).all()):
                return seen, reward, None
        except Exception:  # The env was never meant to go on.
            pass
        return None, 0.0, End(lane, False)

    def lift(self, orders: Orders) -> list[None]:
        """Go on from the given observation until the next reset, unseen by time limits and monitors."""
        for lane, observation in orders:
            self.bypass(lane, LIMITS | RECORDERS)
            space = self.envs[lane].observation_space
            self._past_limit[lane] = space, _inside(space, observation), 0
        return [None] * len(orders)

    def bypass(self, lane: int, names: set[str]) -> None:
        """Have steps skip the wrappers of these names, and no others."""
        for layer in self._bypassed.pop(lane, []):
            del layer.step
        self._bypassed[lane] = [each for each in layers(self.envs[lane]) if is_a(each, names)]
        for layer in reversed(self._bypassed[lane]):
            layer.step = layer.env.step

    def visit(self, orders: Sequence[tuple[int, Callable[[gym.Env], Any]]]) -> list[Any]:
        return [function(self.envs[lane]) for lane, function in orders]
