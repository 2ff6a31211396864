"""Policies that place the pairs one at a time, each for the best immediate reward."""

import numpy as np

from d2d_baselines.bidding.turns import place_in_order
from d2d_gym import Cell
from d2d_gym.kernels.market import new_market
from d2d_gym.support.arrays import Ints, falling_order
from d2d_gym.toolkit import checked_cell, kernel_inputs


def myopic(cell: Cell) -> Ints:
    """Place the pairs in index order, each at the channel and level that adds most to the objective.

    Args:
        cell: The drop.

    Returns:
        A choice for each pair, shape (D,).
    """
    return _in_order(cell, np.arange(checked_cell(cell).config.num_pairs))


def strongest_first(cell: Cell) -> Ints:
    """Run `myopic` in the order of falling own gain. With on and off alone, it keeps each link that raises the sum.

    Args:
        cell: The drop. Under per-channel fading, a pair's best channel gives its place in the order. Ties go by
            index, also where rounding parts them, as among links of one length.

    Returns:
        A choice for each pair, shape (D,).
    """
    own = np.atleast_2d(checked_cell(cell).pair_to_pair.diagonal(axis1=-2, axis2=-1)).max(axis=0)
    return _in_order(cell, falling_order(own))


def _in_order(cell: Cell, order: Ints) -> Ints:
    market = new_market(cell.config, 1)
    place_in_order(*kernel_inputs(cell), market, order)
    return market.assignment
