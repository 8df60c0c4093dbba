"""An `Evaluator` for a block of elements in NumPy, a bounded number of points at a time."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.program import BatchFunction, Evaluations
from jaxsimplex._kernels.arrays import Array
from jaxsimplex._stencils.frames import Frame
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import Stencil, check_moves
from jaxsimplex._stepsize.by_entry import ByEntry
from jaxsimplex._stepsize.evaluator import (
    CENTRE,
    PROBE,
    Centre,
    Evaluator,
    Found,
    Given,
    Points,
    Sampled,
)

TILE_NUMBERS = 2**19
"""The size of a tile of points on the host: 4 MiB in float64."""

# Enough to keep the workers of an executor busy, however large one point is.
_MIN_TILE_POINTS = 64

FLOAT64 = np.dtype(np.float64)


def take_elements(tree: Given, elements: np.ndarray) -> Given:
    taken: Given = jax.tree.map(lambda array: array if len(array) == 1 else array[elements], tree)
    return taken


def _scattered(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Put the values at the places that were wanted, and NaN at the others."""
    shape = (*wanted.shape, values.shape[-1])
    if len(values) == wanted.size:
        return values.reshape(shape)
    whole = np.full(shape, np.nan)
    whole[wanted] = values
    return whole


@functools.lru_cache(8)
def _layout(k: int, size: int, has_last: bool, extra: int) -> tuple[Array, ...]:
    """Return for each point of an element: its source, its source of moved coordinates, its move.

    Those are numbered as k bases, k moved corners, k last vertices, and the check points.
    """
    group, place = np.divmod(np.arange(k * (size + has_last), dtype=np.int32), size + has_last)
    extras, is_last = 3 * k + np.arange(extra, dtype=np.int32), place == size
    source, target = group + 2 * k * is_last, group + k * (1 + is_last)
    place = np.append(np.minimum(place, size - 1), 0 * extras)
    return np.append(source, extras), np.append(target, extras), place


