"""The one path from a row to a first derivative, for both runners.

one vector → (directions) → stencil → values → solve → check (→ probes) → blocks
"""

import dataclasses

import numpy as np

from jaxsimplex._adapt.check import Check
from jaxsimplex._adapt.mending import Outcome, Suspicion, mend
from jaxsimplex._adapt.probing import Probing, largest, possible
from jaxsimplex._adapt.reading import first_outcome, read
from jaxsimplex._adapt.recovery import recover
from jaxsimplex._adapt.refine import refine
from jaxsimplex._adapt.retry import Attempt, retry
from jaxsimplex._adapt.verdict import Alarm, Cause, swamped
from jaxsimplex._kernels.arrays import Array, namespace, own_arithmetic
from jaxsimplex._plan import directions
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.problem import CallArrays
from jaxsimplex._plan.radius import given_radii
from jaxsimplex._plan.requests import Diagnosis, JacobianRequest
from jaxsimplex._plan.sampling import Points, Sampled, Sampler
from jaxsimplex._plan.simplices import SimplexPlan, method_for, plan_simplices

# The first radius of Richardson's table, as a share of the function's length.
_TABLE_START = 0.04


def _after_recovery(
    probing: Probing, check: Check, outcome: Outcome, lost: Array, unsettled: Array
) -> Check:
    """Search the outputs that had a failed vertex, unless recovery's own errors clear them.

    A vertex often fails because the radius dwarfs a coordinate, and then so do recovery's.
    """
    needed, noise, unknown, step, flat = check.suspicion
    slope, error, radius = abs(outcome.jacobian), outcome.error, outcome.radius[..., None, :]
    x = abs(probing.site.x)[..., None, :]
    minor = (error * radius <= 1e-8 * largest(slope * radius, -1)) & ((x > 100 * radius) | (x == 0))
    loose = ~np.isnan(slope) & ~((error <= 1e-5 * slope) | minor) & (radius > 0)
    step = np.where(lost & ~(step < 1e-2 * abs(probing.centre)), 0, step)
    doubted = lost & ((loose | unsettled).any(-1) | (step > 0))
    again = doubted[..., None] & (unsettled | ~np.isnan(slope)) & (radius > 0)
    needed = np.where(lost[..., None], again, needed)
    unknown = unknown | (lost & ~(noise > 0))
    return check._replace(suspicion=Suspicion(needed, np.nan_to_num(noise), unknown, step, flat))


def _adapted(
    probing: Probing, check: Check, outcome: Outcome, given: Array, rtol: float | None
) -> Outcome:
    """Mend what failed the check where the radius is ours to change, and else judge it."""
    xp, radius = namespace(check.error), outcome.radius[..., None, :]
    if np.any(given):
        top = largest(abs(outcome.jacobian) * radius, -1)
        rounded = check.suspicion.step[..., None] > 0
        spoilt = xp.where(check.flat, rounded, swamped(check.error, top, check.bend))
        cause = xp.where(check.flat, int(Cause.FLAT), int(Cause.RADIUS))
        causes = xp.where(check.suspicion.needed & given & spoilt, cause, outcome.causes)
        outcome = outcome._replace(causes=causes)
    if not np.all(given):
        suspicion = check.narrowed(~given).suspicion
        rows = suspicion.needed.any((-2, -1))
        outcome = probing.only(rows, mend, (suspicion, outcome, (radius > 0) & ~given), outcome)
    if rtol is None:
        return outcome
    start = xp.where(given, outcome.radius, _TABLE_START * outcome.length)
    jacobian, error, count = refine(
        probing, outcome.jacobian, outcome.error, outcome.noise, start, rtol
    )
    settled = (outcome.causes <= Cause.RADIUS) & (error <= 1e-3 * abs(jacobian))
    causes = xp.where(settled, 0, outcome.causes)
    return outcome._replace(
        jacobian=jacobian, error=error, causes=causes, spent=outcome.spent + count
    )


def _differences(
    request: JacobianRequest, row: CallArrays, probing: Probing, plan: SimplexPlan, found: Sampled
) -> Outcome:
    method, centre = method_for(request), probing.centre
    noise, on_host = request.outputs.join(row.noise, found.moved.dtype), probing.sampler.on_host
    solution, check = reading = read(request, method.order, probing, plan, found, noise)
    failures = on_host and not np.isfinite(solution.jacobian + centre[..., None]).all()
    more = request.error or method.rtol is not None or failures or (request.sparsity and check)
    if not more and (check is None or not possible(check.suspicion.needed)):
        return Outcome(solution.jacobian, None, np.zeros((), np.int8), None, None, None, None)

    given = given_radii(request.inputs, row)
    given = np.any(given) if plan.frame else given
    outcome = first_outcome(request, probing, plan, reading, noise, given, found.spent)
    usable = (plan.site.radius > 0).all(-1)[..., None, None]
    if on_host:
        # Vertices may be fine around a centre that failed, but there is no derivative there.
        alive = np.isfinite(centre)[..., None]
        outcome = outcome._replace(jacobian=np.where(alive, solution.jacobian, np.nan))
        usable = alive & np.any(plan.points.wanted, (-2, -1), keepdims=True)
        if check is not None and not np.any(given):
            first = Attempt(method.order, plan, found, check.narrowed(usable), outcome)
            *_, check, outcome = retry(request, probing, noise, first)
        failed = usable & np.isnan(solution.error if request.error else solution.jacobian)
        if failed.any():
            hasty = request.adapts and not np.any(given)
            outcome, unsettled, site = recover(probing, method, noise, outcome, failed, hasty)
            check = check and _after_recovery(probing, check, outcome, failed.any(-1), unsettled)
            probing = dataclasses.replace(probing, site=site)
    if check is None:
        return outcome
    return _adapted(probing, check.narrowed(usable), outcome, given, method.rtol)


