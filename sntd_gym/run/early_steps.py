"""The steps of a pilot that was cut short, from which a run goes on."""

from dataclasses import replace

import numpy as np

from sntd_gym.data.block import Batch, Tail
from sntd_gym.data.episodes import EpisodeClock, Rounds
from sntd_gym.data.scores import game_ends

_BY_STEP = (
    "origin",
    "arrival",
    "rewards",
    "discounts",
    "terminated",
    "ends",
    "lane",
    "checksums",
    "reports",
    "followed",
)


def games_that_count(batch: Batch, lanes: int, rounds: Rounds | None) -> int:
    """Those before the first that is unfinished, as in the rest of a run."""
    clock = EpisodeClock.start(lanes, rounds)
    clock.tick(batch.lane, game_ends(batch))
    return int(clock.running[clock.ages > 0].min(initial=clock.started)) if clock.rounds is None else clock.rounds.stop


def first_games(
    batch: Batch, tails: list[Tail], count: int, lanes: int, rounds: Rounds | None
) -> tuple[Batch, list[Tail]]:
    """The steps of that many games, and those of their tails that were over."""
    game = EpisodeClock.start(lanes, rounds).tick(batch.lane, game_ends(batch))[0]
    kept, starts = (game >= 0) & (game < count), EpisodeClock.start(lanes).tick(batch.lane, batch.ends)[1] == 0
    columns = {name: each[kept] for name in _BY_STEP if (each := getattr(batch, name)) is not None}
    critic = batch.critic[kept[starts]] if batch.critic is not None and len(batch.critic) == starts.sum() else None
    batch, over = replace(batch, **columns, critic=critic), []
    for lane in range(lanes) if batch.followed is not None else ():
        followed = np.flatnonzero(columns["followed"] * (batch.lane == lane))
        own = [tail for tail in tails if tail.lane == lane][: len(followed)]
        columns["followed"][followed[len(own) :]] = 0
        over += own
    return batch, over
