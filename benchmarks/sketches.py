"""A network trained through a wide simulator: the loss that each gradient reaches at equal runs."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import optax
from loky import get_reusable_executor
from matplotlib.figure import Figure
from mujoco import rollout

import jaxsimplex as jsx
from benchmarks import report, timing

DIRECTIONS, RATES, BATCHES, STAGES = 16, (3e-3, 1e-2, 3e-2), (2, 8, 32), 5
METHODS = ("full Jacobian", "SPSA", "optax.perturbations", "sketch", "sketch with a guide")


class Simulator(NamedTuple):
    """`rows` runs a batch of inputs in NumPy, and `guide` is a crude model of one in JAX."""

    rows: Callable
    guide: Callable
    n: int
    budget: int


def diffusion() -> Simulator:
    """A heated rod, by 80 log-conductivities. The guide has a fourth of the cells."""

    def temperatures(x, xp):
        resistance, heat = xp.exp(-x), xp.linspace(0, 1, x.shape[-1]) + 0 * x
        flux = (heat * resistance).sum(-1, keepdims=True) / resistance.sum(-1, keepdims=True)
        return 8 * xp.cumsum((flux - heat) * resistance, -1) / x.shape[-1]

    guide = lambda x: temperatures(x.reshape(-1, 4).mean(1), jnp)[:-1]
    return Simulator(lambda x: temperatures(x, np)[:, 3:-1:4], guide, 80, 20_000)


def pendulum() -> Simulator:
    """A pendulum under 80 torques. The guide takes its angle for small."""

    def rows(torques):
        angle, speed, path = 0 * torques[:, 0], 0 * torques[:, 0], []
        for torque in torques.T:
            speed = speed + 0.05 * (2 * torque - 4 * np.sin(angle) - 0.3 * speed)
            path.append(angle := angle + 0.05 * speed)
        return np.transpose(path[3::4])

    def step(state, torque):
        speed = state[1] + 0.05 * (2 * torque - 4 * state[0] - 0.3 * state[1])
        return (state[0] + 0.05 * speed, speed), state[0] + 0.05 * speed

    return Simulator(rows, lambda x: jax.lax.scan(step, (0.0, 0.0), x)[1][3::4], 80, 20_000)


def chain() -> Simulator:
    """MuJoCo: four hanging links under 250 torques each. The guide is linear about the rest."""
    link = '<body pos="0 0 -.4"><joint name="{}" axis="0 1 0" damping="1"/>'
    link += '<geom pos="0 0 -.2" size=".06"/>'
    motors = "".join(f'<motor joint="{k}" gear="4"/>' for k in range(4))
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><option timestep=".008"><flag contact="disable"/></option><worldbody>'
        f"{''.join(map(link.format, range(4)))}{'</body>' * 4}</worldbody>"
        f"<actuator>{motors}</actuator></mujoco>"
    )
    data, a, b = mujoco.MjData(model), np.zeros((8, 8)), np.zeros((8, 4))
    mujoco.mjd_transitionFD(model, data, 1e-6, True, a, b, None, None)

    def rows(torques):
        states, _ = rollout.rollout(model, data, np.zeros(9), torques.reshape(-1, 250, 4))
        return states[:, 49::50, 1:5].reshape(len(torques), -1)

    def guide(x):
        step = lambda state, torque: (a @ state + b @ torque,) * 2
        return jax.lax.scan(step, jnp.zeros(8), x.reshape(250, 4))[1][49::50, :4].ravel()

    return Simulator(rows, guide, 1000, 10_000)


MAKERS = (diffusion, pendulum, chain)


def _weights(key, n, last):
    first, second = jax.random.split(key)
    waves = np.cos(np.outer(np.arange(6), np.linspace(0, np.pi, n)))
    return [
        jax.random.normal(first, (4, 16)) / 2,
        last * jax.random.normal(second, (16, 6)) @ waves,
    ]


def _network(weights, code):
    return jnp.tanh(code @ weights[0]) @ weights[1]


def _slope(method: str, box: Callable, guide: Callable) -> Callable:
    """Return the gradient of one example's loss by the simulator's input."""

    def slope(key, x, target):
        misfit = lambda y: jnp.mean((y - target) ** 2)
        value = lambda x: misfit(box(jax.lax.stop_gradient(x)))
        if method == "full Jacobian":  # At its cheapest: n + 1 runs.
            plain = jsx.differentiable(box, order=1, stencil="coordinate", adapt=False)
            return jax.grad(lambda x: misfit(plain(x)))(x)
        if method == "SPSA":
            signs = jax.random.rademacher(key, x.shape, x.dtype)
            return (value(x + 1e-5 * signs) - value(x - 1e-5 * signs)) / 2e-5 * signs
        if method == "optax.perturbations":
            noise = optax.perturbations.Normal()
            perturbed = optax.perturbations.make_perturbed_fun(value, DIRECTIONS, 1e-5, noise)
            return jax.grad(perturbed, 1)(key, x)
        rough = jsx.sketch(box, DIRECTIONS, guide=guide if "guide" in method else None)
        return jax.grad(lambda x: misfit(rough(key, x)))(x)

    return slope


def train(make: Callable, method: str, batch: int) -> list[dict]:
    """Learn to imitate another network from the simulator's results, at each rate."""
    jax.config.update("jax_enable_x64", True)
    simulator, keys = make(), jax.random.split(jax.random.key(0), 4)
    codes, start = jax.random.normal(keys[0], (256, 4)), _weights(keys[1], simulator.n, 0.01)
    targets = jnp.array(
        simulator.rows(np.array(_network(_weights(keys[2], simulator.n, 0.1), codes)))
    )
    box = jsx.blackbox(simulator.rows, targets.shape[1], vectorized=True)
    slopes, adam = jax.vmap(_slope(method, box, simulator.guide)), optax.scale_by_adam()

    @jax.jit
    def steps(carry, first, last, count, rate):
        def step(k, carry):
            pick, *row_keys = jax.random.split(jax.random.fold_in(keys[3], k), 1 + batch)
            rows = jax.random.randint(pick, batch, 0, len(codes))
            x, pull = jax.vjp(lambda w: _network(w, codes[rows]), carry[0])
            [gradient] = pull(slopes(jnp.stack(row_keys), x, targets[rows]) / batch)
            moves, state = adam.update(gradient, carry[1])
            size = rate * jnp.cos(k / count * np.pi / 2) ** 2
            return jax.tree.map(lambda w, move: w - size * move, carry[0], moves), state

        return jax.lax.fori_loop(first, last, step, carry)

    def loss(weights):
        return float(np.mean((simulator.rows(np.array(_network(weights, codes))) - targets) ** 2))

    fresh, found = (start, adam.init(start)), []
    jax.block_until_ready(steps(fresh, 0, 1, 1, 0.0))
    count = simulator.budget // box.stats.runs
    for rate in RATES:
        carry, before, curve = fresh, box.stats.runs, [(0, loss(start))]
        for first, last in itertools.pairwise(
            np.linspace(0, count, STAGES + 1, dtype=int).tolist()
        ):
            carry = jax.block_until_ready(steps(carry, first, last, count, rate))
            curve.append((box.stats.runs - before, loss(carry[0])))
        found.append({"simulator": make.__name__, "method": method, "batch": batch, "curve": curve})
    return found


