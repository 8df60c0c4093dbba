"""Evaluating a black box on a batch of points, and what becomes of those that fail."""

import contextlib
import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable, Generator, Sequence
from typing import Any, NoReturn

import numpy as np
from tqdm import tqdm

from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.program import Evaluations
from jaxsimplex._external.runs import External
from jaxsimplex._host.batch import NOT_FINITE, Batch, blank, value_of
from jaxsimplex._host.dispatch import Dispatcher, Finished
from jaxsimplex._host.executor import Job
from jaxsimplex._host.memory import Value
from jaxsimplex._host.remote import Failure, Settings
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._host.task import ContractError, Task
from jaxsimplex._kernels.arrays import epsilon, is_float
from jaxsimplex._kernels.pairs import from_pairs
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._stencils.layout import ArraySpec
from jaxsimplex._stepsize.evaluator import CENTRE, PROBE

_DOMAIN_ADVICE = (
    "\nIt worked at x itself. Pass bounds to keep it in its domain, or on_error='nan' to step "
    "around such points. If it takes only points that meet a constraint, such as symmetric "
    "matrices, build them from free parameters and use jax.jacfwd, which moves along those alone."
)


OnRun = Callable[[int, Value | str, float], None]
"""Hears of each run as it finishes: its element, its value or what went wrong, and its seconds."""


