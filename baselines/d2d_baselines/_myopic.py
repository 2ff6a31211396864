"""The policy that takes the best immediate reward."""

from d2d_gym import Cell
from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.market import Market, new_market, open_market, sell
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs


def myopic(cell: Cell) -> Ints:
    """Place the pairs in index order, each where it bids highest."""
    inputs = kernel_inputs(cell)
    market = new_market(cell.config, 1)
    _place_in_order(*inputs, market)
    return market.assignment


@kernel
def _place_in_order(links: Floats, radio: Radio, games: Games, market: Market) -> None:
    open_market(links, radio, games, market)
    for pair in range(radio.num_pairs):
        sell(links, radio, games, market, market.favourite[pair], pair, True)
