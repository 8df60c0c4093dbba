"""The points of a first derivative: simplices about x, or in the frame of some directions."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, is_traced
from jaxsimplex._plan import directions
from jaxsimplex._plan.directions import Frame
from jaxsimplex._plan.options import Method
from jaxsimplex._plan.problem import PROBE, VERTEX, CallArrays
from jaxsimplex._plan.radius import Neighbourhood, locate
from jaxsimplex._plan.requests import JacobianRequest
from jaxsimplex._plan.sampling import Points, Sampler
from jaxsimplex._plan.stencil import (
    Stencil,
    build_stencil,
    check_moves,
    spare_points,
    stuck_entries,
)


class SimplexPlan(NamedTuple):
    """Where to evaluate. `site` is in the coordinates of `frame`, and `origin` in those of x.

    `replaced` marks the last vertices that were traded for spare points, if values are checked.
    """

    origin: Neighbourhood
    site: Neighbourhood
    frame: Frame | None
    stencil: Stencil
    points: Points
    replaced: Array | None


def method_for(request: JacobianRequest) -> Method:
    # With one direction and no check, a simplex would only evaluate each point twice.
    if request.tangents == 1 and not request.adapts and request.order % 2 == 0:
        return dataclasses.replace(request.method, stencil="coordinate")
    return request.method


def plan_simplices(
    request: JacobianRequest,
    row: CallArrays,
    sampler: Sampler,
    results: list[Array],
    precision: float,
) -> SimplexPlan:
    method, float32, frame = method_for(request), sampler.float32, None
    site = origin = locate(request, row, sampler.dtype, precision, results)
    stencil = build_stencil(method, site, request.error, float32)
    if sampler.strict and not is_traced(stencil):
        check_moves(request.inputs, site, stencil, float32)
    if request.sparsity or request.tangents:
        if request.sparsity:
            steps = directions.colour_steps(origin, request.sparsity)
            vectors = directions.colour_directions(steps, request.sparsity, request.adapts)
        else:
            vectors = directions.split_tangents(origin, row.offsets)
        site, frame = directions.frame_of(origin, vectors, with_x=False)
        stencil, float32 = build_stencil(method, site, request.error), None
    points, replaced = points_of(method, site, stencil, float32, request.adapts, sampler.on_host)
    return SimplexPlan(origin, site, frame, stencil, points, replaced)


def points_of(
    method: Method,
    site: Neighbourhood,
    stencil: Stencil,
    float32: Array | None,
    checked: bool,
    on_host: bool,
) -> tuple[Points, Array | None]:
    """Return the points to evaluate, and which last vertices were traded for spare ones."""
    corners, n, replaced = stencil.corners, site.x.shape[-1], None
    wanted: Array = np.True_
    role: Array = VERTEX
    if checked and corners.last is not None:
        last, replaced = spare_points(method, site, stencil, float32)
        corners = corners._replace(last=last)
    if on_host:
        wanted = ~stuck_entries(stencil).any(-1)[:, None, None]
        if stencil.free is not None:
            columns = [stencil.free, stencil.free.any(-1, keepdims=True)]
            wanted = wanted & np.concatenate(columns[: 1 + (corners.last is not None)], -1)[:, None]
        if replaced is not None and replaced.any():
            role = np.where(replaced & (np.arange(n + 1) == n), PROBE, VERTEX)
    return Points(corners, wanted, role), replaced
