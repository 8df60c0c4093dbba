"""How many points a tile holds, from what tracing shows of the function's working memory."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.extend.core as jex

# The size of the widest array of a tile. On a CPU it should stay in the cache, yet be large
# enough for XLA to split each operation over the cores. An accelerator wants all it can get.
CPU_TILE_BYTES = 2**21
ACCELERATOR_TILE_BYTES = 2**28

# A large constant, such as a weight matrix, is read once a tile, so tiles grow to match it.
_MAX_CPU_TILE_BYTES = 2**24


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return int(math.prod(aval.shape) * aval.dtype.itemsize) if hasattr(aval, "shape") else 0


def _inputs(jaxpr: Any) -> list[Any]:
    return [*jaxpr.constvars, *jaxpr.invars]


def _arrays(jaxpr: Any, seeds: Iterable[Any]) -> Iterator[tuple[int, bool]]:
    """Yield the size of each array in `jaxpr`, and whether it differs between vertices."""
    varying = set(seeds)
    yield from ((_bytes(variable), variable in varying) for variable in _inputs(jaxpr))
    for equation in jaxpr.eqns:
        flags = [isinstance(v, jex.Var) and v in varying for v in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        yield from ((_bytes(variable), True) for variable in equation.outvars)
        for inner in jex.jaxprs_in_params(equation.params):
            # Operands line up from the end. A loop's state may start out equal at all
            # vertices and part later, so count whatever has the type of a result.
            carried = [variable.aval for variable in inner.outvars]
            pairs = zip(reversed(inner.invars), reversed(flags), strict=False)
            yield from _arrays(inner, (v for v, flag in pairs if flag or v.aval in carried))


def choose_capacity(jaxpr: Any, perturbed: Iterable[int], platform: str) -> int:
    """Return the points in a tile, when the `perturbed` inputs of `jaxpr` vary."""
    inputs = _inputs(jaxpr)
    seeds = [inputs[i] for i in perturbed]
    arrays = list(_arrays(jaxpr, seeds))
    widest = max(8, sum(map(_bytes, seeds)), *(size for size, varies in arrays if varies))
    shared = max((size for size, varies in arrays if not varies), default=0)
    budget = ACCELERATOR_TILE_BYTES
    if platform == "cpu":
        budget = min(max(CPU_TILE_BYTES, shared), _MAX_CPU_TILE_BYTES)
    # A sharded batch needs a point on every device.
    return max(budget // widest, jax.device_count())
