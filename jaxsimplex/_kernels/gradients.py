"""Gradients from the values at the vertices of a simplex."""

import functools
import math
from typing import Literal

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import (
    Array,
    concrete_to_numpy,
    epsilon,
    namespace,
    own_arithmetic,
)
from jaxsimplex._kernels.simplex import alpha, gamma

# However coarse the rounding, a simplex that is further than this from regular is refused.
_MAX_IRREGULARITY = 0.05

# XLA reduces a short last axis slowly, but fuses a few additions into the work around them.
_SHORT_AXIS = 8


def contract(left: Array, right: Array, axes: int = 1) -> Array:
    """Return `tensordot` at full precision, which accelerators do not give by default."""
    if namespace(left, right) is np:
        return np.tensordot(left, right, axes)
    return jnp.tensordot(left, right, axes, precision=jax.lax.Precision.HIGHEST)


def _total(array: Array) -> Array:
    """Sum over the last axis, and keep it."""
    n = array.shape[-1]
    if namespace(array) is np or n > _SHORT_AXIS:
        return array.sum(-1, keepdims=True)
    return sum((array[..., j : j + 1] for j in range(1, n)), array[..., :1])


def rounded_gradient(differences: Array, step: Array, lean: Array | None) -> Array:
    """Solve, in O(n) along the last axis, through the vertices as they were stored.

    Args:
        differences: The value at vertex j less the value at the last vertex.
        step: `moved - base`.
        lean: `(last - base) / step`, or None where the last vertex is the base.
    """
    if lean is None:
        return differences / step
    # With u = step * gradient, vertex j says u[j] - sum(lean * u) = differences[j].
    shared = _total(lean * differences) / pivot(lean)
    return (differences + shared) / step


def pivot(lean: Array) -> Array:
    """Return the divisor of `rounded_gradient`: NaN if rounding has flattened the simplex."""
    divisor = 1 - _total(lean)
    # Its size is above 1 for every simplex that was planned.
    return namespace(divisor).where(abs(divisor) > 0.1, divisor, np.nan)


def gradient_from_arms(arms: Array, values: Array, radius: Array) -> Array:
    """Return the O(n²) gradient on a regular simplex, from its unit arms."""
    differences = namespace(values).moveaxis(values - values[-1], 0, -1)
    return contract(differences, arms) / (alpha(arms.shape[1]) ** 2 * radius)


@functools.partial(jax.jit, static_argnums=2)
def _aligned_gradient(values: jax.Array, radius: jax.Array, orientation: int) -> jax.Array:
    n = values.shape[0] - 1
    # Subtract first: the expanded form cancels. The last difference is 0, and summing
    # it with the others spares XLA a copy of the slice.
    total = jnp.sum(values - values[n], axis=0)
    gradient = (values[:n] - values[n] - gamma(n, orientation) * total) / (radius * alpha(n))
    return jnp.moveaxis(gradient, 0, -1)


@own_arithmetic()
def aligned_gradient(values: ArrayLike, radius: ArrayLike, *, orientation: int = -1) -> jax.Array:
    """Return the gradient on the aligned regular simplex, in O(n).

    Args:
        values: The values at `vertices(centroid, radius)`, of shape `(n + 1, *out)`.
        radius: The radius of that simplex.
        orientation: Its orientation.

    Returns:
        The gradient, of shape `(*out, n)`.

    Examples:
        >>> points = jsx.vertices([1.0, 2.0], 0.5)
        >>> print(jsx.aligned_gradient(points @ jnp.array([3.0, -1.0]), 0.5).round())
        [ 3. -1.]
    """
    array = checks.float_array("values", values)
    if array.ndim == 0 or array.shape[0] < 2:
        raise ValueError(
            f"values has shape {array.shape}, but a simplex has 2 or more vertices. "
            "Pass shape (n + 1, ...), as jax.vmap(fun)(vertices) gives."
        )
    length = checks.scalar_radius(radius, array.dtype)
    gradient: jax.Array = _aligned_gradient(array, length, checks.check_orientation(orientation))
    return gradient


def _irregularity(arms: Array) -> Array:
    """Return how far unit arms are from those of a regular simplex, in O(n²)."""
    xp, n = namespace(arms), arms.shape[1]
    # The arms of a regular simplex have arms.T @ arms = alpha² I. That product would
    # cost O(n³), so apply it to two vectors that no construction favours.
    probes = np.sin(np.outer(np.arange(1, n + 1) ** 1.5, [1.0, math.e])).astype(arms.dtype)
    echoes = contract(arms.T, contract(arms, probes)) / alpha(n) ** 2
    lengths = xp.sqrt((arms**2).sum(1))
    return xp.maximum(abs(echoes - probes).max(), abs(lengths - 1).max())


