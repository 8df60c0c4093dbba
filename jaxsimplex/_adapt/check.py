"""The check of a Jacobian from the values that gave it, at no cost.

The arms of a regular simplex sum to 0, so the gradient drops out of the sum of the slopes along
them. What is left is one sample of the noise and truncation in a slope. The rest is read from how
the values bend, and from their digits. Sizes here are changes of value over one radius.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.columns import CLEAR, as_unclear, drowned, outweighed
from jaxsimplex._adapt.digits import read_digits
from jaxsimplex._adapt.lattice import FOR_SLOPES, Changes, on_a_lattice, surely_smooth
from jaxsimplex._adapt.mending import Suspicion
from jaxsimplex._adapt.probing import Probing, largest, possible
from jaxsimplex._adapt.signs import Sizes, Spare, hides_a_quantum, misleading, terms
from jaxsimplex._adapt.verdict import LIMIT
from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._kernels.simplex import gamma
from jaxsimplex._plan.solve import Solution, Values, plane_misses
from jaxsimplex._plan.stencil import SPARE, Stencil

# The relative error that passes at order 2: of a whole gradient, and of each entry.
_IN_NORM, IN_ENTRY = 3e-7, 1e-3

# That of an entry at order 1, where the sample overstates noise.
_IN_ENTRY_BY_BENDS = 3e-3

# So many times the error of a clean, well-scaled function pass whatever the size of the gradient.
_ORDINARY = 100

# So many do in an entry that is not clear, since that error comes from the other coordinates.
_PLAIN_BEND = 2.5


class Check(NamedTuple):
    """What the values say.

    Attributes:
        error: `(..., m, 1)`: what was measured of the error in a change.
        rounding: `(..., m, 1)`: the part of that which rounding and the user's noise explain.
        bend: `(..., m, 1)`: the largest term of the second order.
        flat: `(..., m, 1)`: the outputs that did not change.
        wants_simplex: `(..., m)`: those that one more simplex may settle.
    """

    suspicion: Suspicion
    error: Array
    rounding: Array
    bend: Array
    flat: Array
    wants_simplex: Array

    def narrowed(self, marks: Array) -> "Check":
        needed = self.suspicion.needed & marks
        return self._replace(suspicion=self.suspicion._replace(needed=needed))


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


def _rounded(
    probing: Probing,
    changes: Array,
    spare: Spare,
    even: Array,
    slope: Array,
    radius: Array,
    sizes: Sizes,
) -> Array:
    """Mark the outputs whose changes, `(..., k, m, n)`, are whole numbers of one step."""
    odd = changes[..., 0, :, :] - even
    if not possible(unsure := ~surely_smooth(odd, even, sizes.top, sizes.error)):
        return unsure
    last = (spare.values - probing.centre[..., None, :])[..., None]
    parts = [part[..., k, :, :] for k in range(changes.shape[-3]) for part in (changes, last)]
    every = namespace(changes, last).concatenate(parts, -1)
    seen = Changes(every, odd, even, slope, radius, sizes.floor, sizes.error)
    return unsure & on_a_lattice(probing, seen, FOR_SLOPES)


def _accurate(
    promised: int, slope: Array, radius: Array, sizes: Sizes, sample: Array, of_bends: Array
) -> tuple[Array, Array]:
    """Mark the outputs that are within tolerance, and the entries that may stay if they are not.

    `of_bends` marks a sample from one simplex around x, which is the sum of its even parts.
    """
    xp, change, error = namespace(sizes.error, slope, of_bends), sizes.change, sizes.error
    in_norm = _IN_NORM ** (min(promised, 2) / 2)
    # If the bends have one sign, an entry is off by at most √(n + 1) such samples.
    by_bends = min(_IN_ENTRY_BY_BENDS, LIMIT / math.sqrt(change.shape[-1] + 1))
    in_entry = xp.where(of_bends, by_bends, IN_ENTRY)
    whole = largest(error / radius, -1, radius > 0) <= in_norm * slope.max(-1, keepdims=True)
    each = (error <= in_entry * change) | (radius == 0) | (sample == 0)
    may_stay = xp.where(whole & of_bends, in_entry, xp.minimum(in_norm / 3, in_entry))
    return whole & each.all(-1, keepdims=True), error < may_stay * change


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
    signed_even, slope = terms(stencil, changes, min(order, 2)), abs(solution.jacobian)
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
    bend_rate = precision ** ((order - 1) / (order + 1))
    bend_share = xp.minimum(_ORDINARY * bend_rate, 0.05)
    if spare is None:
        # Terms that fall at one rate give the next. Noise would not be as symmetric as a minimum.
        last = even if order <= 2 else abs(terms(stencil, changes, order))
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
    sizes = Sizes(change, even, leak, error, top, bend, floor, rounding)

    ordinary = xp.maximum(rounding, loudest) <= slope_share * top + bend_share * bend
    # Where the bend shows through the rounding, a minimum is found as well as values can find it.
    ordinary |= explained & (12 * rounding <= bend) & (step < 1e-10 * size)
    hidden = rounded = np.False_
    if spare is not None and change.shape[-1] > 1:
        hidden = hides_a_quantum(probing, max(promised, 2), sizes) & explained & (step == 0)
        rounded = _rounded(probing, changes, spare, signed_even, slope, radius, sizes)
    misleads, kink = misleading(probing, stencil, changes, sizes, hidden)
    misleads |= rounded
    # Noise is as loud in the even parts as in the sample. Order 1 has none to compare.
    quiet = loudest < (0.01 * bend if order > 1 else np.inf)
    wants_simplex = (~explained | kink) & ~misleads & quiet
    misleads |= kink
    needed = unclear = change < CLEAR * error
    if possible(unclear):
        needed = drowned(probing, radius, sizes, order)
        # The bend excuses an error that is large beside the slopes, but not in every entry.
        bent = error > slope_share * top
        # A simplex that was added has the narrower radius of the promised order.
        narrowing = precision ** (1 / (min(order, promised) + 1) - 1 / (order + 1))
        plain = slope_share * narrowing * top + _PLAIN_BEND * bend_rate * bend
        fast = (loudest > plain * narrowing ** (order - 1)) & ~explained
        share = xp.minimum(_ORDINARY**2 * precision ** (1 - 1 / (min(promised, 2) + 1)), LIMIT)
        share = xp.where(bent, share, xp.maximum(share, IN_ENTRY))
        needed |= unclear & ordinary & ~flat & outweighed(radius, sizes, share, bend_share, fast)
        needed |= as_unclear(needed, sizes)
    if possible(~ordinary | misleads | flat):
        of_bends = np.False_ if spare is None or order > 1 else ~spare.replaced[..., :1, :]
        accurate, clear = _accurate(promised, slope, radius, sizes, sample, of_bends)
        passed = digits.constant[..., None] | (~flat & (ordinary | accurate))
        needed |= misleads | (~passed & ~clear)

    # The noise needs no measuring where rounding accounts for all that the spare value shows.
    unknown = xp.where(flat, ~digits.all_rounded[..., None], ~explained | misleads)[..., 0]
    unknown = (unknown | (spare is None and order == 1)) & ~(given_noise > 0)
    noise = xp.where(unknown | (digits.step > 0), 0, measured[..., 0])
    noise = xp.where(given_noise > 0, given_noise, noise)
    needed &= xp.isfinite(centre) if stencil.free is None else xp.isfinite(centre) & (radius > 0)
    suspicion = Suspicion(needed, noise, unknown, digits.step, digits.flat)
    return Check(suspicion, measured, rounding, bend, flat, wants_simplex[..., 0])
