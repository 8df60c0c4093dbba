"""A quantum that no digit shows, as when a printed result is converted to other units.

Rounded changes often cancel exactly, so their sample of the error is 0. But they are whole numbers
of one step. Sizes here are changes of value over one radius.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.probing import Probing, choose, largest, possible, repeat
from jaxsimplex._kernels.arrays import Array, namespace

# How often the changes of a smooth function may pass for rounded ones.
_CHANCE = 1e-4

# Slopes in a ratio of numbers below the first are a formula's, as are exponents below the second.
_COEFFICIENT, _EXPONENT = 1000, 6


class Sight(NamedTuple):
    """The most steps that are sought in a change, and how often a plane may pass for rounded."""

    steps: float
    chance: float


# Bends are smaller than slopes, so a finer quantum spoils them. And few Hessians are of planes.
FOR_SLOPES, FOR_BENDS = Sight(3e3, _CHANCE), Sight(1e5, 1e-2)


class Changes(NamedTuple):
    """What a stencil saw of each output.

    Attributes:
        every: `(..., m, P)`: the change at each point.
        odd: With `even`, `(..., m, k)`: the two parts of the changes along some arms.
        slope: With `radius`, the size of each entry, `(..., m, n)`.
        floor: `(..., m, 1)`: the rounding of the dtype.
        error: `(..., m, 1)`: that, or what the values show.
    """

    every: Array
    odd: Array
    even: Array
    slope: Array
    radius: Array
    floor: Array
    error: Array


def _denominators(shares: Array, slack: Array) -> Array:
    """Return those of fractions within `slack` of the shares, by continued fractions."""
    xp = namespace(shares, slack)

    # `rest` is how far `count` times a share is from a whole number.
    def unfinished(state: tuple[Array, ...]) -> Array:
        count, rest, *_ = state
        return abs(rest) > abs(count) * slack

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, rest, former_count, former_rest = state
        times = xp.round(former_rest / rest)
        new = (former_count - times * count, former_rest - times * rest, count, rest)
        return choose(unfinished(state), new, state)

    ones = xp.ones_like(shares)
    return abs(repeat(unfinished, turn, (ones, _rest(shares), 0 * ones, ones))[0])


def _rest(numbers: Array) -> Array:
    return numbers - namespace(numbers).round(numbers)


def _steps(values: Array, slack: Array) -> Array:
    """Count the steps in the largest of `values`, if all are whole numbers of one. Else inf.

    Each may be off by `slack` times the largest.
    """
    xp, shares = namespace(values, slack), abs(values) / abs(values).max(-1, keepdims=True)
    count = xp.ones_like(shares[..., :1])
    for _ in range(3):  # A share may have a factor in common with the count, and leave it out.
        worst = abs(_rest(count * shares)).max(-1, keepdims=True)
        count = count * _denominators(worst, count * slack)
    whole = (abs(_rest(count * shares)) <= count * slack).all(-1, keepdims=True)
    return xp.where(whole, count, np.inf)


def _telling_steps(every: Array, even: Array, slack: Array, sight: Sight) -> Array:
    """Count the steps, unless so many would fit by chance in some output."""
    xp, count = namespace(every, slack), _steps(every, slack)
    fits = 2 * count * slack
    chance = count * fits * every.shape[-2]
    # A bend is one more number that has to fit.
    bent = largest(abs(even), -1) > 10 * slack * largest(abs(every), -1)
    telling = xp.where(bent, chance * fits < _CHANCE, chance < sight.chance)
    return xp.where(telling & (count <= sight.steps) & (count * fits < 0.2), count, np.inf)


def _is_plain(probing: Probing, step: Array, slack: Array) -> Array:
    """Mark steps that are those of printed digits or float32, or that divide the value.

    The changes may share a small factor beside the true step.
    """
    xp, value = namespace(step, probing.centre), abs(probing.centre[..., None])
    steps = step / np.arange(1, 5, dtype=step.dtype)
    powers = xp.concatenate([xp.log10(steps), xp.log2(steps)], -1)
    plain = (abs(_rest(powers)) < 2 * slack).any(-1, keepdims=True) & (slack < 1e-6)
    counts = value / step
    divides = (_denominators(counts, counts * slack) ** 2 * counts * slack < 3e-3) & (counts > 100)
    return plain | (divides & (4 * divides.sum(-2, keepdims=True) >= divides.shape[-2]))


def _is_a_formula(seen: Changes, slack: Array) -> Array:
    """Mark sums, products and functions of one input, whose changes may be commensurate too."""
    xp, change = namespace(*seen), seen.slope * seen.radius
    slack = slack * largest(abs(seen.every), -1) / largest(change, -1)
    narrowest = xp.where(seen.radius > 0, seen.radius, np.inf).min(-1, keepdims=True)
    in_slope = slack * largest(change, -1) / narrowest / largest(seen.slope, -1)
    by_slopes = _steps(seen.slope, in_slope) <= xp.minimum(_COEFFICIENT, xp.sqrt(0.01 / slack))
    return by_slopes | (_steps(change, slack) <= _EXPONENT)


def on_a_lattice(probing: Probing, seen: Changes, sight: Sight) -> Array:
    """Mark, `(..., m, 1)`, the outputs that are a smooth function of one rounded number."""
    if probing.precision > 1e-10:  # There are too few digits to tell it from chance.
        return np.False_
    xp, odd, even = namespace(*seen), seen.odd[..., :8], seen.even[..., :8]
    top = abs(seen.every).max(-1, keepdims=True)
    floor = seen.floor + probing.precision * top
    tolerance = 6 * xp.maximum(seen.error, floor)
    # Such a function bends each arm by its square, unless there is a step in the bend.
    rates = even / odd**2
    gentlest = xp.where(odd != 0, abs(rates), np.inf).argmin(-1)[..., None]
    rate, arm = (xp.take_along_axis(array, gentlest, -1) for array in (rates, odd))
    looser, rest = floor * (6 + 2 * (top / arm) ** 2) + 2 * rate**2 * top**3, even - rate * odd**2
    smooth = ((abs(rest) > looser) & (4 * sight.steps * abs(rest) < top)).any(-1, keepdims=True)
    if not possible(~smooth):
        return ~smooth

    as_they_are = _telling_steps(seen.every, even, tolerance / top, sight)
    straightened = _telling_steps(seen.every - rate * seen.every**2, rest, looser / top, sight)
    change = seen.slope * seen.radius
    found = ~smooth & (xp.minimum(as_they_are, straightened) < np.inf)
    if not possible(found := found & (largest(change, -1) > 100 * tolerance)):
        return found
    plain, n = _is_plain(probing, top / as_they_are, tolerance / top), change.shape[-1]
    if math.isqrt(n) ** 2 == n:  # A simplex then moves a sum by simple shares of the radius.
        plain &= change.min(-1, keepdims=True) < 0.999 * largest(change, -1)
    slack = 4 * xp.where(as_they_are < np.inf, tolerance, looser) / top
    return found & (plain | ~_is_a_formula(seen, slack))
