"""A pilot: a few points before the stencil, which show whether noise calls for a wider radius.

In float32, rounding often spoils the usual radius, and more so with many inputs, since each moves
the value less. A search would cost several stencils. The pilot costs the same at any n.
"""

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import settle
from jaxsimplex._stepsize.evaluator import PROBE, Evaluator, Points
from jaxsimplex._stepsize.probing import largest
from jaxsimplex._stepsize.thresholds import CLEAR, PILOT_PAIRS, PILOT_SIGNAL, REACH


def noise_to_signal(values: Array, precision: Array) -> Array:
    """Return σ / s for the noisiest output, from values `(..., 2k, m)` at x + dᵢ and x − dᵢ.

    Half the difference in a pair is g·d. For random signs in d, its typical size s is that of one
    entry of g times |d|. Half the sum is f(x) plus a curvature that all pairs share, so its spread
    gives σ. An output that hardly changes is measured against a tenth of the largest s.
    """
    xp, count = namespace(values), values.shape[-2] // 2
    changes = values - values[..., :1, :]
    up, down = changes[..., :count, :], changes[..., count:, :]
    signal, sums = abs(up - down).mean(-2) / 2, (up + down) / 2
    noise = 2**0.5 * abs(sums - sums.mean(-2, keepdims=True)).mean(-2)
    noise = xp.maximum(noise, precision / 4 * abs(values[..., 0, :]))
    return largest(noise / xp.maximum(signal, largest(signal, -1) / CLEAR), -1)


def widened(evaluator: Evaluator, nearby: Neighbourhood, order: int) -> tuple[Neighbourhood, Array]:
    """Widen the radii until a typical slope changes the value by `PILOT_SIGNAL` σ. Count points."""
    xp, x, radius = namespace(*nearby), nearby.x[..., None, :], nearby.radius
    n, float32 = x.shape[-1], evaluator.float32
    signs = 2 * np.random.default_rng(0).integers(0, 2, (PILOT_PAIRS, n), np.int8) - 1
    # Over a tenth of the radius, the curvature is too faint to pass for noise.
    lengths = xp.minimum(radius / (CLEAR * n**0.5), xp.minimum(*nearby.room()))[..., None, :]
    steps = settle(x + lengths, nearby, float32) - x
    points = settle(x + steps * xp.concatenate([signs, -signs]), nearby, float32)
    found = evaluator.values(Points.at(points, np.True_, PROBE))

    share = noise_to_signal(found.moved[..., 0, :], nearby.precision)
    xp, most = namespace(share, *nearby), REACH / 2 / nearby.precision ** (1 / (order + 1))
    wide = (xp.maximum(xp.minimum(PILOT_SIGNAL / CLEAR * share, most), 1) * radius).astype(x.dtype)
    if evaluator.may_jump:  # A loop may never end once a rate has changed its sign.
        keeps_sign = REACH * abs(nearby.x)
        wide = xp.where(keeps_sign > radius, xp.minimum(wide, keeps_sign), wide)
    return nearby._replace(radius=wide), found.spent
