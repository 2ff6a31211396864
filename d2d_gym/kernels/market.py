"""A cell whose pairs are placed one at a time, with the waiting pairs' bids kept up to date."""

from typing import NamedTuple

import numpy as np

from d2d_gym.arrays import Floats, Ints
from d2d_gym.config import Config
from d2d_gym.kernels.game import Games, Radio
from d2d_gym.kernels.jit import inline, macro, routine
from d2d_gym.kernels.packages import NOBODY, TOTAL, members, offer, record, settle, value


class Market(NamedTuple):
    """The state of one allocation, or of many along a leading axis."""

    assignment: Ints  # [pair], -1 while it waits
    ues: Floats  # [quantity, UE]
    channel_utility: Floats  # [channel]
    bids: Floats  # [channel, part, pair]; part TOTAL is the bid. With no parts, nobody bids.
    favourite: Ints  # [pair]: the channel of its highest bid


def new_market(config: Config, parts: int, *batch: int) -> Market:
    """Allocate a market that keeps 0, 1 or all 4 parts of each bid."""
    channels, pairs = config.num_channels, config.num_pairs
    return Market(
        assignment=np.full((*batch, pairs), -1, np.int64),
        ues=np.zeros((*batch, 4, channels + pairs)),
        channel_utility=np.zeros((*batch, channels)),
        bids=np.zeros((*batch, channels, parts, pairs)),
        favourite=np.zeros((*batch, pairs), np.int64),
    )


@inline
def market_at(markets: Market, i: int) -> Market:
    """Return one market of a batch."""
    return Market(
        markets.assignment[i], markets.ues[i], markets.channel_utility[i], markets.bids[i], markets.favourite[i]
    )


@macro
def waiting(market: Market, games: Games) -> Ints:
    """Return the unplaced pairs."""
    return members(market.assignment, NOBODY, NOBODY, games.candidates)


@inline
def bid(
    links: Floats, radio: Radio, games: Games, market: Market, first: int, stop: int, package: Ints, bidders: Ints
) -> None:
    """Set the bids for channels `first` to `stop`: the change in utility if the bidder joins the package there."""
    offer(links, radio, games, first, stop, package, bidders, market.bids)
    for channel in range(first, stop):
        amounts, before = market.bids[channel, TOTAL], market.channel_utility[channel]
        for i in range(len(bidders)):
            amounts[np.uint64(bidders[i])] -= before


@inline
def best_channel(market: Market, pair: int, without: int) -> int:
    """Return the lowest channel with the pair's highest bid, leaving one channel out; -1 if there is no other."""
    best, highest = -1, -np.inf
    for channel in range(len(market.bids)):
        amount = market.bids[channel, TOTAL, pair]
        if amount > highest and channel != without:
            best, highest = channel, amount
    return best


@routine
def open_market(links: Floats, radio: Radio, games: Games, market: Market) -> None:
    """Start with no pair placed."""
    market.assignment[:] = -1
    settle(links, radio, games, market.assignment, market.ues, market.channel_utility)
    if market.bids.size:
        bidders = waiting(market, games)
        bid(links, radio, games, market, 0, radio.num_channels, games.package[:0], bidders)
        for pair in range(radio.num_pairs):
            market.favourite[pair] = best_channel(market, pair, NOBODY)


@routine
def sell(links: Floats, radio: Radio, games: Games, market: Market, channel: int, buyer: int) -> None:
    """Place a waiting pair, and recompute that channel alone."""
    market.assignment[buyer] = channel
    package = members(market.assignment, channel, NOBODY, games.package)
    value(links, radio, games, channel, package)
    record(games, 1, len(package) + 1, market.ues, market.channel_utility)
    if market.bids.size:
        bidders = waiting(market, games)
        bid(links, radio, games, market, channel, channel + 1, package, bidders)
        for i in range(len(bidders)):
            pair = bidders[i]
            old = market.favourite[pair]
            lead = market.bids[channel, TOTAL, pair] - market.bids[old, TOTAL, pair]
            if old == channel:
                market.favourite[pair] = best_channel(market, pair, NOBODY)
            elif lead > 0 or (lead == 0 and channel < old):
                market.favourite[pair] = channel
