"""A box that remembers: fewer runs wherever it is used, and never a wrong answer for it."""

import logging
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxsimplex as jsx
from benchmarks.families import printed
from tests.helpers import Spy, relative_error, rosenbrock, wavy, wavy_gradient, with_noise

X = np.array([0.3, -0.7, 1.1, 0.6, 1.9])
PATH = [X + 0.02 * k for k in range(6)]
T = np.linspace(0, 4, 20)
SPOILERS = {
    "clean": lambda f: f,
    "noisy": lambda f: with_noise(f, 1e-7),
    "printed": lambda f: lambda x: printed([f(x)], 7)[0],
    "rounded inside": lambda f: lambda x: 0.7 * printed([f(x)], 6)[0] + 0.3 * f(x),
}


def _walk(box, points=PATH, truth=wavy_gradient):
    gradient = jsx.grad(box)
    for x in points:
        box(x)
        assert relative_error(gradient(x), truth(x)) < 0.01


@pytest.mark.parametrize("how", ["clean", "noisy", "printed"])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_step_costs_little_more_than_n_runs(how, bounded):
    spy = Spy(SPOILERS[how](wavy))
    box = jsx.blackbox(spy, remember=True, bounds=(X, None) if bounded else None)
    _walk(box, PATH[:2])
    before = len(spy.points)
    _walk(box, PATH[2:])
    assert len(spy.points) - before <= 4 * (len(X) + 3)
    assert box.stats.runs == len(spy.points) and box.stats.reused == len(PATH)
    assert not bounded or np.all(np.array(spy.points) >= X)


def _decay(p):
    return printed(p[0] * np.exp(-T / p[1]) + p[2], 7)


def _by_scipy(box):
    data = _decay([5, 1.3, 1])
    fun, jac = (lambda x: np.array(box(x)) - data), (lambda x: np.array(jsx.jacobian(box)(x)))
    return scipy.optimize.least_squares(fun, [3, 2, 0.5], jac, xtol=1e-6).x


def _by_optimistix(box):
    data, solver = _decay([5, 1.3, 1]), optimistix.LevenbergMarquardt(1e-4, 1e-4)
    return optimistix.least_squares(
        lambda p, _: box(p) - data, solver, jnp.array([3, 2, 0.5])
    ).value


def _by_optax(box):
    data, adam = _decay([5, 1.3, 1]), optax.adam(optax.cosine_decay_schedule(0.01, 40))

    def step(carry, _):
        gradient = jax.grad(lambda p: jnp.sum((box(p) - data) ** 2))(carry[0])
        updates, state = adam.update(gradient, carry[1])
        return (carry[0] + updates, state), None

    start = jnp.array([4.96, 1.32, 1.03])
    return jax.jit(lambda: jax.lax.scan(step, (start, adam.init(start)), length=40)[0][0])()


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("optimise", [_by_scipy, _by_optimistix, _by_optax])
def test_a_whole_fit_takes_under_half_the_runs(optimise):
    boxes = [jsx.blackbox(_decay, 20, remember=remember) for remember in (False, True)]
    for box in boxes:
        assert_allclose(optimise(box), [5, 1.3, 1], rtol=0.01)
    assert boxes[1].stats.runs < boxes[0].stats.runs / 2


def test_a_batch_finds_its_noise_once_and_workers_change_no_bit():
    fun = lambda x: np.round(np.sin(x).sum(), 7)
    boxes = [jsx.blackbox(fun, remember=True, workers=workers) for workers in (None, 2)]
    points = np.array(PATH)
    found = [[jax.jit(jax.vmap(jax.grad(box)))(points + k / 9) for k in range(2)] for box in boxes]
    assert_array_equal(*found)
    assert_allclose(found[0][1], np.cos(points + 1 / 9), atol=5e-3)
    for box in boxes:
        assert box.stats.searches == 1 and box.stats.runs < 30 + 12 * 10 and box.stats.seconds > 0


def test_a_sparse_jacobian_remembers_too():
    box = jsx.blackbox(lambda x: np.round(np.exp(x), 7), 50, sparsity=np.eye(50), remember=True)
    for k in range(4):
        x, before = np.linspace(0.5, 1, 50) + k / 50, box.stats.runs
        assert_allclose(np.diag(jsx.jacobian(box)(x)), np.exp(x), rtol=0.01)
    assert box.stats.runs - before <= 7


@pytest.mark.parametrize("how", ["noisy", "printed", "rounded inside"])
def test_noise_that_sets_in_half_way(how):
    funs = [wavy]
    box = jsx.blackbox(lambda x: funs[-1](x), remember=True)
    _walk(box, PATH[:3])
    funs.append(SPOILERS[how](wavy))
    _walk(box, PATH[3:])


@pytest.mark.parametrize("how", ["clean", "noisy", "printed"])
@pytest.mark.parametrize("size", [1e-9, 1e-4, 1e6])
def test_a_leap_to_other_sizes(how, size):
    fun = SPOILERS[how](lambda x: np.log(abs(x)).sum() - np.log(abs(x[0])) * 4.5)
    points = [*PATH[:2], *(x * [size, 1, size, 1, 1] for x in PATH[2:4]), PATH[4]]
    box = jsx.blackbox(fun, remember=True)
    for x in points:
        assert_allclose(jax.grad(box)(x) * x, [-3.5, 1, 1, 1, 1], rtol=0.03)


