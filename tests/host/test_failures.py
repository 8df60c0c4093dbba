import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsimplex as jsx
from tests.helpers import Spy, both_stencils, wavy, wavy_gradient

X = np.array([0.25, -0.75, 1.125])


class DivergedError(Exception):
    pass


def failing(fails, how="raise"):
    def fun(x):
        if not fails(x):
            return wavy(x)
        if how == "raise":
            raise DivergedError("the solver blew up")
        return how

    return fun


def _vectorize(fun, vectorized):
    return (lambda rows: [fun(row) for row in rows]) if vectorized else fun


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_an_exception_keeps_its_type_message_and_point(run, vectorized):
    fun = _vectorize(failing(lambda x: x[2] > 1.2), vectorized)
    box = jsx.blackbox(fun, vectorized=vectorized, radius=0.125, stencil="coordinate")
    message = r"DivergedError: the solver blew up\nat the point \w+=\[ 0.25 -0.75  1.25\]"
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(run(jax.grad(box))(X))


@pytest.mark.parametrize("threads", [0, 4])
@pytest.mark.parametrize("x_works", [False, True])
def test_advice_on_the_domain_comes_only_where_x_itself_worked(x_works, threads):
    def fun(x):
        if (x == X).all():
            time.sleep(0.05)  # On threads, the points around it then fail first.
            return 0.0 if x_works else x.typo
        return x.typo

    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError, match="typo") as caught:
        jsx.grad(jsx.blackbox(fun, executor=pool if threads else None))(X)
    assert ("Pass bounds" in str(caught.value)) == x_works


def test_an_eager_exception_keeps_its_cause():
    with pytest.raises(RuntimeError) as caught:
        jsx.blackbox(failing(lambda x: True))(X)
    assert isinstance(caught.value.__cause__, DivergedError)


@both_stencils
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("how", ["raise", np.nan, np.inf])
@pytest.mark.parametrize(
    "fails",
    [
        lambda x: x[0] > X[0],
        lambda x: x[1] < X[1] - 1e-12,
        lambda x: (x - X) @ [1, -2, 1] > 0,
        lambda x: x[0] > X[0] or x[2] < X[2],
    ],
    ids=["above", "below", "slanted", "corner"],
)
def test_a_function_that_fails_on_one_side_still_has_its_gradient(fails, how, order, stencil):
    spy = Spy(failing(fails, how))
    box = jsx.blackbox(spy, on_error="nan", order=order, stencil=stencil)
    found = jsx.estimate(box)(X)
    assert found.ok and found.evaluations == len(spy.points)
    assert_allclose(found.gradient, wavy_gradient(X), rtol=1e-5)
    assert_allclose(jsx.grad(box)(X), found.gradient, rtol=1e-12)


@pytest.mark.parametrize("vectorized", [False, True])
def test_one_bad_element_does_not_end_a_batch(vectorized):
    fun = _vectorize(failing(lambda x: not x[0] <= X[0]), vectorized)
    box = jsx.blackbox(fun, on_error="nan", vectorized=vectorized)
    points = np.array([X - 1, X, X + 1, X * np.nan])
    with pytest.warns(jsx.AccuracyWarning, match="(?s)DivergedError.*at x itself"):
        values, found = jax.block_until_ready(jax.jit(jax.vmap(jax.value_and_grad(box)))(points))
    assert_allclose(found[:2], [wavy_gradient(X - 1), wavy_gradient(X)], rtol=1e-6)
    assert np.isnan(found[2:]).all() and np.isnan(values[2:]).all()


@pytest.mark.parametrize("fails", [lambda x: (x != X).any(), lambda x: (x == X).all()])
def test_a_function_that_fails_all_around_or_at_the_point_gives_nan(fails):
    with pytest.warns(jsx.AccuracyWarning, match="DivergedError: the solver blew up"):
        found = jsx.estimate(jsx.blackbox(failing(fails), on_error="nan"))(X)
    assert np.isnan(found.gradient).all() and not found.ok


def test_what_can_be_kept_is_kept():
    def fun(x):
        return [wavy(x) if x[1] == X[1] else np.nan, np.inf, x.sum()]

    found = jsx.jacobian(jsx.blackbox(fun, 3))(X)
    assert_allclose(found, [wavy_gradient(X) * [1, np.nan, 1], [np.nan] * 3, [1] * 3], rtol=1e-6)


@pytest.mark.parametrize("x", [3e-7, 1e-8])
def test_recovery_shrinks_the_radius_near_a_singularity(x):
    box = jsx.blackbox(lambda y: np.log(y) if y > 0 else np.nan)
    assert_allclose(jax.grad(box)(x), 1 / x, rtol=1e-4)


def test_an_infinite_slope_is_not_made_up():
    assert np.isnan(jax.grad(jsx.blackbox(lambda y: np.sqrt(y) if y >= 0 else np.nan))(0.0))


def test_recovery_respects_the_bounds():
    spy = Spy(failing(lambda x: x[0] < X[0], np.nan))
    found = jsx.grad(jsx.blackbox(spy, bounds=(None, [9, X[1], 9])))(X)
    assert_allclose(found, wavy_gradient(X), rtol=1e-6)
    assert np.max(spy.points, 0)[1] <= X[1]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("instead", [np.zeros(2), None, np.ma.masked_all(3)], ids=str)
def test_a_short_or_masked_result_at_a_vertex_is_a_failed_point(instead, vectorized):
    fun = _vectorize(lambda x: instead if x[0] > X[0] else np.sin(x), vectorized)
    box = jsx.blackbox(fun, 3, on_error="nan", vectorized=vectorized)
    assert_allclose(jax.jit(jax.jacrev(box))(X), np.diag(np.cos(X)), atol=1e-8)


def test_a_solver_that_gives_up_beside_x_is_stepped_around():
    def blow_up(start):  # y = start / (1 - start * t) ends at t = 1 / start.
        solve = lambda y0: solve_ivp(lambda t, y: y**2, (0, 1), [y0], t_eval=[0.5, 1], rtol=1e-12)
        return solve(start if start <= 0.5 else 1.5).y[0]

    box = jsx.blackbox(blow_up, 2, on_error="nan")
    assert_allclose(jax.jacrev(box)(0.5), [16 / 9, 4], rtol=1e-4)
    with pytest.raises(ValueError, match=r"shape \(1,\).*\n.*start=0.6"):
        box(0.6)
    with pytest.raises(ValueError, match="result_shape declares"):
        jax.jacrev(jsx.blackbox(blow_up, 2))(0.5)


@both_stencils
def test_a_gradient_that_is_rightly_zero_gives_no_warning(stencil):
    for fun in (lambda x: x[0] * x[1], lambda x: x @ x, lambda x: 1e6 + x @ x, np.prod):
        assert_allclose(jax.grad(jsx.blackbox(fun, stencil=stencil))(jnp.zeros(2)), 0, atol=1e-8)
    assert np.isfinite(jax.hessian(jsx.blackbox(lambda x: 1e6 + x @ x))(jnp.zeros(2))).all()


def test_a_stop_iteration_from_fun_is_a_failure_like_any_other():
    def fun(x):
        return next(iter([wavy(x)] * bool(x[0] < 1)))

    box = jsx.blackbox(fun, on_error="nan")
    with pytest.warns(jsx.AccuracyWarning, match="StopIteration"):
        values = np.asarray(jax.vmap(box)(np.stack([X, X + 1, X - 1])))
    assert_allclose(values, [wavy(X), np.nan, wavy(X - 1)])
    assert (box.stats.runs, box.stats.failed) == (3, 1)
