"""What tracing shows of a function's work and memory at one vertex."""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxsimplex._traced.sharing.graph import Graph, Node, Step, bodies, reached, steps_of

# Rough costs a number. On small tiles, exp is as expensive as a cosine.
_FREE = {"broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "slice", "squeeze"}
_FREE |= {"split", "stack", "tile", "unstack"}
_CHEAP = {"abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub"}
_CHOICES = {"eq", "ge", "gt", "le", "lt", "ne", "select_n"}
_VECTORISED = {"dot_general", "logistic", "rsqrt", "sqrt", "tanh"}
_COSTS = (
    dict.fromkeys(_FREE, 0) | dict.fromkeys(_CHEAP | _CHOICES, 1) | dict.fromkeys(_VECTORISED, 3)
)
_EXPENSIVE_COST = 30
_POINT_COST = 2
_PRODUCTS_A_COST = 8
_UNKNOWN_LOOP_LENGTH = 20

# On a CPU, XLA runs a chain of these into a reduction without storing the arrays in between.
_FUSABLE = _CHEAP | _CHOICES | {"broadcast_in_dim", "exp", "jit", "rsqrt", "sqrt", "tanh"}

# The flops of factorising an m by m matrix, over m³: high enough for complex numbers too.
_FACTORISATIONS = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve"], 3),
    **dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], 12),
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 75),
}


class Operation(NamedTuple):
    """One operation at one vertex: its widest array, and its cost over all repeats."""

    numbers: int
    bytes: int
    cost: float
    reduces: bool = False
    factorising_flops: int = 0
    fusable: bool = False

    def scaled(self, share: float) -> "Operation":
        """Return one vertex's part in an operation that several share."""
        numbers, size = math.ceil(share * self.numbers), math.ceil(share * self.bytes)
        return self._replace(
            numbers=numbers, bytes=size, cost=share * self.cost, reduces=False, fusable=False
        )


def numbers_in(variable: Any) -> int:
    return int(math.prod(getattr(variable.aval, "shape", ())))


def _bytes(variable: Any) -> int:
    has_dtype = hasattr(variable.aval, "dtype")
    return numbers_in(variable) * variable.aval.dtype.itemsize if has_dtype else 0


def operation_on(variable: Any, copies: int, cost: float) -> Operation:
    """Return an operation that makes `copies` of `variable`, at a `cost` for each number."""
    numbers = copies * numbers_in(variable)
    return Operation(numbers, copies * _bytes(variable), cost * numbers)


def _factorising_flops(equation: Any) -> int:
    if equation.primitive.name not in _FACTORISATIONS:
        return 0
    side = min(equation.invars[0].aval.shape[-2:])
    numbers = max(map(numbers_in, [*equation.invars, *equation.outvars]))
    return int(_FACTORISATIONS[equation.primitive.name] * numbers * side)


def _cost_a_number(equation: Any) -> float:
    cost = _COSTS.get(equation.primitive.name, _EXPENSIVE_COST)
    if equation.primitive.name != "dot_general":
        return cost
    contracted = equation.params["dimension_numbers"][0][0]
    products = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    return max(cost, float(products) / _PRODUCTS_A_COST)


def equation_operations(
    equation: Any, varies: Sequence[bool], repeats: int = 1
) -> Iterator[Operation]:
    """Yield the operations of an equation, given which of its operands differ between vertices."""
    name, inside = equation.primitive.name, bodies(equation.params)
    inner_product = name == "dot_general" and numbers_in(equation.outvars[0]) == 1
    reduces = name.startswith("reduce_") or inner_product
    widest = max(equation.invars if reduces else equation.outvars, key=_bytes)
    fusable = name in _FUSABLE or name.startswith("reduce_")
    if not fusable:
        stored = (v for v, flag in zip(equation.invars, varies, strict=True) if flag)
        yield from (operation_on(variable, 1, 0) for variable in stored)
    cost = 0 if inside else 1 if reduces else _cost_a_number(equation)
    # With a fixed matrix, vmap makes one wide solve and no batch.
    flops = _factorising_flops(equation) if varies[0] else 0
    yield operation_on(widest, 1, repeats * cost)._replace(
        reduces=reduces, factorising_flops=flops, fusable=fusable
    )

    length = _UNKNOWN_LOOP_LENGTH if name == "while" else equation.params.get("length", 1)
    for body in inside:
        # Operands line up from the end. A loop's state may start out equal at all
        # vertices and part later, so count whatever has the type of a result.
        carried = [variable.aval for variable in body.outvars]
        pairs = zip(reversed(body.invars), reversed(varies), strict=False)
        inner = (v for v, flag in pairs if flag or v.aval in carried)
        yield from _operations(body, inner, repeats * length)


def _of_steps(steps: Iterable[Step], varying: Container[Node], repeats: int) -> Iterator[Operation]:
    for step in steps:
        varies = [node in varying for node in step.inputs]
        if any(varies) and step.outputs:
            yield from equation_operations(step.equation, varies, repeats)


def _operations(jaxpr: Any, seeds: Iterable[Any], repeats: int) -> Iterator[Operation]:
    steps = steps_of(jaxpr)
    return _of_steps(steps, reached(steps, seeds), repeats)


def operations_at_point(jaxpr: Any, perturbed: Iterable[int]) -> list[Operation]:
    """Return the point, the results, and the work that differs when `perturbed` inputs vary."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    seeds = [inputs[i] for i in perturbed]
    point = Operation(sum(map(numbers_in, seeds)), sum(map(_bytes, seeds)), 0)
    results = [operation_on(result, 1, 0) for result in jaxpr.outvars]
    return [point, *results, *_operations(jaxpr, seeds, 1)]


def operations_of(graph: Graph, steps: Sequence[Step], varying: Container[Node]) -> list[Operation]:
    """Return the work of the steps that differ between vertices, and of reading the point."""
    read = {node for step in steps for node in step.inputs}.intersection(graph.inputs)
    found = [operation_on(node, 1, _POINT_COST) for node in read if node in varying]
    return [*found, *_of_steps(steps, varying, 1)]


def is_expensive(name: str) -> bool:
    return name not in _COSTS and name != "iota"


def idle_work(switch: Any) -> float:
    """Return the cost of all branches of a `cond` but its most expensive."""
    branches = bodies(switch.params)
    costs = [sum(o.cost for o in _operations(branch, branch.invars, 1)) for branch in branches]
    return sum(costs) - max(costs)
