"""A complex array as a real one, with its two parts on a last axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace


def is_complex(leaf: Any) -> bool:
    if isinstance(leaf, complex):
        return True
    return hasattr(leaf, "dtype") and bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def to_pairs(leaf: Any) -> Array:
    """Split a complex leaf, and leave any other as it is."""
    if not is_complex(leaf):
        return leaf
    xp = namespace(leaf)
    return xp.stack([xp.real(leaf), xp.imag(leaf)], -1)


def from_pairs(pairs: Array) -> Array:
    """Join the parts without arithmetic, in which an infinite one would spoil the other."""
    if isinstance(pairs, jax.Array):
        return jax.lax.complex(pairs[..., 0], pairs[..., 1])
    return np.ascontiguousarray(pairs).view(np.result_type(pairs, np.complex64))[..., 0]
