"""Seeds, and protection of the global generators from envs and policies that draw on them."""

import contextlib
import enum
import functools
import random
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from sntd_gym.rollouts.known import library_of

# Threads share the global generators, so only one at a time may have them swapped out.
_LOCK = threading.RLock()
_numpy: Any = np.random

_TORCH_DRAWS = {"normal", "normal_", "uniform_", "exponential_", "multinomial", "bernoulli", "rand", "randn", "randint"}


class Purpose(enum.IntEnum):
    """What a derived seed is for. The numbers decide every seeded result."""

    ENVS = 0
    ACTIONS = 1
    GLOBALS = 2
    ACTION_SPACE = 3
    CONSTRUCTION = 5
    PRIVATE_GENERATORS = 6
    RESUME = 7
    TAILS = 8
    STARTS = 9
    EXAMINATION = 10
    CRITIC = 11


class _Library(enum.IntEnum):
    PYTHON = 0
    NUMPY = 1
    TORCH = 2


def derive(*keys: int) -> int:
    """A seed that is unrelated to those of other keys. Neighbouring seeds must not share an env's draws."""
    return int(np.random.SeedSequence([len(keys), *map(int, keys)]).generate_state(1, np.uint64)[0] >> np.uint64(11))


def fresh_seed() -> int:
    return int(np.random.default_rng().integers(2**53))


class PrivateGlobals:
    """Inside `active()`, Python's, NumPy's and PyTorch's global generators are private, seeded streams.

    They are left alone while another thread might draw from them. PyTorch's draws in this thread are private even then.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._python: Any = random.Random(derive(seed, _Library.PYTHON)).getstate()
        self._numpy: Any = np.random.MT19937(derive(seed, _Library.NUMPY))
        self._torch: dict[int, Any] = {}
        self._generator: Any = None

    def active(self) -> contextlib.AbstractContextManager:
        if is_alone():
            return self._swapped()
        return self._torch_mode() if _torch_generators() else contextlib.nullcontext()

    def _torch_mode(self) -> contextlib.AbstractContextManager:
        self._generator = self._generator or sys.modules["torch"].Generator().manual_seed(self._seed % 2**32)
        return drawing_from(self._generator)

    @contextlib.contextmanager
    def _swapped(self) -> Iterator[None]:
        with _LOCK:
            generators = _torch_generators()
            theirs_torch = [generator.get_state() for generator in generators]
            theirs_python = random.getstate()
            theirs_bits = _numpy.get_bit_generator()
            theirs_numpy = _numpy.get_state(legacy=False)
            try:
                random.setstate(self._python)
                _numpy.set_bit_generator(self._numpy)
                for i, generator in enumerate(generators):
                    if i in self._torch:
                        generator.set_state(self._torch[i])
                    else:
                        generator.manual_seed(derive(self._seed, _Library.TORCH, i) % 2**32)
                yield
            finally:
                self._python = random.getstate()
                random.setstate(theirs_python)
                _numpy.set_bit_generator(theirs_bits)
                if theirs_numpy["has_gauss"]:  # A cached normal draw, which the swap has dropped.
                    _numpy.set_state(theirs_numpy)
                for i, generator in enumerate(generators):
                    self._torch[i] = generator.get_state()
                    generator.set_state(theirs_torch[i])


def _torch_generators() -> list[Any]:
    torch: Any = sys.modules.get("torch")  # Only if the user has imported it.
    if not hasattr(torch, "cuda"):
        return []
    return [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]


def is_alone() -> bool:
    """No other thread is alive but daemons, and the one that joblib keeps after a study of ours."""
    others = [thread for thread in threading.enumerate() if thread is not threading.current_thread()]
    return all(thread.daemon or library_of(type(thread)) == "joblib" for thread in others)


@functools.cache
def _mode() -> Any:
    torch = sys.modules["torch"]

    class Drawing(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined]
        generator: Any

        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            kwargs = kwargs or {}
            if getattr(function, "__name__", "") in _TORCH_DRAWS and kwargs.get("generator") is None:
                devices = [kwargs.get("device"), *(getattr(argument, "device", None) for argument in args)]
                if all(str(device) in ("None", "cpu") for device in devices):
                    kwargs = {**kwargs, "generator": self.generator}
            return function(*args, **kwargs)

    return Drawing


def drawing_from(generator: Any) -> contextlib.AbstractContextManager:
    """In this thread alone, PyTorch's common draws on the CPU come from `generator`."""
    mode = _mode()()
    mode.generator = generator
    return mode
