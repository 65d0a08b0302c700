"""The steps of a pilot that was cut short, from which a run goes on."""

from dataclasses import replace

import numpy as np

from sntd_gym.analysis.side import Side
from sntd_gym.data.episodes import EpisodeClock, Timeline
from sntd_gym.data.scores import game_ends
from sntd_gym.estimators.batch import Batch


def games_of(batch: Batch, side: Side) -> Timeline:
    return EpisodeClock.start(side.lanes, side.rounds).tick(batch.lane, game_ends(batch))


def first_games(batch: Batch, count: int, side: Side) -> Batch:
    """The steps of that many games, with those of their tails that were over."""
    game = games_of(batch, side).episode
    kept = (game >= 0) & (game < count)
    starts = EpisodeClock.start(side.lanes).tick(batch.lane, batch.ends).age == 0
    critic = batch.critic[kept[starts]] if batch.critic is not None and len(batch.critic) == starts.sum() else None
    batch = batch.take(kept)
    over = []
    for lane in range(side.lanes):
        if batch.followed is not None:
            followed = np.flatnonzero(batch.followed * (batch.lane == lane))
            own = [tail for tail in batch.tails if tail.lane == lane][: len(followed)]
            batch.followed[followed[len(own) :]] = 0
            over += own
    return replace(batch, critic=critic, tails=over)
