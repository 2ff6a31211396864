"""The best assignment with at most one pair on a channel."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from d2d_baselines.bidding.rounds import open_bids
from d2d_gym import Cell, Config
from d2d_gym.kernels.market import Market, new_market
from d2d_gym.kernels.packages import TOTAL
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell, kernel_inputs


def matching(cell: Cell) -> Ints:
    """Find the best assignment with at most one pair on a channel, each pair at its best level.

    Args:
        cell: A drop with at least as many channels as pairs, or with a cap of 0, at which the other pairs stay silent.

    Returns:
        A choice for each pair, shape (D,).
    """
    config = checked_cell(cell).config
    channels, pairs = config.num_channels, config.num_pairs
    if pairs > channels and 0 not in config.power_caps_w:
        raise ValueError(
            f"matching needs num_pairs ≤ num_channels or a cap of 0, got {pairs} pairs on {channels} channels"
        )
    market = first_bids(cell)
    bids = market.offers[:, TOTAL].reshape(-1, channels, pairs) - market.channel_objective[:, None]
    pair, channel = linear_sum_assignment(bids.max(axis=0).T, maximize=True)
    choices = np.full(pairs, silent_choice(config) if pairs > channels else 0)
    choices[pair] = bids[:, channel, pair].argmax(axis=0) * channels + channel
    return choices


def silent_choice(config: Config) -> int:
    """Return the first choice with the cap of 0, which the config must have."""
    return (1 + config.power_caps_w.index(0)) * config.num_channels


def first_bids(cell: Cell) -> Market:
    """Return the market before any pair is placed, with all parts of the bids."""
    inputs = kernel_inputs(cell)
    market = new_market(cell.config, 4)
    open_bids(*inputs, market)
    return market
