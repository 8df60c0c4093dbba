"""The arguments of one call as a flat list, and options spread over its leaves."""

import dataclasses
import inspect
import itertools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, PyTree, is_float, is_tracer
from jaxsimplex._kernels.pairs import is_complex
from jaxsimplex._stencils.layout import ArraySpec
from jaxsimplex._stepsize.verdict import Alarm

Argnums: TypeAlias = int | tuple[int, ...]

# Options in which a dict may leave keys out.
_PARTIAL = ("bounds", "log")


@dataclasses.dataclass(frozen=True)
class OptionLayer:
    """Checked options, with the `argnums` whose coordinates they refer to."""

    argnums: Argnums | None
    options: Mapping[str, Any]
    alarm: Alarm = dataclasses.field(default_factory=Alarm)


def check_callable(fun: object) -> None:
    if not callable(fun):
        raise TypeError(f"fun={fun!r:.80} is not callable. Pass the function, not its result.")


def check_argnums(argnums: Any) -> Argnums:
    if checks.is_integer(argnums):
        return int(argnums)
    if not isinstance(argnums, Sequence) or not argnums or not all(map(checks.is_integer, argnums)):
        raise TypeError(
            f"argnums={argnums!r} names no argument. Use an integer, or a tuple of them."
        )
    return tuple(map(int, argnums))


def is_special_array(leaf: object) -> bool:
    """Return whether `leaf` means more than its numbers, as with a mask or a unit."""
    return isinstance(leaf, np.ndarray) and type(leaf) not in (np.ndarray, np.memmap)


def is_numeric(leaf: object) -> bool:
    """Return whether `leaf` is an array or a number that JAX can hold."""
    if is_special_array(leaf):
        return False
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiubc" or is_float(leaf.dtype)
    return isinstance(leaf, jax.Array | int | float | complex)


def is_float_leaf(leaf: Any) -> bool:
    return is_numeric(leaf) and is_float(
        leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    )


def is_inexact_leaf(leaf: Any) -> bool:
    return is_float_leaf(leaf) or (is_numeric(leaf) and is_complex(leaf))


def spec_of(leaf: Any, name: str) -> ArraySpec:
    """Describe a numeric leaf, or a struct, as JAX sees it once a complex one is in pairs."""
    dtype = jax.dtypes.canonicalize_dtype(
        getattr(leaf, "dtype", type(leaf)) if not isinstance(leaf, float) else np.float64,
        allow_extended_dtype=True,
    )
    shape = tuple(np.shape(leaf))
    if is_complex(leaf):
        return ArraySpec((*shape, 2), np.finfo(dtype).dtype, name, paired=True)
    return ArraySpec(shape, dtype, name)  # type: ignore[arg-type]


