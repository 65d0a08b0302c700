"""Whether other threads could be drawing from the global generators, and what to do then."""

import contextlib
import functools
import sys
import threading
from typing import Any

from sntd_gym.collect.known import library_of

_TORCH_DRAWS = {"normal", "normal_", "uniform_", "exponential_", "multinomial", "bernoulli", "rand", "randn", "randint"}


def is_alone() -> bool:
    """No other thread is alive but daemons, and the one that joblib keeps after a study of ours."""
    others = [each for each in threading.enumerate() if each is not threading.current_thread()]
    return all(each.daemon or library_of(type(each)) == "joblib" for each in others)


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
