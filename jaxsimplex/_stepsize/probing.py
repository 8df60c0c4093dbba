"""What all parts share: the place, a way to get values there, and a loop that can be traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels.arrays import GOLDEN, Array, epsilon, is_tracer, namespace, on_mesh_of
from jaxsimplex._kernels.releases import vary, varying_axes
from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import settle
from jaxsimplex._stepsize.evaluator import PROBE, Evaluator, Found, Given, Points
from jaxsimplex._stepsize.thresholds import LIMIT

if TYPE_CHECKING:
    from jaxsimplex._stepsize.columns import Columns

State = TypeVar("State")


def repeat(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """Take steps while anything is `unfinished`. A step must leave the other elements alone."""
    while not is_tracer(more := unfinished(state).any()):
        if not more:
            return state
        state = step(state)

    axes = varying_axes(jax.typeof(more))  # In a shard_map, each device takes its own steps.

    def like(new: Array, old: Array) -> Array:
        return vary(jnp.broadcast_to(new, old.shape).astype(old.dtype), axes)

    def body(state: State) -> Any:
        return jax.tree.map(like, step(state), state)

    def typed(array: Array) -> Array:
        return vary(on_mesh_of(jnp.asarray(array, jnp.result_type(array)), more), axes)

    start = jax.tree.map(typed, state)
    ended: State = jax.lax.while_loop(lambda state: unfinished(state).any(), body, start)
    return ended


def choose(marks: Array, new: State, old: State) -> State:
    """Take each array from `new` where marked."""
    chosen: State = jax.tree.map(lambda a, b: namespace(marks, a, b).where(marks, a, b), new, old)
    return chosen


def possible(marks: Array) -> bool:
    """Say whether a rule with this precondition is worth working out. Most elements meet none."""
    return is_tracer(marks) or bool(marks.any())


def largest(array: Array, axis: int, where: Array = True) -> Array:
    """Return the maximum, and keep the axis. It is at least 0, and leaves out NaN."""
    xp = namespace(array, where)
    if xp is np and where is True:
        return np.fmax.reduce(array, axis, keepdims=True, initial=0)
    return xp.where(where & (array > 0), array, 0).max(axis, keepdims=True)


def smallest(array: Array, axis: int, where: Array = True) -> Array:
    """Likewise the minimum, of what is positive. It is infinite if there is none."""
    return 1 / largest(1 / array, axis, where)


@functools.lru_cache(8)
def _shares(n: int, dtype: np.dtype) -> Array:
    return ((1 + 2 * (GOLDEN * np.arange(1, n + 1) % 1)) / 3).astype(dtype)


def shares(x: Array) -> Array:
    """Return a weight from 1/3 to 1 for each coordinate, no two in a simple ratio."""
    return _shares(x.shape[-1], x.dtype)


def unit(weights: Array) -> Array:
    """Shorten `weights` to a length of 1."""
    xp = namespace(weights)
    return weights / xp.sqrt(xp.maximum((weights**2).sum(-1, keepdims=True), 1))


def sizes(nearby: Neighbourhood) -> tuple[Array, Array]:
    """Return the size of each coordinate: as it is, and if a small one only happens to be small."""
    xp = namespace(*nearby)
    own = xp.maximum(abs(nearby.x), nearby.scale)
    width = 1 if nearby.lower is None else xp.minimum(sum(nearby.room()), 1)
    usual = xp.maximum(own, xp.where(nearby.scale > 0, 0, width).astype(own.dtype))
    return xp.where(own > 0, own, usual), usual


def inward(nearby: Neighbourhood, lengths: Array, back: Array = np.False_) -> Array:
    """Sign `lengths` away from 0, or `back` while x keeps its sign, and fit them to the bounds."""
    xp = namespace(lengths, back, *nearby)
    up = (nearby.x >= 0) ^ (back & ((nearby.x == 0) | (lengths < abs(nearby.x))))
    if nearby.lower is None:
        return xp.where(up, lengths, -lengths)
    below, above = nearby.room()
    ahead, behind = xp.where(up, above, below), xp.where(up, below, above)
    up = up ^ ((ahead < lengths) & (ahead < behind))
    return xp.where(up, xp.minimum(lengths, above), -xp.minimum(lengths, below))


def _spacing(nearby: Neighbourhood, float32: Array | None) -> Array:
    narrow = 0 if float32 is None else float32 * epsilon(np.float32)
    return np.maximum(narrow, epsilon(nearby.x.dtype)).astype(nearby.x.dtype) * abs(nearby.x)


def least_step(nearby: Neighbourhood, float32: Array | None, power: int = 2) -> Array:
    """Return a step that rounding does not spoil, and whose `power` does not underflow."""
    tiny = np.finfo(nearby.x.dtype).tiny ** (1 / power)
    return namespace(nearby.x).maximum(16 * _spacing(nearby, float32), tiny)


@dataclasses.dataclass(frozen=True)
class Probing:
    """A function near x.

    Attributes:
        centre: Its values at x, `(..., m)`.
        precision: The relative precision of one value.
        columns: What the coordinates of `nearby` stand for.
    """

    evaluator: Evaluator
    nearby: Neighbourhood
    centre: Array
    precision: float
    columns: "Columns"

    @property
    def xp(self) -> Any:
        return namespace(self.centre, *self.nearby)

    def rounding(self, size: Array) -> Array:
        """Return the deviation that rounding gives a value of this size."""
        return self.precision / 4 * size

    def deviation(
        self, noise: Array, changes: Array, slopes: Array, length: Array = np.inf
    ) -> Array:
        """Return that of values `(..., m, n)` which have changed so much, on these `slopes`.

        A stable function rounds its result, and is exact for an x that is off by one rounding.
        So σ = max(noise, ε/4·(|f| + |change| + |slope·x|)), at a precision of ε. The rounding of x
        may be as coarse as the result's, unless a known `noise` or `length` shows otherwise.
        """
        xp, x = self.xp, abs(self.nearby.x[..., None, :])
        stored = _spacing(self.nearby, self.evaluator.float32)[..., None, :] / self.precision
        x = xp.maximum(stored, xp.where(noise > 0, 0, xp.minimum(x, length)))
        return xp.maximum(noise, self.rounding(abs(self.centre[..., None]) + changes + slopes * x))

    def relative(self, noise: Array, size: Array, outputs: Array) -> Array:
        """Return the noise as a share of `size`, for the noisiest of the marked outputs."""
        return self.xp.clip(largest(noise / size, -1, outputs), self.precision, LIMIT)

    def only(
        self,
        elements: Array,
        work: Callable[["Probing", Given], Found],
        given: Given,
        otherwise: Found,
    ) -> Found:
        """Return `work(probing, given)` for the marked elements, and `otherwise` for the rest."""

        def on_elements(evaluator: Evaluator, tree: tuple[dict[str, Any], Given]) -> Found:
            return work(dataclasses.replace(self, evaluator=evaluator, **tree[0]), tree[1])

        own = {name: getattr(self, name) for name in ("nearby", "centre", "columns")}
        return self.evaluator.only(elements, on_elements, (own, given), otherwise)

    def _moved(self, offsets: Array) -> Array:
        x = self.nearby.x[..., None, :]
        return settle(x + offsets, self.nearby, self.evaluator.float32).astype(x.dtype)

    def at(self, offsets: Array, wanted: Array) -> tuple[Array, Array]:
        """Move x by each wanted one of `offsets`, `(..., k, n)`.

        Returns the changes of value `(..., k, m)`, and their count.
        """
        found = self.evaluator.values(Points.at(self._moved(offsets), wanted[..., None], PROBE))
        return found.moved[..., 0, :] - self.centre[..., None, :], found.spent

    def along_axes(self, offsets: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Move each wanted coordinate alone, by each of `offsets`, `(..., k, n)`.

        Returns the offsets as stored, the changes of value `(..., k, m, n)`, and their count.
        """
        xp, x, moved = (
            namespace(offsets, self.centre, *self.nearby),
            self.nearby.x,
            self._moved(offsets),
        )
        corners = Corners(xp.broadcast_to(x[..., None, :], moved.shape), moved, None)
        found = self.evaluator.values(Points(corners, wanted[..., None, :], PROBE))
        changes = xp.swapaxes(found.moved, -1, -2) - self.centre[..., None, :, None]
        return moved - x[..., None, :], changes, found.spent
