"""The policy that takes the best immediate reward."""

from d2d_baselines.bidding.turns import place_in_order
from d2d_gym import Cell
from d2d_gym.kernels.market import new_market
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import kernel_inputs


def myopic(cell: Cell) -> Ints:
    """Place the pairs in index order, each at the channel and level of its highest bid."""
    inputs = kernel_inputs(cell)
    market = new_market(cell.config, 1)
    place_in_order(*inputs, market)
    return market.assignment
