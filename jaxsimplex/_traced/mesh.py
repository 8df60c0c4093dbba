"""Splitting the vertices of one derivative over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsimplex._kernels.arrays import Array, PyTree, partition


def _is_jax_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array)


def share_vertices(
    function: Callable[[PyTree, Array], Array], tree: PyTree, count: int, share: int, mesh: Mesh
) -> Array:
    """Give each device `share` of the `count` vertices, and gather their values on all.

    `function(tree, indices)` returns values of shape `(k, len(indices), m)`.
    """
    arrays, merge = partition(tree, _is_jax_array)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    if not any(other.explicit_axes for other in meshes):
        # Nothing around has explicit shardings, so the result must not bring any in.
        mesh = Mesh(mesh.devices, mesh.axis_names)
    axes = tuple(mesh.axis_names)
    if mesh.explicit_axes:
        everywhere = jax.NamedSharding(mesh, PartitionSpec())
        arrays = [jax.sharding.reshard(array, everywhere) for array in arrays]

    def on_device(*arrays: Array) -> Array:
        if not set(axes) <= set(jax.sharding.get_abstract_mesh().manual_axes):
            raise ValueError(
                "mesh splits vertices over an axis along which the batch is already sharded. "
                "Drop mesh: a sharded batch uses those devices as it is."
            )
        indices = jax.lax.axis_index(axes) * share + jnp.arange(share, dtype=np.int32)
        # Unused places repeat a real vertex, so that the bounds hold there too.
        values = function(merge(arrays), jnp.minimum(indices, count - 1))
        return jax.lax.all_gather(values, axes, axis=1, tiled=True)[:, :count]

    whole = PartitionSpec()
    split = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    # Outside jit, shard_map would run one operation at a time.
    return jax.jit(split)(*arrays)


def naming(mesh: Mesh) -> Any:
    """Return a small jaxpr that runs on the mesh."""
    nothing = lambda _, indices: indices.reshape(1, 1, 1)
    return jax.make_jaxpr(lambda: share_vertices(nothing, (), 1, 1, mesh))().jaxpr
