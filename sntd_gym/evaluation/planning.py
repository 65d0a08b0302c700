"""From the pilot, choose how each contrast is estimated, and freeze those choices."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from sntd_gym.evaluation import contrasts
from sntd_gym.evaluation.batch import Batch, Featurizer
from sntd_gym.evaluation.episode_log import EpisodeLog
from sntd_gym.evaluation.estimator import Channel, episode_columns
from sntd_gym.evaluation.piloted import PilotedEstimator
from sntd_gym.evaluation.probe import Neighbourhood, Probe
from sntd_gym.evaluation.settings import Settings
from sntd_gym.evaluation.survey import Survey
from sntd_gym.evaluation.tail import Tail
from sntd_gym.evaluation.tally import FEWEST_EPISODES, Terms, about
from sntd_gym.inference import interval
from sntd_gym.stream.source import Source
from sntd_gym.td.audit import Audit
from sntd_gym.td.design import Design
from sntd_gym.td.recursion import Recursion

_FEWEST_VISITS = 20
_EPISODES_FOR_WEIGHTS = 50
_TAIL_AT_RESTART = 0.02
_WORTHWHILE = 0.95


def allows_restarts(settings: Settings, featurizer: Featurizer) -> bool:
    """Restarts change how often states are visited, on which a mean value and a projection depend."""
    asked = [] if settings.default_contrasts else settings.contrasts.values()
    return (
        settings.boundary.gamma < 1
        and settings.boundary.terminal == "zero"
        and not any(isinstance(each, contrasts.MeanValue | contrasts.EpisodeReturn) for each in asked)
        and (featurizer.tabular or not any(map(contrasts.is_fixed, asked)))
    )


class Planner:
    """`fixed_start` is the start observation, as a batch of one, if resets are known always to return it."""

    def __init__(
        self, pilot: Batch, featurizer: Featurizer, settings: Settings, source: Source, fixed_start: Any
    ) -> None:
        self._featurizer, self._settings, self._source, self._start = (featurizer, settings, source, fixed_start)
        self._survey = survey = Survey(pilot, featurizer, settings, source.n_lanes)
        boundary = settings.boundary
        self._episodic = bool(source.time_limit or pilot.ends.any())
        limited = source.time_limit or (pilot.ends & ~pilot.terminated).any()
        # Whether the TD solution is the true value function.
        self._exact = (
            featurizer.tabular
            and source.markov
            and survey.fit.solved
            and (boundary.terminal == "zero" or not self._episodic)
            and not (limited and boundary.truncation == "terminal")
            and survey.looks_markov()
        )
        self._rows: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._tail: Tail | None = None
        self._restart_every = 0

    @property
    def has_many_episodes(self) -> bool:
        return self._survey.episodes >= _EPISODES_FOR_WEIGHTS

    @property
    def can_start_by_step(self) -> bool:
        """Whether the start value is best read off TD step by step, as the paper does."""
        if self._start is None or self._survey.episodes >= FEWEST_EPISODES:
            return False
        if self._exact:
            return bool(self._survey.visits @ self._features_of(self._start) >= _FEWEST_VISITS)
        return self._settings.boundary.terminal == "keep" or not (
            self._episodic or allows_restarts(self._settings, self._featurizer)
        )

    def plan(self, *, many_episodes: bool, start_by_step: bool) -> tuple[PilotedEstimator, dict[str, Terms], bool]:
        """Return the estimator, the pilot's own terms, and whether the lanes must now be reset."""
        survey, channels = self._survey, {}
        for name, contrast in self._settings.contrasts.items():
            if isinstance(contrast, contrasts.EpisodeReturn):
                channels[name] = Channel("episode_return", True, "value")
            elif isinstance(contrast, contrasts.MeanValue):
                channels[name] = self._mean()
            elif not isinstance(contrast, contrasts.StartValue):
                channels[name] = self._fixed(name, contrast, many_episodes)
            elif start_by_step:
                channels[name] = self._at(self._features_of(self._start)[None], [(1.0, self._start)], False)
            else:
                channels[name] = self._start_by_episode()
        d = len(survey.fit.theta)
        rows, weights = (np.vstack(blocks or [np.zeros((1, d))]) for blocks in (self._rows, self._weights))
        stepsize = survey.fit.preconditioner.stepsize
        recursion = Recursion.start(Design(stepsize, initial=survey.fit.theta), stepsize, rows)
        recursion.scale = float(max(np.abs(survey.values).max(), np.abs(survey.pilot.rewards).max()))
        estimator = PilotedEstimator(
            gamma=survey.gamma,
            channels=channels,
            recursion=recursion,
            log=EpisodeLog.start(self._source.n_lanes, episode_columns(channels)),
            identical_lanes=survey.identical_lanes(),
            basis=survey.basis,
            preconditioner=survey.fit.preconditioner,
            weights=np.ascontiguousarray(weights.T),
            tail=self._tail,
            restart_every=self._restart_every,
            audit=Audit.start(survey.fit) if self._rows else None,
            sampled_rows=np.zeros((3, d)),
            td_sums=np.zeros(len(rows)),
        )
        restart = 0 < self._restart_every <= survey.age.max() + 1
        x = np.broadcast_to(rows @ survey.fit.theta, (survey.n, len(rows)))
        return estimator, estimator.terms(survey.pilot, survey.now, survey.after, survey.values, x, restart), restart

    def _features_of(self, batch: Any) -> np.ndarray:
        return self._featurizer.features_of(batch, self._survey.basis)

    def _add(self, kind: str, by_episode: bool, rows: np.ndarray, weights: np.ndarray) -> Channel:
        channel = Channel(
            kind, by_episode, "value" if self._exact else "projected", sum(map(len, self._rows)), len(rows)
        )
        if self._exact:
            channel.unexplored = max(map(self._survey.unexplored, weights))
        self._rows.append(rows)
        self._weights.append(weights / (self._survey.mean_length if by_episode else 1))
        return channel

    def _needs_probes(self, channel: Channel) -> bool:
        return channel.target == "projected" and self._settings.boundary.terminal == "zero"

    def _probe_for(self, row: np.ndarray) -> Probe:
        """Weigh the visits to a state with these features, or else all steps as a regression would."""
        survey, lanes, whitening = self._survey, self._source.n_lanes, self._survey.fit.whitening
        distances = (survey.now * survey.now).sum(axis=1) - 2 * (survey.now @ row) + row @ row
        if distances.min() <= 1e-12 * (row @ row) and survey.pilot.places is not None:
            place = survey.pilot.places[survey.pilot.now[distances.argmin()]]
            return Probe.start(lanes, Neighbourhood.around(place, survey.pilot, 1.0))
        return Probe.start(lanes, linear=None if whitening is None else whitening @ (row @ whitening))

    def _mean(self) -> Channel:
        survey = self._survey
        row = survey.mean_features(np.full(survey.n, 1 / survey.n))
        channel = self._add("mean", False, row, survey.fit.adjoint(row)[0])
        # With a constant among the features of a task that never ends, this is the mean reward over 1 - gamma.
        if not self._episodic and self._has_constant():
            channel.target = "value"
        if self._needs_probes(channel):
            channel.probes = [Probe.start(self._source.n_lanes, constant=1.0)]
        return channel

    def _has_constant(self) -> bool:
        now, whitening = self._survey.now, self._survey.fit.whitening
        if whitening is None:
            return bool(np.ptp(now.sum(axis=1)) < 1e-9)
        return self._survey.basis is not None or bool(np.sum((now.mean(axis=0) @ whitening) ** 2) > 1 - 1e-9)

    def _fixed(self, name: str, contrast: Any, by_episode: bool) -> Channel:
        single = self._featurizer.single
        rows = self._featurizer.fixed_rows(name, contrast, self._survey.basis)
        return self._at(
            rows, [(sign, single(obs)) for sign, obs in contrasts.signed_observations(contrast)], by_episode
        )

    def _at(self, rows: np.ndarray, states: list[tuple[float, Any]], by_episode: bool) -> Channel:
        """The channel of fixed rows, which are the signed sum of the features of `states`, if any are given."""
        survey = self._survey
        w, missed = survey.fit.adjoint(rows)
        channel = self._add("fixed", by_episode, rows, w)
        visits, slack = math.inf, max(100 * self._featurizer.map.precision, 1e-4)
        if sparse.issparse(survey.now):
            needed = np.abs(rows) > 0.05 * np.abs(rows).sum(axis=1, keepdims=True)
            visits = survey.visits[needed.any(axis=0)].min(initial=survey.n)
            # Tiles generalize, so a state can lie well inside the data and partly outside their span.
            slack = slack if self._featurizer.tabular else 0.5
        if visits == 0 or missed.max() > slack or any(self._is_far(batch) for _, batch in states):
            channel.status = interval.NEVER_VISITED if states or visits == 0 else interval.RANK_FAILED
            channel.reason = (
                "The pilot took no step that tells this value. Choose states that the policy visits (a terminal "
                "state is worth 0), or run more steps."
            )
        elif visits < _FEWEST_VISITS:
            channel.status = interval.TOO_FEW_VISITS
            steps = 1.5 * self._settings.n_steps * _FEWEST_VISITS / visits
            channel.reason = (
                f"The pilot was in this state {visits} times, and needs {_FEWEST_VISITS}. Run {about(steps)}."
            )
        elif not survey.fit.solved:
            channel.status = interval.RANK_FAILED
            channel.reason = (
                "The TD equations are nearly singular on the pilot. Use fewer features, a lower gamma or more steps."
            )
        if self._needs_probes(channel) and states:
            around = (Neighbourhood.around(self._featurizer.places(b)[0], survey.pilot, sign) for sign, b in states)
            channel.probes = [Probe.start(self._source.n_lanes, *around)]
        elif self._needs_probes(channel):
            channel.probes = [self._probe_for(row) for row in rows]
        return channel

    def _is_far(self, state: Any) -> bool:
        whitening = self._survey.fit.whitening
        if whitening is None:
            return False
        leverage = np.sum((self._features_of(state) @ whitening) ** 2)
        return bool(
            leverage > len(whitening) and leverage > 2 * ((self._survey.now @ whitening) ** 2).sum(axis=1).max()
        )

    def _start_by_episode(self) -> Channel:
        survey, pilot, gamma = self._survey, self._survey.pilot, self._survey.gamma
        first = survey.age == 0
        row = survey.mean_features(first / first.sum())
        if self._settings.boundary.terminal == "keep":
            return self._add("start", True, row, survey.fit.adjoint(row)[0])
        if not self._episodic and allows_restarts(self._settings, self._featurizer):
            self._restart_every = max(4, math.ceil(math.log(_TAIL_AT_RESTART) / math.log(gamma))) if gamma else 4
        if self._exact and survey.episodes >= FEWEST_EPISODES:
            power = gamma**survey.age
            carry = power * pilot.discounts * pilot.ends * survey.whole
            tail_row = survey.mean_features(carry / survey.episodes, after=True)
            w, tail_w = survey.fit.adjoint(np.vstack([row, tail_row]))[0]
            corrected, tail = ((survey.now @ each) * survey.errors / survey.mean_length for each in (w, tail_w))
            by_td = survey.episode_spread(first * survey.values[:, 0] + corrected)
            by_return = survey.episode_spread(power * pilot.rewards + carry * survey.values[:, 1] + tail)
            error = min(by_td, by_return) * math.sqrt(survey.mean_length / self._settings.n_steps)
            # TD must win by more than the noise in that comparison, or choosing it would favour lucky pilots.
            if by_td < (_WORTHWHILE - survey.episodes**-0.5) * by_return and survey.unexplored(w) <= error / 2:
                return self._add("start", True, row, w[None])
            unseen = carry[survey.leads_to_unknown].sum() / survey.episodes * survey.values[:, 0].std()
            if unseen + survey.unexplored(tail_w) <= error / 2:
                return self._add("return", True, tail_row, tail_w[None])
        # A fit with few steps for each feature memorizes the pilot, whose TD errors then say nothing.
        use_values = survey.fit.rank * 20 <= survey.n and (self._featurizer.tabular or survey.fit.whitening is not None)
        self._tail = Tail.fit(pilot, survey.age, survey.whole, gamma, self._restart_every, use_values)
        channel = Channel("return", True, "value")
        if not self._episodic and not self._restart_every:
            channel.status = interval.TOO_FEW_EPISODES
            channel.reason = (
                "No episode ended in the pilot, and the other contrasts rule out restarts. Evaluate StartValue by "
                "itself, or add a TimeLimit."
            )
        return channel