def _million() -> None:
    fun, x, key = lambda x: jnp.sum(jnp.sin(x)), jnp.linspace(1, 2, 1_000_000), jax.random.key(0)
    rows = []
    for k in (4, 32):

        def floor(key, x, k=k):
            values = jax.lax.map(lambda c: fun(x + c), jnp.arange(k + 2.0))
            return values, jax.random.uniform(key, x.shape, np.float32)

        sketched = jax.value_and_grad(jsx.sketch(fun, k, adapt=False), 1)
        ours, _, memory = timing.compiled(sketched, key, x)
        times = timing.interleave({"ours": ours, "floor": timing.compiled(floor, key, x).run}, 7)
        ratio = timing.show(timing.speedup(times["ours"], times["floor"]))
        rows.append(["`sketch`", k, ratio, f"{memory / 1e6:.0f}"])
    header = [
        "n = 1,000,000",
        "Directions",
        "Time over evaluations and random numbers",
        "Temporary MB",
    ]
    report.save_table("sketches-million", header, rows)


def _left(record: dict) -> float:
    return np.nan_to_num(record["curve"][-1][1] / record["curve"][0][1], nan=np.inf)


def _best(records: list[dict], **wanted) -> dict:
    return min((r for r in records if wanted.items() <= r.items()), key=_left)


def _tabulate(records: list[dict]) -> None:
    figure, rows, details = Figure(figsize=(10, 3.6), layout="constrained"), [], []
    for make, axes in zip(MAKERS, figure.subplots(1, 3), strict=True):
        best = functools.partial(_best, records, simulator=make.__name__)
        losses, batches = [], []
        for record in (best(method=method) for method in METHODS):
            losses.append(f"{_left(record):.2g}")
            batches.append(record["batch"])
            axes.semilogy(*np.transpose(record["curve"]), label=record["method"])
        pairs = ([best(method=m, batch=b) for m in (METHODS[0], "sketch")] for b in BATCHES)
        gains = ", ".join(f"{_left(full) / _left(ours):.1f}×" for full, ours in pairs)
        rows.append([f"{make.__name__}, n = {make().n}", *losses])
        details.append([make.__name__, *batches, gains])
        axes.set(title=make.__name__, xlabel="runs")
    figure.axes[0].set_ylabel("loss")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    report.save_figure("sketches", figure)
    last = f"Full over sketch, at batch {', '.join(map(str, BATCHES))}"
    report.save_table("sketches", ["Final loss / initial loss ↓", *METHODS], rows)
    report.save_table("sketches-batches", ["Best batch size", *METHODS, last], details)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    _million()
    jobs = zip(*itertools.product(MAKERS, METHODS, BATCHES), strict=True)
    records = [r for found in get_reusable_executor().map(train, *jobs) for r in found]
    report.save_json("sketches", records)
    _tabulate(records)


if __name__ == "__main__":
    main()
