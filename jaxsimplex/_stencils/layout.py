"""Lists of arrays, seen as one vector, with a name for each entry."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._kernels.arrays import Array, concrete_to_numpy, is_float, namespace


class ArraySpec(NamedTuple):
    """The shape and dtype of one array of a call, and its name in messages.

    If `paired`, the user sees a complex array, whose two parts lie along the last axis here.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    name: str = ""
    paired: bool = False

    @property
    def outer_shape(self) -> tuple[int, ...]:
        return self.shape[:-1] if self.paired else self.shape

    @property
    def size(self) -> int:
        if not isinstance(size := math.prod(self.shape), int | np.integer):
            raise TypeError(
                f"{self.name} has the symbolic shape {self.shape}, but its size sets the number of "
                "points. Give it a fixed shape, and let vmap add the symbolic axis of a batch."
            )
        return size

    @property
    def is_float(self) -> bool:
        return is_float(self.dtype)

    @property
    def struct(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def entry_name(self, flat_index: int) -> str:
        places = list(np.unravel_index(flat_index, self.shape))
        part = (".real", ".imag")[places.pop()] if self.paired else ""
        return self.name + (f"[{', '.join(map(str, places))}]" if places else "") + part


@dataclasses.dataclass(frozen=True)
class VectorLayout:
    """Some of a list of arrays, seen as one vector along a last axis."""

    indices: tuple[int, ...]
    specs: tuple[ArraySpec, ...]

    @classmethod
    def of(cls, specs: Sequence[ArraySpec], indices: Sequence[int]) -> "VectorLayout":
        return cls(tuple(indices), tuple(specs[i] for i in indices))

    @classmethod
    def of_floats(cls, specs: Sequence[ArraySpec]) -> "VectorLayout":
        return cls.of(specs, [i for i, spec in enumerate(specs) if spec.is_float and spec.size])

    @functools.cached_property
    def size(self) -> int:
        return sum(spec.size for spec in self.specs)

    @property
    def dtype(self) -> np.dtype:
        wide = any(spec.dtype == np.float64 for spec in self.specs)
        return np.dtype(np.float64 if wide else np.float32)

    def is_set(self, arrays: Sequence[Array | None]) -> bool:
        return any(i < len(arrays) and arrays[i] is not None for i in self.indices)

    def join(self, arrays: Sequence[Array | None], dtype: np.dtype, fill: float = 0.0) -> Array:
        """Concatenate this vector's entries of `arrays`, with `fill` for those that are None."""
        parts = [arrays[i] if i < len(arrays) else None for i in self.indices]
        if len(parts) == 1 and type(only := parts[0]) is np.ndarray:
            lead = only.ndim - len(self.specs[0].shape)
            if only.shape[lead:] == self.specs[0].shape:
                return np.asarray(only, dtype).reshape(*only.shape[:lead], self.size)
        if all(part is None for part in parts):
            return np.full(self.size, fill, dtype)
        parts = [None if part is None else concrete_to_numpy(part) for part in parts]
        pairs = list(zip(parts, self.specs, strict=True))
        batch = np.broadcast_shapes(
            *(np.shape(p)[: np.ndim(p) - len(spec.shape)] for p, spec in pairs if p is not None)
        )
        xp = namespace(*parts)
        flat = [
            xp.broadcast_to(
                xp.asarray(fill if p is None else p, dtype), batch + spec.shape
            ).reshape(*batch, spec.size)
            for p, spec in pairs
        ]
        return flat[0] if len(flat) == 1 else xp.concatenate(flat, axis=-1)

    def join_tangents(self, tangents: Sequence[Array | None]) -> Array:
        """Join a tangent for each part, or None for 0, by linear operations alone."""
        parts = [
            np.zeros(spec.size, self.dtype) if t is None else t.ravel().astype(self.dtype)
            for t, spec in zip(tangents, self.specs, strict=True)
        ]
        return jnp.concatenate(parts)

    @functools.cached_property
    def _slices(self) -> list[slice]:
        ends = itertools.accumulate((spec.size for spec in self.specs), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def split(self, vector: Array) -> list[Array]:
        pairs = zip(self._slices, self.specs, strict=True)
        return [vector[..., part].reshape(vector.shape[:-1] + spec.shape) for part, spec in pairs]

    def split_and_cast(self, vector: Array) -> list[Array]:
        """Likewise, with each part in its own dtype."""
        return [a.astype(s.dtype) for a, s in zip(self.split(vector), self.specs, strict=True)]

    def blocks(self, inputs: "VectorLayout", matrix: Array) -> list[Array]:
        """Cut a Jacobian `(..., m, n)` of this vector into a block for each output and input."""
        return [
            matrix[..., rows, columns].reshape(matrix.shape[:-2] + out.shape + spec.shape)
            for rows, out in zip(self._slices, self.specs, strict=True)
            for columns, spec in zip(inputs._slices, inputs.specs, strict=True)
        ]

    def block_specs(self, inputs: "VectorLayout") -> list[ArraySpec]:
        return [ArraySpec(out.shape + x.shape, x.dtype) for out in self.specs for x in inputs.specs]

    def entry_name(self, index: int) -> str:
        pairs = zip(self._slices, self.specs, strict=True)
        return next(
            spec.entry_name(index - part.start) for part, spec in pairs if index < part.stop
        )

    def places_of(self, part: "VectorLayout") -> np.ndarray:
        """Return where in this vector the entries of `part` lie."""
        slices = dict(zip(self.indices, self._slices, strict=True))
        return np.concatenate([np.arange(slices[i].start, slices[i].stop) for i in part.indices])

    def per_entry(self, per_spec: Sequence[object]) -> np.ndarray:
        return np.repeat(np.array(per_spec), [spec.size for spec in self.specs])
