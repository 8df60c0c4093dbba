"""How the three gradient kernels grow with n, beside one elementwise pass over the values."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx
from benchmarks import report, timing

SIZES = (16, 128, 1024, 4096, 65_536, 1_000_000)
LARGEST = {"elementwise pass": 10**6, "aligned": 10**6, "regular": 4096, "simplex": 1024}
RADIUS = 0.5


def _contenders(n: int) -> dict:
    slope = np.random.default_rng(0).normal(size=n)
    base = np.array(jsx.vertex(np.zeros(n), RADIUS, 0))
    step, base[0] = base[0] - base[1], base[1]
    last = np.asarray(jsx.vertex(np.zeros(n), RADIUS, n))
    values = jnp.asarray(np.append(slope @ base + step * slope, slope @ last))
    calls = {
        "elementwise pass": (lambda v: 2 * v + 1, values),
        "aligned": (lambda v: jsx.aligned_gradient(v, RADIUS), values),
    }
    for name, kernel in (("regular", jsx.regular_gradient), ("simplex", jsx.simplex_gradient)):
        if n <= LARGEST[name]:
            calls[name] = (kernel, jsx.vertices(np.zeros(n), RADIUS), values)
    runs = {name: timing.compiled(*call)[0] for name, call in calls.items()}
    for name in list(runs)[1:]:
        timing.check(name, runs[name](), slope, 1e-3)
    return runs


def main() -> None:
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    times = {n: timing.interleave(_contenders(n), rounds=11) for n in SIZES}
    medians = {n: {name: np.median(t) for name, t in row.items()} for n, row in times.items()}
    rows = [
        [f"{n:,}", *(f"{row[name] * 1e6:,.0f}" if name in row else "" for name in LARGEST)]
        for n, row in medians.items()
    ]
    exponents = []
    for name in LARGEST:
        # The smaller sizes time only the dispatch of a call.
        sizes = [n for n in SIZES if name in medians[n]][-2:]
        slope = np.polyfit(np.log(sizes), np.log([medians[n][name] for n in sizes]), 1)[0]
        exponents.append(f"{slope:.2f}")
    header = ["n", *(f"{name}, µs" for name in LARGEST)]
    report.save_table("kernels", header, [*rows, ["exponent, last two sizes", *exponents]])

    ratios = [("aligned", "elementwise pass", 10**6), ("simplex", "aligned", 1024)]
    rows = [
        [f"{a} / {b}", f"{n:,}", timing.show(timing.speedup(times[n][a], times[n][b]))]
        for a, b, n in ratios
    ]
    report.save_table("kernel-ratios", ["Times", "n", "Ratio"], rows)
    report.save_json("kernels", medians)


if __name__ == "__main__":
    main()
