"""The check of a Jacobian from the values that gave it, at no cost.

The arms of a regular simplex sum to 0, so the gradient drops out of the sum of the slopes along
them. What is left is one sample of the noise and truncation in a slope. The rest is read from how
the values bend, and from their digits. Sizes here are changes of value over one radius.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.digits import common_step, read_digits
from jaxsimplex._adapt.mending import Suspicion
from jaxsimplex._adapt.probing import Probing, largest, possible
from jaxsimplex._kernels.arrays import Array
from jaxsimplex._kernels.simplex import gamma
from jaxsimplex._plan.solve import Solution, Values, plane_misses
from jaxsimplex._plan.stencil import SPARE, Stencil

# The relative error that passes at order 2: of a whole gradient, and of each entry.
_IN_NORM, _IN_ENTRY = 3e-7, 1e-3

# So many times the error of a clean, well-scaled function pass whatever the size of the gradient.
_ORDINARY = 100

# In errors: below the first an entry passes for 0, and above the second it is clear.
_UNSEEN, _CLEAR = 8, 300


class Check(NamedTuple):
    """What the values say.

    Attributes:
        error: `(..., m, 1)`: what was measured of the error in a change.
        bend: `(..., m, 1)`: the largest term of the second order.
        flat: `(..., m, 1)`: the outputs that did not change.
        truncated: `(..., m)`: those that one more simplex may settle.
    """

    suspicion: Suspicion
    error: Array
    bend: Array
    flat: Array
    truncated: Array

    def narrowed(self, marks: Array) -> "Check":
        needed = self.suspicion.needed & marks
        return self._replace(suspicion=self.suspicion._replace(needed=needed))


class Spare(NamedTuple):
    """The points `(..., k, n)` that the solve does not depend on alone, and their values."""

    points: Array
    values: Array
    replaced: Array


def _terms(stencil: Stencil, changes: Array, degree: int) -> Array:
    """Return each arm's term of that degree, by divided differences of as many simplices."""
    multiples = [stencil.ladder.multiples[..., k, None, :] for k in range(degree)]
    table = [changes[..., k, :, :] / multiples[k] for k in range(degree)]
    for gap in range(1, degree):
        table = [
            (table[k + 1] - table[k]) / (multiples[k + gap] - multiples[k])
            for k in range(degree - gap)
        ]
    return table[0] * math.prod(multiples[1:-1]) if degree > 2 else table[0] * (degree - 1)


def _spare_sample(
    probing: Probing, stencil: Stencil, order: int, gradients: Array, spare: Spare, even: Array
) -> Array:
    xp, n = probing.xp, stencil.x.shape[-1]
    misses = plane_misses(stencil, gradients, spare.points, spare.values, probing.centre)
    misses = misses[..., :order, :, :]
    factors = (stencil.ladder.weights / stencil.ladder.multiples)[..., :order, None, :]
    replaced = spare.replaced[..., :1, :]
    sample = abs((misses * factors).sum(-3)) * xp.where(replaced, 1, (n + 1) ** 0.5)
    if n == 1 and order == 2:
        # Mirrored arms leave a second radius, at which the even part must be a parabola's too.
        mirrored = (stencil.ladder.multiples[..., 1, None, :] == -1) & replaced
        at_zero = abs(probing.centre[..., None]) <= 1e-6 * abs(even)
        mismatch = abs(misses.mean(-3) - SPARE**2 * even)
        sample = xp.where(mirrored & ~at_zero, xp.maximum(sample, mismatch), sample)
    return sample


class _Sizes(NamedTuple):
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


def _spans_a_feature(probing: Probing, radius: Array, sizes: _Sizes) -> Array:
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


def _may_be_a_kink(probing: Probing, radius: Array, sizes: _Sizes) -> Array:
    """Mark outputs that bend as sharply as at a kink. So does the floor of a steep valley."""
    if not possible(kink := sizes.bend > 0.03 * sizes.top):
        return kink
    widest = largest(radius, -1)
    return kink & (sizes.bend > probing.xp.minimum(3e4 * widest, 0.1) * widest) & (widest < 1e-4)


