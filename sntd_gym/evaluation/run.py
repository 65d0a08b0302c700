"""A run's state, and the result that it gives at any moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sntd_gym.diagnostics.reading import Reading
from sntd_gym.diagnostics.verdict import judge
from sntd_gym.estimators.track import Series
from sntd_gym.evaluation.pairing import Pairing
from sntd_gym.evaluation.runner import Runner
from sntd_gym.inference import interval
from sntd_gym.inference.tally import Tally
from sntd_gym.results.result import Result, RunDesign

_FIRST_LOOK_SHARE = 10  # Without a pilot, the first look comes after this fraction of the steps that count.


@dataclass
class Run:
    """One runner, or two for their difference, and each contrast's tally.

    Attributes:
        path: The results of the looks so far.
        first_look: The steps a policy at which looks begin.
        band_from: That point as a share of the budget, if all looks are to hold at once.
        resumes: How often the run has been reopened.
    """

    runners: Sequence[Runner]
    tallies: dict[str, Tally]
    path: list[Result]
    seed: int
    first_look: int
    band_from: float | None
    resumes: int = 0
    _pairing: Pairing = field(default_factory=Pairing)

    @classmethod
    def start(cls, planned: Sequence[tuple[Runner, Series]]) -> "Run":
        runners = [runner for runner, _ in planned]
        feed = runners[0].feed
        settings, design, lanes = feed.settings, feed.settings.design, feed.source.n_lanes
        skipped = 0 if design is None else lanes * (design.burn_in + design.warm_start)
        first_look = feed.spent.steps or skipped + max(lanes, (settings.n_steps - skipped) // _FIRST_LOOK_SHARE)
        share = (first_look - skipped) / (settings.n_steps - skipped)
        episodes = min(runner.track.log.summary.count for runner in runners)
        tallies = {
            name: Tally.for_episodes(each.q, episodes, episodes / (1 if settings.band else share))
            if each.unit == "episode"
            else Tally.for_steps(each.q, lanes, refined=design is None)
            for name, each in runners[0].track.estimators.items()
        }
        run = cls(runners, tallies, [], settings.seed, first_look, share if settings.band and share < 1 else None)
        for index, (_, series) in enumerate(planned):
            run.add(index, series)
        return run

    @property
    def steps(self) -> int:
        return sum(runner.feed.spent.steps for runner in self.runners)

    def add(self, index: int, series: Series) -> None:
        for name, terms in series.items():
            self.tallies[name].add(self._pairing.add(index, name, terms) if len(self.runners) > 1 else terms)

    def closed_tallies(self) -> dict[str, Tally]:
        """The tallies as they stand if the running episodes never finish: at a look, and after a resume."""
        if len(self.runners) > 1:
            return self.tallies
        track = self.runners[0].track
        return {name: tally.including(track.estimators[name].overdue(track)) for name, tally in self.tallies.items()}

    def look(self) -> Result:
        settings = self.runners[0].feed.settings
        has_episodes = all(
            (runner.feed.source.time_limit or runner.track.log.ended) and not runner.track.log.restarted
            for runner in self.runners
        )
        with np.errstate(all="ignore"):
            intervals = {
                name: self._judged(name, tally)
                for name, tally in self.closed_tallies().items()
                if has_episodes or not settings.default_contrasts or settings.contrasts[name].needs_values
            }
        return Result(intervals, self.steps, self._design(list(intervals)))

    def _judged(self, name: str, tally: Tally) -> interval.ConfidenceSet:
        settings = self.runners[0].feed.settings
        parts = [(runner.track.estimators[name], runner.track) for runner in self.runners]
        target = interval.weakest(estimator.current_target(track, settings.boundary) for estimator, track in parts)
        resolution = max(estimator.resolution(track) for estimator, track in parts)
        errors, variances = np.nan_to_num(np.swapaxes([estimator.allowance(track) for estimator, track in parts], 0, 1))
        error = errors[0] - errors[1:].sum(axis=0)
        found = tally.report(settings.confidence_level, target, self.band_from, resolution)
        deterministic = all(estimator.is_deterministic(track) for estimator, track in parts)
        readings = [
            Reading(
                found=found,
                tally=tally,
                estimator=estimator,
                track=track,
                boundary=settings.boundary,
                steps=self.steps,
                budget=settings.n_steps,
                error=np.abs(error).max(),
                deterministic=deterministic,
                lost_final_observation=runner.feed.spent.lost_final_observation,
            )
            for (estimator, track), runner in zip(parts, self.runners, strict=True)
        ]
        found, is_meaningful = judge(readings)
        return (
            interval.widened(found, np.outer(error, error) + np.diag(variances.sum(axis=0))) if is_meaningful else found
        )

    def _design(self, names: list[str]) -> RunDesign:
        feed, track = self.runners[0].feed, self.runners[0].track
        design = feed.settings.design
        nodes = (1.0, 2.0) if design is None else tuple(map(float, design.nodes))
        return RunDesign(
            **vars(feed.settings.boundary),
            n_envs=feed.source.n_lanes,
            features=type(feed.featurizer.map).__name__,
            n_features=feed.featurizer.map.n_features,
            stepsize=0.0 if track.learner is None else float(track.learner.recursion.stepsizes[0] / nodes[0]),
            nodes=nodes,
            burn_in=0 if design is None else design.burn_in,
            pilot_steps=feed.spent.pilot_steps,
            restart_every=track.restart_every,
            band_from=self.band_from,
            seed=self.seed,
            methods={name: f"{track.estimators[name].method}, by {track.estimators[name].unit}" for name in names},
            units={name: track.estimators[name].unit for name in names},
        )
