"""A `Sampler` for one row of a traced function, under `vmap` a tile of points at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._adapt.probing import choose
from jaxsimplex._device.mesh import share_vertices
from jaxsimplex._device.tiles import Tiled, loop_over_tiles, map_in_tiles, padded_size, tile_size
from jaxsimplex._kernels.arrays import Array, concrete_to_numpy, is_tracer
from jaxsimplex._kernels.simplex import Corners, pick_vertex
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.problem import CallArrays, VectorLayout
from jaxsimplex._plan.sampling import Found, Given, Points, Sampled, Sampler
from jaxsimplex._plan.stencil import float32_entries
from jaxsimplex._sharing.colours import Sharing


@dataclasses.dataclass(frozen=True)
class TileSampler:
    """Evaluates the `outputs` with the `inputs` of a row replaced.

    Attributes:
        evaluate: The tiled function of a row.
        weight: The points of the user's function that one of its calls holds at once.
        capacity: How many of those may be evaluated at once.
        at_x: What gives the results at x itself, if that rounds otherwise.
    """

    evaluate: Callable[[int, CallArrays], list[Array]]
    weight: int
    capacity: int
    row: CallArrays
    inputs: VectorLayout
    outputs: VectorLayout
    at_x: Callable[[int, CallArrays], list[Array]] | None = None
    precision: float = 0.0
    mesh: jax.sharding.Mesh | None = None
    sharing: Sharing | None = None
    frame: Frame | None = None
    strict = True
    on_host = False

    @property
    def dtype(self) -> np.dtype:
        return self.inputs.dtype

    @property
    def float32(self) -> Array | None:
        return None if self.frame else float32_entries(self.inputs, self.dtype)

    def centre(self, needed: bool, ahead: Any) -> tuple[list[Array], float]:
        return (self.at_x or self.evaluate)(
            self.capacity, self.row
        ) if needed else [], self.precision

    def through(self, frame: Frame | None) -> "TileSampler":
        return dataclasses.replace(self, frame=frame, sharing=None if frame else self.sharing)

    def only(
        self, rows: Array, work: Callable[[Sampler, Given], Found], given: Given, otherwise: Found
    ) -> Found:
        """The loops of `work` take no turn unless a row of the tile needs one."""
        if not is_tracer(rows) and not rows:
            return otherwise
        # Probes are few, and not worth compiling shared work for.
        return choose(rows, work(dataclasses.replace(self, sharing=None), given), otherwise)

    def values(self, points: Points) -> Sampled:
        values, count = self._moved_values(points)
        if points.corners.last is None:
            return Sampled(concrete_to_numpy(values), None, np.int32(count))
        # Apart from the others, so that their tiles need one select and stay n wide.
        last = jnp.asarray(points.corners.last)
        count += padded_size(len(last), tile_size(len(last), self.weight, self.capacity))
        return Sampled(concrete_to_numpy(values), concrete_to_numpy(self.at(last)), np.int32(count))

    def at(self, points: Array) -> Array:
        def at_point(capacity: int, point: Array) -> list[Array]:
            return [self._value_at(capacity, self.row, self.frame, point)]

        return map_in_tiles(at_point, [True], len(points), self.weight)(self.capacity, points)[0]

    def _row_at(self, row: CallArrays, point: Array) -> CallArrays:
        pairs = zip(self.inputs.split(point), self.inputs.specs, strict=True)
        return row.with_leaves(self.inputs.indices, [x.astype(spec.dtype) for x, spec in pairs])

    def _joined(self, results: list[Array]) -> Array:
        return jnp.asarray(self.outputs.join(results, self.outputs.dtype))

    def _value_at(self, capacity: int, row: CallArrays, frame: Frame | None, point: Array) -> Array:
        point = point if frame is None else frame.lift(point)
        return self._joined(self.evaluate(capacity, self._row_at(row, point)))

    def _shared(self, sharing: Sharing, row: CallArrays) -> Tiled:
        """Return the tiled function of one simplex that does its vertices' common work once."""

        def on_simplex(capacity: int, base: Array, moved: Array, indices: Array) -> list[Array]:
            results_at = sharing.prepare(lambda x: self._row_at(row, x).leaves, base, moved)

            def at_vertex(capacity: int, index: Array) -> list[Array]:
                return [self._joined(results_at(index))]

            return map_in_tiles(at_vertex, [True], len(indices), 1)(capacity, indices)

        return on_simplex

    def _moved_values(self, points: Points) -> tuple[Array, int]:
        """Return values `(k, P, m)` at all points but the last ones, and how many that took."""
        (groups, n), moves = points.corners.moved.shape, points.moves
        size, devices = n if moves is None else moves.shape[1], self.mesh.size if self.mesh else 1
        share = math.ceil(size / devices)
        weight = share * self.weight

        def build(base: Array, moved: Array, index: Array) -> Array:
            for coordinate in [index] if moves is None else jnp.asarray(moves)[:, index]:
                base = pick_vertex(Corners(base, moved, None), coordinate)
            return base

        def on_indices(
            tree: tuple[CallArrays, Frame | None, Array, Array], indices: Array
        ) -> Array:
            row, frame, *pair = tree

            def on_tile(capacity: int, base: Array, moved: Array, indices: Array) -> list[Array]:
                # Else XLA stores the mask of moved coordinates, which is cheaper to make anew.
                indices, base, moved = jax.lax.optimization_barrier((indices, base, moved))
                vertices = jax.vmap(functools.partial(build, base, moved))(indices)
                return [jax.vmap(functools.partial(self._value_at, capacity, row, frame))(vertices)]

            on_group = loop_over_tiles(on_tile, [False, False, True], share, self.weight)
            if self.sharing and moves is None:
                on_group = self._shared(self.sharing, row)
            on_all = map_in_tiles(on_group, [True, True, False], groups, weight)
            return on_all(self.capacity, *pair, indices)[0]

        base, moved = map(jnp.asarray, points.corners[:2])
        tree = (self.row, self.frame, base, moved)
        if self.mesh is None:
            values = on_indices(tree, jnp.arange(size, dtype=np.int32))
        else:
            values = share_vertices(on_indices, tree, size, share, self.mesh)
        together = tile_size(groups, weight, self.capacity)
        tile = tile_size(share, self.weight, max(1, self.capacity // together))
        return values, devices * padded_size(groups, together) * padded_size(share, tile)
