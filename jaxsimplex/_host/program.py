"""A black box as a program: its rows, a block at a time, through the stages asked of it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._adapt.sampler import FLOAT64, TILE_NUMBERS, take_rows
from jaxsimplex._host import stages
from jaxsimplex._host.callback import Batched, Keyed, call_back, keep_alive
from jaxsimplex._host.closures import ACTIVITY, Snapshot
from jaxsimplex._host.runner import Runner, Simulator, blank
from jaxsimplex._host.task import Task
from jaxsimplex._kernels.arrays import Array, is_traced
from jaxsimplex._plan.bounds import confine
from jaxsimplex._plan.problem import ArraySpec, CallArrays, VectorLayout
from jaxsimplex._plan.program import Evaluator
from jaxsimplex._plan.requests import Request, SmoothingRequest


@dataclasses.dataclass(frozen=True)
class HostProgram:
    """A `Program` that NumPy runs.

    Attributes:
        arguments: Builds the simulator's `(args, kwargs)` from the leaves of a row.
        structure: The pytree structure of the simulator's result.
        declared: Its leaves.
        snapshot: The state of its objects when this call was made.
        stages: What has been asked of the simulator, innermost first.
    """

    simulator: Simulator
    arguments: Keyed
    leaves: tuple[ArraySpec, ...]
    structure: Any
    declared: tuple[ArraySpec, ...]
    chunk_size: int | None
    snapshot: Snapshot = dataclasses.field(compare=False)
    stages: tuple[Request, ...] = ()

    @property
    def results(self) -> tuple[ArraySpec, ...]:
        return self.stages[-1].answer_specs() if self.stages else self.declared

    def derived(self, request: Request) -> "HostProgram":
        return dataclasses.replace(self, stages=(*self.stages, request))

    def float32(self, inputs: VectorLayout) -> None:
        return None

    @contextlib.contextmanager
    def probing(
        self, row: CallArrays, inputs: VectorLayout
    ) -> Iterator[tuple[CallArrays, Evaluator]]:
        with self._runner(expected=2) as runner:
            yield jax.tree.map(lambda array: np.asarray(array)[None], row), runner

    def run(self, row: CallArrays, checked: frozenset[int]) -> list[jax.Array]:
        if not is_traced(row):
            # With no callback in between, exceptions and Ctrl-C arrive as they are.
            results = self._serve(checked, True, jax.tree.map(np.asarray, row), ())
            return [jnp.asarray(result) for result in results]
        serve = functools.partial(self._serve, checked, False)
        return call_back(serve, (self, checked), row, self.results, self.snapshot)

    def keep(self, results: list[jax.Array]) -> None:
        if is_traced(results) and not self.snapshot.is_transparent:
            keep_alive(results)

    def placement(self, mesh: jax.sharding.Mesh | None) -> tuple[()]:
        return ()

    @contextlib.contextmanager
    def _runner(self, expected: int) -> Iterator[Runner]:
        task = Task(self.simulator.fun, self.structure, self.declared)
        arguments = self.arguments.function
        runner = Runner(self.simulator, task, arguments, self.leaves, self.chunk_size, expected)
        with ACTIVITY.running(), contextlib.closing(runner):
            yield runner

    def _evaluator(self, runner: Runner, strict: bool) -> Evaluator:
        evaluate: Evaluator = runner
        for stage in self.stages:
            own = strict and stage is self.stages[-1]
            guess = self.simulator.guess(stage.outputs.indices) if stage is self.stages[0] else None
            evaluate = functools.partial(
                stages.answer, evaluate, stage, strict=own, alarm=self.simulator.alarm, guess=guess
            )
        return evaluate

    def _block_size(self) -> int:
        """Return how many rows to hold at once."""
        numbers = sum(spec.size for spec in self.leaves + self.results)
        for stage in self.stages[-1:]:
            if not isinstance(stage, SmoothingRequest) and (
                stage.tangents or getattr(stage, "sparsity", None)
            ):
                numbers += stage.points * stage.inputs.size
            width = stage.inputs.size if isinstance(stage, SmoothingRequest) else 2
            numbers += stage.points * (stage.outputs.size + width)
        return max(1, TILE_NUMBERS // max(1, numbers))

    def _serve(
        self, checked: frozenset[int], strict: bool, row: CallArrays, batch: tuple[int, ...]
    ) -> list[np.ndarray]:
        """Return the results of a batch, a block of rows at a time. No JAX runs in here."""
        count, block, specs = math.prod(batch), self._block_size(), self.results
        results = [blank(spec, count).astype(spec.dtype, copy=False) for spec in specs]
        points = math.prod(
            stage.points + (not isinstance(stage, SmoothingRequest)) for stage in self.stages
        )
        with self._runner(count * points) as runner:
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


def _take_block(row: CallArrays, index: Sequence[np.ndarray]) -> CallArrays:
    """Return the rows at `index` on one leading axis, of size 1 where they are all the same."""

    def take(leaf: Any) -> Array:
        if not isinstance(leaf, Batched):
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
