"""A file of what a run has computed, from which a killed run is played again.

The key fixes every point that a run asks for. So it goes on by starting anew, with the file
answering for the model until it runs out. It is an SQLite database, whose commits are atomic, and
holds only arrays in NumPy's format, with a checksum for each record.
"""

import contextlib
import hashlib
import json
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.stored.store import Store, checksum, packed, unpacked, write_whole

# "SFSC": SQLite keeps these four bytes for the program that a file belongs to.
_APPLICATION = 0x53465343
# At most this many seconds of work wait to be written. A commit takes milliseconds.
_SAVING_INTERVAL = 0.5
# After a failure, which can take SQLite's wait for a lock, the next try is this many seconds later.
_RETRY_INTERVAL = 30.0
# SQLite takes no blob over 10⁹ bytes, so a long record is cut into parts. While saving fails, this
# many parts' worth may wait in memory.
_PART_BYTES, _MAX_WAITING_PARTS = 2**26, 4
# What SQLite says of a file whose contents are wrong, and not only out of reach.
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR


def _rows(kind: str, data: bytes) -> Iterator[tuple[str, bytes, bytes]]:
    """Only the last part of a record names its kind."""
    for start in range(0, len(data), _PART_BYTES):
        part = data[start : start + _PART_BYTES]
        name = "part" if start + _PART_BYTES < len(data) else kind
        yield name, part, checksum(name, part)


def _insert(database: sqlite3.Connection, records: list[tuple[str, bytes]]) -> None:
    with database:
        rows = (row for record in records for row in _rows(*record))
        database.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)
        database.execute(f"PRAGMA user_version = {Checkpoint.FORMAT}")


class Checkpoint(Store):
    """Records of several kinds, each a list of arrays."""

    KIND, FORMAT = "checkpoint", 2

    def __init__(self, path: Any, description: dict[str, Any]) -> None:
        """Open the file at `path`, which must be for a run of this description, if there is one."""
        super().__init__(path, description)
        self._waiting: list[tuple[str, bytes]] = []
        self._records: dict[str, list[bytes]] = {}
        self._results: dict[str, dict[bytes, list[np.ndarray]]] = {}
        self._due_at, self._lock = time.monotonic() + _SAVING_INTERVAL, threading.Lock()
        self._has_failed = False
        if os.path.isdir(self.path):
            raise ValueError(
                f"The checkpoint {self.path} is a folder. Give the path of a file, such as "
                f"{self.path / 'run.sfs'}."
            )
        if os.path.exists(self.path):
            self._read()
        elif not os.path.isdir(self.path.parent):
            raise FileNotFoundError(
                f"The checkpoint's folder, {self.path.parent}, does not exist. Create it first."
            )

    def _read(self) -> None:
        try:
            with contextlib.closing(sqlite3.connect(self.path)) as database:
                application, version = (
                    database.execute(f"PRAGMA {name}").fetchone()[0]
                    for name in ("application_id", "user_version")
                )
                if application != _APPLICATION:
                    raise self.refusal("is damaged, or is no checkpoint")
                self._check_format(version)
                is_whole = database.execute("PRAGMA integrity_check").fetchone() == ("ok",)
                rows = database.execute("SELECT * FROM records ORDER BY rowid").fetchall()
            is_whole &= all(checksum(kind, data) == own for kind, data, own in rows)
        except (sqlite3.Error, TypeError, AttributeError, UnicodeError) as error:
            # The low byte is the primary code.
            if getattr(error, "sqlite_errorcode", _DAMAGE[0]) & 0xFF in _DAMAGE:
                raise self.refusal(f"is damaged, or is no checkpoint ({error})") from error
            raise ValueError(
                f"The checkpoint {self.path} cannot be read just now ({error}). It is left as it "
                "is. Check that no other run is using it, and that you may read it."
            ) from error
        parts = []
        for kind, data, _ in rows if is_whole else ():
            parts.append(data)
            if kind != "part":
                self._records.setdefault(kind, []).append(b"".join(parts))
                parts = []
        if "description" not in self._records:
            raise self.refusal("is damaged")
        self._check_description(json.loads(self._records["description"][0]))

    def _fill(self, draft: Path) -> None:
        with contextlib.closing(sqlite3.connect(draft)) as database:
            database.executescript(
                f"PRAGMA application_id = {_APPLICATION};"
                "CREATE TABLE records (kind TEXT, data BLOB, checksum BLOB)"
            )
            _insert(database, [("description", json.dumps(self._description).encode())])
        # SQLite would apply the journal of a deleted file to this one.
        self.path.with_name(self.path.name + "-journal").unlink(missing_ok=True)

    def take(self, kind: str) -> list[list[np.ndarray]]:
        """The records of one kind that the file held when it was opened. They are given once."""
        return [unpacked(data) for data in self._records.pop(kind, [])]

    def add(self, kind: str, arrays: Sequence[Any]) -> None:
        """Keep a record. It is saved now, unless others have only just been."""
        with self._lock:
            self._waiting.append((kind, packed(arrays)))
        if time.monotonic() >= self._due_at:
            self.save()

    def remembered(
        self, kind: str, inputs: Sequence[Any], compute: Callable[[], Sequence[Any]]
    ) -> Sequence[Any]:
        """The arrays that were saved for these inputs, or else those of `compute`."""
        key = hashlib.sha256(packed(inputs)).digest()
        with self._lock:
            if kind not in self._results:
                self._results[kind] = {bytes(own): rest for own, *rest in self.take(kind)}
        if (results := self._results[kind].get(key)) is None:
            results = list(compute())
            self.add(kind, [np.frombuffer(key, np.uint8), *results])
        return results

    def _write(self) -> None:
        if not self.path.exists():
            write_whole(self.path, self._fill)
        with contextlib.closing(sqlite3.connect(self.path)) as database:
            _insert(database, self._waiting)

    def save(self) -> None:
        """Write all that waits, in one commit. A failure is warned of once, and ends no run."""
        with self._lock:
            try:
                if self._waiting:
                    self._write()
                self._waiting, self._due_at = [], time.monotonic() + _SAVING_INTERVAL
                return
            except (OSError, sqlite3.Error) as error:
                failure, self._due_at = error, time.monotonic() + _RETRY_INTERVAL
            # The earliest records are the probes, without which no others could be trusted.
            sizes = np.cumsum([len(data) for _, data in self._waiting])
            del self._waiting[(sizes <= _MAX_WAITING_PARTS * _PART_BYTES).sum() :]
            is_first, self._has_failed = not self._has_failed, True
        if is_first:
            warn_caller(
                f"The checkpoint {self.path} could not be saved ({failure}). The run goes on and "
                "tries again, but a kill may lose it. Check the folder's permissions and space."
            )
