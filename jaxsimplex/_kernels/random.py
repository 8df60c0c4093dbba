"""Randomly turned simplices, whose gradients average to that of a Gaussian smoothing."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels.gradients import contract
from jaxsimplex._kernels.simplex import arms


def random_simplex(key: jax.Array, n: int, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    """Return unit arms under a Haar-random rotation, and a radius.

    A simplex of radius r gives, on average, the gradient of the mean over the ball of radius r.
    A standard Gaussian is the mixture of such balls in which r is chi with n + 2 degrees of
    freedom.
    """
    turn_key, radius_key = jax.random.split(key)
    rotation = jax.random.orthogonal(turn_key, n, dtype=dtype)
    radius = jnp.linalg.norm(jax.random.normal(radius_key, (n + 2,), dtype))
    return contract(arms(n, dtype=dtype), rotation), radius
