"""`smooth`: the derivative of a Gaussian smoothing, for functions that jump."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.requests import SmoothingRequest
from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import (
    Array,
    PyTree,
    is_tracer,
    namespace,
    own_arithmetic,
    unsharded,
)
from jaxsimplex._kernels.checks import is_noise_level
from jaxsimplex._kernels.gradients import contract
from jaxsimplex._kernels.releases import vary, varying_axes
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._traced.alerts import warn_if
from jaxsimplex._traced.draws import Draws
from jaxsimplex._traced.smoothing import along_offsets, find_splits, values_at_vertices
from jaxsimplex._transforms.arguments import OptionLayer, check_argnums, is_numeric, spec_of
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.options import check_numbers
from jaxsimplex._transforms.primitives import Arrays
from jaxsimplex._transforms.randomised import (
    check_key,
    layouts,
    only_once,
    with_estimate,
    without_arrays,
)
from jaxsimplex._transforms.tracing import Traceable
from jaxsimplex._transforms.wrappers import Randomised, prepare

# A simplex of k dimensions among n takes O(k²n) work, and its k·n numbers are stored.
# Without directions, larger ones are an error. With it, independent draws take their place.
_MAX_FULL_DIMENSION, _MAX_FULL_NUMBERS = 1024, 2**28
_MAX_IN_A_SIMPLEX, _MAX_IN_ALL_SIMPLICES = 2**24, 2**26

_BY_SIGMA = (
    "A derivative by sigma is asked for, but smooth gives only those by argnums. "
    "Apply jax.lax.stop_gradient to sigma."
)
_ALL_STILL = "sigma=0 holds every input still. Give some a positive sigma."
_FAILED = (
    "fun is NaN or infinite at some vertices of smooth. They are left out, which biases the "
    "derivative, and if more than half fail it is NaN. Use a smaller sigma, or let fun return a "
    "finite penalty where it fails."
)


@dataclasses.dataclass(frozen=True)
class _Settings:
    """The options of `smooth` that say which offsets are drawn."""

    samples: int
    directions: int | None
    order: int
    rank: int | None

    def draws(self, call: FlatCall, inputs: VectorLayout) -> Draws:
        n, samples = inputs.size, self.samples
        k, splits = min(self.directions or n, n), (None,) * len(inputs.specs)
        is_full = k == n <= _MAX_FULL_DIMENSION and samples * (n + 1) * n <= _MAX_FULL_NUMBERS
        fits = k * n <= min(_MAX_IN_A_SIMPLEX, _MAX_IN_ALL_SIMPLICES / samples)
        if self.directions is None and not is_full:
            raise ValueError(
                f"argnums gives simplices of n={n} dimensions, with samples={samples}. Each is a "
                f"random n by n rotation, so smooth takes n up to {_MAX_FULL_DIMENSION} and "
                "samples * n² up to 2**28. Set directions, such as directions=255."
            )
        if (is_full or fits) and self.rank is None:
            return Draws(inputs, samples, k, self.order, True, splits)
        found = find_splits(call.program, call.element, inputs) if self.rank else splits
        return Draws(
            inputs, samples, self.directions or n, self.order, False, found, self.rank or 1
        )


def _moving(call: FlatCall) -> VectorLayout:
    """Return the chosen leaves, less those whose sigma is known to be 0."""
    chosen, sigmas = layouts(call)[0], call.element.radius
    call.program.float32(chosen)  # This refuses half precision.
    for i, spec in zip(chosen.indices, chosen.specs, strict=True):
        if sigmas[i] is None:
            raise ValueError(f"sigma is None for {spec.name}. Give it a width, or 0 to hold it.")
    moving = [i for i in chosen.indices if is_tracer(sigmas[i]) or np.any(sigmas[i])]
    if not (inputs := VectorLayout.of(call.program.leaves, moving)).size:
        raise ValueError(_ALL_STILL)
    return inputs


def _is_usable(inputs: VectorLayout, element: CallArrays, received: np.dtype | None) -> Array:
    """Say whether sigma is 0 or moves x, at every coordinate. If it is known not to, raise."""
    usable = np.True_
    for i, spec in zip(inputs.indices, inputs.specs, strict=True):
        x, sigma = element.leaves[i], element.radius[i]
        xp, dtype = namespace(x, sigma), received or spec.dtype
        lost = xp.abs(x) * float(np.finfo(dtype).eps / 2) + float(np.finfo(dtype).tiny)
        fine = (sigma == 0) | (xp.isfinite(sigma) & (sigma > lost))
        if not is_tracer(fine) and not fine.all():
            j = int(np.argmin(fine))
            width, value = (np.broadcast_to(np.asarray(a), spec.shape).flat[j] for a in (sigma, x))
            message = checks.unmoved_message(width, spec.entry_name(j), dtype.type(value), "sigma")
            raise ValueError(f"{message}, and a finite point.")
        usable = usable & fine.all()
    return usable


def _smoothed(call: FlatCall, key: jax.Array, settings: _Settings) -> Arrays:
    inputs, outputs, method = _moving(call), layouts(call)[1], call.rules.method
    request = SmoothingRequest(method, call.program.results, inputs, outputs)
    draws = settings.draws(call, inputs)
    whole, call = call.element._replace(key=key, noise=()), without_arrays(call)

    def sampled(element: CallArrays) -> Arrays:
        """Return the sources of the offsets, and the weight of each in the gradient."""
        with own_arithmetic():
            usable = _is_usable(inputs, element, call.program.receives)
            sources, divisors = draws.sources(element.key, may_keep=method.mesh is None)
        values = values_at_vertices(call.program, request, draws, element.bare(), sources)
        with own_arithmetic():
            weights, failed = draws.weights(values, divisors)
            weights = jnp.where(usable, weights, np.nan)
            return [sources, *warn_if(failed & usable, _FAILED, weights)]

    def push(element: CallArrays, tangents: CallArrays) -> tuple[None, Arrays]:
        sources, weights = only_once("smooth", sampled, element)

        def over_sigma(i: int) -> Array:
            tangent, sigma = tangents.leaves[i], jnp.asarray(element.radius[i], inputs.dtype)
            return unsharded(tangent * jnp.where(sigma == 0, 0, 1 / sigma))

        with own_arithmetic():
            scaled = [None if tangents.leaves[i] is None else over_sigma(i) for i in inputs.indices]
            along = along_offsets(draws, sources, scaled, method)
            return None, outputs.split_and_cast(contract(along, weights))

    return with_estimate(call, whole, frozenset(), push, _BY_SIGMA)


@dataclasses.dataclass(frozen=True)
class _Held:
    """A Python float in a callable pytree, such as a dropout rate: a setting, and no weight."""

    value: float


def _hold_settings(args: PyTree) -> PyTree:
    hold = lambda leaf: _Held(leaf) if type(leaf) is float else leaf
    in_model = lambda node: jax.tree.map(hold, node) if callable(node) else node
    return jax.tree.map(in_model, args, is_leaf=callable)


def _are_integers(result: PyTree) -> bool:
    leaves = [
        leaf for leaf in jax.tree.leaves(result) if hasattr(leaf, "dtype") or is_numeric(leaf)
    ]
    dtypes = [spec_of(leaf, "").dtype for leaf in leaves]
    return all(jnp.issubdtype(dtype, np.integer) or dtype == np.bool_ for dtype in dtypes)


def _for_tracing(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Return `fun` with held floats released, and with floats if all results are integers."""

    @functools.wraps(fun, updated=())
    def traced(*args: Any, **kwargs: Any) -> Any:
        release = lambda leaf: leaf.value if isinstance(leaf, _Held) else leaf
        result = fun(*jax.tree.map(release, args), **kwargs)
        to_float = lambda leaf: jnp.asarray(leaf, float) if is_numeric(leaf) else leaf
        return jax.tree.map(to_float, result) if _are_integers(result) else result

    return traced