@own_arithmetic()
def regular_gradient(
    vertices: ArrayLike,
    values: ArrayLike,
    *,
    centroid: ArrayLike | None = None,
    radius: ArrayLike | None = None,
) -> jax.Array:
    """Return the gradient on a regular simplex that is turned in any way, in O(n²).

    A simplex that is not regular raises `ValueError`, or gives NaN when it is traced.

    Args:
        vertices: The vertices as rows, of shape `(n + 1, n)`.
        values: The values there, of shape `(n + 1, *out)`.
        centroid: The mean of the vertices, if known. It is checked against them.
        radius: Their distance from it, if known. It is checked too.

    Returns:
        The gradient, of shape `(*out, n)`.

    Examples:
        >>> points = jsx.integer_simplex(3)
        >>> print(jsx.regular_gradient(points, points @ jnp.array([1, 2, 3])).round())
        [1. 2. 3.]
    """
    points = concrete_to_numpy(checks.float_array("vertices", vertices))
    if points.ndim != 2 or points.size == 0 or points.shape[0] != points.shape[1] + 1:
        raise ValueError(
            f"vertices has shape {points.shape}, but a simplex has shape (n + 1, n). "
            "Pass vertices as rows, or use simplex_gradient for more points."
        )
    n = points.shape[1]
    array = checks.check_values(values, n + 1, "vertices")
    origin = points[-1] if centroid is None else checks.float_array("centroid", centroid)
    if origin.shape != (n,):
        raise ValueError(
            f"centroid has shape {origin.shape}, but vertices has {n} columns. Pass shape ({n},)."
        )
    # Take the mean of small offsets: that of the vertices themselves is rounded coarsely.
    offsets = points - concrete_to_numpy(origin)
    drift = offsets.mean(0)
    offsets = offsets - drift
    if radius is None:
        extent = abs(offsets).max()  # Keeps the squares from underflow.
        length = extent * ((offsets / extent) ** 2).sum(1).mean() ** 0.5
    else:
        length = abs(checks.scalar_radius(radius, points.dtype))
    arms = offsets / length

    xp, precision = namespace(arms), epsilon(points.dtype)
    rounding = 8 * precision * math.sqrt(n) * abs(points).max() / length
    tolerance = xp.minimum(math.sqrt(precision) + rounding, _MAX_IRREGULARITY)
    misfit = _irregularity(arms)
    if centroid is not None:
        misfit = xp.maximum(misfit, abs(drift).max() / length)
    gradient = checks.require(
        misfit <= tolerance,
        gradient_from_arms(jnp.asarray(arms), jnp.asarray(array), length),
        lambda: (
            f"vertices is not a regular simplex in {points.dtype}, or not one with the centroid "
            f"and radius given: it is off by {misfit:.2g} of its radius. Use simplex_gradient."
        ),
    )
    return jnp.asarray(gradient)


@own_arithmetic()
def simplex_gradient(points: ArrayLike, values: ArrayLike) -> jax.Array:
    """Return the least-squares gradient at `points[0]`, in O(n³).

    Points that do not span all n dimensions raise `ValueError`, or give NaN when traced.

    Args:
        points: Any m ≥ n + 1 points as rows, of shape `(m, n)`.
        values: The values there, of shape `(m, *out)`.

    Returns:
        The gradient, of shape `(*out, n)`.

    Examples:
        >>> print(jsx.simplex_gradient([[0, 0], [1, 0], [1, 2]], [0, 3, 1]).round())
        [ 3. -1.]
    """
    rows = checks.float_array("points", points)
    if rows.ndim != 2 or rows.size == 0 or rows.shape[0] <= rows.shape[1]:
        raise ValueError(
            f"points has shape {rows.shape}, but n dimensions need n + 1 or more points. "
            "Pass them as rows, in shape (m, n) with m > n."
        )
    m, n = rows.shape
    array = checks.check_values(values, m, "points")
    precision = epsilon(rows.dtype)
    with jax.ensure_compile_time_eval(), jax.default_matmul_precision("highest"):
        edges = jnp.asarray(rows[1:] - rows[0])
        # Scale the columns, so that a coordinate's unit does not decide the rank.
        extent = jnp.max(abs(edges), axis=0)
        extent = jnp.where(extent > 0, extent, 1)
        left, singular, right = jnp.linalg.svd(edges / extent, full_matrices=False)
        rounding = precision * math.sqrt(m) * (singular[0] + jnp.max(abs(rows) / extent))
        spans = singular[-1] > rounding
    differences = jnp.moveaxis(array[1:] - array[0], 0, -1)
    gradient = contract(contract(differences, left) / singular, right) / extent
    chex.assert_shape(gradient, (*array.shape[1:], n))
    gradient = checks.require(
        spans,
        gradient,
        lambda: (
            f"points is degenerate: in {rows.dtype} it does not span all {n} dimensions. "
            "Spread the points in every direction, as vertices(centroid, radius) does."
        ),
    )
    return jnp.asarray(gradient)


@own_arithmetic()
def error_bound(
    n: int,
    radius: ArrayLike,
    lipschitz: ArrayLike,
    *,
    at: Literal["centroid", "vertex"] = "centroid",
) -> jax.Array:
    """Return a bound on the norm of the truncation error of one regular simplex gradient.

    Args:
        n: The dimension.
        radius: The radius of the simplex.
        lipschitz: A Lipschitz constant of the true gradient.
        at: Where the true gradient is taken: at the centroid, or at any vertex.

    Examples:
        >>> print(jsx.error_bound(4, 0.5, 3.0), jsx.error_bound(4, 0.5, 3.0, at="vertex"))
        1.5 3.0
    """
    if at not in ("centroid", "vertex"):
        raise ValueError(f"at={at!r} is no place on a simplex. Use 'centroid' or 'vertex'.")
    factor = math.sqrt(checks.check_count("n", n)) / 2 + (at == "vertex")
    constant = concrete_to_numpy(checks.float_array("lipschitz", lipschitz))
    constant = checks.require(
        constant >= 0, constant, lambda: f"lipschitz={lipschitz} is negative or NaN. Use 0 or more."
    )
    return jnp.asarray(factor * constant * abs(checks.signed_length("radius", radius)))
