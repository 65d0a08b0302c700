"""`background=True`: the jobs of a callback are done in another process, on snapshots of the model."""

import contextlib
import functools
import math
import multiprocessing
import pickle
import sys
import threading
import time
import warnings
from concurrent.futures import Future
from types import FrameType
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import torch

from sntd_gym._support import checks
from sntd_gym._support.warning import EvaluationWarning, warn
from sntd_gym.rollouts import contents, workers
from sntd_gym.rollouts.errors import RemoteError, WorkerDiedError
from sntd_gym.rollouts.lasting import LastingProcess
from sntd_gym.sb3.evaluation import Evaluation, Job, ModelEvaluator, SetUp
from sntd_gym.sb3.snapshots import snapshot

_SECONDS_BETWEEN_LEARNS = 10.0  # The process waits so long for the next call of a loop, as starting it takes a few.
_NOTHING_ADOPTED = pickle.dumps({})


class _Request(NamedTuple):
    """It holds all that the process needs, so that a new one can take the place of a dead one.

    Attributes:
        env, adopted: Pickled. `adopted` is `ModelEvaluator`'s, as the set-up left it.
        call: The name of a method of `ModelEvaluator`, a job without its env, and the other arguments, pickled.
    """

    env: bytes
    adopted: bytes
    call: bytes


class _Answer(NamedTuple):
    """`said` are the warnings that were given, each with its class, file and line."""

    value: Any
    error: RemoteError | None
    said: list[tuple[str, type[Warning], str, int]]
    adopted: bytes


class _Server:
    """Lives in the background process. An env object is kept, like the user's own, until they send another."""

    def __init__(self, specs: list[bytes]) -> None:
        torch.set_num_threads(1)  # The other cores are training's.
        for spec in map(pickle.loads, specs):
            gym.registry.setdefault(spec.id, spec)
        self._evaluator = ModelEvaluator()
        self._env: Any = None
        self._env_as_sent = b""

    def answer(self, pickled: bytes) -> bytes:
        value = error = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            warnings.filterwarnings("ignore", ".*Overriding environment")  # The specs came before their modules.
            try:
                value = self._do(pickle.loads(pickled))
            except Exception as raised:
                error = RemoteError.of(raised, cloudpickle)
        said = [(str(each.message), each.category, each.filename, each.lineno) for each in caught]
        adopted = cloudpickle.dumps(self._evaluator.adopted) if isinstance(value, SetUp) else _NOTHING_ADOPTED
        return cloudpickle.dumps(_Answer(value, error, said, adopted))

    def _do(self, request: _Request) -> Any:
        if request.env != self._env_as_sent:
            self.close()
            self._env = pickle.loads(request.env).contents
            self._env_as_sent = request.env
        self._evaluator.adopted = pickle.loads(request.adopted)
        method, job, *arguments = pickle.loads(request.call)
        try:
            return getattr(self._evaluator, method)(job._replace(env=self._env), *arguments)
        finally:
            self._evaluator.close()  # They are tied to this snapshot.

    def close(self) -> None:
        env, self._env, self._env_as_sent = self._env, None, b""
        if contents.is_env(env):
            env.close()


def _users_specs() -> list[bytes]:
    """The ids that were registered from outside Gymnasium, as far as they can be sent without importing anything."""
    found = []
    for spec in gym.registry.values():
        entry_point = spec.entry_point
        is_named = isinstance(entry_point, str) and not entry_point.startswith("gymnasium.")
        if is_named or getattr(entry_point, "__module__", None) == "__main__":
            with contextlib.suppress(Exception):  # Most of them will never be asked for.
                found.append(cloudpickle.dumps(workers.portable(spec)))
    return found


def _pickled_env(env: Any) -> bytes:
    try:
        return pickle.dumps(workers.Shipped(env))
    except Exception as error:  # Whatever the pickling of one of its parts raises.
        raise ValueError(
            f"eval_env={checks.show(env)} cannot be sent to the process of background=True. {checks.cause(error)} Pass "
            "an id, a class, or a function that makes the env and refers to nothing that is open or running."
        ) from error


def _pickled_call(method: str, job: Job, *arguments: Any) -> bytes:
    try:
        return snapshot((method, job._replace(env=None), *arguments))
    except Exception as error:  # Likewise.
        raise ValueError(
            f"The model, features, contrasts or until cannot be sent to the process of background=True. "
            f"{checks.cause(error)} Let them refer to nothing that is open or running, or pass background=False."
        ) from error


