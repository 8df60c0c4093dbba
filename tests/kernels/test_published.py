"""The two examples of Coope and Tappenden, on Rosenbrock's function."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from tests.helpers import both_paths, on, rosenbrock

examples = pytest.mark.parametrize(
    ("centroid", "radii", "singles", "extrapolated"),
    [
        (
            (1.1, 1.1**2 + 1e-5),
            (1e-3, 5e-4),
            [(-0.095750884326868, -0.017496117072893), (0.049842074409398, -0.007735568480143)],
            (0.195435033145664, 0.002024980112607),
        ),
        (
            (0.9, 0.81),
            (1e-6, -5e-7),
            [(-0.200206828472801, -0.000047729764447), (-0.199896585549141, 0.000023864840841)],
            (-0.199999999857027, -0.000000000027588),
        ),
    ],
)


def test_the_published_arms():
    expected = [(0.2588, -0.9659), (-0.9659, 0.2588), (0.7071, 0.7071)]
    assert_allclose(jsx.arms(2, orientation=1), expected, atol=5e-5)


@examples
def test_through_the_kernels(centroid, radii, singles, extrapolated):
    gradients = []
    for radius, expected in zip(radii, singles, strict=True):
        points = jsx.vertices(centroid, radius, orientation=1)
        values = jax.vmap(rosenbrock)(points)
        gradients.append(jsx.aligned_gradient(values, radius, orientation=1))
        others = jsx.regular_gradient(points, values), jsx.simplex_gradient(points, values)
        assert_allclose([gradients[-1], *others], [expected] * 3, rtol=0, atol=1e-10)
    assert_allclose(jsx.richardson(gradients, radii), extrapolated, rtol=0, atol=1e-10)


@examples
@both_paths
def test_through_grad(path, centroid, radii, singles, extrapolated):
    options = {"radius": radii[0], "ratio": radii[1] / radii[0], "orientation": 1}
    options["adapt"] = False  # The first example is far off at order 1, which a box would say.
    for order, expected in ((1, singles[0]), (2, extrapolated)):
        gradient = jsx.grad(on(path, rosenbrock), order=order, **options)
        for run in (gradient, jax.jit(gradient)):
            assert_allclose(run(jnp.array(centroid)), expected, rtol=0, atol=1e-10)
