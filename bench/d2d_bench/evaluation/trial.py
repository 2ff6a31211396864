"""One policy on one case: seeded, timed and scored."""

import contextlib
import dataclasses
import math
import random
import sys
import time
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np

from d2d_baselines.toolkit import Record
from d2d_bench.evaluation.policies import Player
from d2d_bench.evaluation.suite import Suite

_clock = time.perf_counter if sys.platform == "win32" else time.process_time  # Windows counts CPU time in 16 ms ticks
_EARLY_CASES, _SUSPECT_RATIO, _SUSPECT_S = 8, 5.0, 0.1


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
        with _seeded(seed):
            start = _clock()
            return self.player.assign(case), _clock() - start


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for one case, so that a random policy does not depend on its worker."""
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
