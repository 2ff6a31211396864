"""Running one policy on a suite's cases, in this process or in workers, from where an earlier run stopped."""

import dataclasses
import functools
import itertools
import math
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import BrokenExecutor
from typing import Any

import cloudpickle
import numpy as np

from d2d_baselines.toolkit import Player, Record
from d2d_bench.evaluation.journal import Journal
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import Failure
from d2d_bench.support.messages import OnProgress, explain
from d2d_bench.support.process_pool import Mapper
from d2d_gym.support.episodes import seeded
from d2d_gym.toolkit import why_in_python

Work = Callable[[Suite, int], Record]
Records = dict[int, Record]
# How the cases are shared out among workers.
_MOST_CASES_PER_TASK = 10  # a task is what one worker is sent at a time
_FEWEST_TASKS = 64  # tasks stay small until there are about so many, so that all workers have work
_TASK_S = 1.0  # after so many seconds a task hands back what it has, so that an interrupt loses little
# How many of the journal's records are played again before the others are trusted.
_FEWEST_REPLAYS = 8
_REPLAYED_SHARE = 0.1
# Each of the first `_EARLY_CASES` cases is timed again if it took longer than `_SUSPECT_RATIO` times the slowest case
# so far, plus `_SUSPECT_S` seconds.
_EARLY_CASES = 8
_SUSPECT_RATIO = 5.0
_SUSPECT_S = 0.1
_NO_PART_OF_A_RESULT = {"seconds", "arrays"}

if sys.platform == "win32":
    _clock = time.perf_counter  # Windows counts CPU time in ticks of 16 ms
else:
    import resource

    def _clock() -> float:
        """Return the process's CPU time. Under `ulimit -t`, Linux moves `time.process_time` only every few ms."""
        usage = resource.getrusage(resource.RUSAGE_SELF)
        return usage.ru_utime + usage.ru_stime


@dataclasses.dataclass
class Trial:
    """Makes a player's records, with the CPU time of a drop, a slot or a user's episode.

    Compiling and importing must not be timed. So the first case is played twice, as is any early case that is much
    slower than those before it. A slow case later on cannot move the median. `timed=False` plays each case once.
    """

    player: Player
    timed: bool = True
    _times_s: list[float] = dataclasses.field(default_factory=list, init=False)

    def __call__(self, suite: Suite, seed: int) -> Record:
        case, radio = suite.case(seed), suite.task.radio
        was_in_python = radio and why_in_python(radio.config)
        result, seconds = self._play(case, seed)
        record = suite.task.score(self.player.scored_on(case), result)
        if radio and not was_in_python and (reason := why_in_python(radio.config)):
            record["in_python"] = reason  # this is how a worker tells the comparison that it has fallen back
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

    def run(
        self,
        name: str,
        work: Work,
        identity: str | None = None,
        still_holds: Callable[[int, Record], bool] | None = None,
    ) -> list[Record] | Failure:
        """Return a record for each case, from the journal where it has one.

        A policy or an objective can change in ways that no name or fingerprint shows. So some finished cases are
        played again, and the journal's records count only if the replayed cases give the same results.

        Args:
            name: The row.
            work: Makes the record of a case.
            identity: The `Player.identity` of a policy. A ceiling has none.
            still_holds: A further check of a seed's stored record, which must be cheap enough to run on every record.
        """
        seeds = self.suite.seeds
        records = self._still_valid(name, work, identity, still_holds)
        if isinstance(records, Failure):
            return records

        def keep(done: Records) -> None:
            self.journal.write(name, identity, done)
            records.update(done)
            self.on_progress(name, len(records), len(seeds))

        keep({})
        failure = self._compute(work, [seed for seed in seeds if seed not in records], keep)
        return failure or [records[seed] for seed in seeds]

    def _still_valid(
        self, name: str, work: Work, identity: str | None, still_holds: Callable[[int, Record], bool] | None
    ) -> Records | Failure:
        """Return the journal's records if they are still valid, or else none. Tell the user which is the case."""
        records, change = self.journal.read(name, identity)
        replayed: Records = {}
        if still_holds:
            stale = next((seed for seed, record in records.items() if not still_holds(seed, record)), None)
            if stale is not None:
                change = f"its choices on seed {stale} now get another score"
        if records and not change:
            count = min(len(records), max(_FEWEST_REPLAYS, int(_REPLAYED_SHARE * len(records))))
            chosen = [list(records)[round(place)] for place in np.linspace(0, len(records) - 1, count)]

            def keep(done: Records) -> None:
                replayed.update(done)
                self.on_progress(f"{name}, replaying", len(replayed), count)

            keep({})
            if failure := self._compute(work, chosen, keep):
                return failure
            if differing := [seed for seed in chosen if not same_result(replayed[seed], records[seed])]:
                change = f"it now plays seed {differing[0]} differently"
        if change:
            self.journal.forget(name)
            print(f"{name}: starting afresh, because {change}.", file=sys.stderr)
            return {}
        if records:
            checked = f"of which {len(replayed)} were replayed with the same result"
            print(f"{name}: reusing {len(records)} finished results, {checked}.", file=sys.stderr)
        return records

    def _compute(self, work: Work, seeds: Sequence[int], keep: Callable[[Records], None]) -> Failure | None:
        """Play the `seeds`, and pass their records to `keep` as they come. Return the lowest seed's failure, if any."""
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
                    if failure:
                        failures.append(failure)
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


def same_result(one: Any, other: Any) -> bool:
    """Tell whether two records agree, apart from their times. Numbers may differ as they do between machines."""
    if isinstance(one, dict) and isinstance(other, dict):
        names = one.keys() | other.keys()
        return all(same_result(one.get(name, []), other.get(name, [])) for name in names - _NO_PART_OF_A_RESULT)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(same_result, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6) or (math.isnan(one) and math.isnan(other))
    return bool(one == other)
