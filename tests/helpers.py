"""Functions with known derivatives, and spies on the points at which they are evaluated."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsimplex as jsx

both_paths = pytest.mark.parametrize("path", ["device", "host"])
eager_and_jit = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])
both_stencils = pytest.mark.parametrize("stencil", ["regular", "coordinate"])
both_orientations = pytest.mark.parametrize("orientation", [-1, 1])


def namespace(x):
    return jnp if isinstance(x, jax.Array) else np


def wavy(x):
    """Smooth, with mixed derivatives of every order, in NumPy or JAX."""
    xp = namespace(x)
    return xp.sum(xp.sin(x) * xp.roll(x, 1)) + xp.exp(xp.mean(x))


def wavy_gradient(x):
    x = np.asarray(x, float)
    return np.cos(x) * np.roll(x, 1) + np.roll(np.sin(x), -1) + np.exp(x.mean()) / x.size


def sines(x):
    return namespace(x).sin(x).sum()


def rosenbrock(y):
    return (1 - y[0]) ** 2 + 100 * (y[1] - y[0] ** 2) ** 2


def on(path, fun, result_shape=None):
    """Return `fun` as a transform takes it on that path."""
    return fun if path == "device" else jsx.blackbox(fun, result_shape)


def wrap(path, fun, result_shape=None, **options):
    if path == "device":
        return jsx.differentiable(fun, **options)
    return jsx.blackbox(fun, result_shape, **options)


class Spy:
    """Records every point at which a function of one vector really runs, traced or not."""

    def __init__(self, fun=wavy):
        self.fun, self.points, self.tiles = fun, [], []

    def _record(self, x):
        rows = np.array(x).reshape(-1, x.shape[-1])
        self.points.extend(rows)
        self.tiles.append(len(rows))
        return x

    def __call__(self, x):
        if not isinstance(x, jax.Array):
            return self.fun(self._record(x))
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return self.fun(jax.pure_callback(self._record, shape, x, vmap_method="expand_dims"))


def relative_error(found, truth):
    return np.linalg.norm(np.asarray(found, float) - truth) / np.linalg.norm(truth)


def observed_order(gradient_at, truth, radius):
    coarse, fine = (relative_error(gradient_at(h), truth) for h in (radius, radius / 2))
    return np.log2(coarse / fine)


def assert_trees_close(found, expected, tolerance):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype != jax.float0:
            np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


def with_noise(fun, level):
    """Add noise that is fixed by the point."""
    seed = lambda x: zlib.crc32(np.asarray(x).tobytes())
    return lambda x: fun(x) + level * np.random.default_rng(seed(x)).normal()


def pendulum(k):
    """The angle at t = 20 at SciPy's default tolerance. Its true slope at 9.81 is -0.0336."""
    rates = lambda t, y: [y[1], -k * np.sin(y[0]) - 0.1 * y[1]]
    return solve_ivp(rates, (0, 20), [2, 0]).y[0, -1]
