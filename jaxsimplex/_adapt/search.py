"""The search for each coordinate's radius.

As in Shi, Xie, Xuan and Nocedal's "Adaptive Finite-Difference Interval Estimation", the radius is
right when the third-order term just shows above the noise. That term grows as radius³, so one probe
that shows it cleanly gives the radius, with no need to bisect. Each probe also gives the slope to
the fourth order, so a derivative needs no further stencil.
"""

import dataclasses

import numpy as np

from jaxsimplex._adapt.digits import SPREAD, quantum
from jaxsimplex._adapt.findings import SHOWS, VISIBLE, Entries, Radii, Search, better_entries
from jaxsimplex._adapt.probing import Probing, choose, largest, repeat
from jaxsimplex._adapt.quartic import CENTRAL, NODES, ONE_SIDED, Quartic, fit_quartic
from jaxsimplex._adapt.smoothness import NEAR, PURE, judge
from jaxsimplex._kernels.arrays import Array, namespace

# The terms above the second order, in standard deviations of their noise: what to aim for, and
# how large they may be in a pure probe that ends the search.
_AIM, _FAR = 100.0, 1e6

_MAX_GROWTH = 1e4

# Noise may grow with the value. A larger share of it than this is rather that of a value near 0.
_RELATIVE_NOISE = 1e-5

# The first radius, relative to a coordinate, where the stencil's hardly showed its slope.
_WIDE_START = 5e-3

# A relative error that will do for an entry that is small beside the others.
_FOR_A_SMALL_ENTRY = 1e-5


@dataclasses.dataclass(frozen=True)
class Aim:
    """What a search is for.

    Attributes:
        rounds: The most probes for one coordinate.
        reach: The widest radius, relative to the size of a coordinate.
        floor: The narrowest, for a coordinate at 0 whose scale is unknown.
        start: The least first radius, relative to the size of a coordinate.
        degree: The derivative that the radius must resolve.
        settles: Whether to stop at a slope that is good enough, before the radius is the best.
    """

    rounds: int = 6
    reach: float = 0.25
    floor: float = 1e-12
    start: Array = 0.0
    degree: int = 1
    settles: bool = True


