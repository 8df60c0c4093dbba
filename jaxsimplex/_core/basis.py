"""The directions along which a derivative is taken: one class for each kind.

A basis turns the problem into a plain gradient in coordinates s of its own, by a `Frame` that maps
s to x. It then turns the slopes by s back into the entries that were asked for.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._core.call import CallArrays
from jaxsimplex._core.partition import frame_of_partition
from jaxsimplex._kernels.arrays import Array, namespace, own_arithmetic
from jaxsimplex._kernels.gradients import contract
from jaxsimplex._stencils import frames
from jaxsimplex._stencils.frames import Frame, Partition
from jaxsimplex._stencils.layout import ArraySpec, VectorLayout
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood, Point
from jaxsimplex._stencils.sparsity import Sparsity
from jaxsimplex._stepsize.colours import Colours
from jaxsimplex._stepsize.columns import Columns, RandomColumns
from jaxsimplex._stepsize.repair import Outcome
from jaxsimplex._stepsize.thresholds import CLEAR, EACH
from jaxsimplex._stepsize.verdict import Cause


@own_arithmetic()
def apply_blocks(
    outputs: Sequence[ArraySpec], blocks: list[Array], tangents: Sequence[Array | None]
) -> list[Array]:
    """Contract a block for each output and input with the inputs' tangents. None is 0."""
    supply, images = iter(blocks), []
    for out in outputs:
        pairs = [(next(supply), tangent) for tangent in tangents]
        terms = [contract(block, t, jnp.ndim(t)) for block, t in pairs if t is not None]
        images.append(sum(terms[1:], terms[0]).astype(out.dtype))
    return images


@dataclasses.dataclass(frozen=True)
class Basis:
    """The coordinates of x themselves. The other kinds override what differs.

    Attributes:
        is_axes: Whether s is x, so that the vertices can share work, and a Hessian can follow.
        sized: Whether the directions come in units of their own, and need none from x.
    """

    is_axes: ClassVar[bool] = True
    sized: ClassVar[bool] = False

    def of(self, element: CallArrays) -> "Basis":
        """Return this basis with the arrays that it takes from a call."""
        return self

    def dimension(self, n: int, checked: bool) -> int:
        """Return the size of s. Bounds may double that of tangents."""
        return n

    def numbers_per_point(self, n: int) -> int:
        """Return about how many numbers the directions hold for each point of a stencil."""
        return 2

    def method_for(self, method: Method) -> Method:
        return method

    def frame(
        self, point: Point, nearby: Neighbourhood, method: Method
    ) -> tuple[Neighbourhood, Frame | None]:
        """Return the neighbourhood of s that stands for `nearby`, and the map back."""
        return nearby, None

    def crossed(self, nearby: Neighbourhood) -> tuple[Neighbourhood, Frame | None]:
        """Likewise for a second derivative, where s is x followed by any directions."""
        return nearby, None

    def kind(self, nearby: Neighbourhood, frame: Any) -> Columns:
        """Tell the check and the search what the slopes by s stand for."""
        return Columns()

    def needed(self, checked: bool) -> Array:
        """Mark the slopes `(m, size of s)` that the answer uses."""
        return np.True_

    def along(self, slopes: Array, frame: Any) -> Array:
        """Turn slopes by s, on the last axis, into those along the directions that were given."""
        return slopes

    def entries(
        self, outcome: Outcome, nearby: Neighbourhood, frame: Any, method: Method
    ) -> Outcome:
        """Turn what was found in terms of s into the terms of the answer."""
        return outcome._replace(jacobian=self.along(outcome.jacobian, frame))

    def describe(self, name: str) -> str:
        """Name, for a message, the direction in which the coordinate `name` leads."""
        return f"by {name}"

    def columns(self, inputs: VectorLayout) -> VectorLayout:
        """Return the layout of the answer's last axis."""
        return inputs

    def specs(self, inputs: VectorLayout, outputs: VectorLayout) -> list[ArraySpec]:
        """Describe the arrays that hold the answer."""
        return outputs.block_specs(inputs)

    def cut(self, inputs: VectorLayout, outputs: VectorLayout, matrix: Array) -> list[Array]:
        """Cut the entries into those arrays."""
        return outputs.blocks(self.columns(inputs), matrix)

    def blocks(
        self, inputs: VectorLayout, outputs: VectorLayout, parts: list[Array]
    ) -> list[Array]:
        """Turn those arrays into a dense block for each output and input."""
        return parts

    def apply(
        self, inputs: VectorLayout, outputs: VectorLayout, parts: list[Array], tangents: list[Array]
    ) -> list[Array]:
        """Multiply the Jacobian that those arrays hold by a tangent for each input."""
        return apply_blocks(outputs.specs, parts, tangents)


@dataclasses.dataclass(frozen=True)
class Tangents(Basis):
    """`count` vectors that forward mode pushes through the function."""

    count: int
    vectors: Array = None
    is_axes = False

    def of(self, element: CallArrays) -> Basis:
        return Tangents(self.count, element.directions)

    def dimension(self, n: int, checked: bool) -> int:
        return self.count

    def numbers_per_point(self, n: int) -> int:
        return n

    def method_for(self, method: Method) -> Method:
        # With one direction and no check, a simplex would only evaluate each point twice.
        if self.count == 1 and not method.checks and method.order % 2 == 0:
            return dataclasses.replace(method, stencil="coordinate")
        return method

    def frame(
        self, point: Point, nearby: Neighbourhood, method: Method
    ) -> tuple[Neighbourhood, Frame | None]:
        return frames.frame_of(nearby, frames.split_tangents(nearby, self.vectors), with_x=False)

    def crossed(self, nearby: Neighbourhood) -> tuple[Neighbourhood, Frame | None]:
        return frames.frame_of(nearby, frames.split_tangents(nearby, self.vectors), with_x=True)

    def along(self, slopes: Array, frame: Frame) -> Array:
        lengths = frame.lengths.reshape(
            *frame.lengths.shape[:-1], *(1,) * (slopes.ndim - frame.lengths.ndim), -1
        )
        return frames.join_tangents(slopes * lengths, self.count)

    def describe(self, name: str) -> str:
        return f"along a direction that moves {name}"

    def columns(self, inputs: VectorLayout) -> VectorLayout:
        return VectorLayout((0,), (ArraySpec((self.count,), np.dtype(np.float32)),))

    def specs(self, inputs: VectorLayout, outputs: VectorLayout) -> list[ArraySpec]:
        return [ArraySpec((*out.shape, self.count), out.dtype) for out in outputs.specs]


