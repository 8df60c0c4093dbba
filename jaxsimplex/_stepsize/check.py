"""The check: two check points on a line that no stencil follows must fit its derivative."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import GOLDEN, Array, namespace
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.solve import Values
from jaxsimplex._stencils.stencil import Stencil, settle
from jaxsimplex._stepsize.line import allowed_miss, parabola
from jaxsimplex._stepsize.probing import (
    Probing,
    inward,
    largest,
    possible,
    shares,
    sizes,
    unit,
)
from jaxsimplex._stepsize.thresholds import (
    COARSE,
    EACH,
    FAR,
    LIMIT,
    MARGIN,
    MOST_GAIN,
    STATIONARY,
    STATIONARY_LIMIT,
    VISIBLE,
    WIDE,
)
from jaxsimplex._stepsize.verdict import accurate, tolerance

_LEAST_SPREAD = GOLDEN**-2


class CheckLine(NamedTuple):
    """Two or three points `(..., k, n)` on a line, at places `(..., 1, 1)` counted in radii."""

    points: Array
    near: Array
    far: Array
    third: Array | None


class Check(NamedTuple):
    """What the check points say. Errors are changes of value over one radius.

    Attributes:
        error: `(..., m, 1)`: that of each output's derivative.
        unexplained: `(..., m, 1)`: whether the known noise does not account for the miss.
        failed: `(..., m, n)`: the entries that cannot be trusted.
        unseen: `(..., m, n)`: those that do not stand out from the error.
        spoilt: `(..., m, 1)`: whether the error is above the limit, beside the largest entry.
        length: `(..., n)`: a guess of that over which the function varies.
    """

    error: Array
    unexplained: Array
    failed: Array
    unseen: Array
    spoilt: Array
    length: Array

    @property
    def silent(self) -> Array:
        """Mark the coordinates that failed without a trace. Under loud noise none would show."""
        loud = (self.unexplained & self.spoilt).any(-2)
        return self.unseen.all(-2) & self.failed.any(-2) & ~loud


def fitted_steps(steps: Array, room: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """Return how many `steps` fit into the `room`, within limits, and the steps cut to that."""
    xp = namespace(steps, room, least, most)
    count = xp.clip(1 / largest(steps / room, -1), least, most)
    return count, xp.minimum(steps, room / count)


def line_for_slopes(
    nearby: Neighbourhood,
    stencil: Stencil,
    order: int,
    given: bool,
    float32: Array | None,
    third: bool,
) -> CheckLine:
    """Place the points on one side of x, where bounds and signs leave room.

    The far one sees a staircase or a solver that is smooth over the radius with a wrong slope.
    Neither leaves a radius that was given. A `third`, behind x if there is room, makes it unlikely
    that noise cancels in the check. That matters in float32, where it may be 1% of a change.
    """
    xp, radius = namespace(*nearby), abs(stencil.radius)
    steps = radius * unit(shares(nearby.x) * (True if stencil.free is None else radius > 0))
    if given:
        far = xp.ones_like(nearby.precision)
        near = far / _LEAST_SPREAD
    else:
        # The best radius of order 2, where noise and the cubic term weigh alike.
        near = nearby.precision ** (1 / 3 - 1 / (order + 1))
        far = xp.maximum(FAR[1] / nearby.precision ** (1 / (order + 1)), _LEAST_SPREAD * near)
    if nearby.lower is not None:
        far, steps = fitted_steps(steps, xp.maximum(*nearby.room()), _LEAST_SPREAD * near, far)
    # At order 1 the stencil may look up alone, and the points then look down.
    offsets = inward(nearby, far * steps, (nearby.x >= 0) & (order == 1))[..., None, :]
    near, far = near[..., None], far[..., None]
    points, back = [offsets * (near / far), offsets], None
    if third:
        back = -GOLDEN * near
        if nearby.lower is not None:
            fits = (abs(points[0][..., 0, :]) <= xp.minimum(*nearby.room())).all(-1)
            back = xp.where(fits[..., None, None], back, near / GOLDEN)
        points.append(offsets * (back / far))
    offsets = xp.concatenate(xp.broadcast_arrays(*points), -2)
    return CheckLine(settle(nearby.x[..., None, :] + offsets, nearby, float32), near, far, back)


def share_within(x: Array, radius: Array) -> Array:
    """Return the share of the radius that lies within the size of x. The rest may not be f at x."""
    return namespace(x, radius).where((x != 0) & (abs(x) < radius), abs(x) / radius, 1)


def length_of(probing: Probing, radius: Array, spread: Array) -> Array:
    """Return the size of x, or more if values that `spread` so little show it to be no limit.

    That is max(|x|, radius·|f| / spread), but at most a tenth of a usual size for a tiny x.
    """
    xp, (own, usual) = namespace(spread), sizes(probing.nearby)
    share = (spread / abs(probing.centre)).max(-1, keepdims=True)
    return xp.fmax(own, xp.minimum(radius[..., 0, :] / share, COARSE * usual))


def judged(
    probing: Probing,
    size: Array,
    within: Array,
    excess: Array,
    floor: Array,
    whole: Array,
    length: Array,
) -> Check:
    """Compare the error, 2·`excess` of the miss + `floor` of known noise, with each entry's size.

    An entry that is `within` its coordinate's size for only a share of the radius counts that much.
    """
    error, unexplained = MARGIN * excess + floor, ~(excess <= 0)
    failed = ~accurate(probing, size, error, whole, ~unexplained)
    if possible(within < 1):
        # A radius far above its coordinate's size overstates what that coordinate does.
        own, usual = sizes(probing.nearby)
        leaks = excess > whole * largest(size * (own / usual)[..., None, :], -1)
        failed = (
            failed
            | (within < 1) & (excess > EACH * within * size)
            | leaks & (within < 1).any(-1, keepdims=True)
        )
    spoilt = error > LIMIT * largest(size, -1)
    return Check(error, unexplained, failed, size <= VISIBLE * error, spoilt, length)


def _quadratic(stencil: Stencil, found: Array, centre: Array) -> Array:
    xp, multiples = namespace(found, centre), stencil.ladder.multiples[..., :2, None, :1]
    changes = found[..., :2, :, :] - centre[..., None, None, :]
    slopes = xp.swapaxes(changes, -1, -2) / multiples
    gap = multiples[..., 0, :, :] - multiples[..., 1, :, :]
    return (slopes[..., 0, :, :] - slopes[..., 1, :, :]) / gap


def second_differences(stencil: Stencil, values: Values) -> Array:
    """Return `(..., m, n)`: the quadratic term along each arm, from two simplices' values."""
    return _quadratic(stencil, values.moved, values.centre)


