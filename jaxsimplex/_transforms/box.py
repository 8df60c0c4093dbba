"""A black box, and how one call of it becomes a program for the host."""

import dataclasses
import functools
import itertools
import types
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._evaluate.callback import HostProgram, Keyed, fingerprint
from jaxsimplex._evaluate.runner import Simulator
from jaxsimplex._evaluate.worker import CLOSED_OVER
from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import PyTree, is_float, is_tracer, own_arithmetic, partition
from jaxsimplex._plan.problem import Spec
from jaxsimplex._transforms.arguments import Argnums, Arguments, is_numeric, spec_of
from jaxsimplex._transforms.loaded import Loaded, Output

_MAX_INSPECTED = 400


@dataclasses.dataclass(frozen=True)
class Layer:
    """Checked options, with the `argnums` whose coordinates they refer to."""

    argnums: Argnums | None
    options: Mapping[str, Any]


@dataclasses.dataclass(eq=False)
class Box:
    """What a transform needs to know of a black box. Later layers lie over earlier ones."""

    simulator: Simulator
    result_shape: Any
    layers: tuple[Layer, ...]


def _is_shape(value: object) -> bool:
    return checks.is_integer(value) or (
        isinstance(value, tuple | list) and all(map(checks.is_integer, value))
    )


def check_result_shape(result_shape: Any) -> None:
    if result_shape is None:
        return
    if _is_shape(result_shape):
        if np.any(np.asarray(result_shape) < 0):
            raise ValueError(f"result_shape={result_shape} has a negative size. Give every size.")
        return
    leaves = jax.tree.leaves(result_shape)
    if not leaves or not all(hasattr(leaf, "shape") and hasattr(leaf, "dtype") for leaf in leaves):
        raise TypeError(
            f"result_shape={result_shape!r} is not understood. Use None for a scalar, a shape, "
            "a pytree of jax.ShapeDtypeStruct, or a function of the arguments that returns one."
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError("result_shape is complex. Return real and imaginary parts apart.")


@own_arithmetic()
def _declare(result_shape: Any, arguments: Arguments, specs: Sequence[Spec]) -> PyTree:
    """Return the result as a pytree of things with a shape and a dtype."""
    operands, merge = partition(
        jax.tree.unflatten(arguments.structure, arguments.leaves), _is_operand
    )
    if callable(result_shape):
        args, kwargs = merge(spec.struct for spec in specs)
        result_shape = result_shape(*args, **kwargs)
        check_result_shape(result_shape)
    if result_shape is not None and not _is_shape(result_shape):
        return result_shape
    floats = [x for x, spec in zip(operands, specs, strict=True) if is_float(spec.dtype)]
    # NumPy constants are float64 by habit, and should not widen a float32 model.
    floats = [x for x in floats if isinstance(x, jax.Array)] or floats
    shape = () if result_shape is None else tuple(np.atleast_1d(result_shape).tolist())
    return Spec(shape, jnp.result_type(*floats, float)).struct


def _is_operand(leaf: object) -> bool:
    """Python's integers and booleans are static, like strings: they often set a size."""
    return is_numeric(leaf) and not isinstance(leaf, int)


def _as_operand(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return np.array(leaf)  # A snapshot, with all its 64 bits.
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def _references(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        names = value.__code__.co_names
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        return [*cells, value.__defaults__, value.__kwdefaults__, *used]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple | dict):
        return itertools.islice(value.values() if isinstance(value, dict) else value, 32)
    if isinstance(value, type | types.ModuleType | jax.Array):
        return ()
    return list(getattr(value, "__dict__", {}).values())


def _holds_tracer(roots: list[Any]) -> bool:
    """Search the nearest objects for a tracer.

    Waiting for fun to trip over one is not enough. When only that value is differentiated, JAX
    drops the unused call and returns 0.
    """
    seen: set[int] = set()
    for value in itertools.islice(roots, _MAX_INSPECTED):
        if is_tracer(value):
            return True
        if id(value) not in seen:
            seen.add(id(value))
            roots.extend(_references(value))
    return False


def _positional(arrays: Sequence[Any]) -> Any:
    """Build the commonest call without the cost of a pytree."""
    return arrays, {}


def load_box(box: Box, arguments: Arguments, chunk_size: int | None) -> Loaded:
    """Prepare one call of a black box."""
    variable = [i for i, leaf in enumerate(arguments.leaves) if _is_operand(leaf)]
    static = [None if _is_operand(leaf) else leaf for leaf in arguments.leaves]
    if _holds_tracer([box.simulator.fun, *static]):
        raise TypeError(CLOSED_OVER)
    operands = tuple(_as_operand(arguments.leaves[i]) for i in variable)
    specs = tuple(spec_of(x, arguments.names[i]) for x, i in zip(operands, variable, strict=True))

    declared = _declare(box.result_shape, arguments, specs)
    output = Output.of(declared, lambda leaf: True)
    results = tuple(
        Spec(tuple(leaf.shape), np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype)), name)
        for leaf, name in zip(jax.tree.leaves(declared), output.names, strict=True)
    )
    structure = arguments.structure

    def build(arrays: Sequence[Any]) -> Any:
        leaves = static.copy()
        for i, array in zip(variable, arrays, strict=True):
            leaves[i] = array
        return structure.unflatten(leaves)

    only_arrays = structure == jax.tree.structure(((0,) * len(operands), {}))
    keyed = Keyed((structure, fingerprint(static)), _positional if only_arrays else build)
    program = HostProgram(box.simulator, keyed, specs, output.structure, results, chunk_size)
    return Loaded(program, operands, {leaf: k for k, leaf in enumerate(variable)}, output)