@dataclasses.dataclass(frozen=True)
class RandomPartition(Tangents):
    """`count` random directions, each of which moves its own group of coordinates."""

    partition: Partition | None = None
    sized = True

    def of(self, element: CallArrays) -> Basis:
        return RandomPartition(self.count, partition=element.partition)

    def numbers_per_point(self, n: int) -> int:
        return 2

    def frame(
        self, point: Point, nearby: Neighbourhood, method: Method
    ) -> tuple[Neighbourhood, Frame | None]:
        assert self.partition
        return frame_of_partition(point, nearby, self.partition, self.count, method.order)

    def kind(self, nearby: Neighbourhood, frame: Frame) -> Columns:
        return RandomColumns()

    def describe(self, name: str) -> str:
        return "along a random direction"


@dataclasses.dataclass(frozen=True)
class Colouring(Basis):
    """A direction for each colour of a sparse Jacobian. A check adds one that tests the pattern.

    The answer is one vector: the entries of the pattern.
    """

    pattern: Sparsity
    is_axes = False

    def dimension(self, n: int, checked: bool) -> int:
        return self.pattern.count + checked

    def numbers_per_point(self, n: int) -> int:
        return n

    def frame(
        self, point: Point, nearby: Neighbourhood, method: Method
    ) -> tuple[Neighbourhood, Frame | None]:
        steps = frames.colour_steps(nearby, self.pattern)
        vectors = frames.colour_directions(steps, self.pattern, method.checks)
        return frames.frame_of(nearby, vectors, with_x=False)

    def method_for(self, method: Method) -> Method:
        return dataclasses.replace(method, reads_error=True)

    def kind(self, nearby: Neighbourhood, frame: Frame) -> Columns:
        colours = self.pattern.colours
        moves = frame.directions[..., colours, np.arange(len(colours))]
        return Colours(self.pattern, nearby, moves)

    def needed(self, checked: bool) -> Array:
        stored = self.pattern.shares_by_colour > 0
        return np.pad(stored, [(0, 0), (0, int(checked))], constant_values=True)

    def _causes(self, along: Array, error: Array, causes: Array) -> Array:
        """Blame the pattern where the test direction's slope is not what the entries predict."""
        predicted = (along[..., :-1] * self.pattern.shares_by_colour.astype(along.dtype)).sum(-1)
        slack = EACH * abs(along).max(-1) + CLEAR * error.sum(-1)
        missed = (abs(along[..., -1] - predicted) > slack)[..., None]
        is_test = np.arange(self.pattern.count + 1) == self.pattern.count
        return namespace(along, causes).where(is_test, missed * int(Cause.PATTERN), causes)

    def entries(
        self, outcome: Outcome, nearby: Neighbourhood, frame: Frame, method: Method
    ) -> Outcome:
        pattern, xp = self.pattern, namespace(outcome.jacobian, *frame)
        below, above = nearby.room()
        steps, free = frames.colour_steps(nearby, pattern), below + above > 0

        def stored(matrix: Array) -> Array:
            found = matrix[..., pattern.rows, pattern.colours[pattern.columns]]
            return xp.where(free[..., pattern.columns], found / steps[..., pattern.columns], 0)

        lengths = frame.lengths[..., None, :]
        along = outcome.jacobian * lengths
        if method.checks:
            causes = self._causes(along, outcome.error * lengths, outcome.causes)
            outcome = outcome._replace(causes=causes)
        if method.error:
            radius = (outcome.radius / frame.lengths)[..., pattern.colours] * abs(steps)
            outcome = outcome._replace(error=abs(stored(outcome.error * lengths)), radius=radius)
        return outcome._replace(jacobian=stored(along))

    def describe(self, name: str) -> str:
        return f"along a direction that moves {name}"

    def specs(self, inputs: VectorLayout, outputs: VectorLayout) -> list[ArraySpec]:
        return [ArraySpec(self.pattern.rows.shape, inputs.dtype)]

    def cut(self, inputs: VectorLayout, outputs: VectorLayout, matrix: Array) -> list[Array]:
        return [matrix]

    def blocks(
        self, inputs: VectorLayout, outputs: VectorLayout, parts: list[Array]
    ) -> list[Array]:
        pattern = self.pattern
        matrix = jnp.zeros(pattern.shape, parts[0].dtype)
        matrix = matrix.at[pattern.rows, pattern.columns].set(parts[0])
        pairs = zip(outputs.blocks(inputs, matrix), outputs.block_specs(inputs), strict=True)
        return [block.astype(spec.dtype) for block, spec in pairs]

    @own_arithmetic()
    def apply(
        self, inputs: VectorLayout, outputs: VectorLayout, parts: list[Array], tangents: list[Array]
    ) -> list[Array]:
        terms = parts[0] * inputs.join_tangents(tangents)[self.pattern.columns]
        return outputs.split_and_cast(jax.ops.segment_sum(terms, self.pattern.rows, outputs.size))
