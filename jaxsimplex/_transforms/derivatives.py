"""`grad`, `value_and_grad`, `jacobian`, `estimate` and `hessian`: derivatives from values alone."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxsimplex._core.requests import HessianRequest, JacobianRequest
from jaxsimplex._kernels.arrays import Array, PyTree
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._transforms.arguments import check_argnums
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.conventions import complex_blocks, one_for_each_pair, real_blocks
from jaxsimplex._transforms.jvp import Differentiable, marked
from jaxsimplex._transforms.options import Options
from jaxsimplex._transforms.wrappers import prepare


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """A derivative with an estimate of its error. It is a pytree.

    Attributes:
        value: What `fun` returns, without `aux`.
        aux: The second of the pair that `fun` returns under `has_aux`, and else None.
        gradient: What `jacobian` gives.
        error: An estimate of the absolute error of each entry, in the same structure.
        evaluations: The number of points at which `fun` was evaluated. A vertex counts as one
            even where it shared work with others.
        ok: False when an entry is not finite, or may be off by more than 1%. An entry that is small
            beside the others in its row or column is measured against a fraction of the largest.
        radius: The step size that was used, in the structure of the argument.
        noise: The noise in one value, as given, found or assumed, in the structure of the output.
    """

    value: PyTree
    aux: PyTree
    gradient: PyTree
    error: PyTree
    evaluations: jax.Array
    ok: jax.Array
    radius: PyTree = None
    noise: PyTree = None


def _differenced_outputs(call: FlatCall, scalar: bool) -> VectorLayout:
    count, results = call.primary.num_leaves, call.program.results
    if not count or not all(call.output.is_array[:count]):
        raise TypeError(
            f"fun returns {call.primary}, which is not all numbers. Return real values, and "
            "anything else as aux with has_aux=True."
        )
    if scalar and results[0].paired:
        raise TypeError(
            f"fun returns complex{16 * results[0].dtype.itemsize}, but a gradient needs a real "
            "value. Take its real part or its size, or use jacobian."
        )
    if scalar and (call.primary.node_data() is not None or results[0].shape != ()):
        found = call.primary if call.primary.node_data() else f"shape {results[0].shape}"
        raise TypeError(
            f"fun returns {found}, but a gradient needs a scalar. Sum it, use jacobian, or pass "
            "has_aux=True if it is a pair (value, aux)."
        )
    for spec in results[:count]:
        if not spec.is_float:
            raise TypeError(
                f"fun returns {spec.dtype} as {spec.name}, but only floats can be "
                "differenced. Cast it to float, or return it as aux with has_aux=True."
            )
    outputs = VectorLayout.of(results, range(count))
    if not outputs.size:
        raise ValueError("fun returns an empty result, which has no derivative. Return a value.")
    return outputs


def _transform(
    fun: Callable[..., Any],
    argnums: int | Sequence[int],
    has_aux: bool,
    options: Mapping[str, Any],
    present: Callable[[FlatCall], Any],
) -> Callable[..., Any]:
    target, layer = prepare(fun, check_argnums(argnums), options)

    @functools.wraps(fun, assigned=("__module__", "__name__", "__qualname__"), updated=())
    def derivative(*args: Any, **kwargs: Any) -> Any:
        return present(bind(target, layer, args, kwargs, wraps=False, has_aux=has_aux))

    return derivative


def _value_and_aux(call: FlatCall, values: list[Array], has_aux: bool) -> tuple[PyTree, PyTree]:
    result = call.output.rebuild(values) if values else None
    return (result[0], result[1]) if has_aux and result else (result, None)


def _first(
    call: FlatCall, has_aux: bool, *, scalar: bool, value: bool = False, error: bool = False
) -> Estimate:
    """Return the fields that are asked for, and None for the others."""
    program, rules = call.program, call.rules
    inputs = VectorLayout.of(program.leaves, call.chosen)
    outputs = _differenced_outputs(call, scalar)
    method = dataclasses.replace(rules.method, value=value or has_aux, error=error)
    basis = rules.pattern(inputs, outputs)
    request = JacobianRequest(method, program.results, inputs, outputs, basis)
    answer = Differentiable(program, rules).answer(request, call.element, outermost=True)
    nest = call.primary.compose(call.chosen_structure).unflatten
    blocks = basis.blocks(inputs, outputs, marked(request, answer.blocks))
    primal, aux = _value_and_aux(call, answer.value, has_aux)
    gradient = nest(complex_blocks(blocks, outputs, inputs))
    if not error:
        return Estimate(primal, aux, gradient, None, None, None)  # type: ignore[arg-type]

    errors = nest(real_blocks(basis.blocks(inputs, outputs, list(answer.error)), outputs, inputs))
    finite = [jnp.isfinite(array).all() for array in jax.tree.leaves((gradient, errors))]
    radius = call.chosen_structure.unflatten(one_for_each_pair(answer.radius, inputs, "min"))
    noise = call.primary.unflatten(one_for_each_pair(answer.noise, outputs, "max"))
    ok = jnp.stack([*finite, *answer.ok]).all()
    return Estimate(primal, aux, gradient, errors, answer.evaluations[0], ok, radius, noise)


def grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Return a function that gives the gradient of `fun`, as `jax.grad` does, from values alone.

    For n inputs it costs `order * (n + 1)` evaluations, and 4 to 18 more to check the result.
    If the check fails, it searches for better step sizes. A gradient that may still be more than
    1% off gives an `AccuracyWarning`.

    Args:
        fun: A function that JAX can trace, or a `blackbox`. It returns a real scalar.
        argnums: The positional argument or arguments to differentiate: pytrees of floats.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        **options: See `Options`.

    Returns:
        A function that returns the gradient in the structure of the argument, or of the tuple
        of them. With `has_aux` it returns `(gradient, aux)`.

    Examples:
        >>> print(jsx.grad(lambda x: jnp.sum(x**2))(jnp.array([1.0, -2.0])).round())
        [ 2. -4.]
    """

    def present(call: FlatCall) -> Any:
        found = _first(call, has_aux, scalar=True)
        return (found.gradient, found.aux) if has_aux else found.gradient

    return _transform(fun, argnums, has_aux, options, present)


