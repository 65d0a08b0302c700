"""Modules in which an earlier release defined public names. Users' imports and pickles still name them."""

import importlib
import sys

_PACKAGES = {"inference": "stats", "stream": "collect", "evaluation": "run"}
_MODULES = {
    "inference": ("batch_means", "critical", "evidence", "interval", "normalizer"),
    "stream": ("policies", "wrapper"),
    "evaluation": ("evaluate", "stopping"),
}


def install() -> None:
    for old, new in _PACKAGES.items():
        setattr(sys.modules["sntd_gym"], old, _alias(old, new))
        for name in _MODULES[old]:
            _alias(f"{old}.{name}", f"{new}.{name}")


def _alias(old: str, new: str) -> object:
    return sys.modules.setdefault(f"sntd_gym.{old}", importlib.import_module(f"sntd_gym.{new}"))
