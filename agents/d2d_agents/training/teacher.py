"""Solved cells, prepared by other processes while the network learns."""

import itertools
from concurrent.futures import Future

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from d2d_baselines import optimal
from d2d_gym import Cell, Config
from d2d_gym.support.arrays import Ints
from d2d_gym.support.threads import available_cores

WORK_LIMIT = 300_000  # enough to prove nearly every cell of the ids up to Dense
_CELLS_PER_TASK = 8


def solve_seeds(config: Config, seeds: range) -> Ints:
    """Return the best assignment of each seed's cell."""
    return np.array([optimal(Cell.sample(config, seed), work_limit=WORK_LIMIT).assignment for seed in seeds])


class Teacher:
    """Solves ranges of seeds on all cores but one."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._pool = ProcessPoolExecutor(max(1, available_cores() - 1), timeout=60)
        self._ordered: dict[range, list[Future[Ints]]] = {}

    def order(self, seeds: range) -> None:
        """Start on a range."""
        if seeds not in self._ordered:
            parts = (seeds[first : first + _CELLS_PER_TASK] for first in range(0, len(seeds), _CELLS_PER_TASK))
            self._ordered[seeds] = [self._pool.submit(solve_seeds, self._config, part) for part in parts]

    def collect(self, seeds: range) -> Ints:
        """Wait for a range."""
        self.order(seeds)
        assignments = np.concatenate([part.result() for part in self._ordered[seeds]])
        del self._ordered[seeds]
        return assignments

    def close(self) -> None:
        """Stop the processes."""
        for part in itertools.chain.from_iterable(self._ordered.values()):
            part.cancel()
        self._pool.shutdown()
