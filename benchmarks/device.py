"""Throughput of `jit(vmap(jsx.grad(f)))` beside its peers, on whatever backend JAX finds.

The first part is what a user gets with no option, in float32, beside central differences. The
second compares equal work: unchecked forward differences, in float64.
"""

import argparse
import functools
import warnings
from statistics import geometric_mean
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsimplex as jsx
from benchmarks import functions, peers, report, simulators, timing
from jaxsimplex._compare.plain import plain_jacobian

DEFAULT, OURS, TILES = "default", "`adapt=False`", "tiles alone"
HAND, FINITEDIFFX = "hand-written", "finitediffx"
AUTODIFF = {"jax.jacfwd": jax.jacfwd, "jax.grad": jax.grad}
ROUNDS = 11


def _fastest(variants: dict, points: jax.Array) -> tuple:
    programs = {name: timing.compiled(variant, points) for name, variant in variants.items()}
    times = timing.interleave({name: program[0] for name, program in programs.items()}, rounds=3)
    return programs[min(times, key=lambda name: np.median(times[name]))]


def _programs(fun, order: int, points: jax.Array) -> dict:
    unchecked = lambda: timing.compiled(jax.vmap(jsx.grad(fun, order=order, adapt=False)), points)
    programs = {
        OURS: unchecked(),
        HAND: _fastest(peers.hand_written(fun, order), points),
        FINITEDIFFX: timing.compiled(peers.with_finitediffx(fun, order, points.dtype), points),
    }
    if order == 2:
        programs[DEFAULT] = timing.compiled(jax.vmap(jsx.grad(fun)), points)
    else:
        # With every sharing pass turned off, each vertex is evaluated in full.
        with mock.patch("jaxsimplex._traced.function.plan_sharing", return_value=None):
            programs[TILES] = unchecked()
    for name, transform in AUTODIFF.items():
        try:
            programs[name] = timing.compiled(jax.vmap(transform(fun)), points)
        except (TypeError, ValueError) as error:  # A loop that has no rule for this mode.
            print(f"{name} does not run: {str(error)[:80]}")
    return programs


def _typical_error(found, truth) -> float:
    """Return the median over the rows, since some straddle a change of branch or of steps."""
    return float(np.median(np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth, axis=1)))


def measure(name: str, make, dtype: str, order: int) -> dict:
    """Time the gradients of `make(dtype)`, and compare them with central differences in float64."""
    # The peers get the precision of matrix products that differences need, as we do.
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        fun, points = make(np.dtype(dtype))
        programs = _programs(fun, order, points)
        with warnings.catch_warnings(action="ignore", category=jsx.AccuracyWarning):
            found = {name: np.asarray(program.run()) for name, program in programs.items()}
            times = timing.interleave({name: p.run for name, p in programs.items()}, ROUNDS)
    # Whole vertices are what the passes must reproduce.
    if TILES in found and not (gap := _typical_error(found[OURS], found[TILES])) < 1e-3:
        raise AssertionError(f"{name} is off by a relative {gap:.2g}")
    with jax.enable_x64(True):
        central = jax.jit(jax.vmap(plain_jacobian(make(np.dtype(np.float64))[0])))
        truth = np.asarray(central(np.asarray(points, np.float64)))
    jax.clear_caches()
    contenders = {
        name: {
            "seconds": times[name].tolist(),
            "error": _typical_error(found[name], truth),
            "compile_seconds": program.compile_seconds,
            "temporary_bytes": program.temporary_bytes,
        }
        for name, program in programs.items()
    }
    return {"label": "{} {}×{}".format(name, *points.shape), **contenders}


def _on_grid(make, shape: tuple[int, int], dtype: np.dtype) -> tuple:
    points = 0.5 * np.random.default_rng(0).normal(size=shape)
    return make(shape[1], dtype), jnp.asarray(points, dtype)


def _groups(dtype: str, order: int) -> dict[str, list[dict]]:
    groups = {
        "Held out": [(make.__name__, make) for make in simulators.HELD_OUT],
        "Tuned on": [(make.__name__, make) for make in simulators.TUNING],
        "Grid": [(f.__name__, functools.partial(_on_grid, f, s)) for f, s in functions.GRID],
    }
    return {
        label: [measure(*case, dtype, order) for case in tqdm(cases, label, disable=None)]
        for label, cases in groups.items()
    }


def _speedup(case: dict, ours: str, peer: str) -> list[float]:
    return timing.speedup(*(np.array(case[who]["seconds"]) for who in (peer, ours)))