def _float_shapes(declared: Any) -> Any:
    """Return a box's `result_shape`, with floats for results that are all integers."""
    if callable(declared):
        return lambda *args, **kwargs: _float_shapes(declared(*args, **kwargs))
    if any(map(checks.is_integer, jax.tree.leaves(declared))):  # A plain shape.
        return declared
    to_float = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(float))
    return jax.tree.map(to_float, declared) if _are_integers(declared) else declared


def _check_box(box: BoxSettings, rank: int | None) -> None:
    bounds = [each.options["bounds"] for each in box.layers if "bounds" in each.options]
    if bounds and bounds[-1] is not None:
        raise ValueError(
            "fun is a black box with bounds, but a Gaussian has none. Drop bounds, and clip "
            "or transform the arguments inside the function."
        )
    if rank is not None:
        raise ValueError(
            f"rank={rank} rewrites the matrix products of a traced function, but fun is a black "
            "box. Drop rank, or smooth a JAX function that calls the box on a network's outputs."
        )


def _check_settings(samples: int, directions: Any, order: int, rank: Any) -> _Settings:
    if not checks.is_integer(order) or order not in (1, 2):
        raise ValueError(f"order={order!r} is not 1 or 2. Use 2 to add the mirrored simplex.")
    if rank is not None and directions is None:
        raise ValueError(
            f"rank={rank!r} needs directions, which sets the number of low-rank changes. "
            "Add one such as directions=255, for 256 evaluations."
        )
    directions = None if directions is None else checks.check_count("directions", directions)
    rank = None if rank is None else checks.check_count("rank", rank)
    return _Settings(checks.check_count("samples", samples), directions, int(order), rank)


