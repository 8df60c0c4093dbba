"""What a traced function does that would spoil its differences, read from its jaxpr."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxsimplex._core.program import CALLBACK, kept_share
from jaxsimplex._kernels.arrays import epsilon
from jaxsimplex._kernels.releases import miscompiles_products, varying_axes
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._traced.precision import PRODUCTS
from jaxsimplex._traced.sharing.graph import (
    Step,
    bodies,
    equations,
    propagate,
    scan_state,
    steps_of,
)

Rule = Callable[[Any, Any, float], float]
"""Maps an equation, one of its results and the highest level of its operands to that result's."""

_CARRY_BITS = ("bitcast_convert_type", "pure_callback", CALLBACK)
_SMOOTH = {"add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "pow", "sqrt"}
_SMOOTH |= {"rsqrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma"}
_SMOOTH |= {"sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "asinh"}
_SMOOTH |= {"real", "imag", "complex", "conj", "convert_element_type", "copy", "broadcast_in_dim"}
_SMOOTH |= {"concatenate", "stack", "unstack", "split", "slice", "pad", "reshape", "squeeze"}
_SMOOTH |= {"tile", "transpose", "rev", "dynamic_slice", "dynamic_update_slice", "gather"}
_SMOOTH |= {"scatter", "scatter-add", "reduce_sum", "reduce_prod", "cumsum", "dot_general"}
_SMOOTH |= {"conv_general_dilated", "fft", "cholesky", "triangular_solve"}
_MANTISSAS = {"BF16": 7, "F16": 10, "TF32": 10, "F32": 23, "F64": 52}
_DRAWS = ("random_bits", "random_split", "random_fold_in")


def _raised(levels: Iterable[float], others: Iterable[float]) -> list[float]:
    return [max(pair) for pair in zip(levels, others, strict=False)]


def _through_bodies(equation: Any, levels: list[float], rule: Rule) -> list[float] | None:
    """Return the levels of the results of a call, a branch or a loop."""
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == "cond":
        # Under vmap, a choice that varies makes every operand vary.
        inner = [max(level, levels[0]) for level in levels[1:]]
        each = [_flow(branch, inner, rule) for branch in params["branches"]]
        return [max(levels[0], *column) for column in zip(*each, strict=True)]
    if name == "while":
        start, test, state = params["cond_nconsts"], params["cond_jaxpr"], levels[-count:]
        while True:
            [choice] = _flow(test, levels[:start] + state, rule)
            after = _flow(params["body_jaxpr"], levels[start:-count] + state, rule)
            if (after := [max(level, choice) for level in _raised(state, after)]) == state:
                return state
            state = after
    found = bodies(params)
    if len(found) != 1 or len(found[0].outvars) != count:
        return None
    if len(levels) - len(found[0].invars) not in (0, len(found[0].constvars)):
        return None
    if name != "scan":
        return _flow(found[0], levels, rule)
    if (places := scan_state(equation)) is None:
        return None
    start, stop = places
    while True:
        ends = _flow(found[0], levels, rule)
        if (state := _raised(levels[start:stop], ends)) == levels[start:stop]:
            return state + ends[len(state) :]
        levels = levels[:start] + state + levels[stop:]


def _flow(jaxpr: Any, levels: Sequence[float], rule: Rule) -> list[float]:
    """Carry a level, 0 for what does not vary, from the last inputs of a jaxpr to its results."""
    body = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = zip(reversed([*body.constvars, *body.invars]), reversed(levels), strict=False)

    def through(step: Step, operands: list[float | None]) -> list[float | None]:
        levels = [level or 0.0 for level in operands]
        ends = _through_bodies(step.equation, levels, rule)
        ends = ends or [rule(step.equation, result, max(levels)) for result in step.outputs]
        return [level or None for level in ends]

    known = propagate(steps_of(body), {v: level or None for v, level in inputs}, through, None)
    return [0.0 if isinstance(v, jex.Literal) else known.get(v) or 0.0 for v in body.outvars]


def _seeds(jaxpr: Any, varying: Sequence[int], level: Callable[[Any], float]) -> list[float]:
    inputs = enumerate([*jaxpr.constvars, *jaxpr.invars])
    return [level(variable) if i in varying else 0.0 for i, variable in inputs]


def _precision_of(variable: Any) -> float:
    dtype = getattr(variable.aval, "dtype", bool)
    if not jnp.issubdtype(dtype, jnp.inexact):
        return 0.0
    return epsilon(jnp.finfo(dtype).dtype)  # type: ignore[no-untyped-call]


def _product_precision(equation: Any) -> float:
    """Return the precision to which a product that asks for few digits rounds its operands."""
    asked = equation.params["precision"]
    if isinstance(asked, jax.lax.DotAlgorithm):
        return epsilon(np.dtype(asked.lhs_precision_type)) ** asked.lhs_component_count
    if isinstance(asked, jax.lax.DotAlgorithmPreset) and asked.name != "DEFAULT":
        kind, passes = re.findall(r"(?:ANY_)?([A-Z]+\d+).*?(?:_X(\d))?$", asked.name)[0]
        return float(2.0 ** -(_MANTISSAS.get(kind, 2) * (1 + int(passes or 0) // 3)))
    if jax.default_backend() == "cpu" or equation.invars[0].aval.dtype != np.float32:
        return 0.0
    names = [each.name for each in (asked if isinstance(asked, tuple) else [asked]) if each]
    return 2.0**-7 if "DEFAULT" in names else 2.0**-10 if "HIGH" in names else 0.0


def _coarsen(equation: Any, result: Any, precision: float) -> float:
    if not (own := _precision_of(result)) and equation.primitive.name not in _CARRY_BITS:
        return 0.0  # An integer or a flag is exact, whatever it is turned into later.
    if equation.primitive.name == "reduce_precision":
        own = max(own, 2.0 ** -equation.params["mantissa_bits"])
    if equation.primitive.name in PRODUCTS:
        own = max(own, _product_precision(equation))
    return float(max(own, precision) ** kept_share(equation))


def precisions(jaxpr: Any, varying: Sequence[int]) -> list[float]:
    """Return for each result the coarsest precision on any path from the `varying` inputs.

    A derivative of this library on the path counts with the digits that it keeps.
    """
    derived: dict[Any, float] = {}

    def rule(equation: Any, result: Any, precision: float) -> float:
        found = _coarsen(equation, result, precision)
        # In a loop, a derivative does not feed on its own rounding at every turn.
        return derived.setdefault(result, found) if kept_share(equation) < 1 else found

    return _flow(jaxpr, _seeds(jaxpr, varying, _precision_of), rule)


def _reached(jaxpr: Any, varying: Sequence[int]) -> list[Any]:
    """Return the equations that the `varying` inputs reach, or whose branch they choose."""
    found = []

    def rule(equation: Any, result: Any, level: float) -> float:
        found.append(equation)
        return level

    _flow(jaxpr, _seeds(jaxpr, varying, lambda _: 1.0), rule)
    return found


def may_jump(jaxpr: Any, varying: Sequence[int]) -> bool:
    """Return whether x sets the length of a loop, is rounded, or is counted somewhere.

    Without one of those a function has no adaptive solver and no grid.
    """
    reached = _reached(jaxpr, varying)
    loops = (e.params["cond_jaxpr"] for e in equations(jaxpr) if e.primitive.name == "while")
    tests = {id(equation) for test in loops for equation in equations(test)}

    def is_step(equation: Any) -> bool:
        if equation.primitive.name == "convert_element_type":
            return bool(
                _precision_of(equation.outvars[0]) and not _precision_of(equation.invars[0])
            )
        return equation.primitive.name in ("floor", "ceil", "round") or id(equation) in tests

    return any(map(is_step, reached))


def may_kink(jaxpr: Any, varying: Sequence[int]) -> bool:
    """Return whether x reaches any operation that is not known to be smooth."""
    return not all(
        equation.primitive.name in _SMOOTH and all(map(_precision_of, equation.outvars))
        for equation in _reached(jaxpr, varying)
    )


def _draws_by_batch(equation: Any) -> bool:
    name = equation.primitive.name
    is_rbg = name in _DRAWS and "rbg" in str(equation.invars[0].aval.dtype)
    return is_rbg or name == "rng_bit_generator"


def draws_apart(jaxpr: Any, varying: Sequence[int]) -> bool:
    """Return whether vertices under one `vmap` would draw different random numbers.

    JAX's `rbg` generators fill a whole batch from its first key. So they differ wherever the key
    counts as batched, as it does in a branch or a loop that depends on x.
    """
    return any(map(_draws_by_batch, _reached(jaxpr, varying)))


def warn_of_box(jaxpr: Any, varying: Sequence[int]) -> None:
    """Differencing the derivative of a box is another matter, and takes it on purpose."""
    if not any(equation.primitive.name == CALLBACK for equation in equations(jaxpr)):
        return
    reached = _reached(jaxpr, varying)
    if any(e.primitive.name == CALLBACK for e in reached) and min(map(kept_share, reached)) == 1:
        warnings.warn(
            "fun is a JAX model that holds a black box, and this transform differences the whole "
            "model, without the box's options and its check. Use jax.grad or another of JAX's "
            "transforms, which difference the box alone.",
            AccuracyWarning,
            stacklevel=1,
        )


def _axis_names(equation: Any) -> set[Any]:
    axes = equation.params.get("axis_name", equation.params.get("axes", ()))
    return {a for a in (axes if isinstance(axes, tuple) else [axes]) if not isinstance(a, Integral)}


def refuse_collectives(jaxpr: Any, varying: Sequence[int]) -> None:
    """All members of an axis move at once, so each would see the others' steps as its own.

    That does no harm in a `shard_map` which has proved that they all hold the same x.
    """
    inside = list(equations(jaxpr))
    own = {
        a for e in inside if e.primitive.name == "shard_map" for a in e.params["mesh"].axis_names
    }
    if not (axes := {axis for equation in inside for axis in _axis_names(equation)} - own):
        return
    inputs, reached = [*jaxpr.constvars, *jaxpr.invars], _reached(jaxpr, varying)
    differing = frozenset[Any]().union(*(varying_axes(inputs[i].aval) for i in varying))
    wrong = axes.difference(jax.sharding.get_abstract_mesh().manual_axes)
    for equation in reached:
        if equation.primitive.name != "pvary":
            is_proved = equation.primitive.name == "psum_invariant"
            wrong |= _axis_names(equation) & (differing if is_proved else axes)
    if wrong:
        raise ValueError(
            f"fun has a collective over the axis {min(wrong, key=str)!r}, whose members cannot be "
            "differenced one at a time. Apply the collective outside fun, to its arguments or its "
            "result, or wrap the whole vmap or shard_map."
        )


def has_products(jaxpr: Any) -> bool:
    return any(equation.primitive.name in PRODUCTS for equation in equations(jaxpr))


@functools.cache
def _warn_of_miscompilation() -> None:
    warnings.warn(
        "fun has a matrix product, and jaxlib 0.10.2 miscompiles some batched ones on a CPU, so "
        "this derivative may be wrong. Install another release of jax and jaxlib, or set "
        "XLA_FLAGS=--xla_cpu_experimental_ynn_fusion_type= before JAX starts.",
        AccuracyWarning,
        stacklevel=1,
    )


def check_compiler(jaxpr: Any) -> None:
    """Warn where the requirements were overridden to install a jaxlib that gives wrong values."""
    if miscompiles_products() and has_products(jaxpr):
        _warn_of_miscompilation()
