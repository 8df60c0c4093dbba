"""How many points a tile holds, from what tracing shows of the function's working memory."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.extend.core as jex

# The size of the widest array of a tile. On a CPU, XLA splits an operation over the cores only if
# it is large, but a few such arrays must fit the cache, and stay below the 32 MiB at which glibc
# maps fresh pages for every call. An accelerator wants all that it can get.
CPU_TILE_BYTES = 2**22
ACCELERATOR_TILE_BYTES = 2**28


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return int(math.prod(aval.shape) * aval.dtype.itemsize) if hasattr(aval, "shape") else 0


def _vertex_arrays(jaxpr: Any, seeds: Iterable[Any]) -> Iterator[int]:
    """Yield the size of each array in `jaxpr` that differs between vertices."""
    varying = set(seeds)
    for equation in jaxpr.eqns:
        flags = [isinstance(v, jex.Var) and v in varying for v in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        yield from map(_bytes, equation.outvars)
        for inner in jex.jaxprs_in_params(equation.params):
            # Operands line up from the end. A loop's state may start out equal at all
            # vertices and part later, so count whatever has the type of a result.
            carried = [variable.aval for variable in inner.outvars]
            pairs = zip(reversed(inner.invars), reversed(flags), strict=False)
            yield from _vertex_arrays(inner, (v for v, flag in pairs if flag or v.aval in carried))


def choose_capacity(jaxpr: Any, perturbed: Iterable[int], platform: str) -> int:
    """Return the points in a tile, when the `perturbed` inputs of `jaxpr` vary."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    seeds = [inputs[i] for i in perturbed]
    widest = max(1, sum(map(_bytes, seeds)), *_vertex_arrays(jaxpr, seeds))
    budget = CPU_TILE_BYTES if platform == "cpu" else ACCELERATOR_TILE_BYTES
    # A sharded batch needs a point on every device.
    return max(budget // widest, jax.device_count())


def vertex_axis(n: int, vertices: int) -> int:
    """Return on which axis a tile holds its vertices: 0 for rows, or 1 for columns.

    XLA vectorises along the last axis. A function slices and reduces its coordinates, but
    treats all vertices alike, so they serve better there if there are enough of them.
    """
    return int(vertices >= min(n, 64) > 16)