def _hides_a_quantum(
    probing: Probing, order: int, changes: Array, spare: Spare, sizes: _Sizes
) -> Array:
    """Mark outputs that were rounded and then scaled, or added to, so that no digit shows it.

    Their spare value is often exactly 0, but their changes and even parts share a step.
    """
    xp, centre, n = probing.xp, probing.centre[..., None], changes.shape[-1]
    top, bend, floor, value = sizes.top, sizes.bend, sizes.floor, abs(centre)
    # Even parts that are only rounding are 0, half a quantum or a whole one.
    halves = sizes.even[..., :8] * (2 / bend)
    lattice = (abs(halves - xp.round(halves)) < 0.04).all(-1, keepdims=True)
    sharp = bend > 100 * probing.site.precision[..., None] ** (2 / (order + 1)) * value
    if not possible(plain := lattice | (bend <= 8 * floor) | sharp):
        return plain
    found = lattice & sharp & (value > 10 * top * (top / bend) + 1e-6 * bend) & (n > 1)

    other = changes[..., 0, :, 1:2] if n > 1 else spare.values[..., 0, :, None] - centre
    pair = abs(changes[..., 0, :, :1]), abs(other)
    step = common_step(*pair, 1e4 * floor)
    shared = plain & (1e3 * step > xp.maximum(*pair)) & (step > 1e7 * floor)
    # The arms themselves are commensurate where n + 1 is a square, or where two are alike. Then
    # the step must divide the value too, and in more outputs than chance would have it.
    if math.isqrt(n + 1) ** 2 != n + 1:
        found |= shared & (2.5 * step < xp.minimum(*pair))
    counts = value / step
    divides = shared & (abs(counts - xp.round(counts)) < 1e-3) & (counts > 100)
    return found | (divides & (4 * divides.sum(-2, keepdims=True) >= divides.shape[-2]))


def _drowned(probing: Probing, radius: Array, sizes: _Sizes, error: Array) -> Array:
    """Mark the entries of a small column that drowns in the rounding of a large one."""
    change, even = sizes.change, sizes.even
    if not possible(small := change < _CLEAR * error):
        return small
    clarity = largest(change / error, -2)
    faint = (clarity < _CLEAR) & (change > _UNSEEN * error) & (sizes.top > 100 * sizes.bend)
    # A coordinate at its own minimum is faint too. It bends more than the others' shift explains.
    at_minimum = (even > sizes.leak) & (even > 12 * error)
    # What does not even show is taken for 0 only where a slope of ordinary size would have.
    hidden = (change <= _UNSEEN * error) & (sizes.floor > 1e-3 * radius)
    return (faint & ~at_minimum) | (hidden & (probing.precision < 1e-10))


