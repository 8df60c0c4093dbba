"""The two ways to check and search, and what each is given.

They follow one model of the error, but pay differently. A black box pays for each point, so
`ByEntry` searches only the entries that failed, and takes any step that saves runs. A traced
function pays for whole tiles and for each line that is compiled, so `Compiled` is one short loop
over all entries. An `Evaluator` names its policy, and no other code asks which it has.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.solve import Values
from jaxsimplex._stencils.stencil import Stencil
from jaxsimplex._stepsize.check import Check, CheckLine, Miss, miss_of
from jaxsimplex._stepsize.check_second import CurvatureMiss
from jaxsimplex._stepsize.evaluator import Evaluator
from jaxsimplex._stepsize.probing import Probing
from jaxsimplex._stepsize.repair import Outcome, Radii


class Vertices(NamedTuple):
    """Which vertices of a stencil to evaluate.

    Attributes:
        wanted: As in `Points`.
        movable: Marks the elements whose radii move every coordinate.
        repeated: `(..., k, 1)`: the last vertices that are left out since they repeat a point.
    """

    wanted: Array
    movable: Array
    repeated: Array | None = None


class FirstRound(NamedTuple):
    """A stencil's Jacobian `(..., m, n)`, and all that is known before any search.

    Attributes:
        error: What one more simplex says of it, if there is one.
        noise: `(..., m)`: the user's, or 0.
        line: The check's points, if there is a check. `on_line` holds their values.
        usable: Marks the entries that are part of the answer, of elements that can have one.
        given: Marks the coordinates whose radius is the user's.
    """

    stencil: Stencil
    values: Values
    jacobian: Array
    error: Array | None
    noise: Array
    line: CheckLine | None
    on_line: Array
    usable: Array
    given: Array
    spent: Array

    def miss(self, probing: Probing) -> Miss:
        assert self.line
        return miss_of(probing, self.stencil, self.jacobian, self.line, self.on_line, self.noise)

    def read(self, probing: Probing) -> Array:
        return readable(probing, self.stencil, self.usable)

    def bare(self) -> Outcome:
        """Return the Jacobian as it is, for a caller who asks for no more."""
        return Outcome(
            self.jacobian, None, np.zeros((), np.int8), None, None, None, None, np.False_
        )

    def outcome(self, probing: Probing, order: int) -> Outcome:
        """Return the Jacobian as it is, with the radii and the noise that were assumed."""
        xp, jacobian = namespace(self.jacobian), self.jacobian
        radius = abs(self.stencil.radius) + xp.zeros_like(jacobian[..., 0, :])
        length = radius / probing.nearby.precision ** (1 / (order + 1))
        noise = xp.where(self.noise > 0, self.noise, probing.rounding(abs(probing.centre)))
        causes, searched = xp.zeros(jacobian.shape, np.int8), radius[..., 0] < 0
        return Outcome(jacobian, self.error, causes, radius, length, noise, self.spent, searched)


def readable(probing: Probing, stencil: Stencil, usable: Array) -> Array:
    """Mark the `usable` entries `(..., m, n)` that a search could repair."""
    alive = probing.xp.isfinite(probing.centre)[..., None]
    return alive & usable & (stencil.radius != 0)[..., None, :]


class Policy(Protocol):
    """`own_sizes` is that of `locate`, and `third_point` that of `line_for_slopes`."""

    own_sizes: bool
    third_point: bool

    def first_radii(
        self, evaluator: Evaluator, nearby: Neighbourhood, order: int, precision: float
    ) -> tuple[Neighbourhood, Array]:
        """Improve on the automatic radii where a pilot pays, and count its points."""

    def select(self, nearby: Neighbourhood, stencil: Stencil, checked: bool) -> Vertices: ...

    def settle_slopes(self, probing: Probing, method: Method, first: FirstRound) -> Outcome:
        """Judge a Jacobian, and search for the entries that fail."""

    def judge_curvatures(self, probing: Probing, order: int, miss: CurvatureMiss) -> Check:
        """Judge the second derivatives of one cross, axis by axis."""

    def unused(self, probing: Probing, check: Check, noise: Array) -> Array:
        """Mark the coordinates `(..., 1, n)` that are shown to need no search."""

    def search_curvatures(self, probing: Probing, check: Check, old: Radii) -> Radii:
        """Find radii for the axes that are marked as failed."""
