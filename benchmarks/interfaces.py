"""Each public function with no option, at a small and a large size, beside what users would write.

No threshold of the check was chosen on these functions.
Traced ones run in float32, under `jit` and `vmap`.
"""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numdifftools
import numpy as np
import scipy.optimize
from scipy.optimize._numdiff import approx_derivative

import jaxsimplex as jsx
from benchmarks import report, timing
from jaxsimplex._compare.plain import plain_jacobian, textbook_step

SIZES = {"small": (5, 512), "large": (300, 4)}  # n, and the batch.
HESSIAN_SIZE, DIRECTIONS, SIGMA = 30, 4, 0.05
CENTRAL = "central differences"


def oscillators(phases, xp=jnp):
    """Return the phases of oscillators that pull on their mean, after ten steps."""
    for _ in range(10):
        sine, cosine = xp.sin(phases), xp.cos(phases)
        phases = phases + 0.1 * (1 + cosine * sine.mean() - sine * cosine.mean())
    return phases


def energy(phases, xp=jnp):
    return xp.sum(xp.cos(oscillators(phases, xp)))


def chain(x):
    """Each output reads three neighbouring inputs."""
    padded = jnp.pad(x, 1)
    return jnp.sinh(padded[2:] - x) - jnp.sinh(x - padded[:-2])


def _along(fun, x, tangent):
    step = textbook_step(abs(x).max(), 2)
    return (fun(x + step * tangent) - fun(x - step * tangent)) / (2 * step)


def _second_differences(x):
    steps = jnp.diag(textbook_step(x, 3))
    corner = lambda a, b: jax.vmap(jax.vmap(energy))(x + a * steps[:, None] + b * steps)
    areas = jnp.outer(steps.diagonal(), steps.diagonal())
    return (corner(1, 1) - corner(1, -1) - corner(-1, 1) + corner(-1, -1)) / (4 * areas)


def _by_random_directions(x):
    signs = jax.random.rademacher(jax.random.key(0), (DIRECTIONS, x.size), x.dtype)
    return jax.vmap(lambda sign: _along(energy, x, sign))(signs) @ signs / DIRECTIONS


def _antithetic(x):
    draws = jax.random.normal(jax.random.key(0), ((x.size + 1) // 2, x.size))
    rises = jax.vmap(lambda z: energy(x + SIGMA * z) - energy(x - SIGMA * z))(draws)
    return rises @ draws / (2 * SIGMA * len(draws))


def _traced(n: int, batch: int) -> Iterator[tuple[str, str, object, object]]:
    """Yield a name, the peer's name, and both as functions of nothing."""
    points = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (batch, n)), np.float32)
    key, wrapped, central = jax.random.key(0), jsx.differentiable(energy), plain_jacobian(energy)
    band = abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 1
    cases = {
        "`grad`": (CENTRAL, jsx.grad(energy), central),
        "`value_and_grad`": (
            CENTRAL,
            jsx.value_and_grad(energy),
            lambda x: (energy(x), central(x)),
        ),
        "`jacobian`": (CENTRAL, jsx.jacobian(oscillators), plain_jacobian(oscillators)),
        "`jacobian`, `sparsity`": (
            CENTRAL,
            jsx.jacobian(chain, sparsity=band),
            plain_jacobian(chain),
        ),
        "`estimate`": (CENTRAL, jsx.estimate(energy), central),
        "`hessian`": (CENTRAL, jsx.hessian(energy), _second_differences),
        "`differentiable`, `jax.grad`": (CENTRAL, jax.grad(wrapped), central),
        "`differentiable`, `jax.jvp`": (
            "one central difference",
            lambda x: jax.jvp(wrapped, (x,), (jnp.cos(x),)),
            lambda x: (energy(x), _along(energy, x, jnp.cos(x))),
        ),
        "`sketch`": (
            "as many random directions",
            lambda x: jax.grad(jsx.sketch(energy, DIRECTIONS), 1)(key, x),
            _by_random_directions,
        ),
        "`smooth`": (
            "antithetic sampling",
            lambda x: jax.grad(jsx.smooth(energy, SIGMA), 1)(key, x),
            _antithetic,
        ),
    }
    for name, (peer, *both) in cases.items():
        some = points[:, :HESSIAN_SIZE] if name == "`hessian`" else points
        yield name, peer, *(timing.compiled(jax.vmap(each), some).run for each in both)
    gradient = jsx.grad(energy)
    yield "`grad`, without `jit`", CENTRAL, lambda: gradient(points[0]), lambda: central(points[0])


def _on_the_host(n: int, batch: int) -> Iterator[tuple[str, str, object, object]]:
    x, fun = np.random.default_rng(0).uniform(-1, 1, n), lambda x: energy(x, np)
    box, some = jsx.blackbox(fun), x[:HESSIAN_SIZE]
    scipy_gradient = lambda: approx_derivative(fun, x, method="3-point")
    yield "`blackbox`, `grad`", "SciPy", lambda: jsx.grad(box)(x), scipy_gradient
    hessian = numdifftools.Hessian(fun, step=1e-4)
    yield (
        "`blackbox`, `hessian`",
        "numdifftools",
        lambda: jsx.hessian(box)(some),
        lambda: hessian(some),
    )
    adaptive = numdifftools.Gradient(fun)
    yield "`calibrate`", "numdifftools", lambda: jsx.calibrate(box, x).radius, lambda: adaptive(x)

    times = np.linspace(0, 3, 40 * n)
    model = lambda p: p[0] * np.exp(-p[1] * times) * np.cos(p[2] * times)
    data = model([2, 0.5, 3]) + 0.01 * np.random.default_rng(0).normal(size=times.size)
    start = np.array([1.5, 0.7, 2.8])
    yield (
        "`fit`",
        "`curve_fit`",
        lambda: jsx.fit(model, start, data).params,
        lambda: scipy.optimize.curve_fit(lambda _, *p: model(p), times, data, start),
    )


def main() -> None:
    rows: dict[tuple[str, str], list[str]] = {}
    for n, batch in SIZES.values():
        for cases, x64 in ((_traced, False), (_on_the_host, True)):
            with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
                for name, peer, ours, theirs in cases(n, batch):
                    times = timing.interleave({"ours": ours, "peer": theirs}, rounds=9)
                    ratio = timing.speedup(times["peer"], times["ours"])[1]
                    cells = [f"{1e3 * np.median(times['ours']):.3g}", f"{ratio:.2f}×"]
                    rows.setdefault((name, peer), []).extend(cells)
    figures = [f"{size.capitalize()}: {what}" for size in SIZES for what in ("ms ↓", "speed-up ↑")]
    table = [[*names, *cells] for names, cells in rows.items()]
    report.save_table("interfaces", ["Function", "Beside", *figures], table)


if __name__ == "__main__":
    main()
