"""The host path's derivatives: stencil, evaluations and solve, all in NumPy float64."""

import dataclasses

import numpy as np

from jaxsimplex._adapt.recovery import recover
from jaxsimplex._adapt.sampler import FLOAT64, Sampler
from jaxsimplex._kernels.arrays import epsilon
from jaxsimplex._plan.problem import CallArrays, JacobianRequest, SmoothingRequest
from jaxsimplex._plan.program import Evaluations, Evaluator
from jaxsimplex._plan.radius import Neighbourhood, locate
from jaxsimplex._plan.scatter import scatter_points
from jaxsimplex._plan.solve import Solution, Values, answer, solve
from jaxsimplex._plan.stencil import Stencil, build_stencil, check_moves, stuck_entries


def derive(
    evaluate: Evaluator,
    request: JacobianRequest,
    row: CallArrays,
    count: int,
    *,
    strict: bool,
) -> Evaluations:
    """Answer `request` for `count` rows. If `strict`, a radius that moves nothing raises."""
    method, inputs, outputs = request.method, request.inputs, request.outputs
    # The centre comes first: the dtype that it returns sets the radius.
    results, precisions = evaluate(row, count)
    precision = max(precisions[i] for i in outputs.indices)
    centre = outputs.join(results, FLOAT64)
    noise = outputs.join(row.noise, FLOAT64)

    site = locate(request, row, FLOAT64, precision, results)
    stencil = build_stencil(method, site, request.error)
    if strict:
        check_moves(inputs, site, stencil, None)
    usable = ~stuck_entries(stencil).any(-1) & np.isfinite(centre).any(-1)
    moving = np.ones((count, request.vertices), bool)
    if stencil.free is not None:
        moving[:, : inputs.size] = stencil.free
        moving &= stencil.free.any(-1, keepdims=True)
    wanted = (usable[:, None] & moving)[:, None, :]

    sampler = Sampler(evaluate, row, count, inputs, outputs)
    values = sampler.on_corners(stencil.corners, wanted)

    def solve_on(stencil: Stencil, values: np.ndarray) -> Solution:
        return solve(stencil, method.order, Values.of(stencil, values, centre), precision, noise)

    solution = solve_on(stencil, values)
    # Vertices may be fine around a centre that failed, but there is no derivative there.
    alive = (usable[:, None] & np.isfinite(centre))[..., None]
    solution = Solution(*(None if a is None else np.where(alive, a, np.nan) for a in solution))
    failed = alive & np.isnan(solution.error if request.error else solution.jacobian)
    if failed.any():

        def attempt(site: Neighbourhood, coordinates: np.ndarray) -> tuple[Solution, np.ndarray]:
            one_sided = dataclasses.replace(method, stencil="coordinate", ratio=-1.0)
            stencil = build_stencil(one_sided, site, error=True)
            tried = coordinates & stencil.free & ~stuck_entries(stencil)
            trial = solve_on(stencil, sampler.on_corners(stencil.corners, tried[:, None, :]))
            jacobian = np.where(tried[:, None, :], trial.jacobian, np.nan)
            return trial._replace(jacobian=jacobian), abs(stencil.radius)

        solution = recover(solution, failed, site, attempt)
    flat = answer(request, results, solution, sampler.evaluations + 1)
    return Evaluations(flat, [precision] * len(flat))


def scatter(
    evaluate: Evaluator, stage: SmoothingRequest, row: CallArrays, count: int, *, strict: bool
) -> Evaluations:
    """Answer `stage` for `count` rows."""
    n, m = stage.inputs.size, stage.outputs.size
    points, moves = scatter_points(stage, row, FLOAT64, None, strict)
    points = np.broadcast_to(points, (count, stage.points, n))
    rows, index = np.nonzero(np.broadcast_to(moves[:, None], (count, stage.points)))
    sampler = Sampler(evaluate, row._replace(offsets=None), count, stage.inputs, stage.outputs)
    values = np.full((count, stage.points, m), np.nan)
    values[rows, index] = sampler.values(rows, lambda tile: points[rows[tile], index[tile]])
    simplices = values.reshape(count, stage.samples, n + 1, m)
    with np.errstate(invalid="ignore"):
        return Evaluations([simplices - simplices[:, :, -1:]], [epsilon()])
