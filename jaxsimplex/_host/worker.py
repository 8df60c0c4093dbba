"""One process of a box's own. A pool of loky's breaks as a whole, so this is a pool of one."""

import contextlib
import math
import os
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any, Protocol

import loky
import psutil

from jaxsimplex._host import lifeline, remote
from jaxsimplex._host.executor import Call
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

# A reply and the next call take milliseconds to pass, so a quick call has the next waiting behind
# it. Behind a slow call that would gain nothing, and it might wait while other workers are idle.
QUICK_SECONDS = 0.1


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


class Terms(Protocol):
    """What the calls of one batch share."""

    parcel: Parcel
    timeout: float | None
    x64: bool
    closed: bool


class Worker:
    """One process. Only threads that have taken it may call it, but any may kill it.

    Attributes:
        callers: The session of each such thread.
        last_seconds: How long its last call took.
    """

    def __init__(self, count: int, on_start: Callable[[], None]) -> None:
        self._count, self._on_start = count, on_start
        self._pool: Any = None
        self._process: psutil.Process | None = None
        self._x64 = False
        self._token = ""
        self.callers: list[Terms] = []
        self.last_seconds = math.inf
        # Calls take their turns in the order they were sent, and a timeout counts from the turn.
        self._sending, self._turn = threading.Lock(), threading.Lock()

    def kill(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            lifeline.kill_tree(process)

    def stop(self) -> None:
        self.kill()
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=True, kill_workers=True)

    def _prepare(self, session: Terms) -> None:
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
                self._on_start()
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

    def _send_ahead(self, session: Terms, call: Call) -> Future[Any] | None:
        """Queue a call behind the one that runs, unless that one is ending the process."""
        # Not at once, when it would hold up the first calls of the other workers.
        if self._turn.acquire(timeout=min(self.last_seconds, QUICK_SECONDS) / 4):
            self._turn.release()
        elif not session.closed:
            with contextlib.suppress(AttributeError, RuntimeError, OSError):
                return self._send(call)
        return None

    def _send(self, call: Call) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future = self._pool.submit(remote.call, self._token, *call)
        except BrokenExecutor as error:
            future.set_exception(error)
        return future

    def call(self, session: Terms, call: Call) -> bytes | Failure:
        with contextlib.ExitStack() as stack:
            with self._sending:
                pool, sent = self._pool, self._send_ahead(session, call)
                stack.enter_context(self._turn)
                if sent is None or self._pool is not pool:
                    self._prepare(session)
                    if session.closed:
                        self.stop()
                        return Failure("was cancelled")
                    sent = self._send(call)
            reply = self._wait(sent, session.timeout)
            if not isinstance(reply, Missing):
                return reply
            self.stop()  # An older loky has replaced the process.
        return self.call(session, call)

    def _wait(self, sent: Future[Any], timeout: float | None) -> bytes | Failure | Missing:
        start = time.monotonic()
        try:
            return sent.result(timeout)  # type: ignore[no-any-return]
        except TimeoutError:
            self.stop()
            return Failure(f"did not return within timeout={timeout:g} seconds")
        except BrokenExecutor as error:
            self.stop()
            return Failure(f"ended its worker process, with {_cause_of_death(error)}")
        finally:
            self.last_seconds = time.monotonic() - start
