"""Speed-up from executors, and the host's peak memory on a large batch."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import jax
import loky
import numpy as np
import psutil

import jaxsimplex as jsx
from benchmarks import report, timing


def waits(x):
    time.sleep(0.02)
    return x @ x


def computes(x):
    sum(k * k for k in range(500_000))
    return x @ x


def _speedups(fun, executors: dict) -> list[list[str]]:
    x = np.linspace(1, 2, 19)
    contenders = {}
    for name, executor in {"serial": None, **executors}.items():
        run = jax.jit(jax.value_and_grad(jsx.blackbox(fun, executor=executor)))
        timing.check(name, run(x)[1], 2 * x, 1e-8)
        contenders[name] = lambda run=run: run(x)
    times = timing.interleave(contenders, rounds=7)
    return [
        [fun.__name__, name, timing.show(timing.speedup(times["serial"], times[name]))]
        for name in executors
    ]


def _peak_megabytes(**options) -> float:
    """Return the peak memory of a batch, points and result included, above the idle process."""
    process, finished = psutil.Process(), threading.Event()
    gradient = jax.jit(jax.vmap(jsx.grad(jsx.blackbox(lambda x: (x * x).sum(-1), **options))))
    samples = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.002):
            samples.append(process.memory_info().rss)

    with ThreadPoolExecutor(1) as watcher:
        watcher.submit(watch)
        try:
            points = np.random.default_rng(0).normal(size=(100_000, 20))
            found = jax.block_until_ready(gradient(points))
        finally:
            finished.set()
    timing.check("the large batch", found, 2 * points, 1e-8)
    return (max(samples) - samples[0]) / 1e6


def _peak_in_new_process(options: dict) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.jit(jax.numpy.sin)(1.0))  # An idle process has started JAX.
    return _peak_megabytes(**options)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cluster = distributed.LocalCluster(
        n_workers=4, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )
    with (
        cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(4) as threads,
        loky.ProcessPoolExecutor(4) as processes,
    ):
        engines = {"4 threads": threads, "4 loky workers": processes}
        rows = _speedups(waits, engines | {"4 Dask workers": client.get_executor(pure=False)})
    with loky.ProcessPoolExecutor(2) as processes:
        rows += _speedups(computes, {"2 loky workers": processes})
    report.save_table("executors", ["The simulator", "Executor", "vs serial"], rows)

    peaks = []
    for label, options in (("one point a call", {}), ("vectorized", {"vectorized": True})):
        with loky.ProcessPoolExecutor(1) as fresh:
            peaks.append([label, f"{fresh.submit(_peak_in_new_process, options).result():.0f}"])
    report.save_table("host-memory", ["Black box", "Peak MB above idle"], peaks)
    report.save_json("executors", {"speedups": rows, "peak_megabytes": peaks})


if __name__ == "__main__":
    main()
