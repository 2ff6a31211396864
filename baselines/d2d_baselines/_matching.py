"""The best assignment with at most one pair on a channel."""

from scipy.optimize import linear_sum_assignment

from d2d_baselines.bidding.turns import open_bids
from d2d_gym import Cell
from d2d_gym.kernels.market import Market, new_market
from d2d_gym.kernels.packages import TOTAL
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell, kernel_inputs


def matching(cell: Cell) -> Ints:
    """Find the best assignment with at most one pair on a channel, each pair at its best level.

    Args:
        cell: A drop with at least as many channels as pairs.

    Returns:
        A choice for each pair, shape (D,).
    """
    channels, pairs = checked_cell(cell).config.num_channels, cell.config.num_pairs
    if pairs > channels:
        raise ValueError(f"matching needs num_pairs ≤ num_channels, got {pairs} pairs on {channels} channels")
    market = first_bids(cell)
    bids = market.offers[:, TOTAL].reshape(-1, channels, pairs) - market.channel_objective[:, None]
    pair, channel = linear_sum_assignment(bids.max(axis=0).T, maximize=True)
    choices: Ints = bids[:, channel, pair].argmax(axis=0) * channels + channel
    return choices.astype("int64")


def first_bids(cell: Cell) -> Market:
    """Return the market before any pair is placed, with all parts of the bids."""
    inputs = kernel_inputs(cell)
    market = new_market(cell.config, 4)
    open_bids(*inputs, market)
    return market
