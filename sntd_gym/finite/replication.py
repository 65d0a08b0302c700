"""Many independent jobs through joblib, with progress, and a journal from which the same study resumes."""

import functools
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from sntd_gym._support import checks, files
from sntd_gym._support.state import VERSION
from sntd_gym._support.warning import warn
from sntd_gym.rollouts import contents
from sntd_gym.rollouts.workers import Shipped, why_not_shipped
from sntd_gym.storage import identity

_KIND = "sntd-gym-study"


class Journal:
    """A file of finished jobs, whose first argument may be an env. `label` tells this kind of job from others."""

    def __init__(self, path: Path, label: str, jobs: Sequence[Sequence[Any]]) -> None:
        self._path = path
        self._label = label
        self._jobs = jobs
        self._texts: dict[Any, str] = {}  # Jobs share their envs and models.
        self._details = {key: identity.details(env) for key, env in {id(job[0]): job[0] for job in jobs}.items()}

    def _hash(self, job: Sequence[Any], describe: Callable[..., Any], *unread: str) -> str:
        for argument in job:
            if (key := (id(argument), describe, unread)) not in self._texts:
                description = describe(argument, unread) if unread else describe(argument)
                self._texts[key] = json.dumps(description, sort_keys=True)
        lines = [self._label, *(self._texts[id(argument), describe, unread] for argument in job)]
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]

    def add(self, index: int, value: Any) -> None:
        """An env that has played in this process must be recognized again, so what changed in it is left `unread`."""
        job = self._jobs[index]
        unread = sorted(identity.changed_names(self._details[id(job[0])], identity.details(job[0])))
        hashes = {"key": self._hash(job, identity.describe), "details": self._hash(job, identity.details, *unread)}
        files.append_record(self._path, _KIND, VERSION, {"index": index, **hashes, "unread": unread, "value": value})

    def _is_of(self, job: Sequence[Any], record: dict[str, Any]) -> bool:
        if record["key"] != self._hash(job, identity.describe):
            return False
        if "details" not in record or ("unread" not in record and _is_out_of_sight(job[0])):
            return True  # Format 1 has no details, and format 2 saw into all workers.
        guesses: Any = (
            [record["unread"]] if "unread" in record else identity.guesses_at_unread(self._details[id(job[0])])
        )
        return any(self._hash(job, identity.details, *unread) == record["details"] for unread in guesses)

    @functools.cached_property
    def finished(self) -> dict[int, Any]:
        """Each finished job's value, by its index."""
        records = files.read_records(self._path, _KIND, VERSION, warn) if self._path.exists() else []
        done = {}
        for number, record in records:
            if (index := record["index"]) >= len(self._jobs):
                continue
            if not self._is_of(self._jobs[index], record):
                raise ValueError(
                    f"checkpoint={str(self._path)!r}, line {number}, belongs to a study with other arguments. Repeat "
                    "those, or use another path."
                )
            done[index] = record["value"]
        return done


def _is_out_of_sight(env: Any) -> bool:
    is_vector = contents.is_env(env) and not isinstance(env, gym.Env)
    return is_vector and not all(isinstance(details, list) for details in identity.details(env) or ())


def _numbered(function: Callable[..., Any], index: int, arguments: Sequence[Shipped]) -> tuple[int, Any]:
    return index, function(*(argument.contents for argument in arguments))


def replicate(
    function: Callable[..., Any],
    jobs: Sequence[Sequence[Any]],
    *,
    n_jobs: int = -1,
    journal: Journal | None = None,
    progress_bar: bool = False,
) -> list[Any]:
    """Return `function(*job)` for each job, in order. With a `journal`, that must be data that JSON can hold."""
    joblib = checks.require("joblib", "study", "Running a study")
    tqdm = checks.require("tqdm.auto", "study", "Running a study").tqdm
    if checks.integer("n_jobs", n_jobs, -checks.MAX_ENVS) == 0:
        raise ValueError("n_jobs must not be 0. Pass -1 for all cores, or a number of workers.")
    done = {} if journal is None else dict(journal.finished)
    shipped = {id(argument): Shipped(argument) for job in jobs for argument in job}
    left = {index: [shipped[id(argument)] for argument in job] for index, job in enumerate(jobs) if index not in done}
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")
    if joblib.effective_n_jobs(n_jobs) > 1 and (reason := why_not_shipped(list(left.values()))):
        warn(f"The runs take turns in this process, because {reason}. For workers, pass a function that makes the env.")
        finished = (_numbered(function, *job) for job in left.items())
    else:
        finished = parallel(joblib.delayed(_numbered)(function, *job) for job in left.items())
    with tqdm(total=len(jobs), initial=len(done), unit="job", disable=not progress_bar) as bar:
        for index, value in finished:
            done[index] = value
            if journal is not None:
                journal.add(index, value)
            bar.update()
    return [done[index] for index in range(len(jobs))]
