"""One computation with two plans: one for a CPU, and one for an accelerator.

Tracing does not show where a program will run, since its data may lie off the default backend,
or it may be exported. `lax.platform_dependent` chooses at lowering, but traces both plans every
time. The primitive in here holds the trace of the likely plan alone, and traces the other only if
it is lowered for the other kind of platform.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import mlir

from jaxsimplex._kernels.arrays import Array, PyTree, is_tracer, own_arithmetic
from jaxsimplex._kernels.releases import lowers_its_jaxpr
from jaxsimplex._traced.sharing.graph import call_jaxpr

Planned = Callable[..., list[Array]]
"""Called as `function(on_cpu, *arrays)`. Its results have the same types under both plans."""


def likely_on_cpu(tree: PyTree = (), mesh: jax.sharding.Mesh | None = None) -> bool:
    """Go by the mesh, or else by the concrete arrays in `tree`, or else by the default backend."""
    if mesh is not None:
        return bool(mesh.devices.flat[0].platform == "cpu")
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_tracer(x))
    platforms = {device.platform for array in arrays for device in array.devices()}
    return (platforms or {jax.default_backend()}) == {"cpu"}


def by_platform(function: Planned, likely: bool, *arrays: Array) -> list[Array]:
    """Return `function(on_cpu, *arrays)`, where `on_cpu` is `likely` to be that.

    It has no rule for `vmap` or autodiff, so call it where `custom_vmap` and `seal` stop those.
    """
    traced = jax.make_jaxpr(functools.partial(function, likely))(*arrays)
    params = {"jaxpr": traced.jaxpr, "likely": likely, "function": function}
    return list(_by_platform.bind(*traced.consts, *arrays, **params))


def _run(
    on_cpu: bool, *operands: Array, jaxpr: Any, likely: bool, function: Planned
) -> Sequence[Array]:
    if on_cpu == likely:
        return call_jaxpr(jaxpr, *operands)
    with own_arithmetic():
        return function(on_cpu, *operands[len(jaxpr.constvars) :])


_by_platform = jex.Primitive("jaxsimplex_by_platform")
_by_platform.multiple_results = True
_by_platform.def_impl(lambda *arrays, **params: _run(likely_on_cpu(arrays), *arrays, **params))
_by_platform.def_effectful_abstract_eval(
    lambda *types, jaxpr, **_: ([result.aval for result in jaxpr.outvars], jaxpr.effects)
)
mlir.register_lowering(_by_platform, mlir.lower_fun(functools.partial(_run, True)), "cpu")
mlir.register_lowering(_by_platform, mlir.lower_fun(functools.partial(_run, False)))
lowers_its_jaxpr(_by_platform)
