"""A black box as a program: its elements, a block at a time, through the stages asked of it."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._core.bounds import confine
from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.numpy_evaluator import FLOAT64, TILE_NUMBERS, NumpyEvaluator, take_elements
from jaxsimplex._core.program import BatchFunction, Evaluations
from jaxsimplex._core.requests import JacobianRequest, Request
from jaxsimplex._host.batch import blank
from jaxsimplex._host.callback import Batched, call_back, keep_alive
from jaxsimplex._host.closures import ACTIVITY, Snapshot
from jaxsimplex._host.recall import RecallingRunner
from jaxsimplex._host.remote import Settings
from jaxsimplex._host.runner import Runner
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._host.task import Task
from jaxsimplex._kernels.arrays import Array, is_traced
from jaxsimplex._stencils.layout import ArraySpec, VectorLayout
from jaxsimplex._stepsize.state import StepState


def _settings() -> Settings:
    return Settings(dict(np.geterr()), jax.dtypes.canonicalize_dtype(float) == FLOAT64)


@dataclasses.dataclass(frozen=True, eq=False)
class BoxProgram:
    """A `Program` that NumPy runs.

    Attributes:
        arguments: Builds the simulator's `(args, kwargs)` from the leaves of an element.
        structure: The pytree structure of the simulator's result.
        declared: Its leaves.
        snapshot: The state of its objects when this call was traced; None if it was not.
        stages: What has been asked of the simulator, innermost first.
    """

    simulator: Simulator
    arguments: Callable[[Sequence[Any]], Any]
    leaves: tuple[ArraySpec, ...]
    structure: Any
    declared: tuple[ArraySpec, ...]
    chunk_size: int | None
    snapshot: Snapshot | None
    stages: tuple[Request, ...] = ()
    receives = FLOAT64

    @functools.cached_property
    def results(self) -> tuple[ArraySpec, ...]:
        return tuple(self.stages[-1].specs.flat()) if self.stages else self.declared

    def derived(self, request: Request) -> "BoxProgram":
        return dataclasses.replace(self, stages=(*self.stages, request))

    def float32(self, inputs: VectorLayout) -> None:
        return None

    @contextlib.contextmanager
    def probing(
        self, element: CallArrays, inputs: VectorLayout
    ) -> Iterator[tuple[CallArrays, BatchFunction]]:
        with self._runner(2, _settings()) as runner:
            yield jax.tree.map(lambda array: np.asarray(array)[None], element), runner

    def run(self, element: CallArrays, checked: frozenset[int]) -> list[jax.Array]:
        if not is_traced(element):
            # With no callback in between, exceptions and Ctrl-C arrive as they are.
            results = self._serve(checked, True, _settings(), jax.tree.map(np.asarray, element), ())
            return [jnp.asarray(result) for result in results]
        traced, caller = _settings(), threading.get_ident()

        def serve(element: CallArrays, batch: tuple[int, ...]) -> list[np.ndarray]:
            # A thread of XLA's has none of the caller's settings, so those of the trace stand in.
            errors = dict(np.geterr()) if threading.get_ident() == caller else traced.errors
            return self._serve(checked, False, traced._replace(errors=errors), element, batch)

        return call_back(serve, element, self.results, self.snapshot)

    def keep(self, results: list[jax.Array]) -> None:
        if self.snapshot and is_traced(results) and not self.snapshot.is_transparent:
            keep_alive(results)

    def placement(self, mesh: jax.sharding.Mesh | None) -> tuple[()]:
        return ()

    @contextlib.contextmanager
    def _runner(self, expected: int, settings: Settings) -> Iterator[Runner]:
        task = Task(self.simulator.fun, self.structure, self.declared)
        kind = RecallingRunner if self.simulator.memory or self.simulator.journal else Runner
        runner = kind(
            self.simulator, task, self.arguments, self.leaves, self.chunk_size, expected, settings
        )
        with ACTIVITY.running(), contextlib.closing(runner):
            yield runner
            runner.warn_if_all_failed()

    def _answer(
        self,
        runner: Runner,
        stages: tuple[Request, ...],
        element: CallArrays,
        count: int,
        raises: bool = False,
        state: StepState | None = None,
    ) -> tuple[Evaluations, StepState | None]:
        """Answer the last of `stages`, whose function is the answer to those before it."""
        if not stages:
            return runner(element, count), None
        stage, simulator = stages[-1], self.simulator
        inner: BatchFunction = runner
        if stages[1:]:
            inner = lambda *call: self._answer(runner, stages[:-1], *call)[0]
        guess = None if stages[1:] else simulator.guess(stage.outputs.indices)
        evaluator = NumpyEvaluator(
            inner, element, count, stage.inputs, stage.outputs, raises, expected_precision=guess
        )
        flat, found, state = stage.answer(evaluator, element, FLOAT64, state)
        simulator.tally.on_search(found.searched, _could_remember(stage, element))
        # The points of a higher derivative are not the user's.
        is_own = element.role is None or not element.role.any()
        if found.causes is not None and is_own and found.causes.any():
            simulator.alarm.sound(stage.subject, found.causes)
        flat = [
            a if np.shape(a)[:1] == (count,) else np.broadcast_to(a, (count, *spec.shape))
            for a, spec in zip(flat, stage.specs.flat(), strict=True)
        ]
        return Evaluations(flat, [found.precision] * len(flat)), state

    def _question(self, element: CallArrays) -> Hashable | None:
        """Return the key under which the box remembers the steps of this call, if it does.

        A derivative that is differenced again must not hang on the calls before it.
        """
        if not self.simulator.remember or len(self.stages) != 1:
            return None
        stage = self.stages[0]
        question = stage.inputs, stage.outputs, stage.basis, stage.inputs.is_set(element.lower)
        return question if _could_remember(stage, element) else None

    def _block_size(self) -> int:
        """Return how many elements to hold at once."""
        numbers = sum(spec.size for spec in self.leaves + self.results)
        numbers += self.stages[-1].numbers if self.stages else 0
        return max(1, TILE_NUMBERS // max(1, numbers))

    def _serve(
        self,
        checked: frozenset[int],
        strict: bool,
        settings: Settings,
        element: CallArrays,
        batch: tuple[int, ...],
    ) -> list[np.ndarray]:
        """Return the results of a batch, a block of elements at a time. No JAX runs in here."""
        count, block, specs = math.prod(batch), self._block_size(), self.results
        results = [blank(spec, count).astype(spec.dtype, copy=False) for spec in specs]
        stages, memory, question = self.stages, self.simulator.memory, self._question(element)
        state = left = None
        if memory and question:
            method = dataclasses.replace(stages[0].method, remember=True)
            stages, state = (dataclasses.replace(stages[0], method=method),), memory.state(question)
        with self._runner(count * math.prod(stage.runs for stage in stages), settings) as runner:
            for start in range(0, count, block):
                elements = np.arange(start, min(start + block, count))
                part = _take_block(element, np.unravel_index(elements, batch) if batch else ())
                part, inside = confine(part, self.leaves, checked, FLOAT64, strict)
                if not inside.all():
                    kept = np.flatnonzero(np.broadcast_to(inside, elements.shape))
                    elements, part = elements[kept], take_elements(part, kept)
                if len(elements):
                    found, learnt = self._answer(runner, stages, part, len(elements), strict, state)
                    left = learnt or left
                    _store(results, elements, found.results)
        if memory and left:
            memory.keep_state(question, left)
        return [r.reshape(batch + spec.shape) for r, spec in zip(results, specs, strict=True)]


def _could_remember(stage: Request, element: CallArrays) -> bool:
    """Say whether the options leave a `StepState` anything to decide."""
    is_free = stage.method.order <= 2 and not stage.inputs.is_set(element.radius)
    return isinstance(stage, JacobianRequest) and stage.method.checks and is_free


def _take_block(element: CallArrays, index: Sequence[np.ndarray]) -> CallArrays:
    """Return the elements at `index` on one leading axis, of size 1 where they are all the same."""

    def take(leaf: Any) -> Array:
        if not isinstance(leaf, Batched):
            return np.asarray(leaf)[None]
        array, sizes = leaf.array, leaf.array.shape[: len(index)]
        if math.prod(sizes) == 1:
            return array.reshape(1, *array.shape[len(index) :])
        return array[tuple(i % size for i, size in zip(index, sizes, strict=True))]

    block: CallArrays = jax.tree.map(take, element)
    return block


@np.errstate(over="ignore")
def _store(results: list[np.ndarray], elements: np.ndarray, parts: list[np.ndarray]) -> None:
    for result, part in zip(results, parts, strict=True):
        result[elements] = part
