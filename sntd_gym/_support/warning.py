"""Our one kind of warning, and how it is given."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path


class EvaluationWarning(UserWarning):
    """An interval cannot be trusted, or does not mean what it seems to.

    To make it an error, or to silence it, use a filter of the `warnings` module.

    Examples:
        >>> import warnings
        >>> import sntd_gym as sn
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", sn.EvaluationWarning)
        ...     print(sn.evaluate_episodes([1.0, 2.0])["episode_return"].status)
        too few episodes
    """


_QUIET = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence our own warnings in this thread. Python's filters belong to the whole process."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    if _QUIET.get():
        return
    root = str(Path(__file__).parents[1]) + os.sep
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(root):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, EvaluationWarning, stacklevel=depth)