def check_values(
    probing: Probing,
    stencil: Stencil,
    order: int,
    promised: int,
    values: Values,
    spare: Spare | None,
    solution: Solution,
    given_noise: Array,
) -> Check:
    """Check the first `order` simplices, to the tolerance of the order that is `promised`.

    An output with a failed vertex fails.
    """
    xp, centre = probing.xp, probing.centre[..., None]
    radius = abs(stencil.radius)[..., None, :]
    moved = xp.swapaxes(values.moved[..., :order, :, :], -1, -2)
    if stencil.free is not None:
        moved = xp.where(stencil.free[..., None, None, :], moved, centre[..., None, :, :])
    changes = moved - centre[..., None, :, :]
    signed_even, slope = _terms(stencil, changes, min(order, 2)), abs(solution.jacobian)
    change, even = slope * radius, abs(signed_even)
    top, bend = change.max(-1, keepdims=True), even.max(-1, keepdims=True)

    if spare is None:
        samples = [moved.max((-3, -1)), moved.min((-3, -1)), moved[..., -1, :, 0]]
    else:  # Any vertex of a regular simplex moves every coordinate.
        samples = [moved[..., 0, :, 0], moved[..., -1, :, -1], spare.values[..., 0, :]]
    # Round points give round values. Only the regular simplex is sure to have none.
    round_radius = abs(stencil.radius) if spare is None else None
    digits = read_digits(probing, samples, round_radius, (top + bend == 0)[..., 0])
    flat, step = digits.flat[..., None], digits.step[..., None]
    # A stable function is exact for an x that is off by one rounding, and rounds its result.
    size = abs(centre) + largest(slope * abs(stencil.x)[..., None, :], -1)
    floor = probing.precision / 4 * size
    rounding = xp.maximum(floor, xp.maximum(digits.noise, given_noise)[..., None])

    precision = probing.site.precision[..., None]
    slope_share = xp.minimum(_ORDINARY * precision ** (order / (order + 1)), 5e-3)
    bend_share = xp.minimum(_ORDINARY * precision ** ((order - 1) / (order + 1)), 0.05)
    if spare is None:
        # Terms that fall at one rate give the next. Noise would not be as symmetric as a minimum.
        last = even if order <= 2 else abs(_terms(stencil, changes, order))
        guess = last * xp.minimum(1, last / change) ** (1 / max(order - 1, 1))
        sample = xp.where(change <= _ORDINARY * rounding + bend_share * even, 0, guess)
        loudest, measured = sample.max(-1, keepdims=True), rounding
    else:
        loudest = sample = _spare_sample(
            probing, stencil, order, solution.gradients, spare, signed_even
        )
        measured = xp.maximum(rounding, sample)
    error, explained = xp.maximum(rounding, sample), loudest <= 10 * rounding
    leak = 0 if spare is None else 4 * gamma(even.shape[-1], -1) ** 2 * even.sum(-1, keepdims=True)
    sizes = _Sizes(change, even, leak, error, top, bend, floor, rounding)

    ordinary = xp.maximum(rounding, loudest) <= slope_share * top + bend_share * bend
    # Where the bend shows through the rounding, a minimum is found as well as values can find it.
    ordinary |= explained & (12 * rounding <= bend) & (step < 1e-10 * size)
    misleads = _spans_a_feature(probing, radius, sizes)
    kink, hidden = _may_be_a_kink(probing, radius, sizes), np.False_
    if spare is not None and order > 1:
        hidden = _hides_a_quantum(probing, max(promised, 2), changes, spare, sizes)
        hidden &= explained & (step == 0)
    if order > 2:  # Neither leaves every arm a parabola, which takes three simplices to see.
        crooked = ~(abs(_terms(stencil, changes, 3)) < 1e-3 * even).all(-1, keepdims=True)
        misleads, kink = misleads | (crooked & (kink | hidden)), np.False_
    else:
        misleads |= hidden
    # Noise is as loud in the even parts as in the sample. Order 1 has none to compare.
    truncated = (~explained | kink) & ~misleads & (loudest < (0.01 * bend if order > 1 else np.inf))
    misleads |= kink
    needed = _drowned(probing, radius, sizes, error if order > 1 else rounding)
    if possible(~ordinary | misleads | flat):
        tolerance = _IN_NORM ** (min(promised, 2) / 2)
        accurate = largest(error / radius, -1, radius > 0) <= tolerance * slope.max(
            -1, keepdims=True
        )
        accurate &= ((error <= _IN_ENTRY * change) | (radius == 0) | (sample == 0)).all(
            -1, keepdims=True
        )
        passed = digits.constant[..., None] | (~flat & (ordinary | accurate))
        needed |= misleads | (~passed & ~(error < tolerance / 3 * change))

    # The noise needs no measuring where rounding accounts for all that the spare value shows.
    unknown = xp.where(flat, ~digits.all_rounded[..., None], ~explained | misleads)[..., 0]
    unknown = (unknown | (spare is None and order == 1)) & ~(given_noise > 0)
    noise = xp.where(unknown | (digits.step > 0), 0, measured[..., 0])
    noise = xp.where(given_noise > 0, given_noise, noise)
    needed &= xp.isfinite(centre) if stencil.free is None else xp.isfinite(centre) & (radius > 0)
    suspicion = Suspicion(needed, noise, unknown, digits.step, digits.flat)
    return Check(suspicion, measured, bend, flat, truncated[..., 0])
