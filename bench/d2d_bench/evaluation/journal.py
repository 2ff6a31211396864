"""The finished cells of a run that is under way, so that it can go on after an interrupt."""

import hashlib
import json
import sqlite3
from importlib.metadata import version
from pathlib import Path
from typing import Any

from d2d_bench.evaluation.suite import Suite
from d2d_gym.toolkit import BLOCKS

_VERSION = version("d2d-gym")


class Journal:
    """Records by policy and cell, in SQLite for its atomic writes. With no folder, it lives in memory.

    A key covers the policy's fingerprint, the settings, the gains and our version, so nothing stale can match.
    """

    def __init__(self, folder: Path | None, suite: Suite) -> None:
        self._path = None if folder is None else folder / "progress.sqlite"
        self._cells = {seed: _digest(suite, seed) if folder else str(seed) for seed in suite.seeds}
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        try:
            self._db = sqlite3.connect(self._path or ":memory:")
            self._db.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA user_version=1;"
                "CREATE TABLE IF NOT EXISTS records (policy TEXT, cell TEXT, record TEXT, PRIMARY KEY (policy, cell))"
            )
        except sqlite3.Error as error:
            raise ValueError(
                f"Cannot keep progress in {self._path}: {error}. Delete it or choose another folder."
            ) from None

    def read(self, policy: str) -> dict[int, dict[str, Any]]:
        """Return a policy's records by seed."""
        stored = dict(self._db.execute("SELECT cell, record FROM records WHERE policy = ?", (policy,)))
        return {seed: json.loads(stored[cell]) for seed, cell in self._cells.items() if cell in stored}

    def write(self, policy: str, records: dict[int, dict[str, Any]]) -> None:
        """Add records."""
        rows = [(policy, self._cells[seed], json.dumps(record)) for seed, record in records.items()]
        with self._db:
            self._db.executemany("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", rows)

    def close(self) -> None:
        """Leave the file for a later run."""
        self._db.close()

    def discard(self) -> None:
        """Remove the file: the run is complete."""
        self.close()
        if self._path is not None:
            self._path.unlink(missing_ok=True)


def _digest(suite: Suite, seed: int) -> str:
    cell = suite.cell(seed)
    digest = hashlib.sha256(repr((_VERSION, seed, cell.config.to_dict())).encode())
    for name in BLOCKS:
        digest.update(getattr(cell, name).tobytes())
    return digest.hexdigest()
