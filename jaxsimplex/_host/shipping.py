"""`fun` as bytes for other processes, with the data of the user's modules that it draws on.

It is pickled for every derivative, and sent again only if the hash of those bytes has changed.
"""

import dataclasses
import functools
import hashlib
import io
import os
import pickle
import sys
import sysconfig
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jaxsimplex._host import remote
from jaxsimplex._host.task import ContractError
from jaxsimplex._kernels.warnings import AccuracyWarning


class Parcel(NamedTuple):
    """A pickled function, and the name under which workers keep it."""

    payload: bytes
    token: str


@dataclasses.dataclass(frozen=True)
class ByName:
    """Pickles as the function that a decorator has hidden behind its box."""

    module: str
    name: str

    @classmethod
    def of(cls, fun: Any) -> "ByName | None":
        name = cls(getattr(fun, "__module__", ""), getattr(fun, "__qualname__", ""))
        try:
            return (
                name
                if name.module in sys.modules and remote.unwrap(*vars(name).values()) is fun
                else None
            )
        except AttributeError:
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        return remote.unwrap, (self.module, self.name)


@dataclasses.dataclass(frozen=True)
class ByCode:
    """Pickles as the code of a function, under any pickler."""

    fun: Callable[..., Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.fun),)


@functools.cache
def _is_own(name: str) -> bool:
    """Say whether a module that has been imported is the user's, and not an installed one."""
    file = vars(sys.modules[name]).get("__file__") or ""
    is_installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return file.endswith(".py") and not is_installed and name.partition(".")[0] != "jaxsimplex"


def _homes(values: Iterable[Any]) -> set[str]:
    """Return the user's modules that these values are, come from, or may import."""
    names = set[Any]()
    for value in values:
        if isinstance(value, types.FunctionType):
            names |= {value.__module__, *value.__code__.co_names}
        elif isinstance(value, types.CodeType):
            names.update(value.co_names)
        elif isinstance(value, types.ModuleType):
            names.add(value.__name__)
        else:
            names.add((value if isinstance(value, type) else type(value)).__module__)
    return {name for name in names if sys.modules.get(name) and _is_own(name)}


def _is_plain(value: Any, depth: int = 4) -> bool:
    """An absolute path is left out: it may name a folder that each process has to itself."""
    if type(value) in (list, tuple, dict):
        parts = [*value, *value.values()] if type(value) is dict else value
        return depth > 0 and all(part is None or _is_plain(part, depth - 1) for part in parts)
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return not value.dtype.hasobject
    return type(value) in (bool, int, float, complex) or (
        type(value) is str and not os.path.isabs(value)
    )


def _is_patch(value: Any, module: str) -> bool:
    """Say whether a function was made where `module` is used, and so is not of its own making."""
    if not isinstance(value, types.FunctionType) or module in (value.__module__, "__main__"):
        return False
    inner = "<" in value.__qualname__ and not hasattr(value, "__wrapped__")
    return value.__module__ == "__main__" or (
        inner and module in _homes(value.__globals__.values())
    )


def _data(owner: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the plain attributes of a module, and of its own classes and objects."""
    for name, value in list(getattr(owner, "__dict__", {}).items()):
        if name.startswith("__") or (type(value) in (list, dict) and not value):
            continue  # What is empty here may have been filled there.
        kind = value if isinstance(value, type) else type(value)
        if _is_plain(value):
            yield (*path, name), value
        elif _is_patch(value, path[0]):
            warnings.warn(
                f"{'.'.join(path)}.{name} was replaced at run time, but workers take a module's "
                "code from its file. If fun relies on that, replace it inside fun.",
                AccuracyWarning,
                stacklevel=1,
            )
        elif len(path) < 3 and (kind is types.SimpleNamespace or _homes([kind])):
            yield from _data(value, (*path, name))


def _module_data(met: list[Any], imports_main: bool) -> dict[tuple[str, ...], Any]:
    waiting, seen = _homes(met), set() if imports_main else {"__main__"}
    data: dict[tuple[str, ...], Any] = {}
    while waiting := waiting - seen:
        seen.add(name := min(waiting))
        data.update(_data(sys.modules[name], (name,)))
        waiting |= _homes(list(vars(sys.modules[name]).values()))
    return data


def _pickled(fun: Any, base: Any, imports_main: bool) -> bytes:
    stream, met = io.BytesIO(), list[Any]()

    class Pickler(base):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            reduced = NotImplemented if base is pickle.Pickler else super().reducer_override(value)
            if reduced is NotImplemented and isinstance(
                value, type | types.FunctionType | types.ModuleType
            ):
                met.append(value)
            elif isinstance(value, types.FunctionType):
                met.append(value.__code__)  # It takes its globals along, but not what it imports.
            return reduced

    Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(fun)
    met += [sys.modules[fun.module]] if isinstance(fun, ByName) else []
    pickle.dump(_module_data(met, imports_main), stream, pickle.HIGHEST_PROTOCOL)
    met.clear()
    return stream.getvalue()


def pack(fun: Callable[..., Any], imports_main: bool) -> Parcel:
    """Workers that import the main script get names where they can. Others get code."""
    name = ByName.of(fun)
    ways = [(name or fun, pickle.Pickler), (fun, cloudpickle.Pickler)]
    if not imports_main and (not name or name.module == "__main__"):
        ways = ways[1:]
    errors = []
    for value, base in ways:
        try:
            payload = _pickled(value, base, imports_main and base is pickle.Pickler)
            return Parcel(payload, hashlib.sha256(payload).hexdigest())
        except AccuracyWarning:
            raise  # The user has made it an error.
        except Exception as error:
            errors.append(error)
    raise ContractError(
        f"fun cannot be pickled for a worker: {type(errors[-1]).__name__}: {errors[-1]}. Create "
        "locks, files and library handles inside fun, or define it in a module that workers can "
        "import, or pass executor=ThreadPoolExecutor()."
    ) from errors[-1]
