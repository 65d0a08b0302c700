"""The socket for libraries that this layer must not import. The package root plugs SB3 into it."""

import importlib
import sys
from typing import Any

_ADAPTERS: dict[str, str] = {}


def register(library: str, module: str) -> None:
    _ADAPTERS[library] = module


def ask(question: str, *args: Any) -> Any:
    """The first answer other than None from the adapter of a library that the user has imported."""
    for library, module in _ADAPTERS.items():
        if library in sys.modules:
            answer = getattr(importlib.import_module(module), question)(*args)
            if answer is not None:
                return answer
    return None
