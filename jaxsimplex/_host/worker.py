"""One call of a black box, as it runs in this process or on a worker."""

import dataclasses
import functools
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsimplex._kernels.arrays import is_float
from jaxsimplex._plan.problem import ArraySpec

CLOSED_OVER = (
    "fun closes over a value that JAX is tracing, and a derivative by it would be lost. "
    "Pass it as an argument."
)


class ContractError(ValueError):
    """The black box is wrapped wrongly. Never a failed point, whatever `on_error` says."""


@dataclasses.dataclass
class Failure:
    """An exception that `fun` raised. Only its text is sure to survive pickling."""

    summary: str
    traceback: str
    error: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.summary, self.traceback)


def _read_leaf(leaf: Any, spec: ArraySpec, batch: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(leaf)  # Copy at once: fun may reuse its buffer.
        if array.dtype == object:
            array = np.vectorize(float, otypes=[np.float64])(array)
    except (TypeError, ValueError) as error:
        raise ContractError(
            f"fun returned {leaf!r:.200} as {spec.name}, which is not an array of numbers. "
            "Return numbers, and declare a pytree in result_shape if there are several arrays."
        ) from error
    if array.shape != batch + spec.shape:
        declared = f"{spec.shape}" + (f", so {batch + spec.shape} when vectorized" if batch else "")
        fix = "Return one result for each point."
        if array.shape[: len(batch)] == batch:
            fix = f"Declare the shape {array.shape[len(batch) :]}, or change what fun returns."
        raise ContractError(
            f"fun returned shape {array.shape} as {spec.name}, but result_shape declares "
            f"{declared}. {fix}"
        )
    if array.dtype.kind not in "fiub" and not is_float(array.dtype):
        raise ContractError(
            f"fun returned dtype {array.dtype} as {spec.name}, which is not real. "
            "Parse text, and return real and imaginary parts apart."
        )
    if spec.dtype.kind in "iub":
        with np.errstate(invalid="ignore"):
            if not np.array_equal(array.astype(spec.dtype), array):
                raise ContractError(
                    f"fun returned {array} as {spec.name}, which the {spec.dtype} in "
                    "result_shape cannot hold. Declare a float or a wider type."
                )
    return array


@dataclasses.dataclass(frozen=True)
class Task:
    """Calls `fun` and copies its checked result out as a flat tuple."""

    fun: Callable[..., Any]
    structure: Any
    specs: tuple[ArraySpec, ...]

    @functools.cached_property
    def _is_one_float(self) -> bool:
        is_leaf = self.structure.node_data() is None
        return is_leaf and self.specs[0].shape == () and self.specs[0].is_float

    def __call__(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], batch: tuple[int, ...]
    ) -> tuple[Any, ...] | Failure:
        try:
            result = self.fun(*args, **kwargs)
        except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError) as error:
            raise ContractError(CLOSED_OVER) from error
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}", traceback.format_exc(), error)
        if isinstance(result, float) and self._is_one_float and not batch:
            return (result,)  # The commonest result needs no copy and no check.
        try:
            leaves = self.structure.flatten_up_to(result)
        except (TypeError, ValueError) as error:
            raise ContractError(
                f"fun returned {jax.tree.structure(result)}, but result_shape declares "
                f"{self.structure}. Make the two agree."
            ) from error
        # A tuple, since thousands of lists would keep waking the garbage collector.
        pairs = zip(leaves, self.specs, strict=True)
        return tuple(_read_leaf(leaf, spec, batch) for leaf, spec in pairs)
