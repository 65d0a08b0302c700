"""Whether other threads could be drawing from the global generators, and what to do then."""

import contextlib
import functools
import sys
import sysconfig
import threading
from types import FrameType
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")} | {"<frozen"})
_LEARNERS = {"stable_baselines3", "sb3_contrib", "rl_zoo3", "gymnasium"}
_JOINS = {"join", "_wait_for_tstate_lock", "result", "shutdown", "as_completed"}
_TORCH_DRAWS = {"normal", "normal_", "uniform_", "exponential_", "multinomial", "bernoulli", "rand", "randn", "randint"}


def _may_draw(frame: FrameType | None) -> bool:
    """Libraries' own threads do not, nor one that waits for others to finish, nor one that only evaluates."""
    stack = []
    while frame is not None:
        stack.append((frame.f_globals.get("__name__") or "", frame.f_code))
        frame = frame.f_back
    libraries = [name.partition(".")[0] for name, _ in stack]
    for library, (_, code) in zip(libraries, stack, strict=True):
        if library not in ("threading", "concurrent"):
            break
        if code.co_name in _JOINS:
            return False
    if any(name == "sntd_gym.evaluation.evaluate" for name, _ in stack):  # It takes its turn.
        return any(code.co_name == "learn" for _, code in stack)
    return not _LEARNERS.isdisjoint(libraries) or any(not code.co_filename.startswith(_INSTALLED) for _, code in stack)


def is_alone() -> bool:
    if threading.active_count() == 1:
        return True
    own = threading.get_ident()
    return not any(_may_draw(frame) for ident, frame in sys._current_frames().items() if ident != own)


@functools.cache
def _mode() -> Any:
    torch = sys.modules["torch"]

    class Drawing(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined]
        generator: Any

        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            kwargs = kwargs or {}
            if getattr(function, "__name__", "") in _TORCH_DRAWS and kwargs.get("generator") is None:
                devices = [kwargs.get("device"), *(getattr(each, "device", None) for each in args)]
                if all(str(device) in ("None", "cpu") for device in devices):
                    kwargs = {**kwargs, "generator": self.generator}
            return function(*args, **kwargs)

    return Drawing


def drawing_from(generator: Any) -> contextlib.AbstractContextManager:
    """In this thread alone, PyTorch's common draws on the CPU come from `generator`."""
    mode = _mode()()
    mode.generator = generator
    return mode
