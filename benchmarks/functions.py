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


def ackley(n, dtype):
    def fun(x):
        bowl = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
        return -20 * bowl - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))

    return fun


def logistic(n, dtype):
    [features] = _normal(dtype, (500, n))
    return lambda x: jnp.mean(jax.nn.softplus(features @ x))


def pendulums(n, dtype):
    def step(state, _):
        angle, speed = state
        speed = speed + 0.05 * (jnp.mean(angle) - angle + angle**3 / 6)
        return (angle + 0.05 * speed, speed), None

    return lambda x: jnp.sum(jax.lax.scan(step, (x, 0 * x), length=20)[0][0] ** 2)


def pairwise(n, dtype):
    return lambda x: jnp.sum(1 / (1 + (x[:, None] - x[None, :16]) ** 2))


def quadratic(n, dtype):
    [root] = _normal(dtype, (n, n))
    return lambda x: jnp.sum((root @ x - 1) ** 2)


def running_sum(n, dtype):
    return lambda x: jax.nn.logsumexp(jnp.cumsum(x))


def decays(n, dtype):
    times = jnp.linspace(0, 2, 40, dtype=dtype)
    return lambda x: jnp.sum((jnp.mean(jnp.exp(-jnp.outer(times, x**2)), 1) - 1 / (1 + times)) ** 2)


def newton(n, dtype):
    def fun(x):
        step = lambda _, y: y - (y**3 + y - x) / (3 * y**2 + 1)
        return jnp.sum(jnp.diff(jax.lax.fori_loop(0, 8, step, x)) ** 2)

    return fun


def griewank(n, dtype):
    roots = jnp.sqrt(jnp.arange(1, n + 1, dtype=dtype))
    return lambda x: jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / roots))


def springs(n, dtype):
    return lambda x: jnp.sum((jnp.sqrt(1 + jnp.diff(x) ** 2) - 1.2) ** 2) + jnp.mean(x)


def recurrent(n, dtype):
    weights, feed = _normal(dtype, (8, 8), (8,))

    def fun(x):
        step = lambda state, entry: (jnp.tanh(weights @ state + feed * entry), state[0])
        return jnp.mean(jax.lax.scan(step, jnp.zeros(8, dtype), x)[1] ** 2)

    return fun


def mixture(n, dtype):
    data = jnp.linspace(-1, 2, 10, dtype=dtype)
    return lambda x: jnp.sum(jnp.log(jnp.mean(jnp.exp(-((data[:, None] - x) ** 2)), 1)))


def heat(n, dtype):
    start = jnp.sin(jnp.linspace(0, 3, n + 1, dtype=dtype))

    def fun(x):
        def step(u, _):
            return u + 0.2 * jnp.diff(jnp.pad(jax.nn.sigmoid(x) * jnp.diff(u), 1)), None

        return jnp.sum((jax.lax.scan(step, start + jnp.pad(x, (0, 1)), length=30)[0] - 0.5) ** 2)

    return fun


def epidemic(n, dtype):
    def step(state, contact):
        healthy, ill = state
        cases = 0.3 * (1 + contact**2) * healthy * ill
        return (healthy - cases + 0.05 * (1 - healthy - ill), 0.8 * ill + cases), cases

    start = (jnp.asarray(0.9, dtype), jnp.asarray(0.1, dtype))
    return lambda x: jnp.sum((jax.lax.scan(step, start, x)[1] - 0.01) ** 2)


def portfolio(n, dtype):
    [returns] = _normal(dtype, (100, n))
    return lambda x: jnp.mean(jnp.maximum(-n * returns @ jax.nn.softmax(x), 0) ** 2)


def spectrum(n, dtype):
    return lambda x: jnp.sum(jnp.log1p(jnp.abs(jnp.fft.rfft(x * jnp.hamming(n))) ** 2))


def perceptron(n, dtype):
    data = jnp.linspace(-2, 2, 16, dtype=dtype)

    def fun(x):
        weights, biases, readout = x.reshape(3, -1)
        return jnp.mean((jnp.tanh(jnp.outer(data, weights) + biases) @ readout - data**2) ** 2)

    return fun


def trigonometric(n, dtype):
    ranks = jnp.arange(1, n + 1, dtype=dtype)
    return lambda x: jnp.mean(
        (n - jnp.sum(jnp.cos(x)) + ranks * (1 - jnp.cos(x)) - jnp.sin(x)) ** 2
    )


def kuramoto(n, dtype):
    rates = jnp.linspace(-1, 1, n, dtype=dtype)

    def step(phase, _):
        sine, cosine = jnp.sin(phase), jnp.cos(phase)
        return phase + 0.1 * (rates + cosine * jnp.mean(sine) - sine * jnp.mean(cosine)), None

    return lambda x: jnp.mean(jnp.cos(jax.lax.scan(step, x, length=5)[0]))


def peaks(n, dtype):
    grid = jnp.linspace(-1, 1, 24, dtype=dtype)[:, None]

    def fun(x):
        height, centre, width = x.reshape(-1, 3).T
        curve = jnp.sum(height / (0.5 + width**2 + (grid - centre) ** 2), 1)
        return jnp.sum((curve - 1) ** 2)

    return fun


def quantiles(n, dtype):
    target = jnp.linspace(-1, 1, n, dtype=dtype)
    return lambda x: jnp.sum((jnp.sort(x) - target) ** 2)


def deblur(n, dtype):
    kernel = jnp.array([1, 4, 6, 4, 1], dtype) / 16
    [blurred] = _normal(dtype, (n,))

    def fun(x):
        misfit = jnp.convolve(x, kernel, mode="same") - blurred
        return jnp.sum(misfit**2) + 0.1 * jnp.sum(jnp.sqrt(0.01 + jnp.diff(x) ** 2))

    return fun


def rankings(n, dtype):
    winners = np.arange(3 * n) % n
    losers = np.random.default_rng(0).permutation(winners)
    return lambda x: jnp.sum(x**2) / 2 - jnp.sum(jax.nn.log_sigmoid(x[winners] - x[losers]))


def particles(n, dtype):
    [anchors] = _normal(dtype, (6, 1, 3))

    def fun(x):
        squares = 0.5 + jnp.sum((x.reshape(-1, 3) - anchors) ** 2, -1)
        return jnp.sum(squares**-6 - squares**-3)

    return fun


GRID = [
    (make, shape)
    for make in (rosenbrock, lorenz96, network)
    for shape in ((4096, 8), (256, 64), (8, 512), (1, 2048))
]

OFF_GRID = [
    (make, shape)
    for makers, shapes in (
        ((ackley, logistic, pendulums, pairwise), ((10000, 3), (500, 30), (3, 1000))),
        ((quadratic, running_sum, decays, newton), ((2000, 12), (100, 100), (2, 700))),
        ((griewank, springs, recurrent, mixture), ((3000, 6), (60, 150), (2, 800))),
        ((heat, epidemic, portfolio), ((2500, 9), (150, 48), (4, 600))),
        ((spectrum, perceptron, trigonometric), ((2500, 9), (150, 48), (4, 600))),
    )
    for make in makers
    for shape in shapes
]

# These had no part in tuning. Whoever tunes on them should write new ones.
HELD_OUT = [
    (make, shape)
    for make in (kuramoto, peaks, quantiles, deblur, rankings, particles)
    for shape in ((1500, 15), (120, 75), (3, 450))
]
