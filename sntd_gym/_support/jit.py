"""Numba compilation with a disk cache, wherever one can be written."""

import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No "nnan" or "ninf": divergence and bad input are detected through NaN and infinity.
_REORDER = {"reassoc", "contract"}


def _private_cache() -> str:
    # Numba unpickles its cache, so a directory that someone else can write must not be used.
    if not hasattr(os, "getuid"):
        raise OSError("cannot check who owns a directory")
    path = Path(tempfile.gettempdir()) / f"sntd-gym-cache-{os.getuid()}"
    path.mkdir(mode=0o700, exist_ok=True)
    status = path.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise OSError(f"{path} is not private")
    return str(path)


def _forgiving(compiled: Any) -> Any:
    """A cache file that a killed process left empty or torn is a miss, and is written anew."""
    cache = getattr(compiled, "_cache", None)
    if cache is None:  # NUMBA_DISABLE_JIT is set.
        return compiled
    load = cache.load_overload

    def load_or_flush(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except (EOFError, pickle.UnpicklingError):
            cache.flush()
            return None

    cache.load_overload = load_or_flush
    return compiled


def kernel(function: Callable[..., Any], *, reorder: bool = False) -> Callable[..., Any]:
    """Compile `function`. With `reorder`, sums may be vectorized."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _REORDER if reorder else False}
    try:
        return _forgiving(numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home directory is writable.
        pass
    config: Any = numba.config
    previous = config.CACHE_DIR
    try:
        config.CACHE_DIR = _private_cache()
        return _forgiving(numba.njit(cache=True, **options)(function))
    except (OSError, RuntimeError):
        return numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = previous


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return kernel(function, reorder=True)
