"""The points of a state, and what their values say. Each coordinate moves alone. NumPy only."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import GOLDEN, Array
from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import settle
from jaxsimplex._stepsize.evaluator import PROBE, Points
from jaxsimplex._stepsize.line import Parabola, allowed_miss, parabola
from jaxsimplex._stepsize.probing import Probing, choose, inward, largest, shares, unit
from jaxsimplex._stepsize.state import SINGLE_GAIN, StepState
from jaxsimplex._stepsize.thresholds import (
    CLEAR,
    CLOSE,
    FAR,
    LIMIT,
    LOUD,
    MARGIN,
    SETTLED,
    STATIONARY,
    VISIBLE,
)


def points_for(nearby: Neighbourhood, state: StepState) -> tuple[Points, Array]:
    """Return the points that go out first, and both check points, `(elements, 2, n)`."""
    x, (below, above) = nearby.x[:, None], nearby.room()
    free = (below + above > 0) & np.isfinite(nearby.x).all(-1, keepdims=True)

    def two_points(step: Array, together: tuple[int, ...]) -> Array:
        fits = (np.where(step > 0, below, above) >= abs(step)).all(together, keepdims=True)
        return settle(
            x + np.stack([step, np.where(fits, -step, GOLDEN**2 * step)], 1), nearby, None
        )

    step = inward(nearby, state.radius(nearby, state.central))
    # The check points lie far enough to leave a tread of rounded values, where slopes are wrong.
    reach = np.maximum(GOLDEN * abs(step), FAR[1] / LOUD * state.length(nearby))
    reach = np.minimum(reach, GOLDEN * np.maximum(below, above)) * unit(shares(nearby.x) * free)
    axes, check_line = two_points(step, ()), two_points(inward(nearby, reach), (-1,))[:, ::-1]
    wanted = np.stack(np.broadcast_arrays(free, free & state.central), 1)
    corners = Corners(np.broadcast_to(x, axes.shape), axes, None)
    return Points(
        corners, wanted, PROBE, extra=check_line[:, : 1 + int(state.central.any())]
    ), check_line


class Sample(NamedTuple):
    """Two places along each coordinate and two on a line, of which the second may be unused.

    Attributes:
        steps: `(elements, 2, 1, n)`, with the `changes` of value, `(elements, 2, m, n)`.
        line: `(elements, 2, 1, n)`, with the changes `along` it, `(elements, 2, m, 1)`.
        central: `(elements, 1, n)`: the coordinates that have both.
        both: `(elements, 1, 1)`: whether the line has.
    """

    steps: Array
    changes: Array
    line: Array
    along: Array
    central: Array
    both: Array


class Reading(NamedTuple):
    """Arrays that broadcast against `(elements, m, n)`, for a unit of x.

    Attributes:
        size: What the `error` is measured against: the slope, or the curvature where that vanishes.
        curvature: The most that the quadratic term may be; NaN if it was not seen.
        unexplained: Where the check points miss by more than the state allows.
    """

    slope: Array
    error: Array
    size: Array
    curvature: Array
    radius: Array
    deviation: Array
    unexplained: Array


def _total(array: Array) -> Array:
    return array.sum(-1, keepdims=True)


def read_sample(probing: Probing, state: StepState, sample: Sample) -> Reading:
    """Return the slopes, each with the error 2√2·σ/h + bh from one point, or 2gσ/h + ch² from two.

    What the check points leave unexplained is added. The terms in here are changes over one step.
    """
    (step, other), central = sample.steps.swapaxes(0, 1), sample.central
    length, radius = state.length(probing.nearby)[:, None], abs(step)
    moved, share = step != 0, radius / length
    linear, even, gain = parabola(1, sample.changes[:, 0], other / step, sample.changes[:, 1])
    linear = np.where(moved, np.where(central, linear, sample.changes[:, 0]), 0)
    change, noise = abs(linear), state.noise_at(probing.centre)[..., None]
    deviation = largest(probing.deviation(noise, change, change / radius, length), -1)

    # A second check point takes out every quadratic term, the mixed ones too.
    weights, others = np.where(moved[:, None], sample.line / step[:, None], 0).swapaxes(0, 1)
    reach, alone = _total(weights**2), abs(weights) * ~central
    on_line = parabola(1, sample.along[:, 0], _total(others * weights) / reach, sample.along[:, 1])
    along, curve, line_gain = choose(sample.both, on_line, Parabola(sample.along[:, 0], 0, 1))
    unseen = np.fmax(change * share, (abs(curve) - VISIBLE * deviation) / reach)
    # A remembered curvature fades: once x has drifted by a length, it is as good as unseen.
    kept = np.maximum(state.curvature * share**2, np.minimum(state.drift, 1)[:, None] * unseen)
    truncation = np.where(central, 0, np.where(np.isnan(kept), unseen, kept))
    spread = deviation * np.sqrt(line_gain**2 + 1 + (_total(alone) + 1) ** 2)
    allowed = allowed_miss(spread, np.minimum(abs(curve), LIMIT * abs(along)))
    allowed = allowed + CLOSE * _total(alone * np.maximum(truncation, change * share))
    miss = abs(along - _total(weights * linear))
    unexplained = (weights != 0) & ~(miss <= allowed)
    # Any one coordinate may be behind all of the miss, and the one sample may be a small one.
    excess = (miss - allowed) * np.minimum(miss / allowed, CLEAR) / largest(abs(weights), -1)

    # A curvature is a yardstick only over the radius that it calls for. A kink calls for ever less.
    curvature = np.where(central, np.maximum(abs(even) - MARGIN * deviation, 0), np.nan)
    settled = curvature < SETTLED * deviation
    size = np.where(settled, np.maximum(change, STATIONARY * curvature), change)
    cubic = np.where(
        curvature > 0, curvature * np.where(settled, share, np.fmin(curvature / change, 1)), 0
    )
    blur = np.where(central, MARGIN * gain, SINGLE_GAIN) * deviation
    error = blur + truncation + cubic + np.where(unexplained, excess, 0)
    terms = (np.where(moved, a / radius, 0) for a in (np.sign(step) * linear, error, size))
    slope, error, size = terms
    return Reading(
        slope, error, size, (curvature + deviation) / step**2, radius, deviation, unexplained
    )
