"""The bridge between JAX and the host path: one callback for a whole batch."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._adapt.sampler import FLOAT64, TILE_NUMBERS, take_rows
from jaxsimplex._host import stages
from jaxsimplex._host.runner import Runner, Simulator, blank
from jaxsimplex._host.worker import Task
from jaxsimplex._kernels.arrays import Array, is_traced, partition
from jaxsimplex._plan.bounds import confine
from jaxsimplex._plan.problem import (
    ArraySpec,
    CallArrays,
    JacobianRequest,
    SmoothingRequest,
    VectorLayout,
)
from jaxsimplex._plan.program import Evaluator, seal


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A function that equals any other with its key, so that JAX does not compile it anew."""

    key: Hashable
    function: Callable[..., Any] = dataclasses.field(compare=False)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def fingerprint(tree: Any) -> Hashable:
    """Return a key for the structure of `tree` and for each leaf that is not JAX's."""

    def of_leaf(leaf: Any) -> object:
        if isinstance(leaf, jax.Array):
            return None
        if isinstance(leaf, np.ndarray) and leaf.dtype != object:
            return leaf.shape, leaf.dtype, leaf.tobytes()
        return (type(leaf), leaf) if isinstance(leaf, str | bytes | int) else id(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(of_leaf, leaves))


@dataclasses.dataclass(frozen=True)
class HostProgram:
    """A `Program` that NumPy runs.

    Attributes:
        arguments: Builds the simulator's `(args, kwargs)` from the leaves of a row.
        structure: The pytree structure of the simulator's result.
        declared: Its leaves.
        stages: What has been asked of the simulator, innermost first.
    """

    simulator: Simulator
    arguments: Keyed
    leaves: tuple[ArraySpec, ...]
    structure: Any
    declared: tuple[ArraySpec, ...]
    chunk_size: int | None
    stages: tuple[JacobianRequest | SmoothingRequest, ...] = ()

    @property
    def results(self) -> tuple[ArraySpec, ...]:
        return self.stages[-1].answer_specs() if self.stages else self.declared

    def derived(self, request: JacobianRequest) -> "HostProgram":
        return dataclasses.replace(self, stages=(*self.stages, request))

    def scattered(self, scatter: SmoothingRequest) -> "HostProgram":
        return dataclasses.replace(self, stages=(*self.stages, scatter))

    def float32(self, inputs: VectorLayout) -> None:
        return None

    @contextlib.contextmanager
    def probing(self, row: CallArrays) -> Iterator[tuple[CallArrays, Evaluator]]:
        with contextlib.closing(self._runner(expected=2)) as runner:

            def evaluate(row: CallArrays, count: int) -> Any:
                batch = runner(row, count)
                # The first point is the user's own, where an exception is news. The rest are ours.
                runner.forgiving = True
                return batch

            yield jax.tree.map(lambda array: np.asarray(array)[None], row), evaluate

    def run(self, row: CallArrays, checked: frozenset[int]) -> list[jax.Array]:
        if not is_traced(row):
            # With no callback in between, exceptions and Ctrl-C arrive as they are.
            results = self._serve(jax.tree.map(np.asarray, row), checked, (), strict=True)
            return [jnp.asarray(result) for result in results]
        tracers, merge = partition(row)
        return _whole_batch(seal(lambda *arrays: self._call_back(merge(arrays), checked)))(*tracers)

    def _call_back(self, row: CallArrays, checked: frozenset[int]) -> list[jax.Array]:
        operands, merge = partition(row, lambda leaf: isinstance(leaf, jax.Array))
        rank = operands[0].ndim

        def callback(*operands: Array) -> list[np.ndarray]:
            arrays = [np.asarray(operand) for operand in operands]
            axes = arrays[0].ndim - rank  # Each vmap has added one, to every operand.
            batch = np.broadcast_shapes(*(array.shape[:axes] for array in arrays))
            marked = merge(_Batched(array) for array in arrays)
            return self._serve(marked, checked, batch, strict=False)

        results: list[jax.Array] = jax.pure_callback(
            Keyed((self, checked, rank, fingerprint(row)), callback),
            [spec.struct for spec in self.results],
            *operands,
            vmap_method="expand_dims",
        )
        return results

    def _runner(self, expected: int) -> Runner:
        simulator = self.simulator
        task = Task(simulator.fun, self.structure, self.declared)
        forgiving = simulator.on_error == "nan"
        arguments = self.arguments.function
        return Runner(simulator, task, arguments, self.leaves, self.chunk_size, expected, forgiving)

    def _evaluator(self, runner: Runner, strict: bool) -> Evaluator:
        evaluate: Evaluator = runner
        for stage in self.stages:
            own = strict and stage is self.stages[-1]
            if isinstance(stage, JacobianRequest):
                warn = self.simulator.warn_flat
                evaluate = functools.partial(
                    stages.derive, evaluate, stage, strict=own, on_flat=warn
                )
            else:
                evaluate = functools.partial(stages.scatter, evaluate, stage, strict=own)
        return evaluate

    def _block_size(self) -> int:
        """Return how many rows to hold at once."""
        numbers = sum(spec.size for spec in self.leaves + self.results)
        for stage in self.stages[-1:]:
            width = stage.inputs.size if isinstance(stage, SmoothingRequest) else 2
            numbers += stage.points * (stage.outputs.size + width)
        return max(1, TILE_NUMBERS // max(1, numbers))

    def _serve(
        self, row: CallArrays, checked: frozenset[int], batch: tuple[int, ...], strict: bool
    ) -> list[np.ndarray]:
        """Return the results of a batch, a block of rows at a time. No JAX runs in here."""
        count, block, specs = math.prod(batch), self._block_size(), self.results
        results = [blank(spec, count).astype(spec.dtype, copy=False) for spec in specs]
        points = math.prod(
            stage.points + isinstance(stage, JacobianRequest) for stage in self.stages
        )
        with contextlib.closing(self._runner(count * points)) as runner:
            evaluate = self._evaluator(runner, strict)
            for start in range(0, count, block):
                rows = np.arange(start, min(start + block, count))
                part = _take_block(row, np.unravel_index(rows, batch) if batch else ())
                part, inside = confine(part, self.leaves, checked, FLOAT64, strict)
                if not inside.all():
                    kept = np.flatnonzero(np.broadcast_to(inside, rows.shape))
                    rows, part = rows[kept], take_rows(part, kept)
                if len(rows):
                    _store(results, rows, evaluate(part, len(rows)).results)
        return [r.reshape(batch + spec.shape) for r, spec in zip(results, specs, strict=True)]


def _whole_batch(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Put `function` inside a `custom_vmap` that maps it as `vmap` would."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        results = _whole_batch(jax.vmap(function, [0 if b else None for b in batched]))(*arrays)
        return results, [True] * len(results)

    return call


@dataclasses.dataclass(frozen=True)
class _Batched:
    """An operand of the callback, which has a leading axis for each `vmap`."""

    array: np.ndarray


def _take_block(row: CallArrays, index: Sequence[np.ndarray]) -> CallArrays:
    """Return the rows at `index` on one leading axis, of size 1 where they are all the same."""

    def take(leaf: Any) -> Array:
        if not isinstance(leaf, _Batched):
            return np.asarray(leaf)[None]
        array, sizes = leaf.array, leaf.array.shape[: len(index)]
        if math.prod(sizes) == 1:
            return array.reshape(1, *array.shape[len(index) :])
        return array[tuple(i % size for i, size in zip(index, sizes, strict=True))]

    block: CallArrays = jax.tree.map(take, row)
    return block


@np.errstate(over="ignore")
def _store(results: list[np.ndarray], rows: np.ndarray, parts: list[np.ndarray]) -> None:
    for result, part in zip(results, parts, strict=True):
        result[rows] = part