def _callers(frame: FrameType | None) -> list[FrameType]:
    found = []
    while frame is not None:
        found.append(frame)
        frame = frame.f_back
    return found


class _Need:
    """Whether the process is still wanted. SB3 tells no callback of Ctrl-C or an error, so this watches `learn`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._learn: FrameType | None = None
        self._thread = 0
        self._until = math.inf
        self._has_lapsed = False

    def renew(self) -> bool:
        """Make it last for as long as the present call of `learn`. Returns False if it is too late for that."""
        with self._lock:
            if not self._holds():
                return False
            self._learn = next((frame for frame in _callers(sys._getframe()) if frame.f_code.co_name == "learn"), None)
            self._thread = threading.get_ident()
            self._until = math.inf
            return True

    def end_in(self, seconds: float) -> None:
        with self._lock:
            self._learn = None
            self._until = time.monotonic() + seconds

    def holds(self) -> bool:
        with self._lock:
            return self._holds()

    def _holds(self) -> bool:
        has_left = self._learn is not None and self._learn not in _callers(sys._current_frames().get(self._thread))
        if has_left or time.monotonic() > self._until:
            self._has_lapsed = True
            self._learn = None
        return not self._has_lapsed


class Background:
    """A `ModelEvaluator` in a process of its own, which does one job at a time."""

    def __init__(self) -> None:
        checks.require("joblib", "sb3", "background=True")
        self._process: LastingProcess | None = None
        self._need: _Need | None = None
        self._answer: Future[bytes] | None = None
        self._adopted = _NOTHING_ADOPTED
        self._warnings_shown: dict[Any, Any] = {}

    def begin_learn(self) -> None:
        """Keep the process of the last call of `learn`, if that ended well and not long ago."""
        if multiprocessing.current_process().daemon:
            raise ValueError(
                "background=True needs a process, which a worker of multiprocessing.Pool may not start. Run the "
                "trainings with joblib or ProcessPoolExecutor, or pass background=False."
            )
        if self._need is None or not self._need.renew():
            self.stop()
            self._need = _Need()
            self._need.renew()

    def end_learn(self, may_go_on: bool) -> None:
        if may_go_on and self._need is not None:
            self._need.end_in(_SECONDS_BETWEEN_LEARNS)
        else:
            self.stop()

    def stop(self) -> int | None:
        """End the process, and forget its job. Returns its exit code."""
        process, self._process = self._process, None
        self._answer = None
        return None if process is None else process.stop()

    @property
    def has_died(self) -> bool:
        return self._process is not None and not self._process.is_alive

    def _send(self, method: str, job: Job, *arguments: Any) -> None:
        request = _Request(_pickled_env(job.env), self._adopted, _pickled_call(method, job, *arguments))
        if self._process is None:
            assert self._need is not None
            self._process = LastingProcess(functools.partial(_Server, _users_specs()), self._need.holds)
        self._answer = self._process.ask(pickle.dumps(request))

    def _receive(self) -> _Answer:
        """Wait for the answer, give its warnings, and raise its error."""
        assert self._answer is not None
        try:
            answer: _Answer = pickle.loads(self._answer.result())
        except WorkerDiedError:
            raise WorkerDiedError(
                f"The process of background=True died, with exit code {self.stop()}. Run with background=False to "
                "see whether the env crashes."
            ) from None
        self._answer = None
        for message, category, file, line in answer.said:
            if category is EvaluationWarning:
                warn(message)
            else:
                warnings.warn_explicit(message, category, file, line, registry=self._warnings_shown)
        if answer.error is not None:
            answer.error.reraise()
        return answer

    def set_up(self, job: Job, arguments: dict[str, Any] | None, check_wrappers: bool) -> SetUp:
        """That of `ModelEvaluator`. It waits, so that errors come before training."""
        if self.has_died:
            self.stop()
        self._send("set_up", job, arguments, check_wrappers)
        answer = self._receive()
        self._adopted = answer.adopted
        return answer.value

    def begin(self, job: Job) -> None:
        """Take a snapshot of the job, and return while that is evaluated."""
        self._send("evaluate", job)

    @property
    def has_finished(self) -> bool:
        return self._answer is not None and self._answer.done()

    def evaluation(self) -> Evaluation:
        """Wait for the job that was begun."""
        return self._receive().value
