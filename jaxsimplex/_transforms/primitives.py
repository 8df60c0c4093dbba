"""Two primitives that let a derivative cost what its question needs.

A JVP rule cannot know whether it will be evaluated or transposed. So it emits `push`, which waits:

- evaluated, it differences along its tangents, and `vmap` over them only makes them more;
- split into what is known and what is not, as by `grad` and `linearize`, it computes the whole
  Jacobian once as a residual, which any number of pullbacks then share.

The Jacobian comes from `either`, which gives it with the values from one evaluation of x, and
gives the values alone if nothing turns out to use it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from jaxsimplex._kernels.arrays import Array, is_traced
from jaxsimplex._kernels.releases import register_rule, set_current_trace

Arrays = list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Either:
    """`full(arrays)`, whose first `count` results `cheap(arrays)` gives for less.

    `placement` becomes a parameter of each equation, since `jit` looks for its devices there.
    """

    full: Callable[[Arrays], Arrays]
    cheap: Callable[[Arrays], Arrays]
    count: int
    placement: tuple[Any, ...]
    traces: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, *arrays: Array) -> Arrays:
        return self.full(list(arrays))

    def bind(self, arrays: Sequence[Array]) -> Arrays:
        if not is_traced(arrays):
            return self(*arrays)
        return list(_either.bind(*arrays, call=self, placement=self.placement))

    def mapped(self, axes: Sequence[Any], size: int) -> "Either":
        full, cheap = (jax.vmap(f, (list(axes),), axis_size=size) for f in (self.full, self.cheap))
        return Either(full, cheap, self.count, self.placement)


@dataclasses.dataclass(frozen=True, eq=False)
class Push:
    """A function's values, and its derivative along tangents. They follow its `primals` operands.

    Each tangent, and each result after the values, has `batch` axes and then one that counts them.

    Attributes:
        dense: Gives the values and then the Jacobian.
        contract: Maps that Jacobian and the tangents to their images.
        along: Maps the primals and the tangents to all results, without the Jacobian.
        most: The most tangents for which that is cheaper.
    """

    primals: int
    dense: Either
    contract: Callable[[Arrays, Arrays], Arrays]
    along: Callable[[Arrays, Arrays], Arrays]
    most: int
    batch: int = 0
    traces: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, *arrays: Array) -> Arrays:
        if 0 < arrays[-1].shape[self.batch] <= self.most:
            return self.along(list(arrays[: self.primals]), list(arrays[self.primals :]))
        return self.by_jacobian(*arrays)

    def by_jacobian(self, *arrays: Array) -> Arrays:
        found, count = self.dense.bind(arrays[: self.primals]), self.dense.count
        return found[:count] + self.contract(found[count:], list(arrays[self.primals :]))

    def bind(self, arrays: Sequence[Array]) -> Arrays:
        if not is_traced(arrays):
            return self(*arrays)
        if not _DEFERS:
            return self.by_jacobian(*arrays)
        return list(_push.bind(*arrays, call=self, placement=self.dense.placement))


def _traced(call: Either | Push, types: Sequence[Any]) -> Any:
    if (key := tuple(types)) not in call.traces:
        call.traces[key] = jax.make_jaxpr(lambda *arrays: call(*arrays))(*types)
    return call.traces[key]


def _types(*types: Any, call: Either | Push, **_: Any) -> tuple[list[Any], Any]:
    traced = _traced(call, types)
    return list(traced.out_avals), traced.effects


def _lower(context: Any, *operands: Any, call: Either | Push, **_: Any) -> Any:
    function = jex.jaxpr_as_fun(_traced(call, context.avals_in))
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _jvp(function: Callable[..., Arrays], primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """Differentiate by the operands that move. The others must not look as if they did."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*arrays: Array) -> Arrays:
        replaced = dict(zip(moving, arrays, strict=True))
        return function(*(replaced.get(i, primal) for i, primal in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _size(arrays: Sequence[Array], axes: Sequence[Any]) -> int:
    pairs = zip(arrays, axes, strict=True)
    return next(int(array.shape[axis]) for array, axis in pairs if axis is not None)


def _batch_either(arrays: Sequence[Array], axes: Sequence[Any], *, call: Either, **_: Any) -> Any:
    results = call.mapped(axes, _size(arrays, axes)).bind(arrays)
    return results, [0] * len(results)


def _batch_push(arrays: Sequence[Array], axes: Sequence[Any], *, call: Push, **_: Any) -> Any:
    size, split, count = _size(arrays, axes), call.primals, call.dense.count
    if any(axis is not None for axis in axes[:split]):
        pairs = zip(arrays[split:], axes[split:], strict=True)
        tangents = [batching.bdim_at_front(tangent, axis, size) for tangent, axis in pairs]
        along = jax.vmap(call.along, (list(axes[:split]), 0))
        dense = call.dense.mapped(axes[:split], size)
        mapped = Push(split, dense, jax.vmap(call.contract), along, call.most, call.batch + 1)
        results = mapped.bind([*arrays[:split], *tangents])
        return results, [0] * len(results)

    def merged(tangent: Array, axis: Any) -> Array:
        tangent = jnp.moveaxis(batching.bdim_at_front(tangent, axis, size), 0, call.batch)
        return jax.lax.collapse(tangent, call.batch, call.batch + 2)

    each = arrays[-1].shape[call.batch + (axes[-1] is not None and axes[-1] <= call.batch)]
    results = call.bind([*arrays[:split], *map(merged, arrays[split:], axes[split:])])
    images = [
        r.reshape(*r.shape[: call.batch], size, each, *r.shape[call.batch + 1 :])
        for r in results[count:]
    ]
    return results[:count] + images, [None] * count + [call.batch] * len(images)


def _split(trace: Any, *tracers: Any, call: Push, **rest: Any) -> Arrays:
    """Compute the Jacobian now, where the primals are known and the tangents are not."""
    known = [tracer.pval.get_known() for tracer in tracers]
    if all(value is not None for value in known):
        return call.bind(known)
    if any(value is None for value in known[: call.primals]):
        return list(trace.default_process_primitive(_push, tracers, {"call": call, **rest}))
    found, count = call.dense.bind(known[: call.primals]), call.dense.count
    with set_current_trace(trace):
        return found[:count] + call.contract(found[count:], list(tracers[call.primals :]))


def _values_only(equation: Any, dense: Either, operands: int) -> Any:
    return equation.replace(
        primitive=_either,
        invars=equation.invars[:operands],
        outvars=equation.outvars[: dense.count],
        params=equation.params | {"call": dataclasses.replace(dense, full=dense.cheap, traces={})},
    )


def _split_for_checkpoint(
    saveable: Any, unknown: Sequence[bool], present: Sequence[bool], equation: Any
) -> Any:
    """Give the forward pass the values alone, and leave the rest to be done again."""
    call, outputs = equation.params["call"], len(equation.outvars)
    pairs = zip(equation.invars, present, strict=True)
    residuals = [v for v, is_there in pairs if not is_there and isinstance(v, jex.Var)]
    known, count = equation, outputs
    if any(unknown[: call.primals]):
        known, count = None, 0
    elif any(unknown):
        count = call.dense.count
        known = _values_only(equation, call.dense, call.primals) if count else None
    return known, equation, [k >= count for k in range(outputs)], [True] * outputs, residuals


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Newer releases of JAX pass the live operands before it.
    call, operands = equation.params["call"], len(equation.invars)
    dense, primals = (call.dense, call.primals) if isinstance(call, Push) else (call, operands)
    if any(used[dense.count :]) or equation.effects:
        return [True] * operands, equation
    if not any(used):
        return [False] * operands, None
    return [k < primals for k in range(operands)], _values_only(equation, dense, primals)


def _primitive(
    name: str, batch: Callable[..., Any], differentiated: Callable[[Any], Any]
) -> jex.Primitive:
    primitive = jex.Primitive(f"jaxsimplex_{name}")
    primitive.multiple_results = True
    primitive.def_impl(lambda *arrays, call, **_: call(*arrays))
    primitive.def_effectful_abstract_eval(_types)
    mlir.register_lowering(primitive, _lower)
    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = lambda *pair, call, **_: _jvp(differentiated(call), *pair)
    register_rule("dce_rules", primitive, _prune)
    return primitive


_either = _primitive("either", _batch_either, lambda call: call)
_push = _primitive("push", _batch_push, lambda call: call.by_jacobian)
_DEFERS = register_rule("custom_partial_eval_rules", _push, _split) and register_rule(
    "partial_eval_jaxpr_custom_rules", _push, _split_for_checkpoint
)
