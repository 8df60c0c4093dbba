"""An `Evaluator` for one element of a traced function, under `vmap` a tile of points at a time."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._core.call import CallArrays
from jaxsimplex._kernels.arrays import (
    Array,
    concrete_to_numpy,
    is_traced,
    namespace,
    own_arithmetic,
    sharded_like,
    unsharded,
)
from jaxsimplex._kernels.simplex import Corners, pick_vertex
from jaxsimplex._stencils.frames import Frame
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import Stencil, check_moves, float32_entries
from jaxsimplex._stepsize.compiled import Compiled
from jaxsimplex._stepsize.evaluator import Centre, Evaluator, Found, Given, Points, Sampled
from jaxsimplex._traced.mesh import share_vertices
from jaxsimplex._traced.sharing.colours import Cut
from jaxsimplex._traced.sharing.plan import Sharing
from jaxsimplex._traced.sparingly import ACCELERATOR_SHARE, only_where
from jaxsimplex._traced.tiles import Tiled, loop_over_tiles, map_in_tiles, padded_size, tile_size


def _in_turn(points: Array, groups: int) -> Array:
    """Give the groups one of `points` in turn, as `(groups, each, n)`. The last fills any gap."""
    if len(points) == groups:
        return points
    points = jnp.concatenate([points, *[points[-1:]] * (-len(points) % groups)])
    return points.reshape(-1, groups, points.shape[-1]).swapaxes(0, 1)


@dataclasses.dataclass(frozen=True)
class TileEvaluator:
    """Evaluates the `outputs` with the `inputs` of an element replaced.

    Attributes:
        evaluate: The tiled function of an element.
        weight: The points of the user's function that one of its calls holds at once.
        capacity: How many of those may be evaluated at once.
        at_x: What gives the results at x itself, which may round otherwise.
        expected_precision: That of the values, which the jaxpr shows beforehand.
        most: The capacity of a whole tile, of which a search has more than its element's share.
        one_place: Whether all points go through one copy of the function, which compiles sooner.
    """

    evaluate: Callable[[int, CallArrays], list[Array]]
    weight: int
    capacity: int
    element: CallArrays
    inputs: VectorLayout
    outputs: VectorLayout
    at_x: Callable[[int, CallArrays], list[Array]]
    expected_precision: float
    mesh: jax.sharding.Mesh | None = None
    sharing: Sharing | None = None
    frame: Frame | None = None
    may_jump: bool = False
    may_kink: bool = False
    most: int = 0
    one_place: bool = False
    policy = Compiled()

    @property
    def float32(self) -> Array | None:
        return None if self.frame else float32_entries(self.inputs, self.inputs.dtype)

    def check_moves(self, nearby: Neighbourhood, stencil: Stencil) -> None:
        if not is_traced(stencil):
            check_moves(self.inputs, nearby, stencil, self.float32)

    def centre(self) -> Centre:
        results = self.at_x(self.capacity, self.element)
        value = self.outputs.join(list(map(unsharded, results)), self.outputs.dtype)
        return Centre(results, value, self.expected_precision)

    def with_centre(self, x: Array, points: Points, results: bool) -> tuple[Centre, Sampled]:
        if results:
            return self.centre(), self.values(points)
        if points.extra is None:
            return Centre([], None, self.expected_precision), self.values(points)
        # As one more point in a tile, x needs no copy of the function to itself.
        x = self.frame.origin if self.frame else x
        extra = namespace(points.extra, x).concatenate([points.extra, x[None]])
        found = self.values(points._replace(extra=extra))
        centre = Centre([], found.extra[-1], self.expected_precision)
        return centre, found._replace(extra=found.extra[:-1])

    def about(self, centre: Centre) -> "TileEvaluator":
        return self

    def through(self, frame: Frame | None) -> "TileEvaluator":
        return dataclasses.replace(self, frame=frame, sharing=None if frame else self.sharing)

    def only(
        self,
        elements: Array,
        work: Callable[[Evaluator, Given], Found],
        given: Given,
        otherwise: Found,
    ) -> Found:
        # A cut gives no values but its vertices, so other points need a copy of their own.
        is_cut = self.sharing is not None and isinstance(self.sharing.way, Cut)
        capacity = max(self.capacity, min(ACCELERATOR_SHARE * self.capacity, self.most))
        probing = dataclasses.replace(self, capacity=capacity, one_place=not is_cut)

        @own_arithmetic()
        def on_element(tree: tuple[CallArrays, Frame | None, Given]) -> Found:
            return work(dataclasses.replace(probing, element=tree[0], frame=tree[1]), tree[2])

        n = self.inputs.size
        axes = n if self.frame is None else self.frame.origin.shape[-1]
        tree, numbers = (self.element, self.frame, given), n * (4 * axes + 8)  # Those of a round.
        return only_where(elements, on_element, tree, otherwise, numbers)

    def values(self, points: Points) -> Sampled:
        corners, moves = points.corners, points.moves
        sharing, (groups, n) = self.sharing if moves is None else None, corners.moved.shape
        others = [part for part in (corners.last, points.extra) if part is not None]
        together = moves is None and (self.one_place or (sharing and sharing.takes_last))
        found: Array = None
        # A `custom_vmap` rule in the function is only traced now.
        with jax.default_matmul_precision("highest"):
            if others and together:
                whole = jnp.concatenate(others)
                corners = corners._replace(last=_in_turn(whole, groups))
                values, count = self._group_values(corners, None, sharing)
                values = concrete_to_numpy(values)
                moved = values[:, :n]
                found = values[:, n:].swapaxes(0, 1).reshape(-1, values.shape[-1])[: len(whole)]
            else:
                # Apart from the others, so that their tiles need one select and stay n wide.
                values, count = self._group_values(corners._replace(last=None), moves, sharing)
                moved = concrete_to_numpy(values)
                if others:
                    found = concrete_to_numpy(self._at(jnp.concatenate(others)))
                    tile = tile_size(len(found), self.weight, self.capacity)
                    count += padded_size(len(found), tile)
        lasts = 0 if points.corners.last is None else groups
        extra = None if points.extra is None else found[lasts:]
        return Sampled(moved, found[:lasts] if lasts else None, np.int32(count), extra)

    def _at(self, points: Array) -> Array:
        def at_point(capacity: int, point: Array) -> list[Array]:
            return [self._value_at(capacity, self.element, self.frame, point)]

        return map_in_tiles(at_point, [True], len(points), self.weight)(self.capacity, points)[0]

    def _element_at(self, element: CallArrays, point: Array) -> CallArrays:
        indices = self.inputs.indices
        parts = zip(self.inputs.split_and_cast(point), indices, strict=True)
        return element.with_leaves(indices, [sharded_like(x, element.leaves[i]) for x, i in parts])

    def _joined(self, results: list[Array]) -> Array:
        return jnp.asarray(self.outputs.join(list(map(unsharded, results)), self.outputs.dtype))

    def _value_at(
        self, capacity: int, element: CallArrays, frame: Frame | None, point: Array
    ) -> Array:
        point = point if frame is None else frame.lift(point)
        return self._joined(self.evaluate(capacity, self._element_at(element, point)))

    def _in_full(
        self, moves: np.ndarray | None, element: CallArrays, frame: Frame | None, size: int
    ) -> Tiled:
        """Return the tiled function of a group's indices and corners."""

        def build(corners: Corners, index: Array) -> Array:
            point = corners.base
            for coordinate in [index] if moves is None else jnp.asarray(moves)[:, index]:
                point = pick_vertex(corners._replace(base=point), coordinate)
            return point

        def on_tile(
            capacity: int, indices: Array, base: Array, moved: Array, last: Array = None
        ) -> list[Array]:
            # Else XLA stores the mask of moved coordinates, which is cheaper to make anew.
            indices, corners = jax.lax.optimization_barrier((indices, Corners(base, moved, last)))
            vertices = jax.vmap(functools.partial(build, corners))(indices)
            return [jax.vmap(functools.partial(self._value_at, capacity, element, frame))(vertices)]

        return loop_over_tiles(on_tile, [True, False, False], size, self.weight)

    def _shared(self, sharing: Sharing, element: CallArrays, most: int) -> Tiled:
        """Likewise, but do once the work that the vertices of a simplex have in common."""

        def on_simplex(
            capacity: int, indices: Array, base: Array, moved: Array, last: Array = None
        ) -> list[Array]:
            leaves_at = lambda point: self._element_at(element, point).leaves
            results_at = sharing.way.prepare(leaves_at, Corners(base, moved, last))
            on_tile = lambda _, indices: [self._joined(results_at(indices))]
            return loop_over_tiles(on_tile, [True], len(indices), 1)(min(capacity, most), indices)

        return on_simplex

    def _group_values(
        self, corners: Corners, moves: np.ndarray | None, sharing: Sharing | None
    ) -> tuple[Array, int]:
        """Return values `(k, P, m)`, and how many points that took."""
        (groups, n), devices = corners.moved.shape, self.mesh.size if self.mesh else 1
        others = 0 if corners.last is None else corners.last.size // (groups * n)
        size = n + others if moves is None else moves.shape[1]
        order, most = sharing.way.schedule(size) if sharing else (None, sys.maxsize)
        share = math.ceil(size / devices)
        weight = share * self.weight

        def on_indices(tree: tuple[CallArrays, Frame | None, list[Array]], indices: Array) -> Array:
            element, frame, arrays = tree
            on_group = (
                self._shared(sharing, element, most)
                if sharing
                else self._in_full(moves, element, frame, share)
            )
            on_all = map_in_tiles(on_group, [False] + [True] * len(arrays), groups, weight)
            return on_all(
                self.capacity, indices if order is None else jnp.asarray(order)[indices], *arrays
            )[0]

        tree = (
            self.element,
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
