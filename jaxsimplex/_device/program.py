"""The device path: a traced function, evaluated under `vmap` a tile of vertices at a time."""

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._device.capacity import choose_capacity
from jaxsimplex._device.hazards import check_compiler, draws_apart, precisions
from jaxsimplex._device.mesh import share_vertices
from jaxsimplex._device.references import hide_references, makes_references
from jaxsimplex._device.tiles import (
    Tiled,
    call_tiled,
    loop_over_tiles,
    map_in_tiles,
    padded_size,
    tile_size,
)
from jaxsimplex._kernels.arrays import (
    Array,
    concrete_to_numpy,
    epsilon,
    is_float,
    is_traced,
    is_tracer,
    own_arithmetic,
)
from jaxsimplex._kernels.simplex import Corners, pick_vertex
from jaxsimplex._plan.bounds import confine
from jaxsimplex._plan.problem import (
    ArraySpec,
    CallArrays,
    JacobianRequest,
    SmoothingRequest,
    VectorLayout,
)
from jaxsimplex._plan.program import Evaluations, Evaluator
from jaxsimplex._plan.radius import locate
from jaxsimplex._plan.scatter import scatter_points
from jaxsimplex._plan.solve import Values, answer, solve
from jaxsimplex._plan.stencil import build_stencil, check_moves, float32_entries
from jaxsimplex._sharing.colours import Sharing, plan_sharing
from jaxsimplex._sharing.work import operations_at_point