def _curvatures(stencil: Stencil, values: Values) -> Array:
    """Return `(..., m, n)`: each coordinate's own quadratic term."""
    xp, curvatures = namespace(*values), second_differences(stencil, values)
    if values.last is None or curvatures.shape[-1] == 1:
        return abs(curvatures)
    # An arm of a regular simplex moves the other coordinates too, as the last arm does further.
    base, _, last = (abs(c[..., :1, :] - stencil.x[..., None, :]) for c in stencil.corners)
    share = (largest(base, -1) / largest(last, -1)) ** 2
    others = xp.nansum(abs(curvatures), -1, keepdims=True) / curvatures.shape[-1] ** 2
    own = abs(curvatures - share * _quadratic(stencil, values.last[..., None, :], values.centre))
    return xp.where(share < np.inf, own, abs(curvatures) - others)


class Miss(NamedTuple):
    """How far the check points are from a Jacobian, as changes over one radius, `(..., m, 1)`.

    Attributes:
        curvature: The quadratic term along their line.
        deviation: That of one value, from what is known of its noise.
        gain: By how much the stencil magnifies that.
        line_gain: Likewise the miss.
        shares: `(..., 1, n)`: the part of its radius by which the line moves each coordinate.
    """

    size: Array
    curvature: Array
    deviation: Array
    gain: Array
    line_gain: Array
    shares: Array


