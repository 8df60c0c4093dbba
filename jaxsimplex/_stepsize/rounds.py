"""The search of a traced function: rounds of one fixed shape, which compile as one small loop.

A round evaluates four points along every coordinate, and a minute line that shows the noise σ.
With x they give each entry a quartic, whose slope at radius h is off by about

    error = 2 (σ / h + |cubic term| + |quartic term|),

with the terms in units of a slope. A kink shows in them too. Each entry brackets the radius at
which that is small enough, and keeps its best probe. A coordinate serves its narrowest entry first.
"""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._stencils.stencil import settle
from jaxsimplex._stepsize.evaluator import PROBE, Points
from jaxsimplex._stepsize.probing import Probing, choose, inward, least_step, repeat, shares, sizes
from jaxsimplex._stepsize.quartic import CENTRAL, ONE_SIDED
from jaxsimplex._stepsize.thresholds import (
    BEYOND_NOISE,
    CLEAR,
    CLOSE,
    FALL,
    HOPELESS,
    LEAP,
    LEAST_STRIDE,
    LIMIT,
    LOUD,
    MARGIN,
    REACH,
    ROUNDS,
    STATIONARY,
    STRAIGHT,
    STRIDE,
    TREND,
    VISIBLE,
)
from jaxsimplex._stepsize.verdict import Cause, is_precise, yardstick

# For each set of nodes: the weights that turn four difference quotients into the terms of degree
# 1 to 4, and by how much each term magnifies the noise of a value.
_NODES = np.stack([CENTRAL[:, 0], ONE_SIDED[:, 0]])
_WEIGHTS = np.linalg.inv(_NODES[..., None] ** np.arange(4))
_OF_VALUES = _WEIGHTS / _NODES[:, None]
_GAINS = np.sqrt((_OF_VALUES**2).sum(-1) + _OF_VALUES.sum(-1) ** 2)

# The minute line, in whole steps so that rounding does not curve it, and what a cubic leaves of it.
_LINE = np.array([2, 3, 7, 11, 13, 17, 19, 23])
_BEYOND_CUBIC = np.linalg.qr(np.vander(np.append(0, _LINE) / 23, increasing=True))[0][1:, 4:]


class Entries(NamedTuple):
    """What is known of each entry, `(..., m, n)`. All are floats, and are carried as one array.

    Attributes:
        estimate: With `error` and `size`, which that is measured against: the best probe's.
        radius: That probe's. It is negative if the probe was rough: no polynomial, nor noise.
        misfit: That probe's cubic and quartic terms, as the noise that would give them.
        noise: The deviation of a value, as this coordinate sees it.
        steepest: The largest that the terms came to in any probe.
        flat: The widest radius at which nothing changed.
        quantum: A bound on the step to which the values may be rounded, or infinity.
        low: With `high`, the bracket on the radius.
    """

    estimate: Array
    error: Array
    size: Array
    radius: Array
    misfit: Array
    noise: Array
    steepest: Array
    flat: Array
    quantum: Array
    low: Array
    high: Array


class _State(NamedTuple):
    """The `Entries`, and for each coordinate, `(..., 1, n)`, where to probe.

    Attributes:
        radius: The next, or 0 if there is no need for one.
        widest: The widest so far.
        side: 1 or -1 if the function fails on the other side of x, and else 0.
    """

    entries: Array
    radius: Array
    widest: Array
    side: Array
    rounds: Array
    spent: Array


class Found(NamedTuple):
    """The `Entries`, a `Cause` for each, the usable side of each coordinate, and the count."""

    entries: Entries
    causes: Array
    side: Array
    spent: Array


