"""What a traced function may do that would spoil its differences without a word."""

import functools
import warnings

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from jaxsimplex._traced import capacity, hazards
from jaxsimplex._traced.hazards import may_kink
from tests.helpers import both_paths, eager_and_jit, namespace, on, relative_error
from tests.project.scripts import run_python

X = np.array([0.3, -0.7, 1.1])


def _through(dtype):
    return lambda x: jnp.sin(x.astype(dtype)).sum().astype(x.dtype)


def _in_a_loop(x):
    step = lambda _, c: (c[1], c[1].astype(np.float32).astype(float))
    return jnp.sin(jax.lax.fori_loop(0, 2, step, (x, x))[0]).sum()


@pytest.mark.parametrize(
    "fun",
    [
        _through(np.float32),
        _in_a_loop,
        lambda x: jax.lax.cond(x[0] > 0, jax.jit(_through(np.float32)), jnp.sum, x),
        lambda x: jnp.sin(jax.lax.reduce_precision(x, 8, 23)).sum(),
    ],
)
def test_the_radius_follows_a_float32_inside(fun):
    assert_allclose(jax.jit(jsx.grad(fun, adapt=False))(X), np.cos(X), rtol=2e-4)


def test_a_bfloat16_inside_gets_a_wide_radius_and_a_warning():
    with pytest.warns(jsx.AccuracyWarning, match="by x .* float of few digits"):
        assert relative_error(jsx.grad(_through(jnp.bfloat16), adapt=False)(X), np.cos(X)) < 0.05


def test_a_narrow_float_that_x_does_not_pass_through_costs_no_digit():
    def fun(x):
        flags, constant = (x > -9).astype(np.float32), jnp.ones(3, jnp.bfloat16)
        return jnp.sum(jnp.sin(x) * (flags.astype(float) * constant.astype(float))), x.astype("f")

    assert_allclose(jsx.grad(fun, has_aux=True)(X)[0], np.cos(X), rtol=1e-9)


@both_paths
@pytest.mark.parametrize(("name", "depth", "truth"), [("sin", 4, 0.932039), ("exp", 3, 3.320117)])
@pytest.mark.sweep(every=3)
def test_nested_derivatives_widen_their_radii(path, name, depth, truth):
    fun = on(path, lambda x: getattr(namespace(x), name)(x))
    for _ in range(depth):
        fun = jsx.grad(fun, adapt=False if path == "device" else None)
    assert_allclose(jax.jit(fun)(1.2), truth, rtol=1e-3)


def test_nesting_that_leaves_few_digits_warns(float32):
    grad = functools.partial(jsx.grad, adapt=False)
    with pytest.warns(jsx.AccuracyWarning, match="several derivatives"):
        jax.eval_shape(grad(grad(grad(grad(jnp.sin)))), 1.2)


def _in_cond(x, key):
    return jax.lax.cond(x[0] > 0, lambda: x[0] * jax.random.uniform(key), lambda: x[1])


def _in_while(x, key):
    step = lambda c: (c[0] + 1, x[0] * jax.random.uniform(c[2]), c[2])
    return jax.lax.while_loop(lambda c: c[0] < x[2], step, (0.0, 0.0, key))[1]


@pytest.mark.parametrize("fun", [_in_cond, _in_while])
@pytest.mark.parametrize(("impl", "chunk_size"), [("rbg", None), ("unsafe_rbg", 8)])
@pytest.mark.sweep(every=2)
def test_vertices_draw_the_same_numbers_from_an_rbg_key(fun, impl, chunk_size):
    key, gradient = jax.random.key(0, impl=impl), jsx.grad(fun, chunk_size=chunk_size)
    found = jax.jit(jax.vmap(gradient, (0, None)))(np.array([X, 2 * X]), key)
    assert_allclose(found, [[jax.random.uniform(key), 0, 0]] * 2, atol=1e-9)


@pytest.mark.parametrize("product", [jnp.dot, lambda a, y: jax.jit(jnp.matmul)(y, a)])
@pytest.mark.sweep(every=2)
def test_the_value_keeps_the_users_matmul_precision_and_the_vertices_do_not(product, float32):
    matrix, x = np.float32(np.cos(np.arange(9.0))).reshape(3, 3), jnp.array(X)

    def model(x, gain, wrap):
        return wrap(lambda y: gain * jnp.sum(product(matrix, y) ** 2))(x)

    truth = jax.grad(model)(x, 2.0, lambda f: f)
    with jax.default_matmul_precision("BF16_BF16_F32"):
        run = lambda transform, wrap: jax.jit(transform, static_argnums=2)(x, 2.0, wrap)
        expected = run(model, lambda f: f)
        assert run(model, jsx.differentiable) == expected
        assert run(model, jsx.value_and_grad)[0] == expected
        value, gradient = run(jax.value_and_grad(model), jsx.differentiable)
    assert value == expected and relative_error(gradient, truth) < 1e-4


def _accumulates(x):
    total = jax.new_ref(jnp.zeros(3))
    total[...] += x**2
    return total[...].sum()


def _writes_in_a_loop(x):
    entries = jax.new_ref(x)
    jax.lax.fori_loop(0, 3, lambda i, _: entries.__setitem__(i, entries[i] ** 2), None)
    return entries[...].sum()


