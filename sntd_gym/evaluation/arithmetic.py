"""The context in which the estimators compute, between the env's steps."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from sntd_gym.evaluation.feed import Feed

_WIDEST_FOR_ONE_THREAD = 512  # Features. A block's products then take less time than sharing them out wastes.


@functools.cache
def _libraries() -> list[Any]:
    """The BLAS of NumPy's and SciPy's wheels. One that runs on OpenMP may share its setting with PyTorch."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # It only saves time.
        return []
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers


class _OneThread:
    """After a product, BLAS threads spin for a while on the cores that worker processes and other jobs need.

    The setting is the whole process's, so the last evaluation to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._counts: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._counts = [library.num_threads for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for library, count in zip(_libraries(), self._counts, strict=True):
                    library.set_num_threads(count)


_ONE_THREAD = _OneThread()


@contextlib.contextmanager
def arithmetic(feed: Feed) -> Iterator[None]:
    """An overflow is silent, as the status reports it."""
    is_narrow = feed.featurizer.map.n_features <= _WIDEST_FOR_ONE_THREAD
    with np.errstate(over="ignore", invalid="ignore"), _ONE_THREAD if is_narrow else contextlib.nullcontext():
        yield
