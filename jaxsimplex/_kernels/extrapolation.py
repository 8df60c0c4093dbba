"""Richardson extrapolation to radius 0."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, namespace, own_arithmetic


def richardson_weights(radii: Array) -> Array:
    """Return the value at 0 of each Lagrange polynomial through `radii`."""
    xp = namespace(radii)
    own = np.eye(len(radii), dtype=bool)
    gaps = xp.where(own, 1, radii[None, :] - radii[:, None])
    return xp.where(own, 1, radii[None, :] / gaps).prod(1)


def extrapolate(gradients: Sequence[Array], weights: Sequence[Array]) -> Array:
    """Return the weighted sum, for weights that sum to 1."""
    first, *others = gradients
    # Subtract first: the weights can be large, and the differences are small.
    return sum((w * (g - first) for w, g in zip(weights[1:], others, strict=True)), first)


@own_arithmetic()
def richardson(
    gradients: ArrayLike | Sequence[ArrayLike], radii: ArrayLike | Sequence[ArrayLike]
) -> jax.Array:
    """Extrapolate k gradients to radius 0, which leaves an error of O(radiusᵏ).

    The simplices must be scalings of one another about the point where the gradient is
    wanted: their centroid, or a vertex that they share.

    Args:
        gradients: Two or more estimates, as a sequence or stacked on the first axis.
        radii: The signed radius of each. No two may be equal.

    Returns:
        A gradient with the shape of one estimate.

    Examples:
        >>> print(jsx.richardson([[3.0], [2.5]], [1.0, 0.5]))
        [2.]
    """
    stack = checks.float_array("gradients", gradients)
    nodes = checks.signed_length("radii", radii)
    if nodes.ndim != 1 or nodes.size < 2 or stack.shape[:1] != nodes.shape:
        raise ValueError(
            f"gradients has shape {stack.shape} and radii has shape {nodes.shape}. "
            "Pass two or more gradients, and one radius for each."
        )
    weights = checks.require(
        (nodes[:, None] == nodes[None, :]).sum() == nodes.size,
        richardson_weights(nodes),
        lambda: f"radii={nodes} repeats a radius. Give each gradient a distinct one.",
    )
    return jnp.asarray(extrapolate(list(jnp.asarray(stack)), list(weights.astype(stack.dtype))))
