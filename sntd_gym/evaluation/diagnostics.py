"""The verdict on an interval: what its series shows, weighed with what its run shows."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sntd_gym.evaluation.estimator import Allowance
from sntd_gym.evaluation.side import Side
from sntd_gym.evaluation.tally import Tally
from sntd_gym.inference import interval
from sntd_gym.inference.interval import ConfidenceSet, Interval, Problem, flagged, widened

_NONE = Allowance(np.zeros(1), np.zeros(1))
_LOST = Problem(
    interval.FINAL_OBSERVATION_LOST,
    "The vector env overwrites or omits each episode's final observation, so the value past a time limit is "
    "wrong. Make the env return a new array each step, or pass a function that makes one plain env.",
)
_IDENTICAL = Problem(
    interval.IDENTICAL_LANES,
    "All lanes took the same trajectory, so they are not independent evidence. If the env is random, make it "
    "draw from self.np_random, or pass n_envs=1.",
)


def _target(name: str, side: Side) -> str:
    channel, log, boundary = side.estimator.channels[name], side.estimator.log, side.settings.boundary
    # TD solves another problem once such an episode end occurs, even if the pilot saw none.
    changed = (boundary.truncation == "terminal" and log.truncated) or (boundary.terminal == "keep" and log.ended)
    is_td = channel.kind not in ("return", "episode_return")
    return "projected" if is_td and changed and channel.target == "value" else channel.target


def _obstacle(name: str, side: Side) -> Problem | None:
    boundary = side.settings.boundary
    bootstraps = boundary.truncation == "bootstrap" or boundary.terminal == "keep"
    if side.lost_final_observation and bootstraps and side.estimator.channels[name].kind != "episode_return":
        return _LOST
    return side.estimator.obstacle(name)


def _half_width(found: ConfidenceSet) -> float:
    if isinstance(found, Interval):
        return 0.0 if math.isnan(found.low) else found.half_width
    return 0.0 if found._evidence is None else found._evidence.half_width(1 - found.confidence_level)


def judge(tallies: Mapping[str, Tally], sides: Sequence[Side], band_from: float | None) -> dict[str, ConfidenceSet]:
    with np.errstate(all="ignore"):
        allowances = [side.estimator.allowances() for side in sides]
        return {
            name: _judge(name, tally, sides, band_from, [each.get(name, _NONE) for each in allowances])
            for name, tally in tallies.items()
        }


def _judge(
    name: str, tally: Tally, sides: Sequence[Side], band_from: float | None, allowances: list[Allowance]
) -> ConfidenceSet:
    estimators = [side.estimator for side in sides]
    target = min(_target(name, side) for side in sides)  # "value" sorts last: it needs every side.
    resolution = max(estimator.resolution(name) for estimator in estimators)
    steps = sum(side.steps for side in sides)
    errors, variances = np.nan_to_num(np.swapaxes(allowances, 0, 1))
    error = errors[0] - errors[1:].sum(axis=0)
    found = tally.report(sides[0].settings.confidence_level, target, band_from, resolution, steps)
    for side in sides:
        if problem := _obstacle(name, side):
            return flagged(found, problem)
    if tally.bridges.count and all(estimator.is_deterministic(name) for estimator in estimators):
        found = flagged(found, interval.no_variation())
    if found.status not in (interval.NO_VARIATION, interval.DIVERGED) and any(
        estimator.identical_lanes and not estimator.is_deterministic(name) for estimator in estimators
    ):
        return flagged(found, _IDENTICAL)
    if found.status in (interval.OK, interval.NO_VARIATION):
        for estimator in estimators:
            if problem := estimator.bias(estimator.channels[name], _half_width(found), np.abs(error).max()):
                found = flagged(found, problem)
                break
    return widened(found, np.outer(error, error) + np.diag(variances.sum(axis=0)))
