"""The module paths of earlier releases, which users' imports and pickles still name."""

import functools
import importlib
import sys
import types
from typing import Any

from sntd_gym.intervals import evidence
from sntd_gym.storage import old_pickles

# The modules that defined a public name, and are gone. Each answers for every public name.
_GONE = {
    "collect": "policies",
    "estimators": "contrast start values",
    "evaluation": "contrasts result",
    "inference": "batch_means critical evidence interval normalizer",
    "offline": "evaluate",
    "online": "evaluator updates watch wrapper",
    "report": "history plots",
    "results": "history merge plots result runs seeds task_plots tasks",
    "run": "evaluate stopping",
    "stats": "batch_means critical evidence interval normalizer",
    "stream": "features policies wrapper",
}
# The public names that have left a module which is still there.
_LEFT = {
    "estimators.base": "Contrast",
    "experiments.plots": "plot_values",
    "estimators.episode_mean": "EpisodeLength EpisodeMetric EpisodeReturn SuccessRate",
}
_HELD_EVIDENCE = ("inference.evidence", "stats.evidence")  # A pickled `Interval` names its class.


def _public(package: types.ModuleType, name: str) -> Any:
    if name not in package.__all__:
        raise AttributeError(f"{name!r} is not in this module of sntd_gym.")
    return getattr(package, name)


def _empty_module(package: types.ModuleType, path: str) -> types.ModuleType:
    """The module that stands for one that is gone. Its parent is made likewise, if that is gone too."""
    module = package
    for name in path.split("."):
        parent = module
        full_name = f"{parent.__name__}.{name}"
        if full_name not in sys.modules:
            sys.modules[full_name] = types.ModuleType(full_name)
            sys.modules[full_name].__path__ = []
            setattr(parent, name, sys.modules[full_name])
        module = sys.modules[full_name]
    return module


def install(package: types.ModuleType) -> None:
    """Call it once `package` has imported its public names, and with them every subpackage that is named above."""
    for parent, names in _GONE.items():
        for name in names.split():
            vars(_empty_module(package, f"{parent}.{name}"))["__getattr__"] = functools.partial(_public, package)
    for path, names in _LEFT.items():
        module = importlib.import_module(f"{package.__name__}.{path}")
        vars(module).update({name: getattr(package, name) for name in names.split()})
    vars(_empty_module(package, "stream.wrapper"))["Transitions"] = package.Updates  # Its name in release 0.1.
    for path in _HELD_EVIDENCE:
        vars(_empty_module(package, path)).update({kind.__name__: kind for kind in evidence.KINDS.values()})
    for path, classes in old_pickles.CLASSES_BY_MODULE.items():
        vars(_empty_module(package, path)).update({name: old_pickles.stand_in(name) for name in classes})
