"""The noise: what a cubic leaves unexplained on a short line, after Moré and Wild.

Rounding, printed digits and a solver's jitter all count. One wide line usually settles it. Others
follow only to tell noise from what looks like it there: one kink, or a narrow smooth feature.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stepsize.probing import (
    Probing,
    choose,
    inward,
    least_step,
    repeat,
    shares,
    sizes,
)
from jaxsimplex._stepsize.thresholds import (
    AT_X,
    CLEAR,
    COARSE,
    LEAP,
    LIMIT,
    LOUD,
    SOME,
    STRIDE,
    VISIBLE,
    WIDE,
)

# Uneven, so that no grid fits them. x is left out, since a kink there is no noise.
PLACES = np.array([0.113, 0.257, 0.361, 0.509, 0.631, 0.743, 0.887, 1]) ** 1.001
_BASIS = np.linalg.qr(np.vander(2 * PLACES - 1, increasing=True))[0]
_CUBIC_AT_X = np.linalg.pinv(np.vander(PLACES, 4))[-1]
_MEAN_TO_DEVIATION = (np.pi / 2) ** 0.5

# The lines by their widths: a wide and a coarse one on each side of x, then ever narrower ones.
_NARROWING = STRIDE ** -np.array([1, 2, 3.5, 5])
_WIDTHS = np.array([WIDE, WIDE, COARSE, COARSE, *WIDE * _NARROWING])
_IS_COARSE, _IS_BACK = np.isin(range(8), (2, 3)), np.isin(range(8), (1, 3))
_FIRST_NARROW = 4
_NARROW_PAIRS = list(itertools.pairwise([WIDE, *_WIDTHS[_FIRST_NARROW:].tolist()]))

# Minute steps that go out with the first line.
_MINUTE = np.array([[1e-4], [1e-2], [1]])


class Line(NamedTuple):
    """What the values on a line show, for each output.

    Attributes:
        level: The noise, or a bound on it. NaN if a value failed, or all lie on a plateau that x
            does not, such as a penalty.
        span: How far the values are from that at x.
        smooth: Whether the terms are still falling, above the rounding.
        gap: How far the line misses the value at x, if that is far more than its noise. Else 0.
        repeats: Whether neighbouring values are equal.
        quadratic: With `cubic` and `quartic`, the size of that term.
        tail: The size of the terms above those.
        least: The least step between two values. No step of rounding is higher.
    """

    level: Array
    span: Array
    smooth: Array
    gap: Array
    repeats: Array
    quadratic: Array
    cubic: Array
    quartic: Array
    tail: Array
    least: Array


class Noise(NamedTuple):
    """For each output: the deviation of a value, and the size that the radius should suit.

    `stepped` marks noise that shows only over wide steps, as an adaptive solver's does. `width` is
    that of the line which gave the level, if the wide one was no polynomial, and else infinite.
    """

    level: Array
    size: Array
    stepped: Array
    width: Array


def read_line(changes: Array, centre: Array, precision: float) -> Line:
    """Read the `changes` at the places of a line, `(..., 8, m)`.

    In polynomials that are orthonormal over the places, noise gives every coefficient the deviation
    σ. So σ is √(π/2) times the mean size of those of degree 4 to 7, or of 6 and 7 if they fall.
    """
    xp = namespace(changes, centre)

    def weighted(weights: np.ndarray) -> Array:
        return (changes[..., None, :, :] * weights[..., None].astype(changes.dtype)).sum(-2)

    terms, span = abs(weighted(_BASIS.T)), abs(changes).max(-2)
    upper, highest = (_MEAN_TO_DEVIATION * terms[..., k : k + 2, :].mean(-2) for k in (4, 6))
    falls = upper > CLEAR * highest
    level = xp.where(falls, highest, (upper + highest) / 2)
    rounding = precision * (abs(centre) + span / WIDE)
    miss = abs(weighted(_CUBIC_AT_X[None])[..., 0, :])
    climbs = abs(xp.diff(changes, axis=-2, prepend=0))
    constant = (changes == changes[..., :1, :]).all(-2)
    return Line(
        xp.where(constant, xp.where(span > 0, np.nan, span), level),
        span,
        falls & (level > rounding),
        xp.where(miss > LOUD * xp.maximum(upper + highest, rounding), miss, 0),
        (changes[..., 1:, :] == changes[..., :-1, :]).any(-2),
        terms[..., 2, :],
        terms[..., 3, :],
        terms[..., 4, :],
        _MEAN_TO_DEVIATION * terms[..., 5:, :].mean(-2),
        xp.where(climbs > 0, climbs, np.inf).min(-2),
    )


def _grows_into(narrow: Line, wide: Line, ratio: float) -> Array:
    """Mark where a term of the `narrow` line, carried on, dwarfs all that the `wide` one saw."""
    found: Array = np.False_
    for degree, name in enumerate(("quadratic", "cubic", "quartic"), 2):
        term, seen = getattr(narrow, name), getattr(wide, name) + wide.level
        found = found | (term > LOUD * narrow.tail) & (term > VISIBLE * seen * ratio**degree)
    return found


def _shared(marks: Array, voters: Array, share: float) -> Array:
    """Mark all outputs if more than that `share` of the `voters` are marked."""
    votes = (marks & voters).sum(-1, keepdims=True)
    return marks | (votes > share * voters.sum(-1, keepdims=True))


def _decide(lines: list[Line], beside_x: Array, centre: Array) -> tuple[Noise, list[Array]]:
    """Return the noise as far as the lines tell, and for each line the outputs that need it.

    `beside_x` is the change over the least step that changes anything. Noise shows there in full,
    and so does a step of rounding. A smooth feature does not.
    """
    xp, (first, second) = namespace(beside_x), lines[:2]

    def holds_up(line: Line) -> Array:
        return (beside_x > line.level / CLEAR) | ((beside_x == 0) & ~line.repeats)

    def is_no_noise(line: Line) -> Array:
        return xp.isnan(line.level) | line.smooth | (line.gap > CLEAR * beside_x)

    def too_wide(line: Line) -> Array:
        # A narrow feature spoils the line for all outputs, though in some it looks like noise.
        return _shared(is_no_noise(line), line.span > 0, SOME)

    def may_be_steps(line: Line) -> Array:
        # Steps climb a trend, or are small. Else the function varies faster than the line.
        small = (CLEAR * line.level < line.span) | (line.level < LIMIT * abs(centre))
        return ~is_no_noise(line) & (line.level > 0) & (line.repeats | small & ~holds_up(line))

    # A kink or a jump lies on one side of x, and steps on both: if not nearby, then further out.
    two_sided = xp.isnan(first.level) | may_be_steps(first)
    wide = choose(two_sided & (xp.isnan(first.level) | (second.level < first.level)), second, first)
    lone, constant = two_sided & (LOUD * wide.level < first.level), wide.level == 0
    # Values far above that at x are rounded more coarsely too.
    rise = xp.where(centre == 0, 1, xp.fmin(lines[2].span, lines[3].span) / (LOUD * abs(centre)))
    coarse = xp.fmin(lines[2].level, lines[3].level) / xp.fmax(rise, 1)
    recurs = lone & (coarse < CLEAR * first.level) & (first.level < CLEAR * coarse)

    level, steps, width = wide.level, may_be_steps(wide), np.inf
    unsettled = too_wide(wide) | ~(holds_up(wide) | wide.repeats)
    wanted = [np.True_, two_sided, constant | lone, constant | lone]
    suspect, wider = wide.level, wide
    for line, (last, own) in zip(lines[_FIRST_NARROW:], _NARROW_PAIRS, strict=True):
        wanted.append(unsettled)
        # A narrow smooth feature turns into the wider line's noise. Steps come out of nothing.
        is_feature = _grows_into(line, wider, own / last) & (CLEAR * wider.level > suspect)
        is_feature = is_feature | _grows_into(line, wide, CLEAR**0.5 * own / WIDE) & (
            suspect == wide.level
        )
        steps = steps & ~_shared(unsettled & is_feature, steps, 1 / 2)
        # They are on the wider line too, which one kink is not.
        is_new = unsettled & ~steps & may_be_steps(line) & (CLEAR * wider.level > line.level)
        suspect, steps = xp.where(is_new, line.level, suspect), steps | is_new
        bound = xp.where(line.level > 0, line.level, xp.fmin(level, wider.least))
        level = xp.where(unsettled, bound, level)
        width = xp.where(unsettled & ~steps & ~(LOUD * level > wide.level), own, width)
        unsettled, wider = unsettled & (too_wide(line) | ~(holds_up(line) | line.repeats)), line

    level = xp.where(unsettled & too_wide(wider), 0, level)
    loudest = xp.fmax(xp.where(steps, suspect, 0), xp.where(constant | recurs, coarse, 0))
    stepped = ~wide.repeats & (loudest > LOUD * level)
    size = xp.where(too_wide(wide) | constant, 0, wide.span / WIDE)
    return Noise(xp.fmax(loudest, level), size, stepped, xp.where(stepped, np.inf, width)), wanted


class _Lines(NamedTuple):
    """The lines so far, along axis -2, and the one that comes next in each element: 8 for none."""

    lines: Line
    beside_x: Array
    next: Array
    found: Noise
    spent: Array


def measure_noise(
    probing: Probing, outputs: Array, length: Array, quorum: float = 0, beside_x: Array = None
) -> tuple[Noise, Array]:
    """Measure the marked `outputs`, of a function that may vary over `length`, `(..., n)`.

    Also return the count of points, from 11 to 70. A further line is taken if more than the share
    `quorum` of the outputs need it, or one that the first line left with a loud bound. Those that
    go without keep that bound.
    `beside_x` is the change over a minute step, if that is known already.
    """
    own, length = probing.columns.of_inputs(probing, length)
    probing, beside_x = own, beside_x if own is probing else None
    nearby, dtype = probing.nearby, probing.nearby.x.dtype
    xp = namespace(outputs, probing.centre, *nearby)
    usual, count = sizes(nearby)[1], len(_WIDTHS)
    least = least_step(nearby, probing.evaluator.float32)
    # A coordinate at 0 may be of any size.
    minute = AT_X * xp.where(nearby.x == 0, length / LEAP, length) * shares(nearby.x)
    minute = xp.minimum(xp.maximum(minute, least) / _MINUTE[0].astype(dtype), WIDE * length)
    index = np.arange(count)

    def step(state: _Lines) -> _Lines:
        is_next = state.next[..., None] == index

        def of_next(table: np.ndarray) -> Array:
            return xp.where(is_next, table, 0).sum(-1, keepdims=True)

        size = xp.where(of_next(_IS_COARSE) > 0, usual, length) * of_next(_WIDTHS.astype(dtype))
        # Where the function fails on the first line, the lines that follow go the other way.
        failed = xp.isnan(state.lines.level).all(-1)
        turned = (state.next[..., None] > 0) & failed[..., :1]
        back = (of_next(_IS_BACK) > 0) | turned & ~failed[..., 1:2]
        way = inward(nearby, xp.maximum(size * shares(nearby.x), STRIDE * least), back)
        offsets = way[..., None, :] * PLACES[:, None].astype(dtype)
        close = inward(nearby, minute, back)[..., None, :] * _MINUTE.astype(dtype)
        is_first = is_next[..., :1] & (beside_x is None) | is_next[..., 1:2] & turned
        wanted = xp.where(
            np.arange(len(PLACES) + len(_MINUTE)) < len(PLACES),
            is_next.any(-1, keepdims=True),
            is_first,
        )
        changes, spent = probing.at(xp.concatenate([offsets, close], -2), wanted)

        line = read_line(changes[..., : len(PLACES), :], probing.centre, probing.precision)
        lines = choose(is_next[..., None], Line(*(a[..., None, :] for a in line)), state.lines)
        least_change = xp.zeros_like(state.beside_x)
        for k in range(len(PLACES), changes.shape[-2]):
            least_change = xp.where(least_change > 0, least_change, abs(changes[..., k, :]))
        beside = xp.where(is_first, least_change, state.beside_x)
        found, needs = _decide(
            [Line(*(a[..., k, :] for a in lines)) for k in index], beside, probing.centre
        )
        votes = xp.stack([need & outputs for need in needs], -2)
        due = votes.sum(-1) > quorum * outputs.sum(-1, keepdims=True)
        if quorum:
            bound, span = lines.level[..., :1, :], lines.span[..., :1, :]
            due |= (votes & (bound > LIMIT * span) & (bound > LOUD * beside[..., None, :])).any(-1)
            unmet = (votes & xp.isnan(lines.level)).any(-2)
            found = found._replace(
                level=xp.where(unmet, xp.fmax(found.level, lines.level[..., 0, :]), found.level)
            )
        following = xp.where(due & (index > state.next[..., None]), index, count).min(-1)
        return _Lines(lines, beside, following, found, state.spent + spent)

    zeros = xp.zeros(np.broadcast_shapes(outputs.shape, probing.centre.shape), probing.centre.dtype)
    none = xp.full((*zeros.shape[:-1], count, zeros.shape[-1]), np.nan, zeros.dtype)
    unread = Line(none, none, none > 0, none, none > 0, *[none] * 5)
    first = xp.where(outputs.any(-1), 0, count)
    nothing = Noise(zeros, zeros, zeros > 0, zeros + np.inf)
    state = _Lines(
        unread, zeros if beside_x is None else beside_x + zeros, first, nothing, 0 * first
    )
    state = repeat(lambda state: state.next < count, step, state)
    return choose(outputs, state.found, nothing), state.spent
