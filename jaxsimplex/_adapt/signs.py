"""Signs, in how the values bend, that the sample of their error proves nothing.

Sizes here are changes of value over one radius.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.probing import Probing, largest, possible
from jaxsimplex._kernels.arrays import Array
from jaxsimplex._plan.stencil import Stencil

SIMPLICES_FOR_A_KINK = 3
"""So many show whether each arm is a parabola, as in a steep valley and not at a kink."""


class Spare(NamedTuple):
    """The points `(..., k, n)` that the solve does not depend on alone, and their values."""

    points: Array
    values: Array
    replaced: Array


def terms(stencil: Stencil, changes: Array, degree: int) -> Array:
    """Return each arm's term of that degree, by divided differences of as many simplices."""
    multiples = [stencil.ladder.multiples[..., k, None, :] for k in range(degree)]
    table = [changes[..., k, :, :] / multiples[k] for k in range(degree)]
    for gap in range(1, degree):
        table = [
            (table[k + 1] - table[k]) / (multiples[k + gap] - multiples[k])
            for k in range(degree - gap)
        ]
    return table[0] * math.prod(multiples[1:-1]) if degree > 2 else table[0] * (degree - 1)


class Sizes(NamedTuple):
    """What the rules read. All broadcast against `(..., m, n)`.

    Attributes:
        change: The term of the first order, and `top` the largest.
        even: That of the second, and `bend` the largest.
        leak: At most what the other coordinates' bends put into an arm's.
        error: The larger of `rounding` and what the values show.
        floor: The rounding of the dtype alone.
        rounding: That, or the quantum, or the user's noise.
    """

    change: Array
    even: Array
    leak: Array
    error: Array
    top: Array
    bend: Array
    floor: Array
    rounding: Array


def _spans_a_feature(probing: Probing, radius: Array, sizes: Sizes) -> Array:
    """Mark outputs whose values bend as if the stencil straddled a peak.

    That leaves no trace in the odd parts, and looks like a stationary point.
    """
    xp, value, top, bend = probing.xp, abs(probing.centre[..., None]), sizes.top, sizes.bend
    # Near a minimum of 0, the value is what slope and bend make it.
    peak = (bend > 1e-7 * value) & (value > 100 * top * (top / bend) + 1e-6 * bend)
    x = abs(probing.site.x)[..., None, :]
    # A stencil that dwarfs a coordinate may have stepped over all that happens along it.
    dwarfed = (x < 10 * radius) & (x > 0)
    if not possible(peak | dwarfed):
        return peak
    leaps = dwarfed & (sizes.even > 0.03 * sizes.change) & (sizes.even > 100 * sizes.floor)
    leaps &= ((sizes.even > 3e4 * radius**2) & (sizes.even > sizes.leak)) | peak
    # Or its values are so large that their rounding buries the other coordinates.
    buries = dwarfed & (sizes.change > 10 * value) & (sizes.change > 100 * sizes.even)
    leaps = (leaps | (buries & (x.shape[-1] > 1))).any(-1, keepdims=True)
    # A size far above 1 is often an origin, as with a date, and says nothing of the scale.
    far = largest(abs(probing.site.x), -1)[..., None] > 1e3
    precision = probing.site.precision[..., None]
    peak &= bend > (xp.where(far, 0, 1e-3) + 100 * precision ** (2 / 3)) * value
    return leaps | peak


def _may_be_a_kink(probing: Probing, radius: Array, sizes: Sizes) -> Array:
    """Mark outputs that bend as sharply as at a kink. So does the floor of a steep valley."""
    if not possible(kink := sizes.bend > 0.03 * sizes.top):
        return kink
    widest = largest(radius, -1)
    return kink & (sizes.bend > probing.xp.minimum(3e4 * widest, 0.1) * widest) & (widest < 1e-4)


def hides_a_quantum(probing: Probing, order: int, sizes: Sizes) -> Array:
    """Mark outputs whose even parts are 0, half a quantum or a whole one, and sharp for the value.

    That shows a rounded term beside smooth ones.
    """
    xp, value, top, bend = probing.xp, abs(probing.centre[..., None]), sizes.top, sizes.bend
    sharp = bend > 100 * probing.site.precision[..., None] ** (2 / (order + 1)) * value
    if not possible(sharp):
        return sharp
    halves = sizes.even[..., :8] * (2 / bend)
    lattice = (abs(halves - xp.round(halves)) < 0.04).all(-1, keepdims=True)
    return lattice & sharp & (value > 10 * top * (top / bend) + 1e-6 * bend)


def misleading(
    probing: Probing, stencil: Stencil, changes: Array, sizes: Sizes, hidden: Array
) -> tuple[Array, Array]:
    """Mark outputs whose sample proves nothing, and those that are in doubt only for a kink.

    `hidden` marks those that may hide a quantum.
    """
    radius = abs(stencil.radius)[..., None, :]
    spans, kink = _spans_a_feature(probing, radius, sizes), _may_be_a_kink(probing, radius, sizes)
    if changes.shape[-3] < SIMPLICES_FOR_A_KINK or not possible(kink | hidden):
        return spans | hidden, kink
    crooked = ~(abs(terms(stencil, changes, 3)) < 1e-3 * sizes.even).all(-1, keepdims=True)
    return spans | (crooked & (kink | hidden)), np.False_