@dataclasses.dataclass(frozen=True)
class Searcher:
    """Probes the coordinates that the `needed` entries `(..., m, n)` lie in.

    Attributes:
        noise: That of each output, `(..., m)`, apart from rounding.
        budget: The most points to spend on a row.
        steepest: The largest slope among the other entries, `(..., m, 1)`.
    """

    probing: Probing
    needed: Array
    noise: Array
    aim: Aim
    budget: Array
    steepest: Array

    def run(self, step: Array, first: Array, faint: Array) -> Search:
        """Search from no more than the radii `first`, given each output's quantum so far.

        A column whose entries are all `faint` starts wide.
        """
        probing, xp = self.probing, namespace(self.needed, self.noise, self.probing.centre)
        own, active = probing.own_size[..., None, :], self.needed.any(-2, keepdims=True)
        guess = self._relative(step[..., None]) ** (1 / (2 + self.aim.degree))
        wide = (faint | ~self.needed).all(-2, keepdims=True)
        guess = xp.maximum(xp.maximum(guess, self.aim.start), xp.where(wide, _WIDE_START, 0))
        zeros, entries = xp.zeros_like(own + active), xp.zeros_like(own + self.needed)
        below, above = (room[..., None, :] + zeros for room in probing.site.room())
        radius = self._allowed(
            xp.minimum(guess * xp.where(own > 0, own, 1), first[..., None, :]), below, above
        )
        blank, none, count = zeros + np.nan, entries > 0, xp.zeros(active.shape[:-2], int)
        start = Search(
            Entries(entries + np.nan, entries + np.inf, entries, none, entries, none, entries),
            Radii(*[blank] * len(Radii._fields)),
            *(step[..., None] + entries[..., :1], entries[..., :1], entries + np.inf),
            *(radius, active & (below + above > 0), zeros > 0, zeros, zeros + np.inf, below, above),
            *((blank, blank), (blank, blank), count, count),
        )
        return repeat(lambda state: state.active, self._probe, self._afford(start))

    def _relative(self, step: Array) -> Array:
        noise = namespace(step, self.noise).maximum(self.noise, SPREAD * step[..., 0])
        return self.probing.relative(noise, self.needed.any(-1))[..., None]

    def _allowed(self, radius: Array, below: Array, above: Array) -> Array:
        probing, xp = self.probing, namespace(radius, below)
        smallest = xp.where(probing.own_size > 0, 16 * probing.grain, self.aim.floor)[..., None, :]
        room = xp.where(below + above > 0, xp.maximum(below, above) / 2, np.inf)
        widest = xp.minimum(room, self.aim.reach * probing.size[..., None, :])
        return xp.minimum(xp.maximum(radius, smallest), widest)

    def _afford(self, state: Search) -> Search:
        left = (self.budget - state.spent)[..., None, None] // NODES
        timely = state.rounds[..., None, None] < self.aim.rounds
        return state._replace(active=state.active & timely & (state.active.cumsum(-1) <= left))

    def _probe(self, state: Search) -> Search:
        probing, radius = self.probing, state.radius
        xp, centre = namespace(radius, probing.centre), probing.centre[..., None]
        one_sided = xp.minimum(state.below, state.above) < 2 * radius
        inward = xp.where(state.above >= state.below, ONE_SIDED, -ONE_SIDED)
        offsets = xp.where(one_sided, inward, CENTRAL) * radius
        offsets, values, count = probing.along_axes(offsets, state.active[..., 0, :])
        changes = values - centre[..., None, :, :]
        fit = fit_quartic(offsets / radius, changes)

        # More values may show a finer quantum. Far smaller ones have their own.
        alike = state.active[..., None, :, :] & (2 * abs(values) >= abs(centre[..., None, :, :]))
        seen = xp.where(alike, values, centre[..., None, :, :])
        finest = quantum(xp.moveaxis(seen, -3, 0))
        step = xp.minimum(state.step, xp.where(finest > 0, finest, np.inf).min(-1, keepdims=True))
        step = xp.where(state.active.any(-1, keepdims=True), step, state.step)
        # Far from the centre, or from 0, a value is rounded more coarsely than was measured.
        shift = abs(fit.terms[0] * probing.site.x[..., None, :] / radius)
        rounding = probing.precision / 4 * (abs(values).max(-3) + shift)
        # An output that is 0 here must not ask for a radius that ruins the others.
        floor = probing.precision**1.5 * largest(abs(centre), -2) + np.finfo(values.dtype).tiny
        noise = xp.maximum(xp.maximum(self.noise[..., None], SPREAD * step), floor)
        state = self._mind_stairs(state, changes)
        share = noise / abs(centre)
        grown = xp.where(share < _RELATIVE_NOISE, share, 0) * abs(changes).max(-3)
        noise = xp.maximum(xp.maximum(noise, SPREAD * state.stair), rounding)

        same = changes == 0
        level = same[..., :2, :, :].all(-3) | same[..., 2:, :, :].all(-3)
        state = self._take_in(state._replace(step=step), fit, noise, grown, one_sided, level)

        # Where fun fails on one side only, its domain ends near x: go on to the other side.
        fails = (~xp.isfinite(changes) & self.needed[..., None, :, :]).any(-2, keepdims=True)
        down, up = fails[..., :2, :, :].any(-3), fails[..., 2:, :, :].any(-3)
        turn = state.active & ~one_sided & (down != up) & ~state.smooth
        state = state._replace(
            radius=xp.where(turn, radius, state.radius),
            high=xp.where(turn, np.inf, state.high),
            below=xp.where(turn & down, 0, state.below),
            above=xp.where(turn & up, 0, state.above),
        )
        return self._afford(state._replace(rounds=state.rounds + 1, spent=state.spent + count))

    def _mind_stairs(self, state: Search, changes: Array) -> Search:
        """Take it for rounding if nothing changes here, after a wider probe saw small steps."""
        xp, size = namespace(changes), abs(self.probing.centre[..., None])
        least = xp.where(abs(changes) > 0, abs(changes), np.inf).min(-3)
        probed = state.active & self.needed
        stairs = (
            probed
            & (changes == 0).all(-3)
            & (state.least < 1e-2 * size)
            & (state.radius < state.high)
        )
        stairs &= xp.isfinite(state.high)
        again = stairs.any((-2, -1), keepdims=True)
        # An earlier probe may have fallen between them too.
        blur = xp.where(stairs & (state.entries.slope == 0), state.least / state.entries.radius, 0)
        return state._replace(
            entries=state.entries._replace(error=xp.maximum(state.entries.error, blur)),
            least=xp.where(state.active, xp.minimum(least, state.least), state.least),
            stair=xp.maximum(state.stair, largest(state.least, -1, stairs)),
            high=xp.where(again, np.inf, state.high),
        )

    def _take_in(
        self,
        state: Search,
        fit: Quartic,
        noise: Array,
        grown: Array,
        one_sided: Array,
        level: Array,
    ) -> Search:
        """Judge a probe and choose the next. `grown` is its noise, if that grows with the value."""
        xp, radius, active = namespace(noise, state.radius), state.radius, state.active
        slope, bend, cubic, quartic = (abs(term) / noise for term in fit.terms)
        judged = judge(self.probing, state, fit, noise, grown, level, self.aim.settles)
        found, each_shows, impurity, ripples = judged
        entries = better_entries(found, state.entries, active & self.needed)

        def worst(array: Array) -> Array:
            return largest(array, -2, self.needed)

        shows, finite = (
            worst(each_shows),
            (xp.isfinite(each_shows) | ~self.needed).all(-2, keepdims=True),
        )
        too_large = ~finite | (shows > xp.where(worst(impurity) < PURE, _FAR, NEAR))
        too_large |= (ripples & self.needed).any(-2, keepdims=True)
        too_small = finite & (shows < SHOWS) & ~too_large
        # What did not fall with the radius last time needs a longer stride.
        stubborn = shows > state.narrowest[1] * (radius / state.narrowest[0]) ** 1.5

        # Where truncation and noise balance. A one-sided difference amplifies noise more.
        balance = xp.where(one_sided, 7.0, 0.5)
        share = xp.minimum((balance / worst(cubic)) ** (1 / 3), (balance / worst(quartic)) ** 0.25)
        share = xp.minimum(share, 1)
        # Once a parabola bends clearly, a wider radius only spoils the mixed entries.
        ample = xp.minimum(xp.sqrt(bend * self.probing.precision ** (2 / 3) / 100), 1)
        narrowing = xp.maximum(_narrowing(fit, noise), ample)
        radii = Radii(
            radius=radius,
            second_order=share * radius,
            first_order=xp.minimum(xp.sqrt(1.4 / worst(bend)), share) * radius,
            curved=radius / xp.where(too_small, 1, worst(narrowing)),
            signal=share * worst(slope) + share**2 * worst(bend),
            shows=shows,
            impurity=worst(impurity),
        )
        rejected = active & too_large & finite
        state = state._replace(
            entries=entries,
            radii=choose(active & (~too_large | (finite & ~state.smooth)), radii, state.radii),
            smooth=state.smooth | (active & ~too_large),
            low=xp.where(active & too_small, radius, state.low),
            high=xp.where(active & too_large, radius, state.high),
            widest=choose(rejected & ~(radius < state.widest[0]), (radius, shows), state.widest),
            narrowest=choose(rejected, (radius, shows), state.narrowest),
        )

        shrunk = radius * xp.where(
            finite, xp.minimum((_AIM / shows) ** (1 / 3), xp.where(stubborn, 0.1, 0.5)), 1e-3
        )
        signal = worst(slope if self.aim.degree == 1 else bend)
        wanted = xp.where(too_large, shrunk, self._grown(state, signal, noise / radius))
        active &= too_large | (too_small & (wanted > 1.5 * radius))
        inside = (wanted > 1.5 * state.low) & (wanted < state.high / 1.5)
        wanted = xp.where(inside, wanted, xp.sqrt(state.low) * xp.sqrt(state.high))
        wanted = self._allowed(wanted, state.below, state.above)
        active &= (state.high > 4 * state.low) & (wanted != radius)
        if self.aim.settles:
            tolerance = xp.clip(30 * self._relative(state.step) ** (2 / 3), 1e-7, 3e-3)
            size = abs(entries.slope)
            steepest = xp.maximum(self.steepest, largest(size - entries.error, -1, entries.smooth))
            allowed = xp.clip(_FOR_A_SMALL_ENTRY * size, tolerance * size, tolerance * steepest)
            good = entries.smooth & (entries.error <= allowed)
            active &= (self.needed & ~good).any(-2, keepdims=True)
        return state._replace(active=active, radius=xp.where(active, wanted, radius))

    def _grown(self, state: Search, signal: Array, per_radius: Array) -> Array:
        """Return the next radius for coordinates along which the function looks straight."""
        xp, radius, degree = namespace(signal, state.radius), state.radius, self.aim.degree
        size, x = self.probing.size[..., None, :], self.probing.site.x[..., None, :]
        # The ratio of change to noise at which a straight coordinate is good enough.
        goal = xp.maximum(1e5, 10 * self._relative(state.step) ** (-2 / 3)) * 30 ** (degree - 1)
        growth = xp.clip((goal / xp.maximum(signal, 1)) ** (1 / degree), 1, _MAX_GROWTH)
        # Go far out only where the slope is seen but still coarse, or where it is unseen and
        # its noise would spoil the gradient as a whole.
        slope = abs(state.entries.slope)
        whole = largest(slope, -1, slope > VISIBLE * state.entries.error / 2)
        spoils = ((per_radius > 1e-4 * whole) | ~self.needed).all(-2, keepdims=True)
        adequate = radius * (goal / (100 * signal)) ** (1 / degree)
        cap = xp.where(signal > VISIBLE, adequate, xp.where(spoils, 100, 0.1) * size)
        # Once a parabola outgrows the value, its own rounding rises faster than the slope.
        best = state.entries
        outgrown = xp.sqrt(best.radius * best.noise / (self.probing.precision * best.bend))
        cap = xp.fmin(cap, xp.maximum(largest(outgrown, -2, self.needed), size))
        wanted = xp.minimum(growth * radius, xp.maximum(cap, 0.1 * size))
        # A simulator may hang on a negative rate, so cross 0 only after a probe short of it.
        same_sign = abs(x) / 4
        untried = same_sign > xp.where(signal > VISIBLE, 1.5, 10) * radius
        return xp.where(untried | (adequate <= same_sign), xp.minimum(wanted, same_sign), wanted)


def _narrowing(fit: Quartic, noise: Array) -> Array:
    """Return the probe's radius over the best for a second derivative at order 4."""
    xp = namespace(noise, *fit.terms)
    slope, bend, cubic, quartic = (abs(term) / noise for term in fit.terms)
    # The length, in radii, over which the function departs from a parabola.
    length = xp.maximum(bend / cubic, xp.sqrt(slope / cubic))
    by_quartic = xp.maximum(xp.sqrt(bend / quartic), (slope / quartic) ** (1 / 3))
    length = xp.where(quartic > VISIBLE * fit.gains[3], xp.minimum(length, by_quartic), length)
    length = xp.maximum(length, 1)
    return (xp.maximum(xp.maximum(bend, slope / length), 30) / (30 * length**4)) ** (1 / 6)
