"""The floor of every comparison."""

import zlib

import numpy as np

from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell


def random(cell: Cell, seed: int | None = None) -> Ints:
    """Give each pair a uniformly random choice of channel and level.

    Args:
        cell: The drop.
        seed: The seed of the choices. By default the drop's gains provide one, so that a drop always gets the same.

    Returns:
        A choice for each pair, shape (D,).
    """
    config = checked_cell(cell).config
    generator = np.random.default_rng(seed_of(cell) if seed is None else checks.seed(seed))
    return generator.integers(config.num_choices, size=config.num_pairs)


def seed_of(cell: Cell) -> int:
    """Return a seed that follows from a drop's direct gains."""
    own = cell.cellular_to_enb if cell.config.cellular_ues else cell.pair_to_pair.diagonal(axis1=-2, axis2=-1)
    return zlib.crc32(np.log(own).astype("<f4").tobytes())
