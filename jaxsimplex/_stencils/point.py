"""The point of a derivative, and the radius of each coordinate: given, or automatic."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._kernels.checks import is_noise_level, is_positive
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._stencils.ladder import check_gain
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._stencils.method import Method

# A function that is precise to _SHARP can afford to lose a digit, so that small coordinates
# are resolved. The accuracy benchmark chose _SHARP_SCALE.
_SHARP = 1e-14
_SHARP_SCALE = 0.1

# However noisy the function, its radius stays well below the size of x.
_MAX_RELATIVE_NOISE = 1e-2

_TOO_COARSE = 0.015

_MANY_INPUTS = 200

# Entries are alike if their geometric mean is above this share of their mean.
_ALIKE = 0.15
_POSITIVE = 0.3

# In units of the least normal float: below this, a radius in proportion to x would underflow.
_NEARLY_ZERO = 2**22


@dataclasses.dataclass(frozen=True)
class Point:
    """Where a derivative is wanted, and what the user says of that place, as vectors `(..., n)`.

    Attributes:
        inputs: The arrays of which x consists.
        lower: With `upper`, the bounds; None if there are none.
        scale: 0 where it is unset. `has_scale` marks the other coordinates.
        radius: Likewise, with `has_radius`.
        noise: `(..., m)`: the standard deviation of each output, or 0.
        noisy: Whether any noise was given.
    """

    inputs: VectorLayout
    x: Array
    lower: Array | None
    upper: Array | None
    scale: Array
    has_scale: Array
    radius: Array
    has_radius: Array
    noise: Array
    noisy: bool

    @property
    def is_tuned(self) -> bool:
        """Whether the radius hangs on an option, which may be traced and not valid."""
        return self.noisy or bool(self.has_radius.any() or self.has_scale.any())


class Neighbourhood(NamedTuple):
    """A point with a radius for every coordinate. The bounds are None if there are none.

    A radius of 0 stands for one that is not valid. It ends as a NaN in the gradient.

    Attributes:
        scale: The user's, and 0 where it is unset.
        precision: `(..., 1)`: that of the function's values, with the user's `noise`.
    """

    x: Array
    radius: Array
    lower: Array | None = None
    upper: Array | None = None
    scale: Array = None
    precision: Array = None

    def walled(self, radius: Array, below: Array, above: Array) -> "Neighbourhood":
        """Take a new radius, and put a bound at x on the marked sides."""
        xp = namespace(below, above, self.x)
        lower = xp.where(below, self.x, -np.inf if self.lower is None else self.lower)
        upper = xp.where(above, self.x, np.inf if self.upper is None else self.upper)
        return self._replace(radius=radius, lower=lower, upper=upper)

    def room(self) -> tuple[Array, Array]:
        """Return how far x is from its bounds, below and above."""
        if self.lower is None:
            return (np.full(self.x.shape, np.inf, self.x.dtype),) * 2
        return self.x - self.lower, self.upper - self.x


def _relative_noise(noise: Array, value: Array) -> Array:
    """Return the noise as a share of the function's size, for the noisiest output."""
    size = abs(value)
    xp = namespace(noise, size)
    # Near a zero of the function its value says nothing about its size, so there take a
    # size of 1, or a million times the noise if that is less.
    size = xp.fmax(size, xp.minimum(1, 1e6 * noise))
    share = xp.where(noise > 0, xp.minimum(noise / size, _MAX_RELATIVE_NOISE), 0)
    return xp.where(is_noise_level(noise), share, np.nan).max(-1, keepdims=True)


