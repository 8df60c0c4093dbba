"""Telling noise from a smooth trend, in values along a line through all coordinates."""

from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.probing import Probing, choose, repeat
from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._plan.problem import PROBE
from jaxsimplex._plan.sampling import Points
from jaxsimplex._plan.stencil import settle

# Uneven and not round, since such steps can fall in step with a function that rounds its result.
_POSITIONS = np.array([0, 0.113, 0.257, 0.361, 0.509, 0.631, 0.743, 0.887, 1]) ** 1.001
_BASIS = np.linalg.qr(np.vander(2 * _POSITIONS - 1, increasing=True))[0]
_MAX_DEGREE = 6
LINE_POINTS, MAX_LINES, PIECES = len(_POSITIONS) - 1, 5, 3

# The length of each line: relative to x, and where x is 0. The first to be tried is short, since
# a coordinate at 0 may have any scale. The last takes every small coordinate to have the scale 1.
_RELATIVE = np.array([1e-13, 1e-11, 1e-8, 1e-5, 1e-3, 3e-2, 0.3, 0.3])
_AT_ZERO = np.array([1e-23, 1e-20, 1e-17, 1e-14, 1e-7, 3e-3, 0.1, 0.3])
_FIRST, _NEARBY, _WIDEST = 3, 5, 7


class Line(NamedTuple):
    """For each output: its noise, which is 0 if the line is too short and NaN if too long.

    It is `terraced` if it stays level somewhere beyond a step.
    """

    noise: Array
    extent: Array
    terraced: Array
    spent: Array


def _noise_level(changes: Array, centre: Array) -> tuple[Array, Array]:
    """As in Moré and Wild's "Estimating Computational Noise", remove trends of rising degree until
    what is left stops falling. Least squares stands in for their differences.
    """
    xp = namespace(changes)
    finite = xp.isfinite(changes).all(-1)
    changes = xp.where(finite[..., None], changes, 0)
    extent = abs(changes).max(-1)
    scaled = changes / xp.where(extent > 0, extent, 1)[..., None]  # Keeps the squares in range.
    squares = (scaled[..., None] * _BASIS[1:].astype(changes.dtype)).sum(-2) ** 2
    rests = [squares[..., degree + 1 :].mean(-1) for degree in range(_MAX_DEGREE + 1)]
    levels = xp.sqrt(xp.stack(rests, -1))
    level_off = levels[..., :-2] <= 3 * levels[..., 2:]
    noise = extent * xp.take_along_axis(levels, level_off.argmax(-1)[..., None] + 1, -1)[..., 0]
    repeats = (xp.diff(changes, axis=-1) == 0).sum(-1) + (changes[..., 0] == 0)
    noise = xp.where(2 * repeats >= LINE_POINTS, 0, xp.where(level_off.any(-1), noise, np.nan))
    # Nor is it noise if the first step crosses a jump, or leaves a narrow peak behind.
    rest = abs(changes - changes[..., :1]).max(-1)
    leapt = (20 * rest < extent) & (extent > 1e-3 * abs(centre))
    return xp.where(finite & ~leapt, noise, np.nan), xp.where(finite, extent, np.nan)


def _changes(
    probing: Probing, lengths: Array, wanted: Array, back: bool, positions: Array
) -> tuple[Array, Array]:
    """Evaluate a line that moves each coordinate by up to its length: inward, else away from 0."""
    site, xp = probing.site, namespace(lengths, probing.centre, *probing.site)
    step = lengths * np.random.default_rng(0).uniform(0.5, 1, site.x.shape[-1])
    below, above = site.room()
    upward = xp.where(xp.minimum(below, above) >= step, (site.x >= 0) != back, above >= below)
    step = xp.where(upward, xp.minimum(step, above), -xp.minimum(step, below))
    points = site.x[..., None, :] + positions[:, None] * step[..., None, :]
    points = settle(points.astype(site.x.dtype), site, probing.sampler.float32)
    found = probing.sampler.values(Points.at(points, wanted[..., None, None], PROBE))
    return xp.swapaxes(found.moved[..., 0, :], -1, -2) - probing.centre[..., None], found.spent


def measure_line(probing: Probing, lengths: Array, wanted: Array, back: bool = False) -> Line:
    changes, spent = _changes(probing, lengths, wanted, back, _POSITIONS[1:])
    xp = namespace(changes)
    terraced = ((xp.diff(changes, axis=-1) == 0) & (changes[..., 1:] != 0)).any(-1)
    return Line(*_noise_level(changes, probing.centre), terraced, spent)


def roughness(probing: Probing, lengths: Array, start: float, width: float) -> Array:
    """Cut that part of a line into pieces. Return what polynomials leave on each, `(m, pieces)`."""
    inner = (np.arange(PIECES)[:, None] + _POSITIONS[1:]).ravel() / PIECES
    positions = start + width * np.append(0, inner)
    changes = _changes(probing, lengths, np.ones(1, bool), False, positions)[0][0]
    pieces = np.lib.stride_tricks.sliding_window_view(changes, LINE_POINTS + 1, -1)
    return abs(pieces[:, ::LINE_POINTS] @ _BASIS[:, _MAX_DEGREE + 1 :]).max(-1)


