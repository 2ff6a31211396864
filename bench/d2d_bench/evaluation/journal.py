"""The finished episodes of a run, kept on disk so that an interrupted run can go on."""

import functools
import json
import os
import sqlite3
import urllib.parse
from pathlib import Path

from d2d_baselines.toolkit import Record
from d2d_bench.evaluation.suite import Suite

_FILE = "progress.sqlite"
_SIDE_FILES = (f"{_FILE}-wal", f"{_FILE}-shm")  # SQLite's log, and the shared index that release 0.3.0 made for it
# Cluster users write to network file systems, which may have neither file locks nor shared memory. So SQLite takes no
# locks, and in exclusive mode it keeps the index of its log in private memory. `claimed` keeps other runs out.
_WITHOUT_LOCKS = "win32-none" if os.name == "nt" else "unix-none"
_SETUP = """
    PRAGMA locking_mode=EXCLUSIVE;
    PRAGMA journal_mode=WAL;
    PRAGMA synchronous=NORMAL;
    PRAGMA user_version=2;
    CREATE TABLE IF NOT EXISTS finished (
        name TEXT, seed INTEGER, identity TEXT, cell TEXT, record TEXT, PRIMARY KEY (name, seed)
    )
"""


class Journal:
    """Records by row and seed, in SQLite for its atomic writes. With no folder, it keeps nothing.

    The caller must hold the folder by `claimed`, as the journal has no lock of its own.
    """

    def __init__(self, folder: Path | None, suite: Suite) -> None:
        self._path = None if folder is None else folder / _FILE
        self._seeds = set(suite.seeds)
        self._digest = functools.cache(suite.digest)
        address = ":memory:"
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            address = f"file:{urllib.parse.quote(os.fsencode(self._path), safe='')}?vfs={_WITHOUT_LOCKS}"
        try:
            self._db = sqlite3.connect(address, uri=True)
            self._db.executescript(_SETUP)
        except sqlite3.Error as error:
            raise ValueError(
                f"Cannot keep progress in {self._path}: {error}. Delete it or choose another folder."
            ) from None

    def read(self, name: str, identity: str | None) -> tuple[dict[int, Record], str | None]:
        """Return a row's records by seed. If they are out of date, return no records, and say what has changed."""
        records = {}
        query = "SELECT seed, identity, cell, record FROM finished WHERE name = ? ORDER BY seed"
        for seed, stored_identity, cell, record in self._db.execute(query, (name,)).fetchall():
            if stored_identity != identity:
                return {}, "its source, options or weights have changed"
            if seed in self._seeds:
                # Only a policy's row has an identity. Some of its cases are played again as a check, so the weaker
                # digest of release 0.3.0 is enough for it.
                if cell != self._digest(seed) and (not identity or cell != self._digest(seed, first_fingerprint=True)):
                    return {}, "the settings, the gains, the objective or the version of d2d-gym have changed"
                records[seed] = json.loads(record)
        return records, None

    def write(self, name: str, identity: str | None, records: dict[int, Record]) -> None:
        """Add records."""
        if self._path is not None:
            rows = [(name, seed, identity, self._digest(seed), json.dumps(record)) for seed, record in records.items()]
            with self._db:
                self._db.executemany("INSERT OR REPLACE INTO finished VALUES (?, ?, ?, ?, ?)", rows)

    def forget(self, name: str) -> None:
        """Remove a row's records."""
        with self._db:
            self._db.execute("DELETE FROM finished WHERE name = ?", (name,))

    def forget_all(self) -> None:
        """Remove the records of all rows."""
        with self._db:
            self._db.execute("DELETE FROM finished")

    def close(self) -> None:
        """Leave the file for a later run."""
        self._db.close()


def discard(folder: Path) -> None:
    """Remove a folder's journal: the run is complete."""
    for name in (*_SIDE_FILES, _FILE):
        (folder / name).unlink(missing_ok=True)
