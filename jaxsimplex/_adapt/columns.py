"""Small columns that the error of large ones may hide, in an output that passes as a whole.

Sizes here are changes of value over one radius.
"""

from jaxsimplex._adapt.probing import Probing, largest
from jaxsimplex._adapt.signs import Sizes
from jaxsimplex._kernels.arrays import Array, namespace

# In errors: below the first an entry passes for 0, and above the second it is clear.
_UNSEEN, CLEAR = 8, 300

# The share of the largest change below which an entry may hide in the rounding.
_NEGLIGIBLE = 1e-5

SLIGHT = 1e-3
"""A slope that is far below the ordinary."""


def _at_minimum(sizes: Sizes) -> Array:
    """Mark the coordinates that bend clearly, and more than the others' shift explains."""
    return (sizes.even > sizes.leak) & (sizes.even > 12 * sizes.error)


def _nowhere_clear(sizes: Sizes) -> Array:
    return (largest(sizes.change / sizes.error, -2) < CLEAR) & ~_at_minimum(sizes)


def as_unclear(needed: Array, sizes: Sizes) -> Array:
    """Mark the columns that are clear nowhere, in an output that has failed for one such.

    They are otherwise excused as in a well-scaled function, which this is not.
    """
    unclear = _nowhere_clear(sizes)
    return unclear & (needed & unclear).any(-1, keepdims=True)


def drowned(probing: Probing, radius: Array, sizes: Sizes, order: int) -> Array:
    """Mark the entries of a column that is clear in no output, and those that do not even show."""
    # At order 1 the error is mostly the others' truncation, under which much can lie.
    unseen = sizes.change <= _UNSEEN * (sizes.error if order > 1 else sizes.rounding)
    unclear = _nowhere_clear(sizes)
    faint = unclear & (~unseen | (sizes.floor > _NEGLIGIBLE * sizes.top))
    faint &= sizes.top > 100 * sizes.bend  # Near a minimum all slopes are faint.
    # But no entry passes for 0 where rounding could hide a slope of ordinary size.
    hidden = (unseen | unclear) & (sizes.floor > SLIGHT * radius)
    return faint | (hidden & (probing.precision < 1e-10))


def outweighed(
    radius: Array, sizes: Sizes, slope_share: Array, bend_share: Array, fast: Array
) -> Array:
    """Mark the entries into which another coordinate's truncation may have leaked.

    That one is far wider, as a date is, so that its error is ordinary for it but not over their
    radius. Or it makes the output `fast`: less like a parabola than a well-scaled function.
    """
    error, xp = sizes.error, namespace(sizes.error, sizes.bend)
    slope = largest((sizes.change - _UNSEEN * error) / radius, -1, radius > 0)
    bend = largest((sizes.even - sizes.leak) / radius, -1, radius > 0)
    excused = largest(10 * xp.maximum(bend_share, error / sizes.bend) * bend, -1)
    narrow = error > (slope_share * slope + excused) * radius
    return (narrow | (fast & (sizes.top > 30 * error))) & ~_at_minimum(sizes)
