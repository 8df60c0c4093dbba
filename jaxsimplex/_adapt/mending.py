"""Measuring again the entries of a Jacobian that failed the check, and judging the outcome."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.digits import SPREAD, quantum
from jaxsimplex._adapt.findings import Entries, Search
from jaxsimplex._adapt.noise import measure_noise
from jaxsimplex._adapt.probing import Probing, choose, largest
from jaxsimplex._adapt.search import Aim, Searcher
from jaxsimplex._adapt.verdict import LIMIT, Cause, doubtful
from jaxsimplex._kernels.arrays import Array, namespace

# In errors: a slope that another probe at the stencil's radius would not make clear.
_FAINT = 1e3

# Noise overrules the check if it is so many times its error, and spoils this share of an entry.
_LOUDER, _HARMLESS = 30, 1e-4


class Suspicion(NamedTuple):
    """What a check hands to the search. All but the first are `(..., m)`.

    Attributes:
        needed: `(..., m, n)`: the entries that should be measured again.
        noise: The noise apart from `step`, unless it is `unknown`.
        step: The quantum of the values; 0 if they are not rounded.
        flat: The outputs that did not change.
    """

    needed: Array
    noise: Array
    unknown: Array
    step: Array
    flat: Array


class Outcome(NamedTuple):
    """A Jacobian and what is known of it. The first three are `(..., m, n)`.

    Attributes:
        causes: For each entry that may be off by 1%, the `Cause`.
        radius: `(..., n)`.
        length: `(..., n)`: about how far the function stays close to a polynomial.
        noise: `(..., m)`.
        spent: The points that it took.
    """

    jacobian: Array
    error: Array
    causes: Array
    radius: Array
    length: Array
    noise: Array
    spent: Array


class Investigation(NamedTuple):
    """A search, with the noise of each output and what `Noise` says of its shape, `(..., m)`.

    `needed` may have grown by entries that the noise was found to spoil.
    """

    search: Search
    noise: Array
    constant: Array
    terraced: Array
    needed: Array
    spent: Array


def _credible_noise(old: Outcome, movable: Array) -> Array:
    """Return, `(..., m)`, the most noise that leaves the verdict of the check standing."""
    xp, radius = namespace(*old, movable), old.radius[..., None, :]
    allowed = xp.maximum(_LOUDER * old.error, _HARMLESS * abs(old.jacobian)) * radius
    return xp.where(movable & (allowed >= 0), allowed, np.inf).min(-1)


def investigate(
    probing: Probing,
    suspicion: Suspicion,
    aim: Aim,
    budget: int = 2**30,
    first: Array = np.inf,
    old: Outcome | None = None,
    movable: Array = np.False_,
) -> Investigation:
    """Measure the noise where it is unknown, and then search radii for the entries in need.

    If the noise belies the `old` errors of an output, its `movable` entries are in need too.
    """
    needed, noise, unknown, step, flat = suspicion
    xp = namespace(needed, noise, probing.centre)
    unknown = unknown & needed.any(-1)
    credible = np.inf if old is None else _credible_noise(old, movable)
    lines = measure_noise(probing, unknown, flat, credible)
    measured, exposed, constant, terraced, smooth_within, count = lines
    unknown, needed = unknown | exposed, needed | (exposed[..., None] & movable)
    noise = xp.where(unknown, measured, noise)
    steepest, faint, unclear = np.zeros((), noise.dtype), np.False_, np.True_
    if old is not None:
        steepest = largest(abs(old.jacobian), -1, ~needed)
        faint = ~unknown[..., None] & (abs(old.jacobian) < _FAINT * old.error)
        unclear = (needed & ~(old.error < 0.01 * abs(old.jacobian))).any(-2)
    sought = needed & ~constant[..., None]
    searcher = Searcher(probing, sought, noise, aim, budget - count, steepest)
    # If fun is fast for the size of x, suspect first the large coordinates that had no clear slope.
    own = probing.own_size
    suspect = (own > 1e2) | ~(needed.any(-2) & (own > 1e2)).any(-1, keepdims=True)
    first = xp.where(
        suspect & unclear & (own > 0), xp.minimum(first, smooth_within * own / 10), first
    )
    search = searcher.run(step, first, faint)
    noise = xp.maximum(noise, SPREAD * xp.maximum(search.step, search.stair)[..., 0] * ~constant)
    noise = xp.maximum(noise, probing.precision / 4 * abs(probing.centre))
    return Investigation(search, noise, constant, terraced, needed, count + search.spent)


def _confirmed(found: Entries, jacobian: Array) -> Entries:
    """Accept a probe that is only faintly rough, if the stencil's other points gave its slope too.

    A solver's jitter comes in bursts, so the line that measures noise can fall between them.
    """
    xp = namespace(*found, jacobian)
    error = found.error + abs(found.slope - jacobian)
    agrees = (
        ~found.smooth & (error < 1e-3 * abs(found.slope)) & (found.error < 1e-4 * abs(jacobian))
    )
    return found._replace(smooth=found.smooth | agrees, error=xp.where(agrees, error, found.error))


def mend(probing: Probing, given: tuple[Suspicion, Outcome, Array], start: Array = 0.0) -> Outcome:
    """Search for the entries in need. The array marks those whose radius is ours to change."""
    check, old, movable = given
    xp = namespace(check.needed, probing.centre)
    investigation = investigate(probing, check, Aim(start=start), old=old, movable=movable)
    search, noise, constant, terraced, needed, count = investigation
    check = check._replace(needed=needed)
    found, flat = _confirmed(search.entries, old.jacobian), check.flat[..., None]
    probed = check.needed & ~constant[..., None]
    # Probes too narrow to show a slope that the stencil saw do not overrule it.
    change = abs(old.jacobian) * old.radius[..., None, :]
    narrowed = probed & (found.radius < old.radius[..., None, :]) & found.smooth
    narrowed &= change > LIMIT * largest(change, -1)
    blind = narrowed & (found.slope == 0) & (found.error > abs(old.jacobian))
    measured = probed & xp.isfinite(found.error) & ~blind
    kept = Entries(old.jacobian, old.error, old.radius[..., None, :], np.True_, 0.0, np.False_, 0.0)
    entries = choose(measured, found, kept)
    doubt = probed & xp.where(measured, doubtful(entries, probing.centre), ~flat)

    # Values that did not change beside x have the slope 0, unless they turn out to be rounded.
    # A hinge nearby leaves one side level, and has no stairs on the other.
    centre = probing.centre[..., None] + xp.zeros_like(search.least)
    stepped = 10 * quantum(xp.stack([centre, centre + search.least])) > search.least
    stepped |= terraced[..., None] & xp.isfinite(search.least)
    stepped &= search.least > 100 * probing.precision * abs(centre)
    stepped &= ~(entries.error < 0.1 * entries.bend)
    level = flat & found.level & ~stepped & ~(entries.error < LIMIT * abs(entries.slope))
    stairs = (
        flat & probed & (doubt | stepped) & ~level & ~(entries.error < 0.1 * abs(entries.slope))
    )
    doubt |= stairs
    # And where vertices failed, a slope that never settles is not made up.
    rough = ~entries.smooth | (xp.isfinite(search.widest[0]) & (search.radii.impurity > 0.05))
    unfounded = (
        xp.isnan(old.jacobian) & doubt & rough & ~(entries.error <= 0.1 * abs(entries.slope))
    )
    jacobian = xp.where(level | stairs | unfounded, old.jacobian, entries.slope)
    # An input that does not show beside the others gets 0, and not its noise over its radius.
    top = largest(abs(entries.slope) * entries.radius, -1, entries.smooth)
    unseen = (abs(jacobian) <= 1.5 * entries.error) & (entries.error * entries.radius <= 1e-3 * top)
    jacobian = xp.where(measured & ~doubt & unseen, 0, jacobian)
    error = xp.where(measured, entries.error + abs(jacobian - entries.slope), entries.error)
    error = xp.where(
        stairs & stepped, xp.maximum(error, search.least / probing.size[..., None, :]), error
    )
    error = xp.where(doubt & ~entries.smooth, xp.maximum(error, abs(jacobian)), error)
    cause = xp.where(rough, int(Cause.ROUGH), int(Cause.NOISE))
    cause = xp.where(stairs, int(Cause.FLAT), cause)
    causes = xp.where(doubt & ~level & ~xp.isnan(jacobian), cause, old.causes)
    error = xp.where(causes == Cause.ROUGH, xp.fmax(error, old.error), error)

    was_probed = measured.any(-2)
    radius = xp.where(was_probed, largest(found.radius, -2, measured)[..., 0, :], old.radius)
    reach = search.radii.second_order * xp.sqrt(2 * xp.maximum(search.radii.signal, 1))
    length = xp.where(was_probed, xp.fmin(reach[..., 0, :], probing.size), old.length)
    noise = xp.where(check.needed.any(-1), noise, old.noise)
    outcome = Outcome(jacobian, error, causes, radius, length, noise, old.spent + count)

    # A column has one radius, so an output that bends fast can leave the others in their noise.
    cramped = narrowed & (found.error > LIMIT * abs(found.slope)) & xp.isfinite(search.high)
    cramped |= doubt & found.smooth & (2 * found.radius <= Aim.reach * probing.size[..., None, :])
    cramped &= (check.needed & ~cramped).any(-2, keepdims=True)
    # Among rounded outputs, one that passed for a constant may have moved on a probe.
    unsought = check.flat & ~check.needed.any(-1)
    woken = unsought & xp.isfinite(search.least).any(-1) & terraced.any(-1, keepdims=True)
    if not (probing.sampler.on_host and (cramped.any() or woken.any())):
        return outcome
    needed = cramped | (woken[..., None] & movable)
    left = Suspicion(needed, noise, woken, check.step, check.flat & (unsought | needed.any(-1)))
    return _mend_again(
        probing, left, old, outcome, movable, np.where(cramped, found.radius, np.inf)
    )


def _mend_again(
    probing: Probing, left: Suspicion, old: Outcome, last: Outcome, movable: Array, tried: Array
) -> Outcome:
    """Search for what is `left` alone, from beyond the radii that were `tried` for it."""
    own = np.where(probing.own_size > 0, probing.own_size, 1)[..., None, :]
    start = np.nan_to_num(2 * tried.min(-2, keepdims=True) / own, posinf=0)
    before = Outcome(*choose(left.needed, old[:3], last[:3]), old.radius, *last[4:])
    new = mend(probing, (left, before, movable), start)
    worse = np.isfinite(tried) & (new.causes > 0) & (new.error > last.error)
    return Outcome(*choose(worse, last[:3], new[:3]), last.radius, *new[4:])
