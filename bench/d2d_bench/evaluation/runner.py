"""Running one policy on a suite's cases, in this process or in workers, from where an earlier run stopped."""

import dataclasses
import functools
import itertools
import json
import math
import sqlite3
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from d2d_baselines.toolkit import Player, Record
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import Failure
from d2d_bench.support.messages import OnProgress, explain
from d2d_bench.support.process_pool import Mapper
from d2d_gym.support.episodes import seeded

_FILE = "progress.sqlite"
Work = Callable[[Suite, int], Record]
Records = dict[int, Record]
_MOST_CASES_PER_TASK, _FEWEST_TASKS, _TASK_S = 10, 64, 1.0
_FEWEST_REPLAYS, _REPLAYED_SHARE = 8, 0.1
_clock = time.perf_counter if sys.platform == "win32" else time.process_time  # Windows counts CPU time in 16 ms ticks
_EARLY_CASES, _SUSPECT_RATIO, _SUSPECT_S = 8, 5.0, 0.1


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


@dataclasses.dataclass
class Trial:
    """Makes a player's records, with the CPU time of a drop, a slot or a user's episode.

    So that compiling and importing are not timed, it plays its first case twice, and any early one that is much slower
    than those before. Later ones cannot move a median. `timed=False` saves that work.
    """

    player: Player
    timed: bool = True
    _times_s: list[float] = dataclasses.field(default_factory=list, init=False)

    def __call__(self, suite: Suite, seed: int) -> Record:
        case = suite.case(seed)
        result, seconds = self._play(case, seed)
        record = suite.task.score(self.player.scored_on(case), result)
        if self.timed and len(self._times_s) < _EARLY_CASES:
            if seconds > _SUSPECT_RATIO * max(self._times_s, default=-math.inf) + _SUSPECT_S:
                seconds = self._play(case, seed)[1]
            self._times_s.append(seconds)
        return record | {"seconds": seconds / (len(case) if isinstance(case, Sized) else 1)}

    def _play(self, case: Any, seed: int) -> tuple[Any, float]:
        with seeded(seed):
            start = _clock()
            return self.player(case), _clock() - start


@dataclasses.dataclass(frozen=True)
class Runner:
    """What all policies of a comparison share."""

    suite: Suite
    journal: Journal
    starmap: Mapper[Any]
    on_progress: OnProgress

    @property
    def in_process(self) -> bool:
        """Whether there are no workers."""
        return self.starmap is itertools.starmap

    def run(self, name: str, work: Work, identity: str | None = None) -> list[Record] | Failure:
        """Return a record for each case, from the journal where it has one.

        Work with an `identity` is a user's, and may have changed in any way. It has to repeat some finished cases.
        """
        seeds = self.suite.seeds
        records = self._still_valid(name, work, identity)
        if isinstance(records, Failure):
            return records

        def keep(done: Records) -> None:
            self.journal.write(name, identity, done)
            records.update(done)
            self.on_progress(name, len(records), len(seeds))

        keep({})
        failure = self._compute(work, [seed for seed in seeds if seed not in records], keep)
        return failure or [records[seed] for seed in seeds]

    def _still_valid(self, name: str, work: Work, identity: str | None) -> Records | Failure:
        """Return the journal's records if the same work made them, and tell the user."""
        records, change = self.journal.read(name, identity)
        replayed: Records = {}
        if records and identity is not None:
            count = min(len(records), max(_FEWEST_REPLAYS, int(_REPLAYED_SHARE * len(records))))
            chosen = [list(records)[round(place)] for place in np.linspace(0, len(records) - 1, count)]

            def keep(done: Records) -> None:
                replayed.update(done)
                self.on_progress(f"{name}, replaying", len(replayed), count)

            keep({})
            if failure := self._compute(work, chosen, keep):
                return failure
            if differing := [seed for seed in chosen if not _same(replayed[seed], records[seed])]:
                change = f"it now plays seed {differing[0]} differently"
        if change:
            self.journal.forget(name)
            print(f"{name}: starting afresh, because {change}.", file=sys.stderr)
            return {}
        if records:
            checked = f", of which {len(replayed)} were replayed with the same result" * bool(replayed)
            print(f"{name}: reusing {len(records)} finished results{checked}.", file=sys.stderr)
        return records

    def _compute(self, work: Work, seeds: Sequence[int], keep: Callable[[Records], None]) -> Failure | None:
        """Hand over records as they come, and return the failure of the lowest seed."""
        waiting, failures = set(seeds), list[Failure]()
        try:
            sent = work if self.in_process or not seeds else cloudpickle.dumps((work, uuid.uuid4()))
        except Exception as error:
            return _unsendable(seeds[0], error)

        def tasks(todo: list[int]) -> Iterator[tuple[Work | bytes, Suite]]:
            size = 1 if self.in_process else min(_MOST_CASES_PER_TASK, 1 + len(todo) // _FEWEST_TASKS)
            for first in range(0, len(todo), size):
                if all(todo[first] < failure.seed for failure in failures):
                    yield sent, self.suite.part(todo[first : first + size])

        while todo := sorted(seed for seed in waiting if all(seed < failure.seed for failure in failures)):
            try:
                for done, failure in self.starmap(_task, tasks(todo)):
                    waiting -= done.keys()
                    failures += [failure] if failure else []
                    keep(done)
            except BrokenExecutor as error:
                return Failure(min(waiting), f"a worker process broke down on this seed or a later one: {error}")
        return min(failures, key=lambda failure: failure.seed, default=None)


def allocate(player: Player, suite: Suite, seed: int) -> Record | Failure:
    """Run a policy on one case."""
    records, failure = _task(Trial(player, timed=False), suite.part([seed]))
    return failure or records[seed]


def _task(work: Work | bytes, suite: Suite) -> tuple[Records, Failure | None]:
    """Do the first cases of a suite, and stop after a second, so that an interrupt loses little."""
    records: Records = {}
    try:
        if isinstance(work, bytes):
            work, radio = _unpacked(work), suite.task.radio
            if radio and radio.function and radio.function != radio.config.to_dict()["objective"]:
                raise ValueError("The objective's module has other code or values when it is imported afresh")
    except Exception as error:
        return records, _unsendable(suite.seeds[0], error)
    start = time.perf_counter()
    for seed in suite.seeds:
        try:
            records[seed] = work(suite, seed)
        except (Exception, SystemExit) as error:
            return records, Failure(seed, explain(error))
        if time.perf_counter() - start > _TASK_S:
            break
    return records, None


@functools.lru_cache(1)
def _unpacked(packed: bytes) -> Work:
    work: Work = cloudpickle.loads(packed)[0]
    return work


def _unsendable(seed: int, error: Exception) -> Failure:
    return Failure(seed, f"it cannot be sent to other processes, so use one job: {explain(error)}")


def _same(one: Any, other: Any) -> bool:
    """Compare all that two records hold but the time, and numbers as far as another machine repeats them."""
    if isinstance(one, dict) and isinstance(other, dict):
        names = one.keys() | other.keys()
        return all(_same(one.get(name, []), other.get(name, [])) for name in names - {"seconds", "arrays"})
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6) or (math.isnan(one) and math.isnan(other))
    return bool(one == other)
