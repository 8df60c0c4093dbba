"""The size and layout of a tile, from what tracing shows of the function's work and memory."""

import math
import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex

# The size of the widest array of a tile. On a CPU, XLA splits an operation over the cores only if
# it is large, but a few such arrays must fit the cache, and stay below the 32 MiB at which glibc
# maps fresh pages for every call. An accelerator wants all that it can get.
CPU_TILE_BYTES = 2**22
ACCELERATOR_TILE_BYTES = 2**28

# Where every core is a device of a mesh, nothing needs splitting and a tile can stay near its core.
_CORE_TILE_BYTES = 2**16
_CORE_TILE_POINTS = 8

# XLA hands reductions of this many numbers to a library that is slow on short axes, and fuses
# smaller ones. If short reductions are much of the work, one core on small tiles beats a few cores.
_FUSED_NUMBERS = 4096
_SHORT_AXIS = 24
_REDUCTION_SHARE = 1 / 12
_FEW_CORES = 4

# Rough costs a number, for that share. On small tiles, exp is as dear as a cosine.
_FREE = {"broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "slice", "squeeze"}
_CHEAP = {"abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub"}
_CHOICES = {"eq", "ge", "gt", "le", "lt", "ne", "select_n"}
_VECTORISED = {"dot_general", "logistic", "rsqrt", "sqrt", "tanh"}
_COSTS = (
    dict.fromkeys(_FREE, 0) | dict.fromkeys(_CHEAP | _CHOICES, 1) | dict.fromkeys(_VECTORISED, 3)
)
_DEAR_COST = 30
_UNKNOWN_LOOP_LENGTH = 20

# jaxlib splits a batch of factorisations over XLA's threads from this many flops, and blocks one
# more to wait for them. On few cores, two or three such batches block every thread for good.
_UNSPLIT_FLOPS = 200_000

# The flops of factorising an m by m matrix, over m³: high enough for complex numbers too.
_FACTORISATIONS = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve"], 3),
    **dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], 12),
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 75),
}


class _Operation(NamedTuple):
    """One operation at one vertex: its widest array, and its cost over all repeats."""

    numbers: int
    bytes: int
    cost: int
    reduces: bool
    factorising_flops: int = 0


def _numbers(variable: Any) -> int:
    return int(math.prod(getattr(variable.aval, "shape", ())))


def _bytes(variable: Any) -> int:
    return (
        _numbers(variable) * variable.aval.dtype.itemsize if hasattr(variable.aval, "dtype") else 0
    )


def _factorising_flops(equation: Any) -> int:
    if equation.primitive.name not in _FACTORISATIONS:
        return 0
    side = min(equation.invars[0].aval.shape[-2:])
    numbers = max(map(_numbers, [*equation.invars, *equation.outvars]))
    return int(_FACTORISATIONS[equation.primitive.name] * numbers * side)


def _cores() -> int:
    """Return the cores that this process may use, which is how many threads XLA starts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _operations(jaxpr: Any, seeds: Iterable[Any], repeats: int = 1) -> Iterator[_Operation]:
    """Yield the operations of `jaxpr` whose results differ between vertices."""
    varying = set(seeds)
    for equation in jaxpr.eqns:
        flags = [isinstance(v, jex.Var) and v in varying for v in equation.invars]
        if not any(flags) or not equation.outvars:
            continue
        varying.update(equation.outvars)
        name, bodies = equation.primitive.name, list(jex.jaxprs_in_params(equation.params))
        inner_product = name == "dot_general" and _numbers(equation.outvars[0]) == 1
        reduces = name.startswith("reduce_") or inner_product
        widest = max(equation.invars if reduces else equation.outvars, key=_bytes)
        cost = 0 if bodies else 1 if reduces else _COSTS.get(name, _DEAR_COST)
        # With a fixed matrix, vmap makes one wide solve and no batch.
        flops = _factorising_flops(equation) if flags[0] else 0
        numbers = _numbers(widest)
        yield _Operation(numbers, _bytes(widest), repeats * cost * numbers, reduces, flops)

        length = _UNKNOWN_LOOP_LENGTH if name == "while" else equation.params.get("length", 1)
        for body in bodies:
            # Operands line up from the end. A loop's state may start out equal at all
            # vertices and part later, so count whatever has the type of a result.
            carried = [variable.aval for variable in body.outvars]
            pairs = zip(reversed(body.invars), reversed(flags), strict=False)
            inner = (v for v, flag in pairs if flag or v.aval in carried)
            yield from _operations(body, inner, repeats * length)


def choose_capacity(jaxpr: Any, perturbed: Iterable[int], mesh: jax.sharding.Mesh | None) -> int:
    """Return the points in a tile on one device, when the `perturbed` inputs of `jaxpr` vary."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    seeds = [inputs[i] for i in perturbed]
    point = _Operation(sum(map(_numbers, seeds)), sum(map(_bytes, seeds)), 0, False)
    operations = [point, *_operations(jaxpr, seeds)]
    widest = max(1, *(operation.bytes for operation in operations))
    on_cpu = (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu"
    capacity = (CPU_TILE_BYTES if on_cpu else ACCELERATOR_TILE_BYTES) // widest

    cores, numbers = _cores(), max(1, *(operation.numbers for operation in operations))
    reducing = sum(operation.cost for operation in operations if operation.reduces)
    mostly_reduces = reducing > _REDUCTION_SHARE * sum(operation.cost for operation in operations)
    if on_cpu and cores <= _FEW_CORES and numbers <= _SHORT_AXIS and mostly_reduces:
        capacity = (_FUSED_NUMBERS - 1) // numbers
    elif on_cpu and mesh is not None and mesh.size >= max(2, cores):
        capacity = min(capacity, max(_CORE_TILE_BYTES // widest, _CORE_TILE_POINTS))
    flops = max(operation.factorising_flops for operation in operations)
    if on_cpu and cores <= _FEW_CORES and flops:
        capacity = min(capacity, _UNSPLIT_FLOPS // flops)
    # A sharded batch needs a point on every device.
    return max(capacity, jax.device_count())


def vertex_axis(n: int, vertices: int) -> int:
    """Return on which axis a tile holds its vertices: 0 for rows, or 1 for columns.

    XLA vectorises along the last axis. A function slices and reduces its coordinates, but
    treats all vertices alike, so they serve better there if there are enough of them.
    """
    return int(vertices >= min(n, 64) > _SHORT_AXIS)