def _least_sizes(inputs: VectorLayout, x: Array) -> Array:
    """Return for each coordinate the size below which it only happens to be small.

    Where the nonzero entries of an array are alike, as weights or controls are, that is their mean
    size, or a part of it if they are all positive. Where they span many orders, each has a unit of
    its own and there is no such size. At 0 it is that mean, or else 1.
    """
    xp, parts, start = namespace(x), [], 0
    for spec in inputs.specs:
        part, start = x[..., start : start + spec.size], start + spec.size
        part = xp.where(abs(part) < _NEARLY_ZERO * np.finfo(x.dtype).tiny, 0, part)
        typical, alike = xp.where(part == 0, 1, abs(part)), False
        if spec.size > 1:
            terms = [xp.sign(abs(part)), xp.sign(part), abs(part), xp.log(typical)]
            count, signs, total, logs = xp.stack(terms).sum(-1, keepdims=True)
            mean = xp.where(total > 0, total / count, 1)
            alike = logs > count * xp.log(_ALIKE * mean)
            typical = xp.where(signs == spec.size, _POSITIVE * mean, mean)
        parts.append(xp.where(alike | (part == 0), typical, 0))
    return xp.concatenate(parts, -1)


def _automatic_radius(point: Point, order: int, precision: Array, own_sizes: bool) -> Array:
    """Return ε^(1 / (order + 1)) max(|x|, scale), which balances rounding and truncation."""
    x, xp = point.x, namespace(point.x, precision, point.scale)
    if own_sizes:
        scale = _least_sizes(point.inputs, x)
    else:
        scale = namespace(precision).where(precision < _SHARP, x.dtype.type(_SHARP_SCALE), 1)
    if own_sizes and not point.noisy:
        # Models vary faster than the size of x suggests, unless that is spread over many inputs.
        precision = precision * min(1, point.inputs.size / _MANY_INPUTS)
    if point.has_scale.any():
        given = xp.where(is_positive(point.scale), point.scale, np.nan)
        scale = xp.where(point.has_scale, given, scale)
    return (precision ** (1 / (order + 1))).astype(x.dtype) * xp.maximum(abs(x), scale)


def _warn_if_too_coarse(point: Point, method: Method, precision: float) -> None:
    left = precision**method.kept_share
    if left > _TOO_COARSE:
        warnings.warn(
            f"The derivative by {point.inputs.specs[0].name} may be off by {left:.0%}: fun "
            "passes it through a float of few digits, or through several derivatives, which each "
            "lose some. Compute in float64, or raise order.",
            AccuracyWarning,
            stacklevel=1,
        )


def locate(
    point: Point, method: Method, precision: float, value: Array, own_sizes: bool = False
) -> Neighbourhood:
    """Settle the radius of each coordinate.

    Args:
        point: A point inside its bounds.
        method: That of the derivative.
        precision: That of the narrower of what the user's function gets and returns.
        value: The function at the point. Read only if that is noisy.
        own_sizes: Whether an unset `scale` comes from x itself, and not from a unit of 1.
    """
    x, dtype, order = point.x, point.x.dtype, method.accuracy
    relative: Array = np.asarray(precision, dtype)
    if point.noisy:
        share = _relative_noise(point.noise, value)
        relative = namespace(share).maximum(share, precision)
    remaining = relative**method.widening
    radius = _automatic_radius(point, order, remaining, own_sizes)
    if point.has_radius.any():
        given, xp = point.radius, namespace(radius, point.radius)
        if method.widens_given(point.noisy):
            widest = given * ((remaining / relative) ** (1 / (order + 1))).astype(dtype)
            given = xp.clip(radius, given, widest)
        radius = xp.where(point.has_radius, given, radius)
    else:
        check_gain(method, precision)
        if not method.checks:  # A check speaks for itself.
            _warn_if_too_coarse(point, method, precision)
    if point.is_tuned or point.lower is not None:
        xp = namespace(radius)
        radius = xp.where(xp.isfinite(radius) & (radius >= np.finfo(dtype).tiny), radius, 0)
    ones = np.ones((1,) * x.ndim, dtype)
    return Neighbourhood(
        x, radius, point.lower, point.upper, point.scale * ones, relative.astype(dtype) * ones
    )
