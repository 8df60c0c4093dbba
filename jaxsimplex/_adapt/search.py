"""The search for each coordinate's radius. It says where to probe, and never evaluates.

A probe is four values along one coordinate, and the quartic through them and the centre. As in
Shi, Xie, Xuan and Nocedal's "Adaptive Finite-Difference Interval Estimation", the radius is right
when the third-order term just shows above the noise. That term grows as radius³, so one probe
that shows it cleanly gives the radius, with no need to bisect.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.noise import Polynomial
from jaxsimplex._kernels.arrays import Array
from jaxsimplex._plan.radius import Neighbourhood

NODES = 4

# In radii. Even steps could fall in step with a rounded function, which would then look straight.
_CENTRAL = np.array([[-1.9319], [-1], [1], [1.9319]])
_ONE_SIDED = np.array([[0.4714], [1], [1.5275], [1.9319]])

# The terms above the second order, in standard deviations of their noise: where they start to
# show, what to aim for, and how large they may be in a probe that ends the search.
_SHOWS, _AIM, _NEAR, _FAR = 8.0, 100.0, 300.0, 1e6
_MAX_GROWTH = 1e4
_VISIBLE = 4.0


class Finding(NamedTuple):
    """What a probe says of each coordinate. The first three are `(n, m)`, the rest `(n,)`.

    Attributes:
        slope: The derivative, to the fourth order.
        slope_error: Its error.
        noise: The noise in one value at this radius.
        radius: The radius of the probe.
        second_order: The best radius for order 2.
        first_order: The best for order 1.
        signal: How far the function changes over `second_order`, in units of the noise.
        shows: The terms above the second order, in standard deviations of their noise.
        impurity: Those terms as a share of the first two.
    """

    slope: np.ndarray
    slope_error: np.ndarray
    noise: np.ndarray
    radius: np.ndarray
    second_order: np.ndarray
    first_order: np.ndarray
    signal: np.ndarray
    shows: np.ndarray
    impurity: np.ndarray


@dataclasses.dataclass
class RadiusSearch:
    """Keeps, for each coordinate, a bracket on the radius and the best probe so far.

    Attributes:
        site: The point and its bounds. Its radius is the first guess.
        size: The size of each coordinate, beyond a tenth of which a radius needs a reason.
        smallest: The least radius that still moves each coordinate.
        goal: The ratio of change to noise at which a straight coordinate is good enough.
    """

    site: Neighbourhood
    size: np.ndarray
    smallest: np.ndarray
    goal: float

    def __post_init__(self) -> None:
        x, lower, upper = self.site.x, self.site.lower, self.site.upper
        self._below = np.full_like(x, np.inf) if lower is None else x - lower
        self._above = np.full_like(x, np.inf) if upper is None else upper - x
        self.free = self._below + self._above > 0
        self._largest = np.where(self.free, np.maximum(self._below, self._above) / 2, np.inf)
        self.radius = self._first = np.clip(self.site.radius, self.smallest, self._largest)
        self.active = self.free.copy()
        self._low, self._high = np.zeros_like(x), np.full_like(x, np.inf)
        self._smooth = ~self.free
        self._rejected: list[tuple[np.ndarray, np.ndarray]] = []
        self.best: Finding | None = None

    @property
    def _one_sided(self) -> np.ndarray:
        cramped: np.ndarray = np.minimum(self._below, self._above) < 2 * self.radius
        return cramped

    def offsets(self) -> np.ndarray:
        """Return the next probe, `(NODES, n)`. Only the `active` coordinates need it."""
        inward = np.where(self._above >= self._below, 1, -1) * _ONE_SIDED
        nodes = np.where(self._one_sided, inward, _CENTRAL)
        return np.asarray(nodes * self.radius)

    @np.errstate(all="ignore")
    def update(self, fit: Polynomial, noise: np.ndarray) -> None:
        """Take in a probe: its fit in units of the radius, and the noise `(n, m)` in its values."""
        radius, terms = self.radius, abs(fit.coefficients) / noise[:, None, :]
        slope, bend, cubic, quartic = np.moveaxis(terms, 1, 0)
        shows = (terms / fit.gains)[:, 2:].max((1, 2))
        impurity = (cubic + quartic) / (slope + bend + 1)
        pure = impurity.max(-1) < 1e-3
        finite = np.isfinite(shows)
        too_large = ~finite | (shows > np.where(pure, _FAR, _NEAR))
        too_small = finite & (shows < _SHOWS)

        # Where truncation and noise balance. A one-sided difference amplifies noise more.
        balance = np.where(self._one_sided, 7.0, 0.5)
        share = np.minimum(
            (balance / cubic.max(-1)) ** (1 / 3), (balance / quartic.max(-1)) ** 0.25
        )
        share = np.minimum(share, 1)
        doubt = fit.gains[:, 0] + (cubic + quartic) * np.minimum(1, 3 * impurity)
        finding = Finding(
            slope=fit.coefficients[:, 0] / radius[:, None],
            slope_error=doubt * noise / radius[:, None],
            noise=noise,
            radius=radius,
            second_order=share * radius,
            first_order=np.minimum(np.sqrt(1.4 / bend.max(-1)), share) * radius,
            signal=share * slope.max(-1) + share**2 * bend.max(-1),
            shows=shows,
            impurity=impurity.max(-1),
        )
        self._keep(finding, self.active & (~too_large | (finite & ~self._smooth)))
        self._smooth |= self.active & ~too_large
        self._rejected.append((np.where(self.active & too_large & finite, radius, np.nan), shows))
        self._low = np.where(self.active & too_small, radius, self._low)
        self._high = np.where(self.active & too_large, radius, self._high)

        shrunk = radius * np.where(finite, np.minimum((_AIM / shows) ** (1 / 3), 0.5), 1e-3)
        wanted = np.where(too_large, shrunk, self._grown(finding))
        self.active &= too_large | (too_small & (wanted > 1.5 * radius))
        inside = (wanted > 1.5 * self._low) & (wanted < self._high / 1.5)
        wanted = np.where(inside, wanted, np.sqrt(self._low * self._high))
        wanted = np.clip(wanted, self.smallest, self._largest)
        self.active &= (self._high > 4 * self._low) & (wanted != radius)
        self.radius = np.where(self.active, wanted, radius)

    def _keep(self, finding: Finding, better: np.ndarray) -> None:
        old = self.best or Finding(*(np.full_like(field, np.nan) for field in finding))
        self.best = Finding(
            *(np.where(better, a.T, b.T).T for a, b in zip(finding, old, strict=True))
        )

    def _grown(self, finding: Finding) -> np.ndarray:
        """Return the next radius for coordinates along which the function looks straight."""
        assert self.best is not None
        radius = finding.radius
        signal = (abs(finding.slope) / finding.noise).max(-1) * radius
        growth = np.clip(self.goal / np.maximum(signal, 1), 1, _MAX_GROWTH)
        # Go far out only where the slope is seen but still coarse, or where it is unseen and
        # its noise would spoil the gradient as a whole.
        seen = abs(self.best.slope) > _VISIBLE * self.best.slope_error
        whole = np.where(seen, abs(self.best.slope), 0).max(0)
        spoils = (finding.noise / radius[:, None] > 1e-4 * whole).all(-1)
        cap = np.where(spoils, 100, 0.1) * self.size
        adequate = radius * self.goal / (100 * signal)
        cap = np.where(signal > _VISIBLE, adequate, cap)
        wanted = np.minimum(growth * radius, np.maximum(cap, 0.1 * self.size))
        # A simulator may hang on a negative rate, so cross 0 only after a probe short of it.
        same_sign = abs(self.site.x) / 4
        untried = same_sign > np.where(signal > _VISIBLE, 1.5, 10) * radius
        stays = untried | (adequate <= same_sign)
        return np.asarray(np.where(stays, np.minimum(wanted, same_sign), wanted))

    def failed(self) -> Array:
        """Mark the coordinates along which no probe was finite."""
        return self.free if self.best is None else self.free & np.isnan(self.best.radius)

    @np.errstate(all="ignore")
    def rough(self) -> np.ndarray:
        """Mark the coordinates along which the function changes, but never smoothly."""
        assert self.best is not None
        best, rough = self.best, ~self._smooth
        flat_nearby = (best.signal < _VISIBLE) & (best.radius < 1e-2 * self.size)
        for radius, shows in self._rejected:
            # On a smooth function the terms above the second order grow as radius³ or radius⁴.
            wider, louder = radius / best.radius, shows / np.maximum(best.shows, _SHOWS)
            rough = rough | ((wider > 30) & (louder < wider**1.5) & (best.impurity > 0.05))
            rough = rough | (flat_nearby & (wider > 1) & (louder > 1e3 * wider**6))
        return np.asarray(rough & ~self.failed())

    def flat(self) -> np.ndarray:
        """Mark the coordinates that changed the function by no more than its noise."""
        assert self.best is not None
        return np.asarray(self.free & ~(self.best.signal > _VISIBLE))

    @np.errstate(all="ignore")
    def radius_for(self, order: int) -> np.ndarray:
        """Return the radius of each coordinate for a difference of `order`."""
        assert self.best is not None
        radius, cap = self.best.second_order, 0.1 * self.size
        if order == 1:
            radius = self.best.first_order
        elif order > 2:
            # The function varies over a length of about radius * sqrt(signal).
            widening = np.sqrt(np.maximum(self.best.signal, 1)) ** (1 - 3 / (order + 1))
            radius = np.clip(radius * widening / 2, radius, np.maximum(radius, cap))
        unmoved = (self.best.signal == 0) & (radius > cap)
        return np.where(np.isnan(radius), self._first, np.where(unmoved, cap, radius))