@dataclasses.dataclass(frozen=True)
class DeviceProgram:
    """A `Program` that XLA runs.

    Attributes:
        jaxpr: The user's function, with its constants as leading inputs.
        evaluate: The tiled function of a row that gives the results, fit to be differenced.
        value: The same, as the user would compute them.
        points: How many points of the user's function one row can evaluate at once.
        capacity: How many of them are evaluated at once.
        precision: That of the narrowest array that has been differenced.
        eager: The user's function itself, for a concrete row. Outside `jit`, a replay of its
            trace may round differently.
        staged: Whether `evaluate` is a derivative or a scatter of `jaxpr`, and not `jaxpr` itself.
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
    staged: bool = False

    @classmethod
    def of(
        cls, traced: Any, plain: Any, leaves: tuple[ArraySpec, ...], results: tuple[ArraySpec, ...]
    ) -> "DeviceProgram":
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

    def run(self, row: CallArrays, checked: frozenset[int]) -> list[jax.Array]:
        def confined(capacity: int, row: CallArrays) -> list[Array]:
            row, inside = confine(row, self.leaves, checked, None, strict=True)
            if self.eager is None or is_traced(row):
                results = self.value(capacity, row)
            else:
                results = self.eager(*row.leaves[len(self.jaxpr.constvars) :])
            pairs = zip(results, self.results, strict=True)
            results = [jnp.asarray(result, spec.dtype) for result, spec in pairs]
            if not is_traced(inside):
                return results
            return [jnp.where(inside, r, np.nan) if is_float(r.dtype) else r for r in results]

        return call_tiled(confined, self.points, self.capacity, row)

    def derived(self, request: JacobianRequest) -> "DeviceProgram":
        dtypes = [spec.dtype for spec in request.inputs.specs + request.outputs.specs]
        precision = max(self.precision, epsilon(*dtypes))
        if not self.staged:
            inside = precisions(self.jaxpr, request.inputs.indices)
            precision = max(precision, *(inside[i] for i in request.outputs.indices))
        method, apart = request.method, draws_apart(self.jaxpr, request.inputs.indices)

        def planned(sharing: Sharing | None) -> "DeviceProgram":
            evaluate = functools.partial(_derive, self, request, sharing, precision)
            program = self._staged(request, evaluate, method.mesh, sharing)
            capacity = 1 if apart else method.chunk_size or program.capacity
            return dataclasses.replace(program, capacity=capacity, precision=precision)

        # chunk_size promises a number of whole points at once, which tables would not keep to.
        shareable = not self.staged and method.chunk_size is None and not apart
        sharing = plan_sharing(self.jaxpr, request.inputs) if shareable else None
        if sharing is None or sharing.pays_eagerly(request.simplices):
            return planned(sharing)
        shared, whole = planned(sharing), planned(None)

        def evaluate(capacity: int, row: CallArrays) -> list[Array]:
            if is_traced(row):
                return shared.evaluate(capacity, row)
            return whole.evaluate(min(capacity, whole.capacity), row)

        return dataclasses.replace(shared, evaluate=evaluate, value=evaluate)

    def scattered(self, scatter: SmoothingRequest) -> "DeviceProgram":
        return self._staged(scatter, functools.partial(_scatter, self, scatter), None)

    def _staged(
        self,
        stage: JacobianRequest | SmoothingRequest,
        evaluate: Callable[[int, CallArrays], list[Array]],
        mesh: jax.sharding.Mesh | None,
        sharing: Sharing | None = None,
    ) -> "DeviceProgram":
        _refuse_half_precision(stage.inputs)
        check_compiler(self.jaxpr)
        indices = stage.inputs.indices
        operations = sharing.at_vertex() if sharing else operations_at_point(self.jaxpr, indices)
        capacity = 1 if draws_apart(self.jaxpr, indices) else choose_capacity(operations, mesh)
        return dataclasses.replace(
            self,
            results=stage.answer_specs(),
            evaluate=evaluate,
            value=evaluate,
            eager=None,
            staged=True,
            points=self.points * stage.at_once,
            capacity=min(self.capacity, capacity),
        )

    @contextlib.contextmanager
    def probing(
        self, row: CallArrays, inputs: VectorLayout
    ) -> Iterator[tuple[CallArrays, Evaluator]]:
        # One point a call: calibration asks for few, in batches of ever new sizes.
        compiled = jax.jit(lambda leaves: self.evaluate(1, row._replace(leaves=leaves)))
        pairs = zip(precisions(self.jaxpr, inputs.indices), self.results, strict=True)
        coarsest = [max(inside, epsilon(spec.dtype)) for inside, spec in pairs]
        floats = [i for i, spec in enumerate(self.leaves) if is_float(spec.dtype)]

        def evaluate(rows: CallArrays, count: int) -> Evaluations:
            def one(k: int) -> list[Array]:
                parts = [rows.leaves[i] for i in floats]
                parts = [part[k % len(part)] for part in parts]
                parts = [p.astype(self.leaves[i].dtype) for p, i in zip(parts, floats, strict=True)]
                results = compiled(row.with_leaves(floats, parts).leaves)
                return [r if is_float(r.dtype) else np.zeros(r.shape) for r in results]

            columns = zip(*map(one, range(count)), strict=True)
            return Evaluations([np.array(column, np.float64) for column in columns], coarsest)

        fixed = [i for i in range(len(self.leaves)) if i not in floats]
        numeric = row.with_leaves(fixed, [np.zeros(())] * len(fixed))
        yield jax.tree.map(lambda array: np.asarray(array)[None], numeric), evaluate

    def float32(self, inputs: VectorLayout) -> Array | None:
        _refuse_half_precision(inputs)
        return float32_entries(inputs, np.dtype(np.float64))


def _replay(
    jaxpr: Any, sources: Sequence[int | None], own: Sequence[Any], hidden: int
) -> Callable[[int, CallArrays], list[Array]]:
    """Return the tiled function of a jaxpr, whose constants are leaves of the row or its `own`."""

    def run(*leaves: Array) -> list[Array]:
        constants = [own[k] if i is None else leaves[i] for k, i in enumerate(sources)]
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves[hidden:])

    function = hide_references(run) if makes_references(jaxpr) else run
    return lambda capacity, row: function(*row.leaves)


def _refuse_half_precision(inputs: VectorLayout) -> None:
    for spec in inputs.specs:
        if spec.dtype.itemsize < 4:
            raise TypeError(
                f"{spec.name} has dtype {spec.dtype}, which holds about 3 digits: too few to "
                "take differences of. Cast it to float32."
            )


def _row_at(inputs: VectorLayout, row: CallArrays, point: Array) -> CallArrays:
    pairs = zip(inputs.split(point), inputs.specs, strict=True)
    return row.with_leaves(inputs.indices, [part.astype(spec.dtype) for part, spec in pairs])


def _value_at(
    program: DeviceProgram,
    stage: JacobianRequest | SmoothingRequest,
    capacity: int,
    row: CallArrays,
    point: Array,
) -> Array:
    results = program.evaluate(capacity, _row_at(stage.inputs, row, point))
    return jnp.asarray(stage.outputs.join(results, stage.outputs.dtype))


def _values_at(
    program: DeviceProgram,
    stage: JacobianRequest | SmoothingRequest,
    capacity: int,
    row: CallArrays,
    points: Array,
) -> Array:
    def at_point(capacity: int, point: Array) -> list[Array]:
        return [_value_at(program, stage, capacity, row, point)]

    return map_in_tiles(at_point, [True], len(points), program.points)(capacity, points)[0]


def _shared(sharing: Sharing, request: JacobianRequest, row: CallArrays) -> Tiled:
    """Return the tiled function of one simplex that does its vertices' common work once."""
    outputs = request.outputs

    def on_simplex(capacity: int, base: Array, moved: Array, indices: Array) -> list[Array]:
        results_at = sharing.prepare(lambda x: _row_at(request.inputs, row, x).leaves, base, moved)

        def at_vertex(capacity: int, index: Array) -> list[Array]:
            return [jnp.asarray(outputs.join(results_at(index), outputs.dtype))]

        return map_in_tiles(at_vertex, [True], len(indices), 1)(capacity, indices)

    return on_simplex


