"""What a black box holds on to, since JAX cannot see inside it: tracers, and settings that change.

A compiled box runs after tracing has ended, so every call would see the last state of an object.
"""

import collections
import contextlib
import dis
import functools
import itertools
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsimplex._kernels.arrays import is_tracer

_MAX_OBJECTS, _MAX_ITEMS, _MAX_SAMPLED = 400, 64, 4096
_PLAIN = (bool, int, float, complex, str, bytes, np.generic, type(None))

_LIBRARIES = ("cmath", "math", "numpy", "scipy")

Named = list[tuple[str, Any]]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _imports(code: types.CodeType) -> bool:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return dis.opmap["IMPORT_NAME"] in code.co_code[::2] or any(map(_imports, inner))


def _variables(fun: Any) -> Named:
    """Return what a function, a method or a partial refers to by itself."""
    if isinstance(fun, types.MethodType):
        return [("fun", fun.__func__), ("self", fun.__self__)]
    if isinstance(fun, functools.partial):
        return [("fun", fun.func), *(("an argument", a) for a in fun.args), *fun.keywords.items()]
    if not isinstance(fun, types.FunctionType):
        return []
    cells = zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True)
    found = []
    for name, cell in cells:
        with contextlib.suppress(ValueError):  # The cell is empty.
            found.append((name, cell.cell_contents))
    found += [("a default", value) for value in fun.__defaults__ or ()]
    found += (fun.__kwdefaults__ or {}).items()
    used = sorted(_names_in(fun.__code__) & fun.__globals__.keys())
    return found + [(name, fun.__globals__[name]) for name in used]


def names_tracer(fun: Callable[..., Any]) -> bool:
    """Return whether `fun` itself refers to a tracer. One that lies deeper may never be read."""
    own = [value for _, value in _variables(fun)]
    inner = [value for each in own[:1] for _, value in _variables(each)]
    return any(map(is_tracer, own if isinstance(fun, types.FunctionType) else own + inner))


def _is_library(value: Any) -> bool:
    is_module = isinstance(value, types.ModuleType)
    if not is_module and not isinstance(
        value, types.FunctionType | types.BuiltinFunctionType | np.ufunc
    ):
        return False
    home = value.__name__ if is_module else getattr(value, "__module__", "numpy") or ""
    return home.partition(".")[0] in _LIBRARIES and not getattr(value, "__closure__", None)


def _is_in_plain_sight(value: Any) -> bool:
    """Say whether `value` is no tracer, and can reach nothing but what `_variables` lists."""
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    if isinstance(value, _PLAIN) or _is_library(value):
        return True
    if not isinstance(value, types.FunctionType) or value.__dict__:
        return False
    is_dynamic = _names_in(value.__code__) & {"globals", "eval", "exec", "__import__"}
    return not is_dynamic and not _imports(value.__code__)


def _parts(name: str, value: Any, attributes: set[str]) -> Named:
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return [
            (f"{name}[{key!r}]", item) for key, item in list(itertools.islice(items, _MAX_ITEMS))
        ]
    if isinstance(value, types.FunctionType | types.MethodType | functools.partial):
        return _variables(value)
    found = []
    # Read the dictionaries, since getattr would run properties.
    spaces = [vars(kind) for kind in type(value).__mro__[:-1]]
    with contextlib.suppress(AttributeError):
        spaces.insert(0, object.__getattribute__(value, "__dict__"))
    for space in spaces:
        for attribute in sorted(attributes & space.keys()):
            part = space[attribute]
            if isinstance(part, types.MemberDescriptorType):
                part = getattr(value, attribute, None)
            found.append((f"{name}.{attribute}", part.fget if isinstance(part, property) else part))
    return found


def reachable(roots: Named) -> Iterator[tuple[int, str, Any]]:
    """Yield the nearest objects that the code can read, each after its owner's id and its name."""
    waiting = collections.deque((0, *root) for root in roots)
    seen, attributes = set(), {"__call__"}
    for _ in range(_MAX_OBJECTS):
        if not waiting:
            break
        yield (item := waiting.popleft())
        owner, name, value = item
        is_leaf = isinstance(value, (*_PLAIN, np.ndarray)) or is_tracer(value) or _is_library(value)
        if not is_leaf and (id(value), len(attributes)) not in seen:
            if isinstance(value, types.FunctionType):
                known = len(attributes)
                attributes |= _names_in(value.__code__)
                # Objects that were passed over may hold what this code reads.
                waiting.extend((0, *root) for root in roots if len(attributes) > known)
            seen.add((id(value), len(attributes)))
            # A container may be replaced by an equal one, so its items go by their path.
            key = owner if isinstance(value, list | tuple | dict) else id(value)
            waiting.extend((key, *part) for part in _parts(name, value, attributes))


def _is_transparent(roots: Named) -> bool:
    """Say whether all that the code can read is known, and holds no tracer."""
    for count, (*_, value) in enumerate(reachable(roots), 1):
        if count == _MAX_OBJECTS or not _is_in_plain_sight(value):
            return False
    return True


def _state(roots: Named) -> dict[tuple[int, str], object]:
    """Return the plain values among the nearest objects, under the names that the code reads."""
    state: dict[tuple[int, str], object] = {}
    for owner, name, value in reachable(roots):
        if isinstance(value, _PLAIN):
            state.setdefault((owner, name), repr(value))
        elif isinstance(value, np.ndarray):
            sample = np.asarray(value).flat[:: 1 + value.size // _MAX_SAMPLED]
            state.setdefault((owner, name), zlib.crc32(sample.tobytes()))
    return state


class _Activity:
    """Counts the runs of all boxes. While one runs, a change may be its own doing."""

    def __init__(self) -> None:
        self.begun, self.ended, self._lock = 0, 0, threading.Lock()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self._lock:
            self.begun += 1
        try:
            yield
        finally:
            with self._lock:
                self.ended += 1


ACTIVITY = _Activity()


class Snapshot:
    """The state of a box's objects when a call was traced."""

    def __init__(self, roots: Named) -> None:
        self._roots, self._runs = roots, ACTIVITY.ended
        self._state = self._look()
        self._changed: list[str] = []
        self.is_transparent = _is_transparent(roots)

    def _look(self) -> dict[tuple[int, str], object]:
        try:
            return _state(self._roots) if ACTIVITY.begun == self._runs else {}
        except RuntimeError:  # Another thread is changing a container.
            return {}

    def verify(self) -> None:
        """Compare once, and keep the verdict: JAX may compile a trace again much later."""
        before, self._state = self._state, {}
        now = self._look() if before else {}
        self._changed += [key[1] for key, value in now.items() if before.get(key, value) != value]
        if self._changed:
            raise ValueError(
                f"{self._changed[0]} was changed after a call of fun was traced. A compiled box "
                "runs later, so that call would see the new value. Pass the value itself as an "
                "argument, or give each call its own copy of the object."
            )
