"""Whether a probe looks like a polynomial and noise, and how far its slope may be off."""

from typing import NamedTuple

from jaxsimplex._adapt.digits import SPREAD
from jaxsimplex._adapt.findings import Entries, Search
from jaxsimplex._adapt.probing import Probing
from jaxsimplex._adapt.quartic import Quartic
from jaxsimplex._kernels.arrays import Array, namespace

# The terms above the second order in a smooth probe: in standard deviations of their noise, or
# else as a share of the first two.
NEAR, PURE = 300.0, 1e-3

# Measured noise is itself uncertain, but rounding cannot go beyond half a quantum.
_RIPPLE, _RIPPLE_IF_ROUNDED = 10.0, 4.0


class Judged(NamedTuple):
    """One probe. All are `(..., m, n)`.

    Attributes:
        shows: The terms above the second order, in standard deviations of their noise.
        impurity: Those terms as a share of the first two.
        ripples: Whether they stand above the noise, and do not fall with their order.
    """

    entries: Entries
    shows: Array
    impurity: Array
    ripples: Array


def judge(
    probing: Probing,
    state: Search,
    fit: Quartic,
    noise: Array,
    grown: Array,
    level: Array,
    minds_ripples: bool,
) -> Judged:
    """Judge the probe at `state.radius`. `grown` is its noise, if that grows with the value."""
    xp, radius = namespace(noise, state.radius), state.radius
    slope, bend, cubic, quartic = (abs(term) / noise for term in fit.terms)
    shows = xp.maximum(cubic / fit.gains[2], quartic / fit.gains[3])
    impurity = (cubic + quartic) / (slope + bend + 1)
    # Terms should fall with their order. A fourth that rivals the third is noise, or a ripple.
    excess = xp.where(quartic > 0.3 * cubic, quartic / fit.gains[3], 0)
    loudness = xp.maximum(xp.clip(excess, 1, _RIPPLE), xp.minimum(2 * shows, grown / noise))
    doubt = 2 * (fit.gains[0] * loudness + (cubic + quartic) * xp.minimum(1, 3 * impurity))
    limit = xp.where(noise <= SPREAD * state.step, _RIPPLE_IF_ROUNDED, _RIPPLE)
    ripples = (excess > limit) | ((cubic > _RIPPLE * fit.gains[2]) & (3 * cubic > bend))
    ripples &= (impurity > 1e-7) & minds_ripples

    # A program that prints its result may have read its inputs as text too.
    sixth_digit = 10 ** (xp.floor(xp.log10(abs(probing.site.x[..., None, :]))) - 5)
    misread = xp.minimum(sixth_digit / radius, 2 * PURE)
    printed = ripples & (state.step > 0) & (cubic + quartic < misread * slope)
    doubt = xp.where(printed, xp.maximum(doubt, 2 * (cubic + quartic)), doubt)
    ripples &= ~printed

    # A few grains wide, even a jump is no louder than the rounding of x.
    roomy = radius > 1e3 * probing.grain[..., None, :]
    smooth = (((shows <= NEAR) & roomy) | (impurity < PURE)) & ~ripples
    unit = noise / radius
    found = Entries(fit.terms[0] / radius, doubt * unit, radius, smooth, bend * unit, level, noise)
    return Judged(found, shows, impurity, ripples)
