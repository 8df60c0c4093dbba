"""The search: along each coordinate, move the radius until noise and truncation balance.

It follows Shi, Xie, Xuan and Nocedal. Each entry brackets its own radius, and keeps its best
probe. A coordinate serves its entries narrowest first, and all coordinates go out together.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stepsize.probing import (
    Probing,
    choose,
    least_step,
    possible,
    repeat,
    sizes,
    smallest,
)
from jaxsimplex._stepsize.quartic import CENTRAL, ONE_SIDED, Probe, read_probe
from jaxsimplex._stepsize.thresholds import (
    AT_X,
    CLOSE,
    EACH,
    LEAP,
    LEAST_STRIDE,
    LIMIT,
    LOUD,
    REACH,
    ROUNDS,
    STRIDE,
    VISIBLE,
)
from jaxsimplex._stepsize.verdict import accurate


class Aim(NamedTuple):
    """What to search for.

    Attributes:
        degree: 1 for slopes, and 2 for second derivatives.
        tolerance: `(..., 1, 1)`: the relative error at which to stop.
        share: `(..., 1)`: the first radius, as a share of the length.
        width: `(..., 1)`: the share of the length over which the noise's lines fitted a polynomial.
        length: `(..., n)`: a guess of that over which the function varies.
        widest: A limit on each radius, besides the share `reach` of its coordinate's size.
        enough: `(..., m, n)`: an absolute error at which an entry stops too.
    """

    degree: int
    tolerance: Array
    share: Array
    width: Array
    length: Array
    widest: Array = np.inf
    reach: Array = REACH
    enough: Array = 0.0
    rounds: int = ROUNDS

    @property
    def start(self) -> Array:
        """The first radius. If the lines had to narrow, a large x may have its origin far away."""
        xp, length = namespace(self.share, self.length), self.length
        return self.share * xp.clip(self.width * length / self.share, xp.minimum(length, 1), length)


class Search(NamedTuple):
    """What was found. Arrays are `(..., m, n)`, or `(..., 1, n)` for a whole coordinate.

    Attributes:
        steepest: The largest that the sought term and all above it came to, in any probe.
        limited: Whether some probe was rough.
        step_below: The least change that was seen on that side of x. Infinite for none.
        below: The room on that side: 0 where the function fails or jumps there.
        walled: Whether a side was given up for a jump.
        broken: Whether that jump lies at x itself.
    """

    best: Probe
    steepest: Array
    limited: Array
    step_below: Array
    step_above: Array
    below: Array
    above: Array
    walled: Array
    broken: Array
    spent: Array


class _State(NamedTuple):
    """Each entry's radius lies between `low` and `high`."""

    found: Search
    low: Array
    high: Array
    pending: Array
    radius: Array
    rounds: Array


def _probe(
    probing: Probing, state: _State, noise: Array, degree: int
) -> tuple[Probe, Array, Array, Array]:
    """Return the probe, the largest changes below x and above it, and the count of points."""
    xp, found, radius = namespace(*state[1:], noise), state.found, state.radius
    dtype = probing.nearby.x.dtype
    one_sided = xp.where(found.above >= found.below, 1, -1) * ONE_SIDED.astype(dtype)
    fits = xp.minimum(found.below, found.above) >= 2 * radius
    offsets = radius * xp.where(fits, CENTRAL.astype(dtype), one_sided)
    offsets, changes, spent = probing.along_axes(offsets, state.pending.any(-2))
    nodes, moved = (offsets / radius)[..., None, :], abs(changes)
    noise = probing.deviation(
        noise[..., None], moved.max(-3), (moved / abs(nodes)).min(-3) / radius
    )
    probe = read_probe(
        nodes, changes, radius, noise, sizes(probing.nearby)[1][..., None, :], degree
    )
    moved = xp.where(xp.isfinite(moved), moved, np.inf)
    below, above = (xp.where(side, moved, 0).max(-3) for side in (nodes < 0, nodes > 0))
    return probe, below, above, spent


def _recorded(state: _State, probe: Probe, below: Array, above: Array, degree: int) -> Search:
    """Keep the better probe, and give up a side on which alone the function fails or jumps."""
    xp, found, best = namespace(*probe), state.found, state.found.best
    active = state.pending.any(-2, keepdims=True)
    seen = active & xp.isfinite(probe.error)
    narrower = best.rough & ~(probe.radius >= best.radius)
    better = seen & xp.where(probe.rough, narrower, best.rough | (probe.error < best.error))
    lever = probe.radius**degree
    steepness = (probe.curvature + probe.higher) / lever + xp.maximum(
        abs(probe.estimate) - probe.error, 0
    )

    central = xp.minimum(found.below, found.above) >= 2 * state.radius
    spoilt = state.pending & central & (probe.rough | ~seen)
    bad_below, bad_above = (
        (spoilt & (one > LOUD * other)).any(-2, keepdims=True)
        for one, other in ((below, above), (above, below))
    )
    cut = bad_below ^ bad_above
    return found._replace(
        best=choose(better, probe, best),
        steepest=xp.where(seen, xp.maximum(found.steepest, steepness), found.steepest),
        limited=found.limited | seen & probe.rough,
        step_below=xp.where(
            seen & (below > 0), xp.minimum(below, found.step_below), found.step_below
        ),
        step_above=xp.where(
            seen & (above > 0), xp.minimum(above, found.step_above), found.step_above
        ),
        below=xp.where(cut & bad_below, 0, found.below),
        above=xp.where(cut & bad_above, 0, found.above),
        walled=found.walled | cut & (spoilt & seen).any(-2, keepdims=True),
    )


