"""The bridge from JAX to the host: one callback for a whole batch."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._host.closures import Snapshot
from jaxsimplex._host.floats import usual_floats
from jaxsimplex._kernels.arrays import Array, partition
from jaxsimplex._plan.problem import ArraySpec, CallArrays
from jaxsimplex._plan.program import seal

Serve = Callable[[CallArrays, tuple[int, ...]], list[np.ndarray]]
"""Maps a row, in which the arrays from JAX are `Batched`, and the batch's shape to the results."""


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A function that equals any other with its key, so that JAX does not compile it anew."""

    key: Hashable
    function: Callable[..., Any] = dataclasses.field(compare=False)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


@dataclasses.dataclass(frozen=True)
class Batched:
    """An operand of the callback, which has a leading axis for each `vmap`."""

    array: np.ndarray


def fingerprint(tree: Any) -> Hashable:
    """Return a key for the structure of `tree` and for each leaf that is not JAX's."""

    def of_leaf(leaf: Any) -> object:
        if isinstance(leaf, jax.Array):
            return None
        if type(leaf) is np.ndarray and leaf.dtype != object:
            return leaf.shape, leaf.dtype, leaf.tobytes()
        return (type(leaf), leaf) if isinstance(leaf, str | bytes | int) else id(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(of_leaf, leaves))


# `with jax.enable_x64()` does not reach a callback's thread, where JAX would cut operands and
# results to 32 bits. So 64-bit arrays travel as pairs of words.
def _to_words(array: Array) -> Array:
    if array.dtype.itemsize < 8:
        return array
    if isinstance(array, jax.Array):
        return jax.lax.bitcast_convert_type(array, np.uint32)
    return np.ascontiguousarray(array[..., None]).view(np.uint32)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    if dtype.itemsize < 8:
        return words
    if isinstance(words, jax.Array):
        return jax.lax.bitcast_convert_type(words, dtype)
    return np.ascontiguousarray(words).view(dtype)[..., 0]


def _whole_batch(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Put `function` inside a `custom_vmap` that maps it as `vmap` would."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        results = _whole_batch(jax.vmap(function, [0 if b else None for b in batched]))(*arrays)
        return results, [True] * len(results)

    return call


def call_back(
    serve: Serve, key: Hashable, row: CallArrays, results: Sequence[ArraySpec], snapshot: Snapshot
) -> list[jax.Array]:
    """Return what `serve` gives for a traced row. It must be the same for equal keys."""
    operands, merge = partition(row, lambda leaf: isinstance(leaf, jax.Array))
    dtypes, rank = tuple(operand.dtype for operand in operands), operands[0].ndim

    def callback(*words: Array) -> list[np.ndarray]:
        arrays = [_from_words(np.asarray(w), dtype) for w, dtype in zip(words, dtypes, strict=True)]
        axes = arrays[0].ndim - rank  # Each vmap has added one, to every operand.
        batch = np.broadcast_shapes(*(array.shape[:axes] for array in arrays))
        with usual_floats():
            return list(map(_to_words, serve(merge(map(Batched, arrays)), batch)))

    keyed = Keyed((key, rank, dtypes, fingerprint(row)), callback)
    structs = [
        spec.struct if spec.dtype.itemsize < 8 else jax.ShapeDtypeStruct((*spec.shape, 2), "uint32")
        for spec in results
    ]

    def call(first: Array, *others: Array) -> list[Array]:
        words = map(_to_words, (snapshot.attach(first), *others))
        found = jax.pure_callback(keyed, structs, *words, vmap_method="expand_dims")
        return [_from_words(w, spec.dtype) for w, spec in zip(found, results, strict=True)]

    return _whole_batch(seal(call))(*operands)


@jax.custom_batching.custom_vmap
def _one_entry(array: Array) -> Array:
    return jnp.any(array[(slice(1),) * array.ndim] != 0)


@_one_entry.def_vmap
def _one_entry_of_batch(size: int, batched: list[bool], array: Array) -> tuple[Array, bool]:
    return _one_entry(array), False


def _ignore(entry: Array) -> None:
    pass


def keep_alive(results: list[jax.Array]) -> None:
    """Make a call run even if nothing uses its results.

    In a derivative by a value that `fun` closes over, JAX sees no use for the call. It would drop
    it and give 0, and only the call itself is sure to trip over that value.
    """
    jax.debug.callback(_ignore, _one_entry(results[0]))
