"""Calls sent to the user's executor, a bounded number at a time."""

import itertools
import queue
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from jaxsimplex._host.worker import ContractError


def run_on_executor(
    executor: Executor, task: Callable[..., Any], calls: Iterable[tuple[Any, ...]], window: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield `(position, task(*call))` as calls finish. Closing it cancels those pending."""
    waiting = enumerate(calls)
    pending: dict[Future[Any], int] = {}
    # concurrent.futures.wait would visit every pending future for each one that finishes.
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    try:
        while True:
            # Look at what has finished before sending more, so that an error stops the rest.
            while finished.empty() and len(pending) < window:
                if not (taken := list(itertools.islice(waiting, 1))):
                    break
                [(position, call)] = taken
                future = executor.submit(task, *call)
                pending[future] = position
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = finished.get()
            yield pending.pop(future), future.result()
    except ContractError:
        raise
    except Exception as error:
        if isinstance(error, BrokenExecutor):
            pending.clear()  # The pool is failing them itself, and a cancel would race with that.
        raise RuntimeError(
            f"executor could not run fun: {type(error).__name__}: {error}\n"
            "A worker may have died, the executor may be shut down, or fun may not pickle. "
            "Check that it runs without an executor, then start a new one."
        ) from error
    finally:
        for future in pending:
            future.cancel()
