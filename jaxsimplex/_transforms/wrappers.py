"""`differentiable` and `blackbox`: functions that go inside any JAX model."""

import dataclasses
import functools
import numbers
import os
import threading
import types
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Unpack

import numpy as np

from jaxsimplex._host.journal import Journal
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._host.stats import Stats
from jaxsimplex._host.workers import Workers
from jaxsimplex._kernels import checks
from jaxsimplex._transforms.arguments import OptionLayer, check_argnums, check_callable
from jaxsimplex._transforms.binding import bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.jvp import Differentiable
from jaxsimplex._transforms.loaded import Target
from jaxsimplex._transforms.options import Options, check_options
from jaxsimplex._transforms.result_shape import check_result_shape
from jaxsimplex._transforms.tracing import Traceable


def _call(target: Target, layer: OptionLayer, /, *args: Any, **kwargs: Any) -> Any:
    call = bind(target, layer, args, kwargs, wraps=True)
    return call.output.rebuild(
        Differentiable(call.program, call.rules).values(call.element, outermost=True)
    )


class BlackBox:
    """What `blackbox` returns. A class, since `functools.wraps` would copy a mere attribute."""

    def __init__(self, box: BoxSettings, owns_workers: bool = False) -> None:
        functools.update_wrapper(self, box.simulator.fun, updated=())
        self._box = box
        # JAX's caches keep a box's programs long after the user has let go of it.
        if owns_workers and isinstance(workers := box.simulator.executor, Workers):
            weakref.finalize(self, workers.retire)

    def __reduce__(self) -> tuple[Any, ...]:
        return BlackBox, (self._box, True)

    @property
    def stats(self) -> Stats:
        """What the calls that have finished have cost."""
        return self._box.simulator.tally.stats

    def forget(self) -> None:
        """After `fun` has changed, drop what the box remembers, and check its journal anew."""
        for store in (self._box.simulator.memory, self._box.simulator.journal):
            if store is not None:
                store.forget()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        *inner, own = self._box.layers
        return _call(dataclasses.replace(self._box, layers=tuple(inner)), own, *args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        return self if instance is None else types.MethodType(self, instance)


class Randomised(functools.partial[Any]):
    """What `smooth` and `sketch` return. Differencing its values would bypass its derivative."""


def prepare(
    fun: Callable[..., Any], argnums: int | Sequence[int] | None, options: Mapping[str, Any]
) -> tuple[Target, OptionLayer]:
    """Check what every transform is given, and take the box out of a black box."""
    check_callable(fun)
    if isinstance(fun, Randomised):
        raise TypeError(
            "fun comes from smooth or sketch, which change the derivative but not the values that "
            "this transform would difference. Use jax.grad(fun, argnums=1) instead."
        )
    layer = OptionLayer(None if argnums is None else check_argnums(argnums), check_options(options))
    if not isinstance(fun, BlackBox):
        return Traceable(fun), layer
    _refuse_mesh(layer)
    if argnums is None:
        layer = dataclasses.replace(layer, argnums=fun._box.layers[-1].argnums)
    return fun._box, layer


def _refuse_mesh(layer: OptionLayer) -> None:
    if layer.options.get("mesh") is not None:
        raise ValueError(
            "mesh splits vertices over devices, but a black box runs on the host. "
            "Pass an executor to blackbox instead, or set workers."
        )


def differentiable(
    fun: Callable[..., Any],
    *,
    argnums: int | Sequence[int] | None = None,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Give a traceable function a derivative from simplex gradients, in place of autodiff's.

    The values stay the same. For n inputs, a Jacobian costs `order * (n + 1)` evaluations, and 4
    to 18 more for its check. Forward mode along fewer than n tangents costs less.
    Only the float leaves that are being differentiated are moved.

    Args:
        fun: A function that JAX can trace, with pytrees in and out.
        argnums: The arguments that may be differentiated. None allows all, keywords too.
        **options: See `Options`.

    Returns:
        A function like `fun`, for use under any JAX transform.

    Examples:
        >>> @jsx.differentiable
        ... def root(a):  # Reverse mode cannot go through a while_loop.
        ...     improve = lambda x: (x + a / x) / 2
        ...     return jax.lax.while_loop(lambda x: abs(x * x - a) > 1e-6, improve, a)
        >>> print(f"{jax.grad(root)(4.0):.3f}")
        0.250
    """
    target, layer = prepare(fun, argnums, options)
    if isinstance(target, BoxSettings):
        return BlackBox(dataclasses.replace(target, layers=(*target.layers, layer)))

    @functools.wraps(fun)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return _call(target, layer, *args, **kwargs)

    return wrapped


def _pool(executor: Any, workers: Any, timeout: Any, inherited: Any) -> Executor | Workers | None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor={executor!r} is not a concurrent.futures.Executor. Pass an instance, such "
            "as ThreadPoolExecutor() or Dask's client.get_executor(pure=False), or set workers."
        )
    if workers is None and timeout is None:
        return executor or inherited
    if executor is not None:
        raise ValueError(
            f"{'timeout' if workers is None else 'workers'} needs processes that the box owns, but "
            "executor runs fun on yours. Drop one of the two."
        )
    if workers is not None and not (checks.is_integer(workers) and workers > 0):
        raise (ValueError if checks.is_integer(workers) else TypeError)(
            f"workers={workers!r} is no number of processes. Use a whole number, 1 or more, or "
            "None to run fun in this process."
        )
    is_number = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and timeout > 0):
        raise (ValueError if is_number else TypeError)(
            f"timeout={timeout!r} is no time to wait. Use a positive number of seconds, or None."
        )
    if isinstance(inherited, Workers):
        workers, timeout = workers or inherited.count, timeout or inherited.timeout
    return Workers(
        int(workers or 1),
        float(timeout) if timeout and timeout < threading.TIMEOUT_MAX / 2 else None,
    )


def check_flag(name: str, value: Any) -> bool:
    if value is not None and not (isinstance(value, int | np.bool_) and value in (0, 1)):
        raise TypeError(f"{name}={value!r} is not a bool. Use True or False.")
    return bool(value)


def _journal(path: Any) -> Journal | None:
    if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
        raise TypeError(f"journal={path!r} is not a path. Name a file, such as 'runs.sqlite'.")
    return None if path is None else Journal(path)


class _Default(str):
    """A default that can be told from the same word, passed by the user."""


_RAISE: Any = _Default("raise")


def blackbox(
    fun: Callable[..., Any],
    result_shape: Any = None,
    *,
    argnums: int | Sequence[int] | None = None,
    vectorized: bool = False,
    executor: Executor | None = None,
    on_error: Literal["raise", "nan"] = _RAISE,
    progress: bool = False,
    workers: int | None = None,
    timeout: float | None = None,
    remember: bool = False,
    journal: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> BlackBox:
    """Put a function that JAX cannot trace inside a JAX model, with a derivative.

    `fun` runs on the host. It gets its own writable NumPy arrays, floats as float64, and its
    result is copied at once. A value costs 1 evaluation, a value with its gradient for n inputs
    `order * (n + 1) + 5`, and a `jax.jvp` 7. Every derivative is checked. If `fun` is noisy,
    rounded or badly scaled, more points are evaluated to find better step sizes. A derivative that
    may still be more than 1% off gives an `AccuracyWarning`.

    Args:
        fun: Any Python function whose result depends on its arguments alone.
        result_shape: None for a real scalar, a shape, a pytree of `jax.ShapeDtypeStruct`, or a
            function from the arguments' `ShapeDtypeStruct`s to one of those.
        argnums: The arguments that may be differentiated. None allows all, keywords too.
        vectorized: Whether every array argument and every result has a leading axis of points.
        executor: Any `concurrent.futures.Executor` to run the evaluations. You shut it down.
        on_error: `"raise"` reports an exception from `fun` with its point. `"nan"` treats it as
            a failed point, like a value that is not finite, and warns once if it is at x itself.
        progress: Whether to show a bar over the evaluations.
        workers: The number of processes that run `fun`. The box starts, reuses and ends them,
            and a crash in one is a failed point. Not together with `executor`.
        timeout: The seconds after which a call of `fun` is killed, with all that it started, and
            is a failed point. Start-up does not count. Implies `workers=1` if that is unset.
        remember: Whether to keep the latest values, and to warm-start each derivative from the
            noise, radii and curvatures of the last. It then takes the fewest runs that give about
            1%, often n + 2 with the value, and is still checked. For optimisers, not samplers.
        journal: An SQLite file that records every run, and returns its result when the same
            arguments come again. To resume a job that was killed, run it again. Up to three runs of
            each earlier job are repeated, and the file is refused if their results differ.
        **options: See `Options`.

    Returns:
        A function like `fun`, for use under any JAX transform and with all of this library's. Its
        `stats` has the `runs`, `reused`, `failed`, `searches`, `seconds` and `last_error` so far,
        and its `forget()` drops what it remembers.

    Examples:
        >>> import math
        >>> gamma = jsx.blackbox(lambda x: math.lgamma(x))
        >>> print(f"{jax.jit(jax.grad(gamma))(1.0):.4f}")
        -0.5772
    """
    target, layer = prepare(fun, argnums, options)
    _refuse_mesh(layer)
    if not callable(result_shape) or isinstance(result_shape, type):
        check_result_shape(result_shape)
    if on_error not in ("raise", "nan"):
        raise ValueError(f"on_error={on_error!r} is unknown. Use 'raise' or 'nan'.")
    inherited = target.simulator.executor if isinstance(target, BoxSettings) else None
    pool = _pool(executor, workers, timeout, inherited)
    flags = {"vectorized": vectorized, "progress": progress, "remember": remember}
    given: dict[str, Any] = {name: check_flag(name, value) for name, value in flags.items()}
    given |= {"executor": pool, "on_error": str(on_error), "journal": _journal(journal)}
    if not isinstance(target, BoxSettings):
        return BlackBox(BoxSettings(Simulator(fun, **given), result_shape, (layer,)), True)
    # A box of a box keeps whatever is left at its default here.
    given["on_error"] = None if on_error is _RAISE else on_error
    simulator = dataclasses.replace(target.simulator, **{k: v for k, v in given.items() if v})
    declared = target.result_shape if result_shape is None else result_shape
    settings = BoxSettings(simulator, declared, (*target.layers, layer))
    return BlackBox(settings, pool is not inherited)
