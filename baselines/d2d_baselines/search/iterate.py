"""Climbing and kicking in turn."""

import numpy as np

from d2d_baselines.search.climb import Tables, climb, copy_tables
from d2d_baselines.search.kicks import kick
from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats


@kernel
def iterate(links: Floats, radio: Radio, games: Games, tables: Tables, best: Tables, first: int, stop: int) -> None:
    """Make the kicks from `first` to `stop`, each from the best assignment so far, and leave the result in `best`."""
    record = -np.inf
    for number in range(first, stop + 1):
        utility = climb(links, radio, games, tables)
        if utility > record:
            record = utility
            copy_tables(tables, best)
        else:
            copy_tables(best, tables)
        kick(tables, number)
