"""Whether a derivative may still be off by 1%, and the words for it."""

import dataclasses
import enum
import warnings
from collections.abc import Callable

import numpy as np

from jaxsimplex._adapt.findings import Entries
from jaxsimplex._adapt.probing import largest
from jaxsimplex._kernels.arrays import Array, is_tracer, namespace
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._plan.problem import CENTRE, CallArrays

LIMIT = 1e-2


class Cause(enum.IntEnum):
    NONE = 0
    NOISE = 1
    RADIUS = 2
    ROUGH = 3
    FLAT = 4
    PATTERN = 5


_ADVICE = {
    Cause.NOISE: "fun is too noisy or too coarsely rounded for any radius that was tried. Tighten "
    "its tolerance or return more digits; pass scale if that input matters over larger steps.",
    Cause.RADIUS: "the radius that was given is too wide for how fun bends, or too narrow for its "
    "noise. Leave radius unset, or calibrate at this point.",
    Cause.ROUGH: "fun has a jump or a kink there, or changes faster than any radius that was "
    "tried. Use smooth for jumps, or pass scale if that input is tiny.",
    Cause.FLAT: "fun is flat there, or rounded at this radius, and steps further out. Return more "
    "digits or calibrate if it is rounded; use smooth if it jumps.",
    Cause.PATTERN: "that output depends on an input that sparsity leaves out. Add the missing "
    "entries to sparsity.",
}


@dataclasses.dataclass(eq=False)
class Alarm:
    """Warns once for a function."""

    has_warned: bool = False

    def sound(
        self, row: CallArrays, causes: Array, subject: Callable[[tuple[int, ...]], str]
    ) -> None:
        """Name the gravest of `causes`. A traced one cannot warn without a callback."""
        if self.has_warned or is_tracer(causes) or not causes.any():
            return
        if row.role is not None and np.any(row.role > CENTRE):
            return  # This is one value of a higher derivative, at a point that is not the user's.
        self.has_warned = True
        place = tuple(map(int, np.unravel_index(np.argmax(causes), causes.shape)))
        message = f"{subject(place)} may be off by more than 1%: {_ADVICE[Cause(causes[place])]}"
        warnings.warn(message, AccuracyWarning, stacklevel=1)


def swamped(error: Array, top: Array, bend: Array) -> Array:
    """Mark errors, as changes over a radius, that neither a large slope nor a minimum excuses."""
    return (error > LIMIT * top) & (error > 0.1 * bend)


def doubtful(entries: Entries, centre: Array) -> Array:
    """Mark the entries `(..., m, n)` that may be off by 1%, and matter."""
    xp, (slope, error, radius, smooth, bend, *_) = namespace(*entries), entries
    size, blur = abs(slope), error * radius
    top = largest(xp.maximum(size, bend) * radius, -1, smooth)
    stationary = error <= 0.1 * bend
    zero = (size <= 2 * error) & ((blur <= LIMIT * top) | (size + bend == 0))
    # As where one output of many passes through 0. It must be small in its column, and its
    # output must not be a small quantity that is all noise.
    resolved = blur <= LIMIT * xp.maximum(top, 0.1 * abs(centre[..., None]))
    minor = resolved & (error <= 1e-3 * largest(size, -2, smooth))
    return ~smooth | ~((error <= LIMIT * size) | stationary | zero | minor)
