"""The mean squared error of `smooth`, beside `optax.perturbations` at equal evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
from optax import perturbations
from scipy.stats import norm

import jaxsimplex as jsx
from benchmarks import report

SIGMA, DRAWS = 0.5, 4000


def _cases(x: np.ndarray, rng: np.random.Generator) -> dict:
    """Return functions that jump, each with the gradient of its smoothing at x in closed form."""
    normals = rng.normal(size=(5, len(x)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    slope, density = normals[0], norm.pdf(normals @ x, scale=SIGMA)
    return {
        "sum of steps": (lambda y: jnp.sum(y > 0, dtype=float), norm.pdf(x, scale=SIGMA)),
        "one half-space": (lambda y: (slope @ y > 0).astype(float), density[0] * slope),
        "five half-spaces": (lambda y: jnp.sum(normals @ y > 0, dtype=float), density @ normals),
        "finely rounded line": (lambda y: jnp.round(100 * slope @ y) / 100, slope),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    keys, rng, rows = jax.random.split(jax.random.key(0), DRAWS), np.random.default_rng(0), []
    for n in (4, 16, 64):
        x = 0.3 * rng.normal(size=n)
        for name, (fun, truth) in _cases(x, rng).items():
            # With its baseline, the value at x, optax also evaluates n + 1 points.
            peer = perturbations.make_perturbed_fun(fun, n, SIGMA, perturbations.Normal())
            draws = [
                np.asarray(jax.jit(jax.vmap(jax.grad(g, 1), (0, None)))(keys, x))
                for g in (jsx.smooth(fun, SIGMA), peer)
            ]
            ours, theirs = (np.mean(np.sum((d - truth) ** 2, axis=1)) for d in draws)
            bias = np.sqrt(np.mean((draws[0].mean(0) - truth) ** 2 / (draws[0].var(0) / DRAWS)))
            rows.append([name, n, f"{bias:.1f}", f"{ours:.2g}", f"{theirs / ours:,.1f}×"])
    header = [
        "Function",
        "n",
        "Bias / standard error",
        "Mean squared error",
        "optax's is larger by",
    ]
    report.save_table("smoothing", header, rows)
    report.save_json("smoothing", rows)


if __name__ == "__main__":
    main()
