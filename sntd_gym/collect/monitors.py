"""Monitors score whole games, which may be of other rewards than the agent's, and of several lives."""

from typing import Any

import gymnasium as gym

from sntd_gym.collect.known import is_a, layers

RECORDERS = {"Monitor", "RecordEpisodeStatistics", "VecMonitor"}
USUAL_KEY = "episode"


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
