"""A first derivative: one vector → (directions) → stencil → values → solve → check → blocks."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.check import Check, Spares, check_slopes, spares_for_slopes
from jaxsimplex._adapt.following import follow
from jaxsimplex._adapt.hint import Hint
from jaxsimplex._adapt.mending import Outcome, mend
from jaxsimplex._adapt.probing import Probing, possible, sizes
from jaxsimplex._adapt.reading import points_for
from jaxsimplex._adapt.refine import refine
from jaxsimplex._adapt.thresholds import CLEAR, EACH, MARGIN
from jaxsimplex._adapt.verdict import Alarm, Cause
from jaxsimplex._kernels.arrays import Array, namespace, own_arithmetic
from jaxsimplex._plan import directions
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.problem import CallArrays
from jaxsimplex._plan.radius import given_radii
from jaxsimplex._plan.requests import Diagnosis, JacobianRequest
from jaxsimplex._plan.sampling import Points, Sampled, Sampler
from jaxsimplex._plan.simplices import SimplexPlan, last_values, method_for, plan_simplices
from jaxsimplex._plan.solve import Values, solve


@dataclasses.dataclass
class Relay:
    """The hint from which the rows of a call start, and that which they leave."""

    hint: Hint | None
    next: Hint | None = None


def follows_hints(request: JacobianRequest, row: CallArrays) -> bool:
    """Say whether the options leave a hint anything to decide."""
    return request.adapts and request.order <= 2 and not request.inputs.is_set(row.radius)


class _Plan(NamedTuple):
    """The simplices, the check's points, and the coordinates whose radius is the user's."""

    simplices: SimplexPlan
    spares: Spares | None
    given: Array

    @property
    def points(self) -> Points:
        return self.simplices.points._replace(spare=self.spares and self.spares.points)


def _plan(
    request: JacobianRequest,
    row: CallArrays,
    sampler: Sampler,
    results: list[Array],
    precision: float,
) -> _Plan:
    plan = plan_simplices(request, row, sampler, results, precision)
    given = given_radii(request.inputs, row)
    given, spares = np.any(given) if plan.frame else given, None
    if request.adapts:
        float32 = None if plan.frame else sampler.float32
        spares = spares_for_slopes(
            plan.site, plan.stencil, request.order, bool(given.any()), float32
        )
    return _Plan(plan, spares, given)


def _probing(
    request: JacobianRequest, plan: SimplexPlan, sampler: Sampler, centre: Array, precision: float
) -> Probing:
    probing = Probing(sampler, plan.site, centre, precision, request.sketched)
    if (pattern := request.sparsity) is None or plan.frame is None:
        return probing
    moves = plan.frame.directions[..., pattern.colours, np.arange(len(pattern.colours))]
    return dataclasses.replace(probing, pattern=pattern, inputs=plan.origin, moves=moves)


def _read(request: JacobianRequest, plan: SimplexPlan, probing: Probing) -> Array:
    """Mark the entries `(..., m, n)` that are part of the answer, and that a search could mend."""
    xp = probing.xp
    read = xp.isfinite(probing.centre)[..., None] & plan.movable[..., None, None]
    read = read & (plan.stencil.radius != 0)[..., None, :]
    if not request.sparsity:
        return read
    # Every output reads the last direction, which tests the pattern.
    stored = request.sparsity.shares_by_colour > 0
    return read & np.pad(stored, [(0, 0), (0, int(request.adapts))], constant_values=True)


def _differences(
    request: JacobianRequest, row: CallArrays, probing: Probing, plan: _Plan, found: Sampled
) -> Outcome:
    stencil, centre, order = plan.simplices.stencil, probing.centre, request.order
    noise = request.outputs.join(row.noise, found.moved.dtype)
    values = Values(found.moved, last_values(plan.simplices, found, centre), centre)
    solution = solve(stencil, order, values, probing.precision, noise)
    jacobian, error = solution.jacobian, solution.error if request.error else None
    xp, check, given = namespace(jacobian), None, plan.given
    # A box steps around points that fail, even unchecked. If x fails there is no derivative.
    recovers = probing.sampler.on_host and not np.isfinite(jacobian.sum(-1) + centre).all()
    if recovers:
        jacobian = np.where(np.isfinite(centre)[..., None], jacobian, np.nan)
    if plan.spares is not None:
        spares = plan.spares
        check = check_slopes(probing, stencil, order, values, jacobian, spares, found.spare, noise)
    elif recovers or (probing.sampler.on_host and error is not None and np.isnan(error).any()):
        lost = np.isnan(jacobian if error is None else jacobian + error)
        no = np.zeros_like(lost[..., :1])
        check, given = Check(0.0 * no, ~no, lost, lost & no, no, sizes(probing.site)[0]), np.True_
    details = request.error or request.method.rtol is not None or (request.sparsity and check)
    if not details and (check is None or not possible(check.failed)):
        return Outcome(jacobian, None, np.zeros((), np.int8), None, None, None, None, np.False_)

    radius = abs(stencil.radius) + xp.zeros_like(jacobian[..., 0, :])
    length = radius / probing.site.precision ** (1 / (order + 1))
    if centre is not None:
        noise = xp.where(noise > 0, noise, probing.rounding(abs(centre)))
    causes = xp.zeros(jacobian.shape, np.int8)
    outcome = Outcome(
        jacobian, error, causes, radius, length, noise, found.spent, radius[..., 0] < 0
    )
    if check is None:
        return outcome
    checked = xp.where(radius[..., None, :] > 0, check.error / radius[..., None, :], 0)
    failed = check.failed if error is None else check.failed | xp.isnan(error)
    check = check._replace(failed=failed & _read(request, plan.simplices, probing))
    outcome = outcome._replace(error=checked)
    if possible(check.failed):
        outcome = mend(probing, check, outcome, given)
    if error is not None:
        # The extra simplex has a say on the entries that stayed, but none on whether they do.
        stayed = (outcome.jacobian == jacobian) & ~xp.isnan(error)
        outcome = outcome._replace(
            error=xp.where(stayed, xp.fmax(error, MARGIN * outcome.error), outcome.error)
        )
    if not request.adapts:
        return outcome._replace(causes=causes)
    rtol = request.method.rtol
    return outcome if rtol is None else refine(probing, outcome, given, rtol)


def _misses_dependence(request: JacobianRequest, along: Array, error: Array) -> Array:
    """Mark the outputs whose change along the test direction is not what their entries predict."""
    assert request.sparsity
    predicted = (along[..., :-1] * request.sparsity.shares_by_colour.astype(along.dtype)).sum(-1)
    slack = EACH * abs(along).max(-1) + CLEAR * error.sum(-1)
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
        missed = _misses_dependence(request, along, error)[..., None]
        is_test = np.arange(pattern.count + 1) == pattern.count
        causes = xp.where(is_test, missed * int(Cause.PATTERN), causes)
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


def _afresh(
    request: JacobianRequest, row: CallArrays, sampler: Sampler
) -> tuple[list[Array], SimplexPlan, Outcome]:
    planned: dict[float, _Plan] = {}

    def ahead(precision: float) -> tuple[Frame | None, Points]:
        plan = planned[precision] = _plan(request, row, sampler, [], precision)
        return plan.simplices.frame, plan.points

    # The centre comes first: its dtype and its size beside the noise set the radius.
    needs_centre = request.value or request.error or request.adapts or row.noisy
    needs_centre |= method_for(request).stencil == "coordinate"
    results, precision = sampler.centre(needs_centre, None if row.noisy else ahead)
    whole = planned.get(precision) or _plan(request, row, sampler, results, precision)
    plan = whole.simplices
    sampler = sampler.through(plan.frame)
    found = sampler.values(whole.points)
    dtype = np.result_type(sampler.dtype, found.moved.dtype)
    centre = request.outputs.join(results, dtype) if results else None
    probing = _probing(request, plan, sampler, centre, precision)
    return results, plan, _differences(request, row, probing, whole, found)


def _from_hint(
    request: JacobianRequest, row: CallArrays, sampler: Sampler, relay: Relay
) -> tuple[list[Array], SimplexPlan, Outcome]:
    hint, rtol = relay.hint, request.method.rtol
    order = request.order if request.method.fixed_order or rtol is not None else None

    def ahead(precision: float) -> tuple[Frame | None, Points]:
        assert hint
        plan = plan_simplices(request, row, sampler, [], precision)
        return plan.frame, points_for(plan.site, hint.at_order(order))[0]

    results, precision = sampler.centre(True, None if row.noisy or hint is None else ahead)
    plan = plan_simplices(request, row, sampler, results, precision)
    centre = request.outputs.join(results, sampler.dtype)
    probing = _probing(request, plan, sampler.through(plan.frame), centre, precision)
    noise = np.atleast_2d(request.outputs.join(row.noise, sampler.dtype))
    outcome, left = follow(probing, hint, _read(request, plan, probing), noise, order)
    relay.next = left or relay.next
    return results, plan, outcome if rtol is None else refine(probing, outcome, np.False_, rtol)


@own_arithmetic()
def first_derivative(
    request: JacobianRequest,
    row: CallArrays,
    sampler: Sampler,
    alarm: Alarm,
    relay: Relay | None = None,
) -> list[Array]:
    """Return the flat list that `request.answer_specs` describes."""
    inputs, outputs = request.inputs, request.outputs
    hint_helps = follows_hints(request, row)
    if relay is not None and hint_helps:
        results, plan, outcome = _from_hint(request, row, sampler, relay)
    else:
        results, plan, outcome = _afresh(request, row, sampler)
    alarm.on_search(outcome.searched, hint_helps)
    outcome = _in_terms_of_x(request, plan, outcome)

    def subject(place: tuple[int, ...]) -> str:
        *rows, output, column = place
        name = outputs.entry_name(output)
        if outcome.causes[place] == Cause.PATTERN:
            return f"The derivative of {name}"
        if plan.frame is None:
            return f"The derivative of {name} by {inputs.entry_name(column)}"
        if plan.frame.leads is None:
            return f"The derivative of {name} along a random direction"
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
