"""Confidence intervals for the value of a reinforcement-learning policy."""

import sys as _sys
import typing as _typing

from sntd_gym._support import checks as _checks
from sntd_gym._support.warning import EvaluationWarning
from sntd_gym.accumulation.result import Episodes, Result, RunDesign
from sntd_gym.estimators.contrasts import (
    Contrast,
    CriticBias,
    EpisodeLength,
    EpisodeMetric,
    EpisodeReturn,
    LongRunAverage,
    MeanValue,
    StartValue,
    StateValue,
    SuccessRate,
    ValueDifference,
)
from sntd_gym.estimators.states import state_values
from sntd_gym.evaluation.evaluate import compare_policies, evaluate_value
from sntd_gym.evaluation.evaluator import Evaluator
from sntd_gym.evaluation.merge import merge_results
from sntd_gym.evaluation.stopping import until_clear_of, until_half_width
from sntd_gym.evaluation.trajectory import evaluate_trajectory
from sntd_gym.evaluation.watch import watch
from sntd_gym.experiments.episodes import evaluate_episodes
from sntd_gym.experiments.history import export_csv, load_history
from sntd_gym.experiments.plots import plot_history, plot_path
from sntd_gym.experiments.runs import read_runs
from sntd_gym.experiments.seeds import SeedSummary, across_seeds, learning_curve
from sntd_gym.experiments.task_plots import plot_aggregates, plot_profile
from sntd_gym.experiments.tasks import TaskSummary, across_tasks
from sntd_gym.experiments.value_plots import plot_values
from sntd_gym.features.maps import FeatureMap, OneHot, Polynomial, RandomFourier, TileCoding
from sntd_gym.finite.generators import garnet, random_frozen_lake
from sntd_gym.finite.mdp import FiniteMDP
from sntd_gym.finite.stability import Stability
from sntd_gym.finite.studies import Case, Coverage, coverage_study, evaluate_many
from sntd_gym.finite.targets import ExactTargets, exact_targets
from sntd_gym.intervals.evidence import NullTest
from sntd_gym.intervals.interval import Interval, Region
from sntd_gym.rollouts.policies import BatchPolicy
from sntd_gym.storage import moved as _moved
from sntd_gym.td.batch_means import BatchMeans
from sntd_gym.td.critical import critical_value
from sntd_gym.td.design import Design, HorizonIndexed
from sntd_gym.td.normalizer import SelfNormalizer
from sntd_gym.td.rrtd import RRTD
from sntd_gym.wrapper import PolicyEvaluationWrapper, Transition, Updates

if _typing.TYPE_CHECKING:
    from sntd_gym.sb3.callback import SNInferenceCallback as SNInferenceCallback
    from sntd_gym.sb3.critic import CriticFeatures as CriticFeatures
    from sntd_gym.sb3.eval_callback import EvalCallback as EvalCallback
    from sntd_gym.sb3.stop import StopTrainingOnValueThreshold as StopTrainingOnValueThreshold

__version__ = "0.4.0"

# The SB3 names are left out, so that a star import needs no PyTorch.
__all__ = [
    "RRTD",
    "BatchMeans",
    "BatchPolicy",
    "Case",
    "Contrast",
    "Coverage",
    "CriticBias",
    "Design",
    "EpisodeLength",
    "EpisodeMetric",
    "EpisodeReturn",
    "Episodes",
    "EvaluationWarning",
    "Evaluator",
    "ExactTargets",
    "FeatureMap",
    "FiniteMDP",
    "HorizonIndexed",
    "Interval",
    "LongRunAverage",
    "MeanValue",
    "NullTest",
    "OneHot",
    "PolicyEvaluationWrapper",
    "Polynomial",
    "RandomFourier",
    "Region",
    "Result",
    "RunDesign",
    "SeedSummary",
    "SelfNormalizer",
    "Stability",
    "StartValue",
    "StateValue",
    "SuccessRate",
    "TaskSummary",
    "TileCoding",
    "Transition",
    "Updates",
    "ValueDifference",
    "across_seeds",
    "across_tasks",
    "compare_policies",
    "coverage_study",
    "critical_value",
    "evaluate_episodes",
    "evaluate_many",
    "evaluate_trajectory",
    "evaluate_value",
    "exact_targets",
    "export_csv",
    "garnet",
    "learning_curve",
    "load_history",
    "merge_results",
    "plot_aggregates",
    "plot_history",
    "plot_path",
    "plot_profile",
    "plot_values",
    "random_frozen_lake",
    "read_runs",
    "state_values",
    "until_clear_of",
    "until_half_width",
    "watch",
]

_NEED_SB3 = {
    "EvalCallback": "eval_callback",
    "SNInferenceCallback": "callback",
    "StopTrainingOnValueThreshold": "stop",
    "CriticFeatures": "critic",
}
_moved.install(_sys.modules[__name__])


def __getattr__(name: str) -> _typing.Any:
    if name not in _NEED_SB3:
        raise AttributeError(f"module 'sntd_gym' has no attribute {name!r}")
    _checks.require("stable_baselines3", "sb3", name)
    return getattr(_checks.require(f"sntd_gym.sb3.{_NEED_SB3[name]}", "sb3", name), name)
