"""Opens an `Evaluator` that release 0.2 pickled with all its inner objects. Nothing else knows their names."""

from typing import Any

import numpy as np

from sntd_gym._support.state import state_dict
from sntd_gym.storage.migrations import build_from_3
from sntd_gym.storage.pickling import options_of

# The classes that such a pickle names in modules that are gone. Each gets a stand-in there.
CLASSES_BY_MODULE = {
    "analysis.analysis": ["Analysis"],
    "analysis.pairing": ["Pairing"],
    "analysis.question": ["Question"],
    "analysis.side": ["Side", "Spent"],
    "analysis.stream": ["Stream"],
    "data.boundary": ["Boundary"],
    "data.buffers": ["StepRows"],
    "data.infos": ["InfoReader"],
    "data.provenance": ["Provenance"],
    "data.scores": ["ScoreLog"],
    "data.sums": ["EpisodeSums"],
    "estimators.batch": ["Batch"],
    "estimators.probe": ["Neighbourhood", "Probe"],
    "estimators.values": ["Coordinates"],
    "features.default": ["SmoothBasis", "SmoothFeatures"],
    "stats.moments": ["Moments"],
    "stats.normalizer": ["Bridges"],
    "stats.tally": ["Histogram", "Tally"],
    "td.audit": ["Audit"],
}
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
_KEYS = {"scores": "games", "tails": "following"}  # An Estimation's attributes that have other keys.
_CACHED = ("ends", "_sparse_solver")


class _Attributes:
    """Takes the attributes of an object whose class has moved or is gone."""

    def __new__(cls, *items: Any) -> "_Attributes":  # A named tuple passes its items.
        return super().__new__(cls)


def stand_in(name: str) -> type:
    return type(name, (_Attributes,), {})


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
