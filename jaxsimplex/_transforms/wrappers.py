"""`differentiable` and `blackbox`: functions that go inside any JAX model."""

import dataclasses
import functools
import math
import numbers
import types
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Unpack

from jaxsimplex._host.runner import Simulator
from jaxsimplex._host.workers import Workers
from jaxsimplex._kernels import checks
from jaxsimplex._plan.options import Options, check_options
from jaxsimplex._transforms.arguments import OptionLayer, check_argnums, check_callable
from jaxsimplex._transforms.binding import bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.jvp import Differentiable
from jaxsimplex._transforms.result_shape import check_result_shape


def _call(
    fun: Callable[..., Any] | BoxSettings, layer: OptionLayer, /, *args: Any, **kwargs: Any
) -> Any:
    call = bind(fun, layer, args, kwargs, wraps=True)
    return call.output.rebuild(
        Differentiable(call.program, call.rules).values(call.row, outermost=True)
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

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        *inner, own = self._box.layers
        return _call(dataclasses.replace(self._box, layers=tuple(inner)), own, *args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        return self if instance is None else types.MethodType(self, instance)


class Smoothed(functools.partial[Any]):
    """What `smooth` returns. Its values are not smooth, so they must not be differenced."""


def prepare(
    fun: Callable[..., Any], argnums: int | Sequence[int] | None, options: Mapping[str, Any]
) -> tuple[Callable[..., Any] | BoxSettings, OptionLayer]:
    """Check what every transform is given, and take the box out of a black box."""
    check_callable(fun)
    if isinstance(fun, Smoothed):
        raise TypeError(
            "fun comes from smooth, which smooths the derivative but not the values that this "
            "transform would difference. Use jax.grad(fun, argnums=1) instead."
        )
    layer = OptionLayer(None if argnums is None else check_argnums(argnums), check_options(options))
    if not isinstance(fun, BlackBox):
        return fun, layer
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

    The values stay the same. A Jacobian by n numbers costs `order * (n + 1)` evaluations, and
    forward mode along fewer than n tangents less.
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
        return _call(fun, layer, *args, **kwargs)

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
    return Workers(int(workers or 1), None if timeout in (None, math.inf) else float(timeout))


def blackbox(
    fun: Callable[..., Any],
    result_shape: Any = None,
    *,
    argnums: int | Sequence[int] | None = None,
    vectorized: bool = False,
    executor: Executor | None = None,
    on_error: Literal["raise", "nan"] = "raise",
    progress: bool = False,
    workers: int | None = None,
    timeout: float | None = None,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Put a function that JAX cannot trace inside a JAX model, with a derivative.

    `fun` runs on the host. It gets its own writable NumPy arrays, floats as float64, and its
    result is copied at once. A value costs 1 evaluation, a value with its gradient by n numbers
    `order * (n + 1) + 1`, and a `jax.jvp` 5. The values are checked. Where they are noisy, rounded
    or badly scaled, more points are evaluated, and what may still be off gets an `AccuracyWarning`.

    Args:
        fun: Any Python function whose result depends on its arguments alone.
        result_shape: None for a real scalar, a shape, a pytree of `jax.ShapeDtypeStruct`, or a
            function from the arguments' `ShapeDtypeStruct`s to one of those.
        argnums: The arguments that may be differentiated. None allows all, keywords too.
        vectorized: Whether every array argument and every result has a leading axis of points.
        executor: Any `concurrent.futures.Executor` to run the evaluations. You shut it down.
        on_error: `"raise"` reports an exception from `fun` with its point. `"nan"` treats it as
            a failed point, like a value that is not finite.
        progress: Whether to show a bar over the evaluations.
        workers: That many processes run the evaluations. The box starts, reuses and ends them,
            and a crash in one is a failed point. Not together with `executor`.
        timeout: The seconds after which a call of `fun` is killed, with all that it started, and
            is a failed point. Start-up does not count. Implies `workers=1` if that is unset.
        **options: See `Options`.

    Returns:
        A function like `fun`, for use under any JAX transform and with all of this library's.

    Examples:
        >>> import math
        >>> gamma = jsx.blackbox(lambda x: math.lgamma(x))
        >>> print(f"{jax.jit(jax.grad(gamma))(1.0):.4f}")
        -0.5772
    """
    target, layer = prepare(fun, argnums, options)
    _refuse_mesh(layer)
    if not callable(result_shape):
        check_result_shape(result_shape)
    if on_error not in ("raise", "nan"):
        raise ValueError(f"on_error={on_error!r} is unknown. Use 'raise' or 'nan'.")
    inherited = target.simulator.executor if isinstance(target, BoxSettings) else None
    pool = _pool(executor, workers, timeout, inherited)
    if not isinstance(target, BoxSettings):
        simulator = Simulator(fun, vectorized, pool, on_error, progress)
        return BlackBox(BoxSettings(simulator, result_shape, (layer,)), owns_workers=True)
    # A box of a box keeps whatever is left at its default here.
    inner = target.simulator
    simulator = Simulator(
        inner.fun,
        inner.vectorized,
        pool,
        inner.on_error if on_error == "raise" else on_error,
        progress or inner.progress,
    )
    declared = target.result_shape if result_shape is None else result_shape
    return BlackBox(
        BoxSettings(simulator, declared, (*target.layers, layer)), pool is not inherited
    )
