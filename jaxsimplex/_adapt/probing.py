"""What every search shares: the place, a way to get values there, and a loop that can be traced."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels.arrays import Array, epsilon, is_tracer, namespace
from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._plan.problem import PROBE
from jaxsimplex._plan.radius import Neighbourhood
from jaxsimplex._plan.sampling import Found, Given, Points, Sampler
from jaxsimplex._plan.stencil import settle

State = TypeVar("State")


def repeat(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """Take steps while anything is `unfinished`. A step must leave finished rows as they are."""
    while not is_tracer(more := unfinished(state).any()):
        if not more:
            return state
        state = step(state)

    def like(new: Array, old: Array) -> Array:
        return jnp.broadcast_to(new, old.shape).astype(old.dtype)

    def body(state: State) -> Any:
        return jax.tree.map(like, step(state), state)

    start = jax.tree.map(lambda array: jnp.asarray(array, jnp.result_type(array)), state)
    ended: State = jax.lax.while_loop(lambda state: unfinished(state).any(), body, start)
    return ended


def choose(marks: Array, new: State, old: State) -> State:
    """Take each array from `new` where marked."""
    chosen: State = jax.tree.map(lambda a, b: namespace(marks, a, b).where(marks, a, b), new, old)
    return chosen


def possible(marks: Array) -> bool:
    """Say whether a rule with this precondition is worth working out. Most rows meet none."""
    return is_tracer(marks) or bool(marks.any())


def largest(array: Array, axis: int, where: Array = True) -> Array:
    """Return the maximum, and keep the axis. It is at least 0, and leaves out NaN."""
    xp = namespace(array, where)
    if xp is np and where is True:
        return np.fmax.reduce(array, axis, keepdims=True, initial=0)
    return xp.where(where & (array > 0), array, 0).max(axis, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Probing:
    """A function near x.

    Attributes:
        centre: Its values at x, `(..., m)`.
        precision: The relative precision of one value.
    """

    sampler: Sampler
    site: Neighbourhood
    centre: Array
    precision: float

    @property
    def xp(self) -> Any:
        return namespace(self.centre, *self.site)

    @property
    def own_size(self) -> Array:
        """Return the size of each coordinate, and 0 where nothing tells it."""
        return self.xp.maximum(abs(self.site.x), self.site.scale)

    @property
    def size(self) -> Array:
        """Return the size of each coordinate, where a small one may only happen to be small."""
        xp, scale = self.xp, self.site.scale
        return xp.maximum(abs(self.site.x), xp.where(scale > 0, scale, 1))

    @property
    def grain(self) -> Array:
        """Return the least step that moves each coordinate."""
        narrow = 0 if self.sampler.float32 is None else self.sampler.float32 * epsilon(np.float32)
        precision = np.maximum(narrow, epsilon(self.site.x.dtype)).astype(self.site.x.dtype)
        return self.xp.maximum(precision * abs(self.site.x), 1e-30)

    def only(
        self, rows: Array, work: Callable[["Probing", Given], Found], given: Given, otherwise: Found
    ) -> Found:
        """Return `work(probing, given)` for the marked rows, and `otherwise` for the rest."""

        def on_rows(sampler: Sampler, tree: tuple[Neighbourhood, Array, Given]) -> Found:
            return work(Probing(sampler, tree[0], tree[1], self.precision), tree[2])

        return self.sampler.only(rows, on_rows, (self.site, self.centre, given), otherwise)

    def relative(self, noise: Array, outputs: Array) -> Array:
        """Return the noise as a share of the value, for the noisiest of the marked outputs."""
        share = largest(noise / abs(self.centre), -1, outputs)
        return self.xp.clip(share, self.precision, 1e-2)

    def along_axes(self, offsets: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Move each wanted coordinate alone, by each of `offsets`, `(..., k, n)`.

        Returns the offsets as stored, the values `(..., k, m, n)`, and their count.
        """
        xp, x = namespace(offsets, self.centre, *self.site), self.site.x[..., None, :]
        moved = settle(x + offsets, self.site, self.sampler.float32).astype(x.dtype)
        corners = Corners(xp.broadcast_to(x, moved.shape), moved, None)
        found = self.sampler.values(Points(corners, wanted[..., None, :], PROBE))
        return moved - x, xp.swapaxes(found.moved, -1, -2), found.spent
