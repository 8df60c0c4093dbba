"""What runs in another process. It imports no JAX, so that a worker stays light."""

import contextlib
import dataclasses
import importlib
import io
import os
import pickle
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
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

    def __str__(self) -> str:
        return self.summary if self.misfit else f"fun {self.summary}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.summary, self.traceback, self.misfit)


class Missing(NamedTuple):
    """The reply of a worker that has not been sent `fun` yet."""

    worker: tuple[str, int, int]


class Settings(NamedTuple):
    """What the caller has set for its own thread: `np.errstate` and `jax.enable_x64`."""

    errors: dict[str, Any]
    x64: bool

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        jax, has_handler = sys.modules.get("jax"), np.geterrcall() is not None
        errors: Any = {
            kind: mode if has_handler or mode not in ("call", "log") else "warn"
            for kind, mode in self.errors.items()
        }
        with contextlib.ExitStack() as stack:
            if jax is not None and jax.config.jax_enable_x64 != self.x64:
                home = (
                    jax
                    if hasattr(jax, "enable_x64")
                    else importlib.import_module("jax.experimental")
                )
                stack.enter_context(home.enable_x64(self.x64))
            stack.enter_context(np.errstate(**errors))
            yield


def unwrap(module: str, name: str) -> Any:
    """Return the function whose name a decorator has given to its box."""
    found: Any = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found.__wrapped__


def _functions() -> dict[str, Callable[..., Any]]:
    functions: dict[str, Callable[..., Any]] = vars(_local).setdefault("functions", {})
    return functions


def _adopt(data: dict[tuple[str, ...], Any]) -> None:
    """Give this process's modules the data that the caller's have."""
    for (module, *path, name), value in data.items():
        with contextlib.suppress(AttributeError, ImportError):
            owner = importlib.import_module(module)
            for part in path:
                owner = getattr(owner, part)
            old: Any = getattr(owner, name, None)
            # In place, since other names may stand for the same container.
            if type(old) is type(value) and type(old) in (dict, list):
                old.clear()
                (old.update if isinstance(old, dict) else old.extend)(value)
            elif type(old) is not type(value) or not _is_same(old, value):
                setattr(owner, name, value)


def _is_same(old: Any, new: Any) -> bool:
    try:
        return pickle.dumps(old) == pickle.dumps(new)
    except Exception:
        return False


def load(token: str, payload: bytes) -> None:
    functions = _functions()
    while len(functions) >= _KEPT_FUNCTIONS:
        del functions[next(iter(functions))]
    stream = io.BytesIO(payload)
    fun, data = pickle.load(stream), pickle.load(stream)
    if data:
        functions.clear()  # The others would not find their modules as they left them.
        _adopt(data)
    functions[token] = fun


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


def _packed(result: Any) -> bytes | Failure:
    """Pickle the result as it is. Its pytree may be registered in the parent alone."""
    try:
        return _pickled(result)
    except Exception as error:
        try:
            return _pickled(np.array(result, float))  # A library's own type of array or number.
        except Exception:
            summary = f"fun returned {result!r:.200}, which a worker cannot pickle ({error})."
            return Failure(f"{summary} Return NumPy arrays.", misfit=True)


def call(
    token: str, settings: Sequence[Any], call: Sequence[Any], pieces: Sequence[bytes] = ()
) -> tuple[bytes | Failure, float] | Missing:
    """Return the outcome of `fun(*call[0], **call[1])`, and its seconds. `pieces` make up `fun`."""
    if token not in _functions():
        if not pieces:
            return Missing((socket.gethostname(), os.getpid(), threading.get_ident()))
        load(token, b"".join(pieces))
    start = time.perf_counter()
    try:
        with Settings(*settings).applied():
            result = _functions()[token](*call[0], **call[1])
    except (Exception, SystemExit) as error:
        return Failure.of(error), time.perf_counter() - start
    seconds = time.perf_counter() - start
    return _packed(result), seconds