class Noise(NamedTuple):
    """The noise of each output, and whether it is constant or a line was terraced.

    `smooth_within` is `(..., 1)`: the relative length of a line that had to be short, else inf.
    `exposed` marks the outputs that the lines showed to be noisier than was thought.
    """

    level: Array
    exposed: Array
    constant: Array
    terraced: Array
    smooth_within: Array
    spent: Array


class _Lines(NamedTuple):
    """The search so far. `line` names the next line, and `stage` counts lines."""

    noise: Array
    extent: Array
    constant: Array
    terraced: Array
    exposed: Array
    shortest: Array
    line: Array
    stage: Array
    going: Array
    spent: Array


def measure_noise(probing: Probing, unknown: Array, flat: Array, credible: Array) -> Noise:
    """Measure the noise of each `unknown` output, and of those that show more than is `credible`.

    A line grows for a rounded function, and shrinks where a fast smooth one could pass for noise.
    If an output is `flat` so far, the widest line comes first: it is most likely a constant.
    """
    xp = namespace(unknown, probing.centre, *probing.site)
    relatives, at_zeros = xp.asarray(_RELATIVE), xp.asarray(_AT_ZERO)
    was_flat, flat, value = flat, flat & unknown, abs(probing.centre)

    def step(state: _Lines) -> _Lines:
        index, own = state.line[..., None], probing.own_size
        lengths = xp.where(own > 0, relatives[index] * own, at_zeros[index])
        lengths = xp.where(index == _WIDEST, relatives[index] * probing.size, lengths)
        line = measure_line(probing, lengths, state.going)

        opening = (index == _WIDEST) & (state.stage[..., None] == 0)
        constant = state.constant | (opening & flat & (line.extent == 0))
        # A smooth function that was too fast for a line is steep on a shorter one. A staircase
        # beside a smooth term is also quiet there, but shallow. Very high stairs are jumps.
        steep = ~(
            line.extent * relatives[index + (index < _WIDEST)] < relatives[index] * state.extent / 2
        )
        quieter = (line.noise > 0) & ~(line.noise > state.noise / 100)
        doubted = ~(state.noise <= 1e-5 * value)
        shorter = doubted & quieter & (steep | ~(state.noise <= 1e-3 * value))
        shorter |= xp.isnan(state.noise) & (line.extent == 0)
        taken = xp.where(index < _FIRST, shorter, (state.noise == 0) & ~opening)
        noise, extent = choose(taken, (line.noise, line.extent), (state.noise, state.extent))

        # Rounded values pass the check by chance in some outputs of many. A line shows them all.
        stepped = (line.terraced | was_flat) & (line.extent > LINE_POINTS * credible)
        exposed = ((line.noise > credible) | stepped) & (index >= _FIRST) & (index <= _NEARBY)
        exposed = state.exposed | (exposed & ~unknown)
        sought = (unknown | exposed) & ~constant
        loud = sought & ~(noise <= 1e-5 * value)
        descending = state.line <= _FIRST
        again = (index == _FIRST) | taken | xp.isnan(line.noise)
        shrink = descending & (state.line > 0) & (loud & again).any(-1)
        after = xp.where(descending, _FIRST + 1, state.line + 1)
        grow = (sought & (noise == 0)).any(-1) & (opening[..., 0] | (after <= _WIDEST))
        after = xp.where(opening[..., 0], _FIRST + ~(sought & ~flat).any(-1), after)
        going = (shrink | grow) & (state.stage + 1 < MAX_LINES)
        upcoming = xp.where(going, xp.where(shrink, state.line - 1, after), _FIRST)
        shortened = state.going & (state.line < _FIRST) & (taken & quieter).any(-1)
        shortest = xp.where(shortened, state.line, state.shortest)
        arrays = choose(
            state.going[..., None],
            (noise, extent, constant, state.terraced | line.terraced, exposed),
            state[:5],
        )
        return _Lines(
            *arrays,
            shortest,
            upcoming,
            state.stage + 1,
            state.going & going,
            state.spent + line.spent,
        )

    going, zeros = unknown.any(-1), xp.zeros_like(value + unknown)
    index, none = xp.where(flat.any(-1), _WIDEST, _FIRST), xp.zeros(going.shape, int)
    unmarked = zeros > 0
    start = _Lines(
        zeros, zeros, unmarked, unmarked, unmarked, none + _FIRST, index, none, going, none
    )
    ended = repeat(lambda state: state.going, step, start)
    haste = xp.where(ended.shortest < _FIRST, relatives[ended.shortest], np.inf)[..., None]
    return Noise(
        xp.where(ended.noise > 0, ended.noise, 0),
        ended.exposed,
        ended.constant,
        ended.terraced,
        haste,
        ended.spent,
    )
