"""Does the Jacobian hold over a few standard errors? A loose solver is only smooth nearer by."""

import numpy as np

from jaxsimplex._adapt.noise import PLACES, read_line
from jaxsimplex._adapt.thresholds import CLEAR, REACH, VISIBLE
from jaxsimplex._fit.residuals import Residuals
from jaxsimplex._fit.statistics import NEAR_ENOUGH, Linear
from jaxsimplex._kernels.arrays import norm


def hidden_noise(model: Residuals, linear: Linear) -> np.ndarray | None:
    """Return each residual's noise on the scale of the errors, if the Jacobian overlooked it.

    That takes two runs, and eight more if they miss, to tell noise from a model that only bends.
    """
    point, way = linear.slopes.point, VISIBLE * linear.one_error
    # On a plateau the errors are vast, and anything looks like noise over them.
    reach = REACH * np.where(model.log, 1, abs(point.u))
    room = np.min([reach, point.u - model.lower, model.upper - point.u], 0)
    way = np.where(abs(way) <= room, way, 0)
    foreseen = linear.jacobian @ way
    if not 0 < norm(foreseen, 0) < np.inf:
        return None
    up, down = model.changes(point, np.outer([1, -1], way))
    if not norm((up - down) / 2 - foreseen, 0) > NEAR_ENOUGH * norm(foreseen, 0):
        return None
    changes = model.changes(point, np.outer(2 * PLACES - 1, way))
    line = read_line(changes, point.values.results[0][0], point.values.precisions[0])
    is_new = norm(line.level, 0) > VISIBLE * norm(np.fmax(linear.slopes.noise, model.noise), 0)
    return line.level if is_new and norm(line.cubic, 0) < CLEAR * norm(line.tail, 0) else None
