"""The code that we know. A short cut is taken only with this code, or on the user's word."""

from collections.abc import Collection
from typing import Any

AGENT_LIBRARIES = {"stable_baselines3", "sb3_contrib"}
_LIBRARIES = {"gymnasium", "ale_py", "rl_zoo3", "sntd_gym", *AGENT_LIBRARIES}


def library_of(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def is_a(thing: Any, names: Collection[str]) -> bool:
    """`isinstance` for classes of the libraries, by name, so that none has to be imported."""
    return any(base.__name__ in names and library_of(base) in _LIBRARIES for base in type(thing).__mro__)


def has_replaced_method(thing: Any) -> bool:
    return any(callable(value) and hasattr(type(thing), name) for name, value in vars(thing).items())


def is_exactly(thing: Any, names: Collection[str]) -> bool:
    """Not a subclass, not a namesake, and with every method as its class has it."""
    kind = type(thing)
    return kind.__name__ in names and library_of(kind) in _LIBRARIES and not has_replaced_method(thing)


def is_built_of(module: Any, libraries: Collection[str]) -> bool:
    """Whether a PyTorch module has only these libraries' classes, with no hook and no method replaced."""
    for part in module.modules():
        is_hooked = part._forward_hooks or part._forward_pre_hooks
        if library_of(type(part)) not in libraries or is_hooked or has_replaced_method(part):
            return False
    return True
