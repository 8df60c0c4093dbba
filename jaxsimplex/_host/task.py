"""One call of a black box, and the check of its result against the declared one."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsimplex._host.remote import Failure
from jaxsimplex._kernels.arrays import is_float
from jaxsimplex._stencils.layout import ArraySpec

CLOSED_OVER = (
    "fun closes over a value that JAX is tracing, and a derivative by it would be lost. "
    "Pass it as an argument."
)


class ContractError(ValueError):
    """The black box is wrapped wrongly. Never a failed point, whatever `on_error` says."""


class _MisfitError(ValueError):
    """A result that is unlike the declared one."""


def _refuse_tracer(error: BaseException | None) -> None:
    """Look down the chain too: NumPy and SciPy wrap JAX's errors in their own."""
    kinds = (
        jax.errors.UnexpectedTracerError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    )
    while error is not None and not isinstance(error, kinds):
        error = error.__cause__ or error.__context__
    if error is not None:
        raise ContractError(CLOSED_OVER) from error


def _failure(error: BaseException) -> Failure:
    _refuse_tracer(error)
    return Failure.of(error)


def _as_array(leaf: Any) -> np.ndarray:
    """Copy a result at once, since fun may reuse its buffer. What is masked has failed."""
    if isinstance(leaf, list | tuple) and any(map(np.ma.isMaskedArray, leaf)):
        return np.array([_as_array(part) for part in leaf])
    if np.ma.is_masked(leaf):
        return np.where(np.ma.getmaskarray(leaf), np.nan, np.ma.getdata(leaf))
    array = np.array(leaf)
    return np.vectorize(float, otypes=[np.float64])(array) if array.dtype == object else array


def _read_leaf(leaf: Any, spec: ArraySpec, batch: tuple[int, ...]) -> np.ndarray:
    try:
        array = _as_array(leaf)
    except (TypeError, ValueError) as error:
        raise _MisfitError(
            f"fun returned {leaf!r:.200} as {spec.name}, which is not an array of numbers. "
            "Return numbers, and declare a pytree in result_shape if there are several arrays."
        ) from error
    shape = spec.outer_shape
    if array.shape != batch + shape:
        declared = f"{shape}" + (f", so {batch + shape} when vectorized" if batch else "")
        fix = "Return one result for each point."
        if array.shape[: len(batch)] == batch:
            fix = f"Declare the shape {array.shape[len(batch) :]}, or change what fun returns."
        raise _MisfitError(
            f"fun returned shape {array.shape} as {spec.name}, but result_shape declares "
            f"{declared}. {fix}"
        )
    if spec.paired and array.dtype.kind in "fiubc":
        return np.stack([array.real, np.where(np.isnan(array), np.nan, array.imag)], -1)
    if array.dtype.kind not in "fiub" and not is_float(array.dtype):
        raise _MisfitError(
            f"fun returned dtype {array.dtype} as {spec.name}, which is not real. "
            "Parse text, and declare a complex result as jax.ShapeDtypeStruct(shape, complex)."
        )
    if spec.dtype.kind in "iub":
        with np.errstate(invalid="ignore"):
            if not np.array_equal(array.astype(spec.dtype), array):
                raise _MisfitError(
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
    labels: tuple[str, ...] = ()  # If results are arranged by these, a journal keeps them apart.

    @functools.cached_property
    def _is_one_float(self) -> bool:
        is_leaf = self.structure.node_data() is None
        return is_leaf and self.specs[0].shape == () and self.specs[0].is_float

    def __call__(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], batch: tuple[int, ...] = ()
    ) -> tuple[Any, ...] | Failure:
        try:
            result = self.fun(*args, **kwargs)
        except (Exception, SystemExit) as error:
            return _failure(error)
        return self.read(result, batch)

    def until_failure(
        self, fun: Callable[..., Any], rows: Iterator[tuple[Any, ...]], found: list[Any]
    ) -> Failure | None:
        """Call `fun` on one row after another, and add to `found` what `columns` needs of each."""
        plain = float if self._is_one_float else ()  # The commonest result needs no check.
        for row in rows:
            try:
                result = fun(*row)
            except (Exception, SystemExit) as error:
                return _failure(error)
            if not isinstance(result, plain):
                if isinstance(result := self.read(result, ()), Failure):
                    return result
                result = result[0] if plain else result
            found.append(result)
        return None

    def columns(self, found: list[Any]) -> list[tuple[Any, ...]]:
        return [tuple(found)] if self._is_one_float else list(zip(*found, strict=True))

    def timed(self, *call: Any) -> tuple[tuple[Any, ...] | Failure, float]:
        start = time.perf_counter()
        return self(*call), time.perf_counter() - start

    def read(self, result: Any, batch: tuple[int, ...]) -> tuple[Any, ...] | Failure:
        try:
            return self._read(result, batch)
        except Exception as error:
            _refuse_tracer(error)
            if not isinstance(error, _MisfitError):
                raise
            return Failure(str(error), misfit=True)

    def _read(self, result: Any, batch: tuple[int, ...]) -> tuple[Any, ...]:
        try:
            leaves = self.structure.flatten_up_to(result)
        except (TypeError, ValueError) as error:
            raise _MisfitError(
                f"fun returned {jax.tree.structure(result)}, but result_shape declares "
                f"{self.structure}. Make the two agree."
            ) from error
        # A tuple, since thousands of lists would keep waking the garbage collector.
        pairs = zip(leaves, self.specs, strict=True)
        return tuple(_read_leaf(leaf, spec, batch) for leaf, spec in pairs)
