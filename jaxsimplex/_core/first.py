"""A first derivative: point → stencil → values → solve → check → search → entries."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._core.basis import Basis
from jaxsimplex._core.derivative import Derivative, first_values
from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.frames import Frame
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood, Point, locate
from jaxsimplex._stencils.solve import Values, solve
from jaxsimplex._stencils.stencil import Stencil, build_stencil, last_values, settle
from jaxsimplex._stepsize.check import CheckLine, line_for_slopes, second_differences
from jaxsimplex._stepsize.compiled import sizes_of_slopes
from jaxsimplex._stepsize.evaluator import Centre, Evaluator, Points, Sampled
from jaxsimplex._stepsize.jumps import jumps_off_trend, trend_offsets
from jaxsimplex._stepsize.policy import FirstRound, Vertices, readable
from jaxsimplex._stepsize.probing import Probing, possible
from jaxsimplex._stepsize.refine import refine
from jaxsimplex._stepsize.repair import Outcome
from jaxsimplex._stepsize.state import StepState
from jaxsimplex._stepsize.thresholds import LIMIT
from jaxsimplex._stepsize.verdict import Cause, doubts_of
from jaxsimplex._stepsize.warm_points import points_for
from jaxsimplex._stepsize.warm_start import warm_start


class _Plan(NamedTuple):
    """Where to evaluate. `nearby` is in the coordinates of `frame`, and `origin` in those of x.

    The extra points are those of the check's `line`, and then the pair that shows the `trend`.
    A pilot has `spent` so many points.
    """

    origin: Neighbourhood
    nearby: Neighbourhood
    frame: Frame | None
    stencil: Stencil
    vertices: Vertices
    points: Points
    given: Array
    line: CheckLine | None = None
    trend: Array = None
    spent: Array = 0


def _plan_simplices(
    evaluate: Evaluator, point: Point, basis: Basis, method: Method, centre: Centre
) -> _Plan:
    own_sizes = method.checks and evaluate.policy.own_sizes and not basis.sized
    origin = locate(point, method, centre.precision, centre.value, own_sizes)
    stencil, given = build_stencil(method, origin, evaluate.float32), point.has_radius
    evaluate.check_moves(origin, stencil)
    nearby, frame = basis.frame(point, origin, method)
    framed, spent = evaluate.through(frame), 0
    if own_sizes and not (given.any() or point.noisy):
        nearby, spent = evaluate.policy.first_radii(framed, nearby, method.order, centre.precision)
    if nearby is not origin:
        stencil, given = build_stencil(method, nearby, framed.float32), given.any()
    vertices = evaluate.policy.select(nearby, stencil, method.checks)
    points = Points(stencil.corners, vertices.wanted)
    return _Plan(origin, nearby, frame, stencil, vertices, points, given, spent=spent)


def _with_check(evaluate: Evaluator, method: Method, plan: _Plan) -> _Plan:
    nearby, given, trend = plan.nearby, bool(plan.given.any()), None
    float32, third = None if plan.frame else evaluate.float32, evaluate.policy.third_point
    line = line_for_slopes(nearby, plan.stencil, method.order, given, float32, third)
    extra = line.points
    if evaluate.may_jump and not given:
        trend = settle(nearby.x[..., None, :] + trend_offsets(nearby), nearby, float32)
        xp, lead = namespace(extra, trend), extra.shape[:-2]
        extra = xp.concatenate([extra, xp.broadcast_to(trend, (*lead, *trend.shape[-2:]))], -2)
    return plan._replace(points=plan.points._replace(extra=extra), line=line, trend=trend)


def _probing(evaluate: Evaluator, basis: Basis, plan: _Plan, centre: Centre) -> Probing:
    value = centre.value
    if value is not None:
        value = value.astype(np.result_type(plan.nearby.x.dtype, value.dtype))
    columns = basis.kind(plan.origin, plan.frame)
    return Probing(evaluate, plan.nearby, value, centre.precision, columns)


def _usable(basis: Basis, method: Method, plan: _Plan) -> Array:
    return plan.vertices.movable[..., None, None] & basis.needed(method.checks)


def _solved(
    probing: Probing, point: Point, basis: Basis, method: Method, plan: _Plan, found: Sampled
) -> FirstRound:
    stencil, last, centre = plan.stencil, found.last, probing.centre
    if plan.vertices.repeated is not None:
        last = last_values(stencil, plan.vertices.repeated, found.moved, last, centre)
    values = Values(found.moved, last, centre)
    jacobian, error = solve(stencil, method.order, values, probing.precision, point.noise)
    on_line = plan.line and found.extra[..., : plan.line.points.shape[-2], :]
    usable, line = _usable(basis, method, plan), plan.line
    return FirstRound(
        stencil,
        values,
        jacobian,
        error,
        point.noise,
        line,
        on_line,
        usable,
        plan.given,
        found.spent + plan.spent,
    )


def _against_trend(
    probing: Probing, outcome: Outcome, given: Array, trend: Array, at_trend: Array
) -> Outcome:
    """Give a cause to each output whose slope is not its trend, because it jumps."""
    noise = outcome.noise
    if noise is None:
        noise = probing.xp.maximum(given, probing.rounding(abs(probing.centre)))
    offsets = trend - probing.nearby.x[..., None, :]
    changes = at_trend - probing.centre[..., None, :]
    jumps, spent = jumps_off_trend(probing, outcome.jacobian, noise, offsets, changes)
    blamed = jumps[..., None] & (np.arange(trend.shape[-1]) == 0) & (outcome.causes == 0)
    causes = namespace(jumps).where(blamed, np.int8(Cause.STEPS), outcome.causes)
    spent = None if outcome.spent is None else outcome.spent + spent
    return outcome._replace(causes=causes, spent=spent)


def _cold(
    evaluate: Evaluator, point: Point, basis: Basis, method: Method
) -> tuple[Centre, _Plan, Outcome]:
    def plan_for(centre: Centre) -> _Plan:
        plan = _plan_simplices(evaluate, point, basis, method, centre)
        return _with_check(evaluate, method, plan) if method.checks else plan

    results = method.value or method.error or method.stencil == "coordinate"
    framed, centre, plan, found = first_values(evaluate, point, plan_for, results)
    probing = _probing(framed, basis, plan, centre)
    first = _solved(probing, point, basis, method, plan, found)
    outcome = evaluate.policy.settle_slopes(probing, method, first)
    if method.error and not method.checks:
        curved = abs(second_differences(plan.stencil, first.values))
        curved = curved / abs(plan.stencil.radius)[..., None, :]
        outcome = outcome._replace(size=sizes_of_slopes(probing, outcome.jacobian, curved))
    if method.checks and method.rtol is not None:
        outcome = refine(probing, outcome, plan.given, method.rtol)
    if plan.trend is not None:
        outcome = _against_trend(
            probing, outcome, point.noise, plan.trend, found.extra[..., -2:, :]
        )
    return centre, plan, outcome


def _warm(
    evaluate: Evaluator, point: Point, basis: Basis, method: Method, state: StepState | None
) -> tuple[Centre, _Plan, Outcome, StepState | None]:
    order = method.order if method.fixed_order or method.rtol is not None else None
    if state is None:
        centre, found = evaluate.centre(), None
        plan = _plan_simplices(evaluate, point, basis, method, centre)
        framed = evaluate.through(plan.frame).about(centre)
    else:
        known = state.at_order(order)

        def plan_for(centre: Centre) -> _Plan:
            plan = _plan_simplices(evaluate, point, basis, method, centre)
            return plan._replace(points=points_for(plan.nearby, known)[0])

        framed, centre, plan, found = first_values(evaluate, point, plan_for, True)
    probing = _probing(framed, basis, plan, centre)
    read = readable(probing, plan.stencil, _usable(basis, method, plan))
    outcome, state = warm_start(probing, state, found, read, np.atleast_2d(point.noise), order)
    if method.rtol is not None:
        outcome = refine(probing, outcome, np.False_, method.rtol)
    return centre, plan, outcome, state


def _is_within_limit(outcome: Outcome, needed: Array) -> Array:
    if outcome.size is None:
        return np.True_
    is_zero = (outcome.size == 0) & (outcome.jacobian == 0)
    return ((outcome.error <= LIMIT * outcome.size) | is_zero | ~needed).all((-2, -1))


def _doubts(point: Point, plan: _Plan, causes: Array) -> Array:
    if not possible(causes):
        return np.zeros(len(Cause) - 1, np.int32)
    columns = np.arange(plan.nearby.x.shape[-1])
    if plan.frame is not None:
        columns = 0 * columns if plan.frame.leads is None else plan.frame.leads
    return doubts_of(causes, columns, point.inputs.size)


def differentiate(
    evaluate: Evaluator, point: Point, basis: Basis, method: Method, state: StepState | None = None
) -> tuple[Derivative, StepState | None]:
    """Return the derivative at `point` along `basis`, and under `remember` the next state."""
    method = basis.method_for(method)
    if method.remember:
        centre, plan, outcome, state = _warm(evaluate, point, basis, method, state)
    else:
        centre, plan, outcome = _cold(evaluate, point, basis, method)
    within = method.error and _is_within_limit(outcome, basis.needed(method.checks))
    outcome = basis.entries(outcome, plan.origin, plan.frame, method)
    causes = _doubts(point, plan, outcome.causes) if method.checks else None
    found = Derivative(centre.results, outcome.jacobian, centre.precision, causes, outcome.searched)
    if method.error:
        found = found._replace(
            error=outcome.error + 0 * outcome.jacobian,
            radius=outcome.radius,
            noise=outcome.noise,
            evaluations=outcome.spent + 1,
            ok=within & ~outcome.causes.any((-2, -1)),
        )
    return found, state
