"""Opens the state that earlier formats stored. Each format builds on the next, and nothing else knows their kinds."""

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sntd_gym._support.state import build, from_state_dict
from sntd_gym.accumulation.accumulator import Accumulator
from sntd_gym.data.columns import IS_SUCCESS, LENGTH, STEPS, SUCCESS
from sntd_gym.data.episodes import EpisodeSums
from sntd_gym.estimators.contrasts import SuccessRate
from sntd_gym.estimators.returns import ExtrapolatedReturn
from sntd_gym.intervals import interval
from sntd_gym.intervals.tally import Range, Tally
from sntd_gym.td.lstd import TDEquations

_AGENTS_COLUMNS = 3  # They come first in today's log.

_SCORE_COLUMNS = 4  # Two more held the monitor's score of an episode that was still waiting.

Record = dict[str, Any]

# Format 1 named the classes and fields of release 0.1. These are the classes whose fields are the keys
# of a kind in format 2.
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
}
# One table held the sums of each episode: these columns, and then those of the contrasts.
_DISCOUNTED, _LENGTH, _UNDISCOUNTED, _CHECK, _SECOND_CHECK, _SUB_ENV, _FIRST_CONTRAST = range(7)
_SAMPLED = {"mean": (0, "mean-td"), "start": (1, "start-td"), "return": (2, "table-return")}


def _agents_log(old: dict[str, Any]) -> Any:
    discounted, steps, env, carry = old["sums"].totals.T
    sums = EpisodeSums(np.column_stack([discounted, steps, carry, 0 * steps, 0 * steps, env]))
    kept = np.zeros((len(old.get("kept", ())), sums.totals.shape[1]))
    kept[:, [0, 2]] = old.get("kept", np.zeros((0, 2)))
    summary = old["summary"].padded(0, 3)
    return build("episodes", {**old, "columns": [], "sums": sums, "summary": summary, "kept": kept})


def _scores_log(old: dict[str, Any]) -> Any:
    new = {
        "columns": old.get("columns", [IS_SUCCESS]),
        "sums": EpisodeSums(np.pad(old["sums"].totals, [(0, 0), (_AGENTS_COLUMNS, 0)])),
        "summary": old["summary"].padded(_AGENTS_COLUMNS, 0),
        "kept": np.pad(old.get("kept", old["sums"].totals[:0]), [(0, 0), (_AGENTS_COLUMNS, 0)]),
        "latest": np.full(len(old["clock"].ages), np.nan),
    }
    log = build("episodes", old | new)
    # Its lengths stood for its steps.
    for array in (log.summary.origin, log.summary.unit, log.summary.sums):
        array[..., log.names.index(STEPS)] = array[..., log.names.index(LENGTH)]
    return log


def build_from_3(kind: str, old: dict[str, Any]) -> Any:
    """Format 3 had one log for the agent's episodes and one for scores. Each gets zeros in the other's columns."""
    if kind == "episode-log":
        return _agents_log(old)
    if kind == "game-log":
        return _scores_log(old)
    if kind == "control":  # Each fold's equations were in two lists.
        old["equations"] = list(map(TDEquations, old.pop("matrices"), old.pop("vectors")))
    return build(kind, old)


def build_from_2(kind: str, state: dict[str, Any]) -> Any:
    """Format 2's sums of episodes were a list from the first that did not count yet."""
    if kind == "episode-sums":
        sums = EpisodeSums.holding(state["totals"], state["released"])
        sums.was_abandoned = state["abandoned"]  # type: ignore[attr-defined]  # For the log that holds it.
        return sums
    if kind in ("episode-log", "game-log"):
        state["clock"].gave_up = state["sums"].was_abandoned
    if kind == "episode-log":  # A column for the weight beyond the end, which no running episode has yet.
        state["sums"] = EpisodeSums(np.pad(state["sums"].totals, [(0, 0), (0, 1)]))
    if kind == "game-log":
        state["sums"] = EpisodeSums(state["sums"].totals[:, :_SCORE_COLUMNS].copy())
        state["reported"] = [SUCCESS] * state.pop("reports_success")
    return build_from_3(kind, state)


