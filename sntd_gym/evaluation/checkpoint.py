"""Saving and resuming a run: a NumPy archive of arrays and one JSON document, without pickle."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sntd_gym._support import files
from sntd_gym._support.state import from_state_dict, state_dict
from sntd_gym.evaluation import checkpoint_v1
from sntd_gym.evaluation.feed import Feed
from sntd_gym.evaluation.identity import describe, guesses_at_unread
from sntd_gym.evaluation.run import Run
from sntd_gym.evaluation.runner import Runner
from sntd_gym.evaluation.settings import Settings
from sntd_gym.features import observations
from sntd_gym.results.result import Result
from sntd_gym.stream.randomness import Stream, derive

_KIND, _VERSION = "sntd-gym-checkpoint", 2


def _identity(feeds: Sequence[Feed]) -> dict[str, Any]:
    settings, sources = feeds[0].settings, [feed.source for feed in feeds]
    names = ("n_steps", "features", "contrasts", "confidence_level", "deterministic", "design", "band")
    success = "success_rate" if settings.default_contrasts else None  # Format 1 knew the defaults without it.
    identity = {
        **vars(settings.boundary),
        **{name: getattr(settings, name) for name in names},
        "contrasts": {name: each for name, each in settings.contrasts.items() if name != success},
        "env": [source.spec for source in sources],
        "time limit": [source.time_limit for source in sources],
        "observation shapes": [observations.shapes(source.observation_space) for source in sources],
        "n_envs": [feed.lanes for feed in feeds],
        "policy": [source.fingerprint() for source in sources],
    }
    if settings.needs_values or settings.design is not None:
        identity["n_features"] = [feed.featurizer.map.n_features for feed in feeds]
    identity |= {name: getattr(settings, name) for name in ("n_episodes", "unseen_failure", "reset_options")}
    return describe(
        identity
        | {"env details": [source.details for source in sources], "weights": [source.weights() for source in sources]}
    )


def save(path: Path, run: Run) -> None:
    arrays: dict[str, Any] = {}
    feeds = [runner.feed for runner in run.runners]
    state = {
        "tracks": [runner.track for runner in run.runners],
        "spent": [feed.spent for feed in feeds],
        "tallies": run.tallies,
        "first_look": run.first_look,
        "band_from": run.band_from,
        "resumes": run.resumes,
    }
    document = {
        "format": _KIND,
        "version": _VERSION,
        "identity": {**_identity(feeds), "seed": run.seed, "n_envs asked": feeds[0].settings.n_envs},
        "path": [look.to_dict() for look in run.path],
        "state": state_dict(state, arrays),
    }
    with files.replacing(path) as file:
        np.savez(file, document=np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    document, arrays = None, {}
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        document = json.loads(arrays["document"].tobytes())
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        pass
    files.check_header(f"checkpoint={str(path)!r}", document, _KIND, _VERSION)
    assert document is not None
    return document, arrays


def saved_lanes(settings: Settings) -> list[int] | None:
    """Each policy's lanes in the run that is to be resumed, if there is one and the same were asked for."""
    if settings.checkpoint is None or not settings.checkpoint.exists():
        return None
    identity = _read(settings.checkpoint)[0]["identity"]
    return identity["n_envs"] if settings.n_envs in (None, identity.get("n_envs asked"), *identity["n_envs"]) else None


def _check_identity(path: Path, saved: dict[str, Any], feeds: Sequence[Feed]) -> None:
    settings = feeds[0].settings
    for name, value in {**_identity(feeds), "seed": settings.seed if settings.seeded else saved["seed"]}.items():
        if name in saved and json.dumps(saved[name], sort_keys=True) != json.dumps(
            value, sort_keys=True
        ):  # NaN equals itself.
            raise ValueError(
                f"checkpoint={str(path)!r} belongs to a run with {name}={saved[name]}, but this one has {value}. "
                "Repeat that run's arguments, or use another path."
            )


def load(path: Path, feeds: Sequence[Feed]) -> Run | None:
    """The run that `path` holds, ready to go on with new episodes, or None if there is no such file yet."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        return None
    document, arrays = _read(path)
    if document["version"] == 1:
        identity, looks, state = checkpoint_v1.migrate(document, arrays)
    else:
        identity, looks, state = document["identity"], document["path"], from_state_dict(document["state"], arrays)
    for feed, lanes in zip(feeds, identity["n_envs"], strict=False):
        if feed.source.can_pause and feed.lanes == 1 and saved_lanes(feed.settings):
            feed.lanes = lanes
    for feed, saved in zip(feeds, identity.get("env details", ()), strict=False):
        guesses = guesses_at_unread(feed.source.details)
        if any(describe(feed.source.present_details(unread)) == saved for unread in guesses):
            feed.source.details = saved
    _check_identity(path, identity, feeds)
    if document["version"] == 1 and feeds[0].settings.default_contrasts:
        checkpoint_v1.add_success_rate(state)
    for feed, spent in zip(feeds, state["spent"], strict=True):
        feed.spent = spent
    runners = [Runner(feed, track) for feed, track in zip(feeds, state["tracks"], strict=True)]
    results = [Result.from_dict(look) for look in looks]
    run = Run(runners, state["tallies"], results, identity["seed"], state["first_look"], state["band_from"])
    if document["version"] == 1:
        checkpoint_v1.conclude(run, state["unrest"])
    if all(feed.finished for feed in feeds):
        return run
    run.resumes, run.tallies = state["resumes"] + 1, run.closed_tallies()
    for runner in runners:
        runner.track.drop_running()
        # Only those count that are in the tallies, which in a comparison means paired.
        runner.feed.spent.games = min(each.track.games.summary.count for each in runners)
        runner.feed.begin(derive(run.seed, Stream.RESUME, run.resumes))
    return run
