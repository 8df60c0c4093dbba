"""The size of a tile, from what tracing shows of the function's work and memory."""

import os
from collections.abc import Sequence

import jax

from jaxsimplex._kernels.releases import hands_off_reductions
from jaxsimplex._traced.sharing.work import Operation

# The size of the widest array of a tile. On a CPU, XLA splits an operation over the cores only if
# it is large, but a few such arrays must fit the cache, and stay below the 32 MiB at which glibc
# maps fresh pages for every call. An accelerator wants all that it can get.
CPU_TILE_BYTES = 2**22
ACCELERATOR_TILE_BYTES = 2**28

# An array that XLA will probably never store may be larger.
_FUSABLE_TILE_BYTES = 2**24

# Where every core is a device of a mesh, nothing needs splitting and a tile can stay near its core.
_CORE_TILE_BYTES = 2**16
_CORE_TILE_POINTS = 8

# A newer XLA hands reductions of this many numbers to a library that is slow on short axes, and
# fuses smaller ones. If they are much of the work, one core on small tiles beats a few cores.
_FUSED_NUMBERS = 4096
_SHORT_AXIS = 24
_REDUCTION_SHARE = 1 / 12
_FEW_CORES = 4

# jaxlib splits a batch of factorisations over XLA's threads from this many flops, and blocks one
# more to wait for them. On few cores, two or three such batches block every thread for good.
_UNSPLIT_FLOPS = 200_000


def _cores() -> int:
    """Return how many threads XLA starts: as it is told, or one for each core that it may use."""
    for name in ("PJRT_NPROC", "NPROC"):
        if (count := os.environ.get(name, "").strip()).isdigit():
            return max(1, int(count))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_capacity(
    operations: Sequence[Operation], mesh: jax.sharding.Mesh | None, on_cpu: bool
) -> int:
    """Return the points in a tile on one device, given the `operations` of one."""
    widest = max(1, *(operation.bytes for operation in operations))
    # A sharded batch needs a point on every device.
    fewest = jax.device_count()
    if not on_cpu:
        return max(ACCELERATOR_TILE_BYTES // widest, fewest)
    stored = max([1, *(operation.bytes for operation in operations if not operation.fusable)])
    capacity = min(CPU_TILE_BYTES // stored, _FUSABLE_TILE_BYTES // widest)

    cores, numbers = _cores(), max(1, *(operation.numbers for operation in operations))
    reducing = sum(operation.cost for operation in operations if operation.reduces)
    mostly_reduces = reducing > _REDUCTION_SHARE * sum(operation.cost for operation in operations)
    is_short = numbers <= _SHORT_AXIS and hands_off_reductions()
    if cores <= _FEW_CORES and is_short and mostly_reduces:
        capacity = (_FUSED_NUMBERS - 1) // numbers
    elif mesh is not None and mesh.size >= max(2, cores):
        capacity = min(capacity, max(_CORE_TILE_BYTES // widest, _CORE_TILE_POINTS))
    flops = max(operation.factorising_flops for operation in operations)
    if cores <= _FEW_CORES and flops:
        capacity = min(capacity, _UNSPLIT_FLOPS // flops)
    return max(capacity, fewest)
