"""How a derivative asks for values, of a traced function or of a black box.

An *element* is one call of the function in a batch. A traced function is seen one element at a
time, and `vmap` does the rest. For a box every array has a leading axis of elements, of size 1
where they all share it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._stencils.frames import Frame
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import Stencil

if TYPE_CHECKING:
    from jaxsimplex._stepsize.policy import Policy

CENTRE, VERTEX, PROBE = range(3)
"""The user's own point, one that a stencil needs, and one that the library chose to try."""

Given = TypeVar("Given")
Found = TypeVar("Found")


class Points(NamedTuple):
    """k groups of points. In each, point p is `base` with coordinates `moves[:, p]` from `moved`.

    Attributes:
        corners: Each `(..., k, n)`. A `last` that is not None is one more point of its group.
        wanted: Broadcasts against `(..., k, points)`. A device may evaluate the others too.
        role: Likewise: whether a point is a `VERTEX`, or a `PROBE` at which `fun` may raise.
        moves: `(2, P)`; None for each coordinate in turn.
        extra: `(..., e, n)`: probes that go out with the groups, in elements that want any point.
    """

    corners: Corners
    wanted: Array = np.True_
    role: Array = VERTEX
    moves: np.ndarray | None = None
    extra: Array | None = None

    @classmethod
    def at(cls, points: Array, wanted: Array, role: Array) -> "Points":
        """Make a group of each of `points`, `(..., k, n)`."""
        return cls(Corners(points, points, None), wanted, role, np.zeros((2, 1), np.int32))


class Sampled(NamedTuple):
    """Values `(..., k, P, m)`, `(..., k, m)` and `(..., e, m)`, and the count of points."""

    moved: Array
    last: Array | None
    spent: Array
    extra: Array = None


class Centre(NamedTuple):
    """The function at x.

    Attributes:
        results: All that it returns; empty if that was not needed.
        value: `(..., m)`: the outputs that are differenced; None if that was not needed either.
        precision: The relative precision of one value.
    """

    results: list[Array]
    value: Array
    precision: float


class Evaluator(Protocol):
    """Points in, values out. It holds no state, and never plans."""

    @property
    def policy(self) -> "Policy":
        """How to check and search, given what this function's points cost."""

    @property
    def float32(self) -> Array | None:
        """Marks the coordinates that reach the function as float32, where x is wider."""

    @property
    def may_jump(self) -> bool:
        """Whether the function may hold an adaptive solver or a grid, for all that is known."""

    @property
    def may_kink(self) -> bool:
        """Whether it may have a kink or a jump of any kind."""

    @property
    def expected_precision(self) -> float | None:
        """That for which to plan points that go out with x. None if x should go first."""

    def check_moves(self, nearby: Neighbourhood, stencil: Stencil) -> None:
        """Raise if `stencil` leaves a coordinate unmoved, where that can reach the user."""

    def centre(self) -> Centre: ...

    def with_centre(self, x: Array, points: Points, results: bool) -> tuple[Centre, Sampled]:
        """Evaluate x with the points. Unless its `results` are needed, a stencil may go alone."""

    def about(self, centre: Centre) -> "Evaluator":
        """Return an evaluator that may skip the elements whose `centre` has failed."""

    def values(self, points: Points) -> Sampled: ...

    def through(self, frame: Frame | None) -> "Evaluator":
        """Return an evaluator whose points are those of `frame`."""

    def only(
        self,
        elements: Array,
        work: Callable[["Evaluator", Given], Found],
        given: Given,
        otherwise: Found,
    ) -> Found:
        """Return `work(evaluator, given)` for the marked elements, and `otherwise` for the rest."""
