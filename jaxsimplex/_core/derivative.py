"""What a derivative of either degree returns, and how it gets its first values."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._stencils.frames import Frame
from jaxsimplex._stencils.point import Point
from jaxsimplex._stepsize.evaluator import Centre, Evaluator, Points, Sampled


class Derivative(NamedTuple):
    """The fields from `error` to `ok` are None unless the method asks for the error.

    Attributes:
        value: All that the function returns at x, if the method asks for it.
        matrix: The entries, as the basis arranges them.
        precision: The relative precision of one value of the function.
        causes: Where an entry may be 1% off, as `doubts_of` sums that up. None without a check.
        searched: Marks the elements that needed a search.
        error: An estimate for each entry of the matrix.
        radius: `(..., n)`.
        noise: `(..., m)`.
        evaluations: The number of points.
        ok: Whether every entry is within the tolerance.
    """

    value: list[Array]
    matrix: Array
    precision: float = 0.0
    causes: Array = None
    searched: Array = np.False_
    error: Array = None
    radius: Array = None
    noise: Array = None
    evaluations: Array = None
    ok: Array = None


class _Planned(Protocol):
    @property
    def frame(self) -> Frame | None: ...

    @property
    def points(self) -> Points: ...


Plan = TypeVar("Plan", bound=_Planned)


def first_values(
    evaluate: Evaluator, point: Point, plan_for: Callable[[Centre], Plan], results: bool
) -> tuple[Evaluator, Centre, Plan, Sampled]:
    """Evaluate x, and the points of the plan that suits it. Return an evaluator in its frame too.

    The precision at x sets the radius, and so does its value beside a given noise. So x goes
    first, unless the precision can be foreseen. That saves workers a round, and a traced function
    a copy. If it was foreseen wrongly, the points are planned and evaluated again.
    """
    expected, wasted = evaluate.expected_precision, 0
    if expected is None or point.noisy:
        centre = evaluate.centre()
    else:
        plan = plan_for(Centre([], None, expected))
        framed = evaluate.through(plan.frame)
        centre, found = framed.with_centre(point.x, plan.points, results)
        if centre.precision == expected:
            return framed.about(centre), centre, plan, found
        wasted = found.spent
    plan = plan_for(centre)
    framed = evaluate.through(plan.frame).about(centre)
    found = framed.values(plan.points)
    return framed, centre, plan, found._replace(spent=found.spent + wasted)
