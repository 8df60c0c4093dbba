"""A probe: the quartic through x and four points along one coordinate, and how far to trust it."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stepsize.thresholds import (
    BEYOND_NOISE,
    CLEAR,
    CLOSE,
    EACH,
    FALL,
    LOUD,
    MARGIN,
    STATIONARY,
    STRAIGHT,
)

CENTRAL = np.array([[-1.9319], [-1], [1], [1.9319]])
ONE_SIDED = np.array([[0.31], [0.93], [1.61], [2]])
"""The nodes in radii. No two are in a simple ratio, in which rounded values would cancel."""


class Probe(NamedTuple):
    """Arrays `(..., m, n)`, for the term of one degree: the slope, or half the second derivative.

    Attributes:
        estimate: Its coefficient.
        size: What its error is measured against. That is more where the term vanishes.
        rough: Whether the higher terms stand far above the noise, and do not fall.
        noise: The deviation of one value.
        balance: Noise over truncation, in the error.
        curvature: The quadratic term over one radius, as far as it stands out from the noise.
        higher: Likewise the cubic and quartic terms.
        change: The largest change of value.
    """

    estimate: Array
    error: Array
    size: Array
    radius: Array
    rough: Array
    noise: Array
    balance: Array
    curvature: Array
    higher: Array
    change: Array


def quartic_terms(nodes: Array, changes: Array) -> tuple[list[Array], list[Array]]:
    """Return the terms of degree 1 to 4, and how much each magnifies the noise of a value.

    The four nodes lie along axis -3. This is Lagrange's cubic through `changes / nodes`.
    """
    xp = namespace(nodes, changes)
    a, b, c = (xp.roll(nodes, shift, -3) for shift in (1, 2, 3))
    top = 1 / (nodes * (nodes - a) * (nodes - b) * (nodes - c))
    weights = [-a * b * c * top, (a * b + a * c + b * c) * top, -(a + b + c) * top, top]
    gains = [xp.sqrt((w**2).sum(-3) + w.sum(-3) ** 2) for w in weights]
    return [(w * changes).sum(-3) for w in weights], gains


def read_probe(
    nodes: Array, changes: Array, radius: Array, noise: Array, length: Array, degree: int
) -> Probe:
    """Read `changes`, `(..., 4, m, n)`, along coordinates of size `length`.

    With the terms c₁ to c₄ at radius h, a slope is c₁ / h and its error 2(gσ + θ(|c₃| + |c₄|)) / h.
    g is the gain of the noise, and θ ≤ 1 is 7 times the ratio by which the terms fall.
    """
    xp = namespace(nodes, changes, noise)
    terms, gains = quartic_terms(nodes, changes)
    linear, quadratic = abs(terms[0]), abs(terms[1])
    curvature, cubic, quartic = (
        xp.maximum(abs(term) - MARGIN * gain * noise, 0)
        for term, gain in zip(terms[1:], gains[1:], strict=True)
    )
    higher = cubic + quartic
    # The terms that the quartic lacks fall as those do that it has. Even ones fall by themselves.
    ratio = xp.fmax(higher / (linear + quadratic), quartic / quadratic)
    fall = xp.where(higher > 0, xp.minimum(FALL * ratio, 1), 0)
    # Far above the noise they count in full. A narrower probe costs little then, and they may be
    # all that shows of a narrow feature beside a large trend.
    excess = higher if degree == 1 else quartic
    loudness = xp.where(excess > 0, xp.minimum(excess / (BEYOND_NOISE * noise), 1), 0)
    if degree == 1:
        size = xp.maximum(linear, STATIONARY * curvature * (loudness < 1 / CLEAR))
        truncation = xp.maximum(fall, loudness) * higher
    else:
        size = xp.maximum(quadratic, STRAIGHT * linear * radius / length)
        cancels = nodes.min(-3) * nodes.max(-3) < 0  # An odd term, between opposite nodes.
        truncation = (
            xp.maximum(fall, loudness) * quartic + fall * xp.where(cancels, fall, 1) * cubic
        )
    blur = gains[degree - 1] * noise
    error, lever = MARGIN * (blur + truncation), radius**degree
    rough = (CLOSE * fall > 1) & (higher > LOUD * gains[3] * noise) & (error > EACH * size)
    return Probe(
        terms[degree - 1] / lever,
        error / lever,
        size / lever,
        xp.broadcast_to(radius, error.shape),
        rough,
        noise,
        blur / truncation,
        curvature,
        higher,
        abs(changes).max(-3),
    )


def best_radius(probe: Probe, order: int) -> Array:
    """Return the radius at which a stencil of order 1 or 2 balances noise and truncation.

    That is h(σ / T)^(1 / (order + 1)), where T is the first term that the stencil leaves in.
    """
    xp = namespace(*probe)
    term = probe.curvature + probe.higher if order == 1 else 2 * probe.higher
    share = xp.where(term > probe.noise, probe.noise / term, 1)
    return probe.radius * share ** (1 / (order + 1))
