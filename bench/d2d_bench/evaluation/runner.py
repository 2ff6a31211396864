"""Running one policy on a suite's cells."""

import contextlib
import dataclasses
import random
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from d2d_baselines import Optimum
from d2d_bench.evaluation.env_player import Rollout
from d2d_bench.evaluation.journal import Journal
from d2d_bench.evaluation.policies import Player
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import Failure
from d2d_bench.support.process_pool import Mapper
from d2d_gym.toolkit import checked_assignment

Record = dict[str, Any]
_CELLS_PER_TASK = 10


@dataclasses.dataclass(frozen=True)
class Runner:
    """What all policies of a comparison share."""

    suite: Suite
    journal: Journal
    starmap: Mapper[Any]
    in_process: bool
    on_progress: Callable[[str, int, int], None]

    def run(self, name: str, player: Player) -> list[Record] | Failure:
        """Return a record for each cell, from the journal where it has one."""
        key, seeds = f"{name} {player.fingerprint}", self.suite.seeds
        records = self.journal.read(key)
        missing = [seed for seed in seeds if seed not in records]
        self.on_progress(name, len(records), len(seeds))
        if self.in_process:
            results = (_work(player.assign, self.suite.part([seed])) for seed in missing)
        else:
            try:
                packed = cloudpickle.dumps(player.assign)
            except Exception as error:
                return Failure(seeds[0], f"it cannot be sent to other processes, so use one job: {error}")
            parts = (missing[first : first + _CELLS_PER_TASK] for first in range(0, len(missing), _CELLS_PER_TASK))
            results = (result for result in self.starmap(_work, ((packed, self.suite.part(part)) for part in parts)))
        for done, failure in results:
            self.journal.write(key, done)
            records |= done
            self.on_progress(name, len(records), len(seeds))
            if failure:
                return failure
        return [records[seed] for seed in seeds]


def allocate(assign: Callable[..., Any], suite: Suite, seed: int) -> Record | Failure:
    """Run a policy on one cell, timed."""
    cell = suite.cell(seed)
    try:
        with _seeded(seed):
            start = time.perf_counter()
            result = assign(cell)
            record: Record = {"seconds": time.perf_counter() - start}
        if isinstance(result, Optimum):
            record |= {"upper_bound": result.upper_bound, "proven": result.proven}
            result = result.assignment
        return record | {"assignment": checked_assignment(cell, result, complete=True).tolist()}
    except Exception as error:
        mistaken = isinstance(assign, Rollout) and re.search("Cell|attribute '(config|cellular_to|pair_to)", str(error))
        hint = " (it was given an observation; name its parameter `cell` to get the cell)" if mistaken else ""
        return Failure(seed, f"{type(error).__name__}: {error}{hint}")


def _work(policy: Callable[..., Any] | bytes, suite: Suite) -> tuple[dict[int, Record], Failure | None]:
    assign = cloudpickle.loads(policy) if isinstance(policy, bytes) else policy
    records: dict[int, Record] = {}
    for seed in suite.seeds:
        result = allocate(assign, suite, seed)
        if isinstance(result, Failure):
            return records, result
        records[seed] = result
    return records, None


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for one cell, so that a random policy does not depend on its worker."""
    generators: list[tuple[Any, Any, Any]] = [
        (random.getstate, random.setstate, random.seed),
        (np.random.get_state, np.random.set_state, np.random.seed),
    ]
    if torch := sys.modules.get("torch"):
        generators.append((torch.get_rng_state, torch.set_rng_state, torch.default_generator.manual_seed))
    with contextlib.ExitStack() as stack:
        for get_state, set_state, reseed in generators:
            stack.callback(set_state, get_state())
            reseed(seed % 2**32)
        yield
