"""The state that an `Evaluator` pickles, which is a file format.

Release 0.2 pickled all its inner objects instead. The second half of this file migrates those, and nothing else knows
their names.
"""

from typing import Any

import numpy as np

from sntd_gym._support.state import from_state_dict, state_dict
from sntd_gym.evaluation.migrations import build_from_3


def options_of(question: Any, n_envs: int) -> dict[str, Any]:
    """The arguments of the `Evaluator` that asks this question."""
    options = {"n_envs": n_envs, "features": question.features, "confidence_level": question.confidence_level}
    options["groups"] = getattr(question, "groups", None)
    if not question.default_contrasts:
        options["contrasts"] = {name: getattr(given, "array", given) for name, given in question.contrasts.items()}
    if "start" in question.contrasts or not question.default_contrasts:
        options["gamma"] = question.boundary.gamma
    return options


def progress_of(watcher: Any) -> dict[str, Any]:
    data = watcher.data
    counts = {"spent": data.spent, "pilot": data.pilot, "tallies": watcher.accumulators[0].tallies}
    counts["estimation"] = None if data.is_in_pilot else data.estimation
    arrays: dict[str, np.ndarray] = {}
    return {
        "counts": state_dict(counts, arrays),
        "arrays": arrays,
        "space": watcher.source.observation_space,
        "n_features": data.featurizer.map.n_features,
        "precision": data.featurizer.map.precision,
        "first_observations": watcher.variety.first,
        "saw_variety": watcher.variety.is_seen,
        "starts": watcher.variety.starts,
        "block_rows": watcher.block_rows,
        "rows_wanted": watcher.rows_wanted,
        "uncounted": watcher.recorder.state(),
        "failure": watcher.failure,
    }


def restore(watcher: Any, state: dict[str, Any]) -> None:
    data = watcher.data
    counts = from_state_dict(state["counts"], state["arrays"])
    data.spent = counts["spent"]
    for steps in counts["pilot"]:
        data.hold(steps)
    if counts["estimation"] is not None:
        data.adopt(counts["estimation"])
        watcher.accumulators[0].tallies = counts["tallies"]
    if not data.featurizer.map.n_features:  # A function's show only when it is called.
        data.featurizer.map.n_features = state["n_features"]
        data.featurizer.map.precision = state["precision"]
    watcher.variety.first = state["first_observations"]
    watcher.variety.is_seen = state["saw_variety"]
    for sub_env, checksums in state["starts"].items():
        for checksum in checksums:
            watcher.variety.note_start(checksum, sub_env)
    watcher.block_rows = state["block_rows"]
    watcher.rows_wanted = state["rows_wanted"]
    watcher.failure = state["failure"]
    watcher.recorder.restore(state["uncounted"])


# The classes that checkpoints hold too, each with its kind.
_KINDS = {
    "Audit": "audit",
    "Batch": "batch",
    "Bridges": "bridges",
    "Column": "column",
    "DiscountedReturn": "discounted-return",
    "EpisodeClock": "episode-clock",
    "EpisodeLog": "episode-log",
    "EpisodeMean": "episode-mean",
    "EpisodeSums": "episode-sums",
    "Estimation": "track",
    "ExtrapolatedReturn": "extrapolated-return",
    "Extrapolation": "extrapolation",
    "FixedTD": "fixed-td",
    "Histogram": "histogram",
    "MeanTD": "mean-td",
    "Moments": "moments",
    "Neighbourhood": "neighbourhood",
    "PilotedLearner": "piloted-learner",
    "Preconditioner": "preconditioner",
    "Probe": "probe",
    "Recursion": "recursion",
    "Rounds": "rounds",
    "ScoreLog": "game-log",
    "SmoothBasis": "smooth-basis",
    "Spent": "spent",
    "Support": "support",
    "TableReturn": "table-return",
    "Tally": "tally",
    "Unavailable": "unavailable",
}
_OTHERS = (
    *("Analysis", "Boundary", "Coordinates", "Dependence", "Featurizer", "InfoReader", "Judge", "Pairing"),
    *("Provenance", "Question", "Side", "SmoothFeatures", "StepRows", "Stream", "Variety"),
)
_KEYS = {"scores": "games", "tails": "following"}  # An Estimation's attributes that have other keys.
_CACHED = ("ends", "_sparse_solver")


class _Attributes:
    """Takes the attributes of an object whose class has moved or is gone."""

    def __new__(cls, *items: Any) -> "_Attributes":  # A named tuple passes its items.
        return super().__new__(cls)


CLASSES = {name: type(name, (_Attributes,), {}) for name in (*_KINDS, *_OTHERS)}


def _upgraded(value: Any) -> Any:
    """The value, with today's objects in the place of the stored kinds."""
    if isinstance(value, list):
        return [_upgraded(item) for item in value]
    if isinstance(value, dict):
        return {key: _upgraded(item) for key, item in value.items()}
    kind = _KINDS.get(type(value).__name__)
    if kind is None:
        return value
    fields = {name: _upgraded(item) for name, item in vars(value).items() if name not in _CACHED}
    if kind == "track":
        fields = {_KEYS.get(name, name): item for name, item in fields.items()}
    return build_from_3(kind, fields)


def _uncounted_steps(buffer: Any) -> dict[str, Any]:
    """The buffer kept each kind of value by its row, and the steps that follow resets by their flat index."""
    rows = []
    for index, rewards in enumerate(buffer._rewards):
        row = {name: values[index] for name, values in buffer._marks.items() if index in values}
        row["info"] = {name: values[index] for name, values in buffer._info.items() if index in values}
        row["rewards"] = rewards
        row["reached"] = buffer._seen and buffer._seen[index + 1]
        rows.append(row)
    begun = list(zip(buffer._leaving, buffer._begun, strict=True))
    return {"first": buffer._seen and buffer._seen[0], "rows": rows, "begun": begun}


def migrate(evaluator: dict[str, Any]) -> dict[str, Any]:
    """An `Evaluator`'s attributes become the state of version 4."""
    saved = {"version": 4, "options": options_of(evaluator["_question"], evaluator["n_envs"]), "progress": None}
    stream = evaluator["_stream"]
    if stream is None:
        return saved

    side = stream.side
    is_in_pilot = stream._analysis is None
    counts = {
        "spent": side.spent,
        "pilot": side.pilot,
        "estimation": None if is_in_pilot else side.estimation,
        "tallies": None if is_in_pilot else stream._analysis.tallies,
    }
    arrays: dict[str, np.ndarray] = {}
    saved["progress"] = {
        "counts": state_dict(_upgraded(counts), arrays),
        "arrays": arrays,
        "space": side.provenance.observation_space,
        "n_features": side.featurizer.map.n_features,
        "precision": getattr(side.featurizer.map, "precision", 0.0),
        "first_observations": side.variety._first,
        "saw_variety": side.variety.is_seen,
        "starts": {},
        "block_rows": stream._block_rows,
        "rows_wanted": stream.rows_wanted,
        "uncounted": _uncounted_steps(evaluator["_buffer"]),
        "failure": stream.failure,
        "starting": evaluator["_starting"],
    }
    return saved
