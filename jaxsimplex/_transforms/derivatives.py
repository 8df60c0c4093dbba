"""`grad`, `value_and_grad`, `jacobian` and `estimate`: derivatives from values alone."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp

from jaxsimplex._kernels.arrays import PyTree
from jaxsimplex._plan.options import Options
from jaxsimplex._plan.problem import Answer, JacobianRequest, VectorLayout
from jaxsimplex._transforms.arguments import check_argnums
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.conventions import complex_blocks, real_blocks
from jaxsimplex._transforms.jvp import marked_jacobian, run_differentiably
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
        ok: False when an entry or its error could not be estimated.
    """

    value: PyTree
    aux: PyTree
    gradient: PyTree
    error: PyTree
    evaluations: jax.Array
    ok: jax.Array


class _Derivative(NamedTuple):
    value: PyTree
    aux: PyTree
    jacobian: PyTree
    error: PyTree
    evaluations: jax.Array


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
    present: Callable[[_Derivative], Any],
    *,
    scalar: bool,
    value: bool = False,
    error: bool = False,
) -> Callable[..., Any]:
    target, layer = prepare(fun, check_argnums(argnums), options)

    @functools.wraps(fun, assigned=("__module__", "__name__", "__qualname__"), updated=())
    def derivative(*args: Any, **kwargs: Any) -> Any:
        call = bind(target, layer, args, kwargs, wraps=False, has_aux=has_aux)
        program, rules = call.program, call.rules
        inputs = VectorLayout.of(program.leaves, call.chosen)
        outputs = _differenced_outputs(call, scalar)
        wants_value = value or has_aux or call.row.noisy
        request = JacobianRequest(
            rules.method, program.results, inputs, outputs, wants_value, error
        )
        flat = run_differentiably(program.derived(request), rules, call.row, depth=1)
        answer = Answer.from_flat(request, flat)

        def nest(blocks: list[jax.Array]) -> PyTree:
            nested = call.primary.compose(call.chosen_structure)
            return jax.tree.unflatten(nested, blocks) if blocks else None

        result = call.output.rebuild(answer.values) if wants_value else None
        primal, aux = result if has_aux and result else (result, None)
        jacobian = complex_blocks(marked_jacobian(request, flat), outputs, inputs)
        blocks = nest(jacobian), nest(real_blocks(answer.error, outputs, inputs))
        return present(_Derivative(primal, aux, *blocks, answer.evaluations))

    return derivative


def grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Return a function that gives the gradient of `fun`, as `jax.grad` does, from values alone.

    A gradient by n numbers costs `order * (n + 1)` evaluations, and at most one more at x.

    Args:
        fun: A function that JAX can trace, or a `blackbox`. It returns a real scalar.
        argnums: The positional argument or arguments to differentiate by: pytrees of floats.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        **options: See `Options`.

    Returns:
        A function that returns the gradient in the structure of the argument, or of the tuple
        of them. With `has_aux` it returns `(gradient, aux)`.

    Examples:
        >>> print(jsx.grad(lambda x: jnp.sum(x**2))(jnp.array([1.0, -2.0])).round())
        [ 2. -4.]
    """

    def present(found: _Derivative) -> Any:
        return (found.jacobian, found.aux) if has_aux else found.jacobian

    return _transform(fun, argnums, has_aux, options, present, scalar=True)


def value_and_grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Return a function that gives the value of `fun` and its gradient.

    The arguments are those of `grad`. It costs `order * (n + 1) + 1` evaluations.

    Returns:
        A function that returns `(value, gradient)`, or `((value, aux), gradient)`.

    Examples:
        >>> value, gradient = jsx.value_and_grad(lambda x: x**2)(3.0)
        >>> print(value, gradient.round())
        9.0 6.0
    """

    def present(found: _Derivative) -> Any:
        return (found.value, found.aux) if has_aux else found.value, found.jacobian

    return _transform(fun, argnums, has_aux, options, present, scalar=True, value=True)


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

    def present(found: _Derivative) -> Any:
        return (found.jacobian, found.aux) if has_aux else found.jacobian

    return _transform(fun, argnums, has_aux, options, present, scalar=False)


def estimate(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Estimate]:
    """Return a function that gives the Jacobian of `fun` with an estimate of its error.

    The arguments are those of `jacobian`. One more simplex shows the truncation error, so it
    costs `(order + 1) * (n + 1) + 1` evaluations. Set `noise` if `fun` is noisier than its dtype.

    Returns:
        A function that returns an `Estimate`.

    Examples:
        >>> smooth, kink = jsx.estimate(jnp.abs)(1.0), jsx.estimate(jnp.abs)(0.0)
        >>> print(smooth.error < 1e-3, kink.error > 0.5)
        True True
    """

    def present(found: _Derivative) -> Estimate:
        arrays = jax.tree.leaves((found.jacobian, found.error))
        ok = jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()
        return Estimate(*found, ok)

    return _transform(fun, argnums, has_aux, options, present, scalar=False, value=True, error=True)