@dataclasses.dataclass(frozen=True)
class NumpyEvaluator:
    """Evaluates the `outputs` with the `inputs` of `count` elements replaced.

    Attributes:
        raises: Whether an exception can reach the user as it is. From a callback it cannot.
        alive: Marks the elements whose centre has not failed. The others get no points.
    """

    evaluate: BatchFunction
    element: CallArrays
    count: int
    inputs: VectorLayout
    outputs: VectorLayout
    raises: bool = False
    float32: Array | None = None
    expected_precision: float | None = None
    frame: Frame | None = None
    alive: Array = np.True_
    policy = ByEntry()
    may_jump = may_kink = True

    def check_moves(self, nearby: Neighbourhood, stencil: Stencil) -> None:
        if self.raises:
            check_moves(self.inputs, nearby, stencil, self.float32)

    def _centre(self, found: Evaluations) -> Centre:
        precision = max(found.precisions[i] for i in self.outputs.indices)
        return Centre(found.results, self.outputs.join(found.results, FLOAT64), precision)

    def centre(self) -> Centre:
        return self._centre(self.evaluate(self.element, self.count))

    def with_centre(self, x: Array, points: Points, results: bool) -> tuple[Centre, Sampled]:
        sampled, at_x = self._sample(points, x)
        return self.centre() if at_x is None else self._centre(at_x), sampled

    def about(self, centre: Centre) -> "NumpyEvaluator":
        alive = np.isfinite(centre.value).any(-1)
        return self if alive.all() else dataclasses.replace(self, alive=alive[:, None, None])

    def values(self, points: Points) -> Sampled:
        return self._sample(points, None)[0]

    def through(self, frame: Frame | None) -> "NumpyEvaluator":
        return self if frame is self.frame else dataclasses.replace(self, frame=frame)

    def only(
        self,
        elements: Array,
        work: Callable[[Evaluator, Given], Found],
        given: Given,
        otherwise: Found,
    ) -> Found:
        chosen = np.flatnonzero(np.broadcast_to(elements, self.count))
        if not len(chosen):
            return otherwise
        element, frame, given = take_elements((self.element, self.frame, given), chosen)
        part = dataclasses.replace(
            self, element=element, count=len(chosen), frame=frame, alive=np.True_
        )

        def merge(old: Array, new: Array) -> Array:
            merged = np.broadcast_to(old, (self.count, *np.shape(new)[1:])).astype(
                np.result_type(new)
            )
            merged[chosen] = new
            return merged

        found: Found = jax.tree.map(merge, otherwise, work(part, given))
        return found

    def _sample(self, points: Points, x: Array | None) -> tuple[Sampled, Evaluations | None]:
        """Return NaN where a point is not wanted. x goes out with the first of the others."""
        count, (base, moved, last) = self.count, points.corners
        k, n = moved.shape[-2:]
        size = n if points.moves is None else points.moves.shape[1]
        extra = 0 if points.extra is None else points.extra.shape[-2]
        wanted = np.empty((count, k, size + (last is not None)), bool)
        wanted[...] = points.wanted & self.alive

        # Every point is a copy of one of these, in which a vertex then has its coordinates moved.
        sources = np.empty((count, 3 * k + extra, n))
        sources[:, :k], sources[:, k : 2 * k] = base, moved
        sources[:, 2 * k : 3 * k] = 0 if last is None else last
        sources[:, 3 * k :] = 0 if points.extra is None else points.extra
        source, target, place = _layout(k, size, last is not None, extra)
        columns = place[None] if points.moves is None else points.moves[:, place]
        roles = np.full((count, len(source)), PROBE)
        roles[:, : wanted[0].size] = (points.role + np.zeros(wanted.shape[1:], int)).reshape(
            -1, wanted[0].size
        )
        asked = np.hstack(
            [wanted.reshape(count, -1), wanted.any((1, 2)).repeat(extra).reshape(count, extra)]
        )
        elements, index = np.nonzero(asked)

        def build(tile: slice) -> np.ndarray:
            first, place = elements[tile] * sources.shape[1], index[tile]
            vertices: np.ndarray = sources.reshape(-1, n).take(first + source.take(place), axis=0)
            starts, targets = np.arange(0, vertices.size, n), (first + target.take(place)) * n
            for column in columns.take(place, axis=1):
                vertices.put(starts + column, sources.take(targets + column))
            return vertices

        values, at_x = self._at(elements, build, roles[asked], x)
        values = _scattered(values, asked)
        groups = values[:, : wanted[0].size].reshape(*wanted.shape, -1)
        at_extra = values[:, wanted[0].size :] if extra else None
        at_last = None if last is None else groups[:, :, size]
        return Sampled(groups[:, :, :size], at_last, asked.sum(1), at_extra), at_x

    def _at(
        self,
        elements: np.ndarray,
        build: Callable[[slice], np.ndarray],
        roles: Array,
        x: Array,
    ) -> tuple[np.ndarray, Evaluations | None]:
        """Return a value for each of `elements`, at the points that `build` makes on demand."""
        inputs, own = self.inputs, self.count
        others = self.element.with_leaves(inputs.indices, [None] * len(inputs.indices))
        others, at_x = others.bare(), None
        varying = (a[0].size for a in jax.tree.leaves((others, self.frame)) if len(a) > 1)
        numbers = inputs.size + self.outputs.size + sum(varying)
        size = max(_MIN_TILE_POINTS, TILE_NUMBERS // numbers)
        outer = np.broadcast_to(CENTRE if self.element.role is None else self.element.role, own)
        roles = np.maximum(roles, outer[elements])

        values = np.empty((len(elements), self.outputs.size))
        for start in range(0, len(elements), size):
            tile = slice(start, start + size)
            owners, points, role = elements[tile], build(tile), roles[tile]
            if self.frame is not None:
                points = take_elements(self.frame, owners).lift(points)
            centres = 0 if x is None or start else own
            if centres:
                owners, points = (
                    np.append(np.arange(own), owners),
                    np.vstack([np.broadcast_to(x, (own, inputs.size)), points]),
                )
                role = np.append(outer, role)
            element = take_elements(others, owners).with_leaves(
                inputs.indices, inputs.split(points)
            )
            found = self.evaluate(element._replace(role=role), len(points))
            values[tile] = self.outputs.join(found.results, FLOAT64)[centres:]
            if centres:
                at_x = found._replace(results=[r[:centres] for r in found.results])
        return values, at_x
