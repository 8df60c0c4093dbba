"""Whether a derivative is accurate enough, and the words for it if it may be off by 1%."""

import dataclasses
import enum
import threading
import warnings
from collections.abc import Callable

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._stepsize.probing import Probing, largest, sizes
from jaxsimplex._stepsize.thresholds import CLOSE, EACH, LIMIT, MANY, SLACK, WHOLE


class Cause(enum.IntEnum):
    NONE = 0
    NOISE = 1
    RADIUS = 2
    ROUGH = 3
    FLAT = 4
    PATTERN = 5
    STEPS = 6


_ADVICE = {
    Cause.NOISE: "fun is too noisy or too coarsely rounded for any radius that was tried. Tighten "
    "its tolerance or return more digits; use smooth if it is random; pass scale if that input "
    "matters over larger steps.",
    Cause.RADIUS: "the radius that was given does not suit fun there. Narrow it if fun curves "
    "within it. If fun is noisy or random, widen it or use smooth, which averages.",
    Cause.ROUGH: "fun has a jump or a kink there, or changes faster than any radius that was "
    "tried. Use smooth for jumps, tighten the tolerance of a solver, or pass scale if that input "
    "is tiny.",
    Cause.FLAT: "fun is flat there, or rounded at this radius, and steps further out. Return more "
    "digits or pass a radius of many steps if it is rounded; use smooth if it jumps.",
    Cause.STEPS: "fun is smooth there, but jumps nearby, and its trend over 3% of x has another "
    "slope. If it is an adaptive solver, tighten its tolerance. If it finds a time on a grid, "
    "interpolate, or use smooth. If the slope between the jumps is the one you want, pass radius.",
    Cause.PATTERN: "that output depends on an input that sparsity leaves out. Add the missing "
    "entries to sparsity.",
}


def tolerance(precision: Array, degree: int, kept: float) -> Array:
    """Return the relative error to ask of a derivative that keeps this share of the digits.

    That is 30·precision^kept, between the tolerances `WHOLE` and `EACH`.
    """
    return namespace(precision).clip(SLACK * precision**kept, WHOLE[degree], EACH)


def traced_goal(precision: Array, degree: int, order: int = 2) -> Array:
    """Return the relative error at which a traced derivative passes: the limit, in float32."""
    best = tolerance(precision, degree, order / (order + degree))
    return namespace(best).minimum(LIMIT / EACH * CLOSE * best, LIMIT)


def is_precise(precision: float) -> bool:
    """In float64, an entry that stands out from its error is worth getting right in itself."""
    return precision < WHOLE[1] ** 2


def yardstick(probing: Probing, size: Array, degree: int = 1) -> Array:
    """Return what the error in each entry of a traced derivative is measured against.

    That is the entry's own `size`, `(..., m, n)`, unless it is small beside the others of its row
    or of its column, both as they stand and in relative terms. Among k entries of one kind, the
    smallest is about 1/k of the largest by chance. So that floor rises with their number.
    """
    xp, lever = namespace(size), sizes(probing.nearby)[0][..., None, :] ** degree
    size = found = probing.columns.judged_with(xp.where(size > 0, size, 0))

    def peaks(axis: int, weights: Array) -> tuple[Array, Array, float]:
        both = xp.stack(xp.broadcast_arrays(size, size * weights)).max(axis, keepdims=True)
        count = size.shape[axis]
        return both[0], both[1], min(count**0.5 / MANY, 1 / 3)

    relative = size * lever
    if size.shape[-1] > 1:
        plain, relative, share = peaks(-1, lever)
        found = xp.maximum(found, share * xp.minimum(plain, relative / lever))
    if size.shape[-2] > 1:
        value = abs(probing.centre[..., None]) + relative
        plain, relative, share = peaks(-2, xp.where(value > 0, 1 / value, 0))
        found = xp.maximum(found, share * xp.minimum(plain, relative * value))
    return found


def accurate(
    probing: Probing, size: Array, error: Array, whole: Array, clean: Array, each: Array = EACH
) -> Array:
    """Mark the entries `(..., m, n)` whose `error` is small. Both are changes over a common step.

    It must be `whole` of the output's largest entry, and `each` of the entry itself. But a
    Jacobian has zeros, so the second need only hold for one output of a column. And an output
    that is `clean`, and hardly changes beside the others, may be measured by them.
    """
    columns, xp = probing.columns, namespace(size, whole, each)
    whole, each = (xp.maximum(share, columns.least_tolerance) for share in (whole, each))
    size = columns.judged_with(size)
    clear = (error <= each * size) & (size > 0)
    in_row = error <= whole * largest(size, -1)
    if size.shape[-2] == 1:
        return clear & in_row
    slight = clean & (error <= each * abs(probing.centre[..., None]))
    in_column = slight & (error <= whole * largest(size, -2, clear))
    served = clear.any(-2, keepdims=True) & clean | (columns.by_same_input(1.0 * clear) > 0)
    return clear & in_row | served & (in_row | in_column)


def doubts_of(causes: Array, columns: Array, count: int) -> Array:
    """Sum up `causes`, `(..., m, k)`, as one integer for each `Cause` but the first.

    That is 0 if no entry has it, and else `1 + output * count + column` for one that has.
    `columns`, `(..., k)`, says what to call each column.
    """
    outputs, top = np.arange(causes.shape[-2], dtype=np.int32)[:, None], np.iinfo(np.int32).max
    places = (outputs * count + columns[..., None, :]).astype(np.int32)[..., None, :, :]
    has = causes[..., None, :, :] == np.arange(1, len(Cause), dtype=np.int8)[:, None, None]
    first = (has * (top - places)).max((-2, -1))
    return (first > 0) * (top - first + 1)


_ONE_AT_A_TIME = threading.RLock()  # Every device of a mesh reports.


@dataclasses.dataclass(eq=False)
class Alarm:
    """Warns once for each cause, for one function."""

    heard: set[Cause] = dataclasses.field(default_factory=set)

    def sound(self, subject: Callable[[Cause, int], str], doubts: np.ndarray) -> None:
        """Warn of each new cause among `doubts`. `subject` names the entry at a place."""
        places = doubts.reshape(-1, doubts.shape[-1]).max(0).tolist()
        with _ONE_AT_A_TIME:
            for cause, place in reversed(list(zip(list(Cause)[1:], places, strict=True))):
                if place and cause not in self.heard:
                    message = f"{subject(cause, place - 1)} may be off by more than 1%: "
                    warnings.warn(message + _ADVICE[cause], AccuracyWarning, stacklevel=1)
                    self.heard.add(cause)
