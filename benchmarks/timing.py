"""Timing contenders side by side on a noisy machine."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
import psutil


def seconds(run: Callable[[], object], at_least: float = 0.0) -> float:
    """Return the median time of a call, over as many calls as fit into `at_least` seconds."""
    times: list[float] = []
    while not times or sum(times) < at_least:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def interleave(
    contenders: Mapping[str, Callable[[], object]], rounds: int, at_least: float = 0.02
) -> dict[str, np.ndarray]:
    """Warm each contender up, then time it once a round, in an order that is shuffled anew."""
    names, rng = list(contenders), np.random.default_rng(0)
    for run in contenders.values():
        seconds(run)
    times = {name: np.empty(rounds) for name in names}
    for k in range(rounds):
        for name in rng.permutation(names):
            times[name][k] = seconds(contenders[name], at_least)
    return times


def speedup(peer: np.ndarray, ours: np.ndarray) -> list[float]:
    """Return the quartiles of the ratio of times within a round."""
    return np.percentile(peer / ours, [25, 50, 75]).tolist()


def show(quartiles: list[float]) -> str:
    digits = 2 if quartiles[1] < 10 else 0
    low, median, high = (f"{value:.{digits}f}" for value in quartiles)
    return f"{median}× ({low}–{high})"


def compiled(function: Callable, *args: object) -> tuple[Callable[[], object], float, int]:
    """Return a call of the compiled function, the seconds to compile, and its temporary bytes."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    elapsed = time.perf_counter() - start
    return lambda: program(*args), elapsed, program.memory_analysis().temp_size_in_bytes


def check(name: str, found: object, truth: object, tolerance: float) -> float:
    """Return the relative error of an answer, and stop if it is wrong."""
    error = float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth))
    if not error <= tolerance:
        raise AssertionError(f"{name} is off by a relative {error:.2g}")
    return error


@contextlib.contextmanager
def peak_megabytes() -> Iterator[list[float]]:
    """Yield a list that ends up holding how far this process's memory rose meanwhile."""
    process, finished, peak = psutil.Process(), threading.Event(), []
    samples = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        finished.set()
        watcher.join()
        peak.append((max(samples) - samples[0]) / 1e6)
