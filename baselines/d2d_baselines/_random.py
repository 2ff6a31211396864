"""The floor of every comparison."""

import zlib

import numpy as np

from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell


def random(cell: Cell, seed: int | None = None) -> Ints:
    """Give each pair a uniformly random choice. With no `seed`, the cell's gains provide one."""
    config = checked_cell(cell).config
    if seed is None:
        seed = zlib.crc32(np.log(cell.cellular_to_enb).astype("<f4").tobytes())
    return np.random.default_rng(checks.seed(seed)).integers(config.num_choices, size=config.num_pairs)
