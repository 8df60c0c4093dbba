"""The functions whose gradients are timed. Each is made for a dimension and a dtype."""

import jax
import jax.numpy as jnp
import numpy as np


def _normal(dtype, *shapes):
    rng = np.random.default_rng(0)
    return [jnp.asarray(rng.normal(size=s) / np.sqrt(s[-1]), dtype) for s in shapes]


def rosenbrock(n, dtype):
    return lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lorenz96(n, dtype):
    def step(x, _):
        return x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8), None

    return lambda x: jnp.mean(jax.lax.scan(step, x, length=50)[0] ** 2)


def network(n, dtype):
    hidden, readout = _normal(dtype, (64, n), (64,))
    return lambda x: readout @ jnp.tanh(hidden @ x)


def pendulums(n, dtype):
    def step(state, _):
        angle, speed = state
        speed = speed + 0.05 * (jnp.mean(angle) - angle + angle**3 / 6)
        return (angle + 0.05 * speed, speed), None

    return lambda x: jnp.sum(jax.lax.scan(step, (x, 0 * x), length=20)[0][0] ** 2)


GRID = [
    (make, shape)
    for make in (rosenbrock, lorenz96, network)
    for shape in ((4096, 8), (256, 64), (8, 512), (1, 2048))
]
