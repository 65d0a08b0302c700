"""A run's state, and the result that it gives at any moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sntd_gym.diagnostics import links
from sntd_gym.diagnostics.reading import Reading
from sntd_gym.diagnostics.time_limit import rests_on_extrapolation
from sntd_gym.diagnostics.verdict import judge
from sntd_gym.estimators.episode_mean import SuccessRate
from sntd_gym.estimators.estimation import Series
from sntd_gym.estimators.start import StartValue
from sntd_gym.results.result import Episodes, Result, RunDesign
from sntd_gym.run.arithmetic import arithmetic
from sntd_gym.run.pairing import Pairing
from sntd_gym.run.runner import Runner
from sntd_gym.stats import interval
from sntd_gym.stats.evidence import stakes, stakes_of_difference
from sntd_gym.stats.tally import Range, Tally

_FIRST_LOOK_SHARE = 10  # Without a pilot, the first look comes after this fraction of the steps that count.


def _tally(name: str, runners: Sequence[Runner], share: float) -> Tally:
    settings, estimator = runners[0].collector.settings, runners[0].estimation.estimators[name]
    if estimator.unit == "step":
        lanes = min(runner.collector.source.n_lanes for runner in runners)
        return Tally.for_steps(estimator.q, lanes, refined=settings.design is None)
    if estimator.q > 1:
        episodes = min(runner.estimation.log.summary.count for runner in runners)
        return Tally.for_region(estimator.q, episodes, episodes / (1 if settings.band else share))
    known = settings.contrasts[name].known_range
    if known and runners[1:]:
        known = Range(known.low - known.high, known.high - known.low)
    rounds = runners[0].collector.rounds
    return Tally.for_episodes(known, None if rounds is None else rounds.shares)


def _own_stakes(name: str, runner: Runner) -> tuple[float, float]:
    """The unseen outcome is a failure or, for an agent that usually falls, an episode that lasts."""
    estimation, contrast = runner.estimation, runner.collector.settings.contrasts[name]
    if (raw := estimation.raw.get(name)) is None or not raw.count:
        return 0.0, 0.0
    stretch = estimation.scores.stretch(
        runner.collector.source.time_limit, estimation.gamma if contrast.needs_values else 1.0
    )
    mean = float(raw.mean[0])
    lasting = mean * (1 + stretch * contrast.from_start)
    return stakes(raw.count, mean, min(raw.low[0], lasting), max(raw.high[0], lasting))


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
        collector = runners[0].collector
        settings, design, lanes = collector.settings, collector.settings.design, collector.source.n_lanes
        skipped = 0 if design is None else lanes * (design.burn_in + design.warm_start)
        first_look = collector.spent.pilot_steps or skipped + max(
            lanes, (collector.horizon - skipped) // _FIRST_LOOK_SHARE
        )
        share = (first_look - skipped) / (collector.horizon - skipped)
        tallies = {name: _tally(name, runners, share) for name in settings.contrasts}
        run = cls(runners, tallies, [], settings.seed, first_look, share if settings.band and share < 1 else None)
        for index, (_, series) in enumerate(planned):
            run.add(index, series)
        return run

    @property
    def steps(self) -> int:
        return sum(runner.collector.spent.steps for runner in self.runners)

    def add(self, index: int, series: Series) -> None:
        series, anew = self.runners[index].controlled(series)
        self.tallies.update((name, Tally.for_episodes()) for name in anew)
        for name, terms in (series | anew).items():
            self.tallies[name].add(self._pairing.add(index, name, terms) if len(self.runners) > 1 else terms)

    def closed_tallies(self) -> dict[str, Tally]:
        """The tallies as they stand if the running episodes never finish: at a look, and after a resume."""
        if len(self.runners) > 1:
            return self.tallies
        estimation = self.runners[0].estimation
        return {
            name: tally.including(estimation.estimators[name].overdue(estimation))
            for name, tally in self.tallies.items()
        }

    def _applies(self, name: str) -> bool:
        """The default contrasts are left out where the task has no episodes, or no successes."""
        settings = self.runners[0].collector.settings
        if not settings.default_contrasts or settings.contrasts[name].needs_values:
            return True
        if isinstance(settings.contrasts[name], SuccessRate):
            return all(runner.estimation.scores.reports_success for runner in self.runners)
        return settings.n_episodes is not None or all(
            (runner.collector.source.time_limit or runner.estimation.log.ended) and not runner.estimation.log.restarted
            for runner in self.runners
        )

    def look(self) -> Result:
        repeats = max(
            links.repeats(each.estimation.scores) if each.collector.source.has_users_lanes else 1
            for each in self.runners
        )
        with arithmetic(self.runners[0].collector), np.errstate(all="ignore"):
            tallies = self.closed_tallies().items()
            intervals = {name: self._judged(name, tally, repeats) for name, tally in tallies if self._applies(name)}
        return Result(intervals, self.steps, self._design(list(intervals)))

    def episodes(self) -> Episodes | None:
        logs = [runner.estimation.scores for runner in self.runners]
        count, kept = min(log.summary.count for log in logs), min(len(log.kept) for log in logs)
        if any(runner.estimation.log.restarted or runner.collector.spent.cuts_episodes for runner in self.runners):
            count = kept = 0  # We ended them ourselves.
        if count and not kept:
            return None
        returns, lengths, successes, _ = (logs[0].kept[:kept] - sum(log.kept[:kept] for log in logs[1:])).T
        return Episodes(count, returns, lengths, successes if logs[0].reports_success and not logs[1:] else None)

    def _stakes(self, name: str) -> tuple[float, float]:
        if not self.runners[0].collector.settings.unseen_failure:
            return 0.0, 0.0
        return stakes_of_difference(*(_own_stakes(name, each) for each in self.runners))

    def _judged(self, name: str, tally: Tally, repeats: float) -> interval.ConfidenceSet:
        settings = self.runners[0].collector.settings
        parts = [(runner.estimation.estimators[name], runner.estimation) for runner in self.runners]
        target = interval.weakest(
            estimator.current_target(estimation, settings.boundary) for estimator, estimation in parts
        )
        resolution = max(estimator.resolution(estimation) for estimator, estimation in parts)
        errors, variances = np.nan_to_num(
            np.swapaxes([estimator.allowance(estimation) for estimator, estimation in parts], 0, 1)
        )
        error = errors[0] - errors[1:].sum(axis=0)
        found = tally.report(settings.confidence_level, target, self.band_from, resolution, self._stakes(name))
        if repeats > 1 and found._evidence is not None:
            found = interval.revised(found, found._evidence.thinned(repeats))
        readings = [
            Reading(
                found=found,
                tally=tally,
                estimator=estimator,
                estimation=estimation,
                boundary=settings.boundary,
                steps=self.steps,
                budget=runner.collector.horizon,
                error=np.abs(error).max(),
                deterministic=all(each.is_deterministic(name) for _, each in parts),
                lost_final_observation=runner.collector.spent.lost_final_observation,
                tail_is_measured=name in estimation.tails and not estimation.tails[name].failed,
                problem=interval.Problem(*runner.collector.spent.problem) if runner.collector.spent.problem else None,
                linked=repeats > 1,
                has_users_lanes=runner.collector.source.has_users_lanes,
            )
            for (estimator, estimation), runner in zip(parts, self.runners, strict=True)
        ]
        found, is_meaningful = judge(readings)
        if not is_meaningful:
            return found
        is_start = isinstance(settings.contrasts[name], StartValue) and found.target == "value"
        if is_start and any(rests_on_extrapolation(reading) for reading in readings):
            found = replace(found, target="extrapolated")
        return interval.widened(found, np.outer(error, error) + np.diag(variances.sum(axis=0)))

    def _method(self, name: str) -> str:
        estimation = self.runners[0].estimation
        is_controlled = (
            estimation.control is not None and estimation.control.functions and name in estimation.control.names
        )
        extras = ["measured tails"] * (name in estimation.tails) + ["a control variate"] * bool(is_controlled)
        estimator = estimation.estimators[name]
        return f"{estimator.method}{' with ' * bool(extras)}{' and '.join(extras)}, by {estimator.unit}"

    def _design(self, names: list[str]) -> RunDesign:
        collector, estimation = self.runners[0].collector, self.runners[0].estimation
        design = collector.settings.design
        nodes = (1.0, 2.0) if design is None else tuple(map(float, design.nodes))
        digests = [runner.digest for runner in self.runners]
        return RunDesign(
            **vars(collector.settings.boundary),
            n_envs=collector.lanes,
            features=type(collector.featurizer.map).__name__,
            n_features=collector.featurizer.map.n_features,
            stepsize=0.0 if estimation.learner is None else float(estimation.learner.recursion.stepsizes[0] / nodes[0]),
            nodes=nodes,
            burn_in=0 if design is None else design.burn_in,
            pilot_steps=collector.spent.pilot_steps,
            restart_every=estimation.restart_every,
            band_from=self.band_from,
            seed=self.seed,
            methods={name: self._method(name) for name in names},
            units={name: estimation.estimators[name].unit for name in names},
            tail_steps=sum(runner.collector.spent.tail_steps for runner in self.runners),
            extra_resets=0 if estimation.control is None else estimation.control.taken,
            env=collector.source.env_id,
            policy=" ".join(filter(None, digests)) if all(digests) else None,
        )
