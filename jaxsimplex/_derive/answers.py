"""The one way in, for both runners."""

from jaxsimplex._adapt.verdict import Alarm
from jaxsimplex._derive.hessian import second_derivative
from jaxsimplex._derive.jacobian import Relay, first_derivative
from jaxsimplex._derive.smoothing import scattered
from jaxsimplex._kernels.arrays import Array
from jaxsimplex._plan.problem import CallArrays
from jaxsimplex._plan.requests import HessianRequest, JacobianRequest, Request
from jaxsimplex._plan.sampling import Sampler


def derive(
    request: Request, row: CallArrays, sampler: Sampler, alarm: Alarm, relay: Relay | None = None
) -> list[Array]:
    """Return the flat list that `request.answer_specs` describes."""
    if isinstance(request, JacobianRequest):
        return first_derivative(request, row, sampler, alarm, relay)
    if isinstance(request, HessianRequest):
        return second_derivative(request, row, sampler, alarm)
    return scattered(request, row, sampler)
