"""Monitors score whole games, which may be of other rewards than the agent's, and of several lives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sntd_gym.collect.known import is_a, layers

RECORDERS = {"Monitor", "RecordEpisodeStatistics", "VecMonitor"}
USUAL_KEY = "episode"


class End(NamedTuple):
    """The last step of a lane's episode.

    Attributes:
        score: The return and the length of the game, if a monitor reported them. NaN for what is not one number.
        success: The step's `is_success`, if it has one.
    """

    lane: int
    terminated: bool
    score: tuple[float, float] | None = None
    success: bool | None = None

    @classmethod
    def of(cls, lane: int, terminated: Any, info: Any, report_key: str | None) -> "End":
        info = info if isinstance(info, Mapping) else {}
        report, success = info.get(report_key) if report_key else None, info.get("is_success")
        return cls(lane, bool(terminated), _score(report), None if success is None else bool(np.all(success)))


def _score(report: Any) -> tuple[float, float] | None:
    """A return with several objectives is no score, so the rewards that the agent saw are added up instead."""
    if report is None:
        return None
    if np.size(report["r"]) != 1:
        return np.nan, np.nan
    return float(np.sum(report["r"])), float(np.sum(report["l"]))


def key_among(every: list[Any]) -> str | None:
    """The key of `info` under which the monitors among these layers report. SB3's own comes first."""
    keys = [vars(layer).get("_stats_key", USUAL_KEY) for layer in every if is_a(layer, RECORDERS)]
    return USUAL_KEY if USUAL_KEY in keys else next(iter(keys), None)


def report_key_of(env: Any) -> str | None:
    return key_among(list(layers(env)))


def game_keepers(env: gym.Env) -> list[Any]:
    return [layer for layer in layers(env) if is_a(layer, {"EpisodicLifeEnv", "Monitor"})]


def end_game(env: gym.Env) -> None:
    """Make the next reset a whole one. Atari's only goes on to the next life, and a `Monitor` may refuse it."""
    for layer in game_keepers(env):
        for name in ("was_real_done", "needs_reset"):
            if vars(layer).get(name) is False:
                setattr(layer, name, True)


def is_mid_game(env: gym.Env) -> bool:
    """Whether a monitor has counted steps since its last reset."""
    recorders = [vars(layer) for layer in layers(env) if is_a(layer, RECORDERS)]
    return any(each["rewards"] if "rewards" in each else each["episode_lengths"] for each in recorders)
