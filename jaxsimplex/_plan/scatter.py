"""The vertices of the random simplices that smoothing evaluates."""

import numpy as np

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, is_tracer, namespace, own_arithmetic
from jaxsimplex._plan.options import is_positive
from jaxsimplex._plan.problem import CallArrays
from jaxsimplex._plan.radius import Neighbourhood
from jaxsimplex._plan.requests import SmoothingRequest
from jaxsimplex._plan.stencil import settle


@own_arithmetic()
def scatter_points(
    scatter: SmoothingRequest, row: CallArrays, dtype: np.dtype, float32: Array | None, strict: bool
) -> tuple[Array, Array]:
    """Return the points, `(..., points, n)`, and whether sigma moves x, `(...)`."""
    inputs = scatter.inputs
    site = Neighbourhood(inputs.join(row.leaves, dtype), inputs.join(row.radius, dtype))
    x, sigma = site.x[..., None, :], site.radius[..., None, :]
    moves = is_positive(settle(abs(x) + sigma, site, float32) - abs(x))
    if strict and not is_tracer(moves) and not moves.all():
        j = int(np.argmin(moves))
        value = x.flat[j] if float32 is None or not float32[j] else np.float32(x.flat[j])
        message = checks.unmoved_message(sigma.flat[j], inputs.entry_name(j), value, "sigma")
        raise ValueError(f"{message}, and a finite point.")
    assert row.offsets is not None
    points = x + namespace(moves).where(moves, sigma, 0) * row.offsets.astype(dtype)
    return points, moves.all((-1, -2))
