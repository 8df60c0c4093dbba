"""The quantum to which values were rounded, read from their own digits.

Rounded values can cancel exactly, and then no difference of them shows the rounding.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.probing import Probing
from jaxsimplex._kernels.arrays import Array, namespace

SPREAD = 12**-0.5
"""The standard deviation of rounding, in quanta."""


def _binary(samples: Array) -> Array:
    xp, bits = namespace(samples), np.finfo(samples.dtype).nmant + 1
    fraction, exponent = xp.frexp(samples)
    whole = (fraction * 2.0**bits).astype(f"i{samples.dtype.itemsize}")
    lowest = xp.ldexp((whole & -whole).astype(samples.dtype), exponent - bits)
    return xp.where(samples == 0, np.inf, lowest).min(0)


def _decimal(samples: Array, size: Array) -> Array:
    xp, info = namespace(samples), np.finfo(samples.dtype)
    # With more digits than these, a value would pass by chance too often.
    shifts = np.arange(info.precision - 4 if info.bits == 64 else 4, dtype=samples.dtype)
    decade = xp.floor(xp.log10(size))

    def units_that_fit(shifts: np.ndarray) -> Array:
        units = 10 ** (decade - shifts.reshape(-1, *[1] * size.ndim))
        counts = samples[:, None] / units
        fits = (abs(counts - xp.round(counts)) <= 4 * info.eps * abs(counts)).all(0)
        return xp.where(fits, units, 0).max(0)

    if xp is np and not units_that_fit(shifts[-1:]).any():
        return np.zeros_like(size)
    return units_that_fit(shifts)


def quantum(samples: Array) -> Array:
    """Return the largest power of 2 or 10 that divides all along the first axis; 0 for zeros."""
    xp = namespace(samples)
    size = abs(samples).max(0)
    if xp is not np or not np.isfinite(size).all():
        samples = xp.where(xp.isfinite(samples), samples, 0)
        size = abs(samples).max(0)
    return xp.where(size > 0, xp.maximum(_binary(samples), _decimal(samples, size)), 0)


class Digits(NamedTuple):
    """What the digits of each output say, `(..., m)`.

    Attributes:
        step: Its quantum; 0 unless that is coarser than its dtype's.
        flat: Whether it did not change.
        constant: Whether that is believed, since it does not look rounded and others changed.
        all_rounded: `(..., 1)`: whether none changed, and all look rounded.
    """

    step: Array
    flat: Array
    constant: Array
    all_rounded: Array

    @property
    def noise(self) -> Array:
        return SPREAD * self.step


def read_digits(
    probing: Probing, samples: list[Array], radius: Array | None, level: Array = True
) -> Digits:
    """Read some values. Pass `radius` if points may be round, and `level` if others may differ."""
    xp, centre = namespace(*samples), probing.centre
    stack = xp.stack([centre, *samples])
    flat, size = (stack == centre).all(0) & level, abs(centre)
    stack = xp.where(2 * abs(stack) >= size, stack, centre)  # Far smaller values have finer digits.
    step = quantum(stack)
    # A constant has all its digits, or hardly any.
    rounded = (step > 1e-11 * size) & (step < 1e-2 * size)
    # Values that agree by chance, while others differ, say no more of a quantum than flat ones.
    believed = rounded | (stack != centre).any(0)
    if radius is not None:
        believed &= flat | ~(quantum(radius[None]) > 1e-6 * radius).any(-1, keepdims=True)
    step = xp.where(believed & (step > 4 * probing.precision * size), step, 0)
    dead = ~xp.isfinite(centre)
    constant = flat & ~rounded & ~(flat | dead).all(-1, keepdims=True)
    return Digits(step, flat, constant, ((flat & rounded) | dead).all(-1, keepdims=True))
