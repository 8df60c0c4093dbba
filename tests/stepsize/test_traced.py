"""With no option set, a traced derivative is right or says that it is not."""

import re
import warnings

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxsimplex as jsx
from tests.helpers import Spy, eager_and_jit, wavy, wavy_gradient
from tests.project.scripts import run_python


def _peak(nm):
    return jnp.exp(-(((nm - 1550.0) / 0.4) ** 2))


def _contact(s):
    return s[1] + 1e-3 * (5e4 * jnp.maximum(1 - s[0], 0) - 9.81)


def _cooling_time(rate):
    step = lambda s: (s[0] + 0.02, s[1] - 0.02 * rate * (s[1] - 15))
    return jax.lax.while_loop(lambda s: s[1] > 35, step, (0 * rate, 85 + 0 * rate))[0]


HARD = {
    "a small rate": (lambda k: jnp.exp(-3000 * k), 4e-4),
    "a tiny length": (lambda w: jnp.sin(2e-6 / w), 6e-7),
    "mixed units": (lambda p: p[0] * jnp.exp(p[1] / p[2]), [1e-12, 900.0, 40.0]),
    "a narrow peak at a large origin": (_peak, 1549.75),
    "stiff contact": (_contact, [0.9996, 0.3]),
    "just above the floor": (_contact, [1.0004, 0.3]),
    "a large constant": (lambda x: 3e3 + jnp.sin(x).sum(), [0.1, 0.9]),
    "a constant that is taken off again": (lambda x: jnp.sqrt(1e6 + 1e3 * x) - 1e3, 0.7),
    "an entry that happens to be small": (lambda x: 1 + jnp.sin(x).sum(), [1e-8, 2.0]),
    "one that is next to nothing": (lambda x: 1 + jnp.sin(x).sum(), [1e-37, 1e-25]),
    "an energy in joules": (lambda e: jnp.exp(-e / 4e-22), 2e-20),
    "the end of a domain": (lambda x: jnp.sum((x - 1) ** 1.5 + x), [1.001, 3.0]),
    "a steep zero": (lambda x: jnp.tanh(4000 * x), 0.0),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_gradient_is_right(name, dtype):
    fun, x = HARD[name][0], np.array(HARD[name][1], dtype)
    assert_allclose(jsx.grad(fun)(x), jax.grad(fun)(x), rtol=1e-2, atol=1e-3 * (name[0] == "j"))


@pytest.mark.parametrize("name", ["stiff contact", "a large constant"])
def test_the_unit_of_the_result_changes_no_verdict(name, float32):
    fun, x = HARD[name][0], np.array(HARD[name][1], np.float32)
    scaled = lambda size: jsx.grad(lambda x: size * fun(x))(x) / size
    assert_array_equal(scaled(2.0**-30), scaled(2.0**30))


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda x: jnp.sum((x - 1) ** 2), [1.0, 1.0]),
        (lambda x: 7 + x @ x, [0.0, 0.0]),
        (lambda x: 7 + x @ x, [1e-7, -3e-8]),
        (lambda x: jnp.sum(x**3), [0.0, 0.0]),
        (lambda x: jnp.sum((x - 2) ** 4), [2.0, 2.0]),
        (lambda x: jax.nn.relu(x).sum(), [-0.01, -3.0]),
        (lambda x: jnp.clip(x, -1, 1).sum(), [1.02, -3.0]),
    ],
)
@pytest.mark.sweep(every=2)
def test_a_true_zero_is_no_failure(fun, x, dtype):
    assert_allclose(jsx.grad(fun)(np.array(x, dtype)), 0, atol=2e-3)


def test_zeros_constants_and_balances_in_a_jacobian_give_no_warning(float32):
    def fun(x):
        shares = jax.nn.softmax(x[:3])
        return jnp.append(shares, jnp.stack([shares.sum(), shares.sum() - 1, 2.0, 0.0]))

    for x in np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32):
        assert_allclose(jsx.jacobian(fun)(x), jax.jacobian(fun)(x), atol=2e-3)


def test_few_gradients_of_a_relu_network_are_off_and_none_in_silence(float32):
    rng = np.random.default_rng(0)
    first, second, last = (rng.normal(size=s).astype("f") / 6 for s in [(48, 6), (48, 48), 48])
    fun = lambda x: last @ jax.nn.relu(second @ jax.nn.relu(first @ x))
    points = rng.normal(size=(500, 6)).astype("f")
    found, truth = jax.jit(jax.vmap(jsx.estimate(fun)))(points), jax.vmap(jax.grad(fun))(points)
    off = abs(found.gradient - truth).max(1) > 0.03 * abs(truth).max(1)
    assert not (off & found.ok).any() and off.mean() < 0.02 and found.ok.mean() > 0.95


