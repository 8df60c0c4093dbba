"""The search for step sizes, from start to end: measure the noise, probe, and name what is left.

A failed check, a failed warm start, a failed Hessian and `calibrate` all come here. They differ
only in what they know beforehand, and in the `Aim` at which they stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stepsize.noise import Noise, measure_noise
from jaxsimplex._stepsize.probing import Probing, largest, sizes
from jaxsimplex._stepsize.search import Aim, Search
from jaxsimplex._stepsize.thresholds import CLEAR, CLOSE, LIMIT, LOUD, TREAD, VISIBLE
from jaxsimplex._stepsize.verdict import Cause, accurate, tolerance


class Task(NamedTuple):
    """What is to be searched.

    Attributes:
        needed: The entries `(..., m, n)`.
        noise: `(..., m)`: what is known of it.
        unknown: Marks the outputs whose noise has to be measured first.
        length: `(..., n)`: a guess of that over which the function varies.
    """

    needed: Array
    noise: Array
    unknown: Array
    length: Array


class Steps(NamedTuple):
    """The noise, the best probe of each entry, its `Cause`, and the count of all points."""

    noise: Noise
    found: Search
    causes: Array
    spent: Array


def _aim(probing: Probing, noise: Noise, task: Task, degree: int) -> Aim:
    """For noise that is a share s of the values, start at the radius s^(1 / (degree + 3)) / 2."""
    share = probing.relative(noise.level, noise.size, task.needed.any(-1))
    # A probe is of the fourth order, and asked for more than a stencil.
    # A Hessian gets inverted, and its probes cost little beside its pairs, so it is asked for most.
    goal = (tolerance(share, 1, 2 / 3) / VISIBLE if degree == 1 else LOUD * share)[..., None]
    first = share ** (1 / (degree + 3)) / CLOSE
    return Aim(degree, goal, first, noise.width.min(-1, keepdims=True), task.length)


def _causes(probing: Probing, found: Search, degree: int) -> Array:
    """Return a `Cause` for each entry that may be off by more than the limit, and matters.

    None has one if its error is below 1% of its size, or of what the function does around a 0.
    """
    xp, best = namespace(*found.best), found.best
    lever, over_radius = (a**degree for a in (sizes(probing.nearby)[0][..., None, :], best.radius))
    size = xp.where(best.rough, 0, best.size)
    clean = best.noise <= LOUD * probing.rounding(abs(probing.centre))[..., None]
    fine = accurate(probing, size * lever, best.error * lever, LIMIT, clean, LIMIT)
    # A term that cannot be told from 0 is measured by what the function does around it.
    around = xp.maximum(found.steepest * over_radius, largest(size * over_radius, -1))
    zero = (abs(best.estimate) <= best.error) & (best.error * over_radius <= LIMIT * around)
    # An output may be nothing but the rounding of the others, like the imaginary part of |z|².
    values = abs(probing.centre[..., None])
    rounding = VISIBLE * probing.precision * largest(values, -2)
    residue = (values < CLEAR * best.noise) & (best.noise < rounding)
    zero = zero | residue & (best.change < LOUD * best.noise)
    flat = best.change == 0
    cause = xp.where(found.limited, int(Cause.ROUGH), int(Cause.NOISE))
    cause = xp.where((fine & ~best.rough | zero | flat) & ~found.broken, 0, cause)
    # A tread of a staircase is flat, and ends in a step on each side that has room.
    step = xp.minimum(found.step_below, found.step_above)
    below, above = (
        (least < np.inf) | (room == 0) & ~found.walled
        for least, room in ((found.step_below, found.below), (found.step_above, found.above))
    )
    on_tread = flat & below & above & (step > TREAD * best.noise) & (step < np.inf)
    return xp.where(on_tread, int(Cause.FLAT), cause)


def find_steps(
    probing: Probing,
    task: Task,
    degree: int,
    adjust: Callable[[Aim, Noise, Array], Aim] = lambda aim, noise, spent: aim,
) -> Steps:
    """Search for derivatives of this `degree`. `adjust` may change the aim, once σ is known."""
    noise, spent = measure_noise(probing, task.unknown & task.needed.any(-1), task.length)
    level, size = np.maximum(noise.level, task.noise), np.maximum(noise.size, abs(probing.centre))
    noise = noise._replace(level=level, size=size)
    aim = adjust(_aim(probing, noise, task, degree), noise, spent)
    found = probing.columns.search(probing, task.needed, level, aim)
    return Steps(noise, found, _causes(probing, found, degree), spent + found.spent)
