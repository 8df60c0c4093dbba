"""The directory of a run. Its name tells its process, so that one which is killed leaves none."""

import contextlib
import functools
import os
import re
import shutil
import socket
import stat
import tempfile
from pathlib import Path

import psutil

_PREFIX = f"jaxsimplex-{socket.gethostname()}-"


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():  # Something in it is read-only.
        with contextlib.suppress(OSError):
            for parent, folders, files in os.walk(folder):
                for path in (os.path.join(parent, name) for name in folders + files):
                    if not os.path.islink(path):
                        os.chmod(path, stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)


def sweep(killed: int | None = None) -> None:
    """Remove the directories of the `killed` process, and of all others that have ended."""
    home = tempfile.gettempdir()
    with contextlib.suppress(OSError):
        for name in os.listdir(home):
            match = re.fullmatch(rf"{re.escape(_PREFIX)}(\d+)-\w+", name)
            if match and (int(match[1]) == killed or not psutil.pid_exists(int(match[1]))):
                remove(Path(home, name))


_sweep_once = functools.cache(sweep)


def fresh(keep: Path | None) -> Path:
    """A run that may be kept starts in `keep`, and so stays there even if it is killed."""
    if keep is not None:
        keep.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="run-", dir=keep))
    _sweep_once()
    return Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{os.getpid()}-"))
