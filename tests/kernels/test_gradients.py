import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import jaxsimplex as jsx
from tests.helpers import both_orientations, observed_order, wavy, wavy_gradient

X = np.array([0.3, -0.7, 1.1, 0.4])


def _three_kernels(points, values, radius, orientation):
    return (
        jsx.aligned_gradient(values, radius, orientation=orientation),
        jsx.regular_gradient(points, values),
        jsx.simplex_gradient(points, values),
    )


@both_orientations
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.sweep(every=3)
def test_every_kernel_is_exact_on_affine_functions(orientation, transform, dtype):
    slope = np.arange(24.0).reshape(2, 3, 4).astype(dtype)

    def kernels(centroid, radius):
        points = jsx.vertices(centroid, radius, orientation=orientation)
        values = jax.vmap(lambda x: jnp.dot(slope, x) + 5)(points)
        return _three_kernels(points, values, radius, orientation)

    batch = jax.vmap(transform(kernels))(jnp.array([X, -X]), jnp.array([0.5, -2.0]))
    for found in (*transform(kernels)(X, 0.5), *(rows[1] for rows in batch)):
        chex.assert_shape(found, (2, 3, 4))
        assert found.dtype == dtype
        assert_allclose(found, slope, atol=1000 * np.finfo(dtype).eps)


@given(seed=st.integers(0, 1000), radius=st.floats(1e-3, 1))
def test_gradients_on_a_turned_simplex_match_numpy_and_obey_the_bounds(seed, radius):
    rng = np.random.default_rng(seed)
    hessian = rng.normal(size=(4, 4))
    hessian += hessian.T
    points = X + radius * np.asarray(jsx.arms(4)) @ ortho_group.rvs(4, random_state=rng)
    values = np.einsum("pi,ij,pj->p", points, hessian, points) / 2
    expected = np.linalg.solve(points[1:] - points[0], values[1:] - values[0])
    assert_allclose(jsx.simplex_gradient(points, values), expected, atol=1e-9)
    assert_allclose(jsx.regular_gradient(points, values), expected, atol=1e-9)
    found = np.asarray(jsx.regular_gradient(points, values, centroid=X, radius=-radius))
    assert_allclose(found, expected, atol=1e-9)

    lipschitz = np.linalg.norm(hessian, 2)
    assert np.linalg.norm(found - hessian @ X) <= jsx.error_bound(4, radius, lipschitz)
    at_vertices = np.linalg.norm(found - points @ hessian, axis=1)
    assert at_vertices.max() <= jsx.error_bound(4, radius, lipschitz, at="vertex")


def test_error_bound_follows_its_formula():
    assert_allclose(jsx.error_bound(9, -0.1, 2.0), 0.3)
    assert_allclose(jsx.error_bound(9, 0.1, 2.0, at="vertex"), 0.5)


@given(seed=st.integers(0, 1000), value=st.floats(-100, 100))
def test_adding_the_centroid_with_any_value_changes_nothing(seed, value):
    rng = np.random.default_rng(seed)
    points, values = rng.normal(size=(4, 3)), rng.normal(size=4)
    more = jsx.simplex_gradient(np.vstack([points.mean(0), points]), np.append(value, values))
    assert_allclose(more, jsx.simplex_gradient(points, values), rtol=1e-6, atol=1e-8)


def test_simplex_gradient_is_least_squares_whatever_the_units():
    rng = np.random.default_rng(0)
    points, values, units = rng.normal(size=(9, 3)), rng.normal(size=9), np.array([1e-12, 1, 1e12])
    expected = np.linalg.lstsq(points[1:] - points[0], values[1:] - values[0])[0]
    assert_allclose(jsx.simplex_gradient(points * units, values), expected / units)


def test_a_large_offset_does_not_cancel(float32):
    values = 2.0**20 + np.array([1.0, 2.0, 3.0, 0.0])
    assert_allclose(jsx.aligned_gradient(values, 1), jsx.aligned_gradient(values - 2**20, 1))


def test_a_rounded_regular_simplex_is_accepted(float32):
    points = jsx.vertices(np.linspace(1, 2, 100), 1e-2)
    assert_allclose(jsx.regular_gradient(points, points[:, 3] - points[0, 3])[3], 1, rtol=1e-3)


@pytest.mark.parametrize("about", ["centroid", "vertex"])
@pytest.mark.parametrize("multiples", [(1, 0.5), (1, -1), (1, -0.5, 0.25), (1, -1, 0.5, -0.5)])
def test_richardson_raises_the_order(about, multiples):
    arms = np.asarray(jsx.arms(4))
    offsets = arms if about == "centroid" else arms - arms[0]

    def extrapolated(radius):
        radii = [radius * multiple for multiple in multiples]
        simplices = [X + h * offsets for h in radii]
        gradients = [jsx.regular_gradient(s, [wavy(point) for point in s]) for s in simplices]
        return jax.jit(jsx.richardson)(gradients, radii)

    assert observed_order(extrapolated, wavy_gradient(X), 0.02) > len(multiples) - 0.1


_SQUASHED = np.asarray([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * [1.0, 1.0, 1.2]
_ON_A_LINE = 1000 + np.outer([0.1, 0.7, 1.3], [1 / 3, 1 / 7])
VALUE_FAULTS = [
    (jsx.regular_gradient, (_SQUASHED, np.arange(4.0)), "not a regular simplex"),
    (jsx.regular_gradient, (np.eye(3, 2), np.arange(3.0)), "not a regular simplex"),
    (jsx.regular_gradient, (np.ones((3, 2)), np.arange(3.0)), "not a regular simplex"),
    (jsx.simplex_gradient, (_ON_A_LINE, np.arange(3.0)), "degenerate"),
    (jsx.simplex_gradient, (np.ones((3, 2)), np.arange(3.0)), "degenerate"),
    (jsx.richardson, (np.ones((2, 3)), np.array([0.1, 0.1])), "repeats a radius"),
    (jsx.aligned_gradient, (np.arange(3.0), 0.0), "radius=0"),
    (lambda v, h: jsx.regular_gradient(jsx.arms(2), v, radius=h), (np.ones(3), 2.0), "radius"),
    (lambda v, c: jsx.regular_gradient(jsx.arms(1), v, centroid=c), (X[:2], X[:1]), "centroid"),
]


@pytest.mark.parametrize(("kernel", "args", "message"), VALUE_FAULTS)
@pytest.mark.sweep(every=3)
def test_a_fault_in_the_values_raises_or_gives_nan_when_traced(kernel, args, message, dtype):
    with pytest.raises(ValueError, match=message):
        kernel(*args)
    assert np.isnan(jax.jit(kernel)(*args)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jsx.aligned_gradient([1.0], 1.0), "values has shape"),
        (lambda: jsx.regular_gradient(np.eye(3), np.ones(3)), "vertices has shape"),
        (lambda: jsx.regular_gradient(jsx.arms(2), np.ones(4)), r"values has shape \(4,\)"),
        (lambda: jsx.regular_gradient(jsx.arms(2), np.ones(3), centroid=[0]), "centroid has"),
        (lambda: jsx.simplex_gradient(np.eye(3), np.ones(3)), "points has shape"),
        (lambda: jsx.richardson([[1.0]], [1.0]), "two or more"),
        (lambda: jsx.richardson([[1.0], [1.0, 2.0]], [1, 2]), "gradients is not an array"),
        (lambda: jsx.error_bound(2, 1.0, -1.0), "lipschitz"),
        (lambda: jsx.error_bound(2, 1.0, 1.0, at="edge"), "at='edge'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
