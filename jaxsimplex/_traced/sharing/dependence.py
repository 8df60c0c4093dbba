"""Exactly which coordinates reach each entry of each array, where indices are constants.

Bands are cheaper to follow, but cannot describe a mesh or the weights of a network. As there, a
rule may overstate a dependence but never understate it, and a step with no rule mixes all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from scipy import sparse

from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._traced.sharing.bands import ELEMENTWISE, FIXED, MIXED, REDUCTIONS
from jaxsimplex._traced.sharing.graph import Graph, Node, Step, propagate
from jaxsimplex._traced.sharing.moves import moved_entries

Dependence: TypeAlias = Any
"""A boolean CSR matrix, of entries by coordinates; or `Unbanded`."""

# Beyond these, tracing would take longer than compiling.
_MOST_ENTRIES, _MOST_LINKS = 2**17, 2**21


def width(dependence: Dependence) -> int:
    """Return the most coordinates that reach one entry."""
    return int(np.diff(dependence.indptr).max(initial=0))


def _spread(targets: np.ndarray, sources: np.ndarray, size: int, operand: Dependence) -> Dependence:
    """Let each target entry depend on all that its source entry does. -1 is no entry."""
    targets, sources = (a.ravel() for a in np.broadcast_arrays(targets, sources))
    kept = (targets >= 0) & (sources >= 0)
    targets, sources = targets[kept], sources[kept]
    if np.diff(operand.indptr)[sources].sum() > 8 * _MOST_LINKS:
        return MIXED
    links = (np.ones(len(targets), bool), (targets, sources))
    return sparse.csr_array(links, shape=(size, operand.shape[0])) @ operand


def _entries(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _elementwise(step: Step, k: int, operand: Dependence) -> Dependence:
    inner, outer = step.inputs[k].aval.shape, step.outputs[0].aval.shape
    if inner == outer:
        return operand
    return _spread(_entries(outer), _entries(inner), math.prod(outer), operand)


def _reduced(
    shape: Sequence[int], axes: Sequence[int], operand: Dependence
) -> tuple[Dependence, np.ndarray]:
    """Join the entries along `axes`. Also return the result's entries, with those axes kept."""
    results = _entries([1 if axis in axes else size for axis, size in enumerate(shape)])
    return _spread(results, _entries(shape), results.size, operand), results


def _product(step: Step, k: int, operand: Dependence) -> Dependence:
    (contracted, batch), out = step.params["dimension_numbers"], step.outputs[0].aval.shape
    shape = step.inputs[k].aval.shape
    joined, entries = _reduced(shape, contracted[k], operand)
    if joined is MIXED:
        return MIXED
    # A result's axes are the batch, and then the free ones of each operand in turn.
    free = [axis for axis in range(len(shape)) if axis not in (*contracted[k], *batch[k])]
    own, others = [shape[axis] for axis in free], [1] * (len(out) - len(batch[k]) - len(free))
    sizes = [*out[: len(batch[k])], *(others + own if k else own + others)]
    sources = entries.transpose([*batch[k], *free, *contracted[k]]).reshape(sizes)
    return _spread(_entries(out), sources, math.prod(out), joined)


def _scatter_targets(step: Step, indices: np.ndarray) -> np.ndarray:
    """Return the entry to which each update of a sum goes: its transpose is a gather."""
    target, _, updates = (node.aval.shape for node in step.inputs)
    numbers = step.params["dimension_numbers"]

    def scatter(values: jax.Array) -> jax.Array:
        blank = np.zeros(target, np.float32)
        return jax.lax.scatter_add(blank, indices, values, numbers, mode=step.params["mode"])

    gather = jax.linear_transpose(scatter, jax.ShapeDtypeStruct(updates, np.float32))
    with jax.ensure_compile_time_eval():
        [found] = gather(np.float32(1 + _entries(target)))
    return np.asarray(np.asarray(found).astype(int) - 1)


def _through(
    step: Step, operands: Sequence[Dependence], value: Callable[[Node], Any]
) -> list[Dependence]:
    """Return what each result depends on. `value` gives a constant, or None if it is unknown."""
    moving = [k for k, operand in enumerate(operands) if operand is not FIXED]
    mixed, shape = [MIXED] * len(step.outputs), step.outputs[0].aval.shape
    if step.name in ELEMENTWISE:
        parts = [[_elementwise(step, k, operands[k]) for k in moving]]
    elif step.name in REDUCTIONS:
        parts = [[_reduced(step.inputs[0].aval.shape, step.params["axes"], operands[0])[0]]]
    elif step.name == "dot_general":
        parts = [[_product(step, k, operands[k]) for k in moving]]
    elif step.name == "scatter-add" and 1 not in moving:
        if (indices := value(step.inputs[1])) is None:
            return mixed
        targets, size = _scatter_targets(step, indices), math.prod(shape)
        updates = _entries(targets.shape)
        parts = [
            [_spread(targets, updates, size, operands[2]) if k else operands[0] for k in moving]
        ]
    else:
        # Number the entries of the operands that move, and see where the step puts them.
        starts = np.cumsum([0, *(operands[k].shape[0] for k in moving)])
        numbered = {
            k: start + _entries(step.inputs[k].aval.shape)
            for k, start in zip(moving, starts, strict=False)
        }
        if (sources := moved_entries(step, numbered, value)) is None:
            return mixed
        stacked = sparse.vstack([operands[k] for k in moving], "csr")
        parts = [[_spread(_entries(s.shape), s, s.size, stacked)] for s in sources]
    return [MIXED if any(p is MIXED for p in part) else sum(part[1:], part[0]) for part in parts]


def trace_dependence(
    graph: Graph, inputs: VectorLayout, constants: Mapping[int, Any]
) -> dict[Node, Dependence]:
    """Return what every node depends on, given the values of the inputs that are concrete."""
    n, seeds = inputs.size, dict.fromkeys([*graph.constants, *graph.inputs], FIXED)
    known = {graph.inputs[i]: constant for i, constant in constants.items()}
    identity, start = sparse.eye_array(n, dtype=bool, format="csr"), 0
    for i, spec in zip(inputs.indices, inputs.specs, strict=True):
        seeds[graph.inputs[i]], start = identity[start : start + spec.size], start + spec.size

    def value(node: Node) -> Any:
        read = {source for step in graph.steps_to([node], known) for source in step.inputs} | {node}
        if any(source not in known for source in read.intersection(graph.inputs)):
            return None
        with jax.ensure_compile_time_eval():
            [constant] = graph.run([node], known)
        return None if isinstance(constant, jax.core.Tracer) else np.asarray(constant)

    def is_narrow(result: Dependence) -> bool:
        return result is not MIXED and result.nnz <= _MOST_LINKS and 2 * width(result) <= n

    def rule(step: Step, operands: list[Dependence]) -> list[Dependence]:
        sizes = [getattr(node.aval, "size", 0) for node in (*step.inputs, *step.outputs)]
        if any(o is MIXED for o in operands) or not all(0 < s <= _MOST_ENTRIES for s in sizes):
            return [MIXED] * len(step.outputs)
        return [r if is_narrow(r) else MIXED for r in _through(step, operands, value)]

    return propagate(graph.steps, seeds, rule, FIXED)
