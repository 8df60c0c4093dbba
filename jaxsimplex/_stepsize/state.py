"""What one derivative teaches the next: the noise, the radii, and which order is enough."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, norm
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stepsize.check import length_of
from jaxsimplex._stepsize.line import allowed_miss, parabola
from jaxsimplex._stepsize.noise import measure_noise
from jaxsimplex._stepsize.probing import Probing, inward, largest, least_step, shares, sizes
from jaxsimplex._stepsize.thresholds import (
    AT_X,
    CLEAR,
    COARSE,
    EACH,
    FAR,
    LEAP,
    LIMIT,
    LOUD,
    MARGIN,
    REACH,
    ROUGHLY,
    VISIBLE,
    WHOLE,
    WIDE,
)

SINGLE_GAIN = MARGIN * 2**0.5
"""The stated error of one difference, in deviations of a value."""


class StepState(NamedTuple):
    """Arrays `(elements, n)`, unless stated. A state that is handed on has one element.

    A coordinate's *length* is `stretch * max(|x|, floor)`, so all that is measured in it follows x.

    Attributes:
        single: The radius for one point, in lengths.
        pair: That for two.
        central: The coordinates that need two.
        curvature: `(elements, m, n)`: the quadratic term over one length, or NaN until it is seen.
        weight: `(elements, 1 or m, n)`: how much each coordinate has lately mattered, up to 1.
        slack: `(elements, 1, 1)`: by how much the best that a search could find missed the limit.
        noise: `(elements, m)`: the deviation of a value, if it is above the rounding.
        level: `(elements, m)`: the size of the values for which that was measured.
        height: `(elements, 1)`: the norm of the values then.
        x: The point.
        drift: How far x has moved since the curvature was seen, in lengths.
        fades: `(elements, 1)`: whether the noise is believed to fall with that norm.
    """

    floor: Array
    stretch: Array
    single: Array
    pair: Array
    central: Array
    curvature: Array
    weight: Array
    slack: Array
    noise: Array
    level: Array
    height: Array
    x: Array
    drift: Array
    fades: Array

    def length(self, nearby: Neighbourhood) -> Array:
        return self.stretch * np.maximum(sizes(nearby)[0], self.floor)

    def radius(self, nearby: Neighbourhood, central: Array) -> Array:
        radius = self.length(nearby) * np.where(central, self.pair, self.single)
        return np.maximum(
            np.minimum(radius, REACH * sizes(nearby)[1]), LOUD * least_step(nearby, None)
        )

    def noise_at(self, centre: Array) -> Array:
        """Noise may grow with the value, and may fall with all the values."""
        least = np.where(self.fades, np.fmin(norm(centre, -1)[:, None] / self.height, 1), 1)
        return self.noise * np.fmax(abs(centre) / self.level, least)

    def moved_to(self, nearby: Neighbourhood) -> "StepState":
        """Add the step to `nearby` to the drift. A move of any coordinate may change them all."""
        length = np.minimum(self.length(nearby), self.length(nearby._replace(x=self.x)))
        return self._replace(
            x=nearby.x, drift=self.drift + largest(abs(nearby.x - self.x) / length, -1)
        )

    def at_order(self, order: int | None) -> "StepState":
        """An order that the user gave rules."""
        return self._replace(central=np.full_like(self.central, order > 1)) if order else self

    def over(self, nearby: Neighbourhood, length: Array) -> "StepState":
        """Take over the lengths that a search has changed."""
        own, known = sizes(nearby)[0], (length != self.length(nearby)) & (length > 0)
        # A length above the size of x says that x only happens to be small, and so it stays.
        floor = np.where(known, np.where(length > own, length, COARSE * own), self.floor)
        stretch = np.where(known, length / np.maximum(own, floor), self.stretch)
        return self._replace(floor=floor, stretch=stretch)

    def unless(self, elements: Array, other: "StepState") -> "StepState":
        pairs = zip(other, self, strict=True)
        return StepState(
            *(np.where(elements.reshape(-1, *(1,) * (a.ndim - 1)), a, b) for a, b in pairs)
        )

    def of_element(self, element: int) -> "StepState":
        return StepState(*(array[element % len(array)][None].copy() for array in self))


class Tolerance(NamedTuple):
    """Changes of value over one length: the error allowed in each entry, and its output's unit."""

    error: Array
    unit: Array
    weight: Array


def tolerance_for(probing: Probing, state: StepState, size: Array, deviation: Array) -> Tolerance:
    """Ask the limit of the whole, and roughly as much of each column, whose entries have `size`.

    A column's tolerance is min(1%, 3% of max(its size, 0.1 × its recent size)), where sizes are
    shares of the largest entry.
    """
    # A faint output is measured by the strong ones if it is as noisy, as are residuals. Else it
    # may be in other units, and is measured by the same share of its own value.
    peers, unit = probing.columns.by_same_input, largest(size, -1)
    top, centre = peers(unit), abs(probing.centre[..., None])
    alike, value = LOUD * deviation > peers(deviation), np.fmax(centre, unit)
    # It may also be nothing but the rounding of the others, as is a balance.
    alike |= centre <= np.minimum(LOUD * probing.rounding(peers(centre)), LIMIT * unit)
    unit = np.where(alike, top, np.fmin(top, value * peers(unit / value)))
    weight = probing.columns.judged_with(peers(size / unit))
    share = np.minimum(ROUGHLY * np.maximum(weight, state.weight / CLEAR), LIMIT)
    return Tolerance(share * unit, unit, np.maximum(weight, state.weight / VISIBLE))


