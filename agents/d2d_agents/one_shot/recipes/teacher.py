"""Solved drops, prepared by other processes while the network learns."""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from d2d_gym import Cell, solve
from d2d_gym.support.arrays import Ints
from d2d_gym.support.threads import available_cores, follow_parent

Solver = Callable[[Cell], Ints]
_CELLS_PER_TASK = 8


def label(solver: Solver, cells: list[Cell]) -> Ints:
    """Return the solver's assignments. A cap that does not bind is dropped, so that one outcome has one label."""
    outcomes = [solve(cell, solver(cell)) for cell in cells]
    channels = cells[0].config.num_channels
    return np.array([np.where(one.power_w[channels:] < one.cap_w, one.channel, one.assignment) for one in outcomes])


class Teacher:
    """Labels numbered sets of training examples, each of one config, on all cores but one. It keeps the labels."""

    def __init__(self, solver: Solver, examples: Callable[[int], list[Cell]]) -> None:
        self._solver, self._examples = solver, examples
        workers = max(1, available_cores() - 1)
        self._pool = ProcessPoolExecutor(workers, timeout=60, initializer=follow_parent, initargs=(os.getpid(),))
        self._ordered: dict[int, list[Future[Ints]]] = {}
        self._solved: dict[int, Ints] = {}

    def order(self, number: int) -> None:
        """Start on a set."""
        if number not in self._ordered and number not in self._solved:
            cells = self._examples(number)
            parts = (cells[first : first + _CELLS_PER_TASK] for first in range(0, len(cells), _CELLS_PER_TASK))
            self._ordered[number] = [self._pool.submit(label, self._solver, part) for part in parts]

    def collect(self, number: int) -> Ints:
        """Wait for a set's labels."""
        self.order(number)
        if number not in self._solved:
            self._solved[number] = np.concatenate([part.result() for part in self._ordered[number]])
            del self._ordered[number]
        return self._solved[number]

    def close(self) -> None:
        """Stop the processes."""
        for part in itertools.chain.from_iterable(self._ordered.values()):
            part.cancel()
        self._pool.shutdown()
