"""The forms of `bounds`, as a lower and an upper limit for each leaf."""

import warnings
from typing import Any

import numpy as np

from jaxsimplex._kernels.arrays import is_traced
from jaxsimplex._plan.options import FlatBounds, as_pairs
from jaxsimplex._transforms.arguments import Arguments, Selection, is_float_leaf, per_coordinate


def _cut(bounds: FlatBounds, leaves: list[Any], selection: Selection) -> list[list[Any]]:
    sizes = [np.size(leaf) if is_float_leaf(leaf) else 0 for leaf in leaves]
    sides = []
    for side in (bounds.lower, bounds.upper):
        if side.size == 1:
            sides.append([side[0]] * len(leaves))
            continue
        if selection.structure is None:
            per_coordinate("bounds", side, selection)  # Raises, and asks for argnums.
        if side.size != sum(sizes):
            raise ValueError(
                f"bounds has limits for {side.size} coordinates, but there are {sum(sizes)}. "
                "Give each its own, or pass (lower, upper) as two scalars."
            )
        parts = zip(np.cumsum(sizes), sizes, leaves, strict=True)
        sides.append([side[e - n : e].reshape(np.shape(x)) if n else None for e, n, x in parts])
    return sides


def _is_meant_as_pairs(bounds: Any, pairs: FlatBounds, leaves: list[Any]) -> bool:
    """Decide between the two readings of ((a, b), (c, d)) for two coordinates."""
    (a, b), (c, d) = bounds
    if len(leaves) == 1 and None in (a, b, c, d):
        return True  # Half of an array cannot be None.
    if is_traced(bounds):
        return False
    if not np.all(pairs.lower <= pairs.upper):
        return False
    if any(None not in pair and pair[0] > pair[1] for pair in ((a, c), (b, d))):
        return True
    # Nobody writes pairs to fix a coordinate, or to shut out the point itself.
    plausible = np.all(pairs.lower < pairs.upper)
    if plausible and not is_traced(leaves):
        x = np.concatenate([np.ravel(leaf) for leaf in leaves])
        plausible = np.all((pairs.lower <= x) & (x <= pairs.upper))
    if plausible and b != c:
        warnings.warn(
            f"bounds={bounds} is ambiguous. It is read as lower={bounds[0]} and upper={bounds[1]}, "
            "not as SciPy's pair for each coordinate. Pass scipy.optimize.Bounds(lower, upper), or "
            "a pair of arrays.",
            RuntimeWarning,
            stacklevel=1,
        )
    return False


def limits(bounds: Any, arguments: Arguments, selection: Selection) -> list[list[Any]]:
    """Return the lower and the upper limits, each with an entry for every selected leaf."""
    leaves = [arguments.leaves[i] for i in selection.indices]
    floats = list(filter(is_float_leaf, leaves))
    pairs = as_pairs(bounds) if sum(map(np.size, floats)) == 2 else None
    if pairs and selection.structure is not None and _is_meant_as_pairs(bounds, pairs, floats):
        bounds = pairs
    if isinstance(bounds, FlatBounds):
        return _cut(bounds, leaves, selection)
    return [per_coordinate("bounds", side, selection) for side in bounds or (None, None)]
