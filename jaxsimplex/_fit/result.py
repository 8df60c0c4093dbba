"""What `fit` returns."""

import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Parameters with their errors. It prints as a table.

    Attributes:
        params: The best parameters, in NumPy and in the structure of `start`.
        errors: Their standard errors, likewise: 0 if fixed, and infinite if not determined.
        covariance: Over the flattened parameters, in pytree order.
        chi2: The sum of the squared residuals, each over its `sigma` if that was given.
        runs: How often the model was run.
        ok: Whether the parameters and the errors can be trusted.
        message: How the fit ended, and all that puts it in doubt.
    """

    __module__ = "jaxsimplex"  # Pickles name this, and so outlive a move of the class.

    params: Any
    errors: Any
    covariance: np.ndarray
    chi2: float
    runs: int
    ok: bool
    message: str

    def __repr__(self) -> str:
        values, errors = named_entries(self.params), named_entries(self.errors)
        rows = [("", "value", "error")]
        pairs = zip(values, errors, strict=True)
        rows += [
            (name, _to_error(value, error), f"{error:.3g}") for (name, value), (_, error) in pairs
        ]
        a, b, c = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"{name:{a}}  {value:>{b}}  {error:>{c}}" for name, value, error in rows]
        lines.append(f"chi2 = {self.chi2:.6g}, runs = {self.runs}, ok = {self.ok}")
        return "\n".join([*lines, textwrap.fill(self.message, 100)])


def _to_error(value: float, error: float) -> str:
    """Print the digits down to the error's second, and five at least."""
    ratio = abs(value) / error if 0 < error < np.inf else 1
    return f"{value:.{min(17, 3 + int(np.log10(max(100, ratio))))}g}"


def named_entries(tree: Any) -> list[tuple[str, float]]:
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.ndarray | float):
            named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
            head = jax.tree_util.keystr(path[:1], simple=True) if named else "x"
            name = head + jax.tree_util.keystr(path[bool(named) :])
            found += [(f"{name}{list(i) or ''}", float(v)) for i, v in np.ndenumerate(leaf)]
    return found
