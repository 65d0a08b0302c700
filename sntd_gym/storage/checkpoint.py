"""Saving and resuming a run: a NumPy archive of arrays and one JSON document, without pickle."""

import json
import time
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sntd_gym._support import files
from sntd_gym._support.state import VERSION, build, from_state_dict, state_dict
from sntd_gym._support.warning import warn
from sntd_gym.accumulation.accumulator import Accumulator
from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.accumulation.result import Result
from sntd_gym.data.episode_log import scored_ends
from sntd_gym.data.episodes import EpisodeClock, Positions
from sntd_gym.data.transitions import Transitions, join
from sntd_gym.estimators.question import Question
from sntd_gym.rollouts.budget import own_cut
from sntd_gym.rollouts.collector import Collector
from sntd_gym.rollouts.randomness import Purpose, derive
from sntd_gym.storage import migrations
from sntd_gym.storage.identity import (
    Functions,
    Signature,
    agrees_with_format_2,
    changed_names,
    check_task,
    describe,
    identity_of,
)

_KIND = "sntd-gym-checkpoint"
_SAVE_EVERY_SECONDS = 30.0


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    document = None
    arrays = {}
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        document = json.loads(arrays["document"].tobytes())
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        pass
    files.check_header(f"checkpoint={str(path)!r}", document, _KIND, VERSION)
    assert document is not None
    return document, arrays


def saved_envs(question: Question) -> list[tuple[int, bool]] | None:
    """Each policy's envs in the run to resume, and whether they were independent. None if others are asked for."""
    if question.checkpoint is None or not question.checkpoint.exists():
        return None
    identity = _read(question.checkpoint)[0]["identity"]
    counts = identity["n_envs"]
    if question.n_envs not in (None, identity.get("n_envs asked"), *counts):
        return None
    return list(zip(counts, identity.get("independent", [count > 1 for count in counts]), strict=True))


