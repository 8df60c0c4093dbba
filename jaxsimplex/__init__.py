"""Gradients from function values alone, for JAX, on aligned regular simplices."""

from jaxsimplex._kernels.extrapolation import richardson
from jaxsimplex._kernels.gradients import (
    aligned_gradient,
    error_bound,
    regular_gradient,
    simplex_gradient,
)
from jaxsimplex._kernels.integer import integer_simplex, integer_simplex_exists
from jaxsimplex._kernels.simplex import arms, edge_length, radius_from_edge, vertex, vertices
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._plan.options import Options
from jaxsimplex._transforms.calibration import Calibration, calibrate
from jaxsimplex._transforms.derivatives import (
    Estimate,
    estimate,
    grad,
    hessian,
    jacobian,
    value_and_grad,
)
from jaxsimplex._transforms.smoothing import smooth
from jaxsimplex._transforms.wrappers import blackbox, differentiable

__all__ = [
    "AccuracyWarning",
    "Calibration",
    "Estimate",
    "Options",
    "aligned_gradient",
    "arms",
    "blackbox",
    "calibrate",
    "differentiable",
    "edge_length",
    "error_bound",
    "estimate",
    "grad",
    "hessian",
    "integer_simplex",
    "integer_simplex_exists",
    "jacobian",
    "radius_from_edge",
    "regular_gradient",
    "richardson",
    "simplex_gradient",
    "smooth",
    "value_and_grad",
    "vertex",
    "vertices",
]
