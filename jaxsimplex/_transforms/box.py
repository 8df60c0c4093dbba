"""A black box, and how one call of it becomes a program for the host."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._host.box import BoxProgram
from jaxsimplex._host.closures import Snapshot, names_tracer
from jaxsimplex._host.dispatch import positional
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._host.task import CLOSED_OVER
from jaxsimplex._kernels.arrays import is_float, is_traced
from jaxsimplex._kernels.pairs import to_pairs
from jaxsimplex._stencils.method import Method
from jaxsimplex._transforms.arguments import (
    Arguments,
    OptionLayer,
    is_numeric,
    is_special_array,
    spec_of,
)
from jaxsimplex._transforms.loaded import FlatFunction, OutputTree
from jaxsimplex._transforms.result_shape import check_result_shape, declared_result


@dataclasses.dataclass(eq=False)
class BoxSettings:
    """What a transform needs to know of a black box. It is a `Target`."""

    simulator: Simulator
    result_shape: Any
    layers: tuple[OptionLayer, ...]

    @property
    def fun(self) -> Callable[..., Any]:
        return self.simulator.fun

    def load(
        self, arguments: Arguments, floats: Sequence[int], method: Method, layer: OptionLayer
    ) -> FlatFunction:
        options = [each.options[name] for each in (*self.layers, layer) for name in each.options]
        return _load(self, arguments, method.chunk_size, is_traced((arguments.leaves, options)))


def _is_operand(leaf: object) -> bool:
    """Python's integers and booleans are static, like strings: they often set a size."""
    return is_numeric(leaf) and not isinstance(leaf, int)


def _as_operand(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return np.array(leaf)  # A snapshot, with all its 64 bits.
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def _own_copy(array: Any) -> Any:
    return array.astype(np.float64) if is_float(array.dtype) else array.copy()


def _static_leaves(box: BoxSettings, arguments: Arguments) -> list[Any]:
    """Return what `fun` gets as it is, and None in the place of each operand."""
    static = []
    for leaf, name in zip(arguments.leaves, arguments.names, strict=True):
        if is_special_array(leaf) and box.simulator.vectorized:
            raise TypeError(
                f"{name} is a {type(leaf).__name__}, which vectorized=True cannot give an axis of "
                "points without losing its meaning. Let fun close over it, or pass plain arrays."
            )
        snapshot = _own_copy(leaf) if is_special_array(leaf) else leaf
        static.append(None if _is_operand(leaf) else snapshot)
    return static


def _load(
    box: BoxSettings, arguments: Arguments, chunk_size: int | None, traced: bool
) -> FlatFunction:
    if names_tracer(box.simulator.fun):
        raise TypeError(CLOSED_OVER)
    variable = [i for i, leaf in enumerate(arguments.leaves) if _is_operand(leaf)]
    static, structure = _static_leaves(box, arguments), arguments.structure
    special = [i for i, leaf in enumerate(static) if is_special_array(leaf)]
    operands = [_as_operand(arguments.leaves[i]) for i in variable]
    specs = tuple(spec_of(x, arguments.names[i]) for x, i in zip(operands, variable, strict=True))

    def build(arrays: Sequence[Any]) -> Any:
        leaves = static.copy()
        for i in special:
            leaves[i] = leaves[i].copy()
        for i, array in zip(variable, arrays, strict=True):
            leaves[i] = array
        return structure.unflatten(leaves)

    result_shape = box.result_shape
    if callable(result_shape):
        dtypes = [jax.dtypes.canonicalize_dtype(x.dtype) for x in operands]
        args, kwargs = build(list(map(jax.ShapeDtypeStruct, map(np.shape, operands), dtypes)))
        result_shape = result_shape(*args, **kwargs)
        check_result_shape(result_shape)
    declared = declared_result(result_shape, operands)
    output = OutputTree.of(declared, lambda leaf: True)
    results = tuple(map(spec_of, jax.tree.leaves(declared), output.names))
    only_arrays = structure == jax.tree.structure(((0,) * len(operands), {}))
    arrange = positional if only_arrays else build
    objects = [pair for pair in zip(arguments.names, static, strict=True) if pair[1] is not None]
    snapshot = Snapshot([("fun", box.simulator.fun), *objects]) if traced else None
    program = BoxProgram(
        box.simulator, arrange, specs, output.structure, results, chunk_size, snapshot
    )
    slots = {leaf: k for k, leaf in enumerate(variable)}
    return FlatFunction(program, tuple(map(to_pairs, operands)), slots, output)
