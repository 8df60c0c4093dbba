"""Points on their way through a black box, and what has come back of them."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxsimplex._host.memory import Value
from jaxsimplex._host.remote import Failure
from jaxsimplex._kernels.arrays import epsilon, is_float
from jaxsimplex._stencils.layout import ArraySpec

NOT_FINITE = "fun returned a value that is not finite"


def blank(spec: ArraySpec, count: int) -> np.ndarray:
    """Return the results of points that failed: NaN, or 0 in a type that has no NaN."""
    shape = (count, *spec.shape)
    return np.full(shape, np.nan) if is_float(spec.dtype) else np.zeros(shape, spec.dtype)


@dataclasses.dataclass
class Batch:
    """Points, as the leaves that `fun` gets, and their results so far."""

    leaves: list[np.ndarray]
    roles: np.ndarray
    results: list[np.ndarray]
    precisions: list[float]
    failures: dict[int, Failure] = dataclasses.field(default_factory=dict)

    def store(self, where: Any, columns: Iterable[Any]) -> None:
        """Take for each result an array, or a tuple with that of each point."""
        for i, column in enumerate(columns):
            self.results[i][where] = column
            parts = column if isinstance(column, tuple) else [column]
            if set(map(type, parts)) <= {float, np.float64}:
                continue
            dtypes = {part.dtype for part in parts if not isinstance(part, float)}
            self.precisions[i] = max(self.precisions[i], epsilon(*dtypes))

    def takes(self, value: Value) -> bool:
        return [r[0].size for r in self.results] == [r.size for r in value.results]

    def put(self, element: int, value: Value) -> None:
        for result, part in zip(self.results, value.results, strict=True):
            result[element] = part.reshape(result.shape[1:])
        self.precisions = list(map(max, self.precisions, value.precisions))


def value_of(outcome: Sequence[Any] | Failure, point: int) -> Value | str:
    """Return one point's part of the columns of results, or what went wrong."""
    if isinstance(outcome, Failure):
        return str(outcome)
    arrays = [np.asarray(column[point]) for column in outcome]
    results = [a.astype(np.float64 if is_float(a.dtype) else a.dtype) for a in arrays]
    floats = [np.isfinite(r).any() for r in results if r.dtype.kind == "f" and r.size]
    if floats and not any(floats):
        return NOT_FINITE
    return Value(results, [epsilon(a.dtype) for a in arrays])