def _misses_dependence(request: JacobianRequest, along: Array, error: Array) -> Array:
    """Mark the outputs whose change along the test direction is not what their entries predict."""
    assert request.sparsity
    predicted = (along[..., :-1] * request.sparsity.shares_by_colour.astype(along.dtype)).sum(-1)
    slack = 1e-3 * abs(along).max(-1) + 10 * error.sum(-1)
    return abs(along[..., -1] - predicted) > slack


def _in_terms_of_x(request: JacobianRequest, plan: SimplexPlan, outcome: Outcome) -> Outcome:
    """Turn slopes along directions into those along the tangents, or into sparse entries."""
    if plan.frame is None:
        return outcome
    xp, lengths = namespace(outcome.jacobian, *plan.frame), plan.frame.lengths[..., None, :]
    along = outcome.jacobian * lengths
    if not request.sparsity:
        return outcome._replace(jacobian=directions.join_tangents(along, request.tangents))
    pattern, causes = request.sparsity, outcome.causes
    error = None if outcome.error is None else outcome.error * lengths
    if request.adapts:
        read = np.pad(pattern.shares_by_colour > 0, [(0, 0), (0, 1)])
        missed = _misses_dependence(request, along, error)[..., None]
        causes = xp.where(missed, int(Cause.PATTERN), xp.where(read, causes, 0))
    below, above = plan.origin.room()
    steps = directions.colour_steps(plan.origin, pattern)

    def entries(matrix: Array) -> Array:
        found = matrix[..., pattern.rows, pattern.colours[pattern.columns]]
        return xp.where(
            (below + above > 0)[..., pattern.columns], found / steps[..., pattern.columns], 0
        )

    radius = None
    if request.error:
        radius = (outcome.radius / plan.frame.lengths)[..., pattern.colours] * abs(steps)
    error = None if error is None else abs(entries(error))
    return outcome._replace(jacobian=entries(along), error=error, causes=causes, radius=radius)


@own_arithmetic()
def first_derivative(
    request: JacobianRequest, row: CallArrays, sampler: Sampler, alarm: Alarm
) -> list[Array]:
    """Return the flat list that `request.answer_specs` describes."""
    inputs, outputs = request.inputs, request.outputs

    planned: dict[float, SimplexPlan] = {}

    def ahead(precision: float) -> tuple[Frame | None, Points]:
        plan = planned[precision] = plan_simplices(request, row, sampler, [], precision)
        return plan.frame, plan.points

    # The centre comes first: its dtype and its size beside the noise set the radius.
    needs_centre = request.value or request.error or request.adapts or row.noisy
    needs_centre |= method_for(request).stencil == "coordinate"
    results, precision = sampler.centre(needs_centre, None if row.noisy else ahead)
    plan = planned.get(precision) or plan_simplices(request, row, sampler, results, precision)
    sampler = sampler.through(plan.frame)
    found = sampler.values(plan.points)
    centre = (
        outputs.join(results, np.result_type(sampler.dtype, found.moved.dtype)) if results else None
    )
    outcome = _differences(
        request, row, Probing(sampler, plan.site, centre, precision), plan, found
    )
    outcome = _in_terms_of_x(request, plan, outcome)

    def subject(place: tuple[int, ...]) -> str:
        *rows, output, column = place
        name = outputs.entry_name(output)
        if outcome.causes[place] == Cause.PATTERN:
            return f"The derivative of {name}"
        if plan.frame is None:
            return f"The derivative of {name} by {inputs.entry_name(column)}"
        leads = np.broadcast_to(plan.frame.leads, outcome.causes[..., 0, :].shape)
        lead = inputs.entry_name(leads[*rows, column])
        return f"The derivative of {name} along a direction that moves {lead}"

    if request.adapts:
        alarm.sound(row, outcome.causes, subject)
    answer = [*(results if request.value else []), *request.cut(outcome.jacobian)]
    if not request.error:
        return answer
    ok = ~outcome.causes.any((-2, -1)) if request.adapts else np.True_
    errors = request.cut_error(outcome.error + 0 * outcome.jacobian, outcome.jacobian)
    radii, noises = inputs.split(outcome.radius), outputs.split(outcome.noise)
    return answer + Diagnosis(errors, radii, noises, outcome.spent + 1, ok).flat()
