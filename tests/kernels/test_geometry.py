import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from tests.helpers import both_orientations


@both_orientations
@pytest.mark.parametrize("n", [1, 2, 3, 10, 57])
def test_arms_form_a_regular_simplex(n, orientation, dtype):
    arms = jsx.arms(n, orientation=orientation)
    assert isinstance(arms, jax.Array) and arms.dtype == dtype
    arms, tolerance = np.asarray(arms, float), 100 * np.finfo(dtype).eps
    products = np.where(np.eye(n + 1, dtype=bool), 1, -1 / n)
    assert_allclose(arms @ arms.T, products, atol=tolerance)
    assert_allclose(arms.sum(0), 0, atol=tolerance)
    assert_allclose(arms.T @ arms, (n + 1) / n * np.eye(n), atol=tolerance)
    assert_allclose(arms[-1], orientation / math.sqrt(n), atol=tolerance)


@both_orientations
def test_the_first_arms_are_a_symmetric_matrix_with_known_eigenvalues(orientation):
    n = 7
    square = np.asarray(jsx.arms(n, orientation=orientation))[:n]
    assert_allclose(square, square.T)
    expected = [-orientation / math.sqrt(n)] + [math.sqrt((n + 1) / n)] * (n - 1)
    assert_allclose(np.linalg.eigvalsh(square), expected)


def test_a_reflection_turns_one_orientation_into_the_other():
    reflection = np.eye(5) - 2 / 5
    assert_allclose(jsx.arms(5) @ reflection, jsx.arms(5, orientation=1), atol=1e-15)


@both_orientations
@given(radius=st.floats(0.01, 10), sign=st.sampled_from([-1, 1]))
def test_vertices_are_the_centroid_plus_scaled_arms(orientation, radius, sign):
    points = np.asarray(jsx.vertices([1, -2, 3], sign * radius, orientation=orientation))
    arms = np.asarray(jsx.arms(3, orientation=orientation))
    assert_allclose(points, np.array([1, -2, 3]) + sign * radius * arms, atol=1e-14)
    edges = [np.linalg.norm(a - b) for a, b in itertools.combinations(points, 2)]
    assert_allclose(edges, float(jsx.edge_length(3, sign * radius)))
    assert_allclose(jsx.radius_from_edge(3, edges[0]), radius)


@both_orientations
def test_vertex_takes_a_traced_index_and_radius(orientation, dtype):
    centroid = jnp.array([0.5, 1.5, -1.0])
    one = lambda index, radius: jsx.vertex(centroid, radius, index, orientation=orientation)
    rows = jax.jit(jax.vmap(one, (0, None)))(jnp.arange(5), 0.25)
    assert rows.dtype == dtype
    assert_allclose(rows[:4], jsx.vertices(centroid, 0.25, orientation=orientation), rtol=1e-6)
    assert np.isnan(rows[4]).all()


def test_one_vertex_of_a_huge_simplex_is_cheap():
    assert_allclose(jnp.linalg.norm(jsx.vertex(jnp.zeros(10**6), 2.0, 17)), 2.0)


def test_the_published_integer_simplices():
    assert jsx.integer_simplex(3).tolist() == [[5, -1, -1], [-1, 5, -1], [-1, -1, 5], [-3, -3, -3]]
    turned = [[1, -1, -1], [-1, 1, -1], [-1, -1, 1], [1, 1, 1]]
    assert jsx.integer_simplex(3, orientation=1).tolist() == turned


@both_orientations
@pytest.mark.parametrize("n", [3, 8, 15, 48])
def test_integer_simplices_are_the_arms_in_lowest_terms(n, orientation):
    points = np.asarray(jsx.integer_simplex(n, orientation=orientation))
    assert np.gcd.reduce(points.ravel()) == 1
    assert_allclose(points / np.linalg.norm(points[0]), jsx.arms(n, orientation=orientation))


def test_schoenbergs_dimensions():
    found = [n for n in range(1, 21) if jsx.integer_simplex_exists(n)]
    assert found == [1, 3, 7, 8, 9, 11, 15, 17, 19]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jsx.arms(0), "n=0"),
        (lambda: jsx.arms(2.5), "n=2.5"),
        (lambda: jsx.arms(2, orientation=0), "orientation=0"),
        (lambda: jsx.arms(2, dtype=int), "dtype"),
        (lambda: jsx.arms(50_000), r"Use vertex\("),
        (lambda: jsx.vertices(np.zeros(50_000), 1.0), r"Use vertex\("),
        (lambda: jsx.vertices([[1.0]], 1.0), "centroid has shape"),
        (lambda: jsx.vertices([], 1.0), "centroid has shape"),
        (lambda: jsx.vertices([1j], 1.0), "centroid has dtype complex"),
        (lambda: jsx.vertices([1.0], 0.0), "radius=0"),
        (lambda: jsx.vertices([1.0], np.inf), "radius=inf"),
        (lambda: jsx.vertices([1.0, 2.0], [1.0, 2.0]), "radius has shape"),
        (lambda: jsx.vertices([0.0, 1e9], 1e-9), r"does not move centroid\[1\]"),
        (lambda: jsx.vertex([1.0], 1.0, 2), "index=2"),
        (lambda: jsx.vertex([1.0], 1.0, 0.5), "index=0.5"),
        (lambda: jsx.integer_simplex(7), "not a square"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