def miss_of(
    probing: Probing,
    stencil: Stencil,
    jacobian: Array,
    check_line: CheckLine,
    on_line: Array,
    noise: Array,
) -> Miss:
    """Compare a `jacobian`, `(..., m, n)`, with the values at the check points.

    Model f(x + td) - f(x) - t·g·d as bt². Fit b at the far point. The residual at the near point
    is then the gradient's error along d, plus noise, plus a little of the cubic term.
    """
    x, radius = probing.nearby.x, abs(stencil.radius)[..., None, :]
    offsets, change = check_line.points - x[..., None, :], abs(jacobian) * radius
    tangents = (jacobian[..., None, :, :] * offsets[..., None, :]).sum(-1)
    departures = (on_line - probing.centre[..., None, :] - tangents)[..., None]
    line = parabola(
        check_line.near, departures[..., 0, :, :], check_line.far, departures[..., 1, :, :]
    )

    deviation = largest(probing.deviation(noise[..., None], change, change / radius), -1)
    gain = largest(abs(stencil.ladder.weights / stencil.ladder.multiples).sum(-2)[..., None, :], -1)
    line_gain = gain + 2**0.5 / check_line.near / (1 - check_line.near / check_line.far)
    shares = abs(offsets[..., :1, :]) / (check_line.near * radius)
    size, curvature = abs(line.slope), line.curvature
    if check_line.third is not None:
        third = departures[..., 2, :, :] / check_line.third
        size = namespace(size).maximum(size, abs(third - curvature * check_line.third))
    return Miss(size, curvature, deviation, gain, line_gain, shares)


def check_slopes(
    probing: Probing,
    stencil: Stencil,
    order: int,
    values: Values,
    jacobian: Array,
    check_line: CheckLine,
    found: Miss,
) -> Check:
    """Judge a box's `jacobian`, entry by entry. It came from the `values` of `order` simplices.

    The excess is what the miss has above `allowed_miss`, over the gain of the line's own noise.
    """
    xp, x, radius = namespace(jacobian), probing.nearby.x, abs(stencil.radius)[..., None, :]
    change, within = abs(jacobian) * radius, share_within(x[..., None, :], radius)
    miss, curvature, deviation, gain, line_gain, _ = found
    # A curvature excuses a miss only over a radius that is small beside both x and its unit.
    in_unit = xp.where(probing.nearby.scale[..., None, :] > 0, 1, WIDE / radius)
    trusted = xp.minimum(within, in_unit).min(-1, keepdims=True) ** 2
    quadratic = trusted * curvature * xp.minimum(check_line.near, 1)
    allowed = allowed_miss(line_gain * deviation, quadratic)
    excess = xp.maximum(miss - allowed, 0) / xp.minimum(line_gain / gain, MOST_GAIN)
    whole = tolerance(probing.nearby.precision, 1, order / (order + 1))[..., None]
    spread = xp.maximum(
        values.moved.max((-3, -2)) - probing.centre, probing.centre - values.moved.min((-3, -2))
    )
    check = judged(
        probing, change, within, excess, gain * deviation, whole, length_of(probing, radius, spread)
    )
    if order == 1 or not possible(check.failed):
        return check

    # At a stationary point the slope is lost beside the curvature. The far point must confirm that.
    curvatures = STATIONARY * xp.minimum(
        _curvatures(stencil, values), MOST_GAIN * x.shape[-1] * abs(curvature)
    )
    stationary = ~check.unexplained & (check.error < STATIONARY_LIMIT * curvatures)
    # Entries that this excuses are no larger than the curvature, which then sets the scale.
    steep = stationary.any(-1, keepdims=True) & (check.error <= EACH * change)
    spoilt = check.spoilt & (check.error > LIMIT * largest(curvatures, -1))
    return check._replace(failed=check.failed & ~stationary & ~steep, spoilt=spoilt)