def value_and_grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Return a function that gives the value of `fun` and its gradient.

    The arguments and the cost are those of `grad`.

    Returns:
        A function that returns `(value, gradient)`, or `((value, aux), gradient)`.

    Examples:
        >>> value, gradient = jsx.value_and_grad(lambda x: x**2)(3.0)
        >>> print(value, gradient.round())
        9.0 6.0
    """

    def present(call: FlatCall) -> Any:
        found = _first(call, has_aux, scalar=True, value=True)
        return (found.value, found.aux) if has_aux else found.value, found.gradient

    return _transform(fun, argnums, has_aux, options, present)


def jacobian(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Return a function that gives the Jacobian of `fun`, as `jax.jacobian` does.

    The arguments and the cost are those of `grad`, but `fun` may return any pytree of floats.

    Returns:
        A function that returns the structure of the output, with the structure of the argument
        at each leaf, and blocks of shape `(*out, *in)`. With `has_aux`, `(jacobian, aux)`.

    Examples:
        >>> print(jsx.jacobian(lambda x: x * x[0])(jnp.array([1.0, 2.0]))[1].round())
        [2. 1.]
    """

    def present(call: FlatCall) -> Any:
        found = _first(call, has_aux, scalar=False)
        return (found.gradient, found.aux) if has_aux else found.gradient

    return _transform(fun, argnums, has_aux, options, present)


def estimate(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Estimate]:
    """Return a function that gives the Jacobian of `fun` with an estimate of its error.

    The arguments are those of `jacobian`. One more simplex shows the truncation error, so it
    costs n + 1 evaluations more. Under `jit`, a traced `fun` gives no warning and reports through
    `ok` alone. So its program needs no callback, and JAX's persistent compilation cache keeps it.

    Returns:
        A function that returns an `Estimate`.

    Examples:
        >>> estimate = jax.jit(jsx.estimate(jnp.abs))
        >>> print(estimate(1.0).error < 1e-3, estimate(1.0).ok, estimate(0.0).ok)
        True True False
    """

    def present(call: FlatCall) -> Estimate:
        return _first(call, has_aux, scalar=False, value=True, error=True)

    return _transform(fun, argnums, has_aux, options, present)


def hessian(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Return a function that gives the Hessian of `fun`, as `jax.hessian` does, from values alone.

    The arguments are those of `jacobian`. It costs `n² + n + 1` evaluations, twice that at a bound
    or at order 4, and the check two more. The result is exactly symmetric. `stencil`, `ratio`,
    `orientation` and `sparsity` have no effect on it. n may be up to 5,792.

    Returns:
        A function that returns the structure of the output, with that of the argument nested twice
        at each leaf, and blocks of shape `(*out, *in, *in)`. With `has_aux`, `(hessian, aux)`.

    Examples:
        >>> box = jsx.blackbox(lambda x: x[0] ** 2 * x[1])
        >>> print(jsx.hessian(box)(jnp.array([1.0, 3.0]))[0].round())
        [6. 2.]
    """
    own_radius = options.get("radius") is not None and options.get("noise") is None

    def present(call: FlatCall) -> Any:
        program, outputs = call.program, _differenced_outputs(call, scalar=False)
        inputs = VectorLayout.of(program.leaves, call.chosen)
        for spec in inputs.specs:
            if spec.paired:
                raise TypeError(
                    f"{spec.name} is complex, so no one matrix holds its second derivatives. "
                    "Pass its real and imaginary parts as floats."
                )
        method = call.rules.method
        method = dataclasses.replace(method, value=has_aux, degree=2, own_radius=own_radius)
        request = HessianRequest(
            method, program.results, inputs, outputs, first=inputs, second=inputs
        )
        answer = Differentiable(program, call.rules).answer(request, call.element, outermost=True)
        twice, blocks = inputs.block_specs(inputs), marked(request, answer.blocks)
        blocks = complex_blocks(blocks, outputs, VectorLayout.of(twice, range(len(twice))))
        once = call.primary.compose(call.chosen_structure)
        found = once.compose(call.chosen_structure).unflatten(blocks)
        return (found, _value_and_aux(call, answer.value, True)[1]) if has_aux else found

    return _transform(fun, argnums, has_aux, options, present)
