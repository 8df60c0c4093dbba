"""Processes that a box owns, each of which can be killed and replaced without the others.

A pool of threads hands the calls to them.
"""

import atexit
import functools
import queue
import threading
import weakref
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from jaxsimplex._host.executor import Call, Job
from jaxsimplex._host.remote import Failure
from jaxsimplex._host.worker import Worker


class Workers:
    """`count` workers, which start when they are first needed."""

    def __init__(self, count: int, timeout: float | None) -> None:
        self.count, self.timeout = count, timeout
        self.threads = ThreadPoolExecutor(count, "jaxsimplex")
        self.sessions: set[Session] = set()
        self.retiring = False
        self._all = [Worker(count, _abort_at_exit) for _ in range(count)]
        self.idle: queue.LifoQueue[Worker] = queue.LifoQueue()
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

    def __init__(self, workers: Workers, job: Job) -> None:
        self._workers, self._job, self._closed = workers, job, False
        self._busy: list[Worker] = []
        workers.sessions.add(self)

    def submit(self, errand: Any, /, *call: Any, **_: Any) -> Future[Any]:
        """Run the session's own job, whatever `errand` is."""
        return self._workers.threads.submit(self._run, *call)

    def _run(self, call: Call) -> Any:
        self._busy.append(worker := self._workers.idle.get())
        try:
            if not self._closed:
                worker.prepare(self._job)
            if not self._closed:
                return worker.call(self._job, call, self._workers.timeout)
            worker.stop()
            return Failure("was cancelled"), 0.0
        finally:
            self._busy.remove(worker)
            self._workers.idle.put(worker)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed = True
        _kill_all(list(self._busy))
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
        for worker in list(workers.idle.queue):
            worker.stop()


@functools.cache
def _abort_at_exit() -> None:
    atexit.register(_drop_pools)
    # Python waits for the threads of pools before it runs atexit, and one may wait for a hang.
    # The pools themselves use this hook, and the last to register runs first.
    getattr(threading, "_register_atexit", atexit.register)(_abort_all)
