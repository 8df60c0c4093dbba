"""A probe: four values along one coordinate, and the quartic through them and the centre."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace

NODES = 4

# In radii. Even steps could fall in step with a rounded function, which would then look straight.
CENTRAL = np.array([[-1.9319], [-1], [1], [1.9319]])
ONE_SIDED = np.array([[0.4714], [1], [1.5275], [1.9319]])


class Quartic(NamedTuple):
    """For the powers 1 to 4: coefficients `(..., m, n)`, and their noise gains `(..., 1, n)`."""

    terms: list[Array]
    gains: list[Array]


def fit_quartic(nodes: Array, changes: Array) -> Quartic:
    """Fit through the origin and `changes`, `(..., 4, m, n)`, at `nodes`, `(..., 4, n)`."""
    xp, places = namespace(nodes, changes), [nodes[..., i, None, :] for i in range(NODES)]
    weights = []
    for i, node in enumerate(places):
        # The coefficients of Lagrange's polynomial t (t - a) (t - b) (t - c).
        a, b, c = others = places[:i] + places[i + 1 :]
        pairs = sum(p * q for p, q in itertools.combinations(others, 2))
        divisor = node * (node - a) * (node - b) * (node - c)
        weights.append([w / divisor for w in (-a * b * c, pairs, -(a + b + c), 1)])
    powers = list(zip(*weights, strict=True))
    terms = [sum(w * changes[..., i, :, :] for i, w in enumerate(power)) for power in powers]
    # Each change also carries the noise of the value at the origin.
    return Quartic(terms, [xp.sqrt(sum(w**2 for w in power) + sum(power) ** 2) for power in powers])
