"""Evaluating every vertex in full, but computing the function's own constants once."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._kernels.simplex import Corners, pick_vertex
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._traced.sharing import loops
from jaxsimplex._traced.sharing.control import Arrays
from jaxsimplex._traced.sharing.graph import Graph, Node, over_first_axis, reached, stored
from jaxsimplex._traced.sharing.work import Operation, is_expensive, operations_of

LeavesAt = Callable[[Array], Sequence[Array]]


@dataclasses.dataclass(frozen=True)
class Whole:
    """A function of which `inputs` move."""

    graph: Graph
    inputs: VectorLayout

    @functools.cached_property
    def varying(self) -> set[Node]:
        return reached(self.graph.steps, (self.graph.inputs[i] for i in self.inputs.indices))

    @functools.cached_property
    def expensive_constants(self) -> list[Node]:
        """Return the arrays that XLA might fuse into a tile, and so compute at every vertex."""
        expensive: set[Node] = set()
        read: dict[Node, None] = {}
        for step in self.graph.steps_to(self.graph.outputs):
            if self.varying.intersection(step.inputs):
                read |= dict.fromkeys(node for node in step.inputs if node in expensive)
            elif is_expensive(step.name) or expensive.intersection(step.inputs):
                expensive.update(step.outputs)
        return [node for node in read if node.aval.ndim and node.aval.size]

    def at_vertex(self) -> list[Operation]:
        return operations_of(self.graph, self.graph.steps_to(self.graph.outputs), self.varying)

    def cost(self) -> float:
        return sum(operation.cost for operation in self.at_vertex())

    def schedule(self, count: int) -> tuple[np.ndarray | None, int]:
        """Return the order of the vertices, None for theirs, and the most in one tile."""
        return None, sys.maxsize

    def inputs_at(self, leaves: Sequence[Array]) -> dict[Node, Array]:
        return dict(zip(self.graph.inputs, leaves, strict=True))

    def constants(self, leaves: Sequence[Array]) -> dict[Node, Array]:
        nodes = self.expensive_constants
        return (
            dict(zip(nodes, stored(self.graph.run(nodes, self.inputs_at(leaves))), strict=True))
            if nodes
            else {}
        )

    def on_vertices(
        self,
        leaves_at: LeavesAt,
        corners: Corners,
        known: Mapping[Node, Array],
        indices: Array,
        apply: Callable[..., Arrays],
    ) -> Arrays:
        # Else XLA stores the mask of moved coordinates, which is cheaper to make anew.
        indices, corners = jax.lax.optimization_barrier((indices, corners))

        def at_vertex(index: Array) -> Arrays:
            inputs = self.inputs_at(leaves_at(pick_vertex(corners, index)))
            return self.graph.run(self.graph.outputs, {**known, **inputs}, apply)

        return over_first_axis(at_vertex, indices)

    def prepare(self, leaves_at: LeavesAt, corners: Corners) -> Callable[[Array], Arrays]:
        """Do a simplex's shared work, and return what gives the results at a tile of indices."""
        known = self.constants(leaves_at(corners.base))
        return lambda indices: self.on_vertices(leaves_at, corners, known, indices, loops.apply)
