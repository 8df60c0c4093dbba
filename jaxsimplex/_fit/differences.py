"""Finite differences of the residuals along one line, and the choice of its step.

Each scheme is a generator. It yields the moves from the point that it wants, and is sent the change
of the residuals with each: NaN where the model fails or the move leaves the bounds.
`side_by_side` runs one scheme for each line, so that their points reach the workers together.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from jaxsimplex._fit.residuals import Point, Residuals

# Multiples of the first step, in the order in which they are tried: for noise, for narrow features
# far from the origin, and for a start at 0 that says nothing of the parameter's size.
_TRIALS = (1, 30, 1e-2, 1e-4, 1e-6, 1e3, 1e-9, 1e6, 1e-13, 1e-18)
_STRAIGHT = 0.1  # A second difference below this share of the first needs no closer look.
# The relative errors of a slope below which the step need not shrink, and need not grow.
_SHORT_ENOUGH, _LONG_ENOUGH = 0.005, 0.03
_RESCALINGS = 4


def norm(vector: np.ndarray) -> float:
    return float(blas.dnrm2(vector.ravel()))


class Line(NamedTuple):
    """The residuals change by t * slope + t² * curvature with a move of t * step.

    Attributes:
        error: The estimated norm of the error in `slope`. It is 0 if there is no estimate.
        noise: A sample of the model's noise, if that has been measured.
    """

    step: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray = np.zeros(())
    error: float = 0.0
    noise: np.ndarray = np.zeros(())

    @property
    def relative_error(self) -> float:
        return self.error / size if (size := norm(self.slope)) > 0 else np.inf


Scheme = Generator[list[np.ndarray], list[np.ndarray], Line]


def side_by_side(model: Residuals, point: Point, schemes: list[Scheme]) -> list[Line]:
    wanted, lines = dict(enumerate(map(next, schemes))), {}
    while wanted:
        found = model.at([point.u + move for moves in wanted.values() for move in moves])
        for k, moves in list(wanted.items()):
            try:
                wanted[k] = schemes[k].send(
                    [found.pop(0).residuals - point.residuals for _ in moves]
                )
            except StopIteration as end:
                lines[k] = end.value
                del wanted[k]
    return [lines[k] for k in sorted(lines)]


def forward(step: np.ndarray) -> Scheme:
    """Difference with one run, or backwards if that fails."""
    [change] = yield [step]
    if np.isnan(change[0]):
        step = -step
        [change] = yield [step]
    return Line(step, change)


def _parabola(step: np.ndarray) -> Scheme:
    """Interpolate at ±step. If one side fails, take the middle of the other in its place."""
    up, down = yield [step, -step]
    if np.isnan(up[0]) == np.isnan(down[0]):
        slope, curvature = (up - down) / 2, (up + down) / 2
    else:
        sign, far = (1, up) if np.isnan(down[0]) else (-1, down)
        [middle] = yield [sign * step / 2]
        slope, curvature = sign * (4 * middle - far), 2 * far - 4 * middle
    # Were the second difference all noise, the slope would be off by this much.
    return Line(step, slope, curvature, norm(curvature) / 3**0.5)


def first(step: np.ndarray, longest: float, size: float) -> Scheme:
    """Find a step over which the model is straight, with no Jacobian yet to say how long it is.

    An odd function such as sinh looks straight over any step. So the step should also change the
    predictions by little beside their `size`. At most it is `longest` times the one given.
    """
    best, flat = Line(step, np.zeros(())), 0.0
    for factor in _TRIALS:
        if flat < factor <= longest:
            line = yield from _parabola(factor * step)
            if line.relative_error < 2 * _STRAIGHT and norm(line.slope) < size / 10:
                return line._replace(error=0.0)
            if line.relative_error < min(best.relative_error, 0.5):
                best = line
            if not line.slope.any() and not line.error:
                flat = factor  # A shorter step would change nothing either.
    return best._replace(error=0.0)


def _combined(short: Line, long: Line) -> tuple[Line, bool]:
    """Return the best line from steps of h and 3h, and whether the model is smooth there.

    A parabola would leave no `odd` and no `even` remainder. Noise of norm η leaves 2.2η and 10.2η.
    It puts 0.7η into the long slope, and 2.4η into the extrapolated one, which has no cubic term.
    """
    odd, even = long.slope - 3 * short.slope, long.curvature - 9 * short.curvature
    noise, is_smooth = norm(even) / 10.2, norm(even) < norm(long.curvature) / 2
    cubic = 9 / 8 * max(norm(odd) ** 2 - (2.2 * noise) ** 2, 0) ** 0.5
    slope, error = min(
        (long.slope, np.hypot(0.7 * noise, cubic)),
        (long.slope - 9 / 8 * odd, np.hypot(2.4 * noise, cubic / 50)),
        key=lambda pair: pair[1],
    )
    return Line(long.step, slope, long.curvature * is_smooth, error, even / 10.2), is_smooth


def central(step: np.ndarray, longest: float, error_bar: float, loudest: float) -> Scheme:
    """Difference on both sides, and estimate the slope's error, the curvature and the noise.

    A small second difference settles all three. Otherwise a third of the step tells curvature,
    which calls for shorter steps, from noise, which calls for longer ones.

    Args:
        step: The move to begin with.
        longest: The multiple of it from which it grows no further.
        error_bar: The change of the residuals over one standard error.
        loudest: The largest second difference that may be noise.
    """
    limit = longest * norm(step)
    for _ in range(2 * _RESCALINGS):
        long = yield from _parabola(step)
        if not norm(long.curvature) <= max(loudest, norm(long.slope) / 2):
            limit = norm(step) / 5  # The model fails, or has a feature that is narrower.
        # The last Jacobian may have been far off, and the step then is too.
        factor = np.fmin(np.divide(error_bar, norm(long.slope)), limit / norm(step))
        if 0.3 < factor < 3:
            break
        step = step * max(factor, 1e-3)
    if np.isnan(long.error):
        return long
    reach = min(norm(long.slope) / error_bar, 1)
    if norm(long.curvature) < _STRAIGHT * error_bar * reach**2:
        return long
    short = yield from _parabola(long.step / 3)
    if np.isnan(short.error):
        return long
    best, is_smooth = _combined(short, long)
    shorten = is_smooth or norm(long.curvature) > loudest
    for _ in range(_RESCALINGS):
        if best.relative_error < (_SHORT_ENOUGH if shorten else _LONG_ENOUGH):
            break
        if shorten:
            long, short = short, (yield from _parabola(short.step / 3))
        elif norm(long.step) < limit:
            short, long = long, (yield from _parabola(3 * long.step))
        else:
            break
        line, _ = _combined(short, long)
        if line.relative_error <= best.relative_error:
            best = line
        elif shorten or not norm(long.slope) < error_bar:  # Below an error bar, keep growing.
            break
    return best