def test_other_arguments_that_change():
    def fun(x, seed, data, digits):
        return np.round(wavy(x) * data.sum() + np.random.default_rng(int(seed)).normal(), digits)

    box = jsx.blackbox(fun, remember=True)
    for others in [(0, X, 15), (1, X, 15), (1, 2 * X, 15), (1, 2 * X, 5), (np.int32(2), X, 15)]:
        value, gradient = jax.value_and_grad(box)(X, *others)
        assert value == fun(X, *others)
        assert relative_error(gradient, others[1].sum() * wavy_gradient(X)) < 0.01


@pytest.mark.parametrize("offset", [0, 3])
def test_towards_a_minimum_the_gradient_stays_right(offset):
    points = [1 + 10.0**-k * np.array([1, -0.5]) for k in range(7)]
    box = jsx.blackbox(lambda x: offset + rosenbrock(x), remember=True)
    _walk(box, points, jax.grad(rosenbrock))
    assert_allclose(jax.grad(box)(np.ones(2)), 0, atol=1e-6)


def test_a_clean_input_that_ends_at_a_stationary_point_starts_no_search():
    fun = lambda x: np.array([3 - 4 * x[0], x[0] ** 2 + 5 * x[1] ** 2])
    box = jsx.blackbox(fun, 2, remember=True)
    for x in np.array([[1, 1], [0.7, -6e-9], [0.4, 3e-9], [0.2, -2e-9]]):
        assert_allclose(jsx.jacobian(box)(x), [[-4, 0], [2 * x[0], 10 * x[1]]], atol=1e-3)
    assert box.stats.runs <= 4 * 8


def test_a_faint_output_in_units_of_its_own_is_right():
    fun = lambda x: np.array([1e5 * wavy(x), 1e-9 * printed([np.sin(x).sum()], 6)[0]])
    box = jsx.blackbox(fun, 2, remember=True)
    for x in PATH:
        assert relative_error(1e9 * jsx.jacobian(box)(x)[1], np.cos(x)) < 0.02


def test_noise_that_hides_one_percent_warns_and_is_not_searched_at_every_step():
    box = jsx.blackbox(with_noise(wavy, 1e-2), remember=True)
    with pytest.warns(jsx.AccuracyWarning, match="noisy"):
        found = [jsx.estimate(box)(x) for x in PATH * 2]
    for estimate, x in zip(found, PATH * 2, strict=True):
        assert not estimate.ok or relative_error(estimate.gradient, wavy_gradient(x)) < 0.05
    assert box.stats.searches <= 4


def test_callbacks_that_are_repeated_or_dropped():
    spy = Spy(SPOILERS["noisy"](wavy))
    box = jsx.blackbox(spy, remember=True)

    def model(x):
        box(9 * x)
        return jax.checkpoint(lambda x: box(x) ** 2)(x)

    gradient = jax.jit(jax.grad(model))
    for x in PATH:
        assert relative_error(gradient(x), 2 * wavy(x) * wavy_gradient(x)) < 0.01
    assert box.stats.runs == len(spy.points)


def test_two_threads_share_a_box():
    spy = Spy(SPOILERS["noisy"](wavy))
    box = jsx.blackbox(spy, remember=True)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda sign: _walk(box, [sign * x for x in PATH * 3]), (1, -2)))
    assert box.stats.runs == len(spy.points)


def test_forget_and_a_box_that_never_remembers():
    gains = [1]
    plain, box = (jsx.blackbox(lambda x: gains[-1] * x, remember=r) for r in (False, True))
    assert plain(2.0) == box(2.0) == 2
    gains.append(3)
    assert (plain(2.0), box(2.0)) == (6, 2)
    box.forget()
    assert box(2.0) == 6 and plain.stats.reused == 0


@pytest.mark.parametrize("options", [{"order": 2}, {"order": 4}, {"rtol": 1e-10}, {"radius": 1e-5}])
def test_options_that_are_given_still_rule(options):
    box = jsx.blackbox(wavy, remember=True, **options)
    assert all(relative_error(jax.grad(box)(x), wavy_gradient(x)) < 2e-9 for x in PATH[:3])


def test_a_plain_box_that_keeps_searching_says_so_once(caplog):
    box = jsx.blackbox(SPOILERS["printed"](wavy))
    with caplog.at_level(logging.INFO, "jaxsimplex"):
        _walk(box, PATH * 3)
    assert len(caplog.records) == 1 and "remember=True" in caplog.text
    assert box.stats.searches == 18 and "failed=0" in repr(box.stats)


@pytest.mark.parametrize("x", [1e-12, -3e-6])
def test_a_start_that_only_happens_to_be_tiny_sees_the_steps_further_out(x):
    fun = SPOILERS["rounded inside"](lambda x: 2 + np.sin(x[0]))
    assert_allclose(jsx.grad(jsx.blackbox(fun, remember=True))(np.array([x])), 1, rtol=1e-2)
