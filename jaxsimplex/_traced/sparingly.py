"""Work that only some elements of a batch need, done for those alone.

Under `vmap`, a `cond` runs both of its branches for the whole batch. The primitive in here only
notes the axes of each `vmap`. When it is lowered it sees all of them, and becomes one loop that
takes a few of the marked elements at a time. With none marked, that loop costs one test.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.export
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir

from jaxsimplex._kernels.arrays import (
    Array,
    PyTree,
    is_sharded,
    is_tracer,
    mesh_of,
    on_mesh_of,
    own_arithmetic,
    partition,
)
from jaxsimplex._kernels.releases import lowers_its_jaxpr, vary, vary_alike, varying_axes
from jaxsimplex._traced.sharing.graph import call_jaxpr
from jaxsimplex._traced.tiles import shard_groups

Found = TypeVar("Found")

# A turn of the loop takes one element in so many. On an accelerator a small turn is no faster.
_CPU_SHARE, ACCELERATOR_SHARE = 32, 8

# Nor is a turn on a CPU, below so many numbers: XLA's code for those can be eight times slower.
_TURN_NUMBERS = 2**13

Mapped = tuple[tuple[bool, ...], ...]
"""For each operand, which of the batch's axes it has. They come first, outermost first."""


def only_where(
    marked: Array, work: Callable[[PyTree], Found], given: PyTree, otherwise: Found, numbers: int
) -> Found:
    """Return `work(given)` if the scalar `marked` is true, and else `otherwise`.

    The points that `work` evaluates at once hold about so many `numbers`.
    """
    if not is_tracer(marked):
        return work(given) if marked else otherwise
    arrays, merge = partition(given)
    traced, shapes = jax.make_jaxpr(lambda *a: work(merge(a)), return_shape=True)(*arrays)
    axes = varying_axes(jax.typeof(marked))

    def typed(old: Array, new: Any) -> Array:
        old = on_mesh_of(jnp.broadcast_to(jnp.asarray(old, new.dtype), new.shape), marked)
        return vary(old, axes | varying_axes(new))

    before = list(map(typed, jax.tree.leaves(otherwise), traced.out_avals))
    operands = [*traced.consts, *arrays]
    params = {"work": traced.jaxpr, "mapped": ((),) * len(operands), "numbers": numbers}
    found = _sparingly.bind(*vary_alike([marked, *before]), *operands, **params)
    result: Found = jax.tree.unflatten(jax.tree.structure(shapes), found)
    return result


def _run(work: Any, like: Sequence[Array], *operands: Array) -> list[Array]:
    found = call_jaxpr(work, *operands)
    return [vary(new, varying_axes(jax.typeof(old))) for new, old in zip(found, like, strict=True)]


def _width(size: int, share: int, numbers: int) -> int:
    """Return how many of `size` elements one turn takes."""
    filled = min(math.ceil(_TURN_NUMBERS / numbers), math.ceil(size / ACCELERATOR_SHARE))
    return max(math.ceil(size / share), filled)


def _in_turns(
    work: Any,
    mapped: Mapped,
    width_for: Callable[[int], int],
    marked: Array,
    results: list[Array],
    *operands: Array,
) -> list[Array]:
    """Replace the `results` of the marked elements of a batch that lies on one device."""
    shape, width = marked.shape, width_for(marked.size)

    def at(index: Array) -> list[Array]:
        place = jnp.unravel_index(index, shape) if len(shape) > 1 else [index]
        pairs = zip(operands, mapped, strict=True)
        own = (
            a.at[tuple(itertools.compress(place, has))].get(mode="promise_in_bounds")
            if any(has)
            else a
            for a, has in pairs
        )
        return _run(work, results, *own)

    def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        pending, results = state
        first = jnp.argmax(pending).astype(np.int32)
        if width == 1:
            chosen, found = first[None], [r[None] for r in at(first)]
        else:
            # Unused places repeat the first element, so that no other is evaluated again.
            keys = jnp.arange(marked.size, dtype=np.int32) + np.int32(marked.size) * ~pending
            chosen = jnp.sort(keys)[:width]
            chosen = jnp.where(chosen < marked.size, chosen, first)
            found = jax.vmap(at)(chosen)
        pairs = zip(results, found, strict=True)
        return pending.at[chosen].set(False), [old.at[chosen].set(new) for old, new in pairs]

    flat = [r.reshape(marked.size, *r.shape[len(shape) :]) for r in results]
    _, flat = jax.lax.while_loop(lambda state: state[0].any(), turn, (marked.ravel(), flat))
    return [new.reshape(old.shape) for new, old in zip(flat, results, strict=True)]


def _split_alike(arrays: list[Array], places: Sequence[int | None]) -> list[Array]:
    """Split each array over the devices at its place, as the first is split."""
    if not is_sharded(arrays[0]):
        return arrays
    name = jax.typeof(arrays[0]).sharding.spec[places[0]]

    def split(array: Array, at: int) -> Array:
        spec = list(jax.typeof(array).sharding.spec)
        return jax.sharding.reshard(array, jax.P(*spec[:at], name, *spec[at + 1 :]))

    return [a if at is None else split(a, at) for a, at in zip(arrays, places, strict=True)]


