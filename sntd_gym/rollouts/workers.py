"""Envs in worker processes, and how envs and policies reach those as they are here."""

import contextlib
import copy
import functools
import io
import multiprocessing
import os
import pickle
import signal
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from sntd_gym.rollouts import contents
from sntd_gym.rollouts.envs import EnvGroup, Orders
from sntd_gym.rollouts.errors import RemoteError, WorkerDiedError
from sntd_gym.rollouts.known import is_a
from sntd_gym.rollouts.making import EnvFactory
from sntd_gym.rollouts.randomness import PrivateGlobals, Purpose, derive
from sntd_gym.rollouts.recorders import Outcome

_SECONDS_TO_CLOSE = 2.0
_SECONDS_AWAKE = 0.002  # About a policy call, or the difference between two shares.


def _set_state(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)


class Pickler(cloudpickle.Pickler):
    """Pickles envs and models as they are now. `ids` collects the registered ones that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.ids: set[str] = set()

    def persistent_id(self, value: Any) -> None:
        if type(value) is str and value in gym.registry:
            self.ids.add(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, gym.utils.EzPickle):  # It would run its constructor again, and lose later settings.
            state = vars(value)
        elif is_a(value, {"VecEnvWrapper", "Logger", "BaseAlgorithm"}):
            from sntd_gym.sb3.snapshots import state_to_ship

            state = state_to_ship(value)
        else:
            return super().reducer_override(value)
        return object.__new__, (type(value),), state, None, None, _set_state


def portable(spec: Any) -> gym.envs.registration.EnvSpec:
    """A spec that does not count on another process having the same main module."""
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        spec = copy.copy(spec)
        spec.entry_point = gym.envs.registration.load_env_creator(str(spec.entry_point))
    return spec


class Shipped:
    """Inherited by a forked process, and pickled by value for any other, with the ids that it names."""

    def __init__(self, value: Any) -> None:
        self.contents = value

    @functools.cached_property
    def data(self) -> tuple[bytes, bytes]:
        pickler = Pickler(file := io.BytesIO())
        pickler.dump(self.contents)
        return cloudpickle.dumps({name: portable(gym.registry[name]) for name in pickler.ids}), file.getvalue()

    def __reduce__(self) -> Any:
        return _unship, self.data


def _unship(specs: bytes, data: bytes) -> Shipped:
    gym.registry.update(pickle.loads(specs))
    return Shipped(pickle.loads(data))


def why_not_shipped(jobs: Sequence[Sequence[Shipped]]) -> str:
    """What keeps the env of any job, which is its first argument, from reaching a worker as it is."""
    for env, policy in {(job[0], job[1]) for job in jobs if len(job) > 1 and contents.is_env(job[0].contents)}:
        if contents.holds(policy.contents, env.contents):
            return "the policy holds this very env"
        try:
            env.data  # noqa: B018
        except Exception as error:  # Whatever the pickling of one of its parts raises.
            return f"the env cannot be sent to a worker as it is ({error})"
    return ""


def _packed(items: list[Any]) -> Any:
    """Pickling many small arrays takes as long as a step of a light env."""
    first = items[0] if items else None
    if type(first) is np.ndarray and all(type(item) is np.ndarray and item.dtype == first.dtype for item in items):
        with contextlib.suppress(ValueError):
            array = np.array(items)
            return items if array.dtype == object else (array.tobytes(), array.dtype.str, array.shape)
    return items


def _unpacked(data: Any) -> list[Any]:
    return data if isinstance(data, list) else list(np.frombuffer(data[0], data[1]).reshape(data[2]).copy())


def _read(connection: Connection) -> Any:
    """Waking a process that has gone to sleep can take as long as its share of a step, so it stays awake a while."""
    deadline = time.perf_counter() + _SECONDS_AWAKE
    while not connection.poll() and time.perf_counter() < deadline:
        if hasattr(os, "sched_yield"):  # There may be more processes than cores.
            os.sched_yield()
    return pickle.loads(connection.recv_bytes())


def _step(group: EnvGroup, actions: dict[int, Any]) -> tuple[Any, list[float], list[Outcome]]:
    reached: dict[int, Any] = {}
    rewards: dict[int, Any] = {}
    outcomes = group.step(list(actions), actions, reached, rewards)
    return _packed(list(reached.values())), list(map(float, rewards.values())), outcomes


def _answer(connection: Connection, group: EnvGroup) -> None:
    while (request := _read(connection)) is not None:
        method, which, arguments = request
        orders = list(zip(which, _unpacked(arguments), strict=True))
        answers = _step(group, dict(orders)) if method == "step" else getattr(group, method)(orders)
        connection.send_bytes(pickle.dumps((answers, None)))


def _serve(connection: Connection, parents: Connection, sub_envs: range, shipped: Shipped) -> None:
    parents.close()  # So that the parent's death ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    factory, *options = shipped.contents
    envs: dict[int, gym.Env] = {}
    try:
        for sub_env in sub_envs:
            envs[sub_env] = factory.prepared(factory.make(sub_env), sub_env)
        # Forked workers would otherwise all draw the same from the global generators.
        with PrivateGlobals(derive(factory.seed, Purpose.GLOBALS, sub_envs.start)).active():
            _answer(connection, EnvGroup(envs, *options))
    except (EOFError, ConnectionError):
        pass
    except Exception as error:
        connection.send_bytes(pickle.dumps((None, RemoteError.of(error))))
    finally:
        if not factory.copies_first:
            for env in envs.values():
                env.close()


class Pool:
    """Has the methods of an `EnvGroup`. This process keeps every `jobs`-th env in `local`, and works meanwhile."""

    def __init__(self, local: EnvGroup, count: int, jobs: int, factory: EnvFactory) -> None:
        self._local = local
        self._jobs = jobs
        self.envs = local.envs
        self.reader = local.reader
        self._workers: list[tuple[Any, Connection]] = []
        shipped = Shipped((factory, local.reset_options, local.reader.columns))
        try:
            for job in range(1, jobs):
                ours, theirs = multiprocessing.Pipe()
                arguments = theirs, ours, range(job, count, jobs), shipped
                # In a worker of joblib's, only the context's own class of processes can start.
                process = multiprocessing.get_context().Process(target=_serve, args=arguments, daemon=True)
                process.start()
                theirs.close()
                self._workers.append((process, ours))
        except Exception as error:
            self.close()
            raise ValueError(
                f"n_jobs={jobs} needs worker processes, which could not be started ({error}). Pass the env's id or a "
                "function that makes it, or use n_jobs=1."
            ) from error

    def _receive(self, job: int) -> Any:
        process, connection = self._workers[job - 1]
        try:
            answers, failure = _read(connection)
        except (EOFError, ConnectionError):
            process.join(_SECONDS_TO_CLOSE)
            raise WorkerDiedError(
                f"A worker process of n_jobs={self._jobs} died, with exit code {process.exitcode}. Run with n_jobs=1 "
                'to see whether the env crashes. A script that spawns workers needs if __name__ == "__main__".'
            ) from None
        if failure is not None:
            failure.reraise()
        return answers

    def _send(self, method: str, which: Sequence[int], arguments: Any) -> tuple[list[int], dict[int, list[int]]]:
        """Returns this process's share of the envs, and the shares of the workers that have any."""
        own, *others = ([sub_env for sub_env in which if sub_env % self._jobs == job] for job in range(self._jobs))
        shares = {job: share for job, share in enumerate(others, 1) if share}
        for job, share in shares.items():
            request = method, share, _packed([arguments[sub_env] for sub_env in share])
            with contextlib.suppress(ConnectionError):  # Its answer will say why.
                self._workers[job - 1][1].send_bytes(pickle.dumps(request))
        return own, shares

    def step(self, which: Sequence[int], actions: Any, reached: Any, rewards: Any) -> list[Outcome]:
        own, shares = self._send("step", which, actions)
        outcomes = self._local.step(own, actions, reached, rewards)
        for job, share in shares.items():
            seen, paid, theirs = self._receive(job)
            for sub_env, observation, reward in zip(share, _unpacked(seen), paid, strict=True):
                reached[sub_env] = observation
                rewards[sub_env] = reward
            outcomes += theirs
        return sorted(outcomes)

    def _ask(self, method: str, orders: Orders) -> list[Any]:
        arguments = dict(orders)
        own, shares = self._send(method, list(arguments), arguments)
        answers = dict(
            zip(own, getattr(self._local, method)([(sub_env, arguments[sub_env]) for sub_env in own]), strict=True)
        )
        for job, share in shares.items():
            answers.update(zip(share, self._receive(job), strict=True))
        return [answers[sub_env] for sub_env in arguments]

    def __getattr__(self, method: str) -> Callable[[Orders], list[Any]]:
        return lambda orders: self._ask(method, orders)

    def close(self) -> None:
        for _, connection in self._workers:
            with contextlib.suppress(OSError):
                connection.send_bytes(pickle.dumps(None))
            connection.close()
        while self._workers:
            process = self._workers.pop()[0]
            process.join(_SECONDS_TO_CLOSE)
            if process.is_alive():  # Loky's processes have no kill().
                os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            process.join()
