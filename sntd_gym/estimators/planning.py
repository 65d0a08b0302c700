"""The user's contrasts become a track: checked, given their estimators, and started."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sntd_gym._support import checks
from sntd_gym.estimators.base import Contrast
from sntd_gym.estimators.corrected import CorrectedTD
from sntd_gym.estimators.paper import PaperPlan
from sntd_gym.estimators.pilot import Pilot
from sntd_gym.estimators.tail import ExtrapolatedReturn
from sntd_gym.estimators.track import Series, Track
from sntd_gym.estimators.values import Coordinates
from sntd_gym.td.audit import Audit
from sntd_gym.td.block import Fitted
from sntd_gym.td.design import Design
from sntd_gym.td.episodes import EpisodeClock
from sntd_gym.td.learners import PaperLearner, PilotedLearner
from sntd_gym.td.logs import EpisodeLog, GameLog
from sntd_gym.td.recursion import Recursion
from sntd_gym.td.rrtd import contrast_rows


def check_contrasts(contrasts: Any) -> dict[str, Contrast]:
    """Return a copy in which arrays, too, are contrasts."""
    if not isinstance(contrasts, Mapping):
        raise TypeError(
            f'contrasts must map names to contrasts, like {{"start": StartValue()}}, got {checks.show(contrasts)}.'
        )
    checks.integer("the number of contrasts", len(contrasts), 1, checks.MAX_CONTRAST_ROWS)
    checked = {}
    for name, contrast in contrasts.items():
        label = f"contrasts[{name!r}]"
        if not isinstance(name, str) or not name:
            raise TypeError(f"The names in contrasts must be non-empty strings, got {checks.show(name)}.")
        if isinstance(contrast, type) and issubclass(contrast, Contrast):
            raise TypeError(f"{label} is the class {contrast.__name__}. Write {contrast.__name__}(...).")
        if not isinstance(contrast, Contrast):
            array = checks.finite(label, contrast).copy()
            contrast_rows(label, array, array.shape[-1] if array.ndim else 0)
            contrast = Coordinates(label, array)
        checked[name] = contrast
    return checked


def piloted_track(contrasts: Mapping[str, Contrast], pilot: Pilot) -> tuple[Track, Series]:
    """Freeze each contrast's estimator. The pilot's own steps count too, at its least-squares solution."""
    batch, lanes = pilot.batch, pilot.lanes
    estimators = {name: contrast.estimator(pilot) for name, contrast in contrasts.items()}
    learner = basis = fitted = None
    if any(contrast.needs_values for contrast in contrasts.values()):
        survey = pilot.survey
        fit, basis = survey.fit, survey.basis
        rows, stepsize = np.vstack(pilot.rows or [np.zeros((1, len(fit.theta)))]), fit.preconditioner.stepsize
        recursion = Recursion.start(Design(stepsize, initial=fit.theta), stepsize, rows)
        recursion.scale = float(np.abs([survey.values, survey.next_values, batch.rewards]).max())
        audit = Audit.start(fit) if any(isinstance(each, CorrectedTD) for each in estimators.values()) else None
        if audit is not None:
            audit.add(survey.features, batch.rewards, survey.next_features, batch.discounts)
        learner = PilotedLearner(recursion, fit.preconditioner, audit)
        x = np.broadcast_to(rows @ fit.theta, (survey.n, len(rows)))
        fitted = Fitted(survey.features, survey.next_features, survey.values, survey.next_values, survey.errors, x)
    every = max((each.restart_every for each in estimators.values() if isinstance(each, ExtrapolatedReturn)), default=0)
    logs = EpisodeLog.start(lanes), GameLog.start(lanes)
    track = Track(pilot.boundary.gamma, estimators, *logs, learner, basis, every, pilot.has_identical_lanes())
    return track, track.terms(batch, fitted, 0 < every <= np.bincount(batch.lane).max())


def paper_track(
    contrasts: Mapping[str, Contrast], plan: PaperPlan, design: Design, stepsize: float, lanes: int
) -> Track:
    estimators = {name: contrast.paper_estimator(plan) for name, contrast in contrasts.items()}
    d = len(plan.featurizer.mean_features(plan.starts))
    recursion = Recursion.start(design, stepsize, np.vstack([np.zeros((0, d)), *plan.rows]), lanes)
    learner = PaperLearner(recursion, design.burn_in, design.warm_start, EpisodeClock.start(lanes), np.zeros(d, bool))
    return Track(plan.boundary.gamma, estimators, EpisodeLog.start(lanes), GameLog.start(lanes), learner)
