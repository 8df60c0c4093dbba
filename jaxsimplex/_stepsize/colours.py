"""The columns under `sparsity`. The inputs of a colour move together, but each by its own radius.

Each input is an element of its own, with the outputs that read it. So one search serves them all.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.sparsity import Sparsity
from jaxsimplex._stepsize.columns import Columns
from jaxsimplex._stepsize.evaluator import PROBE, Evaluator, Points, Sampled
from jaxsimplex._stepsize.probing import Probing, choose, largest, sizes, smallest
from jaxsimplex._stepsize.search import Aim, Search, search


@dataclasses.dataclass(frozen=True)
class _ByInput:
    """An `Evaluator` for n elements of one coordinate. One point serves a whole colour."""

    evaluator: Evaluator
    x: Array
    pattern: Sparsity

    @property
    def float32(self) -> Array | None:
        return None if self.evaluator.float32 is None else np.True_

    def values(self, points: Points) -> Sampled:
        moved, colours = points.corners.moved[..., 0].swapaxes(-1, -2), self.pattern.colours
        xp, count = namespace(moved, points.wanted), self.pattern.count
        moves = points.wanted[..., None, :, 0, 0] & (colours == np.arange(count)[:, None])
        whole = xp.where(moves[..., None, :, :], moved[..., None, :], self.x[..., None, None, :])
        whole = whole.reshape(*whole.shape[:-3], -1, len(colours))
        wanted = xp.concatenate([moves.any(-1, keepdims=True)] * moved.shape[-2], -2)
        found = self.evaluator.values(Points.at(whole, wanted, PROBE))
        places = count * np.arange(moved.shape[-2])[:, None] + colours[:, None, None]
        values = found.moved[..., places, 0, self.pattern.readers[:, None]]
        return Sampled(values[..., None, :], None, xp.asarray(found.spent)[..., None])


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["inputs", "moves"], meta_fields=["pattern"]
)
@dataclasses.dataclass(frozen=True)
class Colours(Columns):
    """The colours of a `pattern`. A unit of its colour `moves` each of the `inputs` so far."""

    pattern: Sparsity
    inputs: Neighbourhood
    moves: Array

    def by_same_input(self, array: Array) -> Array:
        """The entries of a column may all be by different inputs."""
        return largest(array[..., None], -1)[..., 0]

    def of_inputs(self, probing: Probing, length: Array) -> tuple[Probing, Array]:
        evaluator = probing.evaluator.through(None)
        own = Probing(evaluator, self.inputs, probing.centre, probing.precision, Columns())
        return own, sizes(self.inputs)[0]

    def unit(self) -> Array:
        """A colour may move a tiny input far beyond its size."""
        own = sizes(self.inputs)[0] / abs(self.moves)
        return namespace(own).minimum(smallest(own, -1), 1)

    def search(self, probing: Probing, needed: Array, noise: Array, aim: Aim) -> Search:
        return _search_inputs(self, probing, needed, noise, aim)


def _search_inputs(
    columns: Colours, probing: Probing, needed: Array, noise: Array, aim: Aim
) -> Search:
    """Search entries `(..., m, colours)`. The direction that tests the pattern stays whole."""
    pattern, readers, inputs = columns.pattern, columns.pattern.readers, columns.inputs
    column, place = (np.pad(a, [(0, 0), (0, 1)], constant_values=-1) for a in pattern.places)
    by_colour = search(probing, needed & (place < 0), noise, aim)

    evaluator: Any = _ByInput(probing.evaluator.through(None), inputs.x, pattern)
    nearby, centre = jax.tree.map(lambda a: a[..., None], inputs), probing.centre[..., readers]
    elements = Probing(evaluator, nearby, centre, probing.precision, Columns())
    wanted = needed[..., readers, pattern.colours[:, None]] & (readers >= 0)
    widest = (aim.widest + 0 * aim.length)[..., pattern.colours] * abs(columns.moves)
    enough = np.broadcast_to(aim.enough, needed.shape)[..., readers, pattern.colours[:, None]]
    own = aim._replace(
        tolerance=aim.tolerance[..., None],
        share=aim.share[..., None],
        width=aim.width[..., None],
        length=sizes(nearby)[0],
        widest=widest[..., None],
        enough=(enough / abs(columns.moves)[..., None])[..., None],
    )
    found = search(elements, wanted[..., None], noise[..., readers], own)

    def entries(array: Array) -> Array:
        return array[..., column, np.minimum(place, array.shape[-2] - 1), 0]

    spent, move = by_colour.spent + found.spent[..., 0], columns.moves[..., column]
    found = jax.tree.map(entries, found._replace(spent=None))
    best, size = found.best, abs(move)
    best = best._replace(estimate=best.estimate * move, radius=best.radius / size)
    best = best._replace(error=best.error * size, size=best.size * size)
    found = found._replace(best=best, steepest=found.steepest * size)
    return choose(place >= 0, found, by_colour._replace(spent=None))._replace(spent=spent)