def _reshaped(array: Array, at: int, count: int, sizes: tuple[int, ...]) -> Array:
    """Replace `count` axes by `sizes`. The first of them keeps the explicit sharding, if any."""
    shape, sharding = jnp.shape(array), None
    if is_sharded(array):
        spec = tuple(jax.typeof(array).sharding.spec)
        sharding = jax.P(*spec[: at + 1], *[None] * (len(sizes) - 1), *spec[at + count :])
    new = (*shape[:at], *sizes, *shape[at + count :])
    return jax.lax.reshape(array, new, out_sharding=sharding)


def _in_groups(function: Callable[..., list[Array]], mapped: Mapped, axis: int, size: int) -> Any:
    """Cut an axis into runs that each lie on one device, so that picking moves no data."""
    groups = shard_groups(size, size)
    if groups == 1:
        return function
    places = [sum(has[:axis]) if has[axis] else None for has in mapped]

    def cut(array: Array, at: int | None) -> Array:
        return array if at is None else _reshaped(array, at, 1, (groups, size // groups))

    def grouped(*arrays: Array) -> list[Array]:
        parts = list(map(cut, arrays, places))
        found = jax.vmap(function, places, axis)(*_split_alike(parts, places))
        return [_reshaped(array, axis, 2, (size,)) for array in found]

    return grouped


@own_arithmetic()
def _replace(
    marked: Array, *arrays: Array, work: Any, mapped: Mapped, numbers: int, share: int
) -> list[Array]:
    count = len(work.outvars)
    if not marked.ndim or any(map(jax.export.is_symbolic_dim, marked.shape)):
        # A batch of unknown size cannot be cut, so all of it is run if any element is marked.
        function = functools.partial(_run, work, arrays[:count])
        for axis in reversed(range(marked.ndim)):
            axes = [0 if has[axis] else None for has in mapped]
            function = jax.vmap(function, axes, axis_size=marked.shape[axis])

        def replaced() -> list[Array]:
            pairs = zip(function(*arrays[count:]), arrays, strict=False)
            return [jnp.where(marked.T, new.T, old.T).T for new, old in pairs]

        return jax.lax.cond(marked.any(), replaced, lambda: list(arrays[:count]))  # type: ignore[no-any-return]
    if not marked.size:
        return list(arrays[:count])

    def in_turns(marked: Array, *arrays: Array) -> list[Array]:
        width_for = functools.partial(_width, share=share, numbers=numbers)
        return _in_turns(work, mapped, width_for, marked, list(arrays[:count]), *arrays[count:])

    every = ((True,) * marked.ndim,) * (1 + count) + mapped
    for axis, size in enumerate(marked.shape):
        in_turns = _in_groups(in_turns, every, axis, size)
    with mesh_of([marked]):
        return in_turns(marked, *arrays)


def _eagerly(marked: Array, *arrays: Array, work: Any, **params: Any) -> list[Array]:
    if not np.any(marked):
        return list(arrays[: len(work.outvars)])
    run = functools.partial(_sparingly.bind, work=work, **params)
    with jax.disable_jit(False):
        return jax.jit(run)(marked, *arrays)  # type: ignore[no-any-return]


def _batch(
    arrays: Sequence[Array], axes: Sequence[Any], *, work: Any, mapped: Mapped, numbers: int
) -> Any:
    count, pairs = 1 + len(work.outvars), list(zip(arrays, axes, strict=True))
    like = next(jnp.moveaxis(a, axis, 0) for a, axis in pairs if axis is not None)
    # This broadcasts what is not mapped, with the sharding of the rest.
    own = jax.vmap(lambda _, *own: own, (0, *axes[:count]))(like, *arrays[:count])
    others = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs[count:]]
    mapped = tuple((axis is not None, *has) for axis, has in zip(axes[count:], mapped, strict=True))
    return _sparingly.bind(*own, *others, work=work, mapped=mapped, numbers=numbers), [0] * (
        count - 1
    )


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    on_cpu = tuple(context.module_context.platforms) == ("cpu",)
    function = functools.partial(_replace, share=_CPU_SHARE if on_cpu else ACCELERATOR_SHARE)
    return mlir.lower_fun(function, multiple_results=True)(context, *operands, **params)


_sparingly = jex.Primitive("jaxsimplex_sparingly")
_sparingly.multiple_results = True
_sparingly.def_impl(_eagerly)
_sparingly.def_effectful_abstract_eval(
    lambda marked, *types, work, **_: (list(types[: len(work.outvars)]), work.effects)
)
batching.primitive_batchers[_sparingly] = _batch
mlir.register_lowering(_sparingly, _lower)
lowers_its_jaxpr(_sparingly)
