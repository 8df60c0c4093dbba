"""The differences on the random simplices of a smoothing."""

import numpy as np

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, is_tracer, namespace, own_arithmetic
from jaxsimplex._plan.options import is_positive
from jaxsimplex._plan.problem import VERTEX, CallArrays, VectorLayout
from jaxsimplex._plan.radius import Neighbourhood
from jaxsimplex._plan.random_frames import frame_of_deal
from jaxsimplex._plan.requests import SmoothingRequest
from jaxsimplex._plan.sampling import Points, Sampler
from jaxsimplex._plan.stencil import settle


def _moves(inputs: VectorLayout, site: Neighbourhood, sampler: Sampler) -> Array:
    """Mark the coordinates that sigma moves. One that is known not to is an error."""
    x, sigma, float32 = site.x[..., None, :], site.radius[..., None, :], sampler.float32
    moves = is_positive(settle(abs(x) + sigma, site, float32) - abs(x))
    if sampler.strict and not is_tracer(moves) and not moves.all():
        j = int(np.argmin(moves))
        value = x.flat[j] if float32 is None or not float32[j] else np.float32(x.flat[j])
        message = checks.unmoved_message(sigma.flat[j], inputs.entry_name(j), value, "sigma")
        raise ValueError(f"{message}, and a finite point.")
    return moves[..., 0, :]


@own_arithmetic()
def scattered(request: SmoothingRequest, row: CallArrays, sampler: Sampler) -> list[Array]:
    """Return the flat list that `request.answer_specs` describes."""
    inputs, dtype, (offsets, dealt) = request.inputs, sampler.dtype, row.offsets
    site = Neighbourhood(inputs.join(row.leaves, dtype), inputs.join(row.radius, dtype))
    moves, points = _moves(inputs, site, sampler), offsets.astype(dtype)
    sigma, usable = namespace(moves).where(moves, site.radius, 0), moves.all(-1)[..., None, None]
    if dealt is None:
        points = site.x[..., None, :] + sigma[..., None, :] * points
    else:
        origin = np.zeros((*(1,) * (site.x.ndim - 1), request.tangents), dtype)
        sampler = sampler.through(
            frame_of_deal(site, dealt._replace(steps=sigma * dealt.steps), origin)
        )
    values = sampler.values(Points.at(points, usable, VERTEX)).moved
    values = values.reshape(*values.shape[:-3], *request.block_specs()[0].shape)
    return [
        namespace(values, usable).where(usable[..., None], values - values[..., -1:, :], np.nan)
    ]
