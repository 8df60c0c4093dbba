"""Telling noise from a smooth trend in values along a line. NumPy only."""

from typing import NamedTuple

import numpy as np

_MAX_DEGREE = 6


def noise_level(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the noise in each column of `values`: 0 if the line is too short, NaN if too long.

    As in Moré and Wild's "Estimating Computational Noise", remove trends of rising degree until
    what is left stops falling. Least squares stands in for their differences, so the spacing
    may be uneven: even steps can fall in step with a function that rounds its result.
    """
    finite = np.isfinite(values).all(0)
    changes = np.where(finite, values, 0) - np.where(finite, values[0], 0)
    extent = np.maximum(abs(changes).max(0), np.finfo(float).tiny)  # Keeps the squares in range.
    basis = np.linalg.qr(np.vander(2 * positions - 1, len(positions), increasing=True))[0]
    squares = (basis.T @ (changes / extent)) ** 2
    levels = np.sqrt([squares[degree + 1 :].mean(0) for degree in range(_MAX_DEGREE + 1)])
    level_off = levels[:-2] <= 3 * levels[2:]
    noise = extent * np.take_along_axis(levels, level_off.argmax(0)[None] + 1, axis=0)[0]
    too_short = (np.diff(changes, axis=0) == 0).mean(0) >= 0.5
    return np.where(finite & too_short, 0, np.where(finite & level_off.any(0), noise, np.nan))


class Polynomial(NamedTuple):
    """Coefficients `(n, k, m)` of the powers 1 to k, and the noise gain `(n, k, 1)` of each."""

    coefficients: np.ndarray
    gains: np.ndarray


def interpolate(nodes: np.ndarray, changes: np.ndarray) -> Polynomial:
    """Fit n polynomials through the origin and `changes` `(n, k, m)` at `nodes` `(n, k)`."""
    inverse = np.linalg.pinv(nodes[..., None] ** np.arange(1, nodes.shape[-1] + 1))
    # Each change also carries the noise of the value at the origin.
    gains = np.sqrt((inverse**2).sum(-1) + inverse.sum(-1) ** 2)
    return Polynomial(inverse @ changes, gains[..., None])
