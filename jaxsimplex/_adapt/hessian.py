"""The one path from a row to a second derivative, for both runners.

The axes and a few pairs go first and are checked. If they fail, the search finds radii, and one
more cross raises the order and shows the error, or two if need be. Only then are the other pairs
paid for.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.findings import is_rough
from jaxsimplex._adapt.hessian_check import check_cross, doubtful_entries, noise_sample, odd_parts
from jaxsimplex._adapt.mending import Suspicion, investigate
from jaxsimplex._adapt.probing import Probing, choose, possible, repeat
from jaxsimplex._adapt.search import Aim
from jaxsimplex._adapt.verdict import Alarm, Cause
from jaxsimplex._kernels.arrays import Array, is_traced, namespace, own_arithmetic
from jaxsimplex._plan import crosses, directions
from jaxsimplex._plan.crosses import Cross, Pairs, build_cross
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.problem import PROBE, VERTEX, CallArrays
from jaxsimplex._plan.radius import Neighbourhood, given_radii, locate
from jaxsimplex._plan.requests import HessianRequest
from jaxsimplex._plan.sampling import Points, Sampled, Sampler
from jaxsimplex._plan.stencil import build_stencil, check_moves

_CHECKED_PAIRS = 3

# The usual radius is a power of 2, which would give round values at a round x.
_UNROUND = 2**0.1

# Noise counts so much more in a cross of half the size.
_LOUDER = 4


class _Plan(NamedTuple):
    """Where to evaluate first. `site` is in the coordinates of `frame`."""

    site: Neighbourhood
    frame: Frame | None
    pairs: Pairs
    head: Cross
    moves: np.ndarray
    points: Points


class _Choice(NamedTuple):
    """Where the crosses go: `site` has the radii, and bounds where `fun` was seen to fail."""

    site: Neighbourhood
    searched: Array
    noise: Array
    rough: Array


def _points(
    request: HessianRequest, cross: Cross, moves: np.ndarray, rows: Array, wanted: Array = np.True_
) -> Points:
    """Ask for the `wanted` points of free coordinates, and for the centre where it is not x."""
    xp, rows = namespace(rows, wanted, cross.free, cross.shifted), rows[..., None, None]
    wanted = rows & wanted & (cross.free[..., moves[0]] & cross.free[..., moves[1]])[..., None, :]
    if cross.corners.last is not None:
        centre = rows & cross.shifted[..., None] & np.array([[True], [False]])
        lead = np.broadcast_shapes(wanted.shape[:-1], centre.shape[:-1])
        wanted = xp.concatenate(
            [xp.broadcast_to(a, (*lead, a.shape[-1])) for a in (wanted, centre)], -1
        )
    return Points(cross.corners, wanted, PROBE if request.adapts else VERTEX, moves)


def _usable(site: Neighbourhood) -> Array:
    return ((site.radius > 0) & namespace(site.x).isfinite(site.x)).all(-1)


def _plan(
    request: HessianRequest,
    row: CallArrays,
    sampler: Sampler,
    results: list[Array],
    precision: float,
) -> _Plan:
    inputs, frame, float32 = request.inputs, None, sampler.float32
    site = locate(request, row, sampler.dtype, precision, results)
    if sampler.strict and not is_traced(site):
        check_moves(inputs, site, build_stencil(request.method, site, False, float32), float32)
    factor = np.where(given_radii(inputs, row), 1, _UNROUND).astype(sampler.dtype)
    site = site._replace(radius=factor * site.radius)
    if request.adapts and site.lower is None:
        site = site._replace(lower=0 * site.x - np.inf, upper=0 * site.x + np.inf)
    columns = inputs.places_of(request.second)
    if request.tangents:
        vectors = directions.split_tangents(site, row.offsets)
        (site, frame), float32 = directions.frame_of(site, vectors, with_x=True), None
        columns = np.arange(inputs.size, site.x.shape[-1])
    n = site.x.shape[-1]
    pairs = crosses.pairs_of(n, inputs.places_of(request.first), columns)
    head = build_cross(site, 1, float32)
    moves = pairs.moves[:, : n + _CHECKED_PAIRS] if request.adapts else pairs.moves
    return _Plan(site, frame, pairs, head, moves, _points(request, head, moves, _usable(site)))


def _changes(found: Sampled, cross: Cross, centre: Array) -> Array:
    """Return the values less that at the cross's centre, as `(..., m, 2, P)`."""
    xp = namespace(found.moved, centre)
    if found.last is not None:
        centre = xp.where(cross.shifted, found.last[..., 0, :], centre)
    return xp.moveaxis(found.moved - centre[..., None, None, :], -1, -3)


