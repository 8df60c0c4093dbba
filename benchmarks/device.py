"""Throughput of `jit(vmap(jsx.grad(f)))` beside its peers, on whatever backend JAX finds."""

import argparse
from statistics import geometric_mean
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsimplex as jsx
from benchmarks import functions, peers, report, timing

OURS, TILES, HAND, FINITEDIFFX = "jaxsimplex", "tiles alone", "hand-written", "finitediffx"
ROUNDS = 11


def _fastest(variants: dict, points: jax.Array) -> tuple:
    programs = {name: timing.compiled(variant, points) for name, variant in variants.items()}
    times = timing.interleave({name: program[0] for name, program in programs.items()}, rounds=3)
    return programs[min(times, key=lambda name: np.median(times[name]))]


def _tiles_alone(fun, order: int, points: jax.Array) -> tuple:
    """Compile jaxsimplex with no work shared, so that it evaluates every vertex in full."""
    with mock.patch("jaxsimplex._device.program.plan_sharing", return_value=None):
        return timing.compiled(jax.vmap(jsx.grad(fun, order=order)), points)


def measure(make, shape: tuple[int, int], dtype: str, order: int) -> dict:
    (batch, n), jax_dtype = shape, np.dtype(dtype)
    jax.config.update("jax_enable_x64", dtype == "float64")
    fun = make(n, jax_dtype)
    points = jnp.asarray(0.5 * np.random.default_rng(0).normal(size=shape), jax_dtype)
    # The peers get the precision of matrix products that differences need, as we do.
    with jax.default_matmul_precision("highest"):
        programs = {
            OURS: timing.compiled(jax.vmap(jsx.grad(fun, order=order)), points),
            TILES: _tiles_alone(fun, order, points),
            HAND: _fastest(peers.hand_written(fun, order), points),
            FINITEDIFFX: timing.compiled(peers.with_finitediffx(fun, order, jax_dtype), points),
            "jax.grad": timing.compiled(jax.vmap(jax.grad(fun)), points),
            "floor": _fastest(peers.bare_evaluations(fun, batch * order * (n + 1), n), points),
        }
    truth = np.asarray(programs["jax.grad"][0]())
    # Allow for what rounding must cost. In float32, at order 1 and large n, that is every digit.
    precision = float(np.finfo(dtype).eps)
    condition = np.sqrt(n) * np.linalg.norm(jax.vmap(fun)(points)) / np.linalg.norm(truth)
    tolerance = precision**0.25 + 50 * condition * precision ** (order / (order + 1))
    errors = {
        name: timing.check(name, programs[name][0](), truth, tolerance)
        for name in (OURS, TILES, HAND, FINITEDIFFX)
    }
    times = timing.interleave({name: program[0] for name, program in programs.items()}, ROUNDS)
    contenders = {
        name: {
            "gradients_a_second": batch / np.median(times[name]),
            "speedup": timing.speedup(times[name], times[OURS]),
            "compile_seconds": compile_seconds,
            "temporary_bytes": temporary_bytes,
            "error": errors.get(name),
        }
        for name, (_, compile_seconds, temporary_bytes) in programs.items()
    }
    contenders[TILES]["over_hand"] = timing.speedup(times[HAND], times[TILES])
    return {"function": make.__name__, "shape": shape, "dtype": dtype, "order": order, **contenders}


def _label(case: dict) -> str:
    return "{} {}×{}".format(case["function"], *case["shape"])


def _tabulate_cases(name: str, cases: list[dict]) -> None:
    header = ["Function, batch×n", "Gradients/s", "vs hand-written", "vs finitediffx"]
    header += [
        "vs tiles alone",
        "vs floor",
        "vs jax.grad",
        "Compile s (hand)",
        "Temporary MB (hand)",
    ]
    rows = [
        [
            _label(case),
            f"{case[OURS]['gradients_a_second']:.3g}",
            timing.show(case[HAND]["speedup"]),
            timing.show(case[FINITEDIFFX]["speedup"]),
            *(f"{case[who]['speedup'][1]:,.2f}×" for who in (TILES, "floor")),
            f"{case['jax.grad']['speedup'][1]:.2g}×",
            "{:.2f} ({:.2f})".format(*(case[who]["compile_seconds"] for who in (OURS, HAND))),
            "{:.1f} ({:.1f})".format(*(case[who]["temporary_bytes"] / 1e6 for who in (OURS, HAND))),
        ]
        for case in cases
    ]
    report.save_table(name, header, rows)


def _summary(label: str, cases: list[dict]) -> list[str]:
    row = [label]
    for peer in (HAND, FINITEDIFFX):
        ratios = [case[peer]["speedup"][1] for case in cases]
        row += [f"{geometric_mean(ratios):.2f}×", f"{min(ratios):.2f}×"]
    row += [f"{geometric_mean(case[TILES]['over_hand'][1] for case in cases):.2f}×"]
    worst = (max(case[who]["error"] for case in cases) for who in (OURS, HAND))
    return [*row, "{:.1g} ({:.1g})".format(*worst)]


def _plot(cases: list[dict]) -> None:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(cases))
    for shift, peer in ((-0.15, HAND), (0.15, FINITEDIFFX)):
        low, median, high = np.transpose([case[peer]["speedup"] for case in cases])
        axes.errorbar(median, rows + shift, xerr=[median - low, high - median], fmt="o", label=peer)
    axes.axvline(1, color="gray")
    axes.set_yticks(rows, map(_label, cases))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set(
        xlabel="speed of jaxsimplex over the peer (median and quartiles)",
        ylabel="function, batch×n",
    )
    axes.set_title(f"{cases[0]['dtype']}, order 1, on {jax.default_backend()}")
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    report.save_figure("device", figure)


def _tabulate_memory(dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    rows = []
    for n in (10**4, 10**5, 10**6):
        gradient = jsx.grad(functions.rosenbrock(n, dtype))
        _, seconds, temporary = timing.compiled(gradient, jax.ShapeDtypeStruct((n,), dtype))
        rows.append([f"{n:,}", f"{temporary / 1e6:.1f}", f"{seconds:.2f}"])
    report.save_table("device-memory", ["n", "Temporary MB", "Compile s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first dtype, at order 1")
    dtypes = ["float32"] if jax.default_backend() == "tpu" else ["float64", "float32"]
    runs = {f"{d}, order {o}": (functions.GRID, d, o) for d in dtypes for o in (1, 2)}
    headline = next(iter(runs))
    runs = {headline: runs[headline]} if parser.parse_args().quick else runs
    runs[f"off the grid, {headline}"] = (functions.OFF_GRID, dtypes[0], 1)
    runs[f"held out, {headline}"] = (functions.HELD_OUT, dtypes[0], 1)
    results = {
        label: [measure(*case, dtype, order) for case in tqdm(cases, label, disable=None)]
        for label, (cases, dtype, order) in runs.items()
    }
    report.save_json("device", results)
    _tabulate_cases("device-grid", results[headline])
    _tabulate_cases("device-off-grid", results[f"off the grid, {headline}"])
    _tabulate_cases("device-held-out", results[f"held out, {headline}"])
    header = [
        "Cases",
        "vs hand-written",
        "worst",
        "vs finitediffx",
        "worst",
        "Tiles alone vs hand",
        "Largest error (hand)",
    ]
    report.save_table("device-summary", header, [_summary(*item) for item in results.items()])
    _plot(results[headline])
    _tabulate_memory(dtypes[0])


if __name__ == "__main__":
    main()
