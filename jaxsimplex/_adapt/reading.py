"""What the values on a stencil say: a Jacobian, and its check."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.check import Check, check_values
from jaxsimplex._adapt.mending import Outcome
from jaxsimplex._adapt.probing import Probing, largest
from jaxsimplex._adapt.signs import Spare
from jaxsimplex._adapt.verdict import Cause, swamped
from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._plan.requests import JacobianRequest
from jaxsimplex._plan.sampling import Sampled
from jaxsimplex._plan.simplices import SimplexPlan
from jaxsimplex._plan.solve import Solution, Values, solve


class Reading(NamedTuple):
    """`check` is None unless the request adapts."""

    solution: Solution
    check: Check | None


def _restored(plan: SimplexPlan, found: Sampled, centre: Array) -> tuple[Values, Spare | None]:
    """Give the last vertices that were traded for spare points the values known already."""
    if plan.replaced is None or found.last is None:
        return Values(found.moved, found.last, centre), None
    xp, count = namespace(found.last, centre, plan.replaced), found.last.shape[-2]
    last = found.last
    if xp is not np or plan.replaced.any():
        at_x = (plan.stencil.corners.last == plan.site.x[..., None, :]).all(-1, keepdims=True)
        mirrors = found.moved[..., np.minimum(np.arange(count) ^ 1, count - 1), 0, :]
        last = xp.where(plan.replaced, xp.where(at_x, centre[..., None, :], mirrors), last)
    spare = Spare(plan.points.corners.last, found.last, plan.replaced)
    return Values(found.moved, last, centre), spare


def read(
    request: JacobianRequest,
    order: int,
    probing: Probing,
    plan: SimplexPlan,
    found: Sampled,
    noise: Array,
) -> Reading:
    """Solve `order` simplices, and check them against what the request's own order promises."""
    values, spare = _restored(plan, found, probing.centre)
    solution = solve(plan.stencil, order, values, probing.precision, noise)
    if not request.adapts:
        return Reading(solution, None)
    check = check_values(
        probing, plan.stencil, order, request.order, values, spare, solution, noise
    )
    return Reading(solution, check)


def first_outcome(
    request: JacobianRequest,
    probing: Probing,
    plan: SimplexPlan,
    reading: Reading,
    noise: Array,
    given: Array,
    spent: Array,
) -> Outcome:
    """Return all that is known before any further point is evaluated."""
    solution, check = reading
    xp, jacobian = namespace(solution.jacobian), solution.jacobian
    radius = abs(plan.stencil.radius) + xp.zeros_like(jacobian[..., 0, :])
    length = radius / plan.site.precision ** (1 / (request.order + 1))
    noise = xp.where(noise > 0, noise, probing.precision / 4 * abs(probing.centre))
    error, causes = solution.error if request.error else None, xp.zeros(jacobian.shape, np.int8)
    if check is None:
        return Outcome(jacobian, error, causes, radius, length, noise, spent)
    radii = radius[..., None, :]
    measured = xp.where(radii > 0, 2 * check.error / radii, 0)
    if error is not None:
        # The extra simplex sees a kink that is too gentle for the check.
        kink = swamped(solution.truncation * radii, largest(abs(jacobian) * radii, -1), check.bend)
        kink &= (solution.truncation > 3 * solution.rounding) & ~check.suspicion.needed
        kink &= abs(probing.centre[..., None]) >= 1e-6 * check.bend  # Unlike x⁴ at 0.
        causes = xp.where(kink, np.where(given, Cause.RADIUS, Cause.ROUGH), causes)
        measured = xp.where(measured > error, measured, error)
    return Outcome(jacobian, measured, causes, radius, length, noise, spent)
