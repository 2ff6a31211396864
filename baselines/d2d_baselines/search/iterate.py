"""Climbing and perturbing in turn."""

import numpy as np

from d2d_baselines.search.climb import climb
from d2d_baselines.search.kicks import kick
from d2d_baselines.search.tables import Tables, begin, copy_tables
from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats


@kernel
def iterate(links: Floats, radio: Radio, games: Games, tables: Tables, best: Tables, first: int, stop: int) -> float:
    """Make the perturbations from `first` to `stop`, each from the best assignment so far, which starts in `tables`.

    Leave the result in `best`, and return its objective.
    """
    begin(radio, tables)
    record = -np.inf
    for number in range(first, stop + 1):
        objective = climb(links, radio, games, tables, best, record)
        if objective > record:
            record = objective
            copy_tables(radio, tables, best)
        else:
            copy_tables(radio, best, tables)
        kick(radio, tables, number)
    return record