@dataclasses.dataclass
class Runner:
    """A `BatchFunction` of a black box. It serves one callback.

    Attributes:
        arguments: Builds `(args, kwargs)` from the leaves of an element.
        expected: The number of evaluations that the progress bar starts with.
    """

    simulator: Simulator
    task: Task
    arguments: Callable[[Sequence[Any]], Any]
    leaves: tuple[ArraySpec, ...]
    chunk_size: int | None
    expected: int
    settings: Settings
    _bar: Any = None
    _hidden: Failure | None = None
    _any_near: bool = False
    _any_centre: bool = False

    @functools.cached_property
    def _dispatcher(self) -> Dispatcher:
        job = Job(self.task, self.simulator.executor, self.settings)
        return Dispatcher(self.simulator, job, self.arguments, self.chunk_size)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()

    def _warn(self, failure: Failure, place: str) -> None:
        if not self.simulator.quiet and self.simulator.on_error == "nan":
            self.simulator.quiet = True
            message = (
                f"{failure}\nThat happened {place}, and on_error='nan' made it a NaN. If it is a "
                "fault in fun, on_error='raise' shows the traceback. box.stats counts any more."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=1)

    def warn_if_all_failed(self) -> None:
        if self._hidden is not None and not self._any_near:
            self._warn(self._hidden, "at every point near x")

    def batch(self, leaves: list[np.ndarray], roles: np.ndarray) -> Batch:
        results = [blank(spec, len(roles)) for spec in self.task.specs]
        return Batch(leaves, roles, results, [epsilon()] * len(results))

    def call_at(self, batch: Batch, k: int) -> Any:
        """Return the `(args, kwargs)` of one point."""
        return self.arguments([np.asarray(x[k % len(x)]) for x in batch.leaves])

    def __call__(self, element: CallArrays, count: int) -> Evaluations:
        leaves = [np.asarray(x, np.float64) if is_float(x.dtype) else x for x in element.leaves]
        pairs = zip(leaves, self.leaves, strict=True)
        leaves = [from_pairs(x) if spec.paired else x for x, spec in pairs]
        roles = np.full(count, CENTRE if element.role is None else element.role)
        self._any_centre = self._any_centre or roles.min() == CENTRE
        self.fill(batch := self.batch(leaves, roles), np.arange(count))
        if roles.min() == CENTRE:
            self.simulator.precisions = batch.precisions
        return Evaluations(batch.results, batch.precisions)

    def fill(self, batch: Batch, elements: np.ndarray, on_run: OnRun | None = None) -> None:
        """Run those elements of the batch."""
        if not len(elements):
            return
        if self.simulator.progress and self.expected > 1:
            if self._bar is None:
                self._bar = tqdm(total=self.expected, desc="evaluations", unit="point", leave=None)
            self._bar.total = max(self._bar.total, self._bar.n + len(elements))
        # fun keeps the user's NumPy settings, but is not heard at points that are ours to try.
        settings = self.settings
        if batch.roles.min() == PROBE:
            errors = {
                k: "ignore" if mode == "warn" else mode for k, mode in settings.errors.items()
            }
            settings = settings._replace(errors=errors)
        done = np.zeros(len(batch.roles), bool)
        watched = on_run is not None or self._bar is not None
        self._dispatcher.job.settings = settings
        with settings.applied():
            self._take(self._dispatcher.run(batch, elements, watched), batch, done, on_run)
        self._any_near = self._any_near or bool((done & (batch.roles > CENTRE)).any())
        if isinstance(self.task.fun, External) and done.any():
            args, kwargs = self.call_at(batch, elements[0])
            self.task.fun.warn(*args, **kwargs)  # What it says on a worker may reach nobody.
        finite = [np.isfinite(r.reshape(len(r), -1)) for r in batch.results if r.size]
        if not all(f.all() for f in finite):
            lost = done & ~np.all([f.all(1) for f in finite], 0)
            self.simulator.tally.add(NOT_FINITE if lost.any() else None, failed=int(lost.sum()))

    def _take(
        self,
        runs: Generator[Finished, None, None],
        batch: Batch,
        done: np.ndarray,
        on_run: OnRun | None,
    ) -> None:
        """Store the results of the `runs`, and mark them `done`. An error cancels the others."""
        with contextlib.closing(runs):
            for elements, outcome, seconds in runs:
                failure = outcome if isinstance(outcome, Failure) else None
                if failure and len(elements) > 1:
                    forgiven = self._forgives(failure, batch.roles[elements].max())
                    if forgiven or not failure.misfit:
                        # Halve the chunk to find the points that fail, and keep the others.
                        halves = self._dispatcher.in_chunks(batch, np.array_split(elements, 2))
                        self._take(halves, batch, done, on_run)
                        if forgiven:
                            continue
                        self._raise(failure, batch, elements)
                if on_run is not None:
                    for j, element in enumerate(elements.tolist()):
                        on_run(element, value_of(outcome, j), seconds / len(elements))
                if isinstance(outcome, Failure):
                    self._fail(outcome, batch, elements)
                else:
                    done[elements] = True
                    batch.store(elements, outcome)
                if self._bar is not None:
                    self._bar.update(len(elements))

    def _fail(self, failure: Failure, batch: Batch, elements: np.ndarray) -> None:
        self.simulator.tally.add(str(failure), failed=len(elements))
        batch.failures.update(dict.fromkeys(elements.tolist(), failure))
        if not self._forgives(failure, role := batch.roles[elements].max()):
            self._raise(failure, batch, elements)
        if failure.traceback and role == CENTRE:
            self._warn(failure, f"at x itself, {self._point(batch.leaves, elements[0])}")
        elif failure.traceback:
            self._hidden = failure

    def _forgives(self, failure: Failure, role: int) -> bool:
        """At x itself, a result of the wrong form is more likely a fault of `result_shape`."""
        lenient = self.simulator.on_error == "nan" and (role > CENTRE or not failure.misfit)
        return bool(lenient or role == PROBE)

    def _point(self, leaves: list[np.ndarray], element: int) -> str:
        with np.printoptions(floatmode="unique", threshold=200, linewidth=sys.maxsize):
            pairs = zip(self.leaves, leaves, strict=True)
            return ", ".join(f"{spec.name}={x[element % len(x)]}" for spec, x in pairs)

    def _raise(self, failure: Failure, batch: Batch, elements: np.ndarray) -> NoReturn:
        size, point = len(elements), self._point(batch.leaves, elements[0])
        place = f"at the point {point}" if size == 1 else f"on {size} points, the first {point}"
        if failure.misfit:
            raise ContractError(f"{failure.summary}\nThis happened {place}.")
        x_worked = self._any_centre and batch.roles[elements].min() > CENTRE
        # Inside a compiled program only the text of an exception reaches the user.
        error = RuntimeError(f"fun {failure.summary}\n{place}{_DOMAIN_ADVICE if x_worked else ''}")
        if failure.error is None and failure.traceback:
            error.add_note(f"On the worker:\n{failure.traceback}")
        raise error from failure.error
