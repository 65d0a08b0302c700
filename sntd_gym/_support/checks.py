"""Argument checks. Each error names the argument, its value and what would be right."""

import functools
import importlib
import inspect
import math
import numbers
import os
import reprlib
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

MAX_FEATURES = 2**22
MAX_DENSE_FEATURES = 4096
MAX_JOINT = 64
MAX_CONTRAST_ROWS = 1024
MAX_ENVS = 1024
MAX_WATCHED_ENVS = 2**18  # Of a loop that is not ours.
MAX_STATE_ENTRIES = 2**27

_Function = TypeVar("_Function", bound=Callable[..., Any])

_repr = reprlib.Repr()
_repr.maxother = _repr.maxstring = 80


def show(value: Any) -> str:
    """A short one-line rendering of a value, for messages."""
    return " ".join(_repr.repr(value.item() if isinstance(value, np.generic) else value).split())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Accept whole numbers, also when written like 1e5."""
    wanted = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    message = f"{name} must be a whole number {wanted}, got {show(value)}."
    if not _is_number(value):
        raise TypeError(message)
    if not (low <= value <= high and value < math.inf and value == int(value)):
        raise ValueError(message)
    return int(value)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False) -> float:
    """Accept a finite number between two bounds, which are allowed themselves if `closed`."""
    bounds = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    message = f"{name} must be a finite number in {bounds}, got {show(value)}."
    if not _is_number(value):
        raise TypeError(message)
    if not (math.isfinite(value) and (low <= value <= high if closed else low < value < high)):
        raise ValueError(message)
    return float(value)


def level(value: Any) -> float:
    if _is_number(value) and 1 < value < 100:
        raise ValueError(f"confidence_level must be in (0, 1), got {value}. Write {value / 100:g}.")
    return real("confidence_level", value, 0, 1)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {show(value)}.")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {show(value)}.")
    return value


def cause(error: BaseException) -> str:
    """The error as a sentence in a warning."""
    return f"{type(error).__name__}: {str(error).rstrip('.')}."


def takes_one_argument(name: str, function: Any, meaning: str) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled code may have none.
        return
    try:
        signature.bind(None)
    except TypeError:
        raise TypeError(f"{name} must be a function of {meaning}, but it takes {signature}.") from None


def refusing(refuse: Callable[[Mapping[str, Any]], None]) -> Callable[[_Function], _Function]:
    """Show a function's keyword arguments to `refuse` first, which can say more of a wrong one than Python does."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            refuse(options)
            return function(*arguments, **options)

        checked.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        return cast(_Function, checked)

    return decorate


def path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f'{name} must be a path, such as "runs/first", got {show(value)}.')
    return Path(value)


def reset_options(value: Any) -> dict[str, Any] | None:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"reset_options must be a dict for env.reset(options=...), got {show(value)}.")
    return None if value is None else dict(value)


def as_numpy(value: Any) -> Any:
    """A tensor of PyTorch or of JAX as an array, and anything else as it is."""
    if type(value) is np.ndarray or isinstance(value, np.generic) or not hasattr(value, "__array__"):
        return value
    if not hasattr(value, "requires_grad"):
        return np.asarray(value)
    # NumPy has neither quantized numbers nor bfloat16.
    tensor = value.dequantize() if value.is_quantized else value.detach()
    return (tensor.float() if tensor.dtype == sys.modules["torch"].bfloat16 else tensor).cpu().numpy()


def number_or_nan(value: Any) -> float:
    """Any number, one-element array or one-element tensor as a float."""
    if isinstance(value, str | bytes):
        return math.nan
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def floats(name: str, value: Any) -> np.ndarray:
    """Convert to a contiguous float64 array, without a copy where possible."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.asarray(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers, got {show(value)}.") from None


def finite(name: str, value: Any) -> np.ndarray:
    array = floats(name, value)
    good = np.isfinite(array)
    if not good.all():
        where = tuple(int(i) for i in np.argwhere(~good)[0])
        raise ValueError(f"{name} must be finite, got {array[where]} at index {where}. Remove its cause.")
    return array


def shaped(name: str, array: Any, shape: tuple[int, ...], meaning: str) -> None:
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape} ({meaning}), got {array.shape}.")


def distributions(name: str, value: Any) -> np.ndarray:
    """Check probabilities along the last axis, and remove their rounding error."""
    array = finite(name, value)
    totals = array.sum(axis=-1, keepdims=True)
    bad = (np.abs(totals[..., 0] - 1) > 1e-5) | (array < 0).any(axis=-1)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(bad)[0])
        raise ValueError(
            f"{name}{list(where) or ''} must hold probabilities that are non-negative and sum to 1, got "
            f"{show(array[where].tolist())} with sum {array[where].sum():g}. Normalize it."
        )
    return array / totals


def affordable(what: str, entries: int) -> None:
    if entries > MAX_STATE_ENTRIES:
        raise ValueError(
            f"{what} needs {entries:,} numbers, above the limit of {MAX_STATE_ENTRIES:,}. Reduce one of them."
        )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs {error.name or module}. Install the extra sntd-gym[{extra}]: "
            f'pip install ".[{extra}]" in the project\'s folder.'
        ) from error
