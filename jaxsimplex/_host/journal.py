"""Every finished run in one SQLite file, from which the same arguments are answered again."""

import contextlib
import hashlib
import io
import json
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsimplex._host.memory import Value
from jaxsimplex._host.task import ContractError

_APPLICATION, VERSION = int.from_bytes(b"jsxj"), 1
_TABLES = (
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, key TEXT NOT NULL, form TEXT NOT NULL, "
    "arguments TEXT NOT NULL, results TEXT, precisions TEXT, error TEXT, seconds REAL, time REAL)",
    "CREATE INDEX runs_by_key ON runs (key)",
    "CREATE TABLE arrays (digest TEXT PRIMARY KEY, npy BLOB NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)

# A larger array is stored once, and in binary.
_TEXT_NUMBERS = 1024

# A quicker run is cheaper to repeat than to force onto the disk. It survives a kill all the same.
_SYNC_SECONDS = 1.0
_WAIT_SECONDS = 600


class Journal:
    """The file at `path`. SQLite's WAL mode is left off, since it fails on network file systems."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._lock = os.path.abspath(path), threading.RLock()
        self._trusted: set[bytes] = set()
        self._seen: dict[bytes, int] = {}
        self._own: dict[bytes, set[int]] = {}
        with self._explained("opened"):
            self._db = sqlite3.connect(
                self.path, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
            weakref.finalize(self, self._db.close)
            if self._is_new():
                with self._transaction():
                    for statement in _TABLES if self._is_new() else ():
                        self._db.execute(statement)

    def __reduce__(self) -> tuple[Any, ...]:
        return Journal, (self.path,)

    def _is_new(self) -> bool:
        application, version, tables = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if (application, version, tables) == (0, 0, 0):
            if os.path.getsize(self.path) == 1:  # SQLite takes one byte for an empty database.
                raise sqlite3.DatabaseError
            return True
        if application != _APPLICATION:
            raise sqlite3.DatabaseError
        if version > VERSION:
            raise ContractError(
                f"journal={self.path!r} has the newer format version {version}, and this release "
                f"reads up to {VERSION}. Upgrade jaxsimplex, or name another file."
            )
        return False

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.OperationalError as error:
            raise OSError(
                f"journal={self.path!r} could not be {verb}: {error}. The runs in it are safe. See "
                "that its folder exists, may be written and has room on the disk, and run again."
            ) from error
        except sqlite3.DatabaseError as error:
            raise ContractError(
                f"journal={self.path!r} is not a journal of jaxsimplex, or is damaged. It has been "
                "left as it is. Name another file."
            ) from error

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    def _encoded(self, arrays: Sequence[np.ndarray]) -> str:
        def encoded(array: np.ndarray) -> Any:
            if array.size <= _TEXT_NUMBERS:
                return array.tolist()
            np.save(stream := io.BytesIO(), array, allow_pickle=False)
            digest = hashlib.sha256(stream.getbuffer()).hexdigest()
            self._db.execute(
                "INSERT OR IGNORE INTO arrays VALUES (?, ?)", (digest, stream.getbuffer())
            )
            return digest

        return json.dumps(list(map(encoded, arrays)))

    def _decoded(self, text: str) -> list[Any]:
        def stored(digest: str) -> Any:
            [npy] = self._db.execute(
                "SELECT npy FROM arrays WHERE digest = ?", (digest,)
            ).fetchone()
            return np.load(io.BytesIO(npy), allow_pickle=False)

        return [stored(part) if isinstance(part, str) else part for part in json.loads(text)]

    def _value(self, results: str, precisions: str) -> Value:
        return Value(list(map(np.asarray, self._decoded(results))), json.loads(precisions))

    def value(self, key: bytes) -> Value | None:
        with self._explained("read"):
            query = "SELECT results, precisions FROM runs WHERE key = ? AND error IS NULL LIMIT 1"
            row = self._db.execute(query, (key.hex(),)).fetchone()
            return None if row is None else self._value(*row)

    def record(
        self,
        key: bytes,
        form: bytes,
        leaves: Sequence[np.ndarray],
        outcome: Value | str,
        seconds: float,
    ) -> None:
        """Add a run, whose outcome is its value or what went wrong."""
        with self._explained("written"):
            self._db.execute(f"PRAGMA synchronous = {'FULL' if seconds > _SYNC_SECONDS else 'OFF'}")
            with self._transaction():
                ending: tuple[Any, ...] = (None, None, outcome)
                if isinstance(outcome, Value):
                    ending = self._encoded(outcome.results), json.dumps(outcome.precisions), None
                row = (key.hex(), form.hex(), self._encoded(leaves), *ending, seconds, time.time())
                added = self._db.execute(
                    "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row
                )
                if form not in self._trusted:
                    self._own.setdefault(form, set()).add(added.lastrowid or 0)

    def unproven(self, form: bytes) -> tuple[list[Any], Value] | None:
        """Return the last good run of that form that someone else wrote, until one is `trust`ed."""
        if form in self._trusted:
            return None
        with self._explained("read"):
            [last] = self._db.execute("SELECT coalesce(max(id), 0) FROM runs").fetchone()
            query = (
                "SELECT id, arguments, results, precisions FROM runs "
                "WHERE id > ? AND form = ? AND error IS NULL ORDER BY id DESC"
            )
            with contextlib.closing(
                self._db.execute(query, (self._seen.get(form, 0), form.hex()))
            ) as rows:
                row = next((row for row in rows if row[0] not in self._own.get(form, ())), None)
            if row is not None:
                return self._decoded(row[1]), self._value(*row[2:])
            self._seen[form], self._own[form] = last, set()
            return None

    def trust(self, form: bytes, recorded: Value, now: Value | str) -> None:
        """Believe the runs of that form, if the one that was repeated came out as recorded."""
        if isinstance(now, str) or not _agree(recorded, now):
            with np.printoptions(threshold=6, precision=17):
                found = now if isinstance(now, str) else f"fun gives {now.results}"
                raise ContractError(
                    f"journal={self.path!r} is another simulator's, or fun has changed or is "
                    f"random: where it has {recorded.results}, {found}. Name another file, or "
                    "delete this one."
                )
        self._trusted.add(form)

    def forget(self) -> None:
        with self._lock:
            self._trusted, self._seen, self._own = set(), {}, {}


def _agree(recorded: Value, now: Value) -> bool:
    if [a.size for a in recorded.results] != [a.size for a in now.results]:
        return False
    for old, new, precision in zip(recorded.results, now.results, now.precisions, strict=True):
        old, new = old.astype(float).ravel(), new.astype(float).ravel()
        largest = abs(old).max(initial=0, where=np.isfinite(old))
        if not np.allclose(new, old, precision**0.75, 4 * precision * largest, equal_nan=True):
            return False
    return True
