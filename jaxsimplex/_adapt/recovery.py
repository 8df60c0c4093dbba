"""Saving a derivative whose centre is good, but some of whose vertices failed.

Each coordinate is stepped alone, to one side and then to the other. A function that fails
nearby is often singular there, so the radius shrinks until the estimate has settled.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxsimplex._plan.radius import Neighbourhood
from jaxsimplex._plan.solve import Solution

_SHRINKS = (1.0, 2.0**-5, 2.0**-10, 2.0**-15)

# Relative errors: at which to stop, to believe a smaller radius, and to give up.
_SETTLED, _CREDIBLE, _USELESS = 1e-5, 1e-2, 1e-1

Attempt = Callable[[Neighbourhood, np.ndarray], tuple[Solution, np.ndarray]]
"""Differences the marked coordinates inside a site's bounds; also returns the radii used."""


def _one_side(site: Neighbourhood, shrink: float, upward: bool) -> Neighbourhood:
    lower = np.full_like(site.x, -np.inf) if site.lower is None else site.lower
    upper = np.full_like(site.x, np.inf) if site.upper is None else site.upper
    return Neighbourhood(
        site.x, shrink * site.radius, *((site.x, upper) if upward else (lower, site.x))
    )


@np.errstate(all="ignore")
def _relative_error(trial: Solution, known: np.ndarray, radius: np.ndarray) -> np.ndarray:
    # An entry near 0 is measured against the largest change along any coordinate.
    changes = abs(np.where(np.isnan(trial.jacobian), known, trial.jacobian)) * radius
    largest = np.fmax.reduce(changes, axis=-1, keepdims=True)
    relative: np.ndarray = trial.error * radius / largest
    return relative


def recover(
    solution: Solution, failed: np.ndarray, site: Neighbourhood, attempt: Attempt
) -> Solution:
    """Estimate the `failed` entries again. Those that cannot be estimated stay NaN."""
    radius = site.radius[:, None, :]
    best, best_error = np.where(failed, np.nan, solution.jacobian), np.full(failed.shape, np.nan)
    best_relative = np.full(failed.shape, np.inf)
    pending, doubtful = failed.copy(), np.zeros_like(failed)

    for shrink, upward in itertools.product(_SHRINKS, (True, False)):
        if not pending.any():
            break
        trial, used = attempt(_one_side(site, shrink, upward), np.asarray(pending.any(1)))
        relative = _relative_error(trial, best, radius)
        full_size = used[:, None, :] >= radius
        # A smaller radius may fall between the digits of a rounded function and see only 0.
        found = pending & ~np.isnan(trial.jacobian + trial.error)
        found &= full_size | (trial.jacobian != 0)
        settled = found & (
            (relative <= _SETTLED) | (full_size & (trial.truncation <= trial.rounding))
        )
        first = found & np.isnan(best)
        better = settled | first | (found & (relative < np.minimum(best_relative / 4, _CREDIBLE)))
        # A slope that keeps growing as the radius shrinks is infinite, or is noise.
        doubtful |= (first & ~full_size) | (found & (abs(trial.jacobian) > 2 * abs(best)))
        best = np.where(better, trial.jacobian, best)
        best_error = np.where(better, trial.error, best_error)
        best_relative = np.where(better, relative, best_relative)
        pending &= ~settled

    best[pending & doubtful & ~(best_relative < _USELESS)] = np.nan
    # Where only the simplex for the error failed, the Jacobian stands as it was.
    jacobian = np.where(np.isnan(solution.jacobian), best, solution.jacobian)
    if solution.truncation is None:
        return Solution(jacobian)
    error = np.where(failed, best_error + abs(jacobian - best), solution.error)
    return Solution(jacobian, error, np.zeros_like(error))