def _tabulate_cases(name: str, cases: list[dict], ours: str, others: list[str]) -> None:
    header = ["Function, batch×n", f"vs {HAND}", *(f"vs {who}" for who in others)]
    rows = [
        [
            case["label"],
            timing.show(_speedup(case, ours, HAND)),
            *(f"{_speedup(case, ours, who)[1]:.3g}×" if who in case else "" for who in others),
            "{:.1e} ({:.1e})".format(*(case[who]["error"] for who in (ours, HAND))),
            "{:.2f} ({:.2f})".format(*(case[who]["compile_seconds"] for who in (ours, HAND))),
            "{:.1f} ({:.1f})".format(*(case[who]["temporary_bytes"] / 1e6 for who in (ours, HAND))),
        ]
        for case in cases
    ]
    header += ["Error (hand)", "Compile s (hand)", "Temporary MB (hand)"]
    report.save_table(name, header, rows)


def _summary(cases: list[dict], ours: str, others: list[str]) -> list[str]:
    def mean(peer: str) -> str:
        return f"{geometric_mean(_speedup(c, ours, peer)[1] for c in cases if peer in c):.2f}×"

    worst = min(_speedup(case, ours, HAND)[1] for case in cases)
    slower = geometric_mean(c[ours]["compile_seconds"] / c[HAND]["compile_seconds"] for c in cases)
    return [mean(HAND), f"{worst:.2f}×", *map(mean, others), f"{slower:.1f}×"]


def _header(others: list[str]) -> list[str]:
    names = [HAND, f"{HAND}, worst case", *others]
    return [*(f"{who} ↑" for who in names), "Compile time / hand-written's ↓"]


def _plot(cases: list[dict]) -> None:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(cases))
    for shift, ours in ((-0.15, DEFAULT), (0.15, OURS)):
        low, median, high = np.transpose([_speedup(case, ours, HAND) for case in cases])
        spread = [median - low, high - median]
        axes.errorbar(median, rows + shift, xerr=spread, fmt="o", label=ours.strip("`"))
    axes.axvline(1, color="gray")
    axes.axhline(len(simulators.HELD_OUT) - 0.5, color="gray", linestyle=":")
    axes.set_yticks(rows, [case["label"] for case in cases])
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set(
        xlabel="speed over hand-written central differences (median and quartiles)",
        ylabel="simulator, batch×n; held out above the dots",
        title=f"float32, on {jax.default_backend()}",
    )
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    report.save_figure("device", figure)


def default() -> None:
    groups, others = _groups("float32", 2), [FINITEDIFFX, *AUTODIFF]
    report.save_json("device-default", groups)
    cases = [case for group in groups.values() for case in group]
    _tabulate_cases("device-default-cases", cases, DEFAULT, [OURS, *others])
    _plot(groups["Held out"] + groups["Tuned on"])
    rows = [
        [label, ours, *_summary(group, ours, others), _off_by_a_percent(group, ours)]
        for ours in (DEFAULT, OURS)
        for label, group in groups.items()
    ]
    header = ["Speed-up over", "Ours", *_header(others), "Cases 1% off: ours, hand-written ↓"]
    report.save_table("device-default", header, rows)


def _off_by_a_percent(cases: list[dict], ours: str) -> str:
    counts = (sum(case[who]["error"] > 0.01 for case in cases) for who in (ours, HAND))
    return "{}, {} of {}".format(*counts, len(cases))


def unchecked() -> None:
    groups, others = _groups("float64", 1), [FINITEDIFFX, TILES, *AUTODIFF]
    report.save_json("device-unchecked", groups)
    cases = [case for group in groups.values() for case in group]
    _tabulate_cases("device-unchecked-cases", cases, OURS, others)
    rows = [[label, *_summary(group, OURS, others)] for label, group in groups.items()]
    report.save_table("device-unchecked", ["Speed-up over", *_header(others)], rows)


@jax.enable_x64(True)
def growth() -> None:
    def rosenbrock(dtype, times):
        return functions.rosenbrock(10**5 * times, dtype), jnp.zeros((1, 10**5 * times), dtype)

    def more_rows(dtype, times):
        fun, points = simulators.gearbox(dtype)
        return fun, jnp.tile(points, (times, 1))

    rows = []
    for label, make in {
        "gearbox: steps": simulators.gearbox,
        "gearbox: batch": more_rows,
        "cart_pole: steps and n": simulators.cart_pole,
        "membrane: n": simulators.membrane,
        "rosenbrock: n, from 100,000": rosenbrock,
    }.items():
        cases = (make(np.dtype(np.float64), times) for times in (1, 10))
        sizes = [
            timing.compiled(jax.vmap(jsx.grad(f, order=1, adapt=False)), x)[1:] for f, x in cases
        ]
        seconds, temporaries = np.transpose(sizes)
        rows.append(
            [label, "{:.1f}, {:.1f}".format(*seconds), "{:.1f}, {:.1f}".format(*temporaries / 1e6)]
        )
    report.save_table("device-growth", ["Once and ten times", "Compile s", "Temporary MB"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (default, unchecked, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="these parts")
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
