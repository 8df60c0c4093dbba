"""A traced function as a program, and the programs that answer requests about it."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._core.bounds import confine
from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.program import BatchFunction, Evaluations
from jaxsimplex._core.requests import Request
from jaxsimplex._kernels.arrays import (
    Array,
    epsilon,
    is_float,
    is_traced,
    is_tracer,
    unsharded,
)
from jaxsimplex._stencils.layout import ArraySpec, VectorLayout
from jaxsimplex._stencils.stencil import float32_entries
from jaxsimplex._stepsize.verdict import Alarm
from jaxsimplex._traced.alerts import report
from jaxsimplex._traced.capacity import choose_capacity
from jaxsimplex._traced.evaluator import TileEvaluator
from jaxsimplex._traced.hazards import (
    check_compiler,
    draws_apart,
    may_jump,
    may_kink,
    precisions,
    refuse_collectives,
    warn_of_box,
)
from jaxsimplex._traced.mesh import naming
from jaxsimplex._traced.platforms import likely_on_cpu
from jaxsimplex._traced.references import hide_references, makes_references
from jaxsimplex._traced.sharing.colours import Cut
from jaxsimplex._traced.sharing.plan import Sharing, plan_for_accelerator, plan_sharing
from jaxsimplex._traced.sharing.work import operations_at_point
from jaxsimplex._traced.tiles import Tiling, call_tiled


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A `Program` that XLA runs.

    Attributes:
        jaxpr: The user's function, with its constants as leading inputs.
        evaluate: The tiled function of an element that gives the results, fit to be differenced.
        value: The same, as the user would compute them.
        points: How many points of the user's function one element can evaluate at once.
        capacity: How many of them are evaluated at once.
        precision: That of the narrowest array that has been differenced.
        eager: The user's function itself, for a concrete element. Outside `jit`, a replay of its
            trace may round differently.
        constants: The leaves that are concrete arrays of integers, which may be a mesh's indices.
        request: The derivative of `jaxpr` that `evaluate` gives, if it is not `jaxpr` itself.
        with_doubts: If that is checked, `evaluate` with the `causes` as a last result.
        planned_for: Gives this derivative as planned for a CPU, or for an accelerator. The plans
            differ in `evaluate`, `points` and `capacity`.
    """

    jaxpr: Any
    leaves: tuple[ArraySpec, ...]
    results: tuple[ArraySpec, ...]
    evaluate: Callable[[int, CallArrays], list[Array]]
    value: Callable[[int, CallArrays], list[Array]]
    points: int = 1
    capacity: int = sys.maxsize
    precision: float = 0.0
    eager: Callable[..., list[Array]] | None = None
    constants: Mapping[int, Array] = dataclasses.field(default_factory=dict)
    alarm: Alarm = dataclasses.field(default_factory=Alarm)
    request: Request | None = None
    with_doubts: Callable[[int, CallArrays], list[Array]] | None = None
    planned_for: Callable[[bool], "TracedFunction"] | None = None
    receives = None

    @classmethod
    def of(
        cls, traced: Any, plain: Any, leaves: tuple[ArraySpec, ...], results: tuple[ArraySpec, ...]
    ) -> "TracedFunction":
        """Take a function as it was `traced` for differences, and `plain` for its own value."""
        jaxpr, count = traced.jaxpr, len(traced.consts)
        at_vertex = _replay(jaxpr, range(count), (), count)
        # Both traces met the same tracers. Their other constants may be made anew each time.
        places = {id(c): i for i, c in enumerate(traced.consts) if is_tracer(c)}
        sources = [places.get(id(c)) for c in plain.consts]
        if plain is traced or any(is_tracer(c) and id(c) not in places for c in plain.consts):
            return cls(jaxpr, leaves, results, at_vertex, at_vertex)
        own = [None if is_tracer(c) else c for c in plain.consts]
        return cls(jaxpr, leaves, results, at_vertex, _replay(plain.jaxpr, sources, own, count))

    def keep(self, results: list[jax.Array]) -> None:
        """Do nothing: what a traced function closes over is in its jaxpr."""

    def placement(self, mesh: jax.sharding.Mesh | None) -> tuple[Any, ...]:
        return (self.jaxpr,) if mesh is None else (self.jaxpr, naming(mesh))

    def own_value(self, capacity: int, element: CallArrays) -> list[Array]:
        if self.eager is None or is_traced(element):
            return self.value(capacity, element)
        return self.eager(*element.leaves[len(self.jaxpr.constvars) :])

    def _on(self, on_cpu: bool) -> "TracedFunction":
        return self if self.planned_for is None else self.planned_for(on_cpu)

    def run(self, element: CallArrays, checked: frozenset[int]) -> list[jax.Array]:
        def confined(program: TracedFunction, capacity: int, element: CallArrays) -> list[Array]:
            element, inside = confine(element, self.leaves, checked, None, strict=True)
            found = (program.with_doubts or program.own_value)(capacity, element)
            pairs = zip(found, self.results, strict=False)
            results = [jnp.asarray(result, spec.dtype) for result, spec in pairs]
            if is_traced(inside):
                results = [
                    jnp.where(inside, r, np.nan) if is_float(r.dtype) else r for r in results
                ]
            return [*results, *(jnp.where(inside, doubts, 0) for doubts in found[len(results) :])]

        def plan(on_cpu: bool) -> Tiling:
            program = self._on(on_cpu)
            return Tiling(functools.partial(confined, program), program.points, program.capacity)

        found = call_tiled(plan, element, self.request.method.mesh if self.request else None)
        if self.with_doubts is None or self.request is None:
            return found
        *results, doubts = found
        # A compiled estimate has `ok`, and with no callback it can go into JAX's persistent cache.
        if is_tracer(doubts) and self.request.method.error:
            return results
        return report(doubts, functools.partial(self.alarm.sound, self.request.subject), *results)

    def derived(self, request: Request) -> "TracedFunction":
        inputs, outputs = request.inputs, request.outputs
        _refuse_half_precision(inputs)
        check_compiler(self.jaxpr)
        precision = max(self.precision, epsilon(*(s.dtype for s in inputs.specs + outputs.specs)))
        if self.request is None:
            refuse_collectives(self.jaxpr, inputs.indices)
            warn_of_box(self.jaxpr, inputs.indices)
            inside = precisions(self.jaxpr, inputs.indices)
            precision = max(precision, *(inside[i] for i in outputs.indices))

        @functools.cache
        def planned_for(on_cpu: bool) -> TracedFunction:
            return self._on(on_cpu)._planned(request, precision, on_cpu)

        likely = planned_for(likely_on_cpu(mesh=request.method.mesh))
        return dataclasses.replace(likely, planned_for=planned_for)

    def _planned(self, request: Request, precision: float, on_cpu: bool) -> "TracedFunction":
        inputs, method = request.inputs, request.method
        chunk_size = 1 if draws_apart(self.jaxpr, inputs.indices) else method.chunk_size

        def planned(sharing: Sharing | None) -> "TracedFunction":
            cut = sharing is not None and isinstance(sharing.way, Cut)
            work = (
                sharing.way.at_vertex()
                if sharing and cut
                else operations_at_point(self.jaxpr, inputs.indices)
            )
            capacity = min(self.capacity, choose_capacity(work, method.mesh, on_cpu))
            # On an accelerator, a second copy of the function would repeat all its launches.
            one_place = not on_cpu and sharing is None
            together = one_place or (sharing and sharing.takes_last)
            points = request.points if together else request.at_once
            if sharing and sharing.one_by_one:
                capacity = min(capacity, max(points, jax.device_count()))
            answer = functools.partial(
                _answer, self, request, sharing, one_place, precision, 0 if chunk_size else capacity
            )
            return dataclasses.replace(
                self._answering(request, answer),
                points=self.points * points,
                capacity=chunk_size or capacity,
                precision=precision,
            )

        # chunk_size promises a number of whole points at once, which tables would not keep to.
        shareable = request.is_simplex and self.request is None and chunk_size is None
        plan = plan_sharing if on_cpu else plan_for_accelerator
        with jax.transfer_guard("allow"):  # Constant indices are read now, and not when it runs.
            sharing = plan(self.jaxpr, inputs, self.constants) if shareable else None
        if sharing is None or sharing.pays_eagerly(request.at_once):
            return planned(sharing)
        shared, whole = planned(sharing), planned(None)

        def answer(capacity: int, element: CallArrays) -> list[Array]:
            chosen = shared if is_traced(element) else whole
            return (chosen.with_doubts or chosen.evaluate)(min(capacity, chosen.capacity), element)

        return shared._answering(request, answer)

    def _answering(
        self, request: Request, answer: Callable[[int, CallArrays], list[Array]]
    ) -> "TracedFunction":
        """If `answer` checks, it ends in its doubts. Only `run` reads those."""
        specs = tuple(request.specs.flat())
        evaluate = lambda capacity, element: answer(capacity, element)[: len(specs)]
        return dataclasses.replace(
            self,
            results=specs,
            evaluate=evaluate,
            value=evaluate,
            eager=None,
            request=request,
            planned_for=None,
            with_doubts=answer if request.method.checks else None,
        )

    @contextlib.contextmanager
    def probing(
        self, element: CallArrays, inputs: VectorLayout
    ) -> Iterator[tuple[CallArrays, BatchFunction]]:
        # One point a call: calibration asks for few, in batches of ever new sizes.
        compiled = jax.jit(lambda leaves: self.evaluate(1, element._replace(leaves=leaves)))
        pairs = zip(precisions(self.jaxpr, inputs.indices), self.results, strict=True)
        coarsest = [max(inside, epsilon(spec.dtype)) for inside, spec in pairs]
        floats = [i for i, spec in enumerate(self.leaves) if is_float(spec.dtype)]

        def evaluate(elements: CallArrays, count: int) -> Evaluations:
            def one(k: int) -> list[Array]:
                parts = [elements.leaves[i] for i in floats]
                parts = [part[k % len(part)] for part in parts]
                parts = [p.astype(self.leaves[i].dtype) for p, i in zip(parts, floats, strict=True)]
                results = compiled(element.with_leaves(floats, parts).leaves)
                return [r if is_float(r.dtype) else np.zeros(r.shape) for r in results]

            columns = zip(*map(one, range(count)), strict=True)
            return Evaluations([np.array(column, np.float64) for column in columns], coarsest)

        fixed = [i for i in range(len(self.leaves)) if i not in floats]
        numeric = element.with_leaves(fixed, [np.zeros(())] * len(fixed))
        yield jax.tree.map(lambda array: np.asarray(array)[None], numeric), evaluate

    def float32(self, inputs: VectorLayout) -> Array | None:
        _refuse_half_precision(inputs)
        return float32_entries(inputs, np.dtype(np.float64))


