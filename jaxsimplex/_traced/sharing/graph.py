"""A jaxpr as one flat list of steps, of which any part can be run."""

import dataclasses
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._kernels.releases import bind_again
from jaxsimplex._traced.sharing.parameters import knows_all

Fact = TypeVar("Fact")

# Calls whose value is that of their body, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def bodies(params: Mapping[str, Any]) -> list[Any]:
    """Return the jaxprs among the parameters of an equation, without their constants."""
    run = (p for name, p in params.items() if name != "placement")  # That only names devices.
    values = (v for p in run for v in (p if isinstance(p, tuple) else (p,)))
    return [getattr(v, "jaxpr", v) for v in values if isinstance(v, jex.Jaxpr | jex.ClosedJaxpr)]


def call_jaxpr(jaxpr: Any, *operands: Array) -> list[Array]:
    """Run a jaxpr whose constants are its leading operands."""
    count = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr, and of all within it."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation.params):
            yield from equations(body)


def scan_state(equation: Any) -> tuple[int, int] | None:
    """Return where the state lies among a `scan`'s operands: after constants, before sequences.

    It is read from the shapes, since the parameters that say so differ between releases of JAX.
    Returns None if the body does not have the operands and results of the `scan` itself.
    """
    body = bodies(equation.params)[0]
    pairs = (equation.invars, [*body.constvars, *body.invars]), (equation.outvars, body.outvars)
    if any(len(outer) != len(inner) for outer, inner in pairs):
        return None
    stop, count = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(*pair, strict=True)) for pair in pairs
    )
    return stop - count, stop


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """One array. A body that is called twice has one variable, but two nodes."""

    aval: Any


class Step(NamedTuple):
    """One equation, on nodes."""

    equation: Any
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @property
    def name(self) -> str:
        """Rules go by this, so none applies to a step that has a parameter which they miss."""
        name, params = str(self.equation.primitive.name), self.equation.params
        # Under the function's own `vmap`, a loop has a test for each element.
        is_mapped = name == "while" and params["cond_jaxpr"].out_avals[0].shape != ()
        return name if knows_all(name, params) and not is_mapped else f"unfamiliar {name}"

    @property
    def params(self) -> dict[str, Any]:
        return dict(self.equation.params)

    @property
    def is_plain_switch(self) -> bool:
        """A `cond` may also choose by platform, and then only one branch can be lowered."""
        return self.params.get("branches_platforms") is None

    def apply(self, *arrays: Array, **changed: Any) -> list[Array]:
        result = bind_again(self.equation, arrays, self.params | changed)
        return list(result) if self.equation.primitive.multiple_results else [result]


def steps_of(jaxpr: Any) -> list[Step]:
    """Return the equations of a jaxpr as they stand, on its own variables. A literal is a node."""
    read = lambda atom: Node(atom.aval) if isinstance(atom, jex.Literal) else atom
    return [Step(e, tuple(map(read, e.invars)), tuple(e.outvars)) for e in jaxpr.eqns]


def propagate(
    steps: Iterable[Step],
    seeds: Mapping[Node, Fact],
    rule: Callable[[Step, list[Fact]], Sequence[Fact]],
    fixed: Fact,
) -> dict[Node, Fact]:
    """Follow x through the steps, and return a fact about how each of their nodes depends on it.

    This is the one analysis of dependence. The `seeds` are the facts about the inputs that move,
    and `fixed` marks what x does not reach. For any other step, `rule` maps the facts about its
    operands to those about its results.
    """
    facts = dict(seeds)
    for step in steps:
        operands = [facts.setdefault(node, fixed) for node in step.inputs]
        is_reached = step.outputs and any(operand is not fixed for operand in operands)
        results = rule(step, operands) if is_reached else [fixed] * len(step.outputs)
        facts.update(zip(step.outputs, results, strict=True))
    return facts


def reached(steps: Iterable[Step], seeds: Iterable[Node]) -> set[Node]:
    """Return the `seeds`, and all nodes that depend on them."""
    facts = propagate(
        steps, dict.fromkeys(seeds, True), lambda s, _: [True] * len(s.outputs), False
    )
    return {node for node, varies in facts.items() if varies}


class Graph:
    """The steps of a jaxpr, in order, with its calls inlined. Its constants are leading inputs."""

    def __init__(self, jaxpr: Any) -> None:
        self.steps: list[Step] = []
        self.constants: dict[Node, Any] = {}
        body = getattr(jaxpr, "jaxpr", jaxpr)
        self.inputs = [Node(variable.aval) for variable in (*body.constvars, *body.invars)]
        self.outputs = self._inline(body, self.inputs)

    def _constant(self, aval: Any, value: Any) -> Node:
        node = Node(aval)
        self.constants[node] = value
        return node

    def _call(self, jaxpr: Any, operands: Sequence[Node]) -> list[Node]:
        body = getattr(jaxpr, "jaxpr", jaxpr)
        pairs = zip(body.constvars, getattr(jaxpr, "consts", ()), strict=False)
        constants = [self._constant(variable.aval, value) for variable, value in pairs]
        return self._inline(body, [*constants, *operands])

    def _inline(self, body: Any, inputs: Sequence[Node]) -> list[Node]:
        nodes = dict(zip((*body.constvars, *body.invars), inputs, strict=True))

        def read(atom: Any) -> Node:
            literal = isinstance(atom, jex.Literal)
            return self._constant(atom.aval, atom.val) if literal else nodes[atom]

        for equation in body.eqns:
            operands = tuple(map(read, equation.invars))
            called = equation.params.get(_CALLS.get(equation.primitive.name))
            if called is None:
                results = [Node(variable.aval) for variable in equation.outvars]
                self.steps.append(Step(equation, operands, tuple(results)))
            else:
                results = self._call(called, operands)
            nodes.update(zip(equation.outvars, results, strict=True))
        return list(map(read, body.outvars))

    def steps_to(self, wanted: Iterable[Node], known: Container[Node] = ()) -> list[Step]:
        """Return, in order, the steps that lead from the `known` nodes to the `wanted` ones."""
        needed, steps = set(wanted), []
        for step in reversed(self.steps):
            if any(node in needed and node not in known for node in step.outputs):
                needed.update(step.inputs)
                steps.append(step)
        return steps[::-1]

    def run(
        self,
        wanted: Sequence[Node],
        known: Mapping[Node, Array],
        apply: Callable[..., list[Array]] = Step.apply,
    ) -> list[Array]:
        values = {**self.constants, **known}
        for step in self.steps_to(wanted, known):
            results = apply(step, *(values[node] for node in step.inputs))
            values.update(zip(step.outputs, results, strict=True))
        return [values[node] for node in wanted]


def stored(tables: list[Array]) -> list[Array]:
    """Pass tables through a loop of no turns, so that XLA has to store them.

    It would else fuse a table into its lookups, barrier or not, and compute it for every vertex.
    """
    turns = jax.lax.optimization_barrier(jnp.int32(0))
    return list(jax.lax.fori_loop(0, turns, lambda _, arrays: [a[::-1] for a in arrays], tables))


def over_first_axis(function: Callable[[Array], list[Array]], indices: Array) -> list[Array]:
    # An axis of size 1 misleads XLA's choice of layout, and makes a cond run both branches.
    if len(indices) == 1:
        return [jnp.expand_dims(result, 0) for result in function(indices[0])]
    return jax.vmap(function)(indices)
