"""Evaluating a black box on rows of points: serial, vectorized or on an executor."""

import contextlib
import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NoReturn

import numpy as np
from tqdm import tqdm

from jaxsimplex._adapt.sampler import TILE_NUMBERS
from jaxsimplex._adapt.verdict import Alarm
from jaxsimplex._host.executor import Job, run_on_executor
from jaxsimplex._host.remote import Failure
from jaxsimplex._host.shipping import ByCode, ByName, Shipper
from jaxsimplex._host.task import ContractError, Task
from jaxsimplex._host.workers import Session, Workers
from jaxsimplex._kernels.arrays import epsilon, is_float
from jaxsimplex._kernels.pairs import from_pairs
from jaxsimplex._plan.problem import CENTRE, PROBE, ArraySpec, CallArrays
from jaxsimplex._plan.program import Evaluations

MAX_PENDING = 512

# The arguments of one vectorized call: enough to hide its overhead, and few enough that they
# and NumPy's temporaries stay in the cache.
_CHUNK_NUMBERS = 2**16
_MIN_CHUNK_POINTS = 16


@dataclasses.dataclass(eq=False)
class Simulator:
    """A black box's function, and how the user wants it called.

    Attributes:
        precisions: Those of its last results. They only say which points may go out with x.
    """

    fun: Callable[..., Any]
    vectorized: bool
    executor: Executor | Workers | None
    on_error: str
    progress: bool
    alarm: Alarm = dataclasses.field(default_factory=Alarm)
    shipper: Shipper = dataclasses.field(default_factory=Shipper)
    precisions: list[float] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        fun: Any = self.fun
        if (name := ByName.of(fun)) is not None:
            fun = ByCode(fun) if name.module == "__main__" else name
        return Simulator, (fun, self.vectorized, self.executor, self.on_error, self.progress)

    def guess(self, outputs: Sequence[int]) -> float | None:
        """Return the precision to plan for, if x should not have a round of workers to itself."""
        # A vectorized function may round otherwise in another batch.
        if self.executor is None or self.vectorized:
            return None
        known = self.precisions or []
        return max(known[i] if i < len(known) else epsilon() for i in outputs)


def blank(spec: ArraySpec, count: int) -> np.ndarray:
    """Return the results of points that failed: NaN, or 0 in a type that has no NaN."""
    shape = (count, *spec.shape)
    return np.full(shape, np.nan) if is_float(spec.dtype) else np.zeros(shape, spec.dtype)


