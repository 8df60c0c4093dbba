"""Binding a function, its arguments and the options into one flat problem."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.program import Program
from jaxsimplex._kernels.arrays import Array, is_traced
from jaxsimplex._stencils.layout import ArraySpec
from jaxsimplex._stencils.method import Method
from jaxsimplex._transforms.arguments import (
    Arguments,
    OptionLayer,
    Selection,
    fit_to_leaf,
    is_inexact_leaf,
    per_coordinate,
    spread,
)
from jaxsimplex._transforms.bounds import limits
from jaxsimplex._transforms.loaded import FlatFunction, OutputTree, Target
from jaxsimplex._transforms.options import method_from
from jaxsimplex._transforms.pattern import Pattern

_CLOSED_OVER = (
    "fun closes over a value that is being differentiated. Pass it as an argument, or apply "
    "jax.lax.stop_gradient to it."
)


@dataclasses.dataclass(frozen=True)
class DerivativeRules:
    """How a program may be differentiated.

    Attributes:
        refusals: Why, for each leaf that must not be.
        checked: The leaves for which the bounds hold.
        assumed: More of them, for as long as it is unknown which leaves are differentiated.
        pattern: Gives the basis for the leaves that are: a colouring, if there is a `sparsity`.
    """

    method: Method
    refusals: dict[int, str]
    checked: frozenset[int]
    assumed: frozenset[int] = frozenset()
    pattern: Pattern = dataclasses.field(default_factory=Pattern)


@dataclasses.dataclass(frozen=True)
class FlatCall:
    """One call, ready to run.

    Attributes:
        chosen: The float leaves of the element that `argnums` names.
        chosen_structure: The pytree structure of those arguments.
        primary: The pytree structure of the output, without `aux`.
    """

    program: Program
    element: CallArrays
    rules: DerivativeRules
    chosen: tuple[int, ...]
    chosen_structure: Any
    output: OutputTree
    primary: Any


def _primary(output: OutputTree, has_aux: bool) -> Any:
    if not has_aux:
        return output.structure
    node, children = output.structure.node_data(), output.structure.children()
    if node is None or not issubclass(node[0], tuple | list) or len(children) != 2:
        raise TypeError(
            f"has_aux=True needs fun to return a pair (value, aux), but it returns "
            f"{output.structure}. Return a pair, or drop has_aux."
        )
    return children[0]


def _check_bound_order(lower: Array, upper: Array, spec: ArraySpec) -> None:
    if not is_traced((lower, upper)) and np.any(lower > upper):
        raise ValueError(
            f"bounds has a lower bound above the upper one for {spec.name}. "
            "Pass (lower, upper), in that order."
        )


def _tune(
    loaded: FlatFunction, arguments: Arguments, layers: Sequence[OptionLayer], radius_name: str
) -> tuple[CallArrays, dict[int, str]]:
    """Spread each layer's options over the operands. Also say why, where they cannot hold."""
    specs = loaded.program.leaves
    columns: dict[str, list[Array | None]] = {
        column: [None] * len(specs) for column in ("radius", "scale", "lower", "upper")
    }
    names = {"radius": radius_name, "scale": "scale", "lower": "bounds", "upper": "bounds"}
    unordered: dict[int, str] = {}
    for layer in layers:
        selection = arguments.select(layer.argnums)
        given = {
            column: per_coordinate(names[column], layer.options[column], selection)
            for column in ("radius", "scale")
            if column in layer.options
        }
        if "bounds" in layer.options:
            given["lower"], given["upper"] = limits(layer.options["bounds"], arguments, selection)
        for column, parts in given.items():
            for leaf, part in zip(selection.indices, parts, strict=True):
                slot = loaded.slots.get(leaf)
                if slot is None or not specs[slot].is_float:
                    continue
                if specs[slot].paired and names[column] == "bounds" and part is not None:
                    unordered[slot] = (
                        f"bounds is set for {specs[slot].name}, but complex numbers have no "
                        "order. Pass its real and imaginary parts as floats, or drop its bounds."
                    )
                else:
                    columns[column][slot] = fit_to_leaf(names[column], part, specs[slot])
    lower, upper = columns["lower"], columns["upper"]
    for slot, spec in enumerate(specs):
        if lower[slot] is not None or upper[slot] is not None:
            open_side = np.full((1,) * len(spec.shape), np.inf)
            lower[slot] = -open_side if lower[slot] is None else lower[slot]
            upper[slot] = open_side if upper[slot] is None else upper[slot]
            _check_bound_order(lower[slot], upper[slot], spec)
    radius, scale = tuple(columns["radius"]), tuple(columns["scale"])
    return CallArrays(loaded.operands, radius, scale, tuple(lower), tuple(upper)), unordered


