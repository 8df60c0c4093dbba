"""Finding a tracer that a black box holds on to, since JAX cannot see inside the box."""

import functools
import itertools
import types
from collections.abc import Iterable
from typing import Any

import jax

from jaxsimplex._kernels.arrays import is_tracer

_MAX_INSPECTED = 400


def _references(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        names = value.__code__.co_names
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        return [*cells, value.__defaults__, value.__kwdefaults__, *used]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple | dict):
        return itertools.islice(value.values() if isinstance(value, dict) else value, 32)
    if isinstance(value, type | types.ModuleType | jax.Array):
        return ()
    return list(getattr(value, "__dict__", {}).values())


def holds_tracer(roots: list[Any]) -> bool:
    """Search the nearest objects for a tracer.

    Waiting for fun to trip over one is not enough. When only that value is differentiated, JAX
    drops the unused call and returns 0.
    """
    seen: set[int] = set()
    for value in itertools.islice(roots, _MAX_INSPECTED):
        if is_tracer(value):
            return True
        if id(value) not in seen:
            seen.add(id(value))
            roots.extend(_references(value))
    return False