def renewed(state: StepState, tolerance: Tolerance, steep: Array, deviation: Array) -> StepState:
    """Set the radii at which noise and truncation balance, for slopes `steep` over one length.

    One point errs by 2√2·σ/h + bh, which is least at h = √(2√2·σ/b). Two points leave the cubic
    term c = b·max(b / slope, 1), and take h = ∛(σ/c).
    """
    # Along a straight coordinate there is no need to go far, and the check points would suffer.
    curvature = np.where(
        np.isnan(state.curvature), steep, np.maximum(state.curvature, steep / CLEAR)
    )
    blur, curve, slope = (
        largest(a / tolerance.error, -2)[:, 0] for a in (deviation, curvature, steep)
    )
    ratio, narrow = blur / curve, np.fmax(curve / slope, 1)
    # In a narrow feature each term is as many times the last. One must stand out from the noise.
    loud = VISIBLE * ratio / LIMIT
    pair = np.fmax(np.cbrt(ratio / narrow), np.fmin(np.sqrt(loud), loud * narrow))
    single, pair = np.fmin(np.sqrt(SINGLE_GAIN * ratio), COARSE), np.fmin(pair, COARSE)
    error = SINGLE_GAIN * blur / single + curve * single
    central = (error > 1) & (slope * pair > blur)  # A second point does not help an unused input.
    return state._replace(single=single, pair=pair, central=central, weight=tolerance.weight)


def _looks_clean(
    probing: Probing, elements: Array, length: Array
) -> tuple[Array, Array, Array, Array]:
    """Take a minute step, a near one and a far one on a line. Their slopes must lie on a line too.

    Returns the outputs for which they do, the slopes, the change beside x, and the count of points.
    """
    nearby, centre, root = probing.nearby, probing.centre, probing.precision ** (1 / 3)
    places = np.array([[probing.precision**0.5], [root], [max(FAR[1], VISIBLE * root)]])
    way = inward(nearby, places[-1] * length * shares(nearby.x))[:, None] / places[-1]
    changes, spent = probing.at(way * places, elements[:, None])
    minute, near, far = np.moveaxis(changes / places, -2, 0)
    line = parabola(places[1], changes[:, 1], places[2], changes[:, 2])
    rounding = probing.rounding(np.fmax(abs(centre), abs(minute))) / places[0]
    allowed = allowed_miss(CLEAR * rounding, line.curvature * places[1])
    fits = abs(line.slope - minute) <= allowed + CLEAR * WHOLE[1] * abs(minute)
    clean = fits & (far != 0).any(-1, keepdims=True) | ~np.isfinite(centre)
    # Rounding shows nothing over the minute step, and perhaps a whole step over the near one.
    step = changes[:, 1] * (abs(near) > VISIBLE * abs(far))
    beside_x = abs(np.where(minute == 0, step, changes[:, 0]))
    # If the minute step does much, it is not minute enough to tell noise from a narrow feature.
    is_small = ~(norm(beside_x, -1) > EACH * norm(changes[:, 2], -1)) & (places[0] < LOUD * AT_X)
    return clean, abs(far), beside_x if is_small.all() else None, spent


def fresh_state(
    probing: Probing, elements: Array, given: Array, length: Array
) -> tuple[StepState, Array]:
    """Return the state for a function that varies over the size of x, and the count of points.

    In the marked `elements`, noise is looked for over `length`, unless it is `given`.
    """
    own, centre = sizes(probing.nearby)[0], abs(probing.centre)
    clean, steep, beside_x, spent = _looks_clean(probing, elements, length)
    # If the values hardly change over that length, x only happens to be small.
    longer = length_of(probing, length[:, None], steep)
    if (short := elements & (longer > LEAP * np.maximum(length, own)).all(-1)).any():
        length, own = (np.where(short[:, None], longer, a) for a in (length, own))
        clean, steep, beside_x, count = _looks_clean(probing, elements, length)
        spent = spent + count
    noisy = (elements & ~clean.all(-1) & ~(given > 0).all(-1))[:, None] & np.isfinite(centre)
    found, more = measure_noise(probing, noisy, length, 1 / 2, beside_x)
    level = np.nan_to_num(np.fmax(centre, np.where(noisy, found.size, steep)))
    noise = np.fmax(found.level, given)

    deviation = norm(np.fmax(noise, probing.rounding(level)), -1)[:, None]
    ratio = np.fmax(deviation / norm(level, -1)[:, None], probing.precision) * np.ones_like(own)
    single, pair = (
        np.minimum(np.sqrt(SINGLE_GAIN * ratio), COARSE),
        np.minimum(np.cbrt(ratio), COARSE),
    )
    each = norm(steep, -1)[:, None] / own.shape[-1] ** 0.5
    central = noise.any(-1, keepdims=True) & (SINGLE_GAIN * deviation > LIMIT * each * single)
    # If the noise's lines had to narrow, a large coordinate may have its origin far away.
    stretch = np.clip(
        np.median(found.width, -1, keepdims=True) / WIDE, np.minimum(1 / length, 1), 1
    )
    stretch = stretch * np.minimum(length / own, 1)
    curvature, zero = np.full((1, centre.shape[-1], own.shape[-1]), np.nan), np.zeros((1, 1, 1))
    floor = np.where(own > sizes(probing.nearby)[0], own, COARSE * own)
    geometry = floor, stretch, single, pair, central, curvature, zero, 1 + zero
    # Many outputs show at once that their noise has not faded. A few might hide it.
    fades = np.array([[centre.shape[-1] > VISIBLE and not given.any()]])
    return StepState(
        *geometry, noise, level, norm(centre, -1)[:, None], probing.nearby.x, 0 * own, fades
    ), spent + more
