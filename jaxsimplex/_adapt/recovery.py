"""Saving a derivative whose centre is good, but some of whose vertices failed.

Each coordinate is stepped alone, to one side and then to the other. A function that fails
nearby is often singular there, so the radius shrinks until the estimate has settled.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.mending import Outcome
from jaxsimplex._adapt.probing import Probing
from jaxsimplex._plan.options import Method
from jaxsimplex._plan.problem import PROBE
from jaxsimplex._plan.radius import Neighbourhood
from jaxsimplex._plan.sampling import Points
from jaxsimplex._plan.solve import Solution, Values, solve
from jaxsimplex._plan.stencil import build_stencil, stuck_entries

_SHRINKS = (1.0, 2.0**-5, 2.0**-10, 2.0**-15)

# Relative errors: at which to stop, to believe a smaller radius, and to give up.
_SETTLED, _CREDIBLE, _USELESS = 1e-5, 1e-2, 1e-1


class Recovery(NamedTuple):
    """What was saved, the entries that were given up, and bounds for the sides that work."""

    outcome: Outcome
    unsettled: np.ndarray
    site: Neighbourhood


def _one_side(site: Neighbourhood, shrink: float, upward: bool) -> Neighbourhood:
    lower = np.full_like(site.x, -np.inf) if site.lower is None else site.lower
    upper = np.full_like(site.x, np.inf) if site.upper is None else site.upper
    lower, upper = (site.x, upper) if upward else (lower, site.x)
    return site._replace(radius=shrink * site.radius, lower=lower, upper=upper)


def _attempt(
    probing: Probing, method: Method, noise: np.ndarray, site: Neighbourhood, marked: np.ndarray
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Difference the marked coordinates inside the site's bounds. Also return radii and count."""
    one_sided = dataclasses.replace(method, stencil="coordinate", ratio=-1.0)
    stencil = build_stencil(one_sided, site, error=True)
    tried = (marked & stencil.free & ~stuck_entries(stencil))[:, None, :]
    moved, _, count = probing.sampler.values(Points(stencil.corners, tried, PROBE))
    values = Values(moved, None, probing.centre)
    trial = solve(stencil, method.order, values, probing.precision, noise)
    return (
        trial._replace(jacobian=np.where(tried, trial.jacobian, np.nan)),
        abs(stencil.radius),
        count,
    )


@np.errstate(all="ignore")
def _relative_error(trial: Solution, known: np.ndarray, radius: np.ndarray) -> np.ndarray:
    # An entry near 0 is measured against the largest change along any coordinate.
    changes = abs(np.where(np.isnan(trial.jacobian), known, trial.jacobian)) * radius
    largest = np.fmax.reduce(changes, axis=-1, keepdims=True)
    relative: np.ndarray = trial.error * radius / largest
    return relative


def recover(
    probing: Probing,
    method: Method,
    noise: np.ndarray,
    old: Outcome,
    failed: np.ndarray,
    hasty: bool,
) -> Recovery:
    """Estimate the `failed` entries again. Those that cannot be estimated stay NaN.

    If `hasty`, give an entry up at the first finite estimate that has not settled.
    """
    site, count = probing.site, old.spent
    up_works, down_works = np.zeros((2, *failed[:, 0].shape), bool)
    radius = site.radius[:, None, :]
    best, best_error = np.where(failed, np.nan, old.jacobian), np.full(failed.shape, np.nan)
    best_relative = np.full(failed.shape, np.inf)
    pending, doubtful, unsettled = failed.copy(), np.zeros_like(failed), np.zeros_like(failed)

    for shrink, upward in itertools.product(_SHRINKS, (True, False)):
        if not pending.any():
            break
        side = _one_side(site, shrink, upward)
        trial, used, spent = _attempt(probing, method, noise, side, np.asarray(pending.any(1)))
        finite = pending & ~np.isnan(trial.jacobian + trial.error)
        count = count + spent
        (up_works if upward else down_works)[finite.any(1)] = True
        relative = _relative_error(trial, best, radius)
        full_size = used[:, None, :] >= radius
        # A smaller radius may fall between the digits of a rounded function and see only 0.
        found = finite & (full_size | (trial.jacobian != 0))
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
        unsettled |= finite & ~settled & hasty
        pending &= ~settled & ~unsettled

    best[unsettled | (pending & doubtful & ~(best_relative < _USELESS))] = np.nan
    # Where only the simplex for the error failed, the Jacobian stands as it was.
    jacobian = np.where(np.isnan(old.jacobian), best, old.jacobian)
    error = np.where(
        failed, best_error + abs(jacobian - best), 0 if old.error is None else old.error
    )
    site = site._replace(
        lower=np.where(up_works, site.x, -np.inf if site.lower is None else site.lower),
        upper=np.where(
            down_works & ~up_works, site.x, np.inf if site.upper is None else site.upper
        ),
    )
    return Recovery(old._replace(jacobian=jacobian, error=error, spent=count), unsettled, site)
