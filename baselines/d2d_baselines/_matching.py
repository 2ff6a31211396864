"""The best assignment with at most one pair on a channel."""

from scipy.optimize import linear_sum_assignment

from d2d_gym import Cell
from d2d_gym.compiler.jit import kernel
from d2d_gym.kernels.market import Market, new_market, open_market
from d2d_gym.kernels.packages import TOTAL
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.workspace import Games
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs


def matching(cell: Cell) -> Ints:
    """Match pairs to channels by their first bids. This needs at least as many channels as pairs."""
    market = first_bids(cell)
    bids = market.offers[:, TOTAL] - market.channel_objective[:, None]
    channels, pairs = bids.shape
    if pairs > channels:
        raise ValueError(f"matching needs num_pairs ≤ num_channels, got {pairs} pairs on {channels} channels")
    return linear_sum_assignment(bids.T, maximize=True)[1].astype("int64")


def first_bids(cell: Cell) -> Market:
    """Return the market before any pair is placed, with all parts of the bids."""
    inputs = kernel_inputs(cell)
    market = new_market(cell.config, 4, capped=False)
    _open(*inputs, market)
    return market


@kernel
def _open(links: Floats, radio: Radio, games: Games, market: Market) -> None:
    open_market(links, radio, games, market)
