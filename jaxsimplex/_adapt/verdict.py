"""Whether a derivative is accurate enough, and the words for it if it may be off by 1%."""

import dataclasses
import enum
import warnings
from collections.abc import Callable

import numpy as np

from jaxsimplex._adapt.probing import Probing, largest
from jaxsimplex._adapt.thresholds import EACH, LIMIT, SLACK, WHOLE
from jaxsimplex._kernels.arrays import Array, is_tracer, namespace
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._plan.problem import CENTRE, CallArrays


class Cause(enum.IntEnum):
    NONE = 0
    NOISE = 1
    RADIUS = 2
    ROUGH = 3
    FLAT = 4
    PATTERN = 5


_ADVICE = {
    Cause.NOISE: "fun is too noisy or too coarsely rounded for any radius that was tried. Tighten "
    "its tolerance or return more digits; use smooth if it is random; pass scale if that input "
    "matters over larger steps.",
    Cause.RADIUS: "the radius that was given does not suit fun there. Narrow it if fun bends "
    "within it. If fun is noisy or random, widen it or use smooth, which averages.",
    Cause.ROUGH: "fun has a jump or a kink there, or changes faster than any radius that was "
    "tried. Use smooth for jumps, or pass scale if that input is tiny.",
    Cause.FLAT: "fun is flat there, or rounded at this radius, and steps further out. Return more "
    "digits or pass a radius of many steps if it is rounded; use smooth if it jumps.",
    Cause.PATTERN: "that output depends on an input that sparsity leaves out. Add the missing "
    "entries to sparsity.",
}


def tolerance(precision: Array, degree: int, kept: float) -> Array:
    """Return the relative error to ask of a derivative that keeps this share of the digits."""
    return namespace(precision).clip(SLACK * precision**kept, WHOLE[degree], EACH)


def accurate(
    probing: Probing, size: Array, error: Array, whole: Array, clean: Array, each: Array = EACH
) -> Array:
    """Mark the entries `(..., m, n)` whose `error` is small. Both are changes over a common step.

    It must be `whole` of the output's largest entry, and `each` of the entry itself. But a
    Jacobian has zeros, so the second need only hold for one output of a column. And an output
    that is `clean`, and hardly changes beside the others, may be measured by them.
    """
    if probing.pooled:
        size, whole, each = largest(size, -1) + namespace(size).zeros_like(size), LIMIT, LIMIT
    clear = (error <= each * size) & (size > 0)
    in_row = error <= whole * largest(size, -1)
    if size.shape[-2] == 1:
        return clear & in_row
    slight = clean & (error <= each * abs(probing.centre[..., None]))
    in_column = slight & (error <= whole * largest(size, -2, clear))
    served = clear.any(-2, keepdims=True) & (clean | (not probing.coloured))
    return clear & in_row | served & (in_row | in_column)


def _ignore(rows: Array, hint_would_help: bool) -> None:
    pass


@dataclasses.dataclass(eq=False)
class Alarm:
    """Warns once for each cause, for one function, and reports the rows that were searched."""

    heard: set[Cause] = dataclasses.field(default_factory=set)
    on_search: Callable[[Array, bool], None] = _ignore

    def sound(
        self, row: CallArrays, causes: Array, subject: Callable[[tuple[int, ...]], str]
    ) -> None:
        """Name the first entry with each new cause. Traced ones cannot warn without a callback."""
        if is_tracer(causes) or not causes.any():
            return
        if row.role is not None and np.any(row.role > CENTRE):
            return  # This is one value of a higher derivative, at a point that is not the user's.
        for cause in sorted({*map(Cause, np.unique(causes))} - {Cause.NONE} - self.heard)[::-1]:
            self.heard.add(cause)
            place = tuple(map(int, np.unravel_index(np.argmax(causes == cause), causes.shape)))
            message = f"{subject(place)} may be off by more than 1%: {_ADVICE[cause]}"
            warnings.warn(message, AccuracyWarning, stacklevel=1)