@dataclasses.dataclass
class Runner:
    """An `Evaluator` of a black box. It serves one callback.

    Attributes:
        arguments: Builds `(args, kwargs)` from the leaves of a row.
        expected: The number of evaluations that the progress bar starts with.
    """

    simulator: Simulator
    task: Task
    arguments: Callable[[Sequence[Any]], Any]
    leaves: tuple[ArraySpec, ...]
    chunk_size: int | None
    expected: int
    _bar: Any = None
    _errors: Any = dataclasses.field(default_factory=np.geterr)

    @functools.cached_property
    def _job(self) -> Job:
        return Job(self.task, self.simulator.shipper, self.simulator.executor)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()

    def __call__(self, row: CallArrays, count: int) -> Evaluations:
        # fun keeps the user's NumPy settings, but is not heard at points that are ours to try.
        trying = row.role is not None and row.role.min() == PROBE
        modes: Any = {k: "ignore" if trying and m == "warn" else m for k, m in self._errors.items()}
        with np.errstate(**modes):
            found = self._evaluate(row, count)
        if row.role is None or row.role.min() == CENTRE:
            self.simulator.precisions = found.precisions
        return found

    def _evaluate(self, row: CallArrays, count: int) -> Evaluations:
        if self.simulator.progress and self.expected > 1:
            if self._bar is None:
                self._bar = tqdm(total=self.expected, desc="evaluations", unit="point", leave=None)
            self._bar.total = max(self._bar.total, self._bar.n + count)
        leaves = [np.asarray(x, np.float64) if is_float(x.dtype) else x for x in row.leaves]
        pairs = zip(leaves, self.leaves, strict=True)
        leaves = [from_pairs(x) if spec.paired else x for x, spec in pairs]
        roles = np.broadcast_to(CENTRE if row.role is None else row.role, count)
        specs = self.task.specs
        results = [blank(spec, count) for spec in specs]
        dtypes: list[set[Any]] = [set() for _ in specs]

        def store(where: Any, columns: Iterable[Any]) -> None:
            for result, seen, column in zip(results, dtypes, columns, strict=False):
                result[where] = column
                parts = column if isinstance(column, tuple) else [column]
                seen.update(part.dtype for part in parts if not isinstance(part, float))

        if self.simulator.vectorized:
            size = self.chunk_size or max(_MIN_CHUNK_POINTS, _CHUNK_NUMBERS // _numbers(leaves))
            chunks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
            self._run_chunks(leaves, roles, chunks, store)
        else:
            found = self._run_points(leaves, roles)
            store(list(found), zip(*found.values(), strict=True))
        return Evaluations(results, [epsilon(*seen) for seen in dtypes])

    @contextlib.contextmanager
    def _outcomes(
        self, calls: Iterable[tuple[Any, ...]], window: int
    ) -> Iterator[Iterator[tuple[int, Any]]]:
        executor = self.simulator.executor
        if executor is None:
            yield enumerate(itertools.starmap(self.task, calls))
            return
        with contextlib.ExitStack() as stack:
            if isinstance(executor, Workers):
                executor = stack.enter_context(Session(executor, self._job.parcel()))
            yield stack.enter_context(
                contextlib.closing(run_on_executor(executor, self._job, calls, window))
            )

    def _run_points(
        self, leaves: list[np.ndarray], roles: np.ndarray
    ) -> dict[int, tuple[Any, ...]]:
        """Return the results of the points that did not raise, by position."""
        count = len(roles)
        copies = [map(np.array, np.broadcast_to(x, (count, *x.shape[1:]))) for x in leaves]
        points = zip(*copies, strict=True) if copies else [()] * count
        calls = ((*call, ()) for call in map(self.arguments, points))
        found = {}
        with self._outcomes(calls, self.chunk_size or _window(leaves, 1)) as outcomes:
            for k, outcome in outcomes:
                if not isinstance(outcome, Failure):
                    found[k] = outcome
                elif not self._forgives(outcome, roles[k]):
                    self._raise(outcome, leaves, slice(k, k + 1))
                if self._bar is not None:
                    self._bar.update()
        return found

    def _run_chunks(
        self,
        leaves: list[np.ndarray],
        roles: np.ndarray,
        chunks: list[slice],
        store: Callable[..., None],
    ) -> None:
        def call(chunk: slice) -> tuple[Any, ...]:
            size = chunk.stop - chunk.start
            copies = [x.repeat(size, 0) if len(x) == 1 else x[chunk].copy() for x in leaves]
            return (*self.arguments(copies), (size,))

        window = _window(leaves, chunks[0].stop - chunks[0].start)
        with self._outcomes(map(call, chunks), window) as outcomes:
            for k, outcome in outcomes:
                chunk = chunks[k]
                middle = (chunk.start + chunk.stop) // 2
                if not isinstance(outcome, Failure):
                    store(chunk, outcome)
                else:
                    forgiven = self._forgives(outcome, roles[chunk].max())
                    if middle > chunk.start and (forgiven or not outcome.misfit):
                        # Halve the chunk to find the points that fail, and keep the others.
                        halves = [slice(chunk.start, middle), slice(middle, chunk.stop)]
                        self._run_chunks(leaves, roles, halves, store)
                    if not forgiven:
                        self._raise(outcome, leaves, chunk)
                    if middle > chunk.start:
                        continue
                if self._bar is not None:
                    self._bar.update(chunk.stop - chunk.start)

    def _forgives(self, failure: Failure, role: int) -> bool:
        """At x itself, a result of the wrong form is more likely a fault of `result_shape`."""
        lenient = self.simulator.on_error == "nan" and (role > CENTRE or not failure.misfit)
        return bool(lenient or role == PROBE)

    def _raise(self, failure: Failure, leaves: list[np.ndarray], where: slice) -> NoReturn:
        size = where.stop - where.start
        with np.printoptions(floatmode="unique", threshold=200, linewidth=sys.maxsize):
            point = ", ".join(
                f"{spec.name}={x[where.start % len(x)]}"
                for spec, x in zip(self.leaves, leaves, strict=True)
            )
        place = f"at the point {point}" if size == 1 else f"on {size} points, the first {point}"
        if failure.misfit:
            raise ContractError(f"{failure.summary}\nThis happened {place}.")
        # Inside a compiled program only the text of an exception reaches the user.
        error = RuntimeError(
            f"fun {failure.summary}\n{place}\n"
            "Pass bounds to keep it in its domain, or on_error='nan' to step around such points."
        )
        if failure.error is None and failure.traceback:
            error.add_note(f"On the worker:\n{failure.traceback}")
        raise error from failure.error


def _numbers(leaves: list[np.ndarray]) -> int:
    return max(1, sum(x[0].size for x in leaves))


def _window(leaves: list[np.ndarray], points: int) -> int:
    """Return how many calls of `points` points may be pending: each holds its own arguments."""
    return min(MAX_PENDING, max(16, 8 * TILE_NUMBERS // (points * _numbers(leaves))))
