"""What the values on a stencil say, and one more simplex where that may be all they lack."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.check import Check, Spare, check_values
from jaxsimplex._adapt.mending import Outcome, Suspicion
from jaxsimplex._adapt.probing import Probing, choose, largest
from jaxsimplex._adapt.verdict import Cause, swamped
from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._plan.problem import PROBE
from jaxsimplex._plan.requests import JacobianRequest
from jaxsimplex._plan.sampling import Sampled
from jaxsimplex._plan.simplices import SimplexPlan, points_of
from jaxsimplex._plan.solve import Solution, Values, solve
from jaxsimplex._plan.stencil import build_stencil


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


def raise_order(
    request: JacobianRequest,
    probing: Probing,
    plan: SimplexPlan,
    found: Sampled,
    noise: Array,
    check: Check,
    outcome: Outcome,
) -> tuple[Check, Outcome]:
    """Add a simplex where the check blames truncation: n + 1 points, where a search takes 4n + 8.

    Entries that still fail are left to the search.
    """
    order, n = request.order, plan.site.x.shape[-1]
    # Only then are the first simplices of the next order the same, and the new one no repeat.
    if found.last is None or request.method.ratio != -1 or n == 1:
        return check, outcome
    method = dataclasses.replace(request.method, order=order + 1)

    def on_rows(
        probing: Probing, known: tuple[Sampled, Array, Suspicion, Outcome]
    ) -> tuple[Suspicion, Outcome]:
        (found, noise, suspicion, old), site = known, probing.site
        stencil = build_stencil(method, site, request.error)
        points, replaced = points_of(method, site, stencil, None, True, True)
        new = np.arange(stencil.corners.moved.shape[-2])[:, None] >= order
        more = probing.sampler.values(points._replace(wanted=points.wanted & new, role=PROBE))
        assert found.last is not None and more.last is not None
        more = more._replace(
            moved=np.concatenate([found.moved[:, :order], more.moved[:, order:]], 1),
            last=np.concatenate([found.last[:, :order], more.last[:, order:]], 1),
        )
        higher = plan._replace(site=site, stencil=stencil, points=points, replaced=replaced)
        reading = read(request, order + 1, probing, higher, more, noise)
        assert reading.check is not None
        better = first_outcome(request, probing, higher, reading, noise, np.False_, more.spent)
        outputs = suspicion.needed.any(-1) & np.isfinite(better.jacobian + better.error).all(-1)
        taken, (needed, *rest) = suspicion.needed & outputs[..., None], reading.check.suspicion
        needed = suspicion.needed & (needed | ~taken)
        entries = choose(taken, better[:3], old[:3])
        return (
            Suspicion(needed, *choose(outputs, tuple(rest), suspicion[1:])),
            Outcome(*entries, *old[3:-1], old.spent + more.spent),
        )

    failing = check.suspicion.needed.any(-1)
    rows = failing.any(-1) & (check.truncated | ~failing).all(-1)
    known = (found, noise + 0 * probing.centre, check.suspicion, outcome)
    suspicion, outcome = probing.only(rows, on_rows, known, (check.suspicion, outcome))
    return check._replace(suspicion=suspicion), outcome
