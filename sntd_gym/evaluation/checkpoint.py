"""Saving and resuming a run: a NumPy archive of arrays and one JSON document, without pickle."""

import dataclasses
import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym._support import files
from sntd_gym.evaluation.episode_log import EpisodeLog
from sntd_gym.evaluation.estimator import Channel
from sntd_gym.evaluation.identity import describe
from sntd_gym.evaluation.piloted import PilotedEstimator
from sntd_gym.evaluation.plain import PlainEstimator
from sntd_gym.evaluation.probe import Neighbourhood, Probe
from sntd_gym.evaluation.result import Result
from sntd_gym.evaluation.side import Side
from sntd_gym.evaluation.tail import Tail
from sntd_gym.evaluation.tally import Tally
from sntd_gym.inference.moments import Moments
from sntd_gym.inference.normalizer import Bridges
from sntd_gym.stream import observations
from sntd_gym.stream.default_features import SmoothBasis
from sntd_gym.td.audit import Audit
from sntd_gym.td.episodes import EpisodeClock, EpisodeSums
from sntd_gym.td.pilot import Preconditioner
from sntd_gym.td.recursion import Recursion, Traces

_KIND, _VERSION = "sntd-gym-checkpoint", 1


@dataclass
class State:
    """The loop's own state. It is `provisional` if it rests on part of a pilot, and is then not saved."""

    tallies: dict[str, Tally]
    path: list[Result]
    seed: int
    first_look: int = 0
    band_from: float | None = None
    resumes: int = 0
    provisional: bool = False


# The names and fields of these classes are the file format. Changing one needs a new version and a migration.
_CLASSES = {
    cls.__name__: cls
    for cls in (
        *(State, Tally, Bridges, Moments, PilotedEstimator, PlainEstimator, Channel, EpisodeLog, EpisodeClock),
        *(EpisodeSums, Recursion, Traces, Preconditioner, SmoothBasis, Tail, Audit, Probe, Neighbourhood),
    )
}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key := f"a{len(arrays)}"] = value
        return {"array": key}
    if sparse.issparse(value):
        entries = value.tocoo()
        return {"sparse": encode([entries.data, entries.row, entries.col], arrays), "shape": list(value.shape)}
    if isinstance(value, Result):
        return {"result": value.to_dict()}
    if dataclasses.is_dataclass(value):
        return {"class": type(value).__name__, "fields": encode(vars(value), arrays)}
    if isinstance(value, dict):
        return {"items": {key: encode(each, arrays) for key, each in value.items()}}
    if isinstance(value, list):
        return [encode(each, arrays) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(data: Any, arrays: Any) -> Any:
    if not isinstance(data, dict):
        return [decode(each, arrays) for each in data] if isinstance(data, list) else data
    if "array" in data:
        return arrays[data["array"]]
    if "sparse" in data:
        values, rows, columns = decode(data["sparse"], arrays)
        return sparse.csr_array((values, (rows, columns)), shape=tuple(data["shape"]))
    if "result" in data:
        return Result.from_dict(data["result"])
    if "class" in data:
        return _CLASSES[data["class"]](**decode(data["fields"], arrays))
    return {key: decode(each, arrays) for key, each in data["items"].items()}


def _identity(sides: Sequence[Side]) -> dict[str, Any]:
    settings = sides[0].settings
    names = ("n_steps", "features", "contrasts", "confidence_level", "deterministic", "design", "band")
    return describe(
        {
            **vars(settings.boundary),
            **{name: getattr(settings, name) for name in names},
            "env": [side.source.spec for side in sides],
            "time limit": [side.source.time_limit for side in sides],
            "observation shapes": [observations.shapes(side.source.observation_space) for side in sides],
            "n_features": [side.n_features for side in sides],
            "n_envs": [side.source.n_lanes for side in sides],
            "policy": [side.source.fingerprint() for side in sides],
        }
    )


def save(path: Path, state: State, sides: Sequence[Side]) -> None:
    arrays: dict[str, Any] = {}
    parts = ([s.estimator, s.steps, s.pilot_steps, s.can_end, s.lost_final_observation] for s in sides)
    run = encode([state, *parts], arrays)
    document = {"format": _KIND, "version": _VERSION, "identity": _identity(sides), "run": run}
    with files.replacing(path) as file:
        np.savez(file, document=np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays)


def load(path: Path, sides: Sequence[Side]) -> State | None:
    """Restore the started sides from `path`, if it exists."""
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        document = json.loads(arrays["document"].tobytes())
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        document = None
    files.check_header(f"checkpoint={str(path)!r}", document, _KIND, _VERSION)
    state, *parts = decode(document["run"], arrays)
    settings = sides[0].settings
    saved = {**document["identity"], "seed": state.seed}
    for name, value in {**_identity(sides), "seed": settings.seed if settings.seeded else state.seed}.items():
        if json.dumps(saved[name], sort_keys=True) != json.dumps(value, sort_keys=True):  # NaN equals itself.
            raise ValueError(
                f"checkpoint={str(path)!r} belongs to a run with {name}={saved[name]}, but this one has {value}. "
                "Repeat that run's arguments, or use another path."
            )
    for side, part in zip(sides, parts, strict=True):
        side.estimator, side.steps, side.pilot_steps, side.can_end, side.lost_before_resuming = part
    state.resumes += 1
    return state