@eager_and_jit
@pytest.mark.parametrize("fun", [_accumulates, jax.jit(_writes_in_a_loop)])
@pytest.mark.sweep(every=2)
def test_a_function_may_make_references(run, fun):
    assert_allclose(run(jsx.grad(fun))(X), 2 * X)
    points = np.array([X, 2 * X])
    values, found = run(jax.vmap(jax.value_and_grad(jsx.differentiable(fun))))(points)
    assert_allclose(np.c_[values, found], np.c_[(points**2).sum(1), 2 * points])


@pytest.mark.parametrize(("count", "size"), [(20_000, 3), (9_000, 4)])
def test_a_batched_product_that_feeds_a_reduction_is_right_or_warns(count, size):
    rng = np.random.default_rng(0)
    matrix, points = rng.normal(size=(size, size)), rng.normal(size=(count, size))
    fun = lambda t: jax.vmap(lambda q: jnp.sum((matrix @ (q + t)) ** 2))(points).mean()
    hazards._warn_of_miscompilation.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jax.jit(jsx.grad(fun, order=1, adapt=False))(np.ones(size))
    if jaxlib.__version__ == "0.10.2":
        assert "0.10.2" in str(caught[0].message)
    else:
        assert not caught
        assert relative_error(found, 2 * matrix.T @ matrix @ (points.mean(0) + 1)) < 1e-5


@pytest.mark.parametrize("precision", ["BF16_BF16_F32", "F16_F16_F32"])
def test_a_product_that_asks_for_few_digits_gets_a_wide_radius(precision, float32):
    fun = lambda x: jnp.dot(jnp.ones((2, 2)), x, precision=precision).sum()
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxpr = jax.make_jaxpr(lambda x: jsx.estimate(fun, adapt=False)(x).radius)(jnp.ones(2))
    assert bool(caught) == precision.startswith("BF16") and jaxpr
    if caught:  # A CPU has no such product in float16.
        with pytest.warns(jsx.AccuracyWarning, match="few digits"):
            assert_allclose(
                jax.jit(jsx.grad(fun, adapt=False))(jnp.array([0.3, 0.7])), 2, rtol=0.05
            )


@pytest.mark.parametrize("transform", [jsx.grad, lambda f: jax.grad(jsx.differentiable(f))])
def test_differencing_a_model_that_holds_a_box_warns(transform):
    box = jsx.blackbox(np.sin, 3)
    with pytest.warns(jsx.AccuracyWarning, match=r"holds a black box.*jax\.grad"):
        assert_allclose(transform(lambda x: box(x).sum())(X), np.cos(X))
    assert_allclose(transform(lambda x: x @ box(jnp.ones(3)))(X), np.sin(1))


@both_paths
def test_a_huge_hessian_is_refused_at_once_and_its_product_is_not(path):
    x, fun = jax.ShapeDtypeStruct((10_000,), float), lambda x: x @ x
    wrapped = fun if path == "device" else jsx.blackbox(fun)
    with pytest.raises(ValueError, match=r"10,000 numbers.*Hessian-vector product"):
        jsx.hessian(wrapped)(np.ones(10_000))
    with pytest.raises(ValueError, match="Hessian-vector product"):
        jax.eval_shape(jax.hessian(jsx.differentiable(wrapped)), x)
    product = lambda x: jax.jvp(jax.grad(jsx.differentiable(wrapped)), (x,), (x,))[1]
    assert jax.eval_shape(product, x).shape == x.shape


@pytest.mark.parametrize("name", ["PJRT_NPROC", "NPROC"])
def test_the_cores_are_those_that_xla_is_told_of(name, monkeypatch):
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    monkeypatch.setenv(name, "37")
    assert capacity._cores() == 37


def test_a_renamed_table_of_jax_costs_only_the_deferred_jvp(tmp_path):
    script = (
        "import jax, jax.interpreters.partial_eval as pe, jaxsimplex as jsx\n"
        "del pe.dce_rules, pe.custom_partial_eval_rules, pe.partial_eval_jaxpr_custom_rules\n"
        "box = jsx.blackbox(lambda x: x**3)\n"
        "for d in (jax.grad, jax.jacfwd, jax.hessian): print(f'{d(jax.checkpoint(box))(2.0):.1f}')"
    )
    assert run_python(script, tmp_path).split() == ["12.0"] * 3


@pytest.mark.parametrize(
    ("fun", "kinks"),
    [
        (lambda x: jax.nn.gelu(jnp.outer(x, x)).mean(), False),
        (lambda x: jax.lax.scan(lambda s, u: (jnp.sin(s + u), s), x[0], x)[0], False),
        (lambda x: jnp.abs(jnp.arange(3.0) - 1) @ x, False),
        (lambda x: jax.lax.scan(lambda s, u: (jax.nn.relu(s + u), s), x[0], x)[0], True),
        (lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), True),
        (lambda x: jnp.arange(3.0)[x.astype(int)] * x, True),
        (jnp.sort, True),
    ],
)
def test_a_function_counts_as_smooth_only_if_all_that_x_reaches_is(fun, kinks):
    jaxpr = jax.make_jaxpr(fun)(jnp.ones(3)).jaxpr
    assert may_kink(jaxpr, [len(jaxpr.constvars)]) == kinks
