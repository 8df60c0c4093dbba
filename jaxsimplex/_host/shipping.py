"""`fun` as bytes for other processes: pickled once, and again only if it has changed."""

import dataclasses
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle

from jaxsimplex._host import remote
from jaxsimplex._host.closures import contents
from jaxsimplex._host.task import ContractError

SMALL_BYTES = 2**18
"""A function up to this size is as quick to pickle and send as to keep track of."""


@dataclasses.dataclass
class Parcel:
    """A pickled function, the name under which workers keep it, and where Dask holds it."""

    payload: bytes
    token: str
    scattered: Any = None

    @property
    def is_small(self) -> bool:
        return len(self.payload) <= SMALL_BYTES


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


def _pickled(fun: Callable[..., Any], imports_main: bool) -> bytes:
    """Workers that import the main script get names where they can. Others get code."""
    name = ByName.of(fun)
    ways = [(pickle.dumps, name or fun), (cloudpickle.dumps, fun)]
    if not imports_main:
        ways = ways[::-1] if name and name.module != "__main__" else ways[1:]
    errors = []
    for dumps, value in ways:
        try:
            return bytes(dumps(value, pickle.HIGHEST_PROTOCOL))
        except Exception as error:
            errors.append(error)
    raise ContractError(
        f"fun cannot be pickled for a worker: {type(errors[0]).__name__}: {errors[0]}. Create "
        "locks, files and library handles inside fun, or define it in a module that workers can "
        "import, or pass executor=ThreadPoolExecutor()."
    ) from errors[0]


class Shipper:
    """Keeps the parcel of one large function."""

    def __init__(self) -> None:
        self._kept: tuple[Parcel, object] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Shipper, ()

    def parcel(self, fun: Callable[..., Any], imports_main: bool) -> Parcel:
        with self._lock:
            if self._kept and self._kept[1] == contents(fun):
                return self._kept[0]
            self._kept = None
            payload = _pickled(fun, imports_main)
            parcel = Parcel(payload, hashlib.sha256(payload).hexdigest())
            if not parcel.is_small:
                self._kept = parcel, contents(fun)
            return parcel
