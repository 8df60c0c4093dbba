"""A `Sampler` for a block of rows in NumPy, a bounded number of points at a time."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.problem import CENTRE, CallArrays, VectorLayout
from jaxsimplex._plan.program import Evaluations, Evaluator
from jaxsimplex._plan.sampling import Found, Given, Points, Sampled, Sampler

TILE_NUMBERS = 2**19
"""The size of a tile of points on the host: 4 MiB in float64."""

# Enough to keep the workers of an executor busy, however large one point is.
_MIN_TILE_POINTS = 64

FLOAT64 = np.dtype(np.float64)


def take_rows(tree: Given, rows: np.ndarray) -> Given:
    taken: Given = jax.tree.map(lambda array: array if len(array) == 1 else array[rows], tree)
    return taken


@dataclasses.dataclass
class _Centre:
    """What is known at x, shared by a sampler and those made from it."""

    alive: Array = np.True_
    precision: float = 0.0
    fetched: Sampled | None = None


@dataclasses.dataclass(frozen=True)
class RowSampler:
    """Evaluates the `outputs` with the `inputs` of `count` rows replaced.

    Attributes:
        guess: The precision to expect, if x should go out together with the first points.
    """

    evaluate: Evaluator
    row: CallArrays
    count: int
    inputs: VectorLayout
    outputs: VectorLayout
    strict: bool = False
    float32: Array | None = None
    guess: float | None = None
    frame: Frame | None = None
    _centre: _Centre = dataclasses.field(default_factory=_Centre)
    dtype = FLOAT64
    on_host = True

    @property
    def precision(self) -> float:
        return self._centre.precision

    def centre(
        self, needed: bool, ahead: Callable[[float], tuple[Frame | None, Points]] | None
    ) -> tuple[list[Array], float]:
        found: list[Evaluations] = []
        if ahead is not None and self.guess is not None:
            frame, points = ahead(self.guess)
            fetched = self.through(frame)._sample(points, found)
        results, precisions = found[0] if found else self.evaluate(self.row, self.count)
        precision = max(precisions[i] for i in self.outputs.indices)
        if found and precision == self.guess:
            self._centre.fetched = fetched
        self._centre.precision = precision
        self._centre.alive = np.isfinite(self.outputs.join(results, FLOAT64)).any(-1)
        return results, precision

    def values(self, points: Points) -> Sampled:
        """A row whose centre failed has no derivative, and gets no points."""
        alive = np.reshape(self._centre.alive, (-1, 1, 1))
        fetched, self._centre.fetched = self._centre.fetched, None
        if fetched is not None:
            return fetched._replace(spent=fetched.spent * alive[:, 0, 0])
        return self._sample(points._replace(wanted=points.wanted & alive))

    def through(self, frame: Frame | None) -> "RowSampler":
        return dataclasses.replace(self, frame=frame)

    def only(
        self, rows: Array, work: Callable[[Sampler, Given], Found], given: Given, otherwise: Found
    ) -> Found:
        chosen = np.flatnonzero(np.broadcast_to(rows, self.count))
        if not len(chosen):
            return otherwise
        row, frame, given = take_rows((self.row, self.frame, given), chosen)
        part = dataclasses.replace(self, row=row, count=len(chosen), frame=frame, _centre=_Centre())

        def merge(old: Array, new: Array) -> Array:
            merged = np.broadcast_to(old, (self.count, *np.shape(new)[1:])).astype(new.dtype)
            merged[chosen] = new
            return merged

        found: Found = jax.tree.map(merge, otherwise, work(part, given))
        return found

    def _sample(self, points: Points, centre: list[Evaluations] | None = None) -> Sampled:
        """Return NaN where a point is not wanted. If `centre` is a list, x is put into it."""
        count, (k, n) = self.count, points.corners.moved.shape[-2:]
        base, moved, last = (
            None if corner is None else np.broadcast_to(corner, (count, k, n)).reshape(-1, n)
            for corner in points.corners
        )
        assert base is not None and moved is not None
        size = n if points.moves is None else points.moves.shape[1]
        shape = (count, k, size + (last is not None))
        wanted = np.broadcast_to(points.wanted, shape)
        group, index = np.divmod(np.flatnonzero(wanted), shape[-1])

        def build(tile: slice) -> np.ndarray:
            owner, place = group[tile], np.minimum(index[tile], size - 1)
            vertices: np.ndarray = base.take(owner, axis=0)
            starts = np.arange(0, vertices.size, n)
            for column in [place] if points.moves is None else points.moves[:, place]:
                vertices.put(starts + column, moved.take(owner * n + column))
            if last is not None:
                is_last = np.flatnonzero(index[tile] == size)
                vertices[is_last] = last[owner[is_last]]
            return vertices

        roles = np.broadcast_to(points.role, shape)[wanted] if np.ndim(points.role) else points.role
        rows = group // k
        values = self.at(rows, build, roles, centre)
        if len(values) < wanted.size:
            found, values = values, np.full((*shape, self.outputs.size), np.nan)
            values[wanted] = found
        values = values.reshape(*shape, -1)
        spent = np.bincount(rows, minlength=count)
        return Sampled(values[:, :, :size], None if last is None else values[:, :, size], spent)

    def at(
        self,
        rows: np.ndarray,
        build: Callable[[slice], np.ndarray],
        roles: Array,
        centre: list[Evaluations] | None = None,
    ) -> np.ndarray:
        """Return a value for each entry of `rows`, at the points that `build` makes on demand."""
        inputs, own = self.inputs, self.count
        others = self.row.with_leaves(inputs.indices, [None] * len(inputs.indices))
        others = others._replace(offsets=None, role=None)
        varying = (a[0].size for a in jax.tree.leaves((others, self.frame)) if len(a) > 1)
        numbers = inputs.size + self.outputs.size + sum(varying)
        size = max(_MIN_TILE_POINTS, TILE_NUMBERS // numbers)
        outer = np.broadcast_to(CENTRE if self.row.role is None else self.row.role, own)
        roles = np.maximum(roles, outer[rows])

        values = np.empty((len(rows), self.outputs.size))
        for start in range(0, len(rows), size):
            tile = slice(start, start + size)
            owners, points, role = rows[tile], build(tile), roles[tile]
            if self.frame is not None:
                points = take_rows(self.frame, owners).lift(points)
            ahead = own if centre is not None and not start else 0
            if ahead:
                x = np.broadcast_to(inputs.join(self.row.leaves, FLOAT64), (own, inputs.size))
                owners, points = np.append(np.arange(own), owners), np.vstack([x, points])
                role = np.append(outer, role)
            row = take_rows(others, owners).with_leaves(inputs.indices, inputs.split(points))
            found = self.evaluate(row._replace(role=role), len(points))
            values[tile] = self.outputs.join(found.results, FLOAT64)[ahead:]
            if centre is not None and ahead:
                centre.append(found._replace(results=[r[:ahead] for r in found.results]))
        return values
