"""A process that answers requests one at a time, and never outlives the work that it was started for."""

import atexit
import contextlib
import gc
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from sntd_gym.rollouts.errors import WorkerDiedError

_SECONDS_BETWEEN_LOOKS = 0.1  # At whether the other process is still there, or still wanted.
_SECONDS_TO_CLOSE = 2.0
_CLOSE = b""


def _end_with_all_children() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):  # Its reader may have gone.
            stream.flush()
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def _listen(connection: Connection, parent: int, requests: queue.SimpleQueue) -> None:
    """A fork of the parent may hold the pipe open, so its end is not the only sign of that parent's death."""
    with contextlib.suppress(EOFError, OSError):
        while sys.platform == "win32" or os.getppid() == parent:
            if connection.poll(_SECONDS_BETWEEN_LOOKS):
                requests.put(connection.recv_bytes())
    _end_with_all_children()


def _serve(connection: Connection, parent: int, start_method: str | None) -> None:
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C is for the parent to handle, and whatever is started from here can be ended together.
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    multiprocessing.current_process().daemon = False  # An env may start processes of its own.
    multiprocessing.set_start_method(start_method, force=True)
    requests: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(connection, parent, requests), daemon=True).start()

    gc.disable()  # It would find nothing among the imports, for which the parent is waiting.
    server = pickle.loads(requests.get())()
    gc.freeze()
    gc.enable()
    with contextlib.closing(server):
        connection.send_bytes(b"")
        while (request := requests.get()) != _CLOSE:
            connection.send_bytes(server.answer(request))
    _end_with_all_children()


class LastingProcess:
    """It is started by loky, which neither forks nor runs the user's script again.

    Args:
        make_server: Is called in the process. What it returns has `answer`, from bytes to bytes, and `close`.
        is_wanted: Is asked from another thread, again and again. The process is stopped once it says no.
    """

    def __init__(self, make_server: Callable[[], Any], is_wanted: Callable[[], bool]) -> None:
        from joblib.externals.loky.backend import get_context

        self._parent = os.getpid()
        self._connection, theirs = multiprocessing.Pipe()
        arguments = theirs, self._parent, multiprocessing.get_start_method(allow_none=True)
        self._process = get_context("loky").Process(target=_serve, args=arguments, daemon=True)
        with theirs:
            self._process.start()
        self._stopping = threading.Lock()
        self._is_stopped = False
        atexit.register(self.stop)

        self._latest: Future[bytes] = Future()
        self._latest.set_result(b"")
        self.ask(pickle.dumps(make_server))
        threading.Thread(target=self._watch, args=(is_wanted,), daemon=True).start()

    @property
    def is_alive(self) -> bool:
        with self._stopping:
            return not self._is_stopped and self._process.is_alive()

    def ask(self, request: bytes) -> Future[bytes]:
        """Returns at once. The answer is a `WorkerDiedError` if the process ends first."""
        previous = self._latest
        self._latest = Future()
        threading.Thread(target=self._exchange, args=(request, previous, self._latest), daemon=True).start()
        return self._latest

    def _exchange(self, request: bytes, previous: Future[bytes], answer: Future[bytes]) -> None:
        try:
            previous.result()
            self._connection.send_bytes(request)
            answer.set_result(self._connection.recv_bytes())
        except (EOFError, OSError, WorkerDiedError):
            answer.set_exception(WorkerDiedError())

    def _watch(self, is_wanted: Callable[[], bool]) -> None:
        while self.is_alive and is_wanted():
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        self.stop()

    def stop(self) -> int | None:
        """End the process with all that it has started, and return its exit code. An idle one may close first."""
        if os.getpid() != self._parent:  # A fork has inherited this object.
            return None
        with self._stopping:
            if not self._is_stopped:
                self._is_stopped = True
                self._end()
                atexit.unregister(self.stop)
            return self._process.exitcode

    def _end(self) -> None:
        process = self._process
        try:
            if self._latest.done():
                with contextlib.suppress(OSError):
                    self._connection.send_bytes(_CLOSE)
                process.join(_SECONDS_TO_CLOSE)
        finally:
            if hasattr(os, "killpg"):
                with contextlib.suppress(ProcessLookupError, PermissionError):  # It has ended, or has only just begun.
                    os.killpg(process.pid, signal.SIGKILL)
            process.terminate()
            process.join()
