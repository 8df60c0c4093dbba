"""The check of a second derivative, from its axes and a few pairs, and the verdict after a search.

Sizes here are changes of value over one radius.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.digits import read_digits
from jaxsimplex._adapt.lattice import FOR_BENDS, Changes, on_a_lattice
from jaxsimplex._adapt.mending import Suspicion
from jaxsimplex._adapt.probing import Probing, largest
from jaxsimplex._adapt.verdict import LIMIT
from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._plan.crosses import Cross
from jaxsimplex._plan.stencil import SPARE

# The share by which the bends at two radii may differ.
_AGREEMENT = 1e-4


class CrossCheck(NamedTuple):
    """What is suspect, and for `(..., m, n)` whether the radius as it is would spoil the entry."""

    suspicion: Suspicion
    spoils: Array


def odd_parts(changes: Array) -> Array:
    return (changes[..., 0, :] - changes[..., 1, :]) / 2


def noise_sample(
    probing: Probing, cross: Cross, moves: np.ndarray, changes: Array, spare: bool
) -> Array:
    """Return `(..., m, 1)`: how far odd parts fail to add up, as slopes would.

    One coordinate has no pair. If `spare`, it gets two more points instead.
    """
    xp, n, odd = namespace(changes), cross.free.shape[-1], odd_parts(changes)
    j, k = moves[:, n:]
    if len(j):
        return largest(abs(odd[..., n:] - odd[..., j] - odd[..., k]), -1)
    if not spare:
        return xp.zeros_like(odd[..., :1])
    offsets = SPARE * (cross.corners.moved - cross.corners.base)
    _, values, _ = probing.along_axes(offsets, ~cross.shifted & cross.free)
    miss = odd_parts(xp.swapaxes(values, -3, -2)) - SPARE * odd
    return largest(2 * abs(miss), -1, ~cross.shifted[..., None])


def _bends_differ(probing: Probing, known: tuple[Array, Array, Array, Array]) -> Array:
    """Measure each `unproven` bend again, at about the narrowest radius that shows it clearly."""
    unproven, bend, noise, radius = known
    xp, size = namespace(*known, probing.centre), abs(probing.site.x[..., None, :])
    clear = radius * xp.sqrt(largest(100 / _AGREEMENT * noise / abs(bend), -2, unproven))
    # A result near 0 is still made of terms that round as x does.
    least = 1e3 / _AGREEMENT * probing.precision * probing.size[..., None, :]
    least = xp.where(size > 0, xp.minimum(least, size / 10), least)
    narrow = xp.minimum(xp.maximum(clear, least), SPARE * radius)
    offsets, values, _ = probing.along_axes(xp.concatenate([narrow, -narrow], -2), unproven.any(-2))
    slopes = (values - probing.centre[..., None, :, None]) / offsets[..., None, :]
    span = offsets[..., :1, :] - offsets[..., 1:, :]
    found = (slopes[..., 0, :, :] - slopes[..., 1, :, :]) / span * narrow**2
    expected = bend * (narrow / radius) ** 2
    return unproven & ~(abs(found - expected) <= _AGREEMENT * abs(expected) + 10 * noise)


def check_cross(
    probing: Probing,
    cross: Cross,
    values: Array,
    changes: Array,
    sample: Array,
    noise: Array,
    given: Array,
) -> CrossCheck:
    """Check `values` and their `changes`, each `(..., m, 2, P)`.

    `noise` is the user's, and `given` marks the user's radii.
    """
    xp, site = namespace(changes), probing.site
    free, value = cross.free[..., None, :], abs(probing.centre[..., None])
    axes = xp.where(free[..., None, :], changes[..., : free.shape[-1]], 0)
    bend = axes.sum(-2) / 2
    even, odd = abs(bend), abs(odd_parts(axes))
    radius, size = cross.steps[..., :1, :], abs(site.x[..., None, :])
    share = site.precision[..., None] ** 0.25

    values = xp.where(xp.isfinite(values), values, probing.centre[..., None, None])
    samples = [values.max((-2, -1)), values.min((-2, -1)), values[..., 0, -1]]
    digits = read_digits(probing, samples, site.radius)
    floor = probing.precision / 4 * (value + largest(odd / radius * size, -1))
    rounding = xp.maximum(floor, xp.maximum(digits.noise, noise)[..., None])

    # The size of second differences, if the function is well scaled.
    usual = xp.maximum(largest(abs(changes.sum(-2)) / 2, -1), share * largest(odd, -1))
    tolerance = xp.clip(30 * share**2, 1e-6, 3e-3)
    coarse = ~(rounding <= tolerance * usual) | digits.flat[..., None]
    if free.shape[-1] > 1:  # At n = 1 the spare points show any quantum.
        every = changes.reshape(*changes.shape[:-2], -1)
        parts = odd_parts(changes), changes.sum(-2) / 2
        seen = Changes(every, *parts, odd / radius, radius, floor, xp.maximum(rounding, sample))
        coarse |= on_a_lattice(probing, seen, FOR_BENDS)
    # The least second difference that could bear the sample, if that is noise.
    bearable = xp.where(sample > 10 * rounding, sample / xp.minimum(30 * share, 0.3), 0)
    noisy = bearable > usual
    # Terms that fall at one rate give the next, unless x is a minimum of 0. Near a zero of an
    # ordinary function they mislead, so there they must be louder.
    truncation = xp.minimum(even / value, (even / odd) ** 2) / 3
    fast = (even > 1e3 * radius**2) | (size > 1e2)
    unusual = fast | ((size < 1e-3) & (size > 0))
    limit = xp.where(unusual, 1, 100) * xp.maximum(3e-6, 10 * share**2)
    at_zero = (value <= 1e-3 * even) & (odd <= 1e-2 * even)
    wide = (truncation > xp.minimum(limit, LIMIT)) & ~at_zero & (even > 100 * rounding)
    # As for a Jacobian, a small column must not drown in the rounding of a large one.
    clarity = largest(even / rounding, -2)
    faint = (clarity > 30) & (clarity < 0.1 / tolerance) & (even > 30 * rounding)
    hidden = (even <= 30 * rounding) & (floor > 1e-4 * radius**2) & (probing.precision < 1e-10)

    alive, varies = xp.isfinite(value), ~digits.constant[..., None]
    failed = alive & free & ((coarse & varies) | noisy | ~xp.isfinite(even) | wide | faint | hidden)
    if not np.all(given):
        # A value that is far larger or smaller than the bend excuses it, but proves nothing.
        # At a true minimum of 0, every axis that moves the value would say so.
        alone = at_zero & (~at_zero & (even + odd > 100 * rounding)).any(-1, keepdims=True)
        unproven = (fast | alone) & ((even / odd) ** 2 / 3 > limit)
        # The sample may be a faster axis's truncation, or noise that only that axis can bear.
        blurred = (bearable > xp.maximum(even, share * odd)) & (100 * even > sample)
        # For a bend that stands above it, a loud sample is the trace of what the radius steps over.
        jitter = xp.where(blurred, LIMIT / 30 * even, xp.minimum(sample, 1e-9 * value))
        unproven = (unproven | blurred) & (even > 100 * rounding) & ~given
        unproven &= ~cross.shifted[..., None] & ~failed.any((-2, -1), keepdims=True)
        known = (unproven, bend, xp.maximum(rounding, jitter), radius)
        failed |= probing.only(unproven.any((-2, -1)), _bends_differ, known, unproven)
    # Entries are judged against one another, so all radii are chosen anew together.
    needed = failed.any((-2, -1), keepdims=True) & alive & free & (varies | hidden)
    changing = (~digits.flat | (digits.step > 0))[..., None]
    spoils = (changing & (xp.maximum(rounding, sample) > LIMIT * usual)) | (
        wide & (truncation > LIMIT)
    )
    noise = noise + xp.zeros_like(digits.step)
    suspicion = Suspicion(
        needed, noise, ~(noise > 0), digits.step, digits.flat & ~digits.all_rounded
    )
    return CrossCheck(suspicion, failed & spoils)


def doubtful_entries(
    entries: Array,
    coarser: Array,
    noise: Array,
    cross: Cross,
    moves: np.ndarray,
    odd: Array,
    x: Array,
) -> Array:
    """Mark entries `(..., m, P)` that may be off by 1%, given those of the order below.

    `odd` holds the changes of the first order.
    """
    xp, n, steps = namespace(entries), cross.free.shape[-1], cross.steps[..., :1, :]
    area = steps[..., moves[0]] * steps[..., moves[1]]
    size, gap = abs(entries) * area, abs(entries - coarser) * area
    # An entry counts beside the two on the diagonal, as it does in the inverse.
    root = xp.sqrt(size[..., :n])
    scale = xp.maximum(size, root[..., moves[0]] * root[..., moves[1]])
    error = gap * xp.fmin(1, 10 * gap / scale) + 20 * noise[..., None]
    # Beside a slope, a bend is negligible only if it stays so over much of the size of x.
    reach = xp.clip(10 * steps / xp.where(x == 0, 1, abs(x))[..., None, :], 1e-2, 1)
    odd = odd * xp.maximum(reach[..., moves[0]], reach[..., moves[1]])
    top = largest(xp.fmax(size, abs(odd)), -1)
    # A small input that was moved by many times itself must not make noise look negligible.
    share = xp.where(x == 0, 1, xp.minimum(abs(x) / steps[..., 0, :], 1))[..., None, :]
    j, k = share[..., moves[0]], share[..., moves[1]]
    nearby = largest(xp.fmax(size * j * k, abs(odd) * xp.minimum(j, k)), -1)
    negligible = (error <= 1e-3 * xp.where(size + gap == 0, top, nearby)) | (top + gap == 0)
    minor = (size <= 2 * error) | (error / area <= 1e-3 * largest(abs(entries), -2))
    return (error > LIMIT * scale) & ~(negligible & minor)
