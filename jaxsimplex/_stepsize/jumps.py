"""Noticing a function that is smooth near x, but whose slope there is not that of its trend.

An adaptive solver at a loose tolerance is such a function: its error changes smoothly while it
keeps its sequence of steps, and jumps where that changes. So is a time that is found on a grid. A
central difference over 3% of x shows the trend. Curvature, a kink or a narrow peak can set that
apart from the slope too, so a warning needs the solver's own sign: a jump, on a line that is rough
elsewhere as well.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stepsize.probing import Probing, largest, possible, repeat, shares, sizes
from jaxsimplex._stepsize.thresholds import (
    CLEAR,
    CLOSE,
    DOUBTED,
    LOUD,
    NEGLIGIBLE,
    TREND,
    VISIBLE,
)

_INTERVALS, _LEVELS = 11, 6
_NARROW = 1e-2
_CUTS = np.arange(1, _INTERVALS)[:, None] / _INTERVALS

# What is left of the increments over the intervals, once a cubic has been fitted to them.
_CUBICS = np.vander(np.linspace(-1, 1, _INTERVALS), 4)
_RESIDUAL = np.eye(_INTERVALS) - _CUBICS @ np.linalg.pinv(_CUBICS)


def trend_offsets(nearby: Neighbourhood) -> Array:
    """Return two opposite steps from x, `(..., 2, n)`."""
    step, xp = TREND * sizes(nearby)[0] * shares(nearby.x), namespace(*nearby)
    step = step if nearby.lower is None else xp.minimum(step, xp.minimum(*nearby.room()))
    return step[..., None, :] * np.array([[-1], [1]], nearby.x.dtype)


class _Segment(NamedTuple):
    """A part of the line, by the offsets and the changes of value at its two ends.

    Attributes:
        height: `(..., m)`: that of the jump which would explain the last level's worst interval.
        least: `(..., m)`: the least height that matters.
    """

    offsets: Array
    changes: Array
    height: Array
    least: Array
    pending: Array
    found: Array
    level: Array
    spent: Array


def _zoom(probing: Probing, segment: _Segment) -> _Segment:
    """Cut the segment up, and go on with the interval that fits a polynomial worst.

    There a smooth function's misfit falls by the fifth power of the width, and a kink's by the
    first. A jump keeps its height. Many jumps keep every interval rough, down to the last level.
    """
    xp, dtype = namespace(*segment, probing.centre), segment.changes.dtype
    start, stop = segment.offsets[..., :1, :], segment.offsets[..., 1:, :]
    inner = start + _CUTS.astype(start.dtype) * (stop - start)
    changes, spent = probing.at(inner, segment.pending.any(-1, keepdims=True))
    ends = segment.changes[..., :1, :], segment.changes[..., 1:, :]
    changes = xp.concatenate([ends[0], changes, ends[1]], -2)

    increments = xp.diff(changes, axis=-2)[..., None, :, :]
    misfit = (_RESIDUAL[..., None].astype(dtype) * increments).sum(-2) / segment.least[..., None, :]
    leverage = np.diag(_RESIDUAL)[:, None].astype(dtype)
    explained = xp.where(segment.pending[..., None, :], misfit**2 / leverage, 0)
    worst = xp.argmax(explained.max(-1), -1)[..., None, None]
    by_jump = xp.take_along_axis(explained, worst, -2)[..., 0, :]
    height, rest = xp.sqrt(by_jump), xp.sqrt(abs((misfit**2).sum(-2) - by_jump))

    is_first = segment.level == 0
    kept = (CLOSE * height > segment.height) & (height < CLOSE * segment.height)
    rough = (height > 1) & (~is_first | (LOUD * rest > height))
    is_last = segment.level + 1 == _LEVELS
    # Over an interval that is still wide in units of 1, it may be a wave at a large origin.
    is_narrow = abs(stop - start).max(-1) < _NARROW * probing.columns.unit()
    is_jump = kept & (height > VISIBLE * rest) | is_last & rough & is_narrow
    found = segment.found | segment.pending & is_jump
    pending = segment.pending & rough & ~found.any(-1, keepdims=True)
    # Its neighbour comes along: among many steps, the interval that stands out may have none.
    around = xp.minimum(worst, _INTERVALS - 2) + np.array([[0], [2]], np.int32)
    offsets = xp.take_along_axis(xp.concatenate([start, inner, stop], -2), around, -2)
    return _Segment(
        offsets,
        xp.take_along_axis(changes, around, -2),
        height,
        segment.least,
        pending & ~is_last,
        found,
        segment.level + 1,
        segment.spent + spent,
    )


def _find_jumps(probing: Probing, segment: _Segment) -> tuple[Array, Array]:
    segment = segment._replace(level=np.zeros((), np.int32))
    segment = repeat(lambda segment: segment.pending, lambda s: _zoom(probing, s), segment)
    return segment.found, segment.spent


def jumps_off_trend(
    probing: Probing, jacobian: Array, noise: Array, offsets: Array, changes: Array
) -> tuple[Array, Array]:
    """Mark the outputs `(..., m)` whose `jacobian` is not their trend, because of jumps.

    `changes`, `(..., 2, m)`, are those of the values at the `offsets`. Also counts the points.
    """
    xp = namespace(jacobian, changes)
    terms = jacobian * (offsets[..., 1:, :] - offsets[..., :1, :])
    below, above = changes[..., 0, :], changes[..., 1, :]
    size = abs(below) + abs(above)
    least = xp.maximum(NEGLIGIBLE * size, CLEAR * noise)
    size = xp.maximum(size, largest(abs(terms), -1)[..., 0]) + VISIBLE * abs(below + above)
    flagged = abs(above - below - terms.sum(-1)) > xp.maximum(DOUBTED * size, least)
    none = xp.zeros(flagged.shape[:-1], np.int32)
    if not possible(flagged):
        return flagged, none
    segment = _Segment(offsets, changes, 0 * least, least, flagged, flagged & False, None, none)
    return probing.only(flagged.any(-1), _find_jumps, segment, (segment.found, none))
