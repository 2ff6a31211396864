"""The finished cases of a run that is under way, so that it can go on after an interrupt."""

import functools
import json
import sqlite3
from pathlib import Path

from d2d_baselines.toolkit import Record
from d2d_bench.evaluation.suite import Suite

_FILE = "progress.sqlite"


class Journal:
    """Records by row and seed, in SQLite for its atomic writes. With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None, suite: Suite) -> None:
        self._path = None if folder is None else folder / _FILE
        self._seeds, self._digest = set(suite.seeds), functools.cache(suite.digest)
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        try:
            self._db = sqlite3.connect(self._path or ":memory:")
            self._db.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA user_version=2; CREATE TABLE IF NOT EXISTS "
                "finished (name TEXT, seed INTEGER, identity TEXT, cell TEXT, record TEXT, PRIMARY KEY (name, seed))"
            )
        except sqlite3.Error as error:
            raise ValueError(
                f"Cannot keep progress in {self._path}: {error}. Delete it or choose another folder."
            ) from None

    def read(self, name: str, identity: str | None) -> tuple[dict[int, Record], str | None]:
        """Return a row's records by seed. If they are stale, return none and what has changed."""
        records = {}
        query = "SELECT seed, identity, cell, record FROM finished WHERE name = ? ORDER BY seed"
        for seed, stored_identity, cell, record in self._db.execute(query, (name,)).fetchall():
            if stored_identity != identity:
                return {}, "its source, options or weights have changed"
            if seed in self._seeds:
                if cell != self._digest(seed):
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

    def close(self) -> None:
        """Leave the file for a later run."""
        self._db.close()


def discard(folder: Path) -> None:
    """Remove a folder's journal: the run is complete."""
    (folder / _FILE).unlink(missing_ok=True)
