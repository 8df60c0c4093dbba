"""The requests of the host path, each an `Evaluator` made from another. All is NumPy float64."""

import numpy as np

from jaxsimplex._adapt.hessian import second_derivative
from jaxsimplex._adapt.jacobian import first_derivative
from jaxsimplex._adapt.sampler import FLOAT64, RowSampler
from jaxsimplex._adapt.verdict import Alarm
from jaxsimplex._kernels.arrays import epsilon
from jaxsimplex._plan.problem import VERTEX, CallArrays
from jaxsimplex._plan.program import Evaluations, Evaluator
from jaxsimplex._plan.requests import JacobianRequest, Request, SmoothingRequest
from jaxsimplex._plan.scatter import scatter_points


def answer(
    evaluate: Evaluator,
    request: Request,
    row: CallArrays,
    count: int,
    *,
    strict: bool,
    alarm: Alarm,
    guess: float | None,
) -> Evaluations:
    """Answer `request` for `count` rows. If `strict`, a radius that moves nothing raises."""
    sampler = RowSampler(evaluate, row, count, request.inputs, request.outputs, strict, guess=guess)
    if isinstance(request, SmoothingRequest):
        return Evaluations([_scattered(request, row, sampler)], [epsilon()])
    if isinstance(request, JacobianRequest):
        flat = first_derivative(request, row, sampler, alarm)
    else:
        flat = second_derivative(request, row, sampler, alarm)
    flat = [
        a if np.shape(a)[:1] == (count,) else np.broadcast_to(a, (count, *s.shape))
        for a, s in zip(flat, request.answer_specs(), strict=True)
    ]
    return Evaluations(flat, [sampler.precision] * len(flat))


def _scattered(request: SmoothingRequest, row: CallArrays, sampler: RowSampler) -> np.ndarray:
    count, n, m = sampler.count, request.inputs.size, request.outputs.size
    points, moves = scatter_points(request, row, FLOAT64, None, sampler.strict)
    points = np.broadcast_to(points, (count, request.points, n))
    rows, index = np.nonzero(np.broadcast_to(moves[:, None], (count, request.points)))
    values = np.full((count, request.points, m), np.nan)
    values[rows, index] = sampler.at(rows, lambda tile: points[rows[tile], index[tile]], VERTEX)
    simplices = values.reshape(count, request.samples, n + 1, m)
    with np.errstate(invalid="ignore"):
        return np.asarray(simplices - simplices[:, :, -1:])