def _evaluate(probing: Probing, offsets: Array) -> tuple[Array, Array, Array, Array]:
    """Move each coordinate by `offsets`, `(..., 4, n)`, and all of them along the minute line.

    Returns the offsets as stored, the changes `(..., 4, m, n)`, the noise and the count of points.
    """
    nearby, float32 = probing.nearby, probing.evaluator.float32
    xp, x = namespace(offsets), nearby.x[..., None, :]
    length = xp.maximum(nearby.radius / STRIDE**3, CLEAR * least_step(nearby, float32, 1))
    step = inward(nearby, length * shares(nearby.x))[..., None, :] / int(_LINE[-1])
    step = settle(x + step, nearby, float32) - x
    line = settle(x + step * _LINE[:, None].astype(x.dtype), nearby, float32)
    moved = settle(x + offsets.astype(x.dtype), nearby, float32)
    corners = Corners(xp.broadcast_to(x, moved.shape), moved, None)
    found = probing.evaluator.values(Points(corners, role=PROBE, extra=line))

    def change(values: Array, centre: Array) -> Array:
        """The last bit is no change: XLA may round x otherwise, or fuse f with this subtraction."""
        gap = values - centre
        return xp.where(abs(gap) <= probing.precision * abs(centre), 0, gap)

    on_line = change(found.extra, probing.centre[..., None, :])[..., None, :, :]
    noise = 1.25 * abs((_BEYOND_CUBIC.T[..., None].astype(x.dtype) * on_line).sum(-2)).mean(-2)
    changes = change(xp.swapaxes(found.moved, -1, -2), probing.centre[..., None, :, None])
    # If the line is flat where the probes are not, what it should have shown was rounded away.
    offsets, noise = moved - x, noise[..., None]
    lost = abs(changes[..., 2, :, :]) * abs(step / offsets[..., 2:3, :]) * int(_LINE[-1]) / 2
    noise = xp.where(noise == 0, lost * (changes[..., 1, :, :] != 0), noise)
    return offsets, changes, xp.where(noise < np.inf, noise, 0), found.spent


def _learn(
    probing: Probing, old: Entries, probe: tuple[Array, ...], noise: Array, degree: int
) -> tuple[Entries, Array, Array]:
    """Read one probe. Also return whether it calls for a narrower one, and its error from noise.

    The error is that of the module's formula. A probe is too wide if |c₃| + |c₄| is above 10σ.
    """
    offsets, changes, radius, central = probe
    xp, dtype = namespace(changes, radius), changes.dtype

    def pick(table: np.ndarray) -> Array:
        # For a select between two constants, older JAX gathers a sharded batch.
        return central * table[0].astype(dtype) + ~central * table[1].astype(dtype)

    quotients = changes / offsets[..., None, :]
    weights = pick(_WEIGHTS[..., None, None])
    terms = (weights * quotients[..., None, :, :, :]).sum(-3)
    slope, curved, cubic, quartic = (terms[..., k, :, :] for k in range(4))
    gains = [pick(_GAINS[:, k]) for k in range(4)]
    a, b, c, d = (abs(changes[..., k, :, :]) for k in range(4))

    # A wider probe that changed where a narrower one did not has crossed steps of rounding.
    misfit = (abs(cubic) + abs(quartic)) * radius / (gains[2] + gains[3])
    flat = xp.where(a + b + c + d == 0, xp.maximum(old.flat, radius), old.flat)
    least = xp.minimum(a, d)
    quantum = xp.minimum(least, xp.maximum(CLEAR * misfit, least / LEAP))
    quantum = xp.where(quantum > 0, xp.minimum(old.quantum, quantum), old.quantum)
    noise = xp.maximum(old.noise, noise)
    noise = xp.where((flat > 0) & (quantum < np.inf), xp.maximum(noise, quantum / 3), noise)
    # Truncation falls with the radius. A misfit that does not, beside a usable probe, is noise.
    persists = (CLOSE * radius < old.radius) & (misfit**2 * old.radius > old.misfit**2 * radius)
    noise = xp.where(persists, xp.maximum(noise, misfit), noise)

    blur = xp.maximum(noise, probing.rounding(abs(probing.centre)[..., None] + a + d)) / radius
    curvature, cubic, quartic = (
        xp.maximum(abs(term) - MARGIN * gain * blur, 0)
        for term, gain in zip((curved, cubic, quartic), gains[1:], strict=True)
    )
    higher, lever = cubic + quartic, radius ** (1 - degree)
    # The terms that the quartic lacks are smaller again, if those that it has are falling.
    falling = (FALL * CLEAR * higher < abs(slope) + curvature) & (LOUD * quartic <= curvature)
    truncation = xp.where(falling & (higher < BEYOND_NOISE * blur), higher / CLEAR, higher)
    if degree == 1:
        estimate = slope
        size = xp.maximum(abs(slope), STATIONARY * curvature * (LOUD * higher < curvature))
    else:
        estimate = curved * lever * xp.where(central | (offsets[..., :1, :] > 0), 1, -1)
        truncation = xp.where(central & falling, quartic, truncation)
        size = xp.maximum(
            abs(estimate), STRAIGHT * abs(slope) / sizes(probing.nearby)[1][..., None, :]
        )
    from_noise = MARGIN * gains[degree - 1] * blur * lever
    error = from_noise + MARGIN * truncation * lever
    steepest = xp.fmax(old.steepest, xp.where(error < np.inf, (curvature + higher) * lever, 0))
    size = xp.where((abs(estimate) <= error) & (flat == 0), xp.maximum(size, steepest), size)

    too_wide = ~(higher <= CLEAR * gains[3] * blur)
    rough = too_wide & ~(error <= HOPELESS * size)
    # An earlier probe may have been blind to the noise that is known now.
    was = xp.maximum(old.error, MARGIN * noise / abs(old.radius) ** degree)
    # Far from a narrow peak all is flat, so among rough probes the narrowest is the best.
    better = xp.where(
        rough, (old.radius < 0) & (radius < -old.radius), (old.radius < 0) | (error < was)
    )
    best = choose(
        better & (error < np.inf),
        (estimate, error, size, xp.where(rough, -radius, radius), misfit),
        (old.estimate, was, old.size, old.radius, old.misfit),
    )
    high = xp.where(noise > VISIBLE * old.noise, np.inf, old.high)
    low, high = choose(
        too_wide, (old.low, xp.minimum(high, radius)), (xp.maximum(old.low, radius), high)
    )
    return Entries(*best, noise, steepest, flat, quantum, low, high), too_wide, from_noise


