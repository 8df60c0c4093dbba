"""All that differs between the releases of JAX which this package supports."""

import inspect
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import mlir, partial_eval
from jaxlib.version import __version__ as jaxlib_version

from jaxsimplex._kernels.arrays import Array


def set_current_trace(trace: Any) -> Any:
    home: Any = jex if hasattr(jex, "set_current_trace") else jax.core
    return home.set_current_trace(trace)


def register_rule(table: str, primitive: jex.Primitive, rule: Callable[..., Any]) -> bool:
    """Put a rule into a table of JAX's partial evaluation, and say whether there is one."""
    rules = getattr(partial_eval, table, None)
    if rules is not None:
        rules[primitive] = rule
    return rules is not None


def bind_again(equation: Any, arrays: Sequence[Array], params: dict[str, Any]) -> Any:
    found = equation.primitive.get_bind_params(params)
    # Older releases hand the functions of a call over apart from its other parameters.
    functions, params = found if isinstance(found, tuple) else ((), found)
    with equation.ctx.manager:
        return equation.primitive.bind(*functions, *arrays, **params)


def varying_axes(kind: Any) -> frozenset[Any]:
    """Return the axes of a `shard_map` over which an array of this type differs between devices."""
    return frozenset(kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", ()))


def vary(array: Array, axes: frozenset[Any]) -> Array:
    """Type `array` as one that differs over those axes too."""
    if not axes or not (missing := tuple(axes - varying_axes(jax.typeof(array)))):
        return array
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(array, missing, to="varying")
    return getattr(jax.lax, "pvary")(array, missing)  # noqa: B009


def vary_alike(arrays: Sequence[Array]) -> list[Array]:
    axes = frozenset[Any]().union(*map(varying_axes, map(jax.typeof, arrays)))
    return [vary(array, axes) for array in arrays]


def miscompiles_products() -> bool:
    """Say whether this is the jaxlib that gives wrong batched products on a CPU."""
    is_off = "--xla_cpu_experimental_ynn_fusion_type=" in os.environ.get("XLA_FLAGS", "").split()
    return jaxlib_version == "0.10.2" and not is_off and jax.default_backend() == "cpu"


def _is_at_least(*release: int) -> bool:
    return tuple(map(int, re.findall(r"\d+", jaxlib_version)[:3])) >= release


def hands_off_reductions() -> bool:
    """Say whether XLA gives large reductions on a CPU to a library that is slow on short axes."""
    return _is_at_least(0, 10, 2)


def vectorises_short_rows() -> bool:
    """Say whether XLA is fast at sines, logarithms and powers over many short rows on a CPU."""
    return _is_at_least(0, 12)


def emit_callback(context: Any, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Lower a call of `function` that has no effect, on NumPy arrays."""
    emit: Any = mlir.emit_python_callback
    kinds = context.avals_in, context.avals_out
    more = {"returns_token": False} if "returns_token" in inspect.signature(emit).parameters else {}
    return emit(context, function, None, operands, *kinds, has_side_effect=False, **more)[0]


def run_with_references(*arrays: Array, function: Callable[..., list[Array]]) -> list[Array]:
    """Call a function that makes mutable references, while it is being lowered."""
    if _is_at_least(0, 10):
        return function(*arrays)
    # These releases remove references while lowering only inside run_state.
    from jax.experimental.pallas import run_state

    def fill(slots: list[Any]) -> None:
        for slot, result in zip(slots, function(*arrays), strict=True):
            slot[...] = result

    blanks = [jnp.zeros(t.shape, t.dtype) for t in jax.eval_shape(function, *arrays)]
    return list(run_state(fill)(blanks))


def lowers_its_jaxpr(primitive: Any) -> None:
    """Newer releases would refuse a jaxpr with high-level primitives, which `lower_fun` expands."""
    primitive.is_high = lambda *types, **params: False