def _search(probing: Probing, suspicion: Suspicion) -> _Choice:
    xp, site = namespace(*suspicion), probing.site
    search, noise, *_ = investigate(probing, suspicion, Aim(degree=2, settles=False))
    curved, below, above = (a[..., 0, :] for a in (search.radii.curved, search.below, search.above))
    found, own = xp.isfinite(curved), probing.own_size
    # Stay near where a probe has shown that fun is finite.
    widest = xp.maximum(search.radii.radius[..., 0, :], 0.08 * xp.where(own > 0, own, 1))
    site = site._replace(
        radius=xp.where(found, xp.minimum(curved, widest), site.radius),
        lower=xp.where(below == 0, site.x, site.lower),
        upper=xp.where(above == 0, site.x, site.upper),
    )
    return _Choice(site, found.any(-1), noise, is_rough(search, probing.size))


class _Sums(NamedTuple):
    """The crosses so far, and the count that each row needs.

    The rest are `(..., m, P)`: the extrapolation from that count, from one less and from one more.
    """

    crosses: Array
    counts: Array
    entries: Array
    coarser: Array
    finer: Array


def _extrapolate(
    request: HessianRequest,
    probing: Probing,
    moves: np.ndarray,
    choice: _Choice,
    first: Cross,
    changes: Array,
) -> tuple[Array, Array]:
    """Take in the `first` cross, and evaluate as many more as each row needs.

    Returns the entries, and the marks of those that may be off after a search.
    """
    xp, site, shifted = namespace(changes), choice.site, first.shifted[..., 0]
    least = namespace(shifted).where(shifted, request.order, request.order // 2) + choice.searched
    table = crosses.cross_weights(request.order + 2).astype(changes.dtype)
    odd = odd_parts(changes)

    def doubt(entries: Array, coarser: Array, noise: Array) -> Array:
        return doubtful_entries(entries, coarser, noise, first, moves, odd, site.x)

    def add(sums: _Sums, cross: Cross, changes: Array) -> _Sums:
        entries = crosses.second_derivatives(cross, moves, changes)
        weights = namespace(sums.counts, sums.crosses).asarray(table)

        def plus(total: Array, count: Array) -> Array:
            weight = weights[shifted.astype(int), count, sums.crosses][..., None, None]
            return total + xp.where(weight == 0, 0, weight * entries)

        totals = map(plus, sums[2:], (sums.counts, sums.counts - 1, least + 1))
        return _Sums(sums.crosses + 1, sums.counts, *totals)

    def step(sums: _Sums) -> _Sums:
        multiple = namespace(sums.crosses).asarray(0.5, site.x.dtype) ** sums.crosses.astype(
            site.x.dtype
        )
        cross = build_cross(site, multiple, probing.sampler.float32)
        rows = _usable(site) & (sums.crosses < sums.counts)
        found = probing.sampler.values(_points(request, cross, moves, rows))
        sums = add(sums, cross, _changes(found, cross, probing.centre))
        if not possible(choice.searched):
            return sums
        # One more cross can settle what is in doubt for truncation alone.
        smooth = ~doubt(sums.entries, sums.entries, _LOUDER * choice.noise)
        curable = (doubt(sums.entries, sums.coarser, choice.noise) & smooth).any((-2, -1))
        more = curable & choice.searched & (sums.crosses == least)
        entries, coarser = choose(more[..., None, None], (sums.finer, sums.entries), sums[2:4])
        return _Sums(sums.crosses, sums.counts + more, entries, coarser, sums.finer)

    zeros = xp.zeros_like(changes[..., 0, :])
    sums = add(_Sums(np.zeros((), np.int32), least, zeros, zeros, zeros), first, changes)
    sums = repeat(lambda sums: sums.crosses < sums.counts, step, sums)
    if not possible(choice.searched):
        return sums.entries, np.False_
    noise = choice.noise * xp.where(sums.counts > least, _LOUDER, 1)[..., None]
    return sums.entries, doubt(sums.entries, sums.coarser, noise)


def _adapted(
    request: HessianRequest, row: CallArrays, probing: Probing, plan: _Plan, found: Sampled
) -> tuple[Array, Array]:
    """Return the entries `(..., m, P)`, and the `Cause` of each that may be off."""
    xp, moves, centre = namespace(found.moved), plan.pairs.moves, probing.centre
    head, noise = _changes(found, plan.head, centre), request.outputs.join(row.noise, centre.dtype)
    sample = noise_sample(probing, plan.head, plan.moves, head, request.spare)
    values = xp.moveaxis(found.moved, -1, -3)
    given = given_radii(request.inputs, row)
    given = np.any(given) if plan.frame else given
    suspicion, spoils = check_cross(probing, plan.head, values, head, sample, noise, given)
    suspicion = suspicion._replace(
        needed=suspicion.needed & ~given & _usable(plan.site)[..., None, None]
    )

    choice = _Choice(plan.site, np.False_, suspicion.noise, xp.zeros_like(spoils[..., :1, :]))
    if not np.all(given):
        choice = probing.only(suspicion.needed.any((-2, -1)), _search, suspicion, choice)
    searched = xp.asarray(choice.searched)[..., None, None]
    first, known = build_cross(choice.site, 1, probing.sampler.float32), head.shape[-1]
    reused = ~searched & (np.arange(moves.shape[1]) < known)
    found = probing.sampler.values(_points(request, first, moves, _usable(choice.site), ~reused))
    padded = xp.pad(head, [(0, 0)] * (head.ndim - 1) + [(0, moves.shape[1] - known)])
    changes = xp.where(reused[..., None, :, :], padded, _changes(found, first, centre))
    entries, doubt = _extrapolate(request, probing, moves, choice, first, changes)

    on_axis = moves[0] == moves[1]
    causes = xp.where(searched & doubt, int(Cause.NOISE), 0)
    causes = xp.where(on_axis & (spoils & given)[..., moves[0]], int(Cause.RADIUS), causes)
    rough = searched & on_axis & (choice.rough & suspicion.needed)[..., moves[0]]
    return entries, xp.where(xp.isnan(entries), 0, xp.where(rough, int(Cause.ROUGH), causes))


@own_arithmetic()
def second_derivative(
    request: HessianRequest, row: CallArrays, sampler: Sampler, alarm: Alarm
) -> list[Array]:
    """Return the flat list that `request.answer_specs` describes."""

    def ahead(precision: float) -> tuple[Frame | None, Points]:
        plan = _plan(request, row, sampler, [], precision)
        return plan.frame, plan.points

    results, precision = sampler.centre(True, None if row.noisy else ahead)
    plan = _plan(request, row, sampler, results, precision)
    sampler = sampler.through(plan.frame)
    found = sampler.values(plan.points)
    centre = request.outputs.join(results, np.result_type(sampler.dtype, found.moved.dtype))
    probing, moves = Probing(sampler, plan.site, centre, precision), plan.pairs.moves

    def subject(place: tuple[int, ...]) -> str:
        *_, output, point = place
        known = (j for j in dict.fromkeys(moves[:, point].tolist()) if j < request.inputs.size)
        names = " and ".join(map(request.inputs.entry_name, known)) or "the tangent"
        return f"The second derivative of {request.outputs.entry_name(output)} by {names}"

    if request.adapts:
        entries, causes = _adapted(request, row, probing, plan, found)
        alarm.sound(row, causes, subject)
    else:
        choice, head = _Choice(plan.site, np.False_, None, None), _changes(found, plan.head, centre)
        entries, _ = _extrapolate(request, probing, moves, choice, plan.head, head)
    matrix = entries[..., plan.pairs.entries]
    if plan.frame is not None:
        along = matrix * plan.frame.lengths[..., None, None, :]
        matrix = directions.join_tangents(along, request.tangents)
    return [*(results if request.value else []), *request.cut(matrix)]
