"""A function of one pytree, evaluated on batches of flat vectors, with its failures as data.

This is all that a client such as `fit` needs of a black box. A vector holds the float leaves of
the pytree, in order, and the other leaves reach the function unchanged.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsimplex._host.remote import Failure, Settings
from jaxsimplex._host.runner import Runner
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._host.task import Task
from jaxsimplex._kernels.arrays import PyTree
from jaxsimplex._kernels.pairs import from_pairs
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._stepsize.evaluator import PROBE
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.wrappers import prepare

_FLOAT64 = np.dtype(np.float64)
NOT_FINITE = Failure("returned a value that is not finite")


class ResultError(ValueError):
    """Raised by `Results.read` for a result of the wrong form. That point has then failed."""


class Results(NamedTuple):
    """What the client expects of the function.

    Attributes:
        like: Arrays with the shapes and dtypes of the results. A complex number counts as two.
        needed: Marks the entries of the flattened results that the client uses.
        read: Maps what the function returned, and the shape of its batch, to such arrays.
        labels: The labels by which `read` arranges them, if any.
    """

    like: list[np.ndarray]
    needed: np.ndarray
    read: Callable[[Any, tuple[int, ...]], list[Any]]
    labels: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class _ReadingTask(Task):
    reader: Any = None

    def read(self, result: Any, batch: tuple[int, ...]) -> tuple[Any, ...] | Failure:
        try:
            return super().read(self.reader(result, batch), batch)
        except ResultError as error:
            return Failure(str(error), misfit=True)


def _box(fun: Callable[..., Any]) -> BoxSettings:
    box, _ = prepare(fun, 0, {})
    if isinstance(box, BoxSettings):
        return box
    return BoxSettings(Simulator(fun, False, None, "raise", False), None, ())


def _bind(box: BoxSettings, point: PyTree, **options: Any) -> tuple[FlatCall, VectorLayout]:
    _, layer = prepare(box.simulator.fun, 0, options)
    call = bind(box, layer, (point,), {}, wraps=True)
    return call, VectorLayout.of(call.program.leaves, call.chosen)


def domain(fun: Callable[..., Any], point: PyTree, bounds: Any) -> tuple[np.ndarray, ...]:
    """Return the limits that `bounds` and a box's own set together, and its `scale` or 0."""
    box = _box(fun)
    # The box's `noise` refers to results, whose form is unknown here.
    layers = [
        dataclasses.replace(each, options={**each.options, "noise": None}) for each in box.layers
    ]
    box = BoxSettings(box.simulator, None, tuple(layers))
    (own, inputs), (given, _) = _bind(box, point), _bind(box, point, bounds=bounds)
    lower = np.maximum(*(inputs.join(c.element.lower, _FLOAT64, -np.inf) for c in (own, given)))
    upper = np.minimum(*(inputs.join(c.element.upper, _FLOAT64, np.inf) for c in (own, given)))
    return lower, upper, inputs.join(own.element.scale, _FLOAT64)


@dataclasses.dataclass
class Evaluator:
    """Runs points side by side. `failed` counts those that lack a needed, finite value."""

    runner: Runner
    leaves: tuple[np.ndarray, ...]
    inputs: VectorLayout
    needed: np.ndarray
    failed: int = 0
    last_failure: Failure | None = None

    @property
    def runs(self) -> int:
        """The calls of the function, which leave out the points that a journal answered."""
        return self.runner.simulator.tally.stats.runs

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the needed results of each point as a row: all NaN if the point failed."""
        moved = dict(zip(self.inputs.indices, self.inputs.split(points), strict=True))
        leaves = [moved.get(i, leaf) for i, leaf in enumerate(self.leaves)]
        pairs = zip(leaves, self.runner.leaves, strict=True)
        leaves = [from_pairs(leaf) if spec.paired else leaf for leaf, spec in pairs]
        batch = self.runner.batch(leaves, np.full(len(points), PROBE))
        self.runner.fill(batch, np.arange(len(points)))
        specs = self.runner.task.specs
        values: np.ndarray = VectorLayout.of(specs, range(len(specs))).join(batch.results, _FLOAT64)
        values = values if self.needed.all() else values.compress(self.needed, 1)
        for k in np.flatnonzero(~np.isfinite(values).all(1)).tolist():
            values[k], self.failed = np.nan, self.failed + 1
            self.last_failure = batch.failures.get(k, NOT_FINITE)
        return values


@contextlib.contextmanager
def evaluator(
    fun: Callable[..., Any], point: PyTree, results: Results, wrap: Callable[[Any], Any]
) -> Iterator[Evaluator]:
    """Open `fun` in float64, with the workers and the journal that it has as a box.

    `wrap` maps the plain function to the one that is run. The runs are added to the box's `stats`.
    """
    owner = _box(fun).simulator
    simulator = dataclasses.replace(
        owner, fun=wrap(owner.fun), on_error="raise", progress=False, remember=False
    )
    structs = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in results.like]
    with Settings(dict(np.geterr()), x64=True).applied():
        call, inputs = _bind(BoxSettings(simulator, structs, ()), point)
        with call.program.probing(call.element, inputs) as (element, runner):
            assert isinstance(runner, Runner)
            task = runner.task
            runner.task = _ReadingTask(
                task.fun, task.structure, task.specs, results.labels, results.read
            )
            opened = Evaluator(runner, element.leaves, inputs, results.needed)
            try:
                yield opened
            finally:
                last = opened.last_failure and str(opened.last_failure)
                own: dict[str, Any] = {"failed": opened.failed, "last_error": last}
                owner.tally.add(**vars(simulator.tally.stats) | own)
