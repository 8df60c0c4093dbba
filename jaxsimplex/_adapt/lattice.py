"""A quantum that no digit shows, as when a printed result is converted to other units.

Rounded changes often cancel exactly, so their sample of the error is 0. But they are whole numbers
of one step. Sizes here are changes of value over one radius.
"""

import math

import numpy as np

from jaxsimplex._adapt.probing import Probing, possible
from jaxsimplex._adapt.signs import Sizes, Spare
from jaxsimplex._kernels.arrays import Array, namespace

# How often the changes of a smooth function may pass for rounded ones.
_CHANCE = 1e-4

# The most steps that are sought in the largest change, and the turns of Euclid that they take.
_MOST_STEPS, _TURNS = 3000, 10

# Slopes in a ratio of numbers below the first are a formula's, as are exponents below the second.
_COEFFICIENT, _EXPONENT = 1000, 6


def _steps(values: Array, tolerance: Array) -> Array:
    """Count the steps in the largest of `values`, if all are whole numbers of one. Else inf."""
    xp, top = namespace(values, tolerance), abs(values).max(-1, keepdims=True)
    shares, slack = abs(values) / top, tolerance / top
    least = xp.where(shares > slack, shares, 1).min(-1, keepdims=True)
    some = xp.concatenate([shares[..., :3], shares[..., -3:], least], -1)
    # Continued fractions: `rest` is how far `count` times a share is from a whole number.
    count, rest = xp.ones_like(some), some - xp.round(some)
    former_count, former_rest = xp.zeros_like(some), count
    for _ in range(_TURNS):
        if not possible(going := abs(rest) > abs(count) * slack):
            break
        times = xp.round(former_rest / rest)
        count, former_count = xp.where(going, former_count - times * count, count), count
        rest, former_rest = xp.where(going, former_rest - times * rest, rest), rest
    count = abs(count).max(-1, keepdims=True)
    whole = abs(count * shares - xp.round(count * shares)) <= count * slack
    return xp.where(whole.all(-1, keepdims=True), count, np.inf)


def _telling_steps(changes: Array, tolerance: Array) -> Array:
    """Count the steps as `_steps` does, unless as many would fit by chance in some output."""
    count, top = _steps(changes, tolerance), abs(changes).max(-1, keepdims=True)
    telling = count**2 * tolerance * changes.shape[-2] < _CHANCE * top
    return namespace(count).where(telling & (count <= _MOST_STEPS), count, np.inf)


def _is_plain(probing: Probing, step: Array, blur: Array) -> Array:
    """Mark steps that are those of printed digits or float32, or that divide the value.

    `blur` is their relative error. The changes may share a small factor beside the true step.
    """
    xp, value = namespace(step, probing.centre), abs(probing.centre[..., None])
    steps = step / np.arange(1, 5, dtype=step.dtype)
    powers = xp.concatenate([xp.log10(steps), xp.log2(steps)], -1)
    plain = (abs(powers - xp.round(powers)) < 2 * blur).any(-1, keepdims=True) & (blur < 1e-6)
    counts = value / steps
    divides = (abs(counts - xp.round(counts)) < counts * blur) & (counts * blur < 1e-3)
    divides = (divides & (counts > 100)).any(-1, keepdims=True)
    return plain | (divides & (4 * divides.sum(-2, keepdims=True) >= divides.shape[-2]))


def on_a_lattice(
    probing: Probing, changes: Array, spare: Spare, even: Array, slope: Array, sizes: Sizes
) -> Array:
    """Mark outputs that are a smooth function of one rounded number."""
    xp, last = probing.xp, spare.values[..., : changes.shape[-3], :] - probing.centre[..., None, :]
    arms, floor = changes[..., 0, :, :8], sizes.floor + probing.precision * sizes.top
    tolerance = 6 * xp.maximum(sizes.error, floor)
    # A function of the rounded number bends each arm by its square, unless a step is in the bend.
    rates = even[..., :8] / arms**2
    gentlest = xp.where(arms != 0, abs(rates), np.inf).argmin(-1)[..., None]
    rate, arm = (xp.take_along_axis(array, gentlest, -1) for array in (rates, arms))
    reach = 1.5 * sizes.top
    looser = floor * (6 + 2 * (reach / arm) ** 2) + 2 * rate**2 * reach**3
    rest = abs(even[..., :8] - rate * arms**2)
    between = (rest > looser) & (4 * _MOST_STEPS * rest < sizes.top)
    if not possible(candidate := ~between.any(-1, keepdims=True) | (sizes.bend <= tolerance)):
        return candidate

    changes = xp.concatenate([changes, last[..., None]], -1)
    changes = xp.moveaxis(changes, -3, -2).reshape(*changes.shape[:-3], changes.shape[-2], -1)
    as_they_are = _telling_steps(changes, tolerance)
    count = xp.minimum(as_they_are, _telling_steps(changes - rate * changes**2, looser))
    if not possible(found := candidate & (count < np.inf) & (sizes.top > 100 * tolerance)):
        return found
    # So are the changes of a sum, a product or a function of one input, for some n and x.
    blur = 4 * xp.where(as_they_are < np.inf, tolerance, looser) / sizes.top
    narrowest = xp.where(sizes.change > 0, sizes.change / slope, np.inf).min(-1, keepdims=True)
    slack = blur * sizes.top / narrowest
    simple = _steps(slope, slack) <= xp.minimum(_COEFFICIENT, xp.sqrt(0.01 / blur))
    simple |= _steps(sizes.change, blur * sizes.top) <= _EXPONENT
    top, n = abs(changes).max(-1, keepdims=True), slope.shape[-1]
    plain = _is_plain(probing, top / as_they_are, tolerance / top)
    if math.isqrt(n) ** 2 == n:  # The changes of a sum are then simple shares of the radius.
        plain &= sizes.change.min(-1, keepdims=True) < 0.999 * sizes.top
    return found & (~simple | plain)


def bends_by_a_step(probing: Probing, order: int, sizes: Sizes) -> Array:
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