def _decode(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(data, list):
        return [_decode(item, arrays) for item in data]
    if not isinstance(data, dict) or "array" in data or "sparse" in data:
        return from_state_dict(data, arrays)
    if "class" in data:
        fields = _decode(data["fields"], arrays)
        return build_from_3(_KINDS[data["class"]], fields) if data["class"] in _KINDS else fields
    return data["result"] if "result" in data else {key: _decode(item, arrays) for key, item in data["items"].items()}


def _sums(log: Record, columns: list[int]) -> Any:
    return EpisodeSums.holding(log["sums"]["totals"][:, columns], log["sums"]["released"])


def _summary(log: Record, columns: list[int]) -> Any:
    old = log["summary"]
    state = {key: getattr(old, key)[..., columns] for key in ("origin", "unit", "sums", "low", "high")}
    return build_from_3("moments", {**state, "count": old.count})


def _support(channel: Record) -> Any:
    """Format 1 kept only the pilot's verdict."""
    status = channel["status"]
    reason = channel["reason"]
    if status == "too few visits":
        return build_from_3("support", {"visits": int(re.findall(r"\d+", reason)[0])})
    if status == "rank check failed":
        if "singular" in reason:
            return build_from_3("support", {"solved": False})
        return build_from_3("support", {"determined": False, "of_states": False})
    return build_from_3("support", {"visits": 0} if status else {})


def _paper_estimator(old: Record, channel: Record, shared: Record) -> Any:
    if channel["kind"] == "mean":
        return build_from_3("paper-mean", shared)
    if channel["first"] != old["start_row"]:
        return build_from_3("paper-td", {**shared, "first": channel["first"]})
    checks = [_CHECK, _SECOND_CHECK]
    own = {"running": _sums(old["log"], checks), "returns": _summary(old["log"], checks), "series": old["start_series"]}
    return build_from_3("paper-start", {**shared, **own, "first": channel["first"], "tabular": old["tabular"]})


def _extrapolated(old: Record, channel: Record, column: int) -> Any:
    tail = {key: old["tail"][key] for key in ("constant", "low", "high")}
    tail |= {key: old["tail"][key][:2] for key in ("windows", "weights")}
    state = {
        "target": channel["target"],
        "sums": _sums(old["log"], [column, _CHECK]),
        "tail": build_from_3("extrapolation", tail),
    }
    own = {"restart_every": old["restart_every"], "endless": bool(channel["status"])}
    return build_from_3("extrapolated-return", {**state, **own, "check": _summary(old["log"], [_CHECK])})


def _unrest(old: Record) -> np.ndarray:
    """The sizes and standard errors of two more checks of the tail: trends in the TD errors and in terminations."""
    if old.get("tail") is None:
        return np.zeros((2, 2))
    errors = _summary(old["log"], [_SECOND_CHECK])
    terminations = (0.0, 0.0)
    steps, stops, rewards, leaks = old["tail"]["seen"][[1, 3]].T
    episodes, carried, tail = old["tail"]["cuts"]
    if carried and steps.all() and stops.any():
        slowest = max(1 - old["gamma"], leaks[0] / steps[0] / 4) or 1 / steps[0]
        stake = abs(tail - carried * rewards[0] / max(steps[0] - stops[0], 1) / slowest) / episodes
        rates = stops / steps
        noise = np.sqrt((stops.sum() / steps.sum() / steps).sum())
        terminations = stake * abs(rates[0] - rates[1]) / rates.sum(), stake * noise / rates.sum()
    return np.array([[abs(errors.mean[0]), errors.standard_error[0]], terminations]).T


def _carried(old: Record) -> float:
    """Format 1 summed the weight beyond the cuts only for an extrapolated tail."""
    if old.get("tail") is not None:
        return float(old["tail"]["cuts"][1])
    log = old["log"]
    return float(log["truncated"] * old["gamma"] ** max(log["summary"].high[_LENGTH], 0))


def _estimator(old: Record, channel: Record, column: int) -> Any:
    kind = channel["kind"]
    rows = slice(channel["first"], channel["first"] + channel["q"])
    if kind == "episode_return":
        return build_from_3("episode-mean", {"target": "value", "sums": None, "outcome": "returns"})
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
        return build_from_3("fixed-td", shared | own)
    index, new_kind = _SAMPLED[kind]
    return build_from_3(new_kind, {**shared, "features_read": old["sampled_rows"][index].copy()})


def _track(old: Record) -> Any:
    log = old["log"]
    estimators = {}
    column = _FIRST_CONTRAST
    for name, channel in old["channels"].items():
        estimators[name] = _estimator(old, channel, column)
        column += channel["q"] * channel["by_episode"]
    seen = [_DISCOUNTED, _LENGTH]
    scored = [_UNDISCOUNTED, _LENGTH, _LENGTH]
    running = _sums(log, scored[:2])
    summary = _summary(log, scored)
    running.totals = np.pad(running.totals, [(0, 0), (0, 2)])
    summary.origin[2] = summary.sums[:, 2] = summary.low[2] = summary.high[2] = 0  # No success was recorded.
    clock = {key: np.copy(getattr(log["clock"], key)) for key in ("running", "ages")}
    scores = {"clock": build_from_3("episode-clock", {**clock, "started": log["clock"].started})}
    if "burn_in" in old:
        learner = build_from_3(
            "paper-learner", {key: old[key] for key in ("recursion", "burn_in", "warm_start", "taken", "touched")}
        )
    elif any(channel["kind"] != "episode_return" for channel in old["channels"].values()):
        learner = build_from_3("piloted-learner", {key: old[key] for key in ("recursion", "preconditioner", "audit")})
    else:
        learner = None
    log["clock"].gave_up = log["sums"]["abandoned"]
    running_episodes = EpisodeSums(np.pad(_sums(log, [*seen, _SUB_ENV]).totals, [(0, 0), (0, 1)]))
    episodes = {"sums": running_episodes, "summary": _summary(log, seen)}
    state = {
        "gamma": old["gamma"],
        "estimators": estimators,
        "log": build_from_3(
            "episode-log", {**log, **episodes, "largest_reward": old["recursion"].scale, "carried": _carried(old)}
        ),
        "games": build_from_3("game-log", {**scores, "sums": running, "summary": summary}),
        "learner": learner,
        "basis": old.get("basis"),
        "restart_every": old.get("restart_every", 0),
        "identical_lanes": old["identical_lanes"],
    }
    return build_from_3("track", state)


def from_format_1(document: Record, arrays: Mapping[str, np.ndarray]) -> tuple[Record, list[Record], Record]:
    """The identity, the looks and the state, as the newest format has them."""
    run, *policies = _decode(document["run"], arrays)
    identity = {**document["identity"], "seed": run["seed"], "n_episodes": None, "reset_options": None}
    spent_keys = ("steps", "pilot_steps", "can_end", "lost_final_observation")
    state = {
        **{key: run[key] for key in ("tallies", "first_look", "band_from", "resumes")},
        "unrest": [_unrest(policy[0]) for policy in policies],
        "tracks": [_track(policy[0]) for policy in policies],
        "spent": [build_from_3("spent", dict(zip(spent_keys, policy[1:], strict=True))) for policy in policies],
    }
    return identity, run["path"], state


def add_success_rate(state: Record) -> None:
    """A default contrast that came later. It counts the episodes from here on."""
    for estimation in state["tracks"]:
        estimation.estimators["success_rate"] = SuccessRate().estimator()
    known = SuccessRate().known_range
    state["tallies"]["success_rate"] = Tally.for_episodes(known if len(state["tracks"]) == 1 else Range(-1.0, 1.0))


def conclude(accumulator: Accumulator, unrest: list[np.ndarray]) -> None:
    """A finished run gets its last look, which was not stored. An unfinished one goes on by today's rules."""
    policies = accumulator.policies
    path = accumulator.path
    has_last_look = path and path[-1].n_steps == accumulator.steps
    if all(data.is_budget_spent for data in policies) and not has_last_look:
        look = accumulator.look()
        size, noise = np.swapaxes(unrest, 0, 1)
        variance = np.maximum(size**2 - noise**2, 0).sum(keepdims=True)
        for name, found in look.intervals.items():
            if found.target == "extrapolated":
                found = replace(found, target="value")
            if isinstance(policies[0].estimation.estimators[name], ExtrapolatedReturn):
                found = interval.widened(found, variance)
            look.intervals[name] = found
        path.append(look)
    for name, tally in accumulator.tallies.items():
        if tally.by_episode and len(tally.moments.origin) == 1:
            tally.bridges = None
            if len(policies) == 1:
                policies[0].estimation.raw[name] = copy.deepcopy(tally.moments)
