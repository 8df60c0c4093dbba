"""Calls sent to an executor, a bounded number at a time, and `fun` to each process once."""

import collections
import contextlib
import dataclasses
import functools
import pickle
import queue
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from jaxsimplex._host import remote
from jaxsimplex._host.remote import Failure, Missing
from jaxsimplex._host.shipping import Parcel, Shipper
from jaxsimplex._host.task import ContractError, Task

Call = tuple[Any, ...]

# How long a worker that has `fun` holds a second copy, so that one without it takes the next.
_LINGER_SECONDS = 0.2


@dataclasses.dataclass
class Job:
    """A task that runs as it is in this process, and pickles as a call of a worker's own copy."""

    task: Task
    shipper: Shipper
    executor: Any
    _parcel: Parcel | None = None
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def __call__(self, *call: Any) -> Any:
        return self.task(*call)

    def parcel(self) -> Parcel:
        with self._lock:
            if self._parcel is None:
                homes = {kind.__module__.partition(".")[0] for kind in type(self.executor).__mro__}
                sends_code = homes & {"loky", "joblib", "distributed", "jaxsimplex"}
                self._parcel = self.shipper.parcel(self.task.fun, imports_main=not sends_code)
            return self._parcel

    def __reduce__(self) -> tuple[Any, ...]:
        parcel = self.parcel()
        payload = parcel.payload if parcel.is_small else None
        return functools.partial(remote.call, parcel.token, payload=payload).__reduce__()  # type: ignore[return-value]

    def submit(self, executor: Executor, call: Call) -> Future[Any]:
        client: Any = getattr(executor, "_client", None)
        if not hasattr(client, "scatter") or (parcel := self.parcel()).is_small:
            return executor.submit(self, *call)
        # Dask keeps large data on its workers, and out of its graph.
        if parcel.scattered is None or parcel.scattered.status != "finished":
            parcel.scattered = client.scatter(parcel.payload, broadcast=True, hash=False)
        args, kwargs, batch = call
        return executor.submit(remote.call, parcel.token, args, kwargs, batch, parcel.scattered)

    def read(self, reply: Any, batch: tuple[int, ...]) -> tuple[Any, ...] | Failure:
        return self.task.read(pickle.loads(reply), batch) if isinstance(reply, bytes) else reply


@contextlib.contextmanager
def _explained(pending: dict[Future[Any], Any]) -> Iterator[None]:
    """Name the executor in its errors, and cancel what is pending on the way out."""
    try:
        yield
    except ContractError:
        raise
    except Exception as error:
        if isinstance(error, BrokenExecutor):
            pending.clear()  # The pool is failing them itself, and a cancel would race with that.
        raise RuntimeError(
            f"executor could not run fun: {type(error).__name__}: {error}\n"
            "A worker may have died, the executor may be shut down, or fun or an argument may not "
            "pickle. Check that it runs without an executor, then start a new one. With workers= "
            "in its place, a worker that dies is replaced."
        ) from error
    finally:
        for future in pending:
            future.cancel()


def run_on_executor(
    executor: Executor, job: Job, calls: Iterable[Call], window: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield each call's position and outcome as it finishes. Closing it cancels those pending.

    No call can be sent to a chosen worker. So one that lacks a large `fun` says so, and gets a
    chance at a copy of it before its calls go out again.
    """
    fresh = enumerate(calls)
    returned: collections.deque[tuple[int, Call]] = collections.deque()
    pending: dict[Future[Any], tuple[tuple[int, Call] | None, int]] = {}
    # Copies of fun so far, and which of them each worker got. A reply may be older than that.
    copies, loading, lacking, served = 0, 0, set[object](), dict[object, int]()
    # concurrent.futures.wait would visit every pending future for each one that finishes.
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def track(future: Future[Any], item: tuple[int, Call] | None) -> None:
        pending[future] = item, copies
        future.add_done_callback(finished.put)

    with _explained(pending):
        while True:
            # Look at what has finished before sending more, so that an error stops the rest.
            while finished.empty() and len(pending) < window and not loading:
                if (item := returned.popleft() if returned else next(fresh, None)) is None:
                    break
                track(job.submit(executor, item[1]), item)
            if not pending:
                return
            future = finished.get()
            (item, sent_after), reply = pending.pop(future), future.result()
            if item is None:
                copies, loading = copies + 1, loading - 1
                served[reply] = copies
                lacking = lacking if loading else set()
            elif isinstance(reply, Missing):
                returned.append(item)
                if reply.worker not in lacking and served.get(reply.worker, 0) <= sent_after:
                    lacking.add(reply.worker)
                    parcel, loading = job.parcel(), loading + 1
                    track(
                        executor.submit(remote.load, parcel.token, parcel.payload, _LINGER_SECONDS),
                        None,
                    )
            else:
                yield item[0], job.read(reply, item[1][-1])
