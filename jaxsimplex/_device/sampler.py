"""A `Sampler` for one row of a traced function, under `vmap` a tile of points at a time."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._adapt.probing import choose
from jaxsimplex._device.mesh import share_vertices
from jaxsimplex._device.tiles import Tiled, loop_over_tiles, map_in_tiles, padded_size, tile_size
from jaxsimplex._kernels.arrays import Array, concrete_to_numpy, is_tracer, sharded_like, unsharded
from jaxsimplex._kernels.simplex import Corners, pick_vertex
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.problem import CallArrays, VectorLayout
from jaxsimplex._plan.sampling import Found, Given, Points, Sampled, Sampler
from jaxsimplex._plan.stencil import float32_entries
from jaxsimplex._sharing.plan import Sharing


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
        corners, sharing = points.corners, self.sharing if points.moves is None else None
        together = sharing is not None and sharing.takes_last and corners.last is not None
        on_groups = corners if together else corners._replace(last=None)
        values, count = self._group_values(on_groups, points.moves, sharing)
        moved, last = concrete_to_numpy(values), None
        if together:
            moved, last = moved[:, :-1], moved[:, -1]
        # Apart from the others, so that their tiles need one select and stay n wide.
        apart = [p for p in (None if together else corners.last, points.spare) if p is not None]
        spare = None
        if apart:
            found = concrete_to_numpy(
                self._at(jnp.concatenate(apart) if apart[1:] else jnp.asarray(apart[0]))
            )
            count += padded_size(len(found), tile_size(len(found), self.weight, self.capacity))
            if points.spare is not None:
                found, spare = found[: -len(points.spare)], found[-len(points.spare) :]
            last = found if len(found) else last
        return Sampled(moved, last, np.int32(count), spare)

    def _at(self, points: Array) -> Array:
        def at_point(capacity: int, point: Array) -> list[Array]:
            return [self._value_at(capacity, self.row, self.frame, point)]

        return map_in_tiles(at_point, [True], len(points), self.weight)(self.capacity, points)[0]

    def _row_at(self, row: CallArrays, point: Array) -> CallArrays:
        indices = self.inputs.indices
        parts = zip(self.inputs.split_and_cast(point), indices, strict=True)
        return row.with_leaves(indices, [sharded_like(x, row.leaves[i]) for x, i in parts])

    def _joined(self, results: list[Array]) -> Array:
        return jnp.asarray(self.outputs.join(list(map(unsharded, results)), self.outputs.dtype))

    def _value_at(self, capacity: int, row: CallArrays, frame: Frame | None, point: Array) -> Array:
        point = point if frame is None else frame.lift(point)
        return self._joined(self.evaluate(capacity, self._row_at(row, point)))

    def _in_full(
        self, moves: np.ndarray | None, row: CallArrays, frame: Frame | None, size: int
    ) -> Tiled:
        """Return the tiled function of a group's indices and corners."""

        def build(corners: Corners, index: Array) -> Array:
            point = corners.base
            for coordinate in [index] if moves is None else jnp.asarray(moves)[:, index]:
                point = pick_vertex(corners._replace(base=point), coordinate)
            return point

        def on_tile(capacity: int, indices: Array, base: Array, moved: Array) -> list[Array]:
            # Else XLA stores the mask of moved coordinates, which is cheaper to make anew.
            indices, base, moved = jax.lax.optimization_barrier((indices, base, moved))
            vertices = jax.vmap(functools.partial(build, Corners(base, moved, None)))(indices)
            return [jax.vmap(functools.partial(self._value_at, capacity, row, frame))(vertices)]

        return loop_over_tiles(on_tile, [True, False, False], size, self.weight)

    def _shared(self, sharing: Sharing, row: CallArrays, most: int) -> Tiled:
        """Likewise, but do once the work that the vertices of a simplex have in common."""

        def on_simplex(
            capacity: int, indices: Array, base: Array, moved: Array, last: Array = None
        ) -> list[Array]:
            leaves_at = lambda point: self._row_at(row, point).leaves
            results_at = sharing.way.prepare(leaves_at, Corners(base, moved, last))
            on_tile = lambda _, indices: [self._joined(results_at(indices))]
            return loop_over_tiles(on_tile, [True], len(indices), 1)(min(capacity, most), indices)

        return on_simplex

    def _group_values(
        self, corners: Corners, moves: np.ndarray | None, sharing: Sharing | None
    ) -> tuple[Array, int]:
        """Return values `(k, P, m)`, and how many points that took."""
        (groups, n), devices = corners.moved.shape, self.mesh.size if self.mesh else 1
        size = n + (corners.last is not None) if moves is None else moves.shape[1]
        order, most = sharing.way.schedule(size) if sharing else (None, sys.maxsize)
        share = math.ceil(size / devices)
        weight = share * self.weight

        def on_indices(tree: tuple[CallArrays, Frame | None, list[Array]], indices: Array) -> Array:
            row, frame, arrays = tree
            on_group = (
                self._shared(sharing, row, most)
                if sharing
                else self._in_full(moves, row, frame, share)
            )
            on_all = map_in_tiles(on_group, [False] + [True] * len(arrays), groups, weight)
            return on_all(
                self.capacity, indices if order is None else jnp.asarray(order)[indices], *arrays
            )[0]

        tree = (
            self.row,
            self.frame,
            [jnp.asarray(corner) for corner in corners if corner is not None],
        )
        if self.mesh is None:
            values = on_indices(tree, jnp.arange(size, dtype=np.int32))
        else:
            values = share_vertices(on_indices, tree, size, share, self.mesh)
        together = tile_size(groups, weight, self.capacity)
        tile = tile_size(share, self.weight, min(most, max(1, self.capacity // together)))
        count = devices * padded_size(groups, together) * padded_size(share, tile)
        return values if order is None else values[:, np.argsort(order)], count