TRANSFORMS = {
    "jvp": lambda f: lambda x: jax.jvp(jsx.differentiable(f), (x,), (x * 0 + 1,))[1],
    "differentiable": lambda f: jax.grad(jsx.differentiable(f)),
    "sparse": lambda f: jsx.grad(f, sparsity=np.ones((1, 1))),
    "bounded": lambda f: jsx.grad(f, bounds=(1549.75, 1550.5)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.sweep(every=2)
def test_every_transform_searches_under_jit_and_vmap(name, float32):
    points = jnp.array([1549.75, 1550.25, 1550.5])
    found = jax.jit(jax.vmap(TRANSFORMS[name](_peak)))(points)
    assert_allclose(found, jax.vmap(jax.grad(_peak))(points), rtol=1e-2)


@pytest.mark.parametrize("name", ["a small rate", "mixed units", "a narrow peak at a large origin"])
@pytest.mark.sweep(every=2)
def test_a_hessian_is_searched_too(name, float32):
    fun, x = HARD[name][0], np.array(HARD[name][1], np.float32)
    truth, units = np.asarray(jax.hessian(fun)(x)), np.multiply.outer(x, x)
    assert np.all(abs(jsx.hessian(fun)(x) - truth) * units < 0.01 * abs(truth * units).max())


def test_a_sketch_whose_changes_are_lost_in_rounding_widens_its_steps(float32):
    target, w = np.cos(np.arange(50_000, dtype="f")), jnp.full(50_000, 0.05)
    fun = lambda w: 2 + jnp.mean((w - target) ** 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jax.grad(jsx.sketch(fun, 8), 1)(jax.random.key(0), w)
    assert caught or found @ jax.grad(fun)(w) > 0


def test_only_the_elements_that_failed_are_evaluated_again(float32):
    spy, points = Spy(lambda x: jnp.sum(1 / (x - 1))), np.linspace(3, 4, 256, dtype="f")
    points = points.reshape(8, 16, 2)
    points[5, 3] = 1.001, 0.998
    gradient = jax.jit(jax.vmap(jax.vmap(jsx.grad(spy))))
    found = np.asarray(gradient(points))
    assert_allclose(found, -1 / (points - 1) ** 2, rtol=1e-2)
    # Devices that have nothing to do may repeat an element, since all take their turns together.
    assert len(spy.points) < 128 * 10 + 16 * 4 * 16
    spy.points.clear()
    points[5, 3] = 3
    others = np.arange(128).reshape(8, 16) != 5 * 16 + 3
    assert_array_equal(gradient(points)[others], found[others])
    assert len(spy.points) == 128 * 10


ONE_DEVICE = """
import jax, jax.numpy as jnp, numpy as np, jaxsimplex as jsx
seen = []
def fun(x):
    record = lambda x: seen.extend(np.ravel(x)) or x
    return 1 / (jax.pure_callback(record, x, x, vmap_method="expand_dims") - 1)
points = jnp.linspace(3, 4, 200).at[77].set(1.001)
jax.block_until_ready(jax.jit(jax.vmap(jsx.grad(fun)))(points))
assert sum(x > 2 for x in seen) == 199 * 8 < len(seen) - 8
"""


def test_on_one_device_no_element_that_passed_is_evaluated_again(tmp_path):
    run_python(ONE_DEVICE, tmp_path)


@eager_and_jit
def test_a_kink_at_the_point_warns_once(run, float32):
    gradient, x = run(jsx.grad(lambda x: jnp.abs(x - 2).sum())), jnp.array([1.0, 2.0])
    jax.block_until_ready(gradient(x + 0.5))
    with pytest.warns(jsx.AccuracyWarning, match=r"by x\[1\] .* kink") as caught:
        jax.block_until_ready([gradient(x), gradient(x)])
    assert len(caught) == 1


def test_the_time_of_an_event_on_a_grid_gets_its_trend_or_a_warning(dtype):
    for rate in np.array([0.2, 0.3, 0.45], dtype):
        with warnings.catch_warnings(record=True, action="always") as caught:
            slope = jsx.grad(_cooling_time)(rate)
        assert caught or np.isclose(slope, -np.log(3.5) / rate**2, rtol=0.03)


def test_steps_under_a_smooth_term_are_noticed():
    with pytest.warns(jsx.AccuracyWarning, match="trend .* on a grid"):
        jax.block_until_ready(jax.jit(jsx.grad(lambda k: _cooling_time(k) + k**2))(0.3))


def test_one_jump_nearby_is_no_reason_to_warn():
    fun = lambda x: jnp.floor(x[0]) + jnp.sin(x).sum()
    assert_allclose(jsx.grad(fun)(np.array([0.995, 0.4])), np.cos([0.995, 0.4]), rtol=1e-6)


@pytest.mark.parametrize("adapt", [None, False])
def test_ok_is_false_where_the_error_is_large(adapt, float32):
    found = jax.jit(jsx.estimate(lambda x: jnp.sin(60 * x), radius=0.01, adapt=adapt))(1.0)
    assert found.error > 0.02 * abs(found.gradient) and not found.ok
    assert jsx.estimate(lambda x: jnp.sum(x**2), adapt=adapt)(jnp.zeros(2)).ok


def test_a_last_bit_between_x_alone_and_x_in_a_tile_starts_no_search(float32):
    nudged = jax.custom_batching.custom_vmap(lambda y: y)
    nudged.def_vmap(lambda size, batched, y: (jnp.nextafter(y, np.float32(np.inf)), True))
    for x in np.random.default_rng(0).uniform(0.5, 1.5, (10, 3)).astype("f"):
        found = jsx.estimate(lambda x: nudged(wavy(x)))(x)
        assert found.ok and found.evaluations == 3 * 4 + 4


def _lowered(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_the_default_adds_one_loop_for_its_search_and_one_branch_for_its_warning(float32):
    text = jax.jit(jax.vmap(jsx.grad(lambda x: jnp.sin(x).prod()))).lower(jnp.ones((64, 3)))
    text = text.as_text()
    # The rounds are a loop inside that one. The function is there for vertices, check and search.
    assert [text.count(f"stablehlo.{op}") for op in ("while", "case", "sine")] == [2, 1, 3]


def test_products_that_were_traced_earlier_get_the_highest_precision(float32):
    matrix = np.arange(9, dtype="f").reshape(3, 3)
    earlier = jax.make_jaxpr(jax.jit(lambda x: matrix @ x))(jnp.ones(3))
    by_rule = jax.custom_batching.custom_vmap(lambda x: matrix @ x)
    by_rule.def_vmap(lambda size, batched, x: (x @ matrix.T, True))
    solve = lambda x: jax.scipy.sparse.linalg.gmres(lambda v: 9 * v + matrix @ v, x)[0]
    replay = lambda x: jax.core.eval_jaxpr(earlier.jaxpr, earlier.consts, x)[0]
    fun = lambda x: jnp.sin(replay(x) + by_rule(x) + solve(x)).sum()
    text = _lowered(jax.vmap(jsx.grad(fun, adapt=False)), jnp.ones((2, 3)))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) >= 3 and all("HIGHEST" in line for line in products)


BATCH = np.linspace([2, 3], [3, 4], 64)
BATCH[[5, 50]] = 1 + 1e-7, 1 - 1e-7


def _pole(x):
    return jnp.sum(1 / (x - 1))


def test_an_export_still_searches():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jsx.grad(_pole))))(shape)
    assert_allclose(exported.call(BATCH), -1 / (BATCH - 1) ** 2, rtol=1e-4)


