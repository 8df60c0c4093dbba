"""A second derivative: point → cross → values → check → more crosses → entries.

If the check fails, the search finds a radius for each axis. Then one more cross than the order
needs shows the error.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxsimplex._core.basis import Basis
from jaxsimplex._core.derivative import Derivative, first_values
from jaxsimplex._kernels.arrays import Array, is_traced, namespace
from jaxsimplex._stencils import crosses
from jaxsimplex._stencils.crosses import Cross, Pairs, build_cross
from jaxsimplex._stencils.frames import Frame
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood, Point, locate
from jaxsimplex._stencils.stencil import build_stencil, settle
from jaxsimplex._stepsize.check import Check
from jaxsimplex._stepsize.check_second import line_for_curvatures, miss_of_curvatures
from jaxsimplex._stepsize.columns import Columns
from jaxsimplex._stepsize.evaluator import PROBE, VERTEX, Centre, Evaluator, Points, Sampled
from jaxsimplex._stepsize.probing import Probing, repeat
from jaxsimplex._stepsize.repair import Radii, doubtful_pairs
from jaxsimplex._stepsize.verdict import Cause, doubts_of

# The usual radius is a power of 2, which would give round values at a round x.
_UNROUND = 2**0.1


class _Plan(NamedTuple):
    """Where to evaluate first. `nearby` is in the coordinates of `frame`."""

    nearby: Neighbourhood
    frame: Frame | None
    pairs: Pairs
    head: Cross
    points: Points
    given: Array


def _points(method: Method, cross: Cross, moves: np.ndarray, elements: Array) -> Points:
    """Ask for the points of free coordinates, and for the centre where it is not x."""
    xp, elements = namespace(elements, cross.free, cross.shifted), elements[..., None, None]
    wanted = elements & (cross.free[..., moves[0]] & cross.free[..., moves[1]])[..., None, :]
    if cross.corners.last is not None:
        centre = elements & cross.shifted[..., None] & np.array([[True], [False]])
        lead = np.broadcast_shapes(wanted.shape[:-1], centre.shape[:-1])
        wanted = xp.concatenate(
            [xp.broadcast_to(a, (*lead, a.shape[-1])) for a in (wanted, centre)], -1
        )
    return Points(cross.corners, wanted, PROBE if method.checks else VERTEX, moves)


def _usable(nearby: Neighbourhood) -> Array:
    return ((nearby.radius > 0) & namespace(nearby.x).isfinite(nearby.x)).all(-1)


def _plan(
    evaluate: Evaluator,
    point: Point,
    basis: Basis,
    method: Method,
    places: tuple[np.ndarray, np.ndarray],
    centre: Centre,
) -> _Plan:
    float32, given, (rows, columns) = evaluate.float32, point.has_radius, places
    own_sizes = method.checks and evaluate.policy.own_sizes
    nearby = locate(point, method, centre.precision, centre.value, own_sizes)
    if not is_traced(nearby):
        evaluate.check_moves(nearby, build_stencil(method, nearby, float32))
    factor = np.where(given, 1, _UNROUND).astype(point.x.dtype)
    nearby, frame = basis.crossed(nearby._replace(radius=factor * nearby.radius))
    n = nearby.x.shape[-1]
    if frame is not None:
        columns, given, float32 = np.arange(point.inputs.size, n), given.any(), None
    pairs, head = crosses.pairs_of(n, rows, columns), build_cross(nearby, 1, float32)
    points = _points(method, head, pairs.moves, _usable(nearby))
    if method.checks:
        # The check can predict a line on which every pair of coordinates is known.
        is_whole = pairs.moves.shape[1] == n * (n + 1) // 2
        moved = is_whole | np.isin(np.arange(n), [rows[0], columns[0]])
        offsets = line_for_curvatures(nearby, head, moved, method.accuracy, given.any())
        offsets = np.array([[1], [-1]], point.x.dtype) * offsets[..., None, :]
        points = points._replace(extra=settle(head.corners.base + offsets, nearby, float32))
    return _Plan(nearby, frame, pairs, head, points, given)


def _own_centre(found: Sampled, cross: Cross, centre: Array) -> Array:
    if found.last is None:
        return centre
    return namespace(found.last, centre).where(cross.shifted, found.last[..., 0, :], centre)


def _changes(found: Sampled, cross: Cross, centre: Array) -> Array:
    """Return the values less that at the cross's centre, as `(..., m, 2, P)`."""
    changes = found.moved - _own_centre(found, cross, centre)[..., None, None, :]
    return namespace(changes).moveaxis(changes, -1, -3)


class _Sums(NamedTuple):
    """The count of crosses so far, and the extrapolations `(..., m, P)` from all and one less.

    `gain` is that of the noise in `entries`, beside one cross's.
    """

    crosses: Array
    entries: Array
    coarser: Array
    gain: Array


