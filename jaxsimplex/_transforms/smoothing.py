"""`smooth`: the derivative of a Gaussian smoothing, for functions that jump."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, PyTree, own_arithmetic
from jaxsimplex._kernels.gradients import gradient_from_arms
from jaxsimplex._kernels.random import random_simplex
from jaxsimplex._plan.options import check_numbers, is_positive
from jaxsimplex._plan.problem import CallArrays, VectorLayout
from jaxsimplex._plan.requests import SmoothingRequest
from jaxsimplex._transforms.arguments import OptionLayer, check_argnums
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.jvp import apply_blocks, moving_leaves, with_rule
from jaxsimplex._transforms.wrappers import Smoothed, prepare

# A random rotation costs O(n³) work and O(n²) memory.
MAX_DIMENSION = 1024
MAX_ENTRIES = 2**28


def _check_key(key: Any) -> jax.Array:
    dtype, shape = getattr(key, "dtype", None), np.shape(key) if hasattr(key, "shape") else None
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return jnp.asarray(key)
    if dtype == np.uint32 and shape is not None and len(shape) == 1:
        typed: jax.Array = jax.random.wrap_key_data(key)
        return typed
    raise TypeError(
        "key is not a single PRNG key. Call a smoothed function as g(jax.random.key(0), *args), "
        "and use jax.vmap for several keys."
    )


def _check_inputs(call: FlatCall, inputs: VectorLayout, samples: int) -> None:
    n = inputs.size
    if not n:
        raise TypeError("argnums names no float entries to smooth over. Cast integers to float.")
    if n > MAX_DIMENSION or samples * (n + 1) * n > MAX_ENTRIES:
        raise ValueError(
            f"argnums names n={n} numbers, with samples={samples}. Each sample is a random n by n "
            f"rotation, so smooth takes n up to {MAX_DIMENSION} and samples * n² up to 2**28. "
            "Smooth over fewer numbers, or average over keys."
        )
    for i in inputs.indices:
        if call.row.radius[i] is None:
            raise ValueError(f"sigma is None for {call.program.leaves[i].name}. Give it a width.")


def _refuse_derivative(row: CallArrays, tangents: CallArrays) -> Any:
    raise NotImplementedError(
        "smooth estimates first derivatives only, and a second one is asked for. "
        "Apply jax.lax.stop_gradient to the first."
    )


def _smoothed(call: FlatCall, key: jax.Array, samples: int) -> list[Array]:
    program, rules, checked = call.program, call.rules, frozenset[int]()
    inputs = VectorLayout.of(program.leaves, call.chosen)
    outputs = VectorLayout.of_floats(program.results)
    _check_inputs(call, inputs, samples)

    @own_arithmetic()
    def jacobian(row: CallArrays) -> list[Array]:
        draw = functools.partial(random_simplex, n=inputs.size, dtype=inputs.dtype)
        arms, radii = jax.vmap(draw)(jax.random.split(row.offsets, samples))  # type: ignore[arg-type]
        offsets = (radii[:, None, None] * arms).reshape(-1, inputs.size)
        scattered = program.derived(SmoothingRequest(inputs, outputs, samples))
        [differences] = scattered.run(row._replace(offsets=offsets), checked)
        mean = jax.vmap(gradient_from_arms)(arms, differences, radii).mean(0)
        mean = mean / inputs.join(row.radius, inputs.dtype)
        return outputs.blocks(inputs, jnp.where(jnp.isfinite(mean), mean, np.nan))

    def value(row: CallArrays, outermost: bool = False) -> list[Array]:
        def run(row: CallArrays) -> list[Array]:
            results = program.run(row._replace(offsets=None), checked)
            if outermost:
                program.keep(results)
            return results

        return with_rule(run, rule, row)

    def rule(row: CallArrays, tangents: CallArrays) -> tuple[list[Array], dict[int, Array]]:
        if any(tangent is not None for tangent in tangents.radius):
            raise ValueError(
                "A derivative by sigma is asked for, but smooth gives only those by argnums. "
                "Apply jax.lax.stop_gradient to sigma."
            )
        if not moving_leaves(program.leaves, tangents, rules.refusals) or not outputs.indices:
            return value(row), {}
        blocks = with_rule(jacobian, _refuse_derivative, row)
        images = apply_blocks(outputs.specs, blocks, [tangents.leaves[i] for i in inputs.indices])
        return value(row), dict(zip(outputs.indices, images, strict=True))

    # The key rides in the place of the offsets that will be drawn from it.
    return value(call.row._replace(offsets=key, noise=()), outermost=True)


def smooth(
    fun: Callable[..., Any],
    sigma: PyTree,
    *,
    argnums: int | Sequence[int] = 0,
    samples: int = 1,
) -> Callable[..., Any]:
    """Give a function that jumps the derivative of its Gaussian smoothing.

    The smoothing is `E[fun(x + sigma * Z)]`, for standard normal Z. Its derivative is estimated
    without bias on randomly turned simplices, for `samples * (n + 1)` evaluations. Smooth the
    final scalar: a loss of a smoothed function is not the smoothed loss.

    Args:
        fun: A function that JAX can trace, or a `blackbox` without bounds.
        sigma: The standard deviation: a scalar, or per coordinate. It may be traced.
        argnums: The arguments of `fun` to smooth over; at most 1024 numbers in all.
        samples: The number of simplices to average.

    Returns:
        `g(key, *args)`, which has the value of `fun(*args)`. Differentiate it with JAX.

    Examples:
        >>> stairs = jsx.smooth(jnp.floor, sigma=2.0, samples=1000)
        >>> print(f"{jax.grad(stairs, argnums=1)(jax.random.key(0), 0.5):.1f}")
        1.0
    """
    target, layer = prepare(fun, check_argnums(argnums), {})
    if sigma is None:
        raise TypeError("sigma is None, but the smoothing needs a width. Pass a positive number.")
    check_numbers("sigma", sigma, is_positive, "a positive, finite sigma")
    count = checks.check_count("samples", samples)
    if isinstance(target, BoxSettings):
        bounds = [each.options["bounds"] for each in target.layers if "bounds" in each.options]
        if bounds and bounds[-1] is not None:
            raise ValueError(
                "fun is a black box with bounds, but a Gaussian has none. Drop bounds, and clip "
                "or transform the arguments inside the function."
            )
    layer = OptionLayer(layer.argnums, {"radius": sigma, "bounds": None})

    def smoothed(key: jax.Array, /, *args: Any, **kwargs: Any) -> Any:
        key = _check_key(key)
        call = bind(target, layer, args, kwargs, wraps=True, radius_name="sigma")
        return call.output.rebuild(_smoothed(call, key, count))

    return Smoothed(smoothed)
