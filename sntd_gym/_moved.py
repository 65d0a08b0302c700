"""Modules in which an earlier release defined public names. Users' imports and pickles still name them."""

import importlib
import sys
import types

_MOVED = {
    "inference": {name: f"stats.{name}" for name in ("batch_means", "critical", "evidence", "interval", "normalizer")},
    "stream": {"policies": "collect.policies", "wrapper": "online.wrapper"},
    "evaluation": {"evaluate": "run.evaluate", "stopping": "run.stopping"},
}


def install() -> None:
    for name, modules in _MOVED.items():
        package = sys.modules[f"sntd_gym.{name}"] = types.ModuleType(f"sntd_gym.{name}")
        package.__path__ = []
        setattr(sys.modules["sntd_gym"], name, package)
        for old, new in modules.items():
            module = sys.modules[f"{package.__name__}.{old}"] = importlib.import_module(f"sntd_gym.{new}")
            setattr(package, old, module)
