"""The check's measure of a miss, and the yardstick of an entry, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsimplex._kernels.arrays import own_arithmetic
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import build_stencil
from jaxsimplex._stepsize.check import line_for_slopes, miss_of
from jaxsimplex._stepsize.columns import Columns
from jaxsimplex._stepsize.line import parabola
from jaxsimplex._stepsize.pilot import noise_to_signal
from jaxsimplex._stepsize.probing import Probing
from jaxsimplex._stepsize.verdict import Cause, doubts_of, yardstick

EPS, X, SLOPE = np.finfo(float).eps, np.array([1.0, 2.0]), np.array([[3.0, -1.0]])


class _NoPoints:
    float32 = None


def _probing(x, centre):
    nearby = Neighbourhood(x, 1e-5 * x, scale=0 * x, precision=np.array([EPS]))
    return Probing(_NoPoints(), nearby, np.asarray(centre), EPS, Columns())


@pytest.mark.parametrize("curvature", [0.0, 50.0])
@pytest.mark.parametrize("error", [0.0, 0.1])
@own_arithmetic()
def test_the_miss_is_the_error_along_the_line_whatever_the_curvature(curvature, error):
    probing = _probing(X, [0.0])
    stencil = build_stencil(Method(), probing.nearby)
    line = line_for_slopes(probing.nearby, stencil, 2, False, None, False)
    steps = line.points - X
    values = steps @ SLOPE.T + curvature * (steps**2).sum(-1, keepdims=True)
    miss = miss_of(probing, stencil, SLOPE + np.array([error, 0]), line, values, np.zeros(1))
    assert_allclose(miss.size, error * abs(steps[0, 0]) / line.near, rtol=1e-6, atol=1e-15)


@own_arithmetic()
def test_an_entry_is_its_own_yardstick_unless_it_is_small_in_any_units():
    size = np.array([[1.0, 1e-6, 1e-6, 0.5]])
    found = yardstick(_probing(np.array([1.0, 1.0, 1e6, 1.0]), [1.0]), size)
    assert_allclose(found, [[1.0, 0.1, 1e-6, 0.5]])


def test_the_doubts_name_the_first_entry_of_each_cause():
    causes = np.array([[0, Cause.ROUGH, 0], [Cause.NOISE, Cause.ROUGH, Cause.NOISE]], np.int8)
    doubts = dict(zip(list(Cause)[1:], doubts_of(causes, np.arange(3), 3), strict=True))
    assert {cause: place - 1 for cause, place in doubts.items() if place} == {
        Cause.NOISE: 3,
        Cause.ROUGH: 1,
    }


@pytest.mark.parametrize("places", [(1.0, -1.0), (0.3, 2.0)])
def test_a_parabola_gives_its_terms_and_the_gain_of_the_noise(places):
    near, far = places
    found = parabola(near, 3 * near + 5 * near**2, far, 3 * far + 5 * far**2)
    assert_allclose(found[:2], [3, 5])
    at_x, first, second = np.random.default_rng(0).normal(size=(3, 20_000))
    noisy = parabola(near, first - at_x, far, second - at_x)
    assert_allclose(noisy.slope.std(), noisy.gain, rtol=0.03)


def test_a_pilot_measures_the_noise_beside_the_size_of_one_slope():
    rng = np.random.default_rng(0)
    steps = rng.choice([-1, 1], (2000, 6, 50)) / 50**0.5
    points = np.concatenate([steps, -steps], 1)
    values = 4 * points.sum(-1) + 9 * (points**2).sum(-1) + 1e-2 * rng.normal(size=(2000, 12))
    assert_allclose(np.median(noise_to_signal(values[..., None], 0.0)), 1e-2 / 4, rtol=0.2)
