"""Giving a callback the floating-point mode of the rest of the program.

XLA's threads flush subnormal numbers to 0, and a thread that is started from one inherits that.
"""

import contextlib
import ctypes
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_Mode = ctypes.c_char * 512  # Room for any platform's fenv_t.


def _flushes(smallest: float = sys.float_info.min) -> bool:
    return smallest / 2 == 0


def _usual_mode() -> tuple[Any, Any]:
    """Return the C library and the mode of the importing thread, or Nones."""
    try:
        library, mode = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None), _Mode()
        library.fegetenv(mode)
    except (OSError, AttributeError):
        return None, None
    return library, mode


_LIBRARY, _USUAL = _usual_mode()


@contextlib.contextmanager
def usual_floats() -> Iterator[None]:
    if _LIBRARY is None:
        if _flushes():
            warnings.warn(
                "fun runs on a thread of XLA's that rounds numbers below 1e-308 to 0, and that "
                "cannot be turned off here. If fun needs such numbers, call it outside jit.",
                RuntimeWarning,
                stacklevel=1,
            )
        yield
        return
    before = _Mode()
    _LIBRARY.fegetenv(before)
    _LIBRARY.fesetenv(_USUAL)
    try:
        yield
    finally:
        _LIBRARY.fesetenv(before)
