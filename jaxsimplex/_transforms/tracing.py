"""Turning a function that JAX can trace into a program for the device."""

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxsimplex._kernels.arrays import PyTree, is_traced, is_tracer
from jaxsimplex._kernels.pairs import from_pairs, to_pairs
from jaxsimplex._kernels.releases import vary, varying_axes
from jaxsimplex._stencils.layout import ArraySpec
from jaxsimplex._stencils.method import Method
from jaxsimplex._stepsize.verdict import Alarm
from jaxsimplex._traced.function import TracedFunction
from jaxsimplex._traced.hazards import has_products
from jaxsimplex._traced.precision import at_highest_precision
from jaxsimplex._transforms.arguments import Arguments, OptionLayer, is_numeric, spec_of
from jaxsimplex._transforms.loaded import FlatFunction, OutputTree

_ADVICE = (
    "If it uses NumPy, SciPy or Python control flow on its arguments, wrap it with "
    "jaxsimplex.blackbox(fun, result_shape)."
)


def _is_tracing_fault(error: BaseException | None) -> bool:
    """Look down the chain too: NumPy and SciPy wrap JAX's errors in their own."""
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        if isinstance(error, TypeError) and "immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False


def _rounds_products() -> bool:
    """Return whether a matrix product here may keep fewer digits than at the highest precision."""
    setting = jax.default_matmul_precision.value
    return setting != "highest" and (setting is not None or jax.default_backend() != "cpu")


@dataclasses.dataclass(frozen=True)
class Traceable:
    """A function that JAX can trace, as a `Target`."""

    fun: Callable[..., Any]
    layers: tuple[OptionLayer, ...] = ()

    def load(
        self, arguments: Arguments, floats: Sequence[int], method: Method, layer: OptionLayer
    ) -> FlatFunction:
        traced = [i for i, leaf in enumerate(arguments.leaves) if is_tracer(leaf)]
        variable = sorted({*floats, *traced})
        return _trace(self.fun, arguments, variable, method.mesh is not None, layer.alarm)


def _trace(
    fun: Callable[..., Any],
    arguments: Arguments,
    variable: Sequence[int],
    for_mesh: bool,
    alarm: Alarm,
) -> FlatFunction:
    """Trace `fun` once, with the `variable` leaves abstract and the others as they are."""
    outputs: list[OutputTree] = []
    results: list[ArraySpec] = []
    # The program outlives the caller's trace, so flat_fun must not hold on to its tracers.
    structure = arguments.structure
    static = dict(enumerate(arguments.leaves)) | dict.fromkeys(variable)

    def flat_fun(*values: Any) -> list[Any]:
        pairs = zip(variable, values, specs, strict=True)
        leaves = static | {i: from_pairs(x) if spec.paired else x for i, x, spec in pairs}
        args, kwargs = jax.tree.unflatten(structure, leaves.values())
        result: PyTree = fun(*args, **kwargs)
        outputs.append(OutputTree.of(result, is_numeric))
        # Run eagerly, it may give other types of array than it did when traced.
        arrays = list(itertools.compress(jax.tree.leaves(result), outputs[0].is_array))
        results[:] = map(spec_of, arrays, outputs[0].names)
        return list(map(to_pairs, arrays))

    values = [to_pairs(arguments.leaves[i]) for i in variable]
    specs = [spec_of(arguments.leaves[i], arguments.names[i]) for i in variable]
    abstract: list[Any] = values
    context: Callable[[], Any] = contextlib.nullcontext
    if for_mesh:
        # A trace remembers its mesh, and this one must also run inside shard_map.
        abstract = [
            jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
            for t in map(jax.typeof, values)
        ]
        context = lambda: jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    try:
        # Accelerators round the operands of a float32 product to fewer digits, unless told not to.
        with jax.default_matmul_precision("highest"), context():
            traced = jax.make_jaxpr(flat_fun)(*abstract)
    except Exception as error:
        if _is_tracing_fault(error):
            raise TypeError(
                f"fun cannot be traced by JAX ({type(error).__name__}). {_ADVICE}"
            ) from error
        error.add_note(f"This happened while JAX traced fun. {_ADVICE}")
        raise

    # In a shard_map, the points differ between devices wherever all the results do.
    if axes := frozenset.intersection(*map(varying_axes, traced.out_avals or [None])):
        leaves = [vary(x, axes) if i in variable else x for i, x in enumerate(arguments.leaves)]
        if any(map(operator.is_not, leaves, arguments.leaves)) and not for_mesh:
            varied = dataclasses.replace(arguments, leaves=leaves)
            return _trace(fun, varied, variable, for_mesh, alarm)

    # Only the vertices need those digits. The value stays that of fun, at the user's precision.
    plain = traced
    if _rounds_products() and has_products(traced.jaxpr):
        with context():
            plain = jax.make_jaxpr(lambda *values: flat_fun(*values))(*abstract)

    # What fun closes over becomes an input: it may be batched, or be differentiated by mistake.
    constants = list(traced.consts)
    types: list[Any] = [constant.aval for constant in traced.jaxpr.constvars]
    hidden = [ArraySpec(t.shape, t.dtype, "a closed-over value") for t in types]
    program = TracedFunction.of(
        at_highest_precision(traced), plain, (*hidden, *specs), tuple(results)
    )
    indices = {i: c for i, c in enumerate(constants) if not is_traced(c) and not hidden[i].is_float}
    eager = None if is_traced(constants) else flat_fun
    program = dataclasses.replace(program, eager=eager, alarm=alarm, constants=indices)
    slots = {leaf: len(constants) + k for k, leaf in enumerate(variable)}
    return FlatFunction(program, (*constants, *values), slots, outputs[0])