def _noise(option: Any, loaded: FlatFunction, primary: Any) -> tuple[Array | None, ...]:
    """Spread `noise` over the float results. Those of `aux` come last, and get none."""
    parts = spread("noise", option, primary, "the output")
    parts = [part for part, flag in zip(parts, loaded.output.is_array, strict=False) if flag]
    return tuple(
        fit_to_leaf("noise", part, spec) if spec.is_float else None
        for part, spec in zip(parts, loaded.program.results, strict=False)
    )


def _refusals(
    loaded: FlatFunction, arguments: Arguments, layers: Sequence[OptionLayer]
) -> dict[int, str]:
    closed_over = set(range(len(loaded.operands))) - set(loaded.slots.values())
    refusals = dict.fromkeys(closed_over, _CLOSED_OVER)
    for layer in layers:
        allowed = set(arguments.select(layer.argnums).indices)
        for leaf in loaded.slots.keys() - allowed:
            refusals[loaded.slots[leaf]] = (
                f"A derivative by {arguments.names[leaf]} is asked for, but it is outside "
                f"argnums={layer.argnums}. Add it to argnums, or apply jax.lax.stop_gradient to it."
            )
    return refusals


def _float_leaves(arguments: Arguments, selection: Selection) -> list[int]:
    floats = [i for i in selection.indices if is_inexact_leaf(arguments.leaves[i])]
    if selection.structure is not None:
        return floats
    # Among several arguments, NumPy and Python values beside JAX arrays are constants.
    return [i for i in floats if isinstance(arguments.leaves[i], jax.Array)] or floats


def bind(
    target: Target,
    layer: OptionLayer,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    wraps: bool,
    has_aux: bool = False,
    radius_name: str = "radius",
) -> FlatCall:
    """Flatten one call.

    Args:
        target: A traceable function, or a black box.
        layer: The transform's `argnums` and options, which lie over a box's own.
        args: The positional arguments of the call.
        kwargs: Its keyword arguments.
        wraps: Whether `argnums` says what may be differentiated, rather than what is.
        has_aux: Whether `fun` returns a pair, of which only the first is differenced.
        radius_name: What messages call the radius.
    """
    layers = (*target.layers, layer)
    options = {name: value for each in layers for name, value in each.options.items()}
    method = method_from([each.options for each in layers])
    arguments = Arguments.of(target.fun, args, kwargs)
    selection = arguments.select(layer.argnums)
    if not wraps:
        arguments.check_differentiable(selection, layer.argnums)
    floats = _float_leaves(arguments, selection)

    loaded = target.load(arguments, floats, method, layer)
    primary = _primary(loaded.output, has_aux)
    element, unordered = _tune(loaded, arguments, layers, radius_name)
    element = element._replace(noise=_noise(options.get("noise"), loaded, primary))

    chosen = tuple(loaded.slots[i] for i in floats)
    refusals = (
        _refusals(loaded, arguments, layers)
        if wraps
        else unordered | _refusals(loaded, arguments, target.layers)
    )
    if layer.argnums is not None and (refused := refusals.keys() & set(chosen)):
        raise ValueError(refusals[min(refused)])
    named = [arguments.select(each.argnums) for each in layers]
    certain = {i for each in named if each.structure is not None for i in each.indices}
    checked = frozenset(slot for leaf, slot in loaded.slots.items() if leaf in certain)
    pattern = Pattern()
    for each in layers:
        if "sparsity" in each.options:
            named_slots = [
                loaded.slots[i] for i in arguments.select(each.argnums).indices if i in loaded.slots
            ]
            pattern = Pattern.of(each.options["sparsity"], loaded.program, named_slots)
    rules = DerivativeRules(method, unordered | refusals, checked, frozenset(chosen), pattern)
    return FlatCall(
        loaded.program, element, rules, chosen, selection.structure, loaded.output, primary
    )
