"""Sending the points of a batch to `fun`: in this thread or on an executor, alone or in chunks.

Each way yields `Finished` runs, so the runner takes them all in with one loop.
"""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsimplex._core.numpy_evaluator import TILE_NUMBERS, take_elements
from jaxsimplex._host.batch import Batch
from jaxsimplex._host.executor import Job, run_on_executor
from jaxsimplex._host.remote import Failure
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._host.workers import Session, Workers
from jaxsimplex._stepsize.evaluator import CENTRE

MAX_PENDING = 512

# The arguments of one vectorized call: enough to hide its overhead, and few enough that they
# and NumPy's temporaries stay in the cache.
_CHUNK_NUMBERS = 2**16
_MIN_CHUNK_POINTS = 16


class Finished(NamedTuple):
    """Some elements of a batch, and a column for each of their results or else their failure."""

    elements: np.ndarray
    outcome: Sequence[Any] | Failure
    seconds: float


def positional(arrays: Sequence[Any]) -> Any:
    """Build the commonest call without the cost of a pytree."""
    return arrays, {}


def _numbers(batch: Batch) -> int:
    return max(1, sum(x[0].size for x in batch.leaves))


def _copies(batch: Batch, elements: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the leaves of each point. `fun` may write into them, or keep them."""
    is_whole, count = len(elements) == len(batch.roles), len(elements)
    columns = [
        map(np.ndarray.copy if x.ndim > 1 else np.array, x if len(x) > 1 else [x[0]] * count)
        for x in (batch.leaves if is_whole else take_elements(batch.leaves, elements))
    ]
    return zip(*columns, strict=True) if columns else itertools.repeat((), count)


def _centres_first(
    batch: Batch, elements: np.ndarray, runs: Iterable[Finished]
) -> Iterator[Finished]:
    """Hold back failures near x until x itself is in, as a failure there is the one to report."""
    centres, held = set(elements[batch.roles[elements] == CENTRE].tolist()), []
    for run in runs:
        if centres and run.elements[0] not in centres and isinstance(run.outcome, Failure):
            held.append(run)
            continue
        centres.discard(run.elements[0])
        yield run
        while held and not centres:
            yield held.pop(0)


@dataclasses.dataclass(frozen=True)
class Dispatcher:
    """Runs the points of one callback, and counts them.

    Attributes:
        arguments: Builds `(args, kwargs)` from the leaves of a point.
    """

    simulator: Simulator
    job: Job
    arguments: Callable[[Sequence[Any]], Any]
    chunk_size: int | None

    def run(
        self, batch: Batch, elements: np.ndarray, watched: bool
    ) -> Generator[Finished, None, None]:
        """Run those elements. If they are `watched`, each run is yielded as soon as it ends."""
        if self.simulator.vectorized:
            size = self.chunk_size or max(_MIN_CHUNK_POINTS, _CHUNK_NUMBERS // _numbers(batch))
            chunks = [elements[start : start + size] for start in range(0, len(elements), size)]
            return self.in_chunks(batch, chunks)
        if self.simulator.executor is None and not watched:
            return self._in_a_row(batch, elements)
        return self._one_by_one(batch, elements)

    def in_chunks(self, batch: Batch, chunks: list[np.ndarray]) -> Generator[Finished, None, None]:
        """Make one call of a vectorized function for each chunk."""

        def call(chunk: np.ndarray) -> tuple[Any, ...]:
            copies = [
                x.repeat(len(chunk), 0) if len(x) == 1 else x.take(chunk, 0) for x in batch.leaves
            ]
            return (*self.arguments(copies), (len(chunk),))

        return self._calls(map(call, chunks), chunks, self._window(batch, len(chunks[0])))

    def _one_by_one(self, batch: Batch, elements: np.ndarray) -> Generator[Finished, None, None]:
        calls = ((*self.arguments(leaves), ()) for leaves in _copies(batch, elements))
        window = self.chunk_size or self._window(batch, 1)
        with contextlib.closing(self._calls(calls, elements[:, None], window)) as runs:
            for run in _centres_first(batch, elements, runs):
                if not isinstance(run.outcome, Failure):
                    run = run._replace(outcome=list(zip(run.outcome)))
                yield run

    def _in_a_row(self, batch: Batch, elements: np.ndarray) -> Generator[Finished, None, None]:
        """Run points in this thread at the least cost for each, and stop only for a failure."""
        task, rows = self.job.task, _copies(batch, elements)

        def arranged(*leaves: np.ndarray) -> Any:
            args, kwargs = self.arguments(leaves)
            return task.fun(*args, **kwargs)

        while len(elements):
            found, failure, start = list[Any](), None, time.perf_counter()
            try:
                failure = task.until_failure(
                    task.fun if self.arguments is positional else arranged, rows, found
                )
            finally:
                count, seconds = len(found) + (failure is not None), time.perf_counter() - start
                self.simulator.tally.add(runs=count, seconds=seconds)
            if found:
                yield Finished(elements[: len(found)], task.columns(found), seconds)
            if failure is not None:
                yield Finished(elements[len(found) : count], failure, 0.0)
            elements = elements[count:]

    def _window(self, batch: Batch, points: int) -> int:
        """Return how many calls of `points` points may be pending: each holds its own arguments."""
        return min(MAX_PENDING, max(16, 8 * TILE_NUMBERS // (points * _numbers(batch))))

    def _calls(
        self, calls: Iterable[tuple[Any, ...]], chunks: Any, window: int
    ) -> Generator[Finished, None, None]:
        """Make the calls, of which each serves one of the `chunks`. Closing cancels the rest."""
        executor = self.simulator.executor
        with contextlib.ExitStack() as stack:
            replies: Iterable[Any] = enumerate(itertools.starmap(self.job.task.timed, calls))
            if isinstance(executor, Workers):
                self.job.parcel()  # A fun that does not pickle starts no process.
                executor = stack.enter_context(Session(executor, self.job))
            if executor is not None:
                replies = run_on_executor(executor, self.job, calls, window)
                stack.enter_context(contextlib.closing(replies))
            for k, (outcome, seconds) in replies:
                self.simulator.tally.add(runs=len(chunks[k]), seconds=seconds)
                yield Finished(chunks[k], outcome, seconds)
