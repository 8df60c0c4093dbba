"""The one test of extra points: values on a line through x must bear out a slope.

The check of a stencil, that of a warm start, and the first look at a new function all use it.
"""

from typing import NamedTuple

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._stepsize.thresholds import CUBIC, VISIBLE


class Parabola(NamedTuple):
    """The change of value a·t + b·t², as the `slope` a and the `curvature` b.

    `gain` is the deviation of a, for values whose own deviation is 1.
    """

    slope: Array
    curvature: Array
    gain: Array


def parabola(near: Array, at_near: Array, far: Array, at_far: Array) -> Parabola:
    """Fit the changes at two places t. Their quotients by t lie on the straight line a + b·t.

    If a tangent has been subtracted from the changes, a is the error of its slope.
    """
    curvature = (at_far / far - at_near / near) / (far - near)
    first, second = far / (near * (far - near)), near / (far * (near - far))
    gain = (first**2 + second**2 + (first + second) ** 2) ** 0.5
    return Parabola(at_near / near - curvature * near, curvature, gain)


def allowed_miss(deviation: Array, curvature: Array) -> Array:
    """Return 3σ + 0.01|b|t: what noise and a falling cubic term may add to the miss of a slope.

    `deviation` is that of the miss, and `curvature` the quadratic term b·t in the same units.
    """
    return VISIBLE * deviation + CUBIC * abs(curvature)