def _factor(probe: Probe, aim: Aim) -> Array:
    """Return by how much each entry would have the radius change: (noise / truncation)^(1/4)."""
    xp = namespace(*probe)
    most = xp.where(probe.curvature + probe.higher > VISIBLE * probe.noise, STRIDE, LEAP)
    enough = (CLOSE * probe.error / (aim.tolerance * probe.size)) ** (1 / aim.degree)
    # Noise falls as 1 / radius, and truncation rises with its third or fourth power.
    balanced = xp.fmin(probe.balance ** (1 / 4), xp.fmin(xp.maximum(enough, LEAST_STRIDE), most))
    factor = xp.where(probe.rough, xp.minimum(balanced, 1 / LEAST_STRIDE), balanced)
    # What has hardly changed has no terms to go by, if the noise was taken too low.
    factor = xp.where(probe.change < LOUD * probe.noise, xp.maximum(factor, STRIDE), factor)
    return xp.where(xp.isfinite(probe.error), xp.maximum(factor, 1 / LEAP), 1 / LEAP)


def _broken(probing: Probing, found: Search, degree: int) -> Search:
    """Where a side was given up, see whether the function still parts right beside x."""
    xp, best, nearby = namespace(*found.best), found.best, probing.nearby
    narrowest = smallest(best.radius, -2)
    step = xp.minimum(AT_X * sizes(nearby)[0][..., None, :], narrowest / LEAP)
    step = xp.maximum(step, least_step(nearby, probing.evaluator.float32)[..., None, :])
    offsets = step * np.array([[-1], [1]], nearby.x.dtype)
    _, changes, spent = probing.along_axes(offsets, found.walled[..., 0, :])
    even = abs(changes.sum(-3))
    slope = found.steepest * best.radius ** (degree - 1)
    broken = found.walled & (even > LOUD * best.noise + LIMIT * slope * step)
    best = best._replace(error=xp.where(broken, even / step**degree, best.error))
    return found._replace(best=best, broken=broken, spent=found.spent + spent)


def search(probing: Probing, needed: Array, noise: Array, aim: Aim) -> Search:
    """Search the `needed` entries, `(..., m, n)`, of outputs with this `noise`, `(..., m)`."""
    xp, nearby = namespace(needed, noise, probing.centre, *probing.nearby), probing.nearby
    own, x = sizes(nearby)[0][..., None, :], abs(nearby.x)[..., None, :]
    narrowest = least_step(nearby, probing.evaluator.float32)[..., None, :]
    clean = (noise <= LOUD * probing.rounding(abs(probing.centre)))[..., None]
    limit = xp.fmin(aim.reach * sizes(nearby)[1], aim.widest)[..., None, :]

    def within(radius: Array, found: Search) -> Array:
        widest = xp.minimum(limit, xp.maximum(found.below, found.above) / 2)
        return xp.minimum(xp.maximum(radius, narrowest), widest)

    def enough(best: Probe) -> Array:
        lever = own**aim.degree
        size = xp.where(best.rough, 0, best.size * lever)
        # A Hessian gets inverted, which needs its small entries too.
        each = xp.maximum(EACH, aim.tolerance) if aim.degree == 1 else aim.tolerance
        fine = accurate(probing, size, best.error * lever, aim.tolerance, clean, each)
        return (fine | (best.error < aim.enough)) & ~best.rough

    def step(state: _State) -> _State:
        probe, below, above, spent = _probe(probing, state, noise, aim.degree)
        found = _recorded(state, probe, below, above, aim.degree)
        best, radius, factor = found.best, state.radius, _factor(probe, aim)
        again = (found.below != state.found.below) | (found.above != state.found.above)
        told = state.pending.any(-2, keepdims=True) & ~again
        low = xp.where(told & (factor > 1 / CLOSE), xp.maximum(state.low, radius), state.low)
        high = xp.where(told & (factor < CLOSE), xp.minimum(state.high, radius), state.high)

        # A probe that served another entry, below this one's bracket, says nothing about it.
        wish = within(xp.where(radius < state.low, STRIDE * state.low, radius * factor), found)
        # A coordinate that matters at its own size keeps its sign, if that leaves a derivative.
        at_sign = best.error * (best.radius / (REACH * x)) ** aim.degree
        matters = best.size * x**aim.degree > LIMIT * abs(probing.centre[..., None])
        keeps = matters & (VISIBLE * at_sign < LIMIT * best.size)
        wish = xp.where(keeps, xp.minimum(wish, REACH * x), wish)
        inside = (wish > CLOSE * low) & (wish < high / CLOSE)
        wish = xp.where(
            again, within(radius, found), xp.where(inside, wish, xp.sqrt(low) * xp.sqrt(high))
        )
        has_room = again | inside | ((low > 0) & (high > LEAST_STRIDE * low) & (high < np.inf))

        pending = state.pending & has_room & ~enough(best) & (state.rounds + 1 < aim.rounds)
        radius = xp.where(pending.any(-2, keepdims=True), smallest(wish, -2, pending), radius)
        found = found._replace(spent=found.spent + spent)
        return _State(found, low, high, pending, radius, state.rounds + 1)

    zeros = xp.zeros(needed.shape, probing.centre.dtype)
    column, no = zeros[..., :1, :], zeros > 0
    unknown, never = zeros + np.nan, zeros + np.inf
    best = Probe(unknown, never, zeros, unknown, ~no, *[zeros] * 5)
    below, above = (room[..., None, :] + column for room in nearby.room())
    none = xp.zeros(needed.shape[:-2], int)
    found = Search(best, zeros, no, never, never, below, above, column > 0, no, none)
    radius = within(aim.start[..., None, :], found)
    state = _State(found, zeros, never, needed & (radius > 0), radius, np.zeros((), int))
    found = repeat(lambda state: state.pending, step, state).found
    return _broken(probing, found, aim.degree) if possible(found.walled) else found