def _moved_values(
    program: DeviceProgram,
    request: JacobianRequest,
    sharing: Sharing | None,
    capacity: int,
    row: CallArrays,
    corners: Corners,
) -> tuple[Array, int]:
    """Return values `(k, n, m)` at all vertices but the last, and the points that took."""
    n, mesh = request.inputs.size, request.method.mesh
    devices = 1 if mesh is None else mesh.size
    share = math.ceil(n / devices)
    points = share * program.points

    def on_indices(tree: tuple[CallArrays, Array, Array], indices: Array) -> Array:
        row, *pair = tree

        def on_tile(capacity: int, base: Array, moved: Array, indices: Array) -> list[Array]:
            # Else XLA stores the mask of moved coordinates, which is cheaper to make anew.
            indices, base, moved = jax.lax.optimization_barrier((indices, base, moved))
            build = functools.partial(pick_vertex, Corners(base, moved, None))
            at_point = functools.partial(_value_at, program, request, capacity, row)
            return [jax.vmap(at_point)(jax.vmap(build)(indices))]

        in_full = loop_over_tiles(on_tile, [False, False, True], share, program.points)
        on_simplex = _shared(sharing, request, row) if sharing else in_full
        on_all = map_in_tiles(on_simplex, [True, True, False], request.simplices, points)
        return on_all(capacity, *pair, indices)[0]

    tree = (row, jnp.asarray(corners.base), jnp.asarray(corners.moved))
    if mesh is None:
        values = on_indices(tree, jnp.arange(n, dtype=np.int32))
    else:
        values = share_vertices(on_indices, tree, n, share, mesh)
    together = tile_size(request.simplices, points, capacity)
    tile = tile_size(share, program.points, max(1, capacity // together))
    return values, devices * padded_size(request.simplices, together) * padded_size(share, tile)


def _derive(
    program: DeviceProgram,
    request: JacobianRequest,
    sharing: Sharing | None,
    precision: float,
    capacity: int,
    row: CallArrays,
) -> list[Array]:
    """Answer `request` for one row. What is concrete is planned and solved in NumPy."""
    method, inputs, outputs = request.method, request.inputs, request.outputs
    needs_centre = request.value or request.error or method.stencil == "coordinate"
    results = program.evaluate(capacity, row) if needs_centre else []

    site = locate(request, row, inputs.dtype, precision, results)
    float32 = float32_entries(inputs, inputs.dtype)
    stencil = build_stencil(method, site, request.error, float32)
    if not is_traced(stencil):
        check_moves(inputs, site, stencil, float32)
    values, count = _moved_values(program, request, sharing, capacity, row, stencil.corners)
    last_values = None
    if stencil.corners.last is not None:
        # Apart from the others, so that their tiles need one select and stay n wide.
        last = jnp.asarray(stencil.corners.last)
        last_values = concrete_to_numpy(_values_at(program, request, capacity, row, last))
        count += padded_size(len(last), tile_size(len(last), program.points, capacity))

    centre = outputs.join(results, outputs.dtype) if needs_centre else None
    noise = outputs.join(row.noise, outputs.dtype)
    solution = solve(
        stencil,
        method.order,
        Values(concrete_to_numpy(values), last_values, centre),
        precision,
        noise,
    )
    if request.value and program.value is not program.evaluate:
        results = program.value(capacity, row)
    return answer(request, results, solution, np.int32(count + needs_centre))


def _scatter(
    program: DeviceProgram, scatter: SmoothingRequest, capacity: int, row: CallArrays
) -> list[Array]:
    inputs = scatter.inputs
    float32 = float32_entries(inputs, inputs.dtype)
    points, moves = scatter_points(scatter, row, inputs.dtype, float32, strict=True)
    values = _values_at(program, scatter, capacity, row, jnp.asarray(points))
    values = values.reshape(scatter.answer_specs()[0].shape)
    with own_arithmetic():
        return [jnp.where(moves, values - values[:, -1:], np.nan)]
