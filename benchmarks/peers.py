"""What users would run instead on the device, each as a function of a batch of points."""

import finitediffx
import jax
import jax.numpy as jnp


def _step(x, order):
    return float(jnp.finfo(x.dtype).eps) ** (1 / (order + 1)) * jnp.maximum(1, abs(x))


def _diagonal(fun, x, step):
    return jax.vmap(fun)(x + jnp.diag(step))


def _selected(fun, x, step):
    return jax.vmap(fun)(jnp.where(jnp.eye(x.size, dtype=bool), x + step, x))


def _columns(fun, x, step):
    points = jnp.where(jnp.eye(x.size, dtype=bool), (x + step)[:, None], x[:, None])
    return jax.vmap(fun, in_axes=1)(points)


def hand_written(fun, order):
    """Return three ways to write differences without tiles. The fastest counts, case by case."""

    def gradient(shifted):
        def one(x):
            step = _step(x, order)
            if order == 1:
                return (shifted(fun, x, step) - fun(x)) / step
            return (shifted(fun, x, step) - shifted(fun, x, -step)) / (2 * step)

        return jax.vmap(one)

    return {way.__name__: gradient(way) for way in (_diagonal, _selected, _columns)}


def with_finitediffx(fun, order, dtype):
    offsets = jnp.array([0, 1] if order == 1 else [-1, 1], dtype)
    step = float(_step(jnp.zeros((), dtype), order))
    return jax.vmap(finitediffx.fgrad(fun, offsets=offsets, step_size=step))
