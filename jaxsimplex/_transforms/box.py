"""A black box, and how one call of it becomes a program for the host."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._host.program import HostProgram, Keyed, fingerprint
from jaxsimplex._host.runner import Simulator
from jaxsimplex._host.worker import CLOSED_OVER
from jaxsimplex._plan.problem import ArraySpec
from jaxsimplex._transforms.arguments import Arguments, OptionLayer, is_numeric, spec_of
from jaxsimplex._transforms.closures import holds_tracer
from jaxsimplex._transforms.loaded import FlatFunction, OutputTree
from jaxsimplex._transforms.result_shape import check_result_shape, declared_result


@dataclasses.dataclass(eq=False)
class BoxSettings:
    """What a transform needs to know of a black box. Later layers lie over earlier ones."""

    simulator: Simulator
    result_shape: Any
    layers: tuple[OptionLayer, ...]


def _is_operand(leaf: object) -> bool:
    """Python's integers and booleans are static, like strings: they often set a size."""
    return is_numeric(leaf) and not isinstance(leaf, int)


def _as_operand(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return np.array(leaf)  # A snapshot, with all its 64 bits.
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def _positional(arrays: Sequence[Any]) -> Any:
    """Build the commonest call without the cost of a pytree."""
    return arrays, {}


def load_box(box: BoxSettings, arguments: Arguments, chunk_size: int | None) -> FlatFunction:
    """Prepare one call of a black box."""
    variable = [i for i, leaf in enumerate(arguments.leaves) if _is_operand(leaf)]
    static = [None if _is_operand(leaf) else leaf for leaf in arguments.leaves]
    if holds_tracer([box.simulator.fun, *static]):
        raise TypeError(CLOSED_OVER)
    operands = tuple(_as_operand(arguments.leaves[i]) for i in variable)
    specs = tuple(spec_of(x, arguments.names[i]) for x, i in zip(operands, variable, strict=True))

    structure = arguments.structure

    def build(arrays: Sequence[Any]) -> Any:
        leaves = static.copy()
        for i, array in zip(variable, arrays, strict=True):
            leaves[i] = array
        return structure.unflatten(leaves)

    result_shape = box.result_shape
    if callable(result_shape):
        args, kwargs = build([spec.struct for spec in specs])
        result_shape = result_shape(*args, **kwargs)
        check_result_shape(result_shape)
    declared = declared_result(result_shape, operands)
    output = OutputTree.of(declared, lambda leaf: True)
    results = tuple(
        ArraySpec(tuple(leaf.shape), np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype)), name)
        for leaf, name in zip(jax.tree.leaves(declared), output.names, strict=True)
    )
    only_arrays = structure == jax.tree.structure(((0,) * len(operands), {}))
    keyed = Keyed((structure, fingerprint(static)), _positional if only_arrays else build)
    program = HostProgram(box.simulator, keyed, specs, output.structure, results, chunk_size)
    return FlatFunction(program, operands, {leaf: k for k, leaf in enumerate(variable)}, output)