class Checkpoint:
    """The file of the run that these collectors make.

    Attributes:
        resumes: How often the run has been reopened.
    """

    def __init__(self, path: Path, collectors: Sequence[Collector], accumulator: Accumulator) -> None:
        self._path = path
        self._collectors = collectors
        self._accumulator = accumulator
        self._label = f"checkpoint={str(path)!r}"
        self._saved_at = time.monotonic()
        self.resumes = 0
        self._unread: list[set[str]] = [set() for _ in collectors]
        self._signatures = [Signature(collector.loop) for collector in collectors]
        self._functions = Functions(collectors[0].question, "features")
        for collector, signature in zip(collectors, self._signatures, strict=True):
            collector.watch = signature.watch

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS

    def save(self, is_last: bool) -> None:
        collectors = self._collectors
        accumulator = self._accumulator
        policies = accumulator.policies
        arrays = dict[str, Any]()
        state: dict[str, Any] = {"spent": [data.spent for data in policies], "resumes": self.resumes}
        if accumulator.is_in_pilot:
            state["pilots"] = [join(data.pilot) if data.has_pilot else None for data in policies]
        else:
            state["tracks"] = [data.estimation for data in policies]
            state["tallies"] = accumulator.tallies
            state["band_from"] = accumulator.band_from
            state["first_look"] = accumulator.first_look
        self._leave_out_what_changes()
        document = {
            "format": _KIND,
            "version": VERSION,
            "identity": {
                **identity_of(collectors),
                "seed": accumulator.seed,
                "n_envs asked": collectors[0].question.n_envs,
                "independent": [collector.loop.source.independent for collector in collectors],
                "tasks": [collector.loop.source.task for collector in collectors],
                "functions": self._functions.stored(),
                "unread": list(map(sorted, self._unread)),
                "habits": [signature.stored_actions(is_last) for signature in self._signatures],
            },
            "path": [look.to_dict() for look in accumulator.path],
            "state": state_dict(state, arrays),
        }
        with files.replacing(self._path) as file:
            np.savez(file, document=np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays)
        self._saved_at = time.monotonic()

    def _leave_out_what_changes(self) -> None:
        """Leave out the attributes that playing has changed, so that an instance is recognized after it has played."""
        for collector, unread in zip(self._collectors, self._unread, strict=True):
            loop = collector.loop
            if loop.source.can_pause or loop.failure is None:  # A vector env's workers may be dead.
                unread |= changed_names(describe(loop.details), describe(loop.present_details(unread)))
                loop.details = loop.present_details(unread)

    def _check(self, saved: dict[str, Any]) -> None:
        collectors = self._collectors
        question = self._collectors[0].question
        if len(collectors) == len(saved["n_envs"]):
            for index, collector in enumerate(collectors):
                self._align(collector, saved, index)
        saved.setdefault("continuing", None)
        seed = question.seed if question.seeded else saved["seed"]
        for name, value in {**identity_of(collectors), "seed": seed}.items():
            # As text, NaN equals itself.
            if name in saved and json.dumps(saved[name], sort_keys=True) != json.dumps(value, sort_keys=True):
                raise ValueError(
                    f"{self._label} belongs to a run with {name}={saved[name]}, but this one has {value}. Repeat that "
                    "run's arguments, or use another path."
                )
        for collector, saved_task in zip(collectors, saved.get("tasks", []), strict=False):
            check_task(saved_task, collector.loop, self._label)
        self._functions.check(saved.get("functions"), self._label)
        every_stored = saved.get("habits", [None] * 2)
        for signature, stored_actions in zip(self._signatures, every_stored, strict=False):
            signature.check(stored_actions, self._label)

    def _align(self, collector: Collector, saved: dict[str, Any], index: int) -> None:
        """Describe the collector as the saved run did, where the same collector can be described in two ways."""
        loop = collector.loop
        if loop.source.can_pause and collector.data.n_envs == 1 and saved_envs(collector.question):
            collector.data.n_envs = saved["n_envs"][index]
        if not collector.data.featurizer.map.n_features and "n_features" in saved:
            collector.data.featurizer.measure(or_else=saved["n_features"][index])
        if "unread" in saved:
            self._unread[index] = set(saved["unread"][index])
            loop.details = loop.present_details(self._unread[index])
        elif "env details" in saved and agrees_with_format_2(loop, saved["env details"][index]):
            saved["env details"][index] = describe(loop.details)

    def load(self) -> None:
        """Put any saved run into the accumulator, and have the collectors go on with new episodes."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if not self._path.exists():
            return
        document, arrays = _read(self._path)
        version = document["version"]
        if version == 1:
            identity, looks, state = migrations.from_format_1(document, arrays)
        else:
            builders = {2: migrations.build_from_2, 3: migrations.build_from_3, 4: build, VERSION: build}
            identity = document["identity"]
            looks = document["path"]
            state = from_state_dict(document["state"], arrays, builders[version])
        self._check(identity)
        if "pilots" in state:
            self._resume_pilots(state, identity["seed"])
            return

        accumulator = self._accumulator
        if version == 1 and accumulator.question.default_contrasts:
            migrations.add_success_rate(state)
        for collector, spent, estimation in zip(self._collectors, state["spent"], state["tracks"], strict=True):
            data = collector.data
            if version == 2:  # It cut episodes wherever that paid and it measured tails.
                would_cut = own_cut(data.question, data.source.time_limit) and not data.featurizer.tabular
                spent.cuts_episodes = bool(would_cut and estimation.tails)
            data.spent = spent
            data.adopt(estimation)
            collector.serve_estimators(is_resumed=True)
        accumulator.seed = identity["seed"]
        accumulator.tallies = state["tallies"]
        accumulator.band_from = state["band_from"]
        accumulator.first_look = state["first_look"]
        accumulator.path = [Result.from_dict(look) for look in looks]
        if version == 1:
            migrations.conclude(accumulator, state["unrest"])
        if not all(data.is_budget_spent for data in accumulator.policies):
            self._resume(state["resumes"] + 1)

    def _resume(self, resumes: int) -> None:
        self._say_what_is_not_restored()
        accumulator = self._accumulator
        self.resumes = resumes
        accumulator.tallies = accumulator.closed_tallies()
        # Only those count that are in the tallies, which in a comparison means paired.
        counted = min(data.estimation.scores.count for data in accumulator.policies)
        for collector in self._collectors:
            collector.data.estimation.drop_running()
            collector.data.spent.episodes = counted
            collector.begin(derive(accumulator.seed, Purpose.RESUME, resumes))

    def _resume_pilots(self, state: dict[str, Any], seed: int) -> None:
        """Go on from the episodes that all policies had finished. Their other steps cost none of the budget."""
        if any(steps is None for steps in state["pilots"]):
            return
        saved = list(zip(self._collectors, state["pilots"], state["spent"], strict=True))
        count = min(len(episodes_of(steps, collector.data).complete) for collector, steps, _ in saved)
        if not count:
            return
        self._say_what_is_not_restored()
        self._accumulator.seed = seed
        self.resumes = state["resumes"] + 1
        for collector, steps, spent in saved:
            data = collector.data
            steps = first_episodes(steps, count, data)
            tail_steps = sum(tail.steps for tail in steps.tails)
            data.hold(steps)
            data.spent = replace(spent, steps=steps.size + tail_steps, tail_steps=tail_steps, episodes=count, idle=0)
            collector.start(derive(seed, Purpose.RESUME, self.resumes))

    def _say_what_is_not_restored(self) -> None:
        sources = [collector.loop.source for collector in self._collectors]
        if not all(source.known or source.independent for source in sources):
            warn(
                f"{self._label} holds the episodes so far, but not the env's own position. If the env works through a "
                "list or a curriculum, it must stand where the run stopped. If it began again, the result is wrong."
            )
        if any(collector.data.n_envs > collector.loop.source.n_envs for collector in self._collectors):
            warn(
                f"{self._label} was begun on several envs, and goes on with one. Its first part is right only if "
                "neither the env nor the policy has memory."
            )


def episodes_of(steps: Transitions, data: PolicyData) -> Positions:
    return EpisodeClock.start(data.n_envs, data.rounds).tick(steps.sub_env, scored_ends(steps))


def first_episodes(steps: Transitions, count: int, data: PolicyData) -> Transitions:
    """The steps of that many episodes, with those of their tails that were over."""
    episode = episodes_of(steps, data).episode
    kept = (episode >= 0) & (episode < count)
    starts = EpisodeClock.start(data.n_envs).tick(steps.sub_env, steps.ends).age == 0
    critic_at_starts = None
    if steps.critic_at_starts is not None and len(steps.critic_at_starts) == starts.sum():
        critic_at_starts = steps.critic_at_starts[kept[starts]]
    steps = steps.take(kept)
    over = []
    for sub_env in range(data.n_envs):
        if steps.followed is not None:
            followed = np.flatnonzero(steps.followed * (steps.sub_env == sub_env))
            own = [tail for tail in steps.tails if tail.sub_env == sub_env][: len(followed)]
            steps.followed[followed[len(own) :]] = 0
            over += own
    return replace(steps, critic_at_starts=critic_at_starts, tails=over)
