"""The state that an `Evaluator` pickles, which is a file format."""

from typing import Any

import numpy as np

from sntd_gym._support.state import from_state_dict, state_dict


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