def _causes(probing: Probing, known: Entries, degree: int) -> Array:
    xp = namespace(*known)
    fine = known.error <= LIMIT * yardstick(probing, known.size * (known.radius > 0), degree)
    stepped = known.quantum < np.inf
    # An output may be nothing but the rounding of the others, as is a balance.
    rounding = LOUD * probing.rounding(abs(probing.centre).max(-1)[..., None, None])
    residue = (abs(probing.centre)[..., None] < CLEAR * known.noise) & (known.noise < rounding)
    cause = xp.where((known.high < np.inf), np.int8(Cause.ROUGH), np.int8(Cause.NOISE))
    # Steps of a few last bits are noise, and the slope across them is still the best guess.
    is_coarse = known.quantum > BEYOND_NOISE * probing.rounding(abs(probing.centre))[..., None]
    cause = xp.where((known.flat > 0) & stepped & is_coarse, np.int8(Cause.FLAT), cause)
    return xp.where(
        fine | residue | (known.flat > 0) & ~stepped & (known.size == 0), np.int8(0), cause
    )


def search_in_rounds(
    probing: Probing,
    needed: Array,
    start: Array,
    noise: Array,
    goal: Array,
    degree: int,
) -> Found:
    """Search the `needed` entries, `(..., m, n)`, until their relative error is below `goal`.

    Args:
        probing: The function.
        needed: The entries that have a say.
        start: `(..., n)`: the first radius.
        noise: `(..., m)`: what is known of it.
        goal: `(..., 1, 1)`.
        degree: 1 for slopes, and 2 for half the second derivatives.
    """
    nearby, dtype = probing.nearby, probing.centre.dtype
    xp = namespace(needed, start, probing.centre)
    x, narrowest = (
        nearby.x[..., None, :],
        least_step(nearby, probing.evaluator.float32, 1)[..., None, :],
    )
    below, above = (room[..., None, :] for room in nearby.room())
    if probing.evaluator.may_jump:
        # A loop may never end once a rate has changed its sign.
        keeps_sign = REACH * abs(x) > nearby.radius[..., None, :]
        below = xp.where(keeps_sign & (x > 0), xp.minimum(below, x / 2), below)
        above = xp.where(keeps_sign & (x < 0), xp.minimum(above, -x / 2), above)
    widest = xp.minimum(REACH * sizes(nearby)[1][..., None, :], xp.maximum(below, above) / 2)
    # If the precision is well beyond the goal, aim well below it.
    margin = xp.maximum(CLOSE, (goal / probing.precision ** (2 / 3)) ** 0.5 / FALL)

    def within(radius: Array) -> Array:
        return xp.minimum(xp.maximum(radius, narrowest), widest)

    def unpacked(state: _State) -> Entries:
        return Entries(*(state.entries[..., k, :, :] for k in range(len(Entries._fields))))

    def step(state: _State) -> _State:
        old, radius = unpacked(state), xp.where(state.radius > 0, state.radius, first)
        central = (state.side == 0) & (xp.minimum(below, above) >= 2 * radius)
        side = xp.where(state.side == 0, xp.where(above >= below, 1, -1), state.side)
        nodes = xp.where(central, CENTRAL.astype(dtype), side * ONE_SIDED.astype(dtype))
        offsets, changes, noise, spent = _evaluate(probing, radius * nodes)
        new, too_wide, from_noise = _learn(
            probing, old, (offsets, changes, radius, central), noise, degree
        )

        # Where the function fails on one side alone, go on with the other.
        fails = (~xp.isfinite(changes) & needed[..., None, :, :]).any(-2)
        wall = central * (fails[..., :1, :].astype(dtype) - fails[..., 3:, :].astype(dtype))
        new = choose(wall == 0, new, old)

        # The narrowest radius at which noise allows the goal is the likeliest to miss a kink.
        allowed = goal * yardstick(probing, new.size * (new.radius > 0), degree)
        if is_precise(probing.precision):
            own = goal * probing.columns.judged_with(new.size)
            allowed = xp.where(abs(new.estimate) > new.error, own, allowed)
        factor = (margin * from_noise / xp.maximum(allowed, goal * new.size)) ** (1 / degree)
        factor = xp.where(
            too_wide,
            xp.fmin(xp.fmax(factor, 1 / LEAP), 1 / LEAST_STRIDE),
            xp.fmax(xp.fmin(factor, LEAP), LEAST_STRIDE),
        )
        wish = within(radius * factor)
        inside = (wish > 1.2 * new.low) & (1.2 * wish < new.high)
        has_room = inside | (new.low > 0) & (new.high > CLOSE * new.low) & (new.high < np.inf)
        wish = xp.where(inside, wish, xp.sqrt(new.low) * xp.sqrt(new.high))
        pending = has_room & ~((new.error <= allowed) & (allowed > 0))
        # A coordinate that has changed nothing may lie on a tread, or only happen to be tiny.
        unseen = ((new.flat > 0) & (new.quantum == np.inf) | ~needed).all(-2, keepdims=True)
        reached = xp.maximum(state.widest, radius)
        further = xp.where(CLOSE * reached < far, far, farthest)
        unseen = unseen & (CLOSE * reached < further)
        wish, pending = xp.where(unseen, further, wish), needed & (pending | unseen)
        wish = xp.where(pending, wish, np.inf).min(-2, keepdims=True)
        wish = xp.where(wall == 0, wish, radius)
        return _State(
            xp.stack(xp.broadcast_arrays(*new), -3).astype(dtype),
            xp.where((wish < np.inf) & (state.rounds < ROUNDS), wish, 0).astype(x.dtype),
            reached.astype(x.dtype),
            state.side + wall,
            state.rounds + 1,
            state.spent + spent,
        )

    first = within(start[..., None, :])
    far, farthest = (within(TREND * size[..., None, :]) for size in sizes(nearby))
    nothing = np.array(Entries(np.nan, np.inf, 0, -np.inf, 0, 0, 0, 0, np.inf, 0, np.inf), dtype)
    is_noise = np.arange(len(nothing))[:, None, None] == Entries._fields.index("noise")
    entries = xp.where(is_noise, noise[..., None, :, None], nothing[:, None, None])
    entries = xp.broadcast_to(entries, (*needed.shape[:-2], len(nothing), *needed.shape[-2:]))
    none = np.zeros(needed.shape[:-2], np.int32)
    state = _State(
        entries, first, first, xp.zeros(first.shape, dtype), np.zeros((), np.int32), none
    )
    state = repeat(lambda state: state.radius > 0, step, state)
    known = unpacked(state)
    return Found(
        known, needed * _causes(probing, known, degree), state.side[..., 0, :], state.spent
    )
