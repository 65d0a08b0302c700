"""The one evaluation loop, behind `evaluate_value`, `compare_policies` and the callback."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sntd_gym.evaluation import checkpoint
from sntd_gym.evaluation.diagnostics import judge
from sntd_gym.evaluation.pairing import Pairing
from sntd_gym.evaluation.result import Result, RunDesign
from sntd_gym.evaluation.side import Series, Side
from sntd_gym.evaluation.tally import Tally
from sntd_gym.inference import interval
from sntd_gym.stream.randomness import derive

Progress = Callable[[int, Result | None], None]  # Steps so far, and the latest look.

_MOST_LOOKS = 100
_SAVE_EVERY_SECONDS = 30.0
_METHODS = {
    "fixed": "TD",
    "mean": "TD",
    "start": "TD",
    "return": "start coordinate",
    "episode_return": "undiscounted return",
}
_INTERRUPTED = interval.Problem(
    interval.INTERRUPTED,
    "The run stopped before its planned end. If you stopped it because of what it showed, the interval is too "
    "narrow: use band=True to be free to stop.",
)


class Evaluation:
    """Runs one side, or two for their difference. Looks come at geometrically spaced steps."""

    def __init__(self, sides: Sequence[Side], progress: Progress = lambda steps, result: None) -> None:
        self._sides, self._settings, self._progress = sides, sides[0].settings, progress
        self._pairing = Pairing()
        self._state = checkpoint.State({}, [], self._settings.seed)
        self._consistent = False  # Whether the tallies hold exactly what the estimators have consumed.

    def run(self) -> Result:
        stopped = interrupted = False
        try:
            self._begin()
            stopped = self._advance()
        except KeyboardInterrupt:
            if not self._state.tallies and all(side.can_plan for side in self._sides):
                self._plan()
                self._state.provisional = True
            elif not self._consistent and not self._state.path:
                raise
            interrupted = True
        result = self._look() if self._consistent else self._state.path[-1]
        self._save()
        if interrupted and not self._settings.band:
            marked = {n: interval.flagged(f, _INTERRUPTED) if f.status == interval.OK else f for n, f in result.items()}
            result = replace(result, intervals=marked)
        path = [*(look for look in self._state.path if look.n_steps < result.n_steps), result]
        return replace(result, path=path, stopped_early=stopped, interrupted=interrupted)

    def _begin(self) -> None:
        for side in self._sides:
            side.start(self._state.seed)
        if (path := self._settings.checkpoint) is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            if saved := checkpoint.load(path, self._sides):
                self._resume(saved)
                return
        for side in self._sides:
            while side.extend_pilot():
                self._progress(self._steps, None)
        self._plan()

    def _resume(self, state: checkpoint.State) -> None:
        self._state = state
        state.tallies = self._closed_tallies()
        for side in self._sides:
            side.estimator.forget_running()
            side.source.start(derive(state.seed, 7, state.resumes), paired=len(self._sides) > 1)
        self._consistent = True

    def _plan(self) -> None:
        many_episodes, start_by_step = map(all, zip(*(side.survey() for side in self._sides), strict=True))
        with np.errstate(over="ignore", invalid="ignore"):
            pilots = [side.plan(many_episodes, start_by_step) for side in self._sides]
        settings, first, state = self._settings, self._sides[0], self._state
        lanes, design = first.source.n_lanes, settings.design
        skipped = 0 if design is None else lanes * (design.burn_in + design.warm_start)
        state.first_look = first.steps or skipped + max(lanes, (settings.n_steps - skipped) // 10)
        fraction = (state.first_look - skipped) / (settings.n_steps - skipped)
        state.band_from = fraction if settings.band and fraction < 1 else None
        episodes = min(side.estimator.log.summary.count for side in self._sides)
        for name, channel in first.estimator.channels.items():
            state.tallies[name] = (
                Tally.for_episodes(channel.q, episodes, episodes / (1 if settings.band else fraction))
                if channel.by_episode
                else Tally.for_steps(channel.q, lanes, refined=design is None)
            )
        for index, series in enumerate(pilots):
            self._add(index, series)
        self._consistent = True

    def _advance(self) -> bool:
        """Returns whether the stopping rule ended the run."""
        settings, state, saved = self._settings, self._state, time.monotonic()
        growth = max(1.05 if settings.band else 1.1, (settings.n_steps / state.first_look) ** (1 / _MOST_LOOKS))
        due = max(state.first_look, self._sides[0].steps)
        while True:
            for index, side in enumerate(self._sides):
                while not side.finished and due - side.steps >= side.source.n_lanes:
                    block = side.collect(due)
                    self._consistent = False
                    with np.errstate(over="ignore", invalid="ignore"):
                        self._add(index, side.consume(block))
                    self._consistent = True
                    self._progress(self._steps, state.path[-1] if state.path else None)
                    if time.monotonic() - saved > _SAVE_EVERY_SECONDS:
                        self._save()
                        saved = time.monotonic()
            if all(side.finished for side in self._sides):
                return False
            if not state.path or state.path[-1].n_steps < self._steps:
                state.path.append(self._look())
            look = state.path[-1]
            self._progress(self._steps, look)
            if all(found.status == interval.DIVERGED for found in look.values()):
                return False
            if settings.until is not None and settings.until(look):
                return True
            due = math.ceil(due * growth)

    @property
    def _steps(self) -> int:
        return sum(side.steps for side in self._sides)

    def _add(self, index: int, series: Series) -> None:
        for name, terms in series.items():
            self._state.tallies[name].add(self._pairing.add(index, name, terms) if len(self._sides) > 1 else terms)

    def _closed_tallies(self) -> dict[str, Tally]:
        """The tallies as they stand if the running episodes never finish: at a look, and after a resume."""
        overdue = self._sides[0].estimator.overdue() if len(self._sides) == 1 else {}
        with np.errstate(all="ignore"):
            return {name: tally.including(overdue.get(name)) for name, tally in self._state.tallies.items()}

    def _save(self) -> None:
        if self._settings.checkpoint is not None and self._consistent and not self._state.provisional:
            checkpoint.save(self._settings.checkpoint, self._state, self._sides)

    def _has_episodes(self) -> bool:
        return all(
            (side.source.time_limit or side.estimator.log.ended) and not side.estimator.log.restarted
            for side in self._sides
        )

    def _look(self) -> Result:
        settings, state, side = self._settings, self._state, self._sides[0]
        tallies = self._closed_tallies()
        names = ["start"] if settings.default_contrasts and not self._has_episodes() else list(tallies)
        intervals = judge({name: tallies[name] for name in names}, self._sides, state.band_from)
        channels, design = side.estimator.channels, settings.design
        used = RunDesign(
            **vars(settings.boundary),
            n_envs=side.source.n_lanes,
            features=type(side.featurizer.map).__name__,
            n_features=side.n_features,
            stepsize=float(side.estimator.recursion.stepsizes[0] / (1 if design is None else design.nodes[0])),
            nodes=(1.0, 2.0) if design is None else tuple(map(float, design.nodes)),
            burn_in=0 if design is None else design.burn_in,
            pilot_steps=side.pilot_steps,
            restart_every=getattr(side.estimator, "restart_every", 0),
            band_from=state.band_from,
            seed=state.seed,
            methods={
                n: f"{_METHODS[channels[n].kind]}, by {'episode' if channels[n].by_episode else 'step'}" for n in names
            },
        )
        return Result(intervals, self._steps, used)
