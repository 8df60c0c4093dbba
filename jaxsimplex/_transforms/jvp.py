"""The `custom_jvp` that makes a program differentiable, any number of times.

The rule gets the Jacobian from the primals alone and contracts it with the tangents. That is
linear in the tangents, so JAX transposes it for reverse mode. The Jacobian is itself a program
under this same rule, which gives the higher derivatives.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsimplex._kernels.arrays import Array, is_tracer, own_arithmetic, partition
from jaxsimplex._kernels.gradients import contract
from jaxsimplex._plan.problem import Answer, ArraySpec, CallArrays, JacobianRequest, VectorLayout
from jaxsimplex._plan.program import Program, mark_derivative
from jaxsimplex._transforms.binding import DerivativeRules

Linearize = Callable[
    [CallArrays, CallArrays, VectorLayout], tuple[list[Array], VectorLayout, list[Array]]
]
"""Maps a row, its tangents and the outputs to the results, the inputs and the Jacobian blocks."""


def moving_leaves(
    specs: Sequence[ArraySpec], tangents: CallArrays, refusals: dict[int, str]
) -> list[int]:
    """Return the leaves that are being differentiated, if all of them may be."""
    moving = [i for i, t in enumerate(tangents.leaves) if t is not None and specs[i].size]
    for i in moving:
        if i in refusals:
            raise ValueError(refusals[i])
        if not specs[i].is_float:
            raise TypeError(
                f"{specs[i].name} has dtype {specs[i].dtype}, which cannot be differentiated. "
                "Pass it as an argument of fun."
            )
    return moving


@own_arithmetic()
def _push_forward(
    results: list[Array],
    outputs: VectorLayout,
    inputs: VectorLayout,
    blocks: list[Array],
    tangents: CallArrays,
) -> list[Array]:
    pushed = [
        jnp.zeros_like(r) if jnp.issubdtype(r.dtype, jnp.inexact) else np.zeros(r.shape, jax.float0)
        for r in results
    ]
    supply = iter(blocks)
    for out in outputs.indices:
        row_of_blocks = [(next(supply), tangents.leaves[i]) for i in inputs.indices]
        terms = [contract(block, t, jnp.ndim(t)) for block, t in row_of_blocks if t is not None]
        if terms:
            pushed[out] = sum(terms[1:], terms[0]).astype(results[out].dtype)
    return pushed


def with_rule(
    run: Callable[[CallArrays], list[Array]],
    linearize: Linearize,
    results: Sequence[ArraySpec],
    row: CallArrays,
) -> list[Array]:
    """Return `run(row)`, with the derivative that `linearize` gives."""
    tracers, merge = partition(row)
    if not tracers:
        return run(row)
    traced, structure = jax.tree.flatten(jax.tree.map(is_tracer, row))

    def rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        supply = (
            None if isinstance(t, SymbolicZero) or t.dtype == jax.float0 else t
            for t in (t if hasattr(t, "dtype") else jnp.asarray(t) for t in tangents)
        )
        moved = jax.tree.unflatten(structure, [next(supply) if flag else None for flag in traced])
        outputs = VectorLayout.of_floats(results)
        values, inputs, blocks = linearize(merge(primals), moved, outputs)
        return values, _push_forward(values, outputs, inputs, blocks, moved)

    call = jax.custom_jvp(lambda *tracers: run(merge(tracers)))
    call.defjvp(rule, symbolic_zeros=True)
    return call(*tracers)


def marked_jacobian(request: JacobianRequest, flat: list[Array]) -> list[Array]:
    order = request.method.order
    blocks = Answer.from_flat(request, flat).jacobian
    return [
        mark_derivative(block, (order / (order + 1)) ** (request.depth + 1)) for block in blocks
    ]


def run_differentiably(
    program: Program,
    rules: DerivativeRules,
    row: CallArrays,
    depth: int = 0,
    outermost: bool = True,
) -> list[Array]:
    """Run a program that has been through `depth` derivatives, so that JAX can take another."""

    def linearize(
        row: CallArrays, tangents: CallArrays, outputs: VectorLayout
    ) -> tuple[list[Array], VectorLayout, list[Array]]:
        # The tangents of the options are left out: a derivative does not depend on its radius.
        inputs = VectorLayout.of(
            program.leaves, moving_leaves(program.leaves, tangents, rules.refusals)
        )
        known = rules
        if inputs.indices:
            checked = rules.checked.union(inputs.indices)
            known = dataclasses.replace(rules, checked=checked, assumed=frozenset())
        # Value and Jacobian are apart, so that under jax.checkpoint each runs once.
        values = run_differentiably(program, known, row, depth, outermost=False)
        if not inputs.indices or not outputs.indices:
            return values, VectorLayout((), ()), []
        request = JacobianRequest(
            rules.method, program.results, inputs, outputs, row.noisy, depth=depth
        )
        flat = run_differentiably(program.derived(request), known, row, depth + 1, outermost=False)
        return values, inputs, marked_jacobian(request, flat)

    def run(row: CallArrays) -> list[Array]:
        results = program.run(row, rules.checked | rules.assumed)
        if outermost:
            program.keep(results)
        return results

    return with_rule(run, linearize, program.results, row)
