"""1,000 gradients on workers, of a simulator of whose calls 1% hang and 1% crash."""

import os
import signal
import time
import zlib

import jax
import numpy as np
import psutil

import jaxsimplex as jsx
from benchmarks import report

GRADIENTS, STRETCH = 1000, 250


def unreliable(x):
    fate = zlib.crc32(x.tobytes()) % 100
    if fate == 0:
        time.sleep(1e6)
    if fate == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return np.sin(x).sum()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    gradient = jax.jit(jax.grad(jsx.blackbox(unreliable, workers=2, timeout=0.25, on_error="nan")))
    process, rows, lost = psutil.Process(), [], 0
    for k, x in enumerate(np.random.default_rng(0).normal(size=(GRADIENTS, 3)), 1):
        found = np.asarray(gradient(x))
        if np.any(abs(found - np.cos(x)) > 1e-5):
            raise AssertionError(f"the gradient at {x} is {found}")
        lost += np.isnan(found).any()
        if k % STRETCH == 0:
            held = [len(process.children(recursive=True)), process.num_threads(), process.num_fds()]
            rows.append([k, lost, f"{process.memory_info().rss / 1e6:.0f}", *held])
    header = ["Gradients", "With a NaN", "MB", "Processes", "Threads", "Open files"]
    report.save_table("soak", header, rows)


if __name__ == "__main__":
    main()
