"""Further simplices for a box, where they may settle the check for less than a search costs."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.check import IN_ENTRY, Check
from jaxsimplex._adapt.columns import CLEAR, SLIGHT
from jaxsimplex._adapt.mending import Outcome, Suspicion
from jaxsimplex._adapt.probing import Probing, choose, largest
from jaxsimplex._adapt.reading import first_outcome, read
from jaxsimplex._adapt.signs import SIMPLICES_FOR_A_KINK
from jaxsimplex._kernels.arrays import Array
from jaxsimplex._plan.problem import PROBE
from jaxsimplex._plan.requests import JacobianRequest
from jaxsimplex._plan.sampling import Sampled
from jaxsimplex._plan.simplices import SimplexPlan, points_of
from jaxsimplex._plan.stencil import build_stencil

# The change of value, in roundings, that a widened radius aims for.
_AIM = 3e4


class Attempt(NamedTuple):
    """The first `order` simplices of a plan, their values, and what came of them."""

    order: int
    plan: SimplexPlan
    found: Sampled
    check: Check
    outcome: Outcome


def retry(request: JacobianRequest, probing: Probing, noise: Array, first: Attempt) -> Attempt:
    """Settle what further simplices can. The entries that still fail are left to the search."""
    # Only then are the first simplices of the next order the same, and the new one no repeat.
    if first.found.last is None or request.method.ratio != -1 or probing.site.x.shape[-1] == 1:
        return first
    noise = noise + 0 * probing.centre
    if first.order == 1:
        first = _isolate(request, probing, noise, first)
    return _raise_order(request, probing, noise, first)


def _attempt(
    request: JacobianRequest,
    probing: Probing,
    noise: Array,
    plan: SimplexPlan,
    order: int,
    known: Sampled | None = None,
) -> Attempt:
    """Evaluate and check `order` simplices at `probing.site`. All but the last may be `known`."""
    site, method = probing.site, dataclasses.replace(request.method, order=order)
    stencil = build_stencil(method, site, request.error)
    points, replaced = points_of(method, site, stencil, None, True, True)
    plan = plan._replace(site=site, stencil=stencil, points=points, replaced=replaced)
    kept = 0 if known is None else order - 1
    new = np.arange(stencil.corners.moved.shape[-2])[:, None] >= kept
    found = probing.sampler.values(points._replace(wanted=points.wanted & new, role=PROBE))
    if known is not None:
        assert known.last is not None and found.last is not None
        found = found._replace(
            moved=np.concatenate([known.moved[:, :kept], found.moved[:, kept:]], 1),
            last=np.concatenate([known.last[:, :kept], found.last[:, kept:]], 1),
        )
    reading = read(request, order, probing, plan, found, noise)
    assert reading.check is not None
    outcome = first_outcome(request, probing, plan, reading, noise, np.False_, found.spent)
    return Attempt(order, plan, found, reading.check, outcome)


def _raise_order(
    request: JacobianRequest, probing: Probing, noise: Array, attempt: Attempt
) -> Attempt:
    """Add a simplex where the check blames truncation, or suspects a kink.

    It takes n + 1 points, where a search takes 4n + 8.
    """
    order, plan, found, check, outcome = attempt

    def on_rows(
        probing: Probing, known: tuple[Sampled, Array, Suspicion, Outcome]
    ) -> tuple[Check, Outcome]:
        found, noise, suspicion, old = known
        higher = _attempt(request, probing, noise, plan, order + 1, found)
        better, (needed, *rest) = higher.outcome, higher.check.suspicion
        outputs = suspicion.needed.any(-1) & np.isfinite(better.jacobian + better.error).all(-1)
        taken = suspicion.needed & outputs[..., None]
        needed = suspicion.needed & (needed | ~taken)
        higher = higher._replace(
            check=higher.check._replace(
                suspicion=Suspicion(needed, *choose(outputs, tuple(rest), suspicion[1:])),
                wants_simplex=higher.check.wants_simplex & outputs,
            ),
            outcome=Outcome(
                *choose(taken, better[:3], old[:3]), *old[3:-1], old.spent + better.spent
            ),
        )
        if higher.order < SIMPLICES_FOR_A_KINK:
            higher = _raise_order(request, probing, noise, higher)
        return higher.check, higher.outcome

    rows = _all_that_fail(check, check.wants_simplex)
    known = (found, noise, check.suspicion, outcome)
    check, outcome = probing.only(rows, on_rows, known, (check, outcome))
    return attempt._replace(check=check, outcome=outcome)


def _isolate(request: JacobianRequest, probing: Probing, noise: Array, attempt: Attempt) -> Attempt:
    """At order 1, try a simplex that moves only the k coordinates that failed: k + 1 points.

    The bends of the others do not leak into it, and it can be wider where rounding is to blame.
    """
    _, plan, _, check, outcome = attempt

    def on_rows(
        probing: Probing, known: tuple[Array, Array, Array, Array, Outcome]
    ) -> tuple[Array, Outcome]:
        (noise, widening, widest, needed, old), site = known, probing.site
        lower, upper = (-np.inf, np.inf) if site.lower is None else (site.lower, site.upper)
        lower, upper = choose(needed.any(-2), (lower, upper), (site.x, site.x))
        radius = (site.radius * widening).astype(site.x.dtype)
        site = site._replace(radius=radius, lower=lower, upper=upper)
        probing = dataclasses.replace(probing, site=site)
        alone = _attempt(request, probing, noise, plan, 1)
        alone = alone._replace(check=alone.check.narrowed(needed))
        *_, check, new = _raise_order(request, probing, noise, alone)
        # The check excuses what does not show. That is what a wider radius was to cure, unless it
        # is that of order 2, where such an entry is stationary or unused.
        radii, at_widest = new.radius[..., None, :], (widening >= widest)[..., None, :]
        clear = check.error < IN_ENTRY * abs(new.jacobian) * radii
        clear |= at_widest | (widening == 1).all(-1)[..., None, None]
        unused = check.flat & at_widest & (old.error * old.radius[..., None, :] < SLIGHT * radii)
        settled = needed & ((clear & ~check.suspicion.needed) | unused)
        settled &= np.isfinite(new.jacobian + new.error)
        entries = choose(settled, new[:3], old[:3])
        radius = np.where(settled.any(-2), new.radius, old.radius)
        return needed & ~settled, Outcome(*entries, radius, *old[4:-1], old.spent + new.spent)

    needed, _, unknown, _, flat = check.suspicion
    columns, change = needed.any(-2), abs(outcome.jacobian) * outcome.radius[..., None, :]
    blur = largest(check.rounding / change, -2, needed)[..., 0, :]
    drowned = (blur > 1 / CLEAR).any(-1)
    # It goes no wider than order 2 would have, which must leave some slope clear.
    widest = probing.site.precision ** (1 / 3 - 1 / 2)
    in_reach = (columns & (3 * blur < IN_ENTRY * widest)).any(-1)
    # It may need its own mirror image, and should even then cost no more than the whole one.
    few = 2 * (columns.sum(-1) + 1) <= (outcome.radius > 0).sum(-1) + 1
    smooth = (check.wants_simplex | ~unknown) & ~flat
    rows = _all_that_fail(check, smooth) & in_reach & (few | drowned)
    # At a bound one spare point is all the check there is, too little for a wider simplex.
    rows &= ~np.any(plan.replaced, (-2, -1))
    # A change that is mostly error says nothing of how small the true one is.
    unseen = (needed & (change < 3 * check.error)).any(-2)
    widening = np.where(unseen & drowned[..., None], widest, np.clip(_AIM * blur, 1, widest))

    known = (noise, widening, widest, needed, outcome)
    needed, outcome = probing.only(rows, on_rows, known, (needed, outcome))
    check = check.narrowed(needed)._replace(wants_simplex=check.wants_simplex & ~rows[..., None])
    return attempt._replace(check=check, outcome=outcome)


def _all_that_fail(check: Check, outputs: Array) -> Array:
    """Mark the rows in which some outputs fail, and all of those are marked."""
    failing = check.suspicion.needed.any(-1)
    return failing.any(-1) & (outputs | ~failing).all(-1)
