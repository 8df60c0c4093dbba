import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsimplex as jsx
from tests.helpers import Spy, both_paths, on, wavy

X = np.array([0.3, -0.7, 0.1])
NORMAL = np.array([1.0, 0.5, -2.0])


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def assert_unbiased(draws, expected):
    draws = np.asarray(draws, float)
    standard_error = draws.std(0) / np.sqrt(len(draws))
    assert np.all(abs(draws.mean(0) - expected) < 4 * standard_error)
    assert np.all(standard_error < 0.05 * np.max(np.abs(expected)))


@both_paths
@pytest.mark.parametrize("sigma", [0.5, np.array([0.3, 1.0, 0.6])])
@pytest.mark.sweep(every=3)
def test_steps_and_half_spaces_match_their_closed_forms(path, sigma, dtype):
    def fun(x):
        return jnp.stack([(x > 0).sum(), (x @ NORMAL.astype(x.dtype) > 0).astype(int)]).astype(
            x.dtype
        )

    def on_host(x):
        return [(x > 0).sum(), x @ NORMAL > 0]

    target = fun if path == "device" else jsx.blackbox(on_host, 2)
    jacobian = lambda key, sigma: jax.jacrev(jsx.smooth(target, sigma, samples=2), 1)(key, X)
    draws = jax.jit(jax.vmap(jacobian, (0, None)))(keys(2000), sigma)
    width = np.linalg.norm(sigma * NORMAL)
    assert_unbiased(draws, [norm.pdf(X, scale=sigma), NORMAL * norm.pdf(X @ NORMAL, scale=width)])


def test_one_dimension():
    step = jsx.smooth(lambda x: jnp.heaviside(x, 0.0), 0.5)
    assert_unbiased(
        jax.vmap(jax.grad(step, 1), (0, None))(keys(2000), 0.3), norm.pdf(0.3, scale=0.5)
    )


def test_it_smooths_over_all_of_argnums_even_when_part_is_differentiated():
    both = jsx.smooth(lambda a, b: jnp.heaviside(a + b, 0.0), (0.3, 0.4), argnums=(0, 1))
    draws = jax.vmap(lambda key: jax.grad(both, 1)(key, 0.1, 0.1))(keys(3000))
    assert_unbiased(draws, norm.pdf(0.2, scale=0.5))


@both_paths
def test_the_value_is_unsmoothed_and_an_affine_function_is_exact(path):
    fun = lambda p, *, gain: gain * (p["x"] @ NORMAL + 2 * p["y"])
    smoothed = jsx.smooth(on(path, fun), {"x": 0.1, "y": 5.0})
    point = {"x": jnp.array(X), "y": 1.0}
    value, found = jax.value_and_grad(smoothed, 1)(jax.random.PRNGKey(0), point, gain=3.0)
    assert_allclose(value, fun(point, gain=3.0))
    assert_allclose([*found["x"], found["y"]], [*(3 * NORMAL), 6])


def test_a_box_is_differenced_in_float64_at_the_stated_cost(float32):
    spy = Spy(lambda x: 1e9 + x @ NORMAL)
    found = jax.jit(jax.grad(jsx.smooth(jsx.blackbox(spy), 0.1, samples=5), 1))(keys(1)[0], X)
    assert_allclose(found, NORMAL, rtol=1e-4)
    assert len(spy.points) == 5 * 4


def test_a_bad_sigma_gives_nan_when_traced():
    gradient = lambda sigma: jax.grad(jsx.smooth(wavy, sigma), 1)(keys(1)[0], X)
    found = jax.vmap(gradient)(jnp.array([0.1, -0.1, 1e-30]))
    assert np.isfinite(found).all(1).tolist() == [True, False, False]


def _pair(key, x, y):
    return jsx.smooth(lambda x, y: x * y, 0.1)(key, x, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: jsx.smooth(wavy, 0.0), "sigma=0"),
        (lambda key: jsx.smooth(wavy, np.ones(2))(key, X), "sigma has shape"),
        (lambda key: jax.grad(jsx.smooth(wavy, 1e-30), 1)(key, X), "sigma=1e-30 does not move"),
        (lambda key: jsx.smooth(wavy, 1.0, samples=0), "samples=0"),
        (lambda key: jsx.smooth(wavy, 1.0)(X, key), "key is not"),
        (lambda key: jsx.smooth(wavy, 1.0)(key, np.zeros(1025)), "n up to 1024"),
        (lambda key: jsx.smooth(lambda n: 1.0, 1.0)(key, 3), "no float entries"),
        (lambda key: jsx.smooth(jsx.blackbox(wavy, bounds=(0, 1)), 1.0), "a Gaussian has none"),
        (lambda key: jsx.grad(jsx.smooth(wavy, 1.0), 1), "Use jax.grad"),
        (lambda key: jax.grad(_pair, 2)(key, 1.0, 1.0), "outside argnums=0"),
        (lambda key: jax.grad(lambda s: jsx.smooth(wavy, s)(key, X))(1.0), "by sigma"),
        (lambda key: jax.hessian(jsx.smooth(wavy, 1.0), 1)(key, X), "first derivatives only"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        call(keys(1)[0])
