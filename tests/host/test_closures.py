"""What a box holds on to: tracers, settings that change, and arrays that mean more than numbers."""

import collections
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from tests.helpers import eager_and_jit

X = np.array([0.3, -0.7, 1.1])


def _in_a_long_list(k):
    s = [0.0] * 40 + [k]
    return lambda x: float(s[40]) * x.sum()


def _behind_an_iterator(k):
    s = collections.deque([iter(lambda: k, None)])
    return lambda x: np.array([next(s[0]), 1.0]).prod() * x.sum()


@pytest.mark.parametrize("hide", [_in_a_long_list, _behind_an_iterator])
@pytest.mark.parametrize("on_error", ["raise", "nan"])
@pytest.mark.parametrize(
    "differentiate",
    [jax.grad, lambda f: jax.jit(jax.grad(f)), lambda f: jax.grad(jax.jit(f))],
    ids=["grad", "jit(grad)", "grad(jit)"],
)
def test_a_hidden_tracer_is_an_error_and_not_a_zero(hide, on_error, differentiate):
    model = lambda k, x: jsx.blackbox(hide(k), on_error=on_error)(x)
    with pytest.raises(Exception, match=r"closes over.*Pass it as an argument"):
        jax.block_until_ready(differentiate(model)(2.0, X))
    # JAX remembers the last program that had an effect, and would raise its error again at exit.
    assert jax.jit(jsx.blackbox(np.sum))(X) == X.sum()
    jax.effects_barrier()


class Model(eqx.Module):
    gain: jax.Array
    power: int = eqx.field(static=True)

    def solve(self, x):
        return np.sum(x**self.power)

    def peek(self, x):
        return float(self.gain) * x.sum()

    def __call__(self, x, method):
        return self.gain * jsx.blackbox(getattr(self, method))(self.gain * x)


@eager_and_jit
def test_a_method_of_a_module_that_is_being_differentiated_may_be_a_box(run):
    model = Model(jnp.array(2.0), 2)
    assert_allclose(run(jax.grad(lambda m: m(X, "solve")))(model).gain, 12 * X @ X)
    with pytest.raises(Exception, match="closes over"):
        jax.block_until_ready(run(jax.grad(lambda m: m(X, "peek")))(model))


def test_an_argument_may_hold_a_tracer_that_fun_does_not_read():
    box = jsx.blackbox(lambda x, held: held.factor * x**2)
    model = lambda x: box(x, types.SimpleNamespace(factor=3, unread=x))
    assert_allclose(jax.jit(jax.grad(model))(2.0), 12)


class Settings:
    def __init__(self):
        self.k, self.table, self.calls = 0, {"gains": np.zeros(2)}, 0


def _by_argument(x):
    c, total = Settings(), 0
    box = jsx.blackbox(lambda x, c: x * c.k)
    for c.k in (1, 10):
        total += box(x, c)
    return total


def _by_closure(x):
    c, total = Settings(), 0
    box = jsx.blackbox(lambda x: x * c.table["gains"][1])
    for c.table["gains"][1] in (1, 10):
        total += box(x)
    return total


def _by_variable(x):
    return sum([jsx.blackbox(lambda x: x * k)(x) for k in (1, 10)])  # noqa: B023


@pytest.mark.parametrize("model", [_by_argument, _by_closure, _by_variable])
def test_settings_that_change_between_calls_are_followed_or_refused(model):
    assert_allclose(jax.value_and_grad(model)(1.0), 11)
    for compiled in (jax.jit(model), jax.jit(jax.grad(model)), jax.grad(jax.jit(model))):
        with pytest.raises(ValueError, match=r"(c\.k|gains'\]|k) was changed.*own copy"):
            compiled(1.0)


def test_a_box_may_change_its_own_objects():
    def fun(x, c):
        c.calls += 1
        return x**2

    box, c = jsx.blackbox(fun), Settings()
    assert jax.jit(lambda x: box(x, c) + box(3.0, c) + box(2 * x, c))(1.0) == 14 and c.calls == 3


@eager_and_jit
@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    ("data", "reduce"),
    [
        (np.ma.masked_equal([1.0, 3, -999], -999), lambda d: d.mean()),
        (np.array([[1.0, 1], [0, 1]]).view(np.matrix), lambda d: (d * d)[0, 1]),
    ],
    ids=["masked", "matrix"],
)
def test_a_subclass_of_ndarray_keeps_its_meaning_or_is_refused(run, data, reduce):
    fun = lambda x, d: x * reduce(d)
    for wrapped in (jsx.blackbox(fun), jsx.differentiable(fun)):
        assert_allclose(run(jax.value_and_grad(lambda x, f=wrapped: f(x, data)))(1.0), 2)
    with pytest.raises(TypeError, match=r"d is a .*plain array"):
        jsx.grad(jsx.blackbox(fun), 1)(1.0, data)
    with pytest.raises(TypeError, match="vectorized=True"):
        jsx.blackbox(fun, vectorized=True)(1.0, data)


def test_a_masked_result_is_nan():
    assert np.isnan(jsx.blackbox(lambda x: np.ma.log(x))(-1.0))
    assert_allclose(jsx.blackbox(np.ma.sqrt, 2)(np.array([4.0, -1])), [2, np.nan])


@eager_and_jit
def test_a_box_keeps_subnormal_numbers_and_so_do_its_threads(run):
    halve = lambda: sys.float_info.min / 2
    with ThreadPoolExecutor(1) as pool:
        for executor in (None, pool):
            box = jsx.blackbox(lambda x: np.log(np.exp(-x)), executor=executor)
            assert_allclose(run(box)(720.0), -720)
        assert pool.submit(halve).result() > 0
    assert run(jsx.blackbox(lambda x: x * 1e-160 * 1e-150 * 1e300))(1.0) > 0 and halve() > 0


def test_a_box_works_inside_a_context_that_enables_64_bits(float32):
    shape = (jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((), np.int64))
    box = jsx.blackbox(lambda x, count: (np.sin(x).sum(), count + 1), shape)

    def model(x, count):  # So large that XLA runs it on other threads.
        big = jnp.sin(jnp.outer(jnp.arange(400.0), jnp.arange(400.0)) * x[0])
        value, after = box(x + 1e-300 * (big @ big).sum(), count)
        return value, after

    with jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        compiled = jax.jit(jax.value_and_grad(model, has_aux=True))
        for _ in range(10):
            (value, after), gradient = compiled(jnp.array(X), jnp.array(2**40))
            assert after == 2**40 + 1 and abs(value - np.sin(X).sum()) < 1e-15
            assert_allclose(gradient, np.cos(X), rtol=1e-9)