def _extrapolate(
    method: Method,
    probing: Probing,
    moves: np.ndarray,
    head: Array,
    searched: Array,
    skipped: Array = np.False_,
) -> _Sums:
    """Evaluate the crosses that each element needs. Without a search the `head` is the first."""
    xp, nearby, float32 = namespace(head, searched), probing.nearby, probing.evaluator.float32
    shifted = build_cross(nearby, 1, float32).shifted[..., 0]
    counts = namespace(shifted).where(shifted, method.accuracy, method.accuracy // 2) + searched
    if not is_traced((skipped, counts)):
        counts = np.where(skipped, 1, counts)
    table = crosses.cross_weights(method.accuracy + 1).astype(head.dtype)

    def add(sums: _Sums, entries: Array, elements: Array) -> _Sums:
        def weight(count: Array) -> Array:
            weights = namespace(count, sums.crosses, shifted).asarray(table)
            return (weights[shifted.astype(int), count, sums.crosses * elements] * elements)[
                ..., None, None
            ]

        def plus(total: Array, count: Array) -> Array:
            return total + xp.where(weight(count) == 0, 0, weight(count) * entries)

        gain = sums.gain + abs(weight(counts)) * (4**sums.crosses)[..., None, None]
        return _Sums(
            sums.crosses + elements,
            plus(sums.entries, counts),
            plus(sums.coarser, counts - 1),
            gain,
        )

    def step(sums: _Sums) -> _Sums:
        multiple = (0.5**sums.crosses).astype(nearby.x.dtype)[..., None]
        cross, elements = build_cross(nearby, multiple, float32), sums.crosses < counts
        found = probing.evaluator.values(_points(method, cross, moves, _usable(nearby) & elements))
        changes = _changes(found, cross, probing.centre)
        return add(sums, crosses.second_derivatives(cross, moves, changes), elements)

    zeros = xp.zeros_like(head)
    sums = add(_Sums(0 * counts, zeros, zeros, zeros[..., :1, :1]), head, ~searched)
    return repeat(lambda sums: sums.crosses < counts, step, sums)


def _on_axes(moves: np.ndarray, causes: Array) -> Array:
    return namespace(causes).where(moves[0] == moves[1], causes[..., moves[0]], 0)


def _searched(
    method: Method, moves: np.ndarray, probing: Probing, task: tuple[Check, Radii]
) -> tuple[Array, Array]:
    """Find radii for the axes that failed, and take all the entries again with those."""
    check, old = task
    radii = probing.evaluator.policy.search_curvatures(probing, check, old)
    xp, probing = namespace(*radii.nearby), dataclasses.replace(probing, nearby=radii.nearby)
    nothing = xp.zeros((*check.failed.shape[:-1], moves.shape[1]), probing.centre.dtype)
    sums = _extrapolate(method, probing, moves, nothing, np.ones(check.failed.shape[:-2], bool))
    doubt = doubtful_pairs(probing, radii, moves, sums.entries, sums.coarser, sums.gain)
    doubt = doubt & check.failed.any(-1, keepdims=True)
    return sums.entries, xp.maximum(_on_axes(moves, radii.causes), doubt * int(Cause.NOISE))


def _checked(
    probing: Probing, point: Point, method: Method, plan: _Plan, found: Sampled, changes: Array
) -> tuple[Array, Array, Array]:
    """Return the entries `(..., m, P)`, the `Cause` of each, and which elements were searched."""
    moves, nearby, cross, policy = (
        plan.pairs.moves,
        plan.nearby,
        plan.head,
        probing.evaluator.policy,
    )
    xp, head = namespace(changes), crosses.second_derivatives(cross, moves, changes)
    noise, free = point.noise + 0 * probing.centre, cross.free[..., None, :]
    offsets = plan.points.extra - cross.corners.base
    on_line = found.extra - _own_centre(found, cross, probing.centre)[..., None, :]
    miss = miss_of_curvatures(probing, cross, moves, changes, head, offsets, on_line, noise)
    check = policy.judge_curvatures(probing, method.accuracy, miss)
    alive = xp.isfinite(probing.centre)[..., None] & _usable(nearby)[..., None, None]
    failed = check.failed & alive & free
    judged = (failed & plan.given & check.spoilt) * int(Cause.RADIUS)
    check = check._replace(failed=failed & ~plan.given)
    used = ~policy.unused(probing, check, noise)
    # The pairs are paid for again, so every axis of an output that failed gets its best radius.
    needed = (check.failed & used).any(-1, keepdims=True) & used & free & ~plan.given

    searched = needed.any((-2, -1))
    entries = _extrapolate(method, probing, moves, head, np.False_, searched).entries
    causes = _on_axes(moves, judged)
    if not plan.given.all():
        task = check._replace(failed=needed), Radii(nearby, noise, judged, 0 * check.error * needed)
        again = functools.partial(_searched, method, moves)
        entries, causes = probing.only(searched, again, task, (entries, causes))
    return entries, xp.where(xp.isnan(entries), 0, causes), searched


def differentiate_twice(
    evaluate: Evaluator,
    point: Point,
    basis: Basis,
    method: Method,
    places: tuple[np.ndarray, np.ndarray],
) -> Derivative:
    """Return second derivatives `(..., m, rows, columns)`, by the coordinates at those `places`.

    If `basis` has directions, those are the columns.
    """
    plan_for = functools.partial(_plan, evaluate, point, basis, method, places)
    framed, centre, plan, found = first_values(evaluate, point, plan_for, True)
    value = centre.value.astype(np.result_type(point.x.dtype, centre.value.dtype))
    probing = Probing(framed, plan.nearby, value, centre.precision, Columns())
    moves = plan.pairs.moves
    changes, doubts, searched = _changes(found, plan.head, value), None, np.False_
    if method.checks:
        entries, causes, searched = _checked(probing, point, method, plan, found, changes)
        count = point.inputs.size + 1
        first, second = np.minimum(moves, count - 1)
        doubts = doubts_of(causes, first * count + second, count**2)
    else:
        head = crosses.second_derivatives(plan.head, moves, changes)
        entries = _extrapolate(method, probing, moves, head, np.False_).entries
    matrix = basis.along(entries[..., plan.pairs.entries], plan.frame)
    return Derivative(centre.results, matrix, centre.precision, doubts, searched)