@pytest.mark.parametrize("way", ["auto", "explicit", "shard_map"])
def test_a_sharded_batch_is_searched_where_it_lies(way):
    kind = jax.sharding.AxisType.Explicit if way == "explicit" else jax.sharding.AxisType.Auto
    mesh, rows = Mesh(jax.devices(), ("rows",), axis_types=(kind,)), PartitionSpec("rows")
    gradient, points = jax.vmap(jsx.grad(_pole)), np.tile(BATCH, (4, 1))
    if way == "shard_map":
        gradient = jax.shard_map(gradient, mesh=mesh, in_specs=rows, out_specs=rows)
    sharded = jax.device_put(points, NamedSharding(mesh, rows))
    compiled = jax.jit(gradient).lower(sharded).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    assert_allclose(compiled(sharded), -1 / (points - 1) ** 2, rtol=1e-4)


def test_with_no_cpu_backend_it_searches_without_a_callback(monkeypatch):
    def only_default(backend=None, devices=jax.devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices()

    monkeypatch.setattr(jax, "devices", only_default)
    lowered = jax.jit(jsx.grad(_pole)).lower(BATCH[5])
    assert "callback" not in lowered.as_text()
    assert_allclose(lowered.compile()(BATCH[5]), -1 / (BATCH[5] - 1) ** 2, rtol=1e-4)


def test_adapt_false_evaluates_the_papers_vertices_alone():
    spy, x = Spy(), np.array([0.7, -1.3, 2.0])
    assert_allclose(jsx.grad(spy, adapt=False)(x), wavy_gradient(x), rtol=1e-8)
    arms = np.asarray(jsx.arms(3)) * np.finfo(float).eps ** (1 / 3) * abs(x)
    assert_allclose(np.sort(spy.points, 0), np.sort([*(x + arms), *(x - arms)], 0), rtol=1e-15)


def _mean_of_waves(x):
    return 20 + jnp.mean(x + jnp.sin(x) / 8)


@eager_and_jit
def test_the_pilot_spares_a_search_where_rounding_would_spoil_the_stencil(run, float32):
    x = np.random.default_rng(0).normal(size=100).astype("f")
    found, truth = run(jsx.estimate(_mean_of_waves))(x), (1 + np.cos(x) / 8) / 100
    assert_allclose(found.gradient, truth, rtol=1e-2)
    assert found.ok and found.evaluations == 3 * 101 + 4 + 12
    assert abs(jsx.grad(_mean_of_waves, adapt=False)(x) / truth - 1).max() > 1e-2


def test_the_pilot_keeps_to_bounds_and_leaves_a_given_radius_alone(float32):
    spy, x = Spy(_mean_of_waves), np.linspace(0, 1, 20, dtype="f")
    assert_allclose(jsx.grad(spy, bounds=(0, 1))(x), (1 + np.cos(x) / 8) / 20, rtol=1e-2)
    assert np.min(spy.points) >= 0 and np.max(spy.points) <= 1
    found = jsx.estimate(_mean_of_waves, radius=0.05)(x)
    assert found.evaluations == 3 * 21 + 4 and np.all(found.radius == np.float32(0.05))


def test_at_order_1_no_wide_radius_hides_the_curvature_of_one_input(float32):
    x = np.linspace(1, 2, 200, dtype="f")
    fun = lambda y: 1000 + jnp.sum(y - x) + 0.2 * (y[7] - x[7]) ** 2
    assert_allclose(jsx.grad(fun, order=1)(x), 1, rtol=1e-2)


@pytest.mark.parametrize(
    "steps", [jnp.floor, lambda x: (x > 0).astype("f")], ids=["floor", "threshold"]
)
def test_the_pilot_does_not_turn_steps_into_a_slope_in_silence(steps, float32):
    x = np.linspace(-3.05, 3.05, 20, dtype="f")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jsx.grad(lambda x: 5 + steps(x).sum())(x)
    assert caught or not found.any()


def test_slopes_that_rounding_leaves_in_doubt_are_not_set_to_zero(float32):
    x = np.random.default_rng(0).normal(size=15).astype("f")
    with pytest.warns(jsx.AccuracyWarning):
        found = jsx.grad(lambda x: 3e4 + jnp.sum(x + jnp.sin(x) / 2))(x)
    assert_allclose(found, 1 + np.cos(x) / 2, atol=0.25)


def test_a_weak_kink_among_many_inputs_does_not_pass_for_curvature(float32):
    x = np.linspace(1, 2, 64, dtype="f")
    found = jsx.estimate(lambda y: jnp.sum(y) + 0.015 * jnp.abs(y[7] - x[7] - 1e-3))(x)
    assert not found.ok or np.isclose(found.gradient[7], 0.985, rtol=1e-2)


def _rollout(forces):
    def step(state, force):
        angle, speed = state
        speed = speed + 0.1 * (force - jnp.sin(angle))
        return jnp.stack([angle + 0.1 * speed, speed]), angle

    return jax.lax.scan(step, jnp.zeros(2, forces.dtype), forces)[1].mean()


def _relaxation(x):
    unsettled = lambda y: abs(y - x.mean()) > 1e-6
    return jax.lax.while_loop(unsettled, lambda y: (y + x.mean()) / 2, 0 * x[0]) + jnp.sum(x**2)


@pytest.mark.parametrize("loop", [_rollout, _relaxation])
@pytest.mark.sweep(every=2)
def test_a_search_through_a_rewritten_loop_gives_the_right_slopes(loop, float32):
    fun = lambda x: loop(x) + 0.01 * jnp.tanh(300 * (x[3] - 1))
    points = np.random.default_rng(0).normal(size=(12, 30)).astype("f")
    points[::3, 3] = 1.002
    found, truth = jax.jit(jax.vmap(jsx.estimate(fun)))(points), jax.vmap(jax.jacfwd(fun))(points)
    assert np.all(found.evaluations[::3] > 3 * 31 + 4 * 30)
    assert np.all(abs(found.gradient - truth).max(1) < 0.01 * abs(truth).max(1))
