"""Processes that a box owns, each of which can be killed and replaced without the others.

A pool of loky's breaks as a whole when one process dies. So each worker is a pool of one, and a
pool of threads hands the calls to them.
"""

import atexit
import contextlib
import functools
import os
import queue
import re
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import loky
import psutil

from jaxsimplex._host import lifeline, remote
from jaxsimplex._host.remote import Failure, Missing
from jaxsimplex._host.shipping import Parcel
from jaxsimplex._host.task import ContractError

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def _environment(count: int) -> dict[str, str]:
    # A BLAS with no limit of its own follows OpenMP's, so the user's choice of that covers all.
    names = [] if "OMP_NUM_THREADS" in os.environ else _THREAD_LIMITS
    limits = {
        name: str(max(1, loky.cpu_count() // count)) for name in names if name not in os.environ
    }
    # loky would take a simulator's growing tables for a leak, and replace its process.
    return limits | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


def _cause_of_death(error: BaseException) -> str:
    found = re.search(r"exit codes of the workers are \{(\w+)\((-?\d+)\)", str(error))
    if found is None:
        return "no word of why"
    return f"signal {found[1]}" if int(found[2]) < 0 else f"exit code {found[2]}"


class _Worker:
    """One process. Only the thread that has taken it may call it, but any may kill it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool: Any = None
        self._process: psutil.Process | None = None
        self._x64 = False
        self._token = ""

    def kill(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            lifeline.kill_tree(process)

    def stop(self) -> None:
        self.kill()
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=True, kill_workers=True)

    def _prepare(self, session: "Session") -> None:
        """Start the process and send it the function, as far as needed. None of this is timed."""
        try:
            if (
                self._process is None
                or lifeline.child_has_ended(self._process)
                or self._x64 != session.x64
            ):
                self.stop()
                settings = _environment(self._count) | {"JAX_ENABLE_X64": str(session.x64)}
                self._pool = loky.ProcessPoolExecutor(
                    1, initializer=lifeline.hold, initargs=(os.getpid(),), env=settings
                )
                first = self._pool.submit(os.getpid)
                _abort_at_exit()
                self._process = psutil.Process(first.result())
                self._x64, self._token = session.x64, ""
            if self._token != session.parcel.token and not session.closed:
                self._pool.submit(remote.forget)
                self._pool.submit(
                    remote.load, session.parcel.token, session.parcel.payload
                ).result()
                self._token = session.parcel.token
        except Exception as error:
            self.stop()
            died = isinstance(error, BrokenExecutor)
            cause = (
                f"it died with {_cause_of_death(error)}"
                if died
                else f"{type(error).__name__}: {error}"
            )
            raise ContractError(
                f"A worker could not start and load fun: {cause}. Check that a new Python process "
                "can import and unpickle all that fun needs, or drop workers and timeout."
            ) from error

    def call(self, session: "Session", *call: Any) -> bytes | Failure:
        while True:
            self._prepare(session)
            if session.closed:
                self.stop()
                return Failure("was cancelled")
            try:
                reply = self._pool.submit(remote.call, self._token, *call).result(session.timeout)
            except TimeoutError:
                self.stop()
                return Failure(f"did not return within timeout={session.timeout:g} seconds")
            except BrokenExecutor as error:
                self.stop()
                return Failure(f"ended its worker process, with {_cause_of_death(error)}")
            if not isinstance(reply, Missing):
                return reply  # type: ignore[no-any-return]
            self._process = None  # An older loky has replaced the process.


class Workers:
    """`count` workers, which start when they are first needed."""

    def __init__(self, count: int, timeout: float | None) -> None:
        self.count, self.timeout = count, timeout
        self.threads = ThreadPoolExecutor(count, "jaxsimplex")
        self.idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self.sessions: set[Session] = set()
        self.retiring = False
        self._all = [_Worker(count) for _ in range(count)]
        for worker in self._all:
            self.idle.put(worker)
        weakref.finalize(self, _kill_all, self._all)
        _ALIVE.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self.count, self.timeout)

    def retire(self) -> None:
        """End the processes once no call needs them. A later call starts them again."""
        self.retiring = bool(self.sessions)
        if not self.retiring:
            _kill_all(self._all)

    def abort(self) -> None:
        for session in list(self.sessions):
            session.shutdown()
        _kill_all(self._all)


class Session(Executor):
    """The calls of one batch. Shutting it down kills those that still run."""

    def __init__(self, workers: Workers, parcel: Parcel) -> None:
        self._workers, self.parcel, self.timeout = workers, parcel, workers.timeout
        self.x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
        self.closed = False
        self._busy: set[_Worker] = set()
        workers.sessions.add(self)

    def submit(self, task: Any, /, *call: Any, **_: Any) -> Future[Any]:
        """Run the session's own function, whatever `task` is."""
        return self._workers.threads.submit(self._run, *call)

    def _run(self, *call: Any) -> bytes | Failure:
        with self._worker() as worker:
            return Failure("was cancelled") if self.closed else worker.call(self, *call)

    @contextlib.contextmanager
    def _worker(self) -> Iterator[_Worker]:
        worker = self._workers.idle.get()
        self._busy.add(worker)
        try:
            yield worker
        finally:
            self._busy.discard(worker)
            self._workers.idle.put(worker)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self.closed = True
        _kill_all(list(self._busy))
        self._workers.sessions.discard(self)
        if self._workers.retiring:
            self._workers.retire()

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        self.shutdown()
        if isinstance(error, KeyboardInterrupt):
            self._workers.retire()


def _kill_all(workers: list[_Worker]) -> None:
    for worker in workers:
        worker.kill()


_ALIVE: weakref.WeakSet[Workers] = weakref.WeakSet()


def _abort_all() -> None:
    for workers in list(_ALIVE):
        workers.abort()


def _drop_pools() -> None:
    """A pool that is collected after the modules are gone prints an error of loky's."""
    for workers in list(_ALIVE):
        while not workers.idle.empty():
            workers.idle.get().stop()


@functools.cache
def _abort_at_exit() -> None:
    atexit.register(_drop_pools)
    # Python waits for the threads of pools before it runs atexit, and one may wait for a hang.
    # The pools themselves use this hook, and the last to register runs first.
    getattr(threading, "_register_atexit", atexit.register)(_abort_all)
