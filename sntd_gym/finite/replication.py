"""Many independent jobs through joblib, with progress, and a journal from which to resume."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sntd_gym._support import checks, files
from sntd_gym.evaluation import identity
from sntd_gym.inference.interval import warn
from sntd_gym.stream.shipping import Shipped

_KIND, _VERSION = "sntd-gym-study", 2


def _numbered(function: Callable[..., Any], index: int, arguments: Sequence[Shipped]) -> tuple[int, Any]:
    return index, function(*(each.contents for each in arguments))


def _keys(label: str, jobs: Sequence[Sequence[Any]], describe: Callable[[Any], Any]) -> list[str]:
    distinct = {id(argument): argument for job in jobs for argument in job}  # Jobs share their envs and models.
    texts = {key: json.dumps(describe(argument), sort_keys=True) for key, argument in distinct.items()}
    lines = ([label, *(texts[id(argument)] for argument in job)] for job in jobs)
    return [hashlib.sha256("\n".join(line).encode()).hexdigest()[:16] for line in lines]


def replicate(
    function: Callable[..., Any],
    jobs: Sequence[Sequence[Any]],
    *,
    label: str = "",
    n_jobs: int = -1,
    checkpoint: str | Path | None = None,
    progress_bar: bool = False,
) -> list[Any]:
    """Return `function(*job)` for each job, in order.

    With `checkpoint`, that must be data that JSON can hold, and `label` tells this kind of job from others.
    """
    joblib = checks.require("joblib", "study", "Running a study")
    tqdm = checks.require("tqdm.auto", "study", "Running a study").tqdm
    if checks.integer("n_jobs", n_jobs, -checks.MAX_LANES) == 0:
        raise ValueError("n_jobs must not be 0. Pass -1 for all cores, or a number of workers.")
    done: dict[int, Any] = {}
    path = None if checkpoint is None else Path(checkpoint)
    keys, details = (_keys(label, jobs, each) if path else [] for each in (identity.describe, identity.details))
    if path is not None and path.exists():
        for number, record in files.read_records(path, _KIND, _VERSION, warn):
            if record["index"] < len(jobs):
                key, detail = keys[record["index"]], details[record["index"]]
                if (record["key"], record.get("details", detail)) != (key, detail):  # Format 1 has no details.
                    raise ValueError(
                        f"checkpoint={str(path)!r}, line {number}, belongs to a study with other arguments. Repeat "
                        "those, or use another path."
                    )
                done[record["index"]] = record["value"]
    shipped = {id(argument): Shipped(argument) for job in jobs for argument in job}
    left = ((i, [shipped[id(argument)] for argument in job]) for i, job in enumerate(jobs) if i not in done)
    pending = (joblib.delayed(_numbered)(function, *job) for job in left)
    with tqdm(total=len(jobs), initial=len(done), unit="job", disable=not progress_bar) as bar:
        for index, value in joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")(pending):
            done[index] = value
            if path is not None:
                files.append_record(
                    path,
                    _KIND,
                    _VERSION,
                    {"index": index, "key": keys[index], "details": details[index], "value": value},
                )
            bar.update()
    return [done[index] for index in range(len(jobs))]