def _parameter_names(fun: Callable[..., Any], count: int) -> list[str]:
    if type(fun) is types.FunctionType and not vars(fun) and count <= fun.__code__.co_argcount:
        return list(fun.__code__.co_varnames[:count])  # Far quicker than inspect.
    try:
        parameters = list(inspect.signature(fun).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [names[i] if i < len(names) else f"args[{i}]" for i in range(count)]


@dataclasses.dataclass(frozen=True)
class Selection:
    """The leaves that `argnums` names, and their pytree structure: None if there is no one."""

    indices: list[int]
    structure: Any


@dataclasses.dataclass(frozen=True)
class Arguments:
    """The leaves of `(args, kwargs)`, each with its name."""

    leaves: list[Any]
    names: list[str]
    structure: Any
    _selections: dict[Argnums | None, Selection] = dataclasses.field(
        default_factory=dict, init=False
    )

    @classmethod
    def of(
        cls, fun: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> "Arguments":
        pairs, structure = jax.tree.flatten_with_path((args, kwargs))
        positional = _parameter_names(fun, len(args))
        names = [
            (path[1].key if path[0].idx else positional[path[1].idx])
            + jax.tree_util.keystr(path[2:])
            for path, _ in pairs
        ]
        return cls([leaf for _, leaf in pairs], names, structure)

    def select(self, argnums: Argnums | None) -> Selection:
        if argnums not in self._selections:
            self._selections[argnums] = self._select(argnums)
        return self._selections[argnums]

    def _select(self, argnums: Argnums | None) -> Selection:
        positional, keywords = (part.children() for part in self.structure.children())
        if argnums is None:
            every = positional + keywords
            return Selection(list(range(len(self.leaves))), every[0] if len(every) == 1 else None)
        numbers, count = [argnums] if isinstance(argnums, int) else list(argnums), len(positional)
        if not all(-count <= number < count for number in numbers):
            raise TypeError(
                f"argnums={argnums} is out of range: the call has {count} positional arguments. "
                "Pass by position the arguments that argnums names."
            )
        numbers = [number % count for number in numbers]
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"argnums={argnums} names an argument twice. Name each once.")
        starts = [0, *itertools.accumulate(part.num_leaves for part in positional)]
        indices = [i for number in numbers for i in range(starts[number], starts[number + 1])]
        parts = [positional[number] for number in numbers]
        whole = parts[0] if isinstance(argnums, int) else jax.tree_util.treedef_tuple(parts)
        return Selection(indices, whole)

    def check_differentiable(self, selection: Selection, argnums: Argnums | None) -> None:
        """Refuse a selection with a leaf that is not a float, or with no entries."""
        for i in selection.indices:
            leaf = self.leaves[i]
            if not is_inexact_leaf(leaf):
                raise TypeError(not_float_message(self.names[i], leaf))
        if all(0 in np.shape(self.leaves[i]) for i in selection.indices):
            raise ValueError(
                f"argnums={argnums} names an empty argument, which has no gradient. "
                "Pass an array with one entry or more."
            )


def not_float_message(name: str, leaf: Any) -> str:
    if is_special_array(leaf):
        return (
            f"{name} is a {type(leaf).__name__}, whose meaning a derivative by it would lose. "
            "Pass a plain array, and make the other from it inside fun."
        )
    kind = leaf.dtype if hasattr(leaf, "dtype") else type(leaf).__name__
    return (
        f"{name} has type {kind}, but only floats can be differentiated. "
        "Cast an integer to float, or move it to an argument outside argnums."
    )


def _is_one_array(option: PyTree) -> bool:
    return option is None or jax.tree_util.treedef_is_leaf(jax.tree.structure(option))


def _completed(name: str, option: Mapping[Any, PyTree], structure: Any, owner: str) -> PyTree:
    """Return a dict with the keys of `structure`, and None for those that `option` leaves out."""
    whole = structure.unflatten([None] * structure.num_leaves)
    for key in option.keys() - whole.keys():
        raise ValueError(
            f"{name} has the key {key!r}, which is unknown in {owner}. "
            f"Use any of {', '.join(map(repr, whole))}."
        )
    whole.update({key: option.get(key) for key in whole})
    return whole


def spread(name: str, option: PyTree, structure: Any, owner: str) -> list[Any]:
    """Give each leaf of `structure` its part of `option`, a prefix in which lists may be arrays."""
    node = structure.node_data()
    if name in _PARTIAL and isinstance(option, Mapping) and node and issubclass(node[0], dict):
        option = _completed(name, option, structure, owner)
    elif node is None or _is_one_array(option) or not structure.num_leaves:
        return [option] * int(structure.num_leaves)
    own: Any
    parts, own = jax.tree.flatten(option, is_leaf=lambda part: part is not option)
    children, own_node = structure.children(), own.node_data()
    both_sequences = own_node[0] in (list, tuple) and node[0] in (list, tuple)
    if len(parts) != len(children) or not (both_sequences or own_node == node):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(option)}, which is no prefix of "
            f"{structure} in {owner}. Pass a scalar, or a pytree of that structure."
        )
    pairs = zip(parts, children, strict=True)
    return [leaf for part, child in pairs for leaf in spread(name, part, child, owner)]


def per_coordinate(name: str, option: PyTree, selection: Selection) -> list[Any]:
    """Give each selected leaf its part of `option`."""
    if selection.structure is not None:
        return spread(name, option, selection.structure, "the arguments")
    if not _is_one_array(option) or np.ndim(option):
        raise ValueError(
            f"{name} is per coordinate, but fun has several arguments and argnums=None. "
            f"Set argnums to say whose coordinates are meant, or pass a scalar {name}."
        )
    return [option] * len(selection.indices)


def fit_to_leaf(name: str, option: Any, spec: ArraySpec) -> Array | None:
    """Return a leaf's part of an option as floats, with as many axes as the leaf."""
    if option is None:
        return None
    if spec.paired:
        whole = spec._replace(shape=spec.outer_shape, paired=False)
        return fit_to_leaf(name, option, whole)[..., None]  # type: ignore[index]
    if isinstance(option, Mapping) or not (
        isinstance(option, list | tuple) or _is_one_array(option)
    ):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(option)}, but {spec.name} is one "
            "array. Pass a scalar, or an array that broadcasts to it."
        )
    array = checks.real_array(name, option)
    if not is_tracer(array):
        array = array.astype(np.float64)
    elif not is_float(array.dtype):
        array = array.astype(float)
    shape = (1,) * (len(spec.shape) - array.ndim) + array.shape
    if len(shape) > len(spec.shape) or any(
        a not in (1, b) for a, b in zip(shape, spec.shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the shape {spec.shape} "
            f"of {spec.name}. Pass a scalar, or one entry for each of its own."
        )
    return array.reshape(shape)
