"""What runs in another process. It imports no JAX, so that a worker stays light."""

import dataclasses
import importlib
import io
import os
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

_KEPT_FUNCTIONS = 4

# Each thread has its own copy, as a simulator may keep state.
_local = threading.local()


@dataclasses.dataclass
class Failure:
    """A call that gave no value. Only text is sure to pickle.

    Attributes:
        summary: What `fun` did, as the rest of a sentence; a whole one if `misfit`.
        misfit: Whether it returned something unlike the declared result.
    """

    summary: str
    traceback: str = ""
    misfit: bool = False
    error: BaseException | None = None

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        summary = f"raised {type(error).__name__}: {error}"
        return cls(summary, traceback.format_exc(), error=error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.summary, self.traceback, self.misfit)


class Missing(NamedTuple):
    """The reply of a worker that has not been sent `fun` yet."""

    worker: tuple[str, int, int]


def unwrap(module: str, name: str) -> Any:
    """Return the function whose name a decorator has given to its box."""
    found: Any = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found.__wrapped__


def _functions() -> dict[str, Callable[..., Any]]:
    functions: dict[str, Callable[..., Any]] = vars(_local).setdefault("functions", {})
    return functions


def _this_worker() -> tuple[str, int, int]:
    return socket.gethostname(), os.getpid(), threading.get_ident()


def load(token: str, payload: bytes, linger: float = 0.0) -> tuple[str, int, int]:
    """Keep a function. If it is here already, `linger`, so that another worker takes the next."""
    functions = _functions()
    if token in functions:
        time.sleep(linger)
        return _this_worker()
    while len(functions) >= _KEPT_FUNCTIONS:
        del functions[next(iter(functions))]
    functions[token] = pickle.loads(payload)
    return _this_worker()


def forget() -> None:
    _functions().clear()


class _ResultPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # Unpickling an array of JAX's would run JAX inside a callback.
        if type(value).__module__.startswith("jax") and hasattr(type(value), "__array__"):
            return np.asarray(value).__reduce__()
        return super().reducer_override(value)


def _pickled(result: Any) -> bytes:
    buffer = io.BytesIO()
    _ResultPickler(buffer).dump(result)
    return buffer.getvalue()


def call(
    token: str,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    batch: object = None,
    payload: bytes | None = None,
) -> bytes | Failure | Missing:
    """Return the pickled result as it is. Its pytree may be registered in the parent alone."""
    if payload is not None:
        load(token, payload)
    if (fun := _functions().get(token)) is None:
        return Missing(_this_worker())
    try:
        result = fun(*args, **kwargs)
    except (Exception, SystemExit) as error:
        return Failure.of(error)
    try:
        return _pickled(result)
    except Exception as error:
        try:
            return _pickled(np.array(result, float))  # A library's own type of array or number.
        except Exception:
            summary = f"fun returned {result!r:.200}, which a worker cannot pickle ({error})."
            return Failure(f"{summary} Return NumPy arrays.", misfit=True)
