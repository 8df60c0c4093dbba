"""The policy for a traced function: one verdict, and one compiled loop if it fails.

A traced search pays for every coordinate of an element, and mostly runs in float32. So an entry
need only be right beside its `yardstick`, and the steps that save a box some runs are left out.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import Stencil
from jaxsimplex._stepsize.check import Check, second_differences
from jaxsimplex._stepsize.check_second import CurvatureMiss
from jaxsimplex._stepsize.evaluator import Evaluator
from jaxsimplex._stepsize.pilot import widened
from jaxsimplex._stepsize.policy import FirstRound, Vertices
from jaxsimplex._stepsize.probing import Probing, choose, largest, sizes, smallest
from jaxsimplex._stepsize.repair import Outcome, Radii
from jaxsimplex._stepsize.rounds import search_in_rounds
from jaxsimplex._stepsize.thresholds import (
    CLEAR,
    CLOSE,
    CUBIC,
    DOUBTED,
    GROWTH,
    LEAP,
    LEAST_STRIDE,
    LIMIT,
    MARGIN,
    MOST_GAIN,
    PILOT_INPUTS,
    STATIONARY,
    VISIBLE,
)
from jaxsimplex._stepsize.verdict import Cause, is_precise, traced_goal, yardstick


def sizes_of_slopes(probing: Probing, jacobian: Array, curvature: Array) -> Array:
    """At a stationary point a slope is measured by the change of slope over the radius."""
    return yardstick(probing, namespace(jacobian).fmax(abs(jacobian), STATIONARY * curvature))


class _Task(NamedTuple):
    needed: Array
    start: Array
    outcome: Outcome


def _searched(probing: Probing, task: _Task) -> Outcome:
    old, needed, xp = task.outcome, task.needed, namespace(task.needed, task.start)
    goal = traced_goal(probing.nearby.precision, 1)[..., None] / CLOSE
    found = search_in_rounds(probing, needed, task.start, old.noise, goal, 1)
    known, causes = found.entries, found.causes
    taken = needed & xp.isfinite(known.estimate)
    slope = xp.where(causes == Cause.FLAT, 0, known.estimate)
    jacobian, error = choose(taken, (slope, known.error), (old.jacobian, old.error))
    radius = smallest(abs(known.radius), -2, taken)[..., 0, :]
    return old._replace(
        jacobian=jacobian,
        error=error,
        causes=xp.where(needed & xp.isfinite(jacobian), causes, old.causes),
        radius=xp.where(radius < np.inf, radius, old.radius),
        noise=xp.maximum(known.noise.max(-1), old.noise),
        spent=old.spent + found.spent,
        searched=needed.any((-2, -1)),
    )


def _check_and_search(probing: Probing, order: int, first: FirstRound) -> Outcome:
    """Judge the entries, and search all of them if one fails.

    The error of an entry, as a change of value over one radius, is taken as

        2 max(σ, miss) + min(miss / share, second difference),

    but for the gains of the noise. The line shows only its share of an error in one coordinate.
    A kink adds as much to that coordinate's second difference as to the error of its slope.
    Without kinks that error is the cubic term, so the second difference q counts as 20q² / slope.
    """
    stencil, values, jacobian, given = first.stencil, first.values, first.jacobian, first.given
    xp, miss, read = namespace(jacobian), first.miss(probing), first.read(probing)
    radius = abs(stencil.radius)[..., None, :]
    alone = xp.maximum(miss.size - CUBIC * abs(miss.curvature), 0) + miss.line_gain * miss.deviation
    curved = second_differences(stencil, values) if order > 1 else xp.zeros((), radius.dtype)
    error = MARGIN * miss.gain * xp.maximum(miss.deviation, miss.size / miss.line_gain)
    size = sizes_of_slopes(probing, jacobian * read, abs(curved) * read / radius)
    curvature, hidden = xp.maximum(abs(curved) - error, 0), abs(curved)
    if not probing.evaluator.may_kink:
        hidden = hidden * xp.fmin(GROWTH * hidden / (size * radius), 1)
    error = (error + xp.fmin(alone / miss.shares, hidden)) / radius
    score = xp.where(
        read, error / (traced_goal(probing.nearby.precision, 1, order)[..., None] * size), 0
    )
    # An output that is constant passes, if some other has changed.
    moves = (abs(jacobian) * read).max(-1, keepdims=True) + miss.size != 0
    failed = read & ~(score <= 1) & (moves | ~moves.any(-2, keepdims=True))

    if is_precise(probing.precision):
        clearest = largest(probing.columns.judged_with(abs(jacobian)) / error, -2, read)
        blurred = (clearest > 1) & (LIMIT * clearest < 1) & (error > LIMIT * abs(curved) / radius)
        failed = failed | read & blurred

    if first.error is not None:  # An estimate is not left in doubt where a search could settle it.
        failed = failed | read & ~given & (first.error > VISIBLE * LIMIT * size) & (size > 0)

    outcome = first.outcome(probing, order)._replace(error=xp.where(read, error, 0), size=size)
    if given.any():
        # Such a radius stays. Where nothing changed, it must be wide enough to have shown a slope.
        over_own_size = error * sizes(probing.nearby)[0][..., None, :]
        unseen = over_own_size > LIMIT * abs(probing.centre[..., None])
        doubted = xp.where(moves, error > DOUBTED * size, unseen) & xp.isfinite(jacobian)
        outcome = outcome._replace(causes=(failed & given & doubted) * np.int8(Cause.RADIUS))
        failed, read = failed & ~given, read & ~given
    if given.all():
        return outcome

    # Noise calls for a wider radius, and curvature for a narrower one.
    wider = xp.clip(LEAST_STRIDE * largest(score, -2), 1, LEAP)
    straight = xp.maximum(1 / largest(curvature / (DOUBTED * size * radius), -2), 1 / 5)
    start = (radius * xp.minimum(wider, straight))[..., 0, :]
    read = xp.broadcast_to(read, jacobian.shape)
    return probing.only(failed.any((-2, -1)), _searched, _Task(read, start, outcome), outcome)


class Compiled:
    """A `Policy`, for NumPy arrays and for tracers."""

    own_sizes = third_point = True

    def first_radii(
        self, evaluator: Evaluator, nearby: Neighbourhood, order: int, precision: float
    ) -> tuple[Neighbourhood, Array]:
        # At order 1 no second difference would show that a wide radius does not suit some input.
        if order == 1 or is_precise(precision) or nearby.x.shape[-1] < PILOT_INPUTS:
            return nearby, 0
        return widened(evaluator, nearby, order)

    def select(self, nearby: Neighbourhood, stencil: Stencil, checked: bool) -> Vertices:
        return Vertices(np.True_, (nearby.radius > 0).all(-1))

    def settle_slopes(self, probing: Probing, method: Method, first: FirstRound) -> Outcome:
        if first.line is None:
            return first.outcome(probing, method.order) if method.error else first.bare()
        outcome = _check_and_search(probing, method.order, first)
        if first.error is None:
            return outcome
        xp, stayed = namespace(outcome.jacobian), ~outcome.searched[..., None, None]
        # Both errors are upper bounds, and the check's is the looser where it finds no fault.
        lesser = xp.where(outcome.causes == 0, xp.fmin(first.error, outcome.error), outcome.error)
        error = xp.where(stayed, xp.fmax(first.error / VISIBLE, lesser), outcome.error)
        return outcome._replace(error=error, size=xp.where(stayed, outcome.size, np.inf))

    def judge_curvatures(self, probing: Probing, order: int, miss: CurvatureMiss) -> Check:
        xp, area = namespace(*miss), miss.radius**2
        error = MARGIN * xp.maximum(miss.deviation, miss.miss / xp.minimum(miss.gain, MOST_GAIN))
        size = yardstick(probing, xp.maximum(miss.size, LIMIT * CLEAR * miss.peak) / area, 2) * area
        moves = largest(size, -1) + miss.miss != 0
        failed = ~(error <= traced_goal(probing.nearby.precision, 2, order)[..., None] * size)
        # An output that is constant passes, if some other has changed.
        failed = failed & (moves | ~moves.any(-2, keepdims=True))
        spoilt = moves & (error > DOUBTED * size).any(-1, keepdims=True)
        return Check(error, moves, failed, failed & False, spoilt, None)

    def unused(self, probing: Probing, check: Check, noise: Array) -> Array:
        return np.False_  # The loop costs the same with or without them.

    def search_curvatures(self, probing: Probing, check: Check, old: Radii) -> Radii:
        xp, nearby = namespace(check.failed), probing.nearby
        goal = traced_goal(nearby.precision, 2)[..., None] / LEAST_STRIDE
        found = search_in_rounds(probing, check.failed, nearby.radius / 2, old.noise, goal, 2)
        best, known = found.entries, check.failed & xp.isfinite(found.entries.estimate)
        # Two crosses, of twice the radius and of the radius, have the nodes of a probe.
        radius = 2 * smallest(abs(best.radius), -2, known)[..., 0, :]
        radius = xp.where(known.any(-2), radius, nearby.radius)
        size = xp.where(known, 2 * yardstick(probing, best.size, 2), 0)
        causes = xp.where(known, found.causes, old.causes)
        nearby = nearby.walled(radius, found.side > 0, found.side < 0)
        return Radii(nearby, best.noise.max(-1), causes, size)