def _replay(
    jaxpr: Any, sources: Sequence[int | None], own: Sequence[Any], hidden: int
) -> Callable[[int, CallArrays], list[Array]]:
    """Return the tiled function of a jaxpr. Its constants are leaves, or else its `own`."""

    def run(*leaves: Array) -> list[Array]:
        constants = [own[k] if i is None else leaves[i] for k, i in enumerate(sources)]
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves[hidden:])

    function = hide_references(run) if makes_references(jaxpr) else run
    return lambda capacity, element: function(*element.leaves)


def _refuse_half_precision(inputs: VectorLayout) -> None:
    for spec in inputs.specs:
        if spec.dtype.itemsize < 4:
            raise TypeError(
                f"{spec.name} has dtype {spec.dtype}, which holds about 3 digits: too few to "
                "take differences of. Cast it to float32."
            )


def _answer(
    program: TracedFunction,
    request: Request,
    sharing: Sharing | None,
    one_place: bool,
    precision: float,
    most: int,
    capacity: int,
    element: CallArrays,
) -> list[Array]:
    """Answer `request` for one element. What is concrete is planned and solved in NumPy."""
    inputs, method, same = request.inputs, request.method, program.value is program.evaluate
    evaluator = TileEvaluator(
        program.evaluate,
        program.points,
        capacity,
        element.bare(),
        inputs,
        request.outputs,
        at_x=program.own_value if same else program.evaluate,
        expected_precision=precision,
        mesh=method.mesh,
        sharing=sharing,
        may_jump=method.checks and may_jump(program.jaxpr, inputs.indices),
        may_kink=method.checks and may_kink(program.jaxpr, inputs.indices),
        most=most,
        one_place=one_place,
    )
    whole = [unsharded(element.leaves[i]) for i in inputs.indices]
    flat, found, _ = request.answer(evaluator, element.with_leaves(inputs.indices, whole), None)
    if method.value and not same:
        value = program.value(capacity, element.bare())
        flat = request.unflatten(flat)._replace(value=value).flat()
    return flat if found.causes is None else [*flat, found.causes]
