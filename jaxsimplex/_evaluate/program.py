"""What the transforms need from a function, wherever it runs."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._plan.problem import Request, Row, Scatter, Spec, Vector


class Batch(NamedTuple):
    """Results with a leading axis of rows, and the precision that each really has."""

    results: list[np.ndarray]
    precisions: list[float]


Evaluator = Callable[[Row, int], Batch]
"""Evaluates a number of rows in NumPy."""


class Program(Protocol):
    """A function from the leaves of a row to a flat list of results."""

    @property
    def leaves(self) -> tuple[Spec, ...]: ...

    @property
    def results(self) -> tuple[Spec, ...]: ...

    def run(self, row: Row, checked: frozenset[int]) -> list[jax.Array]:
        """Return the results, with the bounds holding for the `checked` leaves."""

    def derived(self, request: Request) -> "Program":
        """Return the program whose results answer `request`."""

    def scattered(self, scatter: Scatter) -> "Program":
        """Return the program whose one result is the differences that `scatter` asks for."""

    def probing(self, row: Row) -> contextlib.AbstractContextManager[tuple[Row, Evaluator]]:
        """Open a concrete row for trial evaluations from NumPy, in which an exception is a NaN."""

    def float32(self, inputs: Vector) -> Array | None:
        """Mark the entries of a float64 vector that the function gets as float32."""
