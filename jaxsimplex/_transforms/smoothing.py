"""`smooth`: the derivative of a Gaussian smoothing, for functions that jump."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, PyTree, own_arithmetic
from jaxsimplex._kernels.gradients import contract, gradient_from_arms
from jaxsimplex._kernels.random import random_simplex
from jaxsimplex._plan.directions import of_groups
from jaxsimplex._plan.options import Method, check_numbers, is_positive
from jaxsimplex._plan.problem import CallArrays
from jaxsimplex._plan.random_frames import Deal, deal
from jaxsimplex._plan.requests import SmoothingRequest
from jaxsimplex._transforms.arguments import OptionLayer, check_argnums
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.jvp import apply_blocks
from jaxsimplex._transforms.primitives import Arrays
from jaxsimplex._transforms.randomised import (
    as_vector,
    check_key,
    layouts,
    only_once,
    with_estimate,
    without_row,
)
from jaxsimplex._transforms.wrappers import Randomised, prepare

# A random rotation costs O(n³) work and O(n²) memory.
MAX_DIMENSION = 1024
MAX_ENTRIES = 2**28

_BY_SIGMA = (
    "A derivative by sigma is asked for, but smooth gives only those by argnums. "
    "Apply jax.lax.stop_gradient to sigma."
)


def _check_inputs(call: FlatCall, request: SmoothingRequest, samples: int) -> None:
    n = request.dimension
    if n > MAX_DIMENSION or samples * (n + 1) * n > MAX_ENTRIES:
        raise ValueError(
            f"argnums and directions give simplices of n={n} dimensions, with samples={samples}. "
            f"Each is a random n by n rotation, so smooth takes n up to {MAX_DIMENSION} and "
            "samples * n² up to 2**28. Set directions to a few, or average over keys."
        )
    for i in request.inputs.indices:
        if call.row.radius[i] is None:
            raise ValueError(f"sigma is None for {call.program.leaves[i].name}. Give it a width.")


def _slopes(
    call: FlatCall, request: SmoothingRequest, row: CallArrays, key: Array, dealt: Deal | None
) -> Array:
    """Return the mean slopes `(m, dimension)` of the request's simplices, in units of sigma."""
    draw = functools.partial(random_simplex, n=request.dimension, dtype=request.inputs.dtype)
    arms, radii = jax.vmap(draw)(jax.random.split(key, request.samples))
    offsets = (radii[:, None, None] * arms).reshape(-1, request.dimension)
    [differences] = call.program.derived(request).run(
        row._replace(offsets=(offsets, dealt)), frozenset()
    )
    mean = jax.vmap(gradient_from_arms)(arms, differences, radii).mean(0)
    return jnp.where(jnp.isfinite(mean), mean, np.nan)


def _in_a_subspace(
    call: FlatCall, request: SmoothingRequest, row: CallArrays, key: Array
) -> Arrays:
    """Draw all but a few random directions from the Gaussian, and put a simplex into those."""
    inputs, count, dtype = request.inputs, request.tangents, request.inputs.dtype
    deal_key, normal_key, simplex_key = jax.random.split(key, 3)
    groups, draws = deal(deal_key, inputs.size, count)
    members = (inputs.size // count + (np.arange(count) < inputs.size % count)).astype(dtype)
    lengths = of_groups(np.sqrt(members), groups)
    units = jnp.where(draws < 0, -1, 1).astype(dtype) / lengths
    dealt, normal = Deal(groups, units, units), jax.random.normal(normal_key, (inputs.size,), dtype)
    across, sigma = (
        normal - dealt.vector(dealt.components(normal, count)),
        inputs.join(row.radius, dtype),
    )
    base = inputs.split_and_cast(inputs.join(row.leaves, dtype) + sigma * across)
    row = row.with_leaves(inputs.indices, base)
    return [
        _slopes(call, request, row, simplex_key, Deal(groups, units)) * members,
        groups,
        units / sigma,
    ]


def _smoothed(call: FlatCall, key: jax.Array, samples: int, directions: int | None) -> Arrays:
    inputs, outputs = layouts(call)
    count = directions if directions is not None and directions < inputs.size else 0
    request = SmoothingRequest(
        Method(),
        call.program.results,
        inputs,
        outputs,
        tangents=count,
        samples=1 if count else samples,
    )
    _check_inputs(call, request, samples)
    # The key rides in the place of the offsets that will be drawn from it.
    whole, call = call.row._replace(offsets=key, noise=()), without_row(call)

    @own_arithmetic()
    def factors(row: CallArrays) -> Arrays:
        if count:
            each = functools.partial(_in_a_subspace, call, request, row)
            return jax.vmap(each)(jax.random.split(row.offsets, samples))
        slopes = _slopes(call, request, row, row.offsets, None)
        return outputs.blocks(inputs, slopes / inputs.join(row.radius, inputs.dtype))

    def push(row: CallArrays, tangents: CallArrays) -> tuple[None, Arrays]:
        found = only_once("smooth", factors, row)
        if not count:
            return None, apply_blocks(
                outputs.specs, found, [tangents.leaves[i] for i in inputs.indices]
            )
        with own_arithmetic():
            vector = as_vector(inputs, tangents)
            slopes, groups, duals = found
            parts = jax.vmap(lambda dealt: dealt.components(vector, count))(
                Deal(groups, None, duals)
            )
            return None, outputs.split_and_cast(jax.vmap(contract)(slopes, parts).mean(0))

    return with_estimate(call, whole, frozenset(), push, _BY_SIGMA)


def smooth(
    fun: Callable[..., Any],
    sigma: PyTree,
    *,
    argnums: int | Sequence[int] = 0,
    samples: int = 1,
    directions: int | None = None,
) -> Callable[..., Any]:
    """Give a function that jumps the derivative of its Gaussian smoothing.

    The smoothing is `E[fun(x + sigma * Z)]`, for standard normal Z. Its derivative is estimated
    without bias on randomly turned simplices, for `samples * (n + 1)` evaluations. Smooth the
    final scalar: a loss of a smoothed function is not the smoothed loss.

    Args:
        fun: A function that JAX can trace, or a `blackbox` without bounds.
        sigma: The standard deviation: a scalar, or per coordinate. It may be traced.
        argnums: The arguments of `fun` to smooth over. Above 1024 numbers, set `directions`.
        samples: The number of simplices to average.
        directions: If set, each simplex spans so many random dimensions, and costs one evaluation
            more than that. Any n will then do, in O(n) memory a sample, at a larger variance.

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
    directions = None if directions is None else checks.check_count("directions", directions)
    if isinstance(target, BoxSettings):
        bounds = [each.options["bounds"] for each in target.layers if "bounds" in each.options]
        if bounds and bounds[-1] is not None:
            raise ValueError(
                "fun is a black box with bounds, but a Gaussian has none. Drop bounds, and clip "
                "or transform the arguments inside the function."
            )
    layer = OptionLayer(layer.argnums, {"radius": sigma, "bounds": None})

    def smoothed(key: jax.Array, /, *args: Any, **kwargs: Any) -> Any:
        key = check_key(key)
        call = bind(target, layer, args, kwargs, wraps=True, radius_name="sigma")
        return call.output.rebuild(_smoothed(call, key, count, directions))

    return Randomised(smoothed)
