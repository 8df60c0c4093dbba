"""`external`: write the input, run the command, read the output."""

import dataclasses
import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsimplex._external import folders
from jaxsimplex._external.templates import Template, names_for

PathLike = str | os.PathLike[str]
Writer = Callable[[Any], str | bytes]

_STREAMS = ("stdout.txt", "stderr.txt")
_TAIL_BYTES, _TAIL_LINES, _LISTED = 2000, 12, 20


def _tail(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        lines = stream.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
    return f"\nIts {path.stem} ends:" + "".join(f"\n  {line}" for line in lines) if lines else ""


@dataclasses.dataclass(frozen=True, eq=False)
class External:
    """The checked arguments of `external`."""

    command: list[str | Template]
    write: dict[Path, Template | Writer]
    read: Callable[[Path], Any]
    copy: list[Path]
    keep: Path | None

    def __call__(self, parameters: Any) -> Any:
        names = names_for(parameters)
        words = [word if isinstance(word, str) else word.fill(names) for word in self.command]
        files = {name: self._content(name, parameters, names) for name in self.write}
        folder, failed = folders.fresh(self.keep), False
        try:
            self._furnish(folder, files)
            return self._run(words, folder)
        except Exception:
            failed = True
            raise
        finally:
            if not (failed and self.keep):
                folders.remove(folder)

    def _content(self, name: Path, parameters: Any, names: Mapping[str, Any]) -> bytes:
        if isinstance(source := self.write[name], Template):
            return source.fill(names).encode(source.encoding, "surrogateescape")
        if not isinstance(text := source(parameters), str | bytes):
            raise TypeError(f"write[{str(name)!r}] returned {text!r:.80}. Return the file's text.")
        return text if isinstance(text, bytes) else text.encode(errors="surrogateescape")

    def _furnish(self, folder: Path, files: Mapping[Path, bytes]) -> None:
        for path in self.copy:
            (shutil.copytree if path.is_dir() else shutil.copy2)(path, folder / path.name)
        for name, content in files.items():
            if len(name.parts) > 1:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if self.copy:
                (folder / name).unlink(missing_ok=True)
            (folder / name).write_bytes(content)

    def _run(self, words: list[str], folder: Path) -> Any:
        # Files, since a pipe would stay open for as long as anything that the program started.
        with (folder / _STREAMS[0]).open("wb") as out, (folder / _STREAMS[1]).open("wb") as errors:
            done = subprocess.run(
                words, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=errors
            )
        if code := done.returncode:
            name = f" ({signal.strsignal(-code)})" if code < 0 else ""
            raise self._failure(words, folder, f"ended with exit code {code}{name}.")
        try:
            return self.read(folder)
        except Exception as error:
            left = [
                f"{p.name} ({p.lstat().st_size} bytes)" for p in sorted(folder.iterdir())[:_LISTED]
            ]
            what = f"ended with exit code 0, but read raised {type(error).__name__}: {error}"
            raise self._failure(words, folder, f"{what}\nIt left {', '.join(left)}.") from error

    def _failure(self, words: list[str], folder: Path, what: str) -> RuntimeError:
        tails = "".join(_tail(folder / name) for name in _STREAMS)
        place = f"Its directory is {folder}" if self.keep else "Pass keep= to save its directory."
        return RuntimeError(f"{shlex.join(words):.500} {what}{tails}\n{place}")


def _source(name: Path, source: Any) -> Template | Writer:
    owner = f"write[{str(name)!r}]"
    if isinstance(source, os.PathLike):
        return Template.load(owner, Path(source))
    if isinstance(source, str) and "{" not in source and os.path.isfile(source):
        raise TypeError(f"{owner}={source!r} is taken as the text itself. Pass Path({source!r}).")
    if isinstance(source, str):
        return Template(owner, source)
    if not callable(source):
        raise TypeError(
            f"{owner}={source!r:.80} gives no text. Pass a template, a Path or a function."
        )
    return source  # type: ignore[no-any-return]


def _files(write: Any) -> dict[Path, Template | Writer]:
    if not isinstance(write, Mapping):
        raise TypeError(f"write={write!r:.80} is not a dict. Map each file's name to its template.")
    for name in map(Path, write):
        if name.anchor or ".." in name.parts or not name.parts or str(name) in _STREAMS:
            raise ValueError(
                f"write has the file name {str(name)!r}, which lies outside the run's directory or "
                f"is taken. Use a relative name without '..', other than {' and '.join(_STREAMS)}."
            )
    return {Path(name): _source(Path(name), source) for name, source in write.items()}


def _copies(copy: Any) -> list[Path]:
    paths = [
        Path(os.path.abspath(p)) for p in ([copy] if isinstance(copy, str | os.PathLike) else copy)
    ]
    for k, path in enumerate(paths):
        if not path.exists():
            raise FileNotFoundError(
                f"copy names {str(path)!r}, which does not exist. Mend that path."
            )
        if path.name in (other.name for other in paths[:k]):
            raise ValueError(
                f"copy has two entries called {path.name!r}. Copy their folders instead."
            )
    return paths


def _words(command: Any, copies: list[Path]) -> list[str | Template]:
    is_list = isinstance(command, list | tuple) and len(command) > 0
    if not is_list or not all(isinstance(word, str | os.PathLike) for word in command):
        raise TypeError(
            f"command={command!r} is not a list of words. No shell runs it, so pass each word as a "
            "string of its own, as in ['ngspice', '-b', 'diode.cir']."
        )
    program, *rest = map(os.fspath, command)
    parts, copied = Path(program).parts, {path.name: path for path in copies}
    if parts and parts[0] in copied and shutil.which(copied[parts[0]].joinpath(*parts[1:])):
        program = os.path.join(os.curdir, *parts)
    elif (found := shutil.which(program)) is None:
        raise FileNotFoundError(
            f"command names the program {program!r}, which was not found or may not be run. "
            "Install it, put its folder on PATH, or give its full path."
        )
    elif os.path.dirname(program):
        program = os.path.abspath(found)
    holds_name = re.compile(r"\{\{\s*[\w'\"]").search
    return [program, *(Template(f"command's {w!r}", w) if holds_name(w) else w for w in rest)]


def external(
    command: Sequence[PathLike],
    *,
    write: Mapping[str, PathLike | Writer],
    read: Callable[[Path], Any],
    copy: Iterable[PathLike] = (),
    keep: PathLike | None = None,
) -> Callable[[Any], Any]:
    """Make a plain function of a program that reads and writes files.

    Each run has a fresh directory as its working directory, so runs may go side by side. Wrap the
    function with `blackbox` for derivatives, workers and a timeout, or hand it to `fit`.

    Args:
        command: The program and its arguments, as a list of words. There is no shell. A word may
            hold `{{ name }}`, and stays one word.
        write: For each input file's name a Jinja2 template, as text or as a `Path`, or a function
            from the parameters to text. A dict's keys are the template's names, and any other
            parameters are `x`. Numbers get all their digits, and an unknown name is an error.
        read: A function from the run's directory to the result. What the program printed is there
            too, as `stdout.txt` and `stderr.txt`.
        copy: Files and folders that each run needs beside its input.
        keep: A folder in which the directories of failed runs stay. All others are removed.

    Returns:
        A function of one pytree of parameters. It raises if the program or `read` fails.

    Examples:
        >>> import sys
        >>> square = jsx.external(
        ...     [sys.executable, "square.py"],
        ...     write={"square.py": "print({{ side }} ** 2)"},
        ...     read=lambda folder: float((folder / "stdout.txt").read_text()),
        ... )
        >>> square({"side": 3.0})
        9.0
    """
    if not callable(read):
        raise TypeError(
            f"read={read!r:.80} is not callable. Pass a function of the run's directory."
        )
    copies, kept = _copies(copy), None if keep is None else Path(os.path.abspath(keep))
    if kept is not None and (kept.is_file() or any(map(kept.is_relative_to, copies))):
        raise ValueError(f"keep={str(keep)!r} is a file, or lies in copy. Name another folder.")
    return External(_words(command, copies), _files(write), read, copies, kept)
