"""Opens checkpoints of format 1, which named release 0.1.0's classes and fields. Nothing else knows those names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sntd_gym._support.state import build, from_state_dict

Record = dict[str, Any]

# Classes whose fields are the keys of a kind in format 2.
_KINDS = {
    "Audit": "audit",
    "Bridges": "bridges",
    "EpisodeClock": "episode-clock",
    "Neighbourhood": "neighbourhood",
    "Preconditioner": "preconditioner",
    "Probe": "probe",
    "Recursion": "recursion",
    "SmoothBasis": "smooth-basis",
    "Tally": "tally",
    "Traces": "traces",
    "Moments": "moments",
    "EpisodeSums": "episode-sums",
    "Tail": "tail",
}
# One table held the sums of each episode: these columns, and then those of the contrasts.
_DISCOUNTED, _LENGTH, _UNDISCOUNTED, _CHECK, _SECOND_CHECK, _LANE, _FIRST_CONTRAST = range(7)
_SAMPLED = {"mean": (0, "mean-td"), "start": (1, "start-td"), "return": (2, "table-return")}


def _decode(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(data, list):
        return [_decode(each, arrays) for each in data]
    if not isinstance(data, dict) or "array" in data or "sparse" in data:
        return from_state_dict(data, arrays)
    if "class" in data:
        fields = _decode(data["fields"], arrays)
        return build(_KINDS[data["class"]], fields) if data["class"] in _KINDS else fields
    return data["result"] if "result" in data else {key: _decode(each, arrays) for key, each in data["items"].items()}


def _sums(log: Record, columns: list[int]) -> Any:
    old = log["sums"]
    state = {"totals": old.totals[:, columns], "finished": old.finished.copy()}
    return build("episode-sums", {**state, "released": old.released, "abandoned": old.abandoned})


def _summary(log: Record, columns: list[int]) -> Any:
    old = log["summary"]
    state = {key: getattr(old, key)[..., columns] for key in ("origin", "unit", "sums", "low", "high")}
    return build("moments", {**state, "count": old.count})


def _support(channel: Record) -> Any:
    """Format 1 kept only the pilot's verdict."""
    status, reason = channel["status"], channel["reason"]
    if status == "too few visits":
        return build("support", {"visits": int(re.findall(r"\d+", reason)[0])})
    if status == "rank check failed":
        return build(
            "support", {"solved": False} if "singular" in reason else {"determined": False, "of_states": False}
        )
    return build("support", {"visits": 0} if status else {})


def _paper_estimator(old: Record, channel: Record, shared: Record) -> Any:
    if channel["kind"] == "mean":
        return build("paper-mean", shared)
    if channel["first"] != old["start_row"]:
        return build("paper-td", {**shared, "first": channel["first"]})
    checks = [_CHECK, _SECOND_CHECK]
    own = {"running": _sums(old["log"], checks), "returns": _summary(old["log"], checks), "series": old["start_series"]}
    return build("paper-start", {**shared, **own, "first": channel["first"], "tabular": old["tabular"]})


def _extrapolated(old: Record, channel: Record, column: int) -> Any:
    checks = [_CHECK, _SECOND_CHECK]
    state = {"target": channel["target"], "sums": _sums(old["log"], [column, *checks]), "tail": old["tail"]}
    own = {"restart_every": old["restart_every"], "endless": bool(channel["status"])}
    return build("extrapolated-return", {**state, **own, "checks": _summary(old["log"], checks)})


def _estimator(old: Record, channel: Record, column: int) -> Any:
    kind, rows = channel["kind"], slice(channel["first"], channel["first"] + channel["q"])
    if kind == "episode_return":
        return build("episode-mean", {"target": "value", "sums": None, "outcome": "returns"})
    if kind == "return" and old["tail"] is not None:
        return _extrapolated(old, channel, column)
    sums = _sums(old["log"], list(range(column, column + channel["q"]))) if channel["by_episode"] else None
    shared = {"target": channel["target"], "sums": sums, "rows": old["recursion"].contrast[rows]}
    if "burn_in" in old:
        return _paper_estimator(old, channel, shared)
    shared |= {"weights": old["weights"][:, rows], "total": old["td_sums"][rows].copy()}
    shared |= {"unexplored": channel["unexplored"], "probes": channel["probes"]}
    if kind == "fixed":
        own = {"first": channel["first"], "support": _support(channel), "features_read": 0 * shared["rows"][0]}
        return build("fixed-td", shared | own)
    index, new_kind = _SAMPLED[kind]
    return build(new_kind, {**shared, "features_read": old["sampled_rows"][index].copy()})


def _track(old: Record) -> Any:
    log, estimators, column = old["log"], {}, _FIRST_CONTRAST
    for name, channel in old["channels"].items():
        estimators[name] = _estimator(old, channel, column)
        column += channel["q"] * channel["by_episode"]
    seen, scored = [_DISCOUNTED, _LENGTH], [_UNDISCOUNTED, _LENGTH]
    clock = {key: np.copy(getattr(log["clock"], key)) for key in ("running", "ages")}
    games = {"clock": build("episode-clock", {**clock, "started": log["clock"].started})}
    if "burn_in" in old:
        learner = build(
            "paper-learner", {key: old[key] for key in ("recursion", "burn_in", "warm_start", "taken", "touched")}
        )
    elif any(channel["kind"] != "episode_return" for channel in old["channels"].values()):
        learner = build("piloted-learner", {key: old[key] for key in ("recursion", "preconditioner", "audit")})
    else:
        learner = None
    episodes = {"sums": _sums(log, [*seen, _LANE]), "summary": _summary(log, seen)}
    state = {
        "gamma": old["gamma"],
        "estimators": estimators,
        "log": build("episode-log", {**log, **episodes, "largest_reward": old["recursion"].scale}),
        "games": build("game-log", {**games, "sums": _sums(log, scored), "summary": _summary(log, scored)}),
        "learner": learner,
        "basis": old.get("basis"),
        "restart_every": old.get("restart_every", 0),
        "identical_lanes": old["identical_lanes"],
    }
    return build("track", state)


def migrate(document: Record, arrays: Mapping[str, np.ndarray]) -> tuple[Record, list[Record], Record]:
    """The identity, the looks and the state, as format 2 has them."""
    run, *sides = _decode(document["run"], arrays)
    identity = {**document["identity"], "seed": run["seed"]}
    spent_keys = ("steps", "pilot_steps", "can_end", "lost_final_observation")
    state = {
        **{key: run[key] for key in ("tallies", "first_look", "band_from", "resumes")},
        "tracks": [_track(side[0]) for side in sides],
        "spent": [build("spent", dict(zip(spent_keys, side[1:], strict=True))) for side in sides],
    }
    return identity, run["path"], state