def smooth(
    fun: Callable[..., Any],
    sigma: PyTree,
    *,
    argnums: int | Sequence[int] = 0,
    samples: int = 1,
    directions: int | None = None,
    order: int = 1,
    rank: int | None = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Callable[..., Any]:
    """Give a function that jumps the derivative of its Gaussian smoothing.

    The smoothing is `E[fun(x + sigma * Z)]`, for standard normal Z. Its derivative is estimated
    on randomly rotated simplices, for `samples * order * (k + 1)` evaluations, where k is
    `directions` or else the number n of inputs. The estimate is unbiased unless `rank` is set.
    Vertices at which `fun` is not finite are left out, with an `AccuracyWarning`. If more than
    half are, the derivative is NaN. A loss of a smoothed function is not the smoothed loss.

    Args:
        fun: A function that JAX can trace, or a `blackbox` without bounds. If all its results
            are integers or booleans, they are returned as floats.
        sigma: The standard deviation: a scalar, or per coordinate. It may be traced. Where it is
            0, the input is held still and its derivative is 0.
        argnums: The arguments of `fun` to smooth over. Above 1024 numbers, set `directions`.
        samples: The number of simplices to average.
        directions: If set, each simplex spans a random subspace of that many dimensions, and n may
            be large. Above `k * n = 2**24` the vertices are independent draws, in O(n) memory.
        order: 2 adds the mirrored simplex, which cancels the even terms. Better near a minimum.
        rank: If set, each matrix is perturbed by a product of this rank, of the same variance, and
            all vertices share its products. That is far faster on a network, but biased. It needs
            `directions`, and a function that JAX can trace.
        chunk_size: The most vertices evaluated at once. It does not change the vertices.
        mesh: A `jax.sharding.Mesh` whose devices share the vertices. Not for a black box.

    Returns:
        `g(key, *args)`, which has the value of `fun(*args)`. Differentiate it with JAX.

    Examples:
        >>> stairs = jsx.smooth(jnp.floor, sigma=2.0, samples=1000)
        >>> print(f"{jax.grad(stairs, argnums=1)(jax.random.key(0), 0.5):.1f}")
        1.0
    """
    given = {"chunk_size": chunk_size, "mesh": mesh}
    options = {name: value for name, value in given.items() if value is not None}
    target, layer = prepare(fun, check_argnums(argnums), options)
    if sigma is None:
        raise TypeError("sigma is None, but the smoothing needs a width. Pass a positive number.")
    check_numbers("sigma", sigma, is_noise_level, "a finite sigma that is not negative")
    if not any(is_tracer(part) or np.any(part) for part in jax.tree.leaves(sigma)):
        raise ValueError(_ALL_STILL)
    settings = _check_settings(samples, directions, order, rank)
    layer = OptionLayer(layer.argnums, {**layer.options, "radius": sigma, "bounds": None})
    if is_box := isinstance(target, BoxSettings):
        _check_box(target, rank)
        target = dataclasses.replace(target, result_shape=_float_shapes(target.result_shape))
    else:
        target = Traceable(_for_tracing(fun))

    def smoothed(key: jax.Array, /, *args: Any, **kwargs: Any) -> Any:
        key, args = check_key(key), args if is_box else _hold_settings(args)
        # In a shard_map, devices that have keys of their own get derivatives of their own.
        if axes := varying_axes(jax.typeof(key)):
            args = jax.tree.map(lambda x: vary(x, axes) if isinstance(x, jax.Array) else x, args)
        call = bind(target, layer, args, kwargs, wraps=True, radius_name="sigma")
        return call.output.rebuild(_smoothed(call, key, settings))

    return Randomised(smoothed)
