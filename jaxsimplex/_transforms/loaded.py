"""A function that has been given its arguments, in flat terms."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax

from jaxsimplex._core.program import Program
from jaxsimplex._kernels.arrays import Array, PyTree, partition
from jaxsimplex._kernels.pairs import from_pairs, is_complex
from jaxsimplex._stencils.method import Method
from jaxsimplex._transforms.arguments import Arguments, OptionLayer


@dataclasses.dataclass(frozen=True)
class OutputTree:
    """The pytree that a function returns, less its arrays.

    Attributes:
        is_array: For each leaf of `structure`, whether it is one of the program's results.
        names: The name of each result in messages.
        rebuild: Puts results back into the pytree.
    """

    structure: Any
    is_array: list[bool]
    names: list[str]
    rebuild: Callable[[Sequence[Any]], PyTree]

    @classmethod
    def of(cls, result: PyTree, is_array: Callable[[Any], bool]) -> "OutputTree":
        pairs, structure = jax.tree.flatten_with_path(result)
        names = [f"result{jax.tree_util.keystr(path)}" for path, leaf in pairs if is_array(leaf)]
        flags = [is_array(leaf) for _, leaf in pairs]
        arrays, merge = partition(result, is_array)
        paired = list(map(is_complex, arrays))

        def rebuild(results: Sequence[Any]) -> PyTree:
            return merge(from_pairs(r) if p else r for r, p in zip(results, paired, strict=True))

        return cls(structure, flags, names, rebuild)


@dataclasses.dataclass(frozen=True)
class FlatFunction:
    """A program and its operands. `slots` maps a leaf of the arguments to its operand."""

    program: Program
    operands: tuple[Array, ...]
    slots: dict[int, int]
    output: OutputTree


class Target(Protocol):
    """What a transform is applied to: a `Traceable` function, or a black box's `BoxSettings`."""

    @property
    def fun(self) -> Callable[..., Any]: ...

    @property
    def layers(self) -> tuple[OptionLayer, ...]:
        """The options that it brings along. Later layers lie over earlier ones."""

    def load(
        self, arguments: Arguments, floats: Sequence[int], method: Method, layer: OptionLayer
    ) -> FlatFunction:
        """Prepare one call under a transform's `layer`, which may move the `floats`."""
