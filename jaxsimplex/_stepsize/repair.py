"""What follows a failed check: unused inputs are left out, and the rest is searched."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stepsize.check import Check
from jaxsimplex._stepsize.probing import Probing, inward, largest, possible, shares, sizes, smallest
from jaxsimplex._stepsize.steps import Task, find_steps
from jaxsimplex._stepsize.thresholds import (
    COARSE,
    FALL,
    LIMIT,
    MARGIN,
    VISIBLE,
)
from jaxsimplex._stepsize.verdict import Cause


class Outcome(NamedTuple):
    """A Jacobian `(..., m, n)` with its error and causes, and what it took.

    Attributes:
        radius: `(..., n)`.
        length: `(..., n)`: that over which the function varies.
        noise: `(..., m)`.
        searched: Whether the element needed a search.
        size: What the stencil's errors are measured against, if no box's check has judged them.
        curvature: `(..., m, n)`: a bound on the quadratic term, if a `StepState` is to learn it.
    """

    jacobian: Array
    error: Array
    causes: Array
    radius: Array
    length: Array
    noise: Array
    spent: Array
    searched: Array
    size: Array = None
    curvature: Array = None


def unused_inputs(probing: Probing, silent: Array, noise: Array) -> tuple[Array, Array]:
    """Move far, and all at once, the coordinates `(..., n)` that left no trace in any output.

    If that changes nothing they are unused, and need no search. Returns those as `(..., 1, n)`, and
    the count of points.
    """
    xp, nearby = namespace(silent), probing.nearby
    if not possible(silent):
        return silent[..., None, :] & False, np.zeros(1, int)
    steps = inward(nearby, xp.where(silent, COARSE * sizes(nearby)[1] * shares(nearby.x), 0))
    # Several slopes may cancel on one line, so they get a second.
    offsets = xp.stack([steps, steps * shares(nearby.x)], -2)
    wanted = silent.sum(-1, keepdims=True) > np.arange(2)
    changes, spent = probing.at(offsets, wanted)
    deviation = xp.maximum(noise, probing.rounding(abs(probing.centre)))[..., None, :]
    same = (abs(changes) <= MARGIN * VISIBLE * deviation) | ~xp.isfinite(deviation)
    same = (same | ~wanted[..., None]).all((-2, -1), keepdims=True)
    return silent[..., None, :] & same, spent


def _searched(probing: Probing, given: tuple[Task, Outcome, Array, Array]) -> Outcome:
    task, old, widest, enough = given
    xp, outputs = namespace(task.needed), task.needed.any(-1)
    limited = lambda aim, *_: aim._replace(widest=widest, enough=enough)
    noise, found, causes, spent = find_steps(probing, task, 1, limited)
    best = found.best

    # Between kinks the stencil is the more exact, which wide probes then bear out.
    gap, is_known = abs(best.estimate - old.jacobian), xp.isfinite(best.estimate)
    borne_out = (old.error < best.error) & (gap <= best.error) & ~found.broken
    no_slope = best.rough & (causes > 0)
    taken = task.needed & is_known & ~borne_out & ~no_slope
    # Where no probe saw more than noise, 0 is a better guess than that noise.
    slope = xp.where((found.steepest > 0) | (causes > 0), best.estimate, 0)
    jacobian = xp.where(taken, slope, old.jacobian)
    error = xp.where(task.needed & is_known, best.error + xp.where(taken, 0, gap), old.error)
    causes = xp.where(is_known, causes, int(Cause.ROUGH))
    causes = xp.where(task.needed & xp.isfinite(jacobian), causes, old.causes)

    def narrowest(lengths: Array, otherwise: Array) -> Array:
        return xp.where(taken.any(-2), smallest(lengths, -2, taken)[..., 0, :], otherwise)

    length = xp.fmin(
        best.radius * xp.sqrt(best.change / best.higher), sizes(probing.nearby)[1][..., None, :]
    )
    radius, length = narrowest(best.radius, old.radius), narrowest(length, old.length)
    spent = old.spent + spent
    new = Outcome(jacobian, error, causes, radius, length, noise.level, spent, outputs.any(-1))
    if old.curvature is None:
        return new
    curvature = (best.curvature + best.noise) / best.radius**2
    return new._replace(curvature=xp.where(taken, curvature, old.curvature))


def search_slopes(
    probing: Probing, task: Task, outcome: Outcome, widest: Array, enough: Array
) -> Outcome:
    """Search the elements that need it, and take each slope that has turned out better.

    `widest` and `enough` are those of the `Aim`.
    """
    given = task, outcome, widest, enough
    return probing.only(task.needed.any((-2, -1)), _searched, given, outcome)


def repair(probing: Probing, check: Check, outcome: Outcome, given: Array) -> Outcome:
    """Search the entries that failed, and judge those whose radius is `given`.

    Those are searched only if a vertex failed, and then within that radius.
    """
    xp = namespace(check.error)
    lost, flat = ~xp.isfinite(outcome.jacobian), check.unseen.all(-1, keepdims=True)
    check = check._replace(failed=check.failed & (~given | lost | flat))
    unused, spent = unused_inputs(probing, check.silent, outcome.noise)
    used = check.silent[..., None, :] & ~unused
    judged = xp.where(
        flat & ~check.unexplained, used * int(Cause.FLAT), check.spoilt * int(Cause.RADIUS)
    )
    outcome = outcome._replace(
        jacobian=xp.where(unused & ~given & ~lost, 0, outcome.jacobian),
        causes=xp.where(given & ~lost, judged, 0).astype(np.int8),
        spent=outcome.spent + spent,
    )
    needed = check.failed & ~unused & (~given | lost)
    unknown = check.unexplained[..., 0] | ~(outcome.noise > probing.rounding(abs(probing.centre)))
    widest = xp.where(given, outcome.radius / 2, np.inf)
    task = Task(needed, outcome.noise, unknown, check.length)
    return search_slopes(probing, task, outcome, widest, np.zeros((1, 1, 1)))


class Radii(NamedTuple):
    """Where crosses go: `nearby` has the radii, and bounds where the function fails or jumps.

    `causes` and `size`, what an error is measured against, are those of the axes, `(..., m, n)`.
    """

    nearby: Neighbourhood
    noise: Array
    causes: Array
    size: Array


def doubtful_pairs(
    probing: Probing, radii: Radii, moves: np.ndarray, entries: Array, coarser: Array, gain: Array
) -> Array:
    """Mark the second derivatives `(..., m, P)` that one cross less puts in doubt.

    The crosses together magnify the noise of the first by `gain`.
    """
    xp, n = namespace(entries), probing.nearby.x.shape[-1]
    axes = xp.sqrt(xp.maximum(abs(entries[..., :n]), radii.size))
    size = xp.maximum(abs(entries), axes[..., moves[0]] * axes[..., moves[1]])
    area = (probing.nearby.radius[..., moves[0]] * probing.nearby.radius[..., moves[1]])[
        ..., None, :
    ]
    gap = abs(entries - coarser)
    noise = gain * xp.maximum(radii.noise, probing.rounding(abs(probing.centre)))[..., None] / area
    # What noise does not explain of the gap is truncation, which has fallen again since.
    error = noise + xp.maximum(gap - noise, 0) * xp.minimum(FALL * gap / size, 1)
    zero = (abs(entries) <= VISIBLE * error) & (error * area <= LIMIT * largest(size * area, -1))
    return (error > LIMIT * size) & ~zero
