"""Processes that a box owns, each of which can be killed and replaced without the others.

A pool of threads hands the calls to them.
"""

import atexit
import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxsimplex._host.remote import Failure
from jaxsimplex._host.shipping import Parcel
from jaxsimplex._host.worker import QUICK_SECONDS, Worker


class Workers:
    """`count` workers, which start when they are first needed."""

    def __init__(self, count: int, timeout: float | None) -> None:
        self.count, self.timeout = count, timeout
        self.threads = ThreadPoolExecutor(2 * count, "jaxsimplex")
        self.sessions: set[Session] = set()
        self.retiring = False
        self._all = [Worker(count, _abort_at_exit) for _ in range(count)]
        self._freed = threading.Condition()
        weakref.finalize(self, _kill_all, self._all)
        _ALIVE.add(self)

    @contextlib.contextmanager
    def taken(self, session: "Session") -> Iterator[Worker]:
        """Wait for an idle worker, or else for a place behind a quick call of the same session."""

        def free() -> list[Worker]:
            idle = [worker for worker in self._all if not worker.callers]
            quick = (worker for worker in self._all if worker.last_seconds < QUICK_SECONDS)
            return idle or [worker for worker in quick if worker.callers == [session]]

        with self._freed:
            worker = self._freed.wait_for(free)[0]
            worker.callers.append(session)
        try:
            yield worker
        finally:
            with self._freed:
                worker.callers.pop()
                self._freed.notify_all()

    def serving(self, session: "Session | None") -> list[Worker]:
        """Return the workers that run calls of that session, or with None those that are idle."""
        with self._freed:
            return [w for w in self._all if next(iter(w.callers), None) is session]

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
        workers.sessions.add(self)

    def submit(self, task: Any, /, *call: Any, **_: Any) -> Future[Any]:
        """Run the session's own function, whatever `task` is."""
        return self._workers.threads.submit(self._run, *call)

    def _run(self, *call: Any) -> bytes | Failure:
        with self._workers.taken(self) as worker:
            return Failure("was cancelled") if self.closed else worker.call(self, call)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self.closed = True
        _kill_all(self._workers.serving(self))
        self._workers.sessions.discard(self)
        if self._workers.retiring:
            self._workers.retire()

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        self.shutdown()
        if isinstance(error, KeyboardInterrupt):
            self._workers.retire()


def _kill_all(workers: list[Worker]) -> None:
    for worker in workers:
        worker.kill()


_ALIVE: weakref.WeakSet[Workers] = weakref.WeakSet()


def _abort_all() -> None:
    for workers in list(_ALIVE):
        workers.abort()


def _drop_pools() -> None:
    """A pool that is collected after the modules are gone prints an error of loky's."""
    for workers in list(_ALIVE):
        for worker in workers.serving(None):
            worker.stop()


@functools.cache
def _abort_at_exit() -> None:
    atexit.register(_drop_pools)
    # Python waits for the threads of pools before it runs atexit, and one may wait for a hang.
    # The pools themselves use this hook, and the last to register runs first.
    getattr(threading, "_register_atexit", atexit.register)(_abort_all)
