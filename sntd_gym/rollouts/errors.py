"""Whose an error is, and how it comes back from another process."""

import pickle
import traceback
from typing import Any, NamedTuple, NoReturn

from sntd_gym.rollouts.contents import is_env

_MARK = "_sntd_gym_is_from_env"  # A traceback does not travel with its error.


class WorkerDiedError(RuntimeError):
    """A process of ours has ended without an answer."""


def is_from_env(error: BaseException) -> bool:
    """Whether it was raised by an env or one of its wrappers, and not by us, the policy or the features."""
    if getattr(error, _MARK, False):
        return True
    for frame, _ in traceback.walk_tb(error.__traceback__):
        code = frame.f_code
        is_ours = frame.f_globals.get("__name__", "").startswith("sntd_gym.")
        if code.co_argcount and not is_ours and is_env(frame.f_locals.get(code.co_varnames[0])):
            return True
    return False


class RemoteError(NamedTuple):
    """An error in a form that is sure to reach the process that started this one."""

    pickled: bytes
    trace: str
    is_from_env: bool

    @classmethod
    def of(cls, error: BaseException, pickler: Any = pickle) -> "RemoteError":
        try:
            pickled = pickler.dumps(error)
            pickle.loads(pickled)
        except Exception:  # Whatever the error's own pickling raises.
            pickled = pickle.dumps(RuntimeError(repr(error)))
        return cls(pickled, "".join(traceback.format_exception(error)), is_from_env(error))

    def reraise(self) -> NoReturn:
        error = pickle.loads(self.pickled)
        vars(error)[_MARK] = self.is_from_env
        raise error from RuntimeError(f"In a worker process:\n{self.trace}")
