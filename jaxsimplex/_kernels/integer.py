"""Regular simplices whose vertices are integers."""

import math

import jax
import jax.numpy as jnp

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import own_arithmetic
from jaxsimplex._kernels.simplex import Corners, check_size, pick_vertex


def _is_square(number: int) -> bool:
    return math.isqrt(number) ** 2 == number


@own_arithmetic()
def integer_simplex(n: int, *, orientation: int = -1) -> jax.Array:
    """Return the aligned regular simplex about 0 with the smallest integer vertices.

    Args:
        n: The dimension; `n + 1` must be a square.
        orientation: As in `arms`.

    Returns:
        The vertices as rows, of shape `(n + 1, n)`.

    Examples:
        >>> jsx.integer_simplex(3, orientation=1).tolist()
        [[1, -1, -1], [-1, 1, -1], [-1, -1, 1], [1, 1, 1]]
    """
    n = checks.check_count("n", n)
    sign = checks.check_orientation(orientation)
    check_size(n)
    root = math.isqrt(n + 1)
    if not _is_square(n + 1):
        raise ValueError(
            f"n={n} has no aligned integer simplex, because n + 1 is not a square. "
            f"Use one such as n={(root + 1) ** 2 - 1}, or arms(n) for float vertices."
        )
    # The arms times n * root / alpha.
    entries = (-(root + sign), n * root - (root + sign), sign * n)
    corners = Corners(*(jnp.full(n, entry // math.gcd(*entries), int) for entry in entries))
    return jnp.asarray(pick_vertex(corners, jnp.arange(n + 1)[:, None]))


def integer_simplex_exists(n: int) -> bool:
    """Return whether any regular simplex in n dimensions has integer vertices.

    This is Schoenberg's criterion (1937). Such a simplex need not be aligned.

    Examples:
        >>> [n for n in range(1, 12) if jsx.integer_simplex_exists(n)]
        [1, 3, 7, 8, 9, 11]
    """
    n = checks.check_count("n", n)
    if n % 2 == 0:
        return _is_square(n + 1)
    return n % 4 == 3 or any(_is_square(n + 1 - a * a) for a in range(math.isqrt(n + 1) + 1))
