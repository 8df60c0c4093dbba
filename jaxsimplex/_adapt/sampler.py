"""Values near the rows of a block, on the host, a bounded number of points at a time."""

from collections.abc import Callable

import jax
import numpy as np

from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._plan.problem import CENTRE, VERTEX, CallArrays, VectorLayout
from jaxsimplex._plan.program import Evaluator

TILE_NUMBERS = 2**19
"""The size of a tile of points on the host: 4 MiB in float64."""

# Enough to keep the workers of an executor busy, however large one point is.
_MIN_TILE_POINTS = 64

FLOAT64 = np.dtype(np.float64)


def take_rows(row: CallArrays, rows: np.ndarray) -> CallArrays:
    taken: CallArrays = jax.tree.map(lambda array: array if len(array) == 1 else array[rows], row)
    return taken


class Sampler:
    """Evaluates the `outputs` with the `inputs` of a row replaced, and counts the points."""

    def __init__(
        self,
        evaluate: Evaluator,
        row: CallArrays,
        count: int,
        inputs: VectorLayout,
        outputs: VectorLayout,
        role: int = VERTEX,
    ) -> None:
        self._evaluate, self._inputs, self._outputs = evaluate, inputs, outputs
        self._row = row.with_leaves(inputs.indices, [None] * len(inputs.indices))
        self._row = self._row._replace(
            role=np.maximum(CENTRE if row.role is None else row.role, [role])
        )
        varying = sum(array[0].size for array in jax.tree.leaves(self._row) if len(array) > 1)
        numbers = inputs.size + outputs.size + varying
        self._tile = max(_MIN_TILE_POINTS, TILE_NUMBERS // numbers)
        self.evaluations = np.zeros(count, np.int64)

    def values(self, rows: np.ndarray, points: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return a value for each entry of `rows`, at the points that `points` makes on demand."""
        values = np.empty((len(rows), self._outputs.size))
        for start in range(0, len(rows), self._tile):
            tile = slice(start, start + self._tile)
            parts = self._inputs.split(points(tile))
            row = take_rows(self._row, rows[tile]).with_leaves(self._inputs.indices, parts)
            values[tile] = self._outputs.join(self._evaluate(row, len(parts[0])).results, FLOAT64)
        self.evaluations += np.bincount(rows, minlength=len(self.evaluations))
        return values

    def on_corners(self, corners: Corners, wanted: np.ndarray) -> np.ndarray:
        """Return values `(rows, k, vertices, m)` at the `wanted` vertices, and NaN at the rest."""
        count, (k, n) = len(self.evaluations), corners.moved.shape[-2:]
        base, moved, last = (
            None if corner is None else np.broadcast_to(corner, (count, k, n)).reshape(-1, n)
            for corner in corners
        )
        assert base is not None and moved is not None
        shape = (count, k, n + (last is not None))
        wanted = np.broadcast_to(wanted, shape)
        simplex, index = np.nonzero(wanted.reshape(count * k, -1))

        def points(tile: slice) -> np.ndarray:
            owner, column = simplex[tile], np.minimum(index[tile], n - 1)
            vertices: np.ndarray = base.take(owner, axis=0)
            vertices[np.arange(len(owner)), column] = moved[owner, column]
            if last is not None:
                is_last = np.flatnonzero(index[tile] == n)
                vertices[is_last] = last[owner[is_last]]
            return vertices

        found = self.values(simplex // k, points)
        if len(found) == wanted.size:
            return found.reshape(*shape, -1)
        values = np.full((*shape, self._outputs.size), np.nan)
        values[wanted] = found
        return values
