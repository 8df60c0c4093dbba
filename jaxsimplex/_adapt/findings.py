"""What a search has found so far, for each entry and each coordinate."""

from typing import NamedTuple

from jaxsimplex._adapt.probing import choose
from jaxsimplex._kernels.arrays import Array, namespace

# In standard deviations of their noise: where terms above the second order show, and a change.
SHOWS, VISIBLE = 8.0, 4.0


class Entries(NamedTuple):
    """The best slope so far for each output and coordinate. All are `(..., m, n)`.

    Attributes:
        smooth: Whether its probe looked like a polynomial and noise.
        bend: That probe's second-order term, over its radius.
        level: Whether the last probe found the very same values as x on one side.
        noise: That of one value at this radius.
    """

    slope: Array
    error: Array
    radius: Array
    smooth: Array
    bend: Array
    level: Array
    noise: Array


class Radii(NamedTuple):
    """What the best probe says of each coordinate. All are `(..., 1, n)`.

    Attributes:
        radius: That of the probe.
        second_order: The best radius for order 2.
        first_order: The best for order 1.
        curved: The best for a second derivative at order 4.
        signal: How far the function changes over `second_order`, in units of the noise.
        shows: The terms above the second order, in standard deviations of their noise.
        impurity: Those terms as a share of the first two.
    """

    radius: Array
    second_order: Array
    first_order: Array
    curved: Array
    signal: Array
    shows: Array
    impurity: Array


class Search(NamedTuple):
    """A search so far. Arrays are `(..., 1, n)` unless they say otherwise.

    Attributes:
        step: The quantum of each output, `(..., m, 1)`; 0 if it is not rounded.
        stair: Likewise, a quantum that no digit shows.
        least: The smallest change so far, `(..., m, n)`.
        low: With `high`, a bracket on the radius.
        below: With `above`, the room on each side, which ends where `fun` was seen to fail.
        widest: With `narrowest`, the radius and `shows` of probes that were too large.
    """

    entries: Entries
    radii: Radii
    step: Array
    stair: Array
    least: Array
    radius: Array
    active: Array
    smooth: Array
    low: Array
    high: Array
    below: Array
    above: Array
    widest: tuple[Array, Array]
    narrowest: tuple[Array, Array]
    rounds: Array
    spent: Array


def better_entries(new: Entries, old: Entries, probed: Array) -> Entries:
    """Keep a smooth probe over a rough one, and else the one with the smaller error."""
    xp = namespace(*new, *old)
    # A wider probe that contradicts a smooth one has stepped over something.
    agrees = ~(abs(new.slope - old.slope) > 2 * (new.error + old.error))
    finer = xp.where(agrees | ~old.smooth, new.error < old.error, new.radius < old.radius)
    # One that is too narrow to see a clear slope is smooth for that reason alone.
    blind = (agrees & (new.error > 0.1 * abs(old.slope))) | (abs(new.slope) + new.bend == 0)
    blind &= old.error < 0.01 * abs(old.slope)
    smoother = new.smooth & ~blind
    taken = probed & xp.isfinite(new.error) & xp.where(new.smooth == old.smooth, finer, smoother)
    return choose(taken, new, old)._replace(level=xp.where(probed, new.level, old.level))


def is_rough(search: Search, size: Array) -> Array:
    """Mark, `(..., 1, n)`, the coordinates along which the function changes but never smoothly."""
    xp, best, rough = namespace(*search.radii), search.radii, ~search.smooth
    flat_nearby = (best.signal < VISIBLE) & (best.radius < 1e-2 * size[..., None, :])
    for radius, shows in (search.widest, search.narrowest):
        # On a smooth function the terms above the second order grow as radius³ or radius⁴.
        wider, louder = radius / best.radius, shows / xp.maximum(best.shows, SHOWS)
        rough = rough | ((wider > 30) & (louder < wider**1.5) & (best.impurity > 0.05))
        rough = rough | (flat_nearby & (wider > 1) & (louder > 1e3 * wider**6))
    return rough & ~xp.isnan(best.radius)
