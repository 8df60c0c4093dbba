"""What the columns of a derivative stand for, which says how to compare and to search its entries.

The basis chooses the kind, and the check and the search never ask which they have.
"""

import dataclasses
from typing import ClassVar

import jax

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stepsize.probing import Probing, largest
from jaxsimplex._stepsize.search import Aim, Search, search
from jaxsimplex._stepsize.thresholds import LIMIT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """Coordinates or tangents: each column is a derivative that is wanted for itself.

    Attributes:
        least_tolerance: No entry is asked for a smaller relative error than this.
    """

    least_tolerance: ClassVar[float] = 0.0

    def by_same_input(self, array: Array) -> Array:
        """Return for each entry of `(..., m, n)` the largest among those by the same input."""
        return largest(array, -2)

    def judged_with(self, array: Array) -> Array:
        """Likewise among the entries that need only be right as a whole."""
        return array

    def of_inputs(self, probing: Probing, length: Array) -> tuple[Probing, Array]:
        """Return the function in coordinates where one line suits all inputs, and its `length`."""
        return probing, length

    def unit(self) -> Array:
        """Return a step, at most 1, that is on the scale of every input which it moves."""
        return 1.0

    def search(self, probing: Probing, needed: Array, noise: Array, aim: Aim) -> Search:
        return search(probing, needed, noise, aim)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RandomColumns(Columns):
    """Random directions. They are summed, so each is measured against the largest of its row."""

    least_tolerance = LIMIT

    def judged_with(self, array: Array) -> Array:
        return namespace(array).broadcast_to(largest(array, -1), array.shape)
