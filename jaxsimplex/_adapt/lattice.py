"""A quantum that no digit shows, as when a printed result is converted to other units.

Rounded changes often cancel exactly, so their sample of the error is 0. But they are whole numbers
of one step. Sizes here are changes of value over one radius.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.probing import Probing, largest, possible, repeat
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

    # Each term holds a count, and how far that many shares are from a whole number.
    def unfinished(terms: tuple[Array, Array]) -> Array:
        count, rest = terms[0]
        return abs(rest) > abs(count) * slack

    def turn(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        last, former = terms
        following = former - xp.round(former[1] / last[1]) * last
        return xp.where(unfinished(terms), following, last), last

    ones = xp.ones_like(shares)
    start = xp.stack([ones, _rest(shares)]), xp.stack([0 * ones, ones])
    return abs(repeat(unfinished, turn, start)[0][0])


def _rest(numbers: Array) -> Array:
    return numbers - namespace(numbers).round(numbers)


def _steps(values: Array, slack: Array, most: Array) -> Array:
    """Count the steps in the largest of `values`, if all are whole numbers of one. Else inf.

    Each may be off by `slack` times the largest, and there may be `most` steps.
    """
    xp, shares = namespace(values, slack), abs(values) / abs(values).max(-1, keepdims=True)

    def worst(count: Array) -> Array:
        return abs(_rest(count * shares)).max(-1, keepdims=True)

    def unfinished(count: Array) -> Array:
        return (worst(count) > count * slack) & (count <= most)

    # A share that has a factor in common with the count leaves it out, for another to show.
    def divide(count: Array) -> Array:
        return count * xp.where(count <= most, _denominators(worst(count), count * slack), 1)

    count = repeat(unfinished, divide, xp.ones_like(shares[..., :1]))
    return xp.where((worst(count) <= count * slack) & (count <= most), count, np.inf)


def _telling_steps(every: Array, even: Array, slack: Array, sight: Sight) -> Array:
    """Count the steps, unless so many would fit by chance in some output."""
    xp, count = namespace(every, slack), _steps(every, slack, sight.steps)
    fits = 2 * count * slack
    chance = count * fits * every.shape[-2]
    # A bend is one more number that has to fit.
    bent = largest(abs(even), -1) > 10 * slack * largest(abs(every), -1)
    telling = xp.where(bent, chance * fits < _CHANCE, chance < sight.chance)
    return xp.where(telling & (count * fits < 0.2), count, np.inf)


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
    by_slopes = _steps(seen.slope, in_slope, xp.minimum(_COEFFICIENT, xp.sqrt(0.01 / slack)))
    return xp.minimum(by_slopes, _steps(change, slack, _EXPONENT)) < np.inf


def surely_smooth(odd: Array, even: Array, top: Array, error: Array) -> Array:
    """Clear most outputs at a glance: arms bend by less than a step, and not as their squares."""
    squares, even = odd[..., :6] ** 2, even[..., :6]
    first, second = even[..., :1] * squares, even * squares[..., :1]
    apart = abs(first - second) > 1e-5 * abs(first) + 6 * error * (squares + squares[..., :1])
    slight = 4 * FOR_SLOPES.steps * abs(even) < top
    return (apart & slight).any(-1, keepdims=True) & slight[..., :1]


def on_a_lattice(probing: Probing, seen: Changes, sight: Sight) -> Array:
    """Mark, `(..., m, 1)`, the outputs that are a smooth function of one rounded number."""
    if probing.precision > 1e-10:  # There are too few digits to tell it from chance.
        return np.False_
    xp, odd, even = namespace(*seen), seen.odd[..., :8], seen.even[..., :8]
    top, change = abs(seen.every).max(-1, keepdims=True), seen.slope * seen.radius
    floor = seen.floor + probing.precision * top
    tolerance = 6 * xp.maximum(seen.error, floor)
    as_they_are = _telling_steps(seen.every, even, tolerance / top, sight)

    # Such a function bends each arm by its square, unless there is a step in the bend.
    rates = even / odd**2
    gentlest = xp.where(odd != 0, abs(rates), np.inf).argmin(-1)[..., None]
    rate, arm = (xp.take_along_axis(array, gentlest, -1) for array in (rates, odd))
    looser, rest = floor * (6 + 2 * (top / arm) ** 2) + 2 * rate**2 * top**3, even - rate * odd**2
    straightened = _telling_steps(seen.every - rate * seen.every**2, rest, looser / top, sight)

    found = xp.minimum(as_they_are, straightened) < np.inf
    if not possible(found := found & (largest(change, -1) > 100 * tolerance)):
        return found
    plain, n = _is_plain(probing, top / as_they_are, tolerance / top), change.shape[-1]
    if math.isqrt(n) ** 2 == n:  # A simplex then moves a sum by simple shares of the radius.
        plain &= change.min(-1, keepdims=True) < 0.999 * largest(change, -1)
    slack = 4 * xp.where(as_they_are < np.inf, tolerance, looser) / top
    return found & (plain | ~_is_a_formula(seen, slack))
